"""A broker that enforces what it announces, and misbehaves on request. It passes nothing on."""

import contextlib
import json
import socket
import struct
import threading
import time

RECEIVE_MAXIMUM_EXCEEDED = b"\xe0\x01\x93"


def packet(kind, body):
    return bytes([kind, len(body)]) + body


def length(take):
    total = 0
    shift = 0
    while (byte := take(1)[0]) & 128:
        total = total | (byte & 127) << shift
        shift = shift + 7
    return total | byte << shift


class MockBroker:
    def __init__(self, receive_maximum=20, hang_ups=0, one_connection=False, tls=None, handshake=0, properties=b""):
        self.receive_maximum = receive_maximum
        self.hang_ups = hang_ups
        self.one_connection = one_connection
        self.tls = tls
        self.handshake = handshake
        self.properties = properties
        self.answer = lambda topic, payload: 0  # the reason code of a PUBACK
        self.suback = 0
        self.violations = 0
        self.open = 0
        self.accepted = []
        self.versions = []
        self.subscribed = []
        self.protocols = []
        self.client_ids = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def seqs(self):
        return [json.loads(payload)["seq"] for topic, payload in self.accepted if topic.endswith("/estimate")]

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._listener.accept()[0],), daemon=True).start()

    def _serve(self, link):
        with contextlib.suppress(OSError, IndexError), contextlib.ExitStack() as stack:
            stack.enter_context(link).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.tls:
                time.sleep(self.handshake)
                link = stack.enter_context(self.tls.wrap_socket(link, server_side=True))
                self.protocols.append(link.selected_alpn_protocol())
            body = self._read(link)[1]
            if self.hang_ups:
                self.hang_ups -= 1
                return
            is_5 = body[6] == 5
            at = 10 + is_5 * (1 + body[10])
            self.client_ids.append(body[at + 2 : at + 2 + body[at + 1]].decode())
            self.versions.append(body[6])
            if self.one_connection and self.open:
                return link.sendall(packet(0x20, b"\x00\x97\x00"))
            offer = b"\x21" + struct.pack(">H", self.receive_maximum) + self.properties
            self.open += 1
            stack.callback(lambda: setattr(self, "open", self.open - 1))
            link.sendall(packet(0x20, b"\x00\x00" + (bytes([len(offer)]) + offer) * is_5))
            self._converse(link, is_5)

    @staticmethod
    def _read(link):
        def take(count):
            data = b""
            while len(data) < count:
                data += (part := link.recv(count - len(data)))
                part[0]  # raises at the end
            return data

        kind = take(1)[0]
        link.settimeout(None)
        return kind, take(length(take))

    def _converse(self, link, is_5):
        """It acknowledges only when the line falls quiet, so that a client which sends too much is caught."""
        due = []
        while True:
            link.settimeout(0.005 if due else None)
            try:
                kind, body = self._read(link)
            except TimeoutError:
                link.sendall(b"".join(due))
                due = []
                continue
            if kind >> 4 == 3 and kind & 6:
                if len(due) >= self.receive_maximum:
                    self.violations += 1
                    return link.sendall(RECEIVE_MAXIMUM_EXCEEDED)
                end = 2 + int.from_bytes(body[:2])
                topic = body[2:end].decode()
                payload = body[end + 2 + is_5 :]
                if not (code := self.answer(topic, payload)):
                    self.accepted.append((topic, payload))
                due.append(packet(0x40, body[end : end + 2] + bytes([code]) * is_5))
            elif kind >> 4 == 8:
                self.subscribed.append(body[4 + is_5 : -1].decode())
                link.sendall(packet(0x90, body[:2] + b"\x00" * is_5 + bytes([self.suback])))
            elif kind >> 4 == 12:
                link.sendall(b"\xd0\x00")
            elif kind >> 4 == 14:
                return None

    def close(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
