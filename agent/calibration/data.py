"""Smart meters' and the transformer's measurements, side by side on one grid of intervals."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.loads.history import DAY, DayRecord, resample
from agent.loads.series import ACTIVE, REACTIVE, VOLTAGE, split_series, transformer_series
from agent.measurements.currents import agree
from agent.measurements.elements import Elements
from agent.measurements.reading import LINE_VOLTS, NOTHING, VOLTS, ByPhase
from agent.measurements.series import Readings, rows_before, time_at
from agent.measurements.threewire import to_fermat_point, with_star_point
from agent.network.model import Customer
from agent.network.supply import Supply

FINEST = 96  # intervals a day
COVERED = 0.7  # of an interval, by readings
OUTLYING_DROP = 3.0  # times the usual largest deviation of a meter's drop
OUTLYING_VOLTS = 2.0  # beyond that
LOWEST_LIVE = 0.7  # of nominal voltage; a mean outside these two is an outage or an error
HIGHEST_LIVE = 1.3
SPARE_WATTS = 20e3  # that one customer may draw beyond twice the transformer's peak


class Input(NamedTuple):
    """One voltage that a smart meter records."""

    customer: int
    number: int  # as the meter counts its inputs; 0 if it has only one


@dataclass(frozen=True)
class MeterData:
    """Arrays have a row for each interval, and NaN in gaps."""

    supply: Supply
    start: float
    step: float  # seconds
    active: Reals  # (intervals, customers), in W
    reactive: Reals  # in var
    inputs: tuple[Input, ...]
    voltage: Reals  # (intervals, inputs)
    busbar: Reals  # (intervals, phases), in V
    total_active: Reals  # (intervals, phases): through the transformer
    total_reactive: Reals
    unclear: tuple[str, ...] = ()  # customers with one voltage for several phases; it may be any of them, or their mean

    @property
    def times(self) -> Reals:
        return self.start + self.step * np.arange(len(self.busbar))

    def at_busbar(self, phases: Iterable[int]) -> Reals:
        """(intervals, phases): its voltage on each of those."""
        return np.asarray(np.abs(self.busbar @ self.supply.per_volt(phases).T))

    @property
    def usable(self) -> Mask:
        """The intervals for which the transformer's meter gives every phase's V and P."""
        return np.asarray(np.isfinite(self.busbar + self.total_active).all(axis=1))


def shifted(values: Reals, lag: int) -> Reals:
    """Undo a clock that is `lag` intervals ahead."""
    moved = np.full_like(values, np.nan)
    moved[max(-lag, 0) : len(values) - max(lag, 0)] = values[max(lag, 0) : len(values) - max(-lag, 0)]
    return moved


def changes(values: Reals) -> Reals:
    """From one interval to the next; zero where that is unknown."""
    return np.asarray(np.nan_to_num(np.diff(values, axis=0)))


def _by_phase(values: Reals, supply: Supply) -> Reals:
    """Readings as the estimator takes them."""
    if supply.neutral and len(supply.phases) == 3:
        return values
    rows = map(Elements(supply, at_transformer=True).sorted, values.tolist())
    if supply.neutral:
        return np.array([*rows])
    restated = (with_star_point(row, to_fermat_point(*row[LINE_VOLTS]), supply) for row in rows)
    return np.array([NOTHING if faulty_cts else row for row, faulty_cts in restated])


def interval_means(readings: Readings, supply: Supply) -> list[DayRecord]:
    """The transformer's series, as a gateway stores them. A reading stands until the next, if that is due."""
    records = list[DayRecord]()
    row = 0
    interval = readings.interval
    while row < len(readings.times):
        day = int(time_at(readings.times, row) // DAY)
        own = readings.between(day * DAY - interval, (day + 1) * DAY + interval)
        records += _day_means(day, own.times[:], _by_phase(own.values[:], supply), interval, supply)
        row = rows_before(readings.times, (day + 1) * DAY)
    return records


def _day_means(day: int, times: Reals, values: Reals, interval: float, supply: Supply) -> list[DayRecord]:
    count = min(FINEST, max(round(DAY / interval), 1))
    if DAY % count or FINEST % count:
        count = math.gcd(count, FINEST)
    channels = ByPhase.of(supply.phases)
    volts = values[:, channels.volts]
    amperes = np.abs(values[:, channels.amperes])
    watts = values[:, channels.watts]
    var = values[:, channels.vars]
    with np.errstate(all="ignore"):
        implied = np.hypot(watts, np.nan_to_num(var)) / volts
        right = (np.isnan(amperes) | agree(amperes, implied, 0.0)) & _live(volts, supply.voltage)
    step = DAY / count
    holds = np.minimum(np.diff(times, append=np.inf), interval)
    edges = day * DAY + step * np.arange(count + 1)
    ends = np.column_stack([times, times + holds]).ravel()

    def integral(rate: Reals) -> Reals:
        """For each interval, of what each reading holds."""
        after = np.cumsum(rate * holds)
        return np.diff(np.interp(edges, ends, np.column_stack([after - rate * holds, after]).ravel()))

    # The smart meters' means include an outage, but the live readings' would not.
    dead_phases = (volts < LOWEST_LIVE * supply.voltage).sum(axis=1)
    outage = integral(dead_phases.astype(float)) > 1e-3
    records = list[DayRecord]()
    for kind, columns in (("v", volts), ("p", watts), ("q", var)):
        for phase, column, good in zip(supply.phases, columns.T, right.T, strict=True):
            known = good & np.isfinite(column)
            seconds = integral(known.astype(float))
            is_covered = (seconds >= COVERED * step) & ~outage
            means = integral(np.where(known, column, 0)) / np.where(is_covered, seconds, np.nan)
            records.append((transformer_series(f"{kind}{phase}"), day, means.astype(np.float32)))
    return records


def as_readings(data: MeterData) -> Readings:
    """The transformer's means, to replay where no readings are at hand."""
    supply = data.supply
    values = np.tile(NOTHING, (len(data.times), 1))
    own = ByPhase.of(supply.phases)
    watts = data.total_active
    var = data.total_reactive
    values[:, own.volts] = data.busbar
    values[:, own.amperes] = np.hypot(watts, var) / data.busbar
    if not supply.neutral:  # a meter would have measured against the centre of the triangle
        phasors = data.busbar * supply.phase_frames
        to_centre = (watts + 1j * var) * (1 - phasors.mean(axis=1, keepdims=True) / phasors)
        values[:, VOLTS] = np.nan
        values[:, LINE_VOLTS] = data.at_busbar(supply.pairs)
        watts = to_centre.real
        var = to_centre.imag
    values[:, own.watts] = watts
    values[:, own.vars] = var
    return Readings(data.times[data.usable], values[data.usable])


def _live(volts: Reals, nominal_voltage: Reals | float) -> Mask:
    return (volts > LOWEST_LIVE * nominal_voltage) & (volts < HIGHEST_LIVE * nominal_voltage)


def _without_outliers(volts: Reals, busbar: Reals) -> Reals:
    """A mean that an outage or an error has spoiled would outweigh weeks of good ones."""
    for column, at_busbar in zip(volts.T, busbar.T, strict=True):
        drop = column - at_busbar
        known = np.isfinite(drop)
        if known.any():
            deviation = np.abs(drop - np.median(drop[known]))
            column[deviation > OUTLYING_DROP * np.quantile(deviation[known], 0.95) + OUTLYING_VOLTS] = np.nan
    return volts


def shared_days(records: Iterable[tuple[str, int]], start: float | None, end: float | None, most: int) -> list[int]:
    """The UTC days of the latest stretch that has both the transformer's and the customers' series."""
    transformer = set[int]()
    customers = set[int]()
    for series, day in records:
        if (start or -math.inf) < (day + 1) * DAY and day * DAY < (end or math.inf):
            name, _ = split_series(series)
            if name:
                customers.add(day)
            else:
                transformer.add(day)
    both = sorted(transformer & customers)
    if not both:
        return []
    first = max(both[0], both[-1] - most + 1)
    return list(range(first, both[-1] + 1))


def _columns(
    records: Sequence[DayRecord], customers: Container[str], days: Sequence[int]
) -> tuple[dict[tuple[str, str], Reals], int]:
    """Each series (days, intervals), by customer and quantity, and the intervals that a day has."""
    wanted = []
    lengths: dict[tuple[bool, str], Counter[int]] = defaultdict(Counter)  # of the records of each kind of series
    for series, day, values in records:
        name, quantity = split_series(series)
        is_transformer = not name
        if days[0] <= day <= days[-1] and (is_transformer or name in customers):
            wanted.append((name, quantity, day, values))
            lengths[is_transformer, quantity[0]][len(values)] += 1
    usual_lengths = [counted.most_common(1)[0][0] for counted in lengths.values()]
    count = min(FINEST, *usual_lengths)
    columns: dict[tuple[str, str], Reals] = {}
    for name, quantity, day, values in wanted:
        column = columns.setdefault((name, quantity), np.full((len(days), count), np.nan))
        column[day - days[0]] = resample(values, count)
    return columns, count


def gather(
    customers: Sequence[Customer],
    records: Sequence[DayRecord],
    days: Sequence[int],
    supply: Supply,
    *,
    period: tuple[float | None, float | None] = (None, None),
) -> MeterData:
    """Lay out some days in a row, at the coarsest interval that any kind of series usually has."""
    place = {customer.name.lower(): k for k, customer in enumerate(customers)}
    columns, count = _columns(records, place, days)
    times = days[0] * DAY + DAY / count * np.arange(len(days) * count)
    start, end = period
    within = (times >= (start or -math.inf)) & (times + DAY / count <= (end or math.inf))

    def table(keys: Sequence[tuple[str, str]]) -> Reals:
        found = np.full((within.sum(), len(keys)), np.nan)
        for k, key in enumerate(keys):
            if key in columns:
                found[:, k] = columns[key].ravel()[within]
        return found

    def of_transformer(quantity: str) -> Reals:
        return table([("", f"{quantity}{phase}") for phase in supply.phases])

    voltages = []
    unclear = []
    for name, quantity in sorted(columns):
        if not name or not quantity.startswith(VOLTAGE):
            continue
        if quantity == VOLTAGE and len(customers[place[name]].phases) > 1:
            unclear.append(name)
        else:
            voltages.append((name, quantity))
    volts = table(voltages)
    total_active = of_transformer(ACTIVE)
    busbar = of_transformer(VOLTAGE)
    busbar = np.where(_live(busbar, supply.voltage), busbar, np.nan)
    active = table([(name, ACTIVE) for name in place])
    nominal = np.abs(supply.nominal(customers[place[name]].phases[0] for name, _ in voltages))
    usual = np.outer(busbar.mean(axis=1), nominal / supply.voltage)
    most_watts = 2 * np.nan_to_num(np.abs(total_active)).sum(axis=1).max(initial=0) + SPARE_WATTS
    return MeterData(
        supply=supply,
        start=float(times[within.argmax()]),
        step=DAY / count,
        active=np.where(np.abs(active) < most_watts, active, np.nan),
        reactive=table([(name, REACTIVE) for name in place]),
        inputs=tuple(Input(place[name], int(quantity[1:] or 0)) for name, quantity in voltages),
        voltage=_without_outliers(np.where(_live(volts, nominal), volts, np.nan), usual),
        busbar=busbar,
        total_active=total_active,
        total_reactive=of_transformer(REACTIVE),
        unclear=tuple(customers[place[name]].name for name in unclear),
    )
