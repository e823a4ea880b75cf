"""Watch a meter's current transformers for lasting faults: dead or reversed (`looks.py`), or a ratio (`ratios.py`)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan

import numpy as np

from agent.arrays import Mask, Reals
from agent.measurements.looks import Flows, Looks, all_ordinary, like_dead, like_reversed
from agent.measurements.ratios import LEVEL, PHASES, SMALLEST_LOAD, Means, Ratios
from agent.measurements.reading import CHANNELS, ByPhase, Reading
from agent.measurements.usual import Usual

REASONS = ("ct-dead", "ct-reversed")
_, REVERSED = range(len(REASONS))
WRONG_RATIO = "ct-ratio"
SURE_AFTER, FEWEST_READINGS = 900.0, 3  # seconds; recovery takes as long as the fault has lasted, up to this
REACTIVE_MEMORY = 3 * 3600.0  # seconds


def spoiled_by_cts(faults: Mapping[int, str], values: Reading) -> dict[int, str]:
    """Those of a reading's channels that the meter works out from faulty CTs, each with the reason."""
    names = {f"{kind}{phase + 1}": reason for phase, reason in faults.items() for kind in "ipq"}
    names |= {kind: reason for reason in faults.values() for kind in "pq"}
    return {k: names[name] for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])}


@dataclass(frozen=True)
class CtMemory:
    suspicion: Reals  # (REASONS, phases): seconds for which it has looked so
    named: Mask  # (REASONS, phases)
    reactive_ratio: Reals  # by phase: recent Q over the usual load; zero until it is known
    ratios: Ratios


class CtWatch:
    def __init__(self, live: Sequence[int] = (1, 2, 3)) -> None:
        self._channels, phases = ByPhase.of(live), len(live)
        nothing = np.zeros((len(REASONS), phases))
        self.memory = CtMemory(nothing, nothing > 0, np.zeros(phases), Ratios.unknown(phases))
        self._usual: Usual | None = None  # of the slot that is being summed
        self._last = np.zeros((len(Flows._fields), 1, phases))
        self._sums = np.zeros((2, len(Means._fields), phases))  # of seconds · value, and of seconds

    def begin(self, usual: Usual) -> bool:
        """Say which slot the next readings lie in. True if some readings have just proved to be wrong."""
        ended, before = self._usual, self.memory.ratios.fault != 0
        self._usual = usual
        if ended is None or ended.slot == usual.slot:
            return False
        self._close(ended)
        after = self.memory.ratios.fault != 0
        return bool((after & ~before)[PHASES].any() or (before & ~after)[LEVEL])

    def _close(self, usual: Usual) -> None:
        (sums, seconds), self._sums = self._sums, np.zeros_like(self._sums)
        means, memory = Means(*sums / np.where(seconds > 0, seconds, np.nan)), self.memory
        rate = np.where(memory.reactive_ratio != 0, np.minimum(seconds.max() / REACTIVE_MEMORY, 1), 1)
        now = means.reactive / np.maximum(usual.load, SMALLEST_LOAD)
        ratio = memory.reactive_ratio + rate * np.nan_to_num(now - memory.reactive_ratio)
        ratios = memory.ratios.after(min(seconds.max() / 3600, 0.5), means, ratio, usual)
        self.memory = replace(memory, reactive_ratio=ratio, ratios=ratios)

    def faults(
        self, seconds: Sequence[float], values: Reals, volts: Reals, dead: Mask, cut: Mask
    ) -> list[dict[int, str]]:
        """For each of some readings (steps, channels), the reason for each phase that is to be left out.

        A phase that is `dead` at the meter is not judged. One that is `cut` somewhere beyond may well carry less.
        """
        assert self._usual is not None
        volts = np.where(dead, np.nan, volts)
        _, amperes, watts, var = (values[:, channels] for channels in self._channels)
        active, reactive = watts / volts, var / volts
        size = np.where(np.isnan(amperes + volts), np.hypot(active, reactive), np.abs(amperes))
        if not self._usual.q_follows_load:
            reactive = np.full_like(reactive, np.nan)
        now, shown = Flows(active, reactive, size), np.where(dead, 0, [active, reactive, size])
        last, self._last = self._last, shown[:, -1:]
        found: list[dict[int, str]] = [{} for _ in seconds]
        memory, ratio = self.memory, self.memory.ratios.fault[PHASES]
        if not (memory.suspicion.any() or ratio.any() or cut.any()) and all_ordinary(
            now, memory.reactive_ratio, self._usual
        ):
            self._add(seconds, Means(active, reactive, volts))
            return found

        no_current = like_dead(now, self._usual)
        turned = like_reversed(now, Flows(*np.hstack([last, shown[:, :-1]])), memory.reactive_ratio, self._usual)
        no_current = no_current._replace(faulty=no_current.faulty & ~cut, healthy=no_current.healthy | cut)
        named = self._named(seconds, [no_current, turned])
        # The slot's means are of working CTs, and of reversed ones turned round.
        sign = np.where(turned.faulty & named[:, REVERSED], -1, np.where(named.any(axis=1) | cut, np.nan, 1))
        self._add(seconds, Means(sign * active, sign * reactive, volts))
        for step, phase in np.argwhere(((ratio > 0) | ((ratio < 0) & ~cut)) & ~dead).tolist():
            found[step][phase] = WRONG_RATIO
        for step, reason, phase in np.argwhere(named & ~dead[:, None]).tolist():
            found[step][phase] = REASONS[reason]
        return found

    def _add(self, seconds: Sequence[float], values: Means) -> None:
        summed = np.array(values)
        known = np.isfinite(summed)
        self._sums += np.asarray(seconds) @ np.array([np.where(known, summed, 0), known])

    def _named(self, seconds: Sequence[float], looks: Sequence[Looks]) -> Mask:
        """(steps, REASONS, phases). A suspicion fades by itself. Once it is sure, only healthy readings end it."""
        suspicion, named = self.memory.suspicion, self.memory.named
        found = np.zeros((len(seconds), *named.shape), bool)
        if not (suspicion.any() or any(each.faulty.any() for each in looks)):
            return found
        faulty, plainly, lasting, healthy = np.stack([np.broadcast_arrays(*each) for each in looks], axis=2)
        for k, passed in enumerate(seconds):
            grows = faulty[k] & (named | plainly[k] | lasting[k])
            fades = healthy[k] | (suspicion < SURE_AFTER)
            change = np.where(grows, min(passed, SURE_AFTER / FEWEST_READINGS), -passed * fades)
            suspicion = np.clip(suspicion + change, 0, SURE_AFTER)
            found[k] = named = (named | (grows & plainly[k]) | (suspicion == SURE_AFTER)) & (suspicion > 0)
        self.memory = replace(self.memory, suspicion=suspicion, named=named)
        return found
