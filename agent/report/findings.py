"""Judge each customer's ten-minute means against a rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from agent.arrays import Reals
from agent.estimation.result import BAND
from agent.files.rules import Rule
from agent.files.text import csv_text
from agent.moments import iso
from agent.network.model import Customer
from agent.network.supply import Supply, written
from agent.report.means import Means

VERDICTS = ("outside", "possibly outside", "within", "no data")


@dataclass(frozen=True)
class Finding:
    """Counts are of ten-minute intervals, on the customer's worst phase.

    Volts are those of its phases. If it has both kinds, a voltage between two is scaled down to that of one.
    """

    customer: Customer
    columns: list[int]
    scales: Reals  # by column: its nominal voltage over the rule's
    valid: int
    missing: int
    interrupted: int
    minutes_without_supply: float
    lowest: float = math.nan
    mean: float = math.nan
    highest: float = math.nan
    under: int = 0
    over: int = 0
    outside: int = 0
    possibly_outside: int = 0
    margin: float = math.inf  # volts from the nearer limit; negative beyond it
    verdict: str = "no data"

    @property
    def outside_percent(self) -> float:
        return 100 * self.outside / self.valid if self.valid else math.nan


def _counts(low: np.ndarray, high: np.ndarray, rule: Rule) -> tuple[int, int, int, bool]:
    under = low < rule.under
    over = high > rule.over
    counts = [int(part.sum(axis=0).max()) for part in (under, over, under | over)]
    allowed = np.array([rule.each_side_percent, rule.each_side_percent, rule.outside_percent]) * len(low) / 100
    broken = (np.array(counts) > allowed).any() or low.min() < rule.never_under or high.max() > rule.never_over
    return counts[0], counts[1], counts[2], bool(broken)


def judge(means: Means, customers: Sequence[Customer], rule: Rule, supply: Supply) -> list[Finding]:
    """Worst first."""
    column_of = {(bus.lower(), phase): column for column, (bus, phase) in enumerate(means.points)}
    findings = []
    for customer in customers:
        columns = [
            column_of[point] for phase in customer.phases if (point := (customer.bus.lower(), phase)) in column_of
        ]
        valid = np.isfinite(means.voltage[:, columns]).all(axis=1) & bool(columns)
        dead = means.interrupted[:, columns].max(axis=1, initial=0)
        scales = supply.scales(means.points[column][1] for column in columns)
        counted = (
            customer,
            columns,
            scales,
            int(valid.sum()),
            int((~valid & (dead == 0)).sum()),
            int((dead > 0).sum()),
            float(dead.sum()) / 60,
        )
        if not valid.any():
            findings.append(Finding(*counted))
            continue
        volts = means.voltage[:, columns][valid] / scales
        band = BAND * means.sd[:, columns][valid] / scales
        under, over, outside, broken = _counts(volts, volts, rule)
        *_, possibly, possibly_broken = _counts(volts - band, volts + band, rule)
        lowest = float(volts.min())
        highest = float(volts.max())
        margin = min(lowest - rule.under, rule.over - highest)
        verdict = VERDICTS[0 if broken else 1 if possibly_broken else 2]
        least, mean, most = (float(scales.min()) * value for value in (lowest, float(volts.mean()), highest))
        findings.append(Finding(*counted, least, mean, most, under, over, outside, possibly, margin, verdict))
    return sorted(findings, key=lambda f: (VERDICTS.index(f.verdict), -f.outside / max(f.valid, 1), f.margin))


def number(value: float, digits: int = 2) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else ""


def write_summary(file: TextIO, findings: Sequence[Finding]) -> None:
    file.write(
        "customer,bus,phases,valid_intervals,missing_intervals,lowest,mean,highest,"
        "under_intervals,over_intervals,outside_percent,possibly_outside_intervals,estimated_verdict,"
        "interrupted_intervals,minutes_without_supply\n"
    )
    for f in findings:
        who = csv_text(f.customer.name), csv_text(f.customer.bus), written(f.customer.phases)
        volts = (number(value) for value in (f.lowest, f.mean, f.highest))
        cells = (
            *who,
            f.valid,
            f.missing,
            *volts,
            f.under,
            f.over,
            number(f.outside_percent),
            f.possibly_outside,
            f.verdict,
            f.interrupted,
            number(f.minutes_without_supply, 1),
        )
        file.write(",".join(map(str, cells)) + "\n")


def write_means(file: TextIO, means: Means, findings: Sequence[Finding]) -> None:
    file.write("time,customer,phase,voltage,voltage_sd\n")
    series = [
        (f"{csv_text(f.customer.name)},{means.points[column][1]}", column) for f in findings for column in f.columns
    ]
    for time, volts, sd in zip(map(iso, means.times), means.voltage.tolist(), means.sd.tolist(), strict=True):
        file.writelines(f"{time},{name},{number(volts[k], 3)},{number(sd[k], 3)}\n" for name, k in series)
