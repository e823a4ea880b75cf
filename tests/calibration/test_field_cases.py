"""Calibration's targets, on the six published feeders as an office holds them. They skip where those are absent."""

from functools import cache

import pytest

from agent.files.networks.native import load_network
from benchmarks.calibration import Field, geometric_mean
from benchmarks.cases import Case
from tests.support import CASES, SHARED, needs_shared, readme_row

pytestmark = [needs_shared, pytest.mark.slow]

#: The records that each calibration starts from, and whether it has the smart meters' voltages.
CALIBRATIONS = {
    "calibrated": ("records", True),
    "no phases": ("records-no-phases", True),
    "no phases, from power alone": ("records-no-phases", False),
    "true network": ("true", True),
}
UNSURE = ["faulty", "calibrated", "no phases", "no phases, from power alone"]


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    return [Field(Case(SHARED / "cases" / name, tmp_path_factory.mktemp(name))) for name in CASES]


@pytest.fixture(scope="module")
def outcomes(fields):
    """Gives each field's outcome with one kind of records, and works that out only once."""

    def network(field, records):
        if records == "exact":
            return field.case.network
        if records == "faulty":
            return load_network(field.records("records"))
        start, voltages = CALIBRATIONS[records]
        return field.calibrated(start, voltages=voltages)

    return cache(lambda records: {field: field.outcome(network(field, records)) for field in fields})


def mean_error(runs):
    return geometric_mean([run.error for run in runs.values()])


def test_the_readmes_errors(outcomes):
    found = [mean_error(outcomes(records)) for records in ("exact", "faulty", "calibrated")]
    assert found == pytest.approx(readme_row("85% smart meters"), abs=0.001)


@pytest.mark.parametrize(
    ("records", "most"),
    [("faulty", 2.2), ("calibrated", 1.05), ("no phases", 1.18), ("no phases, from power alone", 1.7)],
)
def test_the_error_against_that_with_exact_records(outcomes, records, most):
    assert mean_error(outcomes(records)) / mean_error(outcomes("exact")) <= most


@pytest.mark.parametrize("records", UNSURE)
def test_the_band_holds_and_is_not_much_wider_than_the_error(outcomes, records):
    runs = outcomes(records).values()
    assert min(run.coverage for run in runs) >= 90
    assert geometric_mean([run.band for run in runs]) <= 3.3


@pytest.mark.parametrize("records", UNSURE)
def test_phases_that_are_said_to_be_sure_are_right_that_often(outcomes, records):
    runs = outcomes(records).values()
    sure_but_wrong = [name for run in runs for name, sureness in run.wrong.items() if sureness >= 0.95]
    assert len(sure_but_wrong) <= 0.05 * sum(run.sure for run in runs)


@pytest.mark.parametrize("records", ["calibrated", "no phases"])
def test_with_voltages_hardly_a_metered_customer_stays_on_a_wrong_phase(fields, outcomes, records):
    wrong = [name for field, run in outcomes(records).items() for name in run.wrong if name in field.metered]
    assert len(wrong) <= 0.01 * sum(len(field.metered) for field in fields)


def test_the_true_network_is_not_spoiled(outcomes):
    for field, run in outcomes("true network").items():
        assert run.error <= 1.03 * outcomes("exact")[field].error, field.case.name
        assert run.wrong == {}, field.case.name


def test_validate_gives_the_true_error(fields):
    for field in fields:
        said, true = field.validated()
        assert said == pytest.approx(true, rel=0.25), field.case.name
