"""One QEMU machine. It reaches nothing but a meter, through a USB serial adapter, and one broker."""

import base64
import json
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from agent.simulation.servers import LOOPBACK

WORK = Path(__file__).parents[1] / "work" / "board"
METER_URL = "rtu:///dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_meter-if00-port0?baud=9600"
BROKER_URL = "mqtt://10.0.2.100:1883"


def qemu(card: Path, console: Path, *more: str, init: str = "/sbin/init") -> list[str]:
    """A Raspberry Pi 3's processor and memory."""
    return [
        *("qemu-system-aarch64", "-machine", "virt", "-cpu", "cortex-a53", "-m", "1G"),
        *("-nodefaults", "-display", "none", "-no-reboot"),
        *("-kernel", str(WORK / "vmlinuz"), "-initrd", str(WORK / "initrd")),
        # Guarding the kernel's pages would empty the emulator's caches at each system call.
        *("-append", f"console=ttyAMA0 quiet panic=-1 nokaslr mitigations=off norandmaps start={init}"),
        *("-chardev", f"file,id=console,path={console},append=on", "-serial", "chardev:console"),
        *("-drive", f"file={card},if=virtio,format=qcow2", "-device", "virtio-rng-pci"),
        *more,
    ]


class Board:
    """`kit` is mounted at /media. Commands run through QEMU's guest agent, which needs no network."""

    def __init__(self, card: Path, kit: Path, meter_port: int, broker_port: int) -> None:
        self._scratch = tempfile.TemporaryDirectory()  # a socket's path must be short
        self._agent = Path(self._scratch.name, "agent")
        self.console = card.with_suffix(".log")
        self._command = qemu(
            card,
            self.console,
            *("-drive", f"file={kit},if=virtio,format=raw,readonly=on"),
            *("-chardev", f"socket,id=agent,path={self._agent},server=on,wait=off", "-device", "virtio-serial-pci"),
            *("-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0"),
            *("-chardev", f"socket,id=meter,host={LOOPBACK},port={meter_port},nodelay=on,reconnect=1"),
            *("-device", "qemu-xhci", "-device", "usb-serial,chardev=meter,serial=meter"),
            "-netdev",
            f"user,id=net,restrict=on,ipv6=off,guestfwd=tcp:10.0.2.100:1883-cmd:nc -N {LOOPBACK} {broker_port}",
            *("-device", "virtio-net-pci,netdev=net,romfile="),
        )
        self._process: subprocess.Popen[bytes] | None = None

    def power_on(self) -> None:
        self._process = subprocess.Popen(self._command, stdin=subprocess.DEVNULL)

    def cut_power(self) -> None:
        """All that the guest's kernel has not written is lost. Unlike a real card, the disk tears no write."""
        if self._process:
            self._process.kill()
            self._process.wait()

    def boot(self, seconds: float = 600) -> None:
        """Returns once it takes commands, which may be before the services have started."""
        self.power_on()
        deadline = time.monotonic() + seconds
        while self._process and self._process.poll() is None and time.monotonic() < deadline:
            try:
                self._ask("guest-ping", patience=3)
                return
            except OSError:
                time.sleep(0.5)
        raise RuntimeError(f"the board did not boot: see {self.console}")

    def shut_down(self) -> None:
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1 systemctl poweroff")
        assert self._process is not None
        self._process.wait(300)

    def run(self, script: str, *, seconds: float = 1800) -> str:
        """What the script prints. It runs as root, and must succeed."""
        started = self._ask("guest-exec", arguments={"path": "/bin/sh", "arg": ["-ec", script], "capture-output": True})
        deadline = time.monotonic() + seconds
        while not (status := self._ask("guest-exec-status", arguments=started))["exited"]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"still running after {seconds} s: {script}")
            time.sleep(0.3)
        out = base64.b64decode(status.get("out-data", "")).decode()
        errors = base64.b64decode(status.get("err-data", "")).decode()
        if status.get("exitcode") != 0:
            raise RuntimeError(f"failed: {script}\n{out}{errors}")
        return out.strip()

    def write(self, path: str, text: str) -> None:
        self.run(f"echo {base64.b64encode(text.encode()).decode()} | base64 --decode >{path}")

    def _ask(self, command: str, *, arguments: dict[str, Any] | None = None, patience: float = 120) -> Any:
        number = time.monotonic_ns()  # answers to earlier questions may still be on their way
        with socket.socket(socket.AF_UNIX) as line, line.makefile("rb") as answers:
            line.settimeout(patience)
            line.connect(str(self._agent))
            line.sendall(json.dumps({"execute": command, "arguments": arguments or {}, "id": number}).encode() + b"\n")
            for answer in map(json.loads, answers):
                if answer.get("id") == number:
                    if "error" in answer:
                        raise RuntimeError(answer["error"]["desc"])
                    return answer["return"]
        raise ConnectionError("the board has gone")

    def close(self) -> None:
        self.cut_power()
        self._scratch.cleanup()
