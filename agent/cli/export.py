import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TextIO

from sqlite_utils import Database

from agent.cli.command_line import Arguments, Parser, add_config, add_period, note, period, protect
from agent.errors import InputError
from agent.files.history.writer import write_history
from agent.files.sensors import sensor_heading
from agent.files.text import csv_text, write_whole
from agent.loads.history import DAY, Watts
from agent.loads.series import is_customers
from agent.measurements.reading import CHANNELS, TRANSFORMER, VARS
from agent.measurements.signals import Place
from agent.moments import find_zone, iso
from agent.monitoring.records import kva_by_phase, parse_records
from agent.network.supply import Supply, conductors_of
from agent.site.config import Site, load_site
from agent.site.network import in_use, previous_text, site_network
from agent.storage.database import user_database
from agent.storage.history import intervals_per_day, stored_days, stored_records
from agent.storage.readings import stored_channels, stored_readings
from agent.storage.retention import stored_estimates

Within = Callable[[float], bool]


def configure(parser: Parser) -> None:
    parser.add_argument(
        "what", choices=_WRITERS, help="`replay` reads readings, sensors and history; `report` reads estimates"
    )
    add_config(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: standard output")
    add_period(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    site = load_site(arguments.config)
    protect([arguments.config, site.database, site.network], arguments.out)
    start, end = period(arguments, find_zone(site.timezone))

    def within(time: float) -> bool:
        return (start or -math.inf) <= time < (end or math.inf)

    write = _WRITERS[arguments.what]
    with user_database(site.database) as db, write_whole(arguments.out) as file:
        rows = write(db, site, file, within)
    note(f"{rows} rows")


def _cell(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.8g}"


def _readings(db: Database, _site: Site, file: TextIO, within: Within) -> int:
    stored = stored_channels(db, TRANSFORMER)
    used = [k for k, name in enumerate(CHANNELS) if k < VARS.stop or name in stored]
    file.write(",".join(["time", *(CHANNELS[k] for k in used), "clock"]) + "\n")
    count = 0
    for place, flags, times, values in stored_readings(db):
        for time, row in zip(times.tolist(), values[:, used].tolist(), strict=True):
            if place == TRANSFORMER and within(time):
                file.write(",".join([iso(time), *map(_cell, row), flags]) + "\n")
                count += 1
    return count


def _is_wanted(channel: str, place: Place, supply: Supply) -> bool:
    if len(channel) == 1:  # a total over the phases
        return True
    return int(channel[1:]) in place.phases_of(supply, of_voltage=channel[0] == "v")


class _SensorColumn(NamedTuple):
    place: str
    channel: int  # its position in a reading
    heading: str


def _sensor_columns(site: Site) -> list[_SensorColumn]:
    supply = Supply.of(site_network(site))
    columns = []
    for place in site.places:
        for k, channel in enumerate(CHANNELS):
            heading = sensor_heading(place, channel)
            if heading and _is_wanted(channel, place, supply):
                columns.append(_SensorColumn(place.name, k, heading))
    return columns


def _sensors(db: Database, site: Site, file: TextIO, within: Within) -> int:
    """Each row is one place's reading, so the other places' cells are empty."""
    columns = _sensor_columns(site)
    file.write(",".join(["time", *(csv_text(column.heading) for column in columns)]) + "\n")
    count = 0
    for place, _, times, values in stored_readings(db):
        for time, row in zip(times.tolist(), values.tolist(), strict=True):
            if place != TRANSFORMER and within(time):
                cells = [_cell(row[column.channel]) if column.place == place else "" for column in columns]
                file.write(",".join([iso(time), *cells]) + "\n")
                count += 1
    return count


def _estimates(db: Database, _site: Site, file: TextIO, within: Within) -> int:
    file.write(
        "start,time,bus,phase,lowest,mean,highest,voltage_sd,valid_seconds,quality,mean_kva,readings,kva,customers\n"
    )
    count = 0
    for record in parse_records(stored_estimates(db)):
        if not within(record.start.timestamp()):
            continue
        times = f"{iso(record.start.timestamp())},{iso(record.time.timestamp())}"
        quality = csv_text(str(record.quality.plain()))
        about = f"{record.valid_seconds:g},{quality},{record.mean_kva},{record.readings}"
        busbar = record.voltages[0].bus
        loads = kva_by_phase(record)
        for point in record.voltages:
            volts = f"{csv_text(point.bus)},{point.phase},{point.lowest},{point.mean},{point.highest},{point.sd}"
            kva = _cell(loads[conductors_of(point.phase)[0] - 1]) if point.bus == busbar else ""
            customers = csv_text("; ".join(point.customers))
            file.write(f"{times},{volts},{about},{kva},{customers}\n")
        count += len(record.voltages)
    return count


def _history(db: Database, _site: Site, file: TextIO, within: Within) -> int:
    stored = {series: days for series, days in sorted(stored_days(db).items()) if is_customers(series)}
    all_days = set[int]().union(*stored.values())
    days = sorted(day for day in all_days if _has_a_minute_within(day, within))

    def watts_on(day: int) -> dict[str, Watts]:
        return {series: watts for series, _, watts in stored_records(db, stored, [day])}

    by_day = ((day, watts_on(day)) for day in days)
    return write_history(file, list(stored), by_day, intervals_per_day(db, stored, days), within)


def _has_a_minute_within(day: int, within: Within) -> bool:
    return any(map(within, range(day * DAY, (day + 1) * DAY, 60)))


def _network(_db: Database, site: Site, file: TextIO, _within: Within) -> int:
    text = in_use(site).text
    file.write(text)
    return text.count("\n")


def _previous_network(db: Database, site: Site, file: TextIO, _within: Within) -> int:
    text = previous_text(db)
    if text is None:
        raise InputError(f"no push has replaced this site's network. The one in use is {site.network}.")
    file.write(text)
    return text.count("\n")


_WRITERS = {
    "readings": _readings,
    "sensors": _sensors,
    "estimates": _estimates,
    "history": _history,
    "network": _network,
    "previous-network": _previous_network,
}
