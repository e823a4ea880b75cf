"""How values are written for a page."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from typing import SupportsFloat

from agent.messaging.payloads import ActiveAlarm, Condition
from agent.moments import iso
from agent.monitoring.alarms import Episode
from agent.monitoring.trend import WEEK

MOST_NAMED = 20  # customers of one alarm


def as_json(data: object) -> bytes:
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c").encode()


def number(value: SupportsFloat, digits: int) -> float | None:
    """JSON has no NaN."""
    return round(float(value), digits) if math.isfinite(value) else None


def alarms(active: Sequence[ActiveAlarm], episodes: Sequence[Episode], now: float) -> list[dict[str, object]]:
    """Those that last, with what customers feel before the rest. Then those that have ended, the latest first."""
    ranked = sorted(active, key=lambda a: (a.certainty == "possible", not a.kind.endswith("-loss"), not a.customers))
    lasting = [_alarm(alarm, alarm.since, None) for alarm in ranked]
    ended = (episode for episode in reversed(episodes) if episode.until and episode.until.timestamp() >= now - WEEK)
    return lasting + [_alarm(*episode) for episode in ended]


def _alarm(told: Condition, since: datetime | None, until: datetime | None) -> dict[str, object]:
    return told.model_dump(include=set(Condition.model_fields)) | {
        "customers": told.customers[:MOST_NAMED],
        "customer_count": len(told.customers),
        "since": since and iso(since.timestamp()),
        "until": until and iso(until.timestamp()),
    }
