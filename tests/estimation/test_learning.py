from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from agent.loads.history import DAY, build_history, choose_days, is_weekend
from agent.loads.profiles import learn_prior
from agent.loads.series import line_series
from agent.measurements.reading import Remote, as_reading
from agent.measurements.signals import Place
from agent.network.reduction import build_feeder
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from benchmarks.cases import FIRST_DAY
from tests.support import MIDNIGHT, NOON, mean_error, minutes, slow_case, trained

FEEDER = build_feeder(demo_network())
NAMES = [customer.name for customer in FEEDER.customers]
HOURS = np.arange(48) / 2


def noisy(watts_of, days, names=NAMES):
    random = np.random.default_rng(0)
    return [(n, day, (watts_of(day) + random.normal(0, 30, 48)).astype(np.float32)) for day in days for n in names]


def learn(records, days, zone=UTC):
    return learn_prior(FEEDER, build_history(FEEDER, records, list(days), zone, (max(days) + 1) * DAY))


def test_recent_days_count_more():
    days = range(FIRST_DAY - 28, FIRST_DAY)
    profiles = learn(noisy(lambda day: 500 + 1000 * (day >= FIRST_DAY - 14), days), days)
    assert 1120 < profiles.active.mean() < 1220


def test_weekends_get_their_own_profile_where_they_differ():
    days = range(FIRST_DAY - 21, FIRST_DAY)
    profiles = learn(noisy(lambda day: 300 + 2000 * is_weekend(day) * (abs(HOURS - 11) < 2), days), days)
    monday, saturday = (
        profiles.active[profiles.slot(day * DAY + 11 * 3600)].mean() for day in (FIRST_DAY, FIRST_DAY + 5)
    )
    assert saturday > 3 * monday
    assert len(learn(noisy(lambda day: 300, days), days).active) == 48


def test_profiles_follow_local_time_across_a_clock_change():
    change = FIRST_DAY + 20  # 2026-03-29
    days = range(change - 7, change + 7)
    records = noisy(lambda day: 200 + 3000 * ((16 if day >= change else 17) == HOURS), days)
    mean = learn(records, days, ZoneInfo("Europe/Brussels")).active[:48].mean(axis=1)
    assert mean[36] > 2500 > 500 > max(mean[34], mean[38])


def test_roofs_are_found_and_share_one_sun():
    plant = Plant(demo_network(), 1)
    days = range(FIRST_DAY - 14, FIRST_DAY)
    roof = learn(plant.households.history(days), days).roof
    assert np.corrcoef(roof, plant.households.roof)[0, 1] > 0.97


def test_gaps_and_customers_without_history_are_filled_with_a_wider_variance():
    days = range(FIRST_DAY - 7, FIRST_DAY)
    records = noisy(lambda day: np.where(abs(HOURS - 5) < 3, np.nan, 600), days, NAMES[1:])
    profiles = learn(records, days)
    np.testing.assert_allclose(profiles.active, 600, rtol=0.1)
    assert profiles.active_variance[:, 0].min() > 10 * profiles.active_variance[:, 1:].max()
    assert "history-partial" in build_history(FEEDER, records, list(days), UTC, MIDNIGHT).flags(FEEDER, 1800)


def test_this_season_of_last_year_outranks_a_half_year_old_day():
    chosen = choose_days({"a": range(FIRST_DAY - 400, FIRST_DAY - 150)}, FIRST_DAY)
    assert FIRST_DAY - 365 in chosen
    assert FIRST_DAY - 180 not in chosen


def test_each_customer_keeps_its_own_days_when_exports_cover_different_periods():
    chosen = choose_days(
        {"new": range(FIRST_DAY - 90, FIRST_DAY), "old": range(FIRST_DAY - 200, FIRST_DAY - 180)}, FIRST_DAY
    )
    assert {FIRST_DAY - 1, FIRST_DAY - 181} <= set(chosen)


def test_timed_loads_that_run_an_hour_early_are_noticed():
    plant = Plant(demo_network(), 1)
    days = range(FIRST_DAY - 14, FIRST_DAY)

    def load(hours):
        return 400 + 2000 * (abs(hours - 3) < 1.6) + 1500 * (abs(hours - 20) < 1.1)

    for early, expected in ((0, False), (1, True)):
        estimator = trained(plant, days, noisy(lambda day: load(HOURS), days), interval=1800)
        for k, hour in enumerate(np.tile(HOURS, 2)):
            volts, current = plant.solve(np.full((len(NAMES), 1), load(hour + early), complex))
            reading = plant.meter(volts[0], current)[0].tolist() + [np.nan] * 5
            flags = estimator.step(MIDNIGHT + 1800 * k, 1800, reading).quality.flags
        assert ("history-shifted" in flags) == expected


def flows(plant, time, bus):
    """What a meter on the line into a bus would read."""
    feeder = plant.feeder
    power = plant.households.at(time)
    beyond = (power[feeder.terminal_customer] * feeder.terminal_share) * feeder.below(feeder.bus_index[bus])
    by_phase = [beyond[feeder.terminal_phase == k].sum() for k in range(3)]
    return {f"p{k}": s.real for k, s in enumerate(by_phase, 1)} | {f"q{k}": s.imag for k, s in enumerate(by_phase, 1)}


@pytest.mark.parametrize("kind", ["voltage", "line power", "line current", "customer"])
def test_each_kind_of_sensor_in_a_subarea_improves_the_main_layer_too(kind):
    plant = Plant(demo_network(), 2, pv_share=0)
    house = NAMES.index("house-23a")
    place = {"voltage": {"bus": "23"}, "customer": {"customer": "house-23a"}}.get(kind, {"line": "line-17"})
    settings = {"boundaries": ("14", "17"), "places": (Place("s", **place),)}
    blind = trained(plant, **settings)
    seeing = trained(plant, **settings)
    errors = []
    main = len(blind.areas[0].model.points)
    for time, reading in minutes(plant, NOON + 4 * 3600, 400):
        power = flows(plant, time, "17")
        values = {
            "voltage": {f"v{k}": plant.truth["23", k] for k in (1, 2, 3)},
            "line power": power,
            "line current": {
                f"i{k}": np.hypot(power[f"p{k}"], power[f"q{k}"]) / plant.truth["17", k] for k in (1, 2, 3)
            },
            "customer": {"p": plant.households.at(time)[house].real},
        }[kind]
        truth = np.array([plant.truth[point] for point in blind.points])
        estimates = (
            blind.step(time, 60, reading),
            seeing.step(time, 60, reading, remotes=[Remote("s", as_reading(values))]),
        )
        errors.append([np.abs(np.abs(estimate.voltages.phasors) - truth) for estimate in estimates])
    without, with_sensor = np.mean(errors, axis=0)
    assert with_sensor[3:main].mean() < without[3:main].mean()
    assert with_sensor.mean() < (1 if kind == "customer" else 0.75) * without.mean()


@pytest.mark.parametrize(("every", "late"), [slow_case(15, 0), (15, 10), slow_case(1, 3)])
def test_slow_and_late_sensors_do_no_harm(every, late):
    plant = Plant(demo_network(), 2)
    places = (Place("s", bus="23"), Place("t", bus="5"))
    blind = trained(plant, places=places)
    seeing = trained(plant, places=places)
    errors = []
    sent = {}
    for k, (time, reading) in enumerate(minutes(plant, MIDNIGHT + 12 * 3600, 600)):
        if k % every == 0:
            volts = [{f"v{n}": plant.truth[place.bus, n] for n in (1, 2, 3)} for place in places]
            sent[k + late] = [Remote(p.name, as_reading(v), 60 * late) for p, v in zip(places, volts, strict=True)]
        pairs = (
            (blind, blind.step(time, 60, reading)),
            (seeing, seeing.step(time, 60, reading, remotes=sent.get(k, ()))),
        )
        errors.append([mean_error(*pair, plant.truth) for pair in pairs])
    without, with_sensors = np.mean(errors, axis=0)
    assert with_sensors < without


@pytest.mark.parametrize("method", ["learned", "paper"])
def test_measured_line_power_corrects_the_shares_of_wrong_history(method):
    plant = Plant(demo_network(), 2, pv_share=0)
    days = range(FIRST_DAY - 7, FIRST_DAY)
    feeder = plant.feeder
    far = plant.feeder.below(plant.feeder.bus_index["14"])
    beyond = {NAMES[k] for k in feeder.terminal_customer[far]}
    wrong = [(name, day, watts * (0.3 if name in beyond else 1)) for name, day, watts in plant.households.history(days)]
    measured = []
    for day in days:
        watts = plant.households.half_hours(day)[:, feeder.terminal_customer] * feeder.terminal_share
        measured += [
            (line_series("line-14", k + 1), day, watts @ (far & (feeder.terminal_phase == k))) for k in range(3)
        ]
    estimators = [trained(plant, days, records, method=method) for records in (wrong, wrong + measured)]
    errors = [
        [mean_error(e, e.step(time, 60, reading), plant.truth) for e in estimators]
        for time, reading in minutes(plant, NOON + 4 * 3600, 300)
    ]
    assert np.mean(errors, axis=0)[1] < 0.8 * np.mean(errors, axis=0)[0]


def test_offsets_outlive_a_change_of_the_other_sensors():
    plant = Plant(demo_network(), 1)
    first = trained(plant, places=(Place("s", bus="23", phases=(1,)),))
    for time, reading in minutes(plant, MIDNIGHT, 240):
        first.step(time, 60, reading, remotes=[Remote("s", as_reading({"v1": plant.truth["23", 1] + 1}))])
    second = trained(plant, places=(Place("new", bus="5"), Place("s", bus="23", phases=(1,))))
    second.resume(first.memory())
    assert second.offsets()["s/v1"] == pytest.approx(first.offsets()["s/v1"])
    assert second.offsets()["s/v1"][0] == pytest.approx(1, abs=0.3)
