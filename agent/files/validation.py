"""Turn pydantic's errors into sentences."""

from typing import Any

from pydantic import ValidationError


def describe(error: ValidationError, data: Any, *, is_toml: bool = False) -> list[str]:
    """One fault a line. A list item is named by its `name` where it has one. Values are left out: some are secret."""
    faults = []
    for item in error.errors(include_url=False):
        place = []
        node = data
        for step in item["loc"]:
            try:
                node = node[step]
            except (LookupError, TypeError):
                node = None
            named = isinstance(node, dict) and node.get("name")
            place.append(f"[{named or step + 1}]" if isinstance(step, int) else f".{step}")
        heading = ".".join(step for step in item["loc"] if isinstance(step, str))
        in_list = any(isinstance(step, int) for step in item["loc"])
        if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            cause = "this key is unknown. Check its spelling and its section, or remove it"
        elif item["type"] == "missing":
            cause = "this key is missing. Add it"
        elif item["type"] == "string_pattern_mismatch":
            cause = "a name cannot hold control characters. Correct it"
        elif is_toml and item["type"] == "tuple_type" and isinstance(node, dict):
            cause = f"there may be several of these. Write each as [[{heading}]], with two brackets"
        elif is_toml and item["type"] == "model_type" and isinstance(node, list):
            cause = f"there is only one of these. Write it as [{heading}], with one bracket"
        elif is_toml and item["type"] == "model_type":
            cause = f"this is a section. Write its keys under a line {f'[[{heading}]]' if in_list else f'[{heading}]'}"
        elif item["type"] in ("tuple_type", "list_type"):
            cause = "this must be a list. Put it in square brackets"
        elif item["type"] == "value_error":
            cause = item["msg"].removeprefix("Value error, ")
        else:
            cause = f"{item['msg'][0].lower()}{item['msg'][1:]}. Correct the value"
        faults.append(f"{''.join(place).lstrip('.') or 'top level'}: {cause}.")
    return faults
