"""Plots as inline SVG, so that the report needs no plotting library and no other file."""

import math
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, tzinfo
from html import escape

import numpy as np

from agent.arrays import Reals

WIDTH, HEIGHT, LEFT, TOP, BOTTOM = 900, 250, 62, 28, 226
COLOURS = ("#b45309", "#0f766e", "#6d28d9")


def _ticks(low: float, high: float) -> list[float]:
    power = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(k * power for k in (1, 2, 5, 10) if k * power >= (high - low) / 6)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _axis(known: Reals, unit: str, margin: float) -> tuple[Callable[[float], float], list[str]]:
    """The height of a value, and the grid."""
    low, high = float(known.min()) - margin, float(known.max()) + margin

    def y(value: float) -> float:
        return round(BOTTOM - (value - low) / (high - low) * (BOTTOM - TOP), 1)

    return y, [
        f'<path class="grid" d="M{LEFT} {y(tick)}H{WIDTH}"/>'
        f'<text x="{LEFT - 5}" y="{y(tick) + 4}" text-anchor="end">{tick:g} {unit}</text>'
        for tick in _ticks(low, high)
    ]


def _picture(parts: Sequence[str], names: Iterable[str]) -> str:
    legend = (
        f'<text x="{LEFT + 170 * k}" y="14" style="fill:{colour}">■ {escape(name)}</text>'
        for k, (name, colour) in enumerate(zip(names, COLOURS, strict=False))
    )
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img">{"".join([*parts, *legend])}</svg>'


def time_plot(times: Reals, series: dict[str, Reals], limits: Sequence[float], unit: str, zone: tzinfo) -> str:
    """Lines with gaps where values are missing, and dashed limits."""
    known = np.concatenate([*(values[np.isfinite(values)] for values in series.values()), limits])
    (y, parts), span = _axis(known, unit, max(float(np.ptp(known)) * 0.06, 0.5)), max(float(np.ptp(times)), 1)

    def x(time: float) -> float:
        return round(float(LEFT + (time - times[0]) / span * (WIDTH - LEFT - 40)), 1)

    every = 144 * math.ceil(len(times) / 1152) if len(times) > 300 else 6 * math.ceil(len(times) / 48)
    for time in times[::every].tolist():
        label = datetime.fromtimestamp(time, zone).strftime("%d %b" if every >= 144 else "%d %b %H:%M")
        parts.append(f'<text x="{x(time)}" y="{HEIGHT - 6}" text-anchor="middle">{label}</text>')
    parts += [f'<path class="limit" d="M{LEFT} {y(limit)}H{WIDTH}"/>' for limit in limits]
    for values, colour in zip(series.values(), COLOURS, strict=False):
        steps, pen = [], "M"
        for time, value in zip(times.tolist(), values.tolist(), strict=True):
            if not math.isnan(value):
                steps.append(f"{pen}{x(time)} {y(value)}" + "h0" * (pen == "M"))
            pen = "M" if math.isnan(value) else "L"
        parts.append(f'<path class="line" stroke="{colour}" d="{"".join(steps)}"/>')
    return _picture(parts, series)


def bar_plot(series: dict[str, Reals], unit: str) -> str:
    """Bars from zero, with those of each item side by side."""
    known = np.concatenate([[0, 1e-3], *series.values()])
    (y, parts), items = _axis(known, unit, 0), max(map(len, series.values()))
    width = (WIDTH - LEFT) / items / (len(series) + 0.5)
    for k, (values, colour) in enumerate(zip(series.values(), COLOURS, strict=False)):
        lefts = LEFT + width * (k + (len(series) + 0.5) * np.arange(len(values)))
        bars = (f"M{left:.1f} {y(0)}V{y(value)}h{width:.2f}V{y(0)}z" for left, value in zip(lefts, values, strict=True))
        parts.append(f'<path fill="{colour}" d="{"".join(bars)}"/>')
    return _picture(parts, series)
