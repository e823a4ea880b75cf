"""Nothing is lost when the link, the broker or the gateway goes away."""

import contextlib
import json
import random
import sqlite3
import subprocess
import sys
import time
import zlib

import pytest

from agent.messaging import connection
from agent.storage.database import user_database
from agent.storage.readings import stored_readings
from benchmarks.rig import Mosquitto, Relay, Subscriber, unit_environment, wait_for
from tests.support import LONG, ROOT, SiteRig, needs_mosquitto

pytestmark = needs_mosquitto


def first_arrivals(rig, kind):
    """Each seq in the order of its first arrival. A repeat must have the same content."""
    seen = {}
    for message in rig.heard.on(f"/{kind}"):
        assert seen.setdefault(message["seq"], message) == message
    return list(seen)


@pytest.mark.long
def test_no_record_is_missing_after_a_silent_link_a_broker_restart_and_a_gateway_restart(
    tmp_path, closing, monkeypatch
):
    if not LONG:
        monkeypatch.setattr(connection, "KEEPALIVE", 1)
    broker = closing(
        Mosquitto(tmp_path, settings=f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/")
    )
    rig = closing(SiteRig(tmp_path, broker))
    link = closing(Relay(broker.port))
    rig.write("[alarms]\nhold = 0", url=link.url)
    rig.start()
    rig.step(5)
    rig.drain()

    def outage(during):
        link.silent = True
        rig.step(30)
        assert rig.gateway.store.backlog >= 29
        during()
        link.silent = False
        returned = time.monotonic()
        rig.drain(120)
        print(f"delivery resumed {time.monotonic() - returned:.0f} s after the link")

    def restarts():
        broker.close()
        broker.start()
        rig.stop()
        rig.start(connected=False)
        rig.plant.tap = 1.2
        rig.step(30)

    outage(lambda: None)
    outage(restarts)
    assert first_arrivals(rig, "estimate") == list(range(1, 95))
    alarms = first_arrivals(rig, "alarm")
    assert alarms == list(range(1, len(alarms) + 1)) != []
    area = rig.gateway.estimator.areas[1].name
    assert len(rig.heard.on(f"/boundary/{area}")) == 5  # those of the outages are never replayed


@pytest.mark.long
def test_kills_at_random_moments_lose_nothing_that_is_older_than_the_loss_window(rig):
    rig.write("[storage]\ncommit_interval = 0.2", interval=0.01, report=0.1)
    chance = random.Random(5)
    polls = []
    read = rig.values
    values = read()
    rig.values = lambda: polls.append(time.time()) or values | {"v1": 230 + len(polls) % 100 / 100}
    for _ in range(200 if LONG else 6):
        process = rig.spawn()
        started = time.time()
        if chance.random() < 0.9:
            wait_for(lambda started=started: polls and polls[-1] > started)
        time.sleep(chance.uniform(0, 1.5))
        process.kill()
        process.wait()
        if rig.database.exists():
            with contextlib.closing(sqlite3.connect(f"file:{rig.database}?mode=ro", uri=True)) as db:
                assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        # The window is 0.2 s. Polls, and not seconds, are counted, so that a busy machine cannot fail the test.
        if served := [at for at in polls if at > started][:-10]:
            with user_database(rig.database) as db:
                assert max(times.max() for *_, times, _ in stored_readings(db)) >= served[-1]
    process = rig.spawn()
    wait_for(lambda: polls[-1] > time.time() - 0.1)
    with user_database(rig.database) as db:
        committed = [
            json.loads(zlib.decompress(body))
            for (body,) in db.execute("SELECT body FROM records WHERE topic = 'estimate'")
        ]
    wait_for(lambda: len(first_arrivals(rig, "estimate")) >= len(committed))
    delivered = {record["seq"]: record for record in rig.heard.on("/estimate")}
    assert first_arrivals(rig, "estimate")[: len(committed)] == list(range(1, len(committed) + 1))
    assert all(delivered[record["seq"]] == record for record in committed)
    assert "Traceback" not in rig.log
    assert list(rig.folder.glob("*corrupt*")) == []
    print(f"{len(committed)} committed records, all delivered")


def test_two_brokers_fail_alone(rig, tmp_path, closing):
    local = closing(Mosquitto(tmp_path))
    nearby = closing(Subscriber(local.port))
    rig.write(f'[mqtt.local]\nurl = "{local.url}"\n[areas]\nboundaries = ["14"]')
    rig.start()
    rig.step(2)
    rig.drain()
    rig.broker.close()
    rig.step(3)
    rig.until(lambda: len(nearby.on("/boundary/14")) == 5)
    local.close()
    rig.broker.start()
    rig.until(lambda: rig.gateway.publisher.records.connected and not rig.gateway.store.backlog)
    rig.step(3)
    rig.until(lambda: not rig.gateway.store.backlog)
    assert rig.heard.on("/boundary/14") == []
    assert rig.heard.on("/model/14") == []
    assert nearby.on("/estimate") == []
    assert nearby.on("/status")


def test_an_outbox_past_its_cap_drops_the_oldest_with_an_alarm(rig, closing):
    link = closing(Relay(rig.broker.port))
    link.silent = True
    rig.write("[storage]\noutbox_days = 1", interval=3600, report=3600, url=link.url)
    rig.start(connected=False)
    rig.step(40)
    rig.stop()
    link.silent = False
    dropped = rig.start().health().outbox_dropped
    assert dropped >= 14
    rig.drain()
    assert first_arrivals(rig, "estimate") == list(range(first_arrivals(rig, "estimate")[0], 41))
    assert rig.alarms("outbox-overflow")[0]["state"] == "raised"


@pytest.mark.slow
@pytest.mark.long
def test_thirty_days_with_outages_leave_memory_flat_and_the_database_within_its_cap(tmp_path):
    command = [sys.executable, "-m", "tests.service.soak", str(tmp_path), "20" if LONG else "1800"]
    result = json.loads(
        subprocess.run(command, cwd=ROOT, env=unit_environment(), check=True, stdout=subprocess.PIPE).stdout
    )
    print(result)
    assert result["growth_mib"] < 2
    assert result["file_mib"] <= result["cap_mib"] < 1.25 * result["file_mib"]
    assert result["backlog"] == 0
    assert result["dropped"] == 0
    assert result["outages"] == 4
