"""Faults of the network: their effect against a changed circuit, the published events, and random draws."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import feederlens
from agent.diagnosis.stretches import Stretches
from agent.estimation.estimator import Settings
from agent.estimation.replay import Replay
from agent.estimation.result import BAND
from agent.network.linear import Point
from agent.network.loadflow import voltage_changes
from agent.network.reduction import build_feeder
from agent.network.sweep import N
from agent.simulation.feeders import network_of_kind, random_network
from benchmarks.cases import Series
from benchmarks.diagnosis import NAMES, outcome, with_resistance
from tests.estimation.test_lasting_faults import HOUR, Days
from tests.support import LONG, SHARED, cli, needs_shared

FEEDERS = ("australia-4wire", "australia-j")
ONSET = 6 * 60  # readings


def with_earthed_neutral(network):
    """The same lines with a fourth conductor, which is earthed at every third bus."""
    feeder = build_feeder(network)
    tree = feeder.tree
    impedance = tree.impedance.copy()
    impedance[:, N, N] = impedance[:, 0, 0]
    conductors = tree.conductors.copy()
    conductors[:, N] = True
    earth = np.where(np.arange(len(tree.parent)) % 3 == 0, 0.1 + 0j, 0)
    return replace(
        feeder,
        circuit=replace(feeder.circuit, tree=replace(tree, impedance=impedance, conductors=conductors, earth=earth)),
    )


@pytest.mark.parametrize("kind", ["radial", "ring", "earthed"])
def test_a_resistance_moves_the_sensors_as_a_circuit_that_has_it_says(kind):
    network = network_of_kind("ring", 20, 3) if kind == "ring" else random_network(20, 3)
    feeder = with_earthed_neutral(network) if kind == "earthed" else build_feeder(network)
    sensors = sorted(Point(*each) for each in feeder.connected())[::4]
    stretches = Stretches(feeder, sensors)
    power = np.random.default_rng(0).uniform(0, 3000, len(feeder.customers)) * (1 + 0.3j)
    drawn = np.conj(power[feeder.terminal_customer] * feeder.terminal_share / feeder.terminal_nominal)[:, None]

    def at_sensors(changed):
        volts = voltage_changes(changed, drawn)[stretches.sensed_buses, [phase - 1 for _, phase in sensors], 0]
        return volts / feeder.supply.frames(phase for _, phase in sensors)

    np.testing.assert_allclose(stretches.volts_per_va @ power.conj(), at_sensors(feeder), atol=1e-6)
    assert {conductor.wire for conductor in stretches.conductors} == {0, 1, 2, N}
    for k, (buses, wire) in enumerate(stretches.conductors):
        bus = buses[len(buses) // 2]
        if kind == "earthed":
            impedance = feeder.tree.impedance.copy()
            impedance[bus, wire, wire] += 2
            faulty = replace(feeder, circuit=replace(feeder.circuit, tree=replace(feeder.tree, impedance=impedance)))
        else:
            faulty = build_feeder(with_resistance(network, feeder.branch_names[bus], wire + 1 if wire < N else None, 2))
        e = stretches.per_va[k] @ power.conj() * 2 / (1 + 2 * stretches.admittance[k])
        np.testing.assert_allclose(stretches.at_sensors[k] * e, at_sensors(faulty) - at_sensors(feeder), atol=1e-4)


def test_one_wild_sample_is_no_fault_of_the_network():
    days = Days(1, sensors=4)
    days.sensed[10 * HOUR, 0] += 60
    days.sensed[15 * HOUR, 1] -= 12
    flags = {flag for quality in days.run().quality for flag in quality.flags}
    assert flags == {"history-coarse", "sensor-doubtful"}
    assert np.flatnonzero(days.flagged("sensor-doubtful")).tolist() == [10 * HOUR, 15 * HOUR]


def test_a_sensor_that_stays_far_off_is_blamed_and_not_the_neutral():
    days = Days(2, sensors=4)
    days.sensed[10 * HOUR :, 0] += 40
    name = f"s0/v{days.places[0].phases[0]}"
    assert set(days.run().named(name)[16 * HOUR :]) == {"offset-too-large"}
    assert not days.flagged("neutral-broken")[11 * HOUR :].any()


@cache
def event(feeder, name):
    """The estimator, the voltages with their standard deviations, the qualities and the findings."""
    folder = SHARED / "troubles" / feeder / "events" / name
    network = feederlens.read_network(folder / "records.json")
    history = feederlens.read_history(folder / "history.csv", network)
    readings = feederlens.read_readings(folder / "readings.csv", network)
    replay = Replay(network, history, readings, feederlens.read_sensors(folder / "sensors.csv"), Settings())
    stretches = list(replay.stretches())
    voltages = np.abs(np.concatenate([stretch.voltages for stretch in stretches], axis=1))
    qualities = [quality for stretch in stretches for quality in stretch.qualities]
    return replay.estimator, voltages, qualities, [each for stretch in stretches for each in stretch.findings]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("feeder", FEEDERS)
@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("neutral-high", "neutral-high"),
        ("neutral-broken", "neutral-broken"),
        ("hot-joint", "hot-joint"),
        ("street-out", "network-misfit"),
        ("fuse-blown", "supply-lost"),
    ],
)
def test_a_published_event_is_named_and_no_sensor_is_blamed(feeder, name, flag):
    estimator, (volts, sd), qualities, findings = event(feeder, name)
    folder = SHARED / "troubles" / feeder / "events" / name
    facts = json.loads((folder / "truth.json").read_text())
    assert {quality.state for quality in qualities[:ONSET]} == {"good"}
    named_from = ONSET + (5 if name == "neutral-broken" else 120)
    assert all(flag in quality.flags for quality in qualities[named_from:])
    assert {reason for quality in qualities[named_from:] for reason in quality.rejected.values()} <= {"no-supply"}

    truth = Series.read(folder / "truth.csv.gz")
    affected = [each for each in estimator.feeder.customers if each.name in facts["affected"] and len(each.phases) == 1]
    scored = np.ix_(
        (truth.times % 86400 // 60).astype(int), [estimator.points.index((c.bus, *c.phases)) for c in affected]
    )
    error = np.abs(volts[scored] - truth.values[:, [truth.names.index(customer.name) for customer in affected]])
    assert (error <= BAND * sd[scored]).mean() > 0.7
    if facts["line"]:
        line, _, conductor = facts["line"].rpartition(".")
        (finding,) = findings[-1]
        assert finding.phase == (None if conductor == "4" else int(conductor))
        assert line in finding.lines
        assert set(facts["affected"]) <= set(finding.customers)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("feeder", FEEDERS)
def test_a_day_without_an_event_is_good_throughout(feeder):
    assert {quality.state for quality in event(feeder, "no-event")[2]} == {"good"}


@needs_shared
def test_replay_says_where_the_neutral_is_broken(tmp_path):
    folder = SHARED / "troubles" / "australia-j" / "events" / "neutral-broken"
    files = {"network": "records.json", "history": "history.csv", "readings": "readings.csv", "sensors": "sensors.csv"}
    result = cli(
        "replay", *(f"--{flag}={folder / name}" for flag, name in files.items()), "--out", tmp_path / "out.csv"
    )
    (line,) = [line for line in result.err.splitlines() if "the neutral is broken between" in line]
    assert "2026-03-09T06:0" in line
    assert "l48351_45_50" in line


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_faults_that_are_drawn_at_random_are_found_and_seldom_misnamed(half):
    count = 60 if LONG else (len(NAMES) + 2) // 2
    outcomes = [outcome(seed) for seed in range(2400 + half * count, 2400 + (half + 1) * count)]
    verdicts = [each.verdict for each in outcomes if each.verdict]
    assert verdicts.count("found") >= 0.6 * len(verdicts)
    assert verdicts.count("missed") <= 0.05 * len(verdicts)
    assert sum(bool(each.falsely_raised) for each in outcomes) <= 0.05 * len(outcomes)
