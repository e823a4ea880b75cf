"""The busbar's live conductors, and the nominal phasor of each voltage between two conductors.

A `phase` is 1, 2 or 3 for a live conductor against the neutral, and 12, 23 or 31 for one against another.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.arrays import Phasors, Reals
from agent.network.model import Network, SupplyKind

DEAD_BELOW = 0.2  # of nominal voltage
PAIRS = (12, 23, 31)
EVERY_PHASE = (1, 2, 3, *PAIRS)
#: A row for each of those: 1 at the live conductor that its voltage is taken from, and -1 at the one it is taken to.
SIGNS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [-1, 0, 1]], np.int8)
ANGLES: dict[SupplyKind, tuple[float, ...]] = {
    "three-phase": (0.0, -120.0, 120.0),
    "three-wire": (0.0, -120.0, 120.0),
    "two-phase": (0.0, -120.0),
    "split-phase": (0.0, 180.0),
    "single-phase": (0.0,),
}
TYPICAL_TRANSFORMER = 0.01 + 0.04j  # its impedance, per unit


def conductors_of(phase: int) -> tuple[int, ...]:
    """The live ones."""
    return divmod(phase, 10) if phase in PAIRS else (phase,)


def wires_of(phases: Iterable[int]) -> set[int]:
    """The live conductors that these phases use."""
    return {wire for phase in phases for wire in conductors_of(phase)}


def pair_of(conductors: Iterable[int]) -> int:
    """The phase between two live conductors, in either order."""
    both = set(conductors)
    return next(pair for pair in PAIRS if set(conductors_of(pair)) == both)


def phases_among(conductors: Iterable[int], *, family: Iterable[int] = EVERY_PHASE) -> tuple[int, ...]:
    """Those of a family of phases that these conductors offer."""
    present = set(conductors)
    return tuple(phase for phase in family if present.issuperset(conductors_of(phase)))


def family_of(phase: int) -> tuple[int, ...]:
    """The three phases that records can mistake for each other."""
    return PAIRS if phase in PAIRS else (1, 2, 3)


def written(phases: Sequence[int]) -> str:
    """As in customers.csv: 12 is two phases, each against the neutral, and L1-L2 is the voltage between them."""
    single = "".join(str(phase) for phase in phases if phase not in PAIRS)
    pairs = ["L{}-L{}".format(*conductors_of(phase)) for phase in phases if phase in PAIRS]
    if single:
        return " ".join([single, *pairs])
    return " ".join(pairs)


@dataclass(frozen=True)
class Supply:
    voltage: float  # nominal, from a live conductor to the neutral, or to the star point that stands in for it
    phases: tuple[int, ...] = (1, 2, 3)
    angles: tuple[float, ...] = ANGLES["three-phase"]  # degrees; meters give none, so the nominal ones are taken
    neutral: bool = True

    @classmethod
    def of(cls, network: Network) -> "Supply":
        angles = ANGLES[network.supply or "three-phase"]
        if network.reverse_rotation:
            angles = tuple(-angle for angle in angles)
        phases = (1, 2, 3)[: len(angles)]
        return cls(network.nominal_voltage, phases, angles, neutral=network.supply != "three-wire")

    def __str__(self) -> str:
        if not self.neutral:
            return f"three-wire, {self.service_voltage:g} V between phases"
        kind = next(kind for kind, angles in ANGLES.items() if np.array_equal(np.abs(angles), np.abs(self.angles)))
        return f"{kind}, {self.voltage:g} V to neutral"

    @cached_property
    def phasors(self) -> Phasors:
        """The nominal voltage of each live conductor."""
        return self.voltage * np.exp(1j * np.radians(self.angles))

    @property
    def dead_below(self) -> float:
        """The volts under which a conductor counts as dead."""
        return DEAD_BELOW * self.voltage

    @cached_property
    def phase_frames(self) -> Phasors:
        return self.phasors / self.voltage

    @cached_property
    def pairs(self) -> tuple[int, ...]:
        return phases_among(self.phases, family=PAIRS)

    @property
    def service_phases(self) -> tuple[int, ...]:
        """Those that ordinary customers have."""
        return self.phases if self.neutral else self.pairs

    @property
    def service_voltage(self) -> float:
        """Their nominal voltage, to which the limits refer."""
        return self.voltage if self.neutral else round(self.line_voltage, 1)

    @cached_property
    def line_voltage(self) -> float:
        """Between two live conductors, if there are two."""
        return float(np.abs(self.nominal(self.pairs)).max(initial=self.voltage))

    @property
    def rotates(self) -> bool:
        """Whether the phases are 120 degrees apart, so that a current between two is out of step with both."""
        return len(self.angles) > 1 and abs(self.angles[1]) != 180

    def signs(self, phases: Iterable[int]) -> Reals:
        """(phases, live conductors)."""
        return np.asarray(SIGNS[[EVERY_PHASE.index(phase) for phase in phases], : len(self.phases)], float)

    def nominal(self, phases: Iterable[int]) -> Phasors:
        return self.signs(phases) @ self.phasors

    def scales(self, phases: Iterable[int]) -> Reals:
        """Each one's nominal voltage over `service_voltage`. Its limits are that much higher."""
        between = self.line_voltage / self.voltage if self.neutral else 1.0
        return np.array([between if phase in PAIRS else 1.0 for phase in phases])

    def frames(self, phases: Iterable[int]) -> Phasors:
        """Unit phasors. Divided by its frame, a healthy voltage is nearly real, and so is a heater's current."""
        nominal = self.nominal(phases)
        return np.asarray(nominal / np.abs(nominal))

    def per_volt(self, phases: Iterable[int]) -> Phasors:
        """(phases, live conductors): each phase's voltage from those of the conductors, all in their own frames."""
        phases = list(phases)
        return np.asarray(self.signs(phases) * self.phase_frames / self.frames(phases)[:, None])

    def power_shares(self, phases: Iterable[int]) -> Phasors:
        """(phases, live conductors): what a meter shows on each conductor, per VA that is drawn on each phase."""
        phases = list(phases)
        return np.asarray(self.signs(phases) * self.phasors / self.nominal(phases)[:, None])

    def rated_amperes(self, kva: float | None) -> float | None:
        """In each conductor of a transformer."""
        if not kva:
            return kva
        return round(1000 * kva / len(self.phases) / self.voltage, 1)

    def transformer_ohms(self, kva: float) -> complex:
        """Of a typical transformer of that size, in each phase."""
        return TYPICAL_TRANSFORMER * len(self.phases) * self.voltage**2 / (1000 * kva)


def degrees(phasors: Phasors, frames: Phasors) -> Reals:
    """The angles of phasors that are held in `frames`, with the busbar's first phase at zero.

    A zero has its nominal angle.
    """
    return np.angle(np.where(phasors == 0, 1, phasors) * frames, deg=True)
