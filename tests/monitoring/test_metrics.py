"""The numbers that a gateway's routes give to other programs, against those of its meter."""

import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.monitoring.test_alarms import steady
from tests.support import ROOT
from tests.web.awkward import fetch


@pytest.fixture
def url(rig):
    """Each house draws 1 kW, and there is a sensor."""
    rig.write('[[sensors]]\nname = "end"\nbus = "23"\nphases = [1]')
    steady(rig, 1000)
    url = rig.serve()
    rig.step(3)
    return url


def test_the_metrics_are_the_manuals_and_in_the_units_of_their_names(rig, url):
    text = fetch(url + "metrics")[1]
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    listed = manual.partition("`feederlens_` followed by")[2].partition("\n\n")[0]
    assert set(re.findall(r"# TYPE feederlens_(\w+)", text)) == set(re.findall(r"`(\w+)`", listed))
    samples = {
        (sample.name.removeprefix("feederlens_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    meter = rig.values()
    assert samples["transformer_watts",] == pytest.approx(sum(meter[f"p{k}"] for k in "123"), rel=0.02)
    apparent = sum(meter[f"v{k}"] * meter[f"i{k}"] for k in "123")
    assert samples["transformer_voltamperes",] == pytest.approx(apparent, rel=0.02)
    assert samples["voltage_volts", rig.plant.network.busbar, "2"] == pytest.approx(meter["v2"], abs=0.5)
    assert samples["steps_total",] == 3


def test_the_loading_route_gives_each_phases_amperes(rig, url):
    loading = json.loads(fetch(url + "api/loading")[1])
    meter = rig.values()
    for span in ("day", "week"):
        for phase in "123":
            _, mean, peak = loading[span]["phases"][phase][-1]
            assert mean == pytest.approx(meter[f"i{phase}"], rel=0.02)
            assert peak >= mean
