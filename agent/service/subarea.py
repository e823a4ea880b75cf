"""A subarea agent: it estimates one area from the retained model and each boundary, and feeds the layer below.

The MQTT thread only queues messages. `SubareaAgent.tend` takes them up, and `_take_boundary` is the agent's step.
"""

import logging
import math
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
from agent.network.supply import Supply, degrees
from agent.quality import Flag
from agent.service.clock import EARLIEST, Clock
from agent.service.polling import Poll

log = logging.getLogger(__name__)
LATEST_BOUNDARY = 30.0  # seconds of delay and clock difference
REPEAT_STALE_EVERY = 10.0  # seconds
MODEL_RATE = 2  # messages a second that are admitted
BOUNDARY_RATE = 200  # likewise
MOST_QUEUED_BOUNDARIES = 200
LARGEST_MEASURED = 1e12  # a sensor's message takes no larger value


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
        self._model_topic = self._topic("model", name=area)
        self._boundary_topic = self._topic("boundary", name=area)
        self._admission = limits.Admission(clock.monotonic)
        self._waiting: deque[Inbound] = deque()
        self._model: _Model | None = None
        self._last: AreaMessage | None = None
        self._heard = clock.monotonic()  # the last usable boundary
        self._stale_sent = self._heard
        self._mismatched = False
        self._seq: dict[str, int] = {}  # of the last boundary that was sent to each area below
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
        if message.topic == self._model_topic:
            self._queue(message, limits.MODEL_BYTES, MODEL_RATE)
        elif message.topic != self._boundary_topic:
            return  # amqtt hands a new client retained messages that it has not asked for
        elif len(self._waiting) >= MOST_QUEUED_BOUNDARIES:
            self._admission.drop("rate")
        else:
            self._queue(message, limits.BOUNDARY_BYTES, BOUNDARY_RATE)

    def _queue(self, message: Inbound, largest: int, rate: int) -> None:
        if self._admission.admits(message.topic, len(message.payload), largest, rate=rate):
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
                    boundary = BoundaryMessage.model_validate_json(message.payload)
                    self._take_boundary(boundary, is_retained=message.retained)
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

    def _take_boundary(self, message: BoundaryMessage, *, is_retained: bool) -> None:
        model = self._model
        if model is None or message.model != model.message.id or message.area != self._area:
            self._mismatched = True
            self._admission.drop("other-model")
            log.warning("refusing boundaries made for model %s, which this agent does not have", message.model[:16])
            return
        age = math.inf if is_retained else self._age(message)
        if not self._admission.timely(age, LATEST_BOUNDARY):
            log.warning("dropping boundaries that are late or from the future; check both machines' clocks")
            return
        layer = model.estimator.layer
        boundary = read_boundary(message, layer)
        self._heard = self._clock.monotonic()
        self._mismatched = False

        try:
            estimate = model.estimator.step(boundary, message.quality.plain())
        except Exception as fault:
            log.exception("area %s: the estimator has failed, and starts afresh: %r", self._area, fault)
            self._model = _Model(model.message, SubareaEstimator(layer))
            self._send_stale([Flag.ESTIMATOR_FAILED])
            return

        if model.message.handed_over:
            self._feed_areas_below(estimate, layer.area.model.supply, message)
        self._last = self._results(message, layer.area.model, estimate)
        self._send(self._last)

    def _age(self, message: BoundaryMessage) -> float:
        """Zero if either machine's clock is in doubt."""
        now = self._clock.wall()
        if now < EARLIEST or any(flag.startswith("clock-") for flag in message.quality.flags):
            return 0.0
        return now - message.time.timestamp()

    def _feed_areas_below(self, estimate: Estimate, supply: Supply, above: BoundaryMessage) -> None:
        for area, boundary in estimate.boundaries.items():
            seq = self._seq.get(area, 0) + 1
            message = boundary_message(boundary, supply, area, above.model, seq, above.time, above.quality)
            if self.connection.send_live(self._topic("boundary", name=area), message.encode()):
                self._seq[area] = seq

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
        if now - self._heard < patience:
            return
        has_said_so = self._stale_sent > self._heard
        if has_said_so and now - self._stale_sent < REPEAT_STALE_EVERY:
            return
        flags = [Flag.BOUNDARY_LOST]
        if self._model is None:
            flags.append(Flag.MODEL_MISSING)
            log.warning(
                "there is no model on %s yet. Check the site, the area and that the gateway runs", self._model_topic
            )
        else:
            log.warning("area %s: no usable boundary is arriving, so its results are stale", self._area)
        if self._mismatched:
            flags.append(Flag.MODEL_MISMATCH)
        if self._send_stale(flags):
            self._stale_sent = now

    def _send_stale(self, flags: list[Flag]) -> bool:
        """The last results again, if there are any."""
        quality = QualityField(state="stale", flags=list(flags))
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
        values = {name: value for name, value in poll.values.items() if abs(value) < LARGEST_MEASURED}
        time = moment(poll.wall) if poll.wall >= EARLIEST else None
        message = SensorMessage.model_validate({"time": time, **values})
        self.connection.send_live(
            self._topic("sensor", name=poll.name), message.model_dump_json(exclude_none=True).encode()
        )
