import json

import numpy as np
import pytest

from agent.errors import InputError
from agent.files.networks.native import dump_network, load_network
from agent.files.networks.opendss.engine import compile_model
from agent.network.loadflow import load_flow
from agent.network.reduction import build_feeder
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.network.test_linear import dlf
from tests.support import ROOT, SHARED, cli, needs_shared

HEAD = """Clear
New Circuit.c basekv=11
New Transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[100 100]
New Line.a bus1=lv bus2=b1 length=0.1 units=km
New Line.b bus1=b1 bus2=b2 length=0.1 units=km
New Load.near bus1=b1.1 phases=1 kv=0.23
New Load.far bus1=b2.2 phases=1 kv=0.23
"""


def imported(tmp_path, source, *flags):
    result = cli("network", "import", source, "--out", tmp_path / "out.json", *flags)
    return result, load_network(tmp_path / "out.json") if result.status == 0 else None


def from_script(tmp_path, script, *flags):
    (tmp_path / "Master.dss").write_text(script)
    return imported(tmp_path, tmp_path, *flags)


@needs_shared
@pytest.mark.slow
def test_every_published_network_imports_with_the_loads_that_opendss_energises(tmp_path):
    masters = [*SHARED.glob("networks/*/Master.dss"), SHARED / "cases/australia-4wire/network/Master-as-published.dss"]
    assert len(masters) == 8
    for master in masters:
        result, network = imported(tmp_path, master)
        dss = compile_model(master)[0]
        dss.Solution.Solve()
        live = {load.Name(): max(dss.CktElement.VoltagesMagAng()[::2]) > 100 for load in dss.Loads}
        assert {customer.name for customer in network.customers} == {name for name in live if live[name]}
        assert all(name in result.err for name in live if not live[name])


def test_all_faults_of_a_model_are_reported_at_once_by_name(tmp_path):
    result, _ = from_script(
        tmp_path,
        HEAD + "New Line.crossed bus1=b2.1 bus2=b1.2 phases=1\nNew Isource.inverter bus1=b1 amps=10\n"
        "New Fault.short bus1=b2.1\nNew Line.spur bus1=b2.1 bus2=b3.1 phases=1\n"
        "New Load.astray bus1=b3.3 phases=1 kv=0.23\n",
    )
    assert result.status == 1
    assert all(word in result.err for word in ("faults", "short circuit", "isource inverter", "fault short", "astray"))
    assert not (tmp_path / "out.json").exists()


def test_a_load_behind_an_open_line_is_named_and_left_out(tmp_path):
    result, network = from_script(tmp_path, HEAD + "Open Line.b 1\n")
    assert [customer.name for customer in network.customers] == ["near"]
    assert "no path to busbar lv: far" in result.err


def test_a_named_busbar_keeps_only_what_it_feeds(tmp_path):
    _, network = from_script(tmp_path, HEAD, "--busbar", "B1")
    assert network.busbar == "b1"
    assert [line.name for line in network.lines] == ["b"]


def test_two_transformers_need_a_choice(tmp_path):
    script = HEAD + "New Transformer.u buses=[sourcebus lv2] conns=[delta wye] kvs=[11 0.4] kvas=[50 50]\n"
    assert (
        "lv (100 kVA, 2 loads), lv2 (50 kVA, 0 loads). Choose one with --busbar" in from_script(tmp_path, script)[0].err
    )
    assert from_script(tmp_path, script, "--busbar", "lv")[1].transformer_kva == 100


def test_a_frequency_set_too_late_gives_the_same_network_as_one_set_first(tmp_path):
    first = from_script(tmp_path, HEAD.replace("Clear\n", "Clear\nSet DefaultBaseFrequency=50\n"))[1]
    result, late = from_script(
        tmp_path, HEAD.replace("New Transformer", "Set DefaultBaseFrequency=50\nNew Transformer")
    )
    assert late == first
    assert "50 Hz after creating" in result.err


@pytest.mark.parametrize("script", ["", "New Nonsense.x\n", HEAD + "Redirect missing.dss\n"])
def test_a_model_that_opendss_cannot_run_is_an_error(tmp_path, script):
    assert "OpenDSS cannot run" in from_script(tmp_path, script)[0].err


def test_two_tables_give_the_same_impedances(tmp_path):
    Plant(demo_network(), 1).write_tables(tmp_path)
    _, network = imported(tmp_path, tmp_path / "lines.csv")
    np.testing.assert_allclose(dlf(build_feeder(network)), dlf(build_feeder(demo_network())), atol=1e-9)


def test_all_faults_of_the_tables_are_reported_at_once(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "Name;From;To;Length (km);R;X;Phases\nl1;TX;a;0,1;0,3;0,08;ABC\nl2;a;b;;0,3;0,08;ABC\nl3;A;c;0,1;0,3;0,08;B\n"
    )
    (tmp_path / "customers.csv").write_text("name,bus,phase\none,c,L1\ntwo,b,7\nthree,nowhere,1\n")
    result, _ = imported(tmp_path, tmp_path)
    assert all(word in result.err for word in ("lines.csv, line 3", "customer one", "customers.csv, line 3", "three"))


def test_a_pandapower_network_matches_pandapower(tmp_path):
    import pandapower
    import pandapower.networks

    net = pandapower.networks.create_kerber_dorfnetz()
    net.load["p_mw"] = np.linspace(0.001, 0.008, len(net.load))
    net.load["q_mvar"] = 0.001
    pandapower.to_json(net, tmp_path / "net.json")
    pandapower.runpp(net, numba=False)
    _, network = imported(tmp_path, tmp_path / "net.json")
    feeder = build_feeder(network, all_buses=True)
    result = dict(zip(net.bus.name, net.res_bus.vm_pu * feeder.nominal_voltage, strict=True))
    power = {f"load{row.Index}": complex(row.p_mw, row.q_mvar) * 1e6 for row in net.load.itertuples()}
    busbar = result[network.busbar] * np.exp(-2j * np.pi / 3 * np.arange(3))
    volts = np.abs(load_flow(feeder, np.array([[power[c.name]] for c in feeder.customers]), busbar=busbar)[0][:, 0, 0])
    difference = np.abs(volts - [result[bus] for bus in feeder.buses]).max() * 100 / feeder.nominal_voltage
    print(f"{difference:.2g}%")
    assert np.ptp(volts) > 3
    assert difference < 0.02


def test_the_network_file_round_trips_and_format_1_stays_readable(tmp_path):
    (tmp_path / "n.json").write_text(dump_network(demo_network()))
    assert load_network(tmp_path / "n.json") == demo_network()
    assert len(load_network(ROOT / "config" / "network.json").customers) == 44


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer release"),
        ({"lines": [{"name": "x", "from_bus": "1", "to_bus": "2", "cable": "c", "length": -1}]}, r"lines\[x\].length"),
        ({"customers": [{"name": "c", "bus": "2", "phases": [1]}] * 5001}, "5,001 customers is over the limit"),
        ({"lines": [{}] * 50_001}, "50,001 buses is over the limit"),
        ({"busbar": "zero"}, "is on no line"),
    ],
)
def test_a_bad_network_file_names_the_place(tmp_path, change, message):
    (tmp_path / "n.json").write_text(json.dumps(json.loads(dump_network(demo_network())) | change))
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "n.json")


def test_show_lists_the_areas():
    out = cli(
        "network", "show", ROOT / "config" / "network.json", "--boundary", "14", "--boundary", "17", "--buses"
    ).out
    assert "23 buses" in out
    assert ["17", "3", "14", "14"] in [line.split()[:4] for line in out.splitlines()]
    assert "house-23a house-23b" in out
