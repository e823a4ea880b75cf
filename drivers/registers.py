"""Registers: decode their words, plan the fewest requests that fetch them, and find them in a SunSpec device."""

import math
import struct
from collections.abc import Callable, Collection, Iterable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

from drivers.errors import LinkError, MeterError, NoReply

RegisterType = Literal["float32", "int32", "uint32", "int16", "uint16"]
FORMATS = {"float32": ">f", "int32": ">i", "uint32": ">I", "int16": ">h", "uint16": ">H"}
MOST_REGISTERS = 125  # that Modbus allows in one request
LARGEST_EXPONENT = 10  # a power of ten beyond this is no measurement

SUNSPEC_BASES = (40000, 0, 50000)  # the addresses where a device's marker may be
SUNSPEC_END = 0xFFFF  # in place of a model's id
MOST_MODELS = 64
LAST_MODEL_ADDRESS = 65_400  # a model beyond this would run past Modbus's addresses


@dataclass(frozen=True)
class Register:
    address: int
    kind: RegisterType
    _: KW_ONLY
    scale: float = 1.0
    invalid: Collection[bytes] = ()  # raw values, high word first, that mean "not measured"
    exponent: int | None = None  # the address of an int16 power of ten

    @cached_property
    def words(self) -> int:
        return 2 if self.kind.endswith("32") else 1

    @cached_property
    def span(self) -> range:
        """What must come in one reply: an exponent can change between requests."""
        exponent = self.address if self.exponent is None else self.exponent
        return range(min(self.address, exponent), max(self.address + self.words, exponent + 1))

    def decode(self, block: bytes, start: int, *, low_word_first: bool) -> float | None:
        """From the bytes of the registers from `start` on. None if the meter has not measured it."""
        at = 2 * (self.address - start)
        raw = block[at : at + 2 * self.words]
        if low_word_first:
            raw = raw[2:] + raw[:2]
        if raw in self.invalid:
            return None
        value: float = struct.unpack(FORMATS[self.kind], raw)[0] * self.scale
        if self.exponent is not None:
            exponent = struct.unpack_from(">h", block, 2 * (self.exponent - start))[0]
            if abs(exponent) > LARGEST_EXPONENT:
                return None
            value *= 10.0**exponent
        return value if math.isfinite(value) else None


def plan_blocks(registers: Iterable[Register], most: int, widest_gap: int) -> list[range]:
    """Requests of at most `most` registers that never split a value."""
    blocks: list[range] = []
    spans = [register.span for register in registers]
    for span in sorted(spans, key=lambda span: (span.start, span.stop)):
        if blocks and span.stop - blocks[-1].start <= most and span.start - blocks[-1].stop <= widest_gap:
            blocks[-1] = range(blocks[-1].start, max(span.stop, blocks[-1].stop))
        else:
            blocks.append(span)
    return blocks


def find_sunspec_model(read: Callable[[int, int], bytes], wanted: Collection[int], base: int | None) -> tuple[int, int]:
    """The id and address of the first wanted model. `read` takes an address and a count."""
    bases = SUNSPEC_BASES if base is None else (base,)
    start = next((address for address in bases if _has_sunspec_marker(read, address)), None)
    if start is None:
        raise MeterError(
            f"there is no SunSpec marker at address {', '.join(map(str, bases))}. "
            "If the meter's manual gives another base address, set sunspec_base"
        )
    # The models follow the marker's two registers. Each begins with two of its own: its id, and its length.
    address = start + 2
    found = list[int]()
    while len(found) < MOST_MODELS and address < LAST_MODEL_ADDRESS:
        model, length = struct.unpack(">HH", read(address, 2))
        if model in wanted:
            return model, address
        if model in (SUNSPEC_END, 0):
            break
        found.append(model)
        address += 2 + length
    raise MeterError(f"the SunSpec device has models {found}, but none of the meter models {sorted(wanted)}")


def _has_sunspec_marker(read: Callable[[int, int], bytes], address: int) -> bool:
    """Some converters answer every address with zeros, so only the marker itself counts."""
    try:
        return read(address, 2) == b"SunS"
    except (LinkError, NoReply):
        raise
    except MeterError:
        return False
