"""The k sum of a cell with many bands, of which only the first interact.

Four things keep it cheap. The other bands are diagonalized once, and folded into the sites. Time reversal gives -k
from k. Higher frequencies get coarser grids. And a small change of mu is followed by the derivative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array
from .crystal import coarser, hamiltonians_in, spin_sectors
from .lattices import Lattice, TightBindingLattice

_CHUNK = 1 << 16  # complex numbers in the working arrays, which should stay in the cache
_COARSER = 0.7  # each grid over the one before, a side
_FEW_POINTS = 64  # a coarser grid than this would save next to nothing


class LocalGreen(NamedTuple):
    """Means over k, with a first axis over the frequencies. The traces are over all bands."""

    green: Array  # over the flavors of the sites
    trace: Array
    squared_trace: Array  # of G_k^2, which is the derivative by -mu


class _Sums(NamedTuple):
    green: Array
    squared: Array
    trace: Array
    squared_trace: Array


def _inverse(matrices: Array) -> Array:
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices))


def _trace_of_product(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("...ij,...ji->...", left, right))


class _Folded:
    """G over the first `size` rows is (z - potential - H_11 - K_1)^-1, with K_p = H_12 (z - H_22)^-p H_21."""

    def __init__(self, hamiltonians: Array, weights: Array, size: int) -> None:
        self._own, self._weights = hamiltonians[:, :size, :size], weights
        self._energies, states = np.linalg.eigh(hamiltonians[:, size:, size:])
        self._couplings = (hamiltonians[:, :size, size:] @ states).swapaxes(1, 2)

    def __call__(self, z: Array, potential: Array) -> _Sums:
        size, others = potential.shape[-1], self._energies.shape[1]
        zeta = z[:, None, None] * np.eye(size) - potential
        sums = _Sums(np.zeros_like(zeta), np.zeros_like(zeta), np.zeros_like(z), np.zeros_like(z))
        step = max(1, _CHUNK // max(size**2 * max(len(z), others), len(z) * others))
        for start in range(0, len(self._weights), step):
            points = slice(start, start + step)
            for total, values in zip(sums, self._at(points, z, zeta), strict=True):
                total += np.tensordot(self._weights[points], values, axes=1)
        return sums

    def _at(self, points: slice, z: Array, zeta: Array) -> _Sums:
        """With one more axis, over these points."""
        inverse = zeta - self._own[points, None]
        if not self._energies.size:
            green = _inverse(inverse)
            squared = green @ green
            return _Sums(green, squared, np.einsum("knii->kn", green), np.einsum("knii->kn", squared))
        poles, couplings = 1 / (z[:, None] - self._energies[points, None]), self._couplings[points]
        projectors = (couplings[..., None] * couplings[..., None, :].conj()).reshape(*couplings.shape[:2], -1)
        squares = poles * poles
        first, second, third = (
            (power @ projectors).reshape(inverse.shape) for power in (poles, squares, squares * poles)
        )
        green = _inverse(inverse - first)
        weighted = green + green @ second
        trace = poles.sum(axis=2) + np.einsum("knii->kn", weighted)
        squared_trace = (
            squares.sum(axis=2) + _trace_of_product(weighted, weighted) + 2 * _trace_of_product(green, third)
        )
        return _Sums(green, weighted @ green, trace, squared_trace)


class _Grid:
    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self._folded: dict[tuple[int, bool], _Folded] = {}
        self._opposite: Array | None = None  # the place of -k, if H is its transpose there
        if isinstance(lattice, TightBindingLattice):
            steps = np.indices(tuple(lattice.grid)).reshape(3, -1).T + np.rint(2 * lattice.origin * lattice.grid)
            opposite = np.ravel_multi_index(tuple(-steps.astype(int).T), tuple(lattice.grid), mode="wrap")
            values = lattice.hamiltonians
            if np.abs(values[opposite] - values.swapaxes(1, 2)).max() < 1e-12 * np.abs(values).max():
                self._opposite = opposite

    def __call__(self, z: Array, potential: Array) -> _Sums:
        found = _Sums(*np.zeros((2, *potential.shape), dtype=complex), *np.zeros((2, len(z)), dtype=complex))
        for sector, equal in spin_sectors(self.lattice, potential):
            part = self._in_sector(sector, z, potential[:, sector, sector])
            for spin in equal:
                found.green[:, spin, spin], found.squared[:, spin, spin] = part[:2]
                found.trace[:] += part.trace
                found.squared_trace[:] += part.squared_trace
        return found

    def _in_sector(self, sector: slice, z: Array, potential: Array) -> _Sums:
        is_symmetric = np.abs(potential - potential.swapaxes(1, 2)).max() <= 1e-13 * np.abs(potential).max()
        key = size, halved = potential.shape[-1], bool(is_symmetric and self._opposite is not None)
        if key not in self._folded:
            weights = self.lattice.weights
            if halved and self._opposite is not None:
                weights = weights * (1 + np.sign(self._opposite - np.arange(len(weights))))
            self._folded[key] = _Folded(hamiltonians_in(self.lattice, sector)[weights > 0], weights[weights > 0], size)
        found = self._folded[key](z, potential)
        if not halved:
            return found
        green, squared = ((matrices + matrices.swapaxes(1, 2)) / 2 for matrices in found[:2])
        return found._replace(green=green, squared=squared)


class CellSum:
    """Of G_k = (z - potential - H_k)^-1. z is [n], and the potential is [n, i, j] over the flavors of the sites."""

    def __init__(self, lattice: Lattice) -> None:
        self._grids, self._precision = [_Grid(lattice)], 0.0
        self._lowest = [0.0]  # the frequency from which on each grid serves
        self._last: tuple[Array, Array, _Sums] | None = None

    def economise(self, z: Array, potential: Array, precision: float) -> None:
        """From now on, allow this relative error in Delta, and as much in the filling. The arguments are typical."""
        self._precision, lattice = precision, self._grids[0].lattice
        tried = np.unique(np.geomspace(1, len(z), 10).round().astype(int)) - 1
        z, potential = z[tried], potential[tried]
        exact = self._grids[0](z, potential)
        inverse = np.linalg.inv(exact.green)
        delta = np.abs(z[:, None, None] * np.eye(inverse.shape[1]) - potential - inverse - self._mean(inverse.shape[1]))
        factor = _COARSER
        while isinstance(lattice, TightBindingLattice) and len(self._grids[-1].lattice.weights) > _FEW_POINTS:
            found = (grid := _Grid(coarser(lattice, factor)))(z, potential)
            errors = np.abs(np.linalg.inv(found.green) - inverse).max(axis=(1, 2))
            # Far out, rounding in z - 1 / G is all that is left of the error.
            is_good = errors <= precision * delta.max(axis=(1, 2)) + 1e-13 * np.abs(z)
            is_good &= np.abs(found.trace - exact.trace) * z.imag <= precision
            if not is_good[-1]:
                break
            self._grids.append(grid)
            self._lowest.append(max(self._lowest[-1], z.imag[np.flatnonzero(~is_good).max(initial=-1) + 1]))
            factor *= _COARSER

    def _mean(self, size: int) -> Array:
        return self._grids[0].lattice.local_levels[:size, :size]

    def lattices(self, nu: Array) -> list[Lattice]:
        """The one that serves each frequency."""
        return [self._grids[level].lattice for level in self._levels(nu)]

    def _levels(self, nu: Array) -> Array:
        return np.asarray(np.searchsorted(self._lowest, nu, side="right") - 1)

    def __call__(self, z: Array, potential: Array) -> LocalGreen:
        if self._last and np.array_equal(self._last[1], potential) and np.array_equal(self._last[0].imag, z.imag):
            shift, last = (z - self._last[0]).real, self._last[2]
            if (np.abs(shift).max() * np.abs(last.squared).max()) ** 2 <= self._precision * np.abs(
                last.green
            ).max() ** 2:
                green = last.green - shift[:, None, None] * last.squared
                return LocalGreen(green, last.trace - shift * last.squared_trace, last.squared_trace)
        levels = self._levels(z.imag)
        parts = [self._grids[level](z[levels == level], potential[levels == level]) for level in np.unique(levels)]
        order = np.argsort(np.argsort(levels, kind="stable"))
        found = _Sums(*(np.concatenate(values)[order] for values in zip(*parts, strict=True)))
        self._last = z, potential, found
        return LocalGreen(found.green, found.trace, found.squared_trace)
