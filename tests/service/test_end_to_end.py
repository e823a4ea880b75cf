import csv
import json
import signal
import subprocess
import sys
import time

import jsonschema
import numpy as np
import pytest

from agent.messaging.schemas import schemas
from agent.simulation.servers import EmbeddedBroker, MeterServer, encode
from benchmarks.cases import FIRST_DAY, Case
from benchmarks.rig import Subscriber, wait_for
from tests.estimation.test_learning import flows
from tests.support import (
    MIDNIGHT,
    ROOT,
    SDM630,
    SHARED,
    SiteRig,
    cli,
    magnitude,
    needs_mosquitto,
    needs_shared,
    slow_case,
)


def serve_and_compare(rig, case, method, count):
    """Serve a case's readings over Modbus, and compare what the broker delivers with `replay`."""
    (rig.folder / "network.json").write_text(case.network_path.read_text())
    rig.write(top=f'method = "{method}"')
    assert cli("history", "import", case.folder / "history.csv", "--config", rig.path).status == 0
    rig.time.wall = start = case.readings.times[0]
    rows = case.readings.values
    rig.values = lambda: dict(zip(case.readings.names, rows[round((rig.time.wall - start) / 60)], strict=True))
    areas = [area.name for area in rig.start().estimator.subareas]
    for _ in range(count // 60):
        rig.step(60)
        rig.drain()
    rig.stop()
    wait_for(lambda: len(rig.heard.on("/estimate")) == count)

    text = cli("replay", *case.replay_flags(), "--all-buses", "--method", method).out
    replayed = {
        (r["time"], r["bus"], int(r["phase"])): r
        for r in csv.DictReader(text.splitlines()[: 3000 * count])
        if r["bus"] in areas or (r["bus"], int(r["phase"])) in set(case.points)
    }
    records = rig.heard.on("/estimate")
    assert [record["seq"] for record in records] == list(range(1, count + 1))
    for record in records:
        assert len(record["voltages"]) == len(case.points) + 3
        for point in record["voltages"][3:]:
            row = replayed[record["start"], point["bus"], point["phase"]]
            assert abs(point["mean"] - float(row["voltage"])) + abs(point["sd"] - float(row["voltage_sd"])) < 0.0035
    for area in areas:
        boundaries = rig.heard.on(f"/boundary/{area}")
        assert [message["seq"] for message in boundaries] == list(range(1, count + 1))
        received = [magnitude(message["voltage"][0]) for message in boundaries]
        np.testing.assert_allclose(
            received, [float(replayed[m["time"], area, 1]["voltage"]) for m in boundaries], atol=0.002
        )


@pytest.mark.parametrize("method", ["learned", slow_case("paper")])
def test_voltages_from_the_broker_match_replay(rig, case, method):
    serve_and_compare(rig, case, method, 60)


@needs_shared
@needs_mosquitto
@pytest.mark.slow
def test_a_day_of_the_ieee_feeder_over_modbus_and_mosquitto_matches_replay(rig, tmp_path):
    serve_and_compare(rig, Case(SHARED / "cases" / "ieee-european", tmp_path), "learned", 1440)


def test_every_payload_fits_its_schema_and_the_schemas_are_current(rig):
    rig.write("[alarms]\nover = 220\nhold = 0")
    rig.start()
    rig.step(3)
    rig.drain()
    assert {path.name: path.read_text() for path in (ROOT / "docs" / "schemas").iterdir()} == schemas(), "make schemas"
    kinds = set()
    for _, topic, payload in rig.heard.received:
        kinds.add(kind := topic.split("/")[2])
        jsonschema.validate(message := json.loads(payload), json.loads(schemas()[f"{kind}.json"]))
        assert message["version"] == 1
        assert message["time"][-1] == "Z"
    assert kinds == {"status", "model", "boundary", "estimate", "alarm"}


def test_a_record_covers_its_period_with_lowest_mean_and_highest(rig):
    rig.write(interval=10)
    gateway = rig.start()
    seen = []
    base = rig.plant.read(rig.time.wall)
    for k in range(7):
        rig.values = lambda k=k: base | {"v1": 230.0 + k}
        rig.step()
        seen.append(gateway.stepper.latest.voltage[10])
    rig.drain()
    (record,) = rig.heard.on("/estimate")
    assert record["start"][11:] == "12:00:00Z"
    assert record["time"][11:] == "12:01:00Z"
    assert record["readings"] == 6
    assert record["valid_seconds"] == 60
    assert record["meter"]["v1"] == 232.5
    point = record["voltages"][10]
    assert [point["lowest"], point["mean"], point["highest"]] == pytest.approx(
        [min(seen[:6]), np.mean(seen[:6]), max(seen[:6])], abs=1e-3
    )


def test_the_process_starts_with_meter_and_broker_down_finds_both_and_stops_cleanly(rig):
    rig.write(interval=0.1, report=0.5)
    rig.meter.close()
    rig.broker.close()
    process = rig.spawn()
    wait_for(lambda: "Check its address" in rig.log and "FAULT" in cli("status", "--config", rig.path).out)
    rig.meter = rig.start_meter(rig.meter.port)
    if isinstance(rig.broker, EmbeddedBroker):
        rig.broker.__init__(rig.broker.port)
    else:
        rig.broker.start()
    wait_for(lambda: any(record["valid_seconds"] for record in rig.heard.on("/estimate")))
    wait_for(lambda: cli("status", "--config", rig.path).status == 0)
    process.terminate()
    assert process.wait(10) == 0
    wait_for(lambda: rig.heard.on("/status")[-1]["state"] == "offline")
    assert "Traceback" not in rig.log
    assert "NOT RUNNING" in cli("status", "--config", rig.path).out


def test_a_killed_gateway_is_reported_offline_by_its_will(rig, closing):
    rig.write(interval=0.1)
    process = rig.spawn()
    wait_for(lambda: rig.heard.on("/status"))
    process.kill()
    wait_for(lambda: rig.heard.on("/status")[-1]["state"] == "offline")
    late = closing(Subscriber(rig.broker.port))
    assert wait_for(lambda: late.on("/status"))[0]["state"] == "offline"


def test_sighup_takes_a_valid_site_file_and_keeps_the_old_one_otherwise(rig):
    rig.write(interval=0.1, report=0.2)
    process = rig.spawn()
    wait_for(lambda: rig.heard.on("/estimate"))
    for bad, said in (
        ("nonsense = 1", "old settings stay"),
        (f'[web]\nlisten = "127.0.0.1:{rig.broker.port}"', "are back"),
    ):
        rig.write(bad, interval=0.1, report=0.2)
        process.send_signal(signal.SIGHUP)
        wait_for(lambda said=said: said in rig.log)
        count = len(rig.heard.on("/estimate"))
        wait_for(lambda count=count: len(rig.heard.on("/estimate")) > count + 2)
    rig.write('[areas]\nboundaries = ["22"]', interval=0.1, report=0.2)
    process.send_signal(signal.SIGHUP)
    wait_for(lambda: rig.heard.on("/boundary/22"))
    seqs = sorted({record["seq"] for record in rig.heard.on("/estimate")})
    assert seqs == list(range(1, len(seqs) + 1))
    withdrawn = [topic for _, topic, payload in rig.heard.received if "/model/" in topic and not payload]
    assert withdrawn


def test_history_imported_while_it_runs_is_taken_up_without_a_pause(rig):
    rig.write(interval=1)
    gateway = rig.start()
    rig.step()
    assert "history-equal-shares" in gateway.stepper.latest.quality.flags
    rig.plant.write_history(rig.folder / "h.csv", range(FIRST_DAY - 7, FIRST_DAY))
    assert cli("history", "import", rig.folder / "h.csv", "--config", rig.path).status == 0
    wait_for(lambda: gateway.stepper.latest.quality.flags == ("history-coarse",), each=rig.step)
    area = gateway.estimator.areas[1].name
    rig.until(lambda: len(rig.heard.on(f"/boundary/{area}")) == gateway.stepper.steps)
    assert rig.heard.on(f"/boundary/{area}")[-1]["model"] == rig.heard.on(f"/model/{area}")[1]["id"]


def send_sensor(rig, name, **values):
    heard = rig.gateway.inbox.heard
    heard.pop(name, None)
    rig.heard.client.publish(f"feederlens/tx-0417/sensor/{name}", json.dumps(values))
    wait_for(lambda: name in heard)


def test_a_sensors_offset_is_learned_reported_and_kept_across_a_restart(rig):
    rig.time.wall = MIDNIGHT
    rig.write('[[sensors]]\nname = "end"\nbus = "23"\nphases = [1]')
    rig.add_history()
    rig.start()
    for _ in range(120):
        rig.plant.read(rig.time.wall)
        send_sensor(rig, "end", v1=rig.plant.truth["23", 1] + 1.2)
        rig.step()
    before = rig.gateway.estimator.memory().method
    rig.stop()
    after = rig.start().estimator.memory().method
    assert after.names == before.names
    assert after.scales == before.scales
    assert after.shift == before.shift
    np.testing.assert_allclose(after.x, before.x, atol=1e-9)
    np.testing.assert_allclose(after.P, before.P, atol=1e-9)
    assert rig.gateway.health().offsets["end/v1"].volts == pytest.approx(1.2, abs=0.3)
    assert "offset end/v1" in cli("status", "--config", rig.path).out


def test_a_further_meter_feeds_the_filter_and_the_history_and_its_export_replays(rig, closing):
    def feeder_meter():
        power = flows(rig.plant, rig.time.wall, "14")
        rig.plant.read(rig.time.wall)
        volts = {f"v{k}": rig.plant.truth["14", k] for k in (1, 2, 3)}
        amperes = {f"i{k}": np.hypot(power[f"p{k}"], power[f"q{k}"]) / volts[f"v{k}"] for k in (1, 2, 3)}
        return encode(SDM630, power | volts | amperes)

    second = closing(MeterServer({7: feeder_meter}))
    rig.write(f'[[meters]]\nprofile = "eastron-sdm630"\nurl = "{second.url}"\nunit = 7\nline = "line-14"\nbus = "14"')
    gateway = rig.start()
    rig.step(17)
    metered = [k for k, (line, _) in enumerate(gateway.estimator.branches) if line == "line-14"]
    assert gateway.stepper.latest.current_sd[metered].max() < 0.5
    assert gateway.store.db.execute("SELECT count(*) FROM history").fetchone() == (6 + 9,)  # and V, P and Q
    live = dict(zip(gateway.stepper.points.names, gateway.stepper.latest.voltage, strict=True))
    rig.stop()
    for what in ("readings", "sensors", "estimates"):
        assert cli("export", what, "--config", rig.path, "--out", rig.folder / f"{what}.csv").status == 0
    flags = [
        f"--{name}={rig.folder / name}.{'json' if name == 'network' else 'csv'}"
        for name in ("network", "readings", "sensors")
    ]
    replayed = {
        (r["bus"], int(r["phase"])): float(r["voltage"]) for r in csv.DictReader(cli("replay", *flags).out.splitlines())
    }
    assert live == pytest.approx({point: replayed[point] for point in live}, abs=0.15)
    assert len((rig.folder / "estimates.csv").read_text().splitlines()) == 1 + 17 * len(live)


def test_records_reach_a_broker_that_speaks_only_mqtt_311(tmp_path, closing):
    rig = closing(SiteRig(tmp_path, closing(EmbeddedBroker())))
    rig.write(interval=1, report=1)
    rig.start(connected=False)
    wait_for(lambda: rig.heard.on("/estimate") and rig.heard.on("/status"), seconds=15, each=rig.step)


def test_the_integrators_example_prints_the_worst_voltage(rig):
    command = [sys.executable, ROOT / "examples" / "worst_voltage.py", "127.0.0.1", str(rig.broker.port)]
    rig.write(interval=0.1, report=0.2)
    rig.spawn()
    rig.processes.append(example := subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    with example.stdout:
        line = example.stdout.readline()
    assert line.startswith("tx-0417 #")
    assert " V at bus " in line


def test_the_demo_runs_the_whole_job():
    start = time.monotonic()
    result = subprocess.run(
        [sys.executable, "-m", "agent", "demo", "--seconds", "5"], capture_output=True, text=True, timeout=90
    )
    assert result.returncode == 0
    assert "Traceback" not in result.stderr
    assert "Status page: http://127.0.0.1:" in result.stdout
    assert float(result.stdout.partition("mean error ")[2].split()[0]) < 2
    assert time.monotonic() - start >= 5
