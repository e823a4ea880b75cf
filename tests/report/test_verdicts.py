"""The voltage rules, and what the report makes of ten-minute means under each."""

import math

import numpy as np
import pytest

from agent.files.rules import find_rule
from agent.loads.history import DAY
from agent.network.model import Customer
from agent.network.supply import Supply
from agent.report.findings import judge
from agent.report.means import Averager, Estimates
from tests.support import MIDNIGHT


def means_of(steps, phases=(1,), sd=0.0, start=None, end=None):
    """Each step is its start and end in seconds from midnight, and the volts of each phase."""
    averager = Averager(start, end, days=7, now=MIDNIGHT + 30 * DAY)
    columns = averager.columns(("end", phase) for phase in phases)
    for first, last, volts in steps:
        estimates = Estimates(np.array(volts, float), np.full(len(phases), sd), np.zeros(len(phases)), 0.0, ())
        averager.add(MIDNIGHT + first, MIDNIGHT + last, 1.0, columns, estimates)
    return averager.means("the test")


def finding(rule, unusual, usual=230.0, phases=(1,), sd=0.0):
    """Of a hundred ten-minute means, of which the first are `unusual` on the last phase."""
    series = np.full((100, len(phases)), usual)
    series[: len(unusual), -1] = unusual
    means = means_of([(600 * k, 600 * k + 600, volts) for k, volts in enumerate(series)], phases, sd)
    (found,) = judge(means, [Customer("house", "end", phases)], find_rule(rule, 230), Supply(230))
    return found


@pytest.mark.parametrize(
    ("rule", "voltage", "limits"),
    [
        ("en50160", 230, (207, 253)),
        ("as61000.3.100", 230, (216, 253)),
        ("as60038", 230, (216.2, 253)),
        ("ansi-c84.1", 120, (114, 126)),
        ("uk-esqcr", 230, (216.2, 253)),
        ("en50160", 264, (207, 253)),  # 14.8% over the rule's
        ("en50160", 270, (243, 297)),
    ],
)
def test_each_rule_has_the_manuals_limits_which_are_scaled_only_past_fifteen_percent(rule, voltage, limits):
    found = find_rule(rule, voltage)
    assert (found.under, found.over) == limits


@pytest.mark.parametrize(
    ("rule", "unusual", "verdict"),
    [
        ("en50160", [200] * 5, "within"),
        ("en50160", [200] * 6, "outside"),
        ("en50160", [195.6], "within"),
        ("en50160", [195.4], "outside"),
        ("en50160", [253.1], "outside"),
        ("as61000.3.100", [215, 254], "within"),
        ("as61000.3.100", [215, 215], "outside"),
        ("as61000.3.100", [254, 254], "outside"),
        ("as60038", [216.1], "outside"),
        ("uk-esqcr", [216.3, 252.9], "within"),
        ("uk-esqcr", [216.1], "outside"),
    ],
)
def test_each_rule_allows_its_share_of_means_outside(rule, unusual, verdict):
    assert finding(rule, unusual).verdict == verdict


@pytest.mark.parametrize(
    ("volts", "verdict"), [(251.0, "within"), (251.1, "possibly outside"), (218.1, "possibly outside")]
)
def test_a_band_past_a_limit_is_possibly_outside(volts, verdict):
    assert finding("uk-esqcr", [volts], sd=1.0).verdict == verdict


def test_a_customer_with_several_phases_is_judged_by_the_worst():
    found = finding("en50160", [200] * 6, phases=(1, 2, 3))
    assert found.verdict == "outside"
    assert found.outside_percent == 6


@pytest.mark.parametrize(("volts", "verdict"), [(252.9, "within"), (253.1, "outside")])
def test_between_two_phases_the_limits_are_root_three_times_as_high(volts, verdict):
    assert finding("en50160", [volts * math.sqrt(3)], usual=400.0, phases=(12,)).verdict == verdict


def test_an_interval_is_valid_when_estimates_cover_half_of_it():
    means = means_of([(0, 100, [240]), (100, 300, [231]), (600, 899, [230])])
    np.testing.assert_allclose(means.voltage[:, 0], [(100 * 240 + 200 * 231) / 300, np.nan])


def test_the_period_is_the_last_seven_days_of_data():
    means = means_of([(0, 600, [230]), (10 * DAY - 600, 10 * DAY, [230])])
    assert means.start == MIDNIGHT + 3 * DAY
    assert len(means.times) == 7 * 144
