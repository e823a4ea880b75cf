"""The gateway's memory on arm64, under its own unit: python -m benchmarks.board [MODEL]"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

from benchmarks.board.machine import WORK
from benchmarks.board.pole import Pole
from benchmarks.cases import print_markdown
from benchmarks.footprint import network_in
from benchmarks.rig import wait_for


def memory(pole: Pole) -> str:
    """Once it has run for three more records."""
    before = len(pole.heard.on("/estimate"))
    wait_for(lambda: len(pole.heard.on("/estimate")) >= before + 3, seconds=600, each=lambda: time.sleep(1))
    status = pole.board.run(f"cat /proc/{pole.unit('MainPID')}/status")

    def mebibytes(name: str) -> float:
        return int(status.partition(name)[2].split()[0]) / 1024

    return f"{mebibytes('VmRSS:'):.1f} MiB ({mebibytes('VmHWM:'):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="an OpenDSS model; default: 60 generated customers")
    model = parser.parse_args().model
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=WORK) as scratch, contextlib.ExitStack() as stack:
        network_in(Path(scratch), model)
        pole = Pole(Path(scratch), Path(scratch, "network.json"), 56, stack)
        pole.board.boot()
        pole.install("current")
        pole.configure()
        pole.commission()
        rows = [("resident memory (peak)", memory(pole))]
        pole.configure(more="[web]")
        pole.board.run("systemctl restart feederlens")
        rows.append(("the same with the page", memory(pole)))
        print_markdown([f"{pole.plant.network.name} on arm64", "Measured"], rows)


if __name__ == "__main__":
    main()
