import contextlib
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from agent.cli.command_line import Arguments, Parser, counting, dialect, note, progress, protect
from agent.cli.input_files import (
    add_history_flags,
    add_inverters_flag,
    add_readings_flags,
    history_in_memory,
    readings_of,
)
from agent.diagnosis.findings import NetworkFault
from agent.errors import MOST_FAULTS, some
from agent.estimation.estimator import METHODS, Settings
from agent.estimation.replay import Replay
from agent.files.estimates import CurrentWriter, VoltageWriter
from agent.files.networks.native import load_network
from agent.files.sensors import read_sensors
from agent.files.text import write_whole
from agent.measurements.reading import PHASES
from agent.moments import iso
from agent.quality import DOUBTS, LASTING, Flag, Reason
from agent.site.inverters import laws_of, read_inverters


def configure(parser: Parser) -> None:
    parser.add_argument("--network", type=Path, required=True, metavar="network.json")
    parser.add_argument("--history", type=Path, nargs="+", metavar="FILE", help="only what precedes a reading is used")
    parser.add_argument("--readings", type=Path, required=True, metavar="FILE", help="the transformer meter's")
    parser.add_argument("--out", type=Path, metavar="estimates.csv", help="default: standard output")
    parser.add_argument("--sensors", type=Path, metavar="FILE", help="remote measurements")
    parser.add_argument("--method", choices=METHODS, default="learned")
    add_inverters_flag(parser)
    parser.add_argument(
        "--layers", type=counting, metavar="N", help="at most this many; default: 3, more on a large feeder"
    )
    parser.add_argument("--boundary", action="append", default=[], metavar="BUS", help="cut a subarea here; repeatable")
    parser.add_argument("--all-buses", action="store_true", help="also write the buses without a customer")
    parser.add_argument("--currents", type=Path, metavar="currents.csv", help="also write the lines' currents")
    add_readings_flags(parser)
    add_history_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    inputs = [arguments.network, arguments.readings, arguments.sensors, *(arguments.history or ())]
    if arguments.inverters:
        inputs.append(Path(arguments.inverters))
    protect(inputs, arguments.out, arguments.currents)
    network = load_network(arguments.network)
    laws = laws_of(None if arguments.inverters is None else read_inverters(arguments.inverters), network)
    given = dialect(arguments)
    readings = readings_of(network, arguments)
    sensors = read_sensors(arguments.sensors, given) if arguments.sensors else None
    history = history_in_memory(network, arguments)
    settings = Settings(
        method=arguments.method,
        layers=arguments.layers,
        boundaries=tuple(arguments.boundary),
        all_buses=arguments.all_buses,
        laws=laws,
    )
    replay = Replay(network, history, readings, sensors, settings)
    for line in replay.notes:
        note(line)

    steps = len(readings.times)
    found, episodes = _write_estimates(replay, steps, arguments)
    note(f"{steps} readings, {len(replay.estimator.areas)} areas, method {settings.method}")
    _note_findings(replay, steps, found)
    for episode in sorted(episodes.values(), key=lambda each: -each.readings)[:MOST_FAULTS]:
        note(episode.words)


class _Episode(NamedTuple):
    """All the readings in which one kind of fault was found on one conductor."""

    first: float
    readings: int
    latest: NetworkFault

    @property
    def words(self) -> str:
        finding = self.latest
        return (
            f"warning: from {iso(self.first)}, in {self.readings} readings: {finding.words}. "
            f"Lines: {some(finding.lines) or 'none'}. Customers: {some(finding.customers) or 'none'}."
        )


def _write_estimates(replay: Replay, steps: int, arguments: Arguments) -> tuple[Counter[str], dict[object, _Episode]]:
    """Returns how many readings had each flag and each rejection, and the faults of the network."""
    episodes: dict[object, _Episode] = {}
    estimator = replay.estimator
    found = Counter[str]()
    with contextlib.ExitStack() as stack:
        supply = estimator.feeder.supply
        writers: list[VoltageWriter | CurrentWriter] = [
            VoltageWriter(stack.enter_context(write_whole(arguments.out)), estimator)
        ]
        if arguments.currents:
            file = stack.enter_context(write_whole(arguments.currents))
            writers.append(CurrentWriter(file, supply, estimator.branches))
        advance = stack.enter_context(progress(steps, " readings"))
        for stretch in replay.stretches():
            for writer in writers:
                writer.write(stretch)
            for quality in stretch.qualities:
                found.update(quality.flags)
                found.update(f"{channel} rejected as {why}" for channel, why in quality.rejected.items())
            for time, findings in zip(stretch.times.tolist(), stretch.findings, strict=False):
                for finding in findings:
                    first, readings, _ = episodes.get((finding.flag, finding.phase), (time, 0, finding))
                    episodes[finding.flag, finding.phase] = _Episode(first, readings + 1, finding)
            advance(len(stretch.times))
    return found, episodes


def _note_findings(replay: Replay, steps: int, found: Counter[str]) -> None:
    if found:
        counts = [f"{what} ({count})" for what, count in found.most_common()]
        note(f"quality: {some(counts, most=20)}")
    if found[Flag.METER_SILENT] + found[Flag.METER_NO_VOLTAGE] > steps / 2:
        note("warning: the meter is dead or gives no voltage for most readings, so these estimates are stale")
    for fault in replay.faults:
        note(f"error: {fault}")
    for reason in (Reason.CT_DEAD, Reason.CT_REVERSED, Reason.CT_RATIO, Reason.CT_CROSSED):
        phases = [str(phase) for phase in PHASES if any(found[f"{kind}{phase} rejected as {reason}"] for kind in "ip")]
        if phases:
            note(f"warning: {LASTING[reason].format(', '.join(phases))}.")
    for flag, advice in DOUBTS.items():
        if found[flag]:
            note(f"warning: {advice}.")
    for name, (volts, sd) in replay.estimator.offsets().items():
        note(f"sensor {name}: offset {volts:+.2f} V (standard deviation {sd:.2f})")
