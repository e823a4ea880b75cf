"""Green Button XML (NAESB ESPI): an Atom feed of usage points, types of reading, and blocks of intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from agent.errors import InputError
from agent.files.containers import TextSource, reading
from agent.files.history.notes import SKIPPED, Notes
from agent.files.history.spool import NET, Channel, Options, Spool, make_rows
from agent.files.table import Progress
from agent.files.words import ACTUAL, ESTIMATED

#: ESPI's codes.
_UNITS = {"72": "wh", "38": "w", "73": "varh", "63": "var", "29": "v"}
_SIGNS = {"": 1, "0": 1, "1": 1, "4": 1, "19": -1}  # none, forward, net, reverse
_REGISTERS = {"1", "2", "3", "9"}  # of accumulationBehaviour
_ESTIMATES = {"7", "8", "9", "10", "12"}  # of a reading's quality
_AT_ONCE = 5_000


def is_green_button(start: list[str]) -> bool:
    text = "".join(start).lstrip()
    return text.startswith("<") and "naesb.org/espi" in text


@dataclass
class _Entry:
    """One of the feed's entries, or a part of a long one."""

    kind: str = ""
    title: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[tuple[float, int, float, int]] = field(default_factory=list)  # start, seconds, value and rank

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0].rstrip("/")

    def owns(self, other: "_Entry") -> bool:
        """By the links that it names, or by the other's address lying below its own."""
        related = {link.rstrip("/") for link in self.links.get("related", ())}
        below = self.link("self") and (other.link("self") or other.link("up")).startswith(self.link("self") + "/")
        return bool(below or related & {other.link("self"), other.link("up")})


def _name(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]


def _entries(source: TextSource) -> Iterator[_Entry]:
    from defusedxml import DefusedXmlException, ElementTree

    entry = _Entry()
    path = []
    try:
        with reading(source.name), source.open() as file:
            for event, element in ElementTree.iterparse(file, ("start", "end"), forbid_dtd=True):
                name = _name(element)
                if event == "start":
                    path.append(element)
                    entry = _Entry() if name == "entry" else entry
                    if name in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock") and not entry.kind:
                        entry.kind = name
                    continue
                path.pop()
                if name != "IntervalReading" and any(_name(above) == "IntervalReading" for above in path[-2:]):
                    continue
                _take(entry, name, element)
                if path:
                    path[-1].remove(element)
                if name == "entry" or (len(entry.readings) >= _AT_ONCE and entry.links):
                    yield entry
                    entry.readings = []
    except DefusedXmlException:
        raise InputError(f"{source.name}: it declares XML entities, which are refused. Export it again.") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{source.name}: this is not valid Green Button XML: {error}. Export it again.") from None


def _take(entry: _Entry, name: str, element: Any) -> None:
    if name == "IntervalReading":
        parts = {_name(part): (part.text or "").strip() for part in element.iter()}
        start = float(parts["start"])
        seconds = int(parts["duration"])
        value = float(parts.get("value") or "nan")
        if not (0 <= start < 7e9 and 0 <= seconds < 1e8 and not abs(value) > 1e30):
            raise ValueError(f"a reading starts at {parts['start'][:20]} and lasts {parts['duration'][:20]} s")
        entry.readings.append((start, seconds, value, ESTIMATED if parts.get("quality") in _ESTIMATES else ACTUAL))
    elif name == "link":
        entry.links.setdefault(element.get("rel", ""), []).append(element.get("href", ""))
    elif name == "title":
        entry.title = (element.text or "").strip()
    elif len(entry.fields) < 100:
        entry.fields.setdefault(name, (element.text or "").strip())


def read_green_button(source: TextSource, options: Options, spool: Spool, notes: Notes, progress: Progress) -> None:
    """The first pass finds what each block is of, since that may come after it."""
    about = [entry for entry in _entries(source) if entry.kind not in ("", "IntervalBlock")]
    latest: dict[str, _Entry] = {}
    for entry in _entries(source):
        latest[entry.kind] = entry
        if entry.kind != "IntervalBlock" or not entry.readings:
            continue

        def one(kind: str, linked: list[_Entry]) -> _Entry:
            """Without links, the only one there is, or else the last before this block."""
            every = [each for each in about if each.kind == kind]
            found = [each for each in linked if each.kind == kind] or every[: len(every) == 1]
            return found[0] if found else latest.get(kind, _Entry())

        meter_reading = one("MeterReading", [each for each in about if each.owns(entry)])
        point = one("UsagePoint", [each for each in about if each.owns(meter_reading) or each.owns(entry)])
        kind = one("ReadingType", [each for each in about if meter_reading.owns(each)])
        if channel := _channel(source, options, spool, notes, point, kind):
            starts, seconds, values, ranks = zip(*entry.readings, strict=True)
            rows = make_rows(len(starts), time=starts, seconds=seconds, value=values, rank=ranks)
            rows["value"] *= _multiplier(source, kind)
            # Registers are read at the end of their interval. Daily sums beside finer values count for less.
            rows["time"] += rows["seconds"] * bool(channel.cumulative)
            rows["rank"][rows["seconds"] >= 23 * 3600] = ESTIMATED
            spool.add(spool.number(channel), rows)
    progress(source.size)
    notes.layouts["Green Button XML, in UTC"].append(source.name)


def _multiplier(source: TextSource, kind: _Entry) -> float:
    power = kind.fields.get("powerOfTenMultiplier") or "0"
    if not (power.removeprefix("-").isdecimal() and len(power) < 4 and abs(int(power)) <= 12):
        raise InputError(f"{source.name}: {power[:20]!r} is no power of ten. Export it again.")
    return float(10.0 ** int(power))


def _channel(
    source: TextSource, options: Options, spool: Spool, notes: Notes, point: _Entry, kind: _Entry
) -> Channel | None:
    unit = kind.fields.get("uom", "")
    flow = kind.fields.get("flowDirection", "")
    if not (unit or options.layout.unit):
        raise InputError(f"{source.name}: it states no unit for its readings. Give --unit Wh if that is the one.")
    if point.fields.get("kind", "0") != "0" or (unit and unit not in _UNITS) or flow not in _SIGNS:
        notes.add(SKIPPED, f"service {point.fields.get('kind', '0')}, unit {unit}, direction {flow or 'none'}")
        return None
    names = [name for name in (point.title, point.link("self").rpartition("/")[2], source.stem) if name]
    meter = options.layout.meter or next(filter(spool.meters.customer_of, names), names[0])
    reading_type = kind.link("self").rpartition("/")[2] or kind.fields.get("intervalLength", "readings")
    return Channel(
        source=f"{source.name} ({reading_type})",
        meter=meter,
        register=NET if flow == "4" else "",
        unit=_UNITS.get(unit) or options.layout.unit or "",
        sign=_SIGNS[flow],
        cumulative=kind.fields.get("accumulationBehaviour") in _REGISTERS,
        revisable=True,
    )
