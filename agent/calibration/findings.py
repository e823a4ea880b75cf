"""What a calibration has found, in the terms of the records."""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from agent.arrays import Reals
from agent.calibration.calibrator import Calibrator
from agent.calibration.data import MeterData
from agent.calibration.unmetered import ENERGY_SD
from agent.errors import InputError
from agent.loads.history import DAY, HOUR, billed_watts
from agent.network.model import Network
from agent.network.supply import EVERY_PHASE, Supply, family_of

FEWEST_DAYS = 3
MOST_CALIBRATION_DAYS = 56
MOST_CALIBRATED_CUSTOMERS = 1000
SHOWN_FROM = 3.0  # standard deviations
SMALLEST_CHANGE = 0.1  # the log of a factor
SURE_FROM = 0.8  # the probability of a phase
FEWEST_TURNED = 9  # customers
METERS_SD = 0.01  # of the metered load, for the meters' own errors
LEAST_UNEXPLAINED = 200.0  # watts


class Move(NamedTuple):
    customer: str
    recorded: int | None  # None if it was unknown
    phase: int
    probability: float
    metered: bool


class ImpedanceChange(NamedTuple):
    """An impedance that the data clearly shows to be wrong."""

    what: str  # "line", "R" or "X"
    name: str  # of the line or the cable
    factor: float
    sd: float


class VoltageMeter(NamedTuple):
    """One input that was used."""

    customer: str
    number: int
    phase: int
    gain: float  # what it reads above the transformer's meter, as a share
    lag: float  # seconds by which its clock is ahead, beyond the file's
    measured: Reals  # by interval, without the gain
    before: Reals  # the load flow with the records as they were
    after: Reals


@dataclass(frozen=True)
class Findings:
    network: Network
    times: Reals
    metered: int
    moves: list[Move]
    turned: dict[int, int]  # if nearly all records differ in one way: the meter's phase for each of theirs
    unsure: list[str]  # customers whose phase is still under 80% sure
    recorded_sureness: list[float]  # of each phase, before
    changes: list[ImpedanceChange]
    meters: list[VoltageMeter]
    file_lags: dict[str, float]  # seconds by which the files of power, and of voltage, are ahead
    power_lags: dict[str, float]  # the same by customer, beyond the file's
    foreign: list[str]  # their power does not show at this transformer
    unfit: list[str]  # their voltage does not follow this network's
    unexplained: dict[int, float]  # mean watts by phase; 0 stands for all of them


def calibrate(network: Network, data: MeterData) -> Findings:
    """`data` has the customers in the order of `build_feeder(network)`."""
    _check(network, data)
    work = Calibrator(network, data)
    work.run()
    names = [customer.name for customer in work.feeder.customers]
    times = data.times[data.usable]
    start = float(times[0])
    end = float(times[-1] + data.step)
    if network.calibrated_on:
        start = min(start, float(network.calibrated_on[0]))
        end = max(end, float(network.calibrated_on[1]))
    corrected = replace(work.network(), records="calibrated", calibrated_on=(start, end))
    return Findings(
        network=corrected,
        times=times,
        metered=int(work.metered.sum()),
        moves=_moves(work, corrected),
        turned=_turned(network, corrected),
        unsure=[c.name for c in corrected.customers if c.phase_probability and max(c.phase_probability) < SURE_FROM],
        recorded_sureness=[max(c.phase_probability) for c in work.records.customers if c.phase_probability],
        changes=_changes(work),
        meters=_meters(work),
        file_lags={"power": work.power_file_lag * data.step, "voltage": work.voltage_file_lag * data.step},
        power_lags={name: lag * data.step for name, lag in zip(names, work.power.lag, strict=True) if lag},
        foreign=[name for name, foreign in zip(names, work.power.foreign, strict=True) if foreign],
        unfit=_unfit(work),
        unexplained=_unexplained(work),
    )


def _check(network: Network, data: MeterData) -> None:
    if network.records == "exact":
        raise InputError("this network is marked exact, so nothing in it can move. Import it again without --exact.")
    if len(network.customers) > MOST_CALIBRATED_CUSTOMERS:
        raise InputError(
            f"{len(network.customers)} customers is over calibration's limit of {MOST_CALIBRATED_CUSTOMERS}."
        )
    together = data.usable & np.isfinite(np.hstack([data.active, data.voltage])).any(axis=1)
    days = together.sum() * data.step / DAY
    if days < FEWEST_DAYS or data.step > HOUR:
        raise InputError(
            f"there is too little data, so nothing was changed. Calibration needs {FEWEST_DAYS} days, in intervals of "
            "an hour or less, on which both the smart meters and the transformer's V and P by phase are known. "
            f"There are {days:.1f}, in intervals of {data.step / 60:g} minutes."
        )


def _unfit(work: Calibrator) -> list[str]:
    """The customers with an input that has data and fits no phase, unless their meter is from elsewhere."""
    has_data = np.isfinite(work.voltage).sum(axis=0) > 0
    names = []
    for k, (customer, _) in enumerate(work.data.inputs):
        if has_data[k] and k not in work.input_terminal and not work.power.foreign[customer]:
            names.append(work.feeder.customers[customer].name)
    return list(dict.fromkeys(names))


def _moves(work: Calibrator, corrected: Network) -> list[Move]:
    with_voltage = {work.data.inputs[k].customer for k in work.input_terminal}
    metered = {c.name for k, c in enumerate(work.feeder.customers) if work.metered[k] or k in with_voltage}
    moves = []
    for before, after in zip(work.records.customers, corrected.customers, strict=True):
        if before.phase_probability and after.phase_probability:
            recorded = before.phases[0] if max(before.phase_probability) > 0.5 else None
            phase = after.phases[0]
            if recorded != phase:
                probability = after.phase_probability[family_of(phase).index(phase)]
                moves.append(Move(after.name, recorded, phase, probability, metered=after.name in metered))
    return moves


def _turned(records: Network, corrected: Network) -> dict[int, int]:
    phases = Supply.of(records).service_phases
    pairs = [
        (a.phases[0], b.phases[0])
        for a, b in zip(records.customers, corrected.customers, strict=True)
        if len(a.phases) == 1 and a.phases[0] in phases
    ]
    agreeing = {order: sum(order[phases.index(old)] == new for old, new in pairs) for order in permutations(phases)}
    best = max(agreeing, key=agreeing.__getitem__)
    stands_out = agreeing[best] > max(0.6 * len(pairs), 1.5 * agreeing[phases])
    if len(pairs) < FEWEST_TURNED or not stands_out:
        return {}
    return {old: new for old, new in zip(phases, best, strict=True) if old != new}


def _changes(work: Calibrator) -> list[ImpedanceChange]:
    factors = work.factors
    network = work.records
    named = [("line", line.name) for line in network.lines] + [(part, name) for part in "RX" for name in network.cables]
    clear = (np.abs(factors.logs) > np.maximum(SHOWN_FROM * factors.sd, SMALLEST_CHANGE)).tolist()
    return [
        ImpedanceChange(*name, float(np.exp(log)), float(sd))
        for name, log, sd, shown in zip(named, factors.logs, factors.sd, clear, strict=True)
        if shown
    ]


def _meters(work: Calibrator) -> list[VoltageMeter]:
    if work.residuals is None:
        return []
    found = []
    feeder = work.feeder
    data = work.data
    for (k, terminal), offset in zip(work.input_terminal.items(), work.residuals.mean.tolist(), strict=True):
        customer, number = data.inputs[k]
        after = work.solved.voltage[:, terminal]
        own = np.flatnonzero((feeder.terminal_customer == customer) & (work.recorded > 0))
        as_recorded = own[min(max(number - 1, 0), len(own) - 1)]
        found.append(
            VoltageMeter(
                customer=feeder.customers[customer].name,
                number=number if len(own) > 1 else 0,
                phase=EVERY_PHASE[feeder.terminal_phase[terminal]],
                gain=offset / float(after.mean()),
                lag=work.voltage_lag[k] * data.step,
                measured=work.voltage[data.usable, k] - offset,
                before=work.before[:, as_recorded],
                after=after,
            )
        )
    return found


def _unexplained(work: Calibrator) -> dict[int, float]:
    """Mean power that is clearly beyond what the smart meters, the other customers and the losses account for."""
    if not work.metered.any():
        return {}
    loads = work.loads
    billed = billed_watts(work.feeder)
    # The season is taken from the customers that have both a smart meter and an annual energy.
    has_both = work.metered & (billed > 0)
    season = 1.0
    if has_both.any():
        season = np.clip(loads.active[:, has_both].mean(axis=0).sum() / billed[has_both].sum(), 0.3, 3)

    # Without an annual energy, a customer may draw anything that a neighbour does, or have PV.
    neighbours = loads.active.mean(axis=0)[work.metered]
    watts = np.where(np.isnan(billed), neighbours.mean(), season * loads.unmetered)
    spread = np.where(np.isnan(billed), np.hypot(neighbours.std(), neighbours.mean()), ENERGY_SD * watts)
    watts[work.metered] = 0
    spread[work.metered] = 0

    # The first column is for all phases together.
    on_phases = work.phases.expected_shares() @ work.shown
    shares = np.column_stack([np.ones(len(on_phases)), on_phases])
    mean = work.solved.unexplained.mean(axis=0)
    excess = np.append(mean.sum(), mean) - watts @ shares
    variance = spread**2 @ shares + watts**2 @ (shares * (1 - shares))
    variance += (METERS_SD * np.abs(loads.active).mean(axis=0) @ shares) ** 2
    clear = {}
    for phase, its_excess in enumerate(excess.tolist()):
        if abs(its_excess) > max(SHOWN_FROM * variance[phase] ** 0.5, LEAST_UNEXPLAINED):
            clear[phase] = its_excess

    by_phase = {phase: its_excess for phase, its_excess in clear.items() if phase != 0}
    # Without a neutral, the customers' power factors move watts from one phase to another.
    if by_phase and work.data.supply.neutral:
        return by_phase
    return {0: clear[0]} if 0 in clear else {}
