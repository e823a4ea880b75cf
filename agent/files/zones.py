"""The zone of a table's times, where they have no offset."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

from agent.files.spellings import OFFSETS, zone_in
from agent.files.table import Table
from agent.files.words import words_in

ASK_FOR_ZONE = "Give --timezone, such as Europe/Brussels, or Etc/GMT-1 for UTC+1 all year."
#: The zone just after the time at which a file was made says nothing of the rows. The group has all before that zone.
_WHEN_MADE = re.compile(
    r"(?i)(\b(?:generated|created|printed|prepared|issued|exported|downloaded|erstellt)\b"
    r"(?:(?!\b(?:from|period|times?)\b)[^:]){0,60}(?:(?<!\d):[^:]{0,24})?"
    r"\d:\d\d(?::\d\d)?(?: ?[ap]m)?) ?\(?[a-z]{3,4}\b(?! times\b)(?:[-+][\d:]+)?"
)


class Zone(NamedTuple):
    zone: tzinfo
    is_sites: bool = False
    #: Where the file has a name such as CET, which may or may not include summer time: that, and its offset.
    stated: tuple[str, timedelta | None] | None = None

    @property
    def offsets(self) -> set[timedelta | None]:
        """In winter and in summer."""
        return {datetime(2026, month, 15, tzinfo=self.zone).utcoffset() for month in (1, 7)}


def find_zone_of(table: Table, heading: str, site: tzinfo, of_layout: tzinfo | None = None) -> Zone:
    """`heading` is that of the times. UTC there holds over the flag, which may be meant for other files."""
    in_heading = zone_in(re.sub(r"(?i)(?<=[a-z])utc$", " UTC", heading.replace("_", " ")))
    if in_heading and in_heading[1][0].lower() == "utc":
        return Zone(UTC)
    if table.dialect.zone:
        return Zone(table.dialect.zone)
    # In a title, a short name counts only in capitals: "West" is no zone.
    title = re.sub(r"(?<![\w/])(?!utc)[A-Za-z]?[a-z]{2,3}(?![\w/])", "", _WHEN_MADE.sub(r"\1", table.title))
    usual = Zone(of_layout or site, is_sites=of_layout is None)
    if not (stated := in_heading or zone_in(title)):
        return usual
    zone, found = stated
    if not found["name"] or found["name"].lower() == "utc":
        return Zone(zone)
    named = {timedelta(hours=OFFSETS[word]) for word in words_in(found.string) if word in OFFSETS}
    if len(named) > 1 and named == usual.offsets:  # as in "CET or CEST"
        return usual
    return usual._replace(stated=(found[0], zone.utcoffset(None)))
