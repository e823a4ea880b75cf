"""Whatever a pandapower net has below the busbar is modelled, refused by name, or listed as ignored."""

import copy
import zipfile

import pytest

from agent.files.networks.pandapower import importer, tables
from tests.network.test_importers import imported
from tests.support import SHARED, needs_shared

LV = 1
A1 = 2
A2 = 3
B1 = 4


@pytest.fixture(scope="module")
def pp():
    import pandapower

    return pandapower


@pytest.fixture(scope="module")
def street(pp):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_buses(net, 4, 0.4, name=["lv", "a1", "a2", "b1"], geodata=[(k, 10 * k) for k in range(4)])
    pp.create_transformer(net, 0, LV, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [LV, A1, LV], [A1, A2, B1], 0.2, "NAYY 4x50 SE")
    pp.create_loads(net, [A1, A2, B1], 0.004, name=["one", None, "three"])
    return net


@pytest.fixture
def net(street):
    return copy.deepcopy(street)


@pytest.fixture
def read(pp, net, tmp_path):
    def read(*flags):
        pp.to_json(net, tmp_path / "net.json")
        return imported(tmp_path, tmp_path / "net.json", *flags)

    return read


def test_every_table_of_elements_that_pandapower_has_is_accounted_for(net):
    with_bus = {kind for kind, table in net.items() if set(getattr(table, "columns", ())) & set(tables.BUS_COLUMNS)}
    assert len(with_bus) > 20
    assert with_bus - tables.MODELLED - tables.REFUSED_TABLES.keys() == set()


def test_one_net_with_every_trap_that_can_be_modelled(pp, net, read):
    rails = [LV, *pp.create_buses(net, 2, 0.4, name=["rail", "rail"])]
    pp.create_switches(net, rails, rails[1:] + rails[:1], "b")
    behind = pp.create_buses(net, 2, 0.4, name=["fused", "choked"])
    pp.create_switch(net, A2, behind[0], "b", z_ohm=0.05, name="fuse", in_ka=0.063)
    pp.create_impedance(net, behind[0], behind[1], 0.01, 0.05, 0.1, rft0_pu=0.01, xft0_pu=0.05, gf0_pu=0, bf0_pu=0)
    pp.create_asymmetric_load(net, behind[1], p_b_mw=0.01, type="delta", name="welder")
    pp.create_shunt(net, B1, -0.01, vn_kv=0.44, step=2, max_step=2)
    pp.create_line(net, A2, B1, 0.1, "NAYY 4x50 SE", parallel=2)
    pp.create_switch(net, A1, pp.create_line(net, A1, B1, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_sgen(net, A1, 0.003, name="roof")
    net.line["r0_ohm_per_km"] = net.line["x0_ohm_per_km"] = None
    result, network = read()
    assert {c.name: c.phases for c in network.customers} == {
        "one": (1, 2, 3),
        "load1": (1, 2, 3),
        "three": (1, 2, 3),
        "welder": (23,),
    }
    assert network.shunts[0].kvar == pytest.approx(20 / 1.1**2)
    fuse = next(line for line in network.lines if line.name == "fuse")
    assert network.cables[fuse.cable].ampacity == 63
    assert network.coordinates["a2"] == (2, 20)
    for words in ("1 closed loops", "4 lines have no zero-sequence", "sgen roof", "load load1", "checked:"):
        assert words in result.err


@pytest.mark.parametrize("wrong", ["SWITCH_ANGLE", "PAIRS"])
def test_the_check_catches_a_misreading(pp, net, read, monkeypatch, wrong):
    """Were a switch's impedance, or a line's zero sequence, taken wrongly."""
    pp.create_switch(net, A2, end := pp.create_bus(net, 0.4), "b", z_ohm=0.1)
    pp.create_asymmetric_load(net, end, p_a_mw=0.01)
    if wrong == "SWITCH_ANGLE":
        monkeypatch.setattr(importer, wrong, 0)
    else:
        monkeypatch.setattr(importer, "_zero_sequence", lambda line: 1 + 0.2j)
    assert "That is over 0.1%" in read()[0].err


def test_what_one_meter_cannot_serve_is_refused_by_name(pp, net, read):
    pp.create_gen(net, A1, 0.01, name="diesel")
    pp.create_ward(net, A1, 0, 0, 0, 0, name="rest")
    pp.create_transformer(net, 0, B1, "0.25 MVA 20/0.4 kV", name="other")
    said = read()[0].err
    assert all(
        words in said for words in ("3 faults", "gen diesel", "ward rest", "other at bus 0, b1 is a second supply")
    )
    net.bus = net.bus.drop(B1)
    assert "load three is at bus 4, which does not exist" in read()[0].err


def test_a_busbar_further_down_keeps_only_what_it_feeds(read):
    _, network = read("--busbar", "A1")
    assert [c.name for c in network.customers] == ["one", "load1"]
    assert len(network.lines) == 1
    assert network.transformer_kva is None


def test_two_transformers_behind_breakers_add_their_ratings(pp, net, read):
    net.trafo["lv_bus"], second = pp.create_buses(net, 2, 0.4)
    pp.create_transformer(net, 0, second, "0.25 MVA 20/0.4 kV")
    pp.create_switches(net, net.trafo.lv_bus.tolist(), [LV, LV], "b")
    assert read("--busbar", "lv")[1].transformer_kva == 500


def test_a_three_phase_net_can_stand_for_another_supply(net, read):
    net.bus.loc[LV:, "vn_kv"] = 0.46
    assert read("--supply", "split-phase")[1].nominal_voltage == 230
    net.bus.loc[LV:, "vn_kv"] = 0.24
    _, network = read("--supply", "split-phase")
    assert network.nominal_voltage == 120
    assert network.customers[0].phases == (1, 2)
    assert network.lines[0].conductors == (1, 2)
    net.trafo["vector_group"] = "Yd5"
    _, network = read()
    assert network.supply == "three-wire"
    assert network.customers[0].phases == (12, 23, 31)


def test_a_workbook_gives_the_same_network(pp, net, read, tmp_path):
    pp.to_excel(net, tmp_path / "net.xlsx")
    assert imported(tmp_path, tmp_path / "net.xlsx")[1] == read()[1]


@needs_shared
def test_cgmes_is_read_unless_it_has_single_phases(tmp_path):
    sample = SHARED / "networks/cgmes/example_multivoltage.zip"
    result, network = imported(tmp_path, sample, "--busbar", "Bus LV0")
    assert len(network.customers) == 12
    assert network.transformer_kva == 400
    assert "checked:" in result.err
    with zipfile.ZipFile(sample) as archive:
        archive.extractall(tmp_path / "cim")
    equipment = tmp_path / "cim" / "example_multivoltage_EQ.xml"
    equipment.write_text(
        equipment.read_text().replace("</rdf:RDF>", '<cim:EnergyConsumerPhase rdf:ID="_1"/></rdf:RDF>')
    )
    assert (
        "single phases (EnergyConsumerPhase)" in imported(tmp_path, tmp_path / "cim/example_multivoltage_TP.xml")[0].err
    )


@pytest.mark.parametrize(
    ("name", "text", "named"),
    [
        ("cables.geojson", "{}", "a GIS layer"),
        ("grid.json", '{"is_batch": false}', "power-grid-model"),
        ("net.p", "New Circuit.x", "a pickle"),
        ("notes.txt", "hello", "an unknown type"),
        ("other.xml", "<a/>", "no CGMES"),
        ("EQ.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a xmlns:cim="http://iec.ch/TC57/CIM100#"/>', "entities"),
    ],
)
def test_any_other_file_is_named_with_what_is_read_instead(tmp_path, name, text, named):
    (tmp_path / name).write_text(text)
    said = imported(tmp_path, tmp_path / name)[0].err
    assert all(words in said for words in (named, "OpenDSS script", "pandapower's JSON", "lines.csv"))


def test_the_transformers_ohms_are_those_of_its_short_circuit_test(net, read):
    """At its rated current, a phase drops `vk` of its voltage, and the three windings lose `vkr` of the rating."""
    net.trafo[["sn_mva", "vk_percent", "vkr_percent", "vector_group"]] = [0.25, 4.0, 1.2, "Dyn"]
    rated_amperes = 250_000 / (3**0.5 * 400)

    ohms = complex(*read()[1].transformer_ohms)

    assert abs(ohms) * rated_amperes == pytest.approx(0.04 * 400 / 3**0.5, rel=1e-3)
    assert 3 * rated_amperes**2 * ohms.real == pytest.approx(0.012 * 250_000, rel=1e-3)


def test_parallel_lines_have_the_rating_by_which_pandapower_finds_their_loading(pp, net, read):
    net.line.loc[0, ["name", "parallel", "df"]] = ["triple", 3, 0.8]
    network = read()[1]
    pp.runpp(net, numba=False)
    amperes_at_full_load = 1000 * net.res_line.i_ka[0] / (net.res_line.loading_percent[0] / 100)

    line = next(line for line in network.lines if line.name == "triple")

    assert network.cables[line.cable].ampacity == pytest.approx(amperes_at_full_load, rel=1e-3)
