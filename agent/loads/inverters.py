"""The laws by which inverters absorb reactive power, and where on the feeder they do it."""

from bisect import bisect
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.network.feeder import Feeder
from agent.network.loadflow import at_terminals, voltage_changes

#: Laws count from the voltage that a standard declares, which a network's own nominal one often exceeds.
DECLARED_VOLTAGES = (120.0, 230.0)
NEAR_DECLARED = 0.12  # of a declared voltage


@dataclass(frozen=True, kw_only=True)
class Law:
    """Q against voltage or against power: straight between its points, and level beyond them."""

    name: str  # a saved filter holds its state by this
    follows: Literal["voltage", "power"]
    points: tuple[float, ...]  # rising: shares of the declared voltage, or of the inverter's full power
    absorbed: tuple[float, ...]  # at each point, as a share of that power; negative where it supplies Q
    #: The share of the street's inverters that follow it, before the meter has shown more, and how sure that is.
    share: float = 0.0
    spread: float = 0.5

    def at(self, volts: Reals, power: Reals) -> Reals:
        """The arguments are shares, like `points`."""
        return np.asarray(np.interp(volts if self.follows == "voltage" else power, self.points, self.absorbed))

    def at_one(self, volts: float, power: float) -> float:
        """The same for one inverter, without numpy's cost for each call."""
        value = volts if self.follows == "voltage" else power
        points = self.points
        absorbed = self.absorbed
        k = bisect(points, value)
        if k == 0:
            return absorbed[0]
        if k == len(points):
            return absorbed[-1]
        return absorbed[k - 1] + (absorbed[k] - absorbed[k - 1]) * (value - points[k - 1]) / (points[k] - points[k - 1])


VOLT_VAR = Law(name="volt-var", follows="voltage", points=(240 / 230, 258 / 230), absorbed=(0.0, 0.6))
#: Where a site states no law, the street's is taken to be some mixture of these.
USUAL_LAWS = (
    VOLT_VAR,
    Law(name="late volt-var", follows="voltage", points=(247 / 230, 253 / 230), absorbed=(0, 0.44)),
    Law(name="power factor curve", follows="power", points=(0.5, 1), absorbed=(0, 0.48)),
    Law(name="fixed power factor", follows="power", points=(0, 1), absorbed=(0, 0.33), spread=0.25),
)


def declared_voltage(service_voltage: float) -> float:
    for declared in DECLARED_VOLTAGES:
        if abs(service_voltage / declared - 1) < NEAR_DECLARED:
            return declared
    return service_voltage


class Reach(NamedTuple):
    """How far out the inverters lie, by how much their generation lifts their voltage above the busbar's.

    A rise is a share of nominal voltage for each watt of them all. Its mean weighs each inverter by its size.
    """

    mean_rise: float
    rise_sd: float
    remoteness: Reals  # (customers,): each one's rise above the mean, in units of `rise_sd`

    @classmethod
    def of(cls, feeder: Feeder, inverter: Reals) -> "Reach":
        """`inverter` has each customer's, in watts."""
        if not inverter.any():
            return cls(0.0, 0.0, np.zeros(len(inverter)))
        share = inverter / inverter.sum()
        nominal = feeder.terminal_nominal
        # I = (S / V)*
        current = np.conj(-share[feeder.terminal_customer] * feeder.terminal_share / nominal)
        change = at_terminals(feeder, voltage_changes(feeder, current[:, None]))[:, 0]
        rise = np.bincount(feeder.terminal_customer, (change / nominal).real * feeder.terminal_share, len(share))
        mean = float(share @ rise)
        sd = float(share @ (rise - mean) ** 2) ** 0.5
        return cls(mean, sd, (rise - mean) / max(sd, 1e-3 * abs(mean), 1e-15))
