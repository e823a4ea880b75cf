"""RTU over a pseudo-terminal and over TCP, against a scripted meter that misbehaves."""

import contextlib
import os
import select
import socket
import struct
import termios
import threading
import time
import tty

import pytest
from pymodbus.framer import FramerRTU

from agent.service.clock import Clock
from agent.service.polling import Pollers
from benchmarks.rig import wait_for
from drivers.address import parse_address
from drivers.errors import LinkError, MeterError
from drivers.link import Link
from drivers.meter import Meter
from tests.support import SDM630


class ScriptedMeter:
    """Unit 1 answers each request with its own count as every value, so that a stale reply can be told apart."""

    def __init__(self, device=None):
        self.device = device
        self.requests = []
        self.script = []
        self.echo = False
        self.held = b""
        self.stray = b""
        self.hangs_up = False
        self.running = True
        self.line = None
        self.listener = None
        if device:
            self.url = f"rtu://{device}?baud=38400"
            self.plug_in()
        else:
            self.listener = socket.create_server(("127.0.0.1", 0))
            self.url = f"rtu+tcp://127.0.0.1:{self.listener.getsockname()[1]}?"
        self.thread = threading.Thread(target=self.run)
        self.thread.start()

    def plug_in(self):
        line, self.port = os.openpty()
        tty.setraw(self.port)
        self.device.symlink_to(os.ttyname(self.port))
        self.line = line

    def unplug(self):
        line = self.line
        self.line = None
        time.sleep(0.05)
        self.device.unlink()
        os.close(line)
        os.close(self.port)

    def run(self):
        while self.running:
            for ready in select.select([end for end in (self.listener, self.line) if end], [], [], 0.01)[0]:
                if ready is self.listener:
                    self.line = self.listener.accept()[0].detach()
                    break
                with contextlib.suppress(OSError):
                    if request := os.read(ready, 8):
                        os.write(ready, request * self.echo + self.stray + self.answer(request))
                        if self.hangs_up:
                            os.close(ready)
                            self.line = None

    def answer(self, request):
        unit, function, _, count = struct.unpack(">BBHH", request[:6])
        self.requests.append((time.monotonic(), unit))
        if unit != 1:
            return b""
        fault = self.script.pop(0) if self.script else None
        data = struct.pack(">f", len(self.requests)) * (count // 2 - (fault == "short"))
        frame = bytes([unit + (fault == "unit"), function - (fault == "function"), len(data)]) + data
        frame += (FramerRTU.compute_CRC(frame) + (fault == "crc")).to_bytes(3)[1:]
        if fault == "late" or self.held:  # a held reply goes out in answer to the next request, and so on until a pause
            frame, self.held = self.held, frame * (fault == "late")
        return frame

    def close(self):
        self.running = False
        self.thread.join()
        if self.listener:
            self.listener.close()


@pytest.fixture(params=["serial", "tcp"])
def scripted(request, tmp_path, closing):
    return closing(ScriptedMeter(tmp_path / "by-id" if request.param == "serial" else None))


def meter_on(closing, url):
    return Meter(closing(Link(parse_address(url))), SDM630, timeout=0.6)


def attempt(meter):
    try:
        return meter.read()["v1"]
    except MeterError:
        return None


@pytest.mark.parametrize("script", [["late"], ["late"] * 3, ["short"], ["function"], ["unit"], ["crc"]])
def test_a_wrong_or_late_reply_never_becomes_a_reading(scripted, closing, script):
    meter = meter_on(closing, scripted.url)
    assert attempt(meter) == 1
    scripted.script = list(script)
    results = [(attempt(meter), len(scripted.requests)) for _ in range(len(script) + 4)]
    assert results[0][0] is None
    assert all(value in (None, newest) for value, newest in results)
    assert results[-1][0] is not None


@pytest.mark.parametrize(("echo", "option"), [(False, ""), (True, ""), (True, "&echo=1")])
def test_an_echo_and_stray_bytes_before_the_reply_are_skipped(scripted, closing, echo, option):
    meter = meter_on(closing, scripted.url + option)
    scripted.echo = echo
    for count, scripted.stray in enumerate([b"", b"\0", b"\xff", b"\x01", b"\x01\x04", b"\x01\x84\0"], 1):
        assert attempt(meter) == count


def test_a_converter_that_closes_after_each_reply_loses_no_poll(closing):
    scripted = closing(ScriptedMeter())
    meter = meter_on(closing, scripted.url)
    scripted.hangs_up = True
    assert [attempt(meter) for _ in range(4)] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("fault", "said"),
    [("crc", "checksum is wrong"), ("unit", r"\(02 04 .*from unit 2"), ("function", "of function 3, and not")],
)
def test_bytes_that_are_not_believed_are_shown(closing, fault, said):
    scripted = closing(ScriptedMeter())
    scripted.script = [fault]
    with pytest.raises(MeterError, match=said):
        Link(parse_address(scripted.url)).read(1, 4, 0, 2, timeout=0.3)


def test_a_reply_with_transaction_id_0_is_shown(closing):
    scripted = closing(ScriptedMeter())
    scripted.answer = lambda request: bytes.fromhex("0000 0000 0007 01 04 04 43663334") * (len(request) == 8)
    with pytest.raises(MeterError, match=r"13 bytes came back \(00 00 00 00 00 07 01.*transaction id 0"):
        Link(parse_address(scripted.url.replace("rtu+", ""))).read(1, 4, 0, 2, timeout=0.3)


def test_requests_keep_the_profiles_pause(scripted, closing):
    meter = meter_on(closing, scripted.url)
    meter.read(), meter.read()
    assert scripted.requests[1][0] - scripted.requests[0][0] >= SDM630.pause


def test_an_adapter_that_vanishes_and_returns_under_another_number(tmp_path, closing):
    scripted = closing(ScriptedMeter(tmp_path / "by-id"))
    meter = meter_on(closing, scripted.url)
    assert attempt(meter) == 1
    scripted.unplug()
    assert attempt(meter) is None
    with pytest.raises(LinkError, match="no such device"):
        meter.read()
    scripted.plug_in()
    assert attempt(meter) == len(scripted.requests) > 1


def test_the_urls_options_set_the_serial_line(tmp_path, closing):
    line, port = os.openpty()
    with open(line, "rb"), open(port, "rb"):
        link = closing(Link(parse_address(f"rtu://{os.ttyname(port)}?baud=19200&stopbits=2")))
        with pytest.raises(MeterError):
            Meter(link, SDM630, timeout=0.02).read()
        _, _, control, _, _, speed, _ = termios.tcgetattr(port)
    assert speed == termios.B19200
    assert control & termios.CSTOPB
    # A pseudo-terminal keeps no parity.
    assert Link(parse_address(f"rtu://{tmp_path}/adapter?parity=e"))._client.comm_params.parity == "E"


def test_a_dead_unit_does_not_disturb_the_others_on_its_line(scripted, closing):
    link = Link(parse_address(scripted.url))
    polls = []
    meters = {"": Meter(link, SDM630, unit=1, timeout=2), "dead": Meter(link, SDM630, unit=2, timeout=0.1)}
    closing(Pollers(meters, 0.1, Clock(), polls.append))
    wait_for(lambda: len(polls) >= 60)
    assert all(poll.values for poll in polls if poll.name == "")
    assert all("no valid reply" in poll.problem for poll in polls if poll.name == "dead")
    assert sum(unit == 2 for _, unit in scripted.requests) <= 12
