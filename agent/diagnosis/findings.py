"""What the test of the network has found: the fault in words, and what it does to the customers' voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Indices, Mask, Reals
from agent.diagnosis import odds
from agent.diagnosis.network import NetworkTest
from agent.diagnosis.stretches import SEEN_FROM
from agent.diagnosis.troubles import SMALL, Trouble, Troubles
from agent.errors import some
from agent.network.linear import Point
from agent.network.sweep import N
from agent.quality import Flag

LIKELY = 0.9  # a conductor is named from this chance on, and so much of it lies in the stretch that is given
TOLD_APART = 1.7  # two places are told apart only if one carries so many times the customers of the other
STAYS_FROM = 0.2  # and it stays named down to this chance
BY_ONE_SENSOR = 0.8  # the most that is claimed without a second one, since sensors fail in more ways than are tried
LARGEST_JOINT = 0.9  # ohms
WORTH_SAYING = 0.1  # a second cause is named from this chance on
#: A broken neutral is a danger to people, so it is named from a lower chance, as long as the neutral is the likeliest.
BROKEN_FROM_CHANCE = 0.3

_NEUTRAL = (Trouble.NEUTRAL_HIGH, Trouble.NEUTRAL_BROKEN)
_CAUSES = {
    Trouble.HOT_JOINT: "a bad joint in a phase",
    Trouble.NEUTRAL_HIGH: "a bad joint in the neutral",
    Trouble.NEUTRAL_BROKEN: "a broken neutral",
    Trouble.JUMP: "a sensor whose offset has changed",
    Trouble.STREET: "a street that is now fed another way",
    Trouble.OTHER_PHASE: "a sensor that is on another phase than recorded",
    Trouble.MISFIT: "wrong records, a wrong CT ratio or a failed sensor",
}
_TO_DO = {
    Flag.NEUTRAL_BROKEN: "This is a danger to people and appliances. Send a crew now",
    Flag.NEUTRAL_HIGH: "It may break. Have the neutral's joints on that stretch inspected soon",
    Flag.HOT_JOINT: "It heats up under load. Have that stretch's joints and fuses inspected soon",
    Flag.NETWORK_MISFIT: "Check for switching, and that the network file has each sensor's bus and phase right",
}


class NetworkFault(NamedTuple):
    flag: Flag
    chance: float  # of what is named; for a misfit, that something is wrong
    phase: int | None  # of a hot joint
    ohms: float  # zero for a misfit
    lines: tuple[
        str, ...
    ]  # the stretch, from the top down; for a misfit, the first line of each part that is concerned
    ends: tuple[str, str]  # the buses at its top and its bottom
    customers: tuple[str, ...]
    sensors: tuple[str, ...]  # the buses of those that show it
    causes: tuple[str, ...]  # what else it may be, the likeliest first

    @property
    def words(self) -> str:
        stretch = "between bus {} and bus {}".format(*self.ends)
        sure = f"{min(self.chance, 0.99):.0%} sure"
        if self.flag == Flag.NEUTRAL_BROKEN:
            what = f"the neutral is broken {stretch} ({sure})"
        elif self.flag == Flag.NETWORK_MISFIT:
            what = f"the network does not fit the voltage measured at bus {some(self.sensors)}"
        else:
            conductor = f"phase {self.phase}" if self.phase else "the neutral"
            what = f"{conductor} has a bad joint of about {self.ohms:.1g} Ω {stretch} ({sure})"
        if self.causes:
            also = "" if self.flag == Flag.NETWORK_MISFIT else " also"
            what += f". It may{also} be {', or '.join(self.causes)}"
        return f"{what}. {_TO_DO[self.flag]}"


def suspects(test: NetworkTest) -> Mask:
    """The sensors that a fault has more likely moved than not."""
    return np.asarray((odds.chances(test.odds) * test.is_fault @ test.troubles.moves > 0.5) | test.is_far_off)


def finding_of(test: NetworkTest, before: NetworkFault | None) -> NetworkFault | None:
    """For a test that is sure of a fault. None while that is most likely a sensor's own.

    What was named `before` stays so until it is unlikely, so that an alarm does not come and go.
    """
    was = before.flag if before else Flag.NETWORK_MISFIT
    troubles = test.troubles
    chances = odds.chances(test.odds) * test.is_fault
    by_trouble = {trouble: float(chances[troubles.of(trouble)].sum()) for trouble in _CAUSES}
    if by_trouble[Trouble.JUMP] > 0.5:
        return None
    neutral = sum(by_trouble[trouble] for trouble in _NEUTRAL)
    joints = [chances * troubles.of(Trouble.HOT_JOINT) * (troubles.wires == wire) for wire in range(N)]
    joint = max(joints, key=np.sum)

    def others(*named: Trouble) -> tuple[str, ...]:
        likeliest = sorted(by_trouble, key=by_trouble.__getitem__, reverse=True)
        return tuple(_CAUSES[each] for each in likeliest if each not in named and by_trouble[each] >= WORTH_SAYING)

    broken_from = {Flag.NEUTRAL_BROKEN: odds.NEGLIGIBLE, Flag.NEUTRAL_HIGH: LIKELY}.get(was, BROKEN_FROM_CHANCE)
    if by_trouble[Trouble.NEUTRAL_BROKEN] >= broken_from and neutral > 0.5:
        broken = chances * troubles.of(Trouble.NEUTRAL_BROKEN)
        return _on_conductor(troubles, Flag.NEUTRAL_BROKEN, broken, others(Trouble.NEUTRAL_BROKEN))
    if neutral >= (STAYS_FROM if was in (Flag.NEUTRAL_HIGH, Flag.NEUTRAL_BROKEN) else LIKELY):
        return _on_conductor(
            troubles, Flag.NEUTRAL_HIGH, chances * troubles.of(*_NEUTRAL), others(Trouble.NEUTRAL_HIGH)
        )
    if joint.sum() >= (STAYS_FROM if was == Flag.HOT_JOINT else LIKELY):
        return _on_conductor(troubles, Flag.HOT_JOINT, joint, others(Trouble.HOT_JOINT))
    return _misfit(test, float(chances.sum()), others())


def _on_conductor(troubles: Troubles, flag: Flag, chances: Reals, causes: tuple[str, ...]) -> NetworkFault:
    """The stretch runs from the highest to the lowest of the likely places."""
    stretches = troubles.stretches
    feeder = stretches.feeder
    by_conductor = np.bincount(troubles.conductors[chances > 0], chances[chances > 0]) / chances.sum()
    likeliest = by_conductor.argsort()[::-1]
    count = np.searchsorted(by_conductor[likeliest].cumsum(), LIKELY) + 1
    best = stretches.conductors[likeliest[0]]

    # Between two sensors, only history's guess of the currents tells one place from another.
    def load_of(k: int) -> float:
        return float(np.abs(stretches.per_va[k]).sum())

    def is_alike(k: int) -> bool:
        same_sensors = np.array_equal(*(np.abs(stretches.at_sensors[[k, likeliest[0]]]) > SEEN_FROM))
        same_size = 1 / TOLD_APART <= load_of(k) / load_of(likeliest[0]) <= TOLD_APART
        return stretches.conductors[k].wire == best.wire and same_sensors and same_size

    places = [*likeliest[:count], *filter(is_alike, range(len(stretches.conductors)))]
    buses = np.array([bus for k in places for bus in stretches.conductors[k].buses])
    top = buses[feeder.tree.above(buses, np.array(best.buses[:1]))[:, 0]].min()
    below = buses[feeder.tree.above(np.array(best.buses[-1:]), buses)[0]]
    path = [int(below[feeder.distance[below].argmax()])]
    while path[0] != top:
        path.insert(0, int(feeder.tree.parent[path[0]]))

    is_concerned = feeder.below(top)
    if best.wire < N:
        is_concerned &= feeder.terminal_signs[:, best.wire] != 0
    is_sensed = troubles.moves[chances.argmax()]
    chance = float(chances.sum())
    if is_sensed.sum() == 1:
        chance = min(chance, BY_ONE_SENSOR)
        causes = (*causes, "a fault of the one sensor that shows it")
    ohms = float(np.exp(chances[chances > 0] @ np.log(troubles.ohms[chances > 0]) / chances.sum()))
    return NetworkFault(
        flag=flag,
        chance=chance,
        phase=best.wire + 1 if best.wire < N else None,
        ohms=ohms if flag == Flag.NEUTRAL_BROKEN else min(ohms, LARGEST_JOINT),
        lines=tuple(feeder.branch_names[bus] for bus in path),
        ends=(feeder.buses[feeder.tree.parent[top]], feeder.buses[path[-1]]),
        customers=feeder.customers_of(is_concerned),
        sensors=_buses_of(troubles, is_sensed),
        causes=causes,
    )


def _misfit(test: NetworkTest, chance: float, causes: tuple[str, ...]) -> NetworkFault:
    troubles = test.troubles
    feeder = troubles.stretches.feeder
    is_sensed = suspects(test) | troubles.moves[np.where(test.is_fault, test.odds, -np.inf).argmax()]
    tops = sorted(set(_tops(troubles, is_sensed)[is_sensed].tolist()))
    return NetworkFault(
        flag=Flag.NETWORK_MISFIT,
        chance=chance,
        phase=None,
        ohms=0.0,
        lines=tuple(feeder.branch_names[top] for top in tops if top),
        ends=("", ""),
        customers=feeder.customers_of(np.logical_or.reduce([feeder.below(top) for top in tops])),
        sensors=_buses_of(troubles, is_sensed),
        causes=causes,
    )


def _buses_of(troubles: Troubles, is_chosen: Mask) -> tuple[str, ...]:
    return tuple(dict.fromkeys(troubles.stretches.sensors[k].bus for k in np.flatnonzero(is_chosen).tolist()))


def _tops(troubles: Troubles, is_off: Mask) -> Indices:
    """For each sensor, the first bus of the part of the network around it in which no sensor fits."""
    stretches = troubles.stretches
    fitting = stretches.sensed_buses[~is_off]
    return np.array([stretches.feeder.highest_apart(bus, fitting) for bus in stretches.sensed_buses.tolist()])


class Effect:
    """What the faults that may hold add to some points' voltages, as the mean and the variance of their mixture.

    Across a conductor, the sensors' residuals r give the voltage e, and e moves every point. Where nothing fits, a
    point may be as far off as the sensor in its part of the network.
    """

    def __init__(self, test: NetworkTest, points: Sequence[Point]) -> None:
        assert test.predictions is not None
        troubles = test.troubles
        stretches = troubles.stretches
        chances = odds.chances(test.odds) * test.is_fault
        self.is_off = suspects(test)
        self._least_square = (SMALL * stretches.feeder.supply.voltage) ** 2

        is_beyond = stretches.feeder.tree.above(_tops(troubles, self.is_off), stretches.buses_of(points))
        self._misfit = (
            chances[troubles.of(Trouble.STREET, Trouble.OTHER_PHASE, Trouble.MISFIT)].sum()
            * is_beyond
            * self.is_off[:, None]
        )

        # Only the places on the likeliest conductor are mixed, as a joint in another has another e.
        ohmic = chances * troubles.is_ohmic
        ohmic *= troubles.wires == troubles.wires[ohmic.argmax()]
        kept = np.flatnonzero(ohmic > odds.NEGLIGIBLE * ohmic.max())
        self._chance = float(ohmic[kept].sum())
        self._at_points = np.zeros((len(points), 2))
        self._place_variance = np.zeros(len(points))
        self._gain = np.zeros((2, len(self.is_off)))
        self._before: Reals = np.zeros((2, 2))  # the covariance of e, and what the residuals leave of it
        self._after: Reals = np.zeros((2, 2))
        if self._chance > odds.NEGLIGIBLE:
            self._prepare_conductor(test, points, kept, ohmic[kept] / self._chance)

    def _prepare_conductor(self, test: NetworkTest, points: Sequence[Point], kept: Indices, weights: Reals) -> None:
        assert test.predictions is not None
        stretches = test.troubles.stretches
        conductors, which = np.unique(test.troubles.conductors[kept], return_inverse=True)
        at_points = stretches.at_points(conductors.tolist(), points)[which]
        mean = weights @ at_points
        self._at_points = np.column_stack([mean.real, -mean.imag])
        self._place_variance = weights @ np.abs(at_points - mean) ** 2

        # r = U e + the healthy residual,  so  e = C Uᵀ (U C Uᵀ + S)⁻¹ r
        at_sensors = weights @ stretches.at_sensors[conductors][which]
        U = np.column_stack([at_sensors.real, -at_sensors.imag])
        C = np.tensordot(weights, test.predictions.squared_drops[kept], 1)
        self._gain = C @ U.T @ np.linalg.inv(U @ C @ U.T + test.predictions.covariances[0])
        self._before = C
        self._after = C - self._gain @ U @ C

    def at(self, residuals: Reals, freshness: float) -> tuple[Reals, Reals]:
        """The shift and the variance. `freshness` falls from one to zero as the residuals grow old."""
        e = freshness * self._gain @ residuals
        unknown = freshness**2 * self._after + (1 - freshness**2) * self._before
        shift = self._at_points @ e
        variance = np.vecdot(self._at_points @ unknown, self._at_points) + self._place_variance * (e @ e)
        variance = self._chance * (variance + (1 - self._chance) * shift**2)
        misfit = (self._misfit * np.maximum(residuals**2, self._least_square)[:, None]).max(axis=0)
        return self._chance * shift, variance + misfit
