"""One layer of the published method: an ACKF whose states are the injected currents, with F = I."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.estimation.ackf import Ackf, RealRows, upper_half
from agent.estimation.area import CURRENT, FIXED_SIZE, NEUTRAL, QUADRATURE, VOLTAGE, Area, Boundary
from agent.estimation.learned_layer import REACTIVE_RATIO, quadratic
from agent.estimation.result import AreaResult, mask_dead
from agent.measurements.observe import Gate

_DIRECTION = 1 - 1j * REACTIVE_RATIO
_ACROSS = 0.02  # the share of a load's variance that lies off its usual power factor


@dataclass(frozen=True)
class PaperModel:
    pseudo: Phasors  # (slots, states): yesterday's currents
    step_covariance: Reals  # of the active currents from one slot to the next
    day_covariance: Reals  # and from one day to the next


def improper(active_covariance: Reals) -> Phasors:
    """Equation 3 for currents that vary mostly along the load's own direction."""
    covariance = abs(_DIRECTION) ** 2 * active_covariance + _ACROSS * np.diag(active_covariance.diagonal())
    return upper_half(covariance + 0j, _DIRECTION**2 * active_covariance)


def scale_pseudo(pseudo: Phasors, phases: Indices, measured: Phasors) -> Phasors:
    """Equations 11 and 12, per phase. As PV takes their sum towards zero, the factors become shares by size."""
    member = phases == np.arange(3)[:, None]
    size = np.abs(pseudo) + 1e-6
    total, gross = (member @ pseudo)[phases], (member @ size)[phases]
    trust = np.clip((np.abs(total) / gross - 0.5) / 0.4, 0, 1)
    factor = trust * pseudo / np.where(trust > 0, total, 1) + (1 - trust) * size / gross
    return np.asarray(pseudo + factor * (measured[phases] - total))


class PaperLayer:
    def __init__(self, area: Area, model: PaperModel) -> None:
        self.area, self.model = area, model
        self.ackf: Ackf | None = None
        self._gate = Gate(area.nominal_voltage)
        self._count = count = len(area.column_phase)
        self._Q, self._R = improper(model.step_covariance), improper(model.day_covariance)
        self.totals = (area.column_phase == np.arange(3)[:, None]) * 1.0
        self._H = np.hstack([np.vstack([np.eye(count), self.totals]), np.zeros((count + 3, count))]) + 0j  # equation 9
        self._own_signals = len(area.signals) - int(area.child_signals.sum())
        # The filter sees the meter twice, so its P is too small for a band. This one is the error of yesterday's
        # currents that the area's total does not reveal.
        day = model.day_covariance
        self._share = day @ self.totals.T @ np.linalg.pinv(self.totals @ day @ self.totals.T)
        self._hidden = day - self._share @ self.totals @ day
        self._bands = [
            self._band((area.voltage[:, :-1] * _DIRECTION).real),
            self._band(area.flow * abs(_DIRECTION)),
            self._band((area.ports[:, :3, :-1] * _DIRECTION).real.reshape(-1, count)),
            self._band(np.eye(count)[len(area.terminal_customer) :] * abs(_DIRECTION)),
        ]

    def _band(self, rows: Reals) -> tuple[Reals, Reals]:
        """Variance with the area's current known, and what each phase of that current's variance adds."""
        return np.maximum(quadratic(rows, self._hidden), 0), (rows @ self._share) ** 2 / abs(_DIRECTION) ** 2

    def resume(self, x: Phasors) -> None:
        """Start from saved currents. Their covariance settles again within a few steps."""
        if len(x) == self._count:
            self.ackf = Ackf(x, self._R)

    def forecast(self, slot: int) -> tuple[Phasors, Reals]:
        """The area's currents as the filter expects them, and the variances of their errors."""
        x = self.model.pseudo[slot] if self.ackf is None else self.ackf.x
        spread = self._Q + (self._R if self.ackf is None else self.ackf.P)
        return self.totals @ x, quadratic(self.totals, spread[:, : self._count].real)

    def step(self, boundary: Boundary) -> AreaResult:
        area, count = self.area, self._count
        pseudo = scale_pseudo(self.model.pseudo[boundary.slot], area.column_phase, boundary.current)
        if self.ackf is None:
            self.ackf = Ackf(pseudo, self._R)
        self.ackf.predict(self._Q)
        R = np.zeros((count + 3, 2, count + 3), complex)  # equation 10
        R[:count, :, :count] = self._R.reshape(count, 2, count)
        R[count:, 0, count:] = np.diag((0.003 * np.abs(boundary.current) + 0.03) ** 2)
        self.ackf.update(np.concatenate([pseudo, boundary.current]), self._H, R.reshape(count + 3, -1))
        neutral = complex(*boundary.mean[NEUTRAL])
        rejected = self._use_sensors(self.ackf, boundary, neutral) if self._own_signals else {}

        x = self.ackf.x
        columns = np.append(x, neutral)
        voltage, current, port, child = (fixed + by @ boundary.current_sd**2 for fixed, by in self._bands)
        live, above = boundary.live(area.nominal_voltage), boundary.voltage_sd**2
        phasors = boundary.voltage[area.point_phase] + area.voltage @ columns  # equation 13
        children = [
            self._child(boundary, k, area.ports[k] @ columns, above + port[3 * k : 3 * k + 3], child[3 * k : 3 * k + 3])
            for k in range(len(area.children))
        ]
        return AreaResult(
            *mask_dead(phasors, voltage + above[area.point_phase], live, area.point_phase),
            *mask_dead(area.flow @ x, current, live, area.branch_phase),
            children,
            rejected,
        )

    def _use_sensors(self, ackf: Ackf, boundary: Boundary, neutral: complex) -> dict[str, str]:
        """The branch current and bus voltage rows of equations 8 to 10. The boundary carries their values."""
        area, rejected = self.area, {}
        for k, at in enumerate(range(CURRENT.stop, CURRENT.stop + self._own_signals)):
            if noise := boundary.covariance[at, at]:
                phase, row = area.signal_phase[k], area.signal_rows[k]
                predicted, S, cross = ackf.project(RealRows(row[None, :-1]))
                error = boundary.mean[at] - predicted - (row[-1] * neutral).real
                if phase >= 0:
                    error -= boundary.mean[phase]
                    noise += boundary.covariance[phase, phase]
                if self._gate.refuses(k, error[0], S[0, 0] + noise, bool(phase >= 0)):
                    rejected[area.signals[k]] = "spike"
                else:
                    ackf.update_real(error, S + noise, cross)
        return rejected

    def _child(self, own: Boundary, child: int, port: Phasors, voltage_var: Reals, current_var: Reals) -> Boundary:
        assert self.ackf is not None
        first, signals = len(self.area.terminal_customer) + 3 * child, self.area.signals_of(child)
        at = slice(CURRENT.stop + signals.start, CURRENT.stop + signals.stop)
        return make_boundary(
            own.slot,
            (own.voltage + port[:3], voltage_var),
            (self.ackf.x[first : first + 3], current_var),
            (own.mean[at], own.covariance.diagonal()[at]),
            port[3],
        )


def make_boundary(
    slot: int,
    voltage: tuple[Phasors, Reals],
    current: tuple[Phasors, Reals],
    measured: tuple[Reals, Reals],
    neutral: complex = 0j,
) -> Boundary:
    """Each pair is values and variances. A measured signal of zero variance is absent."""
    mean, variance = np.zeros((2, FIXED_SIZE + len(measured[0])))
    mean[VOLTAGE], mean[QUADRATURE], variance[VOLTAGE] = voltage[0].real, voltage[0].imag, voltage[1]
    mean[NEUTRAL] = neutral.real, neutral.imag
    mean[CURRENT], variance[CURRENT] = current[0].view(float), np.repeat(current[1] / 2, 2)
    mean[CURRENT.stop : -6], variance[CURRENT.stop : -6] = measured
    return Boundary(slot, mean, np.diag(variance[:-3]))
