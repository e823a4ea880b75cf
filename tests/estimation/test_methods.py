"""Both methods on a generated feeder, against OpenDSS."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from agent.estimation.paper.layer import ScalingFactors
from agent.measurements.reading import as_reading
from agent.network.loadflow import load_flow
from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from benchmarks.accuracy import placement
from benchmarks.cases import FIRST_DAY, Series
from benchmarks.peers import allocation
from tests.network.test_linear import four_wire
from tests.support import MIDNIGHT, NOON, cli, mean_error, minutes, trained


@cache
def alone(case, method="learned", layers=None):
    """With only the transformer's meter."""
    return case.estimate(method=method, layers=layers)


def test_learned_beats_the_paper_and_allocation_with_an_honest_band(case):
    learned = alone(case)
    assert case.error(learned) < 0.95 * min(case.error(alone(case, "paper")), case.error(allocation(case)))
    assert 92 <= case.coverage(learned) <= 98


@pytest.mark.parametrize(("method", "percent", "degrees"), [("learned", 0.0870, 0.0237), ("paper", 0.1218, 0.0347)])
def test_voltages_and_angles_are_as_near_to_opendss_as_in_release_0_1_0(case, method, percent, degrees):
    """The limits are that release's errors plus 2%."""
    run = alone(case, method)
    assert case.error(run) < percent
    assert case.angle_error(run) < degrees < 0.6 * case.angle_error(replace(run, angle=None))


def test_layers_cost_the_learned_method_nothing(case):
    sensors = "--sensors", case.folder / "sensors.csv"
    one = case.replay("--layers=1", *sensors)
    many = case.replay("--layers=5", *sensors)
    np.testing.assert_allclose(many.voltage, one.voltage, atol=0.01)
    np.testing.assert_allclose(many.sd, one.sd, rtol=0.02, atol=0.005)


@pytest.mark.slow
def test_layers_cost_the_paper_method_little(case):
    assert case.error(alone(case, "paper")) < 1.1 * case.error(alone(case, "paper", layers=1))


def test_an_earthed_neutral_costs_the_layers_little():
    plant = Plant(four_wire(2), 2)
    one = trained(plant, layers=1)
    many = trained(plant, layers=4)
    order = [many.points.index(point) for point in one.points]
    assert len(many.areas) > 3
    for time, reading in minutes(plant, NOON, 20):
        whole = one.step(time, 60, reading)
        layered = many.step(time, 60, reading)
        assert np.abs(whole.voltages.phasors - layered.voltages.phasors[order]).max() < 0.02
        assert mean_error(one, whole, plant.truth) < 1.5


def test_sensors_help_and_their_offsets_are_learned(case):
    for name in ("sensors.csv", "sensors-offset.csv"):
        run = case.estimate(sensors=case.folder / name)
        assert case.error(run) < 0.8 * case.error(alone(case))
        assert 92 <= case.coverage(run) <= 98
    exact, offset = (Series.read(case.folder / name) for name in ("sensors.csv", "sensors-offset.csv"))
    err = cli("replay", *case.replay_flags(), "--sensors", case.folder / "sensors-offset.csv").err
    for name, true in zip(exact.names, (offset.values - exact.values).mean(axis=0), strict=True):
        assert float(err.partition(f"sensor {name}/")[2].split()[2]) == pytest.approx(true, abs=0.15)


@pytest.mark.slow
def test_the_paper_method_uses_sensors_too(case):
    with_sensors = case.estimate(sensors=case.folder / "sensors.csv", method="paper", layers=1)
    assert case.error(with_sensors) < case.error(alone(case, "paper", layers=1))


@pytest.mark.slow
def test_suggested_sensor_places_beat_the_median_of_random_ones(case):
    suggested, others = placement(case, 3)
    assert suggested < np.median(others)


def test_nothing_is_learned_from_the_future(case, tmp_path):
    history = Series.read(case.folder / "history.csv")
    later = replace(history, times=history.times + 14 * 86_400, values=history.values[:, ::-1] * 3)
    flags = "--history", case.folder / "history.csv", later.write(tmp_path / "later.csv")
    np.testing.assert_array_equal(case.replay(*flags).voltage, case.replay().voltage)


def test_estimates_csv_has_the_fixed_columns_and_every_bus_on_request(case, tmp_path):
    cli("replay", *case.replay_flags(), "--all-buses", "--out", tmp_path / "v.csv", "--currents", tmp_path / "i.csv")
    with (tmp_path / "v.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:6] == ["time", "bus", "phase", "voltage", "angle", "voltage_sd"]
    assert [(row[1], row[2], float(row[4])) for row in rows[:3]] == [
        ("busbar", "1", 0),
        ("busbar", "2", -120),
        ("busbar", "3", 120),
    ]
    assert len({row[1] for row in rows}) == len(case.network.lines) + 1
    assert (tmp_path / "i.csv").read_text().startswith("time,line,phase,current,angle,current_sd")


def test_branch_currents_have_an_honest_band():
    plant = Plant(demo_network(), 3)
    estimator = trained(plant)
    inside = []
    feeder = plant.feeder
    through = np.array(
        [
            feeder.below(feeder.line_bus[line]) & (feeder.terminal_phase == phase - 1)
            for line, phase in estimator.branches
        ]
    )
    for time, reading in minutes(plant, MIDNIGHT + 6 * 3600, 900):
        current, sd = estimator.step(time, 60, reading).currents
        true = (
            through
            @ load_flow(
                feeder, plant.households.at(time)[:, None], busbar=plant.solve(plant.households.at(time)[:, None])[0][0]
            )[1]
        )
        inside += (np.abs(np.abs(current) - np.abs(true[:, 0])) <= 1.96 * sd)[through.any(axis=1)].tolist()
    assert 0.9 < np.mean(inside) < 0.99


@pytest.mark.parametrize("total", np.linspace(-0.5, 0.5, 11))
def test_scaling_factors_stay_bounded_as_pv_takes_their_sum_through_zero(total):
    pseudo = np.array([10, 6, -16 + total], complex)
    scaled = ScalingFactors(pseudo, np.outer([1, 0, 0], np.ones(3)), np.ones(3, bool)).scaled(
        np.array([4, 0, 0], complex)
    )
    assert scaled.sum() == pytest.approx(4)
    assert np.abs(scaled - pseudo).max() < 4.5


def test_scaling_factors_are_equations_11_and_12_without_pv():
    pseudo = np.array([1, 3, 5], complex)
    scaled = ScalingFactors(pseudo, np.array([[1, 1, 0], [0, 0, 0], [0, 0, 1]]), np.ones(3, bool)).scaled(
        np.array([8 - 4j, 0, 10])
    )
    np.testing.assert_allclose(scaled, [2 - 1j, 6 - 3j, 10])


@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize(
    ("days", "annual", "flag", "state"),
    [
        (range(FIRST_DAY - 7, FIRST_DAY), None, "history-coarse", "good"),
        (range(FIRST_DAY - 200, FIRST_DAY - 190), None, "history-old", "degraded"),
        (range(0), 3500, "history-annual-energy", "degraded"),
        (range(0), None, "history-equal-shares", "degraded"),
    ],
)
def test_it_works_with_any_history_and_says_which(method, days, annual, flag, state):
    network = demo_network()
    plant = Plant(replace(network, customers=tuple(replace(c, annual_kwh=annual) for c in network.customers)), 1)
    estimator = trained(plant, days, method=method)
    errors = []
    for time, reading in minutes(plant, NOON + 6 * 3600, 60):
        estimate = estimator.step(time, 60, reading)
        errors.append(mean_error(estimator, estimate, plant.truth))
    assert flag in estimate.quality.flags
    assert estimate.quality.state == state
    assert np.mean(errors) < 1.5


@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize("kept", ["v i", "v i p", "v i p total-q", "line-v i total-p total-q"])
def test_a_meter_that_gives_less_works_with_a_wider_band(method, kept):
    plant = Plant(demo_network(), 1)
    full = trained(plant, method=method)
    partial = trained(plant, method=method)
    errors = []
    bands = []
    for k in range(60):
        time = NOON + 7 * 3600 + 60 * k
        values = plant.read(time)
        less = {name: value for name, value in values.items() if name[0] in kept.split()}
        less |= {kind: sum(values[kind + n] for n in "123") for kind in "pq" if f"total-{kind}" in kept}
        if "line-v" in kept:
            sides = {a + b: (values["v" + a], values["v" + b]) for a, b in ("12", "23", "31")}
            less |= {"v" + name: (a * a + b * b + a * b) ** 0.5 for name, (a, b) in sides.items()}
        both = [(e, e.step(time, 60, as_reading(given))) for e, given in ((full, values), (partial, less))]
        errors.append([mean_error(*pair, plant.truth) for pair in both])
        bands.append([estimate.voltages.sd.mean() for _, estimate in both])
    assert "meter-partial" in both[1][1].quality.flags
    assert np.mean(errors, axis=0)[1] < np.mean(errors, axis=0)[0] + 0.3
    assert np.mean(bands, axis=0)[1] > np.mean(bands, axis=0)[0]


def test_the_band_widens_with_a_silent_meter_old_history_and_fine_polling():
    plant = Plant(demo_network(), 1)

    def band(estimator, silent=0):
        for time, reading in minutes(plant, NOON, 3):
            estimate = estimator.step(time, 60, reading)
        for k in range(silent):
            estimate = estimator.step(time + 60 * k, 60, None)
            assert estimate.quality.state == "stale"
            assert estimate.quality.flags[-1] == "meter-silent"
        return estimate.voltages.sd.mean()

    days = range(FIRST_DAY - 14, FIRST_DAY)
    aged = [(name, day - 182, watts) for name, day, watts in plant.households.history(days)]
    usual = band(trained(plant))
    assert band(trained(plant), silent=30) > band(trained(plant), silent=2) > usual
    assert band(trained(plant, [day - 182 for day in days], aged)) > 1.2 * usual
    assert band(trained(plant, interval=1)) > usual > band(trained(plant, interval=1800))
