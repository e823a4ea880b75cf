"""Green Button XML (NAESB ESPI): an Atom feed of usage points, types of reading, and blocks of intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from agent.errors import InputError
from agent.files.containers import TextSource, reading
from agent.files.history.spool import NET, Channel, ChannelRows, Options, Spool, make_rows
from agent.files.history.summary import SKIPPED, Notes
from agent.files.table import Progress
from agent.files.words import ACTUAL, ESTIMATED
from agent.loads.history import HOUR

#: ESPI's codes.
_UNITS = {"72": "wh", "38": "w", "73": "varh", "63": "var", "29": "v"}
_SIGNS = {"": 1, "0": 1, "1": 1, "4": 1, "19": -1}  # none, forward, net, reverse
_REGISTERS = {"1", "2", "3", "9"}  # of accumulationBehaviour
_ESTIMATES = {"7", "8", "9", "10", "12"}  # of a reading's quality
_NET_FLOW = "4"
_ELECTRICITY = "0"  # as a usage point's kind
_ENTRY_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")

_READINGS_AT_ONCE = 5_000
_SHORTEST_DAY = 23 * HOUR
#: Anything beyond these is a fault in the file.
_LATEST_START = 7e9  # seconds since 1970
_LONGEST_DURATION = 1e8  # seconds
_LARGEST_READING = 1e30
_MOST_FIELDS = 100  # of one entry
_LARGEST_EXPONENT = 12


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
        if related & {other.link("self"), other.link("up")}:
            return True
        own_address = self.link("self")
        other_address = other.link("self") or other.link("up")
        return bool(own_address) and other_address.startswith(own_address + "/")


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
                    if name == "entry":
                        entry = _Entry()
                    if name in _ENTRY_KINDS and not entry.kind:
                        entry.kind = name
                    continue
                path.pop()
                # The parts of a reading are kept until it ends. All else is dropped once it is read, to save memory.
                if name != "IntervalReading" and any(_name(above) == "IntervalReading" for above in path[-2:]):
                    continue
                _take(entry, name, element)
                if path:
                    path[-1].remove(element)
                if name == "entry" or (len(entry.readings) >= _READINGS_AT_ONCE and entry.links):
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
        if not (0 <= start < _LATEST_START and 0 <= seconds < _LONGEST_DURATION) or abs(value) > _LARGEST_READING:
            raise ValueError(f"a reading starts at {parts['start'][:20]} and lasts {parts['duration'][:20]} s")
        rank = ESTIMATED if parts.get("quality") in _ESTIMATES else ACTUAL
        entry.readings.append((start, seconds, value, rank))
    elif name == "link":
        entry.links.setdefault(element.get("rel", ""), []).append(element.get("href", ""))
    elif name == "title":
        entry.title = (element.text or "").strip()
    elif len(entry.fields) < _MOST_FIELDS:
        entry.fields.setdefault(name, (element.text or "").strip())


def read_green_button(source: TextSource, options: Options, spool: Spool, notes: Notes, progress: Progress) -> None:
    """The first pass finds what each block is of, since that may come after it."""
    about = [entry for entry in _entries(source) if entry.kind not in ("", "IntervalBlock")]
    latest: dict[str, _Entry] = {}
    for entry in _entries(source):
        latest[entry.kind] = entry
        if entry.kind != "IntervalBlock" or not entry.readings:
            continue
        point, reading_type = _described_by(entry, about, latest)
        channel = _channel(source, options, spool, notes, point, reading_type)
        if channel:
            rows = _rows(entry, channel, _multiplier(source, reading_type))
            spool.add(spool.number(channel), rows)
    progress(source.size)
    notes.layouts["Green Button XML, in UTC"].append(source.name)


def _described_by(block: _Entry, about: list[_Entry], latest: dict[str, _Entry]) -> tuple[_Entry, _Entry]:
    """A block's usage point, and its type of reading."""

    def one(kind: str, linked: list[_Entry]) -> _Entry:
        """Without links, the only one there is, or else the last before this block."""
        for each in linked:
            if each.kind == kind:
                return each
        every = [each for each in about if each.kind == kind]
        if len(every) == 1:
            return every[0]
        return latest.get(kind, _Entry())

    meter_reading = one("MeterReading", [each for each in about if each.owns(block)])
    point = one("UsagePoint", [each for each in about if each.owns(meter_reading) or each.owns(block)])
    reading_type = one("ReadingType", [each for each in about if meter_reading.owns(each)])
    return point, reading_type


def _rows(block: _Entry, channel: Channel, multiplier: float) -> ChannelRows:
    starts, seconds, values, ranks = zip(*block.readings, strict=True)
    rows = make_rows(len(starts), time=starts, seconds=seconds, value=values, rank=ranks)
    rows["value"] *= multiplier
    if channel.cumulative:  # a register is read at the end of its interval
        rows["time"] += rows["seconds"]
    # Daily sums beside finer values count for less.
    rows["rank"][rows["seconds"] >= _SHORTEST_DAY] = ESTIMATED
    return rows


def _multiplier(source: TextSource, kind: _Entry) -> float:
    power = kind.fields.get("powerOfTenMultiplier") or "0"
    if not (power.removeprefix("-").isdecimal() and len(power) < 4 and abs(int(power)) <= _LARGEST_EXPONENT):
        raise InputError(f"{source.name}: {power[:20]!r} is no power of ten. Export it again.")
    return float(10.0 ** int(power))


def _channel(
    source: TextSource, options: Options, spool: Spool, notes: Notes, point: _Entry, kind: _Entry
) -> Channel | None:
    unit = kind.fields.get("uom", "")
    flow = kind.fields.get("flowDirection", "")
    if not (unit or options.layout.unit):
        raise InputError(f"{source.name}: it states no unit for its readings. Give --unit Wh if that is the one.")
    service = point.fields.get("kind", _ELECTRICITY)
    if service != _ELECTRICITY or (unit and unit not in _UNITS) or flow not in _SIGNS:
        notes.add(SKIPPED, f"service {service}, unit {unit}, direction {flow or 'none'}")
        return None
    names = [name for name in (point.title, point.link("self").rpartition("/")[2], source.stem) if name]
    meter = options.layout.meter or next(filter(spool.meters.customer_of, names), names[0])
    reading_type = kind.link("self").rpartition("/")[2] or kind.fields.get("intervalLength", "readings")
    return Channel(
        source=f"{source.name} ({reading_type})",
        meter=meter,
        register=NET if flow == _NET_FLOW else "",
        unit=_UNITS.get(unit) or options.layout.unit or "",
        sign=_SIGNS[flow],
        cumulative=kind.fields.get("accumulationBehaviour") in _REGISTERS,
        revisable=True,
    )
