"""How far an estimate can be trusted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

State = Literal["good", "degraded", "stale"]
_HARMLESS = frozenset({"history-coarse", "history-shifted", "network-unverified", "phase-lost"})
FAILED = "estimator-failed"
_STALE = frozenset({"meter-silent", "meter-no-voltage", "meter-rejected", "estimate-impossible", FAILED})
NO_SUPPLY = "no-supply"  # the reason for a sensor's voltage that is believed to be gone
#: The reasons for a rejection that somebody has to act on: what each means, and what to do.
LASTING = {
    "ct-dead": "no current is measured on phase {}. Check the CT and its wires, and the outgoing fuse",
    "ct-reversed": "the CT on phase {} is reversed. Turn it round, or change reversed_cts",
    "ct-ratio": "the current on phase {} is far from its usual share. Check the CT's ratio, and the outgoing fuses. "
    "If the load has really changed, import recent history",
    "voltage-lost": "the voltage input of phase {} is lost while current flows. Check its fuse and wire",
    "offset-changed": "the voltage on phase {} has jumped or drifted, and its offset is being learned again",
    "offset-too-large": "the voltage on phase {} is too far off for a working sensor. Check it, and its bus and phase",
}
#: The flags that somebody has to act on.
DOUBTS = {
    "estimate-impossible": "the estimates are impossible. Check the network's impedances and the meter's ratios",
    FAILED: "the estimator's calculation has failed, and it has started afresh. If that keeps happening, run "
    "feederlens check, and report the cause that the log gives",
    "network-implausible": "the network's impedances cannot be right. Run: feederlens check",
    "load-unlike-history": "the load on all phases is far from the history's. Check the meter's CT ratio and "
    "direction. If the load has really changed, import recent history",
    "voltage-doubtful": "the meter's voltages are far apart, very low, or far from all sensors'. Check its inputs and "
    "their fuses; if they are right, the fault is in the supply",
    "history-other-zone": "the history was imported under another time zone. Import it again",
    "history-not-learned": "learning from the history fails; the log has the cause",
}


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


def state_of(flags: Collection[str]) -> State:
    return "stale" if not _STALE.isdisjoint(flags) else "good" if _HARMLESS.issuperset(flags) else "degraded"


def judge(flags: tuple[str, ...], rejected: Mapping[str, str], blind: bool) -> Quality:
    """`blind` says that the rejections have left none of the transformer's currents.

    That makes an estimate stale, but CTs that are known to be faulty are simply done without.
    """
    if blind and not LASTING.keys() >= set(rejected.values()):
        flags += ("meter-rejected",)
    state = state_of(flags)
    return Quality("degraded" if rejected and state == "good" else state, flags, rejected)
