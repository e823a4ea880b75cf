"""The learned method over a whole feeder: the filter finds the main area's boundary, and the gains take it down."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agent.arrays import Phasors
from agent.estimation.ackf import Belief
from agent.estimation.area import Area
from agent.estimation.learned import filter as meter_filter
from agent.estimation.learned import prediction, projection
from agent.estimation.learned.filter import Scales, State
from agent.estimation.learned.laws import InverterLaws
from agent.estimation.learned.layer import stack_layers
from agent.estimation.learned.model import CommonModel, SlotModel
from agent.estimation.learned.states import States
from agent.estimation.result import SensorOffset
from agent.estimation.usual import UsualValues
from agent.loads.alignment import Alignment, Shift
from agent.loads.inverters import Law, Reach
from agent.loads.prior import Prior
from agent.measurements.signals import ALL_PHASES, Signal

#: In var per watt. A reactive factor beyond this makes up for a wrong prior, and says nothing about appliances.
MOST_RATIO_CHANGE = 0.3


@dataclass(frozen=True)
class LearnedMemory:
    names: tuple[str, ...]  # of the augmented states
    x: Phasors
    P: Phasors
    scales: Scales
    shift: Shift

    def only(self, names: Sequence[str]) -> "LearnedMemory":
        at = np.array([self.names.index(name) for name in names], np.intp)
        return LearnedMemory(tuple(names), self.x[at], self.P[np.ix_(at, at)], self.scales, self.shift)


class LearnedMethod:
    predict = staticmethod(meter_filter.predict)
    update = staticmethod(meter_filter.update)
    project = staticmethod(projection.project)
    project_together = staticmethod(projection.project_together)
    with_jump = staticmethod(meter_filter.with_jump)
    sensed_voltages = staticmethod(prediction.sensed_voltages)
    sensed_loads = staticmethod(prediction.sensed_loads)

    def __init__(
        self,
        areas: Sequence[Area],
        prior: Prior,
        usual: UsualValues,
        signals: Sequence[Signal],
        *,
        laws: Sequence[Law],
        reach: Reach,
        interval: float,
        usual_scale: float,
        unseen_scale: float,
    ) -> None:
        self.layers = stack_layers(areas, prior)
        if not prior.reactive.inverter.any():
            laws = ()
        states = States(areas[0], [f"{signal.name}@{signal.place.bus}" for signal in signals], laws)
        self.common = CommonModel(
            self.layers,
            states,
            usual,
            laws=InverterLaws(laws, reach, areas[0].model.supply, states) if laws else None,
            is_reported=[signal.phase == ALL_PHASES for signal in signals],
            interval=interval,
            usual_scale=usual_scale,
            unseen_scale=unseen_scale,
        )
        self.slot_seconds = self.common.slot_seconds

    def start(self) -> State:
        return meter_filter.first_state(self.common)

    def slot_model(self, state: State, local_time: float) -> SlotModel:
        """A state holds the model of its last step, so each is made only once."""
        number = int(local_time // self.slot_seconds)
        if state.model and state.model.number == number:
            return state.model
        alignment = self.common.shift_test.in_slot(state.alignment, number)
        more_ratio = state.belief.x[self.common.states.names.index("reactive")].real
        more_ratio = min(max(float(more_ratio), -MOST_RATIO_CHANGE), MOST_RATIO_CHANGE)
        return SlotModel(self.common, local_time, alignment.shift.hours, more_ratio=more_ratio)

    def offsets(self, state: State) -> Mapping[str, SensorOffset]:
        return self.common.offsets.read(state.belief) if self.common.offsets else {}

    def memory(self, state: State) -> LearnedMemory:
        states = self.common.states
        whole = LearnedMemory(states.augmented_names, *state.belief, state.scales, state.alignment.shift)
        return whole if state.has_departures else whole.only(states.lasting)

    def resume(self, memory: object) -> State:
        """The departures are kept if the sensors are the same. So is each factor, law and offset that stays."""
        fresh = self.start()
        if not isinstance(memory, LearnedMemory):
            return fresh
        fresh.alignment = Alignment(memory.shift)
        states = self.common.states
        in_full = _departures(memory.names) == _departures(states.augmented_names)
        names = [name for name in (states.augmented_names if in_full else states.lasting) if name in memory.names]
        kept = memory.only(names)
        at = np.array([states.augmented_names.index(name) for name in names], np.intp)
        x = fresh.belief.x.copy()
        P = fresh.belief.P.copy()
        x[at] = kept.x
        P[np.ix_(at, at)] = kept.P
        if "standing" not in memory.names:
            # An earlier release put all Q into one factor, which has to share it out now.
            k = states.names.index("reactive")
            P[k, k] += states.fixed_sd[k] ** 2
        resumed = replace(fresh, belief=Belief(x, P), scales=memory.scales, has_departures=in_full)
        return fresh if meter_filter.has_diverged(resumed, self.common) else resumed


def _departures(names: Sequence[str]) -> set[str]:
    return {name for name in names if name.startswith(("fast_", "slow_"))}
