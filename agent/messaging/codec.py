"""Boundaries and layers, to payloads and back."""

import base64
import json
import struct
import zlib
from dataclasses import fields
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np

from agent.arrays import ROTATION, Indices, Phasors
from agent.estimation.area import CURRENT, FIXED_SIZE, NEUTRAL, QUADRATURE, VOLTAGE, Area, Boundary
from agent.estimation.learned_layer import LearnedLayer, LearnedModel
from agent.estimation.paper_layer import PaperLayer, PaperModel
from agent.messaging.payloads import BoundaryMessage, ModelMessage, Pair, QualityField

Layer = LearnedLayer | PaperLayer
DATA_FORMAT = 1
MOST_MODEL_BYTES = 64 * 2**20  # unpacked
_HEAD = struct.Struct("<Hf")
_TYPES = {"b": "|b1", "i": "<i4", "f": "<f8", "c": "<c16"}


@cache
def _upper(size: int) -> tuple[Indices, Indices]:
    rows, columns = np.triu_indices(size)
    return rows, columns


def _pairs(phasors: Phasors) -> list[Pair]:
    return [(round(value.real, 6), round(value.imag, 6)) for value in (phasors * ROTATION).tolist()]


def boundary_message(
    boundary: Boundary, area: str, model: str, seq: int, time: datetime, quality: QualityField
) -> BoundaryMessage:
    mean, covariance = boundary.mean, boundary.covariance
    rest = np.concatenate([mean[NEUTRAL], mean[CURRENT.stop : -3], covariance[_upper(len(covariance))]], dtype="<f4")
    return BoundaryMessage(
        time=time,
        seq=seq,
        area=area,
        model=model,
        voltage=_pairs(boundary.voltage),
        current=_pairs(boundary.current),
        voltage_sd=[round(sd, 4) for sd in boundary.voltage_sd.tolist()],
        current_sd=[round(sd, 4) for sd in boundary.current_sd.tolist()],
        quality=quality,
        state=base64.b64encode(_HEAD.pack(boundary.slot, boundary.scale) + rest.tobytes()).decode(),
    )


def read_boundary(message: BoundaryMessage, layer: Layer) -> Boundary:
    """Raises ValueError if the message does not fit the layer."""
    raw, size = base64.b64decode(message.state, validate=True), FIXED_SIZE + len(layer.area.signals)
    rest, middle = np.frombuffer(raw, "<f4", offset=_HEAD.size).astype(float), size - 12
    slot, scale = _HEAD.unpack_from(raw)
    slots = len(layer.model.gross if isinstance(layer, LearnedLayer) else layer.model.pseudo)
    if len(rest) != middle + len(_upper(size - 3)[0]) or slot >= slots:
        raise ValueError("the boundary's state does not fit the model")
    voltage, current = (np.array(pairs).view(complex)[:, 0] / ROTATION for pairs in (message.voltage, message.current))
    mean, covariance = np.zeros(size), np.zeros((size - 3, size - 3))
    mean[VOLTAGE], mean[QUADRATURE], mean[CURRENT] = voltage.real, voltage.imag, current.view(float)
    mean[NEUTRAL], mean[CURRENT.stop : -3] = rest[:2], rest[2:middle]
    covariance[_upper(size - 3)] = covariance.T[_upper(size - 3)] = rest[middle:]
    if not np.abs(np.concatenate([mean, rest, [scale]])).max() < 1e12:
        raise ValueError("the boundary's state is not finite")
    return Boundary(slot, mean, covariance, scale)


def pack_layer(layer: Layer) -> str:
    """A JSON header of names and array shapes, a NUL, and the arrays' bytes; compressed and in base64."""
    header: list[dict[str, Any]] = []
    arrays = []
    for part in (layer.area, layer.model):
        header.append({})
        for field in fields(part):
            value = getattr(part, field.name)
            if isinstance(value, np.ndarray):
                kind = "<f4" if value.dtype == np.float32 else _TYPES[value.dtype.kind]
                arrays.append(value.astype(kind).tobytes())
                value = {"type": kind, "shape": value.shape}
            header[-1][field.name] = value
    return base64.b64encode(zlib.compress(json.dumps(header).encode() + b"\0" + b"".join(arrays), 1)).decode()


def unpack_layer(message: ModelMessage) -> Layer:
    """Raises ValueError if the model cannot be used."""
    if message.data_format != DATA_FORMAT:
        raise ValueError(f"its data format is {message.data_format}; run the gateway's release of feederlens here")
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(message.data, validate=True), MOST_MODEL_BYTES)
        text, _, data = raw.partition(b"\0")
        area, model = json.loads(text)
        offset = 0
        for part in (area, model):
            for name, value in part.items():
                if isinstance(value, dict):
                    if value["type"] not in ("<f4", *_TYPES.values()):
                        raise ValueError(f"{name} has an unknown type")
                    array = np.frombuffer(data, value["type"], int(np.prod(value["shape"])), offset)
                    offset += array.nbytes
                    part[name] = array.reshape(value["shape"]).astype(
                        np.intp if value["type"] == "<i4" else array.dtype
                    )
        if message.method == "paper":
            return PaperLayer(Area(**area), PaperModel(**model))
        return LearnedLayer(Area(**area), LearnedModel(**model))
    except (zlib.error, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"its data is damaged ({type(error).__name__})") from None
