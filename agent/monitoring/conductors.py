"""Alarms about faults of the network itself, which the voltage sensors show. There is one for each outgoing feeder."""

from functools import partial
from typing import Literal

from agent.diagnosis.findings import LIKELY, NetworkFault
from agent.monitoring.alarms import AlarmKey, Board, Detail, Hold
from agent.monitoring.figures import Figures
from agent.network.feeder import Feeder
from agent.quality import AlarmKind

#: A flag of the same name goes with each.
KINDS = (AlarmKind.NEUTRAL_BROKEN, AlarmKind.NEUTRAL_HIGH, AlarmKind.HOT_JOINT, AlarmKind.NETWORK_MISFIT)


class ConductorWatch:
    def __init__(self, feeder: Feeder, board: Board, hold: float, *, has_sensors: bool) -> None:
        """A broken neutral is told at once. The others wait out the hold, as the test may still change its mind."""
        self._feeder = feeder
        self._board = board
        self._holds = dict.fromkeys(KINDS, Hold(hold, hold)) | {AlarmKind.NEUTRAL_BROKEN: Hold(to_clear=hold)}
        subjects = {self._subject(bus) for bus in range(len(feeder.buses))} if has_sensors else set()
        self._keys: set[AlarmKey] = {(kind, subject) for kind in KINDS for subject in subjects}
        self._watched = self._keys  # those that are raised, or are waiting out a hold

    def keys(self) -> set[AlarmKey]:
        """Of every alarm that it can raise."""
        return self._keys

    def _subject(self, bus: int) -> str:
        return self._feeder.branch_names[self._feeder.outgoing[bus]] or "busbar"

    def observe(self, figures: Figures) -> None:
        if figures.quality.state == "stale" or not (figures.findings or self._watched):
            return
        found: dict[AlarmKey, NetworkFault] = {
            (AlarmKind(finding.flag), self._subject(self._feeder.bus_index[finding.sensors[0].lower()])): finding
            for finding in sorted(figures.findings, key=lambda each: len(each.customers))  # the widest one stays
        }
        for key in sorted(self._watched | found.keys()):
            finding = found.get(key)
            news = [_certainty(finding), f"phase {finding.phase}"] if finding else []
            hold = self._holds[AlarmKind(key[0])]
            self._board.observe(key, partial(_describe, found, key), bad=bool(finding), hold=hold, news=news)
        self._watched = {(kind, subject) for kind in KINDS for subject in self._board.subjects(kind)}


def _certainty(finding: NetworkFault) -> Literal["likely", "possible"]:
    return "likely" if finding.chance >= LIKELY else "possible"


def _describe(found: dict[AlarmKey, NetworkFault], key: AlarmKey) -> Detail:
    finding = found[key]
    return Detail(
        finding.words,
        place=finding.lines[0] if finding.lines else finding.sensors[0],
        phase=finding.phase,
        certainty=_certainty(finding),
        customers=finding.customers,
        stretch=finding.lines,
    )
