"""How much to make of a customer's report of its own power."""

import math
from typing import NamedTuple

import numpy as np

from agent.arrays import Phasors, Reals
from agent.estimation.learned.model import Measurement, Scalar, SlotModel
from agent.measurements.sensor import Sample

APPLIANCE_LASTS = 240.0  # seconds; most of what one home switches on is soon off again
LATE_NOISE = 2.0  # of the squared innovation: the home may have stopped that, and started something else


class WeighedReport(NamedTuple):
    scalar: Scalar
    change: Reals  # (summary, columns): what the customer may have done that the filter does not expect


def weigh_report(report: Sample, x: Phasors, model: SlotModel, phasors: Measurement | None) -> WeighedReport:
    """`phasors` are the transformer's currents at this step, which the filter has yet to take in.

    A late report is not carried forward as a sensor's sample is, since nothing else shows what one home has done since.
    """
    scalar = model.of_sample(report, model.common.usual_scale)
    innovation = scalar.value - float(scalar.row.dot(x[: len(scalar.row)]).real)
    moves = model.report_moves[report.signal] * innovation

    # The older it is, the less likely the home is still doing that.
    still = math.exp(-report.age / APPLIANCE_LASTS)
    scalar = scalar._replace(sd=math.sqrt(scalar.sd**2 + (1 - still) * LATE_NOISE * innovation**2))

    # It needs no gate if the transformer's currents have moved the same way, by at least half as much.
    if phasors and abs(innovation) > scalar.least_gate:
        implied = model.common.area.layout.summary_to_current @ moves[:, 0]
        seen = (phasors.y - phasors.rows.H.dot(x))[: len(implied)]
        if np.vdot(implied, seen).real > np.vdot(implied, implied).real / 2:
            scalar = scalar._replace(least_gate=math.inf)
    return WeighedReport(scalar, still * moves)
