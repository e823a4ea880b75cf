import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path
from typing import Any

from agent.cli.common import (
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
from agent.files.rules import find_rule, presets
from agent.files.text import write_whole
from agent.moments import find_zone
from agent.monitoring.records import parse_records
from agent.network.model import Customer
from agent.network.supply import Supply
from agent.report.estimates import add_estimates
from agent.report.findings import judge, write_means, write_summary
from agent.report.means import Averager, Means, add_records
from agent.report.page import render
from agent.site.assembly import site_rule
from agent.site.config import load_site
from agent.storage.database import user_database
from agent.storage.retention import stored_estimates


def configure(parser: Parser) -> None:
    add_config(parser, required=False)
    parser.add_argument(
        "--estimates", type=Path, metavar="estimates.csv", help="from `replay` or `export`, in place of the database"
    )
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


def run(arguments: Arguments) -> None:
    if not arguments.config and not arguments.estimates:
        raise InputError("give --config site.toml for the stored history, or --estimates for a replay's output.")
    site, given = arguments.config and load_site(arguments.config), dialect(arguments)
    summary_path = arguments.csv or arguments.out.with_suffix(".csv")
    inputs = [arguments.estimates, arguments.network, arguments.config, site and site.database]
    protect([*inputs, summary_path], arguments.out)
    protect(inputs, summary_path, arguments.means)
    network_path = arguments.network or (site and site.network)
    network = network_path and load_network(network_path)
    zone = given.zone or (find_zone(site.timezone) if site else UTC)
    averager = Averager(*period(arguments, zone), min(arguments.days, 800), time.time())
    if arguments.estimates:
        add_estimates(averager, arguments.estimates, given)
    else:
        with user_database(site.database) as db:
            add_records(averager, parse_records(stored_estimates(db)))
    means = averager.means(arguments.estimates or site.database)

    supply = Supply.of(network) if network else means.likely_supply()
    volts = supply.service_voltage
    rule = site_rule(site, volts) if site and not arguments.rule else find_rule(arguments.rule, volts)
    findings = judge(means, network.customers if network else _buses_as_customers(means), rule, supply)
    if not any(finding.columns for finding in findings):
        raise InputError(
            f"{network_path}: none of its customers' buses are in the estimates. Give the network that made them."
        )
    name = site.site if site else network.name if network else arguments.estimates.stem
    with write_whole(arguments.out) as file:
        rating = network.transformer_kva if network else None
        file.write(render(name, means, findings, rule, rating, len(supply.phases), zone))
    with write_whole(summary_path) as file:
        write_summary(file, findings)
    if arguments.means:
        with write_whole(arguments.means) as file:
            write_means(file, means, findings)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in Counter(f.verdict for f in findings).items())
    note(f"wrote {arguments.out} and {summary_path}. By {rule.title}, from estimates: {tally}")
    if means.interruptions:
        note(f"interruptions of supply, listed apart and left out of the statistics: {len(means.interruptions)}")
