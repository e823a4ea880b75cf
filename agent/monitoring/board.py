"""Raise and clear alarms, each after its condition has held."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from agent.messaging.payloads import ActiveAlarm, Condition

Change = Literal["raised", "updated", "cleared"]
Key = tuple[str, str]


@dataclass
class _Raised:
    alarm: ActiveAlarm
    told: set[str] = field(default_factory=set)


class Board:
    def __init__(self, monotonic: Callable[[], float], emit: Callable[[Change, Condition], datetime]) -> None:
        """`emit` sends a change and returns its time."""
        self._monotonic, self._emit = monotonic, emit
        self._raised: dict[Key, _Raised] = {}
        self._since: dict[Key, float] = {}
        self._unwatched: set[Key] = set()

    def active(self) -> list[ActiveAlarm]:
        return [raised.alarm for raised in list(self._raised.values())]

    def subjects(self, kind: str) -> list[str]:
        return [subject for other, subject in (*self._raised, *self._since) if other == kind]

    def observe(
        self,
        key: Key,
        bad: bool,
        describe: Callable[[], dict[str, Any]],
        hold: tuple[float, float] = (0, 0),
        good: bool | None = None,
        news: Collection[str] = (),
    ) -> None:
        """Raise once `bad` has lasted `hold[0]` seconds; clear once `good` has lasted `hold[1]`.

        Where `good` is stricter than not bad, the gap is the hysteresis. Each item of `news` is told only once.
        """
        self._unwatched.discard(key)
        raised = self._raised.get(key)
        if raised and bad:
            condition = Condition(kind=key[0], subject=key[1], **describe())
            raised.alarm = ActiveAlarm(since=raised.alarm.since, **dict(condition))
            if not raised.told.issuperset(news):
                raised.told.update(news)
                self._emit("updated", condition)
        if not (bad if raised is None else (not bad if good is None else good)):
            self._since.pop(key, None)
        elif (now := self._monotonic()) - self._since.setdefault(key, now) >= hold[raised is not None]:
            del self._since[key]
            if raised:
                self._clear(key)
            else:
                condition = Condition(kind=key[0], subject=key[1], **describe())
                self._raised[key] = _Raised(
                    ActiveAlarm(since=self._emit("raised", condition), **dict(condition)), set(news)
                )

    def _clear(self, key: Key) -> None:
        alarm = self._raised.pop(key).alarm
        message = f"{alarm.kind} has ended: {alarm.place or alarm.subject}"
        self._emit(
            "cleared", Condition(kind=key[0], subject=key[1], message=message, place=alarm.place, phase=alarm.phase)
        )

    def snapshot(self) -> list[dict[str, Any]]:
        return [
            raised.alarm.model_dump(mode="json") | {"told": sorted(raised.told)} for raised in self._raised.values()
        ]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        """Alarms outlive a restart, so that each is raised once and cleared once."""
        for item in saved:
            self._raised[item["kind"], item["subject"]] = _Raised(ActiveAlarm.model_validate(item), set(item["told"]))
        self._unwatched = set(self._raised)

    def clear_orphans(self) -> None:
        """Clear restored alarms that nothing watches any more, as when a sensor has left the site file."""
        while self._unwatched:
            self._clear(self._unwatched.pop())
