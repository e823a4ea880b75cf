"""A small read-only HTTP server. Each client gets a thread, up to a limit, and only a short time."""

import contextlib
import ipaddress
import logging
import socket
import socketserver
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

from agent.errors import InputError
from agent.site.config import WebConfig, split_listen

log = logging.getLogger(__name__)
MOST_CLIENTS = 48  # past it, the connection that has been open longest is closed
JSON = "application/json"
TEXT = "text/plain; charset=utf-8"
METRICS = "text/plain; version=0.0.4; charset=utf-8"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_STATIC = {f"/{path.name}": path for path in Path(__file__).with_name("static").iterdir() if path.suffix in _TYPES}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
Reply = tuple[HTTPStatus, str, bytes]


class Routes(Protocol):
    home: str  # the static file that stands at /

    def answer(self, path: str, query: Mapping[str, str]) -> Reply | None: ...


class Cache:
    """However many clients ask, each answer is worked out once in a while."""

    def __init__(self, monotonic: Callable[[], float]) -> None:
        self._monotonic = monotonic
        self._kept = dict[str, tuple[float, bytes]]()

    def get(self, name: str, render: Callable[[], bytes], seconds: float) -> bytes:
        now = self._monotonic()
        if name not in self._kept or now - self._kept[name][0] >= seconds:
            self._kept[name] = now, render()
        return self._kept[name][1]


class _Handler(BaseHTTPRequestHandler):
    server: "WebServer"
    timeout = 10  # seconds

    def do_GET(self) -> None:
        if self.server.is_own_name(self.headers.get("Host", "")):
            self._reply(self.server.answer(self.path))
        else:
            advice = b"Add this name to hosts under [web], or give it as --host\n"
            self._reply((HTTPStatus.MISDIRECTED_REQUEST, TEXT, advice))

    def _refuse(self) -> None:
        self._reply((HTTPStatus.METHOD_NOT_ALLOWED, TEXT, b"This page is read-only\n"), Allow="GET, HEAD")

    def _reply(self, reply: Reply, **more: str) -> None:
        status, kind, body = reply
        self.send_response_only(status)
        about = {"Date": self.date_time_string(), "Content-Type": kind, "Content-Length": str(len(body))}
        for name, value in (about | _HEADERS | more).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET
    do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = _refuse

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: the journal is on an SD card."""


class WebServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    block_on_close = False
    request_queue_size = 64

    def __init__(self, web: WebConfig, *, routes: Routes | None = None) -> None:
        listen = web.listen
        self._names = {name.lower().rstrip(".") for name in web.hosts}
        host, port = split_listen(listen)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            raise InputError(f"web.listen: cannot listen on {listen}: {error}. Choose another address.") from None
        self.routes = routes
        self._clients = dict[Any, None]()  # the open connections, the oldest first
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 1.0}, daemon=True).start()
        log.info("status page at http://%s:%d/", listen.rpartition(":")[0], self.server_address[1])

    def is_own_name(self, host: str) -> bool:
        """Another site can point its own name at this address, to read the page through a user's browser."""
        if not self._names:
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name.rstrip(".") in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._clients[request] = None
        for oldest in list(self._clients)[:-MOST_CLIENTS]:
            with contextlib.suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        return True

    def close_request(self, request: Any) -> None:
        self._clients.pop(request, None)
        request.close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request failed", exc_info=True)

    def answer(self, target: str) -> Reply:
        url = urlsplit(target)
        if self.routes is None:
            return HTTPStatus.SERVICE_UNAVAILABLE, TEXT, b"Starting\n"
        path = f"/{self.routes.home}" if url.path == "/" else url.path
        if file := _STATIC.get(path):
            return HTTPStatus.OK, f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes()
        found = self.routes.answer(url.path, dict(parse_qsl(url.query)))
        return found or (HTTPStatus.NOT_FOUND, TEXT, b"Not found\n")

    def close(self) -> None:
        self.shutdown()
        self.server_close()
