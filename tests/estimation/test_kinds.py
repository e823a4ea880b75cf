"""Estimates on every kind of network, and from the meters that such sites have."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from agent.measurements.reading import Remote, as_reading
from agent.measurements.signals import Place
from agent.simulation.feeders import NETWORK_KINDS, network_of_kind
from agent.simulation.plant import Plant
from benchmarks.cases import Case, generate
from benchmarks.peers import allocation
from tests.support import MIDNIGHT, SHARED, cli, mean_error, needs_shared, trained

EVENING = MIDNIGHT + 18.5 * 3600


@needs_shared
@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize("shape", ["between-phases", "pole-top", "radial", "ring", "split-phase", "three-wire"])
def test_steady_loads_give_opendss_voltages(tmp_path, shape, method):
    folder = SHARED / "shapes" / shape
    network = tmp_path / "n.json"
    cli("network", "import", folder, "--out", network)
    files = [f"--{name}={folder / name}.csv" for name in ("history", "readings")]
    rows = list(csv.DictReader(cli("replay", "--network", network, *files, "--method", method).out.splitlines()))
    found = {(row["bus"], row["phase"]): float(row["voltage"]) for row in rows}
    expected = {(r["bus"], r["phase"]): float(r["voltage"]) for r in csv.DictReader((folder / "expected.csv").open())}
    assert {point: found[point] for point in expected} == pytest.approx(expected, abs=0.05)
    assert rows[0]["quality"].startswith("good")


@pytest.mark.parametrize("kind", ["ring", "split-phase", "three-wire"])
def test_varying_loads_are_estimated_better_than_by_allocation_and_within_the_band(tmp_path, kind):
    case = Case(generate(tmp_path / kind, 30, seed=1, kind=kind), tmp_path)
    learned = case.estimate()
    assert case.error(learned) < case.error(allocation(case))
    assert 92 <= case.coverage(learned) <= 98
    assert case.error(learned) == pytest.approx(case.error(case.replay("--layers", 1)), rel=0.05)
    assert {quality.split()[0] for quality in learned.quality} == {"good"}


def run(plant, change=lambda values: values, remotes=lambda: (), steps=30, **settings):
    """The mean error over some evening minutes, and the last estimate."""
    estimator = trained(plant, **settings)
    errors = []
    for time in EVENING + 60 * np.arange(steps):
        estimate = estimator.step(time, 60, as_reading(change(plant.read(time))), remotes=remotes())
        errors.append(mean_error(estimator, estimate, plant.truth))
    return np.mean(errors), estimate


def plant_of(kind, customers=18):
    return Plant(network_of_kind(kind, customers, 3), 3)


@pytest.mark.parametrize("kind", NETWORK_KINDS)
def test_both_methods_follow_any_kind_and_a_sensor_pins_its_place(kind):
    plant = plant_of(kind)
    for method, share in (("learned", 0.5), ("paper", 0.7)):
        error, estimate = run(plant, method=method)
        drop = np.mean([abs(plant.truth[bus, k] - plant.truth["busbar", k]) for bus, k in plant.feeder.connected()])
        assert estimate.quality.state == "good"
        assert error < share * drop
    bus, phase = max(plant.feeder.connected(), key=lambda point: (point[1], point[0]))
    place = Place("far", bus=bus, phases=(phase,))
    before = trained(plant)

    def sensed():
        return [Remote("far", as_reading({f"v{phase}": plant.truth[bus, phase]}))]

    _, estimate = run(plant, remotes=sensed, places=(place,))
    assert abs(estimate.voltages.phasors[before.points.index((bus, phase))]) == pytest.approx(
        plant.truth[bus, phase], abs=0.3
    )
    assert estimate.quality.state == "good"


def totals(values):
    return {kind: sum(value for name, value in values.items() if name[0] == kind) for kind in "pq"}


def only(values, kinds):
    return {name: value for name, value in values.items() if name[0] in kinds}


def two_wattmeters(values):
    """Their sum is right, and neither is a phase's power."""
    p, q = totals(values).values()
    return only(values, "vi") | {"p1": 0.3 * p, "p2": 0, "p3": 0.7 * p, "q1": p, "q2": 0, "q3": q - p}


ZEROS = dict.fromkeys(("v1", "v2", "v3", "p1", "p2", "p3", "q1", "q2", "q3"), 0.0)
METERS = {
    "three-wire mode": ("three-wire", lambda v: ZEROS | only(v, "vi") | totals(v)),
    "two wattmeters": ("three-wire", two_wattmeters),
    "line voltages as v1 to v3": ("three-wire", lambda v: only(v, "ipq") | {f"v{k[1]}": v[k] for k in only(v, "v")}),
    "a spare input that floats": ("split-phase", lambda v: v | {"v3": 37.2, "i3": 0, "p3": 0, "q3": 0, "v23": 90}),
    "two spare inputs": ("single-phase", lambda v: ZEROS | {"i2": 0, "i3": 0} | v),
    "totals": ("single-phase", lambda v: only(v, "vi") | totals(v)),
}


@pytest.mark.parametrize("meter", METERS)
def test_a_meter_that_gives_the_same_in_other_channels_gives_the_same_estimates(meter):
    kind, change = METERS[meter]
    (clean, _) = run(plant_of(kind))
    (error, estimate) = run(plant_of(kind), change)
    assert str(estimate.quality) == "good history-coarse"
    assert error == pytest.approx(clean, rel=0.05)


def test_one_element_across_a_split_phase_supply_is_used_and_flagged():
    def across(values):
        power = totals(values)
        return {
            "v1": values["v1"] + values["v2"],
            "i1": (values["i1"] + values["i2"]) / 2,
            "p1": power["p"],
            "q1": power["q"],
        }

    (clean, _) = run(plant_of("split-phase"))
    (error, estimate) = run(plant_of("split-phase"), across)
    assert str(estimate.quality) == "degraded history-coarse meter-partial"
    assert error < 2.5 * clean
    assert run(plant_of("split-phase"), lambda values: ZEROS | {"i2": 0} | across(values))[0] == error


def test_a_split_phase_meter_that_loses_its_second_element_does_not_halve_the_voltage():
    error, estimate = run(plant_of("split-phase"), lambda v: {name: v[name] for name in v if name[1:] == "1"}, steps=5)
    assert estimate.quality.state == "degraded"
    assert error < 2


@pytest.mark.parametrize(("shift", "state"), [(1.5, "good"), (5, "degraded")])
def test_a_star_point_that_may_be_off_centre_widens_the_band(shift, state):
    def to_earth(values):
        star = np.mean([*only(values, "v").values()]) / np.sqrt(3)
        return only(values, "ipq") | {f"v{k + 1}": abs(star * np.exp(-2j * np.pi * k / 3) - shift) for k in range(3)}

    error, estimate = run(plant_of("three-wire"), to_earth, steps=5)
    assert estimate.quality.state == state
    assert error < 1.5 * estimate.voltages.sd.min()


@pytest.mark.parametrize(("factor", "reason"), [(-1, "ct-reversed"), (0, "ct-dead"), (2, "ct-ratio")])
def test_on_three_wires_the_other_two_currents_expose_and_replace_a_faulty_ct(factor, reason):
    def faulty(values):
        return values | {"i3": abs(factor) * values["i3"], "p3": factor * values["p3"], "q3": factor * values["q3"]}

    (clean, _) = run(plant_of("three-wire"))
    (error, estimate) = run(plant_of("three-wire"), faulty)
    assert estimate.quality.state == "degraded"
    assert estimate.quality.rejected["i3"] == reason
    assert error < 1.1 * clean


def test_a_voltage_between_phases_follows_the_angles_that_the_transformer_makes():
    plant = plant_of("between-phases")
    known = replace(plant.network, transformer_ohms=(0.02, 0.15))
    plant = Plant(known, 3)
    estimator = None
    for ohms, within in (((0.02, 0.15), 0.25), ((0.0, 0.0), None)):
        places = (Place("pairs", bus="busbar", phases=(12, 23, 31)),)
        plant.network = replace(known, transformer_ohms=ohms)
        estimator = trained(plant, places=places)
        volts = np.abs(estimator.step(EVENING, 60, as_reading(plant.read(EVENING))).voltages.phasors)
        worst = max(abs(volts[estimator.points.index(("busbar", k))] - plant.truth["busbar", k]) for k in (12, 23, 31))
        assert worst < within if within else worst > 0.5


def test_the_transformers_load_includes_its_capacitors():
    plant = plant_of("capacitors")
    estimator = trained(plant)
    values = plant.read(EVENING)
    power = estimator.through_transformer(estimator.step(EVENING, 60, as_reading(values)).boundary)
    np.testing.assert_allclose(power, [complex(values[f"p{k}"], values[f"q{k}"]) for k in (1, 2, 3)], rtol=0.01)
