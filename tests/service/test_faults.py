"""With each fault, estimates go on or are marked stale."""

import contextlib
import json
import logging
import resource
import sqlite3

import pytest

from agent.moments import iso
from agent.service.supervision import Quieter
from benchmarks.rig import wait_for
from tests.service.test_end_to_end import send_sensor
from tests.support import NOON, cli, needs_mosquitto

SENSOR = '[[sensors]]\nname = "end"\nbus = "23"\ntimeout = 600'


def states(rig, kind):
    return [alarm["state"] for alarm in rig.alarms(kind)]


def test_a_full_disk(rig):
    rig.write(interval=0.05, report=0.1)
    process = rig.spawn()
    wait_for(lambda: rig.heard.on("/estimate"))
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    wait_for(lambda: [alarm for alarm in rig.heard.on("/alarm") if alarm["kind"] == "storage"])
    count = len(rig.heard.on("/estimate"))
    wait_for(lambda: len(rig.heard.on("/estimate")) > count + 10)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for(
        lambda: (
            [alarm["state"] for alarm in rig.heard.on("/alarm") if alarm["kind"] == "storage"] == ["raised", "cleared"]
        )
    )
    seqs = [record["seq"] for record in rig.heard.on("/estimate")]
    assert seqs == list(range(1, len(seqs) + 1))


@pytest.mark.parametrize("running", [False, True])
def test_a_corrupt_database(rig, running):
    rig.start()
    rig.step(5)
    rig.drain()
    if running:
        rig.gateway.store.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        rig.gateway.store.db.execute("PRAGMA shrink_memory")
    else:
        rig.stop()
    with rig.database.open("r+b") as file:
        file.write(b"\xff" * rig.database.stat().st_size)
    if not running:
        rig.start()
    rig.step(5)
    assert "site.db.corrupt-1" in rig.alarms("storage-corrupt")[0]["message"]
    assert sorted({record["seq"] for record in rig.heard.on("/estimate")}) == list(range(1, 10))
    assert (rig.folder / "site.db.corrupt-1").read_bytes().startswith(b"\xff")
    assert rig.gateway.store.problem is None


@pytest.mark.parametrize(
    ("step", "flag"), [(400 * 86_400, "clock-stepped"), (-3600, "clock-stepped"), (-NOON, "clock-unset")]
)
def test_a_clock_step_is_flagged_and_purges_nothing(rig, step, flag):
    rig.add_history()
    db = rig.start().store.db
    rig.step(5)
    rig.time.wall += step
    rig.step(5)
    rig.drain()
    records = rig.heard.on("/estimate")
    assert [record["readings"] for record in records] == [1] * 9
    assert [flag in record["quality"]["flags"] for record in records[4:6]] == [False, True]
    assert [db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in ("history", "rollups")] == [
        44 * 14,
        0,
    ]
    assert db.execute("SELECT min(id) FROM records UNION SELECT min(id) FROM readings").fetchall() == [(1,)]


def test_a_boot_in_1970_is_flagged_until_the_clock_is_set(rig):
    rig.add_history()
    rig.time.wall = 20
    gateway = rig.start()
    rig.step(3)
    assert "clock-unset" in gateway.stepper.latest.quality.flags
    assert states(rig, "clock") == ["raised"]
    rig.time.wall = NOON
    wait_for(lambda: gateway.stepper.latest.quality.state == "good", each=rig.step)
    assert states(rig, "clock") == ["raised", "cleared"]


def test_a_boot_before_the_last_run_is_flagged(rig):
    rig.start()
    rig.step(2)
    rig.stop()
    rig.time.wall -= 7200
    rig.start()
    rig.step()
    assert "clock-behind" in rig.gateway.stepper.latest.quality.flags


def test_a_silent_meter(rig):
    rig.start()
    rig.step(2)
    rig.meter.close()
    rig.step(6)
    rig.meter = rig.start_meter(rig.meter.port)
    rig.step(6)
    assert states(rig, "meter") == ["raised", "cleared"]
    records = rig.heard.on("/estimate")
    assert [record["quality"]["state"] == "stale" for record in records] == [False] * 2 + [True] * 6 + [False] * 5
    assert records[5]["valid_seconds"] == 0
    assert records[5]["meter"] == {}
    assert records[7]["voltages"][10]["sd"] > records[1]["voltages"][10]["sd"]


def test_a_poll_that_never_returns_makes_the_estimates_stale(rig):
    gateway = rig.start()
    rig.step()
    rig.time.advance(300)
    assert gateway.health().quality.state == "stale"
    gateway.tend()
    assert gateway.stepper.latest.quality.flags[-1] == "meter-silent"


def test_a_throwing_callback(rig, monkeypatch, caplog):
    rig.write(SENSOR)
    rig.start()
    with monkeypatch.context() as patch:
        patch.setattr(rig.gateway.inbox, "_take_in", lambda *_: 1 / 0)
        rig.heard.client.publish("feederlens/tx-0417/sensor/end", '{"v1": 230}')
        wait_for(lambda: "ZeroDivisionError" in caplog.text)
    send_sensor(rig, "end", v1=230)
    rig.step(2)
    rig.drain()
    assert rig.heard.on("/estimate")


def test_a_dead_network_thread_is_replaced(rig):
    records = rig.start().publisher.records
    before = records.connections
    records._client.loop_stop()
    rig.step(3)
    rig.drain()
    assert records.connections > before
    assert {record["seq"] for record in rig.heard.on("/estimate")} == {1, 2}


@needs_mosquitto
def test_a_flood_of_bad_messages(rig):
    rig.write(SENSOR)
    gateway = rig.start()
    bad = [b"\xff", b"[]", b"{}", b'{"v1": "230"}', b'{"v1": NaN}', b'{"v1": 230, "version": 9}', b" " * 5000]
    bad += [json.dumps({"v1": 230, "time": iso(NOON + shift)}).encode() for shift in (-7200, 7200)]
    for k in range(5400):
        rig.heard.client.publish("feederlens/tx-0417/sensor/" + ("end" if k % 10 else "other"), bad[k % 9])
        if k % 500 == 0:
            rig.step()
    rig.until(lambda: sum(gateway.health().dropped_messages.values()) == 5400)
    assert set(gateway.health().dropped_messages) == {"malformed", "oversize", "stale", "future", "rate", "unknown"}
    rig.drain()
    assert [record["valid_seconds"] for record in rig.heard.on("/estimate")] == [60] * 10
    assert not gateway.inbox.heard


def test_a_silent_sensor_and_a_bad_channel_are_named_in_alarms(rig):
    rig.write(SENSOR)
    rig.start()
    rig.step(12)
    send_sensor(rig, "end", v1=2300)
    read = rig.values
    rig.values = lambda: (values := read()) | {"i2": 1000 * values["i2"]}
    rig.step()
    rig.values = read
    rig.step(7)
    assert states(rig, "sensor") == ["raised", "cleared"]
    raised = {alarm["message"] for alarm in rig.alarms("bad-data") if alarm["state"] == "raised"}
    assert raised == {"transformer: rejected i2 (spike)", "end: rejected v1 (spike)"}
    assert states(rig, "bad-data") == ["raised", "raised", "cleared", "cleared"]
    assert rig.heard.on("/estimate")[12]["quality"]["rejected"] == {"i2": "spike", "end/v1": "spike"}


def test_the_log_does_not_repeat_a_fault():
    now = [0.0]
    quieter = Quieter(lambda: now[0])
    passed = []
    for _ in range(1300):
        record = logging.LogRecord("x", logging.WARNING, "file", 1, "meter %s is silent", ("a",), None)
        passed += [record.getMessage()] if quieter.filter(record) else []
        now[0] += 1
    assert passed == ["meter a is silent"] + ["meter a is silent (599 lines like this were held back)"] * 2


@pytest.mark.parametrize("value", ["null", '"x"', "[]", "{}", '{"version": 99}', "[[", "-1e400"])
def test_damaged_saved_state_is_passed_over(rig, value):
    rig.start()
    rig.step(3)
    rig.stop()
    with contextlib.closing(sqlite3.connect(rig.database)) as db, db:
        db.execute("UPDATE meta SET value = ?", [value])
    assert "no gateway has stored its health" in cli("status", "--config", rig.path).err
    rig.start()
    rig.step(3)
    rig.drain()
    assert [record["seq"] for record in rig.heard.on("/estimate")][-1] == 5
