"""Read history files of any supported format, and account for what they held."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.errors import InputError, raise_faults, some, suggestion
from agent.files.history.intervals import net_days
from agent.files.history.nem12 import nem_separator, read_nem12
from agent.files.history.spool import Channel, Options, Spool
from agent.files.history.tables import METERS, read_table
from agent.files.table import Source, Table, file_source, find_column, plain, sources_in
from agent.files.text import Dialect
from agent.loads.history import DAY, Consumption, DayRecord, Watts
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE, customer_series
from agent.moments import iso
from agent.network.model import Customer

LIKELY_WATTS = 150e3  # a mean above this, in a file that names no unit, suggests that it is not in kW
UNMATCHED = "meters that match no customer (see --map)"
_CUSTOMERS = ("customer", "customername", "load", "customerid", "name")


def read_meter_map(path: Path, dialect: Dialect, customers: Sequence[str]) -> dict[str, str]:
    """Lower-case meter ids to lower-case customer names."""
    meters = [name for name in METERS if name not in _CUSTOMERS]

    def is_header(cells: list[str]) -> bool:
        return None not in (find_column(cells, meters), find_column(cells, _CUSTOMERS))

    table = Table(file_source(path), dialect, is_header, "the columns meter and customer")
    columns = table.column(meters) or 0, table.column(_CUSTOMERS) or 0
    known, found, faults = {name.lower() for name in customers}, dict[str, str](), []
    for line, cells in table.rows():
        meter, customer = (plain(cells[column]).lower() for column in columns)
        if customer not in known:
            faults.append(
                f"line {line}: the network has no customer {customer!r}{suggestion(customer, known)}. Correct it."
            )
        elif found.setdefault(meter, customer) != customer:
            faults.append(f"line {line}: meter {meter} is already given to {found[meter]}. Keep one row.")
    raise_faults(path, faults)
    return found


@dataclass
class Coverage:
    """What one customer got."""

    kwh: float = 0.0
    seconds: float = 0.0
    start: float = np.inf
    end: float = -np.inf


@dataclass
class HistoryFiles:
    """Call `read`, then take `records` once; `report` then describes them."""

    customers: Sequence[str]
    options: Options
    meter_map: dict[str, str] = field(default_factory=dict)
    coverage: dict[str, Coverage] = field(default_factory=dict)
    #: The customers that got reactive power, and voltage.
    others: dict[str, set[str]] = field(default_factory=lambda: {REACTIVE: set(), VOLTAGE: set()})

    def __post_init__(self) -> None:
        names = {name.lower(): name.lower() for name in self.customers} | self.meter_map
        self._unread: list[str] = []  # why some reactive power or voltage was left out
        self._spool = Spool(lambda meter: names.get(meter.lower()))

    def read(self, sources: Sequence[Source], progress: Callable[[int], object] = lambda _: None) -> None:
        for source in sources:
            if separator := nem_separator(source, self.options):
                read_nem12(source, separator, self.options, self._spool, progress)
            else:
                read_table(source, self.options, self._spool, progress)
        self._names = some(source.name for source in sources)
        if not any(self._spool.meters.values()):
            raise InputError(
                f"{self._names}: no meter matches a customer. "
                f"The file has {some(self._spool.meters, 4) or 'none'}; the "
                f"network has {some(self.customers, 4)}. Give --map with a CSV that has the columns meter and customer."
            )

    @property
    def used_site_zone(self) -> bool:
        """Whether some times had no offset, and were read in the site's time zone."""
        return self._spool.used_site_zone

    def records(self) -> Iterator[DayRecord]:
        large = 0
        try:
            for customer, every in self._spool.customers():
                for quantity in sorted({channel.quantity for channel in every}):
                    channels = {channel: rows for channel, rows in every.items() if channel.quantity == quantity}
                    for day, values in self._days(channels, quantity):
                        if quantity == ACTIVE:
                            self._count(customer, day, values)
                        else:
                            self.others[quantity[0]].add(customer)
                        yield customer_series(customer, quantity), day, values
                if (got := self.coverage.get(customer)) and any(channel.unit_assumed for channel in every):
                    large += abs(got.kwh) * 3.6e6 / got.seconds > LIKELY_WATTS
        finally:
            self._spool.close()
        if not self.coverage and not any(self.others.values()):
            raise_faults(self._names, self._unread[:1])
            raise InputError(f"{self._names}: there are no values for the matching customers. Export it again.")
        if large > len(self.coverage) / 2:
            raise InputError(
                f"{self._names}: read as kW, most customers average over 150 kW. Give --unit or --voltages."
            )

    def _days(self, channels: dict[Channel, Reals], quantity: str) -> Iterable[tuple[int, Watts]]:
        if quantity == ACTIVE or self.options.voltages:
            return net_days(channels, self.options)
        try:
            return list(net_days(channels, self.options))
        except InputError as error:
            self._unread.append(str(error))
            return []

    def in_memory(self) -> Consumption:
        records = list(self.records())
        _, *notes = self.report()
        return Consumption(records, self.options.dialect.zone or self.options.site_zone, tuple(notes))

    def _count(self, customer: str, day: int, watts: np.ndarray) -> None:
        got, step = self.coverage.setdefault(customer, Coverage()), DAY / len(watts)
        known = np.flatnonzero(np.isfinite(watts))
        got.kwh += float(watts[known].sum(dtype=float)) * step / 3.6e6
        got.seconds += len(known) * step
        got.start, got.end = min(got.start, day * DAY + known[0] * step), day * DAY + (known[-1] + 1) * step

    def report(self) -> list[str]:
        """A summary, then a line for each thing that the user may want to mend."""
        covered, unmatched = self.coverage.values(), [m for m, to in self._spool.meters.items() if to is None]
        words = {REACTIVE: "reactive power", VOLTAGE: "voltage"}
        more = [
            f"{words[kind]} for {len(names)} of {len(self.customers)} customers"
            for kind, names in self.others.items()
            if names
        ]
        if not covered:
            return ["; ".join(more), *[f"{UNMATCHED}: {len(unmatched)}: {some(unmatched)}"] * bool(unmatched)]
        start, end = min(got.start for got in covered), max(got.end for got in covered)
        gaps = {name: (got.end - got.start - got.seconds) / 3600 for name, got in self.coverage.items()}
        worst = sorted((name for name, hours in gaps.items() if hours > 0), key=lambda name: -gaps[name])
        lists = {
            UNMATCHED: unmatched,
            "customers with nothing in these files": [n for n in self.customers if n.lower() not in self.coverage],
            "customers with gaps": [f"{name} ({gaps[name]:.4g} h)" for name in worst],
            "channels skipped as unclear, or as not power or voltage": list(self._spool.skipped),
        }
        return [
            f"history for {len(covered)} of {len(self.customers)} customers, {iso(start)} to {iso(end)}, "
            f"net {sum(got.kwh for got in covered):.3f} kWh" + "".join(f"; {text}" for text in more),
            *(f"{what}: {len(names)}: {some(names)}" for what, names in lists.items() if names),
            *(f"left out {len(self._unread)} series of reactive power or voltage: {why}" for why in self._unread[:1]),
        ]


def read_history_files(
    paths: Sequence[Path],
    customers: Sequence[Customer],
    options: Options,
    meter_map: Path | None = None,
    progress: Callable[[int], AbstractContextManager[Callable[[int], object]]] = lambda _: nullcontext(lambda _: None),
) -> HistoryFiles:
    """`progress` is given the size in bytes, and yields what to call with the bytes of each part that is read."""
    names = [customer.name for customer in customers]
    files = HistoryFiles(names, options, read_meter_map(meter_map, options.dialect, names) if meter_map else {})
    sources = [source for path in paths for source in sources_in(path)]
    with progress(sum(source.size for source in sources)) as advance:
        files.read(sources, advance)
    return files
