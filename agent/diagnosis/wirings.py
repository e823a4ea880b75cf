"""The hypotheses about a meter's CTs. Each says which current an input gets, and with what gain.

Input k reads a gain times the current of phase `sources[k]`, and the meter pairs that with the voltage of phase k.
A gain of zero leaves nothing to restore, so `zeros.py` has the dead CT.
"""

from collections.abc import Iterator
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.quality import Reason

#: The ratios that are tried, either way. The model's slow states make up for what lies between two of them.
RATIOS = (2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0, 32.0, 64.0)

# Costs: see `odds.py`
REPAIR_COST = 10.0
WIRING_COST = 10.0  # a reversed CT, or another order of the leads: once in three years
FURTHER_COST = 2.0  # for each further mistake, as one visit to the meter may make several
RATIO_COST = 12.0  # for each ratio. Together they are about as likely as a reversed CT.
MILDEST_COST = 15.0  # for the mildest ratio, which one charger more or less can imitate
RESCALED_COST = 19.0  # for each ratio on all phases, which a cold week or a dull day can imitate


class CtWiring(NamedTuple):
    """Phases and inputs are given by their place, which counts from 0."""

    sources: tuple[int, ...]
    gains: tuple[float, ...]
    #: The voltages follow each other in the other order, as when it is their leads that are crossed.
    is_mirrored: bool = False

    @classmethod
    def right(cls, phases: int) -> "CtWiring":
        return cls(tuple(range(phases)), (1.0,) * phases)

    @property
    def is_crossed(self) -> bool:
        return self.sources != tuple(sorted(self.sources))

    @property
    def has_wrong_ratio(self) -> bool:
        return any(abs(gain) != 1 for gain in self.gains)

    @property
    def is_rescaled(self) -> bool:
        """Whether all CTs have one wrong ratio. No reading tells that from a load that is unlike its history."""
        return self.has_wrong_ratio and min(self.gains) == max(self.gains)

    @property
    def is_mildest(self) -> bool:
        return RATIOS[0] in self.gains or 1 / RATIOS[0] in self.gains

    @property
    def reasons(self) -> dict[int, Reason]:
        """For each input that is faulty."""
        found = {}
        for k, (source, gain) in enumerate(zip(self.sources, self.gains, strict=True)):
            if source != k:
                found[k] = Reason.CT_CROSSED
            elif gain < 0:
                found[k] = Reason.CT_REVERSED
            elif gain != 1 and not self.is_rescaled:
                found[k] = Reason.CT_RATIO
        return found

    @property
    def cost(self) -> float:
        if self.is_rescaled:
            return RESCALED_COST
        if self.has_wrong_ratio:
            return MILDEST_COST if self.is_mildest else RATIO_COST
        reversals = sum(gain < 0 for gain in self.gains)
        if reversals == len(self.gains):  # all CTs facing the wrong way is one mistake
            reversals = 1
        mistakes = reversals + self.is_crossed + self.is_mirrored
        return WIRING_COST + FURTHER_COST * (mistakes - 1) if mistakes else REPAIR_COST

    def restoring(self, frames: Phasors) -> Phasors:
        """(phases, inputs): the true currents per ampere that is read. Each is in the frame of its own voltage."""
        if self.is_mirrored:
            frames = frames.conj()
        rows = np.zeros((len(frames), len(frames)), complex)
        for k, (source, gain) in enumerate(zip(self.sources, self.gains, strict=True)):
            rows[source, k] = frames[k] / frames[source] / gain
        return rows


def _every_wiring(phases: int) -> Iterator[CtWiring]:
    for sources, signs in product(permutations(range(phases)), product((1.0, -1.0), repeat=phases)):
        # Rotated and all reversed, every current is a mere 60 degrees off. Loads that lead look just like that.
        is_rotated = all(source != k for k, source in enumerate(sources))
        if not (is_rotated and phases == 3 and max(signs) < 0):
            yield CtWiring(sources, signs)
    right = CtWiring.right(phases)
    if phases == 3:
        yield from (right._replace(sources=pair, is_mirrored=True) for pair in ((1, 0, 2), (0, 2, 1), (2, 1, 0)))
    for ratio in RATIOS:
        for gain in (ratio, 1 / ratio):
            if ratio > RATIOS[0]:  # all loads together often double or halve
                yield right._replace(gains=(gain,) * phases)
            for faulty in range(phases) if phases > 1 else ():
                yield right._replace(gains=tuple(gain if k == faulty else 1.0 for k in range(phases)))


class Wirings:
    """All of them, as arrays. The first is the right one."""

    def __init__(self, frames: Phasors) -> None:
        self.each = list(_every_wiring(len(frames)))
        self.costs: Reals = np.array([wiring.cost for wiring in self.each])
        self.restoring: Phasors = np.array([wiring.restoring(frames) for wiring in self.each])
        self.gains: Reals = np.array([wiring.gains for wiring in self.each])
        self.is_crossed: Mask = np.array([wiring.is_crossed for wiring in self.each])
        self.has_wrong_ratio: Mask = np.array([wiring.has_wrong_ratio for wiring in self.each])
        self.is_rescaled: Mask = np.array([wiring.is_rescaled for wiring in self.each])
        #: These do the same to every phase.
        self.is_common: Mask = (
            np.ptp(np.abs(self.restoring.sum(axis=2) - self.restoring[:, :1].sum(axis=2)), axis=1) < 1e-9
        )
        self.is_common[0] = False
        faults = [(wiring.reasons, np.sign(np.log(np.abs(wiring.gains)).sum())) for wiring in self.each]
        self._kinds = np.array([faults.index(fault) for fault in faults])

    def like(self, number: int) -> Mask:
        """Those that are named in the same words: a ratio's size may differ, but not its direction."""
        return np.asarray(self._kinds == self._kinds[number])

    def nearest(self, wiring: CtWiring) -> int:
        """Its number, or that of the most similar one."""
        differs = np.array(
            [(each.sources, each.is_mirrored) != (wiring.sources, wiring.is_mirrored) for each in self.each]
        )
        signs_differ = (self.gains * wiring.gains < 0).sum(axis=1)
        ratios_differ = np.abs(np.log(np.abs(self.gains / wiring.gains))).sum(axis=1)
        return int(np.lexsort([ratios_differ, signs_differ, differs])[0])
