"""What is known of each site, and what it needs."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cache, cached_property
from typing import Literal, NamedTuple

from agent.estimation.result import BAND
from agent.files.rules import find_rule
from agent.fleet.database import Sql
from agent.fleet.rows import RecordRow
from agent.loads.history import DAY
from agent.messaging.payloads import ActiveAlarm, AlarmMessage, Condition, Limits, StatusMessage
from agent.moments import moment
from agent.wire import Plain

NEARLY_FULL = 80.0  # percent
GRACE = 60.0  # seconds, beyond three records, before a site is silent
_WITHOUT_HISTORY = {"history-annual-energy", "history-equal-shares"}
#: The order of the list, which is by a site's gravest need.
NEEDS = (
    "supply",
    "voltage",
    "overload",
    "silent",
    "fault",
    "voltage-earlier",
    "voltage-possible",
    "loading",
    "behind",
    "gaps",
    "bad-messages",
    "old-history",
    "unverified",
)


class Need(NamedTuple):
    kind: str
    words: str
    size: float = 0.0  # which orders the sites of one kind

    @property
    def level(self) -> Literal["urgent", "soon"]:
        return "urgent" if NEEDS.index(self.kind) <= NEEDS.index("fault") else "soon"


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
    return _usual_limits(min((120.0, 230.0, 400.0), key=lambda usual: abs(usual - (volts or 230.0))))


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
        status = self.status
        active = {(a.kind, a.subject): a for a in status.health.alarms} if status and status.health else {}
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
        row = self.latest
        return max(filter(None, (row.amperes_1, row.amperes_2, row.amperes_3)), default=None) if row else None

    def percent(self, amperes: float | None) -> float | None:
        rated = self.rated_amperes or 0
        return round(100 * amperes / rated, 1) if amperes is not None and rated >= 1 else None

    @property
    def _patience(self) -> float:
        """The last record before a stop may be a short one, so a minute is the least."""
        return GRACE + 3 * max(self.latest.time - self.latest.start if self.latest else 0, 60)

    @cached_property
    def silence(self) -> Need | None:
        heard = self.record_heard
        if self.state == "offline" and (self.state_heard or 0) + GRACE >= (heard or 0):
            return Need("silent", "the gateway is offline", self.now - (heard or 0))
        if heard is None:
            return Need("silent", "no record has come from it yet")
        return (
            Need("silent", f"no record for {span(self.now - heard)}", self.now - heard)
            if self.now - heard > self._patience
            else None
        )

    @property
    def is_live(self) -> bool:
        """Whether its latest figures describe the present."""
        row = self.latest
        return row is not None and not self.silence and row.state != "stale" and self.now - row.time <= self._patience

    @cached_property
    def needs(self) -> list[Need]:
        """The gravest first, and each kind once."""
        found = [*filter(None, [self.silence]), *self._of_network(), *self._of_gateway()]
        ranked = sorted(found, key=lambda need: (NEEDS.index(need.kind), -need.size))
        kinds = [need.kind for need in ranked]
        implied = {"voltage": ("voltage-earlier", "voltage-possible"), "overload": ("loading",)}
        covered = {lesser for kind in kinds for lesser in implied.get(kind, ())}
        return [need for k, need in enumerate(ranked) if kinds.index(need.kind) == k and need.kind not in covered]

    def _of_network(self) -> Iterator[Need]:
        row = self.latest if self.is_live else None
        limits = self.limits
        day = self.day
        if row and row.dead_points:
            yield Need("supply", "customers are without supply", row.dead_points)
        if row and row.lowest is not None and row.highest is not None:
            for volts, excess, sd, place in (
                (row.highest, row.highest - limits.over, row.highest_sd, row.highest_at),
                (row.lowest, limits.under - row.lowest, row.lowest_sd, row.lowest_at),
            ):
                if excess > 0:
                    yield Need("voltage", f"{volts:.1f} V at {place}", excess)
                elif excess + BAND * (sd or 0) > 0:
                    yield Need("voltage-possible", f"{volts:.1f} V at {place} may be outside", excess)
        if day.minutes_outside:
            yield Need(
                "voltage-earlier",
                f"outside limits for {span(60 * day.minutes_outside)} in the last day",
                day.minutes_outside,
            )
        if row and (percent := self.percent(self.amperes) or 0) > 100:
            yield Need("overload", f"a phase of the transformer is at {percent:.0f}%", percent)
        if (peak := self.percent(day.amperes) or 0) > NEARLY_FULL:
            yield Need("loading", f"a phase of the transformer reached {peak:.0f}% in the last day", peak)
        for alarm in self.alarms:
            is_likely = alarm.certainty != "possible"
            words = alarm.message + " (when last heard)" * bool(self.silence)
            if alarm.kind.endswith("-loss"):
                yield Need("supply", words, 1e6)
            elif alarm.kind in ("overvoltage", "undervoltage", "unbalance"):
                yield Need("voltage" if is_likely else "voltage-possible", words, 0 if is_likely else -1e6)
            elif alarm.kind.endswith("overload"):
                yield Need("overload" if is_likely else "loading", words, alarm.value or 0)
            elif not self.silence:
                yield Need("fault", words)

    def _of_gateway(self) -> Iterator[Need]:
        row = self.latest
        health = self.status.health if self.status else None
        flags = set(row.flags.split() if row else health.quality.flags if health and health.quality else ())
        if not self.silence:
            if row and row.state == "stale":
                yield Need("fault", "its estimates are stale", -1)
            if row and (age := self.now - row.time) > self._patience:
                yield Need("behind", f"its newest record is {span(age)} old: it is catching up, or its clock is slow")
            elif row and row.time - row.heard > self._patience:
                yield Need("behind", f"its clock is {span(row.time - row.heard)} ahead")
        if self.day.missing:
            yield Need("gaps", f"{self.day.missing} records of the last week are missing", self.day.missing)
        if self.refusal_heard and self.now - self.refusal_heard < DAY:
            yield Need("bad-messages", f"{self.refused} messages were refused; the last: {self.refusal}", self.refused)
        if "history-old" in flags or flags & _WITHOUT_HISTORY:
            yield Need(
                "old-history",
                "its load history is over 30 days old" if "history-old" in flags else "it has no load history",
            )
        if "network-unverified" in flags:
            yield Need("unverified", "its network is not calibrated")

    @property
    def rank(self) -> tuple[int, float, str]:
        gravest = self.needs[0] if self.needs else None
        return (NEEDS.index(gravest.kind), -gravest.size, self.name) if gravest else (len(NEEDS), 0, self.name)


def span(seconds: float) -> str:
    size, unit = (DAY, "days") if seconds >= 2 * DAY else (3600, "h") if seconds >= 7200 else (60, "min")
    return f"{max(round(seconds / size), 1)} {unit}"


def read_sites(db: Sql, now: float, only: str | None = None) -> list[SiteState]:
    """By need."""
    chosen, values = ("TRUE", []) if only is None else ("site = ?", [only])
    conditions = defaultdict(list)
    newer = "SELECT site, body, since FROM conditions JOIN sites USING (site) WHERE time >= coalesce(status_time, 0)"
    for site, body, since in db.run(f"{newer} AND {chosen}", *values):
        conditions[site].append((AlarmMessage.model_validate_json(body), moment(since)))
    columns = "site, state, state_heard, status, record_heard, latest, day, refused, refusal, refusal_heard"
    found = [
        SiteState(
            site,
            now,
            state,
            state_heard,
            status_in(status),
            record_heard,
            RecordRow._make([*json.loads(latest), b""]) if latest else None,
            LastDay.model_validate_json(day or "{}"),
            refused,
            refusal,
            refusal_heard,
            conditions[site],
        )
        for site, state, state_heard, status, record_heard, latest, day, refused, refusal, refusal_heard in db.run(
            f"SELECT {columns} FROM sites WHERE {chosen}", *values
        )
    ]
    return sorted(found, key=lambda site: site.rank)
