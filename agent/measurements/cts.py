"""Watch a meter's current transformers for lasting faults: dead, reversed, or with a wrong ratio.

PV turns P round and leaves Q alone, while a reversed CT turns both. So Q is the witness, and P must not speak against
it. Where there is no Q to speak of, P is the witness, but only in the dark.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isnan

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.measurements.ratios import LEAST_REACTIVE, LEVEL, PHASES, SMALLEST_LOAD, Ratios
from agent.measurements.reading import AMPERES, CHANNELS, VARS, WATTS, Reading
from agent.measurements.usual import Usual

REASONS = ("ct-dead", "ct-reversed")
_, REVERSED = range(len(REASONS))
WRONG_RATIO = "ct-ratio"
SURE_AFTER = 900.0  # seconds; recovery takes as long as the fault has lasted, up to this
NO_CURRENT = 0.02  # of the usual load. Q and harmonics keep a real current above it when PV cancels P.
REACTIVE_MEMORY = 3 * 3600.0  # seconds


def spoiled_by_cts(faults: Mapping[int, str], values: Reading) -> dict[int, str]:
    """Those of a reading's channels that the meter works out from faulty CTs, each with the reason."""
    names = {f"{kind}{phase + 1}": reason for phase, reason in faults.items() for kind in "ipq"}
    names |= {kind: reason for reason in faults.values() for kind in "pq"}
    return {k: names[name] for k, name in enumerate(CHANNELS) if name in names and not isnan(values[k])}


@dataclass(frozen=True)
class CtMemory:
    suspicion: Reals  # (REASONS, phases): seconds for which it has looked so
    reactive_ratio: Reals  # by phase: recent Q over the usual load; zero until it is known
    ratios: Ratios


class CtWatch:
    def __init__(self, phases: int = 3) -> None:
        self.memory = CtMemory(np.zeros((len(REASONS), phases)), np.zeros(phases), Ratios.unknown(phases))
        self._usual: Usual | None = None  # of the slot that is being summed
        self._last: Phasors = np.zeros(phases)  # P + jQ, as amperes; zero before the start, and without supply
        self._sums = np.zeros((2, 2, phases))  # of seconds · current, and of seconds; of P, and of Q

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
        active, reactive = sums / np.where(seconds > 0, seconds, np.nan)
        memory, now = self.memory, reactive / np.maximum(usual.load, SMALLEST_LOAD)
        rate = np.where(memory.reactive_ratio != 0, np.minimum(seconds.max() / REACTIVE_MEMORY, 1), 1)
        ratio = memory.reactive_ratio + rate * np.nan_to_num(now - memory.reactive_ratio)
        ratios = memory.ratios.after(min(seconds.max() / 3600, 0.5), active, reactive, ratio, usual)
        self.memory = CtMemory(memory.suspicion, ratio, ratios)

    def faults(self, seconds: Sequence[float], values: Reals, volts: Reals, cut: Mask) -> list[dict[int, str]]:
        """For each of some readings (steps, channels), the reason for each phase that is to be left out.

        A phase that is `cut` has lost its supply somewhere, which explains any current.
        """
        assert self._usual is not None
        volts = np.where(cut, np.nan, volts)
        active, reactive = values[:, WATTS] / volts, values[:, VARS] / volts
        size = np.where(np.isnan(values[:, AMPERES] + volts), np.hypot(active, reactive), np.abs(values[:, AMPERES]))
        wrong, right = self._looks(active, reactive, size, self._usual)
        phasors = np.where(cut, 0, active + 1j * np.nan_to_num(reactive))
        suspect = self._suspects(seconds, phasors, wrong, right | cut[:, None])

        # The slot's means are of working CTs, and of reversed ones turned round.
        turned = np.where(wrong[:, REVERSED] & suspect[:, REVERSED], -1, np.where(suspect.any(axis=1), np.nan, 1))
        currents = np.array([active, reactive]) * turned
        known = np.isfinite(currents)
        self._sums += np.asarray(seconds) @ np.array([np.where(known, currents, 0), known])

        found: list[dict[int, str]] = [{} for _ in seconds]
        for step, phase in np.argwhere((self.memory.ratios.fault[PHASES] != 0) & ~cut).tolist():
            found[step][phase] = WRONG_RATIO
        for step, reason, phase in np.argwhere(suspect).tolist():
            found[step][phase] = REASONS[reason]
        return found

    def _looks(self, active: Reals, reactive: Reals, size: Reals, usual: Usual) -> tuple[Mask, Mask]:
        """(steps, REASONS, phases): whether a reading looks like that fault, and whether it clearly does not."""
        load, daily = usual.load, usual.daily_load
        if not usual.from_history:
            level = np.nansum(size, axis=1, keepdims=True) / max(load.sum(), 1e-9)
            load, daily = level * load, level * daily
        loaded, least = load >= SMALLEST_LOAD, NO_CURRENT * daily + 0.05
        dead, flows = (size < least) & loaded, (size > 2 * least) | (usual.daily_load < SMALLEST_LOAD / 2)

        ratio = self.memory.reactive_ratio
        if not ratio.all():  # the other phases stand in for this one's past
            now = np.sort(np.nan_to_num(reactive / np.maximum(usual.load, SMALLEST_LOAD)))
            ratio = np.where(ratio != 0, ratio, now[:, [len(ratio) // 2]])
        expected = ratio * np.maximum(usual.load, SMALLEST_LOAD)
        share = reactive / np.where(np.abs(expected) >= LEAST_REACTIVE * load + 0.1, expected, np.nan)
        # How much better P fits the usual load as it is than turned round.
        for_p = usual.misfit(-active) - usual.misfit(active)
        by_q = (share < -0.3) & (for_p <= 0.1 * usual.load)
        by_p = usual.dark & (active < -0.2 * load) & ~(reactive > 0.03 * load)
        turned = (by_q | by_p) & loaded
        upright = ((share > 0.1) | (usual.dark & (active > 0))) & ~turned
        return np.stack([dead, turned], axis=1), np.stack([flows, upright], axis=1)

    def _suspects(self, seconds: Sequence[float], currents: Phasors, wrong: Mask, right: Mask) -> Mask:
        """A suspicion fades unless readings bear it out. Once it is sure, only readings that are right can end it."""
        suspicion, suspect = self.memory.suspicion, np.zeros_like(wrong)
        if suspicion.any() or wrong.any():
            for k, passed in enumerate(seconds):
                if wrong[k].all(axis=1).any() and not suspicion.all(axis=1).any():
                    wrong[k] &= self._sudden(currents[k - 1] if k else self._last, currents[k])
                fades = right[k] | (suspicion < SURE_AFTER)
                suspicion = np.clip(suspicion + passed * np.where(wrong[k], 1, -1.0 * fades), 0, SURE_AFTER)
                suspect[k] = suspicion > 0
            self.memory = replace(self.memory, suspicion=suspicion)
        self._last = currents[-1]
        return suspect

    def _sudden(self, before: Phasors, now: Phasors) -> Mask:
        """(REASONS, 1), for a fault of all CTs at once. A large plant can also take all phases through zero, or turn
        them round. But it does not stop at exactly zero, and it does not mirror the last reading. After an outage,
        somebody may have worked on the meter."""
        assert self._usual is not None
        after_gap = not before.any() and self._usual.from_history
        # Q is steadier than P, which clouds move.
        was, new = (before.imag.sum(), now.imag.sum()) if now.imag.any() else (before.real.sum(), now.real.sum())
        mirrored = abs(was + new) < 0.35 * abs(was - new)
        return np.array([[not np.abs(now).mean() > 0.1], [after_gap or mirrored]])
