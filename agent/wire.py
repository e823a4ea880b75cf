"""The base of the plain types that are stored or sent, and how they hold an array as JSON."""

import base64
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
    return {"type": array.dtype.str, "shape": list(array.shape), "data": base64.b64encode(array.tobytes()).decode()}


def _unpack(value: object) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    packed = _Packed.model_validate(value)
    array = np.frombuffer(base64.b64decode(packed.data, validate=True), packed.type).reshape(packed.shape)
    if not np.isfinite(array).all():
        raise ValueError("an array is not finite")
    return array


Array = Annotated[np.ndarray, PlainValidator(_unpack), PlainSerializer(_pack)]
