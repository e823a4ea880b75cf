"""Read a table of history by its plan: wide, long, for one meter, or with a row per day."""

from collections.abc import Sequence

import numpy as np

from agent.arrays import Indices, Reals
from agent.errors import InputError
from agent.files import words
from agent.files.cells import plain
from agent.files.columns import Column, in_doubt, known_time_columns
from agent.files.containers import TextSource
from agent.files.header import above_times
from agent.files.history.file_names import direction_by_name
from agent.files.history.layout import Layout, recognised
from agent.files.history.plan import Plan
from agent.files.history.quality_columns import Qualities
from agent.files.history.spool import NO_CHANNEL, Channel, Options, Spool, make_rows
from agent.files.history.stamps import lengths_to_ends, stated_lengths
from agent.files.history.summary import SKIPPED, UNUSED, Notes, as_layout, in_words
from agent.files.history.values import ValueColumn, input_in, register_name, unit_of
from agent.files.table import Block, Progress, Table
from agent.files.times import TimeReader, Times, find_zone_of
from agent.files.words import OTHER_UNITS, UNITS, as_unit, unit_in
from agent.moments import find_zone

#: The cells of a row that tell its series from the others: its meter, unit, phase and direction.
SeriesKey = tuple[str, ...]
_LARGEST_EXPONENT = 12  # in a column of powers of ten


def _is_header(cells: list[str]) -> bool:
    columns = known_time_columns(cells)
    return bool(columns) and sum(bool(cell.strip()) for cell in cells) > len(columns)


def _layout_of(table: Table, stated: Layout) -> Layout:
    """A layout that the user has named is the only one. Single flags are laid over a built-in one that fits."""
    if stated.title:
        return stated
    return stated.over(recognised(table))


def _key_columns(plan: Plan) -> list[Column]:
    columns = (plan.meter_column, plan.unit_column, plan.phase_column, *plan.direction_columns)
    return [column for column in columns if column]


class TableReader:
    def __init__(
        self, source: TextSource, options: Options, spool: Spool, notes: Notes, *, beside_import: bool
    ) -> None:
        """`beside_import` says that another file or sheet has the same name, but with a word for import."""
        wanted = "a column of times and one of values, with a heading for each"
        table = Table(source, options.dialect, above_times(_is_header), wanted)
        layout = _layout_of(table, options.layout)
        plan = Plan(table, layout, spool.meters, voltages=options.voltages)
        of_layout = find_zone(layout.timezone) if layout.timezone else None
        zone = find_zone_of(table, plan.timing.time[-1].heading, options.site_zone, of_layout=of_layout)

        self.layout = layout
        self._table = table
        self._plan = plan
        self._zone = zone
        self._options = options
        self._spool = spool
        self._notes = notes
        self._clock = TimeReader(table, plan.times, zone, likely_order=layout.date_order)
        self._ends: TimeReader | None = None
        if plan.timing.end:
            self._ends = TimeReader(table, plan.timing.layout(of_ends=True), zone, likely_order=layout.date_order)
        self._keys = _key_columns(plan)
        self._series: dict[SeriesKey, int] = {}  # each set of cells that tells series apart, and its row of `_channels`
        self._channels: list[list[int]] = []  # the number of a channel for each of the plan's values
        self._units: dict[str, None] = {}
        self._qualities = Qualities(plan)
        table.likely_decimal = layout.decimal
        table.expect_numbers([value.column.index for value in plan.values if not self._is_lenient(value)])
        self._by_name = direction_by_name(plan, self._clock, spool.meters, beside_import=beside_import)

    def _is_lenient(self, value: ValueColumn) -> bool:
        """Reactive power and voltage never stop the import of power."""
        if value.is_active or self._options.voltages:
            return False
        return any(other.is_active for other in self._plan.values)

    def read(self, progress: Progress) -> None:
        for block in self._table.blocks(progress):
            numbers = self._numbers(block)
            wanted = np.asarray((numbers != NO_CHANNEL).any(axis=1))
            if wanted.any():
                self._add(block.only(wanted), numbers[wanted])
        if self._clock.saw_24 and not (self._plan.times.ends or self.layout.stamp):
            raise InputError(
                f"{self._table.source.name}: it has the time 24:00, as ends of intervals do. Give --stamp."
            )
        self._qualities.account_for_unknown_words(self._notes)
        self._note_what_was_understood()

    def _note_what_was_understood(self) -> None:
        plan = self._plan
        notes = self._notes
        notes.used_site_zone |= self._clock.used_zone and self._zone.is_sites
        notes.add(UNUSED, *plan.unused)
        notes.add(
            "warning: columns that stand still, and are not taken as export without --export-column",
            *plan.unused_exports,
        )
        notes.add("warning: columns that move, and are left out as limits by their headings", *plan.moving_limits)
        if self._by_name == "import":
            notes.add("warning: files named for export, and taken as load without --direction", self._table.source.name)
        if self._by_name == "export":
            notes.add("files and sheets taken as export, by their names", self._table.source.name)
        notes.layouts[in_words(plan, self._clock, self._units)].append(self._table.source.name)

    def _numbers(self, block: Block) -> Indices:
        """(rows, values): the channel of each."""
        keys = block.cells([column.index for column in self._keys])
        for cells in dict.fromkeys(keys):
            if cells in self._series:
                continue
            line = block.lines[keys.index(cells)]
            said = dict(zip(self._keys, map(plain, cells), strict=True))
            self._series[cells] = len(self._channels)
            self._channels.append([self._spool.number(self._channel(line, said, value)) for value in self._plan.values])
        series = np.fromiter(map(self._series.__getitem__, keys), np.intp)
        present, which = np.unique(series, return_inverse=True)
        channels = np.array([self._channels[k] for k in present.tolist()], np.intp)
        return channels.reshape(len(present), -1)[which]

    def _channel(self, line: int, said: dict[Column, str], value: ValueColumn) -> Channel | None:
        plan = self._plan
        table = self._table
        meter = said[plan.meter_column] if plan.meter_column else value.meter or plan.meter
        if not meter:
            raise table.fault(line, "the meter's id is empty. Fill it in, or remove the row.")
        if not self._spool.meters.wants(meter):
            return None
        about = " ".join(said[column] for column in plan.direction_columns).strip()
        stated_unit = said[plan.unit_column] if plan.unit_column else ""
        unit = self._unit(line, stated_unit, about, value)
        direction = "import" if unit == "v" else self._direction(about, value, unit)
        is_of_use = not unit or unit in UNITS or (unit in OTHER_UNITS and direction is not None)
        is_extreme = not words.EXTREMES.isdisjoint(words.words_in(about))
        if not is_of_use or is_extreme:
            self._notes.add(SKIPPED, f"{about} {unit}".strip())
            return None
        if direction is None:
            raise self._unknown_direction(line, about, value)
        phase = said[plan.phase_column] if plan.phase_column else ""
        if unit == "v":
            register = ""
            voltage_input = value.input or input_in(phase) or input_in(about)
        else:
            register = value.register + register_name(f"{about} {phase}".strip())
            voltage_input = ""
        self._units[unit or "kw, as no unit is stated"] = None
        return Channel(
            source=table.source.name,
            meter=meter,
            register=register,
            unit=unit or "kw",
            sign=-1 if direction == "export" else 1,
            stamps_end=plan.times.ends,
            cumulative=value.cumulative if self.layout.cumulative is None else self.layout.cumulative,
            unit_assumed=not unit,
            input=voltage_input,
        )

    def _unit(self, line: int, stated: str, about: str, value: ValueColumn) -> str | None:
        """None where kW is assumed."""
        plan = self._plan
        given = self._options.layout.unit
        if not value.is_active:
            return value.unit
        if self._options.voltages and not (stated or value.unit):
            return "v"
        if stated and not as_unit(stated):
            raise self._table.fault(line, f"{stated[:20]!r} is not a known unit. Write kWh, Wh, kW or W.")
        of_row = as_unit(stated) or unit_in(about)
        unit = unit_of(about, of_row or given or value.unit or self.layout.unit or plan.unit)
        if unit is None and not (plan.wide or plan.assumes_kilowatts):
            raise self._table.fault(line, f"{value.column} may be power or energy. Give --unit kW or --unit kWh.")
        return unit

    def _direction(self, about: str, value: ValueColumn, unit: str | None) -> str | None:
        """The first of these that says. None where it is not clear."""
        flag = self.layout.direction
        in_heading = value.direction
        in_row = self.layout.direction_of(about) if about else None
        if unit in OTHER_UNITS and words.has_word(about, words.LEADING_STEMS):
            return "export"
        if in_heading in ("export", "net export"):
            return in_heading
        if self._plan.direction_columns and in_row is None:
            return "import" if words.has_word(about, words.REACTIVE_STEMS) else flag
        # A heading's word for import may only be the usual one for a value.
        found = in_row or flag or self._by_name or in_heading or self._plan.direction or "import"
        return flag if found == "unclear" else found

    def _unknown_direction(self, line: int, about: str, value: ValueColumn) -> InputError:
        if self._plan.direction_columns:
            word = repr(about[:40])
            column = self._plan.direction_columns[0]
            cause = f"{word} is not a known direction. Give --import-word {word} or --export-word {word}"
            return self._table.fault(line, f"{cause}; or --ignore-column {column}.")
        cause = f"{value.column} may be import or export, by its heading or the title"
        return in_doubt(self._table, cause, "Give --direction import or --direction export")

    def _add(self, block: Block, numbers: Indices) -> None:
        plan = self._plan
        table = self._table
        used = np.flatnonzero((numbers != NO_CHANNEL).any(axis=0))
        values = [plan.values[k] for k in used.tolist()]
        columns = [table.numbers_in(block, value.column.index, lenient=self._is_lenient(value)) for value in values]
        found = np.column_stack(columns)
        found *= self._factors(block, values)
        ranks = self._qualities.ranks(block, values, found)
        times = self._times(block, values)
        skipped = np.isnan(times.first) & np.ones(found.shape, bool)
        for k in np.flatnonzero(skipped.any(axis=0)):
            # A zero only fills the hour that the clocks skip, but any other value there is a fault.
            has_value = np.abs(found[:, k]) > 0
            self._clock.refuse_skipped(block, skipped[:, k] & has_value, label=values[k].time_of_day or "")
        rows = make_rows(
            found.shape,
            time=times.first,
            repeats=np.nan_to_num(times.second - times.first),
            seconds=self._seconds(block, times),
            value=found,
            rank=ranks,
            line=np.asarray(block.lines)[:, None],
        )
        self._spool.add(np.where(skipped, NO_CHANNEL, numbers[:, used]), rows)

    def _times(self, block: Block, values: Sequence[ValueColumn]) -> Times:
        """(rows, values) in a table with a row per day, and otherwise (rows, 1)."""
        labels = dict.fromkeys(value.time_of_day for value in values)
        first, second = np.stack([self._clock.read(block, label=label) for label in labels], axis=-1)
        return Times(first, second)

    def _factors(self, block: Block, values: Sequence[ValueColumn]) -> Reals:
        """(rows, values). A net export is a net load turned round, and a voltage is never multiplied."""
        if column := self._plan.multiplier_column:
            factor = self._stated_factors(block, column)
        else:
            factor = np.full(len(block.lines), self._plan.multiplier)
        signs = np.array([-1 if value.direction == "net export" else 1 for value in values])
        is_voltage = [value.unit == "v" for value in values]
        return np.asarray(np.where(is_voltage, 1, factor[:, None] * signs))

    def _stated_factors(self, block: Block, column: Column) -> Reals:
        if column.kind != "number":
            remedy = f"Write it as a plain number; or, if the values already have it, give --ignore-column {column}"
            raise in_doubt(self._table, f"the column {column} states a factor", remedy)
        stated = self._table.numbers_in(block, column.index)
        if "ten" in words.words_in(column.heading):
            stated = 10.0 ** stated.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        factor = np.where(np.isnan(stated), 1, stated)
        wrong = np.flatnonzero(factor <= 0)
        if len(wrong):
            raise self._table.fault(block.lines[wrong[0]], f"{column} is no factor. Give --ignore-column {column}.")
        return factor

    def _seconds(self, block: Block, starts: Times) -> Reals | float:
        """Each row's interval, as far as the file states it; zero otherwise."""
        plan = self._plan
        if seconds := self._options.layout.seconds or plan.times.period:
            return seconds
        if plan.length_column:
            return stated_lengths(self._table, block, plan.length_column)[:, None]
        if not self._ends:
            return self.layout.seconds or 0
        self._ends.date_order = self._ends.date_order or self._clock.date_order
        return lengths_to_ends(block, starts, self._ends, plan.timing)[:, None]

    def understood(self) -> Layout:
        return as_layout(self._plan, self._clock)
