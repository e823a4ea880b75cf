"""Plots as inline SVG, so that the report needs no plotting library and no other file.

Places are in percent of the plot. Its lines stretch to any width, while its text keeps its size.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, tzinfo
from html import escape

import numpy as np

from agent.arrays import Mask, Reals

COLOURS = ("#b45309", "#0f766e", "#6d28d9")
#: So that lines differ in black and white too.
_LOOKS = [
    f'stroke="{colour}" stroke-dasharray="{dashes}"'
    for colour, dashes in zip(COLOURS, ("none", "6 3", "1 3"), strict=True)
]
_STEPS = (1, 3, 6, 12, 18, 36, 72, 144, 288, 1008, 2016, 4320, 8640, 17280)  # between labels, in ten minutes
MOST_LABELS = 7


class _Axis:
    def __init__(self, known: Reals, margin: float) -> None:
        self._low = float(known.min()) - margin
        self._high = float(known.max()) + margin

    def __call__(self, value: float) -> float:
        return round(100 * (self._high - float(value)) / (self._high - self._low), 2)

    def ticks(self) -> list[float]:
        low = self._low
        high = self._high
        power = 10 ** math.floor(math.log10((high - low) / 5))
        step = next(k * power for k in (1, 2, 5, 10) if k * power >= (high - low) / 6)
        return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _figure(y: _Axis, unit: str, shapes: Sequence[str], labels: Sequence[str], legend: Iterable[str]) -> str:
    grid = "".join(f'<path class="grid" d="M0 {y(tick)}H100"/>' for tick in y.ticks())
    ticks = "".join(f'<text x="-5" y="{y(t)}%" dy="4" text-anchor="end">{t:g} {unit}</text>' for t in y.ticks())
    return (
        f"<figure><figcaption>{''.join(f'<span>{entry}</span>' for entry in legend)}</figcaption>"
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
    step = 600 * next((step for step in _STEPS if span / (600 * step) <= MOST_LABELS), _STEPS[-1])
    local = [datetime.fromtimestamp(time, zone) for time in times.tolist()]
    starts = np.diff([moment.replace(tzinfo=UTC).timestamp() // step for moment in local])
    chosen = [k for k in (np.flatnonzero(starts > 0) + 1).tolist() if x[k] < 92] or [0]
    return [
        f'<text class="{"minor" * (count % 3 > 0)}" x="{x[k]}%" y="100%" dy="18" text-anchor="middle">'
        f"{local[k]:{'%H:%M' if step < 86_400 and (local[k].hour or local[k].minute) else '%d %b'}}</text>"
        for count, k in enumerate(chosen)
    ]


def time_plot(
    times: Reals,
    series: Mapping[str, Reals],
    limits: Sequence[float],
    unit: str,
    zone: tzinfo,
    bands: Sequence[Reals] = (),
    interrupted: Mask | None = None,
) -> str:
    """Lines with gaps where values are missing, and dashed limits. `bands` has the half-width of each line's."""
    lines = list(series.values())
    edges = [values + side * band for values, band in zip(lines, bands, strict=False) for side in (-1, 1)]
    known = np.concatenate([*(values[np.isfinite(values)] for values in (*lines, *edges)), limits])
    y = _Axis(known, max(float(np.ptp(known)) * 0.06, 0.5))
    x = (100 * (times - times[0]) / max(float(np.ptp(times)), 1)).round(2)

    def way(xs: Reals, values: Reals) -> str:
        return "L".join(f"{at} {y(value)}" for at, value in zip(xs.tolist(), values.tolist(), strict=True))

    shapes = []
    legend = [_key(f'class="line" {look}', name) for name, look in zip(series, _LOOKS, strict=False)]
    if interrupted is not None and interrupted.any():
        half = 50 / max(len(times) - 1, 1)
        sides = ((max(x[run.start] - half, 0), min(x[run.stop - 1] + half, 100)) for run in _runs(interrupted))
        cuts = (f"M{left:.2f} 0H{right:.2f}V100H{left:.2f}z" for left, right in sides)
        shapes.append(f'<path class="cut" d="{"".join(cuts)}"/>')
        legend.append(_key('stroke="#ccd" stroke-width="10"', "interruption"))
    for values, band, colour in zip(lines, bands, COLOURS, strict=False):
        low = values - band
        high = values + band
        areas = (f"M{way(x[r], high[r])}L{way(x[r][::-1], low[r][::-1])}z" for r in _runs(np.isfinite(low)))
        shapes.append(f'<path class="band" fill="{colour}" d="{"".join(areas)}"/>')
    shapes += [f'<path class="limit" d="M0 {y(limit)}H100"/>' for limit in limits]
    for values, look in zip(lines, _LOOKS, strict=False):
        pieces = (f"M{way(x[run], values[run])}h0" for run in _runs(np.isfinite(values)))
        shapes.append(f'<path class="line" {look} d="{"".join(pieces)}"/>')
    legend += ["shade: 95% band"] * bool(bands)
    legend += [_key('class="limit"', " and ".join(f"{limit:.4g}" for limit in limits) + f" {unit}")] * bool(limits)
    return _figure(y, unit, shapes, _time_labels(times, x, zone), legend)


def bar_plot(series: Mapping[str, Reals], unit: str) -> str:
    """Bars from zero, with those of each item side by side."""
    y = _Axis(np.concatenate([[0, 1e-3], *series.values()]), 0)
    items = max(map(len, series.values()))
    width = 100 / items / (len(series) + 0.5)
    shapes = []
    legend = []
    for k, ((name, values), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        lefts = width * (k + (len(series) + 0.5) * np.arange(len(values)))
        bars = (f"M{left:.2f} {y(0)}V{y(value)}h{width:.3f}V{y(0)}z" for left, value in zip(lefts, values, strict=True))
        shapes.append(f'<path fill="{colour}" d="{"".join(bars)}"/>')
        legend.append(_key(f'stroke="{colour}" stroke-width="10"', name))
    return _figure(y, unit, shapes, [], legend)
