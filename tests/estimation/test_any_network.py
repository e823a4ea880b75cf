"""Both methods take any valid network, in any layers, with any history.

Each seed makes one site. Its numbers must all be finite, and the estimator must not have had to start afresh for that.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from agent.estimation.estimator import METHODS, Settings
from agent.estimation.replay import Replay
from agent.estimation.subarea import SubareaEstimator
from agent.loads.history import DAY, Consumption
from agent.loads.series import REACTIVE, customer_series
from agent.measurements.reading import CHANNELS, as_reading
from agent.measurements.series import Readings, Sensors
from agent.measurements.signals import Place
from agent.messaging.agent_data import DATA_FORMAT
from agent.messaging.codec import boundary_message, pack_layer, read_boundary, unpack_layer
from agent.messaging.payloads import QualityField
from agent.moments import moment
from agent.monitoring.figures import Points
from agent.monitoring.records import Period
from agent.network.areas import may_be_boundary
from agent.network.consistency import find_faults
from agent.network.reduction import build_feeder
from agent.simulation.feeders import NETWORK_KINDS, network_of_kind
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from tests.network.test_kinds import with_neutral
from tests.support import LONG, MIDNIGHT, minutes, trained

SLOTS = 48
STEPS = 8


def pick(random, choices):
    choices = list(choices)
    return choices[random.integers(len(choices))]


def as_made(network, random):
    return network


def with_one_customer(network, random):
    return replace(network, customers=(pick(random, network.customers),))


def with_empty_streets(network, random):
    kept = [customer for customer in network.customers if random.random() < 0.3]
    return replace(network, customers=tuple(kept) or network.customers[:1])


def with_all_on_one_phase(network, random):
    phases = pick(random, network.customers).phases
    return replace(network, customers=tuple(each for each in network.customers if each.phases == phases))


def with_all_at_one_bus(network, random):
    bus = pick(random, ["busbar", "pole-0"])
    return replace(network, customers=tuple(replace(customer, bus=bus) for customer in network.customers))


def without_lines(network, random):
    customers = tuple(replace(customer, bus="busbar") for customer in network.customers)
    return replace(network, customers=customers, lines=(), earths=(), shunts=())


def with_lines_of_no_length(network, random):
    share = pick(random, [0.5, 1.0])
    lines = tuple(replace(line, length=0.0) if random.random() < share else line for line in network.lines)
    return replace(network, lines=lines)


def with_annual_energy(network, random):
    energies = [0.0, 0.0, 3500.0, 1e6, None]
    return replace(network, customers=tuple(replace(c, annual_kwh=pick(random, energies)) for c in network.customers))


SHAPES = (
    as_made,
    with_one_customer,
    with_empty_streets,
    with_all_on_one_phase,
    with_all_at_one_bus,
    without_lines,
    with_lines_of_no_length,
    with_annual_energy,
)


def random_network(kind, random):
    network = network_of_kind(kind, int(random.integers(3, 16)), int(random.integers(1000)))
    if kind != "three-wire" and random.random() < 0.4:
        network = with_neutral(network, random)
    network = pick(random, SHAPES)(network, random)
    network = replace(network, records=pick(random, ["exact", "unverified"]))
    assert find_faults(network) == []
    return network


def with_wrong_lengths(network, factor):
    return replace(network, lines=tuple(replace(line, length=factor * line.length) for line in network.lines))


def one_value(random):
    watts = np.full(SLOTS, np.nan)
    watts[random.integers(SLOTS)] = 700
    return watts


SUN = np.sin(np.pi * (np.arange(SLOTS) - 12) / 24).clip(0)
#: Each gives one customer's watts over a day.
HABITS = {
    "ordinary": lambda random: random.gamma(2, 300, SLOTS),
    "never draws": lambda random: np.zeros(SLOTS),
    "constant": lambda random: np.full(SLOTS, 500.0),
    "constant export": lambda random: np.full(SLOTS, -2000.0),
    "the same each day": lambda random: 300 + 900 * SUN,
    "a roof and no load": lambda random: -4000 * SUN * random.random(),
    "a trace": lambda random: random.random(SLOTS) * 1e-3,
    "more than any cable carries": lambda random: random.gamma(2, 2e6, SLOTS),
    "one value": one_value,
    "gaps only": lambda random: np.full(SLOTS, np.nan),
}


def random_history(network, random):
    """All customers have one habit, or each has its own. Some sites also have Q."""
    days = range(FIRST_DAY - pick(random, [0, 1, 2, 3, 15]), FIRST_DAY)
    habits = pick(random, [[pick(random, HABITS)], list(HABITS)])
    var_per_watt = pick(random, [None, None, 0.0, -0.4])
    records = []
    for customer in network.customers:
        habit = HABITS[pick(random, habits)]
        for day in days:
            watts = habit(random).astype(np.float32)
            records.append((customer.name, day, watts))
            if var_per_watt is not None:
                records.append((customer_series(customer.name, REACTIVE), day, var_per_watt * watts))
    return Consumption(records)


def only_voltages(values):
    return {channel: value for channel, value in values.items() if channel.startswith("v")}


#: What becomes of the meter's true values.
METERS = {
    "true": lambda values: values,
    "nothing is drawn": lambda values: dict.fromkeys(values, 0.0) | only_voltages(values),
    "no supply": lambda values: dict.fromkeys(values, 0.0),
    "voltages only": only_voltages,
    "silent": lambda values: {},
}


def random_places(feeder, random):
    """Voltage sensors, of which two may share a bus, and meters on lines and at customers."""
    places = []
    for number in range(pick(random, [0, 0, 1, 4])):
        bus, phase = pick(random, sorted(feeder.connected()))
        options = [{"bus": bus, "phases": (phase,)}, {"customer": pick(random, feeder.customers).name}]
        if feeder.line_bus:
            options.append({"line": pick(random, feeder.line_bus)})
        places.append(Place(f"sensor-{number}", **pick(random, options)))
    return tuple(places)


def random_measurements(network, random):
    """A few steps, which may span several slots. The meter may change its ways halfway."""
    plant = Plant(network, int(random.integers(1000)))
    times = MIDNIGHT + random.uniform(0, DAY) + pick(random, [1, 60, 900]) * np.arange(STEPS)
    halves = [pick(random, ["true", "true", *METERS]) for _ in range(2)]
    places = random_places(plant.feeder, random)
    columns = [(place, f"v{place.phases[0]}" if place.bus else kind) for place in places for kind in ("p1", "q1")]
    readings = []
    sensed = []
    for step, time in enumerate(times):
        meter = METERS[halves[2 * step // STEPS]]
        readings.append(as_reading(meter(plant.read(time))))
        power = pick(random, [0.0, 400.0])
        sensed.append([plant.truth[place.bus, place.phases[0]] if place.bus else power for place, _ in columns])
    named = tuple((place.name, CHANNELS.index(channel)) for place, channel in columns)
    sensors = Sensors(places, times, np.array(sensed), named) if places else None
    return Readings(times, np.array(readings)), sensors


def random_layering(network, random):
    """Some number of layers, or boundaries at any buses, with or without customers beyond them."""
    if random.random() < 0.4:
        return {"layers": pick(random, [None, 1, 2, 5])}
    feeder = build_feeder(network, all_buses=True)
    allowed = [bus for bus, may in zip(feeder.buses[1:], may_be_boundary(feeder)[1:], strict=True) if may]
    share = pick(random, [0.2, 1.0])
    return {"boundaries": tuple(bus for bus in allowed if random.random() < share)}


def is_finite(*arrays):
    return all(np.isfinite(array).all() for array in arrays)


def check_replay(replay):
    stretches = list(replay.stretches())
    assert not replay.faults, replay.faults
    assert sum(len(stretch.times) for stretch in stretches) == STEPS
    for stretch in stretches:
        assert is_finite(*stretch.voltages)
        assert is_finite(*stretch.currents())
        for boundary in stretch.projection.boundaries().values():
            assert is_finite(boundary.vector, boundary.covariance)


def check_gateway_step(estimator, time, reading):
    """One more step, which becomes a record and goes down to an agent as a gateway's does."""
    estimate = estimator.step(time, 60, reading)
    assert estimate.fault is None
    points = Points(estimator)
    figures = points.figures(time, estimate)
    period = Period(time, figures)
    period.add(figures, 60)
    assert period.message(1, points, time + 60).readings == 1  # a payload takes only finite numbers
    if "estimate-impossible" in estimate.quality.flags:
        return  # an agent refuses a boundary that is beyond all reason
    for layer in estimator.method.layers[1:][-2:]:
        name = layer.area.name
        agents_layer = unpack_layer(SimpleNamespace(data_format=DATA_FORMAT, data=pack_layer(layer)))
        quality = QualityField.of(estimate.quality)
        message = boundary_message(
            estimate.boundaries[name], estimator.feeder.supply, name, "m", 1, moment(time), quality
        )
        below = SubareaEstimator(agents_layer).step(read_boundary(message, agents_layer), estimate.quality)
        assert is_finite(*below.voltages, *below.currents)


def check_site(kind, seed):
    random = np.random.default_rng([seed, *kind.encode()])
    network = random_network(kind, random)
    history = random_history(network, random)
    readings, sensors = random_measurements(network, random)
    network = with_wrong_lengths(network, pick(random, [1, 1, 1, 1, 1e-3, 1e3]))
    settings = Settings(all_buses=bool(random.random() < 0.3), **random_layering(network, random))
    for method in METHODS:
        print(f"seed {seed}, method {method}")
        replay = Replay(network, history, readings, sensors, replace(settings, method=method))
        check_replay(replay)
        check_gateway_step(replay.estimator, readings.times[-1] + 60, readings.values[-1].tolist())


@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", NETWORK_KINDS)
def test_any_site_replays_with_finite_results(kind):
    for seed in range(200 if LONG else 12):
        check_site(kind, seed)


def street_with_one_house(habit, **settings):
    """A house on phase 2, at the end of a row of subareas in which nobody else is connected."""
    network = network_of_kind("radial", 6, 1)
    house = replace(network.customers[-1], bus="pole-2", phases=(2,))
    network = replace(network, customers=(house,))
    days = range(FIRST_DAY - 3, FIRST_DAY)
    records = [(house.name, day, HABITS[habit](np.random.default_rng(day)).astype(np.float32)) for day in days]
    boundaries = tuple({line.to_bus for line in network.lines} - {house.bus})
    plant = Plant(network, 1)
    plant.households.at = lambda time: np.array([6000 + 1500j])
    return plant, trained(plant, days, records, boundaries=boundaries, **settings)


@pytest.mark.parametrize("habit", ["ordinary", "never draws", "a roof and no load"])
@pytest.mark.parametrize("method", METHODS)
def test_no_current_goes_to_an_area_without_a_customer(method, habit):
    plant, estimator = street_with_one_house(habit, method=method)
    for time, reading in minutes(plant, MIDNIGHT, 20):
        estimate = estimator.step(time, 60, reading)
    volts = abs(estimate.voltages.phasors[estimator.points.index(("pole-2", 2))])
    assert plant.truth["busbar", 2] - plant.truth["pole-2", 2] > 0.5
    assert volts == pytest.approx(plant.truth["pole-2", 2], abs=0.12)


@pytest.mark.parametrize("habit", ["never draws", "constant export", "a trace"])
@pytest.mark.parametrize("method", METHODS)
def test_history_without_load_is_doubted_and_the_impedances_are_not(method, habit):
    plant, estimator = street_with_one_house(habit, method=method)
    for time, reading in minutes(plant, MIDNIGHT, 3):
        quality = estimator.step(time, 60, reading).quality
        assert quality.state == "degraded"
        assert "history-no-load" in quality.flags
        assert "network-implausible" not in quality.flags
