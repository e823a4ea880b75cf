"""What the words in headings, titles and cells say, in the languages that utilities' exports come in."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

from agent.files.cells import key, plain, split_unit

#: Watts or watt-hours per unit.
UNITS = {"w": 1.0, "kw": 1e3, "mw": 1e6, "wh": 1.0, "kwh": 1e3, "mwh": 1e6}
#: For the other quantities: var, var-hours or volts per unit.
OTHER_UNITS = {"var": 1.0, "kvar": 1e3, "mvar": 1e6, "varh": 1.0, "kvarh": 1e3, "mvarh": 1e6, "v": 1.0}
#: Units of what is neither.
FOREIGN_UNITS = {"va", "kva", "mva", "vah", "kvah", "mvah", "a", "ka", "ma", "kv", "hz", "m3", "therms", "therm", "ccf"}
FOREIGN_UNITS |= {"%", "°c", "°f", "deg", "eur", "usd", "gbp", "€", "$", "£", "gal", "kg"}
_SPELLED = {"watt": "w", "watts": "w", "kilowatt": "kw", "kilowatts": "kw", "volt": "v", "volts": "v", "voltage": "v"}
_SPELLED |= {"amp": "a", "amps": "a", "amperes": "a", "m³": "m3"}
_UNIT = re.compile(r"(?<![a-z])(?:([km]?(?:wh|varh?|vah?)|[km]w|kv)(\s*/\s*h\b)?|(kilo)?watt[ -]?hours?)(?![a-z])")

Direction = Literal["import", "export", "net", "net export", "unclear"]


def _stems(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_EXPORT = _stems(
    "export eksport inject inyecc generat generac received feedin produc produk einspeis netzeinspeis erzeug "
    "ruckspeis teruglever returned immess immiss vertid exceden surplus inmatning innmating cedut sold oddan"
)
_IMPORT = _stems(
    "import afname offtake prelev consum consomm delivered usage demand load soutir verbrauch bezug netzbezug verbruik "
    "levering forbru kulutus purchase bought uttag pobran pobor odber"
)
_CODES: dict[str, Direction] = {
    r"b\d|a-|-a|(1-\d:)?2\.(8|29)\.\d.*|out": "export",
    r"e\d|a\+|\+a|(1-\d:)?1\.(8|29)\.\d.*|in": "import",
}
REACTIVE_STEMS = ("reactiv", "reaktiv", "reactief", "blind", "reattiv")
APPARENT_STEMS = ("apparent", "schein", "aparent")
LEADING_STEMS = ("lead", "capacit", "kapazit")
EXTREMES = set(
    _stems("min max minimum maximum maximal maximale maxima maximo massima massimo minima thd nominal std stdev")
)
ENDS = set(_stems("end ending ends ended to until bis ende til till tot fin fine fim au hasta he koniec slut slutt"))
END_STEMS = _stems("endzeit enddat endtime eind sluttid loppu")
_MULTIPLIERS = _stems(
    "factor faktor facteur ratio constant scale scaling scalefactor scalingfactor ct ctratio ctfactor vtratio "
    "meterconstant meterfactor billingfactor transformerratio konstante zählerkonstante wandlerfaktor"
)
#: Words for a bound on a flow, which is no flow even if it moves.
_LIMITS = re.compile(
    r"limi[te]|grenz|grens|^caps?$|capacit[yeao]|capacidad|kapazitat|^rated|^rating|^nenn|^size|^kwp$|^fuse|approved|"
    r"allow|permit"
)
#: Words for what a customer has, or used in a year. A measurement may have them too, as "Installation load" does.
_RATINGS = re.compile(
    r"contra[ct]|vertrag|souscri|subscri|agreed|install|^batter|annu[ae]l|anual|year|^jahres|^jaar|^eac$"
)
#: What may follow a stem within the same word. A longer ending makes another word of it, as in "Exportlimit".
_ENDINGS = "|s|e|d|ed|[aio]|[aiu][dt][aeo]s?|[a-z]?[ct]?(?:ie|ions?|ione|jon)|ing|ung|ement|age|k|ning|erung|ten?"
_OF_CUSTOMERS = _stems(
    "tarif class segment plan contract scheme rate customer kunde klant client supplier retailer address adres street"
)
#: Headings of texts that may be about the customer, or about the values.
_REMARKS = _stems("categor kategor product note remark comment")
#: Parts of a logger that may fail while it measures well.
_ACCESSORIES = _stems("gps gnss ntp batter door cover relay breaker switch credit account billing")
_UNOCCUPIED = _stems("vacan unoccup void empty leer leeg vide disconn deenerg inactiv inaktiv closed")
_QUALITY = _stems("quali kvalit kwalit calidad status statut flag valid estimat method metodo")

#: Headings, without case and punctuation.
METERS = _stems("ean eancode codeean nmi mpan meterid meter customerid customer lclid id name")
MORE_METERS = _stems("mprn cups prm identifiantprm pod zählpunkt icp esiid meternumber accountnumber")
_DIRECTIONS = _stems("register registre channel flow suffix obis grandeurmetier sens")
_DIRECTION_WORDS = _stems("direction richtung richting riktning retning direccion direzione kierunek")
UNIT_HEADINGS = ("unit", "units", "uom", "eenheid", "unité", "unite", "einheit")

#: How far a value is to be believed. Of two for one interval, the higher holds.
MISSING = 0
ESTIMATED = 1
SUBSTITUTED = 2
ACTUAL = 3
_RANKS = {
    MISSING: "missing invalid null bad error fault nodata fehl ungultig ontbre manquant mangler outage unavailable",
    ESTIMATED: "estim ersatz geschat voorlop provis interpol substit forecast beregn stipul midlert berechn",
    ACTUAL: "ok actual good valid gevalid measured read real reel gemessen malt uitgelezen normal final true wahr",
}
_LETTERS = {"a": ACTUAL, "r": ACTUAL, "g": ACTUAL, "l1": ACTUAL, "f": SUBSTITUTED, "l2": SUBSTITUTED}
_LETTERS |= {"e": ESTIMATED, "s": ESTIMATED, "l3": ESTIMATED}
_YES = ("y", "yes", "true", "1")
_NO = ("n", "no", "false", "0")
_NEGATIONS = ("not", "no", "nicht", "niet", "non")


@lru_cache(maxsize=4096)
def words_in(text: str) -> tuple[str, ...]:
    """In lower case, and without accents. ActivePower is two words, and kWh is one."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", plain(text))
    decomposed = unicodedata.normalize("NFKD", spaced)
    bare = "".join(character for character in decomposed if not unicodedata.combining(character))
    return tuple(re.findall(r"[^\W_]+", bare.lower()))


def has_word(text: str, stems: tuple[str, ...]) -> bool:
    return any(word.startswith(stems) for word in words_in(text))


def as_unit(text: str) -> str | None:
    """The unit, if the text is one and nothing else."""
    bare = re.sub(r"^([km]) (?=w|va)", r"\1", plain(text).lower().strip("()[] "))
    found = _UNIT.fullmatch(bare)
    unit = _unit(found) if found else _SPELLED.get(bare, bare)
    return unit if unit in UNITS or unit in OTHER_UNITS or unit in FOREIGN_UNITS else None


def _unit(found: re.Match[str]) -> str:
    """kWh/h is a power."""
    symbol, per_hour, kilo = found.groups()
    if not symbol:  # it is spelled out
        return "kwh" if kilo else "wh"
    return symbol.removesuffix("h") if per_hour else symbol


def units_in(text: str) -> list[str]:
    """Those that cannot be mistaken for other words."""
    joined = re.sub(r"\b([km]) (?=wh?\b|varh?\b)", r"\1", text.lower())  # as in "K Wh"
    units = [_unit(found) for found in _UNIT.finditer(joined)]
    if "hour" not in text.lower():
        units += [_SPELLED[word] for word in words_in(text) if word in _SPELLED and "watt" in word]
    return list(dict.fromkeys(units))


def unit_in(heading: str) -> str | None:
    """A single letter counts only in brackets, or as the last word of several."""
    name, bracketed = split_unit(heading)
    if unit := as_unit(bracketed):
        return unit
    if units := units_in(heading):
        return units[-1]
    for word in (*words_in(bracketed), *words_in(name)[-1:]):
        if word in ("w", "v", "volt", "volts", "voltage"):
            return _SPELLED.get(word, word)
    return None


def direction_in(text: str, *, codes: bool = True) -> Direction | None:
    """Without `codes`, short forms such as B1 do not count, since a meter may be called that."""
    words = words_in(text)
    joined = "".join(words)
    if "togrid" in joined:
        return "export"
    if "fromgrid" in joined:
        return "import"
    exports = has_word(text, _EXPORT) or "feedin" in joined
    imports = has_word(text, _IMPORT)
    if "net" in words or "netto" in words:
        return "net export" if exports and not imports else "net"
    if exports and imports:
        return "unclear"
    if exports:
        return "export"
    if imports:
        return "import"
    if {"lieferung", "abgabe", "dodavka"} & set(words):  # these are used for both
        return "unclear"
    return _direction_by_code(text) if codes else None


def _direction_by_code(text: str) -> Direction | None:
    name, _ = split_unit(text)
    without_units = _UNIT.sub("", name.lower().replace("_", " "))
    bare = re.sub(r"\b(active|energy|power)\b", "", without_units).strip()
    for code, direction in _CODES.items():
        if re.fullmatch(code, bare):
            return direction
    return None


def is_direction_alone(word: str) -> bool:
    """Whether one word says a direction and no more, as "exported" does, and "Einspeisegrenze" does not."""
    bare = re.sub(r"^active|(?:energy|energie|power)?(?:[km]?wh?)?$", "", word)
    if bare in ("net", "netto") or any(re.fullmatch(code, word) for code in _CODES):
        return True
    return any(re.fullmatch(f"{stem}(?:{_ENDINGS})", bare) for stem in (*_EXPORT, *_IMPORT))


def is_limit(heading: str) -> bool:
    return any(_LIMITS.search(word) for word in words_in(heading))


def is_rating(heading: str) -> bool:
    return is_limit(heading) or any(_RATINGS.search(word) for word in words_in(heading))


def is_of_customers(heading: str) -> bool:
    """Whether a heading names a text about the customer, such as the tariff or the address."""
    return has_word(heading, _OF_CUSTOMERS) or is_rating(heading)


def may_be_of_customers(heading: str) -> bool:
    return is_of_customers(heading) or has_word(heading, _REMARKS)


def is_of_an_accessory(heading: str) -> bool:
    return has_word(heading, _ACCESSORIES)


def says_unoccupied(cell: str) -> bool:
    return key(cell).startswith(_UNOCCUPIED)


def is_multiplier(heading: str) -> bool:
    """There are many other factors, such as that of power, of losses or of a tariff."""
    is_of_another = has_word(heading, ("loss", "price", "cost", "tarif")) or "rate" in words_in(heading)
    return key(heading) in _MULTIPLIERS or (has_word(heading, ("multipl",)) and not is_of_another)


def states_a_factor(heading: str) -> bool:
    """As in "P (x10 W)" or "0.1 kWh"."""
    return bool(re.search(r"(?i)(?<![a-z0-9])(?:[x*\N{MULTIPLICATION SIGN}] ?10+\b|0[.,]0*1 ?[km]?(?:w|va?))", heading))


def is_direction(heading: str) -> bool:
    return key(heading) in _DIRECTIONS or any(word.endswith(_DIRECTION_WORDS) for word in words_in(heading))


def without_ratings(title: str) -> str:
    """A title without what it says of the customer, as in "Export limit: 3.68 kW" or "Annual use (kWh): 3500"."""
    word = r"[^\W\d]+"
    unit = r"[km]?(?:wh|wp?|var?)\b"
    number = r"(?!20\d\d\b)\d[\d.,]*"
    quantity = rf"(?i)(?:{word}[ _-]){{0,2}}{word}\W+(?:{number}\W*{unit}|{unit}\W+{number})"
    return re.sub(quantity, lambda found: "" if is_rating(found[0]) else found[0], title)


def units_in_title(title: str) -> list[str]:
    """Without ratings, as in "400 kVA" or "contracted power 9.2 kW"."""
    title = without_ratings(title)
    return units_in(re.sub(r"(?i)(?<![\d.,])(?!20\d\d\b)\d[\d.,]*\s*[km]?(?:wp?|var?|v)\b", "", title))


def is_quality(heading: str) -> bool:
    return has_word(heading, _QUALITY) or "".join(words_in(heading)).endswith("status")


def is_quality_of_values(heading: str) -> bool:
    """Whether a heading about quality names nothing else that it could be about, as "credit status" does."""
    about_values = (*_QUALITY, *_EXPORT, *_IMPORT, *_stems("read data valu interval meter code mess wert obten"))
    return all(
        word in ("de", "of", "is") or word.startswith(about_values) or as_unit(word) for word in words_in(heading)
    )


def is_bearing(heading: str, cells: Sequence[str]) -> bool:
    """Whether a column of directions has points of the compass or degrees, as for a roof or the wind."""
    points = r"(?:north|south|east|west|nord|sud|ost|noord|zuid|oost|est|ouest|flat)+|[ns][ew]"
    if key(heading) in _DIRECTIONS or not cells:
        return False
    if all(cell.isdecimal() for cell in cells):
        return 45 <= max(map(int, cells)) <= 360
    spelled = ["".join(words_in(cell)) for cell in cells]
    return all(re.fullmatch(f"{points}|[nsew]", word) for word in spelled) and any(len(word) > 1 for word in spelled)


def rank_of(heading: str, cell: str) -> int | None:
    """From a cell of a column about quality. None for a word that is not known."""
    words = words_in(cell)
    word = "".join(words)
    last_of_heading = words_in(heading)[-1:]
    if word in _YES + _NO and last_of_heading == ("estimated",):
        return ESTIMATED if word in _YES else ACTUAL
    if word in _YES + _NO and last_of_heading == ("valid",):
        return ACTUAL if word in _YES else MISSING
    if word == "n" and has_word(heading, ("quali",)):
        return MISSING
    if word in ("", "0"):
        return ACTUAL
    letter = re.sub(r"\d\d$", "", word)  # the number of a method may follow it, as in E52
    if letter in _LETTERS:
        return _LETTERS[letter]
    if word.endswith(("frei", "free", "less", "los")):  # as in "error-free"
        return ACTUAL if has_word(word, ("fehl", "error", "fault")) else None
    if words[0] in _NEGATIONS and not word.startswith("nodata"):
        return None
    for rank, stems in _RANKS.items():
        if has_word(f"{cell} {word}", _stems(stems)):
            return rank
    return None
