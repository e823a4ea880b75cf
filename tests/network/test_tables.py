"""Networks of every kind from CSV tables."""

import numpy as np
import pytest

from agent.network.reduction import build_feeder
from agent.simulation.feeders import NETWORK_KINDS, network_of_kind
from agent.simulation.plant import Plant
from tests.network.test_importers import imported
from tests.network.test_linear import dlf

LINES = "name,from,to,length_m,r_ohm_per_km,x_ohm_per_km,phases\na,lv,b1,100,0.4,0.1,{0}\nb,b1,b2,100,0.4,0.1,{0}\n"


def from_tables(tmp_path, lines, phases, *flags):
    (tmp_path / "lines.csv").write_text(lines)
    (tmp_path / "customers.csv").write_text(
        "name,bus,phases\n" + "".join(f"h{k},b2,{p}\n" for k, p in enumerate(phases))
    )
    return imported(tmp_path, tmp_path, *flags)


@pytest.mark.parametrize("kind", NETWORK_KINDS)
def test_any_kind_comes_back_from_its_tables(tmp_path, kind):
    made = network_of_kind(kind, 15, 1)
    Plant(made, 1).write_tables(tmp_path)
    _, network = imported(tmp_path, tmp_path, "--supply", NETWORK_KINDS[kind].supply, "--busbar", "busbar")
    assert network.supply == made.supply
    assert network.nominal_voltage == made.nominal_voltage
    assert network.shunts == made.shunts
    np.testing.assert_allclose(dlf(build_feeder(network)), dlf(build_feeder(made)), atol=1e-9)


@pytest.mark.parametrize(
    ("wires", "spelled", "flags", "supply", "volts", "phases"),
    [
        ("123", ["L1-L2", "12", "L3-N", "c - a"], (), None, 230, [(12,), (1, 2), (3,), (31,)]),
        ("123", ["L1-L2", "ABC"], ("--voltage", 132.8), "three-wire", 132.8, [(12,), (12, 23, 31)]),
        ("123", ["23", "?"], ("--supply", "three-wire", "--voltage", 220), "three-wire", 127.02, [(23,), (12,)]),
        ("12", ["1", "2"], (), "two-phase", 230, [(1,), (2,)]),
        ("1", ["1"], (), "single-phase", 230, [(1,)]),
        ("12", ["L1-L2", "2"], ("--voltage", 120), "split-phase", 120, [(12,), (2,)]),
        ("ABC", ["B", "C"], ("--supply", "two-phase"), "two-phase", 230, [(1,), (2,)]),
    ],
)
def test_phases_and_the_supply_are_read_as_people_write_them(tmp_path, wires, spelled, flags, supply, volts, phases):
    _, network = from_tables(tmp_path, LINES.format(wires), spelled, *flags)
    assert network.supply == supply
    assert network.nominal_voltage == volts
    assert [c.phases for c in network.customers] == phases


@pytest.mark.parametrize(
    ("wires", "spelled", "flags", "said"),
    [
        ("123", ["L1-L2"], (), "Give --supply three-wire, or three-phase"),
        ("12", ["L1-L2", "1"], (), "Give --supply two-phase or split-phase"),
        ("123", ["1"], ("--supply", "three-wire"), "h0: it is connected to a neutral"),
        ("123", ["1", "2"], ("--supply", "single-phase"), "customers are on phases 1, 2"),
        ("123", ["L1-L1"], (), "are not phases"),
    ],
)
def test_a_supply_that_is_in_doubt_stops_the_import(tmp_path, wires, spelled, flags, said):
    assert said in from_tables(tmp_path, LINES.format(wires), spelled, *flags)[0].err


@pytest.mark.parametrize(
    ("lines", "flags", "said"),
    [
        (LINES.format("B"), (), "every line has only phase 2"),
        (LINES.format("B"), ("--supply", "single-phase"), "phases 2 of the source are phases 1 to 1"),
        (LINES.format("123"), ("--busbar", "b1"), "line a ends at busbar b1"),
        (LINES.format("NSW").replace("phases", "state"), (), "has NSW, and not closed or open"),
        (LINES.format("").replace("phases", "status") + "c,b2,x,9,1,1,open\nd,x,y,9,1,1,\n", (), "ignored: c"),
    ],
)
def test_what_may_be_meant_otherwise_is_imported_and_said(tmp_path, lines, flags, said):
    result, _ = from_tables(tmp_path, lines, ["2"], *flags)
    assert result.status == 0, result.err
    assert said in result.err, result.err


def test_every_tables_units_count(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES.format("123"))
    (tmp_path / "customers.csv").write_text("name,bus,phases,annual_kwh (MWh)\nh,b2,1,3.5\n")
    (tmp_path / "capacitors.csv").write_text("name,bus,kvar (Mvar)\nc,b2,0.02\n")
    _, network = imported(tmp_path, tmp_path)
    assert network.customers[0].annual_kwh == 3500
    assert network.shunts[0].kvar == 20


def test_an_open_point_units_parallel_cables_and_coordinates_are_read(tmp_path):
    lines = "name,from,to,length (ft),r (ohm/kft),x (mohm/m),status,parallel,owner\n"
    lines += "a,lv,b1,1000,0.3048,0.1,closed,2,us\nb,b1,b2,100,1,1,,,us\ntie,b2,lv,100,1,1,Open,,them\n"
    (tmp_path / "coordinates.csv").write_text("Bus;Lat;Lon\nB1;51,5;-0,1\nelsewhere;1;2\n")
    result, network = from_tables(tmp_path, lines, ["1"])
    first = network.lines[0]
    (own, mutual, _) = network.cables[first.cable].r[0]
    (own_x, mutual_x, _) = network.cables[first.cable].x[0]
    assert (len(network.lines), first.length, own - mutual, own_x - mutual_x) == pytest.approx((2, 304.8, 0.5, 0.05))
    assert network.coordinates == {"b1": (-0.1, 51.5)}
    assert all(words in result.err for words in ("ignored: tie", "ignored: 'owner'", "elsewhere"))
    assert "'ajar' is no state" in from_tables(tmp_path, lines.replace("Open", "ajar"), ["1"])[0].err
    assert "unit of 'r (ohm)' is unknown" in from_tables(tmp_path, lines.replace("ohm/kft", "ohm"), ["1"])[0].err


@pytest.mark.parametrize(
    ("statuses", "kept"),
    [
        (["active", "vacant", "active"], ["h0", "h1", "h2"]),
        (["active", "vacant", "inactive"], ["h0", "h1"]),
        (["active", "vacant", "disconnected"], ["h0", "h1"]),
        (["open", "open", "closed"], ["h0", "h1", "h2"]),
        (["0", "0", "0"], ["h0", "h1", "h2"]),
    ],
)
def test_a_customer_counts_unless_its_status_says_that_it_is_out_of_service(tmp_path, statuses, kept):
    rows = [f"h{k},b2,1,{status}\n" for k, status in enumerate(statuses)]
    (tmp_path / "lines.csv").write_text(LINES.format("123"))
    (tmp_path / "customers.csv").write_text("name,bus,phases,status\n" + "".join(rows))
    result, network = imported(tmp_path, tmp_path)
    assert [customer.name for customer in network.customers] == kept
    assert "warning: " in result.err


def test_a_line_of_unknown_status_counts_where_it_is_the_only_way(tmp_path):
    lines = LINES.format("closed").replace("phases", "status").replace("closed", "due for renewal", 1)
    result, network = from_tables(tmp_path, lines, ["1"])
    assert len(network.lines) == 2
    assert "a (due for renewal)" in result.err


@pytest.mark.parametrize("heading", ["r_ohm_per_km (20°C)", "r_ohm_per_km (phase)", "r (ohm km-1)"])
def test_a_remark_in_a_headings_brackets_is_no_unit(tmp_path, heading):
    right = from_tables(tmp_path, LINES.format("123"), ["1"])[1]
    assert from_tables(tmp_path, LINES.format("123").replace("r_ohm_per_km", heading), ["1"])[1] == right


def test_other_coordinates_beside_the_lines_are_passed_over(tmp_path):
    (tmp_path / "coordinates.csv").write_text("house,east,north\nh0,1,2\n")
    result, _ = from_tables(tmp_path, LINES.format("123"), ["1"])
    assert result.status == 0
    assert "coordinates.csv" in result.err
