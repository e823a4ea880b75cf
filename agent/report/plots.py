"""Plots as inline SVG, so that the report needs no plotting library and no other file.

Places are in percent of the plot. Its lines stretch to any width, while its text keeps its size.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from html import escape

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import DAY
from agent.monitoring.records import TEN_MINUTES

COLOURS = ("#b45309", "#0f766e", "#6d28d9")
#: So that lines differ in black and white too.
_STROKES = [
    f'stroke="{colour}" stroke-dasharray="{dashes}"'
    for colour, dashes in zip(COLOURS, ("none", "6 3", "1 3"), strict=True)
]
_LABEL_STEPS = (1, 3, 6, 12, 18, 36, 72, 144, 288, 1008, 2016, 4320, 8640, 17280)  # between labels, in ten minutes
MOST_LABELS = 7
LAST_LABEL_AT = 92  # percent; one further right would stick out
MARGIN_SHARE = 0.06  # of the range of the values, above and below them
SMALLEST_MARGIN = 0.5  # in the plot's unit
BAR_GAP = 0.5  # between items, in widths of a bar


class _Axis:
    def __init__(self, known: Reals, margin: float) -> None:
        self._low = float(known.min()) - margin
        self._high = float(known.max()) + margin

    def __call__(self, value: float) -> float:
        return round(100 * (self._high - float(value)) / (self._high - self._low), 2)

    def ticks(self) -> list[float]:
        """At round values, with no more than six steps across the axis."""
        span = self._high - self._low
        power = 10 ** math.floor(math.log10(span / 5))
        step = next(k * power for k in (1, 2, 5, 10) if k * power >= span / 6)
        return [k * step for k in range(math.ceil(self._low / step), math.floor(self._high / step) + 1)]


def _figure(y: _Axis, unit: str, shapes: Sequence[str], labels: Sequence[str], legend: Iterable[str]) -> str:
    grid = "".join(f'<path class="grid" d="M0 {y(tick)}H100"/>' for tick in y.ticks())
    ticks = "".join(f'<text x="-5" y="{y(t)}%" dy="4" text-anchor="end">{t:g} {unit}</text>' for t in y.ticks())
    caption = "".join(f"<span>{entry}</span>" for entry in legend)
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<svg role="img"><svg viewBox="0 0 100 100" preserveAspectRatio="none">{grid}{"".join(shapes)}</svg>'
        f"{ticks}{''.join(labels)}</svg></figure>"
    )


def _key(attributes: str, name: str) -> str:
    return f'<svg><path {attributes} d="M0 5H24"/></svg>{escape(name)}'


def _runs(chosen: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def _time_labels(times: Reals, x: Reals, zone: tzinfo) -> list[str]:
    """At round local times. A phone shows every third."""
    span = float(np.ptp(times))
    steps = [TEN_MINUTES * count for count in _LABEL_STEPS]
    step = next((seconds for seconds in steps if span / seconds <= MOST_LABELS), steps[-1])
    local = [datetime.fromtimestamp(time, zone) for time in times.tolist()]
    steps_passed = [moment.replace(tzinfo=UTC).timestamp() // step for moment in local]
    starts = np.flatnonzero(np.diff(steps_passed) > 0) + 1
    chosen = [k for k in starts.tolist() if x[k] < LAST_LABEL_AT]
    labels = []
    for count, k in enumerate(chosen or [0]):
        style = "minor" if count % 3 else ""
        is_midnight = local[k].hour == 0 and local[k].minute == 0
        pattern = "%d %b" if step >= DAY or is_midnight else "%H:%M"
        labels.append(
            f'<text class="{style}" x="{x[k]}%" y="100%" dy="18" text-anchor="middle">{local[k]:{pattern}}</text>'
        )
    return labels


def _polyline(x: Reals, y: _Axis, values: Reals) -> str:
    return "L".join(f"{at} {y(value)}" for at, value in zip(x.tolist(), values.tolist(), strict=True))


def _line_shape(x: Reals, y: _Axis, values: Reals, stroke: str) -> str:
    """Each piece ends in a stroke of no length, so that a lone value shows as a dot."""
    pieces = "".join(f"M{_polyline(x[run], y, values[run])}h0" for run in _runs(np.isfinite(values)))
    return f'<path class="line" {stroke} d="{pieces}"/>'


def _band_shape(x: Reals, y: _Axis, low: Reals, high: Reals, colour: str) -> str:
    areas = []
    for run in _runs(np.isfinite(low)):
        along_top = _polyline(x[run], y, high[run])
        back_along_bottom = _polyline(x[run][::-1], y, low[run][::-1])
        areas.append(f"M{along_top}L{back_along_bottom}z")
    return f'<path class="band" fill="{colour}" d="{"".join(areas)}"/>'


def _interruption_shape(x: Reals, interrupted: Mask) -> str:
    half_step = 50 / max(len(x) - 1, 1)
    areas = []
    for run in _runs(interrupted):
        left = max(x[run.start] - half_step, 0)
        right = min(x[run.stop - 1] + half_step, 100)
        areas.append(f"M{left:.2f} 0H{right:.2f}V100H{left:.2f}z")
    return f'<path class="cut" d="{"".join(areas)}"/>'


def time_plot(
    times: Reals,
    series: Mapping[str, Reals],
    limits: Sequence[float],
    unit: str,
    zone: tzinfo,
    *,
    bands: Sequence[Reals] = (),
    interrupted: Mask | None = None,
) -> str:
    """Lines with gaps where values are missing, and dashed limits. `bands` has the half-width of each line's."""
    lines = list(series.values())
    drawn = list(lines)
    for values, band in zip(lines, bands, strict=False):
        drawn += [values - band, values + band]
    finite = [values[np.isfinite(values)] for values in drawn]
    known = np.concatenate([*finite, limits])
    y = _Axis(known, max(float(np.ptp(known)) * MARGIN_SHARE, SMALLEST_MARGIN))
    x = (100 * (times - times[0]) / max(float(np.ptp(times)), 1)).round(2)

    shapes = []
    legend = [_key(f'class="line" {stroke}', name) for name, stroke in zip(series, _STROKES, strict=False)]
    if interrupted is not None and interrupted.any():
        shapes.append(_interruption_shape(x, interrupted))
        legend.append(_key('stroke="#ccd" stroke-width="10"', "interruption"))
    for values, band, colour in zip(lines, bands, COLOURS, strict=False):
        shapes.append(_band_shape(x, y, values - band, values + band, colour))
    for limit in limits:
        shapes.append(f'<path class="limit" d="M0 {y(limit)}H100"/>')
    for values, stroke in zip(lines, _STROKES, strict=False):
        shapes.append(_line_shape(x, y, values, stroke))
    if bands:
        legend.append("shade: 95% band")
    if limits:
        figures = " and ".join(f"{limit:.4g}" for limit in limits)
        legend.append(_key('class="limit"', f"{figures} {unit}"))
    return _figure(y, unit, shapes, _time_labels(times, x, zone), legend)


def bar_plot(series: Mapping[str, Reals], unit: str) -> str:
    """Bars from zero, with those of each item side by side."""
    y = _Axis(np.concatenate([[0, 1e-3], *series.values()]), 0)
    items = max(map(len, series.values()))
    bars_per_item = len(series) + BAR_GAP
    width = 100 / items / bars_per_item
    shapes = []
    legend = []
    for k, ((name, values), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        lefts = width * (k + bars_per_item * np.arange(len(values)))
        bars = (f"M{left:.2f} {y(0)}V{y(value)}h{width:.3f}V{y(0)}z" for left, value in zip(lefts, values, strict=True))
        shapes.append(f'<path fill="{colour}" d="{"".join(bars)}"/>')
        legend.append(_key(f'stroke="{colour}" stroke-width="10"', name))
    return _figure(y, unit, shapes, [], legend)
