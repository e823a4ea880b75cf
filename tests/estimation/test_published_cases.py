"""The accuracy targets, on six published feeders with measured consumption. They skip where the cases are absent."""

import json
from dataclasses import replace

import numpy as np
import pytest

from agent.measurements.quality import DOUBTS
from benchmarks import faults, measured
from benchmarks.cases import Case, Series
from tests.support import CASES, SHARED, cli, in_the_long_form, long_case, needs_shared

pytestmark = needs_shared


@pytest.fixture
def cases(tmp_path):
    return [Case(SHARED / "cases" / name, tmp_path) for name in CASES]


def against(reference, cases, errors):
    references = [
        json.loads((case.folder / "case.json").read_text())["mean_error_percent"][reference] for case in cases
    ]
    return np.exp(np.log(np.divide(errors, references)).mean())


@in_the_long_form
def test_the_paper_method(cases):
    layered, whole = (np.array([c.error(c.replay("--method=paper", f"--layers={n}")) for c in cases]) for n in (3, 1))
    assert layered[0] <= 0.06
    assert against("paper", cases, layered) <= 1.05
    assert (layered <= 1.1 * whole).all()


@in_the_long_form
@pytest.mark.parametrize(
    ("sensors", "reference"),
    [(None, "learned"), ("sensors.csv", "learned_sensors"), ("sensors-offset.csv", "learned_offset")],
)
def test_the_learned_method_beats_its_reference_and_layers_cost_it_nothing(cases, sensors, reference):
    errors = []
    for case in cases:
        flags = ("--sensors", case.folder / sensors) if sensors else ()
        errors.append(case.error(case.replay(*flags)))
        assert errors[-1] <= 1.05 * case.error(case.replay(*flags, "--layers=1")), case.name
    assert against(reference, cases, errors) <= 1


#: Release 0.1.0's mean errors in percent of nominal, in the order of CASES.
RELEASED = {
    ("learned", None): [0.04404, 0.06959, 0.14589, 0.22014, 0.28340, 0.38605],
    ("learned", "sensors.csv"): [0.01957, 0.03340, 0.04570, 0.07617, 0.08671, 0.14452],
    ("paper", None): [0.05351, 0.09003, 0.19203, 0.23511, 0.37471, 0.48770],
    ("paper", "sensors.csv"): [0.05402, 0.07633, 0.14869, 0.22456, 0.36924, 0.48861],
}
#: The release's `paper` took a half-hour's Q for every minute, and so gave a sensor more weight than the paper does.
RELEASED["paper", "sensors.csv"][1] = 0.0783


def is_no_worse_than_released(case, run, method, sensors):
    released = RELEASED[method, sensors][CASES.index(case.name)]
    return case.error(run) <= 1.02 * released and case.angle_error(run) < case.angle_error(replace(run, angle=None))


@pytest.mark.parametrize("sensors", [None, long_case("sensors.csv"), "sensors-offset.csv"])
@pytest.mark.parametrize("name", CASES)
def test_the_learned_methods_error_band_and_quality(tmp_path, name, sensors):
    case = Case(SHARED / "cases" / name, tmp_path)
    run = case.estimate(sensors=sensors and case.folder / sensors)
    assert ("learned", sensors) not in RELEASED or is_no_worse_than_released(case, run, "learned", sensors)
    assert 93 <= case.coverage(run) <= 98
    # One house in `melbourne` has changed its habits, and no sensor sees it.
    assert case.worst_coverage(run) >= (78 if sensors and name == "melbourne" else 85)
    assert not any(run.rejected)
    assert not DOUBTS.keys() & {flag for quality in run.quality for flag in quality.split()}
    assert np.mean([quality.startswith("good") for quality in run.quality]) > 0.99


@in_the_long_form
@pytest.mark.parametrize("sensors", [None, "sensors.csv"])
def test_the_paper_method_is_no_worse_than_in_release_0_1_0(cases, sensors):
    for case in cases:
        run = case.estimate(sensors=sensors and case.folder / sensors, method="paper")
        assert is_no_worse_than_released(case, run, "paper", sensors), case.name


@in_the_long_form
def test_slow_sensors_and_corrupt_readings(cases, tmp_path):
    for case in cases:
        alone, sensors = case.error(case.replay()), Series.read(case.folder / "sensors-offset.csv")
        seldom = sensors.times % 900 == 0
        slow = Series(sensors.names, sensors.times[seldom], sensors.values[seldom]).write(tmp_path / "slow.csv")
        assert case.error(case.replay("--sensors", slow)) <= alone, case.name
        assert case.error(case.replay(readings=case.corrupted(seed=2)[0])) <= 1.15 * alone, case.name


@pytest.mark.parametrize("name", [long_case("melbourne"), long_case("australia-m")])
def test_a_meters_lasting_fault_is_not_good_and_costs_little(tmp_path, name):
    case = Case(SHARED / "cases" / name, tmp_path)
    clean = case.error(case.estimate())
    for phase, fault in enumerate(["dead CT", "reversed CT", "lost voltage input"], 1):
        run, good = faults.meter_fault(case, fault, phase)
        assert (good <= 2, case.error(run) <= 1.5 * clean, case.coverage(run) >= 90) == (True, True, True), fault


@pytest.mark.parametrize("name", [long_case("melbourne"), long_case("australia-m")])
def test_offsets_that_all_jump_are_learned_again(tmp_path, name):
    case = Case(SHARED / "cases" / name, tmp_path)
    steady, jumped = (faults.offset_jump(case, (volts,)) for volts in (0, 1.5))
    assert case.error(jumped) <= 1.4 * case.error(steady)
    assert case.coverage(jumped) >= 90


def test_eight_measured_days_in_one_replay_beat_the_busbars_voltage():
    found = measured.score(SHARED / "keele")
    assert found.error <= 0.85 * found.busbar_error
    assert (found.coverage >= 93, found.good >= 90) == (True, True)


@pytest.mark.parametrize(
    ("log", "named"), [("ss02", "meter is dead"), ("ss03", ""), ("ss14", ""), ("ss19", "v12 rejected as frozen")]
)
def test_substation_logs_replay_with_their_faults_named(tmp_path, log, named):
    network = Case(SHARED / "cases" / "six-bus", tmp_path).network_path
    result = cli("replay", "--network", network, "--readings", SHARED / "substation-logs" / f"{log}.csv")
    assert (result.status, len(result.out.splitlines())) == (0, 1 + 2880 * 18)
    assert named in result.err
    assert named or ("frozen" not in result.err and "dead" not in result.err)
