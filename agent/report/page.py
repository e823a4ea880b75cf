"""The report as one HTML file."""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, tzinfo
from html import escape

import numpy as np

from agent.errors import some
from agent.estimation.result import BAND
from agent.files.rules import Rule
from agent.monitoring.records import TEN_MINUTES
from agent.network.supply import written
from agent.report.document import document, table
from agent.report.findings import VERDICTS, Finding, number_cell
from agent.report.means import Means
from agent.report.plots import time_plot

MOST_INTERRUPTIONS = 200
_HEADINGS = (
    "Customer",
    "Bus",
    "Estimate",
    "Lowest V",
    "Mean V",
    "Highest V",
    "Under",
    "Over",
    "Outside %",
    "Valid",
    "Missing",
    "Minutes off",
)


def _rule_in_words(rule: Rule, scale: float) -> str:
    words = f"{rule.title}: {rule.under:g} to {rule.over:g} V, with at most {rule.outside_percent:g}% of means outside"
    if rule.each_side_percent < 100:
        words += f" and {rule.each_side_percent:g}% on either side"
    if rule.never_under:
        words += f", and none outside {rule.never_under:g} to {rule.never_over:g} V"
    if scale > 1:
        words += (
            f". Between two phases the limits are {scale * rule.under:.4g} to {scale * rule.over:.4g} V, "
            f"and the plot across the feeder divides such voltages by {scale:.3g}"
        )
    return f"{words}. Source: {rule.source}."


def _transformer(means: Means, rating: float | None, conductors: int, zone: tzinfo) -> str:
    kva = means.kva[np.isfinite(means.kva)]
    if not len(kva):
        return "<p>These estimates hold no transformer loading.</p>"
    words = f"Mean {kva.mean():.1f} kVA; highest ten minutes {kva.max():.1f} kVA"
    if rating:
        words += f", or {100 * kva.max() / rating:.0f}% of {rating:g} kVA"
        words += f". {(kva > rating).sum()} intervals were over the rating"
    phases = {f"phase {k}": kva for k, kva in enumerate(means.phase_kva.T, 1) if np.isfinite(kva).any()}
    if not phases:
        plot = time_plot(means.times, {"apparent power": means.kva}, [rating] if rating else [], "kVA", zone)
        return f"<p>{words}.</p>{plot}"
    share = rating / conductors if rating else math.nan
    rows = [
        (
            name,
            number_cell(np.nanmean(kva), 1),
            number_cell(np.nanmax(kva), 1),
            _local(means.times[np.nanargmax(kva)], zone),
            number_cell(100 * np.nanmax(kva) / share, 0),
            int((kva > share).sum()) if rating else "",
        )
        for name, kva in phases.items()
    ]
    if rating:
        words += f". Each phase may carry {share:.1f} kVA"
    headings = "Phase", "Mean kVA", "Highest kVA", "At", "% of its share", "Intervals over"
    plot = time_plot(means.times, phases, [share] if rating else [], "kVA", zone)
    return f"<p>{words}.</p>{plot}{table(headings, rows, texts=1)}"


def _feeder_plot(means: Means, scales: dict[int, float], rule: Rule, zone: tzinfo) -> str:
    """The highest and the lowest customer of each interval. `scales` has every customer's columns."""
    columns = list(scales)
    divisors = list(scales.values())
    volts = means.voltage[:, columns] / divisors
    bands = BAND * means.sd[:, columns] / divisors
    rows = np.arange(len(volts))
    highest = np.nan_to_num(volts, nan=-np.inf).argmax(axis=1)
    lowest = np.nan_to_num(volts, nan=np.inf).argmin(axis=1)
    plot = time_plot(
        means.times,
        {"highest customer": volts[rows, highest], "lowest customer": volts[rows, lowest]},
        (rule.under, rule.over),
        "V",
        zone,
        bands=[bands[rows, highest], bands[rows, lowest]],
        interrupted=means.interrupted.sum(axis=1) > 0,
    )
    return f"<h2>Voltage across the feeder</h2>{plot}"


def _worst_customer_plot(means: Means, worst: Finding, scales: dict[int, float], rule: Rule, zone: tzinfo) -> str:
    own_scale = min(worst.scales.tolist(), default=1.0)
    series = {}
    bands = []
    for column in worst.columns:
        _, phase = means.points[column]
        series[f"phase {written([phase])}"] = means.voltage[:, column] * own_scale / scales[column]
        bands.append(BAND * means.sd[:, column] * own_scale / scales[column])
    limits = [round(own_scale * limit, 1) for limit in (rule.under, rule.over)]
    interrupted = means.interrupted[:, worst.columns].sum(axis=1) > 0
    plot = time_plot(means.times, series, limits, "V", zone, bands=bands, interrupted=interrupted)
    return f"<h2>The worst customer: {escape(worst.customer.name)}</h2>{plot}"


def _interruptions(means: Means, findings: Sequence[Finding], zone: tzinfo) -> str:
    if not means.interruptions:
        return "<p>None was seen.</p>"
    rows = []
    for cut in means.interruptions[:MOST_INTERRUPTIONS]:
        names = [finding.customer.name for finding in findings if not cut.columns.isdisjoint(finding.columns)]
        dead_phases = sorted({means.points[column][1] for column in cut.columns})
        phases = ", ".join(written([phase]) for phase in dead_phases)
        who = f"all {len(names)}" if len(names) == len(findings) else some(sorted(names), most=5)
        rows.append((_local(cut.start, zone), _local(cut.end, zone), who, phases, number_cell(cut.seconds / 60, 1)))
    html = "<p>Each ten-minute interval that an interruption touches is left out of its customers' statistics.</p>"
    html += table(("From", "To", "Customers", "Phases", "Minutes"), rows, texts=4)
    more = len(means.interruptions) - MOST_INTERRUPTIONS
    if more > 0:
        html += f"<p>And {more} more.</p>"
    return html


def _local(time: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(time, zone):%Y-%m-%d %H:%M}"


def _customer_row(finding: Finding) -> tuple[object, ...]:
    """Under `_HEADINGS`."""
    return (
        finding.customer.name,
        finding.customer.bus,
        finding.verdict,
        number_cell(finding.lowest, 1),
        number_cell(finding.mean, 1),
        number_cell(finding.highest, 1),
        finding.under,
        finding.over,
        number_cell(finding.outside_percent, 1),
        finding.valid,
        finding.missing,
        number_cell(finding.minutes_without_supply, 0),
    )


def voltage_report(
    name: str,
    means: Means,
    findings: Sequence[Finding],
    rule: Rule,
    rating: float | None,
    conductors: int,
    zone: tzinfo,
) -> str:
    start = _local(means.start, zone)
    end = _local(means.times[-1] + TEN_MINUTES, zone)
    tally = Counter(finding.verdict for finding in findings)
    counts = ", ".join(f"<b>{tally[verdict]} {verdict}</b>" for verdict in VERDICTS if tally[verdict])
    scales: dict[int, float] = {}
    for finding in findings:
        scales.update(zip(finding.columns, finding.scales.tolist(), strict=True))
    volts = means.voltage[:, list(scales)] / list(scales.values())
    is_valid = np.isfinite(volts).any(axis=1)
    valid = int(is_valid.sum())
    cut = int((~is_valid & means.interrupted.any(axis=1)).sum())
    plots = ""
    if valid:
        plots = _feeder_plot(means, scales, rule, zone) + _worst_customer_plot(means, findings[0], scales, rule, zone)
    intervals = f"{valid} valid and {len(means.kva) - valid - cut} missing ten-minute intervals"
    if cut:
        intervals += f", and {cut} with an interruption"
    rows = [_customer_row(finding) for finding in findings]
    styles = [f"v{VERDICTS.index(finding.verdict)}" for finding in findings]
    body = f"""<p>{start} to {end} ({escape(str(zone))}): {intervals}.</p>
<p class="notice">These results are estimates from a network model, not a compliance measurement.
Use them to choose where to measure.</p>
<p>Of {len(findings)} customers: {counts}.</p><p>{escape(_rule_in_words(rule, max(scales.values(), default=1.0)))}</p>
{plots}<h2>Transformer loading</h2>{_transformer(means, rating, conductors, zone)}
<h2>Interruptions of supply</h2>{_interruptions(means, findings, zone)}
<h2>Customers, worst first</h2>
<p>Voltages are ten-minute means, and counts are intervals on the worst phase. An interval is valid when live estimates
cover at least half of it; percentages are of valid intervals. "Possibly outside" means that the edge of the 95% band
breaks the rule.</p>
{table(_HEADINGS, rows, texts=3, styles=styles)}"""
    return document(f"Voltage report: {name}", body)
