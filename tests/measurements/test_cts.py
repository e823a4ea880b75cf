"""What the checks of the CTs take as evidence: Q only where it follows the load, and no power that is reported."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from agent.measurements.cts import CtMemory, CtWatch
from agent.measurements.reading import NOTHING, Remote, Step, as_reading
from agent.measurements.reports import Reported
from agent.measurements.signals import Place
from agent.measurements.usual import UsualLoad
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY
from tests.support import MIDNIGHT, trained

VOLTS = 230.0
LOAD = 20.0  # amperes
MINUTES = 5  # between readings
HOUR = 60 // MINUTES


class Meter:
    """On three phases of 30 homes each. Currents are given in amperes."""

    def __init__(self, load=LOAD):
        self.watch = CtWatch(3)
        loads = np.full(3, load)
        self.night = UsualLoad(0, loads, loads, 0 * loads, np.full(3, 30), 0j, dark=True, from_history=True)
        self.day = self.night._replace(most_generation=4 * loads, dark=False, sunlit=True)
        self.steps = 0

    def shows(self, hours, active, reactive, *, by_day=False, reported=()):
        """Every fault and flag that is raised in that time."""
        values = {}
        for k, (p, q) in enumerate(np.broadcast(active, reactive * np.ones(3)), 1):
            values |= {f"v{k}": VOLTS, f"i{k}": np.hypot(p, q), f"p{k}": VOLTS * p, f"q{k}": VOLTS * q}
        found = set()
        for _ in range(round(hours * HOUR)):
            self.watch.begin((self.day if by_day else self.night)._replace(slot=2 * self.steps // HOUR))
            faults = self.watch.faults(
                60 * MINUTES, as_reading(values), [VOLTS] * 3, dead=(), cut=(), reported=reported
            )
            found |= {*faults.values(), *self.watch.memory.ratios.flags}
            self.steps += 1
        return found


@pytest.mark.parametrize(("night_q", "is_evidence"), [(6, True), (3, False), (-6, False)])
def test_by_day_q_counts_only_if_it_has_lagged_clearly_in_the_dark(night_q, is_evidence):
    meter = Meter()
    assert not meter.shows(4, LOAD, night_q)
    assert ("ct-ratio" in meter.shows(8, -10, abs(night_q) * np.array([1, 1, 4]), by_day=True)) == is_evidence


def test_before_a_night_has_been_seen_q_counts_in_the_sun_only_if_p_agrees():
    assert not Meter().shows(8, -10, [6, 6, 24], by_day=True)
    assert "ct-ratio" in Meter().shows(8, [-30, -30, -120], [6, 6, 24], by_day=True)


def test_an_inverter_that_stops_absorbing_is_no_reversed_ct():
    meter = Meter()
    meter.shows(2, LOAD, -2)
    meter.shows(4, -10, 8, by_day=True)
    assert not meter.shows(1, -10, [8, 8, -3], by_day=True)


def test_q_does_not_count_while_inverters_add_to_it():
    meter = Meter()
    meter.shows(4, LOAD, 6)
    assert not meter.shows(8, -40, [15, 20, 70], by_day=True)


def test_a_ratio_that_was_saved_without_its_sign_is_dropped_in_the_first_dark_slot():
    meter = Meter()
    memory = CtMemory.unknown(3)
    meter.watch.remember(replace(memory, ratios=replace(memory.ratios, night_ratio=0.3)))
    meter.shows(1, LOAD, -6)
    assert not meter.shows(8, -10, [6, 6, 24], by_day=True)


@pytest.mark.parametrize(("amperes", "found"), [(36, set()), (150, {"load-unusual", "ct-ratio"})])
def test_one_car_on_a_small_phase_is_real_load(amperes, found):
    assert Meter(5).shows(8, [5, 5, amperes], -1) == found


def test_a_first_reading_that_leads_as_idle_homes_do_is_no_reversed_ct():
    assert not Meter().shows(0.25, [-10, -30, 8], [5, 20, -3], by_day=True)
    assert Meter().shows(0.25, [-10, -30, 8], [5, 20, -15], by_day=True) == {"ct-reversed"}


def test_pv_may_take_a_current_close_to_zero():
    assert not Meter().shows(1 / HOUR, [-10, -30, 0.05], 0, by_day=True)


@pytest.mark.parametrize(("more", "fault"), [(150, "ct-ratio"), (-60, "ct-reversed")])
def test_reported_power_is_known_load(more, fault):
    active = [LOAD, LOAD, LOAD + more]
    assert fault in Meter().shows(6, active, -2)
    assert not Meter().shows(6, active, -2, reported=[Reported(), Reported(), Reported(more)])


def test_a_wrong_ratio_is_still_found_among_customers_who_report():
    assert "ct-ratio" in Meter().shows(6, [LOAD, LOAD, LOAD / 4], -2, reported=[Reported(2, age=600)] * 3)


def test_an_export_in_the_dark_is_a_reversed_ct_once_the_reports_have_failed_to_explain_it():
    meter = Meter()
    active = [LOAD, LOAD, -LOAD]
    assert not meter.shows(1 / HOUR, active, -2, reported=[Reported(age=300)] * 3)
    assert not meter.shows(1 / HOUR, active, -2, reported=[Reported(age=600)] * 3)
    assert meter.shows(1 / HOUR, active, -2, reported=[Reported(age=0)] * 3) == {"ct-reversed"}
    assert meter.shows(1, active, -2, reported=[Reported(age=600)] * 3) == {"ct-reversed"}


@cache
def street():
    plant = Plant(demo_network(), 1, street=Street())
    records = list(plant.households.history(range(FIRST_DAY - 14, FIRST_DAY)))
    return plant, records, np.vstack([plant.households.samples(FIRST_DAY + day, MINUTES) for day in range(2)])


def observed(power, *, start=0, reporting=(), every=1):
    """All that the observer raises on the demo's street."""
    plant, records, _ = street()
    names = plant.households.names
    places = tuple(Place(f"home{k}", customer=names[k]) for k in reporting)
    estimator = trained(plant, records=records, places=places, interval=60 * MINUTES)
    times = MIDNIGHT + 60.0 * MINUTES * np.arange(len(power))
    volts, current = plant.solve(power.T, times=times)
    values = np.tile(NOTHING, (len(power), 1))
    values[:, :12] = plant.meter(volts[0], current)
    found = set()
    for step in range(start * HOUR, len(power)):
        sent = [k for k in reporting if (step + k) % every == 0]
        remotes = [Remote(f"home{k}", as_reading({"p": power[step, k].real, "q": power[step, k].imag})) for k in sent]
        usual = estimator.method.slot_model(estimator.state, times[step]).usual
        seen = estimator._observer.observe(Step(times[step], 60 * MINUTES, values[step].tolist(), remotes), usual)
        found |= {*seen.flags, *seen.rejected.values(), *["restart"] * seen.disproves_past}
    return found


@pytest.mark.parametrize("start", [0, 8, 17])
def test_todays_street_is_no_fault_from_any_hour(start):
    assert observed(street()[2], start=start) == set()


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("watts", [7000, -7000])
def test_homes_that_report_may_do_something_new_by_night_and_by_day(watts, every):
    plant, _, power = street()
    homes = [k for k, customer in enumerate(plant.feeder.customers) if customer.phases == (3,)][:5]
    power = power.copy()
    power[10 * HOUR : 15 * HOUR, homes] += watts
    power[21 * HOUR + 1 : 27 * HOUR + 1, homes] += watts
    assert observed(power)
    assert observed(power, reporting=homes, every=every) == set()
