"""What a model's `data` holds. A change to these types, or to a boundary's `state`, raises DATA_FORMAT."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from agent.wire import Array, Plain

DATA_FORMAT = 2


class ResponseData(Plain):
    per_ampere: Array
    per_volt: Array


class SubareaData(Plain):
    name: str
    voltage: ResponseData
    signals: NonNegativeInt


class AreaData(Plain):
    name: str
    nominal_voltage: float
    phases: list[int]
    angles: list[float]
    connections: list[tuple[str, str, int]]  # customer, bus and phase
    subareas: list[SubareaData]
    points: list[tuple[str, int]]
    voltage: ResponseData
    branches: list[tuple[str, int]]
    current: ResponseData
    signals: list[str]
    is_voltage: Array
    signal_response: ResponseData


class LearnedData(Plain):
    """The prior of the area's customers, and the summary prior of each subarea."""

    method: Literal["learned"] = "learned"
    active: Array
    active_variance: Array
    reactive_ratio: Array
    roof: Array
    sun: Array
    sun_sd: Array
    subareas: list[tuple[Array, Array]]  # loading and covariance


class PaperData(Plain):
    method: Literal["paper"] = "paper"
    currents: Array
    step_covariance: Array
    day_covariance: Array


class LayerData(Plain):
    area: AreaData
    loads: Annotated[LearnedData | PaperData, Field(discriminator="method")]
