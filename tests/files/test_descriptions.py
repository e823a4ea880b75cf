"""What describes a customer, a meter or a file is never a measurement, and hides none."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from agent.errors import InputError
from agent.files.containers import sources_in
from agent.files.history.importer import HistoryFiles
from agent.files.history.layout import Layout
from agent.files.history.spool import Options
from agent.files.text import Dialect

CUSTOMERS = ["ash", "elm", "oak"]
START = datetime(2026, 1, 14, tzinfo=UTC)
BRUSSELS = ZoneInfo("Europe/Brussels")
SIZES = ["3.68", "5", "9.2", "0", ""]
NUMBERS = ["1900012345678", "1900012345679", ""]
#: Headings, with the cells that a customer may have. No list of words has Welsh or Polish.
DESCRIPTIONS = {
    "export_limit_kw": SIZES,
    "Terfyn allforio (kW)": SIZES,
    "DNO export (kW)": SIZES,
    "Einspeiseleistung (kW)": SIZES,
    "Moc umowna (kW)": SIZES,
    "inverter_kw": SIZES,
    "Speicher (kWh)": SIZES,
    "tariff_multiplier": ["1.5", "2"],
    "annual_export_kwh": ["2900", "3500", ""],
    "Defnydd blynyddol (kWh)": ["2900", "3500", ""],
    "export_mpan": NUMBERS,
    "export meter": NUMBERS,
    "fuse": ["60", "100"],
    "supply_voltage": ["230", "400"],
    "capacity_unit": ["kW", "kVA"],
    "tariff": ["Standard", "Feed-in", "Smart Export Guarantee"],
    "status": ["active", "vacant"],
    "credit_status": ["good", "bad"],
    "address": ["1 Export Road", "Blindern 4"],
    "roof direction": ["south", "south-west"],
    "ct": ["yes", "no"],
    "contract_start": ["2019-04-01", "2021-06-15"],
}
TITLES = [
    "Exported by the metering office, 15/01/2026 10:00 CET",
    "Report prepared by J. Smith on 15/01/2026 10:00 UTC+3",
    "Export limit: 3.68 kW",
    "Annual consumption: 3500 kWh",
    "Tariff: Feed-in",
    "Billing period end: 2026-01-31",
]


@pytest.fixture
def stored(tmp_path):
    def stored(files, zone=UTC, **flags):
        """The watts of each series, from the start of its first day, and without gaps."""
        if isinstance(files, str):
            files = {"in.csv": files}
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        history = HistoryFiles(CUSTOMERS, Options(Dialect(), zone, Layout(**flags)))
        history.read([source for name in files for source in sources_in(tmp_path / name)])
        found = {}
        for name, day, watts in history.records():
            found.setdefault(name, {})[day] = [None if np.isnan(value) else round(value) for value in watts.tolist()]
        return found

    return stored


def values_of(found, series="ash"):
    return [value for day in found[series].values() for value in day if value is not None]


def as_csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def hourly(headings, *columns):
    """Of the customer ash."""
    rows = [["ash", START + timedelta(hours=k), *cells] for k, cells in enumerate(zip(*columns, strict=True))]
    return as_csv([["meter", "time", headings], *rows])


def random_history(chance):
    """The headings, and the rows. Each starts with its customer and its time."""
    unit = chance.choice(["kW", "kWh"])
    load = chance.choice([lambda: 0.5, *[lambda: round(chance.uniform(0.1, 1.5), 3)] * 3])
    export = chance.choice([lambda: 0, lambda: 0.2, lambda: round(chance.uniform(0, 1), 3)])
    headings, cells = chance.choice(
        [
            ([unit], lambda: [[load()]]),
            (["value", "unit"], lambda: [[load(), unit]]),
            ([f"import_{unit}", f"export_{unit}"], lambda: [[load(), export()]]),
            (["direction", unit], lambda: [["import", load()], ["export", export()]]),
        ]
    )
    times = [START + timedelta(minutes=30 * k) for k in range(chance.choice([4, 30]))]
    times = chance.choice([times, [time.replace(tzinfo=None) for time in times]])
    customers = CUSTOMERS[: chance.choice([1, 3])]
    rows = [[customer, time, *own] for customer in customers for time in times for own in cells()]
    if chance.random() < 0.5:
        rows.sort(key=lambda row: row[1])
    return ["meter", "time", *headings], rows


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_descriptive_columns_a_title_and_the_files_name_never_change_what_is_stored(stored, first):
    for seed in range(first, first + 50):
        chance = random.Random(seed)
        headings, rows = random_history(chance)
        right = stored(as_csv([headings, *rows]))
        middle = sorted(row[1] for row in rows)[len(rows) // 2]
        for heading in chance.sample(sorted(DESCRIPTIONS), 3):
            before = {customer: chance.choice(DESCRIPTIONS[heading]) for customer in CUSTOMERS}
            after = before | {chance.choice(CUSTOMERS): chance.choice(DESCRIPTIONS[heading])}
            headings.append(heading)
            for row in rows:
                row.append((before if row[1] < middle else after)[row[0]])
        name = chance.choice(["export.csv", "products.csv", "solar_trial.csv", "load.csv"])
        text = chance.choice(TITLES) + "\n" + as_csv([headings, *rows])

        assert stored({name: text}) == right, f"seed {seed}: {name}\n{text[:400]}"


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        (hourly("kWh,Solar export (kWh)", [1, 0], [0, 2]), [1000, -2000]),
        (hourly("kWh,Solar export (kWh)", [1, 2, 3], [0.5] * 3), [500, 1500, 2500]),
        (hourly("kW,Solar export (kW)", [0, 0, 0, 1], [3, 3, 3, 0]), [-3000, -3000, -3000, 1000]),
        (hourly("kW,Solar export (kW),DNO export (kW)", [1] * 4, [0, 2, 3, 0], [5] * 4), [1000, -1000, -2000, 1000]),
        (hourly("kW,Solar export (kW)", [1, 2, 1], [0.25] * 3), [750, 1750, 750]),
        (hourly("kW,Solar export (kW)", [1, 2, 1], [0, 0, 3]), [1000, 2000, -2000]),
        (hourly("kW,DNO export (kW)", [1, 2] * 30, [4] * 20 + [5] * 20 + [4] * 20), [1000, 2000] * 30),
        (hourly("kW,export_kw", [1, 2, 3], [0.5] * 3), [500, 1500, 2500]),
        (hourly("Llwyth (kWh),Solar export (kWh)", [1] * 4, [0, 2, 3, 0]), [1000, -1000, -2000, 1000]),
        (hourly("Llwyth (kW),contracted_kw", [1] * 3, [9] * 3), [1000] * 3),
        (hourly("Llwyth (kW),Terfyn (kW)", [1, 2, 1], [9] * 3), [1000, 2000, 1000]),
        (hourly("kWh,generation_kw", [1, 2, 1], [4] * 3), [1000, 2000, 1000]),
        (hourly("kW,export_limit_kw", [1, 2, 1, 2], [5, 3, 4, 1]), [1000, 2000, 1000, 2000]),
        (hourly("kWh,Total export (kWh)", [1, 2, 1], [1200] * 3), [1000, 2000, 1000]),
        (hourly("kWh,mean kW", [1, 2, 1], [1, 2, 1]), [1000, 2000, 1000]),
        (hourly("kWh,cumulative_kwh", [1, 2, 1], [11, 13, 14]), [1000, 2000, 1000]),
        (hourly("kWh,status", [1, 2, 0, 0], ["active", "active", "vacant", "vacant"]), [1000, 2000, 0, 0]),
        (hourly("kWh,meter status", [1, 2, 3, 4], ["ok", "ok", "invalid", "invalid"]), [1000, 2000]),
        (hourly("kWh,AMI status", [1, 2, 0, 0], ["ok", "ok", "missing", "missing"]), [1000, 2000]),
    ],
)
def test_a_measurement_is_told_from_a_description(stored, text, watts):
    assert values_of(stored(text)) == watts


def test_a_limit_is_known_though_the_first_rows_have_none(stored, monkeypatch):
    monkeypatch.setattr("agent.files.containers.BLOCK", 300)
    text = hourly("kW,DNO export (kW)", [1, 2] * 12, [""] * 20 + [5] * 4)
    assert values_of(stored(text)) == [1000, 2000] * 12


def test_export_is_known_though_the_first_rows_have_none(stored, monkeypatch):
    monkeypatch.setattr("agent.files.containers.BLOCK", 300)
    text = hourly("kW,Solar export (kW)", [1] * 24, [0] * 20 + [2, 3, 2, 0])
    assert values_of(stored(text))[-4:] == [-1000, -2000, -1000, 1000]


def test_a_limit_is_no_export_beside_a_named_column_or_a_meters_own(stored):
    named = hourly("Llwyth,DNO export (kW)", [1, 2, 1], [5] * 3)
    wide = "time,ash,ash (DNO export kW)\n" + "".join(f"2026-01-14 0{k}:00,{k},5\n" for k in range(3))
    assert values_of(stored(named, value_column="Llwyth", unit="kw")) == [1000, 2000, 1000]
    assert values_of(stored(wide)) == [0, 1000, 2000]


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (hourly("Llwyth,Terfyn (kW)", [1, 2, 1], [9] * 3), "--value-column"),
        (hourly("kWh,Allforio (kWh)", [1, 0, 0, 1], [0, 2, 1, 0]), "--export-column"),
        (hourly("kWh,Allforio (kWh)", [1, 1, 0, 0], [0, 0, 2, 2]), "--export-column"),
        (hourly("Llwyth (kW),Allforio (kW)", [0] * 3, [1, 3, 2]), "--export-column"),
        (hourly("kWh,tariff", [1, 2], ["Export"] * 2), "--direction-column"),
    ],
)
def test_what_the_values_leave_open_stops_the_import(stored, text, flag):
    with pytest.raises(InputError, match=flag):
        stored(text)


def test_a_files_name_alone_does_not_turn_the_sign(stored):
    files = {"feed_in_trial.csv": hourly("kWh", [1, 2, 1])}
    with pytest.raises(InputError, match="--direction import or --direction export"):
        stored(files)
    assert values_of(stored(files, direction="import")) == [1000, 2000, 1000]


def test_a_name_for_export_holds_beside_one_for_import(stored):
    files = {"ash_import.csv": hourly("kWh", [1, 0]), "ash_export.csv": hourly("kWh", [0, 2])}
    assert values_of(stored(files)) == [1000, -2000]


def test_a_name_for_export_holds_for_values_that_follow_the_sun(stored):
    assert sum(values_of(stored({"ash_generation.csv": hourly("kWh", [0] * 10 + [1, 2, 1] + [0] * 11)}))) == -4000


def test_a_name_for_export_does_not_hold_for_a_net_load_or_for_homes_that_draw_day_and_night(stored):
    homes = "time,ash,elm\n" + "".join(f"2026-01-14 {k:02}:00,1,{1 + k % 3}\n" for k in range(24))
    assert values_of(stored({"feed_in_trial.csv": hourly("kWh", [1, -2])})) == [1000, -2000]
    assert values_of(stored({"feed_in_trial.csv": homes})) == [1000] * 24


DRAWN = [1, 2, 3] * 24
SUN = ([0] * 10 + [1, 3, 2] + [0] * 11) * 3
NET = [1000 * (drawn - made) for drawn, made in zip(DRAWN, SUN, strict=True)]
LOAD = [1000 * drawn for drawn in DRAWN]


@pytest.fixture
def said(tmp_path):
    def said(text, name="in.csv"):
        """The notes of an import."""
        (tmp_path / name).write_text(text)
        history = HistoryFiles(CUSTOMERS, Options(Dialect(), UTC, Layout()))
        history.read(list(sources_in(tmp_path / name)))
        return "\n".join(history.notes.lines())

    return said


@pytest.mark.parametrize(
    "headings",
    [
        "Import (kW),Battery export (kW)",
        "Import (kW),Contract export (kW)",
        "Import (kW),Einspeisung Installation (kW)",
        "Installation load (kW),Export (kW)",
        "Load (kW) year 2026,Export (kW)",
    ],
)
def test_a_power_that_moves_is_measured_though_its_heading_speaks_of_the_customer(stored, headings):
    assert values_of(stored(hourly(headings, DRAWN, SUN))) == NET


@pytest.mark.parametrize("heading", ["Installation load (kW)", "Load under limit (kW)"])
@pytest.mark.parametrize("beside", ["kvar", "Voltage"])
def test_the_only_power_is_never_left_out(stored, heading, beside):
    assert values_of(stored(hourly(f"{heading},{beside}", DRAWN, [229, 231] * 36))) == LOAD


def test_a_limit_that_moves_is_left_out_with_a_warning(said):
    notes = said(hourly("kW,export_limit_kw", DRAWN, SUN))
    assert "warning: columns that move, and are left out as limits by their headings: 1: 'export_limit_kw'" in notes


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Monthly export (kWh)", [30] * 72),
        ("Total export (kWh)", [30] * 72),
        ("PV generation estimate (kWh)", [9.5] * 72),
        ("Daily export (kWh)", [8.2] * 24 + [0] * 24 + [6.1] * 24),
        ("DNO export (kW)", [3.68] * 24 + [0] * 24 + [3.68] * 24),
        ("PV generator (W)", [400] * 72),
    ],
)
def test_export_that_stands_still_beside_a_moving_load_is_left_out_with_a_warning(stored, said, heading, cells):
    text = hourly(f"{'kWh' if 'kWh' in heading else 'kW'},{heading}", DRAWN, cells)
    assert values_of(stored(text)) == LOAD
    assert "warning: columns that stand still" in said(text)


def test_a_days_total_stands_still_however_many_days_there_are(stored):
    totals = [day % 7 for day in range(60) for _ in range(24)]
    assert values_of(stored(hourly("kWh,Daily export (kWh)", DRAWN * 20, totals))) == LOAD * 20


def test_a_constant_export_is_subtracted_when_it_is_named(stored):
    text = hourly("kWh,CHP export (kWh)", DRAWN, [2] * 72)
    assert values_of(stored(text, export_column="CHP export (kWh)")) == [-1000, 0, 1000] * 24


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (hourly("Installation load (kW),Heat pump (kW)", DRAWN, DRAWN[::-1]), "--value-column"),
        (hourly("Installation load (kW),Export (kW)", [2] * 72, SUN), "--value-column"),
        (hourly("Load under limit (kW),Export (kW)", DRAWN, SUN), "--value-column"),
        (hourly("contracted_kw,export_limit_kw", [9] * 72, [4] * 72), "--value-column"),
        (hourly("Import (kWh),Hydro export (kWh)", [0] * 72, [2] * 72), "--export-column"),
        (hourly("kWh,Customer type", DRAWN, ["Export"] * 72), "--direction-column"),
        (hourly("kWh,Category", DRAWN, ["Generation"] * 72), "--direction-column"),
        ("Product: Export energy\n" + hourly("kWh", DRAWN), "--direction import"),
        ("Category: Export\n" + hourly("kWh", DRAWN), "--direction import"),
        ("Note: values are export\n" + hourly("kWh", DRAWN), "--direction import"),
    ],
    ids=lambda text: text.partition("\n")[0],
)
def test_a_heading_that_the_values_do_not_bear_out_stops_the_import(stored, text, flag):
    with pytest.raises(InputError, match=flag):
        stored(text)


@pytest.mark.parametrize(
    ("heading", "factor"),
    [("Customer multiplier", 40), ("Installed multiplier", 40), ("Rate multiplier", 1), ("Loss multiplier", 1)],
)
def test_a_multiplier_holds_unless_it_is_of_a_price_or_of_losses(stored, heading, factor):
    assert values_of(stored(hourly(f"kWh,{heading}", [1, 2], [40, 40]))) == [1000 * factor, 2000 * factor]


@pytest.mark.parametrize("name", ["pv_generation.csv", "pv_export.csv"])
@pytest.mark.parametrize("standby", [0.002, -0.002])
def test_the_night_is_judged_against_the_peak(stored, name, standby):
    assert min(values_of(stored({name: hourly("kW", [made or standby for made in SUN])}))) == -3000


@pytest.mark.parametrize("name", ["wind_generation.csv", "Einspeisung_BHKW.csv", "generation_january.csv"])
def test_generators_that_run_day_and_night_are_not_taken_as_load(stored, name):
    with pytest.raises(InputError, match="--direction import or --direction export"):
        stored({name: day_and_night()})


def test_a_factory_that_rests_at_night_is_not_taken_as_export(stored):
    with pytest.raises(InputError, match="--direction import or --direction export"):
        stored({"production_hall.csv": hourly("kW", SUN)})


def test_homes_in_a_trial_are_taken_as_load_with_a_warning(said):
    assert "warning: files named for export" in said(day_and_night(), "feed_in_trial.csv")


def day_and_night():
    return "time,ash,elm\n" + "".join(f"2026-01-14 {k:02}:00,1,{1 + k % 3}\n" for k in range(24))


@pytest.mark.parametrize(
    ("title", "zone"),
    [
        ("Exported data in UTC 12/01/2026 00:00 UTC - 14/01/2026 00:00 UTC", UTC),
        ("Exported data 12/01/2026 00:00 - 14/01/2026 00:00 UTC, all the meters of the street", UTC),
        ("Created in UTC at 10:00 for ACME", UTC),
        ("Generated 15/01/2026 10:00 (UTC times)", UTC),
        ("Exported by the metering office, 15/01/2026 10:00 UTC", BRUSSELS),
    ],
)
def test_a_titles_zone_holds_unless_it_is_only_that_of_the_files_making(stored, title, zone):
    assert stored(f"{title}\n{day_and_night()}", BRUSSELS) == stored(day_and_night(), zone)


def over_three_days(heading, first_day, spelled):
    times = [datetime.fromisoformat(f"{first_day}T00:00Z") + timedelta(hours=k) for k in range(72)]
    return as_csv([[heading, "ash"], *([spelled(time), 1 + k % 5] for k, time in enumerate(times))])


def on_the_clock(time):
    return time.astimezone(BRUSSELS).replace(tzinfo=None)


@pytest.mark.parametrize(
    ("heading", "first_day", "spelled"),
    [
        ("time (EST)", "2026-07-01", str),
        ("time (CET/CEST)", "2026-07-01", on_the_clock),
        ("time (CET or CEST)", "2026-01-14", on_the_clock),
        ("time (CET)", "2026-03-28", on_the_clock),
        ("time (CET)", "2026-10-24", on_the_clock),
    ],
)
def test_a_zones_name_needs_no_flag_where_the_times_settle_it(stored, heading, first_day, spelled):
    right = stored(over_three_days("time", first_day, str))
    assert stored(over_three_days(heading, first_day, spelled), BRUSSELS) == right


@pytest.mark.parametrize("first_day", ["2026-03-28", "2026-10-24"])
def test_times_that_stay_on_cet_over_a_clock_change_need_the_flag(stored, first_day):
    text = over_three_days("time (CET)", first_day, lambda time: time.replace(tzinfo=None) + timedelta(hours=1))
    with pytest.raises(InputError, match="--timezone"):
        stored(text, BRUSSELS)
