"""A subarea agent: it estimates one area from the retained model and each boundary, and feeds the layer below."""

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from agent.estimation.result import Estimate
from agent.estimation.subarea import SubareaEstimator
from agent.messaging import limits
from agent.messaging.broker import Broker
from agent.messaging.codec import boundary_message, read_boundary, unpack_layer
from agent.messaging.connection import BrokerConnection, Inbound
from agent.messaging.payloads import (
    AreaMessage,
    BoundaryMessage,
    BranchValue,
    ModelMessage,
    PointValue,
    QualityField,
    SensorMessage,
)
from agent.moments import moment
from agent.network.linear import LinearModel
from agent.network.supply import degrees
from agent.quality import Flag
from agent.service.clock import EARLIEST, Clock
from agent.service.polling import Poll

log = logging.getLogger(__name__)
LATEST_BOUNDARY = 30.0  # seconds of delay and clock difference
REPEAT_STALE_EVERY = 10.0


class _Model(NamedTuple):
    message: ModelMessage
    estimator: SubareaEstimator


class SubareaAgent:
    def __init__(
        self, broker: Broker, site: str, area: str, clock: Clock, *, wake: Callable[[], object] = lambda: None
    ) -> None:
        self._topic = partial(broker.topic, site)
        self._area = area
        self._clock = clock
        self._wake = wake
        self._model_topic, self._boundary_topic = self._topic("model", name=area), self._topic("boundary", name=area)
        self._admission = limits.Admission(clock.monotonic)
        self._waiting: deque[Inbound] = deque()
        self._model: _Model | None = None
        self._last: AreaMessage | None = None
        self._heard = self._stale_sent = clock.monotonic()
        self._mismatched = False
        self._seq: dict[str, int] = {}
        subscriptions = {topic: [topic] for topic in (self._model_topic, self._boundary_topic)}
        own_id = broker.client_id or f"feederlens-{site}-area-{area}"
        self.connection = BrokerConnection(
            broker,
            own_id,
            wake,
            subscriptions=subscriptions,
            on_message=self._receive,
            largest_message=limits.MODEL_BYTES,
        )

    def _receive(self, message: Inbound) -> None:
        if message.topic not in (self._model_topic, self._boundary_topic):
            return  # amqtt hands a new client retained messages that it has not asked for
        largest, rate = (limits.MODEL_BYTES, 2) if message.topic == self._model_topic else (limits.BOUNDARY_BYTES, 200)
        if len(self._waiting) >= 200 and message.topic != self._model_topic:
            self._admission.drop("rate")
        elif self._admission.admits(message.topic, len(message.payload), largest, rate=rate):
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
            except (ValueError, LookupError, TypeError, ArithmeticError) as error:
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
        if self._model and self._model.message.id == message.id:
            self._model = self._model._replace(message=message)
            return
        earlier = self._model.estimator if self._model else None
        self._model = _Model(message, SubareaEstimator(unpack_layer(message), earlier=earlier))
        log.info("area %s: model %s, method %s", self._area, message.id, message.method)

    def _take_boundary(self, message: BoundaryMessage, retained: bool) -> None:
        if self._model is None or (message.model, message.area) != (self._model.message.id, self._area):
            self._mismatched = True
            self._admission.drop("other-model")
            log.warning("refusing boundaries made for model %s, which this agent does not have", message.model[:16])
            return
        model = self._model.message
        layer = self._model.estimator.layer
        now = self._clock.wall()
        comparable = now >= EARLIEST and not any(flag.startswith("clock-") for flag in message.quality.flags)
        age = float("inf") if retained else now - message.time.timestamp() if comparable else 0.0
        if not self._admission.timely(age, LATEST_BOUNDARY):
            log.warning("dropping boundaries that are late or from the future; check both machines' clocks")
            return
        boundary = read_boundary(message, layer)
        self._heard = self._clock.monotonic()
        self._mismatched = False
        try:
            estimate = self._model.estimator.step(boundary, message.quality.plain())
        except Exception as fault:
            log.exception("area %s: the estimator has failed, and starts afresh: %r", self._area, fault)
            self._model = _Model(model, SubareaEstimator(layer))
            self._send_stale([Flag.ESTIMATOR_FAILED])
            return
        for name, boundary in estimate.boundaries.items() if model.handed_over else ():
            seq = self._seq.get(name, 0) + 1
            supply = layer.area.model.supply
            below = boundary_message(boundary, supply, name, model.id, seq, message.time, message.quality)
            if self.connection.send_live(self._topic("boundary", name=name), below.encode()):
                self._seq[name] = seq
        self._last = self._results(message, layer.area.model, estimate)
        self._send(self._last)

    def _results(self, boundary: BoundaryMessage, model: LinearModel, estimate: Estimate) -> AreaMessage:
        voltage = estimate.voltages
        current = estimate.currents
        angles = degrees(voltage.phasors, model.supply.frames(point.phase for point in model.points))
        volts = np.array([np.abs(voltage.phasors), angles, voltage.sd]).T.round(4).tolist()
        amperes = np.array([np.abs(current.phasors), current.sd]).T.round(3).tolist()
        return AreaMessage(
            time=boundary.time,
            area=self._area,
            boundary_seq=boundary.seq,
            voltages=[
                PointValue(bus=bus, phase=phase, voltage=size, angle=angle, voltage_sd=sd)
                for (bus, phase), (size, angle, sd) in zip(model.points, volts, strict=True)
            ],
            currents=[
                BranchValue(line=line, phase=phase, current=size, current_sd=sd)
                for (line, phase), (size, sd) in zip(model.branches, amperes, strict=True)
            ],
            quality=QualityField.of(estimate.quality),
        )

    def _send(self, message: AreaMessage) -> bool:
        message.dropped = dict(self._admission.dropped)
        return self.connection.send_live(self._topic("area", name=self._area), message.encode())

    def _mark_stale(self) -> None:
        now = self._clock.monotonic()
        patience = 3 * self._model.message.interval + 1 if self._model else REPEAT_STALE_EVERY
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
        if self._send_stale(flags):
            self._stale_sent = now

    def _send_stale(self, flags: list[str]) -> bool:
        """The last results again, if there are any."""
        quality = QualityField(state="stale", flags=flags)
        last = self._last or AreaMessage(
            time=moment(self._clock.wall()),
            area=self._area,
            boundary_seq=None,
            voltages=[],
            currents=[],
            quality=quality,
        )
        return self._send(last.model_copy(update={"quality": quality}))

    def on_poll(self, poll: Poll) -> None:
        """The agent's own meter goes to the gateway as a sensor, where it improves every layer."""
        if poll.values is None:
            log.warning("meter %s: %s", poll.name, poll.problem)
            return
        values = {name: value for name, value in poll.values.items() if abs(value) < 1e12}
        message = SensorMessage.model_validate({"time": moment(poll.wall) if poll.wall >= EARLIEST else None, **values})
        self.connection.send_live(
            self._topic("sensor", name=poll.name), message.model_dump_json(exclude_none=True).encode()
        )
