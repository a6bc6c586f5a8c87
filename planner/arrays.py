"""The array types that solvers pass around."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def mask_of(members: Collection[int] | Indices, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[np.fromiter(members, np.int64, len(members))] = True
    return mask
