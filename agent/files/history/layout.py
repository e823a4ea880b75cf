"""A description of a table of history. Flags, a layout file and the built-in layouts all give the same keys."""

import json
import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from agent.errors import InputError, raise_faults, some, suggestion
from agent.files.cells import key
from agent.files.table import Table
from agent.files.text import read_text
from agent.files.validation import describe
from agent.files.words import Direction, direction_in
from agent.moments import find_zone

LAYOUTS_FOLDER = Path(__file__).with_name("layouts")
LARGEST_LAYOUT = 2**20  # bytes


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _in_lower_case(value: object) -> object:
    return str(value).lower() if value else value


Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Unit = Literal["w", "kw", "mw", "wh", "kwh", "mwh"]


class Layout(BaseModel):
    """What it leaves out is told from the file. A column goes by its heading, with * for any text, or as #3."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)

    title: str = ""
    source: str = ""
    marks: Texts = ()  # the headings by which a built-in layout is recognised; a|b is either
    time_column: Texts = ()
    meter_column: str | None = None
    value_column: Texts = ()
    export_column: Texts = ()
    direction_column: str | None = None
    ignore_column: Texts = ()
    meter: str | None = None
    direction: Literal["import", "export"] | None = None  # of values that do not say
    import_word: Texts = ()
    export_word: Texts = ()
    missing_word: Texts = ()  # these three are for a column about quality
    actual_word: Texts = ()
    zero_word: Texts = ()
    unit: Annotated[Unit | None, BeforeValidator(_in_lower_case)] = None
    interval: float | None = Field(default=None, gt=0, le=1e6)  # minutes
    stamp: Literal["start", "end"] | None = None
    cumulative: bool | None = None
    timezone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None  # these two hold where the file leaves them open
    decimal: Literal[".", ","] | None = None

    @property
    def seconds(self) -> int | None:
        return None if self.interval is None else 60 * max(round(self.interval), 1)

    def direction_of(self, cell: str, *, codes: bool = True) -> Direction | None:
        if key(cell) in map(key, self.export_word):
            return "export"
        if key(cell) in map(key, self.import_word):
            return "import"
        return direction_in(cell, codes=codes)

    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in self if value is not None and value not in ((), "")}

    def over(self, other: "Layout") -> "Layout":
        """The other's keys hold where this has none."""
        return other.model_copy(update=self.stated() | {"ignore_column": self.ignore_column + other.ignore_column})

    def as_toml(self) -> str:
        return "".join(f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in self.stated().items())


def checked_layout(data: dict[str, Any], source: object) -> Layout:
    try:
        layout = Layout.model_validate(data)
    except ValidationError as error:
        raise_faults(source, describe(error, data))
        raise
    find_zone(layout.timezone or "UTC")
    return layout


def layout_names() -> list[str]:
    return sorted(path.stem for path in LAYOUTS_FOLDER.glob("*.toml"))


def load_layout(name: str) -> Layout:
    """A built-in layout by name, or a user's by a path that ends in .toml."""
    if name.lower().endswith(".toml"):
        path = Path(name)
    elif name.lower() in layout_names():
        path = LAYOUTS_FOLDER / f"{name.lower()}.toml"
    else:
        names = layout_names()
        raise InputError(
            f"there is no layout {name!r}{suggestion(name, names)}. Give a .toml file, or {some(names, most=20)}."
        )
    try:
        data = tomllib.loads(read_text(path, LARGEST_LAYOUT))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. Compare it with docs/history.md.") from None
    keys = {written.lower(): value for written, value in data.items()}
    return checked_layout({"title": path.name} | keys, path)


def stated_layout(name: str | None, keys: dict[str, Any]) -> Layout:
    """What a user says: a layout, with single keys over it."""
    own = checked_layout({name: value for name, value in keys.items() if value is not None}, "the flags")
    return own.over(load_layout(name)) if name else own


@cache
def _built_in() -> list[Layout]:
    return [load_layout(name) for name in layout_names()]


def recognised(table: Table) -> Layout:
    """The built-in layout that has this table's headings, or an empty one."""
    for layout in _built_in():
        if all(table.matching(mark.split("|")) for mark in layout.marks):
            return layout
    return Layout()
