"""Choose where voltage sensors would narrow the band most."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import ROTATION, Indices, Phasors, Reals
from agent.estimation.learned_layer import REACTIVE_RATIO, REACTIVE_SPREAD
from agent.estimation.meter_filter import LEVEL_SD
from agent.loads.profiles import Profiles
from agent.measurements.sensing import Place, Signal
from agent.network.feeder import Feeder
from agent.network.sweep import voltage_changes

TIMES_OF_DAY = 8
MOST_POINTS = 800  # on a larger feeder, an even sample stands for all
SENSOR_SD = 1.5 * Place.voltage_sd  # with some room for an offset that is not fully learned


@dataclass(frozen=True)
class Suggestion:
    bus: str
    phase: int
    before: float  # the mean standard deviation over customers and times of day, in volts
    after: float


def suggest(
    feeder: Feeder, profiles: Profiles, existing: Sequence[Signal], count: int, scale: float
) -> list[Suggestion]:
    """Greedy: each sensor goes where it helps most, given the meter, the existing sensors and those chosen before."""
    points = sorted(set(zip(feeder.terminal_bus.tolist(), feeder.terminal_phase.tolist(), strict=True)))
    points = points[:: len(points) // MOST_POINTS + 1]
    voltages = [(signal.bus, signal.phase) for signal in existing if signal.kind == "v"]
    rows = _voltage_rows(feeder, *np.array(points + voltages).T)
    flows = [(feeder.terminal_phase == k, turn) for k in range(3) for turn in (1, -1j)]
    flows += [(signal.terminals(feeder), 1 if signal.kind == "p" else -1j) for signal in existing if signal.kind != "v"]
    rows = (
        np.vstack([rows, [through * turn for through, turn in flows]]) * feeder.terminal_share / feeder.nominal_voltage
    )
    by_customer = np.add.reduceat(rows, np.flatnonzero(np.diff(feeder.terminal_customer, prepend=-1)), axis=1)
    active, reactive = (by_customer * (1 - 1j * REACTIVE_RATIO)).real, (by_customer * -1j).real

    covariance = np.empty((TIMES_OF_DAY, len(rows), len(rows)))
    for k in range(TIMES_OF_DAY):
        slot = (2 * k + 1) * profiles.slots // (2 * TIMES_OF_DAY)
        gross, variance = profiles.gross[slot], scale * profiles.variance[slot]
        common = active @ gross * LEVEL_SD, by_customer.real @ profiles.roof * profiles.sun_sd[slot]
        root = np.column_stack(
            [active * np.sqrt(variance), reactive * REACTIVE_SPREAD * np.sqrt(gross**2 + variance), *common]
        )
        covariance[k] = root @ root.T
    for row in range(len(points), len(rows)):
        _measure(covariance, row, SENSOR_SD if row < len(points) + len(voltages) else 0.1)

    covariance, found = covariance[:, : len(points), : len(points)], list[Suggestion]()
    taken = [point in voltages for point in points]
    while len(found) < count and not all(taken):
        variance = np.abs(covariance.diagonal(axis1=1, axis2=2))
        left = variance[:, None] - covariance**2 / (variance[..., None] + SENSOR_SD**2)
        after = np.where(taken, np.inf, np.sqrt(np.abs(left)).mean(axis=(0, 2)))
        best = int(after.argmin())
        bus, phase = points[best]
        found.append(Suggestion(feeder.buses[bus], phase + 1, float(np.sqrt(variance).mean()), float(after[best])))
        taken[best] = True
        _measure(covariance, best, SENSOR_SD)
    return found


def _voltage_rows(feeder: Feeder, bus: Indices, phase: Indices) -> Phasors:
    """Rows of -DLF, in each phase's own frame."""
    count = len(feeder.terminal_bus)
    parts = [
        voltage_changes(feeder, np.eye(count, min(200, count - start), -start, dtype=complex))[bus, phase]
        for start in range(0, count, 200)
    ]
    return np.asarray(np.hstack(parts) * ROTATION[feeder.terminal_phase] / ROTATION[phase, None])


def _measure(covariance: Reals, row: int, sd: float) -> None:
    column = covariance[:, :, row].copy()
    covariance -= column[:, :, None] * column[:, None] / (column[:, row, None, None] + sd**2)
