"""Names for the array types that the packages exchange."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating[Any]]
Phasors = NDArray[np.inexact[Any]]
Indices = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

#: Unit phasors of phases 1, 2 and 3 at the busbar. Meters give no voltage angles, so they are taken as 120° apart.
ROTATION: Phasors = np.exp(-2j * np.pi / 3 * np.arange(3))
