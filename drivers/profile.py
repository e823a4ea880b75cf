"""A meter's register map, read from a TOML file."""

import tomllib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drivers.errors import SetupError
from drivers.registers import Kind, Register

PROFILE_FOLDER = Path(__file__).with_name("profiles")
WordOrder = Literal["high-first", "low-first"]
Group = Literal[
    "voltage", "current", "active", "reactive", "line_voltage", "total_active", "total_reactive", "frequency"
]
QUANTITIES: dict[Group, tuple[str, ...]] = {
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
    type: Kind = "float32"
    scale: float = 1.0
    exponent: _Address | None = None


Entries = dict[Group, Entry]


class Profile(_Strict):
    title: str
    source: str
    function: Literal[3, 4]
    word_order: WordOrder = "high-first"
    max_registers: int = Field(default=60, ge=2, le=125)
    max_gap: int = Field(default=20, ge=0)
    pause: float = Field(default=0.0, ge=0, le=2)
    invalid: dict[Kind, list[_Marker]] = {}
    registers: Entries = {}
    sunspec_models: dict[int, Entries] = {}
    sunspec_alike: dict[int, int] = {}  # further models, each with the one whose addresses it has

    @property
    def models(self) -> dict[int, Entries]:
        known = self.sunspec_models
        return known | {model: known[alike] for model, alike in self.sunspec_alike.items() if alike in known}

    def registers_of(self, entries: Entries, base: int = 0) -> dict[str, Register]:
        found = {}
        for group, entry in entries.items():
            addresses = entry.address if isinstance(entry.address, list) else [entry.address]
            if not 0 < len(addresses) <= len(QUANTITIES[group]):
                raise SetupError(f"{group} needs an address for each element, and {len(QUANTITIES[group])} at most")
            invalid = {bytes.fromhex(marker) for marker in self.invalid.get(entry.type, ())}
            exponent = None if entry.exponent is None else base + entry.exponent
            for quantity, address in zip(QUANTITIES[group], addresses, strict=False):
                found[quantity] = register = Register(base + address, entry.type, entry.scale, invalid, exponent)
                if len(register.span) > self.max_registers:
                    raise SetupError(f"{group} and its exponent do not fit in one request of max_registers")
        return found


def profile_names() -> list[str]:
    return sorted(path.stem for path in PROFILE_FOLDER.glob("*.toml"))


def load_profile(name: str, *, folder: Path = Path()) -> Profile:
    """A built-in profile by name, or a user's by a path that ends in .toml."""
    path = folder / name if name.lower().endswith(".toml") else PROFILE_FOLDER / f"{name.lower()}.toml"
    if not name.lower().endswith(".toml") and name.lower() not in profile_names():
        from difflib import get_close_matches

        close = get_close_matches(name.lower(), profile_names(), n=1, cutoff=0.5)
        hint = f" (did you mean {close[0]!r}?)" if close else ""
        raise SetupError(f"there is no meter profile {name!r}{hint}. See them with: feederlens meter list")
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        profile = Profile.model_validate(tomllib.loads(text))
        for entries in profile.sunspec_models.values() or [profile.registers]:
            if not profile.registers_of(entries).keys() - {"frequency"}:
                raise SetupError("it has no [registers]")
        return profile
    except OSError as error:
        cause = f"it cannot be read: {error.strerror}"
    except ValidationError as error:
        cause = "; ".join(f"{'.'.join(map(str, item['loc']))}: {item['msg']}" for item in error.errors())
    except ValueError as error:
        cause = str(error)
    raise SetupError(f"profile {path}: {cause}. Compare it with the example in docs/meters.md")
