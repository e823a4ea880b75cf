"""Which channel of a meter a logger's heading stands for, such as "Active power L1 avg [kW]"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from agent.files import words
from agent.files.cells import plain, split_unit
from agent.files.words import as_unit, direction_in, has_word, words_in

_POWER = {"w": 1.0, "kw": 1e3, "mw": 1e6}
#: For each kind of channel, what takes a unit to volts, amperes, watts or var. Loggers often label Q like P.
CHANNEL_UNITS = {
    "v": {"v": 1.0, "kv": 1e3},
    "i": {"a": 1.0, "ka": 1e3, "ma": 1e-3},
    "p": _POWER,
    "q": {"var": 1.0, "kvar": 1e3, "mvar": 1e6} | _POWER,
}
_KINDS = {
    "v": "voltage|volts?|spannung|tension|spanning|[vu]rms|[vu]",
    "i": "current|strom|courant|stroom|amps|[ia]rms|i",
    "p": "(?:active|real)?power|wirkleistung|leistung|puissance(?:active)?|vermogen|p|[km]?w",
    "q": "reactivepower|blindleistung|puissancereactive|q|[km]?var",
}
_KIND = "|".join(f"(?P<{kind}>{names})" for kind, names in _KINDS.items())
_PHASE = r"(?P<phase>(?:l?[123]){1,2}|ab|bc|ca|[abc]|)n?|total|tot|sum|sys|system|gesamt|summe"
_UNIT = r"(?P<unit>[km]?(?:wh?|varh?)|k?[va])??"
_FORMS = [re.compile(f"(?:{first})(?:{second}){_UNIT}") for first, second in ((_KIND, _PHASE), (_PHASE, _KIND))]
_REVERSED_PAIRS = {"21": "12", "32": "23", "13": "31"}
_SAYS_NOTHING = {
    "avg",
    "average",
    "mean",
    "mittel",
    "mittelwert",
    "moy",
    "rms",
    "eff",
    "ph",
    "phase",
    "ln",
    "ll",
    "net",
}
_OTHER_QUANTITIES = {"thd", "angle", "pu", "nominal", "std", "stdev", "unbalance", "harmonic"}


class Named(NamedTuple):
    channel: str
    unit: str | None = None  # it may be one that does not fit
    sign: int = 0  # 1 and -1 for the two parts of a flow; 0 for the whole of it
    extreme: bool = False  # the highest or the lowest over an interval

    @property
    def scale(self) -> float | None:
        return CHANNEL_UNITS[self.channel[0]].get(self.unit or "")


def in_brackets(heading: str, channel: str) -> Named | None:
    """What a heading's brackets add to its channel. None if they say that it holds something else."""
    bracketed = split_unit(heading)[1]
    said = words_in(bracketed)
    if _OTHER_QUANTITIES.intersection(said) or as_unit(bracketed) in ("%", "deg"):
        return None
    unit = as_unit(bracketed) or _last_unit(said)
    sign = _sign(bracketed) if channel[0] in "pq" else 0
    return Named(channel, unit, sign, extreme=not words.EXTREMES.isdisjoint(said))


def _last_unit(said: Sequence[str]) -> str | None:
    for word in reversed(said):
        if unit := as_unit(word):
            return unit
    return None


def _sign(text: str) -> int:
    """1 for import or lagging, -1 for export or leading, and 0 if the text says neither."""
    if has_word(text, words.LEADING_STEMS):
        return -1
    if has_word(text, ("lag", "induct")):
        return 1
    return {"import": 1, "export": -1}.get(direction_in(text, codes=False) or "", 0)


def channel_in(heading: str) -> Named | None:
    """A voltage or current that names no phase has the channel "v" or "i"."""
    name, bracketed = split_unit(heading)
    if _OTHER_QUANTITIES.intersection(words_in(name)):
        return None
    found = _kind_and_phase(name, as_unit(bracketed))
    if found is None or _is_of_the_neutral(found):
        return None
    kind = next(kind for kind in _KINDS if found[kind])
    phase = (found["phase"] or "").replace("l", "").translate(str.maketrans("abc", "123"))
    named = in_brackets(heading, kind + _REVERSED_PAIRS.get(phase, phase))
    if named is None:
        return None
    unit = named.unit or found["unit"] or None
    sign = 0
    if kind in "pq":
        sign = named.sign or _sign(name) or {"+": 1, "-": -1}.get(plain(name)[-1:], 0)
        if unit is None and found[kind] in CHANNEL_UNITS[kind]:  # the unit stands for the quantity, as in "kW L1"
            unit = found[kind]
    extreme = named.extreme or not words.EXTREMES.isdisjoint(words_in(name))
    return Named(named.channel, unit, sign, extreme)


def _kind_and_phase(name: str, unit: str | None) -> re.Match[str] | None:
    """Where the name has only the phase, as in "L1 (V)", the unit gives the kind."""
    passed_over = _SAYS_NOTHING | words.EXTREMES
    said = [word for word in words_in(name) if word not in passed_over and not _sign(word)]
    if len(said) > 2 and said[-1] != "n":  # as in "L1-N voltage"
        said = [word for word in said if word != "n"]
    joined = "".join(said)
    spellings = [joined]
    kinds_of_unit = [kind for kind, units in CHANNEL_UNITS.items() if unit in units]
    if said and kinds_of_unit:
        spellings.append(kinds_of_unit[0] + joined)
    for spelling in spellings:
        for form in _FORMS:
            if found := form.fullmatch(spelling):
                return found
    return None


def _is_of_the_neutral(found: re.Match[str]) -> bool:
    return not found["phase"] and found[0].endswith("n") and found[0] != "tension"
