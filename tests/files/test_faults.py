"""Each export in the shared folder of faulty files gives the values that its README states."""

import csv
import math
import shutil
from datetime import datetime

import pytest

from tests.support import SHARED, cli, needs_shared

pytestmark = needs_shared
FOLDER = SHARED / "faults" / "files"
GAP = math.nan
VIENNA = "Europe/Vienna"
PACIFIC = "America/Los_Angeles"
MAP = " --map map.csv"
DAY = "2026-01-14T00:00"
EVE = "2026-01-13T23:00"
JUNE = "2026-06-14T"
NEM = "2026-01-13T14:00"
#: The folder, the arguments, the site's zone; and then c1's first interval, the minutes of each, and their kW.
RIGHT = [
    *(("containers", name, "UTC", DAY, 30, [1, 2]) for name in ("in.csv.gz", "in.xlsx", "with-readme.zip")),
    ("end-stamps-at-clock-change", "autumn.csv", VIENNA, "2025-10-25T23:00", 30, [1, 2, 3, 4, 5, 6, 7]),
    ("end-stamps-at-clock-change", "spring.csv", VIENNA, "2026-03-29T00:00", 30, [1, 2, 3, 4]),
    ("end-stamps-at-clock-change", "hourly.csv", VIENNA, "2025-10-25T22:00", 60, [1, 2, 3, 4, 5]),
    ("enedis", "in.csv" + MAP, "Europe/Paris", EVE, 30, [0.4, 1.2]),
    ("esb-hdf", "in.csv" + MAP, "Europe/Dublin", JUNE + "11:00", 30, [0.8, -1.5]),
    ("estimate-then-actual", "in.csv", "UTC", DAY, 30, [1, 2]),
    ("export-added-as-load", "in.csv" + MAP, "UTC", JUNE + "12:00", 60, [-1.9, -1.5]),
    ("export-added-as-load", "in.csv --meter c1", "UTC", JUNE + "12:00", 60, [-1.9, -1.5]),
    ("export-column-dropped", "in.csv", "UTC", JUNE + "12:00", 30, [-2, -3]),
    ("green-button-csv", "units.csv" + MAP, PACIFIC, "2026-01-14T08:00", 15, [1, 2]),
    ("green-button-csv", "net.csv --map map2.csv", PACIFIC, JUNE + "19:00", 15, [-2, -3]),
    ("green-button-xml", "in.xml", PACIFIC, DAY, 60, [0.5, 1.5]),
    ("hour-ending-24-00", "in.csv", "UTC", DAY, 60, [2, *[1] * 22, 3]),
    ("hour-ending-24-00", "heading.csv", "UTC", DAY, 30, [2, 4]),
    ("import-gap-becomes-zero", "in.csv", "UTC", "2026-01-14T18:00", 30, [2, GAP, 3]),
    ("import-gap-becomes-zero", "nem12.csv" + MAP, "UTC", "2026-01-13T15:00", 30, [1] * 46),
    *(("impossible-value-stored", name, "UTC", DAY, 15, [0.4, GAP, 0.8]) for name in ("spike.csv", "marker.csv")),
    ("kvarh-column-replaces-kwh", "in.csv", "UTC", DAY, 30, [2, 3]),
    ("low-carbon-london", "in.csv" + MAP, "UTC", "2026-01-14T00:30", 30, [0.5, 1]),
    ("multiplier-and-quality-ignored", "factor.csv", "UTC", DAY, 30, [8, 16]),
    ("multiplier-and-quality-ignored", "quality.csv", "UTC", DAY, 30, [1, GAP, 1]),
    ("nem12-repeated-day", "estimate.csv" + MAP, "UTC", NEM, 30, [1] * 48),
    ("nem12-repeated-day", "exchange.csv" + MAP, "UTC", NEM, 30, [1] * 24 + [2] * 24),
    ("netz-noe-elhub", "noe.csv" + MAP, VIENNA, EVE, 15, [1, 2]),
    ("netz-noe-elhub", "elhub.csv" + MAP, "Europe/Oslo", EVE, 60, [1.25, 2.5]),
    ("off-grid-null-row", "in.csv", "UTC", "2026-01-14T14:30", 30, [1] * 5),
    ("one-meter-per-file", "c1.csv c2.csv", "Europe/London", JUNE + "11:00", 30, [1, 2]),
    ("one-meter-per-file", "c1.csv c2.csv" + MAP, "Europe/London", JUNE + "11:00", 30, [1, 2]),
    ("register-dropout-spike", "in.csv --cumulative", "UTC", DAY, 15, [1, GAP, GAP, 1]),
    ("register-read-as-interval", "reset.csv --cumulative", "UTC", DAY, 60, [0.5] * 27 + [GAP, 0.5]),
    ("row-per-day", "in.csv --unit kWh" + MAP, "Australia/Brisbane", NEM, 30, [1] * 24 + [-1] * 2 + [1] * 22),
    ("wiener-netze-datadis", "wien.csv" + MAP, VIENNA, EVE, 15, [1, 2]),
    ("wiener-netze-datadis", "datadis.csv" + MAP, "Europe/Madrid", EVE, 60, [0.25, 0.5]),
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(folder, arguments, zone="UTC"):
        """The import's result, and c1's stored kW by time."""
        shutil.copy(FOLDER / "network.json", tmp_path)
        cli("init", "--out", site := tmp_path / "site.toml")
        site.write_text(f'timezone = "{zone}"\n' + site.read_text().replace("\ntimezone", "\n# timezone"))
        monkeypatch.chdir(FOLDER / folder)
        result = cli("history", "import", *arguments.split(), "--config", site)
        rows = csv.DictReader(cli("export", "history", "--config", site).out.splitlines())
        return result, {
            datetime.fromisoformat(r["time"]).timestamp(): float(r["c1 (kW)"]) for r in rows if r["c1 (kW)"]
        }

    return run


@pytest.mark.parametrize(("folder", "arguments", "zone", "start", "minutes", "kilowatts"), RIGHT)
def test_history_is_read_right(run, folder, arguments, zone, start, minutes, kilowatts):
    result, stored = run(folder, arguments, zone)
    first = datetime.fromisoformat(start + "Z").timestamp()
    right = {first + 60 * minutes * k: value for k, value in enumerate(kilowatts) if not math.isnan(value)}
    assert stored == pytest.approx(right), result.out + result.err
    assert ("gaps" in result.out) == (len(right) < len(kilowatts))


@pytest.mark.parametrize(
    ("folder", "arguments", "said"),
    [
        ("containers", "in.parquet", "a Parquet file"),
        ("export-added-as-load", "in.csv", "--meter CUSTOMER"),
        ("nem12-reactive-only", "in.csv" + MAP, "QB00000001 (Q1) has only a reactive channel"),
        ("register-read-as-interval", "flat.csv", "--cumulative"),
        ("register-read-as-interval", "reset.csv", "--cumulative"),
    ],
)
def test_what_cannot_be_read_stops_with_its_cause_and_stores_nothing(run, folder, arguments, said):
    result, stored = run(folder, arguments)
    assert result.status == 1, result.err
    assert said in result.err, result.err
    assert stored == {}, result.err


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"logger-headings/{name}" for name in ("power.csv", "voltage.csv", "analyser.txt")),
        *(f"readings-unit-ignored/{name}" for name in ("heading.csv", "title.csv", "plain.csv --power-unit kW")),
        "readings-min-taken/in.csv",
    ],
)
def test_readings_are_read_right(monkeypatch, arguments):
    monkeypatch.chdir(FOLDER)
    replay = ("replay", "--network", "network.json", "--readings")
    plain = "readings-unit-ignored/plain.csv"
    right = cli(*replay, "readings-unit-ignored/reference.csv").out
    assert "2026-01-14T12:00:00Z,n2,2,230.4" in right
    assert cli(*replay, *arguments.split()).out == right
    assert "--power-unit kW" in cli(*replay, plain).err
