"""What the gateway receives: sensors' measurements, and signs of life from agents."""

import logging
import math
import threading
from collections.abc import Callable, Mapping, Sequence

from pydantic import ValidationError

from agent.errors import some
from agent.files.validation import describe
from agent.measurements.reading import OLDEST_REMOTE, Reading, Remote, as_reading, as_values
from agent.measurements.signals import Signal
from agent.messaging import limits
from agent.messaging.connection import Inbound, Subscriptions
from agent.messaging.payloads import AreaMessage, SensorMessage
from agent.moments import find_zone
from agent.quality import Flag
from agent.service.clock import EARLIEST, Clock
from agent.site.config import SensorConfig, Site

log = logging.getLogger(__name__)
LOG_EVERY = 600.0  # seconds, for each sensor
TOGETHER = 5.0  # seconds within which two messages count as one moment
LEAST_APART = 0.005  # seconds; a message that is no later than this after the last is a repeat
MOST_RESULTS = 200  # a second, from one agent


def subscriptions(site: Site) -> Subscriptions:
    """With a wildcard, a sensor whose name is misspelt shows in the count of unknown topics."""
    found = {}
    for name in site.areas.agents:
        topic = site.live_topic("area", name=name)
        found[topic] = [topic]
    ours = site.live_topic("sensor")
    for topic in dict.fromkeys(map(site.sensor_topic, site.sensors)):
        is_ours = topic.rpartition("/")[0] == ours
        topic_filter = f"{ours}/+" if is_ours else topic
        found.setdefault(topic_filter, []).append(topic)
    return found


def _foreign_reader(sensor: SensorConfig, site: Site) -> Callable[[bytes, float], Mapping[str, object]]:
    from agent.site.sensor_payloads import ForeignPayload  # only a site with such a sensor needs the path library

    return ForeignPayload(sensor, find_zone(site.timezone)).read


def _channels_of(sensor: SensorConfig, signals: Sequence[Signal]) -> list[Sequence[str]]:
    """For each of its signals, the channels that can give it."""
    return [signal.channels for signal in signals if signal.place.name == sensor.name]


def _age(message: SensorMessage, now: float, *, is_retained: bool) -> float:
    if message.time and now >= EARLIEST:
        return now - message.time.timestamp()
    if is_retained:
        return math.inf  # nobody can tell how old it is
    return 0.0


class Inbox:
    """`receive` runs in the MQTT thread. It keeps only each sender's newest message, so a flood takes no memory."""

    def __init__(self, site: Site, signals: Sequence[Signal], clock: Clock) -> None:
        self._clock = clock
        self.admission = limits.Admission(clock.monotonic)
        self._sensors: dict[str, list[SensorConfig]] = {}  # one device may hold several
        for sensor in site.sensors:
            self._sensors.setdefault(site.sensor_topic(sensor), []).append(sensor)
        self._foreign = {sensor.name: _foreign_reader(sensor, site) for sensor in site.sensors if sensor.values}
        self._agents = {site.live_topic("area", name=name): name for name in site.areas.agents}
        self.subscriptions = subscriptions(site)
        self._lock = threading.Lock()
        self._waiting: dict[str, tuple[Reading, float]] = {}
        self._taken: dict[tuple[str, ...], float] = {}
        self.heard: dict[str, float] = {}  # monotonic times, by sensor or meter
        self.agents_heard: dict[str, float] = {}
        self.problems: dict[str, str] = {}  # why a sensor's last message was of no use
        self.problem_at: dict[str, float] = {}
        self._logged: dict[str, float] = {}
        self._channels = {sensor.name: _channels_of(sensor, signals) for sensor in site.sensors}

    def receive(self, message: Inbound) -> None:
        try:
            if message.topic in self._sensors:
                self._receive_from_sensors(self._sensors[message.topic], message)
            elif message.topic in self._agents:
                self._receive_from_agent(self._agents[message.topic], message)
            else:
                self.admission.drop("unknown")
        except ValidationError:
            self.admission.drop("malformed")

    def _receive_from_agent(self, name: str, message: Inbound) -> None:
        if self.admission.admits(message.topic, len(message.payload), limits.AREA_BYTES, rate=MOST_RESULTS):
            result = AreaMessage.model_validate_json(message.payload)
            if Flag.BOUNDARY_LOST not in result.quality.flags:
                self.agents_heard[name] = self._clock.monotonic()

    def _receive_from_sensors(self, sensors: Sequence[SensorConfig], message: Inbound) -> None:
        size = len(message.payload)
        largest = limits.FOREIGN_SENSOR_BYTES if sensors[0].values else limits.SENSOR_BYTES
        is_admitted = self.admission.admits(message.topic, size, largest)
        for sensor in sensors:
            if is_admitted:
                self._note(sensor.name, self._take_in(sensor, message))
            elif size > largest:
                self._note(sensor.name, f"its message is over the limit of {largest} bytes")

    def _take_in(self, sensor: SensorConfig, inbound: Inbound) -> str | None:
        """If the message is of no use, returns the cause."""
        name = sensor.name
        now = self._clock.wall()
        try:
            message = self._parse(name, inbound.payload, now)
        except ValueError as error:
            self.admission.drop("malformed")
            cause = describe(error, None)[0].rstrip(".") if isinstance(error, ValidationError) else error
            return f"its message is malformed: {cause}"
        if message is None:
            return self._why_no_values(sensor)

        reading = as_reading(message.__dict__)
        sent = list(as_values(reading))
        mismatch = self._why_wrong_channels(name, sent)
        if mismatch:
            self.admission.drop("malformed")
            return mismatch

        age = _age(message, now, is_retained=inbound.retained)
        if not self.admission.timely(age, OLDEST_REMOTE):
            if inbound.retained:  # the broker hands it out at each connect, through no fault of the sensor
                return self.problems.get(name)
            direction = "behind" if age > 0 else "ahead"
            return f"its time is {abs(age):.0f} s {direction}. Check its clock and time zone"

        taken = self._clock.monotonic() - age
        # A device of another make may send each phase in a message of its own.
        part = (name, *sent) if name in self._foreign else (name,)
        if message.time and taken < self._taken.get(part, -math.inf) + LEAST_APART:
            self.admission.drop("stale")  # a repeat, or out of order
        else:
            self._taken[part] = taken
            self.put(name, reading, taken)
        return None

    def _parse(self, name: str, payload: bytes, now: float) -> SensorMessage | None:
        """None if a device of another make has sent none of the values that the site file names."""
        if name not in self._foreign:
            return SensorMessage.model_validate_json(payload)
        fields = self._foreign[name](payload, now)
        return SensorMessage.model_validate(fields) if fields else None

    def _why_no_values(self, sensor: SensorConfig) -> str | None:
        if self._clock.monotonic() - self.heard.get(sensor.name, -math.inf) <= sensor.timeout:
            return None  # a device may send other news on the same topic
        paths = some(value.path for value in sensor.values.values())
        return f"its message has none of {paths}. Correct its values in the site file"

    def _why_wrong_channels(self, name: str, sent: Sequence[str]) -> str | None:
        if any(channel in sent for channels in self._channels[name] for channel in channels):
            return None
        wanted = ", ".join(dict.fromkeys(channels[0] for channels in self._channels[name]))
        return (
            f"it sends {', '.join(sent) or 'no known channel'}, but its place has {wanted}. "
            "Correct the sensor, or its phases in the site file"
        )

    def _note(self, name: str, problem: str | None) -> None:
        now = self._clock.monotonic()
        problems = {other: text for other, text in self.problems.items() if other != name}
        if problem:
            problems[name] = problem
        self.problem_at[name] = now
        self.problems = problems  # a new dict, as another thread reads it
        if problem and now - self._logged.get(name, -math.inf) >= LOG_EVERY:
            self._logged[name] = now
            log.warning("sensor %s: %s", name, problem)

    def put(self, name: str, reading: Reading, taken: float) -> None:
        with self._lock:
            before, then = self._waiting.get(name, (reading, taken))
            if name in self._foreign and abs(taken - then) <= TOGETHER:
                reading = as_reading(as_values(before) | as_values(reading))
            self._waiting[name] = reading, taken
        self.heard[name] = self._clock.monotonic()

    def take(self, monotonic: float) -> list[Remote]:
        """The readings that have come since the last call, with their ages at that time."""
        with self._lock:
            waiting = self._waiting
            self._waiting = {}
        return [Remote(name, reading, max(monotonic - taken, 0)) for name, (reading, taken) in waiting.items()]
