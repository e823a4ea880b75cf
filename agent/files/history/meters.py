"""The table that says which customer each meter belongs to."""

from collections.abc import Sequence
from pathlib import Path

from agent.errors import raise_faults, suggestion
from agent.files.cells import find_column, plain
from agent.files.header import by_headings
from agent.files.table import open_table
from agent.files.text import Dialect
from agent.files.words import METERS, MORE_METERS

_CUSTOMERS = ("customer", "customername", "load", "customerid", "name")


def read_meter_map(
    path: Path, dialect: Dialect, customers: Sequence[str], has_others: bool = False
) -> dict[str, str | None]:
    """Lower-case meter ids to lower-case customer names; to None for those of other networks."""
    meters = [name for name in (*METERS, *MORE_METERS) if name not in _CUSTOMERS]

    def is_header(cells: list[str]) -> bool:
        return None not in (find_column(cells, meters), find_column(cells, _CUSTOMERS))

    table = open_table(path, dialect, by_headings(is_header), "the columns meter and customer")
    columns = table.column(meters) or 0, table.column(_CUSTOMERS) or 0
    known = {name.lower() for name in customers}
    found = dict[str, str]()
    faults = []
    for line, cells in table.rows():
        meter, customer = (plain(cells[column]).lower() for column in columns)
        if customer not in known and not has_others:
            faults.append(
                f"line {line}: the network has no customer {customer!r}{suggestion(customer, known)}. Correct it."
            )
        elif found.setdefault(meter, customer) != customer:
            faults.append(f"line {line}: meter {meter} is already given to {found[meter]}. Keep one row.")
    raise_faults(path, faults)
    return {meter: customer if customer in known else None for meter, customer in found.items()}
