"""Other kinds of network, from a Modbus server to the broker, the page and the report."""

import csv
import json
from types import SimpleNamespace

import jsonschema
import pytest
from playwright.sync_api import expect

from agent.commissioning import checks
from agent.simulation.feeders import network_of_kind
from agent.simulation.plant import Plant
from benchmarks.rig import wait_for
from tests.estimation.test_kinds import EVENING, ZEROS, only, totals
from tests.service.test_subarea import agent_for
from tests.support import ROOT, SiteRig, cli
from tests.web.awkward import fetch


@pytest.fixture
def site(tmp_path, broker, closing):
    def site(kind, tap=1.0, profile="eastron-sdm630", more=""):
        rig = closing(SiteRig(tmp_path, broker, Plant(network_of_kind(kind, 14, 2), 2, tap=tap)))
        rig.time.wall = EVENING
        rig.profile = profile
        rig.write(more)
        rig.add_history()
        return rig

    return site


def test_a_split_phase_pole_top_raises_a_true_ansi_alarm_and_no_false_one(site):
    rig = site("split-phase", more="[alarms]\nhold = 120")
    rig.plant.tap = 1.02
    rig.start()
    rig.step(10)
    assert rig.alarms("undervoltage") + rig.alarms("overvoltage") + rig.alarms("phase-loss") == []
    rig.plant.tap = 0.955
    rig.step(15)
    alarm = next(message for message in rig.alarms("undervoltage") if message["certainty"] == "likely")
    limit = 228 if alarm["phase"] == 12 else 114
    assert alarm["limit"] == limit
    assert rig.plant.truth[alarm["place"], alarm["phase"]] < limit
    record = rig.heard.on("/estimate")[-1]
    assert record["quality"]["state"] == "good"
    assert record["meter"].keys() == set(rig.plant.channels)
    assert {point["phase"] for point in record["voltages"]} == {1, 2, 12}
    jsonschema.validate(record, json.loads((ROOT / "docs/schemas/estimate.json").read_text()))


@pytest.mark.parametrize(
    ("kind", "profile", "limits"),
    [
        ("single-phase", "eastron-sdm120", "207 to 253"),
        ("split-phase", "eastron-sdm630", "114 to 126"),
        ("three-wire", "eastron-sdm630", "207 to 253"),
        ("between-phases", "eastron-sdm630", "207 to 253"),
        ("capacitors", "eastron-sdm630", "207 to 253"),
        ("ring", "eastron-sdm630", "207 to 253"),
    ],
)
def test_check_gateway_agent_and_report_agree_that_all_is_well(site, closing, monkeypatch, kind, profile, limits):
    rig = site(kind, 1.02, profile, '[areas]\nboundaries = ["door-5"]' * (kind == "ring"))

    def values():
        read = rig.plant.read(rig.time.wall)
        return ZEROS | only(read, "vi") | totals(read) if kind == "three-wire" else read

    rig.values = values
    monkeypatch.setattr(checks, "time", SimpleNamespace(**vars(checks.time) | {"time": lambda: EVENING}))
    checked = cli("check", "--config", rig.path)
    assert checked.status == 0, checked.out
    assert f"limits {limits} V" in checked.out, checked.out
    area = rig.start().estimator.subareas[0].name
    agent = agent_for(rig, closing, area)
    rig.step()
    rig.time.wall -= 59  # the agent takes only a fresh boundary
    (message,) = wait_for(lambda: rig.heard.on(f"/area/{area}"), each=agent.tend)
    own = dict(zip(rig.gateway.stepper.points.names, rig.gateway.stepper.latest.voltage, strict=True))
    theirs = {(point["bus"], point["phase"]): point["voltage"] for point in message["voltages"]}
    both = own.keys() & theirs.keys()
    assert both and [theirs[point] for point in both] == pytest.approx([own[point] for point in both], abs=1e-3)
    rig.time.wall += 59
    rig.step(21)
    assert rig.gateway.health().alarms == []
    assert rig.gateway.health().quality.state == "good"
    rig.stop()
    cli("export", "readings", "--config", rig.path, "--out", rig.folder / "readings.csv")
    files = f"--network={rig.folder}/network.json", f"--readings={rig.folder}/readings.csv"
    assert cli("replay", *files, "--out", rig.folder / "estimates.csv").status == 0
    for source in (("--config", rig.path), ("--estimates", rig.folder / "estimates.csv")):
        cli("report", *source, "--out", rig.folder / "report.html")
        assert {row["estimated_verdict"] for row in csv.DictReader((rig.folder / "report.csv").open())} == {"within"}


def test_check_names_a_meter_that_does_not_fit_the_supply(site, monkeypatch):
    rig = site("split-phase", profile="eastron-sdm120")
    assert "has to lie across both legs" in cli("check", "--config", rig.path).out
    rig.profile = "eastron-sdm630"
    rig.values = lambda: rig.plant.read(EVENING) | {"v3": 120, "i3": 40, "p3": 4800}
    rig.write()
    assert "current on input 3" in cli("check", "--config", rig.path).out


def test_the_page_holds_each_voltage_against_its_own_limits(site, visit):
    rig = site("split-phase", tap=1.02)
    url = rig.serve()
    rig.step(3)
    assert json.loads(fetch(url + "api/feeder")[1])["scales"]["12"] == 2
    page = visit(url, 1280)
    expect(page.locator("#verdict")).to_have_text("Live: all voltages within limits")
    expect(page.locator("#profile")).to_contain_text("L1\N{EN DASH}L2 ÷ 2")
    expect(page.locator("#tiles")).not_to_contain_text("Unbalance")
    read = rig.values
    rig.values = lambda: read() | {f"{kind}2": 0 for kind in "vipq"}
    rig.step(4)
    expect(page.locator("#verdict")).to_contain_text("L2 lost")
    dashed = page.locator("#diagram .cable.dead").evaluate_all("all => all.map((cable) => +cable.dataset.bus)")
    assert dashed and all(rig.plant.feeder.buses[bus].startswith("door") for bus in dashed)
