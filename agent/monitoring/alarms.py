"""Raise and clear alarms, each after its condition has held, and keep their history."""

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from typing import Literal, NamedTuple

from agent.messaging.payloads import ActiveAlarm, AlarmMessage, Condition

AlarmChange = Literal["raised", "updated", "cleared"]
Key = tuple[str, str]  # kind and subject
MOST_EPISODES = 100  # that have ended


class Detail(NamedTuple):
    """What is said about a condition."""

    message: str
    place: str | None = None
    phase: int | None = None
    value: float | None = None
    limit: float | None = None
    certainty: Literal["likely", "possible"] | None = None
    customers: Sequence[str] = ()

    def about(self, key: Key) -> Condition:
        return Condition(
            kind=key[0],
            subject=key[1],
            message=self.message,
            place=self.place,
            phase=self.phase,
            value=self.value,
            limit=self.limit,
            certainty=self.certainty,
            customers=tuple(self.customers),
        )


class Raised(NamedTuple):
    alarm: ActiveAlarm
    told: frozenset[str]  # the news that has been sent about it
    worst: Condition  # so far, with all the customers that it has concerned


def _severity(condition: Condition) -> tuple[bool, float]:
    excess = (condition.value or 0) - (condition.limit or 0)
    return condition.certainty == "likely", -excess if condition.kind == "undervoltage" else excess


def _worse(before: Condition, now: Condition) -> Condition:
    everyone = tuple(dict.fromkeys(before.customers + now.customers))
    return max(now, before, key=_severity).model_copy(update={"customers": everyone})


class Board:
    def __init__(
        self, monotonic: Callable[[], float], emit: Callable[[AlarmChange, Condition, Condition | None], datetime]
    ) -> None:
        """`emit` sends a change, with the worst of one that is cleared, and returns its time."""
        self._monotonic = monotonic
        self._emit = emit
        self._raised: dict[Key, Raised] = {}
        self._since: dict[Key, float] = {}

    def raised(self) -> list[Raised]:
        return list(self._raised.values())

    def active(self) -> list[ActiveAlarm]:
        return [raised.alarm for raised in self._raised.values()]

    def subjects(self, kind: str) -> list[str]:
        return [subject for other, subject in (*self._raised, *self._since) if other == kind]

    def observe(
        self,
        key: Key,
        bad: bool,
        describe: Callable[[], Detail],
        hold: tuple[float, float] = (0, 0),
        good: bool | None = None,
        news: Collection[str] = (),
    ) -> None:
        """Raise once `bad` has lasted `hold[0]` seconds; clear once `good` has lasted `hold[1]`.

        Where `good` is stricter than not bad, the gap is the hysteresis. Each item of `news` is told only once.
        """
        raised = self._raised.get(key)
        if raised and bad:
            condition = describe().about(key)
            self._raised[key] = Raised(
                ActiveAlarm(since=raised.alarm.since, **dict(condition)),
                raised.told.union(news),
                _worse(raised.worst, condition),
            )
            if not raised.told.issuperset(news):
                self._emit("updated", condition, None)
        if not (bad if raised is None else (not bad if good is None else good)):
            self._since.pop(key, None)
        elif (now := self._monotonic()) - self._since.setdefault(key, now) >= hold[raised is not None]:
            del self._since[key]
            if raised:
                self._clear(key)
            else:
                condition = describe().about(key)
                alarm = ActiveAlarm(since=self._emit("raised", condition, None), **dict(condition))
                self._raised[key] = Raised(alarm, frozenset(news), condition)

    def _clear(self, key: Key) -> None:
        alarm, _, worst = self._raised.pop(key)
        message = f"{alarm.kind} has ended: {alarm.place or alarm.subject}"
        ended = Detail(message, alarm.place, alarm.phase, customers=worst.customers).about(key)
        self._emit("cleared", ended, worst.model_copy(update={"customers": ()}))

    def restore(self, saved: Iterable[Raised]) -> None:
        """Alarms outlive a restart, so that each is raised once and cleared once."""
        self._raised = {(raised.alarm.kind, raised.alarm.subject): raised for raised in saved}

    def clear_all_but(self, watched: Collection[Key]) -> None:
        """Clear restored alarms that nothing watches any more, as when a line is renamed or a sensor is removed."""
        for key in [key for key in self._raised if key not in watched]:
            self._clear(key)


class Episode(NamedTuple):
    told: Condition  # once it has ended, at its worst
    since: datetime | None  # None if it was raised before the records that were read
    until: datetime | None  # None while it lasts


def with_alarm(episodes: tuple[Episode, ...], alarm: AlarmMessage) -> tuple[Episode, ...]:
    """The one that changed last comes last."""
    key = alarm.kind, alarm.subject
    lasting = next((e for e in episodes if e.until is None and (e.told.kind, e.told.subject) == key), None)
    since = alarm.time if alarm.state == "raised" else lasting.since if lasting else None
    if alarm.state == "cleared":
        worst = alarm.worst and alarm.worst.model_copy(
            update={"customers": alarm.customers}
        )  # release 0.1.0 tells none
        episode = Episode(worst or (lasting.told if lasting else alarm), since, alarm.time)
    else:
        episode = Episode(alarm, since, None)
    kept = [other for other in episodes if other is not lasting]
    kept.append(episode)
    ended = [each for each in kept if each.until is not None]
    if len(ended) > MOST_EPISODES:
        kept.remove(ended[0])
    return tuple(kept)
