"""What the filter predicts for the voltage sensors from everything but themselves. The network's test needs that.

The filter has fitted each sensor with departures of its own. Those come last in the order of `spreads.py`, so taking
their columns out of H leaves the prediction.
"""

import numpy as np

from agent.arrays import Reals
from agent.diagnosis.troubles import KnownLoads
from agent.estimation import ackf
from agent.estimation.learned.filter import State
from agent.estimation.learned.model import SlotModel


def sensed_voltages(state: State, model: SlotModel) -> Reals:
    """As a `Sample` has them, with their offsets."""
    return np.asarray(model.usual_voltages + model.voltage_rows.H.dot(state.belief.x).real)


def sensed_loads(state: State, model: SlotModel) -> KnownLoads:
    common = model.common
    layout = common.area.layout
    x = state.belief.x
    boundary = model.usual_boundary + model.boundary_rows.H.dot(x).real
    departure, covariance = ackf.expect(state.belief, model.voltage_rows)
    return KnownLoads(
        slot=model.slot,
        factors=boundary[layout.factors],
        volts=boundary[layout.voltage].view(complex) + state.busbar.volts + 1j * np.array(state.busbar.quadrature),
        currents=boundary[layout.current].view(complex),
        unknown=common.unseen_scale * np.array(model.unknown.by_phase(x)),
        drops=model.usual_voltages + departure - x[common.states.offset].real,
        covariance=covariance,
    )
