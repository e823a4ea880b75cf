"""The register of PV, batteries and chargers: from its tables into network.json, and on to the estimator."""

import json
from dataclasses import replace

import numpy as np
import pytest

import feederlens
from agent.files.networks.native import dump_network, load_network
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from tests.calibration.test_calibrate import Office
from tests.network.test_importers import from_script, imported
from tests.network.test_tables import LINES
from tests.support import NOON, ROOT, cli

CALIBRATED = ROOT / "tests/release/da4aba9/inputs/calibrated.json"
UNKNOWN = (None, None, None)
TWO_NETWORKS = "new circuit.town basekv=11 bus1=mv\n" + "".join(
    f"new transformer.{side} buses=[mv {side}] conns=[delta wye] kvs=[11 0.4] kvas=[200 200]\n"
    f"new line.{side} bus1={side} bus2={side}-end length=0.1 units=km\n"
    f"new load.{side}-home bus1={side}-end.1 phases=1 kv=0.23 kw=1\n"
    for side in ("east", "west")
)


def ratings(network):
    return {c.name: (c.pv_kw, c.battery_kw, c.charger_kw) for c in network.customers}


def registered(tmp_path, text, *flags, source=CALIBRATED):
    (tmp_path / "register.csv").write_text(text)
    return imported(tmp_path, source, "--register", tmp_path / "register.csv", *flags)


def from_customers(tmp_path, text):
    (tmp_path / "lines.csv").write_text(LINES.format("123"))
    (tmp_path / "customers.csv").write_text(text)
    return imported(tmp_path, tmp_path)


def test_customers_csv_may_hold_the_register(tmp_path):
    text = "name;bus;phases;PV (W);battery_kw;charger_kw\na;b1;1;3680;2,5;0\nb;b2;?;0;;7,4\nc;b2;2;;;\n"
    result, network = from_customers(tmp_path, text)
    assert ratings(network) == {"a": (3.68, 2.5, 0), "b": (0, None, 7.4), "c": UNKNOWN}
    summary = "covers 2 of 3 customers: roofs 1 (3.7 kW), batteries 1 (2.5 kW), chargers 1 (7.4 kW)"
    assert summary in result.err
    assert "ignored" not in result.err
    assert summary in cli("network", "show", tmp_path / "out.json").out


def test_columns_that_are_no_ratings_are_still_ignored(tmp_path):
    result, network = from_customers(tmp_path, "name,bus,phases,pv,battery (kWh),charger\na,b1,1,yes,10,1\n")
    assert ratings(network) == {"a": UNKNOWN}
    assert network.version == 2
    assert "ignored: 'pv', 'battery (kWh)', 'charger'" in result.err


def test_watts_in_customers_csv_stop_the_import(tmp_path):
    result, _ = from_customers(tmp_path, "name,bus,phases,pv_kw\na,b1,123,5000\n")
    assert "customer a: pv_kw is 5000" in result.err
    assert result.status == 1


def test_a_calibrated_network_gains_the_register_and_nothing_else(tmp_path):
    before = load_network(CALIBRATED)
    _, network = registered(tmp_path, "Export\n\nId;Customer;pv_kw;EV charger [kW]\n17;HOUSE-2;4,6;11\n")
    customers = [replace(c, pv_kw=4.6, charger_kw=11) if c.name == "house-2" else c for c in before.customers]
    assert before.records == "calibrated"
    assert network == replace(before, version=3, customers=tuple(customers))


def test_a_column_replaces_its_rating_and_without_any_the_file_is_as_before(tmp_path):
    def again(text):
        (tmp_path / "out.json").replace(tmp_path / "earlier.json")
        return registered(tmp_path, text, source=tmp_path / "earlier.json")

    registered(tmp_path, "name,pv_kw,charger_kw\nhouse-2,4,11\n")
    result, network = again("name,pv_kw\nhouse-3,5\n")
    assert ratings(network)["house-2"] == (None, None, 11)
    assert ratings(network)["house-3"] == (5, None, None)
    assert "earlier ratings of house-2" in result.err
    again("name,pv_kw,charger_kw\nhouse-3,,\n")
    assert (tmp_path / "out.json").read_bytes() == CALIBRATED.read_bytes()


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("name,pv_kw\nhuose-2,5\n", "line 2: there is no customer 'huose-2' (did you mean 'house-2'?)"),
        ("name,pv_kw\nhouse-2,5\nHouse-2,5\n", "line 3: House-2 is also on line 2"),
        ("name,pv_kw\n,5\n", "line 2: the customer's name is empty"),
        ("name,pv_kw\nhouse-2,-5\n", "without a sign"),
        ("name,pv_kw\nhouse-2,800\n", "Give kW, and not watts"),
        ("name,charger_kw\nhouse-1,11000\n", "Give kW, and not watts"),
        ("name,pv_kw\nhouse-2,0.005\n", "Give kW, and not MW"),
        ("name,pv_kw\nhouse-2,yes\n", "line 2: 'yes' under 'pv_kw' is not a number"),
        ("name;pv_kw\nhouse-2;3,680\n", "Give --decimal"),
        ("name,pv_kw,pv (W)\nhouse-2,5,5000\n", "Keep one column"),
        ("name,battery_kw (kWh)\nhouse-2,10\n", "one or more of pv_kw, battery_kw and charger_kw"),
        ("name,pv_kw\n", "there are no rows"),
    ],
)
def test_a_faulty_register_writes_nothing(tmp_path, text, said):
    result, _ = registered(tmp_path, text)
    assert said in result.err
    assert not (tmp_path / "out.json").exists()


def test_a_network_json_takes_a_register_and_no_other_option(tmp_path):
    assert "already a network.json" in imported(tmp_path, CALIBRATED)[0].err
    assert "Leave out --exact" in registered(tmp_path, "name,pv_kw\nhouse-2,5\n", "--exact")[0].err


def test_one_register_serves_all_the_networks_of_a_model(tmp_path):
    register = tmp_path / "register.csv"
    register.write_text("name,pv_kw\neast-home,3\nwest-home,4\n")
    result, _ = from_script(tmp_path, TWO_NETWORKS, "--busbar", "east", "--register", register)
    assert "no customer 'west-home'" in result.err
    command = "network", "import", tmp_path, "--all", "--out", tmp_path / "all", "--register", register
    assert cli(*command).status == 0
    assert ratings(load_network(tmp_path / "all/west.json")) == {"west-home": (4, None, None)}
    register.write_text("name,pv_kw\neast-home,3\nnorth-home,4\n")
    assert "no customer 'north-home'" in cli(*command).err


def test_calibration_keeps_the_register(tmp_path):
    office = Office(tmp_path, customers=12, share=1.0, wrong_phase=0.3)
    customers = [replace(c, pv_kw=k, battery_kw=2, charger_kw=0) for k, c in enumerate(office.records.customers)]
    office.records = replace(office.records, customers=tuple(customers))
    office.calibrate()
    assert office.wrong() != office.wrong(office.records)
    assert ratings(office.network) == ratings(office.records)
    assert json.loads((tmp_path / "out.json").read_text())["version"] == 3


def test_a_register_tells_the_estimator_where_the_roofs_are(tmp_path):
    """There is no history that could."""
    plant = Plant(replace(random_network(20, 2), version=2, records="exact"), 2, street=Street(battery_share=0))
    (tmp_path / "plain.json").write_text(dump_network(plant.network))
    rows = [f"{name},{kw}\n" for name, kw in zip(plant.households.names, plant.devices.pv_kw, strict=True)]
    _, network = registered(tmp_path, "name,pv_kw\n" + "".join(rows), source=tmp_path / "plain.json")
    lines = ["time," + ",".join(plant.channels)]
    truths = []
    for time in NOON + 60 * np.arange(30):
        lines.append(",".join(map(str, [f"{np.datetime64(int(time), 's')}Z", *plant.read(time).values()])))
        truths.append(plant.truth)
    (tmp_path / "readings.csv").write_text("\n".join(lines))

    def error(network):
        result = feederlens.replay(network, None, feederlens.read_readings(tmp_path / "readings.csv", network))
        return np.abs(result.voltage - [[truth[point] for point in result.points] for truth in truths]).mean()

    assert error(network) < 0.9 * error(plant.network)
