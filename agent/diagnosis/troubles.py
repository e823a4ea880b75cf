"""The hypotheses about what the voltage sensors read, beyond what the transformer's meter and history predict.

Each gives those residuals a mean and a covariance. Some also have steady unknowns, which `network.py` learns.

    healthy       what the hidden sharing of the load leaves
    busy          a rival: more of the load is hidden than usual, everywhere
    device        a rival: one large load or generator more, beyond a stretch
    conductor     e = I₀ R / (1 + R Y) across a conductor, where I₀ is only partly known: see `stretches.py`
    jump          a steady offset on one sensor, on those of a phase, on all alike, or on each its own
    street        the sensors beyond a stretch are fed another way: a steady offset, and a drop of another size
    other phase   one sensor reads another phase than the records say
    misfit        the drops of a phase have another size, or one sensor or all may read anything
"""

import math
from collections import Counter
from collections.abc import Iterator
from enum import Enum, auto
from itertools import compress
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Phasors, Reals
from agent.diagnosis.stretches import SEEN_FROM, Stretches
from agent.loads import factors
from agent.loads.prior import Prior
from agent.network.doubt import RecordDoubt
from agent.network.sweep import N

#: The resistances that are tried. 0.1 Ω takes 3 V off one car's charger, and turns 100 W into heat.
OHMS = (0.1, 0.2, 0.45, 1.0, 3.0, 10.0)
BROKEN_FROM = 1.0  # ohms. A neutral with more is as good as open, and a phase with more soon burns through.
OHMS_SD = 0.3  # of a resistance: half the distance between two of them
WEAKER = 0.4  # the next smaller resistance, or as much less load
LASTING_SD = 0.7  # of the spread of a conductor's hidden current
LINEAR_SD = 0.1  # of a drop: what the linear model has wrong about it at heavy load
BEYOND_DOUBT = 2.0  # a resistance is tried if it is so many times what is in doubt about the lines to the sensor
OWN_SHARE = 0.1  # of a sensor's variance: it is read a moment apart from the others, or gives a mean
BUSIER = 2.0  # times the hidden covariance, on top of it
DEVICE_AMPERES = 25.0  # between a heater and a charger
DEVICE_SHARE = 0.4  # of its phase's load at most, as the transformer's meter sees it too
DROP_SD = 1.0  # of a drop that has another size: it may be gone, or doubled

# Shares of nominal voltage
SMALL = 0.01  # a sensor that is replaced, or a transformer on another tap
ERRATIC = 0.02  # a sensor with a loose terminal
LARGE = 0.1  # a sensor that has failed
OTHER_SOURCE = (0.001, 0.003, 0.01)  # how another transformer wavers: the same one, one nearby, and one far away


class Trouble(Enum):
    HEALTHY = auto()
    BUSY = auto()
    DEVICE = auto()
    HOT_JOINT = auto()
    NEUTRAL_HIGH = auto()
    NEUTRAL_BROKEN = auto()
    JUMP = auto()
    STREET = auto()
    OTHER_PHASE = auto()
    MISFIT = auto()


#: See `odds.py`. The hypotheses of one kind share its chance. A fault's is about once a year.
COSTS = dict.fromkeys(Trouble, 9.0) | {
    Trouble.HEALTHY: 1.0,  # that a device stops
    Trouble.BUSY: 2.0,
    Trouble.DEVICE: 1.0,  # some street has one most of the time
    Trouble.NEUTRAL_BROKEN: 8.0,  # it is no commoner than the others, but to miss it costs more
    Trouble.OTHER_PHASE: 17.0,  # few customers are ever moved
}
SEVERAL_COST = 3.0  # more, for sensors that jump at once and each by its own amount
QUIET_STREET_COST = 2.5  # more, for a street on the same transformer. It can imitate a jump, which is commoner.
UNVERIFIED_PHASE_COST = 6.0  # in its place, where the records' phases are in doubt
MISPLACED_FROM = 0.05  # of the customers


class Hypothesis(NamedTuple):
    """Its arrays have a row for each sensor, and a column for each thing that is unknown."""

    trouble: Trouble
    name: str  # among those of its kind
    moves: Mask  # by sensor
    conductor: int = -1  # its place in `Stretches.conductors`
    ohms: float = 0.0
    offsets: Reals | None = None  # the root of the steady offsets' covariance
    noise: Reals | None = None  # that of what is added to each reading
    rescales_drops: bool = False


class KnownLoads(NamedTuple):
    """What the filter knows at one moment, apart from what the voltage sensors tell it."""

    slot: int  # of the prior
    factors: Reals
    volts: Phasors  # the busbar's
    currents: Phasors  # the transformer's: (P - jQ) / V
    unknown: Reals  # by phase: the multiple of history's variances
    drops: Reals  # by sensor: what the loads do to it; negative under load
    covariance: Reals  # of the sensors' predictions, from the doubt about all this and about their offsets


class Predictions(NamedTuple):
    """Of the residuals. Each array but `hidden` has a leading axis of hypotheses."""

    means: Reals
    covariances: Reals
    steady: Reals  # (sensors, unknowns): the residuals per standard deviation of each steady unknown
    hidden: Reals  # the part of a healthy covariance that comes from the sharing of the load
    squared_drops: Reals  # (2, 2): the mean square of e, by its real and imaginary part


class _Hidden:
    """The customers' P - jQ, given the transformer's currents.

    It is its usual value, plus a spread times independent departures u. The meter shows T u, and the rest is hidden.
    """

    def __init__(self, prior: Prior, loads: KnownLoads, to_transformer: Phasors) -> None:
        slots = slice(loads.slot, loads.slot + 1)
        unknown = loads.unknown @ np.abs(to_transformer) / np.abs(to_transformer).sum(axis=0)
        active = np.sqrt(unknown * prior.active_variance[loads.slot]) * (1 - 1j * prior.reactive.ratio)
        reactive = -1j * np.sqrt(unknown * prior.reactive_variance(slots)[0])
        self._spreads = np.stack([active, reactive])
        self._usual = (factors.loadings(prior, slots)[0] @ loads.factors).conj()
        root = self._root(to_transformer)
        self._T = np.concatenate([root.real, root.imag])
        self._inverse = np.linalg.pinv(self._T)
        seen = loads.currents - to_transformer @ self._usual
        (time_of_day,) = prior.times_of_day(slots)
        generated = prior.generation[time_of_day] * prior.sun[time_of_day]
        #: By phase: what is drawn and generated, in amperes.
        self.flowing = np.abs(loads.currents) + np.abs(to_transformer) @ generated
        self._u = self._inverse @ np.concatenate([seen.real, seen.imag])

    def _root(self, per_va: Phasors) -> Phasors:
        return np.reshape(per_va[:, None] * self._spreads, (len(per_va), self._spreads.size))

    def of(self, per_va: Phasors) -> tuple[Phasors, Phasors]:
        """The mean of some quantities, and a root of what is hidden of them."""
        root = self._root(per_va)
        return per_va @ self._usual + root @ self._u, root - root @ self._inverse @ self._T


def _of_conductors(stretches: Stretches, drop_sd: Reals) -> Iterator[Hypothesis]:
    for k, conductor in enumerate(stretches.conductors):
        moves = np.abs(stretches.at_sensors[k]) > SEEN_FROM
        name = f"{stretches.feeder.buses[conductor.buses[0]]}.{conductor.wire + 1}"
        if conductor.wire < N:
            yield Hypothesis(Trouble.DEVICE, name, moves, k)
        least = BEYOND_DOUBT * (drop_sd * stretches.ohms_to_sensors)[moves].min()
        for ohms in OHMS:
            if ohms < least or (conductor.wire < N and ohms > BROKEN_FROM):
                continue
            neutral = Trouble.NEUTRAL_HIGH if ohms < BROKEN_FROM else Trouble.NEUTRAL_BROKEN
            yield Hypothesis(neutral if conductor.wire == N else Trouble.HOT_JOINT, f"{name}, {ohms}", moves, k, ohms)


def _of_sensors(stretches: Stretches) -> Iterator[Hypothesis]:
    nominal = stretches.feeder.supply.voltage
    sensors = stretches.sensors
    each = np.eye(len(sensors))
    alone = {f"{bus}.{phase}": each[:, [k]] for k, (bus, phase) in enumerate(sensors)}
    several = {"each": each} if len(sensors) > 1 else {}
    for name, columns in (alone | several).items():
        moves = columns.sum(axis=1) > 0
        for size in (SMALL, LARGE):
            yield Hypothesis(Trouble.MISFIT, f"{name}, {size}", moves, noise=size * nominal * columns)
            yield Hypothesis(Trouble.JUMP, f"{name}, {size}", moves, offsets=size * nominal * columns)

    for name, column in alone.items():
        erratic = ERRATIC * nominal * column
        yield Hypothesis(Trouble.MISFIT, f"{name}, erratic", column[:, 0] > 0, offsets=erratic, noise=erratic)

    # The transformer's meter may be the one that is off, on one input or on all.
    phases = np.array([sensor.phase for sensor in sensors])
    for name, moves in {"all": phases > 0, **{str(phase): phases == phase for phase in set(phases.tolist())}}.items():
        yield Hypothesis(Trouble.MISFIT, f"drops of {name}", moves, rescales_drops=True)
        if moves.sum() > 1:
            yield Hypothesis(Trouble.JUMP, name, moves, offsets=SMALL * nominal * moves[:, None])

    for k, phase in stretches.other_phases:
        yield Hypothesis(Trouble.OTHER_PHASE, f"{sensors[k].bus}.{phase}", each[k] > 0)


def _of_streets(stretches: Stretches) -> Iterator[Hypothesis]:
    nominal = stretches.feeder.supply.voltage
    tops = np.array([conductor.buses[0] for conductor in stretches.conductors], np.intp)
    for moves in np.unique(stretches.feeder.tree.above(tops, stretches.sensed_buses), axis=0):
        name = " ".join(bus for bus, _ in compress(stretches.sensors, moves))
        offsets = SMALL * nominal * moves[:, None]
        for size in OTHER_SOURCE:
            noise = size * nominal * np.diag(moves)
            yield Hypothesis(
                Trouble.STREET, f"{name}, {size}", moves, offsets=offsets, noise=noise, rescales_drops=True
            )


class Troubles:
    """All of them, as arrays. The first is the healthy one."""

    def __init__(self, stretches: Stretches, doubt: RecordDoubt) -> None:
        drop_sd = [doubt.drop_sd.get(sensor.bus, 0.0) for sensor in stretches.sensors]
        sensors = len(stretches.sensors)
        self.stretches = stretches
        self._drop_sd = np.hypot(drop_sd, LINEAR_SD)
        self._to_transformer = stretches.feeder.amperes_through(0).conj()
        each = [Hypothesis(trouble, "", np.zeros(sensors, bool)) for trouble in (Trouble.HEALTHY, Trouble.BUSY)]
        each += [*_of_conductors(stretches, self._drop_sd), *_of_sensors(stretches), *_of_streets(stretches)]

        #: They tell the hypotheses apart from one run to the next.
        self.labels = [f"{one.trouble.name} {one.name}" for one in each]
        self.kinds = np.array([one.trouble.value for one in each])
        counts = Counter(one.trouble for one in each)
        costs = COSTS | {Trouble.OTHER_PHASE: UNVERIFIED_PHASE_COST} if doubt.misplaced > MISPLACED_FROM else COSTS
        self.costs: Reals = np.array([costs[one.trouble] + math.log(counts[one.trouble]) for one in each])
        self.costs[[label.startswith("JUMP each") for label in self.labels]] += SEVERAL_COST
        self.moves: Mask = np.array([one.moves for one in each])
        self.conductors = np.array([one.conductor for one in each])
        self.wires = np.array([stretches.conductors[k].wire if k >= 0 else -1 for k in self.conductors])
        self.ohms: Reals = np.array([one.ohms for one in each])
        self.is_ohmic = self.ohms > 0
        loads = np.append(np.abs(stretches.per_va).sum(axis=1), 0)  # the last is for those without a conductor
        self._strength = self.ohms * loads[self.conductors]
        self._rescales_drops = np.array([one.rescales_drops for one in each])

        # The steady unknowns are an offset for each sensor at most, and last the size of the drops.
        self._offsets = np.zeros((len(each), sensors, sensors + 1))
        self._noise = np.zeros((len(each), sensors, sensors))
        for k, one in enumerate(each):
            if one.offsets is not None:
                self._offsets[k, :, : one.offsets.shape[1]] = one.offsets
            if one.noise is not None:
                self._noise[k] = one.noise @ one.noise.T
        least_noise = (OTHER_SOURCE[0] * stretches.feeder.supply.voltage) ** 2
        self._is_far = self.of(Trouble.STREET) & (self._noise.max(axis=(1, 2)) > 2 * least_noise)
        self.costs[self.of(Trouble.STREET) & ~self._is_far] += QUIET_STREET_COST

    def of(self, *troubles: Trouble) -> Mask:
        return np.asarray(np.logical_or.reduce([self.kinds == trouble.value for trouble in troubles]))

    def near(self, number: int) -> Mask:
        """The faults in the same conductor that the same sensors see, and that are not much weaker.

        A repaired fault must not live on as one that is too weak to be disproved.
        """
        is_alike = (self.wires == self.wires[number]) & (self.moves & self.moves[number]).any(axis=1)
        return np.asarray(self.is_ohmic & is_alike & (self._strength >= WEAKER * self._strength[number]))

    def predictions(self, prior: Prior, loads: KnownLoads) -> Predictions:
        hidden = _Hidden(prior, loads, self._to_transformer)
        drops, root = (each.real for each in hidden.of(self.stretches.volts_per_va))
        covariance = root @ root.T
        doubt = OWN_SHARE * covariance.diagonal() + (self._drop_sd * loads.drops) ** 2
        steady = self._offsets.copy()
        steady[self._rescales_drops, :, -1] = DROP_SD * loads.drops * self.moves[self._rescales_drops]
        found = Predictions(
            means=np.zeros(self.moves.shape),
            covariances=covariance + loads.covariance + np.diag(doubt) + self._noise,
            steady=steady,
            hidden=covariance,
            squared_drops=np.zeros((len(self.moves), 2, 2)),
        )
        found.covariances[self.of(Trouble.BUSY)] += BUSIER * covariance
        # Over a long way, what is hidden of a drop grows with it.
        is_moved = self.moves[self._is_far]
        found.covariances[self._is_far] += covariance * is_moved[:, None] * is_moved[..., None]
        amperes, amperes_root = hidden.of(self.stretches.per_va)
        self._add_conductors(found, amperes, amperes_root, root)
        self._add_devices(found, hidden.flowing, amperes_root, root)
        self._add_other_phases(found, hidden, loads.volts, drops, root)
        return found

    def _add_conductors(self, found: Predictions, amperes: Phasors, amperes_root: Phasors, root: Reals) -> None:
        stretches = self.stretches
        chosen = self.is_ohmic
        at = self.conductors[chosen]
        # e = I₀ R / (1 + R Y), by its real and imaginary part: the mean m, the covariance B, and K with the sensors
        ohms = self.ohms[chosen] / (1 + self.ohms[chosen] * stretches.admittance[at])
        turning = np.stack([np.column_stack([ohms.real, -ohms.imag]), np.column_stack([ohms.imag, ohms.real])], axis=1)
        parts = np.stack([amperes_root.real, amperes_root.imag], axis=1)
        m = turning @ np.column_stack([amperes.real, amperes.imag])[at, :, None]
        B = turning @ (parts @ parts.mT)[at] @ turning.mT
        K = turning @ (parts @ root.T)[at]
        found.squared_drops[chosen] = B + m @ m.mT

        # residual = the healthy one + U e
        U = np.stack([stretches.at_sensors[at].real, -stretches.at_sensors[at].imag], axis=2)
        found.means[chosen] = (U @ m)[..., 0]
        found.covariances[chosen] += U @ K + (U @ K).mT + U @ (B + OHMS_SD**2 * m @ m.mT) @ U.mT
        # History's error about those customers lasts, so a part of I₀ is a steady unknown.
        found.steady[chosen, :, :2] = LASTING_SD * U @ np.linalg.cholesky(B + 1e-9 * np.eye(2))
        # A magnitude also grows with the part of e at right angles to it: by about e² / 4 V on average.
        bent = found.squared_drops.trace(axis1=1, axis2=2) / (4 * stretches.feeder.supply.voltage)
        found.covariances[...] += (bent[:, None] * self.moves)[..., None] ** 2 * np.eye(len(root))

    def _add_devices(self, found: Predictions, flowing: Reals, amperes_root: Phasors, root: Reals) -> None:
        """A device moves the sensors as the other hidden load beyond that stretch does: by K / B for each ampere."""
        chosen = self.of(Trouble.DEVICE)
        frames = self.stretches.feeder.supply.phase_frames[self.wires[chosen]]
        active = (amperes_root[self.conductors[chosen]] / frames[:, None]).real
        amperes = np.minimum(DEVICE_SHARE * flowing[self.wires[chosen]], DEVICE_AMPERES)
        moved = amperes[:, None] * active @ root.T / ((active**2).sum(axis=1, keepdims=True) + 1e-3)
        found.covariances[chosen] += moved[:, :, None] * moved[:, None]

    def _add_other_phases(
        self, found: Predictions, hidden: _Hidden, busbar: Phasors, drops: Reals, root: Reals
    ) -> None:
        stretches = self.stretches
        supply = stretches.feeder.supply
        other_drops, other_root = (each.real for each in hidden.of(stretches.other_volts_per_va))
        chosen = np.flatnonzero(self.of(Trouble.OTHER_PHASE))
        for row, (number, (k, phase)) in enumerate(zip(chosen, stretches.other_phases, strict=True)):
            own_busbar, other_busbar = np.abs(supply.per_volt([stretches.sensors[k].phase, phase]) @ busbar)
            found.means[number, k] = other_busbar + other_drops[row] - own_busbar - drops[k]
            moved_root = root.copy()
            moved_root[k] = other_root[row]
            found.covariances[number] += moved_root @ moved_root.T - found.hidden
            found.covariances[number, k, k] += found.hidden[k, k]  # its service, and its own load, have moved too
