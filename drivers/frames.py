"""Find the reply among the bytes that a noisy line delivers, or say what they were instead."""

import struct
from typing import NamedTuple

from pymodbus.framer import FramerRTU

SHOWN = 16  # bytes


class Request(NamedTuple):
    unit: int
    function: int
    registers: int


def _is_sound(frame: bytes) -> bool:
    return len(frame) >= 5 and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))


def rtu_reply(heard: bytes, asked: Request) -> bytes | None:
    """A driver that switches on may send a stray byte first, and some adapters hear their own request."""
    answer = bytes([asked.unit, asked.function, 2 * asked.registers])
    refusal = bytes([asked.unit, asked.function + 128])
    for head, size in ((answer, 5 + 2 * asked.registers), (refusal, 5)):
        start = -1
        while (start := heard.find(head, start + 1)) >= 0:
            if len(frame := heard[start : start + size]) == size and _is_sound(frame):
                return frame
    return None


def describe(heard: bytes, asked: Request, transaction: int | None) -> str:
    """What came, and the likely cause. Only Modbus TCP has a `transaction` id."""
    shown = heard[:SHOWN].hex(" ") + (" ..." if len(heard) > SHOWN else "")
    cause = _of_rtu(heard, asked) if transaction is None else _of_tcp(heard, asked, transaction)
    return f"{len(heard)} bytes came back ({shown}): {cause}"


def _has_tcp_header(heard: bytes) -> bool:
    return len(heard) >= 9 and heard[2:4] == bytes(2) and int.from_bytes(heard[4:6]) == len(heard) - 6


def _of_tcp(heard: bytes, asked: Request, transaction: int) -> str:
    if not _has_tcp_header(heard):
        return "that is RTU, so write rtu+tcp://" if _is_sound(heard) else "that is no whole Modbus TCP reply"
    number, _, _, unit = struct.unpack(">HHHB", heard[:7])
    if number != transaction:
        return f"it has transaction id {number}, and not {transaction}. Update the device, or use it as rtu+tcp://"
    return f"it is from unit {unit}" if unit != asked.unit else "its content does not fit its length"


def _of_rtu(heard: bytes, asked: Request) -> str:
    if _has_tcp_header(heard):
        return "that is Modbus TCP, so write tcp://"
    start = bytes([asked.unit, asked.function])
    echo = heard[:8]
    if echo.startswith(start) and int.from_bytes(echo[4:6]) == asked.registers and _is_sound(echo):
        heard = heard[8:]
    if not heard:
        return "that is only the echo of the request"
    if heard.startswith(start + bytes([2 * asked.registers])) and len(heard) < 5 + 2 * asked.registers:
        return "the reply is cut short. Raise the timeout, and check the line"
    if not _is_sound(heard):
        return "the checksum is wrong. Check the baud rate, the parity, the polarity and the termination"
    if heard[0] != asked.unit:
        return f"it is from unit {heard[0]}"
    return f"it has {heard[2] // 2} registers of function {heard[1]}, and not {asked.registers} of {asked.function}"
