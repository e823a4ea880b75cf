"""Read a sensor's own payload, by the JMESPath expressions of the site file."""

import json
from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from typing import Any

import jmespath

from agent.site.config import SensorConfig, ValueConfig

LATEST_SECONDS = 1e11  # a larger count since 1970 is in milliseconds


class ForeignPayload:
    """`read` raises ValueError, with the cause in words."""

    def __init__(self, sensor: SensorConfig, zone: tzinfo) -> None:
        self._values: Mapping[str, ValueConfig] = sensor.values
        self._time = sensor.time
        self._zone = zone

    def read(self, payload: bytes, now: float) -> dict[str, float | datetime]:
        """The fields of a `SensorMessage`. There are none if the message has none of the values."""
        try:
            data = json.loads(payload)
        except (ValueError, RecursionError):
            raise ValueError("it is neither JSON nor a number") from None
        found: dict[str, float | datetime] = {}
        for channel, value in self._values.items():
            whole = _number(value.path, data)
            less = _number(value.minus, data) if value.minus else 0.0
            if whole is not None and less is not None:
                found[channel] = (whole - less) * value.scale
        if found and self._time:
            found["time"] = self._moment(jmespath.search(self._time, data), now)
        return found

    def _moment(self, given: Any, now: float) -> datetime:
        try:
            if isinstance(given, str) and not given.replace(".", "", 1).isdecimal():
                moment = datetime.fromisoformat(given)
                if moment.tzinfo:
                    return moment
                # When the clocks go back, a local time occurs twice.
                both = (moment.replace(tzinfo=self._zone, fold=fold).timestamp() for fold in (0, 1))
                seconds = min(both, key=lambda each: abs(each - now))
            else:
                seconds = float(given)
                if seconds > LATEST_SECONDS:
                    seconds /= 1000
            return datetime.fromtimestamp(seconds, UTC)
        except (ValueError, TypeError, OverflowError, OSError):
            raise ValueError(f"{self._time} holds no time, in ISO 8601 or in seconds since 1970") from None


def _number(path: str, data: Any) -> float | None:
    """None if it is absent. Some devices put their numbers in quotes."""
    given = jmespath.search(path, data)
    if given is None:
        return None
    try:
        return float(str(given))
    except ValueError:
        raise ValueError(f"{path} holds no number") from None
