"""What each quality flag makes of an estimate."""

import math
import re

import pytest

from agent.measurements.reading import Remote, as_reading
from agent.measurements.signals import Place
from agent.quality import judge_quality
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import NOON, ROOT, minutes, trained

AGENTS_OWN = {"boundary-lost", "model-missing", "model-mismatch"}  # an agent sets the state itself


def test_each_flag_gives_the_state_that_the_manual_says():
    manual = (ROOT / "docs" / "mqtt.md").read_text()
    rows = re.findall(r"^\| (`.*?`) \| .* \| (good|degraded|stale) \|$", manual, re.MULTILINE)
    stated = {flag: state for flags, state in rows for flag in re.findall(r"`([\w-]+)`", flags)}
    stated = {flag: state for flag, state in stated.items() if flag not in AGENTS_OWN}
    assert set(stated.values()) == {"good", "degraded", "stale"}
    assert {flag: judge_quality((flag,), {}, has_current=True).state for flag in stated} == stated


def test_any_rejection_makes_an_estimate_degraded():
    assert judge_quality((), {"end/v1": "spike"}, has_current=True).state == "degraded"


@pytest.mark.parametrize("volts", [math.nan, 0.0], ids=["not measured", "zero while current flows"])
def test_a_meter_without_a_voltage_makes_the_estimate_stale(volts):
    plant = Plant(demo_network(), 1)
    estimator = trained(plant)
    for k in range(5):
        values = plant.read(NOON + 7 * 3600 + 60 * k) | dict.fromkeys(("v1", "v2", "v3"), volts)
        quality = estimator.step(NOON + 7 * 3600 + 60 * k, 60, as_reading(values)).quality
    assert "meter-no-voltage" in quality.flags
    assert quality.state == "stale"


def test_a_sensor_that_has_jumped_is_in_doubt_until_that_is_sure():
    plant = Plant(demo_network(), 1)
    estimator = trained(plant, places=(Place("end", "23", phases=(1,)),), interval=60)
    qualities = []
    for k, (time, reading) in enumerate(minutes(plant, NOON + 12 * 3600, 720)):
        volts = plant.truth["23", 1] + (4 if k >= 120 else 0)
        qualities.append(estimator.step(time, 60, reading, remotes=[Remote("end", as_reading({"v1": volts}))]).quality)
    doubtful = [k for k, quality in enumerate(qualities) if "sensor-doubtful" in quality.flags]
    sure = [k for k, quality in enumerate(qualities) if quality.rejected.get("end/v1") == "offset-changed"]
    assert 120 <= doubtful[0] <= doubtful[-1] < sure[0]
