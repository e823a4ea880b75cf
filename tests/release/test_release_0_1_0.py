"""What release 0.1.0 stored opens whole, and what we publish still fits its schemas."""

import contextlib
import csv
import gzip
import json
import shutil
import sqlite3
import zlib
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from agent.estimation.learned import gains
from agent.estimation.paper.layer import PaperLayer
from agent.estimation.unverified import RecordBand
from agent.files.networks.native import dump_network, load_network
from agent.service.polling import Poll
from agent.site.config import load_site
from agent.storage.database import user_database
from agent.storage.history import stored_days, stored_records
from benchmarks.rig import wait_for
from tests.service.test_subarea import agent_for
from tests.support import cli

FROZEN = Path(__file__).with_name("0.1.0")
NEXT_STEP = json.loads((FROZEN / "next-step.json").read_text())


def as_stored(query):
    """Rows of the frozen database, read without the product."""
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript((FROZEN / "site.sql").read_text())
        return db.execute(query).fetchall()


def stored_meta(key):
    return json.loads(as_stored(f"SELECT value FROM meta WHERE key = '{key}'")[0][0])


@pytest.fixture
def upgraded(rig):
    """The frozen site, at the moment when it stopped. Only its meter's and broker's ports are new."""
    with contextlib.closing(sqlite3.connect(rig.database)) as db:
        db.executescript((FROZEN / "site.sql").read_text())
    shutil.copy(FROZEN / "site.db.lock.txt", f"{rig.database}.lock")
    shutil.copy(FROZEN / "network.json", rig.folder)
    site = (FROZEN / "site.toml").read_text()
    rig.path.write_text(
        site.replace("tcp://127.0.0.1:5020", rig.meter.url).replace("mqtt://127.0.0.1:1883", rig.broker.url)
    )
    rig.time.wall = NEXT_STEP["learned"]["time"]
    return rig


def test_its_network_opens_with_every_value():
    written = json.loads(dump_network(load_network(FROZEN / "network.json")))
    for key, value in json.loads((FROZEN / "network.json").read_text()).items():
        assert written[key] == value, key


def test_its_site_files_open():
    site = load_site(FROZEN / "site.toml")
    assert (site.timezone, site.areas.boundaries, site.alarms.over) == ("Europe/Brussels", ("pole-3",), 235)
    assert [place.name for place in site.places] == ["end", "link", "mid"]
    assert load_site(FROZEN / "site-from-init.toml").transformer_meter.profile == "eastron-sdm630"


def test_its_history_is_all_there_after_a_start(upgraded):
    upgraded.start()
    upgraded.stop()
    with user_database(upgraded.database) as db:
        days = stored_days(db)
        found = {
            (name, day): watts.tobytes() for name in days for _, day, watts in stored_records(db, [name], days[name])
        }
    assert found == {(name, day): watts for name, day, watts in as_stored("SELECT * FROM history")}
    assert len(found) == 56


@pytest.mark.parametrize("what", ["readings", "sensors", "estimates"])
def test_its_readings_records_and_roll_ups_are_exported_as_it_exported_them(upgraded, what):
    then = list(csv.reader(gzip.decompress((FROZEN / f"export-{what}.csv.gz").read_bytes()).decode().splitlines()))
    now = csv.reader(cli("export", what, "--config", upgraded.path).out.splitlines())
    assert [row[: len(then[0])] for row in now] == then
    assert len(then) > 20


@pytest.mark.parametrize("exported_by", ["that release", "this one"])
def test_a_report_from_its_exported_estimates_is_that_of_its_database(upgraded, tmp_path, exported_by):
    path, flags = FROZEN / "export-estimates.csv.gz", ("report", "--config", upgraded.path, "--days", 400)
    if exported_by == "this one":
        cli("export", "estimates", "--config", upgraded.path, "--out", path := tmp_path / "estimates.csv")
    cli(*flags, "--out", tmp_path / "stored.html", "--means", stored := tmp_path / "stored-means.csv")
    cli(*flags, "--out", tmp_path / "read.html", "--means", read := tmp_path / "read-means.csv", "--estimates", path)
    assert (read.read_text(), len(stored.read_text().splitlines()) > 20) == (stored.read_text(), True)
    assert exported_by != "this one" or (tmp_path / "read.html").read_text() == (tmp_path / "stored.html").read_text()


def test_its_backlog_is_delivered_unchanged_and_seq_goes_on(upgraded):
    counters = stored_meta("counters")
    backlog = as_stored(f"SELECT topic, body FROM records WHERE id > {counters['delivered']} ORDER BY id")
    upgraded.start()
    upgraded.step(11)
    upgraded.drain()
    received = [(topic.rpartition("/")[2], payload) for _, topic, payload in upgraded.heard.received]
    records = [(kind, payload) for kind, payload in received if kind in ("estimate", "alarm")]
    assert {kind for kind, _ in backlog} == {"estimate", "alarm"}
    assert records[: len(backlog)] == [(kind, zlib.decompress(body)) for kind, body in backlog]
    assert upgraded.heard.on("/estimate")[-1]["seq"] == counters["estimate"] + 1


def test_its_alarm_stays_raised_and_is_cleared_once(upgraded):
    (alarm,) = [alarm for alarm in stored_meta("alarms") if alarm["kind"] == "undervoltage"]
    (active,) = [alarm for alarm in upgraded.start().health().alarms if alarm.kind == "undervoltage"]
    assert active.model_dump(mode="json") | {"told": alarm["told"]} == alarm | {"customers": []}
    upgraded.values = lambda: dict.fromkeys(("v1", "v2", "v3"), 230 + upgraded.time.wall % 7 / 10)
    upgraded.step(30)
    new = [message for message in upgraded.alarms("undervoltage") if message["seq"] > stored_meta("counters")["alarm"]]
    assert [message["state"] for message in new] == ["cleared"]


def test_its_stored_health_is_printed(upgraded):
    assert "undervoltage is likely" in cli("status", "--config", upgraded.path).out


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_its_filter_and_offsets_resume(upgraded, method, monkeypatch):
    """The reading has no currents, so the voltage drops come from the saved state."""
    monkeypatch.setattr(gains, "widened", lambda variance, *_: variance)  # the release gave the covariance as it is
    monkeypatch.setattr(RecordBand, "around", lambda band, layers: layers)
    if method == "paper":
        estimate = PaperLayer.estimate  # and it took Q as the change between two slots, whatever the step
        monkeypatch.setattr(PaperLayer, "estimate", lambda layer, top: estimate(layer, replace(top, scale=np.ones(()))))
        upgraded.path.write_text(upgraded.path.read_text().replace('"learned"', '"paper"'))
        with contextlib.closing(sqlite3.connect(upgraded.database)) as db, db:
            db.execute("UPDATE meta SET value = ? WHERE key = 'filter'", [(FROZEN / "filter-paper.json").read_text()])
    gateway, then = upgraded.start(), NEXT_STEP[method]
    assert {name: [offset.volts, offset.sd] for name, offset in gateway.health().offsets.items()} == then["offsets"]
    gateway.on_poll(Poll("", upgraded.time.wall, upgraded.time.monotonic, then["meter"]))
    np.testing.assert_allclose(gateway.stepper.latest.voltage, then["voltage"], atol=0.02)
    if method == "learned":  # `paper` saves no covariance
        np.testing.assert_allclose(gateway.stepper.latest.voltage_sd, then["voltage_sd"], rtol=0.1)


def test_every_payload_fits_its_schemas_and_has_all_their_fields(rig, closing):
    rig.write('[alarms]\nover = 220\nhold = 0\n[areas]\nboundaries = ["14"]', interval=1, report=1)
    rig.start()
    agent = agent_for(rig, closing, "14")
    rig.step(3)
    agent.on_poll(Poll("cabinet", rig.time.wall, rig.time.monotonic, {"v1": 230.0}))
    rig.drain()
    wait_for(lambda: rig.heard.on("/area/14") and rig.heard.on("/sensor/cabinet"), each=agent.tend)
    schemas = {path.stem: json.loads(path.read_text()) for path in (FROZEN / "schemas").iterdir()}
    kinds = set()
    for _, topic, payload in list(rig.heard.received):
        kinds.add(kind := topic.split("/")[2])
        jsonschema.validate(message := json.loads(payload), schemas[kind])
        assert kind == "sensor" or schemas[kind]["properties"].keys() <= message.keys()
    assert kinds == schemas.keys()
