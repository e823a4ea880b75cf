"""Read a table's columns about quality."""

import math
from collections.abc import Sequence

import numpy as np

from agent.arrays import Indices, Reals
from agent.files.cells import key
from agent.files.columns import Column, concerned, in_doubt
from agent.files.history.plan import Plan
from agent.files.history.summary import Notes
from agent.files.history.values import ValueColumn
from agent.files.table import Block
from agent.files.words import ACTUAL, MISSING, direction_in, rank_of, says_unoccupied, words_in


class Qualities:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._layout = plan.layout
        self._unknown: dict[tuple[Column, str], bool] = {}  # words, each with whether any of its rows is not zero
        self._saw_known = False

    def ranks(self, block: Block, values: Sequence[ValueColumn], found: Reals) -> Indices:
        """(rows, values). `found` changes with them: to NaN where it is missing, and to zero where a word says so."""
        ranks = np.full(found.shape, ACTUAL)
        for column in self._plan.quality_columns:
            cells = np.array(block.columns[column.index], object)
            is_concerned = self._concerned(column, values)
            for cell in sorted(set(block.columns[column.index])):
                here = np.outer(cells == cell, is_concerned)
                if key(cell) in map(key, self._layout.zero_word):
                    found[here & np.isnan(found)] = 0
                    continue
                rank = self._rank(column, cell)
                if rank is None:
                    had_values = self._unknown.get((column, cell), False)
                    self._unknown[column, cell] = had_values or not (found[here] == 0).all()
                else:
                    ranks[here] = np.minimum(ranks[here], rank)
                    self._saw_known = True
        found[ranks == MISSING] = math.nan
        return ranks

    def _concerned(self, column: Column, values: Sequence[ValueColumn]) -> list[bool]:
        """A column is about all values, unless it names a meter or a direction."""
        if any(_names(column, value) for value in self._plan.values):
            return [_names(column, value) for value in values]
        every = [value.column for value in self._plan.values]
        about = dict(zip(every, concerned(column, self._plan.quality_columns, every), strict=True))
        return [about[value.column] for value in values]

    def _rank(self, column: Column, cell: str) -> int | None:
        if key(cell) in map(key, self._layout.missing_word):
            return MISSING
        if key(cell) in map(key, self._layout.actual_word):
            return ACTUAL
        return rank_of(column.heading, cell)

    def account_for_unknown_words(self, notes: Notes) -> None:
        """One that comes only with zeros, among other words, probably marks gaps. But an empty house draws nothing."""
        for (column, word), has_values in self._unknown.items():
            among_others = self._saw_known or len(self._unknown) > 1
            is_of_the_customer = says_unoccupied(word) or self._plan.may_describe_customers(column)
            if among_others and not has_values and not is_of_the_customer:
                remedy = f"Give --missing-word {word!r} if those are gaps, or --actual-word {word!r}"
                raise in_doubt(self._plan.table, f"all rows whose {column} is {word!r} are zero", remedy)
            notes.add("words about quality that are not known, and taken as actual", repr(word))


def _names(quality: Column, value: ValueColumn) -> bool:
    if value.meter:
        return words_in(quality.heading)[:-1] == words_in(value.meter)
    return value.direction is not None and direction_in(quality.heading, codes=False) == value.direction
