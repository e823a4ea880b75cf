"""What the lines above a table's header say about its values."""

import re

from agent.files.cells import is_number, key, parse_number
from agent.files.columns import in_doubt
from agent.files.history.layout import Layout
from agent.files.history.values import is_plain
from agent.files.table import Table
from agent.files.words import (
    UNIT_HEADINGS,
    UNITS,
    Direction,
    as_unit,
    direction_in,
    is_direction,
    is_multiplier,
    is_of_customers,
    may_be_of_customers,
    units_in_title,
    without_ratings,
)

#: A title may call the file itself an export.
_OF_THE_FILE = re.compile(
    r"(?i)\b(?:(?<!are )export|exported|exportiert|generated|produced)\b(?! (?:energy|power|to grid|kwh?))"
)
_WHEN_RECEIVED = re.compile(r"(?i)\breceived\b(?=(?: on| at| from \w+)?\W+\d+[-/.]\d+[-/.]\d+)")
_OF_CUSTOMERS = re.compile(r"(?i)\b(?:with|without|including|net of|mit|ohne|avec|met)(?: [\w-]+){1,2}")
_MULTIPLY = re.compile(r"(?i)\b(multiplier|multiply by)\W*(\d+)\b")


def title_unit(table: Table, *, needed: bool) -> str | None:
    stated = [as_unit(fact) for name, fact in table.facts if key(name) in UNIT_HEADINGS]
    known = [unit for unit in stated if unit]
    mentioned = [unit for unit in units_in_title(table.title) if unit != "kv"]
    of_active_power = [unit for unit in mentioned if unit in UNITS]
    units = known or of_active_power or mentioned
    if needed and len(units) > 1:
        raise in_doubt(table, "the title names several units", "Give --unit kW or --unit kWh")
    return next(iter(units), None)


def title_direction(table: Table, layout: Layout) -> Direction | None:
    if stated := [layout.direction_of(fact) for name, fact in table.facts if is_direction(name)]:
        return stated[0] or "unclear"
    title = _WHEN_RECEIVED.sub("", without_ratings(table.title))
    for name, fact in table.facts:
        if may_be_of_customers(name) and _says_only_export(fact):
            return "unclear"
        is_identifier = fact.isdecimal() and len(fact) > 8
        if is_of_customers(name) or is_identifier:
            title = re.sub(rf"{re.escape(name)}\W*{re.escape(fact)}", "", title)
    title = _OF_THE_FILE.sub("", title)
    title = _OF_CUSTOMERS.sub("", title)
    mentioned = direction_in(title, codes=False)
    return "unclear" if mentioned in ("export", "net export") else None


def _says_only_export(fact: str) -> bool:
    """As "Export energy" does. "Feed-in" is the name of many a tariff."""
    return is_plain(fact) and direction_in(fact, codes=False) == "export" and key(fact) != "feedin"


def title_multiplier(table: Table, layout: Layout) -> float:
    ignored = set(map(key, layout.ignore_column))
    stated = [(name, fact) for name, fact in table.facts if is_multiplier(name)] or _MULTIPLY.findall(table.title)
    if not stated:
        return 1.0
    name, fact = stated[0]
    if key(name) in ignored or fact == "1:1":
        return 1.0
    factor = fact.lstrip("x\N{MULTIPLICATION SIGN} ")
    may_have_thousands = re.search(r"[.,]\d{3}$", factor)
    is_not_positive = factor.startswith(("-", "0 ")) or factor == "0"
    if not is_number(factor) or may_have_thousands or is_not_positive:
        remedy = f"Write it as a plain number; or, if the values already have it, give --ignore-column {name!r}"
        raise in_doubt(table, f"the title states the factor {fact!r}", remedy)
    return parse_number(factor, "," if "," in factor else ".")
