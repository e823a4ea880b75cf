"""The accuracy targets, on six published feeders with measured consumption. They skip where the cases are absent."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.cases import Case, Series
from tests.support import CASES, SHARED, cli, needs_shared

pytestmark = needs_shared


@pytest.fixture
def cases(tmp_path):
    return [Case(SHARED / "cases" / name, tmp_path) for name in CASES]


def against(reference, cases, errors):
    references = [
        json.loads((case.folder / "case.json").read_text())["mean_error_percent"][reference] for case in cases
    ]
    return np.exp(np.log(np.divide(errors, references)).mean())


def test_the_paper_method(cases):
    layered, whole = (np.array([c.error(c.replay("--method=paper", f"--layers={n}")) for c in cases]) for n in (3, 1))
    assert layered[0] <= 0.06
    assert against("paper", cases, layered) <= 1.05
    assert (layered <= 1.1 * whole).all()


@pytest.mark.parametrize(
    ("sensors", "reference"),
    [(None, "learned"), ("sensors.csv", "learned_sensors"), ("sensors-offset.csv", "learned_offset")],
)
def test_the_learned_method(cases, sensors, reference):
    errors = []
    for case in cases:
        flags = ("--sensors", case.folder / sensors) if sensors else ()
        run = case.replay(*flags)
        errors.append(case.error(run))
        assert 92 <= case.coverage(run) <= 98, case.name
        assert np.mean(run.rejected) < 0.002, case.name
        assert errors[-1] <= 1.05 * case.error(case.replay(*flags, "--layers=1")), case.name
    assert against(reference, cases, errors) <= 1


#: Release 0.1.0's mean errors in percent of nominal, in the order of CASES.
RELEASED = {
    ("learned", None): [0.04404, 0.06959, 0.14589, 0.22014, 0.28340, 0.38605],
    ("learned", "sensors.csv"): [0.01957, 0.03340, 0.04570, 0.07617, 0.08671, 0.14452],
    ("paper", None): [0.05351, 0.09003, 0.19203, 0.23511, 0.37471, 0.48770],
    ("paper", "sensors.csv"): [0.05402, 0.07633, 0.14869, 0.22456, 0.36924, 0.48861],
}


@pytest.mark.parametrize(("method", "sensors"), RELEASED)
def test_no_case_is_worse_than_in_release_0_1_0_and_angles_beat_the_busbars(cases, method, sensors):
    for case, released in zip(cases, RELEASED[method, sensors], strict=True):
        run = case.replay(f"--method={method}", *(("--sensors", case.folder / sensors) if sensors else ()))
        assert case.error(run) <= 1.02 * released, case.name
        assert case.angle_error(run) < case.angle_error(replace(run, angle=None)), case.name


def test_slow_sensors_and_corrupt_readings(cases, tmp_path):
    for case in cases:
        alone, sensors = case.error(case.replay()), Series.read(case.folder / "sensors-offset.csv")
        seldom = sensors.times % 900 == 0
        slow = Series(sensors.names, sensors.times[seldom], sensors.values[seldom]).write(tmp_path / "slow.csv")
        assert case.error(case.replay("--sensors", slow)) <= alone, case.name
        assert case.error(case.replay(readings=case.corrupted(seed=2)[0])) <= 1.15 * alone, case.name


@pytest.mark.parametrize(
    ("log", "named"), [("ss02", "meter is dead"), ("ss03", ""), ("ss14", ""), ("ss19", "v12 rejected as frozen")]
)
def test_substation_logs_replay_with_their_faults_named(tmp_path, log, named):
    network = Case(SHARED / "cases" / "six-bus", tmp_path).network_path
    result = cli("replay", "--network", network, "--readings", SHARED / "substation-logs" / f"{log}.csv")
    assert (result.status, len(result.out.splitlines())) == (0, 1 + 2880 * 18)
    assert named in result.err
    assert named or ("frozen" not in result.err and "dead" not in result.err)
