"""What can be wrong with the estimates: refused channels, flags that call for action, and age."""

from collections.abc import Mapping
from functools import partial

from agent.messaging.payloads import Health
from agent.monitoring.alarms import Board, Detail, Key
from agent.quality import DOUBTS, LASTING, Quality, Reason

ESTIMATE = ("estimate", "gateway")


class FaultWatch:
    def __init__(self, board: Board, hold: float) -> None:
        self._board = board
        self._hold = hold
        #: The lasting faults of each meter or sensor, in words.
        self.lasting: dict[str, str] = {}

    def keys(self) -> set[Key]:
        """Of every alarm that it will go on watching."""
        return {ESTIMATE, *(("bad-data", subject) for subject in self._board.subjects("bad-data"))}

    def observe(self, quality: Quality) -> None:
        """One alarm for each meter or sensor, which names each channel and reason as it first occurs."""
        found: dict[str, dict[str, str]] = {subject: {} for subject in self._board.subjects("bad-data")}
        for channel, reason in quality.rejected.items():
            place, _, name = channel.rpartition("/")
            if reason != Reason.NO_SUPPLY:
                found.setdefault(place or "transformer", {})[name] = reason
        self.lasting = {subject: words for subject, channels in found.items() if (words := _in_words(channels))}
        for subject, channels in found.items():
            news = [f"{name} ({reason})" for name, reason in channels.items()]
            describe = partial(self._rejected, subject, channels, news)
            self._board.observe(("bad-data", subject), bool(channels), describe, (0, self._hold), news=news)

        doubts = [flag for flag in quality.flags if flag in DOUBTS]
        words = ". ".join(f"{flag}: {DOUBTS[flag]}" for flag in doubts)
        self._board.observe(ESTIMATE, bool(doubts), partial(Detail, words), (0, self._hold), news=doubts)

    def _rejected(self, subject: str, channels: Mapping[str, str], news: list[str]) -> Detail:
        faults = _faults(channels)
        message = f"{subject}: rejected {', '.join(news)}"
        if not faults:
            return Detail(message)
        return Detail(f"{message}: {self.lasting[subject]}", phase=min(phase for phase, _ in faults))


def _faults(channels: Mapping[str, str]) -> list[tuple[int, str]]:
    """Each phase with a lasting fault, and the reason. Totals and line voltages only follow from those."""
    found = {(int(name[1]), why) for name, why in channels.items() if why in LASTING and len(name) == len("v1")}
    lines = [set(name[1:]) for name, why in channels.items() if why in LASTING and len(name) == len("v12")]
    if lines and not found:  # the meter gives only line voltages
        found = {(int(phase), Reason.VOLTAGE_LOST) for phase in set.intersection(*lines) or set.union(*lines)}
    return sorted(found)


def _in_words(channels: Mapping[str, str]) -> str:
    faults = _faults(channels)
    phases = {reason: ", ".join(str(phase) for phase, why in faults if why == reason) for _, reason in faults}
    return "; ".join(LASTING[reason].format(listed) for reason, listed in phases.items())


def aged(health: Health, estimate_age: float, patience: float) -> Health:
    """The health when its estimate has that age: stale, if no other has followed in time."""
    if health.quality is None:
        return health
    if estimate_age > patience:
        stale = health.quality.model_copy(update={"state": "stale"})
        health = health.model_copy(update={"ok": False, "flow": None, "quality": stale})
    return health.model_copy(update={"estimate_age": round(estimate_age, 1)})
