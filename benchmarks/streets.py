"""Accuracy and the band on streets with PV, inverter control, batteries and cars: python -m benchmarks.streets"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from agent.arrays import Reals
from agent.estimation.result import BAND
from agent.simulation.street import Street
from benchmarks.accuracy import band_cell
from benchmarks.cases import FIRST_DAY, Case, Run, generate, print_markdown
from benchmarks.snapshot import snapshot
from feederlens import read_sensors

FIRST_SEED = 201  # these ten streets play no part in choosing any constant
UPPER_LIMIT = 253.0  # volts
#: Customers, the inverters' law, and the share of the chargers that are bought after the history.
STREETS = (
    (25, "volt-var", 0.0),
    (35, "power-factor-curve", 0.5),
    (45, "none", 0.0),
    (55, "volt-var-steep", 0.0),
    (65, "fixed-power-factor", 0.0),
    (75, "volt-var", 0.5),
    (85, "power-factor-curve-mild", 0.0),
    (95, "none", 0.5),
    (105, "volt-var-steep", 0.5),
    (115, "volt-var", 0.0),
)
HEADER = (
    "Street",
    "law",
    "mean error, %",
    "snapshot",
    "ratio",
    "snapshot in case.json",
    "in band, % (worst)",
    "with offset sensors",
    "band over error",
    f"over {UPPER_LIMIT:g} V and missed, %",
    "good, %",
)


def generated_streets(folder: Path, work: Path, first_seed: int) -> Iterator[Case]:
    """Each gets a case.json with its law and the snapshot's error."""
    for seed, (customers, law, new_share) in enumerate(STREETS, first_seed):
        street = Street(law=law, new_charger_share=new_share, new_chargers_from=FIRST_DAY)
        case = Case(generate(folder / f"street-{customers:03}", customers, seed, street=street), work)
        facts = {
            "busbar": case.network.busbar,
            "nominal_voltage": round(case.network.nominal_voltage, 1),
            "seed": seed,
            "law": law,
            "new_charger_share": new_share,
            "mean_error_percent": {"snapshot": round(case.error(snapshot(case)), 4)},
        }
        (case.folder / "case.json").write_text(json.dumps(facts) + "\n")
        yield case


def missed_overvoltages(truth: Reals, run: Run) -> str:
    """Of the true voltages over the limit, the percentage whose whole band is under it."""
    is_over = truth > UPPER_LIMIT
    if not is_over.any():
        return "none over"
    return f"{100 * np.mean((run.voltage + BAND * run.sd)[is_over] < UPPER_LIMIT):.1f}"


def score(case: Case) -> tuple[float, list[str]]:
    """Our error over the snapshot's, and the street's row of the table."""
    path = case.folder / "case.json"
    facts = json.loads(path.read_text()) if path.exists() else {}
    recorded = facts.get("mean_error_percent", {}).get("snapshot")
    alone = case.estimate()
    with_sensors = case.estimate(sensors=read_sensors(case.folder / "sensors-offset.csv"))
    ours = case.error(alone)
    theirs = case.error(snapshot(case))
    band_over_error = BAND * alone.sd.mean() / np.abs(alone.voltage - case.truth.values).mean()
    good = np.mean([quality.startswith("good") for quality in alone.quality])
    return ours / theirs, [
        case.name,
        facts.get("law", ""),
        f"{ours:.4f}",
        f"{theirs:.4f}",
        f"{ours / theirs:.3f}",
        "" if recorded is None else f"{recorded:.4f}",
        band_cell(case, alone),
        band_cell(case, with_sensors),
        f"{band_over_error:.1f}",
        missed_overvoltages(case.truth.values, alone),
        f"{100 * good:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="a folder of streets; default: ten made with OpenDSS")
    parser.add_argument("--networks", type=Path, metavar="FOLDER", help="of cases, with the networks of the same names")
    parser.add_argument("--first-seed", type=int, metavar="N", help=f"of the ten; default: {FIRST_SEED}")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="write the ten here, and keep them")
    arguments = parser.parse_args()
    if arguments.folder and (arguments.keep or arguments.first_seed is not None):
        parser.error("--first-seed and --keep are for generated streets, so give no folder with them")
    if arguments.networks and not arguments.folder:
        parser.error("--networks needs a folder of streets")
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        if arguments.folder:
            names = sorted(path.parent.name for path in arguments.folder.glob("*/readings.csv"))
            if not names:
                parser.error(f"no folder in {arguments.folder} holds a readings.csv")
            networks = arguments.networks or arguments.folder
            cases = (Case(arguments.folder / name, work, network=networks / name / "network") for name in names)
            scores = [score(case) for case in cases]
        else:
            first_seed = FIRST_SEED if arguments.first_seed is None else arguments.first_seed
            scores = [score(case) for case in generated_streets(arguments.keep or work, work, first_seed)]
    print_markdown(HEADER, [row for _, row in scores])
    print(f"Geometric mean of the ratio: {np.exp(np.mean(np.log([ratio for ratio, _ in scores]))):.3f}")


if __name__ == "__main__":
    main()
