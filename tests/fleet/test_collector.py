import contextlib
import csv
import json
import sqlite3
import time
import zlib

import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.fleet import collector, intake, leases
from agent.fleet.database import BadValue, Unavailable
from agent.loads.history import DAY
from agent.messaging.payloads import AlarmMessage, QualityField, StatusMessage
from agent.moments import moment
from benchmarks.rig import wait_for
from benchmarks.sites import record
from tests.support import ROOT, cli
from tests.web.awkward import fetch

only_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


def minutes(seqs, last=None, volts=240.0, **changes):
    """Records of three customers. That with the seq `last` ends now."""
    start = time.time() // 60 * 60 - 60 * ((last or max(seqs)) + 1)
    return [record(seq, start + 60 * seq, customers=3, volts=volts).model_copy(update=changes) for seq in seqs]


def alarm(seq, state, kind="overvoltage", **fields):
    when = moment(time.time() - 100 + seq)
    return AlarmMessage(time=when, seq=seq, stream="a", state=state, kind=kind, subject="l", message=kind, **fields)


def test_a_repeat_is_stored_once_and_a_gap_shows_until_it_is_filled(fleet):
    records = minutes(range(1, 21))
    fleet.send("a", "estimate", *records[:5], *records[3:5], *records[9:], records[0])
    fleet.send("a", "alarm", *[alarm(1, "cleared")] * 2, alarm(4, "cleared"))
    fleet.settle()
    assert fleet.db.run("SELECT count(*), count(DISTINCT seq) FROM site_records") == [(16, 16)]
    gaps = fleet.db.run("SELECT topic, first_seq, last_seq FROM site_gaps ORDER BY topic")
    assert gaps == [("alarm", 2, 3), ("estimate", 6, 9)]
    assert fleet.needs() == {"a": ["gaps"]}
    assert fleet.collector.counts["stored"] == 18
    assert fleet.get("api/sites")[0]["missing"] == 6
    fleet.send("a", "estimate", records[6])
    fleet.settle()
    assert sorted(gap["missing"] for gap in fleet.get("api/site?site=a")["gaps"]) == [1, 2, 2]
    fleet.send("a", "estimate", *records[5:9])
    fleet.send("a", "alarm", alarm(2, "cleared"), alarm(3, "cleared"))
    fleet.settle()
    assert fleet.needs() == {"a": []}


@pytest.mark.parametrize("streams", [("old", "new"), (None, None)], ids=["now", "0.1.0"])
def test_a_replaced_gateway_that_counts_from_1_again_is_neither_a_repeat_nor_a_gap(fleet, streams):
    fleet.send(
        "a", "estimate", *minutes(range(1, 6), last=20, stream=streams[0]), *minutes(range(1, 4), stream=streams[1])
    )
    fleet.settle()
    assert fleet.db.run("SELECT count(*) FROM site_records") == [(8,)]
    assert fleet.needs() == {"a": []}


def test_a_clock_that_jumps_makes_no_gap_and_hides_nothing_newer(fleet):
    now = time.time()
    starts = [*(now - 900 + 60 * k for k in range(5)), 1000, 1060, *(now - 1530 + 60 * k for k in range(5)), now + 500]
    for seq, start in enumerate(starts, 1):
        fleet.send("a", "estimate", record(seq, start, customers=3))
        fleet.settle()
    fleet.send("a", "estimate", record(len(starts) + 1, now - 60, customers=3, volts=270))
    fleet.send("a", "alarm", alarm(5, "cleared", "phase-loss").model_copy(update={"time": moment(now + 365 * DAY)}))
    fleet.settle()
    replaced = {"stream": "new", "time": moment(fleet.now())}
    fleet.send("a", "alarm", alarm(1, "raised", "phase-loss").model_copy(update=replaced))
    fleet.settle()
    assert fleet.needs() == {"a": ["supply", "voltage"]}
    assert fleet.get("api/sites")[0]["highest"] > 269


@only_sqlite
def test_a_file_that_is_deleted_is_made_again_before_anything_more_is_acknowledged(fleet, tmp_path, monkeypatch):
    monkeypatch.setattr(collector, "DATABASE_RETRY", 0.05)
    (name,) = fleet.db.run("SELECT id FROM collector")
    fleet.collector._lease.check_at = time.monotonic() + 60
    for path in tmp_path.glob("fleet.db*"):
        path.unlink()
    fleet.send("a", "estimate", *minutes(range(1, 20)))
    fleet.until(lambda: "deleted" in fleet.collector.problem)
    fleet.until(lambda: not fleet.collector.problem)
    with contextlib.closing(collector.open_fleet(fleet.database)) as db:
        fleet.until(lambda: db.run("SELECT count(*) FROM site_records") == [(19,)])
        assert db.run("SELECT id FROM collector") == [name]


def test_a_collector_finds_its_lease_while_its_lock_lingers_and_one_that_is_absent_is_named(
    database, closing, monkeypatch
):
    monkeypatch.setattr(leases, "LEASE_WAIT", 0.05)
    first, second, again = (closing(collector.open_fleet(database, write=True)) for _ in range(3))
    taken = [
        leases.take_lease(db, holder, shares=True).number for db, holder in ((first, "a"), (second, "b"), (again, "a"))
    ]
    assert taken == [1, 2, 1]
    assert leases.absent_collectors(first, 1) == []
    second.close()
    assert "collector 2 (b)" in wait_for(lambda: leases.absent_collectors(first, 1))[0]


def test_it_takes_what_release_0_1_0_sent_and_reports_on_it(fleet, tmp_path):
    with contextlib.closing(sqlite3.connect(":memory:")) as old:
        old.executescript((ROOT / "tests/release/0.1.0/site.sql").read_text())
        sent = [(kind, zlib.decompress(body)) for kind, body in old.execute("SELECT topic, body FROM records")]
    for kind, payload in sent * 2:
        fleet.send("old", kind, payload)
    fleet.settle()
    counts = [fleet.db.run(f"SELECT count(*) FROM site_{view}")[0][0] for view in ("records", "alarms", "gaps")]
    assert counts == [*(sum(kind == each for kind, _ in sent) for each in ("estimate", "alarm")), 0]
    first = json.loads(next(payload for kind, payload in sent if kind == "estimate"))
    stored = fleet.db.run("SELECT lowest, amperes_1 FROM site_records WHERE seq = ?", first["seq"])
    assert stored == [pytest.approx((min(p["mean"] for p in first["voltages"]), first["meter"]["i1"]), abs=0.01)]
    assert fleet.get("api/site?site=old")["limits"]["are_assumed"]
    assert cli("report", "--database", fleet.database, "--site", "old", "--out", tmp_path / "r.html").status == 0


def test_old_records_become_roll_ups_that_still_know_repeats_and_gaps(fleet):
    start = time.time() // 600 * 600 - DAY
    records = [record(seq, start + 60 * seq, customers=3, volts=230 + seq % 10) for seq in range(450) if seq != 13]
    fleet.send("a", "estimate", *records)
    fleet.send("b", "estimate", *minutes([1]))
    fleet.settle()
    fleet.ahead += 29.5 * DAY
    fleet.settle()
    assert fleet.db.run("SELECT count(*) FROM site_records") == [(450,)]  # they count from when they were heard
    fleet.ahead += DAY
    fleet.settle()
    fleet.send("a", "estimate", *records[5:25])
    fleet.settle()
    rows = fleet.db.run("SELECT records, highest FROM site_records WHERE site = 'a' ORDER BY epoch")
    assert [count for count, _ in rows] == [10, 3, 6, *[10] * 43]
    assert rows[0][1] == pytest.approx(
        max(sum(r.voltages[k].mean for r in records[:10]) / 10 for k in range(6)), abs=0.002
    )
    assert fleet.db.run("SELECT first_seq, last_seq FROM site_gaps") == [(13, 13)]
    fleet.ahead += 400 * DAY
    fleet.settle()
    assert fleet.db.run("SELECT count(*) FROM site_records") == [(0,)]


def test_one_sites_bad_messages_leave_the_others_alone(fleet):
    good = minutes([1])[0].encode()
    bad = [
        b"\xff\xfe",
        b"[" * 100_000,
        b"x" * (2**22 + 1),
        good.replace(b'"version":1', b'"version":2'),
        good.replace(b'"seq":1', b'"seq":' + b"9" * 30),
        good.replace(b'"mean_kva":39.0', b'"mean_kva":1e308'),
        good.replace(b"load1", rb"\u0000"),
        good.replace(b"load1", rb"\ud800"),
        good.replace(b"5f1c09e2a7b4", b"s" * 9000),
        good.replace(b'"valid_seconds":60.0', b'"valid_seconds":-5'),
        minutes([1], voltages=[])[0].encode(),
        minutes([1], time=moment(2.5e11), start=moment(2.5e11 - 60))[0].encode(),
    ]
    for seq, payload in enumerate(bad, 1):
        fleet.send("broken", "estimate", payload)
        fleet.send("fine", "estimate", *minutes([seq], last=len(bad)))
    for kind in ("alarm", "status"):
        fleet.send("broken", kind, good)
    fleet.send("%00", "estimate", good)
    fleet.until(lambda: fleet.collector.counts["dropped"])
    fleet.settle()
    assert fleet.db.run("SELECT site, count(*) FROM site_records GROUP BY site") == [("fine", len(bad))]
    assert fleet.needs() == {"broken": ["silent", "bad-messages"], "fine": []}
    assert fleet.get("api/sites")[0]["refused"] == len(bad) + 2


@only_sqlite
def test_a_value_that_the_database_refuses_costs_only_its_own_message(fleet, monkeypatch):
    store = intake.store

    def fussy(db, rows, refusals, now):
        if any(row.site == "odd" for row in rows):
            raise BadValue("DataError")
        return store(db, rows, refusals, now)

    monkeypatch.setattr(intake, "store", fussy)
    for site in ("a", "odd", "b"):
        fleet.send(site, "estimate", *minutes([1]))
    fleet.settle()
    assert fleet.needs() == {"odd": ["silent", "bad-messages"], "a": [], "b": []}


def test_while_the_database_fails_nothing_is_acknowledged_and_afterwards_all_is_stored(fleet, monkeypatch):
    acknowledged = []
    with monkeypatch.context() as patch:
        patch.setattr(collector, "DATABASE_RETRY", 0.05)
        patch.setattr(fleet.collector.connection, "acknowledge", acknowledged.append)
        patch.setattr(collector, "open_fleet", lambda *_, **__: (_ for _ in ()).throw(Unavailable("the disk is full")))
        fleet.collector._db._connection.close()
        fleet.send("a", "estimate", *minutes(range(1, 6)))
        fleet.until(
            lambda: "disk is full" in fleet.collector.problem and (fleet.collector._batch or fleet.collector._waiting)
        )
        assert fetch(fleet.url + "healthz")[0] == 503
        assert acknowledged == []
    fleet.settle()
    assert fleet.db.run("SELECT count(*) FROM site_records") == [(5,)]
    assert fetch(fleet.url + "healthz")[0] == 200


def test_sites_are_listed_by_need(fleet, rig):
    rig.time.wall = time.time() - 300
    rig.write("[alarms]\nover = 250")
    rig.start()
    rig.step(2)
    status = StatusMessage.model_validate(rig.until(lambda: rig.heard.on("/status"))[0])

    def site(name, *records, rating=362.0):
        about = status.about.model_copy(update={"transformer_amperes": rating})
        fleet.send(name, "status", status.model_copy(update={"about": about}))
        fleet.send(name, "estimate", *(records or minutes([1])))

    def flagged(state, *flags):
        return minutes([1], quality=QualityField(state=state, flags=list(flags)), valid_seconds=60 * (state != "stale"))

    (dead,) = minutes([1])
    dead.voltages[4].lowest = 0
    site("dead", dead)
    site("high", *minutes([1], volts=252))
    site("higher", *minutes([1], volts=256))
    site("alarmed")
    fleet.send("alarmed", "alarm", alarm(1, "raised", certainty="likely"))
    site("recovered")
    fleet.send("recovered", "alarm", alarm(2, "cleared"), alarm(1, "raised", certainty="likely"))
    site("small", rating=50)
    site("offline")
    fleet.send("offline", "status", StatusMessage(time=moment(0), state="offline"))
    site("stale", *flagged("stale", "meter-silent"))
    site("earlier", *minutes([1], last=2, volts=205), *minutes([2]))
    site("busy", rating=65)
    site("behind", *minutes([1], last=60))
    site("ahead", *minutes([1], last=-600))
    site("old", *flagged("degraded", "history-old"))
    site("unverified", *flagged("good", "network-unverified"))
    fleet.settle()
    gravest = {name: needs[0] if needs else None for name, needs in fleet.needs().items() if name != "tx-0417"}
    assert [*gravest.items()] == [
        ("dead", "supply"),
        *((name, "voltage") for name in ("higher", "high", "alarmed")),
        ("small", "overload"),
        ("offline", "silent"),
        ("stale", "fault"),
        ("earlier", "voltage-earlier"),
        ("busy", "loading"),
        *((name, "behind") for name in ("ahead", "behind")),
        ("old", "old-history"),
        ("unverified", "unverified"),
        ("recovered", None),
    ]
    families = {family.name: family.samples for family in text_string_to_metric_families(fleet.get("metrics"))}
    volts = {sample.labels["site"]: sample.value for sample in families["feederlens_site_highest_volts"]}
    assert 255 < volts["higher"] < 256
    assert {"offline", "stale", "behind"} & volts.keys() == set()
    fleet.ahead += 300
    assert all("silent" in needs for needs in fleet.needs().values())


def test_the_report_from_the_collector_equals_the_gateways_own(fleet, rig):
    rig.write("[alarms]\nunder = 229", top='timezone = "Asia/Kolkata"')
    rig.start()
    rig.step(30)
    rig.stop()
    fleet.until(lambda: fleet.db.run("SELECT count(*) FROM site_records") == [(30,)])
    sources = {"own": ["--config", rig.path], "fleet": ["--database", fleet.database, "--site", "tx-0417"]}
    for name, flags in sources.items():
        assert cli("report", *flags, "--out", rig.folder / f"{name}.html").status == 0
    own, collected = (sorted(csv.reader((rig.folder / f"{name}.csv").read_text().splitlines())) for name in sources)
    assert own == collected
    assert len(own) == 45
    assert any("outside" in row for row in own)
    assert all(words in (rig.folder / "fleet.html").read_text() for words in ("Asia/Kolkata", "of 250 kVA"))
    assert "did you mean 'tx-0417'" in cli("report", "--database", fleet.database, "--site", "tx-417").err


def test_a_database_that_is_not_the_collectors_is_refused_untouched(rig):
    rig.add_history()
    before = rig.database.read_bytes()
    said = cli("report", "--database", rig.database, "--site", "a").err
    with pytest.raises(Exception, match="belongs to another program, or to a gateway"):
        collector.open_fleet(str(rig.database), write=True)
    assert "to a gateway" in said
    assert rig.database.read_bytes() == before


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:hunter2@127.0.0.1:1/x",
        "postgresql://u:hunter2%@h/x",
        "postgres://u:a@hunter2@h/x",
        "mysql://u:hunter2@h",
    ],
)
def test_a_databases_password_reaches_no_message(url):
    result = cli("report", "--database", url, "--site", "a")
    assert result.status == 1
    assert "hunter2" not in result.err
