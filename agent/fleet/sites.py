"""What is known of each site, and what it needs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from functools import cache, cached_property
from typing import Literal, NamedTuple

from agent.estimation.result import BAND
from agent.files.rules import find_rule
from agent.fleet.database import Sql
from agent.fleet.rows import RecordRow, parse_latest
from agent.loads.history import DAY
from agent.messaging.payloads import ActiveAlarm, AlarmMessage, Condition, Limits, StatusMessage
from agent.moments import moment
from agent.quality import AlarmKind, Flag
from agent.wire import Plain

NEARLY_FULL = 80.0  # percent
SILENT_AFTER_RECORDS = 3
GRACE = 60.0  # seconds, beyond those records, before a site is silent
SHORTEST_RECORD = 60.0  # seconds; the last record before a stop may be shorter than the site's others
COMMON_VOLTAGES = (120.0, 230.0, 400.0)
_FIRST_IN_KIND = 1e6  # a need's size that no count, percentage or voltage reaches
_WITHOUT_HISTORY = frozenset({Flag.HISTORY_ANNUAL_ENERGY, Flag.HISTORY_EQUAL_SHARES})
_VOLTAGE_ALARMS = frozenset({AlarmKind.OVERVOLTAGE, AlarmKind.UNDERVOLTAGE, AlarmKind.UNBALANCE})


class NeedKind(StrEnum):
    """The gravest first. docs/fleet.md explains each."""

    NEUTRAL = "neutral"
    SUPPLY = "supply"
    VOLTAGE = "voltage"
    OVERLOAD = "overload"
    SILENT = "silent"
    FAULT = "fault"
    VOLTAGE_EARLIER = "voltage-earlier"
    VOLTAGE_POSSIBLE = "voltage-possible"
    LOADING = "loading"
    BEHIND = "behind"
    GAPS = "gaps"
    BAD_MESSAGES = "bad-messages"
    OLD_HISTORY = "old-history"
    UNVERIFIED = "unverified"


#: The order of the list, which is by a site's gravest need.
NEEDS = tuple(NeedKind)
#: Lesser needs that go without saying beside a graver one.
_IMPLIED = {
    NeedKind.VOLTAGE: (NeedKind.VOLTAGE_EARLIER, NeedKind.VOLTAGE_POSSIBLE),
    NeedKind.OVERLOAD: (NeedKind.LOADING,),
}


class Need(NamedTuple):
    kind: NeedKind
    words: str
    size: float = 0.0  # which orders the sites of one kind

    @property
    def level(self) -> Literal["urgent", "soon"]:
        return "urgent" if NEEDS.index(self.kind) <= NEEDS.index(NeedKind.FAULT) else "soon"

    @property
    def rank(self) -> tuple[int, float]:
        """The gravest need has the lowest."""
        return NEEDS.index(self.kind), -self.size


class LastDay(Plain):
    lowest: float | None = None
    highest: float | None = None
    kva: float | None = None
    amperes: float | None = None
    minutes_outside: float = 0.0
    missing: int = 0  # records and alarms, in the last week


def status_in(text: str | None) -> StatusMessage | None:
    return StatusMessage.model_validate_json(text) if text else None


@cache
def _usual_limits(nominal_voltage: float) -> Limits:
    return Limits.model_validate(find_rule(None, nominal_voltage), from_attributes=True)


def limits_of(status: StatusMessage | None, volts: float | None) -> Limits:
    """Release 0.1.0 does not tell its limits. Then they are the usual ones for the nearest common voltage."""
    if status and status.about:
        return status.about.limits
    seen = volts or 230.0
    return _usual_limits(min(COMMON_VOLTAGES, key=lambda common: abs(common - seen)))


@dataclass
class SiteState:
    name: str
    now: float
    state: str | None
    state_heard: float | None
    status: StatusMessage | None
    record_heard: float | None
    latest: RecordRow | None
    day: LastDay
    refused: int
    refusal: str | None
    refusal_heard: float | None
    conditions: list[tuple[AlarmMessage, datetime]]  # messages newer than the status, and when each was raised

    @cached_property
    def limits(self) -> Limits:
        return limits_of(self.status, self.latest.highest if self.latest else None)

    @cached_property
    def alarms(self) -> list[ActiveAlarm]:
        """Those of the last status, with the alarm messages that are newer."""
        active = {}
        if self.status and self.status.health:
            active = {(alarm.kind, alarm.subject): alarm for alarm in self.status.health.alarms}
        for alarm, since in self.conditions:
            active.pop((alarm.kind, alarm.subject), None)
            if alarm.state != "cleared":
                fields = {name: getattr(alarm, name) for name in Condition.model_fields}
                active[alarm.kind, alarm.subject] = ActiveAlarm(since=since, **fields)
        return list(active.values())

    @property
    def rated_amperes(self) -> float | None:
        return self.status.about.transformer_amperes if self.status and self.status.about else None

    @property
    def amperes(self) -> float | None:
        """On the fullest phase."""
        if self.latest is None:
            return None
        return fullest_phase((self.latest.amperes_1, self.latest.amperes_2, self.latest.amperes_3))

    def percent(self, amperes: float | None) -> float | None:
        """Of the transformer's rated current."""
        rated = self.rated_amperes or 0
        if amperes is not None and rated >= 1:
            return round(100 * amperes / rated, 1)
        return None

    @property
    def _overdue_after(self) -> float:
        """Seconds without a record."""
        record_seconds = self.latest.time - self.latest.start if self.latest else 0
        return GRACE + SILENT_AFTER_RECORDS * max(record_seconds, SHORTEST_RECORD)

    @cached_property
    def silence(self) -> Need | None:
        record_heard = self.record_heard or 0
        seconds = self.now - record_heard
        # Records that come long after the word that it is offline show that it is back.
        if self.state == "offline" and (self.state_heard or 0) + GRACE >= record_heard:
            return Need(NeedKind.SILENT, "the gateway is offline", seconds)
        if self.record_heard is None:
            return Need(NeedKind.SILENT, "no record has come from it yet")
        if seconds > self._overdue_after:
            return Need(NeedKind.SILENT, f"no record for {_duration(seconds)}", seconds)
        return None

    @property
    def is_live(self) -> bool:
        """Whether its latest figures describe the present."""
        if self.latest is None or self.silence:
            return False
        return self.latest.state != "stale" and self.now - self.latest.time <= self._overdue_after

    @cached_property
    def needs(self) -> list[Need]:
        """The gravest first, and each kind once."""
        found = [*self._voltage_needs(), *self._loading_needs(), *self._alarm_needs()]
        found += [*self._gateway_needs(), *self._data_needs()]
        needs = []
        covered = set[NeedKind]()
        for need in sorted(found, key=lambda need: need.rank):
            if need.kind not in covered:
                needs.append(need)
                covered.add(need.kind)
                covered.update(_IMPLIED.get(need.kind, ()))
        return needs

    def _voltage_needs(self) -> Iterator[Need]:
        row = self.latest if self.is_live else None
        if row and row.dead_points:
            yield Need(NeedKind.SUPPLY, "customers are without supply", row.dead_points)
        if row and row.lowest is not None and row.highest is not None:
            yield from _limit_needs(row.highest, row.highest - self.limits.over, row.highest_sd, row.highest_at)
            yield from _limit_needs(row.lowest, self.limits.under - row.lowest, row.lowest_sd, row.lowest_at)
        minutes = self.day.minutes_outside
        if minutes:
            words = f"outside limits for {_duration(60 * minutes)} in the last day"
            yield Need(NeedKind.VOLTAGE_EARLIER, words, minutes)

    def _loading_needs(self) -> Iterator[Need]:
        present = self.percent(self.amperes) or 0
        if self.is_live and present > 100:
            yield Need(NeedKind.OVERLOAD, f"a phase of the transformer is at {present:.0f}%", present)
        peak = self.percent(self.day.amperes) or 0
        if peak > NEARLY_FULL:
            yield Need(NeedKind.LOADING, f"a phase of the transformer reached {peak:.0f}% in the last day", peak)

    def _alarm_needs(self) -> Iterator[Need]:
        """Losses and overloads are known by their endings, as a later release may bring more kinds of them."""
        for alarm in self.alarms:
            is_likely = alarm.certainty != "possible"
            words = alarm.message
            if self.silence:
                words += " (when last heard)"
            if alarm.kind == AlarmKind.NEUTRAL_BROKEN:
                yield Need(NeedKind.NEUTRAL, words, len(alarm.customers))
            elif alarm.kind.endswith("-loss"):
                yield Need(NeedKind.SUPPLY, words, _FIRST_IN_KIND)
            elif alarm.kind in _VOLTAGE_ALARMS and is_likely:
                yield Need(NeedKind.VOLTAGE, words)
            elif alarm.kind in _VOLTAGE_ALARMS:
                yield Need(NeedKind.VOLTAGE_POSSIBLE, words, -_FIRST_IN_KIND)
            elif alarm.kind.endswith("overload"):
                yield Need(NeedKind.OVERLOAD if is_likely else NeedKind.LOADING, words, alarm.value or 0)
            elif not self.silence:
                yield Need(NeedKind.FAULT, words)

    def _gateway_needs(self) -> Iterator[Need]:
        if self.silence:
            yield self.silence
            return
        if self.latest is None:
            return
        if self.latest.state == "stale":
            yield Need(NeedKind.FAULT, "its estimates are stale", -1)  # an alarm that says why goes before it
        age = self.now - self.latest.time
        ahead = self.latest.time - self.latest.heard
        if age > self._overdue_after:
            words = f"its newest record is {_duration(age)} old: it is catching up, or its clock is slow"
            yield Need(NeedKind.BEHIND, words)
        elif ahead > self._overdue_after:
            yield Need(NeedKind.BEHIND, f"its clock is {_duration(ahead)} ahead")

    def _data_needs(self) -> Iterator[Need]:
        if self.day.missing:
            yield Need(NeedKind.GAPS, f"{self.day.missing} records of the last week are missing", self.day.missing)
        if self.refusal_heard and self.now - self.refusal_heard < DAY:
            words = f"{self.refused} messages were refused; the last: {self.refusal}"
            yield Need(NeedKind.BAD_MESSAGES, words, self.refused)
        flags = self._flags()
        if Flag.HISTORY_OLD in flags:
            yield Need(NeedKind.OLD_HISTORY, "its load history is over 30 days old")
        elif flags & _WITHOUT_HISTORY:
            yield Need(NeedKind.OLD_HISTORY, "it has no load history")
        if Flag.NETWORK_UNVERIFIED in flags:
            yield Need(NeedKind.UNVERIFIED, "its network is not calibrated")

    def _flags(self) -> set[str]:
        """Those of its latest record, or else of its status."""
        if self.latest:
            return set(self.latest.flags.split())
        if self.status and self.status.health and self.status.health.quality:
            return set(self.status.health.quality.flags)
        return set()

    @property
    def rank(self) -> tuple[int, float, str]:
        """Its place in the list: by its gravest need, and then by name."""
        if not self.needs:
            return len(NEEDS), 0, self.name
        return *self.needs[0].rank, self.name


def fullest_phase(amperes: Iterable[float | None]) -> float | None:
    """None if no phase is known to carry current."""
    return max((each for each in amperes if each), default=None)


def _limit_needs(volts: float, excess: float, sd: float | None, place: str | None) -> Iterator[Need]:
    """`excess` is how far the voltage lies beyond its limit, and is negative within it."""
    if excess > 0:
        yield Need(NeedKind.VOLTAGE, f"{volts:.1f} V at {place}", excess)
    elif excess + BAND * (sd or 0) > 0:
        yield Need(NeedKind.VOLTAGE_POSSIBLE, f"{volts:.1f} V at {place} may be outside", excess)


def _duration(seconds: float) -> str:
    if seconds >= 2 * DAY:
        return f"{round(seconds / DAY)} days"
    if seconds >= 2 * 3600:
        return f"{round(seconds / 3600)} h"
    return f"{max(round(seconds / 60), 1)} min"


def read_sites(db: Sql, now: float, *, only: str | None = None) -> list[SiteState]:
    """All of them by need, or only the one of that name."""
    chosen = "TRUE" if only is None else "site = :only"
    conditions = defaultdict(list)
    newer = "SELECT site, body, since FROM conditions JOIN sites USING (site) WHERE time >= coalesce(status_time, 0)"
    for name, body, since in db.run_named(f"{newer} AND {chosen}", only=only):
        conditions[name].append((AlarmMessage.model_validate_json(body), moment(since)))

    columns = "site, state, state_heard, status, record_heard, latest, day, refused, refusal, refusal_heard"
    rows = db.run_named(f"SELECT {columns} FROM sites WHERE {chosen}", only=only)
    sites = []
    for name, state, state_heard, status, record_heard, latest, day, refused, refusal, refusal_heard in rows:
        site = SiteState(
            name=name,
            now=now,
            state=state,
            state_heard=state_heard,
            status=status_in(status),
            record_heard=record_heard,
            latest=parse_latest(latest) if latest else None,
            day=LastDay.model_validate_json(day or "{}"),
            refused=refused,
            refusal=refusal,
            refusal_heard=refusal_heard,
            conditions=conditions[name],
        )
        sites.append(site)
    return sorted(sites, key=lambda site: site.rank)
