"""Whether single readings look like those of a dead or a reversed CT.

PV turns P round and mostly leaves Q alone, while a reversed CT turns both at once. So Q is the witness, and P must
not speak against it. Where there is no Q to speak of, P is the witness, but only in the dark.
"""

from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.measurements.ratios import SMALLEST_LOAD
from agent.measurements.usual import Usual

NO_CURRENT, EXACTLY_NONE = 0.02, 0.1  # of the usual load; amperes
#: Q is a witness if it has lately been this share of the load. Leading loads are mostly standby, whose Q wavers more.
LAGGING, LEADING = 0.12, -0.25
CLEAR = 0.3  # of the expected Q, either way
EXPORT, SOME_Q, P_OBJECTS = 0.2, 0.03, 0.1  # of the usual load
STEADY = 0.6  # of the Q of the reading before
MIRRORED = 0.35  # the most that a reading and the one before may add up to, of their difference


class Flows(NamedTuple):
    """Readings (steps, phases) in amperes. NaN where unknown, and zero without supply."""

    active: Reals
    reactive: Reals
    size: Reals


class Looks(NamedTuple):
    """(steps, phases)."""

    faulty: Mask
    plainly: Mask  # if it is faulty: nothing else would explain this reading
    lasting: Mask  # if it is faulty: enough such readings in a row prove the fault
    healthy: Mask


def _loads(now: Flows, usual: Usual) -> tuple[Reals, Reals]:
    """The usual load now and over the day. Without history, their size is taken from the readings."""
    if usual.from_history:
        return usual.load, usual.daily_load
    level = np.nansum(now.size, axis=1, keepdims=True) / max(usual.load.sum(), 1e-9)
    return level * usual.load, level * usual.daily_load


def all_ordinary(now: Flows, reactive_ratio: Reals, usual: Usual) -> bool:
    """A short cut: whether Q lags clearly in every reading, as it did before. Then none looks faulty."""
    least = np.maximum(NO_CURRENT * usual.daily_load + EXACTLY_NONE, SOME_Q * usual.load)
    return usual.from_history and reactive_ratio.min() > 0 and bool((np.minimum(now.reactive, now.size) > least).all())


def least_current(daily_load: Reals) -> Reals:
    """Less than this is none."""
    return NO_CURRENT * daily_load + EXACTLY_NONE / 2


def like_dead(now: Flows, usual: Usual) -> Looks:
    """PV can take a current through zero, but not hold it there."""
    load, daily = _loads(now, usual)
    least = least_current(daily)
    faulty = (now.size < least) & (load >= SMALLEST_LOAD)
    healthy = (now.size > 2 * least) | (usual.daily_load < SMALLEST_LOAD / 2)
    return Looks(faulty, usual.dark | (now.size < EXACTLY_NONE), faulty, healthy)


def like_reversed(now: Flows, before: Flows, reactive_ratio: Reals, usual: Usual) -> Looks:
    """`before` has the reading before each. `reactive_ratio` is the recent Q over the usual load, or zero."""
    load, _ = _loads(now, usual)
    scale, ratio = np.maximum(usual.load, SMALLEST_LOAD), reactive_ratio
    if not ratio.all():  # the median of the phases stands in for this one's past
        ratio = np.where(ratio != 0, ratio, np.sort(np.nan_to_num(now.reactive / scale))[:, [len(ratio) // 2]])
    expected = ratio * scale
    load = np.maximum(load, 0)  # on a loop, the usual flow may run against a line
    expected = np.where((expected > LAGGING * load + 0.1) | (expected < LEADING * load - 0.1), expected, np.nan)
    q_upright, q_turned = now.reactive / expected > CLEAR, now.reactive / expected < -CLEAR
    p_objects = usual.misfit(-now.active) > usual.misfit(now.active) + P_OBJECTS * usual.load
    by_q = q_turned & ~p_objects
    by_p = usual.dark & (now.active < -EXPORT * load) & ~(now.reactive > SOME_Q * load)
    faulty = (by_q | by_p) & (load >= SMALLEST_LOAD)

    # Inverters and plants can turn Q too, but they do it on all phases, or bit by bit.
    after_gap = before.size == 0  # somebody may have worked on the meter
    alone = ~faulty.all(axis=1, keepdims=True)
    another_steady = (q_upright & ~(np.abs(now.reactive) < STEADY * np.abs(before.reactive))).any(axis=1, keepdims=True)
    at_once = by_q & another_steady & ((before.reactive / expected > CLEAR) | after_gap)
    was, new = (flows.active + 1j * np.nan_to_num(flows.reactive) for flows in (before, now))
    mirrored = np.abs(was + new).sum(axis=1, keepdims=True) < MIRRORED * np.abs(was - new).sum(axis=1, keepdims=True)
    plainly = at_once | (by_p & (alone | usual.from_history)) | mirrored | (after_gap & ~alone & usual.from_history)
    healthy = ((now.reactive / expected > CLEAR / 3) | (usual.dark & (now.active > 0))) & ~faulty
    return Looks(faulty, plainly, by_q & q_upright.any(axis=1, keepdims=True) & (ratio > 2 * LAGGING), healthy)
