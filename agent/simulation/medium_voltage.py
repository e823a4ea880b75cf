"""The MV side of the transformer: a tap changer upstream, slow drift, and unbalance."""

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import DAY

# The steps and the unbalance are as measured at Keele's campus, doi 10.25405/data.ncl.21618273.
TAP_STEPS_A_DAY = 17
TAP_STEP = 0.012  # per unit
UNBALANCE = (0.003, 0.007)  # the least and the most negative sequence, per unit
DRIFT = 0.003  # per unit, of each wave
DRIFT_HOURS = np.array([3.7, 11.3, 24.0])  # the waves' periods
UNBALANCE_HOURS = 17.0  # the period in which the unbalance swells and shrinks
_STREAM = 1  # keeps its random numbers apart from the homes'


class MediumVoltage:
    """The same seed and time always give the same voltage."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        random = np.random.default_rng([seed, 0, _STREAM])
        self._drift_angles = random.uniform(0, 2 * np.pi, len(DRIFT_HOURS))
        self._unbalance_angle = random.uniform(0, 2 * np.pi)

    def _tap_positions(self, times: Reals) -> Reals:
        """The tap changer leaves its middle position by one step, up or down, and comes back with the next."""
        positions = np.zeros(len(times))
        days = (times // DAY).astype(int)
        for day in set(days.tolist()):
            random = np.random.default_rng([self._seed, day, _STREAM])
            trips = random.poisson(TAP_STEPS_A_DAY / 2)
            steps_at = np.sort(random.uniform(0, DAY, 2 * trips))
            after_steps = np.zeros(2 * trips + 1)
            after_steps[1::2] = random.choice((-1, 1), trips)
            positions[days == day] = after_steps[np.searchsorted(steps_at, times[days == day] % DAY)]
        return positions

    def sequences(self, times: Reals) -> tuple[Reals, Phasors]:
        """The positive and the negative sequence, per unit of the usual voltage."""
        hours = times / 3600
        drift = DRIFT * np.sin(2 * np.pi * hours[:, None] / DRIFT_HOURS + self._drift_angles).sum(axis=1)
        positive = 1 + TAP_STEP * self._tap_positions(times) + drift
        unbalance = np.interp(np.sin(2 * np.pi * hours / UNBALANCE_HOURS), (-1, 1), UNBALANCE)
        return positive, unbalance * np.exp(1j * self._unbalance_angle)

    def phasors(self, times: Reals, frames: Phasors) -> Phasors:
        """Per unit (conductors, times), for conductors whose nominal voltages have these unit phasors."""
        positive, negative = self.sequences(times)
        # E = V₊ e^(jθ) + V₋ e^(-jθ)
        return np.asarray(np.outer(frames, positive) + np.outer(frames.conj(), negative))
