"""The base of the plain types that are stored or sent, and how they hold an array as JSON."""

import base64
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, PlainSerializer, PlainValidator


class Plain(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)


class _Packed(Plain):
    type: Literal["|b1", "<f4", "<f8", "<c8", "<c16"]
    shape: list[NonNegativeInt]
    data: str  # the bytes, in base64


def _pack(array: np.ndarray) -> Any:
    array = array.astype(array.dtype.newbyteorder("<"))
    data = base64.b64encode(array.tobytes()).decode()
    return {"type": array.dtype.str, "shape": list(array.shape), "data": data}


def _unpack(kinds: str, axes: int, value: object) -> np.ndarray:
    """`kinds` are numpy's letters for the types that are accepted."""
    if isinstance(value, np.ndarray):
        return value
    packed = _Packed.model_validate(value)
    data = base64.b64decode(packed.data, validate=True)
    array = np.frombuffer(data, packed.type).reshape(packed.shape)
    if array.dtype.kind not in kinds or array.ndim != axes or not np.isfinite(array).all():
        raise ValueError("an array is of the wrong kind, or is not finite")
    return array


_PACKED = PlainSerializer(_pack)
Flags = Annotated[np.ndarray, PlainValidator(partial(_unpack, "b", 1)), _PACKED]
Vector = Annotated[np.ndarray, PlainValidator(partial(_unpack, "f", 1)), _PACKED]
Matrix = Annotated[np.ndarray, PlainValidator(partial(_unpack, "f", 2)), _PACKED]
Matrices = Annotated[np.ndarray, PlainValidator(partial(_unpack, "f", 3)), _PACKED]
ComplexVector = Annotated[np.ndarray, PlainValidator(partial(_unpack, "fc", 1)), _PACKED]
ComplexMatrix = Annotated[np.ndarray, PlainValidator(partial(_unpack, "fc", 2)), _PACKED]
