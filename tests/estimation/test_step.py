"""The step's three values: the slot model, the state, and the table of factors."""

import json

import numpy as np
import pytest

from agent.estimation import ackf
from agent.estimation.estimator import METHODS
from agent.estimation.learned.filter import State
from agent.estimation.learned.model import SlotModel
from agent.estimation.paper import layer as paper_layer
from agent.estimation.placement import suggest
from agent.loads.factors import FACTORS, Factor
from agent.loads.history import HOUR
from agent.measurements.reading import Remote, Step, as_reading
from agent.measurements.signals import Place
from agent.messaging.codec import unpack_layer
from agent.messaging.payloads import ModelMessage
from agent.network.loadflow import Sensitivities, power_flow
from agent.simulation.feeders import demo_network, network_of_kind
from agent.simulation.plant import Plant
from benchmarks.rig import wait_for
from tests.estimation.test_filters import EVENING, Steady, factor
from tests.service.test_subarea import CUTS, agent_for
from tests.support import minutes, take, trained

END = Place("end", bus="23", phases=(1,))


def evening(plant, count, *, sensed=lambda minute: True):
    """Steps a minute apart, with a sensor at the far end."""
    for minute, (time, reading) in enumerate(minutes(plant, EVENING, count)):
        remotes = [Remote("end", as_reading({"v1": plant.truth["23", 1]}))] if sensed(minute) else []
        yield Step(time, 60, reading, remotes)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, State):
        yield from arrays_in(list(vars(value).values()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from arrays_in(part)


@pytest.mark.parametrize("method", METHODS)
def test_predict_update_and_project_change_nothing(method):
    """Every array of each state is locked, and each call is made twice. The sensor jumps, and a reading is wild."""
    plant = Plant(demo_network(), 1)
    estimator = trained(plant, method=method, places=(END,))
    method = estimator.method
    state = method.start()
    for minute, step in enumerate(evening(plant, 70)):
        step.remotes[0].reading[0] += 9 if minute > 20 else 0
        step.reading[6] *= 10 if minute == 10 else 1
        model = method.slot_model(state, step.time)
        observation = estimator._observer.observe(step, model.usual)
        voltages = []
        for _ in range(2):
            for array in arrays_in(state):
                array.flags.writeable = False
            predicted = method.predict(state, model, 60)
            for array in arrays_in(predicted):
                array.flags.writeable = False
            updated = method.update(predicted, model, observation)
            voltages.append(method.project(updated, model).voltages())
        np.testing.assert_array_equal(*voltages)
        state = updated


@pytest.mark.parametrize("method", METHODS)
def test_a_prediction_an_hour_ahead_leaves_the_live_estimate_unchanged(method):
    plant = Plant(demo_network(), 1)
    asked = trained(plant, method=method, places=(END,))
    left_alone = trained(plant, method=method, places=(END,))
    for step in evening(plant, 40):
        now = take(asked, step)
        np.testing.assert_array_equal(now.voltages, take(left_alone, step).voltages)

        model = asked.method.slot_model(asked.state, step.time + HOUR)
        ahead = asked.method.project(asked.method.predict(asked.state, model, HOUR), model)
        assert ahead.top.slot == now.boundary.slot + 2
        assert ahead.top.current_variance.min() > 100 * now.boundary.current_variance.max()
        assert ahead.voltages().sd.mean() > now.voltages.sd.mean()


def test_a_prediction_is_what_the_estimator_gives_when_only_the_voltages_are_read_an_hour_later():
    steady = Steady()
    values = steady.values(1.5)
    steady.step(values)
    method = steady.estimator.method
    model = method.slot_model(steady.estimator.state, steady.time + HOUR)
    ahead = method.project(method.predict(steady.estimator.state, model, HOUR), model)
    later = steady.step({name: values[name] for name in ("v1", "v2", "v3")}, HOUR)
    np.testing.assert_allclose(ahead.voltages(), later.voltages, atol=1e-9)


def test_a_slots_model_is_made_once(monkeypatch):
    made = []
    make = SlotModel.__init__
    monkeypatch.setattr(
        SlotModel, "__init__", lambda model, *rest, **named: made.append(model) or make(model, *rest, **named)
    )
    plant = Plant(demo_network(), 1)
    estimator = trained(plant)
    for step in evening(plant, 90):
        take(estimator, step)
    assert len(made) == 3


#: Heaters on the far street switch together and draw no Q.
FAR_STREET = tuple(f"house-{bus}{door}" for bus in (21, 22, 23) for door in "ab")


def heaters(prior, slots):
    watts = np.where(np.isin(prior.customers, FAR_STREET), 3000.0, 0.0)
    return np.broadcast_to(watts, prior.active[slots].shape)


def add_heating(monkeypatch):
    monkeypatch.setitem(FACTORS, "heating", Factor(loading=heaters, spread=1.0, lasts=2 * HOUR))


def test_the_filter_takes_up_a_new_row_of_the_factors_table(monkeypatch):
    def with_the_heaters_on():
        steady = Steady()
        is_heated = np.isin([customer.name for customer in steady.feeder.customers], FAR_STREET)
        ratio = np.where(is_heated, 0.3 * 800 / 3800, 0.3)
        for _ in range(5):
            estimate = steady.step(steady.values(np.where(is_heated, 3800 / 800, 1), ratio))
        truth = [steady.volts[steady.feeder.bus_index[bus], phase - 1] for bus, phase in steady.estimator.points]
        return estimate, np.abs(np.abs(estimate.voltages.phasors) - truth).max()

    _, error_without = with_the_heaters_on()
    add_heating(monkeypatch)
    estimate, error = with_the_heaters_on()
    assert factor(estimate, "heating") == pytest.approx(1, abs=0.2)
    assert error < error_without / 4


def test_an_agent_takes_up_a_new_factor_and_one_without_it_refuses_the_model(rig, closing, monkeypatch):
    add_heating(monkeypatch)
    rig.write(CUTS + 'agents = ["21"]', interval=20)
    rig.add_history()
    gateway = rig.start()
    estimates = []
    gateway.on_step = lambda time, estimate, remotes: estimates.append(estimate)
    agent = agent_for(rig, closing, "21")
    rig.step()
    (result,) = wait_for(lambda: rig.heard.on("/area/21"), each=agent.tend)
    (estimate,) = estimates
    assert factor(estimate, "heating") != 0
    for point in result["voltages"]:
        at = gateway.estimator.points.index((point["bus"], point["phase"]))
        assert point["voltage"] == pytest.approx(abs(estimate.voltages.phasors[at]), abs=3e-4)
        assert point["voltage_sd"] == pytest.approx(estimate.voltages.sd[at], abs=3e-4)

    monkeypatch.delitem(FACTORS, "heating")
    with pytest.raises(ValueError, match="other factors"):
        unpack_layer(ModelMessage.model_validate_json(json.dumps(rig.heard.on("/model/21")[0])))


def test_an_agent_of_the_published_method_also_refuses_other_factors(rig, monkeypatch):
    rig.write(CUTS + 'agents = ["21"]', top='method = "paper"')
    rig.start()
    rig.step()
    model = ModelMessage.model_validate_json(json.dumps(wait_for(lambda: rig.heard.on("/model/21"))[0]))
    assert unpack_layer(model).area.name == "21"
    monkeypatch.delitem(FACTORS, next(iter(FACTORS)))
    with pytest.raises(ValueError, match="other factors"):
        unpack_layer(model)


def test_placement_takes_up_a_new_factor(monkeypatch):
    def first_place():
        estimator = Steady(layers=1).estimator
        return suggest(estimator.areas, estimator.method.layers[0].prior, [], 1, 1.0)[0]

    without = first_place()
    add_heating(monkeypatch)
    assert first_place().before > 1.05 * without.before


def test_a_saved_state_keeps_its_factors_when_one_is_added(monkeypatch):
    before = Steady()
    for _ in range(60):
        level = factor(before.step(before.values(1.4)), "level")
    memory = before.estimator.memory()
    add_heating(monkeypatch)
    after = Steady()
    after.time = before.time
    after.estimator.resume(memory)
    assert level > 1.2
    assert factor(after.step(None), "level") == pytest.approx(level, abs=0.01)


@pytest.fixture
def inversions(monkeypatch):
    """It grows by one for each gain that is worked out."""
    made = []
    gain = ackf.kalman_gain
    monkeypatch.setattr(ackf, "kalman_gain", lambda *arguments: made.append(1) or gain(*arguments))
    return made


def test_the_paper_method_inverts_nothing_once_its_gain_has_settled(inversions):
    plant = Plant(demo_network(), 1)
    estimator = trained(plant, method="paper", places=(END,))
    for minute, step in enumerate(evening(plant, 100)):
        if minute == 60:
            assert inversions
            inversions.clear()
        take(estimator, step._replace(seconds=60 + minute % 2))
    assert not inversions


@pytest.mark.parametrize(
    ("seconds", "sensed"),
    [
        (lambda minute: 60 if minute < 60 else 900, lambda minute: False),
        (lambda minute: 900 if minute < 60 else 10, lambda minute: False),
        (lambda minute: 60, lambda minute: minute >= 60),
        (lambda minute: 60, lambda minute: minute < 60),
        (lambda minute: 60, lambda minute: minute % 15 == 0),
    ],
    ids=["longer steps", "shorter steps", "a sensor comes", "a sensor goes", "a slow sensor"],
)
def test_the_settled_gain_follows_a_change_of_step_or_of_sensors(monkeypatch, seconds, sensed):
    plant = Plant(demo_network(), 1)
    steps = [step._replace(seconds=seconds(k)) for k, step in enumerate(evening(plant, 90, sensed=sensed))]

    def voltages():
        estimator = trained(plant, method="paper", places=(END,))
        return np.vstack([stretch.voltages.phasors for stretch in estimator.run(steps)])

    settling = voltages()
    monkeypatch.setattr(paper_layer, "SETTLED", -1)  # the full recursion at every step
    np.testing.assert_allclose(settling, voltages(), atol=0.01)


@pytest.mark.parametrize("kind", ["radial", "ring", "between-phases", "split-phase"])
@pytest.mark.parametrize("volt_amperes", [10, 10j], ids=["P", "Q"])
def test_the_sensitivities_are_what_a_little_more_power_does_in_a_load_flow(kind, volt_amperes):
    estimator = trained(Plant(network_of_kind(kind, 14, 1), 1))
    models = [area.model for area in estimator.areas]
    customers = [customer.name for customer in estimator.feeder.customers]
    chosen = customers[::-3]
    power = np.where(np.array(customers)[:, None] == chosen, volt_amperes, 0j)
    idle = power_flow(models, customers, 0 * power)
    loaded = power_flow(models, customers, power)
    per_watt = Sensitivities(models, chosen)
    for name, found in (("voltage", per_watt.voltages()), ("current", per_watt.currents())):
        change = [getattr(m, name).at(*loaded[m.name]) - getattr(m, name).at(*idle[m.name]) for m in models]
        assert np.abs(found).max() > 1e-5
        np.testing.assert_allclose(found * np.conj(volt_amperes), np.vstack(change), atol=1e-5)
