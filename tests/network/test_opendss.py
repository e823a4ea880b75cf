"""Whatever an OpenDSS model has below the busbar is modelled, refused by name, or listed as ignored."""

import tempfile
from pathlib import Path

import pytest

from agent.files.networks.native import load_network
from agent.files.networks.opendss import elements
from agent.files.networks.opendss.engine import compile_model
from agent.network.model import Earth
from tests.network.test_importers import HEAD, from_script, imported
from tests.support import cli

START = "Clear\nNew Circuit.c basekv=11\n"
DYN = "New Transformer.t buses=[sourcebus {}] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] {}\n"
FOUR_WIRE = """New Linecode.c4 nphases=4 units=km rmatrix=[0.5|0.05 0.5|0.05 0.05 0.5|0.05 0.05 0.05 0.5]
~ xmatrix=[0.8|0.7 0.8|0.7 0.7 0.8|0.7 0.7 0.7 0.8] cmatrix=[0|0 0|0 0 0|0 0 0 0]
New Line.a bus1=lv.1.2.3.4 bus2=b1.1.2.3.4 linecode=c4 length=0.3
New Load.h bus1=b1.2.4 phases=1 kv=0.23
New Reactor.rod phases=1 bus1=b1.4 bus2=b1.0 r=2 x=0
"""


def single(count, *buses, kv=0.23):
    """Single-phase transformers, a line of that many conductors, and a load."""
    units = (
        f"New Transformer.t{k} phases=1 buses=[{both}] kvs=[6.35 {kv}] kvas=[25 25]\n" for k, both in enumerate(buses)
    )
    return (
        START
        + "".join(units)
        + f"New Line.a bus1=lv.{count} bus2=b1.{count} phases={count.count('.') + 1} length=0.1\n"
    )


def test_every_class_of_element_that_opendss_has_is_accounted_for(tmp_path):
    (tmp_path / "m.dss").write_text(HEAD)
    dss = compile_model(tmp_path / "m.dss")[0]
    accounted = {*elements.IMPEDANCES, *elements.CUSTOMER_CLASSES, *elements.SUPPLIES, *elements.SWITCHING}
    accounted |= {*elements.IGNORED, *elements.REFUSED_CLASSES}
    in_circuit = set()
    for name in dss.Basic.Classes():
        dss.Basic.SetActiveClass(name)
        if dss.ActiveClass.ActiveClassParent() != "Generic Object":
            in_circuit.add(name.lower())
    assert len(in_circuit) > 25
    assert in_circuit - accounted == set()


@pytest.mark.parametrize(
    ("script", "supply", "volts", "phases"),
    [
        (single("1", "sourcebus.1 lv.1.0") + "New Load.h bus1=b1.1 phases=1", "single-phase", 230, (1,)),
        (single("3", "sourcebus.3 lv.3.0") + "New Load.h bus1=b1.3 phases=1", "single-phase", 230, (1,)),
        (single("1.2", "sourcebus.1 lv.1.2") + "New Load.h bus1=b1.1.2 phases=1", "single-phase", 230, (1,)),
        (
            single("1.3", "sourcebus.1 lv.1", "sourcebus.3 lv.3") + "New Load.h bus1=b1.1.3 phases=1",
            "two-phase",
            230,
            (12,),
        ),
        (
            single("1.2", "sourcebus.1 lv.1.0", "sourcebus.1 lv.0.2", kv=0.12) + "New Load.h bus1=b1.0.2 phases=1",
            "split-phase",
            120,
            (2,),
        ),
        (
            single("1.2.3", *(f"sourcebus.{k} lv.{k}" for k in "123")) + "New Load.h bus1=b1 conn=delta",
            None,
            230,
            (12, 23, 31),
        ),
        (
            single("1.2.3", "sourcebus.1 lv.1.2", "sourcebus.2 lv.2.3") + "New Load.h bus1=b1.3.1 phases=1",
            "three-wire",
            132.79,
            (31,),
        ),
        (
            START + DYN.format("lv.1.3.2", "") + "New Line.a bus1=lv bus2=b1 length=0.1\nNew Load.h bus1=b1.1.2.3.7",
            None,
            230.94,
            (12, 23, 31),
        ),
        (
            "Clear\nNew Circuit.c phases=1 basekv=0.23 bus1=lv.1\n"
            "New Line.a bus1=lv.1 bus2=b1.1 phases=1 length=0.1\nNew Load.h bus1=b1.1 phases=1",
            "single-phase",
            230,
            (1,),
        ),
        (
            HEAD.split("New Load")[0].replace(
                "[sourcebus lv] conns=[delta wye] kvs=[11 0.4]", "[lv sourcebus] conns=[wye delta] kvs=[0.4 11]"
            )
            + "New Line.s bus1=b2.3 bus2=door.1 phases=1 length=0.02\nNew Load.h bus1=door.1 phases=1",
            None,
            230.94,
            (3,),
        ),
        (
            HEAD.split("New Load")[0].replace("[sourcebus lv]", "[nowhere lv]") + "New Load.h bus1=b1.2 phases=1",
            None,
            230.94,
            (2,),
        ),
    ],
    ids=[
        "pole-top",
        "phase-3",
        "two-wire",
        "two-phase",
        "two-units",
        "bank",
        "open-delta",
        "reversed",
        "source",
        "renumbered",
        "unfed",
    ],
)
def test_the_supply_is_told_from_its_windings(tmp_path, script, supply, volts, phases):
    result, network = from_script(tmp_path, script)
    assert "checked:" in result.err
    assert network.supply == supply
    assert network.nominal_voltage == volts
    assert network.customers[0].phases == phases
    assert bool(network.reverse_rotation) == ("lv.1.3.2" in script or supply == "two-phase")


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("New Vsource.far bus1=b2 basekv=0.4", "vsource far at bus b2 is a second supply"),
        (DYN.format("b2", "").replace(".t ", ".u "), "transformer u at bus sourcebus, b2 is a second supply"),
        (
            "New Transformer.r buses=[b2 b3] kvs=[0.4 0.4]\nNew RegControl.c transformer=r winding=2",
            "r at bus b2, b3 is a regulator",
        ),
        ("New Transformer.up buses=[b2 hv] kvs=[0.4 3.3]", "transformer up at bus b2, hv is a further transformer"),
        (
            "New Capacitor.c bus1=b2 kv=0.4 kvar=5\nNew CapControl.k capacitor=c element=line.a",
            "capacitor c at bus b2 is switched",
        ),
        ("New Load.three bus1=b2\nOpen Line.b 1 3", "load three has a dead phase"),
        ("New Line.twin bus1=b2.1.1 bus2=b3.1.2 phases=2 length=0.1", "bus b3 has separate conductors of phase 1"),
    ],
)
def test_what_one_meter_cannot_serve_is_refused_by_name(tmp_path, more, named):
    result, _ = from_script(tmp_path, HEAD + more)
    assert result.status == 1, result.err
    assert named in result.err, result.err


def test_a_high_leg_delta_is_refused(tmp_path):
    script = single("1.2.3", "sourcebus.1 lv.1.0", "sourcebus.1 lv.0.2", kv=0.12)
    script += "New Transformer.wild phases=1 buses=[sourcebus.2 lv.2.3] kvs=[6.35 0.24]\nNew Load.h bus1=b1.1 phases=1"
    assert "high-leg" in from_script(tmp_path, script)[0].err


@pytest.mark.parametrize(
    ("more", "lines", "customers", "said"),
    [
        ("New Line.tie bus1=b2 bus2=lv length=0.1", 3, 2, "1 closed loops"),
        (
            "New Line.tie bus1=b2 bus2=lv\nNew SwtControl.s SwitchedObj=Line.tie Action=open\n"
            "New Fuse.f MonitoredObj=Line.a",
            2,
            2,
            "ignored: fuse f",
        ),
        ("New Line.tie bus1=b2 bus2=lv length=0.1\nOpen Line.a 1 2\nOpen Line.tie 2 1", 3, 2, "checked"),
        ("Open Line.b 2 2", 2, 1, "no path to busbar lv: far"),
        ("Open Load.near 1", 2, 1, "load near: it is switched off"),
        ("New Reactor.choke bus1=b2 bus2=b3 r=0.01 x=0.1\nNew Load.beyond bus1=b3", 3, 3, "checked"),
        (
            "New Capacitor.c bus1=b2 kv=0.4 kvar=[10 20] numsteps=2 states=[1 0]\n"
            "New Reactor.r bus1=b1 kv=0.4 kvar=4 conn=delta",
            2,
            2,
            "2 shunts",
        ),
        (
            "New PVSystem.near bus1=b1.1 phases=1\nNew Generator.far bus1=b1.3 phases=1",
            2,
            3,
            "pvsystem near: a customer's history is net",
        ),
    ],
)
def test_switches_shunts_and_generators_are_modelled_or_listed(tmp_path, more, lines, customers, said):
    result, network = from_script(tmp_path, HEAD + more)
    assert said in result.err, result.err
    assert "checked:" in result.err, result.err
    assert len(network.lines) == lines
    assert len(network.customers) == customers


def test_a_generator_is_part_of_a_load_only_on_the_same_phases(tmp_path):
    script = START + DYN.format("lv.1.2.3.4", "wdg=2 rneut=0.5") + FOUR_WIRE + "New Load.shop bus1=b1.1.2.3.4\n"
    script += "New PVSystem.roof bus1=b1.2 phases=1\nNew PVSystem.shed bus1=b1.3.4 phases=1"
    result, network = from_script(tmp_path, script)
    assert [customer.name for customer in network.customers] == ["h", "shop", "shed"]
    assert "pvsystem shed has other phases" in result.err


@pytest.mark.parametrize("ending", ["Solve mode=harmonics", "Set frequency=350"])
def test_a_study_of_harmonics_leaves_the_impedances_as_they_are(tmp_path, ending):
    script = HEAD + "\nSolve\n"
    assert from_script(tmp_path, script + ending)[1] == from_script(tmp_path, script)[1]


def test_two_transformers_behind_breakers_add_their_ratings(tmp_path):
    script = START + DYN.format("t1", "") + DYN.format("t2", "").replace(".t ", ".u ")
    script += "".join(f"New Line.{bus} bus1={bus} bus2=lv switch=y\n" for bus in ("t1", "t2"))
    script += "New Line.a bus1=lv bus2=b1 length=0.1\nNew Load.h bus1=b1"
    assert "name that bus with --busbar" in from_script(tmp_path, script)[0].err
    assert from_script(tmp_path, script, "--busbar", "lv")[1].transformer_kva == 200


def test_the_star_points_earth_is_kept(tmp_path):
    _, network = from_script(tmp_path, START + DYN.format("lv.1.2.3.4", "wdg=2 rneut=0.5 xneut=0.1") + FOUR_WIRE)
    assert set(network.earths) == {Earth("lv", 0.5, 0.1), Earth("b1", 2, 0)}


def test_the_check_catches_what_was_not_understood_and_names_the_place(tmp_path):
    script = START + DYN.format("lv", "") + FOUR_WIRE + "New Reactor.rod0 phases=1 bus1=lv.4 bus2=lv.0 r=1 x=0"
    result, _ = from_script(tmp_path, script)
    assert result.status == 1
    assert not (tmp_path / "out.json").exists()
    assert all(words in result.err for words in ("at bus b1", "line a", "star point is not on the neutral"))
    assert "warning: the supply's star" in from_script(tmp_path, script, "--tolerance", 50)[0].err
    charging = HEAD.replace("bus2=b2 length", "bus2=b2 c1=3e7 c0=3e7 length")
    assert "over 0.1%" in from_script(tmp_path, charging)[0].err


def test_a_customers_transformer_is_not_taken_for_the_busbar(tmp_path):
    script = HEAD.replace("basekv=11", "basekv=0.4 bus1=lv").replace(HEAD.splitlines()[2], "")
    script += "New Transformer.iso buses=[b2 shed] kvs=[0.4 0.23]\n"
    script += "New Line.s bus1=shed bus2=s2 length=0.01\nNew Load.s bus1=s2"
    assert "--busbar shed" in from_script(tmp_path, script)[0].err
    assert from_script(tmp_path, script, "--busbar", "shed")[1].nominal_voltage == 132.79


def test_files_are_found_as_on_windows_and_coordinates_are_kept(tmp_path):
    head, loads = HEAD.split("New Load.near")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "loads.dss").write_text(
        f"New Loadshape.s npts=1 mult=(file=..\\Shape.csv)\nNew Load.near{loads}"
    )
    (tmp_path / "shape.csv").write_text("1\n")
    (tmp_path / "xy.csv").write_text("lv,10,20\nb2,30,40.5\nsourcebus,0,0\n")
    result, network = from_script(
        tmp_path, head + "Redirect Parts\\Loads.DSS ! all\nMakeBusList\nBuscoords XY.csv\nBuscoords gone.csv"
    )
    assert len(network.customers) == 2
    assert network.coordinates == {"lv": (10, 20), "b2": (30, 40.5)}
    assert "gone.csv are missing" in result.err


def test_all_writes_a_network_for_each_busbar_and_goes_on_past_a_fault(tmp_path):
    script = START
    for k in range(15):
        script += DYN.format(f"lv{k}", "").replace(".t ", f".t{k} ")
        script += f"New Line.a{k} bus1=lv{k} bus2=b{k} length=0.1\nNew Load.h{k} bus1=b{k}.1 phases=1\n"
    (tmp_path / "town.dss").write_text(script + "New Isource.odd bus1=b3")
    listed = imported(tmp_path, tmp_path / "town.dss")[0].err
    assert all(words in listed for words in ("15 LV busbars", "lv0 (100 kVA, 1 loads)", "and 3 more", "--all"))
    result = cli("network", "import", tmp_path / "town.dss", "--all", "--out", tmp_path / "sites")
    assert result.status == 1
    assert "1 of 15 busbars failed: lv3" in result.err
    found = {path.stem: load_network(path).customers[0].name for path in (tmp_path / "sites").iterdir()}
    assert found == {f"lv{k}": f"h{k}" for k in range(15) if k != 3}


def files_under(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "commands",
    [
        "Show voltages\nExport voltages\nExport currents mine.csv\nexp powers\nDump\nPlot profile",
        "Save circuit\nSave circuit dir=kept\nSave voltages\nSave class=load file=loads.dss",
        "Save circuit dir=kept\nCompile kept/Master.dss",
        "Distribute kw=3\nRedirect DistGenerators.dss",
        "Solve mode=harmonics",
        "Compile parts/more.dss\nRedirect shape.dss\nSolve mode=harmonics",
        "Set datapath=parts\nRedirect shape.dss\nSolve mode=harmonics",
        "cd {model}/parts\nvar @next=shape.dss\nredir @next",
        "New EnergyMeter.m line.a\nSet demandinterval=yes tracecontrol=yes\nSolve mode=daily number=2\nCloseDI",
    ],
)
def test_opendss_writes_neither_beside_the_model_nor_into_the_current_folder(tmp_path, monkeypatch, commands):
    model = tmp_path / "user" / "model"
    (model / "parts").mkdir(parents=True)
    (model / "Master.dss").write_text(HEAD + "Solve\n" + commands.format(model=model))
    (model / "parts" / "more.dss").write_text("Solve\nShow currents\n")
    (model / "parts" / "shape.dss").write_text("New Loadshape.s npts=2 mult=(file=day.csv) action=dblsave\n")
    (model / "parts" / "day.csv").write_text("1\n2\n")
    monkeypatch.chdir(model.parent)
    before = files_under(model.parent)

    result, _ = imported(tmp_path, model)

    assert result.status == 0, result.err
    assert files_under(model.parent) == before


def test_a_fault_is_named_by_the_users_own_file_and_line(tmp_path):
    result, _ = from_script(tmp_path, HEAD + "Show voltages\nNew Nonsense.x\n")
    assert f'{tmp_path / "Master.dss"}", line: 9' in result.err


def test_a_script_that_runs_itself_is_refused(tmp_path):
    result, _ = from_script(tmp_path, HEAD + "Redirect Master.dss\n")
    assert "runs Master.dss again" in result.err


def test_what_a_solution_writes_by_itself_goes_into_a_temporary_folder(tmp_path):
    """Left alone, OpenDSS writes into the folder in which the process started."""
    (tmp_path / "m.dss").write_text(HEAD + "Solve\nSolve mode=harmonics\n")
    dss = compile_model(tmp_path / "m.dss")[0]
    folder = Path(dss.Basic.DataPath())
    assert (folder / "c_SavedVoltages.dbl").exists()
    assert folder.parent == Path(tempfile.gettempdir())
    assert folder.name.startswith("opendss-")


@pytest.mark.parametrize("written", ["l.dss//loads", '"l.dss"//loads', "l//loads", "l.dss\t// loads", ".//l.dss"])
def test_a_comment_needs_no_space_after_a_scripts_name(tmp_path, written):
    (tmp_path / "l.dss").write_text("New Load.late bus1=sourcebus.1 phases=1 kv=6.35\n")
    (tmp_path / "m.dss").write_text(f"{START}Redirect {written}\n")
    assert compile_model(tmp_path / "m.dss")[0].Loads.AllNames() == ["late"]
