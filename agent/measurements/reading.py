"""What a meter or sensor gives at one instant."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

#: Volts to neutral, amperes, watts and var per phase; then line-to-line volts and three-phase totals.
CHANNELS = ("v1", "v2", "v3", "i1", "i2", "i3", "p1", "p2", "p3", "q1", "q2", "q3", "v12", "v23", "v31", "p", "q")
PHASES = (1, 2, 3)


def _channels(first: str, last: str) -> slice:
    return slice(CHANNELS.index(first), CHANNELS.index(last) + 1)


VOLTS = _channels("v1", "v3")
AMPERES = _channels("i1", "i3")
WATTS = _channels("p1", "p3")
VARS = _channels("q1", "q3")
LINE_VOLTS = _channels("v12", "v31")
TOTAL_WATTS = CHANNELS.index("p")
TOTAL_VARS = CHANNELS.index("q")


class ByPhase(NamedTuple):
    """The channels of a supply's live conductors."""

    volts: slice
    amperes: slice
    watts: slice
    vars: slice

    @classmethod
    def of(cls, phases: Sequence[int]) -> "ByPhase":
        return cls(*(slice(kind.start, kind.start + len(phases)) for kind in (VOLTS, AMPERES, WATTS, VARS)))


class PhaseChannels(NamedTuple):
    """The channels of one phase."""

    volts: int
    amperes: int
    watts: int
    vars: int


PHASE_CHANNELS = [PhaseChannels(*(CHANNELS.index(f"{kind}{phase}") for kind in "vipq")) for phase in PHASES]

#: One value per channel, NaN where there is none.
Reading = Sequence[float]
NOTHING: Reading = (math.nan,) * len(CHANNELS)
TRANSFORMER = ""  # the name of the transformer's meter
OLDEST_REMOTE = 1800.0  # seconds; an older measurement is of no use


def as_reading(values: Mapping[str, float | None]) -> Reading:
    return [math.nan if (value := values.get(channel)) is None else value for channel in CHANNELS]


def as_values(reading: Reading) -> dict[str, float]:
    return {channel: value for channel, value in zip(CHANNELS, reading, strict=True) if math.isfinite(value)}


@dataclass(frozen=True)
class Remote:
    """A reading from a place other than the transformer, taken `age` seconds before the step that uses it."""

    name: str
    reading: Reading
    age: float = 0.0


class Step(NamedTuple):
    """What one estimate rests on."""

    time: float  # UTC
    seconds: float  # since the step before
    reading: Reading | None  # the transformer meter's; None if it is silent
    remotes: Sequence[Remote] = ()
