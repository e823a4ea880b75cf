"""Decode register words, and plan the fewest requests that fetch them."""

import math
import struct
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

Kind = Literal["float32", "int32", "uint32", "int16", "uint16"]
FORMATS = {"float32": ">f", "int32": ">i", "uint32": ">I", "int16": ">h", "uint16": ">H"}


@dataclass(frozen=True)
class Register:
    address: int
    kind: Kind
    scale: float = 1.0
    invalid: Collection[bytes] = ()  # raw values, high word first, that mean "not measured"
    exponent: int | None = None  # the address of an int16 power of ten

    @property
    def words(self) -> int:
        return 2 if self.kind.endswith("32") else 1

    @property
    def span(self) -> range:
        """What must come in one reply: an exponent can change between requests."""
        exponent = self.address if self.exponent is None else self.exponent
        return range(min(self.address, exponent), max(self.address + self.words, exponent + 1))

    def decode(self, block: bytes, start: int, low_word_first: bool) -> float | None:
        at = 2 * (self.address - start)
        raw = block[at : at + 2 * self.words]
        if low_word_first:
            raw = raw[2:] + raw[:2]
        if raw in self.invalid:
            return None
        value: float = struct.unpack(FORMATS[self.kind], raw)[0] * self.scale
        if self.exponent is not None:
            (exponent,) = struct.unpack_from(">h", block, 2 * (self.exponent - start))
            value = value * 10.0**exponent if abs(exponent) <= 10 else math.nan
        return value if math.isfinite(value) else None


def plan_blocks(registers: Iterable[Register], most: int, widest_gap: int) -> list[range]:
    """Requests of at most `most` registers that never split a value."""
    blocks: list[range] = []
    for span in sorted((register.span for register in registers), key=lambda span: (span.start, span.stop)):
        if blocks and span.stop - blocks[-1].start <= most and span.start - blocks[-1].stop <= widest_gap:
            blocks[-1] = range(blocks[-1].start, max(span.stop, blocks[-1].stop))
        else:
            blocks.append(span)
    return blocks
