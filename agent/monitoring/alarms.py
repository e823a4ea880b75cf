"""Raise and clear alarms, each after its condition has held, and keep their history."""

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from typing import Literal, NamedTuple

from agent.messaging.payloads import ActiveAlarm, AlarmMessage, Condition
from agent.quality import AlarmKind

AlarmChange = Literal["raised", "updated", "cleared"]
AlarmKey = tuple[str, str]  # kind and subject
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
    stretch: Sequence[str] = ()

    def about(self, key: AlarmKey) -> Condition:
        kind, subject = key
        return Condition(
            kind=kind,
            subject=subject,
            message=self.message,
            place=self.place,
            phase=self.phase,
            value=self.value,
            limit=self.limit,
            certainty=self.certainty,
            customers=tuple(self.customers),
            stretch=tuple(self.stretch),
        )


class Hold(NamedTuple):
    """The seconds for which a condition must last."""

    to_raise: float = 0.0
    to_clear: float = 0.0


NO_HOLD = Hold()


class Raised(NamedTuple):
    alarm: ActiveAlarm
    told: frozenset[str]  # the news that has been sent about it
    worst: Condition  # so far, with all the customers that it has concerned


def _severity(condition: Condition) -> tuple[bool, float]:
    excess = (condition.value or 0) - (condition.limit or 0)
    if condition.kind == AlarmKind.UNDERVOLTAGE:
        excess = -excess
    return condition.certainty == "likely", excess


def _worse(before: Condition, now: Condition) -> Condition:
    everyone = tuple(dict.fromkeys(before.customers + now.customers))
    return max(now, before, key=_severity).model_copy(update={"customers": everyone})


class Board:
    """The alarms that are raised, and the conditions that are about to raise or to clear one."""

    def __init__(
        self, monotonic: Callable[[], float], emit: Callable[[AlarmChange, Condition, Condition | None], datetime]
    ) -> None:
        """`emit` sends a change, with the worst of one that is cleared, and returns its time."""
        self._monotonic = monotonic
        self._emit = emit
        self._raised: dict[AlarmKey, Raised] = {}
        self._since: dict[AlarmKey, float] = {}  # when each condition that is waiting out its hold began

    def raised(self) -> list[Raised]:
        return list(self._raised.values())

    def active(self) -> list[ActiveAlarm]:
        return [raised.alarm for raised in self._raised.values()]

    def subjects(self, kind: str) -> list[str]:
        return [subject for other, subject in (*self._raised, *self._since) if other == kind]

    def observe(
        self,
        key: AlarmKey,
        describe: Callable[[], Detail],
        *,
        bad: bool,
        good: bool | None = None,
        hold: Hold = NO_HOLD,
        news: Collection[str] = (),
    ) -> None:
        """Raise once `bad` has lasted for the hold, and clear once `good` has. By default, good is what is not bad.

        Where `good` is stricter than that, the gap is the hysteresis. Each item of `news` is told only once.
        """
        if key not in self._raised:
            if not bad:
                self._since.pop(key, None)
            elif self._has_lasted(key, hold.to_raise):
                self._raise(key, describe().about(key), news)
            return
        if bad:
            self._update(key, describe().about(key), news)
        if good is None:
            good = not bad
        if not good:
            self._since.pop(key, None)
        elif self._has_lasted(key, hold.to_clear):
            self._clear(key)

    def _has_lasted(self, key: AlarmKey, seconds: float) -> bool:
        now = self._monotonic()
        since = self._since.setdefault(key, now)
        if now - since < seconds:
            return False
        del self._since[key]
        return True

    def _raise(self, key: AlarmKey, condition: Condition, news: Collection[str]) -> None:
        since = self._emit("raised", condition, None)
        self._raised[key] = Raised(ActiveAlarm(since=since, **dict(condition)), frozenset(news), condition)

    def _update(self, key: AlarmKey, condition: Condition, news: Collection[str]) -> None:
        before = self._raised[key]
        alarm = ActiveAlarm(since=before.alarm.since, **dict(condition))
        self._raised[key] = Raised(alarm, before.told.union(news), _worse(before.worst, condition))
        if not before.told.issuperset(news):
            self._emit("updated", condition, None)

    def _clear(self, key: AlarmKey) -> None:
        alarm, _, worst = self._raised.pop(key)
        message = f"{alarm.kind} has ended: {alarm.place or alarm.subject}"
        ended = Detail(message, alarm.place, alarm.phase, customers=worst.customers).about(key)
        self._emit("cleared", ended, worst.model_copy(update={"customers": ()}))

    def restore(self, saved: Iterable[Raised]) -> None:
        """Alarms outlive a restart, so that each is raised once and cleared once."""
        self._raised = {(raised.alarm.kind, raised.alarm.subject): raised for raised in saved}

    def clear_all_but(self, watched: Collection[AlarmKey]) -> None:
        """Clear restored alarms that nothing watches any more, as when a line is renamed or a sensor is removed."""
        for key in [key for key in self._raised if key not in watched]:
            self._clear(key)


class Episode(NamedTuple):
    """One alarm, from its raising to its clearing."""

    told: Condition  # once it has ended, at its worst
    since: datetime | None  # None if it was raised before the records that were read
    until: datetime | None  # None while it lasts


def with_alarm(episodes: tuple[Episode, ...], alarm: AlarmMessage) -> tuple[Episode, ...]:
    """The one that changed last comes last."""
    lasting = _lasting(episodes, alarm)
    since = lasting.since if lasting else None
    if alarm.state == "raised":
        episode = Episode(alarm, alarm.time, None)
    elif alarm.state == "cleared":
        episode = Episode(_at_its_worst(alarm, lasting), since, alarm.time)
    else:
        episode = Episode(alarm, since, None)
    kept = [other for other in episodes if other is not lasting]
    kept.append(episode)
    ended = [each for each in kept if each.until is not None]
    if len(ended) > MOST_EPISODES:
        kept.remove(ended[0])
    return tuple(kept)


def _lasting(episodes: Iterable[Episode], alarm: AlarmMessage) -> Episode | None:
    """The episode that this message carries on."""
    for episode in episodes:
        if episode.until is None and episode.told.kind == alarm.kind and episode.told.subject == alarm.subject:
            return episode
    return None


def _at_its_worst(cleared: AlarmMessage, lasting: Episode | None) -> Condition:
    if cleared.worst:
        return cleared.worst.model_copy(update={"customers": cleared.customers})
    # Release 0.1.0 does not tell the worst.
    return lasting.told if lasting else cleared
