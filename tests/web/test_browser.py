"""The gateway's page and the report, in Chromium."""

import json
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from agent.measurements.reading import as_reading
from agent.simulation.feeders import network_of_kind, random_network
from agent.simulation.plant import Plant
from benchmarks.browser import label_faults
from tests.service.test_network_faults import run, with_sensors
from tests.support import SiteRig, cli
from tests.web.awkward import FORMULA, SCRIPT, fetch, serve_awkward_names

pytestmark = pytest.mark.usefixtures("browser")


@pytest.fixture
def served(tmp_path, broker, closing):
    return serve_awkward_names(tmp_path, broker, closing)


def zoom(page):
    return expect(page.locator("#diagram"))


def ring(page):
    return page.get_attribute("#diagram .ring", "d")


def lose_phase_2(rig):
    read = rig.values
    rig.values = lambda: read() | {f"{kind}2": 0 for kind in "vipq"}
    rig.step(4)


@pytest.mark.parametrize("width", [1280, 360])
def test_a_customer_is_found_marked_and_shared_by_a_link(served, visit, width):
    page = visit(served.url, width)
    name = f"{SCRIPT}b"
    expect(page.locator("#verdict")).to_contain_text("outside limits")
    expect(page.locator("#diagram .customer")).to_have_count(44)
    volts = [float(text.split()[0]) for text in page.locator("#customers td.number").all_inner_texts()]
    assert volts[0] > 253
    assert volts[:10] == sorted(volts, reverse=True)[:10]
    expect(page.locator("#alarms")).to_contain_text(f"against 253 V, at {SCRIPT}")
    expect(page.locator("#profile .truth").first).to_be_attached()
    first = ring(page)

    page.fill("#search", "ALERT(1)</script>B")
    expect(page.locator("#customers tbody tr")).to_have_count(1)
    page.press("#search", "Enter")
    expect(page.locator("#chosen h2")).to_have_text(name)
    expect(page.locator("#diagram .label.chosen")).to_contain_text(name)
    assert ring(page) != first
    assert label_faults(page) == []

    shared = visit(page.evaluate("document.getElementById('share').href"), width)
    expect(shared.locator("#chosen h2")).to_have_text(name)
    for span in ("day", "week"):
        expect(shared.locator(f"#{span} .mean")).to_have_count(1)
    shared.click(f"#customers a:text-is('{FORMULA}a')")
    expect(shared.locator("#chosen h2")).to_have_text(f"{FORMULA}a")
    assert shared.locator("script").count() == 1
    assert label_faults(shared) == []
    shared.fill("#search", "2")
    shared.press("#search", "Enter")
    expect(shared.locator("#chosen h2")).to_have_text(re.compile("^2[ab]$"))
    shared.goto(served.url + "#customer=nobody")
    expect(shared.locator("#chosen")).to_contain_text("no customer of that name")


def test_the_map_zooms_pans_and_filters_and_an_update_keeps_the_view(served, visit):
    page = visit(served.url + "#customer=15a", 1280, has_touch=True)
    expect(page.locator("#diagram .area:not(text)")).to_have_count(2)
    page.locator("#diagram .ring").hover(force=True)
    page.mouse.wheel(0, -300)
    zoom(page).to_have_attribute("data-zoom", "2.00")
    for move in (
        lambda: (page.mouse.down(), page.mouse.move(500, 500), page.mouse.up()),
        lambda: page.press("#diagram", "ArrowLeft"),
    ):
        before = ring(page)
        move()
        expect(page.locator("#diagram .ring")).not_to_have_attribute("d", before)
    page.press("#diagram", "+")
    zoom(page).to_have_attribute("data-zoom", "3.00")
    before = ring(page)
    health = page.inner_text("#trust")
    served.gateway.inbox.put(SCRIPT, [255.5] * 3 + [float("nan")] * 14, served.time.monotonic)
    served.step()
    expect(page.locator("#trust")).to_contain_text("255.5 V")
    assert ring(page) == before
    assert "255.5" not in health
    assert label_faults(page) == []

    page.click("#zoom-fit")
    box = page.locator("#diagram").bounding_box()
    touch = page.context.new_cdp_session(page)
    for kind, apart in (("touchStart", 50), ("touchMove", 100), ("touchMove", 200), ("touchEnd", 0)):
        fingers = [{"x": box["x"] + 400 + side * apart, "y": box["y"] + 200} for side in (-1, 1) if apart]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    zoom(page).to_have_attribute("data-zoom", "4.00")
    page.press("#diagram", "0")
    zoom(page).to_have_attribute("data-zoom", "1.00")

    page.click("#wires button:text('L2')")
    on_2 = [customer.name for customer in served.plant.network.customers if 2 in customer.phases]
    expect(page.locator("#diagram .customer")).to_have_count(len(on_2))
    marker = page.locator("#diagram .customer").first
    tapped = marker.text_content().partition("\n")[0]
    marker.tap(force=True)
    expect(page.locator("#chosen h2")).to_have_text(tapped)
    page.click("#colouring button:text('Loading')")
    expect(page.locator("#diagram .label").filter(has_text=re.compile(r"^\d+%$")).first).to_be_visible()
    assert tapped in on_2
    assert label_faults(page) == []


def test_a_lost_phase_and_a_stale_estimate_are_never_green(served, visit):
    lose_phase_2(served)
    page = visit(served.url, 1280)
    dead = sum(2 in customer.phases for customer in served.plant.network.customers)
    expect(page.locator("#verdict.bad")).to_have_text(f"L2 lost: {dead} of 44 customers without supply")
    expect(page.locator("#diagram .customer.dead")).to_have_count(dead)
    expect(page.locator("#alarms tbody tr").first).to_contain_text(f"{dead}: ")
    expect(page.locator("#trust")).to_contain_text("Check the transformer's fuses")
    assert page.locator(".good").count() == 0
    assert page.locator("#diagram .cable.dead").count() == 0
    page.click("#wires button:text('L2')")
    expect(page.locator("#diagram .cable:not(.dead)")).to_have_count(0)

    served.time.advance(600)
    expect(page.locator("#verdict")).to_contain_text("Stale")
    expect(page.locator("#tiles")).to_have_css("filter", "grayscale(1)")
    served.page.server.close()
    expect(page.locator("#verdict")).to_contain_text("no answer from the gateway")
    page.trouble[:] = [text for text in page.trouble if "ERR_CONNECTION" not in text]


def test_cables_beyond_a_sensor_without_supply_carry_nothing(served, visit):
    for _ in range(4):
        served.gateway.inbox.put(SCRIPT, as_reading({"v1": 0, "v2": 0, "v3": 0}), served.time.monotonic)
        served.step()
    page = visit(served.url, 1280)
    expect(page.locator("#diagram .cable.dead")).to_have_count(1)
    judged = page.evaluate(
        """async () => {
          const { judgeCables, judgePoints } = await import("./figures.js"), { get } = await import("./dom.js");
          const feeder = await get("feeder"), state = await get("state");
          return judgeCables(feeder, state, judgePoints(feeder, state)).map(({ line, amperes }) => [line, amperes]);
        }"""
    )
    assert [line for line, amperes in judged if amperes == 0] == ["line-23"]


def with_coordinates(network):
    places = {network.busbar: (0.0, 0.0)}
    for k, line in enumerate(network.lines):
        x, y = places[line.from_bus]
        places[line.to_bus] = x + line.length * (k % 3 > 0), y + line.length * (k % 3 - 1)
    places = {bus: (x + 500_000, y + 5_600_000) for bus, (x, y) in places.items()}
    return replace(network, coordinates=places | {network.customers[0].bus: (0.0, 0.0)})


@pytest.mark.parametrize(
    "network",
    [random_network(300, seed=2), with_coordinates(random_network(40, seed=3)), network_of_kind("ring", 14, 1)],
    ids=["large", "coordinates", "ring"],
)
def test_labels_come_as_there_is_room_and_never_overlap(tmp_path, broker, closing, visit, network):
    rig = closing(SiteRig(tmp_path, broker, Plant(network, 1, tap=1.0)))
    url = rig.serve()
    rig.step(2)
    page = visit(url, 360)
    expect(page.locator("#diagram .customer")).to_have_count(len(network.customers))
    expect(page.locator("#trust b.warn")).to_contain_text("Degraded")
    assert page.locator("#kind").is_visible() == bool(network.coordinates)
    assert ("x" in json.loads(fetch(url + "api/feeder")[1])["buses"][1]) == bool(network.coordinates)
    assert len({marker.get_attribute("d")[:5] for marker in page.locator("#diagram .customer").all()[:14]}) > 3
    assert label_faults(page) == []
    page.set_viewport_size({"width": 1280, "height": 800})
    shares = []
    for level in ("2.00", "4.00"):
        shares.append(page.locator("#diagram .label").count() / max(page.locator("#diagram .customer").count(), 1))
        page.click("#zoom-in")
        zoom(page).to_have_attribute("data-zoom", level)
        assert label_faults(page) == []
    assert shares[1] > shares[0] or shares[0] > 0.5


def test_the_report_reads_on_a_phone_and_fits_a_printed_page(served, visit):
    lose_phase_2(served)
    served.step(30)
    served.stop()
    cli("report", "--config", served.path, "--out", served.folder / "report.html")
    page = visit((served.folder / "report.html").as_uri(), 360)
    name = page.get_by_text(f"{SCRIPT}a", exact=True).last.bounding_box()
    assert name["height"] < 45
    assert label_faults(page) == []
    assert page.locator("script").count() == 0
    assert page.locator(".band").count() >= 3
    assert page.locator(".cut").count() >= 1
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 1000})  # A4 within its margins
    assert label_faults(page) == []


def test_a_broken_neutral_leads_the_page_and_its_stretch_is_marked_on_the_map(rig, visit):
    with_sensors(rig)
    url = rig.serve()
    run(rig, 10)
    run(rig, 15, broken="line-17")
    page = visit(url, 1280)
    expect(page.locator("#verdict")).to_contain_text("broken neutral")
    expect(page.locator("#alarms tbody tr").first).to_contain_text("neutral broken")
    expect(page.locator('#diagram .stretch[data-line="line-17"]')).to_have_count(1)
    expect(page.locator('#diagram .stretch[data-line="line-3"]')).to_have_count(0)
