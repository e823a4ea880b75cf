"""When a network alarm is raised and cleared, for figures that are given directly."""

from dataclasses import replace

import numpy as np
import pytest

from agent.estimation.estimator import Estimator, Settings
from agent.estimation.result import Banded
from agent.files.rules import find_rule
from agent.moments import moment
from agent.monitoring.alarms import Board
from agent.monitoring.figures import Figures, Points
from agent.monitoring.limits import NetworkWatch
from agent.quality import Quality
from agent.simulation.feeders import demo_network

STEP = 10.0  # seconds
SD = 1 / 1.96  # so the band is 1 V on each side
GOOD = Quality()
STALE = Quality("stale", ("meter-silent",))


class Watched:
    """The demo's feeder under EN 50160. All is quiet but for what `show` is given."""

    def __init__(self, hold=0.0, hysteresis=0.5, network=None, **own_limits):
        self.now = 0.0
        self.sent = []
        self.points = Points(Estimator(network or demo_network(), Settings()))
        rule = find_rule("en50160", 230, **own_limits)
        self._watch = NetworkWatch(self.points, rule, Board(lambda: self.now, self._emit), hold, hysteresis)

    def _emit(self, change, condition, worst):
        self.sent.append((change, condition, worst))
        return moment(self.now)

    def show(self, volts=230.0, seconds=STEP, quality=GOOD, at=("23", 1), amperes=0.0, kva=0.0, unbalance=0.0):
        """Returns the changes that were sent meanwhile. `volts` is at one point, and `kva` on phase 2."""
        points = self.points
        voltage = np.full(len(points.names), 230.0)
        voltage[points.names.index(at)] = volts
        buses = np.ones(len(points.three_phase_buses))
        branches = np.ones(len(points.branches))
        figures = Figures(
            time=self.now,
            quality=quality,
            meter=None,
            voltage=voltage,
            voltage_sd=np.full_like(voltage, SD),
            unbalance=unbalance * buses,
            unbalance_sd=0 * buses,
            three_phase_live=buses > 0,
            currents=lambda: Banded(amperes * branches, 0 * branches),
            kva=np.array([0, kva, 0]),
            amperes=np.zeros(3),
            kw=0.0,
            dead_phases=[],
        )
        before = len(self.sent)
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            self._watch.observe(figures, STEP)
        return [(change, condition.kind, condition.certainty) for change, condition, _ in self.sent[before:]]


@pytest.mark.parametrize(("kind", "limit", "outward"), [("overvoltage", 253, 1), ("undervoltage", 207, -1)])
def test_an_alarm_is_possible_by_its_band_and_becomes_likely_once(kind, limit, outward):
    site = Watched()
    assert site.show(limit - 1.1 * outward) == []
    assert site.show(limit - 0.9 * outward) == [("raised", kind, "possible")]
    assert site.show(limit + 0.1 * outward) == [("updated", kind, "likely")]
    assert site.show(limit - 0.9 * outward) == []
    assert site.show(limit + 5.0 * outward) == []


@pytest.mark.parametrize(("percent", "volts"), [(0.5, 1.15), (2, 4.6)])
def test_it_clears_when_the_whole_band_is_inside_by_the_hysteresis(percent, volts):
    site = Watched(hysteresis=percent)
    site.show(255)
    assert site.show(253 - 1 - volts + 0.05) == []
    assert site.show(253 - 1 - volts - 0.05) == [("cleared", "overvoltage", None)]


def test_it_is_raised_and_cleared_only_after_the_hold_time():
    site = Watched(hold=300)
    assert site.show(254, seconds=300) == []
    assert site.show(254) == [("raised", "overvoltage", "likely")]
    assert site.show(220, seconds=300) == []
    assert site.show(220, seconds=60) == [("cleared", "overvoltage", None)]


def test_values_are_smoothed_so_that_one_dip_does_not_restart_the_hold_time():
    site = Watched(hold=300)
    site.show(256, seconds=200)
    site.show(245)
    assert site.show(256, seconds=100) == [("raised", "overvoltage", "likely")]


def test_stale_estimates_neither_raise_nor_clear_an_alarm():
    site = Watched()
    assert site.show(260, quality=STALE) == []
    assert site.show(260) == [("raised", "overvoltage", "likely")]
    assert site.show(230, quality=STALE) == []


def test_nothing_clears_while_a_ct_is_left_out_for_its_ratio():
    site = Watched()
    site.show(200)
    assert site.show(230, quality=Quality("degraded", (), {"i2": "ct-ratio"})) == []
    assert site.show(230) == [("cleared", "undervoltage", None)]


def test_a_place_without_supply_is_no_undervoltage():
    assert Watched().show(0) == []


def test_a_cleared_alarm_names_all_whom_it_concerned_and_its_worst_moment():
    site = Watched()
    site.show(255, at=("23", 1))
    site.show(259, at=("23", 2))
    site.show(256, at=("23", 1))
    site.show(230)
    _, cleared, worst = site.sent[-1]
    concerned = {c.name for c in demo_network().customers if c.bus == "23" and {1, 2} & set(c.phases)}
    assert set(cleared.customers) == concerned
    assert worst.place == "23"
    assert worst.phase == 2
    assert worst.value == 259


def test_a_phase_of_the_transformer_is_held_against_its_share_of_the_rating():
    site = Watched(network=replace(demo_network(), transformer_kva=300.0))
    assert site.show(kva=99) == []
    assert site.show(kva=101) == [("raised", "transformer-overload", "likely")]


@pytest.mark.parametrize(
    ("rating", "amperes", "kinds"), [(100.0, 99, set()), (100.0, 101, {"line-overload"}), (None, 5000, set())]
)
def test_a_line_is_held_against_its_rating_and_is_not_watched_without_one(rating, amperes, kinds):
    network = demo_network()
    cables = {name: replace(cable, ampacity=rating) for name, cable in network.cables.items()}
    sent = Watched(network=replace(network, cables=cables)).show(amperes=amperes)
    assert {kind for _, kind, _ in sent} == kinds


@pytest.mark.parametrize(("own", "limit"), [(None, 2), (3, 3)])
def test_unbalance_is_held_against_two_percent_or_the_sites_own_limit(own, limit):
    site = Watched(unbalance_percent=own)
    assert site.show(unbalance=limit - 0.1) == []
    assert {kind for _, kind, _ in site.show(unbalance=limit + 0.1)} == {"unbalance"}
