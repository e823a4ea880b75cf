"""Real parts on loopback, for benchmarks and tests: brokers, a link that can go silent, and a subscriber."""

import contextlib
import json
import os
import select
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from agent.simulation.servers import LOOPBACK, free_port

_PATH = os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin"
MOSQUITTO = shutil.which("mosquitto", path=_PATH)
NATS = shutil.which("nats-server", path=_PATH)


def unit_environment() -> dict[str, str]:
    """This process's environment, with what the gateway's systemd unit adds."""
    unit = (Path(__file__).parents[1] / "systemd" / "feederlens.service").read_text()
    settings = (line.partition("=")[2].split() for line in unit.splitlines() if line.startswith("Environment="))
    return os.environ | dict(setting.split("=") for line in settings for setting in line)


def wait_for(condition: Callable[[], Any], *, seconds: float = 30, each: Callable[[], object] = lambda: None) -> Any:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        each()
        time.sleep(0.005)
    return result


class Mosquitto:
    def __init__(self, folder: Path, *, settings: str = "allow_anonymous true") -> None:
        self.port = free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        # Started by root, it would otherwise become a user who cannot read the folder.
        user = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(
            f"{user}max_queued_messages 0\nset_tcp_nodelay true\nlistener {self.port} {LOOPBACK}\n{settings}\n"
        )
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen([str(MOSQUITTO), "-c", str(self._config)], stderr=subprocess.DEVNULL)

        def listening() -> bool:
            with socket.socket() as probe:
                return probe.connect_ex((LOOPBACK, self.port)) == 0

        wait_for(listening)

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()


class Nats:
    """`routes` has the cluster's ports, and `number` is this node's place among them."""

    def __init__(self, folder: Path, *, routes: Sequence[int] = (), number: int = 0) -> None:
        self.port = free_port()
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        config = folder / f"nats-{number}.conf"
        self._log = folder / f"nats-{number}.log"
        settings = [
            f'server_name: node{number}\nlisten: "{LOOPBACK}:{free_port()}"\nlog_file: "{self._log}"',
            f'jetstream {{ store_dir: "{folder}/nats-{number}" }}',
            f'mqtt {{ listen: "{LOOPBACK}:{self.port}", ack_wait: "5s" }}',
        ]
        if routes:
            others = ", ".join(f'"nats://{LOOPBACK}:{port}"' for port in routes)
            settings.append(f'cluster {{ name: test, listen: "{LOOPBACK}:{routes[number]}", routes: [{others}] }}')
        config.write_text("\n".join(settings))
        self._log.touch()
        self.process = subprocess.Popen([str(NATS), "-c", config])
        wait_for(lambda: "Server is ready" in self._log.read_text())

    @classmethod
    def cluster(cls, folder: Path, size: int) -> list["Nats"]:
        routes = [free_port() for _ in range(size)]
        nodes = [cls(folder, routes=routes, number=number) for number in range(size)]
        wait_for(lambda: any("metadata leader" in node._log.read_text() for node in nodes), seconds=60)
        return nodes

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Relay:
    """A TCP link that counts its bytes. When `silent`, it swallows them without closing, as a lost radio link does."""

    def __init__(self, target_port: int) -> None:
        self.target = target_port
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://{LOOPBACK}:{self.port}"
        self.silent = False
        self._open = True
        self.bytes = 0
        self._peers: dict[socket.socket, socket.socket] = {}
        self._lost: set[socket.socket] = set()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while self._open:
            if self.silent:
                self._lost.update(self._peers)  # a connection that has lost bytes stays dead
            for ready in select.select([self._listener, *self._peers], [], [], 0.02)[0]:
                if ready is self._listener:
                    self._accept()
                elif ready in self._peers:
                    self._forward(ready)

    def _accept(self) -> None:
        near = self._listener.accept()[0]
        try:
            far = socket.create_connection((LOOPBACK, self.target))
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers |= {near: far, far: near}

    def _forward(self, source: socket.socket) -> None:
        lost = self.silent or source in self._lost
        with contextlib.suppress(OSError):
            if data := source.recv(65536):
                self.bytes += len(data)
                if lost:
                    self._lost |= {source, self._peers[source]}
                else:
                    self._peers[source].sendall(data)
                return
        peer = self._peers.pop(source)
        source.close()
        if not lost and peer in self._peers:
            del self._peers[peer]
            peer.close()

    def close(self) -> None:
        self._open = False
        self._thread.join()
        for end in (self._listener, *self._peers):
            end.close()


class Subscriber:
    """A plain paho client, independent of the product's."""

    def __init__(self, port: int, *, pattern: str = "feederlens/#", user: str | None = None, session: str = "") -> None:
        self.received: list[tuple[float, str, bytes]] = []
        client = mqtt.Client(CallbackAPIVersion.VERSION2, session, clean_session=not session)
        self.client = client
        ready = threading.Event()
        client.on_connect = lambda *_: client.subscribe(pattern, qos=1)  # type: ignore[assignment]
        client.on_subscribe = lambda *_: ready.set()
        client.on_message = lambda _c, _u, m: self.received.append((time.monotonic(), m.topic, bytes(m.payload)))
        client.reconnect_delay_set(1, 1)
        if user:
            client.username_pw_set(user, f"{user}-password")
        client.connect(LOOPBACK, port)
        client.loop_start()
        wait_for(ready.is_set)

    def on(self, ending: str) -> list[Any]:
        """The payloads of the topics that end so."""
        return [json.loads(payload) for _, topic, payload in list(self.received) if topic.endswith(ending) and payload]

    def close(self) -> None:
        self.client.disconnect()
        self.client.loop_stop()
