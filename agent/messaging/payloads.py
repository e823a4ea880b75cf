"""The MQTT payloads. docs/schemas is generated from these models. Later releases may add fields."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import AwareDatetime, ConfigDict, Field, with_config

from agent.network.supply import EVERY_PHASE
from agent.quality import Quality, QualityState
from agent.wire import Plain

_BY_PHASE = "Real and imaginary part by phase; zero for a phase that the supply lacks"
Pair = tuple[float, float]
Phasors3 = Annotated[list[Pair], Field(min_length=3, max_length=3, description=_BY_PHASE)]
Reals3 = Annotated[list[float], Field(min_length=3, max_length=3)]
Phase = Annotated[int, Field(ge=1, le=max(EVERY_PHASE), json_schema_extra={"enum": [*EVERY_PHASE]})]
Measured = Annotated[float, Field(strict=True, gt=-1e12, lt=1e12)] | None


class Payload(Plain):
    version: Literal[1] = 1
    time: AwareDatetime

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class QualityField(Plain):
    state: QualityState
    flags: list[str] = Field(default=[])
    rejected: dict[str, str] = Field(default={}, description="The reason for each refused channel")

    @classmethod
    def of(cls, quality: Quality) -> "QualityField":
        return cls(state=quality.state, flags=list(quality.flags), rejected=dict(quality.rejected))

    def plain(self) -> Quality:
        return Quality(self.state, tuple(self.flags), self.rejected)


class BoundaryMessage(Payload):
    """The voltage at an area's boundary bus and the current into the area, for one reading."""

    seq: int
    area: str
    model: str = Field(description="The id of the model that this boundary was made for")
    voltage: Phasors3
    current: Phasors3
    voltage_sd: Reals3
    current_sd: Reals3
    quality: QualityField
    state: str = Field(description="For agents only: the rest of the boundary's state")


class ModelMessage(Payload):
    """What an agent needs to estimate one area. It holds customers' load profiles."""

    area: str
    id: str
    method: Literal["learned", "paper"]
    interval: float = Field(gt=0, description="Seconds between boundaries")
    children: list[str] = Field(description="The areas one layer below")
    handed_over: bool = Field(description="Whether the agent, and not the gateway, feeds those areas")
    data_format: int
    data: str = Field(description="For agents only")


class PointValue(Plain):
    bus: str
    phase: Phase
    voltage: float
    angle: float
    voltage_sd: float


class BranchValue(Plain):
    line: str
    phase: Phase
    current: float
    current_sd: float


class AreaMessage(Payload):
    """An agent's results for one reading. When they turn stale, they are sent again with their old time."""

    area: str
    boundary_seq: int | None
    voltages: list[PointValue]
    currents: list[BranchValue]
    quality: QualityField
    dropped: dict[str, int] = Field(default={}, description="Inbound messages refused so far, by reason")


@with_config(ConfigDict(allow_inf_nan=False))
@dataclass(slots=True)
class VoltageRange:  # no model, since a collector reads thousands of them a second
    bus: str
    phase: Phase
    lowest: float
    mean: float
    highest: float
    sd: Annotated[float, Field(description="The mean standard deviation; the 95% band is 1.96 times this")]
    customers: Annotated[tuple[str, ...], Field(description="Those that it supplies")] = ()


class PhaseLoad(Plain):
    """What one conductor of the transformer carries."""

    phase: int = Field(ge=1, le=3)
    mean_kva: float
    mean_amperes: float
    peak_amperes: float


class Record(Payload):
    """What goes through the outbox. Those that release 0.1.0 made have no `stream` and no `network`."""

    seq: int
    stream: str | None = Field(default=None, description="A `seq` is unique within its site, topic and stream")
    network: str | None = Field(
        default=None, description="The network's version: it changes with whatever moves a voltage"
    )


class EstimateMessage(Record):
    """The utility's record of the period from `start` to `time`."""

    start: AwareDatetime
    readings: int = Field(description="The steps that the figures rest on")
    valid_seconds: float = Field(description="The part of the period with estimates that were not stale")
    meter: dict[str, float] = Field(description="Means of the accepted channels, in V, A, W and var")
    mean_kva: float
    peak_kva: float
    loading: tuple[PhaseLoad, ...] = ()
    unbalance_percent: float = Field(description="The mean of the worst bus's negative over positive sequence")
    voltages: list[VoltageRange] = Field(description="The busbar, and each phase that supplies a customer")
    quality: QualityField


class Condition(Plain):
    kind: str
    subject: str = Field(description="With `kind`, this identifies the alarm from raising to clearing")
    message: str
    place: str | None = Field(default=None, description="The worst bus or line")
    phase: Phase | None = None
    value: float | None = None
    limit: float | None = None
    certainty: Literal["likely", "possible"] | None = None
    customers: tuple[str, ...] = Field(
        default=(), description="Those concerned, from the worst place on; when it is cleared, all that were"
    )
    stretch: tuple[str, ...] = Field(default=(), description="The lines on which a fault of the network lies")


class ActiveAlarm(Condition):
    since: AwareDatetime


class AlarmMessage(Record, Condition):
    state: Literal["raised", "updated", "cleared"]
    flags: list[str] = Field(default=[], description="Doubts about the clock")
    worst: Condition | None = Field(default=None, description="When it is cleared: how it was at its worst")


class PartHealth(Plain):
    ok: bool
    detail: str


class Offset(Plain):
    volts: float
    sd: float


class Health(Plain):
    ok: bool
    release: str
    uptime: float
    estimate_age: float | None
    quality: QualityField | None
    flow: Literal["import", "export"] | None
    parts: dict[str, PartHealth] = Field(description="meter, broker, storage, clock, and each sensor and agent")
    outbox: int
    outbox_dropped: int
    database_bytes: int
    dropped_messages: dict[str, int]
    offsets: dict[str, Offset]
    alarms: list[ActiveAlarm]


class StoredHealth(Health):
    """What `feederlens status` reads."""

    time: float


class Limits(Plain):
    """The site's voltage rule, in volts for ordinary customers."""

    title: str
    nominal_voltage: float = Field(gt=0)
    under: float
    over: float
    outside_percent: float
    each_side_percent: float
    never_under: float
    never_over: float


class About(Plain):
    """What the office needs to know of a site."""

    timezone: str
    customers: int
    limits: Limits
    transformer_kva: float | None
    transformer_amperes: float | None = Field(description="The rating of each conductor")
    network: str
    network_pushed: AwareDatetime | None = Field(description="When, if the network in use came by a push")
    accepts: list[str] = Field(description="What may be pushed to it")


class StatusMessage(Payload):
    """Retained. The last will has the time of connecting, and no health."""

    state: Literal["online", "offline"]
    health: Health | None = None
    about: About | None = None


class SensorMessage(Plain):
    """A remote measurement, in V, A, W and var. Without `time` it counts as taken on arrival."""

    version: Literal[1] = 1
    time: AwareDatetime | None = None
    v1: Measured = None
    v2: Measured = None
    v3: Measured = None
    i1: Measured = None
    i2: Measured = None
    i3: Measured = None
    p1: Measured = None
    p2: Measured = None
    p3: Measured = None
    q1: Measured = None
    q2: Measured = None
    q3: Measured = None
    v12: Measured = None
    v23: Measured = None
    v31: Measured = None
    p: Measured = None
    q: Measured = None
