"""The continuous rotations of the flavors that leave a model as it is, and what they make equal in G.

In a spherical shell they turn every orbital into every other, which no permutation does.
"""

from __future__ import annotations

import numpy as np

from ..postproc.base.arrays import Array
from .symmetry import TOLERANCE, Symmetry, connected_flavors

_ROUNDING = 1e3 * TOLERANCE  # in the vectors of a null space


def generators(symmetry: Symmetry, shift: Array) -> Array:
    """[generator, i, j]: a basis of the matrices X with which exp(X) keeps the model and a diagonal `shift`."""
    flavors = symmetry.flavors
    units = np.eye(flavors**2).reshape(-1, flavors, flavors)
    unequal = (shift[:, None] != shift) * units
    changes = np.concatenate([symmetry.changes_under(units), unequal.reshape(len(units), -1)], axis=1)
    return np.asarray(_null_combinations(changes).reshape(-1, flavors, flavors))


def flavors_turned_into_each_other(symmetry: Symmetry) -> Array:
    """[i, j]"""
    return connected_flavors(abs(generators(symmetry, np.zeros(symmetry.flavors))).max(axis=0) > _ROUNDING)


def mean_over_rotations(symmetry: Symmetry, shift: Array) -> Array | None:
    """The matrix that takes a flattened G_ij to its mean; None if the permutations leave nothing to gain."""
    flavors, found = symmetry.flavors, generators(symmetry, shift)
    units = np.eye(flavors**2).reshape(-1, 1, flavors, flavors)
    invariants = _null_combinations((found @ units - units @ found).reshape(len(units), -1))
    mean = invariants.T @ invariants.conj()
    symmetric = symmetry.symmetrize(units[:, 0]).reshape(mean.shape)
    if abs(symmetric @ mean.T - symmetric).max() < _ROUNDING:
        return None
    return np.where(abs(mean) > _ROUNDING, mean, 0)


def _null_combinations(rows: Array) -> Array:
    """Orthonormal coefficients with which the rows, whose entries are of order 1, add up to nothing."""
    triangle = np.linalg.qr(rows[:, rows.any(axis=0)].T, mode="r")
    _, sizes, vectors = np.linalg.svd(np.vstack([triangle, np.zeros((len(rows),) * 2)]), full_matrices=False)
    return np.asarray(vectors[sizes < 10 * TOLERANCE].conj())
