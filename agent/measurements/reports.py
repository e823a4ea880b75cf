"""Power that customers report is known load. The test of a meter's CTs judges only the rest."""

from collections.abc import Collection, Sequence

from agent.measurements.reading import OLDEST_REMOTE, TRANSFORMER
from agent.measurements.signals import ALL_PHASES, Signal
from agent.network.feeder import Feeder


class Reports:
    """Each customer's last report stands until the next, or until it is too old to be of use."""

    def __init__(self, feeder: Feeder, signals: Sequence[Signal], meters: Collection[str]) -> None:
        self._phases = len(feeder.supply.phases)
        self._kinds = {number: signal.kind for number, signal in enumerate(signals) if signal.phase == ALL_PHASES}
        self._latest: dict[int, tuple[float, float]] = {}  # by signal: when it was read, and its amperes
        #: By meter and signal: the share on each phase.
        self._shares: dict[str, dict[int, list[float]]] = {}
        if not self._kinds:
            return
        lines = {signal.place.name: signal.place.line or "" for signal in signals}
        customers = {number: feeder.customer_index[signals[number].element.lower()] for number in self._kinds}
        for meter in meters:
            bus = 0 if meter == TRANSFORMER else feeder.line_bus[lines[meter].lower()]
            shares = [feeder.share_through(bus, phase).tolist() for phase in feeder.supply.phases]
            self._shares[meter] = {number: [each[k] for each in shares] for number, k in customers.items()}

    def take(self, number: int, amperes: float, *, when: float) -> None:
        """A sample of any signal."""
        if number in self._kinds:
            self._latest[number] = when, amperes

    def through(self, meter: str, clock: float, usual: Sequence[float]) -> Sequence[complex]:
        """By phase: what they add to the usual current. Empty if nobody has reported. `usual` has every signal."""
        if not self._latest or meter not in self._shares:
            return ()
        added = [0j] * self._phases
        for number, (when, amperes) in self._latest.items():
            if clock - when <= OLDEST_REMOTE:
                departure = (amperes - usual[number]) * (1 if self._kinds[number] == "p" else 1j)
                added = [
                    each + share * departure for each, share in zip(added, self._shares[meter][number], strict=True)
                ]
        return added
