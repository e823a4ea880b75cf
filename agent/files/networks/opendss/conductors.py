"""Follow each conductor from the busbar. OpenDSS's node numbers are only names: a line may join node 3 to node 1."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from agent.files.networks.opendss.elements import CUSTOMER_CLASSES, IMPEDANCES, Element
from agent.files.networks.opendss.windings import BusbarWiring
from agent.network.model import NEUTRAL

Node = tuple[str, int]  # a bus and one of its nodes


def is_series(element: Element) -> bool:
    return element.kind in IMPEDANCES and len(element.buses) == 2


class Conductors:
    """Each node is a phase, a neutral, or dead. Node 0 is the earth, which counts as a neutral."""

    def __init__(self, busbar: str, wiring: BusbarWiring, elements: Sequence[Element]) -> None:
        self.faults: dict[Element, str] = {}
        self._number: dict[Node, int] = {}
        self._next: dict[Node, list[tuple[Node, Element]]] = defaultdict(list)
        for element in filter(is_series, elements):
            first, second = element.terminals
            for k, ends in enumerate(zip(first.nodes, second.nodes, strict=True)):
                near = (first.bus, ends[0])
                far = (second.bus, ends[1])
                onward = self._next[near]  # an open conductor's nodes are on a line too
                back = self._next[far]
                if first.closed[k] and second.closed[k]:
                    onward.append((far, element))
                    back.append((near, element))
        starts = {(busbar, node): number for number, node in enumerate(wiring.live, 1)}
        if wiring.neutral:
            starts[busbar, wiring.neutral] = NEUTRAL
        self._spread(starts)
        self._spread({node: NEUTRAL for node in self._returns(elements) if node not in self._number})
        self.nodes_at: dict[str, dict[int, list[int]]] = defaultdict(dict)  # by bus and conductor
        for (bus, node), number in self._number.items():
            self.nodes_at[bus].setdefault(number, []).append(node)

    def of(self, bus: str, node: int) -> int | None:
        return self._number.get((bus, node)) if node else NEUTRAL

    def is_on_a_line(self, bus: str, node: int) -> bool:
        return (bus, node) in self._next

    def _spread(self, starts: dict[Node, int]) -> None:
        self._number |= starts
        queue = list(starts)
        for node in queue:
            for other, element in self._next.get(node, ()):
                if self.of(*other) is None:
                    self._number[other] = self._number[node]
                    queue.append(other)
                elif self.of(*other) != self._number[node]:
                    self.faults[element] = (
                        f"{element} joins two different conductors at bus {other[0]}, which is a short circuit. "
                        "Correct its nodes."
                    )

    def _returns(self, elements: Sequence[Element]) -> Iterator[Node]:
        """Nodes of lines that show themselves to be neutrals: they are earthed, or loads return on them."""
        for (bus, node), others in self._next.items():
            if node and any(far_node == 0 for (_, far_node), _ in others):
                yield bus, node
        for element in elements:
            node_of_return = _return_node(element)
            if node_of_return is not None and self.is_on_a_line(element.buses[0], node_of_return):
                yield element.buses[0], node_of_return


def _return_node(element: Element) -> int | None:
    """The node that an element at one bus earths, or that its current returns on."""
    if len(element.buses) != 1:
        return None
    nodes = [node for terminal in element.terminals for node in terminal.nodes]
    if element.kind in ("reactor", "line") and element.phases == 1 and 0 in nodes:
        return max(nodes)
    if element.kind in CUSTOMER_CLASSES and len(nodes) > element.phases and nodes[-1] >= NEUTRAL:
        return nodes[-1]
    return None
