"""Inverters, leading Q, large devices, customers' reports, and the band that follows what is unknown."""

from dataclasses import replace
from datetime import UTC, timedelta, timezone

import numpy as np
import pytest

from agent.estimation import ackf
from agent.estimation.learned.unknown import Phase
from agent.estimation.result import BAND
from agent.loads.history import DAY, HOUR, build_history
from agent.loads.inverters import USUAL_LAWS, Law, declared_voltage
from agent.loads.profiles import learn_prior
from agent.loads.series import QUANTITY_MARK, REACTIVE
from agent.measurements.reading import Remote, as_reading
from agent.measurements.signals import Place
from agent.network.loadflow import inflow, load_flow, voltages
from agent.network.reduction import build_feeder
from agent.simulation.feeders import demo_network, random_network
from agent.simulation.plant import Plant
from agent.simulation.street import Street
from benchmarks.cases import FIRST_DAY, Case, generate
from benchmarks.snapshot import snapshot
from tests.estimation.test_filters import Steady, factor
from tests.estimation.test_lasting_faults import HOUR as STEPS_AN_HOUR
from tests.estimation.test_lasting_faults import Days
from tests.support import MIDNIGHT, NOON, mean_error, minutes, slow_case, trained

WEEK = range(FIRST_DAY - 7, FIRST_DAY)
HOURS = np.arange(48) / 2
SUN = np.sin(np.pi * ((HOURS - 6) / 12).clip(0, 1)) ** 2
NETWORK = demo_network()
NAMES = [customer.name for customer in build_feeder(NETWORK).customers]


def learn(series, network=NETWORK):
    """`series` has a function of the day for each name, which gives 48 values."""
    feeder = build_feeder(network)
    records = [(name, day, np.float32(values(day))) for name, values in series.items() for day in WEEK]
    return learn_prior(feeder, build_history(feeder, records, list(WEEK), UTC, MIDNIGHT))


def load(seed):
    return lambda day: 200 + np.random.default_rng([seed, day]).exponential(300, 48)


def homes(names=NAMES):
    return {name: load(k) for k, name in enumerate(names)}


def sun(day):
    return SUN * (0.6 + 0.2 * (day % 3))


def with_roof(seed, shape=1.0):
    return lambda day: load(seed)(day) - 6000 * shape * sun(day)


# The prior


def test_a_roof_that_faces_east_and_one_behind_a_battery_get_their_own_shapes():
    series = homes() | {name: with_roof(k) for k, name in enumerate(NAMES[:8])}
    series[NAMES[8]] = with_roof(8, shape=1 - (HOURS - 12) / 8)
    series[NAMES[9]] = lambda day: np.where(HOURS < 12, 0, np.minimum(with_roof(9)(day), 0))
    morning, afternoon = learn(series).generation[[18, 30]]
    assert morning[0] / afternoon[0] == pytest.approx(1, abs=0.15)
    assert morning[8] / afternoon[8] > 1.4
    assert morning[9] / afternoon[9] < 0.1


def test_smart_meters_q_gives_each_homes_standing_part_its_ratio_and_its_inverter():
    series = homes() | {name: with_roof(k) for k, name in enumerate(NAMES[:8])}
    for k, name in enumerate(NAMES[:-1]):
        absorbs = 2000 if k < 4 else 0
        series[f"{name}{QUANTITY_MARK}{REACTIVE}"] = lambda day, k=k, absorbs=absorbs: (
            -80 + 0.12 * load(k)(day) + absorbs * sun(day)
        )
    reactive = learn(series).reactive
    np.testing.assert_allclose(reactive.standing[:-1], -80, atol=15)
    np.testing.assert_allclose(reactive.ratio, 0.12, atol=0.02)  # the last has no Q, and is taken to be like the rest
    assert reactive.inverter[:4].min() > 8 * reactive.inverter[4:8].max()


def test_a_home_without_history_may_have_a_roof_like_its_neighbours():
    series = homes(NAMES[1:]) | {name: with_roof(k) for k, name in enumerate(NAMES[1:23])}
    prior = learn(series)
    assert prior.generation[24, 0] == pytest.approx(prior.generation[24, 1:].mean(), rel=1e-3)
    assert prior.active_variance[24, 0] > 3 * prior.active_variance[0, 0]


def test_the_register_adds_only_the_devices_that_history_does_not_show():
    entries = {NAMES[0]: {"pv_kw": 5.0}, NAMES[1]: {"pv_kw": 5.0, "battery_kw": 5.0}, NAMES[2]: {"charger_kw": 7.0}}
    entries |= {NAMES[3]: {"charger_kw": 7.0}, NAMES[4]: {"pv_kw": 6.0}}
    customers = tuple(replace(customer, **entries.get(customer.name, {})) for customer in NETWORK.customers)
    series = homes() | {NAMES[3]: lambda day: load(3)(day) + 7000 * (HOURS == 22), NAMES[4]: with_roof(4)}
    without = learn(series)
    prior = learn(series, replace(NETWORK, customers=customers))
    assert prior.roof[:2].tolist() == [5000, 3000]
    assert (prior.active - without.active)[:, 2].mean() == pytest.approx(200, rel=0.01)  # 4.8 kWh a day
    assert prior.active_variance[42, 2] > 10 * without.active_variance[42, 2]
    np.testing.assert_array_equal(prior.active[:, 3:], without.active[:, 3:])
    np.testing.assert_array_equal(prior.generation[:, 3:], without.generation[:, 3:])


def with_registered_roofs(network):
    return replace(network, customers=tuple(replace(customer, pv_kw=4.0) for customer in network.customers))


def test_one_evening_exporter_does_not_set_the_sun_for_a_register_full_of_roofs():
    series = homes() | {NAMES[0]: lambda day: load(0)(day) - 3000 * (abs(HOURS - 19) < 1)}
    assert 11.5 <= HOURS[learn(series, with_registered_roofs(NETWORK)).sun.argmax()] <= 14.5


def test_export_at_an_hour_without_sun_gives_a_wide_band_and_not_a_filter_that_diverges():
    days = Days(2, pv_share=1)
    days.plant.network = with_registered_roofs(days.plant.network)
    days.run(records=[], zone=timezone(timedelta(hours=10)))
    assert not days.flagged("estimator-failed").any()
    assert days.error.mean() < 1.5
    assert days.coverage() > 0.85


def test_an_empty_home_may_be_lived_in_again():
    variance = learn(homes() | {NAMES[0]: lambda day: np.full(48, 15)}).active_variance.mean(axis=0)
    assert variance[0] > np.median(variance)


# The laws


@pytest.mark.parametrize("seed", range(5))
def test_a_law_gives_the_same_for_one_inverter_and_for_many(seed):
    random = np.random.default_rng(seed)
    points = tuple(np.sort(random.uniform(0.9, 1.1, 1 + seed)))
    law = Law(
        name="any", follows=("voltage", "power")[seed % 2], points=points, absorbed=tuple(random.normal(size=1 + seed))
    )
    volts, power = random.uniform(0.85, 1.15, (2, 50))
    np.testing.assert_allclose(list(map(law.at_one, volts, power)), law.at(volts, power), atol=1e-12)


@pytest.mark.parametrize(("nominal", "declared"), [(250, 230), (220, 230), (127, 120), (400, 400)])
def test_laws_count_from_the_declared_voltage(nominal, declared):
    assert declared_voltage(nominal) == declared


def shares_after_a_day(law):
    plant = Plant(demo_network(), 3, street=Street(law=law), tap=1.07)
    estimator = trained(plant, WEEK, interval=300)
    for time in MIDNIGHT + 300 * np.arange(12 * 18):
        estimator.step(time, 300, as_reading(plant.read(time)))
    memory = estimator.memory().method
    state = dict(zip(memory.names, memory.x.real, strict=True))
    by_kind = {"voltage": 0.0, "power": 0.0}
    for each in USUAL_LAWS:
        by_kind[each.follows] += state[f"law {each.name}"]
    return by_kind


@pytest.mark.parametrize(("law", "follows"), [("volt-var", "voltage"), ("power-factor-curve", "power")])
def test_the_streets_law_is_learned_from_the_transformers_meter(law, follows):
    shares = shares_after_a_day(law)
    assert 0.4 < shares.pop(follows) < 1.1  # seven in ten follow it
    assert shares.popitem()[1] < 0.25


def test_no_law_is_learned_where_inverters_have_none():
    assert sum(shares_after_a_day("none").values()) < 0.15


def test_a_standing_q_that_leads_is_told_from_the_q_that_follows_consumption():
    steady = Steady()
    for k in range(300):
        level = 0.5 + k // 20 % 2
        steady.step(steady.values(level, ratio=0.15 - 120 / (800 * level)))
    estimate = steady.step(None, DAY)
    standing = factor(estimate, "standing") * steady.estimator.method.layers[0].prior.reactive.standing.mean()
    assert standing == pytest.approx(-120, abs=25)
    assert 0.3 + factor(estimate, "reactive") == pytest.approx(0.15, abs=0.04)


def test_renewing_some_states_is_equation_5():
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 6)) + 0j
    belief = ackf.Belief(root[0], root @ root.T)
    rows = random.normal(size=(2, 3)) + 0j
    F = np.eye(6, dtype=complex)
    F[1:3] = np.pad(rows, ((0, 0), (3, 0)))
    x, P = ackf.transform(belief, F)
    renewed = ackf.renew(belief, ackf.Renewal(slice(1, 3), slice(3, 6), rows, (0.5, 0.25)))
    np.testing.assert_allclose(renewed.x, x)
    np.testing.assert_allclose(renewed.P, P + np.diag([0, 0.5, 0.25, 0, 0, 0]))


def test_load_at_noon_is_not_taken_for_a_sun_below_zero():
    plant = Plant(demo_network(), 1, pv_share=0.3)
    estimator = trained(plant)
    volts, current = plant.solve(np.full((len(NAMES), 1), 2500 + 750j))
    estimate = estimator.step(
        NOON, 60, as_reading(dict(zip(plant.channels, plant.meter(volts[0], current)[0], strict=True)))
    )
    assert factor(estimate, "haze") + factor(estimate, "clouds") == pytest.approx(0, abs=1e-9)


# The band


def test_what_is_unknown_follows_the_load_the_unexpected_devices_and_the_inverters():
    phase = Phase(50, 100, scale=1, has_history=True)
    usual = phase.unknown(0, 0, 0)
    assert phase.unknown(0, -25, 0) < 0.7 * usual
    assert phase.unknown(0, 30, 0) > 5 * usual
    assert phase.unknown(0, 0, 60) > 1.5 * usual
    assert phase.unknown(0, -120, 0) > 10 * usual  # generation that no roof explains
    # Ten chargers are ten devices, and not one of ten times the size.
    assert phase.unknown(0, 640, 0) / phase.unknown(0, 320, 0) == pytest.approx(2, abs=0.15)


def test_one_charger_widens_the_band_of_its_own_phase_and_only_while_it_runs():
    steady = Steady()
    on_phase = np.array([point.phase == 1 for point in steady.estimator.points])
    charging = np.ones(len(NAMES))
    charging[steady.on_phase(1).argmax()] = 8000 / 800
    before = steady.step(steady.values()).voltages.sd
    during = [steady.step(steady.values(charging)).voltages.sd for _ in range(60)][-1]
    after = [steady.step(steady.values()).voltages.sd for _ in range(3)][-1]
    assert during[on_phase].mean() > 1.5 * before[on_phase].mean()
    assert during[~on_phase].mean() < 1.3 * before[~on_phase].mean()
    assert after[on_phase].mean() < 1.2 * before[on_phase].mean()


def test_with_a_phase_lost_the_band_of_the_others_fits_their_error():
    days = Days(1, seed=12)
    feeder = days.plant.feeder
    lost = slice(8 * STEPS_AN_HOUR, None)
    _, current = load_flow(feeder, days.plant.households.day(FIRST_DAY)[::10].T, busbar=days.volts[0])
    current[feeder.terminal_phase == 0, lost] = 0
    volts = voltages(feeder, current, days.volts[0])
    days.values[:, :12] = days.plant.meter(volts[0], inflow(feeder, current, volts[0]))
    days.values[lost, 0:12:3] = 0
    days.points = [point for point in days.points if point[1] != 1]
    days.truth = np.abs([volts[feeder.bus_index[bus], phase - 1] for bus, phase in days.points]).T
    days.run()
    error = days.error[9 * STEPS_AN_HOUR :]
    band = BAND * days.sd[9 * STEPS_AN_HOUR :]
    assert (error < band).mean() > 0.9
    assert band.mean() < 3.4 * error.mean()


def test_a_lost_phase_is_not_taken_for_less_consumption_everywhere():
    steady = Steady()
    steady.step(steady.values())
    for _ in range(60):
        estimate = steady.step(steady.values() | dict.fromkeys(("v1", "i1", "p1", "q1"), 0.0))
    assert "phase-lost" in estimate.quality.flags
    assert factor(estimate, "level") > 0.85  # it gives way only in the two readings before the loss is believed


def test_without_history_the_band_of_a_large_feeder_holds_and_does_not_jump():
    plant = Plant(random_network(250, 12), 12)
    estimator = trained(plant, records=[])
    bands = []
    errors = []
    for time, reading in minutes(plant, NOON + 5 * HOUR, 90):
        phasors, sd = estimator.step(time, 60, reading).voltages
        bands.append(BAND * sd)
        errors.append(np.abs(np.abs(phasors) - [plant.truth[point] for point in estimator.points]))
    widths = np.mean(bands, axis=1)
    assert np.mean(np.less(errors, bands)) > 0.93
    assert (widths[1:] / widths[:-1]).max() < 1.5


@pytest.mark.parametrize(("every", "state"), [(2, "good"), (10, "degraded")])
def test_missing_history_widens_those_customers_band_and_degrades_a_site_only_if_few_have_any(every, state):
    days = Days(1, seed=12)
    known = set(days.plant.households.names[::every])
    is_missing = [f"house-{bus.partition('-')[2]}" not in known for bus, _ in days.points]
    whole = days.run().sd[:, is_missing].mean()
    days.run(records=[record for record in days.records if record[0] in known])
    assert days.sd[:, is_missing].mean() > 1.05 * whole
    assert days.coverage() > 0.9
    assert days.flagged("history-partial").all()
    assert days.quality[-1].state == state


# Customers' reports

REPORTING = slice(2, None, 7)
NEWS = slice(10 * STEPS_AN_HOUR, 20 * STEPS_AN_HOUR)


@pytest.mark.parametrize("watts", [7400, -6000])
def test_homes_that_report_something_new_neither_widen_the_band_nor_restart_the_filter(watts):
    random = np.random.default_rng(0)
    drawn = []

    def change(power):
        power = power.copy()
        power[NEWS, REPORTING] += watts
        drawn.append(power.real + random.normal(0, 5, power.shape))
        return power

    days = Days(1, change=change)
    names = days.plant.households.names[REPORTING]
    blind = days.run().error[NEWS].mean()
    remotes = [
        [Remote(name, as_reading({"p": p})) for name, p in zip(names, row, strict=True)]
        for row in drawn[0][:, REPORTING]
    ]
    days.run(remotes, places=tuple(Place(name, customer=name) for name in names))
    assert days.error[NEWS].mean() < 0.3 * blind
    assert days.sd[NEWS].mean() < 1.25 * Days(1).run().sd[NEWS].mean()
    assert (days.error < BAND * days.sd)[NEWS].mean() > 0.85
    assert days.good.all()


@pytest.mark.parametrize(("drawn", "reason"), [(11_000, None), (800, "spike")])
def test_a_large_report_is_believed_at_once_if_the_transformer_sees_it_too(drawn, reason):
    steady = Steady(places=(Place("home", customer=NAMES[0]),))
    steady.step(steady.values(), remotes=[Remote("home", as_reading({"p": 800}))])
    factors = np.ones(len(NAMES))
    factors[0] = drawn / 800
    estimate = steady.step(steady.values(factors), remotes=[Remote("home", as_reading({"p": 11_000}))])
    assert estimate.quality.rejected.get("home/p") == reason


def test_a_report_that_rests_while_a_car_charges_is_not_frozen():
    steady = Steady(places=(Place("home", customer=NAMES[0]),))
    for minute in range(160):
        watts = 800 + (minute % 7 if minute < 120 else 0)
        estimate = steady.step(steady.values(), remotes=[Remote("home", as_reading({"p": watts}))])
    assert not estimate.quality.rejected


def band_and_error(remotes, names, count=150):
    """`remotes` is a function of the minute, and of the homes' watts at a minute."""
    plant = Plant(demo_network(), 1)
    estimator = trained(plant, places=tuple(Place(name, customer=name) for name in names))
    found = []
    for minute, (time, reading) in enumerate(minutes(plant, NOON + 5 * HOUR, count)):
        estimate = estimator.step(
            time, 60, reading, remotes=remotes(minute, plant.households.day(FIRST_DAY)[17 * 60 :].real)
        )
        found.append((estimate.voltages.sd.mean(), mean_error(estimator, estimate, plant.truth)))
    return np.mean(found, axis=0)


@pytest.mark.parametrize("late", [2, 5, 15])
def test_late_reports_do_no_harm(late):
    def remotes(minute, watts):
        if minute < late:
            return []
        return [Remote(NAMES[k], as_reading({"p": watts[minute - late, k]}), 60 * late) for k in range(0, 44, 4)]

    _, error = band_and_error(remotes, NAMES[::4])
    _, without = band_and_error(lambda minute, watts: [], [])
    assert error < 1.1 * without


def test_homes_that_have_stopped_reporting_leave_a_band_like_that_without_them():
    def remotes(minute, watts):
        return [] if minute else [Remote(name, as_reading({"p": p})) for name, p in zip(NAMES, watts[0], strict=True)]

    band, _ = band_and_error(remotes, NAMES, count=90)
    without, _ = band_and_error(lambda minute, watts: [], [], count=90)
    assert 0.7 < band / without < 1.6


# Whole streets, with OpenDSS's voltages as the truth


@pytest.mark.parametrize(
    ("law", "new_chargers"), [("volt-var", 0.5), slow_case("power-factor-curve", 0.0), slow_case("none", 0.5)]
)
def test_a_generated_street_is_estimated_as_well_as_by_the_snapshot_and_within_the_band(tmp_path, law, new_chargers):
    street = Street(law=law, new_charger_share=new_chargers, new_chargers_from=FIRST_DAY)
    case = Case(generate(tmp_path / "street", 40, seed=31, street=street), tmp_path)
    run = case.estimate()
    assert case.error(run) <= 1.05 * case.error(snapshot(case))
    assert 92 <= case.coverage(run) <= 98
    assert case.worst_coverage(run) >= 70  # in a single day, one long charge can take a quarter of the readings
    assert BAND * run.sd.mean() <= 3.4 * np.abs(run.voltage - case.truth.values).mean()
    assert np.mean([quality.startswith("good") for quality in run.quality]) > 0.98
