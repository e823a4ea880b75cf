"""Which customer each meter belongs to, and the user's table that says so."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from agent.errors import raise_faults, suggestion
from agent.files.cells import find_column, folded, plain
from agent.files.header import by_headings
from agent.files.table import open_table
from agent.files.text import Dialect
from agent.files.words import METERS, MORE_METERS

_CUSTOMERS = ("customer", "customername", "load", "customerid", "name")


class Meters:
    """Which customer a meter belongs to, without regard to letter case."""

    def __init__(self, customers: Collection[str], mapped: Mapping[str, str | None]) -> None:
        self._own = {folded(name): name.lower() for name in customers}
        by_map = {folded(meter): customer for meter, customer in mapped.items()}
        self._all = {**self._own, **by_map}
        #: Every meter that the files have, with its customer.
        self.seen: dict[str, str | None] = {}

    def customer_of(self, meter: str) -> str | None:
        return self._all.get(folded(meter))

    def is_customer(self, name: str) -> bool:
        return folded(name) in self._own

    def wants(self, meter: str) -> bool:
        """Whether a customer has this meter. Either way, it is noted as seen."""
        self.seen[meter] = self.customer_of(meter)
        return self.seen[meter] is not None


def read_meter_map(
    path: Path, dialect: Dialect, customers: Sequence[str], *, has_others: bool = False
) -> dict[str, str | None]:
    """Lower-case meter ids to lower-case customer names; to None for those of other networks."""
    meters = [name for name in (*METERS, *MORE_METERS) if name not in _CUSTOMERS]

    def is_header(cells: list[str]) -> bool:
        return None not in (find_column(cells, meters), find_column(cells, _CUSTOMERS))

    table = open_table(path, dialect, by_headings(is_header), "the columns meter and customer")
    meter_column = table.column(meters) or 0
    customer_column = table.column(_CUSTOMERS) or 0
    known = {name.lower() for name in customers}
    found = dict[str, str]()
    faults = []
    for line, cells in table.rows():
        meter = plain(cells[meter_column]).lower()
        customer = plain(cells[customer_column]).lower()

        if customer not in known and not has_others:
            faults.append(
                f"line {line}: the network has no customer {customer!r}{suggestion(customer, known)}. Correct it."
            )
        elif found.setdefault(meter, customer) != customer:
            faults.append(f"line {line}: meter {meter} is already given to {found[meter]}. Keep one row.")
    raise_faults(path, faults)
    return {meter: customer if customer in known else None for meter, customer in found.items()}
