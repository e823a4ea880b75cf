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
    split_by_grid,
    usual_spacing,
    with_lengths,
)
from agent.files.history.layout import Layout
from agent.files.history.meters import Meters, read_meter_map
from agent.files.history.nem12 import nem_separator, read_nem12
from agent.files.history.netting import JOULES_PER_KWH, Net, add_up
from agent.files.history.spool import FEW_ROWS, Channel, ChannelRows, Options, Spool
from agent.files.history.summary import SKIPPED, Notes, Summary
from agent.files.history.tables import TableReader
from agent.files.table import Progress
from agent.files.text import NotATable
from agent.files.words import UNITS, direction_in, words_in
from agent.loads.history import HOUR, Consumption, DayRecord
from agent.loads.series import ACTIVE, REACTIVE, customer_series
from agent.network.model import Network
from agent.network.plausible import UNKNOWN_CAPACITY, Capacity, capacities

LIKELY_WATTS = 150e3  # a mean above this, in a file that names no unit, suggests that it is not in kW


def _but_direction(name: str) -> tuple[str, ...]:
    """The words of a file's name that its twin for the other direction has too."""
    return tuple(word for word in words_in(name) if not (direction_in(word, codes=False) or word in ("feed", "in")))


def _with_register(channel: Channel) -> str:
    if channel.register:
        return f"{channel.meter} ({channel.register.upper()})"
    return channel.meter


def _ignore(_done: int) -> None:
    """In place of a progress bar."""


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
        self._names = ""  # of the files, for messages
        self._unread: list[str] = []  # why some reactive power or voltage was left out

    def read(self, sources: Sequence[TextSource], *, progress: Progress = _ignore) -> None:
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

    def _read(self, source: TextSource, progress: Progress, *, beside_import: bool) -> None:
        start = source.start(self.options.dialect.encoding)
        if separator := nem_separator(source, start):
            read_nem12(source, separator, self.options, self._spool, self.notes, progress)
        elif is_green_button(start):
            read_green_button(source, self.options, self._spool, self.notes, progress)
        else:
            reader = TableReader(source, self.options, self._spool, self.notes, beside_import=beside_import)
            reader.read(progress)
            self.layout = self.layout or reader.understood()

    def records(self, advance: Progress = _ignore) -> Iterator[DayRecord]:
        """`advance` is told of each customer that is done."""
        only_reactive: list[str] = []
        too_large = 0  # customers
        try:
            for customer, channels in self._spool.customers():
                if {channel.quantity for channel in channels} == {REACTIVE}:
                    only_reactive += map(_with_register, channels)
                    continue
                yield from self._records_of(customer, channels)
                if coverage := self.summary.coverage.get(customer):
                    mean_watts = abs(coverage.kwh) * JOULES_PER_KWH / coverage.seconds
                    if mean_watts > LIKELY_WATTS and any(channel.unit_assumed for channel in channels):
                        too_large += 1
                    if all(channel.sign < 0 for channel in channels if channel.quantity == ACTIVE):
                        self.notes.add("customers with only export, which is stored as their net", customer)
                advance(1)
        finally:
            self._spool.close()
        self.notes.add("meters left out, as they have only reactive power", *only_reactive)
        self.notes.add("series of reactive power or voltage left out", *self._unread[:1])
        if not self.summary.coverage and not any(self.summary.others.values()):
            raise_faults(self._names, self._unread[:1])
            raise self._no_values(only_reactive)
        if too_large > len(self.summary.coverage) / 2:
            raise InputError(
                f"{self._names}: read as kW, most customers average over 150 kW. Give --unit or --voltages."
            )

    def _records_of(self, customer: str, every: Mapping[Channel, ChannelRows]) -> Iterator[DayRecord]:
        for quantity in sorted({channel.quantity for channel in every}):
            channels = {channel: rows for channel, rows in every.items() if channel.quantity == quantity}
            if net := self._net(customer, channels, quantity):
                self.summary.count(customer, quantity, net.coverage())
                series = customer_series(customer, quantity)
                for day, values in net.days():
                    yield series, day, values

    def _no_values(self, only_reactive: Sequence[str]) -> InputError:
        if only_reactive:
            cause = f"{some(only_reactive)} has only a reactive channel"
        else:
            cause = "there are no values for the matching customers"
        if skipped := self.notes.under(SKIPPED):
            cause += f", besides {some(skipped)}"
        return InputError(f"{self._names}: {cause}. Export the active power.")

    def _net(self, customer: str, channels: Mapping[Channel, ChannelRows], quantity: str) -> Net | None:
        try:
            by_file: dict[str, dict[Channel, ChannelRows]] = defaultdict(dict)
            for channel, rows in checks.without_demand(channels, self.notes).items():
                ordered = in_order(channel, rows)
                by_file[channel.source][channel] = checks.without_placeholders(channel, ordered, self.notes)
            capacity = self.capacity.get(customer, UNKNOWN_CAPACITY)
            found: dict[Channel, Intervals] = {}
            for source, own in by_file.items():
                usual = self._spacing(source, list(own.values()))
                for channel, rows in own.items():
                    found[channel] = self._intervals(channel, rows, usual, capacity)
            return add_up(found, self.notes)
        except InputError as error:
            if quantity == ACTIVE or self.options.voltages:
                raise
            self._unread.append(str(error))
            return None

    def _spacing(self, source: str, channels: list[ChannelRows]) -> int | None:
        """A few rows that lie on the grid of the file's other customers are taken to have their interval."""
        own = usual_spacing(channels)
        of_file = self._spacings.get(source)
        has_few_rows = max(map(len, channels)) < FEW_ROWS
        if has_few_rows and of_file and (own or 0) % of_file == 0:
            return of_file
        if own and not has_few_rows:
            self._spacings[source] = own
        return own

    def _intervals(self, channel: Channel, rows: ChannelRows, usual: int | None, capacity: Capacity) -> Intervals:
        if channel.cumulative and channel.unit != "v":
            found = checks.from_register(channel, rows, self.notes)
        else:
            if usual and not lengths_are_stated(rows, usual):
                rows = self._on_the_grid(channel, rows, usual)
            if channel.cumulative is None and channel.unit in UNITS:
                hours = (usual or HOUR) / HOUR if channel.is_energy else 1
                largest_possible = capacity.ordinary * hours / UNITS[channel.unit]
                checks.refuse_register(channel, rows["value"], largest_possible)
            found = with_lengths(channel, rows, usual)
        seconds = found.end - found.start
        lengths, counts = np.unique(seconds[np.isfinite(found.value)], return_counts=True)
        self.notes.intervals.update(dict(zip(lengths.tolist(), counts.tolist(), strict=True)))
        return checks.in_watts(channel, found, capacity, self.notes)

    def _on_the_grid(self, channel: Channel, rows: ChannelRows, usual: int) -> ChannelRows:
        on_grid, off_grid = split_by_grid(rows, usual)
        lines = [f"line {line}" for line in off_grid["line"][np.isfinite(off_grid["value"])]]
        if lines:
            self.notes.add("meters with rows off their grid, left out", f"{channel.meter} ({some(lines, most=2)})")
        return on_grid

    def in_memory(self) -> Consumption:
        records = list(self.records())
        zone = self.options.dialect.zone or self.options.site_zone
        return Consumption(records, zone, tuple(self.summary.remarks()))


def read_history_files(
    paths: Sequence[Path],
    networks: Sequence[Network],
    options: Options,
    *,
    meter_map: Path | None = None,
    progress: Callable[[int], AbstractContextManager[Progress]] = lambda _: nullcontext(_ignore),
    of_fleet: bool = False,
) -> HistoryFiles:
    """`progress` is given the size in bytes, and yields what to call with the bytes of each part that is read.

    A map that is `of_fleet` may also have the customers of other networks.
    """
    names = [customer.name for network in networks for customer in network.customers]
    mapped = read_meter_map(meter_map, options.dialect, names, has_others=of_fleet) if meter_map else {}
    capacity: dict[str, Capacity] = {}
    for network in networks:
        capacity.update(capacities(network))
    files = HistoryFiles(names, options, meter_map=mapped, capacity=capacity)
    sources = [source for path in dict.fromkeys(paths) for source in sources_in(path)]
    with progress(sum(source.size for source in sources)) as advance:
        files.read(sources, progress=advance)

    return files
