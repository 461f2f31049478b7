"""Type names for arrays, and Matsubara frequencies."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Component: TypeAlias = tuple[int, ...]
Terms: TypeAlias = list[tuple[complex, Component]]  # of a sum of components, each with its factor
# A tree of groups whose leaves are arrays, numbers and strings: what HDF5 holds without pickle.
Tree: TypeAlias = Mapping[str, object]


def fermionic(n: ArrayLike, beta: float) -> Array:
    """nu_n = (2n + 1) pi / beta"""
    return np.asarray((2 * np.asarray(n, dtype=float) + 1) * np.pi / beta)


def bosonic(m: ArrayLike, beta: float) -> Array:
    """w_m = 2m pi / beta"""
    return np.asarray(2 * np.asarray(m, dtype=float) * np.pi / beta)


def hermitian_parts(matrices: Array) -> tuple[Array, Array]:
    """Hermitian A and B with matrices = A + iB."""
    adjoint = matrices.conj().swapaxes(-1, -2)
    return (matrices + adjoint) / 2, (matrices - adjoint) * -0.5j


def occupations_of(flavors: int) -> Array:
    """[Fock state, flavor]: bit i of the number of a state is the occupation of flavor i."""
    return np.asarray((np.arange(1 << flavors)[:, None] >> np.arange(flavors)) & 1)
