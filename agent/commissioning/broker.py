"""Try a broker with what the gateway will send it, and work out how much that is."""

import math
import time
from typing import NamedTuple

from agent.errors import InputError, some
from agent.estimation.estimator import Estimator
from agent.loads.history import DAY
from agent.messaging.broker import Broker
from agent.messaging.codec import boundary_message, pack_layer
from agent.messaging.connection import ANSWER_WITHIN, BrokerConnection, wait
from agent.messaging.negotiation import ONLY_QOS_0, OVERHEAD
from agent.messaging.payloads import QualityField, StatusMessage
from agent.moments import moment
from agent.monitoring.figures import Points
from agent.monitoring.records import Period
from agent.service.publisher import STATUS_EVERY
from agent.site.config import Site

MONTH = 30 * DAY
STATUS_BYTES = 1700
BESIDE_MODEL = 400  # bytes
BESIDE_RECORD = 300  # bytes, for a meter's means
SLOWEST_LINK = 2000  # bytes a second


class Traffic(NamedTuple):
    """One kind of message on one topic."""

    kind: str
    name: str | None
    size: int  # bytes
    every: float  # seconds


def traffic(site: Site, estimator: Estimator) -> list[Traffic]:
    """From a step of an estimator that has its profiles."""
    now = time.time()
    points = Points(estimator)
    estimate = estimator.step(now, site.interval, None)
    if estimate.fault:
        raise InputError(
            f"its calculation fails on this site: {estimate.fault!r}. Try the other `method` in the site file, "
            "and report this with the network and the history."
        )
    figures = points.figures(now, estimate)
    period = Period(now, figures)
    period.add(figures, site.interval)
    record = len(period.message(10**6, points, now + site.interval).encode()) + BESIDE_RECORD
    found = [
        Traffic("status", None, STATUS_BYTES, STATUS_EVERY),
        Traffic("estimate", None, record, max(site.mqtt.report_interval, site.interval)),
    ]
    supply = estimator.feeder.supply
    quality = QualityField.of(estimate.quality)
    for layer in estimator.method.layers:
        name = layer.area.name
        if name in estimate.boundaries and site.areas.serves(name):
            boundary = boundary_message(estimate.boundaries[name], supply, name, "0" * 16, 10**6, moment(now), quality)
            is_fed_by_agent = estimator.parents[name] in site.areas.agents
            every = math.inf if is_fed_by_agent else site.interval
            found.append(Traffic("boundary", name, len(boundary.encode()), every))
            found.append(Traffic("model", name, len(pack_layer(layer)) + BESIDE_MODEL, DAY))
    return found


def monthly(site: str, broker: Broker, sent: list[Traffic]) -> str:
    def mebibytes(kinds: tuple[str, ...]) -> float:
        bytes_a_second = 0.0
        for each in sent:
            if each.kind in kinds:
                topic = broker.topic(site, each.kind, name=each.name)
                bytes_a_second += (len(topic) + each.size + OVERHEAD) / each.every
        return MONTH * bytes_a_second / 2**20

    records = mebibytes(("status", "estimate"))
    live = mebibytes(("boundary", "model"))
    return f"about {records + live:,.0f} MiB a month before TCP and TLS, of which {live:,.0f} MiB are for agents"


def obstacles(site: Site, connection: BrokerConnection, sent: list[Traffic], *, may_publish: bool) -> list[str]:
    """A made-up record would reach the utility as real. So a status is published, padded to the largest size."""
    offer = connection.offer
    broker = connection.broker
    kinds = {each.kind for each in sent}
    too_large = {}
    for each in sent:
        topic = broker.topic(site.site, each.kind, name=each.name)
        if why := offer.too_large(topic, each.size):
            too_large[each.kind] = why
    found = [*connection.refusals.values(), *too_large.values()]
    if not offer.qos and "estimate" in kinds:
        found.append(ONLY_QOS_0)
    if connection.unanswered:
        found.append(f"it does not answer the subscription to {some(connection.unanswered.values())}. Check its ACL")
    if may_publish and not found:
        size = max((each.size for each in sent), default=STATUS_BYTES)
        status = StatusMessage(time=moment(time.time()), state="offline").encode().ljust(size)
        message = connection.send(broker.topic(site.site, "status"), status)
        wait(connection, lambda: message.state != "pending", ANSWER_WITHIN + size / SLOWEST_LINK)
        if message.state != "accepted":
            unconfirmed = f"it does not accept {size} bytes on {message.topic}. Check its ACL and its size limit"
            found.append(connection.refusals.get(message.topic, unconfirmed))
    return found
