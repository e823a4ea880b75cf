"""Find a meter model in a SunSpec device."""

import struct
from collections.abc import Callable, Collection

from drivers.errors import LinkError, MeterError, NoReply

BASES = (40000, 0, 50000)
END = 0xFFFF
MOST_MODELS = 64


def discover(read: Callable[[int, int], bytes], wanted: Collection[int], base: int | None) -> tuple[int, int]:
    """The id and address of the first wanted model. `read` takes an address and a count."""
    bases = BASES if base is None else (base,)
    start = next((address for address in bases if _marked(read, address)), None)
    if start is None:
        raise MeterError(
            f"there is no SunSpec marker at address {', '.join(map(str, bases))}. "
            "If the meter's manual gives another base address, set sunspec_base"
        )
    address = start + 2
    found = list[int]()
    while len(found) < MOST_MODELS and address < 65_400:
        model, length = struct.unpack(">HH", read(address, 2))
        if model in wanted:
            return model, address
        if model in (END, 0):
            break
        found.append(model)
        address += 2 + length
    raise MeterError(f"the SunSpec device has models {found}, but none of the meter models {sorted(wanted)}")


def _marked(read: Callable[[int, int], bytes], address: int) -> bool:
    """Some converters answer every address with zeros, so only the marker itself counts."""
    try:
        return read(address, 2) == b"SunS"
    except (LinkError, NoReply):
        raise
    except MeterError:
        return False
