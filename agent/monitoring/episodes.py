"""The history of alarms: each one from its raising to its clearing."""

from datetime import datetime
from typing import NamedTuple

from agent.messaging.payloads import AlarmMessage, Condition

MOST_EPISODES = 100  # that have ended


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
