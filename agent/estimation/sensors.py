"""Join the network's test to the step: give it the residuals, and act on what it finds.

A sensor that a fault has probably moved is kept from the filter, which would take it for load or for an offset. The
filter then gives the voltages of a healthy network, and the fault's own effect is added to those.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from agent.arrays import Mask, Reals
from agent.diagnosis import odds
from agent.diagnosis.findings import Effect, NetworkFault, finding_of, suspects
from agent.diagnosis.network import DEPARTURE_LASTS, Jump, NetworkTest, Residual
from agent.diagnosis.stretches import Stretches
from agent.diagnosis.troubles import KnownLoads, Troubles
from agent.estimation.boundary import Boundary
from agent.estimation.result import BAND, Banded, Projection
from agent.estimation.unverified import MISPLACED
from agent.loads.prior import Prior
from agent.measurements.sensor import Sample
from agent.measurements.series import Recent
from agent.measurements.signals import Signal
from agent.network.doubt import RecordDoubt
from agent.network.feeder import Feeder
from agent.network.linear import Point
from agent.network.supply import conductors_of
from agent.quality import Flag

#: Voltages that are tested together. The work grows with the fourth power of this, so more are tested in groups.
MOST_TOGETHER = 12
#: The spread of the voltages beyond a fault that no sensor has measured yet, as a share of nominal.
UNSEEN_BREAK = 0.25
UNSEEN_FAULT = 0.03
MOST_RISE = 0.1  # above the busbar: the band of a point that may be dead is that much wider, so that it holds zero


class Added(NamedTuple):
    """To the voltage of each point, and then of each subarea's boundary."""

    volts: Reals
    variance: Reals


class _Group:
    """Some sensors that lie near each other, and their test."""

    def __init__(self, feeder: Feeder, places: list[int], sensors: Sequence[Point], doubt: RecordDoubt) -> None:
        """`places` are theirs among all voltage sensors."""
        self.places = places
        self.test = NetworkTest(Troubles(Stretches(feeder, sensors), doubt))
        self.is_in_doubt = False
        self.is_sure = False
        self.finding: NetworkFault | None = None
        self.effect: Effect | None = None
        self.suspects = np.zeros(len(places), bool)

    def conclude(self, points: Sequence[Point]) -> None:
        """A fault that has been sure stays so while it is likelier than not."""
        test = self.test
        for_fault = odds.odds_for(test.odds, test.is_fault)
        self.is_in_doubt = for_fault > 0
        self.is_sure = for_fault >= odds.SURE or (self.is_sure and self.is_in_doubt)
        self.suspects = suspects(test)
        self.finding = finding_of(test, self.finding) if self.is_sure else None
        self.effect = Effect(test, points) if self.is_in_doubt and test.predictions else None


class SensorWatch:
    def __init__(self, feeder: Feeder, signals: Sequence[Signal], doubt: RecordDoubt, points: Sequence[Point]) -> None:
        """`points` are those of `Added`."""
        self._points = points
        self._feeder = feeder
        self._point_buses = np.array([feeder.bus_index[point.bus.lower()] for point in points])
        self._wider = 1 + MISPLACED * doubt.misplaced
        numbers = [number for number, signal in enumerate(signals) if signal.kind == "v"]
        self._place_of = {number: place for place, number in enumerate(numbers)}
        self._names = [signals[number].name for number in numbers]
        sensors = [Point(signals[number].bus, signals[number].phase) for number in numbers]
        in_order = sorted(range(len(sensors)), key=lambda k: (feeder.bus_index[sensors[k].bus.lower()], self._names[k]))
        parts = np.array_split(in_order, math.ceil(len(sensors) / MOST_TOGETHER)) if sensors else []
        self._groups = [_Group(feeder, part.tolist(), [sensors[k] for k in part], doubt) for part in parts]
        self.has_voltages = bool(sensors)
        self._clock = 0.0
        self._past = Recent[Reals]()
        self._residuals = np.zeros(len(sensors))
        self._heard = np.full(len(sensors), -math.inf)
        #: The names of the signals that are kept from the filter.
        self.withheld = set[str]()
        self.explained = set[str]()  # those of them that a fault has probably moved, so that they are no spikes
        self.flags: tuple[Flag, ...] = ()
        self.findings: tuple[NetworkFault, ...] = ()

    def trusted(self, samples: Sequence[Sample]) -> list[Sample]:
        places = self._place_of
        return [
            each
            for each in samples
            if each.signal not in places or self._names[places[each.signal]] not in self.withheld
        ]

    def judge(
        self, seconds: float, samples: Sequence[Sample], predicted: Reals, prior: Prior, loads: Callable[[], KnownLoads]
    ) -> Jump | None:
        """Take in one step. Returns what the filter's offsets have surely missed, for all voltage sensors."""
        self._clock += seconds
        self._past = self._past.plus(self._clock, predicted)
        residuals = {}
        for sample in samples:
            place = self._place_of.get(sample.signal)
            if place is not None:
                then = self._clock - sample.age
                volts = sample.value - (self._past.at(then, predicted) if sample.age > 1 else predicted)[place]
                residuals[place] = Residual(float(volts), sample.sd, then)
                self._residuals[place] = volts
                self._heard[place] = then

        jump = None
        for group in self._groups:
            own = {k: residuals[place] for k, place in enumerate(group.places) if place in residuals}
            if not group.test.judge(self._clock, own, prior, partial(self._of_group, loads, group)):
                continue
            if found := group.test.sure_jump():
                jump = jump or Jump(np.zeros(len(predicted)), np.zeros((len(predicted), len(predicted))))
                jump.volts[group.places] = found.volts
                jump.covariance[np.ix_(group.places, group.places)] = found.covariance
            group.conclude(self._points)
            self._conclude()
        return jump

    def _of_group(self, of_all: Callable[[], KnownLoads], group: _Group) -> KnownLoads:
        loads = of_all()
        at = group.places
        return loads._replace(
            unknown=self._wider * loads.unknown, drops=loads.drops[at], covariance=loads.covariance[np.ix_(at, at)]
        )

    def _conclude(self) -> None:
        groups = self._groups
        self.withheld = {self._names[group.places[k]] for group in groups for k in np.flatnonzero(group.suspects)}
        in_doubt = {self._names[place] for group in groups if group.is_in_doubt for place in group.places}
        self.explained = self.withheld & in_doubt
        self.findings = tuple(group.finding for group in groups if group.finding)
        self.flags = tuple(finding.flag for finding in self.findings)
        if any(
            (group.is_in_doubt or group.suspects.any() or group.test.is_surprised) and not group.finding
            for group in groups
        ):
            self.flags += (Flag.SENSOR_DOUBTFUL,)

    def added(self, may_be_cut: Sequence[Point], volts: Sequence[float]) -> Added | None:
        """At this step; None if there is nothing to add. Beyond `may_be_cut`, the band reaches down to zero."""
        each = [self._of_fault(group) for group in self._groups if group.effect or group.finding]
        if not each and not may_be_cut:
            return None
        # Several groups may see one fault. So at each point they are averaged, by how much they see there.
        shifts, variances = np.array(each).reshape(len(each), 2, len(self._points)).swapaxes(0, 1)
        weights = shifts**2 / ((shifts**2).sum(axis=0) + 1e-9)
        shift = (weights * shifts).sum(axis=0)
        variance = variances.max(axis=0, initial=0) + (weights * (shifts - shift) ** 2).sum(axis=0)
        if may_be_cut:
            scales = np.abs(self._feeder.supply.nominal(point.phase for point in self._points))
            highest = (1 + MOST_RISE) * max(volts) * scales / self._feeder.supply.voltage
            variance += self.beyond(may_be_cut) * (highest / BAND) ** 2
        return Added(shift, variance)

    def _of_fault(self, group: _Group) -> tuple[Reals, Reals]:
        if group.effect:
            age = self._clock - self._heard[group.places][group.effect.is_off].max(initial=-math.inf)
            return group.effect.at(self._residuals[group.places], math.exp(-age / DEPARTURE_LASTS))
        # The fault is remembered from the last run, and no sensor has spoken since.
        assert group.finding is not None
        feeder = self._feeder
        tops = np.array([feeder.line_bus[line.lower()] for line in group.finding.lines], np.intp)
        share = UNSEEN_BREAK if group.finding.flag == Flag.NEUTRAL_BROKEN else UNSEEN_FAULT
        is_beyond = feeder.tree.above(tops, self._point_buses).any(axis=0)
        return np.zeros(len(self._points)), np.where(is_beyond, (share * feeder.supply.voltage) ** 2, 0.0)

    def beyond(self, places: Sequence[Point]) -> Mask:
        """The points that need any of these phases at these buses."""
        feeder = self._feeder
        buses = np.array([feeder.bus_index[place.bus.lower()] for place in places], np.intp)
        needs = [
            [place.phase in (point.phase, *conductors_of(point.phase)) for point in self._points] for place in places
        ]
        return np.asarray((feeder.tree.above(buses, self._point_buses) & needs).any(axis=0))

    def memory(self) -> list[str]:
        """The hypotheses that are sure, by their labels."""
        return [group.test.troubles.labels[group.test.odds.argmax()] for group in self._groups if group.finding]

    def remember(self, labels: Sequence[str]) -> None:
        """Any that this network and these sensors do not have is dropped."""
        for group in self._groups:
            known = [k for k, label in enumerate(group.test.troubles.labels) if label in labels]
            group.test.start(known[0] if known else 0)
            group.is_sure = bool(known)
            group.conclude(self._points)
        self._conclude()


def stacked(each_step: Sequence[Added | None]) -> Added | None:
    """With a leading axis of steps."""
    some = next((added for added in each_step if added), None)
    if some is None:
        return None
    nothing = Added(0 * some.volts, 0 * some.variance)
    return Added(*map(np.array, zip(*(added or nothing for added in each_step), strict=True)))


class WithFaults:
    """A `Projection` with what faults of the network add. `added` may have a leading axis of steps."""

    def __init__(self, projection: Projection, added: Added, subareas: Sequence[str]) -> None:
        self.top = projection.top
        self._projection = projection
        self._subareas = subareas
        points = added.volts.shape[-1] - len(subareas) * self.top.voltage.shape[-1]
        self._at_points = Added(*(each[..., :points] for each in added))
        shape = *added.volts.shape[:-1], len(subareas), self.top.voltage.shape[-1]
        self._at_boundaries = Added(*(each[..., points:].reshape(shape) for each in added))

    def voltages(self) -> Banded:
        phasors, sd = self._projection.voltages()
        volts, variance = self._at_points
        is_live = phasors != 0
        return Banded(phasors + is_live * volts, np.sqrt(sd**2 + is_live * variance))

    def currents(self) -> Banded:
        return self._projection.currents()

    def boundaries(self) -> Mapping[str, Boundary]:
        found = dict(self._projection.boundaries())
        for k, name in enumerate(self._subareas):
            boundary = replace(found[name], vector=found[name].vector.copy(), covariance=found[name].covariance.copy())
            at = np.arange(boundary.layout.size)[boundary.layout.magnitudes]
            is_live = boundary.vector[..., at] != 0
            boundary.vector[..., at] += is_live * self._at_boundaries.volts[..., k, :]
            boundary.covariance[..., at, at] += is_live * self._at_boundaries.variance[..., k, :]
            found[name] = boundary
        return found
