"""A calibration's findings, as lines for the records office and as one HTML page."""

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
    words = {"line": "line {!r}: its impedance", "R": "cable {!r}: R", "X": "cable {!r}: X"}
    turned = ", ".join(f"their phase {old} is its phase {new}" for old, new in found.turned.items())
    listed = {
        "Check this first": [
            f"nearly all records differ from the transformer's meter in the same way: {turned}. The records may be "
            "right. Check the meter's wiring and phase_order before you change them"
        ]
        * bool(turned),
        "Phases": [
            f"{move.customer}: phase {move.phase}"
            + (f", not {move.recorded}" if move.recorded else "")
            + f" ({100 * move.probability:.1f}% sure"
            + ("" if move.metered else ", without a smart meter")
            + ")"
            for move in sorted(found.moves, key=lambda move: -move.probability)
        ],
        "Phases to check on site": [f"under 80% sure: {some(found.unsure, most=30)}"] * bool(found.unsure),
        "Impedances": [
            f"{words[change.what].format(change.name)} is {change.factor:.2f} ± {2 * change.sd * change.factor:.2f} "
            "times the recorded one"
            for change in found.changes
        ],
        "Meters": _meters(found),
        "Load that no customer explains": [
            f"{abs(watts) / 1000:.1f} kW of {'load' if watts > 0 else 'generation'} on average, "
            f"on {f'phase {phase}' if phase else 'all phases together'}. Look for a connection that the records lack"
            for phase, watts in found.unexplained.items()
        ],
    }
    return {heading: lines for heading, lines in listed.items() if lines}


def _meters(found: Findings) -> list[str]:
    def clock(seconds: float) -> str:
        return f"{abs(seconds) / 60:g} minutes {'ahead of' if seconds > 0 else 'behind'} the transformer's meter"

    lines = [
        f"all {what} data is {clock(lag)}. Check its time zone and --stamp, and import it again"
        for what, lag in found.file_lags.items()
        if lag
    ]
    lines += [
        f"{name}: its power does not show at this transformer, so another probably feeds it" for name in found.foreign
    ]
    lines += [f"{name}: its voltage does not follow this network's, and was not used" for name in found.unfit]
    lags = {meter.customer: meter.lag for meter in found.meters if meter.lag} | found.power_lags
    lines += [f"{name}: its clock is {clock(lag)}" for name, lag in lags.items()]
    orders: dict[str, list[VoltageMeter]] = {}
    for meter in found.meters:
        if meter.number not in (0, family_of(meter.phase).index(meter.phase) + 1):
            orders.setdefault(meter.customer, []).append(meter)
    lines += [
        f"{name}: " + ", ".join(f"input {m.number} is phase {m.phase}" for m in each) for name, each in orders.items()
    ]
    return lines + [
        f"{_name(m)}: its voltage reads {100 * m.gain:+.1f}%" for m in found.meters if abs(m.gain) > NOTABLE_GAIN
    ]


def _name(meter: VoltageMeter) -> str:
    return meter.customer + (f".{meter.number}" if meter.number else "")


def calibration_report(found: Findings, zone: tzinfo) -> str:
    parts = [f"<p>{escape(line)}</p>" for line in summary(found)]
    for heading, lines in (sections(found) or {"Changes": ["The data shows nothing wrong in the records"]}).items():
        parts.append(f"<h2>{heading}</h2><ul>{''.join(f'<li>{escape(line)}.</li>' for line in lines)}</ul>")
    sureness = np.sort([100 * max(c.phase_probability) for c in found.network.customers if c.phase_probability])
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
    rows = [(_name(m), m.phase, f"{100 * m.gain:+.2f}", *(f"{v:.2f}" for v in misfit(m))) for m in meters]
    return [*parts, "<h2>Meters' voltages</h2>", table(headings, rows, texts=2)]
