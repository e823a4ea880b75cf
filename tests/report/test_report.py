import csv
from datetime import datetime

import numpy as np
import pytest

from benchmarks.cases import Case
from tests.support import SHARED, cli, needs_shared


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def compare_with_a_plain_calculation(case, folder, rule, under, over):
    """Repeat each estimate for every minute that it stands for, and average ten minutes at a time."""
    cli("replay", *case.replay_flags(), "--out", folder / "estimates.csv")
    flags = "--estimates", folder / "estimates.csv", "--network", case.network_path, "--rule", rule
    assert cli("report", *flags, "--out", folder / "report.html").status == 0
    series, kva = {}, []
    for row in table(folder / "estimates.csv"):
        series.setdefault((row["bus"], int(row["phase"])), []).append(float(row["voltage"]))
        kva += [float(row["kva"])] if row["kva"] else []
    minutes = round((case.readings.times[1] - case.readings.times[0]) / 60)

    def means(values):
        return np.repeat(values, minutes).reshape(-1, 10).mean(axis=1)

    rows, customers = table(folder / "report.csv"), {customer.name: customer for customer in case.network.customers}
    assert len(rows) == len(customers)
    for row in rows:
        customer = customers[row["customer"]]
        volts = np.array([means(series[customer.bus, phase]) for phase in customer.phases])
        assert [float(row[name]) for name in ("lowest", "mean", "highest")] == pytest.approx(
            [volts.min(), volts.mean(), volts.max()], abs=0.0051
        )
        counts = [volts.shape[1], 0, (volts < under).sum(axis=1).max(), (volts > over).sum(axis=1).max()]
        assert [int(row[f"{name}_intervals"]) for name in ("valid", "missing", "under", "over")] == counts
    page, readings = (folder / "report.html").read_text(), case.readings.values
    peak = means(np.reshape(kva, (-1, 3)).sum(axis=1)).max()
    assert f"highest ten minutes {peak:.1f} kVA" in page
    assert peak == pytest.approx(means((readings[:, :3] * readings[:, 3:6]).sum(axis=1)).max() / 1000, rel=0.005)
    assert "not a compliance measurement" in page
    assert ("src=" in page, "href=" in page, page.count("<svg")) == (False, False, 3)
    return rows


def test_a_replays_report_matches_a_plain_calculation(case, tmp_path):
    assert len(compare_with_a_plain_calculation(case, tmp_path, "en50160", 207, 253)) == 50


@needs_shared
def test_the_melbourne_week_matches_a_plain_calculation_with_the_worst_first(tmp_path):
    rows = compare_with_a_plain_calculation(
        Case(SHARED / "cases" / "melbourne", tmp_path), tmp_path, "uk-esqcr", 216.2, 253
    )
    outside = [float(row["outside_percent"]) for row in rows]
    assert outside == sorted(outside, reverse=True)
    assert (rows[0]["valid_intervals"], rows[0]["estimated_verdict"], rows[-1]["estimated_verdict"]) == (
        "1008",
        "outside",
        "within",
    )


def test_stored_history_counts_missing_intervals_apart_and_survives_being_rolled_up(rig):
    rig.write("[alarms]\nover = 215\n[storage]\noutbox_days = 0.02")
    gateway, volts = rig.start(), []
    customer = next(c for c in rig.plant.feeder.customers[::-1] if len(c.phases) == 1)
    point = gateway.stepper.points.names.index((customer.bus, customer.phases[0]))
    for minute in range(120):
        if minute == 30:
            rig.meter.close()
        if minute == 50:
            rig.meter = rig.start_meter(rig.meter.port)
        rig.step()
        volts.append(gateway.stepper.latest.voltage[point])
    assert gateway.store.db.execute("SELECT count(*) FROM rollups").fetchone()[0] > 5
    rig.stop()
    assert (
        cli("report", "--config", rig.path, "--out", rig.folder / "r.html", "--means", rig.folder / "m.csv").status == 0
    )
    row = next(row for row in table(rig.folder / "r.csv") if row["customer"] == customer.name)
    assert (row["valid_intervals"], row["missing_intervals"], row["over_intervals"]) == ("10", "2", "10")
    means = [row_ for row_ in table(rig.folder / "m.csv") if row_["customer"] == row["customer"]]
    expected = np.reshape(volts, (12, 10)).mean(axis=1)
    expected[3:5] = np.nan
    np.testing.assert_allclose([float(mean["voltage"] or "nan") for mean in means], expected, atol=0.002)
    assert datetime.fromisoformat(means[1]["time"]).minute == 10


def test_the_report_does_not_overwrite_its_input(tmp_path):
    (tmp_path / "week.csv").write_text("mine")
    result = cli("report", "--estimates", tmp_path / "week.csv", "--out", tmp_path / "week.html")
    assert ("would be overwritten" in result.err, (tmp_path / "week.csv").read_text()) == (True, "mine")
