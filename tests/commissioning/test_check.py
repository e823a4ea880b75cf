import cmath
import math
import time
from datetime import UTC

import pytest

from agent.commissioning.wiring import Expected, expect, wiring_faults
from agent.loads.history import DAY, build_history
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from tests.support import MIDNIGHT, NOON, cli

PLANT = Plant(demo_network(), seed=7, pv_share=0.5, tap=1.0)
DAYS = range(FIRST_DAY - 14, FIRST_DAY)
HISTORY = build_history(PLANT.feeder, PLANT.households.history(DAYS), DAYS, UTC, MIDNIGHT)
NIGHT = MIDNIGHT + 23 * 3600


def faults(values, at, history=HISTORY):
    return " ".join(wiring_faults(values, expect(PLANT.feeder, history, at, 0, zone_known=False)))


def rewired(values, currents):
    """Input k gets the current of phase `currents[k]`; a negative number is a reversed CT."""
    new = dict(values)
    for k, source in enumerate(currents, 1):
        power = complex(values[f"p{abs(source)}"], values[f"q{abs(source)}"]) * math.copysign(1, source)
        power *= cmath.rect(1, math.radians(120 * (abs(source) - k)))
        new |= {f"p{k}": power.real, f"q{k}": power.imag, f"i{k}": values[f"i{abs(source)}"]}
    return new


@pytest.mark.parametrize("history", [HISTORY, None])
def test_right_wiring_draws_no_warning_at_any_hour_even_with_pv_exporting(history):
    times = [MIDNIGHT + day * DAY + 420 * k for day in range(3) for k in range(205)]
    assert min(PLANT.read(at)["p1"] for at in times) < -10_000
    assert [(at, found) for at in times if (found := faults(PLANT.read(at), at, history))] == []


@pytest.mark.parametrize("at", [NIGHT, NOON])
@pytest.mark.parametrize("phase", [1, 2, 3])
def test_a_reversed_ct_is_found_by_night_and_by_day(at, phase):
    currents = [-k if k == phase else k for k in (1, 2, 3)]
    assert f"the CT on phase {phase} looks reversed" in faults(rewired(PLANT.read(at), currents), at)


@pytest.mark.parametrize(
    ("currents", "message"),
    [
        ((-1, -2, -3), "phase 1, 2, 3 looks reversed"),
        ((1, 3, 2), "current 2 belongs with voltage 3, current 3 belongs with voltage 2"),
        ((2, 1, 3), "current 1 belongs with voltage 2, current 2 belongs with voltage 1"),
        ((2, 3, 1), "current 1 belongs with voltage 2"),
        ((3, 1, 2), "current 1 belongs with voltage 3"),
    ],
)
def test_misplaced_currents_are_traced(currents, message):
    assert message in faults(rewired(PLANT.read(NIGHT), currents), NIGHT)


@pytest.mark.parametrize(
    ("kinds", "factor", "message"),
    [
        ("ipq", 40, "CT ratio"),
        ("pq", 1000, "scales"),
        ("vpq", 0.5, "does not fit the network"),
        ("vpq", 1.73, "line-to-line"),
    ],
)
def test_a_wrong_ratio_or_voltage_is_found(kinds, factor, message):
    assert message in faults({k: v * (factor if k[0] in kinds else 1) for k, v in PLANT.read(NIGHT).items()}, NIGHT)


def test_a_missing_voltage_is_found():
    assert "no voltage on v2" in wiring_faults(PLANT.read(NIGHT) | {"v2": 0, "p2": 0, "q2": 0}, Expected())[0]


def test_check_passes_a_good_site_and_changes_nothing(rig):
    assert (cli("check", "--config", rig.path).status, rig.database.exists()) == (0, False)
    rig.add_history(int(time.time() // DAY))
    result = cli("check", "--config", rig.path)
    assert (result.status, "44 of 44 customers" in result.out, "note" in result.out) == (0, True, False)


def test_check_reports_every_problem_at_once(rig):
    rig.write('colour = "red"\n[[sensors]]\nname = "s"\nbus = "nowhere"')
    rig.database.write_bytes(b"rubbish" * 1000)
    rig.broker.close()
    rig.values = lambda: rewired(PLANT.read(NIGHT), (1, -2, 3))
    result = cli("check", "--config", rig.path)
    parts = [line.split(None, 1)[1].partition(":")[0] for line in result.out.splitlines() if line.startswith("PROBLEM")]
    assert (result.status, parts) == (1, ["site file", "network", "database", "meter", "broker"])
