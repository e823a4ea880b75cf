"""The real things that look like a faulty CT. Any of them may hold together with any wiring.

Each is a load of uncertain size, which history does not expect. Its size is a half-normal guess: a mean, with as much
spread. Its Q is small, whereas a CT scales P and Q alike.
"""

from itertools import product

import numpy as np

from agent.arrays import Mask, Reals
from agent.diagnosis.expected import MeterModel, as_parts
from agent.loads.history import REACTIVE_RATIO

#: More load on a phase is a charger or a heater, or several on a large phase: so many amperes, and a share of its load.
DEVICE_AMPERES = 10.0
DEVICE_SHARE = 0.3
DEVICE_RATIO = 0.1  # its Q over P: chargers have none, and motors 0.5
DEVICE_RATIO_SD = 0.2
ROOFS_RATIO_SD = 0.7  # Q over P of new inverters, which may absorb much at low power
ROOFS_DIFFER = 0.5  # between phases, as a share of the new generation
#: Where nothing fits, P may be off by this many times the load and one charger, and Q by half of that.
ANYTHING = 2.0
CHARGER = 32.0  # amperes

# Costs: see `odds.py`
MORE_COST = 2.0  # on most streets, some phase has such a device every night
LESS_COST = 7.0  # a battery that exports, or a part of a phase that is switched off
NEW_ROOFS_COST = 6.0
PLANT_COST = 6.0  # one three-phase customer of the size of the whole street, with any P and Q
MISFIT_COST = 12.0
END_COST = 1.0


class Rivals:
    """Each is a set of parts: more load on a phase, less on a phase, new roofs, a plant, and the misfits.

    The first is empty. A misfit is an overload of one phase, or anything on all.
    """

    def __init__(self, phases: int) -> None:
        each_alone = np.eye(3 * phases + 3)
        sets = [
            [*more, *[0] * phases, roofs, *[0] * (phases + 2)] for *more, roofs in product((0, 1), repeat=phases + 1)
        ]
        self._parts = np.vstack([sets, each_alone[phases : 2 * phases], each_alone[-2 - phases :]])
        self.is_misfit: Mask = self._parts[:, -1 - phases :].sum(axis=1) > 0

        starting = np.repeat(
            [MORE_COST, LESS_COST, NEW_ROOFS_COST, PLANT_COST, MISFIT_COST], [phases, phases, 1, 1, phases + 1]
        )
        change = self._parts - self._parts[:, None]
        #: (from, to)
        self.costs: Reals = (change > 0) @ starting + END_COST * (change < 0).sum(axis=2)

    def in_slot(self, model: MeterModel) -> tuple[Reals, Reals]:
        """What each rival adds to the mean of the currents, and to their covariance."""
        devices = np.diag(DEVICE_AMPERES + DEVICE_SHARE * model.load)[..., None]
        roofs = np.column_stack([-model.new_roofs, ROOFS_DIFFER * np.diag(model.new_roofs)])
        anything = np.diag(ANYTHING * (model.load + CHARGER))
        # The first column of each part's root is also its mean.
        roots = [
            *(np.hstack([(1 + 1j * DEVICE_RATIO) * each, 1j * DEVICE_RATIO_SD * each]) for each in devices),
            *(np.hstack([-each, 1j * DEVICE_RATIO_SD * each]) for each in devices),
            np.hstack([roofs, 1j * ROOFS_RATIO_SD * roofs]),
            np.outer(np.full(len(devices), model.load.mean()), [0, 1, 1j]),
            *(np.hstack([(1 + 1j * REACTIVE_RATIO) * each, 1j * DEVICE_RATIO * each]) for each in anything[..., None]),
            np.hstack([0 * devices[0], anything, 0.5j * anything]),
        ]
        in_parts = [as_parts(root) for root in roots]
        means = np.array([root[:, 0] for root in in_parts])
        covariances = np.array([root @ root.T for root in in_parts])
        return self._parts @ means, np.tensordot(self._parts, covariances, 1)
