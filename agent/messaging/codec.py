"""Boundaries and layers, to payloads and back.

A boundary's voltages and currents have fields of their own, which anybody can read. The rest is for agents, and is in
`state`, as the base64 of these parts:

    head          the data format, the slot and the scale
    bits          one for each element of the vector, which is set if it has a variance; and the same for a hidden one
    float32s      the elements that no field has, the widening, and the upper triangles of the covariance and of the
                  hidden covariance, for the elements whose bit is set
"""

import base64
import math
import struct
import zlib
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors, Reals, blocks
from agent.estimation.area import Area, Doubt
from agent.estimation.boundary import Boundary, Widening
from agent.estimation.learned.layer import LearnedLayer, SummaryPrior
from agent.estimation.paper.layer import PaperLayer, PseudoData
from agent.estimation.subarea import Layer
from agent.loads.factors import FACTORS
from agent.loads.prior import Prior, Reactive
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
_LARGEST_STATE_VALUE = 1e12
_HEAD = struct.Struct("<BHf")  # the data format, the slot and the scale


class _SentPart(NamedTuple):
    """What is sent of a covariance: the upper triangle of the elements that have a variance."""

    bits: bytes
    places: Indices  # in the flattened matrix


@lru_cache(maxsize=64)
def _sent_part(has_variance: bytes) -> _SentPart:
    """The mask comes as bytes, which can be a cache's key. It seldom changes from one reading to the next."""
    mask = np.frombuffer(has_variance, bool)
    return _SentPart(np.packbits(mask).tobytes(), np.flatnonzero(np.triu(np.outer(mask, mask))))


# Boundaries


def boundary_message(
    boundary: Boundary, supply: Supply, area: str, model: str, seq: int, time: datetime, quality: QualityField
) -> BoundaryMessage:
    return BoundaryMessage(
        time=time,
        seq=seq,
        area=area,
        model=model,
        voltage=_published_phasors(boundary.voltage, supply),
        current=_published_phasors(boundary.current, supply),
        voltage_sd=_published_sd(boundary.voltage_variance),
        current_sd=_published_sd(boundary.current_variance),
        quality=quality,
        state=_pack_state(boundary),
    )


def _published_phasors(phasors: Phasors, supply: Supply) -> list[Pair]:
    """Out of each phase's own frame, and with zero for a phase that the supply lacks."""
    values = (phasors * supply.phase_frames).tolist()
    pairs = [(round(value.real, 6), round(value.imag, 6)) for value in values]
    return pairs + [(0.0, 0.0)] * (len(PHASES) - len(pairs))


def _published_sd(variance: Reals) -> list[float]:
    sds = [round(math.sqrt(value), 4) for value in variance.tolist()]
    return sds + [0.0] * (len(PHASES) - len(sds))


def _pack_state(boundary: Boundary) -> str:
    hidden = np.zeros_like(boundary.covariance) if boundary.hidden is None else boundary.hidden
    bits = b""
    values = [boundary.vector[boundary.layout.unpublished], *boundary.widening]
    for covariance in (boundary.covariance, hidden):
        sent = _sent_part((covariance.diagonal() != 0).tobytes())
        bits += sent.bits
        values.append(covariance.take(sent.places))
    head = _HEAD.pack(DATA_FORMAT, boundary.slot, boundary.scale)
    return base64.b64encode(head + bits + np.concatenate(values).astype("<f4").tobytes()).decode()


def read_boundary(message: BoundaryMessage, layer: Layer) -> Boundary:
    """Raises ValueError if the message does not fit the layer."""
    layout = layer.area.layout
    supply = layer.area.model.supply

    state = base64.b64decode(message.state, validate=True)
    bit_bytes = 2 * math.ceil(layout.size / 8)
    bits = np.frombuffer(state, np.uint8, count=bit_bytes, offset=_HEAD.size)
    values = np.frombuffer(state, "<f4", offset=_HEAD.size + bit_bytes).astype(float)
    data_format, slot, scale = _HEAD.unpack_from(state)

    has_variance = np.unpackbits(bits.reshape(2, -1), axis=1, count=layout.size).astype(bool)
    places = [_sent_part(each.tobytes()).places for each in has_variance]
    widening_size = len(Widening._fields) * len(supply.phases)
    unpublished, widening, *triangles = blocks(layout.unpublished.sum(), widening_size, *map(len, places))
    if data_format != DATA_FORMAT or slot >= layer.slots or len(values) != triangles[-1].stop:
        raise ValueError("the boundary's state does not fit the model")

    vector = np.zeros(layout.size)
    vector[layout.voltage] = _in_own_frames(message.voltage, supply)
    vector[layout.current] = _in_own_frames(message.current, supply)
    vector[layout.unpublished] = values[unpublished]
    covariance, hidden = np.zeros((2, layout.size, layout.size))
    for matrix, at, triangle in zip((covariance, hidden), places, triangles, strict=True):
        matrix.flat[at] = values[triangle]
        matrix.T.flat[at] = values[triangle]
    largest = np.abs(np.concatenate([vector, values, [scale]])).max()
    if not largest < _LARGEST_STATE_VALUE:  # NaN too
        raise ValueError("the boundary's state is not finite")
    by_phase = values[widening].reshape(-1, len(supply.phases))
    return Boundary(layout, slot, vector, covariance, np.array(scale), Widening(*by_phase), hidden)


def _in_own_frames(pairs: list[Pair], supply: Supply) -> Reals:
    """Published phasors, as a part of a boundary's vector."""
    phasors = np.ravel(pairs[: len(supply.phases)]).view(complex)
    return np.asarray(phasors / supply.phase_frames).view(float)


# Layers: all that an agent needs to know of its area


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
            active=prior.active,
            active_variance=prior.active_variance,
            reactive=np.array(prior.reactive),
            generation=prior.generation,
            sun=prior.sun,
            sun_sd=prior.sun_sd,
            volts=layer.volts,
            subareas=[(below.loading, below.covariance) for below in layer.below],
        )
    text = LayerData(area=_area_data(layer.area), factors=list(FACTORS), loads=loads).model_dump_json()
    return base64.b64encode(zlib.compress(text.encode())).decode()


def unpack_layer(message: ModelMessage) -> Layer:
    """Raises ValueError if the model cannot be used."""
    if message.data_format != DATA_FORMAT:
        raise ValueError(f"its data format is {message.data_format}; run the gateway's release of feederlens here")
    try:
        compressed = base64.b64decode(message.data, validate=True)
        data = LayerData.model_validate_json(zlib.decompressobj().decompress(compressed, MOST_MODEL_BYTES))
        if data.factors == list(FACTORS):
            area = _area(data.area)
            if isinstance(data.loads, PaperData):
                return _paper_layer(area, data.loads)
            return _learned_layer(area, data.loads)
    except (zlib.error, ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise ValueError(f"its data is damaged ({type(error).__name__})") from None
    raise ValueError("it has other factors; run the gateway's release of feederlens here")


def _paper_layer(area: Area, loads: PaperData) -> PaperLayer:
    pseudo = PseudoData(loads.currents, loads.step_covariance, loads.day_covariance, loads.along, loads.across)
    return PaperLayer(area, pseudo)


def _learned_layer(area: Area, loads: LearnedData) -> LearnedLayer:
    prior = Prior(
        customers=area.model.customers,
        active=loads.active,
        active_variance=loads.active_variance,
        reactive=Reactive(*loads.reactive),
        generation=loads.generation,
        sun=loads.sun,
        sun_sd=loads.sun_sd,
    )
    return LearnedLayer(area, prior, [SummaryPrior(*below) for below in loads.subareas], loads.volts)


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
