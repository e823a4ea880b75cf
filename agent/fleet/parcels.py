"""Make each site's parcel, with its own customers' share of one export."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from agent.errors import InputError, some
from agent.files.networks.native import dump_network
from agent.loads.history import DayRecord
from agent.loads.series import split_series
from agent.messaging.pushes import Label, Offered, PushKind, pack, pack_days
from agent.network.model import Network


class Parcel:
    """It waits in a file, since an export for hundreds of sites may not fit in memory."""

    def __init__(self, site: str, network: Network, path: Path) -> None:
        self.site = site
        self.network = network
        self._path = path
        self.customers: set[str] = set()  # those with history
        self._label = b""
        self._kinds: list[PushKind] = []
        path.touch()

    def add(self, customer: str, records: Iterable[DayRecord]) -> None:
        self.customers.add(customer)
        with self._path.open("ab") as file:
            file.write(pack_days(records))

    def seal(self, zone: str | None, *, with_network: bool, forced: bool) -> None:
        customers = {customer.name: customer.bus for customer in self.network.customers}
        text = dump_network(self.network) if with_network else None
        self._label = pack(Label(site=self.site, customers=customers, forced=forced, zone=zone, network=text))
        self._kinds = []
        if self.customers:
            self._kinds.append("history")
        if with_network:
            self._kinds.append("network")

    @property
    def is_empty(self) -> bool:
        return not self._kinds

    def content(self) -> tuple[Offered, bytes]:
        data = self._label + self._path.read_bytes()
        return Offered(kinds=self._kinds, size=len(data), sha256=hashlib.sha256(data).hexdigest()), data


def owners_of(parcels: Sequence[Parcel]) -> dict[str, list[Parcel]]:
    """By the customer's name in lower case."""
    owners = defaultdict(list)
    for parcel in parcels:
        for customer in parcel.network.customers:
            owners[customer.name.lower()].append(parcel)
    return owners


def share_out(records: Iterable[DayRecord], owners: dict[str, list[Parcel]]) -> None:
    for customer, own in groupby(records, lambda record: split_series(record[0])[0]):
        owner, *others = owners[customer]
        if others:
            raise InputError(
                f"customer {customer!r} is in the networks of {some(parcel.site for parcel in owners[customer])}, "
                "so it is not clear whose history this is. Give the customers names of their own, "
                "or push to each site alone."
            )
        owner.add(customer, own)
