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
from agent.service.clock import EARLIEST, Clock
from agent.site.config import SensorConfig, Site

log = logging.getLogger(__name__)
LOG_EVERY = 600.0  # seconds, for each sensor
TOGETHER = 5.0  # seconds within which two messages count as one moment


def subscriptions(site: Site) -> Subscriptions:
    """With a wildcard, a sensor whose name is misspelt shows in the count of unknown topics."""
    found = {topic: [topic] for topic in (site.live_topic("area", name=name) for name in site.areas.agents)}
    ours = site.live_topic("sensor")
    for topic in dict.fromkeys(map(site.sensor_topic, site.sensors)):
        found.setdefault(f"{ours}/+" if topic.rpartition("/")[0] == ours else topic, []).append(topic)
    return found


def _foreign_reader(sensor: SensorConfig, site: Site) -> Callable[[bytes, float], Mapping[str, object]]:
    from agent.site.sensor_payloads import ForeignPayload  # only a site with such a sensor needs the path library

    return ForeignPayload(sensor, find_zone(site.timezone)).read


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
        self._signals = {s.name: [each for each in signals if each.place.name == s.name] for s in site.sensors}

    def receive(self, message: Inbound) -> None:
        admits = self.admission.admits
        size = len(message.payload)
        try:
            if sensors := self._sensors.get(message.topic):
                largest = limits.FOREIGN_SENSOR_BYTES if sensors[0].values else limits.SENSOR_BYTES
                is_admitted = admits(message.topic, size, largest)
                for sensor in sensors:
                    if is_admitted:
                        self._note(sensor.name, self._sensor(sensor, message))
                    elif size > largest:
                        self._note(sensor.name, f"its message is over the limit of {largest} bytes")
            elif (name := self._agents.get(message.topic)) is None:
                self.admission.drop("unknown")
            elif admits(message.topic, size, limits.AREA_BYTES, rate=200):
                result = AreaMessage.model_validate_json(message.payload)
                if "boundary-lost" not in result.quality.flags:
                    self.agents_heard[name] = self._clock.monotonic()
        except ValidationError:
            self.admission.drop("malformed")

    def _sensor(self, sensor: SensorConfig, inbound: Inbound) -> str | None:
        """Take a message in. If it is of no use, returns the cause."""
        name = sensor.name
        now = self._clock.wall()
        age = 0.0
        try:
            if name not in self._foreign:
                message = SensorMessage.model_validate_json(inbound.payload)
            elif fields := self._foreign[name](inbound.payload, now):
                message = SensorMessage.model_validate(fields)
            elif self._clock.monotonic() - self.heard.get(name, -math.inf) <= sensor.timeout:
                return None  # a device may send other news on the same topic
            else:
                paths = some(value.path for value in sensor.values.values())
                return f"its message has none of {paths}. Correct its values in the site file"
        except ValueError as error:
            self.admission.drop("malformed")
            cause = describe(error, None)[0].rstrip(".") if isinstance(error, ValidationError) else error
            return f"its message is malformed: {cause}"
        reading = as_reading(message.__dict__)
        if message.time and now >= EARLIEST:
            age = now - message.time.timestamp()
        elif inbound.retained:
            age = float("inf")  # nobody can tell how old it is
        sent = as_values(reading)
        if not any(channel in sent for signal in self._signals[name] for channel in signal.channels):
            self.admission.drop("malformed")
            wanted = ", ".join(dict.fromkeys(signal.channels[0] for signal in self._signals[name]))
            return (
                f"it sends {', '.join(sent) or 'no known channel'}, but its place has {wanted}. "
                "Correct the sensor, or its phases in the site file"
            )
        if not self.admission.timely(age, OLDEST_REMOTE):
            # The broker hands out an old retained message at each connect, through no fault of the sensor.
            off = f"its time is {abs(age):.0f} s {'behind' if age > 0 else 'ahead'}. Check its clock and time zone"
            return self.problems.get(name) if inbound.retained else off
        taken = self._clock.monotonic() - age
        # A device of another make may send each phase in a message of its own.
        part = (name, *sent) if name in self._foreign else (name,)
        if message.time and taken < self._taken.get(part, taken - 1) + 0.005:
            self.admission.drop("stale")  # a repeat, or out of order
        else:
            self._taken[part] = taken
            self.put(name, reading, taken)
        return None

    def _note(self, name: str, problem: str | None) -> None:
        now = self._clock.monotonic()
        others = {key: text for key, text in self.problems.items() if key != name}
        self.problem_at[name] = now
        self.problems = others | {name: problem} if problem else others  # a new dict, as another thread reads it
        if problem and now - self._logged.get(name, now - LOG_EVERY) >= LOG_EVERY:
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
