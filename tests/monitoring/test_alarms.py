from dataclasses import replace

import numpy as np
import pytest

from agent.errors import InputError
from agent.files.rules import find_rule, presets
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import NOON, SiteRig


def changes(rig, kind):
    return [alarm["state"] for alarm in rig.alarms(kind)]


def steady(rig, watts=500):
    """The meter's values follow the tap, with every house at one power."""
    plant = rig.plant

    def values():
        volts, current = plant.solve(np.broadcast_to(np.reshape(watts, (-1, 1)) + 0j, (len(plant.feeder.customers), 1)))
        return dict(zip([k + n for k in "vipq" for n in "123"], plant.meter(volts[0], current)[0], strict=True))

    rig.values = values


def test_a_sunny_noon_raises_one_overvoltage_alarm_at_the_right_place_and_clears_it_once(tmp_path, broker, closing):
    plant = Plant(demo_network(), seed=7, pv_share=0.5, tap=1.035)
    rig = closing(SiteRig(tmp_path, broker, plant))
    rig.add_history()
    rig.time.wall = NOON - 5 * 3600
    gateway = rig.start()
    truths = []
    flows = set()
    for step in range(660):
        rig.step()
        truths.append([plant.truth[point] for point in gateway.stepper.points.names])
        flows.add(gateway.health().flow)
        if step == 330:  # the alarm outlives a restart
            rig.stop()
            gateway = rig.start()
    alarms = rig.alarms("overvoltage")
    assert [alarm["state"] for alarm in alarms if alarm["state"] != "updated"] == ["raised", "cleared"]
    assert [alarm["certainty"] for alarm in alarms[:-1]] == ["possible", "likely"]
    true_peaks = dict(zip(gateway.stepper.points.names, np.max(truths, axis=0), strict=True))
    assert true_peaks[alarms[1]["place"], alarms[1]["phase"]] > max(253, max(true_peaks.values()) - 1)
    assert alarms[0]["subject"] == "line-7"
    assert flows == {"import", "export"}


def test_a_voltage_that_hovers_at_the_limit_does_not_flap(rig):
    rig.write("[alarms]\nhold = 60", interval=20)
    steady(rig, 0)
    rig.start()
    for step in range(400):
        rig.plant.tap = (253 + 1.0 * np.sin(step / 9)) / 230
        rig.step()
    assert changes(rig, "overvoltage").count("raised") == 2  # one for each outgoing feeder
    assert "cleared" not in changes(rig, "overvoltage")


def test_an_excursion_shorter_than_the_hold_time_raises_nothing(rig):
    rig.write(interval=10)
    steady(rig)
    rig.start()
    for tap in [1.0] * 30 + [1.12] * 12 + [1.0] * 60:
        rig.plant.tap = tap
        rig.step()
    assert changes(rig, "overvoltage") == []


@pytest.mark.parametrize("kind", ["undervoltage", "unbalance", "line-overload", "transformer-overload", "phase-loss"])
def test_each_kind_is_raised_and_cleared(tmp_path, broker, closing, kind):
    network = demo_network()
    weak = {name: replace(cable, ampacity=60.0) for name, cable in network.cables.items()}
    changed = {"line-overload": {"cables": weak}, "transformer-overload": {"transformer_kva": 60.0}}.get(kind, {})
    rig = closing(SiteRig(tmp_path, broker, Plant(replace(network, **changed), 1, tap=1.04)))
    rig.write("[alarms]\nhold = 60")
    rig.start()
    one_phase = [4000 * (customer.phases == (1,)) for customer in rig.plant.feeder.customers]
    steady(rig, {"undervoltage": 5500, "unbalance": one_phase}.get(kind, 2000))
    if kind == "phase-loss":
        read = rig.values
        rig.values = lambda: read() | dict.fromkeys(("v3", "i3", "p3", "q3"), 0)
    rig.step(8)
    steady(rig, 300)
    rig.step(90)
    seen = [state for state in changes(rig, kind) if state != "updated"]
    assert seen[0] == "raised"
    assert seen.count("raised") == seen.count("cleared")
    raised = rig.alarms(kind)[0]
    customers = rig.plant.feeder.customers
    on_its_phase = {c.name for c in customers if raised["phase"] in (None, *c.phases)}
    if kind in ("phase-loss", "transformer-overload"):
        assert set(raised["customers"]) >= on_its_phase
    elif kind == "line-overload":
        beyond = rig.plant.feeder.below(rig.plant.feeder.line_bus[raised["place"]])
        assert set(raised["customers"]) >= on_its_phase & {
            customers[k].name for k in rig.plant.feeder.terminal_customer[beyond]
        }
    else:
        assert raised["customers"][0] in on_its_phase & {c.name for c in customers if c.bus == raised["place"]}
    assert 0 < len(raised["customers"]) < len(customers) + (kind == "transformer-overload")
    assert kind != "phase-loss" or (rig.alarms(kind)[0]["phase"], changes(rig, "undervoltage")) == (3, [])


def test_a_record_names_each_customer_at_its_points_and_gives_the_load_by_phase(rig):
    steady(rig, [3000 * (customer.phases == (1,)) + 200 for customer in rig.plant.feeder.customers])
    rig.start()
    rig.step(2)
    rig.drain()
    (record,) = rig.heard.on("/estimate")
    named = {(name, point["bus"], point["phase"]) for point in record["voltages"] for name in point["customers"]}
    assert named == {(c.name, c.bus, phase) for c in rig.plant.network.customers for phase in c.phases}
    amperes = [record["meter"][f"i{load['phase']}"] for load in record["loading"]]
    assert [load["mean_amperes"] for load in record["loading"]] == pytest.approx(amperes, rel=0.02)
    assert sum(load["mean_kva"] for load in record["loading"]) == pytest.approx(record["mean_kva"], abs=0.02)


def test_rules_are_data_and_follow_the_class_of_the_network():
    assert all(find_rule(name, 230).source for name in presets())
    assert [(rule.under, rule.over) for rule in (find_rule(None, 250), find_rule(None, 120))] == [
        (207, 253),
        (114, 126),
    ]
    assert find_rule("ansi-c84.1", 277).over == pytest.approx(1.05 * 277)
    with pytest.raises(InputError, match="Choose one of en50160"):
        find_rule("en", 230)
