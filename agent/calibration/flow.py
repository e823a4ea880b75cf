"""A load flow over the history, for one choice of phases."""

from dataclasses import dataclass

import numpy as np

from agent.arrays import Phasors, Reals
from agent.loads.history import REACTIVE_RATIO
from agent.network.feeder import Feeder
from agent.network.sweep import N, bibc, voltage_changes

ITERATIONS = 3
AT_ONCE = 128  # terminals
LEAST_CONSUMED = 100.0  # watts, by a customer that exports


@dataclass(frozen=True)
class Loads:
    """For the intervals that the transformer's meter has."""

    busbar: Reals
    total_active: Reals
    total_reactive: Reals
    active: Reals  # (intervals, customers): gaps are filled in, and the unmetered have zeros
    reactive: Reals  # NaN where it is not measured
    unmetered: Reals  # (customers,): the mean watts expected of each that has no meter; else zero


@dataclass(frozen=True)
class Solved:
    """A terminal is one phase that a customer is, or could be, connected to."""

    used: Reals  # (terminals,): each one's share of its customer's power
    voltage: Reals  # (intervals, terminals)
    active: Reals  # (intervals, terminals), with the shares of what no meter explains
    current: Phasors  # (intervals, terminals in use)
    unexplained: Reals  # (intervals, phases): the transformer's watts less the meters' and the losses
    share: Reals  # (terminals,) of that


class Flow:
    """For a feeder with every choice of phase. Phasors are in the frame of their own phase, and in single precision."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, frames, phase = feeder, feeder.supply.phase_frames, feeder.terminal_phase
        cases = np.array_split(np.diag(frames[phase]), len(phase) // AT_ONCE + 1, axis=1)
        #: -DLF: (buses, phases, terminals), in volts per ampere
        self._at_buses = np.concatenate(
            [(voltage_changes(feeder, some) / frames[:, None]).astype(np.complex64) for some in cases], axis=2
        )
        self.per_ampere = self._at_buses[feeder.terminal_bus, phase]

    def solve(self, loads: Loads, used: Reals) -> Solved:
        """What the smart meters miss of a phase's P is shared among the unmetered, by energy. Q goes by consumption."""
        at = np.flatnonzero(used)
        owner, phase = self.feeder.terminal_customer[at], self.feeder.terminal_phase[at]
        on_phase = 1.0 * (phase[:, None] == np.arange(N))
        weight = used[at] * (loads.unmetered + 1e-3 * np.abs(loads.active).mean(axis=0) + 1e-6)[owner]
        share = weight / (weight @ on_phase)[phase]
        metered, measured_q = loads.active[:, owner] * used[at], loads.reactive[:, owner] * used[at]
        while_exporting = np.maximum(np.quantile(metered, 0.5, axis=0), LEAST_CONSUMED * used[at])
        source, losses = loads.busbar[:, phase], np.zeros(loads.busbar.shape, complex)
        volts: Phasors = source
        for _ in range(ITERATIONS):
            unexplained = loads.total_active - losses.real - metered @ on_phase
            active = metered + share * unexplained[:, phase]
            consumed = np.where(active > 0, active, while_exporting)
            reactive = _reactive(consumed, measured_q, loads.total_reactive - losses.imag, on_phase)
            # I = (P - jQ) / V*
            current = np.conj((active + 1j * reactive) / volts).astype(np.complex64)
            volts = source + current @ self.per_ampere[np.ix_(at, at)].T
            losses = ((source - volts) * current.conj()) @ on_phase
        voltage = np.abs(
            loads.busbar.astype(np.float32)[:, self.feeder.terminal_phase] + current @ self.per_ampere[:, at].T
        )
        every_active, every_share = np.zeros_like(voltage), np.zeros(len(used))
        every_active[:, at], every_share[at] = active, share
        return Solved(used, voltage, every_active, current, unexplained, every_share)

    def drops(self, solved: Solved) -> Reals:
        """(intervals, phases, 2 · buses): what the R, and then the X, of each bus's branch adds to a voltage."""
        feeder, at, frames = self.feeder, np.flatnonzero(solved.used), self.feeder.supply.phase_frames
        tree, phase = feeder.tree, feeder.terminal_phase[at]
        whole = (self._at_buses - self._at_buses[tree.parent])[..., at]
        # X's part is taken with all current coming back along the neutral. R's is the rest.
        x = tree.impedance.imag
        loop = x[:, :N, :N] - x[:, :N, N:] - x[:, N:, :N] + x[:, N:, N:]
        fed = bibc(feeder, np.arange(len(x)), feeder.terminal_bus[at], phase).any(axis=1, keepdims=True)
        from_x = (-1j * loop[..., phase] * fed * frames[phase] / frames[:, None]).astype(np.complex64)
        parts = np.concatenate([whole - from_x, from_x]).swapaxes(0, 1).reshape(-1, len(at))
        drops = solved.current.real @ parts.real.T - solved.current.imag @ parts.imag.T
        return np.asarray(drops.reshape(len(drops), N, -1))


def _reactive(consumed: Reals, measured: Reals, total: Reals, on_phase: Reals) -> Reals:
    unknown = np.isnan(measured)
    guess, weight = np.where(unknown, REACTIVE_RATIO * consumed, measured), consumed * np.where(unknown, 1, 1e-3)
    missing = np.nan_to_num(total - guess @ on_phase) / (weight @ on_phase + 1e-9)
    return np.asarray(guess + weight * (missing @ on_phase.T))
