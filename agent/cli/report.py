import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import partial
from pathlib import Path
from typing import Any

from agent.cli.command_line import (
    Arguments,
    Parser,
    add_config,
    add_dialect,
    add_period,
    dialect,
    note,
    period,
    positive,
    protect,
)
from agent.errors import InputError
from agent.files.networks.native import load_network
from agent.files.rules import Rule, find_rule, presets
from agent.files.text import write_whole
from agent.fleet.schema import open_fleet
from agent.fleet.site_records import StoredSite
from agent.moments import find_zone
from agent.monitoring.records import parse_records
from agent.network.model import Customer, Network
from agent.network.supply import Supply
from agent.report.estimates import add_estimates
from agent.report.findings import judge, write_means, write_summary
from agent.report.means import Averager, Means, add_records
from agent.report.page import voltage_report
from agent.site.assembly import site_rule
from agent.site.config import Site, load_site
from agent.site.network import site_network
from agent.storage.database import user_database
from agent.storage.retention import stored_estimates

LONGEST_PERIOD = 800  # days


def configure(parser: Parser) -> None:
    add_config(parser, required=False)
    parser.add_argument(
        "--estimates", type=Path, metavar="estimates.csv", help="from `replay` or `export`, in place of the database"
    )
    parser.add_argument("--database", metavar="FILE-OR-URL", help="the collector's, with --site")
    parser.add_argument("--site", help="whose records are taken from that database")
    parser.add_argument("--network", type=Path, metavar="network.json", help="for customers' names and the rating")
    parser.add_argument("--out", type=Path, default=Path("report.html"), help="default: report.html")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="a row per customer; default: beside --out")
    parser.add_argument("--means", type=Path, metavar="FILE", help="also write every ten-minute mean")
    parser.add_argument("--rule", choices=presets(), help="default: the site's, or en50160")
    parser.add_argument(
        "--days", type=positive, default=7.0, metavar="N", help="without --from: the last N days of data"
    )
    add_period(parser)
    add_dialect(parser)
    parser.set_defaults(run=run)


def _buses_as_customers(means: Means) -> Sequence[Customer]:
    phases: dict[str, Any] = defaultdict(tuple)
    for bus, phase in means.points:
        phases[bus] += (phase,)
    return [Customer(bus, bus, listed) for bus, listed in phases.items()]


@dataclass(frozen=True)
class _Source:
    """What is known beside the means. A network or a flag that is given takes its place."""

    name: str
    means: Means
    zone: tzinfo
    rule: Callable[[float], Rule] | None = None  # for the voltage of ordinary customers
    customers: Sequence[Customer] = ()
    rating: float | None = None


def _averager(arguments: Arguments, zone: tzinfo) -> Averager:
    start, end = period(arguments, zone)
    return Averager(start, end, min(arguments.days, LONGEST_PERIOD), time.time())


def _from_site(arguments: Arguments, site: Site | None, network: Network | None) -> _Source:
    given = dialect(arguments)
    zone = given.zone or (find_zone(site.timezone) if site else UTC)
    averager = _averager(arguments, zone)
    if site and not arguments.estimates:
        with user_database(site.database) as db:
            add_records(averager, parse_records(stored_estimates(db)))
        means = averager.means(site.database)
    else:
        add_estimates(averager, arguments.estimates, given)
        means = averager.means(arguments.estimates)
    if site:
        return _Source(site.site, means, zone, rule=partial(site_rule, site))
    return _Source(network.name if network else arguments.estimates.stem, means, zone)


def _from_collector(arguments: Arguments) -> _Source:
    with contextlib.closing(open_fleet(arguments.database)) as db:
        stored = StoredSite(db, arguments.site)
        about = stored.about
        zone = dialect(arguments).zone or find_zone(about.timezone if about else "UTC")
        averager = _averager(arguments, zone)
        start, end = period(arguments, zone)
        add_records(averager, stored.records(start, end, arguments.days))
    source = _Source(arguments.site, averager.means(db.name), zone, customers=stored.customers())
    if about is None:
        return source
    rule = Rule(source="the gateway's site file", **dict(about.limits))
    return replace(source, rule=lambda volts: rule, rating=about.transformer_kva)


def _input_paths(arguments: Arguments, site: Site | None) -> list[Path | None]:
    paths = [arguments.estimates, arguments.network, arguments.config]
    if site:
        paths.append(site.database)
    if arguments.database:
        paths.append(Path(arguments.database))
    return paths


def _network(arguments: Arguments, site: Site | None) -> Network | None:
    if arguments.network:
        return load_network(arguments.network)
    if site:
        return site_network(site)
    return None


def _customers(network: Network | None, source: _Source) -> Sequence[Customer]:
    if network:
        return network.customers
    return source.customers or _buses_as_customers(source.means)


def run(arguments: Arguments) -> None:
    of_site = arguments.config or arguments.estimates
    of_fleet = arguments.database or arguments.site
    if bool(of_site) == bool(of_fleet) or (of_fleet and not (arguments.database and arguments.site)):
        raise InputError(
            "give --config site.toml for the stored history, or --estimates for a replay's output, "
            "or --database and --site for the collector's."
        )
    site = load_site(arguments.config) if arguments.config else None
    summary_path = arguments.csv or arguments.out.with_suffix(".csv")
    inputs = _input_paths(arguments, site)
    protect([*inputs, summary_path], arguments.out)
    protect(inputs, summary_path, arguments.means)
    network = _network(arguments, site)
    source = _from_collector(arguments) if of_fleet else _from_site(arguments, site, network)
    means = source.means

    supply = Supply.of(network) if network else means.likely_supply()
    volts = supply.service_voltage
    rule = source.rule(volts) if source.rule and not arguments.rule else find_rule(arguments.rule, volts)
    findings = judge(means, _customers(network, source), rule, supply)
    if not any(finding.columns for finding in findings):
        raise InputError(
            f"{arguments.network or (site and site.network)}: none of its customers' buses are in the estimates. "
            "Give the network that made them."
        )
    with write_whole(arguments.out) as file:
        rating = network.transformer_kva if network else source.rating
        file.write(voltage_report(source.name, means, findings, rule, rating, len(supply.phases), source.zone))
    with write_whole(summary_path) as file:
        write_summary(file, findings)
    if arguments.means:
        with write_whole(arguments.means) as file:
            write_means(file, means, findings)
    verdicts = Counter(finding.verdict for finding in findings)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items())
    note(f"wrote {arguments.out} and {summary_path}. By {rule.title}, from estimates: {tally}")
    if means.interruptions:
        note(f"interruptions of supply, listed apart and left out of the statistics: {len(means.interruptions)}")
