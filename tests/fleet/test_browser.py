"""The fleet's page, in Chromium."""

import time
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from agent import __version__
from agent.simulation.fleet import STORIES
from benchmarks.browser import label_faults
from benchmarks.sites import record
from tests.web.awkward import SCRIPT, fetch


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_the_neediest_site_comes_first_and_opens_to_its_trend_customers_and_alarms(fleet, rig, visit):
    rig.time.wall = time.time() - 1200
    rig.plant.tap = 1.11
    rig.write("[alarms]\nhold = 0")
    rig.start()
    rig.step(20)
    rig.drain()
    awkward = record(1, time.time() - 60, customers=3)
    awkward.voltages[-1].customers = (SCRIPT,)
    fleet.send(quote(SCRIPT, safe=""), "estimate", awkward)
    fleet.settle()
    for width in (1280, 360):
        page = visit(fleet.url, width)
        expect(page.locator("#verdict.bad")).to_have_text("Attention now: 1 of 2 sites")
        expect(page.locator("#sites .name")).to_have_text(["tx-0417", SCRIPT])
        expect(page.locator("#sites .release")).to_have_text([__version__, "–"])  # noqa: RUF001
        expect(page.locator("#sites .release").first).to_be_in_viewport(ratio=1)
        assert label_faults(page) == []
        page.click("#needs button[value=voltage]")
        expect(page.locator("#sites .name")).to_have_text(["tx-0417"])
        page.click("#sites a")
        expect(page.locator("#voltages .mean")).to_have_count(2)
        expect(page.locator("#trend .mean")).to_have_count(3)
        expect(page.locator("#health")).to_contain_text(__version__)
        expect(page.locator("#alarms")).to_contain_text("overvoltage")
        expect(page.locator("#worst tbody tr").first).to_contain_text("outside")
        assert label_faults(page) == []
    page.click("h1 a")
    page.click("#needs button[value='']")
    page.fill("#search", "ALERT")
    expect(page.locator("#sites .name")).to_have_text([SCRIPT])
    page.click("#sites a")
    expect(page.locator("#worst")).to_contain_text(SCRIPT)
    assert page.locator("script").count() == 1
    assert fetch(fleet.url + "api/sites", "POST")[0] == 405
    assert f'site="{SCRIPT}"' in fleet.get("metrics")


@pytest.mark.slow
def test_the_fleets_demo_shows_each_kind_of_need(rig):
    process = rig.spawn("demo", "--fleet", "--seconds", "14", stdout=-1, text=True)
    rows = dict(line.split(None, 1) for line in process.communicate()[0].splitlines() if line.startswith("tx-"))
    assert process.returncode == 0
    assert len(rows) == len(STORIES)
    assert next(iter(rows)) == "tx-04-blown-fuse"
    expected = {
        "01": " V at ",
        "02": " V at ",
        "03": "transformer",
        "05": "offline",
        "06": "30 days",
        "07": "not calibrated",
        "08": "nothing",
    }
    assert [
        number
        for number, words in expected.items()
        if not any(name[3:5] == number and words in row for name, row in rows.items())
    ] == []
