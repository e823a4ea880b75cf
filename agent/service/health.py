"""The health of the gateway's own parts, and their alarms."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from agent import __version__
from agent.estimation.result import SensorOffset
from agent.measurements.reading import TRANSFORMER
from agent.messaging.broker import Broker
from agent.messaging.connection import BrokerConnection
from agent.messaging.negotiation import Offer
from agent.messaging.payloads import Health, Offset, PartHealth, QualityField
from agent.monitoring.alarms import NO_HOLD, AlarmKey, Board, Detail, Hold
from agent.monitoring.faults import FaultWatch, aged
from agent.quality import AlarmKind, Flag, Quality
from agent.service.clock import Clock
from agent.service.inbox import Inbox
from agent.service.publisher import Publisher
from agent.service.stepping import Stepper
from agent.site.config import Site
from agent.storage.store import Store

ON_ONE = ", on one connection"
SHORTEST_SILENCE = 5.0  # seconds; a meter is silent after three polls, but no sooner than this
AGENT_SILENCES = 6  # an agent is given this many times as long as a meter
BUSY_COMMITS = 10  # that may find the database locked, as during an import, before that is an alarm
DRAINED_BACKLOG = 100  # records; with fewer, an outbox that has overflowed counts as drained
# Each of these is in seconds.
_CLOCK_HOLD = Hold(to_raise=60)
_UNUSABLE_SENSOR_HOLD = Hold(to_raise=60)  # for one that sends the wrong thing
_DAMAGE_HOLD = Hold(to_clear=86_400)
_OVERFLOW_HOLD = Hold(to_clear=600)

_CLOCK_ALARM = (AlarmKind.CLOCK, "gateway")
_STORAGE_ALARM = (AlarmKind.STORAGE, "database")
_DAMAGE_ALARM = (AlarmKind.STORAGE_CORRUPT, "database")
_OVERFLOW_ALARM = (AlarmKind.OUTBOX_OVERFLOW, "database")
_CLOCK_PROBLEMS = {
    Flag.CLOCK_UNSET: "the clock is not set",
    Flag.CLOCK_BEHIND: "the clock is earlier than the last run's",
    Flag.CLOCK_UNSYNCHRONISED: "the clock is not synchronised yet",
}


class _Part(NamedTuple):
    ok: bool
    detail: str


class _BrokerPart(NamedTuple):
    """It is checked at each reading, but put into words only for a report."""

    broker: Broker
    offer: Offer
    problem: str  # of the connection
    refusal: str | None  # of some topic
    is_shared: bool  # by records and live traffic

    @property
    def ok(self) -> bool:
        return not self.problem and not self.refusal

    @property
    def detail(self) -> str:
        if not self.ok:
            return f"{self.broker}: {'; '.join(filter(None, [self.problem, self.refusal]))}"
        connected = f"{self.broker}: connected ({self.offer})"
        return connected + ON_ONE if self.is_shared else connected


class HealthWatch:
    """It looks at the other parts, and changes none of them."""

    def __init__(
        self,
        site: Site,
        board: Board,
        stepper: Stepper,
        inbox: Inbox,
        store: Store,
        publisher: Publisher,
        clock: Clock,
        left_out: Mapping[str, str],
    ) -> None:
        """`left_out` has the cause for each optional part that does not run. Its owner keeps it up to date."""
        self._site = site
        self._board = board
        self._stepper = stepper
        self._inbox = inbox
        self._store = store
        self._publisher = publisher
        self._clock = clock
        self._left_out = left_out
        self._started = clock.monotonic()

        silence = max(3 * site.interval, SHORTEST_SILENCE)
        self._meter_hold = Hold(silence, silence)
        self._agent_timeout = AGENT_SILENCES * silence
        self._sensor_timeouts = {sensor.name: sensor.timeout for sensor in site.sensors}
        self._faults = FaultWatch(board, max(site.alarms.hold, silence))

        meters = [TRANSFORMER, *(meter.place.name for meter in site.meters if meter.place)]
        self._meter_problems = dict.fromkeys(meters, "not read yet")
        self._parts: dict[str, _Part | _BrokerPart] = {}
        # As they were at the last check
        self._is_on_one_connection = False
        self._dropped: int | None = None
        self._damage: str | None = None

    def keys(self) -> set[AlarmKey]:
        """Of every alarm that it can raise."""
        site = self._site
        keys = self._faults.keys() | {_CLOCK_ALARM, _STORAGE_ALARM, _DAMAGE_ALARM, _OVERFLOW_ALARM}
        keys.update((AlarmKind.METER, name or "transformer") for name in self._meter_problems)
        keys.update((AlarmKind.SENSOR, sensor.name) for sensor in site.sensors)
        keys.update((AlarmKind.AGENT, name) for name in site.areas.agents)
        keys.update((AlarmKind.LEFT_OUT, part) for part in self._left_out)
        if site.web:
            keys.add((AlarmKind.LEFT_OUT, "page"))
        return keys

    def polled(self, name: str, problem: str) -> None:
        self._meter_problems[name] = problem

    def stepped(self, quality: Quality) -> None:
        self._faults.observe(quality)

    # Checks

    def tend(self) -> None:
        now = self._clock.monotonic()
        self._check_meters()
        if self._sensor_timeouts:
            self._check_sensors(now)
        for name in self._site.areas.agents:
            self._check_silence(AlarmKind.AGENT, name, self._inbox.agents_heard.get(name), self._agent_timeout, now)
        self._check_clock()
        self._check_storage()
        self._check_losses()
        self._check_brokers()
        for part in {*self._left_out, *self._board.subjects(AlarmKind.LEFT_OUT)}:
            self._watch(part, (AlarmKind.LEFT_OUT, part), self._left_out.get(part), fine="running")
        self._show_lasting_faults()

    def _watch(self, part: str, key: AlarmKey, problem: str | None, *, fine: str, hold: Hold = NO_HOLD) -> None:
        """The part shows its problem at once, and its alarm follows after the hold. `fine` is what it shows if none."""
        self._parts[part] = _Part(not problem, problem or fine)
        self._board.observe(key, lambda: Detail(f"{part}: {problem}"), bad=bool(problem), hold=hold)

    def _check_meters(self) -> None:
        for name, problem in self._meter_problems.items():
            key = (AlarmKind.METER, name or "transformer")
            self._watch(f"meter {name}".strip(), key, problem, fine="answering", hold=self._meter_hold)

    def _check_sensors(self, now: float) -> None:
        """A message of no use shows at once. It raises an alarm only if no useful one has come in time either."""
        inbox = self._inbox
        timeouts = self._sensor_timeouts
        problems = {
            name: text for name, text in inbox.problems.items() if now - inbox.problem_at[name] <= timeouts[name]
        }
        useless = {name for name in problems if now - inbox.heard.get(name, -math.inf) > timeouts[name]}
        for name, timeout in timeouts.items():
            if name not in useless:
                self._check_silence(AlarmKind.SENSOR, name, inbox.heard.get(name), timeout, now)
        for name, problem in problems.items():
            if name in useless:
                self._watch(f"sensor {name}", (AlarmKind.SENSOR, name), problem, fine="", hold=_UNUSABLE_SENSOR_HOLD)
            else:
                self._parts[f"sensor {name}"] = _Part(False, problem)

    def _check_silence(self, kind: AlarmKind, name: str, heard: float | None, timeout: float, now: float) -> None:
        """After a start, a sensor or an agent is given its timeout, unless its alarm lasts from the run before."""
        part = f"{kind} {name}"
        if heard is None and now - self._started <= timeout and name not in self._board.subjects(kind):
            self._parts[part] = _Part(True, "not heard yet")
            return
        problem = None
        if heard is None or now - heard > timeout:
            problem = f"silent for over {timeout:g} s"
        self._watch(part, (kind, name), problem, fine="heard")

    def _check_clock(self) -> None:
        doubts = self._stepper.clock_watch.doubts
        problem = _CLOCK_PROBLEMS[doubts[0]] if doubts else None
        self._watch("clock", _CLOCK_ALARM, problem, fine="set", hold=_CLOCK_HOLD)

    def _check_storage(self) -> None:
        storage = self._site.storage
        store = self._store
        problem = None
        hold = NO_HOLD
        if store.problem:
            problem = f"nothing is being stored: {store.problem}"
            if store.busy:
                hold = Hold(to_raise=BUSY_COMMITS * storage.commit_interval)
        elif store.used_bytes > storage.max_megabytes * 2**20:
            problem = "the database is over max_megabytes, and load history is never removed to make room"
        self._watch("storage", _STORAGE_ALARM, problem, fine="writing", hold=hold)

    def _check_losses(self) -> None:
        """These are events, so each alarm stays for a while after the last one."""
        store = self._store
        is_newly_damaged = store.damage != self._damage
        self._damage = store.damage
        self._board.observe(_DAMAGE_ALARM, lambda: Detail(str(store.damage)), bad=is_newly_damaged, hold=_DAMAGE_HOLD)

        has_dropped_more = self._dropped is not None and store.dropped > self._dropped
        self._dropped = store.dropped
        self._board.observe(
            _OVERFLOW_ALARM,
            lambda: Detail(f"the outbox is past its cap: {store.dropped} undelivered records are lost in all"),
            bad=has_dropped_more,
            good=not has_dropped_more and store.backlog < DRAINED_BACKLOG,
            hold=_OVERFLOW_HOLD,
        )

    def _check_brokers(self) -> None:
        records = self._publisher.records
        live = self._publisher.live
        self._is_on_one_connection = live is records
        self._parts["broker"] = self._broker_part(records, self._publisher.delivery.problem)
        self._parts["live broker"] = self._parts["broker"] if live is records else self._broker_part(live, None)

    def _broker_part(self, connection: BrokerConnection, holds_records: str | None) -> _BrokerPart:
        refusal = holds_records or next(iter(connection.refusals.values()), None)
        return _BrokerPart(connection.broker, connection.offer, connection.problem, refusal, self._is_on_one_connection)

    def _show_lasting_faults(self) -> None:
        """A meter or sensor that answers, but with a fault such as a reversed CT, is not well either."""
        for subject, fault in self._faults.lasting.items():
            meter = "meter" if subject == "transformer" else f"meter {subject}"
            for name in (meter, f"sensor {subject}"):
                if name in self._parts and self._parts[name].ok:
                    self._parts[name] = _Part(False, fault)

    # Reports

    def summary(self) -> object:
        """A value that changes whenever the health does in a way worth telling."""
        parts = [part.ok for part in self._parts.values()]
        alarms = [alarm.kind for alarm in self._board.active()]
        return self._stepper.steps > 0, self._is_on_one_connection, parts, alarms

    def report(self, offsets: Mapping[str, SensorOffset]) -> Health:
        stepper = self._stepper
        store = self._store
        latest = stepper.latest
        is_live = False
        flow: Literal["import", "export"] | None = None
        if latest and latest.quality.state != "stale":
            is_live = True
            flow = "export" if latest.kw < 0 else "import"
        health = Health(
            ok=is_live and all(part.ok for part in self._parts.values()),
            release=__version__,
            uptime=round(self._clock.monotonic() - self._started, 1),
            estimate_age=None,
            quality=QualityField.of(latest.quality) if latest else None,
            flow=flow,
            parts={name: PartHealth(ok=part.ok, detail=part.detail) for name, part in self._parts.items()},
            outbox=store.backlog,
            outbox_dropped=store.dropped,
            database_bytes=store.used_bytes,
            dropped_messages=dict(self._inbox.admission.dropped),
            offsets={name: Offset(volts=round(volts, 3), sd=round(sd, 3)) for name, (volts, sd) in offsets.items()},
            alarms=self._board.active(),
        )
        return aged(health, stepper.age, stepper.patience)
