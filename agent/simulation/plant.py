"""A feeder with its households: what the transformer's meter reads, and the true voltages."""

from pathlib import Path

import numpy as np

from agent.arrays import Phasors
from agent.files.text import write_whole
from agent.loads.history import DAY
from agent.moments import iso
from agent.network.loadflow import inflow, load_flow
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.supply import written
from agent.simulation.households import Households


class Plant:
    def __init__(
        self, network: Network, seed: int, *, pv_share: float = 0.3, offset: int = 0, tap: float = 1.04
    ) -> None:
        self.network = network
        self.feeder = build_feeder(network)
        self.tap = tap
        self.households = Households([c.name for c in self.feeder.customers], seed, pv_share=pv_share, offset=offset)
        self.truth: dict[tuple[str, int], float] = {}
        self._noise = np.random.default_rng(seed)
        supply = self.feeder.supply
        #: Those of the meter's readings.
        self.channels = [f"v{phase}" for phase in supply.service_phases]
        self.channels += [f"{kind}{phase}" for kind in "ipq" for phase in supply.phases]

    def solve(self, power: Phasors) -> tuple[Phasors, Phasors]:
        """Voltages (buses, live conductors, cases) and the transformer's currents, for power (customers, cases)."""
        feeder = self.feeder
        supply = feeder.supply
        ohms = feeder.transformer_ohms or supply.transformer_ohms(feeder.transformer_kva or 400)
        source = (self.tap * supply.phasors)[:, None]
        terminal_power = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
        # V = E - Z I, with the currents that the customers would draw at the source's voltage
        drawn = np.conj(terminal_power / (feeder.terminal_signs @ source))
        busbar = source - ohms * inflow(feeder, drawn, source)
        volts, current = load_flow(feeder, power, busbar=busbar)
        return volts, inflow(feeder, current, busbar)

    def meter(self, busbar: Phasors, current: Phasors) -> np.ndarray:
        """Readings (cases, channels), with 0.05 V of noise on the voltage and 0.2% on the power."""
        supply = self.feeder.supply
        if not supply.neutral:
            busbar = busbar - busbar.mean(axis=0)  # the meter makes its own star point
        noise = self._noise.normal(0, 0.05, busbar.shape)
        power = busbar * current.conj()
        errors = self._noise.normal(size=(*power.shape, 2))  # of P and of Q
        power += 0.002 * np.abs(power) * (errors[..., 0] + 1j * errors[..., 1])
        volts = np.abs(supply.signs(supply.service_phases) @ busbar) + noise
        return np.vstack([volts, np.abs(power) / (np.abs(busbar) + noise), power.real, power.imag]).T

    def read(self, time: float) -> dict[str, float]:
        """The meter's values at a time. `truth` then holds the voltages of that moment."""
        volts, current = self.solve(self.households.at(time)[:, None])
        supply = self.feeder.supply
        phases = (*supply.phases, *supply.pairs)
        sizes = np.abs(volts[..., 0] @ supply.signs(phases).T).tolist()
        self.truth = {
            (bus, phase): size
            for bus, row in zip(self.feeder.buses, sizes, strict=True)
            for phase, size in zip(phases, row, strict=True)
        }
        return dict(zip(self.channels, self.meter(volts[0], current)[0].tolist(), strict=True))

    def write_history(self, path: Path, days: range) -> None:
        with write_whole(path) as file:
            file.write(",".join(["time", *self.households.names]) + "\n")
            for day in days:
                for slot, watts in enumerate(self.households.half_hours(day).tolist()):
                    file.write(",".join([iso(day * DAY + 1800 * slot), *(f"{w / 1000:.3f}" for w in watts)]) + "\n")

    def write_tables(self, folder: Path, *, records: Network | None = None) -> None:
        """lines.csv and customers.csv, as an office without a modelling tool would send them."""
        network = records or self.network
        with write_whole(folder / "lines.csv") as file:
            file.write("name,from,to,length_m,r_ohm_per_km,x_ohm_per_km,phases,ampacity\n")
            for line in network.lines:
                cable = network.cables[line.cable]
                phases = "".join(map(str, line.conductors))
                ohms = f"{cable.r[0][0] / 2:g},{cable.x[0][0] / 2:g}"  # the neutral doubles a phase's own impedance
                file.write(
                    f"{line.name},{line.from_bus},{line.to_bus},{line.length:g},{ohms},{phases},{cable.ampacity:g}\n"
                )
        with write_whole(folder / "customers.csv") as file:
            file.write("name,bus,phases\n")
            file.writelines(f"{c.name},{c.bus},{written(c.phases)}\n" for c in network.customers)
        if network.shunts:
            with write_whole(folder / "capacitors.csv") as file:
                file.write("name,bus,phases,kvar\n")
                file.writelines(f"{s.name},{s.bus},{written(s.phases)},{s.kvar:g}\n" for s in network.shunts)
