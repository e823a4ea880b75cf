"""What a record says of a site, and what the site then needs. The messages go straight into the database."""

import json
import math

import pytest

from agent.fleet import intake
from agent.fleet.rows import as_row
from agent.fleet.schema import open_fleet
from agent.fleet.sites import NEEDS, SiteState, read_sites
from agent.fleet.upkeep import Retention, Upkeep
from agent.messaging.payloads import AlarmMessage, PhaseLoad, QualityField, VoltageRange
from agent.moments import moment
from benchmarks.sites import record
from tests.support import NOON

ROOT_3 = math.sqrt(3)


def point(volts, phase=1, sd=0.1, bus="end"):
    return VoltageRange(bus=bus, phase=phase, lowest=0.99 * volts, mean=volts, highest=1.01 * volts, sd=sd)


def minute(*points, **changes):
    """It ends at noon."""
    return record(1, NOON - 60, customers=3).model_copy(update={"voltages": list(points), **changes})


def row_of(message):
    return as_row("a", "estimate", message.encode(), NOON)


@pytest.fixture
def needs(tmp_path, closing):
    """Stores messages as heard at noon, and gives the kind, or another part, of each of the site's needs."""
    db = closing(open_fleet(str(tmp_path / "fleet.db"), write=True))

    def needs(*messages, now=NOON, part="kind"):
        kinds = ["alarm" if isinstance(message, AlarmMessage) else "estimate" for message in messages]
        rows = [as_row("a", kind, message.encode(), NOON) for kind, message in zip(kinds, messages, strict=True)]
        intake.store(db, rows, [], NOON)
        Upkeep(Retention(30, 400)).tend(db, now)
        (site,) = read_sites(db, now)
        return [getattr(need, part) for need in site.needs]

    return needs


def test_a_voltage_between_two_of_three_phases_is_divided_by_root_three():
    row = row_of(minute(point(230, 1), point(231, 3), point(240 * ROOT_3, 12, sd=ROOT_3, bus="welder")))
    assert row.highest == pytest.approx(240)
    assert row.highest_sd == pytest.approx(1)
    assert row.highest_at == "bus welder"
    assert row.lowest == 230
    assert row.lowest_sd == 0.1


def test_a_voltage_between_the_legs_of_a_split_phase_supply_is_halved():
    row = row_of(minute(point(120, 1), point(121, 2), point(236, 12, sd=0.8)))
    assert row.lowest == 118
    assert row.lowest_sd == 0.4
    assert row.highest == 121


def test_a_voltage_between_the_phases_of_a_two_phase_supply_is_divided_by_root_three():
    assert row_of(minute(point(230, 1), point(231, 2), point(225 * ROOT_3, 12))).lowest == pytest.approx(225)


def test_on_three_wires_the_voltages_between_phases_are_the_ordinary_ones():
    assert row_of(minute(point(228, 12), point(230, 23), point(233, 31))).highest == 233


def test_a_point_without_supply_is_counted_and_is_not_the_lowest():
    row = row_of(minute(point(230, 1), point(0, 2), point(235, 3)))
    assert row.dead_points == 1
    assert row.lowest == 230


def test_a_record_gives_the_load_and_each_phases_mean_current():
    row = row_of(minute(point(230), mean_kva=39, peak_kva=50))
    assert row.mean_kva == 39
    assert row.peak_kva == 50
    assert [row.amperes_1, row.amperes_2, row.amperes_3] == [55, 56, 57]


def test_a_stale_record_gives_no_figures():
    row = row_of(minute(point(230), point(0), quality=QualityField(state="stale"), valid_seconds=0))
    assert {row.lowest, row.highest, row.mean_kva, row.peak_kva, row.amperes_1} == {None}
    assert row.dead_points == 0


@pytest.mark.parametrize(
    ("lowest", "highest", "expected"),
    [
        (point(230), point(253.1), ["voltage"]),
        (point(230), point(251.1, sd=1), ["voltage-possible"]),  # its band reaches 253.06 V
        (point(230), point(251.0, sd=1), []),  # 252.96 V
        (point(206.9), point(230), ["voltage"]),
        (point(208.9, sd=1), point(230), ["voltage-possible"]),  # 206.94 V
        (point(209.0, sd=1), point(230), []),  # 207.04 V
    ],
)
def test_a_voltage_is_possibly_outside_where_only_its_band_passes_a_limit(needs, lowest, highest, expected):
    assert needs(minute(lowest, highest)) == expected


@pytest.mark.parametrize(
    ("volts", "expected"), [(125, []), (127, ["voltage"]), (113, ["voltage"]), (435, []), (445, ["voltage"])]
)
def test_a_site_that_tells_no_limits_gets_the_default_rule_for_its_voltage(needs, volts, expected):
    assert needs(minute(point(volts))) == expected


@pytest.mark.parametrize(
    ("kind", "certainty", "need"),
    [
        ("neutral-broken", "possible", "neutral"),
        ("hot-joint", "likely", "fault"),
        ("phase-loss", None, "supply"),
        ("supply-loss", None, "supply"),
        ("undervoltage", "likely", "voltage"),
        ("unbalance", "likely", "voltage"),
        ("overvoltage", "possible", "voltage-possible"),
        ("line-overload", "likely", "overload"),
        ("transformer-overload", "possible", "loading"),
        ("sensor", None, "fault"),
        ("storage", None, "fault"),
    ],
)
def test_each_kind_of_alarm_gives_its_need(needs, kind, certainty, need):
    alarm = AlarmMessage(
        time=moment(NOON), seq=1, stream="a", state="raised", kind=kind, subject="x", message=kind, certainty=certainty
    )
    assert needs(minute(point(230)), alarm) == [need]


@pytest.mark.parametrize(("length", "patience"), [(10, 240), (60, 240), (900, 2760)])
def test_a_site_is_silent_after_three_records_time_and_a_minute_but_four_minutes_at_least(needs, length, patience):
    last = minute(point(230), start=moment(NOON - length), valid_seconds=length)
    assert needs(last, now=NOON + patience - 1) == []
    assert needs(now=NOON + patience + 1) == ["silent"]


@pytest.mark.parametrize(
    ("amperes", "expected"), [(159, []), (161, ["loading"]), (199, ["loading"]), (201, ["overload"])]
)
def test_the_transformers_fullest_phase_is_a_need_past_80_and_100_percent(needs, monkeypatch, amperes, expected):
    monkeypatch.setattr(SiteState, "rated_amperes", 200.0)
    loading = tuple(
        PhaseLoad(phase=phase, mean_kva=0.23 * each, mean_amperes=each, peak_amperes=300)
        for phase, each in enumerate((10, amperes, 10), 1)
    )
    assert needs(minute(point(230), loading=loading)) == expected


def test_a_voltage_that_was_outside_is_a_need_for_a_day(needs):
    assert needs(minute(point(260), start=moment(NOON - 600), valid_seconds=600), now=NOON + 23 * 3600) == [
        "silent",
        "voltage-earlier",
    ]
    assert needs(now=NOON + 23 * 3600, part="words")[1] == "outside limits for 10 min in the last day"
    assert needs(now=NOON + 25 * 3600) == ["silent"]


def test_a_sites_latest_record_is_stored_by_name_and_an_earlier_one_does_not_replace_it(database, closing):
    db = closing(open_fleet(database, write=True))
    earlier = row_of(record(1, NOON - 120, customers=3))
    later = row_of(record(2, NOON - 60, customers=3))
    intake.store(db, [later, earlier], [], NOON)
    intake.store(db, [earlier], [], NOON)
    stored = json.loads(db.run("SELECT latest FROM sites")[0][0])
    assert stored["seq"] == 2
    (site,) = read_sites(db, NOON)
    assert site.latest == later._replace(body=b"")


def test_a_broken_neutral_is_the_gravest_need():
    assert NEEDS[0] == "neutral"
