"""Made-up feeders."""

from itertools import pairwise

import numpy as np

from agent.files.networks.draft import Draft, sequence_impedance
from agent.network.model import Network

#: Ohms per km and amperes, typical of aluminium conductors.
CABLES = {"main-185": (0.164 + 0.074j, 320.0), "branch-95": (0.32 + 0.08j, 220.0), "service-16": (1.15 + 0.09j, 85.0)}
DEMO_BOUNDARIES = ("2", "10", "14", "17")
_DEMO_CHAINS = (
    (1, 2, 3, 4, 5),
    (3, 6),
    (1, 7, 8, 9, 10, 11, 12, 13),
    (9, 14, 15, 16, 17, 18, 19, 20),
    (18, 21, 22, 23),
)


def _line(draft: Draft, start: str, end: str, cable: str, metres: float, phases: tuple[int, ...] = (1, 2, 3)) -> None:
    ohms, amperes = CABLES[cable]
    impedance = sequence_impedance(ohms, 4 * ohms, len(phases))
    draft.add_line(f"line-{end}", start, end, cable, impedance, round(metres), phases, amperes)


def demo_network() -> Network:
    """23 buses on two feeders, with most houses on one phase."""
    random = np.random.default_rng(23)
    draft = Draft("demo", "1", 230.0, 250.0, exact=True)
    for chain in _DEMO_CHAINS:
        for start, end in pairwise(chain):
            _line(
                draft,
                str(start),
                str(end),
                "main-185" if end in (2, 7, 8, 9, 14) else "branch-95",
                random.uniform(35, 65),
            )
    for bus in range(2, 24):
        for door in "ab":
            phases = (1, 2, 3) if random.random() < 0.1 else (int(random.choice((1, 2, 3), p=(0.42, 0.33, 0.25))),)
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
            start = poles[-1] if len(poles) < 4 or random.random() < 0.7 else poles[random.integers(2, len(poles))]
            poles.append(f"pole-{house // 2}")
            _line(draft, start, poles[-1], "main-185" if len(poles) < 7 else "branch-95", random.uniform(20, 50))
        phases = (1, 2, 3) if random.random() < 0.1 else (int(random.integers(1, 4)),)
        _line(draft, poles[-1], f"door-{house}", "service-16", random.uniform(5, 25), phases)
        draft.add_customer(f"house-{house}", f"door-{house}", phases)
    return draft.finish("the generated network")
