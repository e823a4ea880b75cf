"""One emulated arm64 board through its life, in order: installed with 0.1.0, upgraded, hung, and cut off.

`make test-board` runs these.
"""

import contextlib
import json
import os
import random
import time
import zlib
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from agent.files.networks.native import dump_network
from benchmarks.board.machine import BROKER_URL
from benchmarks.board.pole import SITE_FILE, Pole
from benchmarks.rig import wait_for
from tests.support import ROOT, cli

pytestmark = pytest.mark.skipif(not os.environ.get("FEEDERLENS_BOARD"), reason="make test-board runs it")
CUTS = 20
COMMAND = "/usr/local/bin/feederlens"


@pytest.fixture(scope="module")
def pole(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        pole = Pole(tmp_path_factory.mktemp("board"), ROOT / "tests/release/0.1.0/network.json", 14, stack)
        pole.board.boot()
        pole.install("first")
        pole.configure(report_interval=5)
        pole.commission()
        yield pole


def patiently(condition, seconds=400):
    return wait_for(condition, seconds=seconds, each=lambda: time.sleep(0.5))


def next_record(pole, wanted=lambda record: True):
    """A live one that starts from now on."""
    now = datetime.now(UTC)

    def fresh():
        newer = (record for record in pole.heard.on("/estimate") if datetime.fromisoformat(record["start"]) > now)
        return [record for record in newer if record["valid_seconds"] and wanted(record)]

    return patiently(fresh)[0]


def query(pole, sql, file="site.db"):
    """As the service's user, so that SQLite's side files stay its own."""
    return pole.board.run(f'runuser -u feederlens -- sqlite3 -cmd ".timeout 9000" /var/lib/feederlens/{file} "{sql}"')


def stored(pole, most=100_000):
    """The newest committed records, by topic and seq."""
    rows = query(pole, f"SELECT topic, hex(body) FROM records ORDER BY id DESC LIMIT {most}").split()
    records = [
        (topic, json.loads(zlib.decompress(bytes.fromhex(body)))) for topic, body in (r.split("|") for r in rows)
    ]
    found = {(topic, record["seq"]): record for topic, record in records}
    assert len(found) == len(records)
    return found


def delivered(pole):
    """Every content that has come under each topic and seq."""
    found = defaultdict(list)
    for topic in ("estimate", "alarm"):
        for record in pole.heard.on(f"/{topic}"):
            if record not in found[topic, record["seq"]]:
                found[topic, record["seq"]].append(record)
    return found


def assert_all_arrive(pole, records):
    """Those, and all before them, each with one content."""
    patiently(lambda: records.keys() <= delivered(pole).keys())
    found = delivered(pole)
    assert [key for key, record in records.items() if found[key] != [record]] == []
    assert [key for key, contents in found.items() if len(contents) > 1] == []
    assert [(topic, seq - 1) for topic, seq in found if seq > 1 and (topic, seq - 1) not in found] == []


def test_an_upgrade_from_the_first_release_keeps_its_data_and_sends_its_outbox(pole):
    assert "stream" not in next_record(pole)
    pole.link.silent = True
    readings = patiently(lambda: query(pole, "SELECT max(id) FROM readings"))
    digests = f"SELECT hex(sha3_query('SELECT * FROM history; SELECT * FROM readings WHERE id <= {readings}'))"
    old_process = pole.unit("MainPID")
    data = query(pole, digests)
    patiently(lambda: len(stored(pole).keys() - delivered(pole).keys()) >= 3)
    waiting = stored(pole)

    pole.install("current")
    assert pole.unit("MainPID") not in (old_process, "0")
    pole.link.silent = False
    record = next_record(pole, lambda record: "stream" in record)
    assert_all_arrive(pole, waiting)
    assert not [flag for flag in record["quality"]["flags"] if flag.startswith("history-") and flag != "history-coarse"]
    assert query(pole, digests) == data
    assert waiting.items() <= stored(pole).items()


def test_the_hardened_unit_starts_at_boot_and_reads_the_serial_meter(pole):
    pole.board.shut_down()
    assert pole.heard.on("/status")[-1]["state"] == "offline"
    pole.board.boot()
    record = next_record(pole)
    served = [values for when, values in pole.served if when > datetime.fromisoformat(record["start"]).timestamp() - 3]
    for channel in served[0]:
        shown = [values[channel] for values in served]
        assert min(shown) - 0.01 <= record["meter"][channel] <= max(shown) + 0.01
    assert record["voltages"][0]["mean"] == pytest.approx(record["meter"]["v1"], abs=0.1)

    status = dict(
        line.split(":\t", 1) for line in pole.board.run(f"cat /proc/{pole.unit('MainPID')}/status").split("\n")
    )
    assert pole.board.run("uname -m") == "aarch64"
    assert pole.unit("NRestarts") == "0"
    assert status["Seccomp"] == "2"
    assert status["NoNewPrivs"] == "1"
    assert int(status["CapBnd"], 16) == 0
    assert status["Uid"].split()[0] == pole.board.run("id -u feederlens")
    assert json.loads(pole.board.run(f"{COMMAND} status --json --config {SITE_FILE} || true"))["running"]


def test_the_unit_may_ask_the_kernel_about_the_clock(pole):
    """The board's chrony has no server."""
    assert "clock-unsynchronised" in next_record(pole)["quality"]["flags"]


def test_a_reload_takes_up_new_settings_and_keeps_the_old_ones_after_a_mistake(pole):
    process = pole.unit("MainPID")
    pole.configure(report_interval=5, more="[nonsense]")
    pole.board.run("systemctl reload feederlens")
    patiently(lambda: "the old settings stay" in pole.board.run("journalctl -b -u feederlens -p err"))

    pole.configure(report_interval=2, more="[web]")
    pole.board.run("systemctl reload feederlens")
    patiently(lambda: "status page at" in pole.board.run("journalctl -b -u feederlens"))
    next_record(pole)
    assert [next_record(pole)["valid_seconds"] <= 2 for _ in range(3)] == [True] * 3
    fetch = "from urllib.request import urlopen; print(urlopen('http://127.0.0.1:8080/api/state').read().decode())"
    assert json.loads(pole.board.run(f'python3 -c "{fetch}"'))["voltage"]
    assert pole.unit("MainPID") == process
    assert pole.unit("ActiveState") == "active"


def test_an_agents_unit_runs_its_area(pole):
    area = next(topic for _, topic, _ in pole.heard.received if "/boundary/" in topic).rpartition("/")[2]
    pole.board.write(f"/etc/feederlens/agent-{area}.toml", f'site = "pole"\n[mqtt]\nurl = "{BROKER_URL}"\n')
    pole.board.run(f"systemctl start feederlens-subarea@{area}")
    patiently(lambda: any(m["quality"]["state"] != "stale" for m in pole.heard.on(f"/area/{area}")))
    pole.board.run(f"systemctl stop feederlens-subarea@{area}")
    assert pole.unit("Result", name=f"feederlens-subarea@{area}") == "success"


def test_the_unit_takes_a_pushed_network(pole, tmp_path):
    pole.configure(report_interval=2, more='[remote]\naccept = ["network"]')
    pole.board.run("systemctl reload feederlens")
    patiently(lambda: (pole.heard.on("/status")[-1]["about"] or {}).get("accepts"))
    before = next_record(pole)["network"]
    path = tmp_path / "network.json"
    lines = tuple(replace(line, length=2 * line.length) for line in pole.plant.network.lines)
    path.write_text(dump_network(replace(pole.plant.network, lines=lines)))
    flags = "--site", "pole", "--network", path, "--replace-network", "--timeout", "120"
    assert cli("push", "--broker", pole.broker.url, *flags).out.startswith("pole: applied")
    assert next_record(pole, lambda record: record["network"] != before)


def test_the_collectors_unit_stores_records(pole):
    pole.board.write("/etc/feederlens/collector.env", f"FLAGS=--broker {BROKER_URL}\n")
    pole.board.run("systemctl start feederlens-collector")
    patiently(lambda: query(pole, "SELECT site FROM site_records LIMIT 1", "fleet.db") == "pole")
    pole.board.run("systemctl stop feederlens-collector")


def test_the_watchdog_restarts_a_gateway_that_is_stopped(pole):
    process = pole.unit("MainPID")
    pole.board.run(f"kill -STOP {process}")
    patiently(lambda: pole.unit("MainPID") not in (process, "0"))
    next_record(pole)
    assert "Watchdog timeout" in pole.board.run("journalctl -b -u feederlens")


def test_power_cuts_lose_no_committed_record_and_reuse_no_seq(pole):
    """Every fourth cut comes while the gateway starts. At every other one, records wait behind a silent link."""
    chance = random.Random(15)
    committed = {}
    waiting = set()
    while_starting = 0
    pole.configure(report_interval=1, more="[storage]\ncommit_interval = 1")
    pole.board.run("sync; systemctl restart feederlens")
    for cut in range(CUTS):
        if cut % 4 == 3:
            patiently(lambda: pole.unit("MainPID") != "0")
            time.sleep(chance.uniform(0, 15))
            while_starting += pole.unit("ActiveState") == "activating"
        else:
            next_record(pole)
            pole.link.silent = cut % 2 == 0
            time.sleep(chance.uniform(2, 6))
            committed |= stored(pole, 100)
            waiting |= committed.keys() - delivered(pole).keys()
            time.sleep(chance.uniform(0, 1))
        pole.board.cut_power()
        pole.link.silent = False
        pole.board.boot()

    next_record(pole)
    assert_all_arrive(pole, committed)
    now = stored(pole)
    assert [key for key, record in committed.items() if now.get(key) != record] == []
    assert len({record["stream"] for record in now.values() if "stream" in record}) == 1
    assert query(pole, "PRAGMA integrity_check") == "ok"
    assert "corrupt" not in pole.board.run("ls /var/lib/feederlens")
    assert len(waiting) >= CUTS // 2
    assert while_starting > 0
    print(f"{len(now)} records, of which {len(waiting)} waited at a cut; {while_starting} cuts came during a start")
