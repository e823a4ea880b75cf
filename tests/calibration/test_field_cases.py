"""Calibration's targets, on the six published feeders as an office holds them. They skip where those are absent."""

import pytest

from agent.files.networks.native import load_network
from benchmarks.calibration import Field, geometric_mean
from benchmarks.cases import Case
from tests.support import CASES, LONG, SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.long, pytest.mark.skipif(not LONG, reason="make test-long runs it")]


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    fields = [Field(Case(SHARED / "cases" / name, tmp_path_factory.mktemp(name))) for name in CASES]
    return {field: field.outcome(field.case.network).error for field in fields}


@pytest.mark.parametrize(
    ("records", "voltages", "most"),
    [
        ("records", None, 2.2),
        ("records", True, 1.05),
        ("records-no-phases", True, 1.18),
        ("records-no-phases", False, 1.7),
    ],
)
def test_the_error_the_phases_and_the_band(fields, records, voltages, most):
    runs = {
        field: field.outcome(
            load_network(field.records(records)) if voltages is None else field.calibrated(records, voltages)
        )
        for field in fields
    }
    assert geometric_mean([run.error / fields[field] for field, run in runs.items()]) <= most
    assert min(run.coverage for run in runs.values()) >= 90
    assert geometric_mean([run.band for run in runs.values()]) <= 3.3
    wrong = [(name in field.metered, sure) for field, run in runs.items() for name, sure in run.wrong.items()]
    assert sum(sure >= 0.95 for _, sure in wrong) <= 0.05 * sum(run.sure for run in runs.values())
    assert not voltages or sum(metered for metered, _ in wrong) <= 0.01 * sum(len(field.metered) for field in fields)


def test_the_true_network_is_not_spoiled(fields):
    for field, exact in fields.items():
        run = field.outcome(field.calibrated("true"))
        assert (run.error <= 1.03 * exact, run.wrong) == (True, {}), field.case.name


def test_validate_gives_the_true_error(fields):
    for field in fields:
        said, true = field.validated()
        assert said == pytest.approx(true, rel=0.25), field.case.name
