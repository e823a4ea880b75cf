"""Names for the array types that the packages exchange, and the ways to lay out a vector."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating[Any]]
Phasors = NDArray[np.inexact[Any]]
Indices = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]

#: Where phasors are held as real numbers, each real part is followed by its imaginary part.
REAL = slice(0, None, 2)
IMAGINARY = slice(1, None, 2)


def blocks(*sizes: int, start: int = 0) -> list[slice]:
    """The slices of consecutive parts of a vector."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


def in_parts(rows: Phasors) -> Phasors:
    """Turn the rows h of phasors h·x into twice as many, so that Re(h·x) gives each real and then imaginary part."""
    parts = np.empty((2 * len(rows), rows.shape[1]), complex)
    parts[REAL] = rows
    parts[IMAGINARY] = -1j * rows
    return parts


def nan_to_zero(values: Reals) -> Reals:
    """np.nan_to_num also looks for infinities, which makes it five times as slow on a few values."""
    return np.where(np.isnan(values), 0.0, values)
