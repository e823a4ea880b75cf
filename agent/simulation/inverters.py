"""The laws that a utility sets for PV inverters. The curves are typical ones, and not taken from a standard's text."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals

#: Points (x, y), joined by straight lines, and level beyond the ends.
_Curve = tuple[tuple[float, float], ...]

CURVE_VOLTS = 230.0  # the nominal voltage for which the curves are written
VA_PER_WATT = 1 / 0.9  # an inverter's apparent power over its rated power


def _on_curve(curve: _Curve, x: Reals) -> Reals:
    xs, ys = zip(*curve, strict=True)
    return np.asarray(np.interp(x, xs, ys))


@dataclass(frozen=True)
class InverterLaw:
    volt_var: _Curve = ((CURVE_VOLTS, 0.0),)  # volts, and the share of the apparent power that is supplied as Q
    volt_watt: _Curve = ((CURVE_VOLTS, 1.0),)  # volts, and the share of the rated power that is allowed
    power_factor: _Curve = ((0.0, 1.0),)  # the share of the rated power, and cos φ, absorbing

    def output(self, available: Reals, voltage: Reals) -> Phasors:
        """The P + jQ that is supplied. Powers are shares of the rated power, and `voltage` a share of the nominal."""
        volts = CURVE_VOLTS * voltage
        # P = min(what the panels give, P(V))
        active = np.minimum(available, _on_curve(self.volt_watt, volts))
        # Q = S q(V) - P tan φ(P)
        cos_phi = _on_curve(self.power_factor, active)
        reactive = VA_PER_WATT * _on_curve(self.volt_var, volts) - active * np.sqrt(1 - cos_phi**2) / cos_phi
        # P² + Q² ≤ S², and Q comes first
        active = np.minimum(active, np.sqrt(VA_PER_WATT**2 - reactive**2))
        return np.asarray(active + 1j * reactive)


_VOLT_WATT = ((253.0, 1.0), (260.0, 0.2))
LAWS = {
    # As AS/NZS 4777.2 has it for "Australia A"
    "volt-var": InverterLaw(volt_var=((207.0, 0.44), (220.0, 0.0), (240.0, 0.0), (258.0, -0.6)), volt_watt=_VOLT_WATT),
    # As measured on one inverter, in UNSW-CEEM/CICCADA
    "volt-var-steep": InverterLaw(volt_var=((247.0, 0.0), (253.0, -0.6)), volt_watt=_VOLT_WATT),
    "power-factor-curve": InverterLaw(power_factor=((0.5, 1.0), (1.0, 0.9))),
    "power-factor-curve-mild": InverterLaw(power_factor=((0.5, 1.0), (1.0, 0.95))),
    "fixed-power-factor": InverterLaw(power_factor=((0.0, 0.95),)),
    "none": InverterLaw(),
}
