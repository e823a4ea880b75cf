"""What can be wrong with the estimates: refused channels, flags that call for action, and age."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from agent.messaging.payloads import Health
from agent.monitoring.alarms import AlarmKey, Board, Detail, Hold
from agent.quality import DOUBTS, LASTING, AlarmKind, Quality, Reason

_ESTIMATE_ALARM = (AlarmKind.ESTIMATE, "gateway")


class FaultWatch:
    def __init__(self, board: Board, hold: float) -> None:
        self._board = board
        self._hold = Hold(to_clear=hold)
        #: The lasting faults of each meter or sensor, in words.
        self.lasting: dict[str, str] = {}

    def keys(self) -> set[AlarmKey]:
        """Of every alarm that it will go on watching."""
        bad_data = [(AlarmKind.BAD_DATA, subject) for subject in self._board.subjects(AlarmKind.BAD_DATA)]
        return {_ESTIMATE_ALARM, *bad_data}

    def observe(self, quality: Quality) -> None:
        self._observe_rejections(quality.rejected)
        doubts = [flag for flag in quality.flags if flag in DOUBTS]
        describe = partial(_describe_doubts, doubts)
        self._board.observe(_ESTIMATE_ALARM, describe, bad=bool(doubts), hold=self._hold, news=doubts)

    def _observe_rejections(self, rejected: Mapping[str, str]) -> None:
        """One alarm for each meter or sensor, which names each channel and reason as it first occurs."""
        by_subject: dict[str, dict[str, str]] = {subject: {} for subject in self._board.subjects(AlarmKind.BAD_DATA)}
        for name, reason in rejected.items():
            place, _, channel = name.rpartition("/")
            if reason != Reason.NO_SUPPLY:
                by_subject.setdefault(place or "transformer", {})[channel] = reason
        self.lasting = {}
        for subject, channels in by_subject.items():
            faults = _lasting_faults(channels)
            if faults:
                self.lasting[subject] = _in_words(faults)
            news = [f"{channel} ({reason})" for channel, reason in channels.items()]
            describe = partial(_describe_rejections, subject, news, faults)
            self._board.observe((AlarmKind.BAD_DATA, subject), describe, bad=bool(channels), hold=self._hold, news=news)


class _PhaseFault(NamedTuple):
    phase: int
    reason: str


def _describe_doubts(flags: Sequence[str]) -> Detail:
    return Detail(". ".join(f"{flag}: {DOUBTS[flag]}" for flag in flags))


def _describe_rejections(subject: str, channels: Sequence[str], faults: Sequence[_PhaseFault]) -> Detail:
    message = f"{subject}: rejected {', '.join(channels)}"
    if not faults:
        return Detail(message)
    return Detail(f"{message}: {_in_words(faults)}", phase=faults[0].phase)


def _lasting_faults(channels: Mapping[str, str]) -> list[_PhaseFault]:
    """In the order of the phases. Faults of totals and of line voltages only follow from these."""
    faults = set()
    line_voltages = []  # the two phases of each
    for channel, reason in channels.items():
        phases = channel[1:]
        if reason in LASTING and len(phases) == 1:
            faults.add(_PhaseFault(int(phases), reason))
        elif reason in LASTING and len(phases) == 2:
            line_voltages.append(set(phases))
    if line_voltages and not faults:
        # The meter gives only line voltages. The lost input is the one that they share, if there is one.
        suspects = set.intersection(*line_voltages) or set.union(*line_voltages)
        faults = {_PhaseFault(int(phase), Reason.VOLTAGE_LOST) for phase in suspects}
    return sorted(faults)


def _in_words(faults: Sequence[_PhaseFault]) -> str:
    by_reason: dict[str, list[str]] = {}
    for phase, reason in faults:
        by_reason.setdefault(reason, []).append(str(phase))
    return "; ".join(LASTING[reason].format(", ".join(phases)) for reason, phases in by_reason.items())


def aged(health: Health, estimate_age: float, patience: float) -> Health:
    """The health when its estimate has that age: stale, if no other has followed in time."""
    if health.quality is None:
        return health
    if estimate_age > patience:
        stale = health.quality.model_copy(update={"state": "stale"})
        health = health.model_copy(update={"ok": False, "flow": None, "quality": stale})
    return health.model_copy(update={"estimate_age": round(estimate_age, 1)})
