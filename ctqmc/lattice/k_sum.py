"""The local Green's function G = Sum_k w_k (zeta - H_k)^-1 of a lattice that is one site."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..impurity.interaction import with_spin
from ..postproc.base.arrays import Array
from .cell_sum import LocalGreen
from .lattices import Lattice

# Complex numbers in the working arrays, which should stay in the cache.
CHUNK = 1 << 15


def _merged(keys: Array, amounts: Array) -> tuple[Array, Array]:
    """One of each set of keys that agree to rounding, with the sum of their amounts."""
    flat = np.ascontiguousarray(keys).reshape(len(keys), -1).view(float)
    rounded = np.rint(flat * (1e12 / (np.abs(flat).max() or 1))).astype(np.int64)
    rows = rounded.view(np.dtype((np.void, rounded.strides[0]))).ravel()
    _, first, group = np.unique(rows, return_index=True, return_inverse=True)
    sums = np.zeros((len(first), *amounts.shape[1:]), dtype=amounts.dtype)
    np.add.at(sums, group, amounts)
    return keys[first], sums


def _invert_in_place(matrices: Array) -> None:
    """Gauss-Jordan on [a, b, k], many times faster than LAPACK on each small matrix.

    No pivoting is needed, since the anti-Hermitian part of zeta - H is positive definite.
    """
    for pivot, row in enumerate(matrices):
        inverse = 1 / row[pivot]
        row[pivot] = 1
        row *= inverse
        for index, other in enumerate(matrices):
            if index != pivot:
                factor = other[pivot].copy()
                other[pivot] = 0
                other -= factor * row


class _Block:
    """The sum for matrices of the size of H."""

    def __init__(self, hamiltonians: Array, weights: Array) -> None:
        self._hamiltonians, self._weights = _merged(hamiltonians, weights)

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """The distinct band energies, and the weighted projector on each."""
        energies, states = np.linalg.eigh(self._hamiltonians)
        projectors = np.einsum("k,kae,kbe->keab", self._weights, states, states.conj())
        return _merged(energies.ravel(), projectors.reshape(energies.size, -1))

    def __call__(self, zeta: Array) -> tuple[Array, Array]:
        size = zeta.shape[1]
        green, square = np.zeros(zeta.shape, dtype=complex), np.zeros(len(zeta), dtype=complex)
        if np.array_equal(zeta, zeta[:, :1, :1] * np.eye(size)):
            energies, projectors = self._bands
            traces = projectors[:, :: size + 1].real.sum(axis=1)
            for point, z in enumerate(zeta[:, 0, 0]):
                poles = 1 / (z - energies)
                green[point] = (poles.real @ projectors + 1j * (poles.imag @ projectors)).reshape(size, size)
                square[point] = poles**2 @ traces
            return green, square
        length = max(1024, CHUNK // size**2)
        for start in range(0, len(self._weights), length):
            hamiltonians = np.ascontiguousarray(self._hamiltonians[start : start + length].transpose(1, 2, 0), complex)
            weights = self._weights[start : start + length].astype(complex)
            for point, matrix in enumerate(zeta):
                work = matrix[:, :, None] - hamiltonians
                _invert_in_place(work)
                green[point] += work @ weights
                square[point] += ((work * work.swapaxes(0, 1)) @ weights).sum()
        return green, square


class KSum:
    """Equal H_k are summed once, equal spins once, and a zeta proportional to 1 needs no inversion."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._own = _Block(lattice.hamiltonians, lattice.weights)

    @cached_property
    def _both_spins(self) -> _Block:
        return _Block(with_spin(self._lattice.hamiltonians), self._lattice.weights)

    def __call__(self, zeta: Array) -> tuple[Array, Array]:
        """G as [n, i, j] and Sum_k w_k Tr G_k^2 as [n], for flavor matrices zeta as [n, i, j]."""
        if self._lattice.spinful:
            return self._own(zeta)
        if zeta[:, ::2, 1::2].any() or zeta[:, 1::2, ::2].any():
            return self._both_spins(zeta)
        up = self._own(zeta[:, ::2, ::2])
        down = up if np.array_equal(zeta[:, ::2, ::2], zeta[:, 1::2, 1::2]) else self._own(zeta[:, 1::2, 1::2])
        green = np.zeros(zeta.shape, dtype=complex)
        green[:, ::2, ::2], green[:, 1::2, 1::2] = up[0], down[0]
        return green, up[1] + down[1]


class SiteSum:
    """`KSum` in the terms of a `CellSum`."""

    def __init__(self, lattice: Lattice) -> None:
        self._k_sum = KSum(lattice)
        self._last: tuple[Array, LocalGreen] | None = None

    def __call__(self, z: Array, potential: Array) -> LocalGreen:
        zeta = z[:, None, None] * np.eye(potential.shape[1]) - potential
        # The last step of the search for mu has already done the sum that the impurity needs.
        if self._last is None or not np.array_equal(self._last[0], zeta):
            green, square = self._k_sum(zeta)
            self._last = zeta, LocalGreen(green, np.einsum("nii->n", green), square)
        return self._last[1]
