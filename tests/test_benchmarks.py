"""The benchmarks behind the README's speed and footprint, in a short form. No time is held against a limit."""

import contextlib

import pytest

from benchmarks import footprint, speed
from benchmarks.cases import Case, generate
from benchmarks.peers import DEFAULT_TOLERANCE, power_grid_model_run
from tests.support import SHARED, needs_mosquitto, needs_shared, readme_row

pytestmark = pytest.mark.slow


def test_the_speed_benchmark_times_every_way_and_the_peer_loses_nothing_by_its_settings(tmp_path):
    case = Case(generate(tmp_path / "case", customers=20, seed=1, minutes=60), tmp_path)
    seconds = speed.compare(case, rounds=1)
    assert len(seconds) == 7
    assert min(seconds.values()) > 0
    quick, _ = power_grid_model_run(case)
    exact, _ = power_grid_model_run(case, tolerance=DEFAULT_TOLERANCE)
    assert case.error(quick) == pytest.approx(case.error(exact), rel=0.01)


@needs_shared
@needs_mosquitto
def test_the_gateway_takes_the_memory_that_the_readme_gives(tmp_path):
    footprint.network_in(tmp_path, SHARED / "cases" / "ieee-european" / "network")
    with contextlib.ExitStack() as stack:
        figures = dict(footprint.Bench(tmp_path, stack).steady(seconds=3))
    mebibytes, _ = readme_row("The gateway at 1 Hz")
    # This environment has more packages than a gateway's, and runs from a checkout.
    assert float(figures["resident memory (peak)"].split()[0]) == pytest.approx(mebibytes, rel=0.06)
