"""How far an estimate can be trusted: its state, its flags and the reasons for refusing a channel.

The kinds of alarm are here too. All these strings are published, so they never change. A payload from a later release
may bring others, so what is read from one is typed as a plain string.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

QualityState = Literal["good", "degraded", "stale"]
STATES_BY_GRAVITY = ("good", "degraded", "stale")


class Flag(StrEnum):
    """What an estimate rests on. docs/mqtt.md explains each."""

    HISTORY_COARSE = "history-coarse"
    HISTORY_SHIFTED = "history-shifted"
    HISTORY_OLD = "history-old"
    HISTORY_PARTIAL = "history-partial"
    HISTORY_ANNUAL_ENERGY = "history-annual-energy"
    HISTORY_EQUAL_SHARES = "history-equal-shares"
    HISTORY_NO_LOAD = "history-no-load"
    HISTORY_OTHER_ZONE = "history-other-zone"
    HISTORY_NOT_LEARNED = "history-not-learned"
    NETWORK_UNVERIFIED = "network-unverified"
    NETWORK_IMPLAUSIBLE = "network-implausible"
    PHASE_LOST = "phase-lost"
    SUPPLY_LOST = "supply-lost"
    NEUTRAL_BROKEN = "neutral-broken"
    NEUTRAL_HIGH = "neutral-high"
    HOT_JOINT = "hot-joint"
    NETWORK_MISFIT = "network-misfit"
    LOAD_UNUSUAL = "load-unusual"
    LOAD_UNLIKE_HISTORY = "load-unlike-history"
    VOLTAGE_DOUBTFUL = "voltage-doubtful"
    SENSOR_DOUBTFUL = "sensor-doubtful"
    METER_PARTIAL = "meter-partial"
    METER_SILENT = "meter-silent"
    METER_NO_VOLTAGE = "meter-no-voltage"
    METER_REJECTED = "meter-rejected"
    BAND_TOO_WIDE = "band-too-wide"
    FILTER_RESTARTED = "filter-restarted"
    ESTIMATE_IMPOSSIBLE = "estimate-impossible"
    ESTIMATOR_FAILED = "estimator-failed"
    CLOCK_UNSET = "clock-unset"
    CLOCK_BEHIND = "clock-behind"
    CLOCK_UNSYNCHRONISED = "clock-unsynchronised"
    CLOCK_STEPPED = "clock-stepped"
    BOUNDARY_LOST = "boundary-lost"
    MODEL_MISSING = "model-missing"
    MODEL_MISMATCH = "model-mismatch"


class Reason(StrEnum):
    """Why a channel is refused, or in doubt."""

    SPIKE = "spike"
    ZERO = "zero"
    FROZEN = "frozen"
    CT_DEAD = "ct-dead"
    CT_REVERSED = "ct-reversed"
    CT_RATIO = "ct-ratio"
    CT_CROSSED = "ct-crossed"
    VOLTAGE_LOST = "voltage-lost"
    OFFSET_CHANGED = "offset-changed"
    OFFSET_TOO_LARGE = "offset-too-large"
    NO_SUPPLY = "no-supply"  # a sensor's voltage is believed to be gone


class AlarmKind(StrEnum):
    """What an alarm is about. docs/monitoring.md says when each is raised."""

    OVERVOLTAGE = "overvoltage"
    UNDERVOLTAGE = "undervoltage"
    UNBALANCE = "unbalance"
    LINE_OVERLOAD = "line-overload"
    TRANSFORMER_OVERLOAD = "transformer-overload"
    PHASE_LOSS = "phase-loss"
    SUPPLY_LOSS = "supply-loss"
    NEUTRAL_BROKEN = "neutral-broken"
    NEUTRAL_HIGH = "neutral-high"
    HOT_JOINT = "hot-joint"
    NETWORK_MISFIT = "network-misfit"
    BAD_DATA = "bad-data"
    ESTIMATE = "estimate"
    METER = "meter"
    SENSOR = "sensor"
    AGENT = "agent"
    STORAGE = "storage"
    STORAGE_CORRUPT = "storage-corrupt"
    OUTBOX_OVERFLOW = "outbox-overflow"
    LEFT_OUT = "left-out"
    CLOCK = "clock"


#: An estimate with only these flags is still good.
_GOOD = frozenset(
    {Flag.HISTORY_COARSE, Flag.HISTORY_SHIFTED, Flag.HISTORY_PARTIAL, Flag.NETWORK_UNVERIFIED, Flag.PHASE_LOST}
)
#: One with any of these is stale.
_STALE = frozenset(
    {Flag.METER_SILENT, Flag.METER_NO_VOLTAGE, Flag.METER_REJECTED, Flag.ESTIMATE_IMPOSSIBLE, Flag.ESTIMATOR_FAILED}
)
#: The reasons for a rejection that somebody has to act on: what each means, and what to do.
LASTING: dict[str, str] = {
    Reason.CT_DEAD: "no current is measured on phase {}. Check the CT and its wires, and the outgoing fuse",
    Reason.CT_REVERSED: "the CT on phase {} is reversed. Turn it round, or change reversed_cts",
    Reason.CT_RATIO: "the current on phase {} is far from its usual share. Either the CT's ratio is wrong, or, if it "
    "is low, an outgoing fuse has blown: check both. If the load has really changed, import recent history",
    Reason.CT_CROSSED: "the CTs of phase {} are crossed, so each current is paired with another phase's voltage. "
    "Move their leads to the right inputs: feederlens check says which goes where",
    Reason.VOLTAGE_LOST: "the voltage input of phase {} is lost while current flows. Check its fuse and wire",
    Reason.OFFSET_CHANGED: "the voltage on phase {} has jumped or drifted, and its offset is being learned again",
    Reason.OFFSET_TOO_LARGE: "the voltage on phase {} is too far off for a working sensor. Check it, and its bus and "
    "phase",
}
#: The flags that somebody has to act on.
DOUBTS: dict[str, str] = {
    Flag.ESTIMATE_IMPOSSIBLE: "the estimates are impossible. Check the network's impedances and the meter's ratios",
    Flag.ESTIMATOR_FAILED: "the estimator's calculation has failed, and it has started afresh. If that keeps "
    "happening, run feederlens check, and report the cause that the log gives",
    Flag.NETWORK_IMPLAUSIBLE: "the network's impedances cannot be right. Run: feederlens check",
    Flag.LOAD_UNLIKE_HISTORY: "the load on all phases is far from the history's. Check the meter's CT ratio and "
    "direction. If the load has really changed, import recent history",
    Flag.VOLTAGE_DOUBTFUL: "the meter's voltages are far apart, very low, or far from all sensors'. Check its inputs "
    "and their fuses; if they are right, the fault is in the supply",
    Flag.HISTORY_NO_LOAD: "nobody draws any power in the load history. Check its unit, its columns and its "
    "direction, and import it again",
    Flag.HISTORY_OTHER_ZONE: "the history was imported under another time zone. Import it again",
    Flag.HISTORY_NOT_LEARNED: "learning from the history fails; the log has the cause",
}


@dataclass(frozen=True)
class Quality:
    """`flags` says what the estimate rests on. `rejected` maps each refused channel to the reason."""

    state: QualityState = "good"
    flags: tuple[str, ...] = ()
    rejected: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        rejections = [f"{channel}:{reason}" for channel, reason in self.rejected.items()]
        return " ".join([self.state, *self.flags, *rejections])

    def merged(self, other: "Quality") -> "Quality":
        """The quality of a period: the worst state, with every flag and rejection."""
        if other == self:
            return self
        state = max(self.state, other.state, key=STATES_BY_GRAVITY.index)
        flags = tuple(dict.fromkeys(self.flags + other.flags))
        return Quality(state, flags, {**self.rejected, **other.rejected})


def state_of(flags: Collection[str]) -> QualityState:
    if not _STALE.isdisjoint(flags):
        return "stale"
    if _GOOD.issuperset(flags):
        return "good"
    return "degraded"


def judge_quality(flags: tuple[str, ...], rejected: Mapping[str, str], *, has_current: bool) -> Quality:
    """`has_current` says that some part of the transformer's currents is known.

    Rejections that leave none make an estimate stale, but CTs that are known to be faulty are simply done without.
    """
    if not has_current and any(reason not in LASTING for reason in rejected.values()):
        flags += (Flag.METER_REJECTED,)
    state = state_of(flags)
    if rejected and state == "good":
        state = "degraded"
    return Quality(state, flags, rejected)
