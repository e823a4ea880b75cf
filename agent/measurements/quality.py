"""How far an estimate can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

State = Literal["good", "degraded", "stale"]
_HARMLESS = frozenset({"history-coarse", "history-shifted", "phase-lost"})
_STALE = frozenset({"meter-silent", "meter-no-voltage", "estimate-impossible"})


@dataclass(frozen=True)
class Quality:
    """`flags` says what the estimate rests on. `rejected` maps each refused channel to the reason."""

    state: State = "good"
    flags: tuple[str, ...] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return " ".join([self.state, *self.flags, *[f"{name}:{why}" for name, why in self.rejected.items()]])

    def merged(self, other: "Quality") -> "Quality":
        """The quality of a period: the worst state, with every flag and rejection."""
        if other == self:
            return self
        state = max(self.state, other.state, key=("good", "degraded", "stale").index)
        return Quality(state, tuple(dict.fromkeys(self.flags + other.flags)), {**self.rejected, **other.rejected})


def judge(flags: tuple[str, ...], rejected: Mapping[str, str], blind: bool) -> Quality:
    """`blind` says that the rejections have left none of the transformer's currents."""
    if blind or not _STALE.isdisjoint(flags):
        return Quality("stale", flags, rejected)
    return Quality("good" if _HARMLESS.issuperset(flags) and not rejected else "degraded", flags, rejected)
