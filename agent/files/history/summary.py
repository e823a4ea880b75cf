"""Tell the user what an import has understood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from agent.errors import some
from agent.files.history.netting import Net
from agent.files.history.notes import Notes
from agent.loads.history import DAY
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE
from agent.moments import iso

_QUANTITIES = {REACTIVE: "reactive power", VOLTAGE: "voltage"}


class Coverage(NamedTuple):
    """What one customer got."""

    kwh: float  # net
    kwh_in: float
    seconds: float
    start: float
    end: float


@dataclass
class Summary:
    customers: Sequence[str]
    meters: Mapping[str, str | None]  # each that the files have, with its customer
    notes: Notes
    coverage: dict[str, Coverage] = field(default_factory=dict)
    #: The customers that got reactive power, and voltage.
    others: dict[str, set[str]] = field(default_factory=lambda: {REACTIVE: set(), VOLTAGE: set()})

    def count(self, customer: str, quantity: str, net: Net) -> None:
        known = np.flatnonzero(np.isfinite(net.values))
        if len(known) and quantity == ACTIVE:
            kwh, kwh_in = (float(watts[known].sum(dtype=float)) * net.step / 3.6e6 for watts in (net.values, net.drawn))
            start, end = (net.first_day * DAY + net.step * int(cell) for cell in (known[0], known[-1] + 1))
            self.coverage[customer] = Coverage(kwh, kwh_in, len(known) * net.step, start, end)
        elif len(known):
            self.others[quantity[0]].add(customer)

    def lines(self) -> list[str]:
        """How each file was read, what they held, and then the remarks."""
        layouts = [f"{some(files, most=3)}: {how}" for how, files in self.notes.layouts.items()]
        more = [f"... and {len(layouts) - 8} more"] * (len(layouts) > 8)
        return [*layouts[:8], *more, self._held(), *self.remarks()]

    def _held(self) -> str:
        covered = self.coverage.values()
        count = len(self.customers)
        parts = [
            f"{_QUANTITIES[kind]} for {len(names)} of {count} customers" for kind, names in self.others.items() if names
        ]
        if covered:
            start = min(got.start for got in covered)
            end = max(got.end for got in covered)
            net = sum(got.kwh for got in covered)
            drawn = sum(got.kwh_in for got in covered)
            minutes = some((f"{seconds / 60:g}" for seconds, _ in self.notes.intervals.most_common()), most=3)
            period = f"{iso(start)} to {iso(end)}, in intervals of {minutes} minutes"
            energy = f"{drawn:.3f} kWh in, {max(drawn - net, 0):.3f} kWh out, net {net:.3f} kWh"
            parts.insert(0, f"history for {len(covered)} of {count} customers, {period}: {energy}")
        return "; ".join(parts)

    def remarks(self) -> list[str]:
        """A line for each thing that the user may want to mend."""
        gaps = {name: (got.end - got.start - got.seconds) / 3600 for name, got in self.coverage.items()}
        worst = sorted((name for name, hours in gaps.items() if hours > 0), key=lambda name: -gaps[name])
        lists = {
            "meters that match no customer (see --map)": [meter for meter, to in self.meters.items() if to is None],
            "customers with nothing in these files": [
                n for n in self.customers if self.coverage and n.lower() not in self.coverage
            ],
            "customers with gaps": [f"{name} ({gaps[name]:.4g} h)" for name in worst],
        }
        return [
            *(f"{what}: {len(names)}: {some(names)}" for what, names in lists.items() if names),
            *self.notes.lines(),
        ]
