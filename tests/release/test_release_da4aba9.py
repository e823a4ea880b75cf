"""What only the second release (da4aba9) has: pushes, the collector, layouts and `import feederlens`."""

import base64
import contextlib
import csv
import json
import re
import runpy
import sqlite3
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import jsonschema
import numpy as np
import pytest

from agent.files.networks.native import dump_network, load_network
from agent.fleet import collector
from benchmarks.sites import record
from tests.fleet.conftest import Fleet, database  # noqa: F401
from tests.release.frozen import SECOND, cut_to, offsets_of, step_with
from tests.support import cli, needs_mosquitto
from tests.web.awkward import fetch

INPUTS = SECOND.folder / "inputs"
CALIBRATED = SECOND.json("inputs/calibrated.json")


@pytest.fixture
def release():
    return SECOND


def exported(rig, what):
    result = cli("export", what, "--config", rig.path)
    assert result.status == 0, result.err
    return result.out


def exported_rows(rig, what):
    return list(csv.reader(exported(rig, what).splitlines()))


# The gateway


def test_its_calibrated_network_opens_with_every_value():
    written = json.loads(dump_network(load_network(INPUTS / "calibrated.json")))
    assert CALIBRATED["records"] == "calibrated"
    assert cut_to(CALIBRATED, written) == CALIBRATED


def test_its_pushed_network_is_the_one_in_use_and_its_stream_goes_on(upgraded):
    ((body,),) = SECOND.stored("SELECT body FROM records WHERE topic = 'estimate' ORDER BY id DESC LIMIT 1")
    then = json.loads(zlib.decompress(body))
    upgraded.start()
    upgraded.step(11)
    upgraded.drain()
    now = upgraded.heard.on("/estimate")[-1]
    assert now["seq"] == then["seq"] + 1
    assert now["stream"] == then["stream"]
    assert now["network"] == then["network"]
    assert "network-unverified" not in now["quality"]["flags"]
    assert json.loads(exported(upgraded, "network")) == CALIBRATED
    assert json.loads(exported(upgraded, "previous-network")) == SECOND.json("network.json")


def test_its_history_is_exported_as_it_exported_it(upgraded):
    assert exported_rows(upgraded, "history") == SECOND.rows("export-history.csv.gz")


def test_its_validation_is_shown_as_that_of_the_network_in_use(upgraded):
    shown = json.loads(fetch(upgraded.serve() + "api/state")[1])["validation"]
    assert shown["is_current"]
    for key in ("method", "customers", "error", "coverage", "busbar_error"):
        assert shown[key] == SECOND.meta("validation")[key], key


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_its_filter_and_offsets_resume(upgraded, method):
    """The reading has no currents, so the voltage drops come from the saved state."""
    if method == "paper":
        SECOND.change_to_paper(upgraded)
    then = SECOND.json("next-step.json")[method]
    assert offsets_of(upgraded.start()) == then["offsets"]
    now = step_with(upgraded, then["meter"])
    np.testing.assert_allclose(now.voltage, then["voltage"], atol=0.02)
    # `learned` has another model of the band, which may halve or double it.
    ratio = np.divide(now.voltage_sd, then["voltage_sd"])
    assert np.abs(np.log(ratio)).max() < np.log(2 if method == "learned" else 1.1)


def test_what_it_had_named_of_the_cts_is_saved_again(upgraded):
    upgraded.start()
    upgraded.stop()
    with contextlib.closing(sqlite3.connect(upgraded.database)) as db:
        ((basis,),) = db.execute("SELECT value FROM meta WHERE key = 'basis'")
    then = SECOND.meta("basis")["meters"]
    assert then
    now = json.loads(basis)["meters"]
    assert now.keys() == then.keys()
    for name, cts in then.items():
        dead, is_reversed = cts["named"]
        assert now[name]["dead"] == [k for k, is_dead in enumerate(dead) if is_dead]
        assert now[name]["gains"] == [-1 if turned else 1 for turned in is_reversed]


# Pushes and layouts


def taking_pushes(rig):
    SECOND.install_site_file(rig, "site.toml")
    records = rig.start().publisher.records
    rig.until(lambda: not records.unanswered)


def answer_to(rig, message):
    before = len(rig.heard.on("/pushed"))
    rig.heard.client.publish("feederlens/tx-0417/push", json.dumps(message), qos=1)
    return rig.until(lambda: rig.heard.on("/pushed")[before:])[0]


@needs_mosquitto
def test_its_push_is_applied(rig):
    """Only the ticket is new, since a gateway never gives one twice."""
    messages = SECOND.json("push.json")["push"]
    taking_pushes(rig)
    ticket = answer_to(rig, messages[0])["ticket"]
    for message in messages:
        if "piece" in message:
            message["piece"]["ticket"] = ticket
            answer_to(rig, message)
    ends = rig.until(lambda: [each for each in rig.heard.on("/pushed") if each["state"] in ("applied", "refused")])
    assert ends[0]["state"] == "applied", ends[0]["detail"]
    assert json.loads(exported(rig, "network")) == CALIBRATED
    now = exported_rows(rig, "history")
    then = SECOND.rows("inputs/history.csv.gz")
    assert [row[0] for row in now[1:]] == [row[0] for row in then[1:]]
    np.testing.assert_allclose(np.array(now)[1:, 1:].astype(float), np.array(then)[1:, 1:].astype(float), atol=1e-4)


def parcel_in(messages):
    pieces = {each["piece"]["offset"]: each["piece"]["data"] for each in messages if "piece" in each}
    data = b"".join(base64.b64decode(pieces[offset]) for offset in sorted(pieces))
    return zlib.decompress(data, wbits=47)  # gzip or zlib


@needs_mosquitto
def test_todays_push_is_one_that_its_gateways_can_read(rig):
    taking_pushes(rig)
    rig.until(lambda: rig.heard.on("/status"))
    flags = ["--network", INPUTS / "calibrated.json", "--replace-network", "--history", INPUTS / "history.csv.gz"]
    with ThreadPoolExecutor(1) as office:
        result = office.submit(cli, "push", "--broker", rig.broker.url, "--site", "tx-0417", *flags)
        rig.until(result.done)
    assert result.result().status == 0
    rig.until(lambda: any(each["state"] == "applied" for each in rig.heard.on("/pushed")))
    for kind in ("push", "pushed"):
        for message in rig.heard.on(f"/{kind}"):
            jsonschema.validate(message, SECOND.json(f"schemas/{kind}.json"))
    assert parcel_in(rig.heard.on("/push")) == parcel_in(SECOND.json("push.json")["push"])


def test_its_saved_layout_reads_the_same_history(rig):
    SECOND.install_site_file(rig, "site.toml")
    flags = ["--layout", INPUTS / "portal.toml", "--map", INPUTS / "meters.csv"]
    result = cli("history", "import", INPUTS / "portal.csv", "--config", rig.path, *flags)
    assert result.status == 0, result.err
    assert exported_rows(rig, "history") == SECOND.rows("portal-as-stored.csv.gz")


# The collector


class FrozenFleet(Fleet):
    """A collector on the frozen database, at the moment when that release stopped."""

    def __init__(self, broker, target, closing):
        self.is_postgres = target.startswith("postgresql:")
        kind = "postgres" if self.is_postgres else "sqlite"
        self.database = target
        self.then = SECOND.json(f"collector-{kind}-answers.json.gz")
        with self.connect() as db:
            load = db.execute if self.is_postgres else db.executescript
            load(SECOND.text(f"collector-{kind}.sql.gz"))
        super().__init__(broker, target, closing)

    def now(self):
        return self.then["now"] + self.ahead

    def connect(self):
        if self.is_postgres:
            import psycopg

            return psycopg.connect(self.database, autocommit=True)
        return contextlib.closing(sqlite3.connect(self.database))

    def view(self, name):
        """Its rows as another program reads them."""
        with self.connect() as db:
            cursor = db.execute(f"SELECT * FROM {name}")
            columns = [column[0] for column in cursor.description]
            return [dict(zip(columns, map(as_json, row), strict=True)) for row in cursor.fetchall()]


def as_json(value):
    return value.astimezone(UTC).isoformat() if isinstance(value, datetime) else value


def without_wording(answer):
    """The wording of messages is no promise."""
    if isinstance(answer, dict):
        return {key: without_wording(value) for key, value in answer.items() if key not in ("words", "advice")}
    if isinstance(answer, list):
        return [without_wording(each) for each in answer]
    return answer


@pytest.fixture
def fleet(broker, database, closing, monkeypatch):  # noqa: F811
    monkeypatch.setattr(collector, "IDLE_WAIT", 0.01)
    return FrozenFleet(broker, database, closing)


@needs_mosquitto
def test_its_collectors_views_give_the_same_rows(fleet):
    fleet.settle()
    for name, then in fleet.then["views"].items():
        count = len(then[0])  # columns may be added at the end
        now = [list(row.items())[:count] for row in fleet.view(name)]
        assert sorted(now, key=str) == sorted((list(row.items()) for row in then), key=str), name


@needs_mosquitto
def test_its_collectors_routes_give_the_same_answers(fleet):
    answers = dict(fleet.then["routes"])
    metrics = answers.pop("metrics")
    for route, answer in answers.items():
        then = without_wording(answer)
        assert cut_to(then, fleet.get(route)) == then, route
    lasting = re.findall(r"^(?:# TYPE |feederlens_site_).*", metrics, re.MULTILINE)
    assert set(lasting) - set(fleet.get("metrics").splitlines()) == set()


@needs_mosquitto
def test_its_collectors_records_give_the_same_report(fleet, tmp_path):
    means = tmp_path / "means.csv"
    flags = ["--site", "tx-0417", "--days", 4000, "--out", tmp_path / "report.html", "--means", means]
    assert cli("report", "--database", fleet.database, *flags).status == 0
    then = SECOND.rows("collector-means.csv.gz")
    assert [row[: len(then[0])] for row in csv.reader(means.read_text().splitlines())] == then


@needs_mosquitto
def test_the_collector_goes_on_knows_repeats_and_closes_a_gap(fleet):
    rows = [row for row in fleet.then["views"]["site_records"] if row["site"] == "tx-rolled"]
    first = min(row["epoch"] for row in rows)
    starts = {row["seq"]: row["epoch"] for row in rows}
    repeats = [record(2, first + 60, customers=3), record(27, starts[27], customers=3)]  # the first is within a roll-up
    fresh = [record(seq, starts[27] + 60 * (seq - 27), customers=3) for seq in (28, 29, 31)]
    fleet.send("tx-rolled", "estimate", *repeats, *fresh)
    fleet.settle()
    seqs = [row["seq"] for row in fleet.view("site_records") if row["site"] == "tx-rolled"]
    assert sorted(seqs) == sorted([*starts, 28, 29, 31])
    assert [(gap["first_seq"], gap["last_seq"]) for gap in fleet.view("site_gaps")] == [(13, 14)]


# import feederlens


def run_script(name, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(SECOND.folder / name), run_name="__main__")


def test_its_script_runs_unchanged(monkeypatch, capsys):
    """A better estimator may move a voltage within the band that the release gave, and halve or double that band."""
    run_script("script.py", [INPUTS], monkeypatch)
    now = json.loads(capsys.readouterr().out)
    then = SECOND.json("script-output.json")
    assert now["network"] == then["network"]
    assert now["errors"] == then["errors"]
    for name, old in then["results"].items():
        new = now["results"][name]
        assert new["times"] == old["times"], name
        assert new["points"] == old["points"], name
        for text, old_text in zip(new["quality"], old["quality"], strict=True):
            # That some customers have no history no longer makes an estimate degraded.
            assert text.split()[0] == old_text.split()[0] or "history-partial" in old_text, name
        moved = np.abs(np.subtract(new["voltage"], old["voltage"]))
        assert (moved <= 1.96 * np.array(old["voltage_sd"])).all(), name
        assert 0.5 < np.mean(new["voltage_sd"]) / np.mean(old["voltage_sd"]) < 2, name
        np.testing.assert_allclose(new["angle"], old["angle"], atol=0.2, err_msg=name)


def test_its_plotting_example_runs_unchanged(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    picture = tmp_path / "plot.png"
    files = [INPUTS / "calibrated.json", INPUTS / "history.csv.gz", SECOND.folder / "export-readings.csv.gz"]
    run_script("plot_replay.py", [*files, picture], monkeypatch)
    assert picture.read_bytes().startswith(b"\x89PNG")
