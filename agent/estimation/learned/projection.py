"""The filter's states become the main area's boundary, and the gains take that down: equation 13."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation import ackf
from agent.estimation.ackf import Belief
from agent.estimation.boundary import Boundary, BoundaryLayout, Widening
from agent.estimation.learned.filter import State
from agent.estimation.learned.gains import Descent
from agent.estimation.learned.model import SlotModel


class _Outcome(NamedTuple):
    """What a boundary is made from. Each may have a leading axis of steps."""

    x: Phasors
    P: Phasors
    volts: Reals  # the busbar's
    volts_variance: Reals
    unknown: Reals  # by phase
    scale: Reals  # always one; only `paper` needs it


def project(state: State, model: SlotModel) -> Descent:
    """The main area's boundary, from which every voltage and current follows."""
    boundary = _boundary(_Outcome(*map(np.asarray, _outcome(state, model))), model)
    _amend(boundary.vector, boundary.covariance, state, boundary.layout)
    return Descent(model.gains, boundary)


def project_together(states: Sequence[State], model: SlotModel) -> Descent:
    """The same for several steps of one slot."""
    each_field = zip(*[_outcome(state, model) for state in states], strict=True)
    boundary = _boundary(_Outcome(*map(np.array, each_field)), model)
    for state, vector, covariance in zip(states, boundary.vector, boundary.covariance, strict=True):
        _amend(vector, covariance, state, boundary.layout)
    return Descent(model.gains, boundary)


def _outcome(state: State, model: SlotModel) -> tuple[object, ...]:
    """The fields of `_Outcome` for one step."""
    x, P = state.belief
    if model.common.offsets:
        x, P = model.common.offsets.best_estimate(state.belief)
    unknown = model.unknown.for_band(x)
    if model.common.unseen_scale != 1:
        unknown = [model.common.unseen_scale * each for each in unknown]
    return x, P, state.busbar.volts, [sd * sd for sd in state.busbar.sd], unknown, 1.0


def _boundary(outcome: _Outcome, model: SlotModel) -> Boundary:
    layout = model.common.area.layout
    # boundary = usual + H x, with the covariance H P Hᴴ
    departure, covariance = ackf.expect(Belief(outcome.x, outcome.P), model.boundary_rows)
    vector = model.usual_boundary + departure
    vector[..., layout.magnitudes] += outcome.volts
    widening = Widening(outcome.unknown, outcome.volts_variance, outcome.volts)
    return Boundary(layout, model.slot, vector, covariance, outcome.scale, widening)


def _amend(vector: Reals, covariance: Reals, state: State, layout: BoundaryLayout) -> None:
    """Two things are added to one step's new boundary, where they apply: the busbar's angles, and an outage."""
    busbar = state.busbar
    if any(busbar.quadrature_sd) or any(busbar.quadrature):
        vector[layout.quadratures] += busbar.quadrature
        covariance[layout.quadratures, layout.quadratures] += np.diag(busbar.quadrature_sd) ** 2
    if state.is_cut_off:  # the voltages stay, and nothing is drawn
        rest = slice(layout.voltage.stop, None)
        vector[rest] = 0
        covariance[rest] = 0
        covariance[:, rest] = 0
