"""Turn pydantic's errors into sentences."""

from typing import Any

from pydantic import ValidationError


def describe(error: ValidationError, data: Any) -> list[str]:
    """One fault a line. A list item is named by its `name` where it has one. Values are left out: some are secret."""
    faults = []
    for item in error.errors(include_url=False):
        place, node = [], data
        for step in item["loc"]:
            try:
                node = node[step]
            except (LookupError, TypeError):
                node = None
            named = isinstance(node, dict) and node.get("name")
            place.append(f"[{named or step + 1}]" if isinstance(step, int) else f".{step}")
        if item["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            cause = "this key is unknown. Check its spelling and its section, or remove it"
        elif item["type"] == "missing":
            cause = "this key is missing. Add it"
        elif item["type"] == "string_pattern_mismatch":
            cause = "a name cannot hold control characters. Correct it"
        elif item["type"] == "value_error":
            cause = item["msg"].removeprefix("Value error, ")
        else:
            cause = f"{item['msg'][0].lower()}{item['msg'][1:]}. Correct the value"
        faults.append(f"{''.join(place).lstrip('.') or 'top level'}: {cause}.")
    return faults
