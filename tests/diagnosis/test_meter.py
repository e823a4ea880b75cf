"""The test of the CTs, on readings that are given directly: each fault, and the real thing that looks like it."""

from functools import cache

import numpy as np
import pytest

from agent.diagnosis.bank import MeterReading
from agent.diagnosis.meter import MeterTest
from agent.diagnosis.wirings import CtWiring
from agent.simulation.feeders import random_network
from agent.simulation.plant import Plant
from agent.storage.state import read_basis
from tests.support import MIDNIGHT, trained

MINUTES = 5
HOUR = 60 // MINUTES
FRAMES = np.exp(-2j * np.pi / 3 * np.arange(3))


@cache
def site(customers):
    plant = Plant(random_network(customers, 11), 11)
    return plant.feeder, trained(plant).trained.usual


class Meter:
    """Its true currents are the usual ones, with a tenth of noise, and what a test adds."""

    def __init__(self, hour=0, customers=60, ratio=None):
        """`ratio` is the street's Q over P, if that is not the prior's."""
        self.feeder, self.usual = site(customers)
        self.ohms = self.feeder.likely_transformer_ohms
        self.test = MeterTest(self.feeder.supply, self.ohms)
        self.time = MIDNIGHT + 3600 * hour
        self.ratio = ratio
        self.source = 240
        self.random = np.random.default_rng(0)

    def shows(self, hours, read=lambda true: true, change=lambda true: true, reported=()):
        """Every reason and flag of that time."""
        found = set()
        for _ in range(round(hours * HOUR)):
            model = self.usual.meters_at(self.time, self.usual.prior.slot(self.time))[""]
            active, reactive = model.usual.reshape(2, 3) + 0.1 * model.load * self.random.normal(size=3) * [[1], [0.3]]
            self.true = change(active - 1j * (reactive if self.ratio is None else self.ratio * model.load))
            volts = self.source - (self.ohms * self.true).real
            self.read = read(self.true).tolist()
            reading = MeterReading(self.read, [0.1] * 3, np.abs(self.read).tolist(), volts.tolist(), reported=reported)
            self.test.judge(60 * MINUTES, reading, model)
            found |= {*self.test.verdict.reasons.values(), *self.test.verdict.flags}
            self.time += 60 * MINUTES
        return found


def wired(sources=(0, 1, 2), gains=(1, 1, 1)):
    return lambda true: np.array(gains) * (true * FRAMES)[list(sources)] / FRAMES


@pytest.mark.parametrize("ratio", [None, -0.3], ids=["lagging", "leading"])
@pytest.mark.parametrize("hour", [1, 11, 18])
@pytest.mark.parametrize(
    ("fault", "reasons"),
    [
        (wired(gains=(1, -1, 1)), {1: "ct-reversed"}),
        (wired((1, 0, 2)), {0: "ct-crossed", 1: "ct-crossed"}),
        (wired((1, 2, 0)), dict.fromkeys(range(3), "ct-crossed")),
        (wired((0, 2, 1), (-1, 1, 1)), {0: "ct-reversed", 1: "ct-crossed", 2: "ct-crossed"}),
    ],
    ids=["reversed", "crossed", "rotated", "crossed and reversed"],
)
def test_a_wrong_wiring_is_named_undone_for_a_whole_day_and_taken_back_after_its_repair(fault, reasons, hour, ratio):
    meter = Meter(hour - 3, ratio=ratio)
    assert meter.shows(3) == set()
    meter.shows(2, fault)
    for _ in range(12):
        assert meter.shows(2, fault) == set(reasons.values())
        assert meter.test.verdict.reasons == reasons
    np.testing.assert_allclose(meter.test.restore(meter.read)[0], meter.true, atol=0.1)
    meter.shows(2)
    assert meter.shows(2) == set()


def test_a_ratio_is_undone_roughly_and_with_a_wide_error():
    meter = Meter()
    meter.shows(2)
    meter.shows(3, wired(gains=(1, 1, 5)))
    assert meter.test.verdict.reasons == {2: "ct-ratio"}
    restored, variance = meter.test.restore(meter.read)
    assert abs(restored[2] - meter.true[2]) < 2 * np.sqrt(variance[2]) < abs(meter.true[2])
    assert variance[:2].tolist() == [0, 0]


@pytest.mark.parametrize("customers", [9, 60])
@pytest.mark.parametrize("ratio", [None, -0.2, 0.0])
def test_one_car_overnight_is_believed(customers, ratio):
    meter = Meter(20, customers, ratio)
    meter.shows(2)
    assert meter.shows(9, change=lambda true: true + np.array([0, 30, 0])) == set()


def test_a_battery_that_exports_at_night_is_no_reversed_ct():
    meter = Meter()
    meter.shows(1)
    assert "ct-reversed" not in meter.shows(4, change=lambda true: true - [2 * true[0].real, 0, 0])


def test_only_the_busbars_sag_tells_an_overload_from_a_ratio():
    overloaded = Meter(17)
    overloaded.shows(2)
    assert overloaded.shows(3, change=lambda true: true * [6, 1, 1]) == {"load-unusual"}
    miswired = Meter(17)
    miswired.shows(2)
    assert "ct-ratio" in miswired.shows(3, wired(gains=(6, 1, 1)))


@pytest.mark.parametrize("volts", [-10, -5, 2.5])
def test_a_step_of_the_sources_unbalance_accuses_no_ct(volts):
    meter = Meter(8)
    meter.shows(3)
    meter.source = np.array([240, 240 + volts, 240])
    assert meter.shows(12) == set()


def test_a_holiday_is_no_ratio_of_one_phase():
    meter = Meter()
    meter.shows(2)
    assert "ct-ratio" not in meter.shows(24, change=lambda true: 0.5 * true)


@pytest.mark.parametrize("more", [150, -60])
def test_reported_power_is_known_load(more):
    def change(true):
        return true + np.array([0, 0, more * (1 - 0.3j)])

    assert Meter().shows(4, change=change)
    assert Meter().shows(4, change=change, reported=[0, 0, more * (1 - 0.3j)]) == set()


def test_a_current_that_fades_under_a_cut_off_is_no_dead_ct_but_one_that_vanishes_is():
    def cut_off(true):
        return np.where(np.abs(true) < 11, 0, true)

    meter = Meter(8)
    found = set()
    for share in np.linspace(0, 1, 24):
        found |= meter.shows(0.25, cut_off, lambda true, share=share: (1 - share) * (np.abs(true) + 15 + 0j))
    assert meter.read == [0, 0, 0]
    assert "ct-dead" not in found
    assert meter.test.memory().cut_off == pytest.approx(11, abs=1)

    meter = Meter(18)
    meter.shows(1)
    assert meter.shows(1 / HOUR, wired(gains=(1, 0, 1))) == {"ct-dead"}
    assert meter.shows(1 / HOUR) == set()


def test_a_named_fault_is_remembered():
    meter = Meter()
    meter.shows(2, wired((0, 2, 1)))
    fresh = Meter(2)
    fresh.test.remember(meter.test.memory())
    assert fresh.test.verdict.reasons == {1: "ct-crossed", 2: "ct-crossed"}
    assert fresh.shows(1, wired((0, 2, 1))) == {"ct-crossed"}


@pytest.mark.parametrize(
    ("named", "fault", "reasons"),
    [
        ([[False, False, True], [True, False, False]], [0, 0, 0, 0], {0: "ct-reversed", 2: "ct-dead"}),
        ([[False] * 3] * 2, [0, 1.3, 0, 0], {1: "ct-ratio"}),
    ],
)
def test_the_faults_that_an_earlier_release_had_named_stay_named(named, fault, reasons):
    cts = {"named": named, "fault": np.array(fault, float), "night_ratio": 0.3}
    old = {"version": 1, "network": "", "load": [], "spread": 0, "meters": {"": cts}, "without_supply": []}
    saved = read_basis(old).meters[""]
    test = Meter().test
    test.remember(test.memory()._replace(wiring=CtWiring(tuple(saved.sources), tuple(saved.gains)), dead=saved.dead))
    assert test.verdict.reasons == reasons
