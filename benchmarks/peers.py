"""What feederlens is compared with: load allocation, and power-grid-model's unbalanced state estimator."""

import time
from typing import Any

import numpy as np
import power_grid_model

from agent.arrays import Phasors, Reals
from agent.measurements.threewire import to_fermat_point
from agent.network.feeder import Feeder
from agent.network.loadflow import inflow, voltages
from agent.network.reduction import build_feeder
from benchmarks.cases import Case, Run, Series

pgm: Any = power_grid_model
REACTIVE_RATIO = 0.3
# power-grid-model's best settings on the six published cases. No looser tolerance leaves its errors unchanged.
MEAN_SMOOTHING, SPREAD_SMOOTHING = 60, 90  # minutes
TOLERANCE, DEFAULT_TOLERANCE = 1e-2, 1e-8  # per unit


def _history(case: Case, feeder: Feeder) -> Reals:
    """Watts (days, slots, customers)."""
    history = Series.read(case.folder / "history.csv")
    watts = 1000 * history.values[:, [history.names.index(customer.name) for customer in feeder.customers]]
    return np.asarray(watts.reshape(-1, round(86_400 / (history.times[1] - history.times[0])), watts.shape[1]))


def _smoothed(by_slot: Reals, minutes: float) -> Reals:
    """A Gaussian mean around the clock."""
    slots = len(by_slot)
    apart = np.abs(np.arange(slots)[:, None] - np.arange(slots))
    weights = np.exp(-0.5 * (np.minimum(apart, slots - apart) * 1440 / slots / minutes) ** 2)
    return np.asarray(weights @ by_slot / weights.sum(axis=1, keepdims=True))


def _at_points(case: Case, feeder: Feeder, volts: Phasors) -> Run:
    """From (readings, buses, live conductors)."""
    signs = feeder.supply.signs(phase for _, phase in case.points)
    voltage = np.abs((volts[:, [feeder.bus_index[bus] for bus, _ in case.points]] * signs).sum(axis=2))
    return Run(voltage, np.zeros_like(voltage))


def allocation(case: Case) -> Run:
    """The measured currents, shared by the energy that each customer has drawn. It knows of loops and capacitors."""
    feeder = build_feeder(case.network)
    supply = feeder.supply
    volts, _, watts, var = np.hsplit(case.readings.values, 4)
    if not supply.neutral:
        volts = np.array([to_fermat_point(*sides) for sides in volts.tolist()])
    busbar = (volts * supply.phase_frames).T
    star = busbar if supply.neutral else busbar - busbar.mean(axis=0)
    measured = np.conj((watts + 1j * var).T / star)
    measured -= inflow(feeder, np.zeros((len(feeder.terminal_bus), len(volts))), busbar)
    energy = _history(case, feeder).clip(0).mean(axis=(0, 1))[feeder.terminal_customer] * feeder.terminal_share + 1
    usual, signs = (energy / feeder.terminal_nominal.conj())[:, None], feeder.terminal_signs
    # The usual currents are scaled to the total, and each phase's rest is shared among those on it, by size.
    current = usual * (supply.phase_frames.conj() @ measured) / (supply.phase_frames.conj() @ signs.T @ usual)
    weights = signs * np.abs(usual)
    current += weights @ np.linalg.pinv(signs.T @ weights) @ (measured - signs.T @ current)
    return _at_points(case, feeder, voltages(feeder, current, busbar).transpose(2, 0, 1))


def _table(kind: str, dataset: str, shape: Any, **columns: Any) -> Any:
    table = pgm.initialize_array(dataset, kind, shape)
    for name, values in columns.items():
        table[name] = values
    return table


def _lines(feeder: Feeder) -> Any:
    """A neutral is folded into the phases as their return path. Absent phases carry nothing."""
    z, count = feeder.tree.impedance[1:], len(feeder.buses)
    present = feeder.tree.conductors[1:, :3]
    folded = (z[:, :3, :3] - z[:, :3, 3:] - z[:, 3:, :3] + z[:, 3:, 3:]) * present[:, :, None] * present[:, None]
    folded += np.eye(3) * np.where(present, 1e-7, 1e-2)[:, None]
    pairs = {"abc"[i] + "abc"[j]: folded[:, i, j] for i in range(3) for j in range(i + 1)}
    ohms = {f"r_{pair}": value.real for pair, value in pairs.items()} | {f"x_{p}": v.imag for p, v in pairs.items()}
    ends = {"from_node": feeder.tree.parent[1:], "to_node": np.arange(1, count), "from_status": 1, "to_status": 1}
    return _table("asym_line", "input", count - 1, id=count + np.arange(count - 1), c0=0, c1=0, **ends, **ohms)


def power_grid_model_run(case: Case, tolerance: float = TOLERANCE) -> tuple[Run, float]:
    """The estimates, and the seconds of the one batch solve that gives them.

    It gets what feederlens works on: the network without the buses that matter to nobody, and the whole history. The
    pseudo data is the smoothed mean day, weighted by the days' spread around it.
    """
    feeder, readings = build_feeder(case.network), case.readings.values
    history, buses, customers = _history(case, feeder), len(feeder.buses), len(feeder.customers)
    share = np.zeros((customers, 3))
    share[feeder.terminal_customer, feeder.terminal_phase] = feeder.terminal_share
    slot = (case.readings.times % 86_400 * history.shape[1] // 86_400).astype(int)
    mean = _smoothed(history.mean(axis=0), MEAN_SMOOTHING)
    spread = np.sqrt(_smoothed(((history - mean) ** 2).mean(axis=0), SPREAD_SMOOTHING))
    pseudo, sigma = mean[slot][..., None] * share, spread[slot][..., None] * share + 1.0
    source, loads = 2 * buses, 2 * buses + 1 + np.arange(customers)
    sensors = loads[-1] + 2 + np.arange(customers + 1)
    meter_sigma = np.full((len(readings), 1, 3), 0.002 * np.abs(readings[:, 6:9]).mean())
    nodes = [feeder.bus_index[customer.bus] for customer in feeder.customers]
    terminals = [pgm.MeasuredTerminalType.source] + [pgm.MeasuredTerminalType.load] * customers
    voltage = {
        "id": loads[-1] + 1,
        "measured_object": 0,
        "u_sigma": 0.05,
        "u_angle_measured": np.radians(feeder.supply.angles),
    }
    power = {"id": sensors, "measured_object": [source, *loads], "measured_terminal_type": terminals}
    model = pgm.PowerGridModel(
        {
            "node": _table("node", "input", buses, id=np.arange(buses), u_rated=feeder.nominal_voltage * 3**0.5),
            "asym_line": _lines(feeder),
            "source": _table("source", "input", 1, id=source, node=0, status=1, u_ref=1),
            "asym_load": _table("asym_load", "input", customers, id=loads, node=nodes, status=1, type=0),
            "asym_voltage_sensor": _table("asym_voltage_sensor", "input", 1, **voltage),
            "asym_power_sensor": _table("asym_power_sensor", "input", customers + 1, **power),
        }
    )
    measured = {
        "p_measured": np.concatenate([readings[:, None, 6:9], pseudo], axis=1),
        "q_measured": np.concatenate([readings[:, None, 9:], REACTIVE_RATIO * pseudo.clip(0)], axis=1),
        "p_sigma": np.concatenate([meter_sigma, sigma], axis=1),
        "q_sigma": np.concatenate([meter_sigma, REACTIVE_RATIO * sigma], axis=1),
    }
    count, volts = len(readings), readings[:, None, :3]
    update = {
        "asym_voltage_sensor": _table("asym_voltage_sensor", "update", (count, 1), id=voltage["id"], u_measured=volts),
        "asym_power_sensor": _table("asym_power_sensor", "update", (count, customers + 1), id=sensors, **measured),
    }
    start = time.perf_counter()
    result = model.calculate_state_estimation(
        symmetric=False,
        error_tolerance=tolerance,
        max_iterations=100,
        update_data=update,
        threading=-1,
        output_component_types={"node": ["u"]},
    )
    return _at_points(case, feeder, result["node"]["u"]), time.perf_counter() - start
