import csv
import http.client
import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import SiteRig, cli

SCRIPT, FORMULA = "<script>alert(1)</script>", "=1+1"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture
def served(tmp_path, broker, closing):
    """A gateway with its page, on a feeder whose furthest buses have awkward names."""
    network = demo_network()

    def name(bus):
        return {"23": SCRIPT, "22": FORMULA}.get(bus, bus)

    lines = tuple(replace(line, from_bus=name(line.from_bus), to_bus=name(line.to_bus)) for line in network.lines)
    customers = tuple(replace(c, bus=name(c.bus), name=name(c.bus) + c.name[-1]) for c in network.customers)
    rig = closing(
        SiteRig(tmp_path, broker, Plant(replace(network, lines=lines, customers=customers), 7, pv_share=0.5, tap=1.05))
    )
    rig.write(
        f'[areas]\nboundaries = ["14", "{FORMULA}"]\n[alarms]\nhold = 0\n'
        f'[[sensors]]\nname = "{SCRIPT}"\nbus = "{SCRIPT}"'
    )
    rig.add_history()
    rig.url = rig.serve(lambda: rig.plant.truth)
    rig.step(20)
    return rig


def fetch(url, method="GET"):
    try:
        with urlopen(Request(url, method=method), timeout=20) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_in_a_browser(served, width):
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=flags)
        page, trouble, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
        page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: trouble.append(what))
        page.on("request", lambda request: requests.append(request.url))
        expect.set_options(timeout=20_000)
        page.goto(served.url)
        expect(page.locator("#verdict")).to_contain_text("outside limits")
        expect(page.locator("#diagram .bus")).to_have_count(23)
        expect(page.locator("#diagram .area")).to_have_count(2)
        expect(page.locator("#diagram .sensor")).to_have_count(1)
        expect(page.locator("#profile .truth")).to_have_count(len(served.gateway.stepper.points.names))
        expect(page.locator("#alarms")).to_contain_text(f"at bus {SCRIPT} phase")
        expect(page.locator("#health")).to_contain_text("outbox")
        page.select_option("#bus", "1")
        expect(page.locator("#day .mean")).to_have_count(3)
        page.select_option("#bus", FORMULA)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("script").count() == 1

        served.time.advance(600)
        expect(page.locator("#verdict")).to_contain_text("Stale")
        expect(page.locator("#tiles")).to_have_css("filter", "grayscale(1)")
        assert trouble == []
        assert all(url.startswith(served.url) for url in requests)
        served.page.server.close()
        expect(page.locator("#verdict")).to_contain_text("no answer from the gateway")
        browser.close()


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


def test_the_last_day_outlives_a_restart(served):
    before = json.loads(fetch(served.url + "api/day?bus=1")[1])["phases"]["1"]
    served.stop()
    after = json.loads(fetch(served.serve() + "api/day?bus=1")[1])["phases"]["1"]
    assert (len(before), len(after)) == (19, 20)
    assert after[5] == pytest.approx(before[5], abs=0.011)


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
    assert ("<script" in page, "&lt;script&gt;alert(1)" in page) == (False, True)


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
    assert (refused.status, refused.headers["Allow"], refused.headers["Date"][-3:]) == (405, "GET, HEAD", "GMT")
