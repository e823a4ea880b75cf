"""The figures that operators ask for, from one estimate."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import ROTATION, Reals
from agent.estimation.area import DEAD_BELOW
from agent.estimation.estimator import Estimator
from agent.estimation.result import Estimate
from agent.measurements.reading import Quality, Reading


@dataclass(frozen=True, slots=True)
class Figures:
    time: float
    quality: Quality
    meter: Reading | None  # the accepted channels
    voltage: Reals  # at the watched points
    voltage_sd: Reals
    unbalance: Reals  # percent, at the three-phase buses
    unbalance_sd: Reals
    current: Reals  # in the branches
    current_sd: Reals
    kva: Reals  # through the transformer, by phase
    kw: float
    dead_phases: list[int]


class Points:
    """The watched points are the busbar's phases, first, and each phase that supplies a customer."""

    def __init__(self, estimator: Estimator) -> None:
        self.feeder = feeder = estimator.feeder
        names, connected = estimator.points(), feeder.connected()
        self._watched = np.array([k for k, point in enumerate(names) if k < 3 or point in connected])
        self.names = [names[k] for k in self._watched]
        self.bus = estimator.point_bus[self._watched]
        complete = np.bincount(estimator.point_bus)[estimator.point_bus] == 3
        self._three_phase = np.flatnonzero(complete).reshape(-1, 3)
        self.three_phase_bus = estimator.point_bus[self._three_phase[:, 0]]
        self.branch_bus, self.branch_phase = estimator.branch_bus, estimator.branch_phase

    def figures(self, time: float, estimate: Estimate) -> Figures:
        phasors, sd = estimate.voltage[self._three_phase], estimate.voltage_sd[self._three_phase]
        positive = np.abs(phasors.sum(axis=1)) / 100 + 1e-9
        current, current_sd = estimate.currents()
        power = estimate.voltage[:3] * estimate.supply.conj() / 1000
        return Figures(
            time=time,
            quality=estimate.quality,
            meter=estimate.accepted.get(""),
            voltage=np.abs(estimate.voltage[self._watched]),
            voltage_sd=estimate.voltage_sd[self._watched],
            unbalance=np.abs(phasors @ ROTATION.conj()) / positive,
            unbalance_sd=np.sqrt((sd**2).sum(axis=1) / 2) / positive,
            current=np.abs(current),
            current_sd=current_sd,
            kva=np.abs(power),
            kw=float(power.real.sum()),
            dead_phases=[
                k + 1 for k in range(3) if abs(estimate.voltage[k]) <= DEAD_BELOW * self.feeder.nominal_voltage
            ],
        )
