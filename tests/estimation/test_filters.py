"""What the filters' states mean, and what they remember."""

from dataclasses import replace

import numpy as np
import pytest

from agent.estimation import ackf
from agent.estimation.learned.filter import Scales
from agent.estimation.paper.layer import DIRECTION, load_noise
from agent.measurements.reading import CHANNELS, Remote, Step, as_reading
from agent.measurements.signals import Place
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import MIDNIGHT, NOON, minutes, take, trained

EVENING = NOON + 7 * 3600


class Steady:
    """Every house draws what the prior expects, times a factor of the test's choosing."""

    def __init__(self, **settings):
        self.plant = Plant(demo_network(), 1, pv_share=0)
        self.time = EVENING
        self.feeder = self.plant.feeder
        noise = np.random.default_rng(0)
        days = range(int(MIDNIGHT // 86_400) - 14, int(MIDNIGHT // 86_400))
        names = [customer.name for customer in self.feeder.customers]
        history = [(name, day, noise.normal(800, 400, 48).astype(np.float32)) for name in names for day in days]
        self.estimator = trained(self.plant, days, history, **settings)

    def values(self, factor=1.0, ratio=0.3):
        power = np.broadcast_to(800 * factor * (1 + 1j * ratio), len(self.feeder.customers))
        volts, current = self.plant.solve(power[:, None])
        self.volts = np.abs(volts[..., 0])
        return dict(zip(CHANNELS, self.plant.meter(volts[0], current)[0], strict=False))

    def step(self, values, seconds=60, remotes=()):
        self.time += seconds
        return self.estimator.step(self.time, seconds, values and as_reading(values), remotes=remotes)

    def on_phase(self, phase):
        return np.array([customer.phases == (phase,) for customer in self.feeder.customers])


def factor(estimate, name):
    return estimate.boundary.vector[estimate.boundary.layout.factor(name)]


def sunshine(estimate):
    return factor(estimate, "haze") + factor(estimate, "clouds")


def test_learned_holds_the_phase_currents_as_phasors_and_updates_them_with_complex_measurements(monkeypatch):
    steady = Steady()
    measured = []
    update = ackf.update
    monkeypatch.setattr(ackf, "update", lambda x, y, *rest: measured.append(y) or update(x, y, *rest))
    usual = steady.step(steady.values()).boundary.current
    current = steady.step(steady.values(1 + steady.on_phase(2))).boundary.current
    state = steady.estimator.memory().method
    x = dict(zip(state.names, state.x, strict=True))
    departure = np.array([x[f"fast_current {phase}"] + x[f"slow_current {phase}"] for phase in (1, 2, 3)])

    assert [len(y) for y in measured] == [6, 6]  # three phasors and their conjugates
    np.testing.assert_allclose(measured[1][:3] - measured[0][:3], current - usual, atol=0.6)
    assert np.abs(departure).argmax() == 1
    assert departure[1].imag / departure[1].real == pytest.approx(-0.3, abs=0.05)
    at = state.names.index("fast_current 1")
    conjugate = state.names.index("fast_current 1*")
    assert abs(state.P[at, conjugate]) > 0.8 * state.P[at, at].real  # its error is improper


def test_a_departure_from_the_prior_fades_over_minutes_and_hours():
    steady = Steady()

    def apart(estimate):
        """Phase 1 less phase 2, against the prior: the common factors hardly move that."""
        first, second, _ = (estimate.boundary.current - steady.estimator.state.model.usual.currents).real
        return first - second

    measured = apart(steady.step(steady.values(1 + 0.5 * steady.on_phase(1) - 0.5 * steady.on_phase(2))))
    # Five sixths of it last ten minutes, and a sixth three hours.
    assert apart(steady.step(None, 60)) / measured == pytest.approx(0.93, abs=0.03)
    assert apart(steady.step(None, 3600)) / measured == pytest.approx(0.18, abs=0.06)


def test_the_load_level_and_the_feeders_power_factor_are_remembered():
    steady = Steady()
    for _ in range(240):
        estimate = steady.step(steady.values(1.4, ratio=0.5))
    level = factor(estimate, "level")
    assert 1.2 < level < 1.4  # the customers' own departures take the rest
    assert factor(steady.step(None, 600), "level") == pytest.approx(level, abs=0.05)
    next_day = steady.step(None, 86_400)
    assert factor(next_day, "level") == pytest.approx(1, abs=0.02)
    current = next_day.boundary.current.sum()
    assert -current.imag / current.real == pytest.approx(0.5, abs=0.05)


def test_a_late_sensor_is_moved_by_what_has_changed_since():
    """It was read before the load doubled, so it must not pull the estimate back up."""
    steady = Steady(places=(Place("end", bus="23", phases=(1,)),))
    end = steady.feeder.bus_index["23"]
    point = steady.estimator.points.index(("23", 1))
    for _ in range(30):
        values = steady.values()
        then = steady.volts[end, 0]
        steady.step(values, remotes=[Remote("end", as_reading({"v1": then + 0.01 * (steady.time % 120 > 0)}))])
    steady.step(steady.values(2))
    estimate = steady.step(steady.values(2), remotes=[Remote("end", as_reading({"v1": then + 0.005}), age=120)])
    assert then - steady.volts[end, 0] > 5
    assert not estimate.quality.rejected
    assert abs(estimate.voltages.phasors[point]) == pytest.approx(steady.volts[end, 0], abs=0.7)


def test_the_paper_method_corrects_a_current_along_the_loads_own_angle():
    """Without the pseudo-covariance, a voltage sensor would move it along the cable's impedance."""
    settings = {"method": "paper", "layers": 1, "places": (Place("end", bus="23", phases=(1,)),)}
    blind = Steady(**settings)
    seeing = Steady(**settings)
    blind.step(blind.values())
    values = seeing.values()
    seeing.step(values, remotes=[Remote("end", as_reading({"v1": seeing.volts[seeing.feeder.bus_index["23"], 0] - 2}))])
    (change,) = [
        x - blind.estimator.memory().method.currents[area]
        for area, x in seeing.estimator.memory().method.currents.items()
    ]
    assert np.angle(change[change.real.argmax()]) == pytest.approx(np.angle(DIRECTION), abs=0.005)
    assert np.abs((change / DIRECTION).imag).max() < 0.05 * np.abs(change).max()


@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize("seed", range(4))
def test_a_stretch_at_once_gives_what_single_steps_give(method, seed):
    """A replay takes stretches, and the gateway single steps. Some stretches are clean and some are not."""
    plant = Plant(demo_network(), seed)
    random = np.random.default_rng(seed)
    settings = {"method": method, "places": (Place("end", bus="23"),) * (seed % 2)}
    steps = []
    for time, reading in minutes(plant, NOON - 600, 150):
        reading = np.array(reading)
        if random.random() < 0.03:
            reading[random.integers(12, size=random.choice([1, 12]))] *= random.choice([0, 0.9, 10, np.nan])
        remote = Remote("end", as_reading({"v2": plant.truth["23", 2]}), random.choice([0, 200]))
        steps.append(Step(time, 60, None if random.random() < 0.005 else reading.tolist(), [remote]))
    single = trained(plant, **settings)
    stretches = list(trained(plant, **settings).run(steps))
    estimates = [take(single, step) for step in steps]
    assert len(stretches) == 6
    assert [quality for stretch in stretches for quality in stretch.qualities] == [each.quality for each in estimates]
    for kind, parts in (("voltages", [s.voltages for s in stretches]), ("currents", [s.currents() for s in stretches])):
        together = np.concatenate(parts, axis=1).swapaxes(0, 1)
        np.testing.assert_allclose(together, [getattr(each, kind) for each in estimates], atol=1e-7)


def test_a_cloud_is_remembered_for_minutes():
    plant = Plant(demo_network(), 1, pv_share=0.6)
    estimator = trained(plant)
    power = plant.households.at(NOON)
    shaded = np.maximum(power.real, 300) + 1j * power.imag
    volts, current = plant.solve(shaded[:, None])
    reading = as_reading(dict(zip(CHANNELS, plant.meter(volts[0], current)[0], strict=False)))
    sun = sunshine(estimator.step(NOON, 60, reading))
    later = sunshine(estimator.step(NOON + 60, 60, None))
    usual = sunshine(estimator.step(NOON + 86_400, 86_340, None))
    assert sun < 0.7 * usual
    assert (usual - later) / (usual - sun) == pytest.approx(0.96, abs=0.03)


@pytest.mark.parametrize(("field", "times"), [("x", 1e30), ("P", 1e200), ("P", -1), ("scales", -1), ("scales", 1e300)])
def test_a_saved_state_that_cannot_be_right_is_not_resumed(field, times):
    first = Steady()
    first.step(first.values(1.5))
    memory = first.estimator.memory()
    wrong = np.multiply(getattr(memory.method, field), times)
    method = replace(memory.method, **{field: Scales(*wrong) if field == "scales" else wrong})
    second = Steady()
    second.estimator.resume(replace(memory, method=method))
    np.testing.assert_array_equal(second.step(None).voltages, Steady().step(None).voltages)


def test_the_paper_methods_process_noise_grows_with_the_steps_length(monkeypatch):
    steady = Steady(method="paper", layers=1)
    (layer,) = steady.estimator.method.layers
    predicted = []
    gain = ackf.kalman_gain
    monkeypatch.setattr(ackf, "kalman_gain", lambda P, *rest: predicted.append(P) or gain(P, *rest))
    for seconds in (60, 1800):
        before = steady.estimator.state.layers[0].P
        steady.step(steady.values(), seconds)
        Q = seconds / 1800 * load_noise(layer.pseudo.step_covariance, layer.pseudo)
        np.testing.assert_allclose(predicted[-1] - before, Q, atol=1e-9)
