"""The vertex on large grids, plane by plane and one sample at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Terms
from ..base.progress import progress
from ..statistics.jackknife import ALL_ROWS, ESTIMATE, scaled, squared
from .full_vertex import Vertex
from .legs import leg_indices

SMALLEST_PLANE = 10_000  # points; fewer are quicker one by one
SPARSEST_PLANE = 16  # the points asked for must fill their rectangle to one part in this many


@dataclass(frozen=True)
class Plane:
    """The asymptotic or combined vertex for the consecutive indices n and n2, at one m."""

    vertex: Vertex
    terms: Terms
    notation: str
    n: Array
    n2: Array
    m: int
    combined: bool
    cutoff: float | None
    rows: int

    def _near(self, indices: Array) -> Array:
        return np.flatnonzero(abs(indices) <= self.vertex.reach)

    def sampler(self, rows: slice = ESTIMATE) -> Callable[[int], Array]:
        """A function from a position among these sample rows to the plane."""
        rests = []
        for sign, component in self.terms if self.combined else []:
            near, near2 = self._near(self.n), self._near(self.n2)
            grid = leg_indices(self.notation, self.n[near, None], self.n2[None, near2], np.array(self.m))
            kept = np.broadcast_to(self.vertex.kept(grid, component, self.cutoff), (len(near), len(near2)))
            where = tuple(positions[index] for positions, index in zip((near, near2), np.nonzero(kept), strict=True))
            legs = leg_indices(self.notation, self.n[where[0]], self.n2[where[1]], np.full_like(where[0], self.m))
            if len(where[0]):
                rests.append((where, scaled(sign, self.vertex.kept_rest(legs, component, rows))))

        plane = self.vertex.low_rank(self.terms, self.notation, self.n, self.n2, self.m).sampler(rows)

        def sample(row: int) -> Array:
            values = plane(row)
            for where, rest in rests:
                if rest is not None:
                    values[where] += rest[row]
            return values

        return sample

    def error(self) -> Array:
        sample, bins = self.sampler(ALL_ROWS), self.rows - 2
        value = sample(0)
        variance = squared(sample(self.rows - 1) - value)
        drift = np.zeros_like(value)
        for row in progress(range(1, 1 + bins), "bins of a plane of F"):
            deviation = sample(row) - value
            drift += deviation
            variance += squared(deviation) * ((bins - 1) / bins)
        variance -= squared(drift) * (max(bins - 1, 0) / max(bins, 1) ** 2)
        grid = leg_indices(self.notation, self.n[:, None], self.n2[None, :], np.array(self.m))
        for factor, component in self.terms if self.combined else []:
            variance += (abs(factor) * self.vertex.dropped(grid, component, self.cutoff)) ** 2
        return np.asarray(np.sqrt(np.maximum(variance, 0.0)))


def spanned(n: Array, n2: Array) -> tuple[Array, Array] | None:
    """The consecutive indices that span the points, if there are enough of them to be worth a plane."""
    count = np.broadcast(n, n2).size
    if count < SMALLEST_PLANE or (int(np.ptp(n)) + 1) * (int(np.ptp(n2)) + 1) > SPARSEST_PLANE * count:
        return None
    return np.arange(n.min(), n.max() + 1), np.arange(n2.min(), n2.max() + 1)


def pick(plane: Array, n: Array, n2: Array) -> Array:
    """The points (n, n2) from the plane that `spanned` them."""
    rows, columns = n - n.min(), n2 - n2.min()
    height, width = plane.shape
    whole = rows.shape == (height, 1) and columns.shape in ((width,), (1, width))
    if whole and (rows.ravel() == np.arange(height)).all() and (columns.ravel() == np.arange(width)).all():
        return plane
    return np.asarray(plane[rows, columns])
