"""A subarea agent: it estimates one area from the retained model and each boundary, and feeds the layer below."""

import logging
from collections import deque
from collections.abc import Callable

import numpy as np
from pydantic import ValidationError

from agent.estimation.paper_layer import PaperLayer
from agent.estimation.result import AreaResult, degrees
from agent.measurements.reading import Quality
from agent.messaging import limits
from agent.messaging.broker import Broker
from agent.messaging.codec import Layer, boundary_message, read_boundary, unpack_layer
from agent.messaging.connection import Connection, Inbound
from agent.messaging.payloads import (
    AreaMessage,
    BoundaryMessage,
    BranchValue,
    ModelMessage,
    PointValue,
    QualityField,
    SensorMessage,
)
from agent.messaging.topics import topic
from agent.moments import moment
from agent.service.clock import EARLIEST, Clock
from agent.service.polling import Poll

log = logging.getLogger(__name__)
LATEST_BOUNDARY = 30.0  # seconds of delay and clock difference
REPEAT_STALE_EVERY = 10.0


class SubareaAgent:
    def __init__(
        self, broker: Broker, site: str, area: str, clock: Clock, wake: Callable[[], object] = lambda: None
    ) -> None:
        self._site, self._area, self._clock, self._wake = site, area, clock, wake
        self._model_topic, self._boundary_topic = topic(site, "model", area), topic(site, "boundary", area)
        self._admission = limits.Admission(clock.monotonic)
        self._waiting: deque[Inbound] = deque()
        self._model: tuple[ModelMessage, Layer] | None = None
        self._last: AreaMessage | None = None
        self._heard = self._stale_sent = clock.monotonic()
        self._mismatched = False
        self._seq: dict[str, int] = {}
        subscriptions = [self._model_topic, self._boundary_topic]
        self.connection = Connection(
            broker, f"feederlens-{site}-area-{area}", wake, None, subscriptions, self._receive, limits.MODEL_BYTES
        )

    def _receive(self, message: Inbound) -> None:
        if message.topic not in (self._model_topic, self._boundary_topic):
            return  # amqtt hands a new client retained messages that it has not asked for
        largest, rate = (limits.MODEL_BYTES, 2) if message.topic == self._model_topic else (limits.BOUNDARY_BYTES, 200)
        if len(self._waiting) >= 200 and message.topic != self._model_topic:
            self._admission.drop("rate")
        elif self._admission.admits(message.topic, len(message.payload), largest, rate):
            self._waiting.append(message)
            self._wake()

    def tend(self) -> None:
        self.connection.tend()
        for _ in range(len(self._waiting)):
            message = self._waiting.popleft()
            try:
                if message.topic == self._model_topic:
                    self._take_model(message.payload)
                else:
                    self._take_boundary(BoundaryMessage.model_validate_json(message.payload), message.retained)
            except (ValueError, IndexError) as error:
                cause = "it does not fit its schema" if isinstance(error, ValidationError) else error
                log.warning("dropped a message on %s: %s", message.topic, cause)
                self._admission.drop("malformed")
        self._mark_stale()

    def _take_model(self, payload: bytes) -> None:
        if not payload:
            log.warning("the gateway has withdrawn area %s", self._area)
            self._model = None
            return
        message = ModelMessage.model_validate_json(payload)
        if message.area != self._area:
            raise ValueError("it is the model of another area")
        if self._model and self._model[0].id == message.id:
            self._model = message, self._model[1]
            return
        layer, old = unpack_layer(message), self._model and self._model[1]
        if isinstance(layer, PaperLayer) and isinstance(old, PaperLayer) and old.ackf:
            layer.resume(old.ackf.x)
        self._model = message, layer
        log.info("area %s: model %s, method %s", self._area, message.id, message.method)

    def _take_boundary(self, message: BoundaryMessage, retained: bool) -> None:
        if self._model is None or (message.model, message.area) != (self._model[0].id, self._area):
            self._mismatched = True
            self._admission.drop("other-model")
            log.warning("refusing boundaries made for model %s, which this agent does not have", message.model[:16])
            return
        model, layer = self._model
        now = self._clock.wall()
        comparable = now >= EARLIEST and not any(flag.startswith("clock-") for flag in message.quality.flags)
        age = float("inf") if retained else now - message.time.timestamp() if comparable else 0.0
        if not self._admission.timely(age, LATEST_BOUNDARY):
            log.warning("dropping boundaries that are late or from the future; check both machines' clocks")
            return
        result = layer.step(read_boundary(message, layer))
        self._heard, self._mismatched = self._clock.monotonic(), False
        for name, boundary in zip(layer.area.children if model.handed_over else (), result.children, strict=False):
            seq = self._seq.get(name, 0) + 1
            below = boundary_message(boundary, name, model.id, seq, message.time, message.quality)
            if self.connection.send_live(topic(self._site, "boundary", name), below.encode()):
                self._seq[name] = seq
        self._last = self._results(message, layer, result)
        self._send(self._last)

    def _results(self, boundary: BoundaryMessage, layer: Layer, result: AreaResult) -> AreaMessage:
        area, quality = layer.area, boundary.quality.plain()
        volts = np.array([np.abs(result.voltage), degrees(result.voltage, area.point_phase), result.voltage_sd])
        amperes = np.array([np.abs(result.current), result.current_sd])
        points = zip(area.point_bus, area.point_phase.tolist(), volts.T.round(4).tolist(), strict=True)
        branches = zip(area.branch_name, area.branch_phase.tolist(), amperes.T.round(3).tolist(), strict=True)
        return AreaMessage(
            time=boundary.time,
            area=self._area,
            boundary_seq=boundary.seq,
            voltages=[PointValue(bus=b, phase=p + 1, voltage=v, angle=a, voltage_sd=sd) for b, p, (v, a, sd) in points],
            currents=[BranchValue(line=line, phase=p + 1, current=i, current_sd=sd) for line, p, (i, sd) in branches],
            quality=QualityField.of(
                quality.merged(Quality("degraded", (), result.rejected)) if result.rejected else quality
            ),
        )

    def _send(self, message: AreaMessage) -> bool:
        message.dropped = dict(self._admission.dropped)
        return self.connection.send_live(topic(self._site, "area", self._area), message.encode())

    def _mark_stale(self) -> None:
        now = self._clock.monotonic()
        patience = 3 * self._model[0].interval + 1 if self._model else REPEAT_STALE_EVERY
        if now - self._heard < patience or (
            self._stale_sent > self._heard and now - self._stale_sent < REPEAT_STALE_EVERY
        ):
            return
        if self._model is None:
            log.warning(
                "there is no model on %s yet. Check the site, the area and that the gateway runs", self._model_topic
            )
        else:
            log.warning("area %s: no usable boundary is arriving, so its results are stale", self._area)
        flags = ["boundary-lost"] + ["model-missing"] * (self._model is None) + ["model-mismatch"] * self._mismatched
        quality = QualityField(state="stale", flags=flags)
        last = self._last or AreaMessage(
            time=moment(self._clock.wall()),
            area=self._area,
            boundary_seq=None,
            voltages=[],
            currents=[],
            quality=quality,
        )
        if self._send(last.model_copy(update={"quality": quality})):
            self._stale_sent = now

    def on_poll(self, poll: Poll) -> None:
        """The agent's own meter goes to the gateway as a sensor, where it improves every layer."""
        if poll.values is None:
            log.warning("meter %s: %s", poll.name, poll.problem)
            return
        values = {name: value for name, value in poll.values.items() if abs(value) < 1e12}
        message = SensorMessage.model_validate({"time": moment(poll.wall) if poll.wall >= EARLIEST else None, **values})
        self.connection.send_live(
            topic(self._site, "sensor", poll.name), message.model_dump_json(exclude_none=True).encode()
        )
