"""The arithmetic of `validate`, on two days of made-up half-hours whose scores can be worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from agent.calibration.data import Input, MeterData
from agent.calibration.validation import validate
from agent.errors import InputError
from agent.loads.history import DAY
from agent.network.linear import Point
from agent.network.model import Customer
from agent.network.supply import Supply
from agent.quality import Quality

STEP = 1800.0
COUNT = 96  # intervals, which make eight blocks of twelve
ESTIMATE = 240.0
BUSBAR = 243.0
LONG_AGO = -30 * DAY


def validated(errors, sd=0.5, stale=(), history_start=LONG_AGO, calibrated_on=None):
    """`errors` is what the meters read above the estimate, with a row for each interval and a column for each meter."""
    errors = np.reshape(errors, (len(errors), -1))
    count, meters = errors.shape
    data = MeterData(
        supply=Supply(230),
        start=0.0,
        step=STEP,
        active=np.zeros((count, meters)),
        reactive=np.zeros((count, meters)),
        inputs=tuple(Input(k, 0) for k in range(meters)),
        voltage=ESTIMATE + errors,
        busbar=np.full((count, 3), BUSBAR),
        total_active=np.zeros((count, 3)),
        total_reactive=np.zeros((count, 3)),
    )
    customers = [Customer(f"house-{k}", f"bus-{k}", (1,)) for k in range(meters)]
    estimator = SimpleNamespace(
        feeder=SimpleNamespace(customers=customers), points=[Point(customer.bus, 1) for customer in customers]
    )
    voltages = SimpleNamespace(
        phasors=np.full(errors.shape, ESTIMATE), sd=np.broadcast_to(np.reshape(sd, (-1, 1)), errors.shape)
    )
    qualities = [Quality("stale" if k in stale else "good", (), {}) for k in range(count)]
    stretch = SimpleNamespace(times=data.times, voltages=voltages, qualities=qualities)
    replay = SimpleNamespace(estimator=estimator, stretches=lambda: [stretch])
    return validate(replay, data, history_start, calibrated_on)


def test_a_steady_gain_is_the_meters_and_no_error_of_the_estimate():
    (score,) = validated(np.full(COUNT, 1.2)).scores
    assert score.gain == pytest.approx(1.2 / 240)
    assert score.error == pytest.approx(0, abs=1e-9)
    assert score.busbar_error == pytest.approx(243 - 240)


def test_each_block_is_scored_with_the_gain_that_the_other_blocks_give():
    errors = np.zeros(COUNT)
    errors[:12] = 2.0
    (score,) = validated(errors).scores
    # The first block keeps its whole 2 V. Each of the other seven gets an offset of 2/7 V from it.
    assert score.error == pytest.approx((2 + 7 * 2 / 7) / 8)


def test_the_gain_is_taken_mostly_from_where_the_estimate_is_surest():
    (score,) = validated(np.resize([0.0, 1.0], COUNT), sd=np.resize([0.5, 1.0], COUNT)).scores
    # The weights are 1/0.5² and 1/1².
    assert score.gain * ESTIMATE == pytest.approx((4 * 0 + 1 * 1) / 5)


def test_the_band_is_1_96_standard_deviations_on_each_side():
    (score,) = validated(np.resize([0.97, -0.97, 0.97, -0.97, 0.99, -0.99], COUNT), sd=0.5).scores
    assert score.coverage == pytest.approx(100 * 4 / 6)


def test_the_meters_own_noise_is_taken_out_of_the_error_and_added_to_the_band():
    random = np.random.default_rng(1)
    of_the_estimate = random.normal(0, 0.2, (4000, 1))
    found = validated(of_the_estimate + random.normal(0, 0.2, (4000, 20)), sd=0.2)
    assert found.noise == pytest.approx(0.2, rel=0.07)
    assert found.overall.error == pytest.approx(np.abs(of_the_estimate).mean(), rel=0.07)
    assert found.overall.coverage == pytest.approx(95, abs=1.5)


def test_the_overall_score_weights_each_meter_by_its_intervals():
    errors = np.column_stack([np.resize([1.0, -1.0], COUNT), np.resize([4.0, -4.0], COUNT)])
    errors[48:, 1] = np.nan
    assert validated(errors).overall.error == pytest.approx((96 * 1 + 48 * 4) / 144)


def test_stale_estimates_are_not_scored():
    errors = np.zeros(COUNT)
    errors[:10] = 30.0
    (score,) = validated(errors, stale=range(10)).scores
    assert score.intervals == COUNT - 10
    assert score.error == 0


def test_the_first_three_days_of_history_are_scored_only_if_there_are_no_later_ones():
    assert validated(np.zeros(COUNT), history_start=-2 * DAY).start == DAY
    assert validated(np.zeros(COUNT), history_start=0).start == 0


def test_an_interval_that_touches_the_calibrations_period_is_not_scored():
    found = validated(np.zeros(COUNT), calibrated_on=(LONG_AGO, DAY + 1))
    assert found.start == DAY + STEP
    assert found.end == 2 * DAY
    with pytest.raises(InputError, match="would flatter it"):
        validated(np.zeros(COUNT), calibrated_on=(1, 2 * DAY))
