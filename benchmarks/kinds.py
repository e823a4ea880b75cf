"""Accuracy on a generated network of each kind: python -m benchmarks.kinds [MODEL]

With an OpenDSS model, it instead times the start of a gateway on it, as it is and with ten ties closed.
"""

import contextlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.files.networks.native import dump_network, load_network
from agent.network.model import Line, Network
from agent.network.reduction import build_feeder
from agent.simulation.feeders import NETWORK_KINDS
from benchmarks.cases import Case, command, generate, print_markdown
from benchmarks.footprint import Bench
from benchmarks.peers import allocation
from feederlens import read_sensors

CUSTOMERS = 36
SEEDS = (11, 12, 13)
TIES = 10


def figures(case: Case) -> list[float]:
    learned = case.estimate()
    sensed = case.estimate(sensors=read_sensors(case.folder / "sensors.csv"))
    runs = allocation(case), learned, case.replay("--layers", 1), case.estimate(method="paper"), sensed
    good = np.mean([quality.startswith("good") for quality in (*learned.quality, *sensed.quality)])
    return [*map(case.error, runs), case.coverage(learned), case.coverage(sensed), float(100 * good)]


def with_ties(network: Network, count: int) -> Network:
    """Each joins two far three-phase buses, with the network's commonest cable."""
    feeder = build_feeder(network)
    random = np.random.default_rng(0)
    far = np.flatnonzero(feeder.tree.conductors[:, :3].all(axis=1) & (feeder.distance > np.median(feeder.distance)))
    cables = [line.cable for line in network.lines if len(line.conductors) == 3]
    ends = (
        pair
        for pair in random.choice(far, (100 * count, 2))
        if not feeder.feeds(*(feeder.buses[k] for k in sorted(pair)))
    )
    ties = (
        Line(f"tie-{k}", feeder.buses[one], feeder.buses[other], max(set(cables), key=cables.count), 40.0)
        for k, (one, other) in zip(range(count), ends, strict=False)
    )
    return replace(network, lines=(*network.lines, *ties))


def start(network: Network, folder: Path) -> tuple[str, str]:
    """A gateway with 56 days of history: the time to its first boundary, and its memory then."""
    folder.mkdir()
    (folder / "network.json").write_text(dump_network(network))
    with contextlib.ExitStack() as stack:
        bench = Bench(folder, stack)
        with bench.gateway(1, bench.broker.url) as (process, _, seconds):
            return f"{seconds:.1f} s", f"{process.memory_info().rss / 2**20:.0f} MiB"


def starts(model: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        command("network", "import", model, "--exact", "--out", Path(scratch, "network.json"))
        network = load_network(Path(scratch, "network.json"))
        rows = [(ties, *start(with_ties(network, ties), Path(scratch, str(ties)))) for ties in (0, TIES)]
    print_markdown(["Ties closed", "start to first boundary", "resident memory"], rows)


def accuracy() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        for kind in NETWORK_KINDS:
            found = np.array(
                [figures(Case(generate(work / f"{kind}-{s}", CUSTOMERS, s, kind=kind), work)) for s in SEEDS]
            )
            errors = found[:, :5].mean(axis=0)
            (*bands, good) = found[:, 5:].T
            ranges = (f"{band.min():.1f} to {band.max():.1f}" for band in bands)
            rows.append((kind, *(f"{error:.3f}" for error in errors), *ranges, f"{good.mean():.1f}"))
    columns = [
        "load allocation",
        "learned",
        "in one layer",
        "paper",
        "six sensors",
        "band, %",
        "with sensors",
        "good, %",
    ]
    print_markdown(["Kind", *columns], rows)


if __name__ == "__main__":
    starts(Path(sys.argv[1])) if sys.argv[1:] else accuracy()
