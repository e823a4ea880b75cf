"""Boundaries and layers, to payloads and back."""

import base64
import struct
import zlib
from datetime import datetime
from functools import lru_cache

import numpy as np

from agent.arrays import Mask, Phasors, blocks
from agent.estimation.area import Area, Doubt
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.learned.layer import LearnedLayer, SummaryPrior
from agent.estimation.paper.layer import PaperLayer, PseudoData
from agent.estimation.subarea import Layer
from agent.loads.factors import FACTORS
from agent.loads.prior import Prior
from agent.measurements.reading import PHASES
from agent.messaging.agent_data import (
    DATA_FORMAT,
    AreaData,
    DoubtData,
    LayerData,
    LearnedData,
    PaperData,
    ResponseData,
    SubareaData,
)
from agent.messaging.payloads import BoundaryMessage, ModelMessage, Pair, QualityField
from agent.network.linear import Branch, Connection, LinearModel, Point, Response, Subarea
from agent.network.supply import Supply

MOST_MODEL_BYTES = 96 * 2**20  # unpacked
LARGEST_VALUE = 1e12
_HEAD = struct.Struct("<BHf")  # the data format, the slot and the scale


@lru_cache(maxsize=64)
def _upper(uncertain: bytes) -> Mask:
    """The upper triangle of the covariance of the elements that have a variance."""
    mask = np.frombuffer(uncertain, bool)
    return np.triu(np.outer(mask, mask))


def boundary_message(
    boundary: Boundary, supply: Supply, area: str, model: str, seq: int, time: datetime, quality: QualityField
) -> BoundaryMessage:
    """`state` has the head, a bit for each element that has a variance, and then float32 values: the part of the
    vector that the other fields lack, the widening, and the upper triangle of those elements' covariance."""

    absent = [0.0] * (len(PHASES) - len(supply.phases))

    def pairs(phasors: Phasors) -> list[Pair]:
        values = (phasors * supply.phase_frames).tolist() + absent
        return [(round(value.real, 6), round(value.imag, 6)) for value in values]

    uncertain = boundary.covariance.diagonal() != 0
    covariance = boundary.covariance[_upper(uncertain.tobytes())]
    values = np.concatenate([boundary.vector[boundary.layout.unpublished], *boundary.widening, covariance], dtype="<f4")
    state = _HEAD.pack(DATA_FORMAT, boundary.slot, boundary.scale) + np.packbits(uncertain).tobytes() + values.tobytes()
    return BoundaryMessage(
        time=time,
        seq=seq,
        area=area,
        model=model,
        voltage=pairs(boundary.voltage),
        current=pairs(boundary.current),
        voltage_sd=np.sqrt(boundary.voltage_variance).round(4).tolist() + absent,
        current_sd=np.sqrt(boundary.current_variance).round(4).tolist() + absent,
        quality=quality,
        state=base64.b64encode(state).decode(),
    )


def read_boundary(message: BoundaryMessage, layer: Layer) -> Boundary:
    """Raises ValueError if the message does not fit the layer."""
    layout = layer.area.layout
    raw = base64.b64decode(message.state, validate=True)
    mask_bytes = len(np.packbits(layout.unpublished))
    bits = np.frombuffer(raw, np.uint8, mask_bytes, _HEAD.size)
    values = np.frombuffer(raw, "<f4", offset=_HEAD.size + mask_bytes).astype(float)
    data_format, slot, scale = _HEAD.unpack_from(raw)
    uncertain = np.unpackbits(bits, count=layout.size).astype(bool)
    upper = _upper(uncertain.tobytes())
    phases = len(layer.area.model.supply.phases)
    parts = blocks(layout.unpublished.sum(), *[phases] * len(Widening._fields), upper.sum())
    if data_format != DATA_FORMAT or slot >= layer.slots or len(values) != parts[-1].stop:
        raise ValueError("the boundary's state does not fit the model")
    rest, *widening, triangle = (values[part] for part in parts)

    vector = np.zeros(layout.size)
    covariance = np.zeros((layout.size, layout.size))
    vector[layout.unpublished] = rest
    for part, pairs in ((layout.voltage, message.voltage), (layout.current, message.current)):
        vector[part] = (np.ravel(pairs[:phases]).view(complex) / layer.area.model.supply.phase_frames).view(float)
    covariance[upper] = covariance.T[upper] = triangle
    if not np.abs(np.concatenate([vector, values, [scale]])).max() < LARGEST_VALUE:
        raise ValueError("the boundary's state is not finite")
    return Boundary(layout, slot, vector, covariance, np.array(scale), Widening(*widening))


def pack_layer(layer: Layer) -> str:
    """JSON, compressed and in base64."""
    loads: LearnedData | PaperData
    if isinstance(layer, PaperLayer):
        pseudo = layer.pseudo
        loads = PaperData(
            currents=pseudo.currents,
            step_covariance=pseudo.step_covariance,
            day_covariance=pseudo.day_covariance,
            along=pseudo.along,
            across=pseudo.across,
        )
    else:
        prior = layer.prior
        loads = LearnedData(
            factors=list(FACTORS),
            active=prior.active,
            active_variance=prior.active_variance,
            typical_variance=prior.typical_variance,
            reactive_ratio=prior.reactive_ratio,
            roof=prior.roof,
            sun=prior.sun,
            sun_sd=prior.sun_sd,
            volts=layer.volts,
            subareas=[(below.loading, below.covariance) for below in layer.below],
        )
    text = LayerData(area=_area_data(layer.area), loads=loads).model_dump_json()
    return base64.b64encode(zlib.compress(text.encode())).decode()


def unpack_layer(message: ModelMessage) -> Layer:
    """Raises ValueError if the model cannot be used."""
    if message.data_format != DATA_FORMAT:
        raise ValueError(f"its data format is {message.data_format}; run the gateway's release of feederlens here")
    try:
        text = zlib.decompressobj().decompress(base64.b64decode(message.data, validate=True), MOST_MODEL_BYTES)
        data = LayerData.model_validate_json(text)
        area = _area(data.area)
        loads = data.loads
        if isinstance(loads, PaperData):
            return PaperLayer(
                area, PseudoData(loads.currents, loads.step_covariance, loads.day_covariance, loads.along, loads.across)
            )
        prior = Prior(
            customers=area.model.customers,
            active=loads.active,
            active_variance=loads.active_variance,
            typical_variance=loads.typical_variance,
            reactive_ratio=loads.reactive_ratio,
            roof=loads.roof,
            sun=loads.sun,
            sun_sd=loads.sun_sd,
        )
        if loads.factors == list(FACTORS):
            return LearnedLayer(area, prior, [SummaryPrior(*below) for below in loads.subareas], loads.volts)
    except (zlib.error, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise ValueError(f"its data is damaged ({type(error).__name__})") from None
    raise ValueError("it has other factors; run the gateway's release of feederlens here")


def _area_data(area: Area) -> AreaData:
    def data(response: Response) -> ResponseData:
        return ResponseData(per_ampere=response.per_ampere, per_volt=response.per_volt)

    model = area.model
    return AreaData(
        name=model.name,
        nominal_voltage=model.supply.voltage,
        phases=list(model.supply.phases),
        angles=list(model.supply.angles),
        neutral=model.supply.neutral,
        connections=list(model.connections),
        service_ohms=model.service_ohms,
        subareas=[
            SubareaData(name=subarea.name, voltage=data(subarea.voltage), signals=count)
            for subarea, count in zip(model.subareas, area.subarea_signal_counts, strict=True)
        ],
        points=list(model.points),
        voltage=data(model.voltage),
        branches=list(model.branches),
        current=data(model.current),
        signals=list(area.signals),
        is_voltage=area.is_voltage,
        signal_response=data(area.signal_response),
        beyond={name: list(points) for name, points in area.beyond.items()},
        doubt=DoubtData(
            drop_sd=area.doubt.drop_sd,
            other_phases=area.doubt.other_phases,
            subarea_drop_sd=list(area.doubt.subarea_drop_sd),
            misplaced=area.doubt.misplaced,
        ),
    )


def _area(data: AreaData) -> Area:
    def response(part: ResponseData) -> Response:
        return Response(part.per_ampere, part.per_volt)

    model = LinearModel(
        name=data.name,
        supply=Supply(data.nominal_voltage, tuple(data.phases), tuple(data.angles), data.neutral),
        connections=tuple(Connection(*connection) for connection in data.connections),
        service_ohms=data.service_ohms,
        subareas=tuple(Subarea(subarea.name, response(subarea.voltage)) for subarea in data.subareas),
        points=tuple(Point(*point) for point in data.points),
        voltage=response(data.voltage),
        branches=tuple(Branch(*branch) for branch in data.branches),
        current=response(data.current),
    )
    counts = tuple(subarea.signals for subarea in data.subareas)
    beyond = {name: [Point(*point) for point in points] for name, points in data.beyond.items()}
    doubt = Doubt(data.doubt.drop_sd, data.doubt.other_phases, data.doubt.subarea_drop_sd, data.doubt.misplaced)
    return Area(model, tuple(data.signals), data.is_voltage, response(data.signal_response), counts, beyond, doubt)
