"""Work out what each column of a table of history is. One that could change the meaning is used, or stops it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from agent.errors import some
from agent.files import words
from agent.files.cells import key, split_unit
from agent.files.columns import Column, columns_of, find_timing, in_doubt
from agent.files.history.attributes import measurements
from agent.files.history.layout import Layout
from agent.files.history.meters import Meters
from agent.files.history.stamps import LENGTHS, time_columns
from agent.files.history.title import title_direction, title_multiplier, title_unit
from agent.files.history.values import (
    ValueColumn,
    by_meter,
    day_columns,
    described,
    is_generic,
    is_plain,
    narrow_values,
    numeric_values,
    refuse_doubtful,
)
from agent.files.steadiness import Survey
from agent.files.table import Table
from agent.files.words import METERS, MORE_METERS, UNIT_HEADINGS, UNITS, as_unit, is_multiplier, is_quality

FEW_WORDS = 8  # a column with more different ones is no column of directions


def _name(column: Column) -> str:
    return split_unit(column.heading)[0]


class Plan:
    """Each role takes its columns in turn, and the values are among those that are left."""

    def __init__(self, table: Table, layout: Layout, meters: Meters, *, voltages: bool) -> None:
        self.table = table
        self.layout = layout
        self._meters = meters
        self._voltages = voltages
        ignored = table.matching(layout.ignore_column)
        self.unused = [column for column in columns_of(table) if column.index not in ignored]
        self._numeric_columns = [column for column in self.unused if column.kind == "number"]
        loads = self._take(self._named("--value-column", layout.value_column))
        exports = self._take(self._named("--export-column", layout.export_column))
        self._take_times()
        self.meter_column = self._meter_column(has_values=bool(self.by_day or loads or exports))
        self._by_meters = Survey(table, keys=[self.meter_column])
        self.unit_column = self._take_one(lambda c: key(c.heading) in UNIT_HEADINGS) or self._take_one(self._is_units)
        self.direction_columns = self._direction_columns()
        self.phase_column = self._take_one(lambda c: key(c.heading) == "phase")
        self.quality_columns = self._take([column for column in self._undecided() if self._is_quality(column)])
        self.multiplier_column = self._take_one(lambda c: is_multiplier(c.heading) and c.has_digits)
        self.length_column = self._take_one(lambda c: key(_name(c)) in LENGTHS and c.kind == "number")
        self._by_series = Survey(table, keys=[self.meter_column, self.unit_column, *self.direction_columns])

        self.wide = False  # whether the headings name the meters
        self.assumes_kilowatts = False  # as in a wide table, where no unit is stated
        if self.by_day:
            self.values = self.by_day.values
        else:
            self.values = self._told_values(loads, exports) or self._found_values(())
        self.meter = None if self.meter_column or self.wide else self._only_meter()
        self._take([value.column for value in self.values])
        refuse_doubtful(table, self.values, self.unused if not self.wide else [], self._by_series)

        self.times = time_columns(table, self.timing, layout, self.by_day)
        has_units = layout.unit or self.unit_column or all(value.unit for value in self.values)
        has_directions = layout.direction or self.direction_columns or any(value.direction for value in self.values)
        self.unit = title_unit(table, needed=not has_units)
        self.direction = layout.direction if has_directions else title_direction(table, layout)
        self.multiplier = 1.0 if self.multiplier_column else title_multiplier(table, layout)

    @property
    def has_both_directions(self) -> bool:
        return bool(self.direction_columns) or any(value.direction not in (None, "import") for value in self.values)

    @property
    def unused_exports(self) -> list[Column]:
        """Those that are left out only because they stand still."""
        exports = [value for value in numeric_values(self.unused) if value.direction == "export" and value.unit]
        columns = [value.column for value in exports if not words.is_limit(value.column.heading)]
        return [column for column in columns if self._by_series.of(column).levels - {0}]

    @property
    def moving_limits(self) -> list[Column]:
        """Those of power that are left out by their headings, although they move."""
        powers = [column for column in self.unused if column.is_numeric and words.unit_in(column.heading) in UNITS]
        limits = [column for column in powers if words.is_limit(column.heading)]
        return [column for column in limits if not self._by_series.of(column).is_steady]

    def _undecided(self) -> list[Column]:
        """A customer may be called anything, also "status"."""
        return [c for c in self.unused if not (c.is_numeric and self._meters.is_customer(c.heading))]

    def _take(self, columns: Sequence[Column]) -> list[Column]:
        taken = set(columns)
        self.unused = [column for column in self.unused if column not in taken]
        return [*columns]

    def _take_one(self, fits: Callable[[Column], bool]) -> Column | None:
        return self._take_first([column for column in self._undecided() if fits(column)])

    def _take_first(self, columns: Sequence[Column]) -> Column | None:
        if not columns:
            return None
        self._take(columns[:1])
        return columns[0]

    def _named(self, flag: str, patterns: Sequence[str], *, one_each: bool = False) -> list[Column]:
        found = []
        for pattern in patterns:
            matching = [column for k in self.table.matching([pattern]) for column in self.unused if column.index == k]
            if not matching:
                raise in_doubt(self.table, f"it has no column {pattern!r}", f"Correct {flag}, or the layout")
            found += matching[:1] if one_each else matching
        return [*dict.fromkeys(found)]

    def _take_times(self) -> None:
        named = self._named("--time-column", self.layout.time_column, one_each=True)
        by_day = day_columns(self._undecided(), self._meters)
        of_day = {value.column for value in by_day.values} if by_day else set()
        candidates = [c for c in self.unused if c in named or (c in self._undecided() and c not in of_day)]
        self.timing = find_timing(self.table, candidates, [column.index for column in named], "--time-column")
        first, *more = self.timing.time
        has_only_dates = not more and (first.is_dates or first.kind == "number")
        self.by_day = by_day if has_only_dates else None
        self._take(self.timing.columns)
        if self.by_day:
            self._take(list(of_day))

    def _meter_column(self, *, has_values: bool) -> Column | None:
        """By its heading; or else, in any language, the one whose cells are meters that customers have."""
        if self.layout.meter_column:
            return self._take_first(self._named("--meter-column", [self.layout.meter_column], one_each=True))
        if not has_values and any(map(self._is_headed_by_a_customer, self.unused)):
            return None
        headed = [c for name in (*METERS, *MORE_METERS) for c in self._undecided() if key(_name(c)) == name]
        numeric = sum(column.is_numeric for column in self.unused)
        if has_values:
            numeric += 1
        # A column of numbers must be left for the values.
        by_content = [c for c in self._undecided() if self._holds_meters(c) and numeric > int(c.is_numeric)]
        if both := [column for column in headed if column in by_content]:
            return self._take_first(both)
        if any(self._owner(self._by_meter(column)) for column in self.unused if column.is_numeric):
            by_content = []
        text_first = sorted(by_content, key=lambda column: column.is_numeric)
        return self._take_first(text_first or headed)

    def _is_headed_by_a_customer(self, column: Column) -> bool:
        return self._meters.is_customer(_name(column)) and not is_generic(column.heading)

    def _holds_meters(self, column: Column) -> bool:
        """A value may happen to be a meter's number, but most of them will not."""
        heading = column.heading
        if is_generic(heading) or words.unit_in(heading) or self._meters.customer_of(heading):
            return False
        known = sum(bool(self._meters.customer_of(cell)) for cell in column.cells)
        return known > (len(column.cells) / 2 if column.kind == "number" else 0)

    def _is_units(self, column: Column) -> bool:
        """By its cells. One that never changes for a meter may be the unit of the rating before it."""
        if column.kind != "text" or not all(map(as_unit, column.cells)) or all(len(c) == 1 for c in column.cells):
            return False
        with_unit = [value for value in numeric_values(self.unused) if value.unit and is_plain(value.column.heading)]
        if with_unit or words.is_rating(column.heading):
            return not self._by_meters.of(column).is_steady
        return True

    def _is_quality(self, column: Column) -> bool:
        """One such as "credit status" stands still for each meter, and calls rows bad that have their values."""
        if is_quality(column.heading):
            if column.is_numeric and words.unit_in(column.heading):
                return False
            return not (self.may_describe_customers(column) and self._marks_only_rows_with_values(column))
        ranks = {words.rank_of("", cell) for cell in column.cells if len(cell) > 1}
        if column.kind != "text" or None in ranks or not ranks - {words.ACTUAL}:
            return False
        return not (self._by_meters.of(column).is_constant and self._marks_only_rows_with_values(column))

    def may_describe_customers(self, quality: Column) -> bool:
        """Whether its heading names something else than the values, and it stands still for each meter."""
        if not is_quality(quality.heading) or words.is_quality_of_values(self._without_meter(quality.heading)):
            return False
        return self._by_meters.of(quality).is_steady

    def _without_meter(self, heading: str) -> str:
        gaps = [gap.start() for gap in re.finditer(r"[\W_]+", heading)]
        for gap in reversed(gaps):
            if self._meters.customer_of(heading[:gap]):
                return heading[gap:]
        return heading

    def _marks_only_rows_with_values(self, column: Column) -> bool:
        """Whether a column calls some rows missing, though they look like any others."""
        ranks = {cell: words.rank_of(column.heading, cell) for cell in set(column.first_cells)}
        rows = [row for row, cell in enumerate(column.first_cells) if ranks[cell] == words.MISSING]
        if not rows:
            return False
        numbers = [other for other in self._numeric_columns if other is not column]
        return any(other.moves_in(rows) for other in numbers) or all(other.has_values_in(rows) for other in numbers)

    def _direction_columns(self) -> list[Column]:
        if self.layout.direction_column:
            return self._take(self._named("--direction-column", [self.layout.direction_column], one_each=True))
        return self._take([column for column in self._undecided() if self._gives_direction(column)])

    def _gives_direction(self, column: Column) -> bool:
        if words.is_direction(column.heading):
            return not words.is_bearing(column.heading, column.cells)
        return column.kind == "text" and self._says_direction(column)

    def _says_direction(self, column: Column) -> bool:
        """By its cells. A tariff's or a customer's class may have such a word too."""
        cells = column.cells
        said = [self.layout.direction_of(cell, codes=False) for cell in cells]
        few = len(cells) <= FEW_WORDS
        other_powers = words.REACTIVE_STEMS + words.APPARENT_STEMS
        of_other_power = few and any(words.has_word(cell, other_powers) for cell in cells)
        if not (of_other_power or "export" in said or all(said)) or self._is_class_of_customers(column):
            return False
        if of_other_power:
            return True
        if "export" not in said or is_quality(column.heading):
            return all(said)
        plainly = "import" in said or all(is_generic(cell) or key(cell) == "feedin" for cell in cells)
        names_producers = any(words.has_word(cell, ("producer", "generator")) for cell in cells)
        has_both_for_a_meter = "import" in said and not self._by_meters.of(column).is_constant
        may_be_a_class = words.may_be_of_customers(column.heading) and not has_both_for_a_meter
        if all(said) and plainly and not may_be_a_class and not names_producers:
            return True
        if few:
            remedy = f"Give --direction-column {column}, or --ignore-column {column}"
            raise in_doubt(self.table, f"the column {column} may give the direction", remedy)
        return False

    def _is_class_of_customers(self, column: Column) -> bool:
        """Each meter keeps its word, and nothing shows that a word stands for a meter of export alone."""
        if not self._by_meters.of(column).is_steady:
            return False
        exports = [value for value in numeric_values(self.unused) if value.direction == "export"]
        if any(is_plain(value.column.heading) for value in exports):
            return True
        said = {cell: self.layout.direction_of(cell, codes=False) for cell in column.cells}
        exporting = [cell for cell in said if said[cell] == "export"]
        names_meters = any(is_plain(cell) and key(cell) != "feedin" for cell in exporting)
        names_producers = all(said.values()) and any(words.has_word(c, ("producer", "generator")) for c in exporting)
        if names_meters or names_producers or any(map(words.units_in, said)):
            return False
        names_both = not exporting and any(is_plain(cell) and said[cell] == "unclear" for cell in said)
        return names_both or words.may_be_of_customers(column.heading)

    def _by_meter(self, column: Column) -> ValueColumn | None:
        return by_meter(column, self._meters, voltages=self._voltages)

    def _owner(self, value: ValueColumn | None) -> str | None:
        return self._meters.customer_of(value.meter or "") if value else None

    def _of_known_meter(self, column: Column) -> ValueColumn | None:
        """A map may name a heading such as "Usage", but that does not make the table wide."""
        value = self._by_meter(column)
        if not value or not self._owner(value):
            return None
        if self._meters.is_customer(value.meter or "") or not is_generic(column.heading):
            return value
        return None

    def _told_values(self, loads: Sequence[Column], exports: Sequence[Column]) -> list[ValueColumn]:
        """Those that the user names. With only exports named, the others are found as usual."""
        found = []
        add_up = len(loads) > 1 or len(exports) > 1
        for column in [*loads, *exports]:
            value = None if self.meter_column else self._of_known_meter(column)
            self.wide |= bool(value)
            value = (
                value or described(column, column.heading) or ValueColumn(column, unit=words.unit_in(column.heading))
            )
            if column in exports or value.direction in ("export", "unclear"):
                value = replace(value, direction="export" if column in exports else "import")
            found.append(replace(value, register=key(column.heading) if add_up else ""))
        if not found:
            return []
        rest = self._measurements(numeric_values(self.unused), found)
        if loads and not exports:
            self._refuse_unnamed_export(rest)
        if exports and not loads and any(value.is_active for value in rest):
            return found + self._found_values(found)
        return found + [value for value in rest if not value.is_active and not self.wide]

    def _refuse_unnamed_export(self, values: Sequence[ValueColumn]) -> None:
        for value in values:
            if value.is_active and value.direction == "export":
                remedy = f"Give --export-column {value.column}, or --ignore-column {value.column}"
                raise in_doubt(self.table, f"the column {value.column} looks like export", remedy)

    def _measurements(self, candidates: Sequence[ValueColumn], told: Sequence[ValueColumn]) -> list[ValueColumn]:
        return measurements(self.table, candidates, told, self._by_series)

    def _found_values(self, told: Sequence[ValueColumn]) -> list[ValueColumn]:
        if self.meter_column or self.layout.meter or not self._headings_are_meters():
            measured = self._measurements(numeric_values(self.unused), told)
            return narrow_values(self.table, measured, voltages=self._voltages)
        self.wide = True
        found = filter(None, map(self._by_meter, self.unused))
        found_values = [value for value in found if value.column.is_numeric or self._owner(value)]
        return self._each_once(self._measurements(found_values, ()))

    def _headings_are_meters(self) -> bool:
        owners = {self._owner(self._by_meter(column)) for column in self.unused} - {None}
        if len(owners) > 1 or any(map(self._of_known_meter, self.unused)):
            return True
        named_elsewhere = [self.table.source.stem, *(fact for _, fact in self.table.facts)]
        unknown = [column for column in self.unused if column.is_numeric and not is_generic(column.heading)]
        unknown = [column for column in unknown if not words.is_rating(column.heading)]
        return not owners and len(unknown) > 1 and not any(map(self._meters.customer_of, named_elsewhere))

    def _each_once(self, values: list[ValueColumn]) -> list[ValueColumn]:
        """The same heading twice is settled row by row: its values must agree."""
        counts = Counter(value.meaning for value in values)
        twice = [value for value in values if counts[value.meaning] > 1 and value.is_active and self._owner(value)]
        if len({value.column.heading.lower() for value in twice}) > len({value.meaning for value in twice}):
            remedy = "Leave all but one out with --ignore-column, or name those that add up with --value-column"
            raise in_doubt(self.table, f"the columns {some(value.column for value in twice)} are of one meter", remedy)
        return [value for value in values if value.is_active or counts[value.meaning] == 1]

    def _only_meter(self) -> str:
        """By the flag, the lines above the header, the file's name, or a heading that the map has."""
        known = self._meters.customer_of
        facts = self.table.facts
        stem = self.table.source.stem
        stated = [fact for name, fact in facts if key(name) in (*METERS, *MORE_METERS) and key(name) != "name"]
        in_title = [fact for _, fact in facts if fact in stated or len(fact) > 3]
        in_name = {part for part in re.split(r"[\s_]+", stem) if len(part) > 1 and known(part)}
        headings = [name for value in self.values for name in (value.column.heading, _name(value.column))]
        candidates = [*in_title, stem, *headings]
        if len(in_name) == 1 and not stated:
            candidates += in_name
        with_customer = next(filter(known, candidates), None)
        first_stated = next(iter(stated), None)
        meter = self.layout.meter or with_customer or first_stated
        if meter:
            self.assumes_kilowatts = meter in headings
            return meter
        if len(self.values) == 1 and not is_generic(headings[0]):  # a wide table, of a meter that nobody has
            self.values = [self._by_meter(self.values[0].column) or self.values[0]]
            self.wide = True
            return headings[0]
        remedy = "Give --meter CUSTOMER, name the file after its customer or meter, or give --meter-column"
        raise in_doubt(self.table, "it names no meter", remedy)
