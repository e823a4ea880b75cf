import numpy as np
import pytest

from agent.measurements.reading import CHANNELS, Remote, as_reading
from agent.measurements.signals import Place
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import NOON, mean_error, minutes, slow_case, trained

EVENING = NOON + 7 * 3600
pytestmark = pytest.mark.parametrize("method", ["learned", "paper"])


class Running:
    def __init__(self, method, warm_up=10, **settings):
        self.plant = Plant(demo_network(), 1)
        self.estimator = trained(self.plant, method=method, **settings)
        self.time = EVENING
        for _ in range(warm_up):
            self.step()

    def step(self, change=lambda values: values, remotes=lambda truth: ()):
        self.time += 60
        values = change(self.plant.read(self.time))
        return self.estimator.step(self.time, 60, as_reading(values), remotes=remotes(self.plant.truth))


@pytest.mark.parametrize("factor", [10, 1000, 0])
@pytest.mark.parametrize("channel", ["v1", "i2", "p3"])
def test_only_the_faulty_channel_is_rejected_and_named(method, channel, factor):
    clean = Running(method)
    faulty = Running(method)
    expected = clean.step()
    estimate = faulty.step(lambda values: values | {channel: values[channel] * factor})
    assert dict(estimate.quality.rejected) == {channel: "spike" if factor else "zero"}
    assert np.abs(estimate.voltages.phasors - expected.voltages.phasors).max() < 0.5
    assert not faulty.step().quality.rejected


def test_zeros_are_held_back_twice_and_then_believed_as_an_outage(method):
    running = Running(method)
    steps = [running.step(lambda values: dict.fromkeys(values, 0.0)) for _ in range(4)]
    assert [np.abs(step.voltages.phasors).min() > 200 for step in steps] == [True, True, False, False]
    assert steps[0].quality.state == "stale"
    assert set(steps[0].quality.rejected.values()) == {"zero"}
    assert np.abs(steps[2].voltages.phasors).max() == 0
    assert steps[2].quality.flags[-1] == "phase-lost"
    assert mean_error(running.estimator, [running.step() for _ in range(3)][-1], running.plant.truth) < 1.5


def test_a_lost_phase_leaves_the_others_estimated(method):
    running = Running(method)
    estimate = [running.step(lambda v: v | dict.fromkeys(("v2", "i2", "p2", "q2"), 0.0)) for _ in range(3)][-1]
    dead = np.array([point.phase == 2 for point in running.estimator.points])
    assert not estimate.voltages.phasors[dead].any()
    assert np.abs(estimate.voltages.phasors[~dead]).min() > 200


def test_a_real_sag_is_followed_at_once_when_the_power_confirms_it(method):
    running = Running(method)
    running.plant.tap *= 0.9
    estimate = running.step()
    assert not estimate.quality.rejected
    assert mean_error(running.estimator, estimate, running.plant.truth) < 1.5


def test_a_sag_that_nothing_confirms_comes_through_on_the_third_reading(method):
    running = Running(method)
    steps = [running.step(lambda v: v | {f"v{k}": 0.9 * v[f"v{k}"] for k in "123"}) for _ in range(3)]
    assert [abs(step.voltages.phasors[0]) < 220 for step in steps] == [False, False, True]


@pytest.mark.parametrize("kept", ["vipq", "vpq"])
def test_a_large_load_step_does_not_lock_the_filter_out(method, kept):
    running = Running(method)

    def tripled(values):
        return {name: value * (1 if name[0] == "v" else 5) for name, value in values.items() if name[0] in kept}

    steps = [running.step(tripled) for _ in range(3)]
    assert bool(steps[0].quality.rejected) == ("i" not in kept)  # equation 14 holds what no current confirms
    assert not steps[2].quality.rejected
    assert abs(steps[2].boundary.current[0]) == pytest.approx(5 * running.plant.read(running.time)["i1"], rel=0.05)


@pytest.mark.parametrize("channels", [["v3"], list(CHANNELS[:12])])
def test_frozen_values_are_named(method, channels):
    running = Running(method, warm_up=110)
    held = {name: value for name, value in running.plant.read(running.time).items() if name in channels}
    steps = [running.step(lambda values: values | held) for _ in range(15)]
    assert not steps[2].quality.rejected
    assert dict(steps[-1].quality.rejected) == dict.fromkeys(channels, "frozen")
    assert steps[-1].voltages.sd[2] > 1
    assert (steps[-1].quality.state == "stale") == ("meter-rejected" in steps[-1].quality.flags) == (len(channels) > 9)
    assert not running.step().quality.rejected


@pytest.mark.parametrize(("factor", "reason"), [(10, "spike"), (0, "zero"), (1.15, "spike")])
def test_a_faulty_sensor_is_named_and_changes_nothing(method, factor, reason):
    places = (Place("end", bus="23", phases=(1,)),)
    clean = Running(method, places=places)
    faulty = Running(method, places=places)
    estimate = faulty.step(remotes=lambda truth: [Remote("end", as_reading({"v1": truth["23", 1] * factor}))])
    assert dict(estimate.quality.rejected) == {"end/v1": reason}
    np.testing.assert_allclose(estimate.voltages.phasors, clean.step().voltages.phasors, atol=1e-6)


@pytest.mark.slow
def test_corrupt_readings_barely_raise_the_error_and_clean_ones_are_kept(method, case):
    path, bad = case.corrupted(seed=3)
    clean = case.replay(f"--method={method}")
    corrupt = case.replay(f"--method={method}", readings=path)
    assert case.error(corrupt) < 1.15 * case.error(clean)
    assert np.mean(clean.rejected) < 0.002
    assert np.mean(np.array(corrupt.rejected)[~np.array(bad)]) < 0.002


@pytest.mark.parametrize("seed", [0, *map(slow_case, range(1, 6))])
def test_no_reading_however_wild_gives_a_value_that_is_not_finite(method, seed):
    plant = Plant(demo_network(), 1)
    random = np.random.default_rng(seed)
    places = (Place("a", bus="23", line="line-14"), Place("b", customer="house-5a"))
    estimator = trained(plant, method=method, places=places)
    factors = np.array([1, 1, 1, 1, 1, 1, 0, -1, 10, 1e-9, 1e9, 1e300, np.nan, np.inf])

    def wild(reading):
        with np.errstate(all="ignore"):
            return (np.nan_to_num(reading, nan=400) * random.choice(factors, len(CHANNELS))).tolist()

    for k, (time, reading) in enumerate(minutes(plant, NOON, 260)):
        remotes = [Remote(name, wild(reading), random.uniform(0, 900)) for name in "ab" if k < 200]
        estimate = estimator.step(time, 60, wild(reading) if k < 200 else reading, remotes=remotes)
        assert np.isfinite([estimate.voltages.phasors, estimate.voltages.sd]).all()
        assert np.isfinite(estimate.currents).all()
    assert mean_error(estimator, estimate, plant.truth) < 5
