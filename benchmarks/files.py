"""Time and memory on large files: python -m benchmarks.files [--beside CHECKOUT] [--only history|readings]"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.files.networks.native import dump_network
from agent.files.recording import MOST_RECORDING_BYTES
from agent.moments import iso
from agent.simulation.feeders import random_network
from benchmarks.cases import command, print_markdown

HERE = Path(__file__).parents[1]
MIB = 2**20
START = 1_767_225_600
CUSTOMERS = 500
CAP = 512 * MIB


def measure(checkout: Path, *arguments: object, cap: int = resource.RLIM_INFINITY) -> tuple[str, str]:
    """A command's CPU time and peak memory. `cap` limits its address space."""
    process = subprocess.Popen(
        [sys.executable, "-m", "agent", *map(str, arguments)],
        cwd=checkout,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    _, status, used = os.wait4(process.pid, 0)
    cpu = f"{used.ru_utime + used.ru_stime:.0f} s"
    if status:
        cpu += ", and fails"
    return cpu, f"{used.ru_maxrss / 1024:.0f} MiB"


def history(folder: Path, checkouts: list[Path]) -> list[tuple[object, ...]]:
    """A row for each meter and half hour of a year."""
    random = np.random.default_rng(1)
    # Any release reads this version.
    network = replace(random_network(CUSTOMERS, 1), version=1, records=None, transformer_ohms=None)
    (folder / "network.json").write_text(dump_network(network))
    site = folder / "site.toml"
    command("init", "--out", site)
    times = [iso(START + 1800 * k) for k in range(365 * 48)]
    path = folder / "history.csv"
    with path.open("w") as file:
        file.write("meter,time,kwh\n")
        for customer in network.customers:
            energy = random.gamma(1.5, 0.15, len(times)).tolist()
            file.writelines(f"{customer.name},{time},{kwh:.3f}\n" for time, kwh in zip(times, energy, strict=True))
    rows = list[tuple[object, ...]]()
    what = f"history of {CUSTOMERS} customers, {path.stat().st_size // MIB} MiB"
    for checkout in checkouts:
        for stored in folder.glob("site.db*"):
            stored.unlink()
        rows.append((what, checkout.name, *measure(checkout, "history", "import", path, "--config", site)))
    return rows


def readings(folder: Path) -> list[tuple[object, ...]]:
    """A file at the size limit, at 1 Hz. It has the newest row first, so that it must be sorted."""
    network = folder / "small.json"
    network.write_text(dump_network(random_network(3, 1)))
    random = np.random.default_rng(1)
    time = START
    path = folder / "readings.csv"
    with path.open("w") as file:
        file.write("time,v1,v2,v3,i1,i2,i3,p1,p2,p3,q1,q2,q3\n")
        while file.tell() < MOST_RECORDING_BYTES - MIB // 4:
            volts = random.normal(232, 0.2, (1000, 3))
            watts = random.normal(1500, 50, (1000, 3))
            for row in np.hstack([volts, watts / volts / 0.96, watts, watts * 0.2917]).tolist():
                time -= 1
                file.write(",".join([iso(time), *(f"{value:.5f}" for value in row)]) + "\n")
    used = measure(HERE, "replay", "--network", network, "--readings", path, cap=CAP)
    return [(f"replay of {START - time:,} readings, {path.stat().st_size / MIB:.0f} MiB", HERE.name, *used)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="a checkout of another release")
    parser.add_argument("--only", choices=("history", "readings"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = history(Path(scratch), [HERE, *arguments.beside]) if arguments.only != "readings" else []
        rows += readings(Path(scratch)) if arguments.only != "history" else []
    print_markdown(["File", "checkout", "CPU", "peak memory"], rows)


if __name__ == "__main__":
    main()
