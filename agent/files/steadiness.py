"""How a column behaves over time. A measurement moves; what describes a customer or a meter stands still."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from agent.files.cells import is_blank, is_number, likely_number
from agent.files.columns import Column
from agent.files.table import Table

MANY_CHANGES = 40  # in one series; if they also come often, the rest of the file need not be read
ROWS_A_LEVEL = 20  # a column that changes more than once stays at least this long at each level
ZERO = repr(0.0)


@dataclass
class _Series:
    """One meter's cells in a column, without the blank ones."""

    rows: int = 0
    changes: int = 0
    last: str = ""
    levels: Counter[str] = field(default_factory=Counter)  # the rows of each

    def add(self, cell: str) -> None:
        if self.rows and cell != self.last:
            self.changes += 1
        self.rows += 1
        self.last = cell
        self.levels[cell] += 1

    @property
    def has_a_lone_value(self) -> bool:
        others = [rows for level, rows in self.levels.items() if level != ZERO]
        return self.changes > 0 and max(others) == 1

    @property
    def changes_often(self) -> bool:
        return self.rows < ROWS_A_LEVEL * (self.changes + 1)

    @property
    def is_steady(self) -> bool:
        """It changes once at most, or seldom and not in bursts, as export does."""
        if self.changes <= 1:
            return True
        if self.changes_often:
            return False
        if self.changes < len(self.levels) or ZERO not in self.levels:  # it never goes back to zero
            return True
        is_switched = len(self.levels) == 2 and self.changes > 2
        return not is_switched and self.levels[ZERO] < self.rows / 2


@dataclass(frozen=True)
class Course:
    """What a whole file shows of one column."""

    is_steady: bool  # in every series
    is_constant: bool = False  # not one change, in any series
    has_a_lone_value: bool = False  # no series keeps any value but zero for two rows
    rows: int = 0  # of the longest series, if it is steady
    levels: frozenset[float] = frozenset()  # its different numbers, if it is steady


class Survey:
    """Looks through a table, once for each column that it is asked about."""

    def __init__(self, table: Table, *, keys: Sequence[Column | None] = ()) -> None:
        """The cells of `keys` tell the table's series apart."""
        self._table = table
        self._keys = [column.index for column in keys if column]
        self._known: dict[Column, Course] = {}

    def of(self, column: Column) -> Course:
        if column not in self._known:
            self.look_at([column])
        return self._known[column]

    def look_at(self, columns: Sequence[Column]) -> None:
        """All in one pass, which ends as soon as each is seen to move."""
        following: dict[Column, dict[tuple[str, ...], _Series]] = {c: {} for c in columns if c not in self._known}
        if not following:
            return
        for block in self._table.blocks():
            keys = block.cells(self._keys)
            for column, every in list(following.items()):
                _add_cells(every, keys, block.columns[column.index])
                if any(series.changes > MANY_CHANGES and series.changes_often for series in every.values()):
                    self._known[column] = Course(is_steady=False)
                    del following[column]
            if not following:
                break
        for column, every in following.items():
            self._known[column] = _course(list(every.values()))


def _add_cells(every: dict[tuple[str, ...], _Series], keys: Sequence[tuple[str, ...]], cells: Sequence[str]) -> None:
    """Add each cell that is not blank to the series of its row."""
    levels = {cell: _level(cell) for cell in set(cells) if not is_blank(cell)}
    for series, cell in zip(keys, cells, strict=True):
        if cell in levels:
            if series not in every:
                every[series] = _Series()
            every[series].add(levels[cell])


def _level(cell: str) -> str:
    """The same for 4 and 4.0."""
    return repr(likely_number(cell)) if is_number(cell) else cell.strip().lower()


def _course(every: Sequence[_Series]) -> Course:
    if not all(series.is_steady for series in every):
        return Course(is_steady=False)
    levels = {level for series in every for level in series.levels}
    return Course(
        is_steady=True,
        is_constant=not any(series.changes for series in every),
        has_a_lone_value=all(series.has_a_lone_value for series in every if series.levels.keys() - {ZERO}),
        rows=max((series.rows for series in every), default=0),
        levels=frozenset(likely_number(level) for level in levels if is_number(level)),
    )
