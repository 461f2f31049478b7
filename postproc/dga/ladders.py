"""The ladders of one bosonic frequency at all momenta, in the matrices of `ladder.matrices`.

The last frequency of a matrix stands for all those outside the window. There F is U + K1 + K2, so the last column of

    F(q) = (1 + F Y(q))^-1 F

is the three-leg vertex Lambda(q) times U, and the last entry of that is U - U chi(q) U. The model is real, so
G_ij(R, -nu) is the conjugate of G_ij(R, nu), and G_ij(-R) = G_ji(R).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.progress import progress
from ..data.baths import has_loop_noise
from ..ladder.matrices import EXPLICIT_TAIL, Ladder
from ..ladder.site_ladder import local_inverse
from ..vertex.samples import SPINS, Samples
from .rows import SMALL, Rows
from .zone import Zone

# The error of what is added for the frequencies outside a box, as a share of it. docs/dga.md checks it.
TAIL_ERROR = 0.3
# Momenta are solved in groups whose largest array has this many complex numbers, so that it stays in the cache.
GROUP_ENTRIES = 1 << 17
# With fewer in a group, a product with F takes longer to read F than to multiply.
FEWEST_MOMENTA = 8
# That holds all of F for one band with 32 bins and a box of 48.
KEPT_BYTES = 128 << 20


class Problem:
    """A DMFT solution on one grid. Ladders hold `half_width` frequencies on either side of both 0 and w."""

    def __init__(self, samples: Samples, zone: Zone, rows: Rows, half_width: int) -> None:
        self.samples, self.zone, self.rows, self.half_width = samples, zone, rows, half_width
        self.beta, self.orbitals = samples.correlators.beta, zone.orbitals
        # All pairs of orbitals on which the vertex acts.
        self.pairs = [(i, j) for i, j in product(range(self.orbitals), repeat=2)]
        same, opposite = (samples.correlators.interaction[::2, spin::2, ::2, spin::2].real for spin in (0, 1))
        self.bare = {
            spin: (same + sign * opposite).transpose(0, 2, 3, 1).reshape(len(self.pairs), -1)
            for spin, sign in zip(SPINS, (1, -1), strict=True)
        }
        self._vertices: dict[tuple[int, str], Array] = {}
        self._probes = {spin: _undone(bare, np.eye(self.orbitals).ravel()) for spin, bare in self.bare.items()}

    def estimate_on(self, zone: Zone) -> Problem:
        """The same on another grid, without errors."""
        other = Problem(self.samples, zone, Rows(1), self.half_width)
        other._vertices = self._vertices
        return other

    def vertex(self, m: int, spin: str) -> Array:
        """F as [row, size, size]. The first few are kept, since each is asked for several times."""
        if len(found := self._vertices.get((m, spin), np.empty(0))) < len(self.rows):
            ladder = Ladder(self.samples, "ph", self.pairs, m, self.half_width, spin)
            found = vertex_rows(ladder, self.rows).reshape(-1, ladder.size, ladder.size)
            found = (found + found.swapaxes(1, 2)) / 2  # as time reversal says, and noise does not
            if found.nbytes + sum(one.nbytes for one in self._vertices.values()) <= KEPT_BYTES:
                self._vertices[m, spin] = found
        return found[: len(self.rows)]

    def susceptibility(self, spin: str, limit: Array) -> Array:
        """Sum_ab chi_aabb, from the limit U - U chi U of a vertex as [..., pair, pair]."""
        return np.asarray((self.bare[spin] - limit).real @ self._probes[spin] @ self._probes[spin])

    def zeta(self, n: Array) -> Array:
        """G_k^-1 + hopping, as [row, n, i, j]."""
        return self.rows.of(local_inverse(self.samples, n)[..., ::2, ::2])

    def green_of(self, zeta: Array) -> Array:
        """From one row of zeta to G as [R, n, i, j]."""
        inverse = zeta - self.zone.hopping[:, None]
        return self.zone.to_vectors(1 / inverse if self.orbitals == 1 else np.linalg.inv(inverse), 2)

    @cached_property
    def _greens(self) -> list[Array]:
        return [self.green_of(zeta) for zeta in progress(self.zeta(np.arange(2 * self.half_width)), "rows of G")]

    def green(self, row: int, n: Array) -> Array:
        """[R, n, i, j]"""
        found = self._greens[row].take(np.maximum(n, -n - 1), axis=1)
        found.imag *= np.sign(n + 0.5)[:, None, None]
        return np.asarray(found)


def _undone(bare: Array, probe: Array) -> Array:
    found = np.linalg.lstsq(bare, probe, rcond=1e-10)[0]
    if not np.allclose(bare @ found, probe):
        raise InputError("DΓA needs an interaction that acts on the charge and on the spin of every orbital")
    return np.asarray(found)


def blockwise(left: Array, right: Array) -> Array:
    """The product of [..., pair, pair]. `@` is slow for matrices of one entry."""
    return np.asarray(left * right if left.shape[-1] == 1 else left @ right)


def vertex_times(vertex: Array, vectors: Array) -> Array:
    """F as [row, size, size] times [row, q, frequency, pair, column]."""
    columns = np.moveaxis(vectors, -1, 2)
    found = columns.reshape(len(vertex), -1, vertex.shape[-1]) @ vertex.swapaxes(1, 2)
    return np.moveaxis(found.reshape(columns.shape), 2, -1)


@dataclass(frozen=True, eq=False)
class Solved:
    """The ladder of one channel, for a group of momenta."""

    stars: slice
    vertex: Array  # F, as [row, size, size]
    bubble: Array  # Y, as [row, q, frequency, pair, pair]
    inverse: Array  # (1 + F Y)^-1 of the estimate, as [q, size, size]
    local_legs: Array  # R U, as [row, 1, frequency, pair, pair]
    legs: Array  # Lambda U, as [row, q, frequency, pair, pair]


class Transfer:
    """One bosonic frequency, with m >= 0."""

    def __init__(self, problem: Problem, m: int) -> None:
        self._problem, self.m = problem, m
        self.n = np.arange(-problem.half_width, problem.half_width + m)

    @cached_property
    def _bubble(self) -> Array:
        problem, zone, m = self._problem, self._problem.zone, self.m
        rows, pairs, size = problem.rows, len(problem.pairs), len(self.n)
        # Y_ijlk(q, w - nu) is the conjugate of Y_jikl(-q, nu), so the upper half of the window gives the lower one.
        n = self.n[size // 2 :]
        impurity = _pair_of(*(problem.samples.green_matrix(leg)[0, :, ::2, ::2] for leg in (n, n - m)))
        # Outside the window Y falls as 1 / (nu (nu - w))^2.
        further = n[-1] + 0.5 + np.arange(EXPLICIT_TAIL)
        decay = (further * (further - m)) ** -2
        outside = decay[1:].sum() / decay[0] * (1 + TAIL_ERROR * rows.amounts("fermionic box"))
        found = np.empty((len(rows), len(zone.momenta), size + 1, *[problem.orbitals] * 4), dtype=complex)
        # The local part that is taken out may be the lattice's or the impurity's. Where the two differ by the noise
        # of the DMFT loop, the samples have that already.
        mismatches = rows.amounts("self-consistency") * (not has_loop_noise(problem.samples.correlators))
        for row, mismatch in enumerate(progress(mismatches, "bubbles")):
            bubble = _pair_of(problem.green(row, n), problem.green(row, n - m))
            bubble[0] = mismatch * (bubble[0] - impurity)
            upper = zone.fourier(zone.vectors.unfolded(bubble / -problem.beta, 4), to_momenta=True)
            lower = zone.momenta.folded(upper, 4, opposite=True)
            found[row, :, : len(n)] = lower[:, ::-1].transpose(0, 1, 3, 2, 5, 4).conj()
            found[row, :, size // 2 : -1] = zone.momenta.folded(upper, 4)
            found[row, :, -1] = outside[row] * (found[row, :, 0] + found[row, :, -2])
        return found.reshape(*found.shape[:3], pairs, pairs)

    def _groups(self, vertex: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some momenta, their Y, and 1 + F Y of the estimate."""
        size, pairs = vertex.shape[-1], len(self._problem.pairs)
        step = max(FEWEST_MOMENTA, GROUP_ENTRIES // (size * max(size, len(vertex) * pairs)))
        for start in progress(range(0, len(self._problem.zone.momenta), step), "groups of momenta"):
            bubble = self._bubble[:, start : start + step]
            matrix = blockwise(vertex[0].reshape(size, -1, pairs).swapaxes(0, 1), bubble[0])
            yield slice(start, start + step), bubble, np.eye(size) + matrix.swapaxes(1, 2).reshape(-1, size, size)

    def solved(self, spin: str) -> Iterator[Solved]:
        vertex, pairs = self._problem.vertex(self.m, spin), len(self._problem.pairs)
        local = vertex[:, :, -pairs:].reshape(len(vertex), 1, -1, pairs, pairs)
        for stars, bubble, matrix in self._groups(vertex):
            inverse = np.linalg.inv(matrix)
            first = (inverse @ local[0].reshape(-1, pairs)).reshape(bubble.shape[1:])
            # One Newton step from the estimate, for all rows at once.
            residual = np.moveaxis(local - first - vertex_times(vertex, blockwise(bubble, first)), 0, -2)
            change = (inverse @ residual.reshape(*inverse.shape[:2], -1)).reshape(residual.shape)
            yield Solved(stars, vertex, bubble, inverse, local, first + np.moveaxis(change, -2, 0))

    def susceptibilities(self, spin: str) -> tuple[Array, Array]:
        """Of one band: chi(q) as [row, q], and the impurity's as [row]. It takes a third of the time of `solved`.

        With the last column V of F, the last entry of F(q) is V_last - 2 V Y x + x Y (1 + F Y) x at x = Lambda U. That
        is stationary in x, so the x of the estimate serves all rows.
        """
        vertex, parts = self._problem.vertex(self.m, spin), []
        local = vertex[:, None, :, -1]
        for _, bubble, matrix in self._groups(vertex):
            x = np.linalg.solve(matrix, local[0, 0])
            moved = bubble[..., 0, 0] * x
            parts.append(local[..., -1] + np.einsum("rqn,rqn->rq", moved, x - 2 * local + moved @ vertex))
        chi = self._problem.susceptibility
        return chi(spin, np.hstack(parts)[..., None, None]), chi(spin, vertex[:, -1:, -1:])


def _pair_of(first: Array, second: Array) -> Array:
    """first_il second_jk as [..., i, j, l, k]."""
    return np.asarray(first[..., :, None, :, None] * second[..., None, :, None, :])


def vertex_rows(ladder: Ladder, rows: Rows) -> Array:
    """F as [row, frequency, pair, frequency, pair]."""
    found = np.repeat(ladder.vertex[None], len(rows), axis=0)
    if len(rows) > 1:
        for sample, entries, plane in ladder.deviations():
            for row, column, factor in entries:
                found[sample, :, row, :, column] += SMALL * factor * plane
        # Only the size of the dropped rest is known. It gets the signs of 1 / (nu1 nu2 nu3 nu4), as in the atom. Those
        # are the signs of two bubbles too, so that its entries add up.
        signs = np.append(np.sign((ladder.n + 0.5) * (ladder.n - ladder.m + 0.5)), 0)
        found[rows.amounts("rest function") > 0] += SMALL * ladder.dropped() * np.outer(signs, signs)[:, None, :, None]
    return found
