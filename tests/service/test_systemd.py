import os
import shutil
import signal
import socket
import subprocess

import pytest

from agent.service import clock
from tests.support import ROOT

UNITS = sorted((ROOT / "systemd").glob("*.service"))
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


@needs_systemd
@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_a_unit_verifies_and_is_hardened(unit):
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0
    assert unit.stem not in verdict.stderr
    report = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", unit], capture_output=True, text=True
    ).stdout
    assert float(report.strip().splitlines()[-1].rpartition(":")[2].split()[0]) <= 2.5
    assert ("\nPrivateDevices" in unit.read_text()) == ("collector" in unit.name)  # the others need a serial port


def test_an_agents_unit_passes_its_name_as_given():
    """%I would turn cabinet-14 into cabinet/14."""
    assert "--area %i\n" in (ROOT / "systemd" / "feederlens-subarea@.service").read_text()


def test_where_chrony_keeps_the_time_the_kernel_is_asked(monkeypatch, tmp_path):
    assert clock.kernel_is_synchronised() in (True, False)
    monkeypatch.setattr(clock, "_TIMESYNC", tmp_path / "timesync")
    monkeypatch.setattr(clock, "_OTHER_SERVICES", [tmp_path / "chronyd"])
    monkeypatch.setattr(clock, "kernel_is_synchronised", lambda: False)
    assert clock.ClockWatch(clock.Clock(), 0).doubts == ()
    (tmp_path / "chronyd").touch()
    assert clock.ClockWatch(clock.Clock(), 0).doubts == ("clock-unsynchronised",)


@pytest.mark.parametrize("command", ["run", "subarea"])
def test_it_is_ready_without_meter_or_broker_and_feeds_the_watchdog(rig, closing, command):
    rig.write(interval=1)
    rig.meter.close()
    rig.broker.close()
    systemd = closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    address = f"feederlens-test-{os.getpid()}-{command}"
    systemd.bind("\0" + address)
    systemd.settimeout(30)
    environment = os.environ | {"NOTIFY_SOCKET": "@" + address, "WATCHDOG_USEC": "400000"}
    process = rig.spawn(command, "--config", rig.path, *["--area", "2"] * (command == "subarea"), env=environment)
    assert systemd.recv(100).startswith(b"READY=1")
    assert [systemd.recv(100) for _ in range(4)] == [b"WATCHDOG=1"] * 4
    process.send_signal(signal.SIGTERM)
    while (message := systemd.recv(100)) == b"WATCHDOG=1":
        pass
    assert message == b"STOPPING=1"
    assert process.wait(10) == 0


def test_a_loop_that_fails_does_not_feed_the_watchdog(rig, monkeypatch):
    from agent.service.daemon import Daemon
    from agent.service.gateway import Gateway
    from agent.service.supervision import Supervisor

    rig.write(interval=0.05)
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    supervisor = Supervisor()
    said = []
    turns = []
    monkeypatch.setattr(supervisor, "notify", said.append)
    monkeypatch.setattr(Gateway, "tend", lambda self: 1 / 0)

    def on_turn(gateway):
        turns.append(gateway.stepper.steps)
        supervisor.stopping = gateway.stepper.steps >= 3

    Daemon(rig.path, supervisor, on_turn=on_turn).run()
    assert turns[-1] == 3
    assert "WATCHDOG=1" not in said
