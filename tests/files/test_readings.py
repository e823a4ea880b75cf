import gzip
import io
from types import SimpleNamespace

import numpy as np
import pytest

from agent.errors import InputError
from agent.estimation.result import Banded, Stretch
from agent.files.estimates import CurrentWriter
from agent.files.ondisk import View
from agent.files.readings import read_readings
from agent.files.sensors import read_sensors
from agent.files.text import Dialect, write_whole
from agent.network.linear import Branch
from agent.network.supply import Supply
from agent.quality import Quality

HEAD = "time,v1,v2,v3,i1,i2,i3,p1,p2,p3,q1,q2,q3"
ROWS = [f"2026-03-14T00:0{k}:00Z,23{k}.5,231.25,229,10,20,5,2200.5,4400,-1100,500,1000,250" for k in range(4)]
CLEAN = "\n".join([HEAD, *ROWS]) + "\n"
IN_KW = CLEAN.replace("2200.5,4400,-1100,500,1000,250", "2.2005,4.4,-1.1,0.5,1,0.25")


def with_columns(headings, cells):
    return "\n".join([f"{HEAD},{headings}", *(f"{row},{cells}" for row in ROWS)]) + "\n"


def read(tmp_path, text, ignored=(), **flags):
    (tmp_path / "r.csv").write_text(text)
    readings = read_readings(tmp_path / "r.csv", Dialect(ignored=ignored), Supply(230), **flags)
    return np.column_stack([readings.times[:], readings.values[:]])


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (CLEAN.replace(",", ";").replace(".", ",").replace("4400", "4.400"), {}),
        (CLEAN.replace("2200.5", '"2,200.5"'), {}),
        (
            "Logger 7\n\n" + CLEAN.replace(HEAD, "Timestamp,U L1 (V),U L2 (V),U L3 (V),Ia,Ib,Ic,P1 [W],P2,P3,Q1,Q2,Q3"),
            {},
        ),
        ("\n".join([HEAD, *ROWS[::-1], ROWS[0]]), {}),
        (CLEAN.replace("2026-03-14T", "14/03/2026 ").replace("Z", ""), {}),
        (IN_KW, {"power_unit": "kW"}),
        ("All powers in kW\n" + IN_KW, {}),
        (CLEAN.replace("v1,v2,v3,i1", "L1 Voltage,Urms L2-N avg [V],Spannung Phase C,L1 (A)"), {}),
        (CLEAN.replace("time,v1", "Amser,Foltedd"), {"channels": {"v1": "foltedd"}}),
        (with_columns("V1 max,THD V1 (%),I N,remarks,quality", "250,3,7,fine,OK"), {}),
        ("Feeder 3, peak 250 kW\n" + with_columns("Crest factor,status", "1.4,Error-free"), {}),
        (with_columns("unit,channel,direction,multiplier", "1,2,import,1.00"), {}),
        (with_columns("unit,wind direction,GPS status", "W,270,invalid"), {}),
        (with_columns("export_kw,v12 max", "50,410"), {}),
        (with_columns("meter", "old").replace("old", "new", 2), {}),
        ("Rating (kW): 400\nCT ratio: 400/5\n" + CLEAN, {}),
        (with_columns("multiplier", "40"), {"ignored": ("Multiplier",)}),
        (with_columns("P3 export", "1100").replace("p3", "P3 import").replace("-1100", "0"), {}),
        (with_columns("time zone", "+01:00").replace("T00", "T01").replace("Z", ""), {}),
        (IN_KW.replace("p1,p2,p3,q1,q2,q3", "p1 (kW),p2_kw,p3 kW,q1 (kvar),q2_kvar,q3 [kVAr]"), {}),
    ],
)
def test_variants_of_readings_give_the_same_values(tmp_path, text, flags):
    np.testing.assert_allclose(read(tmp_path, text, **flags), read(tmp_path, CLEAN), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (IN_KW, "--power-unit kW"),
        (CLEAN.replace("231.25,229", "115,115"), "near 115 V"),
        (CLEAN + ROWS[0].replace("229", "228"), "two rows"),
        (CLEAN.replace("4400", "44,00", 1), "line 2: 14 cells"),
        (HEAD, "no rows"),
        (IN_KW.replace("i1,i2,i3", "x,y,z"), "--power-unit kW, or --power-unit W"),
        (with_columns("multiplier", "40"), "--ignore-column 'multiplier'"),
        (with_columns("direction", "export"), "--ignore-column 'direction'"),
        (with_columns("unit", "kW"), "--ignore-column 'unit'"),
        ("\n".join([f"{HEAD},unit", *(f"{row},{k % 2}" for k, row in enumerate(ROWS))]), "more than one meter"),
        ("CT ratio: 400/5\n" + CLEAN.replace("10,20,5,2200.5,4400", "1,2,5,220,440"), "a multiplier"),
        (CLEAN.replace("v1", "v1 (min)"), "only extremes of v1"),
        (CLEAN.replace("p1", "p1 (x10 W)"), "states a factor"),
        (CLEAN.replace("p1", "p1 (kWh)"), "is in kwh"),
    ],
)
def test_doubtful_readings_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_transformers_rating_is_not_its_total_power(tmp_path):
    moving = CLEAN.replace("2200.5", "2300", 1).replace("2200.5", "2100", 1)
    rated = with_columns("Power (kW)", "400").replace("2200.5", "2300", 1).replace("2200.5", "2100", 1)
    np.testing.assert_array_equal(read(tmp_path, rated), read(tmp_path, moving))


def test_a_row_that_its_quality_calls_missing_is_empty(tmp_path):
    values = read(tmp_path, with_columns("status", "ok").replace("ok", "invalid", 1))
    assert np.isfinite(values).sum(axis=1).tolist() == [1, 13, 13, 13]


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled and repeated"])
def test_a_file_that_is_sorted_on_disk_gives_the_same(tmp_path, monkeypatch, order):
    random = np.random.default_rng(1)
    rows = [f"{1767225600 + k},{volts:.2f}" for k, volts in enumerate(random.normal(230, 1, 3000))]
    right = read(tmp_path, "\n".join(["time,v1", *rows]))
    monkeypatch.setattr("agent.files.ondisk.SORTED_AT_ONCE", 300)
    monkeypatch.setattr("agent.files.containers.BLOCK", 2000)
    rows = {"rising": rows, "falling": rows[::-1]}.get(order) or random.permutation(rows + rows[::3])
    np.testing.assert_array_equal(read(tmp_path, "\n".join(["time,v1", *rows])), right)
    assert isinstance(read_readings(tmp_path / "r.csv", Dialect(), Supply(230)).values, View)


def test_sensors_may_be_compressed_and_have_remarks(tmp_path):
    (tmp_path / "s.gz").write_bytes(gzip.compress(b"Time;Remarks;b7.2 (max);b7.2\n14.01.2026 12:00;new;240;231,5\n"))
    sensors = read_sensors(tmp_path / "s.gz", Dialect())
    assert sensors.values.tolist() == [[231.5]]
    assert "Remarks, b7.2 (max)" in sensors.notes[0]


def test_sensor_rows_arrive_once_with_their_age(tmp_path):
    (tmp_path / "s.csv").write_text("time,A.b.2,line:L1.i3,customer:c.p (kW)\n2026-01-01T00:00:10Z,231,,1.5\n")
    sensors = read_sensors(tmp_path / "s.csv", Dialect())
    assert [(p.bus, p.line, p.customer) for p in sensors.places] == [
        ("a.b", None, None),
        (None, "l1", None),
        (None, None, "c"),
    ]
    before, due, after = sensors.arrivals(1767225600 + np.array([0, 60, 120]))
    assert [(r.name, r.age, np.nansum(r.reading)) for r in due] == [("a.b.2", 50, 231), ("customer:c", 50, 1500)]
    assert before == after == []


@pytest.mark.parametrize("seed", range(3))
def test_estimates_are_written_with_three_decimals_and_names_as_text(seed):
    random = np.random.default_rng(seed)
    file = io.StringIO()
    sizes = (10 ** random.uniform(-3, 5.5, 200)).round(3)
    angles = random.uniform(-179, 179, 200).round(3)
    currents = Banded((sizes * np.exp(1j * np.radians(angles)))[None], sizes[None])
    stretch = Stretch(np.array([0.5]), SimpleNamespace(currents=lambda: currents), None, [Quality()])
    CurrentWriter(file, Supply(230), [Branch("=é,%", 1)] * 200).write(stretch)
    expected = [
        f'1970-01-01T00:00:00.500Z,"\'=é,%",1,{s:.3f},{a:.3f},{s:.3f},good' for s, a in zip(sizes, angles, strict=True)
    ]
    assert file.getvalue().splitlines()[1:] == expected


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError), write_whole(tmp_path / "out.csv") as file:
        file.write("new")
        raise InputError("stop")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


@pytest.mark.parametrize(("heading", "cell"), [("Sensor status", "invalid"), ("Comms status", "error")])
def test_a_status_that_is_bad_in_every_row_leaves_no_values(tmp_path, heading, cell):
    assert np.isnan(read(tmp_path, with_columns(heading, cell))[:, 1:]).all()


def test_a_customers_multiplier_stops_the_readings(tmp_path):
    with pytest.raises(InputError, match="may give a multiplier"):
        read(tmp_path, with_columns("Customer multiplier", "40"))
