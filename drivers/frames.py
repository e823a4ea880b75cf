"""Find the reply among the bytes that a noisy line delivers, or say what they were instead.

RTU request   unit, function, first register (2), registers (2), CRC (2)
RTU reply     unit, function, bytes of data, data, CRC (2)
RTU refusal   unit, function + 128, exception code, CRC (2)
TCP           transaction id (2), zero (2), bytes that follow (2), and then as RTU without the CRC
"""

import struct
from typing import NamedTuple

from pymodbus.framer import FramerRTU

SHOWN = 16  # bytes
REFUSAL_BIT = 128  # of the function code
RTU_REQUEST_BYTES = 8
SHORTEST_RTU_REPLY = 5  # bytes: a refusal, or all of a reply but its data
SHORTEST_TCP_REPLY = 9  # bytes


class Request(NamedTuple):
    unit: int
    function: int
    registers: int

    @property
    def rtu_reply_head(self) -> bytes:
        return bytes([self.unit, self.function, 2 * self.registers])

    @property
    def rtu_reply_bytes(self) -> int:
        return SHORTEST_RTU_REPLY + 2 * self.registers


def _has_valid_crc(frame: bytes) -> bool:
    return len(frame) >= SHORTEST_RTU_REPLY and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:]))


def rtu_reply(heard: bytes, asked: Request) -> bytes | None:
    """A driver that switches on may send a stray byte first, and some adapters hear their own request."""
    if answer := _find_frame(heard, asked.rtu_reply_head, asked.rtu_reply_bytes):
        return answer
    refusal_head = bytes([asked.unit, asked.function + REFUSAL_BIT])
    return _find_frame(heard, refusal_head, SHORTEST_RTU_REPLY)


def _find_frame(heard: bytes, head: bytes, size: int) -> bytes | None:
    start = heard.find(head)
    while start >= 0:
        frame = heard[start : start + size]
        if len(frame) == size and _has_valid_crc(frame):
            return frame
        start = heard.find(head, start + 1)
    return None


def explain_bad_reply(heard: bytes, asked: Request, transaction: int | None) -> str:
    """What came, and the likely cause. Only Modbus TCP has a `transaction` id."""
    shown = heard[:SHOWN].hex(" ")
    if len(heard) > SHOWN:
        shown += " ..."
    cause = _rtu_fault(heard, asked) if transaction is None else _tcp_fault(heard, asked, transaction)
    return f"{len(heard)} bytes came back ({shown}): {cause}"


def _has_tcp_header(heard: bytes) -> bool:
    if len(heard) < SHORTEST_TCP_REPLY:
        return False
    _, protocol, length = struct.unpack_from(">HHH", heard)
    return bool(protocol == 0 and length == len(heard[6:]))


def _tcp_fault(heard: bytes, asked: Request, transaction: int) -> str:
    if not _has_tcp_header(heard):
        if _has_valid_crc(heard):
            return "that is RTU, so write rtu+tcp://"
        return "that is no whole Modbus TCP reply"
    number, _, _, unit = struct.unpack_from(">HHHB", heard)
    if number != transaction:
        return f"it has transaction id {number}, and not {transaction}. Update the device, or use it as rtu+tcp://"
    if unit != asked.unit:
        return f"it is from unit {unit}"
    return "its content does not fit its length"


def _without_echo(heard: bytes, asked: Request) -> bytes:
    echo = heard[:RTU_REQUEST_BYTES]
    starts_alike = echo.startswith(bytes([asked.unit, asked.function]))
    registers = int.from_bytes(echo[4:6])
    if starts_alike and registers == asked.registers and _has_valid_crc(echo):
        return heard[RTU_REQUEST_BYTES:]
    return heard


def _rtu_fault(heard: bytes, asked: Request) -> str:
    if _has_tcp_header(heard):
        return "that is Modbus TCP, so write tcp://"
    reply = _without_echo(heard, asked)
    if not reply:
        return "that is only the echo of the request"
    if reply.startswith(asked.rtu_reply_head) and len(reply) < asked.rtu_reply_bytes:
        return "the reply is cut short. Raise the timeout, and check the line"
    if not _has_valid_crc(reply):
        return "the checksum is wrong. Check the baud rate, the parity, the polarity and the termination"
    unit, function, data_bytes = reply[:3]
    if unit != asked.unit:
        return f"it is from unit {unit}"
    return f"it has {data_bytes // 2} registers of function {function}, and not {asked.registers} of {asked.function}"
