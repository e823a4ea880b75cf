"""Check what the office has pushed, and then store all of it or none."""

from collections.abc import Collection
from dataclasses import replace
from typing import IO

from sqlite_utils import Database

from agent.errors import InputError, some
from agent.files.networks.native import parse_network
from agent.loads.series import QUANTITIES, split_series
from agent.messaging.parcel import Label, read_days, read_label
from agent.moments import find_zone, same_clock
from agent.network.model import Network
from agent.network.supply import Supply
from agent.site.assembly import Assembly, assemble_what_works
from agent.site.config import Site
from agent.site.history import history_or_none
from agent.site.network import in_use, keep_pushed
from agent.storage.history import add_history

LARGEST_VOLTAGE_CHANGE = 0.25


class Update:
    """Making one changes nothing, and raises InputError for whatever is wrong with the parcel."""

    def __init__(self, site: Site, left_out: Collection[str], parcel: IO[bytes], now: float) -> None:
        self._site = site
        self._parcel = parcel
        self._now = now
        self._before = in_use(site)
        self._label = label = read_label(parcel)
        present = self._before.parsed()
        network = present if label.network is None else parse_network(label.network, "the pushed network")
        self._customers = {customer.name.lower() for customer in network.customers}
        self._days = sum(1 for _ in read_days(parcel))
        for kind, is_carried in (("history", self._days), ("network", label.network is not None)):
            if is_carried and kind not in site.remote.accept:
                raise InputError(not_allowed(kind))
        _refuse_foreign(label, site, present, network)
        if strangers := {name for series, *_ in read_days(parcel) if (name := self._stranger(series))}:
            raise InputError(
                f"it has history for {some(sorted(strangers))}, which this site's network does not have. "
                "Give the site's own network, or push that one too with --replace-network"
            )
        if label.zone and not same_clock(find_zone(label.zone), find_zone(site.timezone)):
            raise InputError(f"its times were read in {label.zone}, but the site is in {site.timezone}. Push it again")
        self._is_new = network != present
        #: For the gateway to change to. Even the network of its file may be one that it has not loaded yet.
        self.assembly = None if label.network is None else self._assembled(network, left_out)

    def _stranger(self, series: str) -> str | None:
        name, quantity = split_series(series)
        return None if name in self._customers and quantity in QUANTITIES else repr(name[:200])

    def _assembled(self, network: Network, left_out: Collection[str]) -> Assembly:
        assembly = assemble_what_works(self._site, network)
        if lost := [f"{part}: {cause}" for part, cause in assembly.left_out.items() if part not in left_out]:
            raise InputError(f"the site file does not fit this network. {' '.join(lost).rstrip('.')}")
        estimator = assembly.estimator
        trained = estimator.train(history_or_none(self._site.database, estimator, self._now))
        if "network-implausible" in trained.flags:
            raise InputError(
                f"the usual peak would drop this network's voltage by {trained.peak_drop:.2%}, which cannot be right. "
                "Check the units of its lengths and impedances"
            )
        return replace(assembly, network_pushed=self._now if self._is_new else self._before.pushed)

    def store(self, db: Database) -> str:
        """Within the caller's transaction. Returns what it did, in words."""
        done = []
        if self._days:
            changed = add_history(db, read_days(self._parcel), self._label.zone and self._site.timezone)
            done.append(f"stored {changed} new or changed customer-days" if changed else "it already had this history")
        if self.assembly and self._label.network and self._is_new:
            keep_pushed(db, self._site, self._label.network, self._before.text, self._now)
            done.append(f"the network is now {self.assembly.estimator.network_digest[:12]}, and the one before is kept")
        elif self._label.network:
            done.append("it already had this network")
        return "; ".join(done) or "there was nothing in it"


def not_allowed(kind: str) -> str:
    return f'the site file does not allow a push of {kind}. Add "{kind}" to accept, under [remote], on the gateway'


def _refuse_foreign(label: Label, site: Site, present: Network, pushed: Network) -> None:
    """Many networks have a load1. So most customers must also be at the same bus."""
    if label.site != site.site:
        raise InputError(f"it is meant for site {label.site[:200]!r}. Check --site")
    if label.forced:
        return
    used = label.customers if label.network is None else {c.name: c.bus for c in pushed.customers}
    theirs = {(name.lower(), bus.lower()) for name, bus in used.items()}
    common = len(theirs & {(customer.name.lower(), customer.bus.lower()) for customer in present.customers})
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
