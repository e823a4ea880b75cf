"""A load flow over the history, for one choice of phases."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Phasors, Reals
from agent.calibration.reactive import Homes, ReactiveModel
from agent.loads.history import REACTIVE_RATIO
from agent.network.feeder import Feeder
from agent.network.loadflow import at_terminals, inflow, voltage_changes, voltages
from agent.network.supply import EVERY_PHASE, SIGNS, Supply
from agent.network.sweep import N

ITERATIONS = 3
TERMINALS_AT_ONCE = 128  # terminals


@dataclass(frozen=True)
class Loads:
    """For the intervals that the transformer's meter has."""

    busbar: Phasors
    total_active: Reals
    total_reactive: Reals
    active: Reals  # (intervals, customers): gaps are filled in, and the unmetered have zeros
    reactive: Reals  # NaN where it is not measured
    unmetered: Reals  # (customers,): the mean watts expected of each that has no meter; else zero
    homes: Homes


@dataclass(frozen=True)
class HistoryFlow:
    """A terminal is one phase that a customer is, or could be, connected to."""

    used: Reals  # (terminals,): each one's share of its customer's power
    voltage: Reals  # (intervals, terminals)
    active: Reals  # (intervals, terminals), with the shares of what no meter explains
    current: Phasors  # (intervals, terminals in use)
    unexplained: Reals  # (intervals, phases): the transformer's watts less the meters' and the losses
    share: Reals  # (phases, terminals) of that


class Drops(NamedTuple):
    """What the R, and then the X, of each bus's branch adds to a voltage."""

    volts: Reals  # (intervals, phases, 2 · buses)
    phase: Indices  # each terminal's


def watts_shown(supply: Supply) -> Reals:
    """(EVERY_PHASE, live conductors): the transformer's watts per watt of a typical customer on each phase."""
    offered = (*supply.phases, *supply.pairs)
    shown = np.zeros((len(EVERY_PHASE), len(supply.phases)))
    shown[np.isin(EVERY_PHASE, offered)] = (supply.power_shares(offered) * (1 + 1j * REACTIVE_RATIO)).real
    return shown


class FlowSolver:
    """For a feeder with every choice of phase. Phasors are in the frame of their own phase, and in single precision."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        supply = feeder.supply
        #: Rows of SIGNS that some terminal has, and each terminal's place among them.
        self._phases, self.place = np.unique(feeder.terminal_phase, return_inverse=True)
        phases = [EVERY_PHASE[k] for k in self._phases]
        self._frames = supply.frames(phases)
        self._shares = supply.power_shares(phases)[self.place]
        self.on_phase = watts_shown(supply)[feeder.terminal_phase]

        frames = self._frames[self.place]
        to_phases = supply.signs(phases) / self._frames[:, None]
        cases = np.array_split(np.diag(frames), len(frames) // TERMINALS_AT_ONCE + 1, axis=1)
        #: -DLF: (buses, phases, terminals), in volts per ampere
        self._at_buses = np.concatenate(
            [(to_phases @ voltage_changes(feeder, some)).astype(np.complex64) for some in cases], axis=2
        )
        self.per_ampere = self._at_buses[feeder.terminal_bus, self.place]
        # What one volt on each of the busbar's conductors gives while no customer draws anything
        no_current = np.zeros((len(frames), len(supply.phases)))
        one_volt = np.diag(supply.phase_frames)
        self._per_volt = at_terminals(feeder, voltages(feeder, no_current, one_volt)) / frames[:, None]
        self._into_shunts = inflow(feeder, no_current, one_volt) / supply.phase_frames[:, None]

    def solve(self, loads: Loads, used: Reals) -> HistoryFlow:
        """What the smart meters miss of a phase's P is shared among the unmetered, by energy."""
        at = np.flatnonzero(used)
        owner = self.feeder.terminal_customer[at]
        on_phase = self.on_phase[at]
        shares = self._shares[at]
        # The metered get a slight weight, for a phase on which all have a meter.
        weight = loads.unmetered + 1e-3 * np.abs(loads.active).mean(axis=0) + 1e-6
        weighted = on_phase.T * used[at] * weight[owner]
        share = np.linalg.pinv(weighted @ on_phase) @ weighted
        metered = loads.active[:, owner] * used[at]
        # Without a neutral, the phases' Q says nothing that their P has not said. Only its sum is used then.
        known_q = np.eye(len(share)) if self.feeder.supply.neutral else np.ones((len(share), 1))
        model = ReactiveModel(self.feeder, loads.homes, used, loads.reactive, shares.real @ known_q)
        idle = loads.busbar @ self._per_volt.T
        in_shunts = loads.busbar * (loads.busbar @ self._into_shunts.T).conj()
        volts = idle[:, at]
        losses = in_shunts
        for _ in range(ITERATIONS):
            unexplained = loads.total_active - losses.real - metered @ on_phase
            active = metered + unexplained @ share
            total_q = loads.total_reactive - losses.imag - active @ shares.imag
            reactive = model.place(active, np.abs(volts), total_q @ known_q).reactive
            # I = (P - jQ) / V*
            current = np.conj((active + 1j * reactive) / volts).astype(np.complex64)
            volts = idle[:, at] + current @ self.per_ampere[np.ix_(at, at)].T
            losses = in_shunts + ((idle[:, at] - volts) * current.conj()) @ shares
        voltage = np.abs(idle.astype(np.complex64) + current @ self.per_ampere[:, at].T)
        every_active = np.zeros_like(voltage)
        every_share = np.zeros((len(share), len(used)))
        every_active[:, at] = active
        every_share[:, at] = share
        return HistoryFlow(used, voltage, every_active, current, unexplained, every_share)

    def drops(self, solved: HistoryFlow) -> Drops:
        feeder = self.feeder
        at = np.flatnonzero(solved.used)
        frames = self._frames
        tree = feeder.tree
        place = self.place[at]
        signs = SIGNS[self._phases]
        whole = (self._at_buses - self._at_buses[tree.parent])[..., at]
        # X's part is taken with all current coming back along the neutral. R's is the rest.
        x = tree.impedance.imag
        loop = signs @ (x[:, :N, :N] - x[:, :N, N:] - x[:, N:, :N] + x[:, N:, N:]) @ signs.T
        from_x = -1j * loop[..., place] * feeder.routes(at)[:, None] * frames[place] / frames[:, None]
        from_x = from_x.astype(np.complex64)
        parts = np.concatenate([whole - from_x, from_x]).swapaxes(0, 1).reshape(-1, len(at))
        drops = solved.current.real @ parts.real.T - solved.current.imag @ parts.imag.T
        return Drops(drops.reshape(len(drops), len(frames), -1), self.place)
