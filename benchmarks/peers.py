"""What feederlens is compared with: load allocation, and power-grid-model's unbalanced state estimator."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import power_grid_model

from agent.arrays import Indices, Phasors, Reals
from agent.measurements.threewire import to_fermat_point
from agent.network.feeder import Feeder
from agent.network.loadflow import inflow, voltages
from agent.network.reduction import build_feeder
from benchmarks.cases import Case, Run, Series

pgm: Any = power_grid_model
REACTIVE_RATIO = 0.3
# power-grid-model's best settings on the six published cases. No looser tolerance leaves its errors unchanged.
MEAN_SMOOTHING = 60  # minutes
SPREAD_SMOOTHING = 90  # minutes
TOLERANCE = 1e-2  # per unit
DEFAULT_TOLERANCE = 1e-8  # per unit
SENSOR_TOLERANCE = 1e-4  # sensors give no angles, which slows its iteration
SENSOR_SD = 0.15  # volts
METER_SD = 0.05
STUB_OHMS = 1e3  # on the phases that a sensor does not measure


def history_watts(case: Case, feeder: Feeder) -> Reals:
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


def at_points(case: Case, feeder: Feeder, volts: Phasors) -> Run:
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
    energy = history_watts(case, feeder).clip(0).mean(axis=(0, 1))[feeder.terminal_customer] * feeder.terminal_share + 1
    usual = (energy / feeder.terminal_nominal.conj())[:, None]
    signs = feeder.terminal_signs
    # The usual currents are scaled to the total, and each phase's rest is shared among those on it, by size.
    current = usual * (supply.phase_frames.conj() @ measured) / (supply.phase_frames.conj() @ signs.T @ usual)
    weights = signs * np.abs(usual)
    current += weights @ np.linalg.pinv(signs.T @ weights) @ (measured - signs.T @ current)
    return at_points(case, feeder, voltages(feeder, current, busbar).transpose(2, 0, 1))


def _table(kind: str, dataset: str, shape: Any, **columns: Any) -> Any:
    table = pgm.initialize_array(dataset, kind, shape)
    for name, values in columns.items():
        table[name] = values
    return table


def _line_ohms(feeder: Feeder) -> Phasors:
    """(lines, 3, 3). A neutral is folded into the phases as their return path. Absent phases carry nothing."""
    z = feeder.tree.impedance[1:]
    present = feeder.tree.conductors[1:, :3]
    folded = (z[:, :3, :3] - z[:, :3, 3:] - z[:, 3:, :3] + z[:, 3:, 3:]) * present[:, :, None] * present[:, None]
    return np.asarray(folded + np.eye(3) * np.where(present, 1e-7, 1e-2)[:, None])


def _lines(ids: Indices, from_nodes: Indices, ohms: Phasors) -> Any:
    """Line k feeds node k + 1."""
    pairs = {"abc"[i] + "abc"[j]: ohms[:, i, j] for i in range(3) for j in range(i + 1)}
    resistances = {f"r_{pair}": value.real for pair, value in pairs.items()}
    reactances = {f"x_{pair}": value.imag for pair, value in pairs.items()}
    ends = {"from_node": from_nodes, "to_node": np.arange(len(ids)) + 1, "from_status": 1, "to_status": 1}
    return _table("asym_line", "input", len(ids), id=ids, c0=0, c1=0, **ends, **resistances, **reactances)


class _Probes(NamedTuple):
    """Voltage sensors on one phase, for a solver whose sensors measure all three.

    Each stands at a node of its own, behind a stub that conducts only the sensor's phase. Beyond the stub, the other
    two phases have a load that is free to take any value. So they meet any voltage, and tell nothing of the network.
    """

    buses: Indices
    ohms: Phasors  # (sensors, 3, 3): of the stubs
    power_sd: Reals  # (sensors, 3): of the loads beyond them
    volts: Reals  # (readings, sensors, 3)

    @classmethod
    def of(cls, case: Case, feeder: Feeder, path: Path | None) -> "_Probes":
        busbar = case.readings.values[:, :3]
        sensors = Series.read(path) if path else Series([], case.readings.times, np.zeros((len(busbar), 0)))
        places = [name.rpartition(".") for name in sensors.names]
        buses = np.array([feeder.bus_index[bus] for bus, _, _ in places], np.intp)
        is_sensed = np.eye(3, dtype=bool)[[int(phase) - 1 for _, _, phase in places]]
        return cls(
            buses=buses,
            ohms=np.eye(3) * np.where(is_sensed, 1e-2, STUB_OHMS)[:, None] + 0j,
            power_sd=np.where(is_sensed, 1.0, 1e3),
            volts=np.where(is_sensed, sensors.values[..., None], busbar[:, None]),
        )


def pseudo_data(case: Case, feeder: Feeder) -> tuple[Reals, Reals]:
    """Watts and their spread (readings, customers, 3): the smoothed mean day, and the days' spread around it."""
    history = history_watts(case, feeder)
    share = np.zeros((len(feeder.customers), 3))
    share[feeder.terminal_customer, feeder.terminal_phase] = feeder.terminal_share
    slot = (case.readings.times % 86_400 * history.shape[1] // 86_400).astype(int)
    mean = _smoothed(history.mean(axis=0), MEAN_SMOOTHING)
    spread = np.sqrt(_smoothed(((history - mean) ** 2).mean(axis=0), SPREAD_SMOOTHING))
    return mean[slot][..., None] * share, spread[slot][..., None] * share + 1.0


def _model(feeder: Feeder, probes: _Probes) -> tuple[Any, Indices, Indices]:
    """The model, and the ids of its voltage sensors and of its power sensors. The transformer's come first."""
    node_count = len(feeder.buses) + len(probes.buses)
    probe_nodes = np.arange(len(feeder.buses), node_count)
    load_nodes = [*(feeder.bus_index[customer.bus] for customer in feeder.customers), *probe_nodes]
    sizes = node_count, node_count - 1, 1, len(load_nodes), 1 + len(probe_nodes), 1 + len(load_nodes)
    nodes, lines, source, loads, voltmeters, wattmeters = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    angles = np.full((len(voltmeters), 3), np.nan)
    angles[0] = np.radians(feeder.supply.angles)
    tables: dict[str, dict[str, Any]] = {
        "node": {"id": nodes, "u_rated": feeder.nominal_voltage * 3**0.5},
        "source": {"id": source, "node": 0, "status": 1, "u_ref": 1},
        "asym_load": {"id": loads, "node": load_nodes, "status": 1, "type": 0},
        "asym_voltage_sensor": {
            "id": voltmeters,
            "measured_object": [0, *probe_nodes],
            "u_sigma": [METER_SD] + [SENSOR_SD] * len(probe_nodes),
            "u_angle_measured": angles,
        },
        "asym_power_sensor": {
            "id": wattmeters,
            "measured_object": [*source, *loads],
            "measured_terminal_type": [pgm.MeasuredTerminalType.source] + [pgm.MeasuredTerminalType.load] * len(loads),
        },
    }
    data = {kind: _table(kind, "input", len(columns["id"]), **columns) for kind, columns in tables.items()}
    from_nodes = np.concatenate([feeder.tree.parent[1:], probes.buses])
    data["asym_line"] = _lines(lines, from_nodes, np.concatenate([_line_ohms(feeder), probes.ohms]))
    return pgm.PowerGridModel(data), voltmeters, wattmeters


def power_grid_model_run(
    case: Case, *, tolerance: float | None = None, sensors: Path | None = None
) -> tuple[Run, float]:
    """The estimates, and the seconds of the one batch solve that gives them.

    It gets what feederlens works on: the network without the buses that matter to nobody, the whole history, and the
    same sensors.
    """
    feeder = build_feeder(case.network)
    probes = _Probes.of(case, feeder, sensors)
    model, voltmeters, wattmeters = _model(feeder, probes)
    busbar, _, watts, var = np.split(case.readings.values[:, None], 4, axis=2)
    pseudo, pseudo_sd = pseudo_data(case, feeder)
    meter_sd = np.full(watts.shape, 0.002 * np.abs(watts).mean())
    no_load = np.zeros(probes.volts.shape)
    power = {
        "p_measured": np.hstack([watts, pseudo, no_load]),
        "q_measured": np.hstack([var, REACTIVE_RATIO * pseudo.clip(0), no_load]),
        "p_sigma": np.hstack([meter_sd, pseudo_sd, no_load + probes.power_sd]),
        "q_sigma": np.hstack([meter_sd, REACTIVE_RATIO * pseudo_sd, no_load + probes.power_sd]),
    }
    volts = np.hstack([busbar, probes.volts])
    count = len(volts)
    update = {
        "asym_voltage_sensor": _table(
            "asym_voltage_sensor", "update", (count, len(voltmeters)), id=voltmeters, u_measured=volts
        ),
        "asym_power_sensor": _table("asym_power_sensor", "update", (count, len(wattmeters)), id=wattmeters, **power),
    }
    start = time.perf_counter()
    result = model.calculate_state_estimation(
        symmetric=False,
        error_tolerance=tolerance or (SENSOR_TOLERANCE if sensors else TOLERANCE),
        max_iterations=1000,
        update_data=update,
        threading=-1,
        output_component_types={"node": ["u"]},
    )
    return at_points(case, feeder, result["node"]["u"]), time.perf_counter() - start
