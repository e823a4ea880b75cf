"""Where messages go: the names of topics, and a broker's address and credentials as a site file gives them."""

import os
import ssl
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, quote, unquote, urlsplit, urlunsplit

from agent.errors import InputError

PREFIX = "feederlens"
LONGEST_PREFIX = 200  # characters
LONGEST_TOPIC = 500  # characters
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


def _is_plain(name: str) -> bool:
    return name.isprintable() and "+" not in name and "#" not in name


def check_prefix(prefix: str) -> None:
    if not all(prefix.split("/")) or not _is_plain(prefix) or len(prefix) > LONGEST_PREFIX:
        raise ValueError("write it as one or more levels of a topic, without + or #, such as grid/lv")


def check_topic(name: str) -> None:
    if not name or not _is_plain(name) or len(name) > LONGEST_TOPIC:
        raise ValueError("write the whole topic of one device, without + or #")


def site_and_kind(name: str, prefix: str) -> tuple[str, str]:
    """Of a topic that is directly under a site."""
    site, _, kind = name.removeprefix(f"{prefix}/").partition("/")
    return unquote(site), kind


def topic(site: str, kind: str, *, name: str | None = None, prefix: str = PREFIX) -> str:
    """A name's '/', '+', '#' and other marks are percent-encoded, so it stays one level of plain text."""
    levels = [prefix, quote(site, safe=""), kind]
    if name is not None:
        levels.append(quote(name, safe=""))
    return "/".join(levels)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    _: KW_ONLY
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    path: str | None = field(default=None, repr=False)  # for WebSockets; its query may hold a token
    client_id: str | None = None
    prefix: str = PREFIX

    def topic(self, site: str, kind: str, *, name: str | None = None) -> str:
        return topic(site, kind, name=name, prefix=self.prefix)

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def parse_url(url: str) -> tuple[Broker, bool]:
    """The broker, and whether the URL asks for TLS. Errors never quote the URL, which may hold a password."""
    try:
        parts = urlsplit(url.strip())
        return _broker_at(parts), parts.scheme in ("mqtts", "wss")
    except ValueError:
        pass
    raise ValueError(
        "the broker's URL is not understood. Write it as mqtt://HOST:1883, mqtts://HOST:8883 or wss://HOST/PATH"
    )


def _broker_at(url: SplitResult) -> Broker:
    if url.scheme not in _PORTS or not url.hostname or url.port == 0:
        raise ValueError("bad scheme, host or port")
    url.hostname.encode("idna")  # raises for a name that could never be looked up
    path = None
    if url.scheme in ("ws", "wss"):
        path = urlunsplit(("", "", url.path or "/mqtt", url.query, ""))
    elif url.path not in ("", "/"):
        raise ValueError("only WebSockets have a path")
    username = None if url.username is None else unquote(url.username)
    password = None if url.password is None else unquote(url.password)
    return Broker(url.hostname, url.port or _PORTS[url.scheme], username=username, password=password, path=path)


def credential(name: str) -> Path:
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder:
        raise InputError(
            f"the credential {name!r} exists only under systemd. Add LoadCredential={name}:FILE to the unit."
        )
    return Path(folder, name)


def tls_context(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """Always verifies the certificate and the host name: against `ca_file` alone, or else the system's CAs."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot be used as ca_file: {error.strerror}. Give a PEM certificate.") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if cert_file:
        try:
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            raise InputError(
                f"{cert_file}: cannot be used as cert_file: {error.strerror}. "
                "Give a PEM certificate and its unencrypted key_file, readable by this user."
            ) from None
    return context
