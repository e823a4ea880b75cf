"""One known history, written in random ways, is read back equal or refused with a flag."""

import csv
import gzip
import io
import random
import zipfile
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import xlsxwriter

from agent.errors import InputError
from agent.files.containers import sources_in
from agent.files.history.importer import HistoryFiles
from agent.files.history.layout import Layout
from agent.files.history.spool import Options
from agent.files.text import Dialect
from tests.support import LONG

CUSTOMERS = ["Müller 4", "h7"]
#: Each zone with days on which its clocks change, and one on which day and month cannot be told apart.
ZONES = {
    "UTC": ["2026-01-13", "2026-02-03"],
    "Europe/Brussels": ["2026-03-28", "2026-10-24", "2026-02-03"],
    "America/New_York": ["2026-03-07", "2026-10-31"],
    "Australia/Adelaide": ["2026-04-04", "2026-10-03"],
}
#: Meter, start, end, date, time of day, value, import, export and direction. No list of words has the last language.
LANGUAGES = [
    ["meter", "time", "interval end", "date", "time", "value", "import", "export", "direction"],
    ["Zähler", "Beginn", "Ende", "Datum", "Uhrzeit", "Wert", "Bezug", "Einspeisung", "Richtung"],
    ["Compteur", "Début", "Fin", "Jour", "Heure", "Valeur", "Consommation", "Injection", "Sens"],
    ["Mesurydd", "Amser", "Diwedd", "Dyddiad", "Awr", "Gwerth", "Mewnforio", "Allforio", "Cyfeiriad"],
]
DATES = {"%Y-%m-%d": None, "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy", "%d.%m.%Y": "dmy", "%d-%b-%Y": None}


@dataclass
class Export:
    """A random way to write the history, and all the flags that describe it."""

    seed: int

    def __post_init__(self):
        self.pick = pick = random.Random(self.seed).choice
        self.zone = ZoneInfo(zone := pick([*ZONES]))
        self.minutes = pick([15, 30, 30, 60] if "Aus" not in zone else [30])
        first = datetime.fromisoformat(pick(ZONES[zone])).replace(tzinfo=self.zone).astimezone(UTC)
        self.starts = [first + timedelta(minutes=self.minutes * k) for k in range(3 * 1440 // self.minutes)]
        self.watts = 40.0 * np.random.default_rng(self.seed).integers(-40, 120, (len(CUSTOMERS), len(self.starts)))
        self.words = pick(LANGUAGES)
        self.unit = pick(["kW", "kWh", "W", "Wh"])
        self.shape = pick(["wide", "long", "two columns", "direction rows", "file per meter"])
        self.stamps = pick(["start", "end", "both"])
        self.clock = pick(["offset", "UTC", "local", "local", "apart"])
        self.date = pick([*DATES])
        self.time = pick(["%H:%M", "%H:%M:%S", "%I:%M %p"])
        self.unit_in = pick(["heading", "title"] + ["column", "nowhere"] * (self.shape != "wide"))
        self.separator, self.decimal = pick([",.", ";,", "\t.", ";.", ",,", "|."])
        self.container = pick(["csv", "csv", "gz", "zip", "xlsx"])

    def time_cells(self, start):
        ends = {"start": [0], "end": [1], "both": [0, 1]}[self.stamps]
        times = [(start + k * timedelta(minutes=self.minutes)).astimezone(self.zone) for k in ends]
        if self.clock in ("offset", "UTC"):
            return [time.astimezone(UTC if self.clock == "UTC" else self.zone).isoformat() for time in times]
        if self.clock == "apart":
            return [times[0].strftime(self.date), *(time.strftime(self.time) for time in times)]
        return [time.strftime(f"{self.date} {self.time}") for time in times]

    def time_headings(self):
        _, start, end, date, clock, *_ = self.words
        own = {"start": [clock if self.clock == "apart" else start], "end": [end], "both": [start, end]}[self.stamps]
        return [date] * (self.clock == "apart") + own

    def heading(self, name):
        return f"{name} ({self.unit})" if self.unit_in == "heading" else name

    def tables(self):
        """By file name: the headings after those of the time, and for each interval its rows."""
        meter, *_, value, load, export, direction = self.words
        scale = (self.minutes / 60 if self.unit.endswith("h") else 1) / (1000 if self.unit[0] == "k" else 1)
        each = [dict(zip(CUSTOMERS, column.tolist(), strict=True)) for column in (self.watts * scale).round(6).T]
        if self.shape == "wide":
            return {"all": ([*map(self.heading, CUSTOMERS)], [[[*values.values()]] for values in each])}
        if self.shape == "file per meter":
            return {name: ([self.heading(value)], [[[values[name]]] for values in each]) for name in CUSTOMERS}
        headings, rows = {
            "long": ([self.heading(value)], lambda v: [[v]]),
            "two columns": ([self.heading(load), self.heading(export)], lambda v: [[max(v, 0.0), max(-v, 0.0)]]),
            "direction rows": (
                [direction, self.heading(value)],
                lambda v: [[load, max(v, 0.0)], [export, max(-v, 0.0)]],
            ),
        }[self.shape]
        return {
            "all": ([meter, *headings], [[[n, *row] for n, v in values.items() for row in rows(v)] for values in each])
        }

    def write(self, folder):
        for name, (headings, intervals) in self.tables().items():
            more = {"unit": self.unit} if self.unit_in == "column" else {}
            more |= self.pick([{}, {}, {"remarks": "checked by hand"}, {"quality": "A"}])
            rows = [
                [*self.time_cells(t), *row, *more.values()]
                for t, own in zip(self.starts, intervals, strict=True)
                for row in own
            ]
            head = [*map(self.pick([str, str, str.upper, str.lower]), [*self.time_headings(), *headings, *more])]
            title = (
                [[f"All values in {self.unit}"], []] if self.unit_in == "title" else self.pick([[], [["Report"], []]])
            )
            rows = rows[:: self.pick([1, 1, -1])]
            yield self.save(folder / name, [*title, head, *rows[:5], *self.pick([[], [[]]]), *rows[5:]])

    def save(self, path, rows):
        if self.container == "xlsx":
            with xlsxwriter.Workbook(path := path.with_suffix(".xlsx")) as book:
                sheet = book.add_worksheet()
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
            return path
        cells = ([str(c).replace(".", self.decimal) if isinstance(c, float) else c for c in row] for row in rows)
        csv.writer(text := io.StringIO(), delimiter=self.separator).writerows(cells)
        content = text.getvalue().encode(self.pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        path = path.with_suffix(".csv")
        if self.container == "zip":
            with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
                archive.writestr("readme.txt", "Your data, as asked for.")
                archive.writestr(path.name, content)
            return path.with_suffix(".zip")
        path = path.with_name(path.name + ".gz" * (self.container == "gz"))
        path.write_bytes(gzip.compress(content) if self.container == "gz" else content)
        return path

    def flags(self):
        meter, *_, value, load, export, direction = self.words
        times = self.time_headings()
        flags = {"unit": self.unit, "stamp": "end" if self.stamps == "end" else "start"}
        flags |= {"time_column": times[:-1] if self.stamps == "both" else times, "date_order": DATES[self.date]}
        flags |= {
            "decimal": "." if self.container == "xlsx" else self.decimal,
            "import_word": load,
            "export_word": export,
        }
        if self.shape not in ("wide", "file per meter"):
            flags |= {"meter_column": meter, "value_column": load if self.shape == "two columns" else value}
        flags |= {"export_column": export} if self.shape == "two columns" else {}
        return flags | ({"direction_column": direction} if self.shape == "direction rows" else {})

    def read(self, paths, **flags):
        if self.stamps == "end" and self.words is LANGUAGES[-1]:  # nothing in such a file shows it
            flags["stamp"] = "end"
        files = HistoryFiles(CUSTOMERS, Options(Dialect(), self.zone, Layout(**flags)))
        files.read([source for path in paths for source in sources_in(path)])
        return {
            (name, day * 86_400 + k * 86_400 // len(watts)): value
            for name, day, watts in files.records()
            for k, value in enumerate(watts.round(2).tolist())
            if not np.isnan(value)
        }

    def truth(self):
        times = [int(start.timestamp()) for start in self.starts]
        return {
            (n.lower(), t): w
            for n, own in zip(CUSTOMERS, self.watts.tolist(), strict=True)
            for t, w in zip(times, own, strict=True)
        }


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, 3000 if LONG else 100, 50))
def test_a_history_is_read_back_equal_or_refused_with_a_flag(tmp_path, first):
    refused = 0
    for export in map(Export, range(first, first + 50)):
        paths = [*export.write(tmp_path)]
        try:
            found = export.read(paths)
        except InputError as error:
            assert " --" in str(error), (export, error)
            found = export.read(paths, **export.flags())
            refused = refused + 1
        assert found == export.truth(), export
    assert 0 < refused < 35
