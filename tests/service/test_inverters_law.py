"""A stated law of the inverters: from the site file, a flag or a keyword, to the estimator."""

from dataclasses import replace

import numpy as np
import pytest

import feederlens
from agent.cli import validate
from agent.errors import InputError
from agent.files.networks.native import dump_network
from agent.loads.inverters import USUAL_LAWS
from agent.simulation.feeders import demo_network
from agent.site.inverters import laws_of, read_inverters
from tests.calibration.test_calibrate import Office
from tests.support import cli

PLAIN = demo_network()
WITH_ROOFS = replace(PLAIN, customers=tuple(replace(customer, pv_kw=5.0) for customer in PLAIN.customers))
OWN_CURVE = '[inverters]\nlaw = "volt-var"\nvolts = [235, 250]\nabsorbed_percent = [0, 44]\n'
OWN_KEYS = {"law": "volt-var", "volts": [235, 250], "absorbed_percent": [0, 44]}


def laws(given, network=PLAIN):
    return laws_of(read_inverters(given), network)


@pytest.mark.parametrize(
    ("given", "nominal", "volts", "power", "absorbed"),
    [
        ("volt-var", 230, 249 / 230, 1, 0.3),
        (OWN_KEYS, 240, 242.5 / 230, 1, 0.22),
        ({"law": "volt-var", "volts": [110.4, 117.6], "absorbed_percent": [-44, 0]}, 120, 0.95, 1, -0.22),
        ("power-factor-curve", 230, 1, 0.5, 0),
        ("power-factor-curve", 230, 1, 0.75, 0.75 * 0.3287),
        ({"law": "power-factor-curve", "power_percent": [20, 60], "power_factor": [1, 0.8]}, 230, 1, 0.8, 0.6),
        ("fixed-power-factor", 230, 1, 1, 0.3287),
        ({"law": "fixed-power-factor", "power_factor": 0.8}, 230, 1, 0.4, 0.3),
    ],
)
def test_the_rules_units_become_shares(given, nominal, volts, power, absorbed):
    (law,) = laws(given, replace(PLAIN, nominal_voltage=nominal))
    assert law.at(np.array(volts), np.array(power)) == pytest.approx(absorbed, abs=1e-4)
    assert (law.share, law.spread) == (0.7, 0.3)


def test_each_curve_has_a_name_of_its_own():
    stated = ["volt-var", OWN_KEYS, OWN_KEYS | {"absorbed_percent": [0, 45]}, "fixed-power-factor"]
    names = [law.name for law in USUAL_LAWS] + [laws(given)[0].name for given in stated]
    assert len(set(names)) == len(names)
    assert laws("volt-var") == laws(OWN_KEYS | {"volts": [240, 258], "absorbed_percent": [0, 60]})
    assert laws("none") == ()
    assert laws_of(None, PLAIN) == USUAL_LAWS


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("volt-watt", "Give one of volt-var"),
        ("absent.toml", "cannot be read"),
        ({"volts": [240, 250]}, "law: this key is missing"),
        ({"law": "volt-var", "volts": [240, 250]}, "go together"),
        ({"law": "none", "power_factor": 0.9}, "takes no power_factor"),
        (OWN_KEYS | {"volts": [250, 240]}, "must rise"),
        (OWN_KEYS | {"volts": [1.02, 1.08]}, "Give them in volts"),
        (OWN_KEYS | {"volts": [410, 430]}, "do not fit a supply of 230 V"),
        (OWN_KEYS | {"absorbed_percent": [0, -60]}, "absorbed as positive"),
        (OWN_KEYS | {"absorbed_percent": [0, 0.6]}, "Write 60"),
        ({"law": "fixed-power-factor", "power_factor": 95}, "like 0.95"),
        ({"law": "fixed-power-factor", "power_factor": [1, 0.9]}, "one number"),
    ],
)
def test_a_faulty_law_is_refused(given, said):
    with pytest.raises(InputError, match=said):
        laws(given)


def test_the_flag_and_the_keyword_reach_the_estimator(tmp_path):
    (tmp_path / "network.json").write_text(dump_network(WITH_ROOFS))
    (tmp_path / "site.toml").write_text(f'site = "a"\n{OWN_CURVE}')
    rows = [f"2026-03-04T12:0{k}:00Z,247,247,247,-40000,-40000,-40000\n" for k in range(3)]
    (tmp_path / "readings.csv").write_text("time,v1,v2,v3,p1,p2,p3\n" + "".join(rows))
    readings = feederlens.read_readings(tmp_path / "readings.csv", WITH_ROOFS)

    def voltage(inverters, method="learned"):
        return feederlens.replay(WITH_ROOFS, None, readings, inverters=inverters, method=method).voltage

    assert np.abs(voltage(OWN_KEYS) - voltage("none")).max() > 0.1
    np.testing.assert_array_equal(voltage(OWN_KEYS), voltage(tmp_path / "site.toml"))
    np.testing.assert_array_equal(voltage(OWN_KEYS, "paper"), voltage("none", "paper"))
    command = "replay", "--network", tmp_path / "network.json", "--readings", tmp_path / "readings.csv"
    flags = [(), ("--inverters", "none"), ("--inverters", tmp_path / "site.toml")]
    assert len({cli(*command, *each).out for each in flags} - {""}) == 3


def test_a_gateway_takes_up_a_new_register_and_a_new_law(rig):
    """A reload closes the gateway, and starts another in this way."""

    def law_states():
        rig.stop()
        estimator = rig.start(connected=False).estimator
        rig.step(2)
        return [name for name in estimator.memory().method.names if name.startswith("law ")]

    rig.write(OWN_CURVE)
    assert law_states() == []
    (rig.folder / "network.json").write_text(dump_network(WITH_ROOFS))
    assert law_states() == [f"law {laws(OWN_KEYS)[0].name}"]
    rig.write(OWN_CURVE.replace("44", "30"))
    assert law_states() == [f"law {laws(OWN_KEYS | {'absorbed_percent': [0, 30]})[0].name}"]
    rig.write('[inverters]\nlaw = "none"')
    assert law_states() == []


def test_validate_takes_the_sites_law_and_stores_no_trial_of_another(rig, monkeypatch):
    office = Office(rig.folder, customers=12, share=1.0, wrong_phase=0.3)
    (rig.folder / "network.json").write_text(dump_network(office.records))
    rig.write(OWN_CURVE)
    used = []
    scored = validate.validate

    def noting(replay, *others):
        used.append(replay.estimator.settings.laws)
        return scored(replay, *others)

    monkeypatch.setattr(validate, "validate", noting)
    assert "will not show" not in office.run("validate", "--config", rig.path).err
    assert "site's own law" in office.run("validate", "--config", rig.path, "--inverters", "none").err
    assert used == [laws(OWN_KEYS), ()]
