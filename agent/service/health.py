"""The health of the gateway's own parts, and their alarms."""

import math
from collections.abc import Mapping

from agent import __version__
from agent.estimation.result import SensorOffset
from agent.measurements.reading import TRANSFORMER
from agent.messaging.payloads import Health, Offset, PartHealth, QualityField
from agent.monitoring.alarms import Board, Detail, Key
from agent.monitoring.faults import FaultWatch, aged
from agent.quality import Quality
from agent.service.clock import Clock
from agent.service.inbox import Inbox
from agent.service.publisher import Publisher
from agent.service.stepping import Stepper
from agent.site.config import Site
from agent.storage.store import Store

ON_ONE = ", on one connection"
DAMAGE_SHOWN_FOR = 86_400.0  # seconds
UNUSABLE_FOR = 60.0  # seconds, before a sensor that sends the wrong thing raises an alarm
_CLOCK = {
    "clock-unset": "the clock is not set",
    "clock-behind": "the clock is earlier than the last run's",
    "clock-unsynchronised": "the clock is not synchronised yet",
}


class HealthWatch:
    """It looks at the other parts, and changes none of them."""

    def __init__(
        self, site: Site, board: Board, stepper: Stepper, inbox: Inbox, store: Store, publisher: Publisher, clock: Clock
    ) -> None:
        self._site = site
        self._board = board
        self._clock = clock
        self._started = clock.monotonic()
        self._stepper = stepper
        self._inbox = inbox
        self._store = store
        self._publisher = publisher
        self._parts: dict[str, tuple[bool, str]] = {}
        self._meters = dict.fromkeys([TRANSFORMER, *(m.place.name for m in site.meters if m.place)], "not read yet")
        self._silence = max(3 * site.interval, 5.0)
        self._faults = FaultWatch(board, max(site.alarms.hold, self._silence))
        self.left_out: dict[str, str] = {}  # optional parts that could not be started, each with the cause
        self._dropped: int | None = None
        self._damage: str | None = None

    def polled(self, name: str, problem: str) -> None:
        self._meters[name] = problem

    def keys(self) -> set[Key]:
        """Of every alarm that it can raise."""
        site = self._site
        return {
            *(("meter", name or "transformer") for name in self._meters),
            *(("sensor", sensor.name) for sensor in site.sensors),
            *(("agent", name) for name in site.areas.agents),
            *((kind, "database") for kind in ("storage", "storage-corrupt", "outbox-overflow")),
            ("clock", "gateway"),
            *(("left-out", part) for part in (*self.left_out, *(["page"] if site.web else []))),
            *self._faults.keys(),
        }

    def stepped(self, quality: Quality) -> None:
        self._faults.observe(quality)

    def tend(self) -> None:
        now = self._clock.monotonic()
        silence = self._silence
        doubts = self._stepper.clock_watch.doubts
        for name, problem in self._meters.items():
            part = f"meter {name}".strip()
            self._watch(part, ("meter", name or "transformer"), problem, "answering", (silence, silence))
        self._sensors(now)
        self._senders(now, "agent", self._inbox.agents_heard, dict.fromkeys(self._site.areas.agents, 6 * silence))
        self._watch("clock", ("clock", "gateway"), _CLOCK[doubts[0]] if doubts else None, "set", (60, 0))
        self._storage()
        self._brokers()
        for part in {*self.left_out, *self._board.subjects("left-out")}:
            self._watch(part, ("left-out", part), self.left_out.get(part), "running", (0, 0))
        for subject, fault in self._faults.lasting.items():
            for part in ("meter" if subject == "transformer" else f"meter {subject}", f"sensor {subject}"):
                if self._parts.get(part, (False, ""))[0]:
                    self._parts[part] = False, fault

    def _sensors(self, now: float) -> None:
        """A message of no use shows at once. It raises an alarm only if no useful one has come in time either."""
        inbox = self._inbox
        timeouts = {sensor.name: sensor.timeout for sensor in self._site.sensors}
        problems = {
            name: text for name, text in inbox.problems.items() if now - inbox.problem_at[name] <= timeouts[name]
        }
        useless = {name for name in problems if now - inbox.heard.get(name, -math.inf) > timeouts[name]}
        self._senders(
            now, "sensor", inbox.heard, {name: limit for name, limit in timeouts.items() if name not in useless}
        )
        for name, problem in problems.items():
            if name in useless:
                self._watch(f"sensor {name}", ("sensor", name), problem, "", (UNUSABLE_FOR, 0))
            self._parts[f"sensor {name}"] = False, problem

    def _watch(
        self, part: str, key: tuple[str, str], problem: str | None, fine: str, hold: tuple[float, float]
    ) -> None:
        self._parts[part] = not problem, problem or fine
        self._board.observe(key, bool(problem), lambda: Detail(f"{part}: {problem}"), hold)

    def _senders(self, now: float, kind: str, heard: Mapping[str, float], timeouts: Mapping[str, float]) -> None:
        for name, timeout in timeouts.items():
            if name in heard or now - self._started > timeout or name in self._board.subjects(kind):
                late = name not in heard or now - heard[name] > timeout
                self._watch(f"{kind} {name}", (kind, name), f"silent for over {timeout:g} s" * late, "heard", (0, 0))
            else:
                self._parts[f"{kind} {name}"] = True, "not heard yet"

    def _storage(self) -> None:
        storage = self._site.storage
        store = self._store
        problem = store.problem and f"nothing is being stored: {store.problem}"
        if not problem and store.used_bytes > storage.max_megabytes * 2**20:
            problem = "the database is over max_megabytes, and load history is never removed to make room"
        hold = (10 * storage.commit_interval if store.problem and store.busy else 0, 0)  # an import holds the lock
        self._watch("storage", ("storage", "database"), problem, "writing", hold)

        damaged = store.damage != self._damage
        self._damage = store.damage
        self._board.observe(
            ("storage-corrupt", "database"), damaged, lambda: Detail(str(store.damage)), (0, DAMAGE_SHOWN_FOR)
        )
        more = self._dropped is not None and store.dropped > self._dropped
        self._dropped = store.dropped
        self._board.observe(
            ("outbox-overflow", "database"),
            more,
            lambda: Detail(f"the outbox is past its cap: {store.dropped} undelivered records are lost in all"),
            (0, 600),
            good=not more and store.backlog < 100,
        )

    def _brokers(self) -> None:
        publisher = self._publisher
        for part, connection in (("broker", publisher.records), ("live broker", publisher.live)):
            waiting = publisher.delivery.problem if connection is publisher.records else None
            problems = [connection.problem, waiting or next(iter(connection.refusals.values()), None)]
            fine = f"connected ({connection.offer})" + (ON_ONE if publisher.live is publisher.records else "")
            self._parts[part] = not any(problems), f"{connection.broker}: {'; '.join(filter(None, problems)) or fine}"

    def summary(self) -> object:
        """A value that changes whenever the health does in a way worth telling."""
        parts = [(ok, detail.endswith(ON_ONE)) for ok, detail in self._parts.values()]
        return self._stepper.steps > 0, parts, [alarm.kind for alarm in self._board.active()]

    def report(self, offsets: Mapping[str, SensorOffset]) -> Health:
        stepper = self._stepper
        store = self._store
        latest = self._stepper.latest
        live = latest is not None and latest.quality.state != "stale"
        health = Health(
            ok=live and all(ok for ok, _ in self._parts.values()),
            release=__version__,
            uptime=round(self._clock.monotonic() - self._started, 1),
            estimate_age=None,
            quality=QualityField.of(latest.quality) if latest else None,
            flow=None if not live or latest is None else "export" if latest.kw < 0 else "import",
            parts={name: PartHealth(ok=ok, detail=detail) for name, (ok, detail) in self._parts.items()},
            outbox=store.backlog,
            outbox_dropped=store.dropped,
            database_bytes=store.used_bytes,
            dropped_messages=dict(self._inbox.admission.dropped),
            offsets={name: Offset(volts=round(volts, 3), sd=round(sd, 3)) for name, (volts, sd) in offsets.items()},
            alarms=self._board.active(),
        )
        return aged(health, stepper.age, stepper.patience)
