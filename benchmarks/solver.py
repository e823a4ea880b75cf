"""OpenDSS as the independent solver."""

from pathlib import Path

import numpy as np

from agent.arrays import Phasors
from agent.files.networks.opendss import compile_model
from agent.network.model import NEUTRAL, Network


def write_dss(network: Network, path: Path) -> None:
    """The network behind an 11 kV source and a delta-star transformer."""
    kilovolts, kva = network.nominal_voltage * 3**0.5 / 1000, network.transformer_kva or 400
    has_neutral = {bus for line in network.lines if NEUTRAL in line.conductors for bus in (line.from_bus, line.to_bus)}
    star = f"{network.busbar}.1.2.3.{NEUTRAL if has_neutral else 0}"
    script = [
        "Clear",
        "Set DefaultBaseFrequency=50",
        "New Circuit.generated basekv=11 pu=1.04",
        f"New Transformer.t buses=[sourcebus {star}] conns=[delta wye] kvs=[11 {kilovolts}] kvas=[{kva} {kva}] xhl=4",
    ]
    for name, cable in network.cables.items():
        r, x = (" | ".join(" ".join(map(str, row)) for row in matrix) for matrix in (cable.r, cable.x))
        zero = " | ".join(" ".join("0" for _ in row) for row in cable.r)
        script.append(
            f"New Linecode.{name} nphases={len(cable.r)} units=km rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{zero}]"
        )
    for line in network.lines:
        nodes = ".".join(map(str, line.conductors))
        ends = f"bus1={line.from_bus}.{nodes} bus2={line.to_bus}.{nodes}"
        script.append(f"New Line.{line.name} {ends} linecode={line.cable} length={line.length} units=m")
    for k, earth in enumerate(network.earths):
        script.append(f"New Reactor.e{k} phases=1 bus1={earth.bus}.4 bus2={earth.bus}.0 R={earth.r} X={earth.x}")
    for c in network.customers:
        nodes = ".".join(map(str, (*c.phases, NEUTRAL if c.bus in has_neutral else 0)))
        rated = kilovolts / (3**0.5 if len(c.phases) == 1 else 1)
        script.append(f"New Load.{c.name} bus1={c.bus}.{nodes} phases={len(c.phases)} kv={rated} kw=1")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(script) + "\n")


class Solver:
    def __init__(self, master: Path) -> None:
        self._dss = dss = compile_model(master)[0]
        for command in ("load..* model=1 vminpu=0.3 vmaxpu=2", "pvsystem..* enabled=no", "invcontrol..* enabled=no"):
            dss.Text.Command(f"batchedit {command}")
        dss.Text.Command("set mode=snapshot controlmode=off tolerance=1e-9 maxiterations=200")

    def solve(self, power: dict[str, complex]) -> None:
        """Constant power in VA, by load."""
        dss = self._dss
        for name, value in power.items():
            dss.Loads.Name(name)
            dss.Loads.kW(value.real / 1000)
            dss.Loads.kvar(value.imag / 1000)
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        self._volts = dict(
            zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)
        )

    def voltage(self, bus: str, phase: int) -> complex:
        """To the local neutral."""
        return complex(self._volts[f"{bus}.{phase}"] - self._volts.get(f"{bus}.{NEUTRAL}", 0))

    def transformer_currents(self) -> Phasors:
        self._dss.Transformers.First()
        return -np.array(self._dss.CktElement.Currents()).view(complex)[4:7]
