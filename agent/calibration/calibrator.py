"""The steps of a calibration, in their order.

1. Clocks, foreign meters and phases, from power                 evidence.py
2. A load flow over the history                                  flow.py
3. Each meter's phase and clock, from its voltage                evidence.py
4. The phases of customers without a meter                       unmetered.py
5. Impedances and gains                                          impedances.py

Steps 2 to 5 are repeated, since each makes the others sharper.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from agent.arrays import Indices, Mask, Phasors, Reals
from agent.calibration import impedances, unmetered
from agent.calibration.agreement import check_direction, check_fit, common_lag, no_agreement
from agent.calibration.data import MeterData, shifted
from agent.calibration.evidence import weigh_power, weigh_voltage
from agent.calibration.flow import FlowSolver, HistoryFlow, Loads, watts_shown
from agent.calibration.phases import PhaseProbabilities
from agent.calibration.reactive import Homes
from agent.calibration.residuals import Residuals
from agent.loads.history import DAY, HOUR, fallback_levels
from agent.loads.profiles import APPLIANCE_WATTS
from agent.measurements.angles import BusbarAngles
from agent.network.doubt import with_stated_doubt
from agent.network.feeder import Feeder
from agent.network.model import Network
from agent.network.reduction import build_feeder
from agent.network.spurs import with_every_choice
from agent.network.supply import EVERY_PHASE, PAIRS

ROUNDS = 4
PHASE_ROUNDS = 3
ENERGY_ROUNDS = 10
AS_NUMBERED = 3.0  # log-odds for each input that it has its own phase's number
LEAST_WATTS = 20.0
FEWEST_METER_INTERVALS = 48  # of one meter, for it to count


class Calibrator:
    """`data` has the customers in the order of `build_feeder(network)`."""

    def __init__(self, network: Network, data: MeterData) -> None:
        self.records = with_stated_doubt(network)
        self.data = data
        self.phases = PhaseProbabilities(self.records)
        self.shown = watts_shown(data.supply)
        self.factors = impedances.Factors.of_records(self.records)
        self._flow = self._new_flow()
        hour = max(round(HOUR / data.step), 1)
        self._lags = sorted({0, 1, -1, hour, -hour})

        self.power_file_lag = _file_lag(data.active, data.total_active, data.step)
        lag = common_lag(data.voltage, data.busbar, data.step)  # none, if the busbar's voltage hardly moves
        if lag is None:
            lag = self.power_file_lag if data.inputs else 0
        self.voltage_file_lag = lag
        self._active = _aligned(data.active, self.power_file_lag, data.usable)
        self._reactive = _aligned(data.reactive, self.power_file_lag, data.usable)
        self.voltage = _aligned(data.voltage, self.voltage_file_lag, data.usable)
        self.voltage_lag = [0] * len(data.inputs)
        #: For each input that is in use, its terminal.
        self.input_terminal: dict[int, int] = {}
        self.fit: impedances.Fit | None = None
        self.residuals: Residuals | None = None
        self._solved: HistoryFlow | None = None

    def _new_flow(self) -> FlowSolver:
        return FlowSolver(build_feeder(with_every_choice(self.factors.applied(), self.phases.groups)))

    @property
    def feeder(self) -> Feeder:
        """With every choice of phase."""
        return self._flow.feeder

    def run(self) -> None:
        self.recorded = self.phases.used(self.feeder)
        self._from_power()
        self.before = self._flow.solve(self.loads, self.recorded).voltage
        rounds = ROUNDS if np.isfinite(self.voltage).any() else 0
        for number in range(rounds):
            if number < PHASE_ROUNDS:
                self._from_voltage(self._lags if number == 0 else [0])
            inputs_with_data = np.isfinite(self.voltage).any(axis=0).sum()
            if len(self.input_terminal) <= inputs_with_data / 2:
                raise no_agreement("voltage")
            # Until the impedances have moved once, their errors would pass for loads.
            if 0 < number < PHASE_ROUNDS and not self.metered.all():
                self._from_neighbours()
            self._impedances()
        if self.input_terminal:
            self.residuals = self._residuals()
        else:
            self._from_energy()
        self.phases.hedge(self.feeder, self.solved.voltage)

    def _from_power(self) -> None:
        data = self.data
        phases = self.phases
        self.power = weigh_power(
            self._active, data.total_active, phases.expected_shares(), self.shown, phases.movable, self._lags
        )
        for k, lag in enumerate(self.power.lag):
            for values in (self._active, self._reactive):
                values[:, k] = np.nan if self.power.foreign[k] else shifted(values[:, k], lag)
        self.metered = np.isfinite(self._active).sum(axis=0) > 0
        if self.power.foreign.sum() > self.metered.sum():
            raise no_agreement("power")
        if self.metered.any():
            by_phase = not data.supply.rotates or (self.feeder.terminal_phase < len(PAIRS)).mean() > 0.5
            check_fit(self.power.metered, self.power.total, float(self.metered.mean()), by_phase=bool(by_phase))
        phases.weigh("power", self.power.log_likelihood, own=self.metered)

        active = _filled(self._active, round(DAY / data.step))
        usable = data.usable
        levels = fallback_levels(self.feeder, active.mean(axis=0)[self.metered])
        expected = np.where(self.metered, 0, np.maximum(levels, LEAST_WATTS))
        homes = Homes.of(self.feeder, self._active, self._reactive, step=data.step, unmetered=expected)
        self.loads = Loads(
            busbar=self._busbar()[usable],
            total_active=data.total_active[usable],
            total_reactive=data.total_reactive[usable],
            active=active[usable],
            reactive=self._reactive[usable],
            unmetered=expected,
            homes=replace(homes, generated=homes.generated[usable]),
        )

    def _busbar(self) -> Phasors:
        data = self.data
        angles = BusbarAngles.where_needed(self.feeder)
        if angles is None:
            return data.busbar
        currents = (data.total_active - 1j * data.total_reactive) / data.busbar
        quadrature, _ = angles.quadrature(data.busbar, currents, np.full_like(data.busbar, np.nan))
        return data.busbar + 1j * quadrature

    @property
    def solved(self) -> HistoryFlow:
        """The load flow for the phases and impedances as they now stand."""
        used = self.phases.used(self.feeder)
        if self._solved is None or (used != self._solved.used).any():
            self._solved = self._flow.solve(self.loads, used)
        return self._solved

    def _from_voltage(self, lags: list[int]) -> None:
        feeder = self.feeder
        usable = self.data.usable
        solved = self.solved
        log_likelihood = np.zeros((len(feeder.customers), len(EVERY_PHASE)))
        by_customer = dict[int, dict[int, Reals]]()

        def whole(values: Reals) -> Reals:
            every = np.full((len(usable), *values.shape[1:]), np.nan)
            every[usable] = values
            return every

        for k, (customer, _) in enumerate(self.data.inputs):
            if np.isfinite(self.voltage[:, k]).any() and not self.power.foreign[customer]:
                terminals = np.flatnonzero(feeder.terminal_customer == customer)
                busbar = self.data.at_busbar(feeder.terminal_phases(terminals))
                own = solved.active[:, terminals]
                found = weigh_voltage(
                    self.voltage[:, k], busbar, whole(solved.voltage[:, terminals]), whole(own.sum(axis=1)), lags
                )
                self.voltage_lag[k] += found.lag
                self.voltage[:, k] = shifted(self.voltage[:, k], found.lag)
                if found.fits:
                    by_customer.setdefault(customer, {})[k] = found.log_likelihood
        for customer, inputs in by_customer.items():
            if self.phases.movable[customer]:
                choices = feeder.terminal_phase[feeder.terminal_customer == customer]
                log_likelihood[customer, choices] = sum(inputs.values())
        has_voltage = np.isin(np.arange(len(log_likelihood)), list(by_customer))
        self.phases.weigh("voltage", log_likelihood, own=has_voltage)
        self.input_terminal = {}
        for customer, inputs in by_customer.items():
            self.input_terminal |= self._order(customer, inputs)

    def _order(self, customer: int, inputs: dict[int, Reals]) -> dict[int, int]:
        """The terminal of each of one meter's inputs. They are taken as numbered, unless the data clearly objects."""
        feeder = self.feeder
        terminals = np.flatnonzero(feeder.terminal_customer == customer)
        if self.phases.movable[customer]:
            first_input = next(iter(inputs))
            in_use = terminals[self.phases.used(feeder)[terminals].argmax()]
            return {first_input: int(in_use)}

        def likelihood(order: tuple[int, ...]) -> float:
            as_numbered = [
                feeder.terminal_phase[terminals[at]] % 3 + 1 == self.data.inputs[k].number
                for k, at in zip(inputs, order, strict=False)
            ]
            from_data = sum(fits[at] for fits, at in zip(inputs.values(), order, strict=False))
            return float(from_data + AS_NUMBERED * sum(as_numbered))

        best = max(permutations(range(len(terminals))), key=likelihood)
        return {k: int(terminals[at]) for k, at in zip(inputs, best, strict=False)}

    def _residuals(self) -> Residuals:
        terminals = np.array(list(self.input_terminal.values()), np.intp)
        measured = self.voltage[self.data.usable][:, list(self.input_terminal)]
        return Residuals.of(self._flow, self.loads, self.solved, terminals, measured)

    def _unmetered_sd(self) -> Reals:
        """By customer. A load's variance goes with its mean, as among the metered."""
        active = self.loads.active[:, self.metered]
        per_watt = APPLIANCE_WATTS
        if active.size:
            per_watt = np.median(active.var(axis=0) / np.maximum(np.abs(active).mean(axis=0), LEAST_WATTS))
        return np.asarray(np.sqrt(per_watt * self.loads.unmetered))

    def _from_neighbours(self) -> None:
        feeder = self.feeder
        phases = self.phases
        # Changes from one interval to the next have about half of the spread.
        sd = self._unmetered_sd() / 2
        y, noise, h = self._residuals().with_transformer(self.solved)
        customers = np.flatnonzero(~self.metered)
        used = phases.used(feeder)
        terminals: list[Indices] = [np.flatnonzero(feeder.terminal_customer == k) for k in customers]
        log_prior = np.log(phases.probability(without="neighbours") + 1e-12)
        patterns = []
        priors = []
        for k, own in zip(customers, terminals, strict=True):
            if phases.movable[k]:
                patterns.append(sd[k] * h[:, own])
                priors.append(log_prior[k, feeder.terminal_phase[own]])
            else:
                patterns.append(sd[k] * (h[:, own] @ used[own, None]))
                priors.append(np.zeros(1))
        found = unmetered.weigh_patterns(y, noise, patterns, priors)
        log_likelihood = np.zeros((len(sd), len(EVERY_PHASE)))
        for k, own, of_choices in zip(customers, terminals, found, strict=True):
            log_likelihood[k, feeder.terminal_phase[own]] = of_choices
        phases.weigh("neighbours", log_likelihood)

    def _from_energy(self) -> None:
        log_likelihood = np.zeros((len(self.metered), len(EVERY_PHASE)))
        which = ~self.metered
        unexplained = self.solved.unexplained.mean(axis=0)
        if not which.any():
            return
        for _ in range(ENERGY_ROUNDS):
            probability = self.phases.expected_shares()[which]
            found = unmetered.weigh_energy(unexplained, self.loads.unmetered[which], probability, self.shown)
            log_likelihood[which] += (found - log_likelihood[which]) / 3
            self.phases.weigh("energy", log_likelihood)

    def _impedances(self) -> None:
        feeder = self.feeder
        residuals = self._residuals()
        unmetered_sd = self._unmetered_sd()[feeder.terminal_customer] * self.phases.used(feeder)
        weights = residuals.weights(self.loads, self.solved, unmetered_sd)
        self.fit = impedances.fit_step(
            feeder, self.factors, self._flow.drops(self.solved), residuals.terminals, residuals.values, weights
        )
        self.factors = self.fit.factors
        self._flow = self._new_flow()
        self._solved = None

    def network(self) -> Network:
        """The corrected records, with what doubt remains."""
        network = self.phases.applied(self.factors.applied())
        if self.fit is None:
            return network
        terminals = np.flatnonzero(self.phases.used(self.feeder))
        by_terminal = impedances.drop_sd(self.feeder, self.fit.covariance, self._flow.drops(self.solved), terminals)
        sd = np.zeros(len(network.customers))
        np.maximum.at(sd, self.feeder.terminal_customer[terminals], by_terminal)
        names = [customer.name for customer in self.feeder.customers]
        by_name = dict(zip(names, sd.round(3).tolist(), strict=True))
        customers = tuple(replace(customer, drop_sd=by_name[customer.name]) for customer in network.customers)
        return replace(network, customers=customers)


def _aligned(values: Reals, lag: int, usable: Mask) -> Reals:
    """On the transformer's clock, in the usable intervals, and without the meters that have too little data."""
    moved = shifted(values, lag)
    has_enough = np.isfinite(moved).sum(axis=0) >= FEWEST_METER_INTERVALS
    return np.where(usable[:, None] & has_enough, moved, np.nan)


def _file_lag(active: Reals, total: Reals, step: float) -> int:
    if not np.isfinite(active).any():
        return 0
    # With each sign, so that a reversed CT is named as such.
    one_reversed = 1 - 2 * np.eye(total.shape[1])
    for signs in (1, *one_reversed, -1):
        lag = common_lag(active, total * signs, step)
        if lag is not None:
            check_direction(shifted(active, lag), total)
            return lag
    raise no_agreement("power")


def _filled(active: Reals, per_day: int) -> Reals:
    """A gap gets the customer's mean at that time of day."""
    known = np.isfinite(active)
    slot = np.arange(len(active)) % per_day
    sums = np.zeros((per_day, active.shape[1]))
    counts = np.zeros_like(sums)
    np.add.at(sums, slot, np.nan_to_num(active))
    np.add.at(counts, slot, known)
    overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(known, active, ((sums + overall) / (counts + 1))[slot])
