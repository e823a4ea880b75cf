"""Time zones and the one way that times are written."""

from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from agent.errors import InputError


def moment(time: float) -> datetime:
    return datetime.fromtimestamp(round(time, 3), UTC)


def iso(time: float) -> str:
    exact = moment(time)
    text = exact.isoformat(timespec="milliseconds" if exact.microsecond else "seconds")
    return text.removesuffix("+00:00") + "Z"


def same_clock(one: tzinfo, other: tzinfo) -> bool:
    """Whether two zones agree all year, whatever their names."""
    year = datetime.now(UTC).year
    days = [datetime(year, month, 15, tzinfo=UTC) for month in range(1, 13)]
    return all(day.astimezone(one).utcoffset() == day.astimezone(other).utcoffset() for day in days)


def find_zone(name: str) -> tzinfo:
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Use a name such as Europe/Brussels or UTC") from None
