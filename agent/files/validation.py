"""Turn pydantic's errors into sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError


def describe(error: ValidationError, data: Any, *, is_toml: bool = False) -> list[str]:
    """One fault a line. A list item is named by its `name` where it has one. Values are left out: some are secret."""
    faults = []
    for item in error.errors(include_url=False):
        place, value = _find(item["loc"], data)
        cause = _toml_cause(item, value) if is_toml else None
        faults.append(f"{place}: {cause or _cause(item)}.")
    return faults


def _find(location: Sequence[int | str], data: Any) -> tuple[str, Any]:
    """A fault's place as the user would write it, and what stands there."""
    place = ""
    value = data
    for step in location:
        try:
            value = value[step]
        except (LookupError, TypeError):
            value = None
        if isinstance(step, int):
            name = value.get("name") if isinstance(value, dict) else None
            place += f"[{name or step + 1}]"
        else:
            place += f".{step}"
    return place.lstrip(".") or "top level", value


def _toml_cause(item: Mapping[str, Any], value: Any) -> str | None:
    """For a section that has the wrong brackets, or none."""
    heading = ".".join(step for step in item["loc"] if isinstance(step, str))
    if item["type"] == "tuple_type" and isinstance(value, dict):
        return f"there may be several of these. Write each as [[{heading}]], with two brackets"
    if item["type"] != "model_type":
        return None
    if isinstance(value, list):
        return f"there is only one of these. Write it as [{heading}], with one bracket"
    is_in_a_list = any(isinstance(step, int) for step in item["loc"])
    line = f"[[{heading}]]" if is_in_a_list else f"[{heading}]"
    return f"this is a section. Write its keys under a line {line}"


def _cause(item: Mapping[str, Any]) -> str:
    message: str = item["msg"]
    match item["type"]:
        case "extra_forbidden" | "unexpected_keyword_argument":
            return "this key is unknown. Check its spelling and its section, or remove it"
        case "missing":
            return "this key is missing. Add it"
        case "string_pattern_mismatch":
            return "a name cannot hold control characters. Correct it"
        case "tuple_type" | "list_type":
            return "this must be a list. Put it in square brackets"
        case "value_error":
            return message.removeprefix("Value error, ")
    return f"{message[0].lower()}{message[1:]}. Correct the value"
