"""The JSON and the metrics of the fleet's page."""

from collections.abc import Iterator, Mapping, Sequence

from prometheus_client.core import Metric

from agent.fleet.database import Sql
from agent.fleet.rows import pair_scale, unpacked, who
from agent.fleet.sites import SiteState
from agent.loads.history import DAY, HOUR
from agent.messaging.payloads import ActiveAlarm, AlarmMessage, QualityField
from agent.moments import iso
from agent.monitoring.advice import advise
from agent.monitoring.alarms import Episode, with_alarm
from agent.monitoring.records import TEN_MINUTES
from agent.monitoring.trend import WEEK
from agent.network.supply import PAIRS
from agent.web import shown
from agent.web.metrics import family, single

WORST_MOMENTS = 12
MOST_CUSTOMERS = 10
MOST_GAPS = 20
MOST_ALARMS = 400
LONGEST_RELEASE = 40  # characters; the text comes from the site
_TREND = """SELECT min(start), min(lowest), max(highest), max(lowest_sd), max(highest_sd),
    sum(CASE WHEN dead_points > 0 THEN valid_seconds ELSE 0 END),
    avg(amperes_1), max(amperes_1), avg(amperes_2), max(amperes_2), avg(amperes_3), max(amperes_3)
    FROM records WHERE site = ? AND start BETWEEN ? AND ? AND mean_kva IS NOT NULL
    GROUP BY CAST(start AS BIGINT) / {} ORDER BY 1"""


def listed(site: SiteState) -> dict[str, object]:
    """The present figures are null unless it is `live`."""
    row = site.latest if site.is_live else None
    health = site.status.health if site.status else None
    return {
        "site": site.name,
        "state": site.state,
        "live": site.is_live,
        "heard": site.record_heard and iso(site.record_heard),
        "time": iso(site.latest.time) if site.latest else None,
        "needs": [{"kind": need.kind, "level": need.level, "words": need.words[:300]} for need in site.needs],
        "lowest": row.lowest if row else None,
        "highest": row.highest if row else None,
        "kva": row.mean_kva if row else None,
        "loading_percent": site.percent(site.amperes) if row else None,
        "alarms": len(site.alarms),
        "missing": site.day.missing,
        "refused": site.refused,
        "release": health.release[:LONGEST_RELEASE] if health else None,
    }


def detail(db: Sql, site: SiteState) -> dict[str, object]:
    status = site.status
    now = site.now
    row = site.latest if site.is_live else None
    health, about = (status.health, status.about) if status else (None, None)
    flags = site.latest.flags.split() if site.latest else []
    rejected = health.quality.rejected if health and health.quality else {}
    gaps = "SELECT topic, start, time, last_seq - first_seq + 1 FROM gaps WHERE site = ? ORDER BY time DESC LIMIT ?"
    return listed(site) | {
        "limits": site.limits.model_dump() | {"are_assumed": about is None},
        "extremes": row
        and {
            "lowest": (row.lowest, row.lowest_sd, row.lowest_at),
            "highest": (row.highest, row.highest_sd, row.highest_at),
        },
        "about": about and about.model_dump(mode="json"),
        "health": health and health.model_dump(mode="json", exclude={"alarms"}),
        "advice": [each._asdict() for each in advise(QualityField(state="good", flags=flags, rejected=rejected))],
        "day": _trend(db, site.name, now - DAY, now, TEN_MINUTES),
        "week": _trend(db, site.name, now - WEEK, now, HOUR),
        "customers": _worst_customers(db, site),
        "alarms": shown.alarms(_with_customers(db, site), _episodes(db, site.name, now - WEEK), now),
        "gaps": [
            {"topic": topic, "start": iso(start), "time": iso(end), "missing": count}
            for topic, start, end, count in db.run(gaps, site.name, MOST_GAPS)
        ],
    }


def _trend(db: Sql, site: str, start: float, end: float, seconds: int) -> dict[str, object]:
    rows = db.run(_TREND.format(seconds), site, start, end)
    phases = {
        str(k + 1): [[row[0], *row[6 + 2 * k : 8 + 2 * k]] for row in rows if row[6 + 2 * k] is not None]
        for k in range(3)
    }
    spacing = db.run("SELECT max(time - start) FROM records WHERE site = ? AND start BETWEEN ? AND ?", site, start, end)
    return {
        "period": max(seconds, spacing[0][0] or 0),
        "voltages": [
            row[:6] for row in rows
        ],  # time, lowest, highest, their sds, and the seconds in which somebody had no supply
        "phases": {phase: series for phase, series in phases.items() if series},
    }


def _worst_customers(db: Sql, site: SiteState) -> list[dict[str, object]]:
    """Each at its worst among the last day's worst records, since unpacking all of them would take too long."""
    moments = "SELECT body FROM records WHERE site = ? AND start BETWEEN ? AND ? AND lowest > 0 ORDER BY {} LIMIT ?"
    limits = site.limits
    worst = dict[tuple[str, int], tuple[float, dict[str, object]]]()
    for order in ("lowest", "highest DESC"):
        for (body,) in db.run(moments.format(order), site.name, site.now - DAY, site.now, WORST_MOMENTS):
            record = unpacked(body)
            scale = pair_scale(record.voltages)
            busbar = record.voltages[0].bus
            for point in record.voltages:
                volts = point.mean / (scale if point.phase in PAIRS else 1)
                key = (point.bus, point.phase)
                margin = min(limits.over - volts, volts - limits.under)
                if (
                    point.lowest > 0
                    and (point.customers or point.bus != busbar)
                    and margin < worst.get(key, (1e99,))[0]
                ):
                    found = {"name": who(point), "phase": point.phase, "volts": point.mean, "sd": point.sd}
                    worst[key] = margin, found | {"margin": round(margin, 2), "time": iso(record.start.timestamp())}
    return [found for _, found in sorted(worst.values(), key=lambda each: each[0])[:MOST_CUSTOMERS]]


def _with_customers(db: Sql, site: SiteState) -> list[ActiveAlarm]:
    """A status names only the first of an alarm's customers."""
    bodies = db.run("SELECT body FROM conditions WHERE site = ?", site.name)
    told = {(a.kind, a.subject): a.customers for a in (AlarmMessage.model_validate_json(body) for (body,) in bodies)}
    return [
        alarm.model_copy(
            update={"customers": tuple(dict.fromkeys(alarm.customers + told.get((alarm.kind, alarm.subject), ())))}
        )
        for alarm in site.alarms
    ]


def _episodes(db: Sql, site: str, since: float) -> tuple[Episode, ...]:
    episodes = tuple[Episode, ...]()
    newest = "SELECT body FROM alarms WHERE site = ? AND time >= ? ORDER BY time DESC, seq DESC LIMIT ?"
    for (body,) in reversed(db.run(newest, site, since, MOST_ALARMS)):
        episodes = with_alarm(episodes, AlarmMessage.model_validate_json(body))
    return episodes


def metrics(sites: Sequence[SiteState], counts: Mapping[str, int], *, is_well: bool) -> Iterator[Metric]:
    yield single("collector_healthy", "1 if the broker and the database work", is_well)
    outcomes = (([name], counts.get(name, 0)) for name in ("stored", "repeated", "refused", "dropped"))
    yield family("collector_messages_total", "Messages since the start", ["outcome"], outcomes)
    yield family("site_live", "1 if it has a fresh estimate", ["site"], (([s.name], s.is_live) for s in sites))
    needs = (([site.name, need.kind], 1) for site in sites for need in site.needs)
    yield family("site_need", "1 while it has this need", ["site", "need"], needs)
    rows = [(site, listed(site)) for site in sites]
    for name, text, key in (
        ("site_lowest_volts", "The lowest customer's voltage", "lowest"),
        ("site_highest_volts", "The highest customer's voltage", "highest"),
        ("site_loading_percent", "The transformer's fullest phase", "loading_percent"),
        ("site_missing_records", "In the last week", "missing"),
    ):
        known = (([site.name], value) for site, row in rows if isinstance(value := row[key], int | float))
        yield family(name, text, ["site"], known)
    ages = (([site.name], site.now - site.record_heard) for site in sites if site.record_heard)
    yield family("site_silent_seconds", "Since its last record came", ["site"], ages)
