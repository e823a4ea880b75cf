"""The targets on four published feeders with today's devices. They skip where the streets are absent."""

import json
from functools import cache

import numpy as np
import pytest

from agent.estimation.result import BAND
from benchmarks.cases import Case
from tests.estimation.test_published_cases import geometric_mean, replayed
from tests.support import SHARED, readme_row, slow_case

pytestmark = pytest.mark.skipif(not (SHARED / "streets").is_dir(), reason="the published streets are not here")
STREETS = ("australia-4wire", "australia-j", "australia-m", "melbourne")
SENSORS = (None, "sensors-offset.csv")
LIMIT = 253  # volts


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    """Gives a street by its name. It has the network of the case of that name."""

    def imported(name):
        work = tmp_path_factory.mktemp(name)
        return Case(SHARED / "streets" / name, work, network=SHARED / "cases" / name / "network")

    return cache(imported)


def snapshots_error(case):
    return json.loads((case.folder / "case.json").read_text())["mean_error_percent"]["snapshot"]


@pytest.mark.parametrize("sensors", [None, slow_case("sensors-offset.csv")])
@pytest.mark.parametrize("name", STREETS)
def test_the_error_and_the_band(street, name, sensors):
    case = street(name)
    run = replayed(case, "learned", sensors)
    truth = case.truth.values
    assert case.error(run) <= 1.05 * snapshots_error(case)
    assert 93 <= case.coverage(run) <= 98
    assert case.worst_coverage(run) >= 80
    assert sensors or BAND * run.sd.mean() <= 3.4 * np.abs(run.voltage - truth).mean()
    assert ((truth > LIMIT) & (run.voltage + BAND * run.sd < LIMIT)).sum() <= 0.01 * (truth > LIMIT).sum()
    assert not any("ct-" in quality or "filter-restarted" in quality for quality in run.quality)


@pytest.mark.slow
def test_the_readmes_figures(street):
    cases = [street(name) for name in STREETS]
    ours = geometric_mean([case.error(replayed(case, "learned", None)) for case in cases])
    theirs = geometric_mean([snapshots_error(case) for case in cases])
    assert ours <= theirs
    assert [ours, theirs] == pytest.approx(readme_row("Error on four streets"), abs=0.001)
    runs = [(case, replayed(case, "learned", sensors)) for case in cases for sensors in SENSORS]
    overall = [case.coverage(run) for case, run in runs]
    worst = min(case.worst_coverage(run) for case, run in runs)
    assert [min(overall), max(overall), worst] == pytest.approx(readme_row("band on those streets"), abs=0.6)
