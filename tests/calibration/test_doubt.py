"""Records carry their doubt, and history holds more than power."""

import json
from dataclasses import replace
from datetime import UTC

import numpy as np
import pytest

from agent.estimation.paper.layer import load_noise
from agent.files.containers import sources_in
from agent.files.history.importer import HistoryFiles
from agent.files.history.layout import Layout
from agent.files.history.spool import Options
from agent.files.networks.native import dump_network, load_network
from agent.loads.history import build_history
from agent.loads.profiles import learn_prior
from agent.loads.series import customer_series, split_series
from agent.simulation.feeders import demo_network
from agent.simulation.field import faulty_records
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from tests.estimation.test_lasting_faults import Days
from tests.support import MIDNIGHT, NOON, cli, minutes, trained


def imported(folder, *flags, customers="a,n2,1\nb,n2,\nc,n2,?\nd,n3,\ne,n2,123"):
    lines = "name,from,to,length_m,r_ohm_per_km,x_ohm_per_km,phases\nl1,n1,n2,90,0.3,0.08,123\nl2,n2,n3,20,1,0.08,2\n"
    (folder / "lines.csv").write_text(lines)
    (folder / "customers.csv").write_text(f"name,bus,phases\n{customers}\n")
    result = cli("network", "import", folder / "lines.csv", "--out", folder / "n.json", *flags)
    return json.loads((folder / "n.json").read_text()) if result.status == 0 else result.err


def test_imported_records_are_unverified_and_a_phase_may_be_unknown(tmp_path):
    data = imported(tmp_path)
    assert data["version"] == 2
    assert data["records"] == "unverified"
    assert {cable["sd"] for cable in data["cables"].values()} == {0.25}
    assert {line["sd"] for line in data["lines"]} == {0.2}
    assert [c["phases"] for c in data["customers"]] == [[1], [1], [2], [2], [1, 2, 3]]
    even = [0.3333] * 3
    assert [c.get("phase_probability") for c in data["customers"]] == [
        [0.8, 0.1, 0.1],
        even,
        even,
        [0.1, 0.8, 0.1],
        None,
    ]
    assert dump_network(load_network(tmp_path / "n.json")) == (tmp_path / "n.json").read_text()


def test_exact_records_have_no_doubt_and_no_unknown_phase(tmp_path):
    data = imported(tmp_path, "--exact", customers="a,n2,1")
    assert data["records"] == "exact"
    assert "sd" not in json.dumps(data)
    assert "probability" not in json.dumps(data)
    assert "no recorded phase, so the records are not exact" in imported(tmp_path, "--exact")


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_doubt_widens_the_band_and_is_flagged_but_moves_nothing(method):
    plant = Plant(demo_network(), 1)
    exact = trained(plant, method=method)
    (time, reading) = next(minutes(plant, NOON + 7 * 3600, 1))
    plant.network = replace(plant.network, version=1, records=None)
    sure = exact.step(time, 60, reading)
    unsure = trained(plant, method=method).step(time, 60, reading)
    np.testing.assert_array_equal(sure.voltages.phasors, unsure.voltages.phasors)
    assert unsure.quality.state == "good"
    assert set(unsure.quality.flags) - set(sure.quality.flags) == {"network-unverified"}
    np.testing.assert_allclose(unsure.voltages.sd[:3], sure.voltages.sd[:3])
    wider = unsure.voltages.sd / sure.voltages.sd
    has_customer = np.array([point in plant.feeder.connected() for point in exact.points])
    assert wider[has_customer].min() > 1.05
    # Where a phase feeds nobody at that bus, no customer's own phase is in doubt, so less is added.
    assert wider[3:].min() > 1.04
    for name, boundary in unsure.boundaries.items():
        assert (boundary.voltage_variance > sure.boundaries[name].voltage_variance).all()


@pytest.mark.parametrize("seed", [31, 32, 33])
def test_the_band_holds_with_faulty_records_only_if_it_has_their_doubt(seed):
    coverage = {}
    for records in ("exact", "unverified"):
        days = Days(1, customers=50, seed=seed)
        true = days.plant.network
        faulty = replace(faulty_records(days.plant.network, seed), records=records)
        recorded = {
            (a.bus, p): (b.bus, q)
            for a, b in zip(true.customers, faulty.customers, strict=True)
            for p, q in zip(a.phases, b.phases, strict=True)
        }
        days.plant.network = faulty
        days.points = [recorded[point] for point in days.points]
        coverage[records] = days.run().coverage()
    assert coverage["exact"] + 0.02 < coverage["unverified"] > 0.9


TIMES = ["2026-03-09T00:00Z", "2026-03-09T00:30Z"]
NEM12 = "200,a,E1Q1K1V1,1,{0},N1,1,{1},30,\n300,20260309," + "{2}," * 48 + "A,,,,\n"
FILES = {
    "wide": ("time,a,a (kvar),a.2 (V)\n" + "".join(f"{t},2,0.5,231\n" for t in TIMES), "v2"),
    "wide with suffixes": ("time,a kWh,a kvarh,a V\n" + "".join(f"{t},1,0.25,231\n" for t in TIMES), "v"),
    "long with columns": ("meter,time,kwh,kvarh,voltage\n" + "".join(f"a,{t},1,0.25,231\n" for t in TIMES), "v"),
    "long with units": (
        "meter,time,value,unit\n"
        + "".join(f"a,{t},{cell}\n" for t in TIMES for cell in ("1,kWh", "0.25,kVArh", "231,V")),
        "v",
    ),
    "long with inputs": ("meter,time,kw,kvar,V3\n" + "".join(f"a,{t},2,0.5,231\n" for t in TIMES), "v3"),
    "NEM12": (
        "".join(
            NEM12.format(*row)
            for row in (("E1", "kWh", 1), ("Q1", "kvarh", 0.3), ("K1", "kvarh", 0.05), ("V1", "V", 231))
        ),
        "v",
    ),
}


def read(folder, text, **options):
    (folder / "h.csv").write_text(text)
    files = HistoryFiles(["a"], Options(layout=Layout(unit=options.pop("unit", None)), **options))
    files.read(sources_in(folder / "h.csv"))
    records = files.records()
    return {split_series(series)[1]: round(float(np.nanmean(values)), 2) for series, _, values in records}


@pytest.mark.parametrize("layout", FILES)
def test_reactive_power_and_voltage_come_from_the_same_files_as_power(tmp_path, layout):
    text, voltage = FILES[layout]
    assert read(tmp_path, text) == {"p": 2000, "q": 500, voltage: 231}


@pytest.mark.parametrize(
    ("headings", "cells", "sides"),
    [
        ("lag kvarh,lead kvarh", "0.3,0.05", {"q": 500}),
        ("Q1 kvarh,Q2 kvarh,Q3 kvarh,Q4 kvarh", "1,2,3,4", {}),
        ("min voltage,avg voltage,max voltage", "220,231,240", {"v": 231}),
        ("Phase A voltage,Phase B voltage", "231,232", {"v1": 231, "v2": 232}),
        ("Voltage L1,voltage_l2,v3", "231,232,0.2", {"v1": 231, "v2": 232}),
        ("Supply Voltage,kvarh", "LV,n/k", {}),
        ("voltage", "2310", {}),
    ],
)
def test_a_side_channel_never_stops_the_power(tmp_path, headings, cells, sides):
    text = f"meter,time,kwh,{headings}\n" + "".join(f"a,{t},1,{cells}\n" for t in TIMES)
    assert read(tmp_path, text) == {"p": 2000, **sides}


def test_voltage_rows_are_told_apart_by_phase_and_a_wide_file_stays_wide(tmp_path):
    rows = "".join(f"a,{t},{cell}\n" for t in TIMES for cell in (",1,kWh", "L1-N,231,V", "L2-N,233,V"))
    assert read(tmp_path, "meter,time,phase,value,unit\n" + rows) == {"p": 2000, "v1": 231, "v2": 233}
    assert read(tmp_path, "id,time,a,Voltage\n" + "".join(f"7,{t},2,231\n" for t in TIMES)) == {"p": 2000}


def test_a_file_of_voltages_needs_no_units_but_must_hold_volts(tmp_path):
    rows = "".join(f"{t},231,232\n" for t in TIMES)
    assert read(tmp_path, "time,a.1,a.L3\n" + rows, voltages=True) == {"v1": 231, "v3": 232}
    long = "meter,time,phase,value\n" + "".join(f"a,{t},{cell}\n" for t in TIMES for cell in ("L1,231", "L2,233"))
    assert read(tmp_path, long, voltages=True) == {"v1": 231, "v2": 233}
    with pytest.raises(Exception, match="no voltage in volts"):
        read(tmp_path, "time,a\n" + "".join(f"{t},2310\n" for t in TIMES), voltages=True)


def test_measured_reactive_power_reaches_the_prior_and_the_pseudo_covariance():
    plant = Plant(demo_network(), 1, pv_share=0)
    days = range(FIRST_DAY - 14, FIRST_DAY)
    records = list(plant.households.history(days))
    records += [(customer_series(name, "q"), day, -0.5 * watts) for name, day, watts in records if name == "house-2a"]
    reactive = learn_prior(plant.feeder, build_history(plant.feeder, records, list(days), UTC, MIDNIGHT)).reactive
    assert reactive.ratio[0] == pytest.approx(-0.5, abs=0.04)
    assert reactive.standing[0] == pytest.approx(0, abs=2)
    # The others are taken to lie halfway between the one that is measured and the usual 0.3.
    assert reactive.ratio[1] == pytest.approx(-0.1, abs=0.04)

    (layer,) = trained(plant, records=records, method="paper", layers=1).method.layers
    Q = load_noise(layer.pseudo.step_covariance, layer.pseudo)
    states = len(layer.pseudo.along)
    at = [c.customer for c in layer.area.model.connections].index("house-2a")
    # C = E(i²) turns by twice the angle of the current's changes.
    assert np.angle(Q[at, states + at]) == pytest.approx(2 * np.arctan(0.5), abs=0.01)
    assert np.angle(Q[-1 - states, -1]) == pytest.approx(-2 * np.arctan(0.3), abs=0.01)
