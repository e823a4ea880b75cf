"""Made-up feeders."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agent.files.networks.draft import Draft, sequence_impedance
from agent.network.model import Network, SupplyKind
from agent.network.supply import ANGLES, PAIRS, wires_of

#: Ohms per km and amperes, typical of aluminium conductors.
CABLES = {"main-185": (0.164 + 0.074j, 320.0), "branch-95": (0.32 + 0.08j, 220.0), "service-16": (1.15 + 0.09j, 85.0)}
THREE_PHASE_SHARE = 0.1  # of the houses
DEMO_BOUNDARIES = ("2", "10", "14", "17")
_DEMO_CHAINS = (
    (1, 2, 3, 4, 5),
    (3, 6),
    (1, 7, 8, 9, 10, 11, 12, 13),
    (9, 14, 15, 16, 17, 18, 19, 20),
    (18, 21, 22, 23),
)


def _line(
    draft: Draft,
    start: str,
    end: str,
    cable: str,
    metres: float,
    *,
    phases: tuple[int, ...] = (1, 2, 3),
    name: str = "",
) -> None:
    ohms, amperes = CABLES[cable]
    impedance = sequence_impedance(ohms, 4 * ohms, len(phases))
    draft.add_line(name or f"line-{end}", start, end, cable, impedance, round(metres), phases, amperes)


def _pole_to_extend(poles: list[str], random: np.random.Generator) -> str:
    """Mostly the newest one. Otherwise the street forks."""
    if len(poles) < 4 or random.random() < 0.7:
        return poles[-1]
    return poles[random.integers(2, len(poles))]


def demo_network() -> Network:
    """23 buses on two feeders, with most houses on one phase."""
    random = np.random.default_rng(23)
    draft = Draft("demo", "1", 230.0, 250.0, exact=True)
    for chain in _DEMO_CHAINS:
        for start, end in pairwise(chain):
            cable = "main-185" if end in (2, 7, 8, 9, 14) else "branch-95"
            _line(draft, str(start), str(end), cable, random.uniform(35, 65))
    for bus in range(2, 24):
        for door in "ab":
            phases: tuple[int, ...] = (1, 2, 3)
            if random.random() >= THREE_PHASE_SHARE:
                phases = (int(random.choice((1, 2, 3), p=(0.42, 0.33, 0.25))),)
            draft.add_customer(f"house-{bus}{door}", str(bus), phases)
    return draft.finish("the demo")


def random_network(customers: int, seed: int) -> Network:
    """A radial network with about 40 houses to an outgoing feeder, each on its own service cable."""
    random = np.random.default_rng(seed)
    draft = Draft(f"generated-{customers}-{seed}", "busbar", 230.0, 4.0 * customers, exact=True)
    poles: list[str] = []
    for house in range(customers):
        if house % 40 == 0:
            poles = ["busbar"]
        if house % 2 == 0:
            start = _pole_to_extend(poles, random)
            poles.append(f"pole-{house // 2}")
            _line(draft, start, poles[-1], "main-185" if len(poles) < 7 else "branch-95", random.uniform(20, 50))
        phases = (1, 2, 3) if random.random() < THREE_PHASE_SHARE else (int(random.integers(1, 4)),)
        _line(draft, poles[-1], f"door-{house}", "service-16", random.uniform(5, 25), phases=phases)
        draft.add_customer(f"house-{house}", f"door-{house}", phases)
    return draft.finish("the generated network")


class NetworkKind(NamedTuple):
    supply: SupplyKind
    voltage: float
    phases: tuple[tuple[int, ...], ...]  # that a house may have, each as likely as the others
    ties: int = 0
    capacitors: int = 0


_STAR = ((1,), (2,), (3,)) * 3 + ((1, 2, 3),)
NETWORK_KINDS = {
    "radial": NetworkKind("three-phase", 230.0, _STAR),
    "ring": NetworkKind("three-phase", 230.0, _STAR, ties=1),
    "mesh": NetworkKind("three-phase", 230.0, _STAR, ties=4),
    "between-phases": NetworkKind("three-phase", 230.0, (*_STAR, (12,), (23,), (31,), PAIRS)),
    "capacitors": NetworkKind("three-phase", 230.0, _STAR, capacitors=2),
    "three-wire": NetworkKind("three-wire", 230 / 3**0.5, ((12,), (23,), (31,)) * 3 + (PAIRS,)),
    "two-phase": NetworkKind("two-phase", 230.0, ((1,), (2,)) * 3 + ((1, 2), (12,))),
    "split-phase": NetworkKind("split-phase", 120.0, ((1,), (2,), (12,), (1, 2))),
    "single-phase": NetworkKind("single-phase", 230.0, ((1,),)),
}


def network_of_kind(name: str, customers: int, seed: int) -> Network:
    """Two streets with a pole for every two houses. The first tie joins their far ends."""
    kind = NETWORK_KINDS[name]
    random = np.random.default_rng(seed)
    draft = Draft(f"{name}-{customers}-{seed}", "busbar", kind.voltage, 4.0 * customers, True, kind.supply)
    live = (1, 2, 3)[: len(ANGLES[kind.supply])]
    streets = (["busbar"], ["busbar"])
    span = 35 * min(kind.voltage**2 * len(live) / 230**2, 1)  # metres; a weaker supply has shorter streets
    for house in range(customers):
        poles = streets[1] if house % 6 < 2 else streets[0]
        if house % 2 == 0:
            start = _pole_to_extend(poles, random)
            poles.append(f"pole-{house // 2}")
            cable = "main-185" if len(poles) < 5 else "branch-95"
            _line(draft, start, poles[-1], cable, span * random.uniform(0.6, 1.4), phases=live)
        phases = kind.phases[random.integers(len(kind.phases))]
        wires = tuple(sorted(wires_of(phases)))
        _line(draft, poles[-1], f"door-{house}", "service-16", random.uniform(5, 25), phases=wires)
        draft.add_customer(f"house-{house}", f"door-{house}", phases)
    for tie in range(kind.ties):
        if tie == 0:
            ends = [poles[-1] for poles in streets]
        else:
            ends = [poles[random.integers(1, len(poles))] for poles in streets]
        _line(draft, ends[0], ends[1], "branch-95", span * random.uniform(1, 3), phases=live, name=f"tie-{tie}")
    for k in range(kind.capacitors):
        draft.add_shunt(f"capacitor-{k}", streets[k % 2][-1], PAIRS if k % 2 else live, customers / 4)
    return draft.finish("the generated network")
