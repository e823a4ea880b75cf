"""Solve a model in OpenDSS, without its own loads and controls."""

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from agent.files.networks.opendss.elements import CUSTOMER_CLASSES, IGNORED, REFUSED_CLASSES, Element
from agent.files.networks.opendss.windings import Winding, windings

NodeVolts = dict[tuple[str, int], complex]  # by bus and node
UNFED_SHARE = 0.01  # of a winding's voltage
#: A load with these draws its power at any voltage.
_CONSTANT_POWER = {"model": 1, "status": "fixed", "vminpu": 0.02, "vlowpu": 0.01, "vmaxpu": 10}


def operate_switches(dss: Any) -> None:
    """A switch's control acts only in a solution. No other control, and no fuse, may act in that one."""
    if not dss.SwtControls.Count():
        return
    names = [name for name in dss.Circuit.AllElementNames() if name.lower().split(".")[0] in {*IGNORED, "capcontrol"}]
    enabled = [name for name in names if dss.Circuit.SetActiveElement(name) >= 0 and dss.CktElement.Enabled()]
    for name in enabled:
        dss.Circuit.Disable(name)
    dss.Text.Command("set mode=snapshot controlmode=static")
    with contextlib.suppress(dss.DSSException):
        dss.Solution.Solve()
    for name in enabled:
        dss.Circuit.Enable(name)
    dss.Solution.BuildYMatrix(2, True)


class Bench:
    def __init__(self, dss: Any, elements: Collection[Element]) -> None:
        self._dss = dss
        self._enable(
            (each for each in elements if each.kind in CUSTOMER_CLASSES or each.kind in REFUSED_CLASSES), enabled=False
        )
        dss.Text.Command("set mode=snapshot controlmode=off loadmodel=powerflow loadmult=1 year=0 algorithm=normal")
        dss.Text.Command("set tolerance=1e-6 maxiterations=200")
        self._idle = self._solve() or {}

    def _solve(self) -> NodeVolts | None:
        dss = self._dss
        try:
            dss.Solution.Solve()
        except dss.DSSException:
            return None
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        if not (dss.Solution.Converged() and np.isfinite(volts).all()):
            return None
        nodes = (name.rpartition(".") for name in dss.Circuit.AllNodeNames())
        return {(bus, int(node)): value for (bus, _, node), value in zip(nodes, volts.tolist(), strict=True)}

    def without_load(self, own: Collection[Winding]) -> dict[int, complex]:
        """The voltages of the nodes of a busbar. A transformer that the model leaves unfed gets a source of its own."""
        first = next(iter(own))

        def found() -> dict[int, complex]:
            return {node: self._idle.get((first.bus, node), 0j) for winding in own for node in winding.nodes if node}

        is_dead = max(map(abs, found().values()), default=0) < UNFED_SHARE * first.volts
        if is_dead and first.element.kind != "vsource":
            primary = max(windings(self._dss, first.element), key=lambda winding: winding.kilovolts)
            between = primary.kilovolts
            if first.element.phases == 1 and 0 in primary.nodes:
                between *= math.sqrt(3)
            self._dss.Text.Command(f'new "vsource.{first.element.name}-test" bus1="{primary.bus}" basekv={between}')
            self._idle = self._solve() or {}
        return found()

    def without_lines(self, own: Collection[Winding], lines: Collection[Element]) -> dict[int, complex]:
        """The same with the busbar's lines off, so that a short circuit beyond them does not distort it."""
        self._enable(lines, enabled=False)
        volts = self._solve() or {}
        self._enable(lines, enabled=True)
        return {node: volts.get((winding.bus, node), 0j) for winding in own for node in winding.nodes if node}

    def _enable(self, elements: Iterable[Element], *, enabled: bool) -> None:
        for element in elements:
            element.activate(self._dss)
            self._dss.CktElement.Enabled(enabled)

    def make_delta(self, loads: Iterable[Element]) -> None:
        """A star of constant powers has no one solution while its star point floats."""
        for load in loads:
            load.activate(self._dss)
            self._dss.Properties.Value("conn", "delta")

    def with_loads(self, loads: Mapping[Element, tuple[complex, float]]) -> NodeVolts | None:
        """Each has its VA, and the nominal volts across each of its coils. None if there is no solution."""
        dss = self._dss
        for load, (power, volts) in loads.items():
            star = load.phases > 1 and load.value(dss, "conn") not in ("delta", "ll")
            load.activate(dss)
            dss.CktElement.Enabled(True)
            kilovolts = volts / 1000
            if star:  # OpenDSS wants the voltage between its phases
                kilovolts *= math.sqrt(3)
            settings = _CONSTANT_POWER | {"kv": kilovolts, "kw": power.real / 1000, "kvar": power.imag / 1000}
            for name, value in settings.items():
                dss.Properties.Value(name, str(value))
        solved = self._solve()
        self._enable(loads, enabled=False)
        return solved
