import csv
import http.client
import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.files.networks.native import dump_network
from agent.measurements.reading import as_reading
from agent.messaging.payloads import QualityField
from agent.monitoring.advice import advise
from benchmarks.rig import wait_for
from tests.support import NOON, ROOT, cli
from tests.web.awkward import FORMULA, SCRIPT, fetch, serve_awkward_names


@pytest.fixture
def served(tmp_path, broker, closing):
    return serve_awkward_names(tmp_path, broker, closing)


def test_routes_are_read_only_and_health_follows_the_gateway(served):
    assert [
        fetch(served.url + route)[0] for route in ("", "healthz", "api/day?bus=1", "api/day?bus=x", "../site.toml")
    ] == [200, 200, 200, 404, 404]
    assert fetch(served.url + "api/state", "POST")[0] == 405
    state, feeder = (json.loads(fetch(f"{served.url}api/{route}")[1]) for route in ("state", "feeder"))
    assert len(state["voltage"]) == len(feeder["points"])
    assert json.loads(cli("status", "--config", served.path, "--json").out)["parts"] == state["health"]["parts"]
    served.time.advance(600)
    assert fetch(served.url + "healthz")[0] == 503
    assert "feederlens_voltage_volts" not in fetch(served.url + "metrics")[1]


def api(rig, route):
    rig.time.advance(1)
    rig.page.tend()
    return json.loads(fetch(f"{rig.url}api/{route}")[1])


def restart(rig):
    rig.stop()
    rig.url = rig.serve()
    wait_for(lambda: not rig.page._past._reader.is_alive())


def test_the_last_day_and_the_alarms_outlive_a_restart(served):
    served.plant.tap = 0.99
    served.step(3)
    before = api(served, "day?bus=1")["phases"]["1"]
    alarms = api(served, "alarms")["alarms"]
    restart(served)
    after = api(served, "day?bus=1")["phases"]["1"]
    assert len(before) == 22
    assert len(after) == 23
    assert after[5] == pytest.approx(before[5], abs=0.011)
    ended = [alarm for alarm in alarms if alarm["kind"] == "overvoltage" and alarm["until"]]
    assert ended[0]["since"] < ended[0]["until"] and ended[0] in api(served, "alarms")["alarms"]


def test_an_alarm_that_has_ended_is_shown_at_its_worst_for_a_week(served):
    peaks = []
    for tap in (1.08, 1.12, 1.08, 1.05, 0.97, 0.97):
        served.plant.tap = tap
        served.step(2)
        peaks += [a for a in api(served, "alarms")["alarms"] if a["subject"] == "line-7" and a["kind"] == "overvoltage"]
        if tap == 1.12:
            restart(served)
    assert peaks[-1]["until"] is not None
    assert peaks[-1]["value"] == max(each["value"] for each in peaks)
    assert (
        peaks[-1]["customer_count"]
        == max(each["customer_count"] for each in peaks)
        > peaks[0]["customer_count"] - 1
        > 9
    )
    served.time.advance(8 * 86_400)
    assert [alarm for alarm in api(served, "alarms")["alarms"] if alarm["until"]] == []


@pytest.mark.parametrize("leap", [-86_000, -NOON + 1000, 400 * 86_400])
def test_a_clock_that_is_wrong_for_a_while_erases_nothing(served, leap):
    before = api(served, "day?bus=1")["phases"]["1"]
    served.time.wall += leap
    restart(served)
    served.step(3)
    served.time.wall -= leap
    served.step(2)
    after = api(served, "day?bus=1")["phases"]["1"]
    assert [row for row in before if row not in after] == []


def test_a_short_outage_leaves_the_rest_of_its_hour(served):
    read = served.values
    served.values = lambda: dict.fromkeys(read(), 0)
    served.step(5)
    served.values = read
    served.step(5)
    ((_, lowest, mean, _, _, off),) = api(served, "week?bus=1")["phases"]["1"]
    assert 230 < lowest <= mean
    assert off == 180  # the first two readings of zero are held back


def test_the_week_has_each_hours_range_also_from_roll_ups_and_from_another_network(rig):
    rig.write("[storage]\noutbox_days = 1", interval=1800, report=1800)
    rig.url = rig.serve()
    volts = []
    amperes = []
    for _ in range(101):
        rig.step()
        volts.append(rig.gateway.stepper.latest.voltage[0])
        amperes.append(rig.plant.read(rig.time.wall - 1800)["i1"])
    assert rig.gateway.store.db.table("rollups").count > 40
    (network := rig.folder / "network.json").write_text(network.read_text().replace("[1]}", "[2]}", 1))
    restart(rig)
    week = api(rig, "week?bus=1")
    hours = np.reshape(volts[:100], (50, 2))
    expected = np.column_stack([hours.min(axis=1), hours.mean(axis=1), hours.max(axis=1)])
    np.testing.assert_allclose(np.array(week["phases"]["1"])[:50, 1:4], expected, atol=0.011)
    loads = np.array(api(rig, "loading")["week"]["phases"]["1"])
    hours = np.reshape(amperes[:100], (50, 2))
    np.testing.assert_allclose(loads[:50, 1:], np.column_stack([hours.mean(axis=1), hours.max(axis=1)]), 0.02, 0.3)


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_each_kind_of_sensor_stands_beside_its_estimate(rig, method):
    places = {
        "volts": 'bus = "4"',
        "line": 'line = "line-7"',
        "total": 'line = "line-2"',
        "house": 'customer = "house-15a"',
    }
    network = rig.plant.network
    unserved = replace(network, customers=tuple(customer for customer in network.customers if customer.bus != "4"))
    (rig.folder / "network.json").write_text(dump_network(unserved))
    sensors = "".join(f'[[sensors]]\nname = "{name}"\n{place}\n' for name, place in places.items())
    rig.write(sensors, top=f'method = "{method}"')
    rig.add_history()
    rig.url = rig.serve()
    rig.values()
    rig.gateway.inbox.put("volts", as_reading({"v2": rig.plant.truth["4", 2]}), rig.time.monotonic)
    rig.step()
    (volts,) = api(rig, "state")["sensors"]
    assert volts["place"] == "4"
    assert volts["estimate"] == pytest.approx(volts["reading"], abs=0.3)
    for _ in range(5):
        meter = rig.values()
        sent = {
            "line": {"i1": 0.7 * meter["i1"], "p2": 0.7 * meter["p2"]},
            "house": {"p": 900.0},
            "total": {"p": 0.3 * sum(meter[f"p{k}"] for k in "123")},
            "volts": {"v12": 3**0.5 * rig.plant.truth["4", 2]},
        }
        for name, values in sent.items():
            rig.gateway.inbox.put(name, as_reading(values), rig.time.monotonic)
        rig.step()
    pairs = {(pair["sensor"], pair["channel"]): pair for pair in api(rig, "state")["sensors"]}
    assert pairs.keys() == {
        ("volts", "v2"),
        ("line", "i1"),
        ("line", "p2"),
        ("house", "p"),
        ("total", "p"),
        ("volts", "v12"),
    }
    assert pairs["house", "p"]["reading"] == 0.9
    assert pairs["house", "p"]["age"] == 61
    if method == "paper":
        assert pairs.pop(("house", "p"))["estimate"] is None
    for pair in pairs.values():
        assert pair["estimate"] == pytest.approx(pair["reading"], rel=0.25)


def test_every_flag_and_reason_of_a_gateway_has_plain_words():
    quality = (ROOT / "docs" / "mqtt.md").read_text().partition("## Quality")[2].partition("\n## ")[0]
    flags, reasons = (
        [name for row in re.findall(r"^\| (`.*?) \|", part, re.MULTILINE) for name in re.findall(r"`(.*?)`", row)]
        for part in quality.split("| Reason |")
    )
    flags = [flag for flag in flags if not flag.startswith(("boundary-", "model-"))]
    rejected = {f"sensor-{k}/v2": reason for k, reason in enumerate(reasons)}
    found = advise(QualityField(state="stale", flags=flags, rejected=rejected))
    assert len(found) == len(flags) + len(reasons) > 30
    assert [each.name for each in found if len(each.meaning.split()) < 4 or "phase 2 is left out" in each.meaning] == []
    assert [each.name for each in found if each.state == "stale" and not each.action] == []


def test_awkward_names_stay_text_in_metrics_report_and_csv(served):
    families = list(text_string_to_metric_families(fetch(served.url + "metrics")[1]))
    assert all(family.name.startswith("feederlens_") for family in families)
    assert {SCRIPT, FORMULA} <= {sample.labels.get("bus") for family in families for sample in family.samples}
    folder = served.folder
    for what in ("readings", "estimates"):
        cli("export", what, "--config", served.path, "--out", folder / f"{what}.csv")
    network = "--network", folder / "network.json"
    cli("replay", *network, "--readings", folder / "readings.csv", "--out", folder / "replay.csv")
    cli("report", "--config", served.path, "--out", folder / "stored.html", "--means", folder / "means.csv")
    cli("report", *network, "--estimates", folder / "replay.csv", "--out", folder / "replayed.html")
    for name in ("estimates", "replay", "stored", "means", "replayed"):
        with (folder / f"{name}.csv").open() as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert any(cell.startswith("'=1+1") for cell in cells)
        assert not any(cell.startswith("=") or cell == "no data" for cell in cells)
    page = (folder / "stored.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page


def test_stalled_browsers_and_twenty_at_once_hold_up_neither_polling_nor_each_other(served, closing):
    for _ in range(70):
        closing(socket.create_connection(served.page.server.server_address)).sendall(b"GET /api/state HTTP/1.1\r\n")
    with ThreadPoolExecutor(20) as pool:
        replies = [pool.submit(fetch, served.url + route) for route in ["api/state", "metrics", "api/feeder", ""] * 25]
        served.step(10)
        assert {reply.result()[0] for reply in replies} == {200}
    assert served.gateway.stepper.steps == 30


@pytest.mark.parametrize("hosts", [(), ("Gateway.example",)])
def test_only_listed_names_are_served_and_a_refusal_says_what_is_allowed(rig, closing, hosts):
    address = rig.serve(hosts=hosts).split("/")[2]

    def ask(host, method="GET"):
        (client := closing(http.client.HTTPConnection(address))).request(method, "/", headers={"Host": host})
        return client.getresponse()

    assert [ask(host).status for host in (address, "[::1]:80", "gateway.example:8080")] == [200] * 3
    assert ask("other.example").status == (421 if hosts else 200)
    refused = ask(address, "POST")
    assert refused.status == 405
    assert refused.headers["Allow"] == "GET, HEAD"
    assert refused.headers["Date"][-3:] == "GMT"
