"""Meter URLs."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from drivers.errors import SetupError

FORMS = "tcp://HOST:502, rtu+tcp://HOST:PORT or rtu:///dev/serial/by-id/NAME?baud=9600"
#: An echo is found without being told. The option is still accepted, since site files have it.
_CHOICES = {"parity": ("N", "E", "O"), "stopbits": ("1", "2"), "echo": ("0", "1", "FALSE", "TRUE")}


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str  # or the serial device
    port: int = 0
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1

    def __str__(self) -> str:
        return self.host if self.scheme == "rtu" else f"{self.host}:{self.port}"


def parse_address(url: str) -> Address:
    try:
        parts = urlsplit(url.strip())
        port = parts.port
        options = {key.lower(): value.upper() for key, value in parse_qsl(parts.query, keep_blank_values=True)}
    except ValueError:
        raise SetupError(f"the meter's URL has a bad host or port. Write it as {FORMS}") from None
    serial = parts.scheme == "rtu"
    for key, value in options.items():
        if key != "echo" and (not serial or key not in ("baud", *_CHOICES)):
            raise SetupError(f"the meter's URL has no option {key!r}. Serial ports take baud, parity and stopbits")
        if key == "baud" and not (value.isdecimal() and 300 <= int(value[:9]) <= 1_000_000):
            raise SetupError(f"baud={value} is not a baud rate. Use the meter's, such as 9600")
        if key in _CHOICES and value not in _CHOICES[key]:
            raise SetupError(f"{key}={value} is not possible. Use one of {', '.join(_CHOICES[key])}")
    if serial and parts.path and not parts.netloc:
        line = int(options.get("baud", 9600)), options.get("parity", "N"), int(options.get("stopbits", 1))
        return Address("rtu", unquote(parts.path), 0, *line)
    if parts.scheme in ("tcp", "rtu+tcp") and parts.hostname and parts.path in ("", "/"):
        return Address(parts.scheme, parts.hostname, port or 502)
    raise SetupError(f"the meter's URL is not understood. Write it as {FORMS}")
