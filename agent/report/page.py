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
from agent.report.findings import VERDICTS, Finding, number
from agent.report.means import Means
from agent.report.plots import time_plot

MOST_LISTED = 200  # interruptions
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
            number(np.nanmean(kva), 1),
            number(np.nanmax(kva), 1),
            _local(means.times[np.nanargmax(kva)], zone),
            number(100 * np.nanmax(kva) / share, 0),
            int((kva > share).sum()) if rating else "",
        )
        for name, kva in phases.items()
    ]
    words += f". Each phase may carry {share:.1f} kVA" if rating else ""
    headings = "Phase", "Mean kVA", "Highest kVA", "At", "% of its share", "Intervals over"
    plot = time_plot(means.times, phases, [share] if rating else [], "kVA", zone)
    return f"<p>{words}.</p>{plot}{table(headings, rows, texts=1)}"


def _voltage_plots(
    means: Means, findings: Sequence[Finding], scales: dict[int, float], rule: Rule, zone: tzinfo
) -> str:
    """`scales` has every customer's columns."""
    volts, bands = (values[:, list(scales)] / list(scales.values()) for values in (means.voltage, BAND * means.sd))
    limits = (rule.under, rule.over)
    rows = np.arange(len(volts))
    ends = {
        "highest customer": np.nan_to_num(volts, nan=-np.inf).argmax(axis=1),
        "lowest customer": np.nan_to_num(volts, nan=np.inf).argmin(axis=1),
    }
    envelope = {name: volts[rows, at] for name, at in ends.items()}
    widths = [bands[rows, at] for at in ends.values()]
    across = time_plot(means.times, envelope, limits, "V", zone, widths, means.interrupted.sum(axis=1) > 0)

    worst = findings[0]
    own = min(worst.scales.tolist(), default=1.0)
    phases = {f"phase {written(means.points[k][1:])}": means.voltage[:, k] * own / scales[k] for k in worst.columns}
    widths = [BAND * means.sd[:, k] * own / scales[k] for k in worst.columns]
    cut = means.interrupted[:, worst.columns].sum(axis=1) > 0
    alone = time_plot(means.times, phases, [round(own * limit, 1) for limit in limits], "V", zone, widths, cut)
    return (
        f"<h2>Voltage across the feeder</h2>{across}<h2>The worst customer: {escape(worst.customer.name)}</h2>{alone}"
    )


def _interruptions(means: Means, findings: Sequence[Finding], zone: tzinfo) -> str:
    if not means.interruptions:
        return "<p>None was seen.</p>"
    rows = []
    for cut in means.interruptions[:MOST_LISTED]:
        names = [f.customer.name for f in findings if not cut.columns.isdisjoint(f.columns)]
        phases = ", ".join(written([k]) for k in sorted({means.points[column][1] for column in cut.columns}))
        who = f"all {len(names)}" if len(names) == len(findings) else some(sorted(names), most=5)
        rows.append((_local(cut.start, zone), _local(cut.end, zone), who, phases, number(cut.seconds / 60, 1)))
    more = len(means.interruptions) - MOST_LISTED
    return (
        "<p>Each ten-minute interval that an interruption touches is left out of its customers' statistics.</p>"
        + table(("From", "To", "Customers", "Phases", "Minutes"), rows, texts=4)
        + (f"<p>And {more} more.</p>" if more > 0 else "")
    )


def _local(time: float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(time, zone):%Y-%m-%d %H:%M}"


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
    tally = Counter(f.verdict for f in findings)
    counts = ", ".join(f"<b>{tally[verdict]} {verdict}</b>" for verdict in VERDICTS if tally[verdict])
    scales = {column: scale for f in findings for column, scale in zip(f.columns, f.scales.tolist(), strict=True)}
    volts = means.voltage[:, list(scales)] / list(scales.values())
    valid = int(np.isfinite(volts).any(axis=1).sum())
    cut = int((~np.isfinite(volts).any(axis=1) & means.interrupted.any(axis=1)).sum())
    plots = _voltage_plots(means, findings, scales, rule, zone) if valid else ""
    intervals = f"{valid} valid and {len(means.kva) - valid - cut} missing ten-minute intervals"
    intervals += f", and {cut} with an interruption" if cut else ""
    rows = []
    styles = [f"v{VERDICTS.index(f.verdict)}" for f in findings]
    for f in findings:
        figures = (number(value, 1) for value in (f.lowest, f.mean, f.highest))
        cells = (f.customer.name, f.customer.bus, f.verdict, *figures, f.under, f.over, number(f.outside_percent, 1))
        rows.append((*cells, f.valid, f.missing, number(f.minutes_without_supply, 0)))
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
{table(_HEADINGS, rows, 3, styles)}"""
    return document(f"Voltage report: {name}", body)
