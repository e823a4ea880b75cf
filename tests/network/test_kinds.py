"""Random networks of every kind, against OpenDSS."""

import re
from dataclasses import replace
from itertools import compress

import numpy as np
import pytest

from agent.errors import InputError
from agent.files.networks.native import dump_network, load_network
from agent.network.areas import cut_areas, may_be_boundary
from agent.network.consistency import find_faults
from agent.network.loadflow import inflow, load_flow, power_flow
from agent.network.model import NEUTRAL, Cable, Earth
from agent.network.reduction import build_feeder
from agent.network.responses import linear_models
from agent.simulation.feeders import NETWORK_KINDS, network_of_kind
from benchmarks.solver import Solver, write_dss
from tests.support import LONG, cli


def with_neutral(network, random):
    """An explicit neutral that is earthed at the busbar and at some houses, and conductors that are not alike."""

    def cable(size):
        r = 0.05 + np.diag(random.uniform(0.2, 0.6, size))
        x = random.uniform(0.2, 0.22, (size, size))
        return Cable(tuple(map(tuple, r.tolist())), tuple(map(tuple, (x + x.T + 0.25 * np.eye(size)).tolist())))

    lines = [
        replace(line, conductors=(*line.conductors, NEUTRAL), cable=f"c{len(line.conductors)}")
        for line in network.lines
    ]
    earths = [Earth("busbar", 1.0, 0.01), *(Earth(c.bus, 10.0, 0.01) for c in network.customers[::3])]
    cables = {f"c{size}": cable(size + 1) for size in (1, 2, 3)}
    return replace(network, cables=cables, lines=tuple(lines), earths=tuple(earths))


def random_case(kind, seed):
    """Every other one has a neutral of its own. Any kind may have a tie."""
    random = np.random.default_rng([seed, *kind.encode()])
    network = network_of_kind(kind, int(random.integers(8, 30)), seed)
    if seed % 3 == 2:
        tie = replace(network.lines[0], name="extra", from_bus="pole-3", to_bus="pole-2")
        network = replace(network, lines=(*network.lines, tie))
    network = with_neutral(network, random) if seed % 2 and kind != "three-wire" else network
    count = len(network.customers)
    return network, random.uniform(-1500, 4000, count) + 1j * random.uniform(0, 800, count)


def renumbered(script):
    """Each door's nodes get other numbers, as in models that call every service's phase 1."""
    return re.sub(
        r"(door-\d+)((?:\.\d)+)", lambda found: found[1] + found[2].translate(str.maketrans("123", "231")), script
    )


def solved_by_both(network, power, master):
    """Our voltages, and OpenDSS's, at every bus and phase; and the same for the transformer's currents."""
    feeder = build_feeder(network, all_buses=True)
    solver = Solver(master)
    supply = feeder.supply
    by_name = dict(zip(sorted(c.name for c in network.customers), power, strict=True))
    solver.solve(by_name)
    busbar = np.array([solver.voltage("busbar", phase) for phase in supply.phases])
    volts, current = load_flow(feeder, np.array([[by_name[c.name]] for c in feeder.customers]), busbar=busbar)
    points = [
        (k, phase) for k, bus in enumerate(feeder.buses) if bus in feeder.reported for phase in feeder.phases_at(k)
    ]
    ours = [(supply.signs([phase]) @ volts[k]).item() for k, phase in points]
    theirs = [solver.voltage(feeder.buses[k], phase) for k, phase in points]
    amperes = inflow(feeder, current, busbar[:, None])[:, 0], solver.transformer_currents("busbar", supply.phases)
    assert np.abs(volts - busbar[:, None])[feeder.tree.conductors[:, : len(busbar)]].max() > 0.2
    return np.array(ours), np.array(theirs), *amperes


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24 if LONG else 3))
@pytest.mark.parametrize("kind", NETWORK_KINDS)
def test_an_imported_network_of_any_kind_has_opendss_voltages(tmp_path, kind, seed):
    made, power = random_case(kind, seed)
    write_dss(made, tmp_path / "plain.dss")
    (tmp_path / "Master.dss").write_text(renumbered((tmp_path / "plain.dss").read_text()))
    result = cli("network", "import", tmp_path / "Master.dss", "--out", tmp_path / "n.json")
    assert result.status == 0, result.err
    assert "checked:" in result.err, result.err
    network = load_network(tmp_path / "n.json")
    assert network.supply == made.supply
    assert network.transformer_kva == made.transformer_kva
    assert network.nominal_voltage == pytest.approx(made.nominal_voltage, abs=0.01)
    assert [c.phases for c in network.customers] == [c.phases for c in made.customers]
    ours, theirs, our_amperes, their_amperes = solved_by_both(network, power, tmp_path / "plain.dss")
    print(f"{100 * np.abs(ours - theirs).max() / network.nominal_voltage:.2g}%")
    assert np.abs(ours - theirs).max() < 1e-4 * network.nominal_voltage
    np.testing.assert_allclose(our_amperes, their_amperes, atol=0.02)


def test_a_phase_that_arrives_only_round_the_ring_is_solved(tmp_path):
    """One fuse has blown at the head of each street, on different phases."""
    network, power = random_case("ring", 0)
    two = Cable(((0.6, 0.3), (0.3, 0.6)), ((0.16, 0.08), (0.08, 0.16)))
    heads = iter([(1, 2), (2, 3)])
    lines = [replace(k, cable="two", conductors=next(heads)) if k.from_bus == "busbar" else k for k in network.lines]
    network = replace(network, cables=network.cables | {"two": two}, lines=tuple(lines))
    assert find_faults(network) == []
    write_dss(network, tmp_path / "Master.dss")
    ours, theirs, *_ = solved_by_both(network, power, tmp_path / "Master.dss")
    np.testing.assert_allclose(ours, theirs, atol=0.005)


@pytest.mark.parametrize("kind", NETWORK_KINDS)
def test_the_areas_models_of_any_kind_give_the_load_flow_and_its_currents(kind):
    network, _ = random_case(kind, 2)
    feeder = build_feeder(network)
    cuts = [*compress(feeder.buses[1:], may_be_boundary(feeder)[1:])][::2]
    models = linear_models(feeder, cut_areas(feeder, boundaries=cuts))
    supply = feeder.supply
    power = np.random.default_rng(0).uniform(-1500, 4000, (len(feeder.customers), 1)) * (1 + 0.3j)
    flows = power_flow(models, [c.name for c in feeder.customers], power)
    (volts, current) = load_flow(feeder, power)
    assert len(models) > 1
    arriving = np.zeros(volts.shape[:2], complex)
    for model in models:
        found = model.voltage.at(*flows[model.name])[:, 0] * supply.frames(phase for _, phase in model.points)
        expected = [(supply.signs([phase]) @ volts[feeder.bus_index[bus]]).item() for bus, phase in model.points]
        np.testing.assert_allclose(found, expected, atol=1e-4)
        for (line, phase), amperes in zip(model.branches, model.current.at(*flows[model.name])[:, 0], strict=True):
            arriving[feeder.line_bus[line], phase - 1] = amperes * supply.phase_frames[phase - 1]
    # Each branch's current explains the drop along it.
    count = len(supply.phases)
    tree = feeder.tree
    drop = (tree.impedance[:, :count, :count] @ arriving[..., None])[..., 0]
    present = tree.conductors[:, :count]
    np.testing.assert_allclose(drop[present], (volts[tree.parent] - volts)[..., 0][present], atol=3e-4)
    main = models[0]
    through = main.inflow @ flows[main.name].currents[:, 0] + main.idle_currents(np.abs(supply.phasors))
    np.testing.assert_allclose(
        through * supply.phase_frames, inflow(feeder, current, supply.phasors[:, None])[:, 0], atol=1e-4
    )


def test_a_meter_on_a_ring_sees_a_part_of_each_customer():
    feeder = build_feeder(network_of_kind("ring", 24, 1))
    heads = np.flatnonzero(feeder.tree.parent == 0)[1:]
    shares = np.array([sum(feeder.share_through(bus, phase) for phase in (1, 2, 3)) for bus in heads])
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-6)
    assert ((shares > 0.02) & (shares < 0.98)).all()


def test_a_boundary_cannot_cut_a_loop_and_a_sensor_on_it_says_nothing_of_the_next_pole():
    feeder = build_feeder(network_of_kind("ring", 24, 1))
    with pytest.raises(InputError, match="would cut a loop"):
        cut_areas(feeder, boundaries=["pole-0"])
    radial = build_feeder(network_of_kind("radial", 24, 1))
    assert radial.feeds("pole-0", "pole-3")
    assert not feeder.feeds("pole-0", "pole-3")


@pytest.mark.parametrize("kind", ["capacitors", "three-wire", "split-phase"])
def test_the_file_of_any_kind_round_trips(tmp_path, kind):
    network = replace(network_of_kind(kind, 12, 1), coordinates={"busbar": (1.5, -2.0)}, transformer_ohms=(0.01, 0.03))
    (tmp_path / "n.json").write_text(dump_network(network))
    assert load_network(tmp_path / "n.json") == network
