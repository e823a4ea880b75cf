"""Check what the office has pushed, and then store all of it or none."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import IO

from sqlite_utils import Database

from agent.errors import InputError, some
from agent.files.networks.native import parse_network
from agent.loads.series import QUANTITIES, split_series
from agent.messaging.pushes import Label, read_days, read_label
from agent.moments import find_zone, same_clock
from agent.network.model import Network
from agent.network.supply import Supply
from agent.quality import Flag
from agent.site.assembly import Assembly, assemble_what_works
from agent.site.config import Site
from agent.site.history import history_or_none
from agent.site.network import NetworkText, in_use, keep_pushed
from agent.storage.history import add_history

LARGEST_VOLTAGE_CHANGE = 0.25  # as a share of the supply's present voltage
LONGEST_QUOTED_NAME = 200  # characters; the name comes from the parcel


@dataclass(frozen=True)
class PushedUpdate:
    """A parcel that has passed every check, and of which nothing is stored yet."""

    site: Site
    parcel: IO[bytes]
    label: Label
    time: float
    has_history: bool
    network_before: NetworkText
    is_new_network: bool
    #: For the gateway to change to. Even the network of its file may be one that it has not loaded yet.
    assembly: Assembly | None

    def store(self, db: Database) -> str:
        """Within the caller's transaction. Returns what it did, in words."""
        done = []
        if self.has_history:
            zone = self.site.timezone if self.label.zone else self.label.zone
            changed = add_history(db, read_days(self.parcel), zone)
            done.append(f"stored {changed} new or changed customer-days" if changed else "it already had this history")
        if self.assembly and self.label.network and self.is_new_network:
            keep_pushed(db, self.site, self.label.network, self.network_before.text, self.time)
            done.append(f"the network is now {self.assembly.estimator.network_digest[:12]}, and the one before is kept")
        elif self.label.network:
            done.append("it already had this network")
        return "; ".join(done) or "there was nothing in it"


def check_update(site: Site, left_out: Collection[str], parcel: IO[bytes], now: float) -> PushedUpdate:
    """Changes nothing, and raises InputError for whatever is wrong with the parcel.

    `left_out` names the optional parts that the gateway already does without.
    """
    before = in_use(site)
    label = read_label(parcel)
    present = before.parsed()
    network = present if label.network is None else parse_network(label.network, "the pushed network")
    days = sum(1 for _ in read_days(parcel))

    if days and "history" not in site.remote.accept:
        raise InputError(not_allowed("history"))
    if label.network is not None and "network" not in site.remote.accept:
        raise InputError(not_allowed("network"))
    _refuse_another_sites(label, site, present, network)
    _refuse_unknown_series(parcel, network)
    if label.zone and not same_clock(find_zone(label.zone), find_zone(site.timezone)):
        raise InputError(f"its times were read in {label.zone}, but the site is in {site.timezone}. Push it again")

    is_new = network != present
    assembly = None
    if label.network is not None:
        assembly = _try_network(site, network, left_out, now)
        assembly = replace(assembly, network_pushed=now if is_new else before.pushed)
    return PushedUpdate(
        site=site,
        parcel=parcel,
        label=label,
        time=now,
        has_history=days > 0,
        network_before=before,
        is_new_network=is_new,
        assembly=assembly,
    )


def not_allowed(kind: str) -> str:
    return f'the site file does not allow a push of {kind}. Add "{kind}" to accept, under [remote], on the gateway'


def _refuse_another_sites(label: Label, site: Site, present: Network, pushed: Network) -> None:
    """Many networks have a load1. So most customers must also be at the same bus."""
    if label.site != site.site:
        raise InputError(f"it is meant for site {label.site[:LONGEST_QUOTED_NAME]!r}. Check --site")
    if label.forced:
        return
    bus_of = label.customers
    if label.network is not None:
        bus_of = {customer.name: customer.bus for customer in pushed.customers}
    theirs = {(name.lower(), bus.lower()) for name, bus in bus_of.items()}
    ours = {(customer.name.lower(), customer.bus.lower()) for customer in present.customers}
    common = len(theirs & ours)
    if 2 * common <= max(len(present.customers), len(theirs)):
        raise InputError(
            f"its network seems to be another site's: only {common} of its {len(theirs)} customers are among this "
            f"site's {len(present.customers)}, at the same bus. Check --network, or give --force if it is right"
        )
    old = Supply.of(present)
    new = Supply.of(pushed)
    if old.service_phases != new.service_phases or abs(new.voltage / old.voltage - 1) > LARGEST_VOLTAGE_CHANGE:
        raise InputError(
            f"its supply is {new}, but the site's is {old}. Check --network, or give --force if it is right"
        )


def _refuse_unknown_series(parcel: IO[bytes], network: Network) -> None:
    customers = {customer.name.lower() for customer in network.customers}
    unknown = set()
    for series, *_ in read_days(parcel):
        name, quantity = split_series(series)
        if name not in customers or quantity not in QUANTITIES:
            unknown.add(repr(name[:LONGEST_QUOTED_NAME]))
    if unknown:
        raise InputError(
            f"it has history for {some(sorted(unknown))}, which this site's network does not have. "
            "Give the site's own network, or push that one too with --replace-network"
        )


def _try_network(site: Site, network: Network, left_out: Collection[str], now: float) -> Assembly:
    """Every part that works now must work on it, and the stored history must give it a plausible voltage drop."""
    assembly = assemble_what_works(site, network)
    lost = [f"{part}: {cause}" for part, cause in assembly.left_out.items() if part not in left_out]
    if lost:
        raise InputError(f"the site file does not fit this network. {' '.join(lost).rstrip('.')}")
    estimator = assembly.estimator
    trained = estimator.train(history_or_none(site.database, estimator, now))
    if Flag.NETWORK_IMPLAUSIBLE in trained.flags:
        raise InputError(
            f"the usual peak would drop this network's voltage by {trained.peak_drop:.2%}, which cannot be right. "
            "Check the units of its lengths and impedances"
        )
    return assembly
