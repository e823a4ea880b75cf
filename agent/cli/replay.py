import contextlib
import gc
from collections import Counter
from datetime import UTC
from pathlib import Path

from agent.cli.common import Arguments, Parser, counting, dialect, note, progress, protect
from agent.cli.history_files import add_history_flags, history_in_memory
from agent.errors import some
from agent.estimation.estimator import METHODS, Estimator, Settings
from agent.files.estimates import PhasorWriter
from agent.files.networks.native import load_network
from agent.files.readings import read_readings, read_sensors
from agent.files.text import write_whole
from agent.loads.history import DAY, DayRecord, build_history, choose_days


def configure(parser: Parser) -> None:
    parser.add_argument("--network", type=Path, required=True, metavar="network.json")
    parser.add_argument("--history", type=Path, nargs="+", metavar="FILE", help="only what precedes a reading is used")
    parser.add_argument("--readings", type=Path, required=True, metavar="FILE", help="the transformer meter's")
    parser.add_argument("--out", type=Path, metavar="estimates.csv", help="default: standard output")
    parser.add_argument("--sensors", type=Path, metavar="FILE", help="remote measurements")
    parser.add_argument("--method", choices=METHODS, default="learned")
    parser.add_argument(
        "--layers", type=counting, metavar="N", help="at most this many; default: 3, more on a large feeder"
    )
    parser.add_argument("--boundary", action="append", default=[], metavar="BUS", help="cut a subarea here; repeatable")
    parser.add_argument("--all-buses", action="store_true", help="also write the buses without a customer")
    parser.add_argument("--currents", type=Path, metavar="currents.csv", help="also write the lines' currents")
    parser.add_argument("--power-unit", choices=("W", "kW"), help="of the readings' P and Q, where no heading gives it")
    add_history_flags(parser)
    parser.set_defaults(run=run)


def _learn(estimator: Estimator, records: list[DayRecord], available: dict[str, set[int]], now: float) -> None:
    today = int(now // DAY)
    days = choose_days({name: [day for day in days if day * DAY < now] for name, days in available.items()}, today)
    estimator.adopt(
        estimator.train(build_history(estimator.feeder, records, days, estimator.settings.zone, now, until=now))
    )


def run(arguments: Arguments) -> None:
    gc.freeze()  # what the imports made need not be searched for garbage again and again
    inputs = [arguments.network, arguments.readings, arguments.sensors, *(arguments.history or ())]
    protect(inputs, arguments.out, arguments.currents)
    network, given = load_network(arguments.network), dialect(arguments)
    readings = read_readings(arguments.readings, given, network.nominal_voltage, arguments.power_unit)
    sensors = arguments.sensors and read_sensors(arguments.sensors, given)
    records, available = history_in_memory(network.customers, arguments)
    places, boundaries = sensors.places if sensors else (), tuple(arguments.boundary)
    settings = Settings(
        arguments.method,
        arguments.layers,
        boundaries,
        places,
        arguments.all_buses,
        readings.interval,
        given.zone or UTC,
    )
    estimator = Estimator(network, settings)
    for line in readings.notes:
        note(line)

    times = readings.times.tolist()
    history_end = (max((day for _, day, _ in records), default=-1) + 1) * DAY
    if records and min(day for _, day, _ in records) * DAY >= times[0]:
        note("the history starts after the first reading; it is used only from its own time on")
    remotes = sensors.feed() if sensors else lambda time: ()
    learned, before, found = times[0], times[0] - readings.interval, Counter[str]()
    _learn(estimator, records, available, learned)
    with contextlib.ExitStack() as stack:
        voltages = PhasorWriter(stack.enter_context(write_whole(arguments.out)), estimator.points(), supply=True)
        currents = arguments.currents and PhasorWriter(
            stack.enter_context(write_whole(arguments.currents)), estimator.branches(), False
        )
        advance = stack.enter_context(progress(len(times), " readings"))
        for time, values in zip(times, readings.values, strict=True):
            if time - learned >= DAY and learned < history_end:  # as the gateway learns daily from what has arrived
                _learn(estimator, records, available, learned := time)
            estimate = estimator.step(time, time - before, values.tolist(), remotes(time))
            before, quality = time, estimate.quality
            voltages.write(time, estimate.voltage, estimate.voltage_sd, quality, estimate.supply)
            if currents:
                currents.write(time, *estimate.currents(), quality)
            found.update(
                [*quality.flags, *(f"{channel} rejected as {why}" for channel, why in quality.rejected.items())]
            )
            advance(1)
    note(f"{len(times)} readings, {len(estimator.areas)} areas, method {settings.method}")
    if found:
        note("quality: " + some((f"{what} ({count})" for what, count in found.most_common()), 20))
    if found["meter-silent"] + found["meter-no-voltage"] > len(times) / 2:
        note("warning: the meter is dead or gives no voltage for most readings, so these estimates are stale")
    for name, (volts, sd) in estimator.method.offsets().items():
        note(f"sensor {name}: offset {volts:+.2f} V (standard deviation {sd:.2f})")
