"""The estimators know a network only through its linear model, so one built by nodal analysis serves them too."""

import numpy as np
import pytest

from agent.estimation.area import build_areas
from agent.estimation.learned.method import LearnedMethod
from agent.estimation.paper.method import PaperMethod
from agent.loads.prior import Prior
from agent.loads.yesterday import Changes, Yesterday
from agent.measurements.meter import Metered
from agent.measurements.observe import Observations, Sensed
from agent.network.flow import power_flow
from agent.network.linear import Connection, LinearModel, Point, Response
from agent.network.supply import Supply

CHAIN, RING = [(0, 1), (1, 2), (2, 3)], [(0, 1), (1, 2), (2, 3), (3, 0)]
SHAPES = {
    "single phase": (Supply(230, (1,), (0,)), CHAIN, [1, 1, 1]),
    "split phase": (Supply(120, (1, 2), (0, 180)), CHAIN, [1, 12, 2]),
    "ring with a customer between two phases": (Supply(230), RING, [1, 23, 2]),
}
OHMS = 0.03 + 0.01j  # of each conductor of each line


def nodal_model(supply, lines, phases):
    """One customer at each of the buses 1 to 3. Every conductor, the neutral too, has the same admittance matrix."""
    incidence = np.array([np.eye(4)[start] - np.eye(4)[end] for start, end in lines])
    impedance = np.linalg.inv((incidence.T @ incidence / OHMS)[1:, 1:])
    live = supply.signs(phases)
    signs, frames = np.column_stack([live, -live.sum(axis=1)]), supply.frames(phases)
    per_ampere = -impedance * (signs @ signs.T) * frames / frames[:, None]
    per_volt = np.column_stack([live * supply.phase_frames / frames[:, None], np.zeros(3)])
    voltage = Response(per_ampere, per_volt)
    connections = tuple(Connection(f"house {bus}", str(bus), phase) for bus, phase in enumerate(phases, 1))
    points = tuple(Point(each.bus, each.phase) for each in connections)
    return LinearModel("0", supply, connections, np.zeros(3), (), points, voltage, (), voltage.rows(slice(0)))


@pytest.mark.parametrize("method", ["learned", "paper"])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_methods_follow_a_load_flow(shape, method):
    model = nodal_model(*SHAPES[shape])
    areas, _ = build_areas([model], [], {"1", "2", "3"})
    usual, nothing = np.tile([2000.0, 4000, 3000], (48, 1)), np.zeros(48)
    prior = Prior(model.customers, usual, (usual / 2) ** 2, nothing, np.full(3, 0.3), np.zeros(3), nothing, nothing)
    changes = Changes(np.zeros((0, 3)), (usual[0] / 2) ** 2)
    solver = (
        LearnedMethod(areas, prior)
        if method == "learned"
        else PaperMethod(areas, Yesterday(prior, changes, changes, np.full(3, 0.3), np.full(3, 0.02)))
    )

    (flow,) = power_flow([model], model.customers, 1.5 * (1 + 0.3j) * usual[:1].T).values()
    true, current = model.voltage.at(*flow)[:, 0], np.tile((model.inflow @ flow.currents).T, (20, 1))
    busbar, small = np.full(current.shape, model.supply.voltage), np.full(current.shape, 0.05)
    meter = Metered(busbar, small, current, small, small, small * np.inf, np.zeros((20, 0)), [()] * 20, [{}] * 20)
    solver.begin(0)
    top, layers, *_ = solver.run(Observations([60] * 20, meter, np.zeros(20, int), [Sensed()] * 20))

    drop = np.abs(model.nominal) - np.abs(true)
    assert drop.max() > 1
    assert np.abs(layers.voltages(top).phasors[-1] - true).max() < 0.08 * drop.max()
    # All that the customers draw, and the lines' losses, comes in at the busbar.
    assert (busbar[0] * current[0].real).sum() == pytest.approx(1.5 * usual[0].sum(), rel=0.05)
