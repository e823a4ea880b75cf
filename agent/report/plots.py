"""Time plots as inline SVG, so that the report needs no plotting library and no other file."""

import math
from collections.abc import Sequence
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


def time_plot(times: Reals, series: dict[str, Reals], limits: Sequence[float], unit: str, zone: tzinfo) -> str:
    """Lines with gaps where values are missing, and dashed limits."""
    known = np.concatenate([*(values[np.isfinite(values)] for values in series.values()), limits])
    margin = max(float(np.ptp(known)) * 0.06, 0.5)
    low, high, span = float(known.min()) - margin, float(known.max()) + margin, max(float(np.ptp(times)), 1)

    def x(time: float) -> float:
        return round(float(LEFT + (time - times[0]) / span * (WIDTH - LEFT - 40)), 1)

    def y(value: float) -> float:
        return round(BOTTOM - (value - low) / (high - low) * (BOTTOM - TOP), 1)

    parts = []
    for tick in _ticks(low, high):
        parts.append(f'<path class="grid" d="M{LEFT} {y(tick)}H{WIDTH}"/>')
        parts.append(f'<text x="{LEFT - 5}" y="{y(tick) + 4}" text-anchor="end">{tick:g} {unit}</text>')
    every = 144 * math.ceil(len(times) / 1152) if len(times) > 300 else 6 * math.ceil(len(times) / 48)
    for time in times[::every].tolist():
        label = datetime.fromtimestamp(time, zone).strftime("%d %b" if every >= 144 else "%d %b %H:%M")
        parts.append(f'<text x="{x(time)}" y="{HEIGHT - 6}" text-anchor="middle">{label}</text>')
    parts += [f'<path class="limit" d="M{LEFT} {y(limit)}H{WIDTH}"/>' for limit in limits]
    for k, ((name, values), colour) in enumerate(zip(series.items(), COLOURS, strict=False)):
        steps, pen = [], "M"
        for time, value in zip(times.tolist(), values.tolist(), strict=True):
            if not math.isnan(value):
                steps.append(f"{pen}{x(time)} {y(value)}" + "h0" * (pen == "M"))
            pen = "M" if math.isnan(value) else "L"
        parts.append(f'<path class="line" stroke="{colour}" d="{"".join(steps)}"/>')
        parts.append(f'<text x="{LEFT + 170 * k}" y="14" style="fill:{colour}">■ {escape(name)}</text>')
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img">{"".join(parts)}</svg>'
