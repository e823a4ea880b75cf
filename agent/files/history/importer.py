"""Read history files of any supported format, and account for what they held."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from agent.errors import InputError, raise_faults, some
from agent.files.containers import TextSource, sources_in
from agent.files.history import checks
from agent.files.history.greenbutton import is_green_button, read_green_button
from agent.files.history.intervals import (
    Intervals,
    in_order,
    lengths_are_stated,
    usual_spacing,
    with_lengths,
    without_strays,
)
from agent.files.history.layout import Layout
from agent.files.history.meters import read_meter_map
from agent.files.history.nem12 import nem_separator, read_nem12
from agent.files.history.netting import Net, add_up
from agent.files.history.notes import SKIPPED, Notes
from agent.files.history.spool import FEW_ROWS, Channel, Meters, Options, Rows, Spool
from agent.files.history.summary import Summary
from agent.files.history.tables import TableReader
from agent.files.table import Progress
from agent.files.text import NotATable
from agent.files.words import UNITS, direction_in, words_in
from agent.loads.history import Consumption, DayRecord
from agent.loads.series import ACTIVE, REACTIVE, customer_series
from agent.network.model import Network
from agent.network.plausible import UNKNOWN_CAPACITY, Capacity, capacities

LIKELY_WATTS = 150e3  # a mean above this, in a file that names no unit, suggests that it is not in kW


def _but_direction(name: str) -> tuple[str, ...]:
    return tuple(word for word in words_in(name) if not (direction_in(word, codes=False) or word in ("feed", "in")))


@dataclass
class HistoryFiles:
    """Call `read`, then take `records` once; `summary` then describes them."""

    customers: Sequence[str]
    options: Options
    meter_map: Mapping[str, str | None] = field(default_factory=dict)
    capacity: Mapping[str, Capacity] = field(default_factory=dict)  # by the customer's name in lower case
    notes: Notes = field(default_factory=Notes)
    layout: Layout | None = None  # that of the first table, as it was understood

    def __post_init__(self) -> None:
        self._spool = Spool(Meters(self.customers, self.meter_map))
        self.summary = Summary(self.customers, self._spool.meters.seen, self.notes)
        self._spacings: dict[str, int] = {}  # by file
        self._unread: list[str] = []  # why some reactive power or voltage was left out

    def read(self, sources: Sequence[TextSource], progress: Progress = lambda _: None) -> None:
        passed_over = []
        imports = {_but_direction(s.stem) for s in sources if direction_in(s.stem, codes=False) == "import"}
        for source in sources:
            try:
                self._read(source, progress, beside_import=_but_direction(source.stem) in imports)
            except NotATable as error:
                if not source.packed:
                    raise
                passed_over.append(error)
                self.notes.add("files and sheets passed over, as they hold no history", source.name)
        self._names = some(source.name for source in sources)
        seen = self._spool.meters.seen
        if len(passed_over) == len(sources):
            raise passed_over[0]
        if not any(seen.values()):
            raise InputError(
                f"{self._names}: no meter matches a customer. The file has {some(seen, most=4) or 'none'}; "
                f"the network has {some(self.customers, most=4)}. "
                "Give --map with a CSV that has the columns meter and customer; "
                "or --meter CUSTOMER for a file with one meter; or --meter-column."
            )

    def _read(self, source: TextSource, progress: Progress, beside_import: bool) -> None:
        start = source.start(self.options.dialect.encoding)
        into = (self.options, self._spool, self.notes)
        if separator := nem_separator(source, start):
            read_nem12(source, separator, *into, progress)
        elif is_green_button(start):
            read_green_button(source, *into, progress)
        else:
            reader = TableReader(source, *into, beside_import)
            reader.read(progress)
            self.layout = self.layout or reader.understood()

    def records(self, advance: Progress = lambda _: None) -> Iterator[DayRecord]:
        """`advance` is told of each customer that is done."""
        only_reactive = []
        large = 0
        coverage = self.summary.coverage
        try:
            for customer, every in self._spool.customers():
                quantities = sorted({channel.quantity for channel in every})
                if quantities == [REACTIVE]:
                    only_reactive += [f"{c.meter}{f' ({c.register.upper()})' * bool(c.register)}" for c in every]
                    continue
                for quantity in quantities:
                    channels = {channel: rows for channel, rows in every.items() if channel.quantity == quantity}
                    if net := self._net(customer, channels, quantity):
                        self.summary.count(customer, quantity, net)
                        yield from ((customer_series(customer, quantity), day, values) for day, values in net.days())
                if (got := coverage.get(customer)) and any(channel.unit_assumed for channel in every):
                    large += abs(got.kwh) * 3.6e6 / got.seconds > LIKELY_WATTS
                if got and all(channel.sign < 0 for channel in every if channel.quantity == ACTIVE):
                    self.notes.add("customers with only export, which is stored as their net", customer)
                advance(1)
        finally:
            self._spool.close()
        self.notes.add("meters left out, as they have only reactive power", *only_reactive)
        self.notes.add("series of reactive power or voltage left out", *self._unread[:1])
        if not coverage and not any(self.summary.others.values()):
            raise_faults(self._names, self._unread[:1])
            skipped = self.notes.under(SKIPPED)
            cause = (
                f"{some(only_reactive)} has only a reactive channel"
                if only_reactive
                else "there are no values for the matching customers"
            )
            raise InputError(
                f"{self._names}: {cause}{f', besides {some(skipped)}' * bool(skipped)}. Export the active power."
            )
        if large > len(coverage) / 2:
            raise InputError(
                f"{self._names}: read as kW, most customers average over 150 kW. Give --unit or --voltages."
            )

    def _net(self, customer: str, channels: Mapping[Channel, Rows], quantity: str) -> Net | None:
        try:
            by_file: dict[str, dict[Channel, Rows]] = defaultdict(dict)
            for channel, rows in checks.without_demand(channels, self.notes).items():
                by_file[channel.source][channel] = checks.without_placeholders(
                    channel, in_order(channel, rows), self.notes
                )
            found: dict[Channel, Intervals] = {}
            for source, own in by_file.items():
                usual = self._spacing(source, [*own.values()])
                capacity = self.capacity.get(customer, UNKNOWN_CAPACITY)
                found |= {channel: self._intervals(channel, rows, usual, capacity) for channel, rows in own.items()}
            return add_up(found, self.notes)
        except InputError as error:
            if quantity == ACTIVE or self.options.voltages:
                raise
            self._unread.append(str(error))
            return None

    def _spacing(self, source: str, channels: list[Rows]) -> int | None:
        """A few rows that lie on the grid of the file's other customers are taken to have their interval."""
        own = usual_spacing(channels)
        of_file = self._spacings.get(source)
        if max(map(len, channels)) < FEW_ROWS and of_file and (own or 0) % of_file == 0:
            return of_file
        if own and max(map(len, channels)) >= FEW_ROWS:
            self._spacings[source] = own
        return own

    def _intervals(self, channel: Channel, rows: Rows, usual: int | None, capacity: Capacity) -> Intervals:
        if channel.cumulative and channel.unit != "v":
            found = checks.from_register(channel, rows, self.notes)
        else:
            if usual and not lengths_are_stated(rows, usual):
                rows, strays = without_strays(rows, usual)
                if valued := [f"line {line}" for line in strays["line"][np.isfinite(strays["value"])]]:
                    self.notes.add(
                        "meters with rows off their grid, left out", f"{channel.meter} ({some(valued, most=2)})"
                    )
            if channel.cumulative is None and channel.unit in UNITS:
                hours = (usual or 3600) / 3600 if channel.unit.endswith("h") else 1
                checks.refuse_register(channel, rows["value"], capacity.ordinary * hours / UNITS[channel.unit])
            found = with_lengths(channel, rows, usual)
        lengths, counts = np.unique((found.end - found.start)[np.isfinite(found.value)], return_counts=True)
        self.notes.intervals.update(dict(zip(lengths.tolist(), counts.tolist(), strict=True)))
        return checks.in_watts(channel, found, capacity, self.notes)

    def in_memory(self) -> Consumption:
        records = list(self.records())
        zone = self.options.dialect.zone or self.options.site_zone
        return Consumption(records, zone, tuple(self.summary.remarks()))


def read_history_files(
    paths: Sequence[Path],
    networks: Sequence[Network],
    options: Options,
    meter_map: Path | None = None,
    progress: Callable[[int], AbstractContextManager[Progress]] = lambda _: nullcontext(lambda _: None),
    of_fleet: bool = False,
) -> HistoryFiles:
    """`progress` is given the size in bytes, and yields what to call with the bytes of each part that is read.

    A map that is `of_fleet` may also have the customers of other networks.
    """
    names = [customer.name for network in networks for customer in network.customers]
    mapped = read_meter_map(meter_map, options.dialect, names, of_fleet) if meter_map else {}
    sizes = {name: capacity for network in networks for name, capacity in capacities(network).items()}
    files = HistoryFiles(names, options, mapped, sizes)
    sources = [source for path in dict.fromkeys(paths) for source in sources_in(path)]
    with progress(sum(source.size for source in sources)) as advance:
        files.read(sources, advance)
    return files
