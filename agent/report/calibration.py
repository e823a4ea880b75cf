"""A calibration's findings, as lines for the records office and as one HTML page."""

from collections.abc import Iterable
from datetime import tzinfo
from html import escape

import numpy as np

from agent.calibration.findings import Findings, VoltageMeter
from agent.errors import some
from agent.moments import iso
from agent.network.supply import family_of
from agent.report.document import document, table
from agent.report.plots import bar_plot, time_plot

NOTABLE_GAIN = 0.01
PLOTTED_METERS = 3
PLOTTED_SECONDS = 2 * 86_400


def misfit(meter: VoltageMeter) -> tuple[float, float]:
    """The standard deviation of what the load flow leaves of its voltage, before and after."""
    return float(np.nanstd(meter.measured - meter.before)), float(np.nanstd(meter.measured - meter.after))


def summary(found: Findings) -> list[str]:
    voltages = len({meter.customer for meter in found.meters})
    lines = [
        f"Calibrated on {iso(found.times[0])} to {iso(found.times[-1])}. Of {len(found.network.customers)} customers, "
        f"{found.metered} gave their power and {voltages} their voltage."
    ]
    if not found.meters:
        return [*lines, "Without voltages the impedances stay as recorded."]
    before, after = np.mean([misfit(meter) for meter in found.meters], axis=0)
    return [
        *lines,
        f"A load flow missed those voltages by {before:.2f} V before, and misses them by {after:.2f} V now.",
    ]


def sections(found: Findings) -> dict[str, list[str]]:
    """What to act on, under its headings. Empty ones are left out."""
    listed = {
        "Check this first": _turned_phases(found),
        "Phases": _moved_customers(found),
        "Phases to check on site": _unsure_customers(found),
        "Impedances": _impedances(found),
        "Meters": _meters(found),
        "Load that no customer explains": _unexplained_load(found),
    }
    return {heading: lines for heading, lines in listed.items() if lines}


def _turned_phases(found: Findings) -> list[str]:
    if not found.turned:
        return []
    turned = ", ".join(f"their phase {old} is its phase {new}" for old, new in found.turned.items())
    return [
        f"nearly all records differ from the transformer's meter in the same way: {turned}. The records may be "
        "right. Check the meter's wiring and phase_order before you change them"
    ]


def _moved_customers(found: Findings) -> list[str]:
    lines = []
    for move in sorted(found.moves, key=lambda move: -move.probability):
        phase = f"phase {move.phase}"
        if move.recorded:
            phase += f", not {move.recorded}"
        sureness = f"{100 * move.probability:.1f}% sure"
        if not move.metered:
            sureness += ", without a smart meter"
        lines.append(f"{move.customer}: {phase} ({sureness})")
    return lines


def _unsure_customers(found: Findings) -> list[str]:
    if not found.unsure:
        return []
    return [f"under 80% sure: {some(found.unsure, most=30)}"]


def _impedances(found: Findings) -> list[str]:
    subjects = {"line": "line {!r}: its impedance", "R": "cable {!r}: R", "X": "cable {!r}: X"}
    lines = []
    for change in found.changes:
        subject = subjects[change.what].format(change.name)
        band = 2 * change.sd * change.factor
        lines.append(f"{subject} is {change.factor:.2f} ± {band:.2f} times the recorded one")
    return lines


def _unexplained_load(found: Findings) -> list[str]:
    lines = []
    for phase, watts in found.unexplained.items():
        what = "load" if watts > 0 else "generation"
        where = f"phase {phase}" if phase else "all phases together"
        lines.append(
            f"{abs(watts) / 1000:.1f} kW of {what} on average, on {where}. Look for a connection that the records lack"
        )
    return lines


def _meters(found: Findings) -> list[str]:
    lines = []
    for what, lag in found.file_lags.items():
        if lag:
            lines.append(f"all {what} data is {_clock(lag)}. Check its time zone and --stamp, and import it again")
    for name in found.foreign:
        lines.append(f"{name}: its power does not show at this transformer, so another probably feeds it")
    for name in found.unfit:
        lines.append(f"{name}: its voltage does not follow this network's, and was not used")
    lags = {meter.customer: meter.lag for meter in found.meters if meter.lag} | found.power_lags
    for name, lag in lags.items():
        lines.append(f"{name}: its clock is {_clock(lag)}")
    lines += _swapped_inputs(found.meters)
    for meter in found.meters:
        if abs(meter.gain) > NOTABLE_GAIN:
            lines.append(f"{_name(meter)}: its voltage reads {100 * meter.gain:+.1f}%")
    return lines


def _clock(seconds_ahead: float) -> str:
    side = "ahead of" if seconds_ahead > 0 else "behind"
    return f"{abs(seconds_ahead) / 60:g} minutes {side} the transformer's meter"


def _swapped_inputs(meters: Iterable[VoltageMeter]) -> list[str]:
    """A meter with a single input has the number 0."""
    swapped: dict[str, list[str]] = {}
    for meter in meters:
        usual_input = family_of(meter.phase).index(meter.phase) + 1
        if meter.number not in (0, usual_input):
            swapped.setdefault(meter.customer, []).append(f"input {meter.number} is phase {meter.phase}")
    return [f"{customer}: {', '.join(inputs)}" for customer, inputs in swapped.items()]


def _name(meter: VoltageMeter) -> str:
    return f"{meter.customer}.{meter.number}" if meter.number else meter.customer


def calibration_report(found: Findings, zone: tzinfo) -> str:
    parts = [f"<p>{escape(line)}</p>" for line in summary(found)]
    listed = sections(found) or {"Changes": ["The data shows nothing wrong in the records"]}
    for heading, lines in listed.items():
        items = "".join(f"<li>{escape(line)}.</li>" for line in lines)
        parts.append(f"<h2>{heading}</h2><ul>{items}</ul>")
    probabilities = [customer.phase_probability for customer in found.network.customers]
    sureness = np.sort([100 * max(by_phase) for by_phase in probabilities if by_phase])
    if len(sureness):
        recorded = np.sort(found.recorded_sureness) * 100
        parts.append("<h2>How sure each customer's phase is, least sure first</h2>")
        parts.append(bar_plot({"before": recorded, "after": sureness}, "%"))
    if found.meters:
        parts += _voltage_plots(found, zone)
    return document(f"Calibration: {found.network.name}", "".join(parts))


def _voltage_plots(found: Findings, zone: tzinfo) -> list[str]:
    meters = sorted(found.meters, key=lambda meter: -misfit(meter)[0])
    before, after = np.array([misfit(meter) for meter in meters]).T
    parts = [
        "<h2>By how much the load flow misses each meter, worst first</h2>",
        bar_plot({"before": before, "after": after}, "V"),
    ]
    shown = found.times > found.times[-1] - PLOTTED_SECONDS
    for meter in meters[:PLOTTED_METERS]:
        series = {"before": meter.before[shown], "after": meter.after[shown], "measured": meter.measured[shown]}
        parts += [
            f"<h2>The last two days at {escape(_name(meter))}</h2>",
            time_plot(found.times[shown], series, [], "V", zone),
        ]
    headings = "Meter", "Phase", "Gain, %", "Missed before, V", "Missed after, V"
    rows = [
        (_name(meter), meter.phase, f"{100 * meter.gain:+.2f}", f"{missed_before:.2f}", f"{missed_after:.2f}")
        for meter, missed_before, missed_after in zip(meters, before, after, strict=True)
    ]
    return [*parts, "<h2>Meters' voltages</h2>", table(headings, rows, texts=2)]
