"""One connection to a Modbus line, with one request outstanding. All use of pymodbus's client is here."""

import contextlib
import logging
import os
import select
import socket
import struct
import time
from typing import Any

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusIOException

from drivers.address import Address
from drivers.errors import LinkError, MeterError, NoReply
from drivers.frames import REFUSAL_BIT, Request, explain_bad_reply, rtu_reply

DEFAULT_TIMEOUT = 0.8  # seconds
LEAST_CONNECT_TIMEOUT = 2  # seconds
FRAME_GAP_BITS = 38.5  # a silence of 3.5 characters, of 11 bits each, ends an RTU frame
READ_INPUT_REGISTERS = 4  # the function code; the other one in use reads holding registers
MOST_HEARD = 1024  # bytes; a reply has at most 260
REOPEN_AFTER = 3  # unanswered requests in a row; an adapter can fall silent until it is reopened
_REFUSALS = {
    1: "does not know this function",
    2: "has no such registers",
    3: "refuses this number of registers",
    4: "reports a failure",
    6: "is busy",
    10: "cannot be reached by the converter",
    11: "does not answer the converter",
}
_FROM_CONVERTER = (10, 11)  # the exception codes which say that the unit itself has not answered

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log one fault at every poll


def _wait_and_take(descriptor: int, seconds: float) -> bytes:
    if not select.select([descriptor], [], [], seconds)[0]:
        return b""
    if data := os.read(descriptor, 4096):
        return data
    raise OSError("the other end closed the connection")


def _new_client(address: Address) -> Any:
    if address.scheme == "rtu":
        return ModbusSerialClient(
            address.host, baudrate=address.baud, parity=address.parity, stopbits=address.stopbits, retries=0
        )
    framer = FramerType.SOCKET if address.scheme == "tcp" else FramerType.RTU
    return ModbusTcpClient(address.host, port=address.port, framer=framer, retries=0)


class Link:
    def __init__(self, address: Address) -> None:
        self.address = address
        self._client = _new_client(address)
        self._parameters = (self._client.comm_params, self._client.transaction.comm_params)
        self._client.recv = self._receive
        self._asked = Request(0, 0, 0)
        self._timeout = DEFAULT_TIMEOUT
        self._heard = b""
        self._unanswered = 0
        self._quiet_since = 0.0

    @property
    def numbered(self) -> bool:
        """Whether replies carry their request's number. RTU replies do not."""
        return self.address.scheme == "tcp"

    def read(
        self, unit: int, function: int, start: int, count: int, *, timeout: float = DEFAULT_TIMEOUT, pause: float = 0.0
    ) -> bytes:
        """The registers as big-endian bytes. `pause` is the silence that the unit needs before a request."""
        for parameters in self._parameters:
            parameters.timeout_connect = timeout
        self._keep_silence(pause)
        self._asked = Request(unit, function, count)
        self._timeout = timeout
        reply = self._ask_or_reconnect(start)
        if reply.function_code == function + REFUSAL_BIT:
            self._unanswered = 0
            code = reply.exception_code
            error = NoReply if code in _FROM_CONVERTER else MeterError
            cause = _REFUSALS.get(code, "refuses the request")
            raise error(f"unit {unit} at {self.address} {cause} (exception {code}, {count} registers from {start})")
        if reply.function_code != function or len(reply.registers) != count:
            raise self._no_reply(
                f"unit {unit} at {self.address} sent {len(reply.registers)} registers of function "
                f"{reply.function_code} in reply to {count} of function {function}"
            )
        self._unanswered = 0
        return struct.pack(f">{count}H", *reply.registers)

    def _keep_silence(self, pause: float) -> None:
        if not self.numbered:
            pause = max(pause, FRAME_GAP_BITS / self.address.baud)
        left = self._quiet_since + pause - time.monotonic()
        if left > 0:
            time.sleep(left)

    def _ask_or_reconnect(self, start: int) -> Any:
        """Many devices close an idle TCP connection, and some close it after each reply."""
        was_open = self._client.socket is not None
        try:
            return self._ask(start)
        except LinkError:
            if not was_open or self.address.scheme == "rtu":
                raise
            return self._ask(start)

    def _ask(self, start: int) -> Any:
        unit, function, count = self._asked
        client = self._client
        self._open(self._timeout)
        request = client.read_input_registers if function == READ_INPUT_REGISTERS else client.read_holding_registers
        self._heard = b""
        try:
            _wait_and_take(client.socket.fileno(), 0)  # whatever is waiting is not the answer to this request
            return request(start, count=count, device_id=unit)
        except (ModbusIOException, struct.error, IndexError, ValueError):
            raise self._no_reply(
                f"unit {unit} at {self.address} gave no valid reply within {self._timeout:g} s{self._what_came()}"
            ) from None
        except (ModbusException, OSError):
            self.close()
            raise LinkError(f"the connection to {self.address} was lost{self._what_came()}") from None
        finally:
            self._quiet_since = time.monotonic()

    def _what_came(self) -> str:
        if not self._heard:
            return ""
        transaction = self._client.transaction.next_tid if self.numbered else None
        return f"; {explain_bad_reply(self._heard, self._asked, transaction)}"

    def _receive(self, _size: int | None) -> bytes:
        """In place of pymodbus's own, which goes by the wall clock, and gives up on an RTU reply after a stray byte."""
        deadline = time.monotonic() + self._timeout
        while (left := deadline - time.monotonic()) > 0:
            data = _wait_and_take(self._client.socket.fileno(), left)
            if not data:
                break
            self._heard = (self._heard + data)[-MOST_HEARD:]
            if self.numbered:
                return data  # pymodbus finds a TCP reply by its header
            if reply := rtu_reply(self._heard, self._asked):
                return reply
        return b""

    def _open(self, timeout: float) -> None:
        if self._client.socket is not None:
            return
        if self.address.scheme == "rtu":
            if not self._client.connect():
                raise LinkError(f"cannot open {self.address}: {self._why_closed()}")
            return
        timeout = max(timeout, LEAST_CONNECT_TIMEOUT)
        try:
            self._client.socket = socket.create_connection((self.address.host, self.address.port), timeout)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise LinkError(f"cannot connect to {self.address}: {cause}") from None

    def _why_closed(self) -> str:
        if not os.path.exists(self.address.host):
            return "there is no such device"
        if not os.access(self.address.host, os.R_OK | os.W_OK):
            return "permission is denied; add this user to the dialout group"
        return "another program holds it, or it is not a serial port"

    def _no_reply(self, message: str) -> NoReply:
        """A serial port stays open, for the other units on it, until none of them answers."""
        self._unanswered += 1
        if self.address.scheme != "rtu" or self._unanswered % REOPEN_AFTER == 0:
            self.close()
        return NoReply(message)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._client.close()
        self._client.socket = None
