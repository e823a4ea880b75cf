"""A meter's register map, read from a TOML file."""

import codecs
import tomllib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drivers.errors import SetupError
from drivers.registers import MOST_REGISTERS, Register, RegisterType

PROFILE_FOLDER = Path(__file__).with_name("profiles")
WordOrder = Literal["high-first", "low-first"]
QuantityGroup = Literal[
    "voltage", "current", "active", "reactive", "line_voltage", "total_active", "total_reactive", "frequency"
]
QUANTITIES: dict[QuantityGroup, tuple[str, ...]] = {
    "voltage": ("v1", "v2", "v3"),
    "current": ("i1", "i2", "i3"),
    "active": ("p1", "p2", "p3"),
    "reactive": ("q1", "q2", "q3"),
    "line_voltage": ("v12", "v23", "v31"),
    "total_active": ("p",),
    "total_reactive": ("q",),
    "frequency": ("frequency",),
}
_Address = Annotated[int, Field(ge=0, le=65534)]
_Marker = Annotated[str, Field(pattern=r"^[0-9A-Fa-f]{4}( ?[0-9A-Fa-f]{4})?$")]


class _Strict(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, regex_engine="python-re"
    )


class Entry(_Strict):
    address: list[_Address] | _Address
    type: RegisterType = "float32"
    scale: float = 1.0
    exponent: _Address | None = None


Entries = dict[QuantityGroup, Entry]


class Profile(_Strict):
    title: str
    source: str
    function: Literal[3, 4]
    word_order: WordOrder = "high-first"
    max_registers: int = Field(default=60, ge=2, le=MOST_REGISTERS)
    max_gap: int = Field(default=20, ge=0)
    pause: float = Field(default=0.0, ge=0, le=2)
    invalid: dict[RegisterType, list[_Marker]] = {}
    registers: Entries = {}
    sunspec_models: dict[int, Entries] = {}
    sunspec_alike: dict[int, int] = {}  # further models, each with the one whose addresses it has

    @property
    def models(self) -> dict[int, Entries]:
        models = dict(self.sunspec_models)
        for model, alike in self.sunspec_alike.items():
            if alike in self.sunspec_models:
                models[model] = self.sunspec_models[alike]
        return models

    def registers_of(self, entries: Entries, *, base: int = 0) -> dict[str, Register]:
        found = {}
        for group, entry in entries.items():
            addresses = entry.address if isinstance(entry.address, list) else [entry.address]
            if not 0 < len(addresses) <= len(QUANTITIES[group]):
                raise SetupError(f"{group} needs an address for each element, and {len(QUANTITIES[group])} at most")
            invalid = {bytes.fromhex(marker) for marker in self.invalid.get(entry.type, ())}
            exponent = None if entry.exponent is None else base + entry.exponent
            for quantity, address in zip(QUANTITIES[group], addresses, strict=False):
                register = Register(base + address, entry.type, scale=entry.scale, invalid=invalid, exponent=exponent)
                if len(register.span) > self.max_registers:
                    raise SetupError(f"{group} and its exponent do not fit in one request of max_registers")
                found[quantity] = register
        return found


def profile_names() -> list[str]:
    return sorted(path.stem for path in PROFILE_FOLDER.glob("*.toml"))


def load_profile(name: str, *, folder: Path = Path()) -> Profile:
    """A built-in profile by name, or a user's by a path that ends in .toml."""
    path = folder / name if name.lower().endswith(".toml") else _built_in_path(name)
    try:
        return _read_profile(path)
    except OSError as error:
        cause = f"it cannot be read: {error.strerror}"
    except ValidationError as error:
        cause = _list_faults(error)
    except ValueError as error:
        cause = str(error)
    raise SetupError(f"profile {path}: {cause}. Compare it with the example in docs/meters.md")


def _built_in_path(name: str) -> Path:
    if name.lower() in profile_names():
        return PROFILE_FOLDER / f"{name.lower()}.toml"
    from difflib import get_close_matches

    close = get_close_matches(name.lower(), profile_names(), n=1, cutoff=0.5)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise SetupError(f"there is no meter profile {name!r}{hint}. See them with: feederlens meter list")


def _read_profile(path: Path) -> Profile:
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    profile = Profile.model_validate(tomllib.loads(text))
    register_maps = list(profile.sunspec_models.values()) or [profile.registers]
    for entries in register_maps:
        quantities = profile.registers_of(entries).keys()
        if quantities <= {"frequency"}:
            raise SetupError("it has no [registers]")
    return profile


def _list_faults(error: ValidationError) -> str:
    faults = []
    for fault in error.errors():
        key = ".".join(map(str, fault["loc"]))
        faults.append(f"{key}: {fault['msg']}")
    return "; ".join(faults)
