"""The accuracy targets, on six published feeders with measured consumption. They skip where the cases are absent."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from agent.quality import DOUBTS
from benchmarks import faults, measured
from benchmarks.cases import Case, Series
from benchmarks.peers import allocation, power_grid_model_run
from feederlens import read_readings
from tests.support import CASES, SHARED, cli, needs_shared, readme_row, slow_case

pytestmark = needs_shared
SENSORS = (None, "sensors.csv", "sensors-offset.csv")
WEEK_LONG = ("melbourne", "australia-m")


@pytest.fixture(scope="session")
def published(tmp_path_factory):
    """Gives a case by its name. Each is imported once."""
    return cache(lambda name: Case(SHARED / "cases" / name, tmp_path_factory.mktemp(name)))


@pytest.fixture
def cases(published):
    return [published(name) for name in CASES]


@cache
def replayed(case, method, sensors, layers=None):
    return case.estimate(sensors=sensors and case.folder / sensors, method=method, layers=layers)


def errors(cases, method, sensors, *layers):
    return np.array([case.error(replayed(case, method, sensors, *layers)) for case in cases])


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def reference(cases, name):
    """The geometric mean of a reference method's errors, which come with the cases."""
    listed = [json.loads((case.folder / "case.json").read_text())["mean_error_percent"] for case in cases]
    return geometric_mean([each[name] for each in listed])


#: Release 0.1.0's mean errors (commit f82bc61) in percent of nominal, in the order of CASES. They never change.
RELEASED = {
    ("learned", None): (0.04404, 0.06959, 0.14589, 0.22014, 0.28340, 0.38605),
    ("learned", "sensors.csv"): (0.01957, 0.03340, 0.04570, 0.07617, 0.08671, 0.14452),
    ("paper", None): (0.05351, 0.09003, 0.19203, 0.23511, 0.37471, 0.48770),
    ("paper", "sensors.csv"): (0.05402, 0.07633, 0.14869, 0.22456, 0.36924, 0.48861),
}
#: How many times that error is allowed today.
ALLOWED = 1.02
#: That release's `paper` took a half-hour's Q for every minute, so it gave a sensor more weight than the paper does.
#: Correcting that costs 2.6% on one case.
ALLOWED_INSTEAD = {("paper", "sensors.csv", "ieee-european"): 1.03}


def check_against_release(case, method, sensors):
    run = replayed(case, method, sensors)
    released = RELEASED[method, sensors][CASES.index(case.name)]
    assert case.error(run) <= ALLOWED_INSTEAD.get((method, sensors, case.name), ALLOWED) * released
    assert case.angle_error(run) < case.angle_error(replace(run, angle=None))


@pytest.mark.parametrize("sensors", [None, slow_case("sensors.csv"), "sensors-offset.csv"])
@pytest.mark.parametrize("name", CASES)
def test_the_learned_methods_error_band_and_quality(published, name, sensors):
    case = published(name)
    run = replayed(case, "learned", sensors)
    if ("learned", sensors) in RELEASED:
        check_against_release(case, "learned", sensors)
    assert 93 <= case.coverage(run) <= 98
    # In each of these, one house draws for hours what its history has never shown, and no sensor sees it.
    has_new_habits = name == "australia-4wire" or (sensors and name in ("melbourne", "ieee-european"))
    assert case.worst_coverage(run) >= (80 if has_new_habits else 85)
    assert not any(run.rejected)
    assert not DOUBTS.keys() & {flag for quality in run.quality for flag in quality.split()}
    assert np.mean([quality.startswith("good") for quality in run.quality]) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensors", "name"), [*zip(SENSORS, ["learned", "learned_sensors", "learned_offset"], strict=True)]
)
def test_the_learned_method_beats_its_reference_and_layers_cost_it_nothing(cases, sensors, name):
    layered = errors(cases, "learned", sensors)
    assert geometric_mean(layered) <= reference(cases, name)
    np.testing.assert_array_less(layered, 1.05 * errors(cases, "learned", sensors, 1))


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [None, "sensors.csv"])
@pytest.mark.parametrize("name", CASES)
def test_the_paper_method_is_no_worse_than_in_release_0_1_0(published, name, sensors):
    check_against_release(published(name), "paper", sensors)


@pytest.mark.slow
def test_the_paper_method_matches_its_reference_and_layers_cost_it_little(cases):
    layered = errors(cases, "paper", None)
    assert layered[CASES.index("six-bus")] <= 0.06
    assert geometric_mean(layered) <= 1.05 * reference(cases, "paper")
    np.testing.assert_array_less(layered, 1.1 * errors(cases, "paper", None, 1))


@pytest.mark.slow
def test_the_readmes_errors_with_the_meter_alone(cases):
    found = [
        errors(cases, "learned", None),
        [case.error(power_grid_model_run(case)[0]) for case in cases],
        [case.error(allocation(case)) for case in cases],
        errors(cases, "paper", None),
    ]
    assert [geometric_mean(each) for each in found] == pytest.approx(readme_row("transformer meter alone"), abs=0.001)


@pytest.mark.slow
def test_the_readmes_errors_with_sensors(cases):
    ours = errors(cases, "learned", "sensors.csv")
    peers = [case.error(power_grid_model_run(case, sensors=case.folder / "sensors.csv")[0]) for case in cases]
    assert [geometric_mean(ours), geometric_mean(peers)] == pytest.approx(readme_row("six voltage sensors"), abs=0.001)


@pytest.mark.slow
def test_the_readmes_band(cases):
    runs = [(case, replayed(case, "learned", sensors)) for case in cases for sensors in SENSORS]
    overall = [case.coverage(run) for case, run in runs]
    worst = min(case.worst_coverage(run) for case, run in runs)
    assert [min(overall), max(overall), worst] == pytest.approx(readme_row("inside the 95% band"), abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_slow_sensors_and_corrupt_readings(published, tmp_path, name):
    case = published(name)
    alone = case.error(replayed(case, "learned", None))
    sensors = Series.read(case.folder / "sensors-offset.csv")
    seldom = sensors.times % 900 == 0
    slow = Series(sensors.names, sensors.times[seldom], sensors.values[seldom]).write(tmp_path / "slow.csv")
    assert case.error(case.estimate(sensors=slow)) <= alone
    corrupt = read_readings(case.corrupted(seed=2)[0], case.network)
    assert case.error(case.estimate(readings=corrupt)) <= 1.15 * alone


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "fault"), [(1, "dead CT"), (2, "reversed CT"), (3, "lost voltage input")])
@pytest.mark.parametrize("name", WEEK_LONG)
def test_a_meters_lasting_fault_is_not_good_and_costs_little(published, name, phase, fault):
    case = published(name)
    run, good_percent = faults.meter_fault(case, fault, phase)
    assert good_percent <= 2
    assert case.error(run) <= 1.5 * case.error(replayed(case, "learned", None))
    assert case.coverage(run) >= 90


@pytest.mark.slow
@pytest.mark.parametrize("name", WEEK_LONG)
def test_offsets_that_all_jump_are_learned_again(published, name):
    case = published(name)
    jumped = faults.offset_jump(case, (1.5,))
    assert case.error(jumped) <= 1.4 * case.error(replayed(case, "learned", "sensors-offset.csv"))
    assert case.coverage(jumped) >= 90


def test_eight_measured_days_in_one_replay_beat_the_busbars_voltage():
    found = measured.score(SHARED / "keele")
    assert found.error <= 0.85 * found.busbar_error
    assert found.coverage >= 93
    assert found.good >= 90


@pytest.mark.parametrize(
    ("log", "named"), [("ss02", "meter is dead"), ("ss03", ""), ("ss14", ""), ("ss19", "v12 rejected as frozen")]
)
def test_substation_logs_replay_with_their_faults_named(published, log, named):
    network = published("six-bus").network_path
    result = cli("replay", "--network", network, "--readings", SHARED / "substation-logs" / f"{log}.csv")
    assert result.status == 0
    assert len(result.out.splitlines()) == 1 + 2880 * 18
    assert named in result.err
    assert named or ("frozen" not in result.err and "dead" not in result.err)
