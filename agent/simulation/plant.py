"""A feeder with its households: what the transformer's meter reads, and the true voltages."""

from pathlib import Path

import numpy as np

from agent.arrays import Phasors, Reals
from agent.files.text import write_whole
from agent.loads.history import DAY
from agent.moments import iso
from agent.network.loadflow import at_terminals, inflow, load_flow
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.supply import written
from agent.simulation.devices import Devices
from agent.simulation.households import Households
from agent.simulation.medium_voltage import MediumVoltage
from agent.simulation.street import Street, StreetHomes


class Plant:
    """With a `street`, the homes have today's devices and the MV side moves. Its share of PV then holds."""

    def __init__(
        self,
        network: Network,
        seed: int,
        *,
        pv_share: float = 0.3,
        offset: int = 0,
        tap: float = 1.04,
        street: Street | None = None,
    ) -> None:
        self.network = network
        self.feeder = build_feeder(network)
        self.tap = tap
        names = [customer.name for customer in self.feeder.customers]
        self.medium_voltage = MediumVoltage(seed) if street else None
        self.households: Households
        if street:
            self.households = StreetHomes(names, seed, street, self.home_voltages, offset=offset)
        else:
            self.households = Households(names, seed, pv_share=pv_share, offset=offset)
        self.truth: dict[tuple[str, int], float] = {}
        self._noise = np.random.default_rng(seed)
        supply = self.feeder.supply
        #: Those of the meter's readings.
        self.channels = [f"v{phase}" for phase in supply.service_phases]
        self.channels += [f"{kind}{phase}" for kind in "ipq" for phase in supply.phases]

    @property
    def devices(self) -> Devices:
        """What each home of a street owns, in the order of `households.names`."""
        if not isinstance(self.households, StreetHomes):
            raise TypeError("only a plant with a street has devices")
        return self.households.devices

    def solve(self, power: Phasors, *, times: Reals | None = None) -> tuple[Phasors, Phasors]:
        """Voltages (buses, live conductors, cases) and the transformer's currents, for power (customers, cases).

        Without the cases' `times`, a street's MV side is steady and balanced.
        """
        feeder = self.feeder
        supply = feeder.supply
        ohms = feeder.transformer_ohms or supply.transformer_ohms(feeder.transformer_kva or 400)
        source = (self.tap * supply.phasors)[:, None]
        if self.medium_voltage and times is not None:
            source = self.tap * supply.voltage * self.medium_voltage.phasors(times, supply.phase_frames)
        terminal_power = power[feeder.terminal_customer] * feeder.terminal_share[:, None]
        # V = E - Z I, with the currents that the customers would draw at the source's voltage
        drawn = np.conj(terminal_power / (feeder.terminal_signs @ source))
        busbar = source - ohms * inflow(feeder, drawn, source)
        volts, current = load_flow(feeder, power, busbar=busbar)
        return volts, inflow(feeder, current, busbar)

    def home_voltages(self, power: Phasors, times: Reals) -> Reals:
        """Per unit, as the mean over each customer's phases. It and `power` are (cases, customers)."""
        feeder = self.feeder
        volts, _ = self.solve(power.T, times=times)
        per_unit = np.abs(at_terminals(feeder, volts) / feeder.terminal_nominal[:, None])
        mean = np.zeros(power.T.shape)
        np.add.at(mean, feeder.terminal_customer, per_unit * feeder.terminal_share[:, None])
        return mean.T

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
        volts, current = self.solve(self.households.at(time)[:, None], times=np.array([time // 60 * 60]))
        supply = self.feeder.supply
        phases = (*supply.phases, *supply.pairs)
        sizes = np.abs(volts[..., 0] @ supply.signs(phases).T).tolist()
        self.truth = {
            (bus, phase): size
            for bus, row in zip(self.feeder.buses, sizes, strict=True)
            for phase, size in zip(phases, row, strict=True)
        }
        return dict(zip(self.channels, self.meter(volts[0], current)[0].tolist(), strict=True))

    def write_history(self, path: Path, days: range, *, reactive: bool = False) -> None:
        """In kW. With `reactive`, each customer has a column of kvar too."""
        headings = list(self.households.names)
        if reactive:
            headings += [f"{name} (kvar)" for name in self.households.names]
        with write_whole(path) as file:
            file.write(",".join(["time", *headings]) + "\n")
            for day in days:
                power = self.households.half_hourly_power(day)
                columns = np.hstack([power.real, power.imag]) if reactive else power.real
                for slot, watts in enumerate(columns.tolist()):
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
