"""The health of the gateway's own parts, and their alarms."""

from collections.abc import Mapping

from agent.monitoring.board import Board
from agent.service.inbox import Inbox
from agent.site.assembly import TRANSFORMER
from agent.site.config import Site
from agent.storage.store import Store

DAMAGE_SHOWN_FOR = 86_400.0  # seconds
_CLOCK = {
    "clock-unset": "the clock is not set",
    "clock-behind": "the clock is earlier than the last run's",
    "clock-unsynchronised": "the clock is not synchronised yet",
}


class HealthWatch:
    def __init__(self, site: Site, board: Board, started: float) -> None:
        self._site, self._board, self._started = site, board, started
        self.parts: dict[str, tuple[bool, str]] = {}
        self._meters = dict.fromkeys([TRANSFORMER, *(m.place.name for m in site.meters if m.place)], "not read yet")
        self._silence = max(3 * site.interval, 5.0)
        self._dropped: int | None = None

    def _watch(
        self, part: str, key: tuple[str, str], problem: str | None, fine: str, hold: tuple[float, float]
    ) -> None:
        self.parts[part] = not problem, problem or fine
        self._board.observe(key, bool(problem), lambda: {"message": f"{part}: {problem}"}, hold)

    def polled(self, name: str, problem: str) -> None:
        self._meters[name] = problem

    def rejections(self, rejected: Mapping[str, str]) -> None:
        """One alarm per meter or sensor, which names each channel and reason as it first occurs."""
        found: dict[str, list[str]] = {subject: [] for subject in self._board.subjects("bad-data")}
        for channel, reason in rejected.items():
            place, _, name = channel.rpartition("/")
            found.setdefault(place or "transformer", []).append(f"{name} ({reason})")
        for subject, channels in found.items():
            message = {"message": f"{subject}: rejected {', '.join(channels)}"}
            hold = (0, max(self._site.alarms.hold, self._silence))
            self._board.observe(("bad-data", subject), bool(channels), message.copy, hold, news=channels)

    def tend(self, now: float, inbox: Inbox, store: Store, doubts: tuple[str, ...]) -> None:
        silence = self._silence
        for name, problem in self._meters.items():
            part = f"meter {name}".strip()
            self._watch(part, ("meter", name or "transformer"), problem, "answering", (silence, silence))
        for kind, heard, patience in (
            ("sensor", inbox.heard, {sensor.name: sensor.timeout for sensor in self._site.sensors}),
            ("agent", inbox.agents_heard, dict.fromkeys(self._site.areas.agents, 6 * silence)),
        ):
            for name, timeout in patience.items():
                if name in heard or now - self._started > timeout or name in self._board.subjects(kind):
                    late = name not in heard or now - heard[name] > timeout
                    self._watch(
                        f"{kind} {name}", (kind, name), f"silent for over {timeout:g} s" * late, "heard", (0, 0)
                    )
                else:
                    self.parts[f"{kind} {name}"] = True, "not heard yet"
        self._watch("clock", ("clock", "gateway"), _CLOCK[doubts[0]] if doubts else None, "set", (60, 0))
        self._storage(store)

    def _storage(self, store: Store) -> None:
        storage = self._site.storage
        problem = store.problem and f"nothing is being stored: {store.problem}"
        if not problem and store.used_bytes > storage.max_megabytes * 2**20:
            problem = "the database is over max_megabytes, and load history is never removed to make room"
        hold = (10 * storage.commit_interval if store.problem and store.busy else 0, 0)  # an import holds the lock
        self._watch("storage", ("storage", "database"), problem, "writing", hold)

        damage, store.damage = store.damage, None
        self._board.observe(
            ("storage-corrupt", "database"), bool(damage), lambda: {"message": damage}, (0, DAMAGE_SHOWN_FOR)
        )
        more = self._dropped is not None and store.dropped > self._dropped
        self._dropped = store.dropped
        lost = {"message": f"the outbox is past its cap: {store.dropped} undelivered records are lost in all"}
        self._board.observe(
            ("outbox-overflow", "database"), more, lost.copy, (0, 600), good=not more and store.backlog < 100
        )
