"""What a model's `data` holds. A change to these types, or to a boundary's `state`, raises DATA_FORMAT."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from agent.wire import ComplexMatrix, Flags, Matrices, Matrix, Plain, Vector

DATA_FORMAT = 4


class ResponseData(Plain):
    per_ampere: ComplexMatrix
    per_volt: ComplexMatrix


class SubareaData(Plain):
    name: str
    voltage: ResponseData
    signals: NonNegativeInt


class DoubtData(Plain):
    drop_sd: Vector
    other_phases: Matrix
    subarea_drop_sd: list[float]
    misplaced: float


class AreaData(Plain):
    name: str
    nominal_voltage: PositiveFloat
    phases: list[int]
    angles: list[float]
    neutral: bool
    connections: list[tuple[str, str, int]]  # customer, bus and phase
    subareas: list[SubareaData]
    points: list[tuple[str, int]]
    voltage: ResponseData
    branches: list[tuple[str, int]]
    current: ResponseData
    signals: list[str]
    is_voltage: Flags
    signal_response: ResponseData
    beyond: dict[str, list[tuple[str, int]]]
    doubt: DoubtData


class LearnedData(Plain):
    """The prior of the area's customers, and the summary prior of each subarea."""

    method: Literal["learned"] = "learned"
    active: Matrix
    active_variance: Matrix
    reactive: Matrix  # a row for each field of `Reactive`
    generation: Matrix
    sun: Vector
    sun_sd: Vector
    volts: Vector
    subareas: list[tuple[Matrices, Matrices]]  # loading and covariance


class PaperData(Plain):
    method: Literal["paper"] = "paper"
    currents: ComplexMatrix
    step_covariance: Matrix
    day_covariance: Matrix
    along: Vector
    across: Vector


class LayerData(Plain):
    area: AreaData
    factors: list[str]  # the names of those that boundaries carry
    loads: Annotated[LearnedData | PaperData, Field(discriminator="method")]
