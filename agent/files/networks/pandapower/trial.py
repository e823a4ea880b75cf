"""Solve test loadings in pandapower, with a source at the busbar."""

import cmath
import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from agent.files.networks.draft import ZERO_SEQUENCE_RATIO
from agent.files.networks.pandapower.files import quietly
from agent.files.networks.pandapower.tables import CUSTOMER_TABLES, REFUSED_TABLES, SWITCH, cell_number
from agent.files.networks.verify import Trial, trial_loadings
from agent.network.model import Network
from agent.network.supply import PAIRS, Supply, family_of

PhaseVolts = dict[tuple[str, int], complex]
Solver = Callable[[Any, Any, Network, Mapping[str, complex], Mapping[str, int]], PhaseVolts]


def trials(whole: Any, network: Network, index: Mapping[str, int], supply_side: Collection[int]) -> Iterator[Trial]:
    """Its balanced load flow knows every element. Its unbalanced one knows the phases, but neither shunts
    nor a switch's impedance, so both sides do without those there."""
    ideal = tuple(replace(line, length=0) if line.cable.partition("#")[0] == SWITCH else line for line in network.lines)
    balanced = replace(network, customers=tuple(replace(c, phases=(1, 2, 3)) for c in network.customers))
    cases: list[tuple[Network, Solver]] = [
        (balanced, _balanced),
        (replace(network, lines=ideal, shunts=()), _unbalanced),
    ]
    for case, solve in cases:
        for power in trial_loadings(case):
            with quietly() as pandapower:
                try:
                    net = _fed_at(pandapower, whole, index[network.busbar], supply_side)
                    volts = solve(pandapower, net, case, power, index)
                except Exception:  # pandapower fails in many ways where it has no solution
                    continue
            if all(map(cmath.isfinite, volts.values())):
                yield Trial("pandapower", case, power, volts)
                break


def _fed_at(pandapower: Any, whole: Any, busbar: int, supply_side: Collection[int]) -> Any:
    """What pandapower's own walk finds connected to the busbar, without loads."""
    from pandapower.toolbox import select_subnet
    from pandapower.topology import connected_component, create_nxgraph

    graph = create_nxgraph(whole, include_trafos=False, include_trafo3ws=False, nogobuses=supply_side)
    net = copy.deepcopy(select_subnet(whole, set(connected_component(graph, busbar)), include_switch_buses=False))
    for kind in (*CUSTOMER_TABLES, *REFUSED_TABLES, "controller"):
        if kind in net:
            net[kind] = net[kind].iloc[:0]
    net.user_pf_options = {}
    net.sn_mva = 1.0
    pandapower.create_ext_grid(net, busbar, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    return net


def _phasor(net: Any, row: Any, *, phase: str = "") -> complex:
    volts = getattr(row, f"vm{phase}_pu") * net.bus.vn_kv[row.Index] * 1000 / math.sqrt(3)
    return cmath.rect(volts, math.radians(getattr(row, f"va{phase}_degree")))


def _balanced(
    pandapower: Any, net: Any, network: Network, power: Mapping[str, complex], index: Mapping[str, int]
) -> PhaseVolts:
    drawn = [power[customer.name] / 1e6 for customer in network.customers]
    buses = [index[customer.bus] for customer in network.customers]
    pandapower.create_loads(net, buses, [each.real for each in drawn], [each.imag for each in drawn])
    pandapower.runpp(net, numba=False, init="flat")
    names = {number: name for name, number in index.items()}
    frames = Supply.of(network).phase_frames.tolist()
    rows = net.res_bus.itertuples()
    return {(names[row.Index], k): _phasor(net, row) * frame for row in rows for k, frame in enumerate(frames, 1)}


def _fill_zero_sequence(lines: Any) -> None:
    """As the import does, for the lines that state none."""
    absent = [None] * len(lines)
    r0 = [cell_number(value) for value in lines.get("r0_ohm_per_km", absent)]
    x0 = [cell_number(value) for value in lines.get("x0_ohm_per_km", absent)]
    is_stated = [abs(complex(r, x)) > 0 for r, x in zip(r0, x0, strict=True)]
    lines["r0_ohm_per_km"] = (ZERO_SEQUENCE_RATIO * lines["r_ohm_per_km"]).mask(is_stated, r0)
    lines["x0_ohm_per_km"] = (ZERO_SEQUENCE_RATIO * lines["x_ohm_per_km"]).mask(is_stated, x0)
    lines["c0_nf_per_km"] = 0.0
    lines["g0_us_per_km"] = 0.0


def _unbalanced(
    pandapower: Any, net: Any, network: Network, power: Mapping[str, complex], index: Mapping[str, int]
) -> PhaseVolts:
    net.shunt = net.shunt.iloc[:0]
    net.switch["z_ohm"] = 0.0
    _fill_zero_sequence(net.line)
    for customer in network.customers:
        each = power[customer.name] / 1e6 / len(customer.phases)
        drawn = dict[str, float]()
        for phase in customer.phases:
            letter = "abc"[family_of(phase).index(phase)]
            drawn |= {f"p_{letter}_mw": each.real, f"q_{letter}_mvar": each.imag}
        connection = "delta" if customer.phases[0] in PAIRS else "wye"
        pandapower.create_asymmetric_load(net, index[customer.bus], type=connection, **drawn)
    pandapower.runpp_3ph(net, numba=False)
    names = {number: name for name, number in index.items()}
    rows = net.res_bus_3ph.itertuples()
    return {
        (names[row.Index], k): _phasor(net, row, phase=f"_{letter}")
        for row in rows
        for k, letter in enumerate("abc", 1)
    }
