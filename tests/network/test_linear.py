from dataclasses import replace

import numpy as np
import pytest

from agent.files.networks.importing import Choices, from_model
from agent.files.networks.opendss.importer import OpenDssModel
from agent.network.areas import cut_areas
from agent.network.loadflow import load_flow, power_flow, voltage_changes
from agent.network.model import Cable, Earth
from agent.network.reduction import build_feeder
from agent.network.responses import linear_models
from agent.simulation.feeders import demo_network, random_network
from benchmarks.solver import Solver, write_dss
from tests.support import CASES, SHARED, needs_shared


def four_wire(seed):
    """A random feeder with an explicit neutral, earthed at the busbar and at most houses, and one doubled line."""
    network = random_network(30, seed)

    def cable(size):
        r = np.full((size, size), 0.05) + 0.4 * np.eye(size)
        x = np.full((size, size), 0.45) + 0.25 * np.eye(size)
        return Cable(tuple(map(tuple, r.tolist())), tuple(map(tuple, x.tolist())))

    lines = [
        replace(line, conductors=(*line.conductors, 4), cable=f"c{len(line.conductors)}") for line in network.lines
    ]
    earths = [Earth("busbar", 1.0, 0.01), *(Earth(c.bus, 10.0, 0.01) for c in network.customers[::2])]
    lines.append(replace(lines[0], name="twin", length=70))
    return replace(network, cables={"c1": cable(2), "c3": cable(4)}, lines=tuple(lines), earths=tuple(earths))


def dlf(feeder):
    return -voltage_changes(feeder, np.eye(len(feeder.terminal_bus), dtype=complex))


def worst_difference(master, seed):
    """Of the imported model's voltage phasors from OpenDSS's, in percent of nominal."""
    model = OpenDssModel(master, None)
    feeder = build_feeder(from_model(model, model.busbars[0].bus, Choices(), master)[0], all_buses=True)
    random = np.random.default_rng(seed)
    power = random.uniform(-1500, 4000, len(feeder.customers)) + 1j * random.uniform(0, 800, len(feeder.customers))
    solver = Solver(master)
    solver.solve({customer.name: value for customer, value in zip(feeder.customers, power, strict=True)})
    busbar = np.array([solver.voltage(feeder.buses[0], phase) for phase in (1, 2, 3)])
    volts = load_flow(feeder, power[:, None], busbar=busbar)[0][..., 0]
    points = zip(*np.nonzero(feeder.tree.conductors[:, :3]), strict=True)
    assert np.abs(volts - busbar).max() > 0.2
    return (
        max(abs(volts[b, p] - solver.voltage(feeder.buses[b], p + 1)) for b, p in points) * 100 / feeder.nominal_voltage
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [four_wire, lambda seed: random_network(90, seed)], ids=["earthed", "three-wire"])
def test_load_flow_agrees_with_opendss_on_random_feeders(tmp_path, make, seed):
    write_dss(make(seed), tmp_path / "Master.dss")
    assert worst_difference(tmp_path / "Master.dss", seed) < 0.001


@needs_shared
@pytest.mark.parametrize("name", CASES)
def test_load_flow_agrees_with_opendss_on_published_feeders(name):
    difference = worst_difference(SHARED / "cases" / name / "network" / "Master.dss", 1)
    print(f"{name}: {difference:.2g}%")
    assert difference < 0.01


def test_dlf_is_the_product_of_impedances_and_bibc_on_a_plain_tree():
    feeder = build_feeder(demo_network())
    buses = np.arange(len(feeder.buses))
    flows = np.stack([feeder.carried(buses, np.full_like(buses, k)) for k in range(3)], axis=1)
    on_path = (buses[:, None] >= buses) & (buses[:, None] < feeder.end)
    expected = np.einsum("ab,bij,bjt->ait", on_path, feeder.tree.impedance[:, :3, :3], flows)
    np.testing.assert_allclose(dlf(feeder), expected, atol=1e-6)


def test_merging_buses_without_customers_changes_no_voltage():
    network = four_wire(5)
    network = replace(network, customers=network.customers[::5], earths=network.earths[:3])
    merged = build_feeder(network)
    whole = build_feeder(network, all_buses=True)
    assert len(merged.buses) < len(whole.buses) / 2
    same = [whole.bus_index[bus] for bus in merged.buses]
    present = merged.tree.conductors[:, :3]
    np.testing.assert_allclose(dlf(merged)[present], dlf(whole)[same][present], atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("make", "layers", "volts"), [(four_wire, 1, 1e-5), (four_wire, 4, 0.05), (None, 4, 1e-5)])
def test_the_areas_linear_models_together_give_the_load_flow(make, layers, volts, seed):
    """Only earth paths that cross a boundary are approximated."""
    feeder = build_feeder(make(seed) if make else random_network(90, seed))
    models = linear_models(feeder, cut_areas(feeder, layers=layers))
    power = np.random.default_rng(seed).uniform(-1500, 4000, (len(feeder.customers), 2)) * (1 + 0.3j)
    flows = power_flow(models, [c.name for c in feeder.customers], power)
    (expected, _) = load_flow(feeder, power)
    assert len(models) >= layers
    for model in models:
        frames = feeder.supply.frames(phase for _, phase in model.points)[:, None]
        at_points = [expected[feeder.bus_index[bus], phase - 1] for bus, phase in model.points]
        np.testing.assert_allclose(model.voltage.at(*flows[model.name]) * frames, at_points, atol=volts)
