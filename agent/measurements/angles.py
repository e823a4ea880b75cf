"""The angles between the busbar's phases. Meters give none, and a voltage between two phases depends on them.

In its own frame f, a phase's voltage is  m + j t,  where the meter gives m. What is known of t, the best first:

    measured line voltages      each is Re(its phases' voltages), in its own frame
    three phases                Σ f (m + j t) = -Z Σ f I,  as a delta winding passes no zero sequence
    two phases                  t = -Im(Z I),  as the source is taken to be balanced

Z is the transformer's impedance, and I its currents.
"""

import numpy as np

from agent.arrays import Phasors, Reals
from agent.measurements.voltage_inputs import NORMAL
from agent.network.feeder import Feeder
from agent.network.supply import Supply

KNOWN_SD = 0.1  # of Z, where the network gives it
TYPICAL_SD = 0.7  # and where it does not
#: Of the unbalance of the magnitudes: how much zero sequence may come from the source, or from the meter's gains.
UNEXPLAINED = 0.3


class BusbarAngles:
    def __init__(self, supply: Supply, ohms: complex, *, is_known: bool) -> None:
        self._supply = supply
        self._ohms = ohms
        self._ohms_sd = KNOWN_SD if is_known else TYPICAL_SD
        self._to_lines = supply.per_volt(supply.pairs)
        self._from_lines = np.linalg.pinv((1j * self._to_lines).real)

    @classmethod
    def where_needed(cls, feeder: Feeder) -> "BusbarAngles | None":
        """Without a neutral, the line voltages are measured. The legs of a split-phase supply are in line."""
        supply = feeder.supply
        if not (feeder.pairs and supply.neutral and supply.rotates):
            return None
        return cls(supply, feeder.likely_transformer_ohms, is_known=feeder.transformer_ohms is not None)

    def quadrature(self, m: Reals, currents: Phasors, line_volts: Reals) -> tuple[Reals, Reals]:
        """t and its standard deviation. The last axis of each array has the phases, with NaN for what is unknown."""
        frames = self._supply.phase_frames
        drop = self._ohms * np.nan_to_num(currents)
        t: Reals
        if len(frames) == 3:
            # j Σ f t = missing, with Σ t = 0
            missing = -(m + drop) @ frames[:, None]
            t = 2 / 3 * (missing / (1j * frames)).real
            doubt = 2 / 3 * np.abs(drop @ frames[:, None])
        else:
            t = -drop.imag
            doubt = np.abs(np.diff(drop))
        lacks_a_current = np.isnan(currents).any(axis=-1, keepdims=True)
        doubt = np.where(lacks_a_current, np.abs(drop).max(axis=-1, keepdims=True), self._ohms_sd * doubt)
        sd = np.hypot(doubt, UNEXPLAINED * np.ptp(m, axis=-1, keepdims=True))

        line_volts = line_volts[..., : len(self._to_lines)]
        is_measured = np.isfinite(line_volts).all(axis=-1, keepdims=True)
        t = np.where(is_measured, (line_volts - m @ self._to_lines.real.T) @ self._from_lines.T, t)
        is_live = m.min(axis=-1, keepdims=True) > NORMAL * self._supply.voltage
        return np.where(is_live, t - t[..., :1], 0), np.where(is_live & ~is_measured, sd, 0)
