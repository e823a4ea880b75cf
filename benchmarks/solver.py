"""OpenDSS as the independent solver."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.arrays import Phasors
from agent.files.networks.opendss.engine import compile_model
from agent.network.model import NEUTRAL, Customer, Network, Shunt
from agent.network.supply import ANGLES, PAIRS, Supply, conductors_of

TRANSFORMER_PER_UNIT = 0.004 + 0.04j  # the impedance of those below, with OpenDSS's default resistance
SOURCE_OHMS = 1e-3


def _transformers(network: Network, neutral: int) -> list[str]:
    bus = network.busbar
    volts = network.nominal_voltage / 1000
    kva = network.transformer_kva or 400
    three = f"kvs=[11 {volts * 3**0.5}] kvas=[{kva} {kva}] xhl=4"
    single = f"phases=1 kvs=[{11 / 3**0.5} {volts}] xhl=4"
    return {
        None: [f"t buses=[sourcebus {bus}.1.2.3.{neutral}] conns=[delta wye] {three}"],
        "three-wire": [f"t buses=[sourcebus {bus}] conns=[delta delta] {three}"],
        "two-phase": [
            f"t{k} {single} buses=[sourcebus.{k} {bus}.{k}.{neutral}] kvas=[{kva / 2} {kva / 2}]" for k in (1, 2)
        ],
        "single-phase": [f"t {single} buses=[sourcebus.1 {bus}.1.{neutral}] kvas=[{kva} {kva}]"],
        "split-phase": [
            f"t phases=1 windings=3 buses=[sourcebus.1 {bus}.1.{neutral} {bus}.{neutral}.2] "
            f"kvs=[{11 / 3**0.5} {volts} {volts}] kvas=[{kva} {kva} {kva}] xhl=2 xht=2 xlt=1.4"
        ],
    }[network.supply]


def _connection(each: Customer | Shunt, supply: Supply, neutral: int) -> tuple[str, str]:
    """Its nodes, and its other properties."""
    kilovolts = abs(supply.nominal(each.phases)[0]) / 1000
    count = len(each.phases)
    if each.phases[0] in PAIRS:
        nodes = (1, 2, 3) if count > 1 else conductors_of(each.phases[0])
        return ".".join(map(str, nodes)), f"phases={count} conn=delta kv={kilovolts}"
    return ".".join(map(str, (*each.phases, neutral))), f"phases={count} kv={kilovolts * (3**0.5 if count > 1 else 1)}"


def _matrix(rows: Sequence[Sequence[float]]) -> str:
    return " | ".join(" ".join(map(str, row)) for row in rows)


def write_dss(network: Network, path: Path) -> None:
    """The network behind an 11 kV source and its transformer."""
    has_neutral = {bus for line in network.lines if NEUTRAL in line.conductors for bus in (line.from_bus, line.to_bus)}
    supply = Supply.of(network)
    script = ["Clear", "Set DefaultBaseFrequency=50"]
    script += ["New Circuit.generated basekv=11 pu=1.04"]
    script += [f"New Transformer.{each}" for each in _transformers(network, NEUTRAL if has_neutral else 0)]
    for name, cable in network.cables.items():
        r = _matrix(cable.r)
        x = _matrix(cable.x)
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
        nodes, rest = _connection(c, supply, NEUTRAL if c.bus in has_neutral else 0)
        script.append(f"New Load.{c.name} bus1={c.bus}.{nodes} {rest} kw=1")
    for shunt in network.shunts:
        neutral = NEUTRAL if shunt.bus in has_neutral else 0
        nodes, rest = _connection(shunt, supply, neutral)
        star = "" if shunt.phases[0] in PAIRS else f"bus2={shunt.bus}" + f".{neutral}" * len(shunt.phases)
        script.append(f"New Capacitor.{shunt.name} bus1={shunt.bus}.{nodes} {star} {rest} kvar={shunt.kvar}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(script) + "\n")


class Solver:
    def __init__(self, master: Path) -> None:
        dss = compile_model(master)[0]
        self._dss = dss
        for command in ("load..* model=1 vminpu=0.3 vmaxpu=2", "pvsystem..* enabled=no", "invcontrol..* enabled=no"):
            dss.Text.Command(f"batchedit {command}")
        dss.Text.Command("set mode=snapshot controlmode=off tolerance=1e-7 maxiterations=200")

    def set_source(self, positive: float, negative: complex) -> None:
        """The sequences, per unit, that the transformer of `write_dss` gives without load.

        A source in OpenDSS is balanced, so one for each phase takes its place.
        """
        dss = self._dss
        if "phase1" not in dss.Vsources.AllNames():
            dss.Text.Command("Edit Vsource.source enabled=no")
            for k in (1, 2, 3):
                stiff = f"r1=0 x1={SOURCE_OHMS} r0=0 x0={SOURCE_OHMS}"
                dss.Text.Command(f"New Vsource.phase{k} phases=1 bus1=sourcebus.{k} basekv={11 / 3**0.5} {stiff}")
        frames = np.exp(1j * np.radians(ANGLES["three-phase"]))
        # E = V₊ e^(jθ) + V₋ e^(-jθ)
        source = positive * frames + negative * frames.conj()
        if self._is_delta_wye():
            # The LV side gets Ea = (EA - EC) / √3, so EA = (Ea - Eb) / √3.
            source = (source - np.roll(source, -1)) / 3**0.5
        for k, phasor in enumerate(source.tolist(), 1):
            dss.Vsources.Name(f"phase{k}")
            dss.Vsources.PU(abs(phasor))
            dss.Vsources.AngleDeg(np.angle(phasor, deg=True))

    def _is_delta_wye(self) -> bool:
        transformers = self._dss.Transformers
        transformers.First()
        is_delta = []
        for winding in (1, 2):
            transformers.Wdg(winding)
            is_delta.append(transformers.IsDelta())
        return is_delta == [True, False]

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
        """To the local neutral, or between two phases."""
        live = conductors_of(phase)
        start = live[0]
        end = live[1] if phase in PAIRS else NEUTRAL
        return complex(self._volts[f"{bus}.{start}"] - self._volts.get(f"{bus}.{end}", 0))

    def transformer_currents(self, busbar: str, phases: Sequence[int]) -> Phasors:
        element = self._dss.CktElement
        found = np.zeros(len(phases), complex)
        for _ in self._dss.Transformers:
            buses = np.repeat([name.split(".")[0] for name in element.BusNames()], element.NumConductors())
            at_busbar = np.equal.outer(phases, element.NodeOrder()) & (buses == busbar)
            found -= at_busbar @ np.array(element.Currents()).view(complex)
        return found
