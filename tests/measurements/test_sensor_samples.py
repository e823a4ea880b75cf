"""From a sensor's reading to its samples. A current is I = (P - jQ) / V, so that of an inductive load lags."""

import math

import pytest

from agent.diagnosis.expected import any_street
from agent.measurements.reading import Remote, as_reading
from agent.measurements.sensor import NoLoad, Sensor
from agent.measurements.signals import ALL_PHASES, Place, Signal
from agent.measurements.usual import Usual
from agent.network.supply import Supply

BUSBAR = [235.0, 240.0, 245.0]  # 240 V on average
PLACE = Place("sensor", voltage_sd=0.3)
CUSTOMER = [Signal(PLACE, kind, ALL_PHASES, "house", "end") for kind in ("p", "q")]
LINE = [Signal(PLACE, kind, 2, "line", "end") for kind in ("p", "q")]
VOLTAGE = [Signal(PLACE, "v", 2, "end", "end")]
USUAL = Usual([], [1.0, 0.0], {"sensor": any_street(3)})


def observed(signals, values, idle=(0.0, 0.0)):
    """The samples and the rejected channels."""
    sensor = Sensor(Supply(230), dict(enumerate(signals)))
    samples, rejected, _ = sensor.observe(0.0, Remote("sensor", as_reading(values)), NoLoad(BUSBAR, idle), USUAL)
    return samples, rejected


@pytest.mark.parametrize(
    ("values", "amperes"),
    [
        ({"p": 2400, "q": 720}, [10, -3]),
        ({"p": -2400, "q": -720}, [-10, 3]),
        ({"p1": 1200, "p2": 960, "p3": 240, "q1": 480, "q2": 360, "q3": -120}, [10, -3]),
    ],
    ids=["load", "export", "by phase"],
)
def test_a_customers_power_becomes_a_current_at_the_busbars_mean_voltage(values, amperes):
    samples, _ = observed(CUSTOMER, values)
    assert [sample.value for sample in samples] == pytest.approx(amperes)


def test_a_customers_current_has_two_percent_more_error_than_a_meters():
    samples, _ = observed(CUSTOMER, {"p": 2400, "q": 720})
    assert [sample.sd for sample in samples] == pytest.approx([0.023 * 10 + 0.03, 0.023 * 3 + 0.03])


def test_a_customers_export_that_no_cable_could_carry_is_a_spike():
    samples, rejected = observed(CUSTOMER, {"p": -240 * 20_000})
    assert samples == []
    assert rejected == {"p": "spike"}


def test_a_lines_power_becomes_a_current_less_what_flows_with_no_load():
    samples, _ = observed(LINE, {"v2": 240, "p2": 4800, "q2": 1200}, idle=(0.5, 2.0))
    assert [sample.value for sample in samples] == pytest.approx([20 - 0.5, -5 - 2.0])


def test_a_voltage_becomes_its_difference_from_that_with_no_load():
    (sample,), _ = observed(VOLTAGE, {"v2": 236.5}, idle=[240.0])
    assert sample.value == pytest.approx(-3.5)
    assert sample.sd == pytest.approx(0.3)


def test_a_voltage_between_two_phases_is_taken_as_it_is():
    (sample,), _ = observed([Signal(PLACE, "v", 12, "end", "end")], {"v12": 405}, idle=[237.5 * math.sqrt(3)])
    assert sample.value == pytest.approx(405 - 237.5 * math.sqrt(3))
