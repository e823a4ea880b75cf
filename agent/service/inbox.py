"""What the gateway receives: sensors' measurements, and signs of life from agents."""

import threading

from pydantic import ValidationError

from agent.measurements.reading import Reading, Remote, as_reading, as_values
from agent.measurements.recent import OLDEST_REMOTE
from agent.messaging import limits
from agent.messaging.connection import Inbound
from agent.messaging.payloads import AreaMessage, SensorMessage
from agent.messaging.topics import topic
from agent.service.clock import EARLIEST, Clock
from agent.site.config import Site


class Inbox:
    """`receive` runs in the MQTT thread. It keeps only each sender's newest message, so a flood takes no memory."""

    def __init__(self, site: Site, clock: Clock) -> None:
        self._clock = clock
        self.admission = limits.Admission(clock.monotonic)
        self._sensors = {topic(site.site, "sensor", sensor.name): sensor.name for sensor in site.sensors}
        self._agents = {topic(site.site, "area", name): name for name in site.areas.agents}
        self.subscriptions = [topic(site.site, "sensor") + "/+", *self._agents]
        self._lock = threading.Lock()
        self._waiting: dict[str, tuple[Reading, float]] = {}
        self._taken: dict[str, float] = {}
        self.heard: dict[str, float] = {}  # monotonic times, by sensor or meter
        self.agents_heard: dict[str, float] = {}

    def receive(self, message: Inbound) -> None:
        admits, size = self.admission.admits, len(message.payload)
        try:
            if (name := self._sensors.get(message.topic)) is not None:
                if admits(message.topic, size, limits.SENSOR_BYTES):
                    self._sensor(name, SensorMessage.model_validate_json(message.payload), message.retained)
            elif (name := self._agents.get(message.topic)) is None:
                self.admission.drop("unknown")
            elif admits(message.topic, size, limits.AREA_BYTES, rate=200):
                result = AreaMessage.model_validate_json(message.payload)
                if "boundary-lost" not in result.quality.flags:
                    self.agents_heard[name] = self._clock.monotonic()
        except ValidationError:
            self.admission.drop("malformed")

    def _sensor(self, name: str, message: SensorMessage, retained: bool) -> None:
        reading, now, age = as_reading(message.__dict__), self._clock.wall(), 0.0
        if message.time and now >= EARLIEST:
            age = now - message.time.timestamp()
        elif retained:
            age = float("inf")  # nobody can tell how old it is
        if not as_values(reading):
            self.admission.drop("malformed")
        elif self.admission.timely(age, OLDEST_REMOTE):
            taken = self._clock.monotonic() - age
            if message.time and taken < self._taken.get(name, taken - 1) + 0.005:
                self.admission.drop("stale")  # a repeat, or out of order
            else:
                self._taken[name] = taken
                self.put(name, reading, taken)

    def put(self, name: str, reading: Reading, taken: float) -> None:
        with self._lock:
            self._waiting[name] = reading, taken
        self.heard[name] = self._clock.monotonic()

    def take(self, monotonic: float) -> list[Remote]:
        """The readings that have come since the last call, with their ages at that time."""
        with self._lock:
            waiting, self._waiting = self._waiting, {}
        return [Remote(name, reading, max(monotonic - taken, 0)) for name, (reading, taken) in waiting.items()]
