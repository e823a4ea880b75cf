"""What any release stored opens whole, and what was written against it still works."""

import csv
import json
import re
import runpy
import shutil
import time
import tomllib
import zlib
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import pytest

from agent.cli import COMMANDS, build_parser
from agent.files.networks.native import dump_network, load_network
from agent.service.polling import Poll
from agent.site.config import AgentSite, load_site, parse_config, read_toml
from agent.storage.database import user_database
from agent.storage.history import stored_days, stored_records
from benchmarks.rig import wait_for
from tests.release.frozen import FIRST, SECOND, cut_to
from tests.service.test_subarea import agent_for
from tests.support import cli
from tests.web.awkward import fetch


def test_its_network_opens_with_every_value(release):
    written = json.loads(dump_network(load_network(release.folder / "network.json")))
    for key, value in release.json("network.json").items():
        assert written[key] == value, key


def test_its_site_files_mean_what_they_meant(release, monkeypatch):
    """That includes the default of each key that a file leaves out."""
    monkeypatch.chdir(release.folder)
    for name, then in release.json("site-files.json").items():
        path = Path(name)
        site = parse_config(AgentSite, read_toml(path), path) if name.startswith("agent") else load_site(path)
        assert cut_to(then, site.model_dump(mode="json")) == then, name


@pytest.mark.parametrize("name", ["site.toml", "site-from-init.toml"])
def test_its_site_file_runs_unchanged(release, rig, name):
    release.install_site_file(rig, name)
    gateway = rig.start()
    rig.step(2)
    assert gateway.left_out == {}
    assert gateway.health().quality.state != "stale"


def test_its_agents_file_runs_unchanged(release, rig):
    path = rig.folder / "agent.toml"
    path.write_text(release.text("agent.toml").replace("mqtt://127.0.0.1:1883", rig.broker.url))
    area = tomllib.loads(path.read_text())["area"]
    rig.write(f'[areas]\nboundaries = ["{area}"]\nagents = ["{area}"]', interval=1)
    rig.time.wall = time.time()
    rig.start()
    rig.spawn("subarea", "--config", path)
    rig.until(lambda: f"area {area}: model" in rig.log)

    def step():
        sent = len(rig.heard.on(f"/boundary/{area}"))
        rig.time.wall = time.time()  # the agent drops a boundary that is late by its own clock
        rig.step()
        rig.until(lambda: len(rig.heard.on(f"/boundary/{area}")) > sent)

    assert wait_for(lambda: any(message["voltages"] for message in rig.heard.on(f"/area/{area}")), each=step)


def test_every_one_of_its_commands_and_flags_still_parses(release):
    parser = build_parser(list(COMMANDS))
    for line in release.text("commands.txt").splitlines():
        try:
            parser.parse_args(line.split())
        except SystemExit:
            pytest.fail(f"feederlens {line}")


def test_its_routes_and_metrics_are_still_served(release, upgraded):
    offered = release.json("offered.json")
    url = upgraded.serve()
    upgraded.step(2)
    for route in offered["routes"]:
        expected = (200, 503) if route == "healthz" else (200,)
        assert fetch(url + route)[0] in expected, route
    metrics = re.findall(r"^# TYPE (\S+ \S+)", fetch(url + "metrics")[1], re.MULTILINE)
    assert set(offered["metrics"]) - set(metrics) == set()


def test_its_example_reads_todays_records(release, rig, capsys):
    example = runpy.run_path(str(release.folder / "worst_voltage.py"))
    rig.start()
    rig.step(3)
    rig.drain()
    _, topic, payload = next(each for each in rig.heard.received if each[1].endswith("/estimate"))
    example["on_message"](None, None, SimpleNamespace(topic=topic, payload=payload))
    assert re.fullmatch(r"tx-0417 #1: 2\d\d\.\d ± \d+\.\d V at bus \S+ phase \d \(\w+\)\n", capsys.readouterr().out)


def test_its_history_is_all_there_after_a_start(release, upgraded):
    upgraded.start()
    upgraded.stop()
    with user_database(upgraded.database) as db:
        days = stored_days(db)
        found = {
            (name, day): watts.tobytes() for name in days for _, day, watts in stored_records(db, [name], days[name])
        }
    assert found == {(name, day): watts for name, day, watts in release.stored("SELECT * FROM history")}
    assert len(found) == {FIRST: 56, SECOND: 197}[release]


@pytest.mark.parametrize("what", ["readings", "sensors", "estimates"])
def test_its_readings_records_and_roll_ups_are_exported_as_it_exported_them(release, upgraded, what):
    then = release.rows(f"export-{what}.csv.gz")
    now = csv.reader(cli("export", what, "--config", upgraded.path).out.splitlines())
    assert [row[: len(then[0])] for row in now] == then
    assert len(then) > 20


@pytest.mark.parametrize("exported_by", ["that release", "this one"])
def test_a_report_from_its_exported_estimates_is_that_of_its_database(release, upgraded, tmp_path, exported_by):
    path = tmp_path / "estimates.csv"
    if exported_by == "this one":
        cli("export", "estimates", "--config", upgraded.path, "--out", path)
    else:
        path = Path(shutil.copy(release.folder / "export-estimates.csv.gz", tmp_path))
    flags = ("report", "--config", upgraded.path, "--days", 4000)
    stored = tmp_path / "stored-means.csv"
    read = tmp_path / "read-means.csv"
    cli(*flags, "--out", tmp_path / "stored.html", "--means", stored)
    cli(*flags, "--out", tmp_path / "read.html", "--means", read, "--estimates", path)
    assert read.read_text() == stored.read_text()
    assert len(stored.read_text().splitlines()) > 20
    if exported_by == "this one":
        assert (tmp_path / "read.html").read_text() == (tmp_path / "stored.html").read_text()


def test_its_backlog_is_delivered_unchanged_and_seq_goes_on(release, upgraded):
    counters = release.meta("counters")
    backlog = release.stored(f"SELECT topic, body FROM records WHERE id > {counters['delivered']} ORDER BY id")
    upgraded.start()
    upgraded.step(11)
    upgraded.drain()
    received = [(topic.rpartition("/")[2], payload) for _, topic, payload in upgraded.heard.received]
    records = [(kind, payload) for kind, payload in received if kind in ("estimate", "alarm")]
    assert {kind for kind, _ in backlog} == {"estimate", "alarm"}
    assert records[: len(backlog)] == [(kind, zlib.decompress(body)) for kind, body in backlog]
    assert upgraded.heard.on("/estimate")[-1]["seq"] == counters["estimate"] + 1


def test_its_alarm_stays_raised_and_is_cleared_once(release, upgraded):
    (then,) = [alarm for alarm in release.meta("health")["alarms"] if alarm["kind"] == "undervoltage"]
    (active,) = [alarm for alarm in upgraded.start().health().alarms if alarm.kind == "undervoltage"]
    assert active.model_dump(mode="json") == {"customers": [], "stretch": []} | then
    upgraded.values = lambda: dict.fromkeys(("v1", "v2", "v3"), 230 + upgraded.time.wall % 7 / 10)
    upgraded.step(30)
    last = release.meta("counters")["alarm"]
    new = [message for message in upgraded.alarms("undervoltage") if message["seq"] > last]
    assert [message["state"] for message in new] == ["cleared"]


def test_its_stored_health_is_printed(upgraded):
    assert "undervoltage is likely" in cli("status", "--config", upgraded.path).out


def test_every_payload_fits_its_schemas_and_has_all_their_fields(release, rig, closing):
    rig.write('[alarms]\nover = 220\nhold = 0\n[areas]\nboundaries = ["14"]', interval=1, report=1)
    rig.start()
    agent = agent_for(rig, closing, "14")
    rig.step(3)
    agent.on_poll(Poll("cabinet", rig.time.wall, rig.time.monotonic, {"v1": 230.0}))
    rig.drain()
    wait_for(lambda: rig.heard.on("/area/14") and rig.heard.on("/sensor/cabinet"), each=agent.tend)
    schemas = {path.stem: json.loads(path.read_text()) for path in (release.folder / "schemas").iterdir()}
    kinds = set()
    for _, topic, payload in list(rig.heard.received):
        kind = topic.split("/")[2]
        kinds.add(kind)
        message = json.loads(payload)
        jsonschema.validate(message, schemas[kind])
        if kind != "sensor":
            assert schemas[kind]["properties"].keys() <= message.keys()
    assert kinds == schemas.keys() - {"push", "pushed"}  # the tests of a push check those two
