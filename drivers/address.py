"""Meter URLs."""

from dataclasses import KW_ONLY, dataclass
from urllib.parse import parse_qsl, unquote, urlsplit

from drivers.errors import SetupError

FORMS = "tcp://HOST:502, rtu+tcp://HOST:PORT or rtu:///dev/serial/by-id/NAME?baud=9600"
#: An echo is found without being told. The option is still accepted, since site files have it.
_CHOICES = {"parity": ("N", "E", "O"), "stopbits": ("1", "2"), "echo": ("0", "1", "FALSE", "TRUE")}
MODBUS_PORT = 502
SLOWEST_BAUD = 300
FASTEST_BAUD = 1_000_000


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str  # or the serial device
    _: KW_ONLY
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
    is_serial = parts.scheme == "rtu"
    for key, value in options.items():
        _check_option(key, value, is_serial=is_serial)
    if is_serial and parts.path and not parts.netloc:
        return Address(
            "rtu",
            unquote(parts.path),
            baud=int(options.get("baud", Address.baud)),
            parity=options.get("parity", Address.parity),
            stopbits=int(options.get("stopbits", Address.stopbits)),
        )
    if parts.scheme in ("tcp", "rtu+tcp") and parts.hostname and parts.path in ("", "/"):
        return Address(parts.scheme, parts.hostname, port=port or MODBUS_PORT)
    raise SetupError(f"the meter's URL is not understood. Write it as {FORMS}")


def _check_option(key: str, value: str, *, is_serial: bool) -> None:
    known = ("baud", *_CHOICES) if is_serial else ("echo",)
    if key not in known:
        raise SetupError(f"the meter's URL has no option {key!r}. Serial ports take baud, parity and stopbits")
    if key == "baud" and not _is_baud_rate(value):
        raise SetupError(f"baud={value} is not a baud rate. Use the meter's, such as 9600")
    if key in _CHOICES and value not in _CHOICES[key]:
        raise SetupError(f"{key}={value} is not possible. Use one of {', '.join(_CHOICES[key])}")


def _is_baud_rate(text: str) -> bool:
    # Nine digits are enough to tell, and int() refuses thousands of them.
    return text.isdecimal() and SLOWEST_BAUD <= int(text[:9]) <= FASTEST_BAUD
