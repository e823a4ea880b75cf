"""What a gateway saves so that it can resume. Each kind of state has its own version.

Release 0.1.0 saved its state without one. That is version 1 here, and it is still read. The stored health is a status
payload's, and a plain number or list has the version of the database.
"""

import math
from typing import Literal

from pydantic import AwareDatetime, JsonValue, TypeAdapter

from agent.wire import ComplexMatrix, ComplexVector, Plain, Vector

# Keys in the table `meta`
VALIDATION = "validation"
NETWORK = "network"
PREVIOUS_NETWORK = "previous_network"


class SavedCounters(Plain):
    version: Literal[1] = 1
    id: int = 0  # of the last record
    estimate: int = 0  # the last seq on each topic
    alarm: int = 0
    delivered: int = 0
    dropped: int = 0
    tick: float = 0.0


class SavedLearned(Plain):
    version: Literal[2] = 2
    method: Literal["learned"] = "learned"
    states: list[str]  # the augmented ones
    x: ComplexVector
    P: ComplexMatrix
    active_scale: float
    reactive_scale: float
    shift_hours: Literal[-1, 0, 1]
    shift_misfit: tuple[float, float, float]


class SavedLearned1(Plain):
    """`agent/estimation/learned/first_release.py` explains its states."""

    version: Literal[1] = 1
    method: Literal["learned"]
    signals: list[str]
    x: list[float]  # real and imaginary parts
    P: list[list[float]]  # [Γ, C], likewise
    scales: tuple[float, float]
    alignment: tuple[Literal[-1, 0, 1], tuple[float, float, float]]


class SavedPaper(Plain):
    version: Literal[1] = 1
    method: Literal["paper"] = "paper"
    x: dict[str, list[float]]  # each area's currents, as real and imaginary parts


SavedFilter = SavedLearned | SavedLearned1 | SavedPaper


class SavedCts(Plain):
    """`agent/diagnosis/meter.py` explains these."""

    sources: list[int]
    gains: list[float]
    dead: list[int]
    cut_off: float | None = None
    is_mirrored: bool = False
    states: tuple[str, ...] = ()
    x: tuple[float, ...] = ()
    P: tuple[list[float], ...] = ()


class SavedCts1(Plain):
    """Of what this version kept, only the faults that it had named still mean anything."""

    named: tuple[list[bool], list[bool]]  # by phase: dead, and reversed
    fault: Vector  # the log of each phase's ratio, and last that of all phases; zero unless it is named

    def migrated(self) -> SavedCts:
        dead, is_reversed = self.named
        *by_phase, of_all = self.fault.tolist()
        gains = [-1.0 if turned else math.exp(own + of_all) for turned, own in zip(is_reversed, by_phase, strict=True)]
        return SavedCts(
            sources=list(range(len(gains))), gains=gains, dead=[k for k, is_dead in enumerate(dead) if is_dead]
        )


class SavedBasis(Plain):
    """What the filter's state was learned under, and what is known of each meter's CTs and of the network's faults."""

    version: Literal[2] = 2
    network: str
    load: list[float]
    spread: float
    meters: dict[str, SavedCts]
    without_supply: list[str]  # sensors' voltages
    troubles: tuple[str, ...] = ()


class SavedAlarm(Plain):
    kind: str
    subject: str
    message: str
    place: str | None = None
    phase: int | None = None
    value: float | None = None
    limit: float | None = None
    certainty: str | None = None
    customers: tuple[str, ...] = ()
    stretch: tuple[str, ...] = ()
    since: AwareDatetime
    told: list[str]  # the news that has been sent about it
    worst: dict[str, JsonValue] | None = None  # the fields from kind to customers, at its worst so far


class SavedAlarms(Plain):
    version: Literal[2] = 2
    raised: list[SavedAlarm]


class SavedValidation(Plain):
    """The last result of `validate`. Errors are mean absolute ones, in volts."""

    version: Literal[1] = 1
    network: str  # its digest
    method: str
    start: float
    end: float
    customers: int
    error: float
    coverage: float  # percent
    busbar_error: float


class SavedNetwork(Plain):
    """One that the office has pushed, or the one before."""

    version: Literal[1] = 1
    packed: str  # network.json, in zlib and base64
    replaces: str  # the SHA-256 of the site's own file at that time
    time: float


def read_filter(stored: object) -> SavedFilter:
    """Raises ValueError if it is damaged, or from a newer release."""
    if isinstance(stored, dict) and stored.get("method") == "paper":
        return SavedPaper.model_validate(stored)
    if isinstance(stored, dict) and "version" not in stored:
        return SavedLearned1.model_validate(stored)
    return SavedLearned.model_validate(stored)


def read_basis(stored: object) -> SavedBasis:
    if isinstance(stored, dict) and stored.get("version") == 1:
        meters = TypeAdapter(dict[str, SavedCts1]).validate_python(stored["meters"])
        stored = stored | {"version": 2, "meters": {name: cts.migrated() for name, cts in meters.items()}}
    return SavedBasis.model_validate(stored)


def read_alarms(stored: object) -> SavedAlarms:
    """Version 1 is the bare list."""
    return SavedAlarms.model_validate({"raised": stored} if isinstance(stored, list) else stored)
