"""What a meter or sensor gives at one instant, and how far an estimate can be trusted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

#: Volts to neutral, amperes, watts and var per phase; then line-to-line volts and three-phase totals.
CHANNELS = ("v1", "v2", "v3", "i1", "i2", "i3", "p1", "p2", "p3", "q1", "q2", "q3", "v12", "v23", "v31", "p", "q")
V, I, P, Q, LINE_V, TOTAL_P, TOTAL_Q = 0, 3, 6, 9, 12, 15, 16  # noqa: E741

#: One value per channel, NaN where there is none.
Reading = Sequence[float]
NOTHING: Reading = (math.nan,) * len(CHANNELS)
State = Literal["good", "degraded", "stale"]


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


@dataclass(frozen=True)
class Quality:
    """`flags` says what the estimate rests on. `rejected` maps each refused channel to the reason."""

    state: State = "good"
    flags: tuple[str, ...] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return " ".join((self.state, *self.flags, *(f"{name}:{why}" for name, why in self.rejected.items())))

    def merged(self, other: "Quality") -> "Quality":
        """The quality of a period: the worst state, with every flag and rejection."""
        if other == self:
            return self
        state = max(self.state, other.state, key=("good", "degraded", "stale").index)
        return Quality(state, tuple(dict.fromkeys(self.flags + other.flags)), {**self.rejected, **other.rejected})
