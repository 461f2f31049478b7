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
    def __init__(self, grid: tuple[int, ...], group: list[GridSymmetry]) -> None:
        self.grid = grid
        steps = np.indices(grid).reshape(len(grid), -1).T
        # The shortest equivalent of each point, in steps along the axes.
        self.steps = steps - np.array(grid) * (2 * steps > grid)
        source, operation = np.arange(len(steps)), np.full(len(steps), -1)
        lowest = np.flatnonzero(reduce(np.minimum, (self.images(one.matrix) for one in group)) == source)
        for number, one in enumerate(group):
            images = flat_places(steps[lowest] @ one.matrix.T, grid)
            source[images], operation[images] = lowest, number
        operation[lowest] = -1
        self.first, self.star_of, sizes = np.unique(source, return_inverse=True, return_counts=True)
        self.weights, self.opposite = sizes / len(steps), flat_places(-steps, grid)
        self._relabelled = [
            (np.flatnonzero(operation == number), one)
            for number, one in enumerate(group)
            if (one.order != np.arange(len(one.order))).any() or (one.signs < 0).any()
        ]

    def __len__(self) -> int:
        return len(self.first)

    def images(self, matrix: Array) -> Array:
        return flat_places(self.steps @ matrix.T, self.grid)

    def unfolded(self, values: Array, legs: int = 0) -> Array:
        """From [star, ...] to [point, ...]."""
        found = values.take(self.star_of, axis=0)
        for points, (_, order, signs) in self._relabelled if legs else ():
            entries = np.ravel_multi_index(np.ix_(*[order] * legs), (len(order),) * legs).ravel()
            part = found[points].reshape(len(points), *values.shape[1:-legs], len(entries)).take(entries, axis=-1)
            part *= reduce(np.kron, [signs] * legs)
            found[points] = part.reshape(len(points), *values.shape[1:])
        return found


class Zone:
    """The grid starts at k = 0. So the first star is that point, or R = 0, alone."""

    def __init__(self, samples: Samples, dispersion: Dispersion) -> None:
        self.dispersion, self.grid = dispersion, dispersion.grid or ()
        self.orbitals, sides = dispersion.hopping.shape[1], np.array(self.grid)
        group = list(symmetries(samples, dispersion, np.eye(self.orbitals)[None]))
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
        return np.asarray(self.fourier(self.vectors.unfolded(values, legs), to_momenta=True)[self.momenta.first])

    def to_vectors(self, values: Array, legs: int = 0) -> Array:
        return np.asarray(self.fourier(self.momenta.unfolded(values, legs), to_momenta=False)[self.vectors.first])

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
