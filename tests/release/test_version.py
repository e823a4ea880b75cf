"""The release shows wherever an operator looks for it."""

import json
import re

import pytest

import feederlens
from agent.cli import main
from tests.fleet.conftest import database, fleet  # noqa: F401
from tests.release.frozen import FIRST, RELEASES, SECOND
from tests.support import cli
from tests.web.awkward import fetch

VERSION = feederlens.__version__


def printed_release(rig):
    return re.search(r"^release +(\S+)$", cli("status", "--config", rig.path).out, re.MULTILINE)[1]


def test_it_is_not_that_of_a_frozen_release():
    assert VERSION not in {release.meta("health")["release"] for release in RELEASES}


def test_the_command_prints_it(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"feederlens {VERSION}\n"


def test_the_status_has_it_in_every_form(rig):
    url = rig.serve()
    assert rig.until(lambda: rig.heard.on("/status"))[0]["health"]["release"] == VERSION
    assert json.loads(fetch(url + "api/state")[1])["health"]["release"] == VERSION
    rig.stop()
    assert printed_release(rig) == VERSION
    assert json.loads(cli("status", "--config", rig.path, "--json").out)["release"] == VERSION


def test_status_names_the_release_that_ran_last(upgraded):
    assert printed_release(upgraded) == "0.1.0"
    upgraded.start()
    upgraded.stop()
    assert printed_release(upgraded) == VERSION


def test_the_fleets_list_has_what_each_site_tells(fleet, rig):  # noqa: F811
    rig.start()
    rig.until(lambda: rig.heard.on("/status"))
    rig.stop()  # a site that is offline keeps its release
    rig.until(lambda: rig.heard.on("/status")[-1]["state"] == "offline")
    wordy = SECOND.json("status.json")
    wordy["health"]["release"] = "9" * 5000
    fleet.send("first", "status", FIRST.text("status.json").encode())
    fleet.send("second", "status", SECOND.text("status.json").encode())
    fleet.send("wordy", "status", json.dumps(wordy).encode())
    fleet.send("untold", "estimate", b"no record")
    fleet.settle()
    expected = {"tx-0417": VERSION, "first": "0.1.0", "second": "0.1.0", "wordy": "9" * 40, "untold": None}
    assert {site["site"]: site["release"] for site in fleet.get("api/sites")} == expected
    assert {site["site"]: site["release"] for site in fleet.get("api/fleet")["sites"]} == expected
