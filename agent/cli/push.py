import tempfile
from collections.abc import Sequence
from pathlib import Path

from agent.cli.broker_flags import add_broker, broker_of
from agent.cli.command_line import Arguments, Parser, note, positive, printable
from agent.cli.input_files import add_history_flags, history_files_of, records_with_progress
from agent.errors import InputError, some
from agent.files.networks.native import REGISTER_VERSION, load_network
from agent.fleet.parcels import Parcel, owners_of, share_out
from agent.fleet.push import Office, Outcome, office
from agent.moments import find_zone


def configure(parser: Parser) -> None:
    parser.add_argument("--site", action="append", default=[], help="repeat it, each with its --network, for several")
    parser.add_argument("--network", action="append", default=[], type=Path, metavar="FILE", help="the site's")
    parser.add_argument("--sites", type=Path, metavar="FOLDER", help="that holds each site's network as SITE.json")
    parser.add_argument("--history", type=Path, nargs="+", metavar="FILE", help="each site gets its own customers'")
    parser.add_argument("--voltages", action="store_true", help="the files hold voltages, where no heading says so")
    parser.add_argument("--replace-network", action="store_true", help="send the network itself")
    parser.add_argument("--force", action="store_true", help="even if the network is unlike the one that the site has")
    parser.add_argument(
        "--timeout", type=positive, default=30.0, metavar="SECONDS", help="without progress at a site; default: 30"
    )
    add_broker(parser)
    add_history_flags(parser)
    parser.set_defaults(run=run)


def _networks(arguments: Arguments) -> dict[str, Path]:
    if len(arguments.site) != len(arguments.network):
        raise InputError("give one --network for each --site. It matches the meters to the site's customers.")
    in_folder = sorted(arguments.sites.glob("*.json")) if arguments.sites else []
    if arguments.sites and not in_folder:
        raise InputError(f"{arguments.sites}: there is no network in it. Name each site's network SITE.json.")
    pairs = list(zip(arguments.site, arguments.network, strict=True))
    pairs += [(path.stem, path) for path in in_folder]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("name each site once: with --site and --network, or in the folder of --sites.")
    return dict(pairs)


def _zone(link: Office, parcels: Sequence[Parcel]) -> str | None:
    """That of all the sites which say theirs, if they agree."""
    zones = set()
    for parcel in parcels:
        status = link.statuses.get(parcel.site)
        if status and status.about:
            zones.add(status.about.timezone)
    return zones.pop() if len(zones) == 1 else None


def _add_history(arguments: Arguments, parcels: Sequence[Parcel], zone: str | None) -> str | None:
    """Returns the zone, if it was needed."""
    networks = [parcel.network for parcel in parcels]
    files = history_files_of(
        arguments.history,
        networks,
        arguments,
        zone=find_zone(zone or "UTC"),
        voltages=arguments.voltages,
        of_fleet=True,
    )
    if files.notes.used_site_zone and zone is None:
        raise InputError(
            "the history's times have no offset, and the sites do not tell one time zone. Give --timezone."
        )
    share_out(records_with_progress(files), owners_of(parcels))
    note("\n".join(map(printable, files.summary.lines())))
    return zone if files.notes.used_site_zone else None


def _explained(detail: str) -> str:
    """An older gateway cannot know what is new about a network, nor say which end to upgrade."""
    if f"format version {REGISTER_VERSION} is from a newer release" in detail:
        return (
            "this network has a register of PV, batteries or chargers, which the gateway's release cannot read. "
            "Upgrade the gateway, or push the network without its register"
        )
    return " ".join(detail.split())


def run(arguments: Arguments) -> int:
    if not arguments.history and not arguments.replace_network:
        raise InputError("there is nothing to push. Give --history, or --replace-network, or both.")
    paths = _networks(arguments)
    broker = broker_of(arguments)
    failed = list[str]()
    kinds = []
    if arguments.history:
        kinds.append("history")
    if arguments.replace_network:
        kinds.append("network")

    def tell(outcome: Outcome) -> None:
        print(printable(f"{outcome.site}: {outcome.state}: {_explained(outcome.detail)}"), flush=True)
        if outcome.state != "applied":
            failed.append(outcome.site)

    with tempfile.TemporaryDirectory() as folder:
        parcels = [
            Parcel(site, load_network(path), Path(folder, str(k))) for k, (site, path) in enumerate(paths.items())
        ]
        with office(broker, [*paths]) as link:
            reached = []
            for parcel in parcels:
                obstacle = link.obstacle(parcel.site, kinds)
                if obstacle:
                    tell(Outcome(parcel.site, "not applied", obstacle))
                else:
                    reached.append(parcel)
            zone = None
            if arguments.history and reached:
                # All networks take part, so that a name which two of them have is noticed even if one site is away.
                zone = _add_history(arguments, parcels, _zone(link, reached))
            for parcel in reached:
                parcel.seal(zone, with_network=arguments.replace_network, forced=arguments.force)
                if parcel.is_empty:
                    tell(Outcome(parcel.site, "not applied", "the files have none of its customers"))
            for outcome in link.push([parcel for parcel in reached if not parcel.is_empty], arguments.timeout):
                tell(outcome)
    if failed and len(paths) > 1:
        note(f"{len(failed)} of {len(paths)} sites need another push: {printable(some(failed, most=30))}")
    return 1 if failed else 0
