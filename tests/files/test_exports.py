"""Describing a table, containers, checks on the values, and what an import tells its user."""

import gzip
import io
import zipfile
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
import xlsxwriter

from agent.errors import InputError
from agent.files.containers import sources_in
from agent.files.history.layout import layout_names, load_layout
from tests.files.test_history import ROWS, START, content, read, site, wide  # noqa: F401
from tests.support import ROOT, cli

TIMES = [f"2026-01-14 {hour:02}:00" for hour in range(6)]


def table(head, *rows):
    return "\n".join([head, *(f"{time},{row}" for time, row in zip(TIMES, rows, strict=False))]) + "\n"


def each_hour(heading, *rows):
    return f"time,meter,{heading},kWh\n" + "".join(f"{time},b,{row}\n" for time in TIMES[:2] for row in rows)


@pytest.fixture
def watts(tmp_path):
    def watts(text, name="h.csv", **flags):
        """Of customer b in each hour, with None for a gap; and all that the import says."""
        (tmp_path / name).write_text(text)
        found, files = read(tmp_path / name, **flags)
        values = [None if value != value else value for value in found["b", 20467]]
        while values[-1] is None:
            values.pop()
        return values, "\n".join(files.summary.lines())

    return watts


@pytest.mark.parametrize(
    ("text", "flags", "right", "said"),
    [
        (table("time,b (kWh)", 1, 65535, 2), {}, [1000, None, 2000], "placeholders"),
        (table("time,b (kWh)", 1, 900, 2), {}, [1000, None, 2000], "more power than their connection"),
        (table("time,b (kWh)", 500, 501, 0, 503, 504), {"cumulative": True}, [1000, None, None, 1000], "dropped out"),
        (table("time,b (kWh)", 500, 501, 0.5, 1), {"cumulative": True}, [1000, None, 500], "reset"),
        (table("time,b import (kW),b export (kW)", "1,0", ",0", "2,"), {}, [1000, None, 2000], "gaps"),
        (table("time,id,kW,Factor de potencia", "b,1,0.8", "b,2,0.9"), {}, [1000, 2000], "not used"),
        (table("time,id,kW,Tariff", *["b,1,Feed-in tariff"] * 2), {}, [1000, 1000], "not used"),
        (table("time,b,Status,Café,Status", "1,OK,0,Missing", "2,Fehlerfrei,1,OK"), {}, [1000, 2000], "quality"),
        (each_hour("Register", "Import total,3", "Import T1,1", "Import T2,2"), {}, [3000] * 2, "6.000 kWh in"),
        (each_hour("Register", "Consumption,3", "Max demand,9"), {}, [3000] * 2, "skipped"),
        (each_hour("Phase", "L1,1", "L2,1", "L3,2"), {}, [4000] * 2, "8.000 kWh in"),
        ("Created 2026-02-01 10:00 UTC+3\nT7, 400 kVA\n" + table("time,b", 1, 2), {}, [1000, 2000], "in UTC;"),
        (table("time,id,kW,DNO export (kW)", "b,1,5", "b,2,5"), {}, [1000, 2000], "without --export-column"),
        (table("Eindtijd,b", 0, 1, 2), {}, [1000, 2000], "ends from"),
        (table("time,b (kW)", 1, 1, 1, 1) + "2026-01-14 01:20,7\n", {}, [1000] * 4, "off their grid"),
        (table("time,meter,kW,CT ratio,note", "b,1,20,x", "b,2,20,y"), {}, [20000, 40000], "not used: 1: 'note'"),
        ("Multiplier: 10\n" + table("time,b (kW)", 1, 2), {}, [10000, 20000], "multiplied by 10"),
        (table("time,meter,kW,time zone", "b,1,+00:00", "b,2,UTC"), {}, [1000, 2000], "3.000 kWh in"),
        (table("time,id,kW,flag", "b,1,A", "b,0,X9", "b,1,A"), {"missing_word": "x9"}, [1000, None, 1000], "gaps"),
        (
            table("t,x (kW),y (kW)", "1,3", "2,0"),
            {"meter": "b", "value_column": "x", "export_column": "#3"},
            [-2000, 2000],
            "3.000 kWh in, 3.000 kWh out",
        ),
        (table("time,Lieferung (kWh)", 1, 2), {"meter": "b", "direction": "export"}, [-1000, -2000], "only export"),
    ],
)
def test_whatever_changes_the_meaning_is_used_and_said(watts, text, flags, right, said):
    found, told = watts(text, **flags)
    assert found == right, told
    assert said in told, told


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (table("time,id,kW,flag", "b,1,A", "b,0,X9", "b,1,A"), "--missing-word 'X9'"),
        (table("time,id,kW,direction", "b,1,up", "b,2,up"), "--import-word 'up'"),
        (table("time,id,Lieferung (kWh)", "b,1", "b,2"), "--direction export"),
        (table("time,id,x (kW),y (kW)", "b,1,2", "b,2,3"), "(?s)#3 'x .kW.': 1 | 2.*--value-column"),
        (table("time,kWh", 1, 2), "--meter CUSTOMER"),
        (table("time,id,kW,Segment", "b,1,Producer", "Café,2,Consumer"), "--direction-column 'Segment'"),
        (table("time,id,kW,CT ratio", "b,1,200/5", "b,2,200/5"), "--ignore-column 'CT ratio'"),
        (table("time,id,kW,Allforio", "b,1,0", "b,0,1", "b,0,2", "b,0,3"), "--export-column 'Allforio'"),
        ("Read on,Billed on,Time,b\n2026-01-14,2026-01-16,00:00,1\n2026-01-14,2026-01-16,01:00,2", "--time-column"),
        ("Contracted power: 9.2 kW\n" + table("time,id,Consumption", "b,1", "b,2"), "--unit kW or"),
        ("time,b (kWh)\n" + "".join(f"{1768348800 + 1800 * k},{(k % 48) ** 1.5 / 99}\n" for k in range(96)), "--cumul"),
        ("Feed-in meter\n" + table("time,b (kW)", 1, 2), "--direction"),
    ],
)
def test_a_doubt_stops_the_import_and_names_the_flag(watts, text, flag):
    with pytest.raises(InputError, match=flag):
        watts(text)


def test_files_that_disagree_are_reported_and_an_actual_beats_a_later_estimate(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.zip", "w") as archive:
        archive.writestr("first.csv", table("time,id,kW,quality", "b,1,actual", "b,2,actual"))
        archive.writestr("second.csv", table("time,id,kW,quality", "b,5,estimated", "b,3,actual"))
    found, files = read(tmp_path / "h.zip")
    assert found["b", 20467][:2] == [1000, 3000]
    assert any("files disagree" in line and "(1 intervals" in line for line in files.summary.lines())


def test_a_zone_that_may_or_may_not_have_summer_time_is_asked_for_in_summer(watts):
    text = table("Time (GMT),b", 1, 2)
    london = ZoneInfo("Europe/London")
    assert watts(text, site_zone=london)[0] == [1000, 2000]
    with pytest.raises(InputError, match=r"says GMT.*on BST then.*--timezone"):
        watts(text.replace("-01-", "-07-"), site_zone=london)


def test_files_with_the_same_headings_are_netted_by_their_names(tmp_path, watts):
    with zipfile.ZipFile(tmp_path / "h.zip", "w") as archive:
        archive.writestr("Café_import.csv", table("time,Consumption (kWh)", 1, 0))
        archive.writestr("Café_export.csv", table("time,Consumption (kWh)", 0, 2))
    assert read(tmp_path / "h.zip")[0]["café", 20467][:2] == [1000, -2000]
    assert watts(table("time,b", 1, 2), "export.csv")[0] == [1000, 2000]


def test_a_workbook_has_real_dates_and_a_sheet_for_each_meter(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "h.xlsx", {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        book.add_worksheet("About").write(0, 0, "Your data")
        for column, name in ((1, "Café"), (2, "b")):
            (sheet := book.add_worksheet(name)).write_row(0, 0, ["time", "kW"])
            for number, row in enumerate(ROWS, 1):
                sheet.write_row(number, 0, [row[0].replace(tzinfo=None), row[column]])
    (tmp_path / "h.csv").write_text(wide())
    assert read(tmp_path / "h.xlsx")[0] == read(tmp_path / "h.csv")[0]


def feed(doctype=""):
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{1768348800 + 3600 * k}</start></timePeriod>"
        f"<value>{k + 1}</value></IntervalReading>"
        for k in range(2)
    )
    kind = "<ReadingType><uom>72</uom><powerOfTenMultiplier>3</powerOfTenMultiplier></ReadingType>"
    entries = (
        f"<entry><content>{part}</content></entry>" for part in (kind, f"<IntervalBlock>{readings}</IntervalBlock>")
    )
    return f'<?xml version="1.0"?>{doctype}<feed xmlns="http://naesb.org/espi">{"".join(entries)}</feed>'


def test_green_button_xml_is_read_and_its_entities_are_refused(watts):
    assert watts(feed(), "b.xml")[0] == [1000, 2000]
    with pytest.raises(InputError, match="entities"):
        watts(feed('<!DOCTYPE feed [<!ENTITY a "text">]>'), "b.xml")


@pytest.mark.parametrize("kind", ["gzip", "zip", "nested", "workbook"])
def test_what_unpacks_past_the_limit_is_refused(tmp_path, kind):
    large = b"0" * 3 * 2**20
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "xl/workbook.xml" if kind == "workbook" else "a", gzip.compress(large) if kind == "nested" else large
        )
    (tmp_path / "h").write_bytes(gzip.compress(large) if kind == "gzip" else packed.getvalue())
    with pytest.raises(InputError, match="limit of 2 MiB"):
        sources_in(tmp_path / "h", most_bytes=2 * 2**20)


def test_every_built_in_layout_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "history.md").read_text()
    assert len(layout_names()) == 10
    assert all(load_layout(name).marks and f"`{name}`" in manual for name in layout_names())


def test_a_dry_run_stores_nothing_and_its_saved_layout_stands_for_the_flags(site, tmp_path):  # noqa: F811
    (tmp_path / "h.csv").write_text(table("Amser,Rhif,A,B", "house-2a,1,3", "house-2a,2,0"))
    command = ("history", "import", tmp_path / "h.csv", "--config", site)
    layout = tmp_path / "mine.toml"
    flags = "--value-column", "A", "--export-column", "B", "--unit", "kWh", "--stamp", "end"
    tried = cli(*command, *flags, "--dry-run", "--save-layout", layout).out
    assert not site.with_suffix(".db").exists()
    held = "2026-01-13T23:00:00Z to 2026-01-14T01:00:00Z, in intervals of 60 minutes: 3.000 kWh in, 3.000 kWh out"
    assert held in tried and "ends from 'Amser', in UTC" in tried
    assert held in cli(*command, "--layout", layout).out
    layout.write_text("stamp = 'middle'\nvalue_colum = 'A'")
    assert all(word in cli(*command, "--layout", layout).err for word in ("stamp", "value_colum"))


def test_exported_history_imports_to_the_same(site, tmp_path):  # noqa: F811
    rows = [(time, a, b) for time, a, b in ROWS if time.hour != 5]
    (tmp_path / "h.csv").write_text(wide(head="time,house-2a,house-2a (kvar)", rows=rows))
    (tmp_path / "v.csv").write_text("time,house-3a.2\n" + "".join(f"{time},{230 + a}\n" for time, a, _ in ROWS))
    cli("history", "import", tmp_path / "h.csv", "--config", site)
    cli("history", "import", tmp_path / "v.csv", "--config", site, "--voltages")
    before = content(site)[0]
    cli("export", "history", "--config", site, "--out", tmp_path / "out.csv")
    day = cli("export", "history", "--config", site, "--from", START.date() + timedelta(days=2)).out.splitlines()
    assert day[0] == "time,house-2a (kW),house-2a (kvar),house-3a.2 (V)"
    assert len(day) == 49
    site.with_suffix(".db").unlink()
    cli("history", "import", tmp_path / "out.csv", "--config", site)
    assert sorted(content(site)[0]) == sorted(before)
    assert len(before) == 9
