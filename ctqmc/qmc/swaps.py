"""The relabelings of hybridized operators that the moves `swap` and `swap_stretch` try."""

import numpy as np

from ..kernels.problem import Hybridization
from ..postproc.base.arrays import Array


def involutions(flavors: int) -> Array:
    """Involutions of d and d+. The first three are repeated, to be tried as often as all the others together."""
    operators = np.arange(2 * flavors)
    orbital = operators % flavors // 2
    spin_flip, particle_hole = operators ^ 1, (operators + flavors) % (2 * flavors)
    others = []
    if flavors > 2:
        for a in range(flavors // 2):
            others += [np.where(orbital == a, swap, operators) for swap in (spin_flip, particle_hole)]
            others += [operators + 2 * (b - a) * ((orbital == a) * 1 - (orbital == b)) for b in range(a)]
    return np.array([operators, spin_flip, particle_hole] * max(1, len(others) // 3) + others)


def for_stretches(swaps: Array) -> Array:
    """The numbers of those that change something, and turn no d into a d+."""
    flavors = swaps.shape[1] // 2
    images = swaps[:, :flavors]
    return np.flatnonzero((images < flavors).all(axis=1) & (images != np.arange(flavors)).any(axis=1))


def keeps_bath(swap: Array, hybridization: Hybridization) -> bool:
    """Whether every matrix of Delta stays as it is, so that the chain need not compute any determinant."""
    images = swap[: len(swap) // 2]
    if (images >= len(images)).any():
        return False
    # Equal tables are stored once.
    return np.array_equal(hybridization.table_of[np.ix_(images, images)], hybridization.table_of)
