"""The learned method over a whole feeder: the filter finds the main area's boundary, and the gains take it down."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.arrays import Reals
from agent.estimation.area import Area
from agent.estimation.learned.equations import Equations, SlotPrior
from agent.estimation.learned.filter import FilterState, MeterFilter, Spreads
from agent.estimation.learned.gains import Gains
from agent.estimation.learned.layer import regular, stack_layers
from agent.estimation.learned.states import States
from agent.estimation.result import Offset, Solution
from agent.loads.alignment import Alignment, Shift
from agent.loads.history import DAY
from agent.loads.prior import Prior
from agent.measurements.observe import Expected, Observations
from agent.measurements.signals import Signal

LOOK_AHEAD_FROM = 20.0  # seconds between readings


@dataclass(frozen=True)
class LearnedState:
    filter: FilterState
    shift: Shift


class LearnedMethod:
    def __init__(
        self,
        areas: Sequence[Area],
        prior: Prior,
        signals: Sequence[Signal] = (),
        interval: float = 60.0,
        usual_scale: float = 1.0,
        unseen_scale: float = 1.0,
    ) -> None:
        self.layers = stack_layers(areas, prior)
        self._main = areas[0]
        self._summary = self.layers[0].summary_prior()
        self._prior = prior
        self._look_ahead = interval >= LOOK_AHEAD_FROM
        self._spreads = Spreads(usual_scale, unseen_scale, self._signal_sd())
        self.states = States(self._main, [f"{signal.name}@{signal.place.bus}" for signal in signals])
        self.slot_seconds = DAY / prior.slots_a_day
        self.start_afresh()

    def start_afresh(self) -> None:
        """Forget every reading, and all that was prepared for a slot."""
        self._gains = Gains(self.layers, look_ahead=self._look_ahead)
        self._alignment = Alignment(self._prior)
        self._filter = MeterFilter(self._main, self.states, self._spreads)
        self._prepared_for: tuple[float, int] | None = None

    def _signal_sd(self) -> Reals:
        """How far each signal strays from what the currents explain, over the whole day."""
        layout, covariance = self._main.layout, regular(self._summary.covariance.mean(axis=0))
        currents, signals = layout.summary_current, layout.summary_signals
        explained = covariance[signals, currents] @ np.linalg.solve(
            covariance[currents, currents], covariance[currents, signals]
        )
        return np.asarray(np.sqrt(np.abs((covariance[signals, signals] - explained).diagonal())))

    def equations_at(self, local_time: float, shift: Shift) -> Equations:
        """The loads may run an hour off their history, but the sun does not."""
        prior, summary = self.layers[0].prior, self._summary
        slot, daytime = prior.slot(local_time + 3600 * shift.hours), prior.time_of_day(local_time)
        now = SlotPrior(
            slot, summary.loading[slot], summary.covariance[slot], prior.usual_factors(daytime), prior.sun_sd[daytime]
        )
        return Equations(self._main, self.states, now)

    def begin(self, local_time: float) -> Expected:
        """Say which slot the next steps lie in."""
        self._alignment.begin(local_time)
        if (key := (local_time // self.slot_seconds, self._alignment.shift.hours)) != self._prepared_for:
            self._prepared_for, self.equations = key, self.equations_at(local_time, self._alignment.shift)
        return self.equations.usual

    def run(self, seen: Observations) -> Solution:
        self._alignment.add(seen.watts())
        top, rejected, flags = self._filter.run(self.equations, seen)
        shifted = ("history-shifted",) if self._alignment.shift.hours else ()
        return Solution(top, self._gains.at(top.slot), rejected, [shifted + own for own in flags])

    def offsets(self) -> Mapping[str, Offset]:
        return self._filter.offsets()

    def state(self) -> LearnedState:
        return LearnedState(self._filter.state(), self._alignment.shift)

    def restore(self, saved: LearnedState) -> None:
        self._filter.restore(saved.filter)
        self._alignment.shift = saved.shift
