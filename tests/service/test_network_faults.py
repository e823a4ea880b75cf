"""A fault of the network, from a Modbus server and MQTT sensors to an alarm at the broker."""

import numpy as np

from agent.network.loadflow import load_flow
from agent.network.reduction import build_feeder
from benchmarks.diagnosis import with_fixed_admittances, with_resistance
from tests.service.test_end_to_end import send_sensor
from tests.support import NOON, needs_mosquitto

SENSORS = {"end": ("20", (1, 2)), "spur": ("23", (3,)), "other": ("5", (1,))}
SITE = "".join(
    f'[[sensors]]\nname = "{name}"\nbus = "{bus}"\nphases = {list(phases)}\n' for name, (bus, phases) in SENSORS.items()
)


def run(rig, minutes, broken=None):
    """`broken` is the line whose neutral is open. The transformer's meter reads as on a healthy day."""
    plant = rig.plant
    faulty = broken and build_feeder(with_resistance(plant.network, broken, None, 1000))
    for _ in range(minutes):
        power = plant.households.at(rig.time.wall)[:, None]
        busbar = plant.solve(power)[0][0]
        volts, _ = (
            with_fixed_admittances(faulty, power, busbar) if faulty else load_flow(plant.feeder, power, busbar=busbar)
        )
        for name, (bus, phases) in SENSORS.items():
            at_bus = np.abs(volts[plant.feeder.bus_index[bus], :, 0]).tolist()
            send_sensor(rig, name, **{f"v{phase}": at_bus[phase - 1] for phase in phases})
        rig.step()


def with_sensors(rig):
    rig.time.wall = NOON + 6 * 3600
    rig.write(SITE + "[alarms]\nhold = 120")
    rig.add_history()


@needs_mosquitto
def test_a_broken_neutral_raises_one_alarm_in_minutes_that_outlives_a_restart_and_clears_after_the_repair(rig):
    with_sensors(rig)
    rig.start()
    run(rig, 30)
    assert rig.gateway.health().alarms == []

    run(rig, 5, broken="line-17")
    raised = rig.alarms("neutral-broken")[0]
    assert raised["state"] == "raised"
    assert raised["subject"] == "line-7"
    assert "Send a crew now" in raised["message"]

    run(rig, 20, broken="line-17")
    (alarm,) = [alarm for alarm in rig.gateway.health().alarms if alarm.kind == "neutral-broken"]
    assert alarm.certainty == "likely"
    assert "line-17" in alarm.stretch
    assert {"house-17a", "house-23b"} <= set(alarm.customers)
    assert "house-5a" not in alarm.customers
    assert not rig.gateway.stepper.latest.quality.rejected

    rig.stop()
    rig.start()
    run(rig, 5, broken="line-17")
    run(rig, 90)
    states = [message["state"] for message in rig.alarms("neutral-broken") if message["state"] != "updated"]
    assert states == ["raised", "cleared"]
    assert str(rig.gateway.stepper.latest.quality) == "good history-coarse"


def test_beyond_a_lost_supply_no_cable_carries_anything_and_those_further_up_may_be_dead(rig):
    sensor = '[[sensors]]\nname = "{}"\nbus = "{}"\nphases = [2]\n'
    rig.write(sensor.format("end", 18) + sensor.format("mid", 9) + "[alarms]\nhold = 0")
    rig.time.wall = NOON + 7 * 3600
    rig.add_history()
    gateway = rig.start()
    for _ in range(5):
        rig.plant.read(rig.time.wall)
        send_sensor(rig, "end", v2=0)
        send_sensor(rig, "mid", v2=rig.plant.truth["9", 2])
        rig.step()
    figures = gateway.stepper.latest
    amperes = dict(zip(gateway.estimator.branches, figures.current, strict=True))
    assert amperes["line-21", 2] == 0
    assert amperes["line-21", 1] > 0
    assert amperes["line-8", 2] > 0

    reaches_zero = (figures.voltage > 0) & (figures.voltage < 1.96 * figures.voltage_sd)
    in_doubt = {point for point, doubt in zip(gateway.stepper.points.names, reaches_zero, strict=True) if doubt}
    assert in_doubt == {(str(bus), 2) for bus in range(14, 18)} & set(gateway.stepper.points.names) != set()
    (alarm,) = [alarm for alarm in gateway.health().alarms if alarm.kind == "supply-loss"]
    assert set(gateway.stepper.points.customers.at(in_doubt)) < set(alarm.customers)
    assert "overvoltage" not in {alarm.kind for alarm in gateway.health().alarms}
