"""The JSON and the metrics of the fleet's page."""

from collections.abc import Iterator, Mapping, Sequence

from prometheus_client.core import Metric

from agent.fleet.database import Sql
from agent.fleet.rows import customers_at, pair_scale, unpacked
from agent.fleet.sites import SiteState
from agent.loads.history import DAY, HOUR
from agent.messaging.payloads import ActiveAlarm, AlarmMessage, EstimateMessage, QualityField
from agent.moments import iso
from agent.monitoring.advice import advise
from agent.monitoring.alarms import Episode, with_alarm
from agent.monitoring.records import TEN_MINUTES
from agent.monitoring.trend import WEEK
from agent.network.supply import PAIRS
from agent.web.metrics import family, single
from agent.web.view import alarm_list

WORST_MOMENTS = 12  # records, for each of the lowest and the highest voltage
MOST_WORST_CUSTOMERS = 10
MOST_GAPS = 20
MOST_ALARMS = 400
LONGEST_RELEASE = 40  # characters; the text comes from the site
LONGEST_WORDS = 300  # characters, likewise
_TREND = """SELECT min(start), min(lowest), max(highest), max(lowest_sd), max(highest_sd),
    sum(CASE WHEN dead_points > 0 THEN valid_seconds ELSE 0 END),
    avg(amperes_1), max(amperes_1), avg(amperes_2), max(amperes_2), avg(amperes_3), max(amperes_3)
    FROM records WHERE site = :site AND start BETWEEN :start AND :end AND mean_kva IS NOT NULL
    GROUP BY CAST(start AS BIGINT) / {seconds} ORDER BY 1"""


def listed(site: SiteState) -> dict[str, object]:
    """The present figures are null unless it is `live`."""
    row = site.latest if site.is_live else None
    health = site.status.health if site.status else None
    return {
        "site": site.name,
        "state": site.state,
        "live": site.is_live,
        "heard": iso(site.record_heard) if site.record_heard else None,
        "time": iso(site.latest.time) if site.latest else None,
        "needs": [{"kind": need.kind, "level": need.level, "words": need.words[:LONGEST_WORDS]} for need in site.needs],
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
    health = status.health if status else None
    about = status.about if status else None
    flags = site.latest.flags.split() if site.latest else []
    rejected = health.quality.rejected if health and health.quality else {}
    quality = QualityField(state="good", flags=flags, rejected=rejected)
    extremes = None
    if row:
        extremes = {
            "lowest": (row.lowest, row.lowest_sd, row.lowest_at),
            "highest": (row.highest, row.highest_sd, row.highest_at),
        }
    gaps = "SELECT topic, start, time, last_seq - first_seq + 1 FROM gaps WHERE site = ? ORDER BY time DESC LIMIT ?"
    return listed(site) | {
        "limits": site.limits.model_dump() | {"are_assumed": about is None},
        "extremes": extremes,
        "about": about.model_dump(mode="json") if about else None,
        "health": health.model_dump(mode="json", exclude={"alarms"}) if health else None,
        "advice": [advice._asdict() for advice in advise(quality)],
        "day": _trend(db, site.name, now - DAY, now, TEN_MINUTES),
        "week": _trend(db, site.name, now - WEEK, now, HOUR),
        "customers": _worst_customers(db, site),
        "alarms": alarm_list(_with_customers(db, site), _episodes(db, site.name, now - WEEK), now),
        "gaps": [
            {"topic": topic, "start": iso(start), "time": iso(end), "missing": count}
            for topic, start, end, count in db.run(gaps, site.name, MOST_GAPS)
        ],
    }


def _trend(db: Sql, site: str, start: float, end: float, seconds: int) -> dict[str, object]:
    voltages = []
    phases: dict[str, list[object]] = {"1": [], "2": [], "3": []}
    for row in db.run_named(_TREND.format(seconds=seconds), site=site, start=start, end=end):
        time, lowest, highest, lowest_sd, highest_sd, seconds_without_supply, *amperes = row
        voltages.append((time, lowest, highest, lowest_sd, highest_sd, seconds_without_supply))
        means = amperes[0::2]
        peaks = amperes[1::2]
        for series, mean, peak in zip(phases.values(), means, peaks, strict=True):
            if mean is not None:
                series.append((time, mean, peak))
    longest = "SELECT max(time - start) FROM records WHERE site = ? AND start BETWEEN ? AND ?"
    record_seconds = db.run(longest, site, start, end)[0][0] or 0
    return {
        "period": max(seconds, record_seconds),
        "voltages": voltages,
        "phases": {phase: series for phase, series in phases.items() if series},
    }


def _worst_records(db: Sql, site: SiteState) -> Iterator[EstimateMessage]:
    """Those of the last day with the lowest voltages, and then those with the highest."""
    query = "SELECT body FROM records WHERE site = ? AND start BETWEEN ? AND ? AND lowest > 0 ORDER BY {} LIMIT ?"
    for order in ("lowest", "highest DESC"):
        for (body,) in db.run(query.format(order), site.name, site.now - DAY, site.now, WORST_MOMENTS):
            yield unpacked(body)


def _worst_customers(db: Sql, site: SiteState) -> list[dict[str, object]]:
    """Each at its worst among the last day's worst records, since unpacking all of them would take too long."""
    margins = dict[tuple[str, int], float]()  # by bus and phase: volts from the nearer limit
    entries = dict[tuple[str, int], dict[str, object]]()
    for record in _worst_records(db, site):
        scale = pair_scale(record.voltages)
        busbar = record.voltages[0].bus
        for point in record.voltages:
            is_bare_busbar = point.bus == busbar and not point.customers
            if point.lowest <= 0 or is_bare_busbar:
                continue
            volts = point.mean / scale if point.phase in PAIRS else point.mean
            margin = min(site.limits.over - volts, volts - site.limits.under)
            key = (point.bus, point.phase)
            if key not in margins or margin < margins[key]:
                margins[key] = margin
                entries[key] = {
                    "name": customers_at(point),
                    "phase": point.phase,
                    "volts": point.mean,
                    "sd": point.sd,
                    "margin": round(margin, 2),
                    "time": iso(record.start.timestamp()),
                }
    worst_first = sorted(margins, key=lambda key: margins[key])
    return [entries[key] for key in worst_first[:MOST_WORST_CUSTOMERS]]


def _with_customers(db: Sql, site: SiteState) -> list[ActiveAlarm]:
    """A status names only the first of an alarm's customers. The alarm's own message has the others."""
    named = {}
    for (body,) in db.run("SELECT body FROM conditions WHERE site = ?", site.name):
        message = AlarmMessage.model_validate_json(body)
        named[message.kind, message.subject] = message.customers
    alarms = []
    for alarm in site.alarms:
        customers = alarm.customers + named.get((alarm.kind, alarm.subject), ())
        each_once = tuple(dict.fromkeys(customers))
        alarms.append(alarm.model_copy(update={"customers": each_once}))
    return alarms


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
    live = (([site.name], site.is_live) for site in sites)
    yield family("site_live", "1 if it has a fresh estimate", ["site"], live)
    needs = (([site.name, need.kind], 1) for site in sites for need in site.needs)
    yield family("site_need", "1 while it has this need", ["site", "need"], needs)
    rows = [(site, listed(site)) for site in sites]
    for name, text, key in (
        ("site_lowest_volts", "The lowest customer's voltage", "lowest"),
        ("site_highest_volts", "The highest customer's voltage", "highest"),
        ("site_loading_percent", "The transformer's fullest phase", "loading_percent"),
        ("site_missing_records", "In the last week", "missing"),
    ):
        values = ((site.name, row[key]) for site, row in rows)
        known = (([site_name], value) for site_name, value in values if isinstance(value, int | float))
        yield family(name, text, ["site"], known)
    ages = (([site.name], site.now - site.record_heard) for site in sites if site.record_heard)
    yield family("site_silent_seconds", "Since its last record came", ["site"], ages)
