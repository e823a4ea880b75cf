"""Faults that last for hours, and the real events that look like them."""

from dataclasses import replace
from datetime import UTC
from functools import cache

import numpy as np
import pytest

from agent.estimation.estimator import Estimator, Settings
from agent.loads.history import build_history
from agent.measurements.bad_data import GATE
from agent.measurements.reading import CHANNELS, NOTHING, WATTS, Remote, Step, as_reading
from agent.measurements.signals import Place
from agent.quality import DOUBTS
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from benchmarks.faults import FAULTS, with_fault
from tests.support import LONG, MIDNIGHT, take, trained

MINUTES = 10  # between readings
HOUR = 60 // MINUTES


class Days:
    """Some days on a generated feeder. `values` and `sensed` can be changed before `run`."""

    def __init__(self, days=2, customers=60, seed=11, sensors=0, change=lambda power: power, roofs=1, pv_share=0.3):
        self.plant = plant = Plant(random_network(customers, seed), seed, pv_share=pv_share)
        self.records = list(plant.households.history(range(FIRST_DAY - 14, FIRST_DAY)))
        plant.households.roof *= roofs
        power = np.vstack([plant.households.day(FIRST_DAY + day)[::MINUTES] for day in range(days)])
        self.volts, current = plant.solve(change(power).T)
        self.values = np.tile(NOTHING, (len(power), 1))
        self.values[:, :12] = plant.meter(self.volts[0], current)
        random = np.random.default_rng(seed)
        self.points = sorted(plant.feeder.connected())
        self.truth = np.abs([self.volts[plant.feeder.bus_index[bus], phase - 1] for bus, phase in self.points]).T
        chosen = random.choice(len(self.points), sensors, replace=False)
        self.places = tuple(
            Place(f"s{k}", self.points[at][0], phases=self.points[at][1:]) for k, at in enumerate(chosen)
        )
        self.sensed = self.truth[:, chosen] + random.normal(0, 0.1, (len(power), sensors))

    def fault(self, factors, phases, start, stop=None):
        self.values = with_fault(self.values, factors, phases, slice(int(start * HOUR), stop and int(stop * HOUR)))
        return self

    def keep(self, *kinds):
        self.values[:, [name[0] not in kinds for name in CHANNELS]] = np.nan
        return self

    def run(self, remotes=None, **settings):
        settings = {"places": self.places, "interval": 60 * MINUTES, "records": self.records} | settings
        self.estimator = estimator = trained(self.plant, **settings)
        remotes = remotes or [
            [Remote(p.name, as_reading({f"v{p.phases[0]}": v})) for p, v in zip(self.places, row, strict=True)]
            for row in self.sensed.tolist()
        ]
        steps = [
            Step(MIDNIGHT + 60 * MINUTES * k, 60 * MINUTES, row, remotes[k])
            for k, row in enumerate(self.values.tolist())
        ]
        stretches = list(estimator.run(steps))
        at = [estimator.points.index(point) for point in self.points]
        voltage, sd = np.abs(np.concatenate([stretch.voltages for stretch in stretches], axis=1))[..., at]
        self.voltage = voltage
        self.error = np.abs(voltage - self.truth)
        self.sd = sd
        self.quality = [quality for stretch in stretches for quality in stretch.qualities]
        self.good = np.array([quality.state == "good" for quality in self.quality])
        return self

    def named(self, channel):
        """The reason at each step."""
        return np.array([quality.rejected.get(channel, "") for quality in self.quality])

    def flagged(self, flag):
        return np.array([flag in quality.flags for quality in self.quality])

    def faults(self):
        flags = {flag for quality in self.quality for flag in quality.flags if flag in DOUBTS}
        return flags | {reason for quality in self.quality for reason in quality.rejected.values()}

    def coverage(self, steps=slice(None)):
        return (self.error <= 1.96 * self.sd)[steps].mean()


@cache
def without_fault(method):
    return Days().run(method=method)


@pytest.mark.parametrize(("method", "start"), [("learned", 3), ("learned", 12), ("learned", 0), ("paper", 12)])
@pytest.mark.parametrize(
    ("fault", "channel", "reason"),
    [("dead CT", "i2", "ct-dead"), ("reversed CT", "p2", "ct-reversed"), ("lost voltage input", "v2", "voltage-lost")],
)
def test_a_fault_is_in_doubt_at_once_and_is_soon_named_and_taken_back(method, start, fault, channel, reason):
    clean = without_fault(method)
    days = Days().fault(FAULTS[fault], [2], start, 40).run(method=method)
    during = slice(start * HOUR, 40 * HOUR)
    after = slice(41 * HOUR, None)
    readings_until_named = 1 if start else 4  # a first reading has no step to show
    assert set(days.named(channel)[during][readings_until_named:]) == {reason}
    assert {quality.state for quality in days.quality[during]} == {"degraded"}
    assert {name[1] for quality in days.quality for name in quality.rejected} == {"2"}
    assert not days.flagged("phase-lost").any()
    is_corrected = reason == "ct-reversed"
    assert days.error[during].mean() < (1.05 if is_corrected else 2.5) * clean.error[during].mean()
    on_phase = np.array([phase == 2 for _, phase in days.points])
    assert is_corrected or days.sd[during, on_phase].mean() > 1.1 * clean.sd[during, on_phase].mean()
    assert days.coverage(during) > (0.88 if method == "learned" else 0.75)
    assert days.good[after].all()
    assert days.error[after].mean() < 1.15 * clean.error[after].mean()


@pytest.mark.parametrize("factor", [0.2, 4])
@pytest.mark.parametrize("start", [14, 26])
def test_a_wrong_ratio_is_named_within_hours_and_taken_back(factor, start):
    days = Days(3).fault((1, factor, factor, factor), [3], start, 55).run()
    assert not days.good[(start + 2) * HOUR : 55 * HOUR].any()
    assert set(days.named("i3")[(start + 4) * HOUR : 55 * HOUR]) == {"ct-ratio"}
    assert days.coverage(slice((start + 4) * HOUR, 55 * HOUR)) > 0.88
    assert days.flagged("filter-restarted").sum() <= 1
    assert days.good[60 * HOUR :].all()


@pytest.mark.parametrize("factor", [0.3, 3])
def test_a_wrong_ratio_on_all_phases_is_flagged_and_leaves_nothing_behind(factor):
    clean = Days(3).run()
    days = Days(3).fault((1, factor, factor, factor), [1, 2, 3], 25, 50).run()
    assert days.flagged("load-unlike-history")[29 * HOUR : 50 * HOUR].all()
    assert days.faults() == {"load-unlike-history"}
    assert days.good[56 * HOUR :].all()
    assert days.error[56 * HOUR :].mean() < 1.1 * clean.error[56 * HOUR :].mean()


@pytest.mark.parametrize(("fault", "reason"), [("dead CT", "ct-dead"), ("reversed CT", "ct-reversed")])
@pytest.mark.parametrize("phases", [[1, 3], [1, 2, 3]])
def test_several_cts_can_fail_at_once(fault, reason, phases):
    days = Days().fault(FAULTS[fault], phases, 12).run()
    assert [k for k in (1, 2, 3) if set(days.named(f"p{k}")[14 * HOUR :]) == {reason}] == phases
    assert {quality.state for quality in days.quality[13 * HOUR :]} == {"degraded"}


def test_without_q_a_reversed_ct_is_found_after_dark_and_stays_named():
    days = Days().fault(FAULTS["reversed CT"], [1], 12).keep(*"vip").run()
    assert set(days.named("p1")[22 * HOUR :]) == {"ct-reversed"}


def test_with_every_voltage_input_lost_the_estimate_is_stale_and_no_outage():
    days = Days(1).fault(FAULTS["lost voltage input"], [1, 2, 3], 3).run()
    assert {quality.state for quality in days.quality[3 * HOUR :]} == {"stale"}
    assert days.voltage.min() > 200
    assert not days.flagged("phase-lost").any()


def test_an_open_input_that_floats_at_half_voltage_is_lost_too():
    days = Days(1).fault((0.5, 1, 0.5, 0.5), [1], 3).run()
    assert set(days.named("v1")[3 * HOUR :]) == {"voltage-lost"}
    assert days.error.mean() < 0.8


def test_a_meter_with_line_voltages_only_can_lose_an_input():
    days = Days(1)
    busbar = days.volts[0]
    days.values[:, 12:15] = np.abs(busbar - np.roll(busbar, -1, axis=0)).T
    days.values[:, :3] = np.nan
    days.values[3 * HOUR :, [CHANNELS.index("v12"), CHANNELS.index("v31")]] /= np.sqrt(3)
    assert set(days.run().named("v31")[4 * HOUR :]) == {"voltage-lost"}
    assert days.error.mean() < 0.8


def test_a_meter_on_a_line_is_watched_as_well():
    days = Days(1, customers=36)  # all on one feeder, so its first line carries what the transformer does
    on_line = with_fault(days.values, FAULTS["reversed CT"], [2], slice(2 * HOUR, None))
    on_line[:, :3] = np.nan
    remotes = [[Remote("head", row)] * (k % 2 == 0) for k, row in enumerate(on_line.tolist())]
    days.run(remotes, places=(Place("head", line="line-pole-0"),))
    assert set(days.named("head/p2")[2 * HOUR + 2 :]) == {"ct-reversed"}
    assert set(days.named("p2")) == {""}
    assert days.coverage() > 0.9


@pytest.mark.parametrize(("customers", "seed"), [(12, 21), (30, 22), (60, 23), (100, 24)])
def test_pv_that_doubles_after_the_history_is_no_fault(customers, seed):
    days = Days(5, customers, seed, roofs=2, pv_share=0.5).run()
    assert days.values[:, WATTS].min() < -5000
    assert days.faults() == set()
    assert days.good.mean() > 0.97


@pytest.mark.parametrize("kinds", ["vipq", "vip"])
def test_pv_that_history_has_never_seen_is_no_fault(kinds):
    sunny = Days(3, pv_share=0.5)
    sunny.records = Days(1, pv_share=0).records
    assert sunny.keep(*kinds).run().faults() <= {"spike"}


def test_a_battery_that_exports_at_night_is_no_reversed_ct():
    def battery(power):
        power[: 2 * HOUR, 5] -= 40_000
        return power

    days = Days(1, change=battery).run()
    assert days.values[0, WATTS].min() < -5000
    assert "ct-reversed" not in days.faults()


SITES = {
    "near unity power factor": lambda power: power.real + 0.05j * power.imag,
    "capacitive standby": lambda power: power - 150j,
    "inverters that supply Q": lambda power: power + 0.2j * np.minimum(power.real, 0),
    "inverters that absorb Q": lambda power: power - 0.48j * np.minimum(power.real, 0),
}


@pytest.mark.parametrize("site", SITES)
def test_other_kinds_of_reactive_power_are_no_fault(site):
    days = Days(4, change=SITES[site]).run()
    # When a cloud passes, inverters that supply Q turn both P and Q, just as a reversed CT does.
    assert sum(bool(quality.rejected) for quality in days.quality) <= (3 if "supply" in site else 0)
    assert days.faults() & DOUBTS.keys() == set()
    assert days.good.mean() > 0.85


def test_a_real_overload_makes_the_busbar_sag_and_is_not_blamed_on_the_ct():
    customers = Plant(random_network(60, 11), 11).feeder.customers

    def overload(power):
        power[3 * HOUR :, [customer.phases == (1,) for customer in customers]] += 4000 + 1200j
        return power

    days = Days(1, change=overload).run()
    assert days.faults() == set()
    assert days.flagged("load-unusual")[5 * HOUR :].mean() > 0.5


@pytest.mark.parametrize(("kinds", "start"), [("vipq", 11), ("vip", 23)])
def test_all_cts_dead_with_some_noise_or_reversed_without_q(kinds, start):
    days = Days().fault(FAULTS["dead CT" if "q" in kinds else "reversed CT"], [1, 2, 3], start).keep(*kinds)
    days.values[start * HOUR :, CHANNELS.index("i1") : CHANNELS.index("p1")] += 0.2 * ("q" in kinds)
    days.values += np.random.default_rng(0).normal(0, 1e-3, days.values.shape)
    assert set(days.run().named("p2")[(start + 1) * HOUR :]) == {"ct-dead" if "q" in kinds else "ct-reversed"}


@pytest.mark.parametrize(
    ("factors", "phases", "kinds"),
    [((0.5, 1, 0.5, 0.5), [1, 2], "vipq"), ((0.75, 1, 0.75, 0.75), [1], "vipq"), ((0, 1, 0, 0), [1], "vpq")],
)
def test_voltages_that_may_come_from_bad_inputs_are_not_good_and_sensors_settle_it(factors, phases, kinds):
    assert not Days(1).fault(factors, phases, 3).keep(*kinds).run().good[3 * HOUR :].any()
    days = Days(1, sensors=12).fault(factors, phases, 3).keep(*kinds).run()
    assert set(days.named("v1")[4 * HOUR :]) == {"voltage-lost"}
    assert days.error[4 * HOUR :].mean() < 1.5


def test_a_deep_sag_that_a_sensor_confirms_comes_through():
    days = Days(1, sensors=12).fault((0.65, 1, 0.65, 0.65), [2], 3)
    days.sensed[3 * HOUR :, [place.phases == (2,) for place in days.places]] *= 0.65
    on_phase = np.array([phase == 2 for _, phase in days.points])
    assert days.run().voltage[4 * HOUR :, on_phase].max() < 175


def test_a_meter_that_all_sensors_disagree_with_stays_in_doubt():
    days = Days(2, sensors=5).fault((1.02, 1, 1.02, 1.02), [1, 2, 3], 20).run()
    assert days.flagged("voltage-doubtful")[24 * HOUR :].all()


def test_a_sensor_at_zero_neither_excuses_a_reversed_ct_nor_overrules_a_live_one_beyond_it():
    days = Days(1, customers=36).fault(FAULTS["reversed CT"], [2], 1)
    places = tuple(Place(name, bus, phases=(2,)) for name, bus in (("near", "pole-0"), ("far", "pole-2")))
    far = np.abs(days.volts[days.plant.feeder.bus_index["pole-2"], 1])
    remotes = [[Remote("near", as_reading({"v2": 0})), Remote("far", as_reading({"v2": volts}))] for volts in far]
    assert days.run(remotes, places=places).voltage.min() > 200
    days.run([both[:1] for both in remotes], places=places)
    assert days.voltage[-1].min() == 0
    assert set(days.named("p2")[HOUR + 1 :]) == {"ct-reversed"}


@pytest.mark.parametrize("volts", [2, -2])
def test_a_replaced_sensor_is_noticed_and_learned_again_within_hours(volts):
    steady = Days(3, sensors=4).run()
    days = Days(3, sensors=4)
    days.sensed[:, 0] -= volts / 2
    days.sensed[44 * HOUR :, 0] += volts
    name = f"s0/v{days.places[0].phases[0]}"
    after = slice(50 * HOUR, None)
    assert "offset-changed" in days.run().named(name)[44 * HOUR : 50 * HOUR]
    assert days.estimator.offsets()[name].volts == pytest.approx(volts / 2, abs=0.25)
    assert days.error[after].mean() < 1.25 * steady.error[after].mean()
    assert steady.faults() == set()
    assert days.good[: 44 * HOUR].all()
    assert days.good[56 * HOUR :].all()


def test_a_sensor_that_drifts_away_is_left_out():
    alone = Days(4).run()
    days = Days(4, sensors=2)
    days.sensed[24 * HOUR :, 0] += np.linspace(0, 12, 72 * HOUR)
    assert set(days.run().named(f"s0/v{days.places[0].phases[0]}")[-12 * HOUR :]) == {"offset-too-large"}
    assert days.error[-24 * HOUR :].mean() < alone.error[-24 * HOUR :].mean()


def scaled(network, factor):
    return replace(network, lines=tuple(replace(line, length=line.length * factor) for line in network.lines))


@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize("factor", [1000, 0.001])
def test_impedances_that_are_a_thousand_times_off_never_give_a_good_estimate(method, factor):
    days = Days(1, customers=30)
    days.plant.network = scaled(days.plant.network, factor)
    days.run(method=method)
    assert not days.good.any()
    assert days.flagged("network-implausible").all()
    assert days.flagged("estimate-impossible").all() == (factor > 1)
    assert ({quality.state for quality in days.quality} == {"stale"}) == (factor > 1)


def test_a_band_that_is_of_no_use_is_flagged_and_narrows_again():
    def surge(power):
        power[HOUR : 2 * HOUR] = 12_000
        return power

    days = Days(1, customers=40, change=surge).run(records=[])
    assert days.flagged("band-too-wide")[HOUR : 3 * HOUR].any()
    assert not days.flagged("band-too-wide")[5 * HOUR :].any()


def test_what_was_learned_without_history_does_not_reach_the_day_with_it():
    days = Days(2, change=lambda power: 4 * power, customers=20)
    days.records = [(name, day, 4 * watts) for name, day, watts in days.records]
    steps = [Step(MIDNIGHT + 600 * k, 600, row) for k, row in enumerate(days.values.tolist())]
    carried = trained(days.plant, records=[])
    fresh = Estimator(days.plant.network, Settings())
    list(carried.run(steps[:144]))
    history = build_history(fresh.feeder, days.records, list(range(FIRST_DAY - 14, FIRST_DAY)), UTC, MIDNIGHT)
    voltages = []
    for estimator in (carried, fresh):
        estimator.adopt(estimator.train(history))
        voltages.append([take(estimator, step).voltages for step in steps[144:150]])
    np.testing.assert_allclose(*voltages, atol=1e-6)


def random_fault(days, random):
    """One lasting fault of any kind, from a random moment of the second day."""
    start = random.uniform(24, 48)
    phases = random.permutation([1, 2, 3])[: random.choice([1, 1, 1, 3])].tolist()
    stop = random.choice([None, start + random.uniform(3, 20)])
    ratio = random.uniform(3, 10) ** random.choice([-1, 1])
    kinds = [*list(FAULTS.values())[:3], (1, ratio, ratio, ratio), "jump", "drift"]
    kind = kinds[random.integers(len(kinds) if days.places else 4)]
    if kind not in ("jump", "drift"):
        days.fault(kind, phases, start, stop)
    else:
        steps = np.arange(len(days.sensed)) - start * HOUR
        size = random.uniform(1, 8) * random.choice([-1, 1])
        days.sensed[:, 0] += size * np.clip(steps / (24 * HOUR if kind == "drift" else 1), 0, 1)
    return kind, phases, start, stop


def furthest_good_hour(days):
    """The largest mean error of a phase's customers in an hour that is good throughout, in standard deviations."""
    phases = np.array([phase for _, phase in days.points])
    outside = (days.error / days.sd).reshape(-1, HOUR, len(phases)).mean(axis=1)
    good = days.good.reshape(-1, HOUR).all(axis=1)
    return max(outside[good][:, phases == phase].mean(axis=1).max() for phase in (1, 2, 3))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", range(120 if LONG else 16))
def test_no_hour_is_both_good_and_far_outside_its_band(seed):
    random = np.random.default_rng(seed)
    days = Days(3, customers=int(random.integers(30, 80)), seed=100 + seed, sensors=int(random.choice([0, 3])))
    fault = random_fault(days, random)
    assert furthest_good_hour(days.run()) < GATE, fault
