"""The error that users can mend."""

from collections.abc import Iterable

MOST_FAULTS = 50


class InputError(Exception):
    """A file, flag or setting is wrong. The message gives the place, the cause and the next step."""


def missing_extra(extra: str) -> InputError:
    return InputError(f"this needs the {extra!r} extra. In the feederlens source folder run: pip install '.[{extra}]'")


def raise_faults(source: object, faults: list[str]) -> None:
    """Report all faults of one source at once, if it has any."""
    if len(faults) == 1:
        raise InputError(f"{source}: {faults[0]}")
    if faults:
        lines = [f"  - {fault}" for fault in faults[:MOST_FAULTS]]
        if len(faults) > MOST_FAULTS:
            lines.append(f"  ... and {len(faults) - MOST_FAULTS} more")
        raise InputError("\n".join([f"{source}: {len(faults)} faults:", *lines]))


def some(names: Iterable[object], *, most: int = 8) -> str:
    """List the first few names and count the rest."""
    listed = [str(name) for name in names]
    text = ", ".join(listed[:most])
    if len(listed) > most:
        text += f" and {len(listed) - most} more"
    return text


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ' (did you mean ...?)' when a known name is close."""
    from difflib import get_close_matches

    close = get_close_matches(name, list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
