"""A real Modbus server and a real MQTT broker on loopback, each in a thread of its own."""

import asyncio
import contextlib
import logging
import socket
import struct
import threading
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from agent.errors import InputError, missing_extra
from drivers.profile import Profile
from drivers.registers import FORMATS

LOOPBACK = "127.0.0.1"


def free_port(wanted: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, wanted))
        except (OSError, OverflowError):
            raise InputError(
                f"port {wanted} cannot be used. Stop what listens there, or choose another port."
            ) from None
        return int(probe.getsockname()[1])


class _Server:
    _server: Any

    def __init__(self, port: int) -> None:
        self.port = free_port(port)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def _call(self, work: Coroutine[Any, Any, Any]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result(10)

    async def _stop(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._server.shutdown(), 2)
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)

    def close(self) -> None:
        if self._thread.is_alive():
            self._call(self._stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()


def encode(profile: Profile, values: Mapping[str, float]) -> dict[int, int]:
    """The register words of a meter that shows these values."""
    words: dict[int, int] = {}
    for name, register in profile.registers_of(profile.registers).items():
        total = sum(values.get(f"{name}{k}", 0) for k in "123")
        default = 50.0 if name == "frequency" else total
        number = values.get(name, default) / register.scale
        raw = struct.pack(FORMATS[register.kind], number if register.kind == "float32" else round(number))
        in_order = struct.unpack(f">{register.words}H", raw)
        if profile.word_order == "low-first":
            in_order = in_order[::-1]
        words.update(enumerate(in_order, register.address))
    return words


class MeterServer(_Server):
    """Each unit is a function that gives its register words. It is asked again when its lowest register is read."""

    def __init__(
        self, units: Mapping[int, Callable[[], Mapping[int, int]]], *, port: int = 0, rtu: bool = False
    ) -> None:
        super().__init__(port)
        self.url = f"{'rtu+tcp' if rtu else 'tcp'}://{LOOPBACK}:{self.port}"
        self.functions: set[int] = set()
        self._call(self._start([self._device(unit, words) for unit, words in units.items()], rtu))

    def _device(self, unit: int, words: Callable[[], Mapping[int, int]]) -> SimDevice:
        first = words()
        lowest = min(first)
        highest = max(first)

        async def refresh(
            function: int, start: int, address: int, _count: int, registers: list[int], _new: Any
        ) -> None:
            self.functions.add(function)
            if address == lowest:
                for at, word in words().items():
                    registers[at - start] = word

        block = [first.get(address, 0) for address in range(lowest, highest + 1)]
        return SimDevice(unit, [SimData(lowest, values=block, datatype=DataType.REGISTERS)], action=refresh)

    async def _start(self, devices: list[SimDevice], rtu: bool) -> None:
        framer = FramerType.RTU if rtu else FramerType.SOCKET
        self._server = ModbusTcpServer(devices, framer=framer, address=(LOOPBACK, self.port))
        await self._server.serve_forever(background=True)


class EmbeddedBroker(_Server):
    def __init__(self, *, port: int = 0, websockets: bool = False) -> None:
        try:
            from amqtt.broker import Broker
        except ImportError:
            raise missing_extra("demo") from None
        super().__init__(port)
        for name in ("amqtt", "transitions", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self.url = f"{'ws' if websockets else 'mqtt'}://{LOOPBACK}:{self.port}"
        self._call(self._start(Broker, "ws" if websockets else "tcp"))

    async def _start(self, broker: Any, transport: str) -> None:
        listeners = {"default": {"type": transport, "bind": f"{LOOPBACK}:{self.port}"}}
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        self._server = broker({"listeners": listeners, "plugins": plugins})
        await self._server.start()
