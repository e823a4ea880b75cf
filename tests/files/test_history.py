import contextlib
import csv
import sqlite3
import zipfile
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
from tests.support import ROOT, SHARED, cli, needs_shared

BRUSSELS = ZoneInfo("Europe/Brussels")
START = datetime(2026, 10, 24, tzinfo=UTC)  # the clocks go back on the 25th
ROWS = [
    (START + timedelta(minutes=30 * k), round(0.25 + k % 7 / 4, 3), round(-1.5 + k % 5 * 0.75, 3)) for k in range(144)
]


def read(path, meter_map=None, site_zone=UTC, **options):
    dialect = Dialect(**{key: options.pop(key) for key in ("zone", "date_order", "decimal") if key in options})
    files = HistoryFiles(["Café", "b"], Options(dialect, site_zone, Layout(**options)), meter_map or {})
    files.read(sources_in(path))
    return {(name, day): watts.round(2).tolist() for name, day, watts in files.records()}, files


def wide(spell=lambda t: t.isoformat(), head="time,Café,b", scale=1, rows=ROWS):
    return head + "\n" + "".join(f"{spell(t)},{a * scale},{b * scale}\n" for t, a, b in rows)


def local(form):
    return lambda time: time.astimezone(BRUSSELS).strftime(form)


def long(head, row, rows=ROWS):
    return (
        head
        + "\n"
        + "".join(row(t, name, kw) + "\n" for t, *both in rows for name, kw in zip(("Café", "b"), both, strict=True))
    )


def by_channel(time, name, kw):
    stamp = local("%Y-%m-%d %H:%M")(time)
    return f"{name},{stamp},import,{max(kw, 0) * 500},Wh\n{name},{stamp},Export,{max(-kw, 0) * 500},Wh"


def running_totals():
    totals = np.cumsum([[100, 200], *[(a / 2, b / 2 + 1) for _, a, b in ROWS]], axis=0)
    return [(START + timedelta(minutes=30 * k), *row) for k, row in enumerate(totals.tolist())]


VARIANTS = {
    "byte-order mark": (wide().encode("utf-8-sig"), {}),
    "UTF-16 with tabs": (wide().replace(",", "\t").encode("utf-16"), {}),
    "Windows-1252, CRLF": (wide().replace("\n", "\r\n").encode("cp1252"), {}),
    "semicolons and decimal commas": (wide().replace(",", ";").replace(".", ","), {}),
    "letter case and spaces": (wide(head=" TIME , CAFÉ , B "), {}),
    "title and empty rows": ("Smart meter export\nDate,2026-11-01\n\n" + wide().replace("\n", "\n,,\n\n", 9), {}),
    "unit in the headings": (wide(head="time,Café (kWh),b_kWh", scale=0.5), {}),
    "a unit and an accent apart, over dashes": (wide(head="time,Cafe\u0301 (K Wh),b (k Wh)\n,-,-", scale=0.5), {}),
    "unit by flag": (wide(scale=1000), {"unit": "w"}),
    "day first, local": (wide(local("%d/%m/%Y %H:%M")), {"zone": BRUSSELS}),
    "month first, twelve-hour": (wide(local("%m/%d/%Y %I:%M:%S %p")), {"zone": BRUSSELS}),
    "month names": (wide(lambda t: t.strftime("%d-%b-%y %H:%M")), {}),
    "date and time apart": (wide(local("%d.%m.%Y,%H:%M"), "Date,Time,Café,b"), {"zone": BRUSSELS}),
    "newest first, local": (wide(local("%Y-%m-%d %H:%M"), rows=ROWS[::-1]), {"zone": BRUSSELS}),
    "seconds since 1970": (wide(lambda t: int(t.timestamp())), {}),
    "end stamps": (wide(lambda t: (t + timedelta(minutes=30)).isoformat(), "interval end,Café,b"), {}),
    "long, power": (long("meter_id,timestamp,kW", lambda t, n, kw: f"{n},{t.isoformat()},{kw}"), {}),
    "long, two columns": (
        long(
            "time,customer,import_kwh,export_kwh",
            lambda t, n, kw: f"{t.isoformat()},{n},{max(kw, 0) / 2},{max(-kw, 0) / 2}",
        ),
        {},
    ),
    "long, channel rows, local": (long("id,start,direction,value,unit", by_channel), {"zone": BRUSSELS}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_gives_the_same_as_a_clean_one(tmp_path, name):
    content, options = VARIANTS[name]
    (tmp_path / "h.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read(tmp_path / "h.csv", **options)[0]
    first = int(START.timestamp() // 86_400)
    assert found == {
        (customer, first + day): [1000 * row[column] for row in ROWS[48 * day : 48 * day + 48]]
        for column, customer in ((1, "café"), (2, "b"))
        for day in range(3)
    }


EARLY = [(time - timedelta(days=20), a, b) for time, a, b in ROWS]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (wide(lambda t: t.strftime("%d/%m/%Y %H:%M"), rows=EARLY), "line 2.*--date-order"),
        (wide(local("%Y-%m-%d %H:%M")), "different values.*--timezone"),
        (long("meter,time,value", lambda t, n, kw: f"{n},{t.isoformat()},{kw}"), "--unit kW or --unit kWh"),
        (wide(scale=1000).replace("-", "", 0).replace(",-", ","), "over 150 kW. Give --unit"),
        ("time;b\n2026-01-01 00:00;1.234\n2026-01-01 00:30;2.500\n", "line 2.*--decimal"),
        (wide(rows=running_totals()), "--cumulative"),
        (wide(head="time,x,y"), "no meter matches.*--map"),
        (wide().replace("0.75", "0.7S", 1), r"line \d+: '.*0.7S' under"),
        (wide() + "Total,1,2\n", "line 146: 'Total' is not a time"),
        (wide(rows=ROWS[:1]), "--interval"),
        ("", "empty"),
        ("a,b\n1,2\n", "no header row"),
    ],
)
def test_an_ambiguous_or_bad_file_names_the_cause_and_the_remedy(tmp_path, content, message):
    (tmp_path / "h.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "h.csv")


def test_running_totals_a_changing_interval_and_gaps_keep_their_energy(tmp_path):
    (tmp_path / "h.csv").write_text(wide(rows=running_totals()))
    assert read(tmp_path / "h.csv", unit="kwh", cumulative=True)[1].summary.coverage["café"].kwh == pytest.approx(
        sum(r[1] for r in ROWS) / 2
    )
    finer = [(START + timedelta(days=3, minutes=5 * k), 0.1, 0.1) for k in range(288)]
    rows = ROWS[:10] + ROWS[16:] + finer
    (tmp_path / "h.csv").write_text(wide(rows=rows))
    found, files = read(tmp_path / "h.csv", unit="kwh")
    assert files.summary.coverage["café"].kwh == pytest.approx(sum(row[1] for row in rows))
    assert found["café", min(found)[1]][0] == 500
    assert found["café", max(found)[1]][0] == 1200
    assert "customers with gaps: 2: café (3 h), b (3 h)" in files.summary.lines()


def nem12(quality="A"):
    day = "300,20260102," + ",".join(["{0}"] * 48) + f",{quality},,,20260103000000,\n"
    return (
        "200,NMI1,E1B1,1,E1,N1,M1,kWh,30,\n" + day.format(1) + "{}200,NMI1,E1B1,2,B1,N1,M1,WH,30,\n" + day.format(250)
    )


def test_nem12_zipped_nets_its_channels_in_market_time(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "100,NEM12,202601030000,A,B\n" + nem12().format("") + "900\n")
    found = read(tmp_path / "h.zip", {"nmi1": "b"})[0]
    np.testing.assert_array_equal(found["b", 20454], [np.nan] * 28 + [1500] * 20)
    np.testing.assert_array_equal(found["b", 20455], [1500] * 28 + [np.nan] * 20)


def test_nem12_null_intervals_are_gaps_and_a_short_day_is_refused(tmp_path):
    (tmp_path / "h.csv").write_text(nem12("V").format("400,1,4,N,,\n400,5,48,A,,\n").partition("200,NMI1,E1B1,2")[0])
    assert read(tmp_path / "h.csv", {"nmi1": "b"})[1].summary.coverage["b"].kwh == pytest.approx(44)
    (tmp_path / "h.csv").write_text(nem12().format("").replace(",1,1,1,1,1,1,", ",", 1))
    with pytest.raises(InputError, match=r"line 2.*48 values"):
        read(tmp_path / "h.csv", {"nmi1": "b"})


@pytest.fixture
def site(tmp_path):
    (tmp_path / "network.json").write_text((ROOT / "config" / "network.json").read_text())
    cli("init", "--out", tmp_path / "site.toml")
    return tmp_path / "site.toml"


def content(site):
    with contextlib.closing(sqlite3.connect(site.with_suffix(".db"))) as db:
        return db.execute("SELECT * FROM history").fetchall(), db.execute("SELECT * FROM meta").fetchall()


def test_importing_twice_changes_nothing_and_a_failed_import_leaves_the_store_as_it_was(site, tmp_path):
    (tmp_path / "h.csv").write_text(wide(head="time,house-2a,stranger"))
    report = cli("history", "import", tmp_path / "h.csv", "--config", site).out
    assert all(
        part in report for part in ("1 of 44 customers", "no customer (see --map): 1: stranger", "these files: 43")
    )
    before = content(site)
    assert "already held" in cli("history", "import", tmp_path / "h.csv", "--config", site).out
    (tmp_path / "bad.csv").write_text(wide(head="time,house-2a,house-3a", scale=2) + f"{START.isoformat()},0.5,99\n")
    assert cli("history", "import", tmp_path / "bad.csv", "--config", site).status == 1
    assert content(site) == before


@needs_shared
@pytest.mark.filterwarnings("ignore")
def test_every_real_export_imports_with_the_energy_of_an_independent_sum(site, tmp_path):
    from nemreader import NEMFile

    paths = sorted((SHARED / "meter-exports").iterdir())
    assert len(paths) == 6
    for path in paths:
        if "fluvius" in path.name:
            with path.open(encoding="utf-8-sig") as file:
                rows = list(csv.DictReader(file, delimiter=";"))
            signed = [
                float(r["Volume"].replace(",", ".") or 0) * (1 if "Afname" in r["Register"] else -1) for r in rows
            ]
            expected = {rows[0]["EAN"].strip('="'): sum(signed)}
        else:
            expected = {}
            for meter, channels in NEMFile(str(path), strict=False).nem_data().readings.items():
                reads = [(suffix[0], r) for suffix, part in channels.items() if suffix[0] in "EB" for r in part]
                expected[meter] = sum(
                    r.read_value * (1 if kind == "E" else -1) / (1000 if r.uom.lower() == "wh" else 1)
                    for kind, r in reads
                )
        customers = dict(zip(expected, ("house-2a", "house-3a"), strict=False))
        (tmp_path / "map.csv").write_text("Meter;Customer\n" + "".join(f"{m};{c}\n" for m, c in customers.items()))
        site.with_suffix(".db").unlink(missing_ok=True)
        result = cli("history", "import", path, "--config", site, "--map", tmp_path / "map.csv")
        assert result.status == 0, result.err
        for meter, customer in customers.items():
            days = [np.frombuffer(watts, "<f4") for name, _, watts in content(site)[0] if name == customer]
            assert sum(np.nansum(day, dtype=float) * 24 / len(day) for day in days) / 1000 == pytest.approx(
                expected[meter], 1e-6
            )
        assert "fluvius" not in path.name or "gaps" not in result.out
