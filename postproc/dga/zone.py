"""Functions on a grid of momenta, or on its lattice vectors R, stored at one point of each star.

    f(k) = Sum_R exp(2 pi i k.R) f(R)

A star is a set of points that symmetry relates. An array is [star, ...], and its last `legs` axes are orbitals, which
a symmetry may permute.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from ..base.arrays import Array
from ..ladder.lattice_bubble import Dispersion
from ..ladder.point_group import GridSymmetry, flat_places, symmetries
from ..vertex.samples import Samples

PHASES_AT_ONCE = 1 << 21  # 32 MB


class Stars:
    """`group` starts with the identity. An entry is a flat index of the `legs` orbitals of a function."""

    def __init__(self, grid: tuple[int, ...], group: list[GridSymmetry]) -> None:
        self.grid, self._group = grid, group
        steps = np.indices(grid).reshape(len(grid), -1).T
        # The shortest equivalent of each point, in steps along the axes.
        self.steps = steps - np.array(grid) * (2 * steps > grid)
        source, self._operation = np.arange(len(steps)), np.zeros(len(steps), dtype=int)
        lowest = np.flatnonzero(reduce(np.minimum, (self.images(one.matrix) for one in group)) == source)
        for number, one in reversed(list(enumerate(group))):
            images = self.images(one.matrix, lowest)
            source[images], self._operation[images] = lowest, number
        self.first, self.star_of, sizes = np.unique(source, return_inverse=True, return_counts=True)
        self.weights, self.opposite = sizes / len(steps), flat_places(-steps, grid)
        self._images = np.transpose([self.images(one.matrix, self.first) for one in group])
        self._relabelled = {legs: _relabelled(group, legs) for legs in (2, 4)}

    def __len__(self) -> int:
        return len(self.first)

    def images(self, matrix: Array, points: Array | slice = slice(None)) -> Array:
        return flat_places(self.steps[points] @ matrix.T, self.grid)

    def unfolded(self, values: Array, legs: int = 0, chosen: Array | None = None) -> Array:
        """From [star, ..., *orbitals] to [point, entry, ...] for the chosen entries, by default those that give all
        others by symmetry. With no legs there is no axis of entries.
        """
        if not legs:
            return values.take(self.star_of, axis=0)
        entries, signs = self._relabelled[legs]
        chosen = np.unique(entries.argsort().min(axis=0)) if chosen is None else chosen
        by_entry = np.moveaxis(values.reshape(*values.shape[:-legs], -1), -1, 1).copy()
        return _signed(
            by_entry[self.star_of[:, None], entries[:, chosen][self._operation]], signs[:, chosen][self._operation]
        )

    def folded(self, values: Array, legs: int = 0, *, opposite: bool = False) -> Array:
        """The inverse of `unfolded`. With `opposite`, the values are those at minus the first point of each star."""
        images = self.opposite[self._images] if opposite else self._images
        if not legs:
            return np.asarray(values[images[:, 0]])
        entries, signs = self._relabelled[legs]
        operations, sources = entries.argsort().argmin(axis=0), entries.argsort().min(axis=0)
        found = values[images[:, operations], np.unique(sources, return_inverse=True)[1]]
        found = np.moveaxis(_signed(found, signs[None, operations, sources]), 1, -1)
        return found.reshape(*found.shape[:-1], *[len(self._group[0].order)] * legs)


def _relabelled(group: list[GridSymmetry], legs: int) -> tuple[Array, Array]:
    """Each as [symmetry, e], such that f_e(S p) = signs[e] f_entries[e](p)."""
    numbers = np.arange(len(group[0].order) ** legs).reshape([len(group[0].order)] * legs)
    entries = [numbers[np.ix_(*[one.order] * legs)].ravel() for one in group]
    return np.array(entries), np.array([reduce(np.kron, [one.signs] * legs) for one in group])


def _signed(values: Array, signs: Array) -> Array:
    """In place, for signs that go with the first two axes."""
    if (signs < 0).any():
        values.T[...] *= signs.T
    return values


class Zone:
    """The grid starts at k = 0. So the first star is that point, or R = 0, alone."""

    def __init__(self, samples: Samples, dispersion: Dispersion) -> None:
        self.dispersion, self.grid = dispersion, dispersion.grid or ()
        self.orbitals, sides = dispersion.hopping.shape[1], np.array(self.grid)
        identity = GridSymmetry(np.eye(3, dtype=int), np.arange(self.orbitals), np.ones(self.orbitals, dtype=int))
        group = [identity, *symmetries(samples, dispersion, np.eye(self.orbitals)[None])]
        # The maps of R that keep k.R.
        self.maps = [np.rint(np.linalg.inv(one.matrix * sides / sides[:, None]).T).astype(int) for one in group]
        self.momenta = Stars(self.grid, group)
        self.vectors = Stars(self.grid, [one._replace(matrix=map_) for one, map_ in zip(group, self.maps, strict=True)])
        self.hopping = dispersion.hopping[self.momenta.first]

    def fourier(self, values: Array, *, to_momenta: bool) -> Array:
        """Of [point, ...], on the whole grid."""
        from scipy import fft

        axes = [axis for axis, side in enumerate(self.grid) if side > 1]
        on_grid = values.reshape(*self.grid, -1)
        return np.asarray((fft.ifftn if to_momenta else fft.fftn)(on_grid, axes=axes, norm="forward")).reshape(
            values.shape
        )

    def to_momenta(self, values: Array, legs: int = 0) -> Array:
        return self.momenta.folded(self.fourier(self.vectors.unfolded(values, legs), to_momenta=True), legs)

    def to_vectors(self, values: Array, legs: int = 0) -> Array:
        return self.vectors.folded(self.fourier(self.momenta.unfolded(values, legs), to_momenta=False), legs)

    def interpolated(self, values: Array, k: Array) -> Array:
        """From [R, column] on the whole grid to [k, column], for any momenta as [k, 3]."""
        if self.dispersion.takes_fft(k):
            return np.asarray(self.fourier(values, to_momenta=True)[self.dispersion.places_on_grid(k)])
        parts = np.array_split(k, 1 + len(k) * len(values) // PHASES_AT_ONCE)
        return np.concatenate([self.dispersion.phases(-part).T @ values for part in parts])

    def from_coarser(self, coarser: Zone, values: Array) -> Array:
        """From [R, ...] on the whole of a coarser grid to the same on this one. An R on its edge counts half."""
        steps, sides = self.vectors.steps, np.array(coarser.grid)
        shares = np.where(sides == self.grid, 1.0, (1 + np.sign(sides - 2 * abs(steps))) / 2).prod(axis=1)
        return np.asarray((values[flat_places(steps, coarser.grid)].T * shares).T)
