"""The zone of a table's times, where they have no offset."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from agent.errors import InputError
from agent.files.spellings import zone_in
from agent.files.table import Table

ASK_FOR_ZONE = "Give --timezone, such as Europe/Brussels, or Etc/GMT-1 for UTC+1 all year."


class Zone(NamedTuple):
    zone: tzinfo
    is_sites: bool = False
    #: Where the file has a name such as CET, which may or may not include summer time: that, and its offset.
    stated: tuple[str, timedelta | None] | None = None


def find_zone_of(table: Table, heading: str, site: tzinfo, of_layout: tzinfo | None = None) -> Zone:
    """`heading` is that of the times. UTC there holds over the flag, which may be meant for other files."""
    in_heading = zone_in(re.sub(r"(?i)(?<=[a-z])utc$", " UTC", heading.replace("_", " ")))
    if in_heading and in_heading[1][0].lower() == "utc":
        return Zone(UTC)
    if table.dialect.zone:
        return Zone(table.dialect.zone)
    # In a title, a short name counts only in capitals: "West" is no zone.
    in_title = zone_in(re.sub(r"(?<![\w/])(?!utc)[A-Za-z]?[a-z]{2,3}(?![\w/])", "", table.title))
    usual = Zone(of_layout or site, is_sites=of_layout is None)
    if not (stated := in_heading or in_title):
        return usual
    zone, found = stated
    if not found["name"] or found["name"].lower() == "utc":
        return Zone(zone)
    if zone.utcoffset(None) in {datetime(2026, month, 15, tzinfo=usual.zone).utcoffset() for month in (1, 7)}:
        return usual._replace(stated=(found[0], zone.utcoffset(None)))
    raise InputError(
        f"{table.source.name}: it says that its times are in {found[0]}, which is not the time in {usual.zone}. "
        + ASK_FOR_ZONE
    )
