"""Judge each customer's ten-minute means against a rule."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TextIO

import numpy as np

from agent.arrays import Reals
from agent.estimation.result import BAND
from agent.files.rules import Rule
from agent.files.text import csv_text
from agent.moments import iso
from agent.network.model import Customer
from agent.network.supply import Supply, written
from agent.report.means import BusPhase, Means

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


class _Tally(NamedTuple):
    """Counts of intervals, each on the phase that has the most."""

    under: int
    over: int
    outside: int
    breaks_rule: bool


def _tally(low: Reals, high: Reals, rule: Rule) -> _Tally:
    """`low` is held against the lower limits, and `high` against the upper ones. Both are (intervals, phases)."""
    is_under = low < rule.under
    is_over = high > rule.over
    under = int(is_under.sum(axis=0).max())
    over = int(is_over.sum(axis=0).max())
    outside = int((is_under | is_over).sum(axis=0).max())
    allowed_each_side = rule.each_side_percent * len(low) / 100
    allowed_outside = rule.outside_percent * len(low) / 100
    too_often = max(under, over) > allowed_each_side or outside > allowed_outside
    too_far = low.min() < rule.never_under or high.max() > rule.never_over
    return _Tally(under, over, outside, breaks_rule=bool(too_often or too_far))


def judge(means: Means, customers: Sequence[Customer], rule: Rule, supply: Supply) -> list[Finding]:
    """Worst first."""
    column_of = {(bus.lower(), phase): column for column, (bus, phase) in enumerate(means.points)}
    findings = [_judge_customer(means, column_of, customer, rule, supply) for customer in customers]
    return sorted(findings, key=_rank)


def _rank(finding: Finding) -> tuple[int, float, float]:
    share_outside = finding.outside / max(finding.valid, 1)
    return VERDICTS.index(finding.verdict), -share_outside, finding.margin


def _judge_customer(
    means: Means, column_of: Mapping[BusPhase, int], customer: Customer, rule: Rule, supply: Supply
) -> Finding:
    points = [(customer.bus.lower(), phase) for phase in customer.phases]
    columns = [column_of[point] for point in points if point in column_of]
    has_points = bool(columns)
    valid = np.isfinite(means.voltage[:, columns]).all(axis=1) & has_points
    seconds_without_supply = means.interrupted[:, columns].max(axis=1, initial=0)
    scales = supply.scales(means.points[column][1] for column in columns)
    counted = Finding(
        customer=customer,
        columns=columns,
        scales=scales,
        valid=int(valid.sum()),
        missing=int((~valid & (seconds_without_supply == 0)).sum()),
        interrupted=int((seconds_without_supply > 0).sum()),
        minutes_without_supply=float(seconds_without_supply.sum()) / 60,
    )
    if not valid.any():
        return counted

    volts = means.voltage[:, columns][valid] / scales
    band = BAND * means.sd[:, columns][valid] / scales
    estimated = _tally(volts, volts, rule)
    possible = _tally(volts - band, volts + band, rule)
    if estimated.breaks_rule:
        verdict = "outside"
    elif possible.breaks_rule:
        verdict = "possibly outside"
    else:
        verdict = "within"
    lowest = float(volts.min())
    highest = float(volts.max())
    own_scale = float(scales.min())
    return replace(
        counted,
        lowest=own_scale * lowest,
        mean=own_scale * float(volts.mean()),
        highest=own_scale * highest,
        under=estimated.under,
        over=estimated.over,
        outside=estimated.outside,
        possibly_outside=possible.outside,
        margin=min(lowest - rule.under, rule.over - highest),
        verdict=verdict,
    )


def number_cell(value: float, digits: int) -> str:
    """Empty where there is no number."""
    return f"{value:.{digits}f}" if math.isfinite(value) else ""


def write_summary(file: TextIO, findings: Sequence[Finding]) -> None:
    file.write(
        "customer,bus,phases,valid_intervals,missing_intervals,lowest,mean,highest,"
        "under_intervals,over_intervals,outside_percent,possibly_outside_intervals,estimated_verdict,"
        "interrupted_intervals,minutes_without_supply\n"
    )
    for finding in findings:
        cells = (
            csv_text(finding.customer.name),
            csv_text(finding.customer.bus),
            written(finding.customer.phases),
            finding.valid,
            finding.missing,
            number_cell(finding.lowest, 2),
            number_cell(finding.mean, 2),
            number_cell(finding.highest, 2),
            finding.under,
            finding.over,
            number_cell(finding.outside_percent, 2),
            finding.possibly_outside,
            finding.verdict,
            finding.interrupted,
            number_cell(finding.minutes_without_supply, 1),
        )
        file.write(",".join(map(str, cells)) + "\n")


def write_means(file: TextIO, means: Means, findings: Sequence[Finding]) -> None:
    file.write("time,customer,phase,voltage,voltage_sd\n")
    series = []
    for finding in findings:
        for column in finding.columns:
            _, phase = means.points[column]
            series.append((f"{csv_text(finding.customer.name)},{phase}", column))
    for time, volts, sd in zip(map(iso, means.times), means.voltage.tolist(), means.sd.tolist(), strict=True):
        file.writelines(f"{time},{name},{number_cell(volts[k], 3)},{number_cell(sd[k], 3)}\n" for name, k in series)
