import cmath
import math
import time
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from agent.commissioning import checks
from agent.commissioning.cts import judge_cts
from agent.commissioning.wiring import on_supply, wiring_faults
from agent.files.networks.native import dump_network
from agent.loads.history import DAY
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY
from tests.support import MIDNIGHT, NOON, cli, trained

PLANT = Plant(demo_network(), seed=7, pv_share=0.5, tap=1.0)
DAYS = range(FIRST_DAY - 14, FIRST_DAY)
NIGHT = MIDNIGHT + 23 * 3600


@cache
def usual_of(plant, has_history):
    return trained(plant, records=None if has_history else []).trained.usual


def remarks(values, at, plant=PLANT, has_history=True, zone_known=True):
    usual = usual_of(plant, has_history)
    model = usual.meters_at(at, usual.prior.slot(at))[""]
    feeder = plant.feeder
    ohms = feeder.likely_transformer_ohms
    return judge_cts(values, feeder.supply, ohms, model, at_transformer=True, zone_known=zone_known)


def faults(values, at, levels=("PROBLEM",), **options):
    impossible = wiring_faults(values, PLANT.feeder.supply, PLANT.feeder.transformer_kva)
    return " ".join(impossible or [words for level, words in remarks(values, at, **options) if level in levels])


def rewired(values, currents):
    """Input k gets the current of phase `currents[k]`; a negative number is a reversed CT."""
    new = dict(values)
    for k, source in enumerate(currents, 1):
        power = complex(values[f"p{abs(source)}"], values[f"q{abs(source)}"]) * math.copysign(1, source)
        power *= cmath.rect(1, math.radians(120 * (abs(source) - k)))
        new |= {f"p{k}": power.real, f"q{k}": power.imag, f"i{k}": values[f"i{abs(source)}"]}
    return new


@pytest.mark.parametrize("has_history", [True, False])
def test_right_wiring_is_no_problem_at_any_hour_even_with_pv_exporting(has_history):
    times = [MIDNIGHT + day * DAY + 420 * k for day in range(3) for k in range(205)]
    assert min(PLANT.read(at)["p1"] for at in times) < -10_000
    assert [(at, found) for at in times if (found := faults(PLANT.read(at), at, has_history=has_history))] == []


@pytest.mark.parametrize("has_history", [True, False])
def test_todays_street_is_never_called_wrongly_wired(has_history):
    plant = Plant(demo_network(), 1, street=Street())
    times = MIDNIGHT + 600.0 * np.arange(2 * 144)
    power = np.vstack([plant.households.samples(FIRST_DAY + day, 10) for day in range(2)])
    volts, current = plant.solve(power.T, times=times)
    levels = []
    for at, row in zip(times, plant.meter(volts[0], current).tolist(), strict=True):
        levels += [level for level, _ in remarks(dict(zip(plant.channels, row, strict=True)), at, plant, has_history)]
    assert "PROBLEM" not in levels
    assert levels.count("note") < 0.1 * len(times)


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
    assert "no voltage on v2" in wiring_faults(PLANT.read(NIGHT) | {"v2": 0, "p2": 0, "q2": 0}, None, None)[0]


def test_a_meter_with_one_element_on_three_phases_is_a_problem():
    one_element = {name: value for name, value in PLANT.read(NIGHT).items() if name[1] == "1"}
    assert "nothing for phase 2, 3" in on_supply(one_element, PLANT.feeder.supply, at_transformer=True)[1][0]
    assert on_supply(one_element, PLANT.feeder.supply, at_transformer=False)[1] == []


@pytest.fixture
def night(rig, monkeypatch):
    """A site at which it is late evening, for `check` and for the meter."""
    monkeypatch.setattr(checks, "time", SimpleNamespace(time=lambda: NIGHT, monotonic=time.monotonic, sleep=time.sleep))
    rig.values = lambda: rig.plant.read(NIGHT)
    return rig


def problems(rig):
    return "".join(line for line in cli("check", "--config", rig.path).out.splitlines() if line.startswith("PROBLEM"))


@pytest.mark.usefixtures("night")
def test_check_passes_a_good_site_and_changes_nothing(rig):
    assert cli("check", "--config", rig.path).status == 0
    assert not (rig.database.exists())
    rig.add_history()
    result = cli("check", "--config", rig.path)
    assert result.status == 0
    assert "44 of 44 customers" in result.out
    assert "note" not in result.out
    assert "the CTs fit: the load is" in result.out


def test_a_site_whose_q_is_leading_is_questioned(night):
    night.add_history()
    values = night.plant.read(NIGHT)
    night.values = lambda: values | {f"q{k}": -values[f"q{k}"] for k in "123"}
    assert "Q is leading" in cli("check", "--config", night.path).out


def test_check_names_the_other_word_order(night):
    night.path.write_text(night.path.read_text().replace("[mqtt]", 'word_order = "low-first"\n[mqtt]'))
    assert 'Set word_order = "high-first"' in problems(night)


def test_check_reports_every_problem_at_once(rig):
    rig.write('colour = "red"\n[[sensors]]\nname = "s"\nbus = "nowhere"')
    rig.database.write_bytes(b"rubbish" * 1000)
    rig.broker.close()
    rig.values = lambda: rewired(PLANT.read(NIGHT), (1, -2, 3))
    result = cli("check", "--config", rig.path)
    parts = [line.split(None, 1)[1].partition(":")[0] for line in result.out.splitlines() if line.startswith("PROBLEM")]
    assert result.status == 1
    assert parts == ["site file", "network", "database", "meter", "broker"]


@pytest.mark.parametrize("history", [True, False])
def test_a_dead_ct_is_named(night, history):
    if history:
        night.add_history()
    night.values = lambda: night.plant.read(NIGHT) | {"i1": 0, "p1": 0, "q1": 0}
    assert "no current is measured on phase 1" in problems(night)


@pytest.mark.parametrize("factor", [3, 1 / 3, 1 / 40])
def test_a_load_that_is_several_times_off_is_reported_beside_the_historys(night, factor):
    night.add_history()
    night.values = lambda: {k: v * (1 if k[0] == "v" else factor) for k, v in night.plant.read(NIGHT).items()}
    assert "kW at this hour. Check the CT ratio" in problems(night)


@pytest.mark.parametrize("hour", [9, 17, 19, 23])
def test_a_ratio_that_is_twenty_times_too_low_is_found_outside_strong_sun_and_one_ct_at_night(hour):
    at = MIDNIGHT + 3600 * hour
    values = PLANT.read(at)
    too_low = {name: value / (1 if name[0] == "v" else 20) for name, value in values.items()}
    assert "CT ratio" in faults(too_low, at, levels=("PROBLEM", "note") if hour < 19 else ("PROBLEM",))
    if hour == 23:
        assert "on phase 2" in faults(
            values | {name: values[name] / 5 for name in ("i2", "p2", "q2")}, at, levels=("PROBLEM", "note")
        )


@pytest.mark.parametrize("kinds", ["vipq", "vip"])
def test_pv_at_what_a_site_on_utc_takes_for_night_names_the_time_zone(kinds):
    found = faults(
        {name: value for name, value in PLANT.read(NOON).items() if name[0] in kinds}, NIGHT, zone_known=False
    )
    assert "timezone" in found
    assert "UTC" in found
    assert "looks reversed" not in found or "q" not in kinds


@pytest.mark.parametrize(("factor", "words"), [(1000, "too much"), (0.001, "too little")])
def test_impedances_in_the_wrong_unit_are_warned_of_by_import_and_check(night, factor, words):
    network = night.plant.network
    night.plant.network = replace(network, lines=tuple(replace(x, length=x.length * factor) for x in network.lines))
    night.plant.write_tables(night.folder)
    result = cli("network", "import", night.folder / "lines.csv", "--out", night.folder / "network.json")
    assert words in result.err
    assert words in problems(night)
    night.add_history()
    assert words in problems(night)


@pytest.mark.parametrize(("ending", "asks"), [("", True), ("Z", False)])
def test_a_changed_zone_asks_for_the_import_again_if_the_file_had_local_times(night, ending, asks):
    path = night.folder / "history.csv"
    night.plant.write_history(path, DAYS)
    path.write_text(path.read_text().replace("Z,", f"{ending},"))
    cli("history", "import", path, "--config", night.path)
    night.write(top='timezone = "Africa/Lagos"')
    assert ("read in UTC, but the site's timezone is now Africa/Lagos" in problems(night)) == asks
    night.start()
    night.step()
    assert ("history-other-zone" in night.gateway.health().quality.flags) == asks
    night.stop()
    night.plant.write_history(night.folder / "one-day.csv", DAYS[-1:])
    cli("history", "import", night.folder / "one-day.csv", "--config", night.path)
    assert ("read in UTC" in problems(night)) == asks
    cli("history", "import", path, "--config", night.path)
    assert "timezone" not in problems(night)


def test_a_renamed_customer_is_said_and_its_history_can_be_carried_over(night):
    night.add_history()
    network = night.plant.network
    customers = tuple(replace(c, name="Mill Lane 4") if c.name == "house-5a" else c for c in network.customers)
    (night.folder / "network.json").write_text(dump_network(replace(network, customers=customers)))
    said = cli("check", "--config", night.path).out
    assert "some for house-5a, which the network no longer has, and none for mill lane 4" in said

    def rename(old, new):
        return cli("history", "rename", old, new, "--config", night.path)

    assert "did you mean 'mill lane 4'" in rename("house-5a", "Mill Lane").err
    assert "still has a customer" in rename("house-5b", "Mill Lane 4").err
    assert "Names without a customer: house-5a" in rename("house-55", "Mill Lane 4").err
    assert "carried 14 days" in rename("house-5a", "Mill Lane 4").out
    said = cli("check", "--config", night.path).out
    assert "44 of 44 customers" in said
    assert "note" not in said
