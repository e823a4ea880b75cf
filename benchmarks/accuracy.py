"""Compare the methods on a folder of cases, or on generated ones: python -m benchmarks.accuracy [FOLDER]"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, Run, Series, command, generate, print_markdown, sensed
from benchmarks.peers import allocation, power_grid_model_run

RANDOM_PLACINGS = 9


def runs_of(case: Case) -> dict[str, Run]:
    sensors = Series.read(case.folder / "sensors.csv")
    seldom = sensors.times % 900 == 0
    slow = Series(sensors.names, sensors.times[seldom], sensors.values[seldom]).write(case.work / "slow.csv")
    return {
        "load allocation": allocation(case),
        "power-grid-model": power_grid_model_run(case)[0],
        "paper": case.estimate(method="paper"),
        "paper, one layer": case.estimate(method="paper", layers=1),
        "learned": case.estimate(),
        "learned, one layer": case.estimate(layers=1),
        "learned, 2% corrupt": case.replay(readings=case.corrupted(seed=1)[0]),
        "power-grid-model, six sensors": power_grid_model_run(case, sensors=case.folder / "sensors.csv")[0],
        "six sensors": case.estimate(sensors=case.folder / "sensors.csv"),
        "six sensors, one layer": case.estimate(sensors=case.folder / "sensors.csv", layers=1),
        "six sensors with offsets": case.estimate(sensors=case.folder / "sensors-offset.csv"),
        "six sensors every 15 min": case.estimate(sensors=slow),
    }


def placement(case: Case, count: int) -> tuple[float, list[float]]:
    """The error with suggested sensors, and with random ones."""

    def error(places: list[int]) -> float:
        series = Series(
            [case.truth.names[k] for k in places], case.truth.times, sensed(case.truth.values[:, places], 1)
        )
        return case.error(case.estimate(sensors=series.write(case.work / "placed.csv")))

    suggested = json.loads(command("sensors", "suggest", *case.replay_flags()[:2], "--count", count, "--json"))
    chosen = [case.points.index((item["bus"], item["phase"])) for item in suggested]
    random = np.random.default_rng(0)
    return error(chosen), [error(random.permutation(len(case.points))[:count].tolist()) for _ in range(RANDOM_PLACINGS)]


def band_cell(case: Case, run: Run) -> str:
    return f"{case.coverage(run):.1f} ({case.worst_coverage(run):.0f})"


def plot(case: Case, runs: dict[str, Run], path: Path) -> None:
    from matplotlib.figure import Figure

    sensors = Series.read(case.folder / "sensors.csv").names
    spread = np.where(np.isin(case.truth.names, sensors), 0, case.truth.values.std(axis=0))
    point = int(spread.argmax())
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    hours = (case.truth.times - case.truth.times[0]) / 3600
    shown = (hours >= 11) & (hours <= 20)
    titles = {"learned": "transformer meter alone", "six sensors": "with six voltage sensors at other customers"}
    for axes, (name, title) in zip(figure.subplots(2, sharex=True, sharey=True), titles.items(), strict=True):
        volts = runs[name].voltage[shown, point]
        band = 1.96 * runs[name].sd[shown, point]
        axes.fill_between(hours[shown], volts - band, volts + band, color="#1f6feb", alpha=0.25, lw=0, label="95% band")
        axes.plot(hours[shown], volts, color="#1f6feb", lw=1, label="estimate")
        axes.plot(hours[shown], case.truth.values[shown, point], ".", color="black", ms=2.5, label="truth (OpenDSS)")
        axes.set(title=f"{case.name}, bus.phase {case.truth.names[point]}: {title}", ylabel="V")
    axes.set(xlabel="hour")
    axes.legend(ncols=3)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="a folder of cases; default: three made with OpenDSS")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw estimate, band and truth")
    parser.add_argument("--plot-case", metavar="NAME", help="default: the first")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        if arguments.folder:
            folders = sorted(path.parent for path in arguments.folder.glob("*/readings.csv"))
        else:
            folders = [generate(work / f"generated-{size}", size, seed=size) for size in (30, 60, 120)]
        if not folders:
            parser.error(f"no folder in {arguments.folder} holds a readings.csv")
        cases = [Case(folder, work) for folder in folders]
        runs = {case: runs_of(case) for case in cases}
        names = [case.name for case in cases]
        errors = {method: [case.error(runs[case][method]) for case in cases] for method in runs[cases[0]]}
        rows = [(m, *(f"{e:.4f}" for e in [*row, np.exp(np.log(row).mean())])) for m, row in errors.items()]
        print_markdown(["Mean error, % of nominal", *names, "geometric mean"], rows)
        banded = ("paper", "learned", "six sensors", "six sensors with offsets", "six sensors every 15 min")
        rows = [(method, *(band_cell(case, runs[case][method]) for case in cases)) for method in banded]
        print_markdown(["Inside the 95% band, % (worst customer)", *names], rows)
        rows = [
            (m, *(f"{100 * np.mean(runs[case][m].rejected):.2f}" for case in cases)) for m in ("learned", "six sensors")
        ]
        print_markdown(["Clean readings with a rejected channel, %", *names], rows)
        placed = [placement(case, 4) for case in cases]
        rows = [("suggested", *(f"{best:.4f}" for best, _ in placed))]
        rows += [(f"median of {RANDOM_PLACINGS} random", *(f"{np.median(others):.4f}" for _, others in placed))]
        print_markdown(["Mean error with four sensors", *names], rows)
        if arguments.plot:
            case = cases[names.index(arguments.plot_case) if arguments.plot_case else 0]
            plot(case, runs[case], arguments.plot)


if __name__ == "__main__":
    main()
