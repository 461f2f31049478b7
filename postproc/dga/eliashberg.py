"""The linearised Eliashberg equation of one band, with k for momentum and frequency:

    eigenvalue gap(k) = - 1 / beta Sum_nu' < Gamma(k, k') G(k') G(-k') gap(k') >

For x = sqrt(G G / beta) gap its matrix is real and symmetric. Vectors are [k, n] on the whole grid, for n >= 0.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array
from ..base.progress import progress
from .pairing_vertex import PairingVertex
from .rows import SMALL
from .zone import Zone

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

PARITIES = {"even": 1, "odd": -1}
# Of the eigenvector. The eigenvalue is then good to the square of it.
PRECISION = 1e-8
# Of the change of the gap in each row, which only enters its error.
ERROR_PRECISION = 1e-4
WAVES = "spdfghiklm"
NEGLIGIBLE = 1e-4  # of a vector or a moment that symmetry would make zero


class Sector:
    """The leading solution among singlet or triplet gaps that are even or odd in frequency.

    Where several are equal by symmetry, it is the one nearest to the `guess`, a gap of about the size 1 as [k, n].
    """

    def __init__(self, vertex: PairingVertex, channel: str, frequency: str, guess: Array | None = None) -> None:
        from scipy.sparse.linalg import eigsh

        self._vertex, self._channel, self._parity, self.zone = vertex, channel, PARITIES[frequency], vertex.zone
        # By Pauli's principle a singlet gap is even under k -> -k with nu -> -nu, and a triplet gap is odd.
        self._momentum_parity = self._parity * (1 if channel == "singlet" else -1)
        self._estimate, roots = self._matrix(0), self._roots(0)
        start = np.random.default_rng(0).normal(size=roots.shape)
        if guess is not None:
            start = (guess + NEGLIGIBLE * start) * roots
        self.skipped = self._divergences()
        values, vectors = eigsh(
            self._operator(self._estimate), 1 + self.skipped, which="LA", v0=start.ravel(), tol=PRECISION
        )
        # The solutions that belong to divergences are those that lie most on one site.
        on_site = np.linalg.norm(
            (vectors.T.reshape(-1, *roots.shape) / roots).mean(axis=1) * roots.mean(axis=0), axis=1
        )
        chosen = int(on_site.argmin())
        self._value, self._x = float(values[chosen]), vectors[:, chosen].reshape(roots.shape)
        if guess is None:
            self._x = self._mirrored(self._x)
        # The sign is that of the guess, or else such that the gap is positive where it first gets large.
        lowest = self._x[:, 0]
        sign = lowest[np.argmax(abs(lowest) > abs(lowest).max() / 2)] if guess is None else np.vdot(start, self._x)
        self._x *= np.copysign(1 / np.linalg.norm(self._x), sign)
        self.gap = self._x / roots
        # What each row makes of x, as far as it differs from the estimate.
        unchanged = self._estimate(self._x)
        self._changes = [self._matrix(row)(self._x) - unchanged for row in progress(range(len(vertex.weights)), "rows")]
        self.eigenvalues = self._value + np.array([np.vdot(self._x, change) for change in self._changes])

    def _roots(self, row: int) -> Array:
        return np.sqrt(self.zone.momenta.unfolded(self._vertex.weights[row]))

    def _matrix(self, row: int) -> Callable[[Array], Array]:
        zone, roots = self.zone, self._roots(row)
        vertex = zone.vectors.unfolded(self._vertex.on_vectors(row, self._channel, self._parity))

        def apply(x: Array) -> Array:
            pairs = zone.fourier(roots * (x + self._momentum_parity * x[zone.momenta.opposite]) / 2, to_momenta=False)
            # Real and imaginary parts side by side, so that the vertex stays real.
            scattered = (vertex @ pairs.view(float).reshape(*pairs.shape, 2)).view(complex)[..., 0]
            return np.asarray(-roots * zone.fourier(scattered, to_momenta=True).real)

        return apply

    def _operator(self, apply: Callable[[Array], Array]) -> LinearOperator:
        from scipy.sparse.linalg import LinearOperator

        points, frequencies = len(self.zone.momenta.opposite), self._vertex.count + 1
        size = points * frequencies
        return LinearOperator((size, size), lambda x: apply(x.reshape(points, frequencies)).ravel(), dtype=float)

    def _divergences(self) -> int:
        """An impurity cannot be a superconductor. Its eigenvalues above 1 have come through a divergence of Gamma."""
        roots = np.sqrt(self._vertex.local_weights)
        values = np.linalg.eigvalsh(-self._vertex.local(0, self._parity) * np.outer(roots, roots))
        return int((values > 1).sum()) if self._momentum_parity > 0 else 0

    def _mirrored(self, x: Array) -> Array:
        """Of solutions that are equal by symmetry, one that is even in y and z: p_x rather than a mixture."""
        for matrix in np.diag([1, 1, -1]), np.diag([1, -1, 1]):
            if any(np.array_equal(matrix, one) for one in self.zone.maps):
                even = x + x[self.zone.momenta.images(matrix)]
                x = even if np.linalg.norm(even) > NEGLIGIBLE * np.linalg.norm(x) else x
        return x

    def gaps(self) -> Array:
        """[row, k, n]. The change of x solves (eigenvalue - matrix) dx = dmatrix x, among vectors orthogonal to x."""
        from scipy.sparse.linalg import minres

        x = self._x
        operator = self._operator(lambda v: self._value * v - self._estimate(v) + self._value * np.vdot(x, v) * x)
        found = []
        for row, change in enumerate(progress(self._changes, "errors of the gap")):
            source = (change - np.vdot(x, change) * x).ravel() / SMALL
            found.append(
                (x + SMALL * minres(operator, source, rtol=ERROR_PRECISION)[0].reshape(x.shape)) / self._roots(row)
            )
        return np.array(found)


def symmetry_name(gap: Array, zone: Zone) -> str:
    """Such as "d (x^2 - y^2)": the lowest polynomial that the gap, as [k], overlaps on the star where it is largest.

    x, y and z count lattice vectors. The degree, and so the letter, does not depend on how those were chosen.
    """
    on_vectors, stars = zone.fourier(gap, to_momenta=False), zone.vectors
    points = np.flatnonzero(stars.star_of == stars.star_of[abs(on_vectors).argmax()])
    # The gap is even or odd in k, so one of the two parts vanishes.
    values, steps = (on_vectors.real - on_vectors.imag)[points], stars.steps[points]
    for degree, wave in enumerate(WAVES):
        monomials = list(combinations_with_replacement(range(3), degree))
        terms = np.array([values * steps[:, list(axes)].prod(axis=1) for axes in monomials])
        moments = terms.sum(axis=1)
        kept = np.flatnonzero(abs(moments) > NEGLIGIBLE * abs(terms).sum(axis=1).max())
        if len(kept):
            words = [_term(moments[place] / moments[kept[0]], monomials[place]) for place in kept]
            return f"{wave} ({' '.join(words).removeprefix('+ ')})" if degree else wave
    return f"higher than {WAVES[-1]}"


def _term(factor: float, axes: tuple[int, ...]) -> str:
    powers = "".join("xyz"[axis] + f"^{axes.count(axis)}" * (axes.count(axis) > 1) for axis in sorted(set(axes)))
    size = f"{abs(factor):.2g}"
    return f"{'+' if factor > 0 else '-'} {size * (size != '1')}{powers}"
