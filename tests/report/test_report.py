import csv
import re
import time
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from agent.loads.history import DAY
from agent.simulation.feeders import network_of_kind
from agent.simulation.plant import Plant
from benchmarks.cases import Case
from tests.support import SHARED, SiteRig, cli, needs_shared


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def as_text(page):
    return re.sub(r"(<[^>]*>)+", "|", page)


def compare_with_a_plain_calculation(case, folder, rule, under, over):
    """Repeat each estimate for every minute that it stands for, and average ten minutes at a time."""
    cli("replay", *case.replay_flags(), "--out", folder / "estimates.csv")
    flags = "--estimates", folder / "estimates.csv", "--network", case.network_path, "--rule", rule
    assert cli("report", *flags, "--out", folder / "report.html").status == 0
    series = {}
    kva = []
    for row in table(folder / "estimates.csv"):
        series.setdefault((row["bus"], int(row["phase"])), []).append(float(row["voltage"]))
        kva += [float(row["kva"])] if row["kva"] else []
    minutes = round((case.readings.times[1] - case.readings.times[0]) / 60)

    def means(values):
        return np.repeat(values, minutes).reshape(-1, 10).mean(axis=1)

    rows = table(folder / "report.csv")
    customers = {customer.name: customer for customer in case.network.customers}
    assert len(rows) == len(customers)
    for row in rows:
        customer = customers[row["customer"]]
        volts = np.array([means(series[customer.bus, phase]) for phase in customer.phases])
        assert [float(row[name]) for name in ("lowest", "mean", "highest")] == pytest.approx(
            [volts.min(), volts.mean(), volts.max()], abs=0.0051
        )
        counts = [volts.shape[1], 0, (volts < under).sum(axis=1).max(), (volts > over).sum(axis=1).max()]
        assert [int(row[f"{name}_intervals"]) for name in ("valid", "missing", "under", "over")] == counts
    page = (folder / "report.html").read_text()
    readings = case.readings.values
    peak = means(np.reshape(kva, (-1, 3)).sum(axis=1)).max()
    assert f"highest ten minutes {peak:.1f} kVA" in page
    assert peak == pytest.approx(means((readings[:, :3] * readings[:, 3:6]).sum(axis=1)).max() / 1000, rel=0.005)
    for phase, load in enumerate(np.reshape(kva, (-1, 3)).T, 1):
        assert f"phase {phase}</span></td><td>{load.mean():.1f}</td><td>{means(load).max():.1f}</td>" in page
    assert "not a compliance measurement" in page
    assert "src=" not in page
    assert "href=" not in page
    assert page.count("<figure") == 3
    return rows


def test_a_replays_report_matches_a_plain_calculation(case, tmp_path):
    assert len(compare_with_a_plain_calculation(case, tmp_path, "en50160", 207, 253)) == 50


@needs_shared
@pytest.mark.slow
def test_the_melbourne_week_matches_a_plain_calculation_with_the_worst_first(tmp_path):
    rows = compare_with_a_plain_calculation(
        Case(SHARED / "cases" / "melbourne", tmp_path), tmp_path, "uk-esqcr", 216.2, 253
    )
    outside = [float(row["outside_percent"]) for row in rows]
    assert outside == sorted(outside, reverse=True)
    assert rows[0]["valid_intervals"] == "1008"
    assert rows[0]["estimated_verdict"] == "outside"
    assert rows[-1]["estimated_verdict"] == "within"


def test_stored_history_counts_missing_intervals_apart_and_survives_being_rolled_up(rig):
    rig.write("[alarms]\nover = 215\n[storage]\noutbox_days = 0.02")
    gateway = rig.start()
    volts = []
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
    assert row["valid_intervals"] == "10"
    assert row["missing_intervals"] == "2"
    assert row["over_intervals"] == "10"
    means = [row_ for row_ in table(rig.folder / "m.csv") if row_["customer"] == row["customer"]]
    expected = np.reshape(volts, (12, 10)).mean(axis=1)
    expected[3:5] = np.nan
    np.testing.assert_allclose([float(mean["voltage"] or "nan") for mean in means], expected, atol=0.002)
    assert datetime.fromisoformat(means[1]["time"]).minute == 10


@pytest.mark.parametrize("kind", ["ring", "three-wire", "split-phase"])
def test_the_load_by_phase_is_the_same_from_the_store_and_from_its_export(tmp_path, broker, closing, kind):
    rig = closing(SiteRig(tmp_path, broker, Plant(network_of_kind(kind, 10, 1), 1, tap=1.0)))
    rig.start()
    loads = [rig.step() or rig.gateway.stepper.latest.kva for _ in range(10)]
    rig.stop()
    cli("export", "estimates", "--config", rig.path, "--out", tmp_path / "e.csv")
    for _, page in (report(rig), report(rig, "--estimates", tmp_path / "e.csv")):
        means = re.findall(r"\|phase \d\|([\d.]+)\|", as_text(page))
        assert list(map(float, means)) == pytest.approx(np.mean(loads, axis=0), abs=0.06)


def test_the_report_does_not_overwrite_its_input(tmp_path):
    (tmp_path / "week.csv").write_text("mine")
    result = cli("report", "--estimates", tmp_path / "week.csv", "--out", tmp_path / "week.html")
    assert "would be overwritten" in result.err
    assert (tmp_path / "week.csv").read_text() == "mine"


def report(rig, *flags):
    result = cli("report", *(flags or ("--config", rig.path)), "--out", rig.folder / "r.html")
    assert result.status == 0, result.err
    return table(rig.folder / "r.csv"), (rig.folder / "r.html").read_text()


@pytest.mark.parametrize(("minutes", "touched", "report_interval"), [(5, 1, 60), (90, 9, 60), (5, 1, 600)])
def test_an_interruption_is_listed_apart_and_left_out_of_the_statistics(rig, minutes, touched, report_interval):
    rig.write(report=report_interval)
    rig.add_history()
    read = rig.values
    rig.start()
    for minute in range(minutes + 40):
        rig.values = (lambda: dict.fromkeys(read(), 0)) if 20 <= minute < 20 + minutes else read
        rig.step()
    rig.stop()
    rows, page = report(rig)
    assert {(row["estimated_verdict"], int(row["interrupted_intervals"])) for row in rows} == {("within", touched)}
    assert min(float(row["lowest"]) for row in rows) > 215
    # The first two readings of zero are held back.
    assert float(rows[0]["minutes_without_supply"]) == pytest.approx(minutes - 2, abs=0.5)
    assert as_text(page).partition("Interruptions of supply")[2].count("|all 44|1, 2, 3|") == 1


def test_a_lost_phase_in_a_replay_interrupts_only_its_customers(case, tmp_path):
    values = case.readings.values.copy()
    values[600:645, 1::3] = 0
    readings = replace(case.readings, values=values).write(tmp_path / "cut.csv")
    cli("replay", *case.replay_flags(readings), "--out", tmp_path / "estimates.csv")
    folder = SimpleNamespace(folder=tmp_path)
    rows, page = report(folder, "--estimates", tmp_path / "estimates.csv", "--network", case.network_path)
    assert {("2" in row["phases"], row["minutes_without_supply"]) for row in rows} == {(True, "43.0"), (False, "0.0")}
    assert min(float(row["lowest"]) for row in rows) > 220
    assert "2026-03-09 10:02|2026-03-09 10:45" in as_text(page)


def test_records_from_the_future_do_not_set_the_period(rig):
    rig.time.wall = time.time() // 600 * 600 - 7200
    rig.start()
    for leap in (0, 365 * DAY, -365 * DAY):
        rig.time.wall += leap
        rig.step(1 if leap > 0 else 30)
    rig.stop()
    rows, _ = report(rig)
    assert rows[0]["valid_intervals"] == "6"
    assert rows[0]["missing_intervals"] == "1"
