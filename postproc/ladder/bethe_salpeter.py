"""The part Phi = F - Gamma of the vertex that is reducible in one channel, by inverting the Bethe-Salpeter equation."""

from __future__ import annotations

import warnings
from collections import defaultdict
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Terms
from ..base.progress import clear_progress, progress
from ..vertex.legs import Legs
from ..vertex.samples import Samples
from .matrices import Ladder, Pair, diagonal_times, flat, half_width_of, linked_pairs, pairs_of

# Gamma diverges where an eigenvalue of chi / chi_0 passes through zero.
NEAR_DIVERGENCE = 0.05
SMALLEST_HALF_WIDTH = 32
# The default window reaches this many times the largest interaction.
WINDOW_OVER_U = 8.0
# A solution on this share of the window tells what the window misses.
NARROWER = 0.75
# A random vector holds at least this much of any eigenvector, but for a chance of about 1e-8 in the largest matrix.
# After so many powers that leaves a bound on the eigenvalues within a factor of 1.8.
LEAST_OVERLAP, POWERS = 1e-10, 40


class DivergenceWarning(UserWarning):
    """The irreducible vertex is near one of its divergences, where small errors of F make large ones of Gamma."""


class _Factorised:
    """chi / chi_0 = 1 - X F, for X as [frequency, pair, pair] and F as [frequency, pair, frequency, pair]."""

    def __init__(self, bubble: Array, vertex: Array) -> None:
        from scipy.linalg import lu_factor

        self.vertex = flat(vertex)
        self._factors = lu_factor(np.eye(len(self.vertex)) - diagonal_times(bubble, vertex), overwrite_a=True)

    def solve(self, columns: Array, *, transposed: bool = False) -> Array:
        from scipy.linalg import lu_solve

        return np.asarray(lu_solve(self._factors, columns, trans=1 if transposed else 0, check_finite=False))

    def gamma_rows(self, rows: Array) -> Array:
        return self.solve(self.vertex[rows].T, transposed=True).T

    def gamma_columns(self, columns: Array) -> Array:
        return np.asarray(self.vertex @ self.solve(_unit_columns(len(self.vertex), columns)))

    def bound_on_inverse(self) -> float:
        """A size that no eigenvalue of the inverse passes, by how fast its powers make a random vector grow."""
        vector, logarithm = np.random.default_rng(0).normal(size=len(self.vertex)), -np.log(LEAST_OVERLAP)
        for _ in range(POWERS):
            vector = self.solve(vector / np.linalg.norm(vector))
            logarithm += np.log(np.linalg.norm(vector))
        return float(np.exp(logarithm / POWERS))


def _unit_columns(size: int, columns: Array) -> Array:
    return np.asarray(np.arange(size)[:, None] == columns, dtype=float)


class Inversion:
    """One ladder, and the entries that are wanted of it: a signed sum over pairs, at the frequencies (n, n2).

    Only the rows and columns of Gamma that hold such an entry are solved for.
    """

    def __init__(
        self, ladder: Ladder, half_width: int, terms: list[tuple[complex, Pair, Pair]], n: Array, n2: Array
    ) -> None:
        self._ladder, self._half_width = ladder, half_width
        self._signs, pairs = np.array([sign for sign, _, _ in terms]), ladder.pairs
        # For rows and for columns: which of the matrix are needed, and which among those for each [term, point].
        rows = (n - ladder.n[0]) * len(pairs) + np.array([[pairs.index(row)] for _, row, _ in terms])
        columns = (n2 - ladder.n[0]) * len(pairs) + np.array([[pairs.index(column)] for _, _, column in terms])
        self._rows, self._columns = np.unique(rows), np.unique(columns)
        self._wanted = self._rows.searchsorted(rows), self._columns.searchsorted(columns)
        self._matrix = _Factorised(ladder.bubbles[0], ladder.vertex)

    def _pick(self, block: Array) -> Array:
        """The wanted sum, from a matrix on the needed rows and columns."""
        return np.asarray(self._signs @ block[self._wanted])

    @cached_property
    def _vertex(self) -> Array:
        return self._pick(self._matrix.vertex[np.ix_(self._rows, self._columns)])

    @cached_property
    def _gamma_rows(self) -> Array:
        return self._matrix.gamma_rows(self._rows)

    @cached_property
    def _gamma_columns(self) -> Array:
        return self._matrix.gamma_columns(self._columns)

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """The needed rows of Gamma X and columns of X Gamma."""
        bubble = self._ladder.bubbles[0]
        left = diagonal_times(bubble.swapaxes(1, 2), self._gamma_rows.T).T
        return left, diagonal_times(bubble, self._gamma_columns)

    @cached_property
    def estimate(self) -> Array:
        """Phi at each point."""
        return np.asarray(self._vertex - self._pick(self._gamma_rows[:, self._columns]))

    def samples(self) -> Array:
        """Phi as [sample, point]. Samples lie close to the estimate, so they are taken to first order:

        d Gamma = (1 + Gamma X) dF (1 + X Gamma) + Gamma dX Gamma
        """
        ladder, (left, right) = self._ladder, self._sides
        found = np.tile(self.estimate, (ladder.samples.rows, 1))
        for sample, change in enumerate(ladder.bubbles[1:] - ladder.bubbles[0], start=1):
            found[sample] -= self._pick(self._gamma_rows @ diagonal_times(change, self._gamma_columns))
        count = len(ladder.pairs)
        left, right = left + _unit_columns(ladder.size, self._rows).T, right + _unit_columns(ladder.size, self._columns)
        lefts, rights = ([np.ascontiguousarray(side[pair::count]) for pair in range(count)] for side in (left.T, right))
        (row_n, row_pair), (column_n, column_pair) = np.divmod(self._rows, count), np.divmod(self._columns, count)
        for sample, entries, plane in ladder.deviations():
            block = np.zeros((len(self._rows), len(self._columns)), dtype=complex)
            for row in {entry.row for entry in entries}:
                in_row = [entry for entry in entries if entry.row == row]
                block -= lefts[row].T @ (plane @ sum(factor * rights[column] for _, column, factor in in_row))
                for _, column, factor in in_row:
                    here = np.flatnonzero(row_pair == row)[:, None], np.flatnonzero(column_pair == column)
                    block[here] += factor * plane[row_n[here[0]], column_n[here[1]]]
            found[sample] += self._pick(block)
        return found

    def systematic_error(self) -> Array:
        """From the end of the window, and from the rest function where the vertex leaves it out."""
        vertex, bubble = self._ladder.vertex, self._ladder.bubbles[0]
        margin = self._half_width - int(np.ceil(NARROWER * self._half_width))
        kept = np.r_[margin : len(bubble) - 1 - margin, len(bubble) - 1]
        narrow_bubble, skipped = bubble[kept], margin * len(self._ladder.pairs)
        narrow_bubble[-1] += bubble.sum(axis=0) - narrow_bubble.sum(axis=0)
        narrow = _Factorised(narrow_bubble, vertex[kept][:, :, kept]).gamma_rows(self._rows - skipped)
        window = abs(self._pick(narrow[:, self._columns - skipped] - self._gamma_rows[:, self._columns]))

        (left, right), dropped = map(abs, self._sides), flat(self._ladder.dropped())
        after = dropped @ right
        rest = left @ (dropped[:, self._columns] + after) + after[self._rows]
        return np.asarray(np.hypot(window, rest[self._wanted].sum(axis=0)))

    def nearest_divergence(self) -> float | None:
        """The size of the smallest eigenvalue of chi / chi_0, if it is small and its pole is felt in these entries."""
        if self._matrix.bound_on_inverse() < 1 / NEAR_DIVERGENCE:
            return None
        values, vectors = np.linalg.eig(self._matrix.solve(np.eye(self._ladder.size)))
        large = abs(values) > 1 / NEAR_DIVERGENCE
        if not large.any():
            return None
        duals = np.linalg.inv(vectors)[large][:, self._columns]
        poles = self._matrix.vertex[self._rows] @ (vectors[:, large] * values[large]) @ duals
        felt = abs(self._pick(poles)).max() > 0.1 * abs(self._vertex).max()
        return float(1 / abs(values).max()) if felt else None


def reducible_samples(
    samples: Samples,
    channel: str,
    terms: Terms,
    legs: Legs,
    box: int | None,
    *,
    with_errors: bool,
) -> tuple[Array, Array]:
    """Phi of a signed sum of components at flat legs, as [sample, point], and its systematic error.

    Without errors only the first sample is computed, and a divergence is warned of.
    """
    solved = "pp" if channel == "pp" else "ph"
    if channel == "ph_bar":
        terms, legs = [(-sign, (a, d, c, b)) for sign, (a, b, c, d) in terms], (legs[0], legs[3], legs[2], legs[1])
    transfer = legs[0] - legs[1] if solved == "ph" else legs[0] + legs[2] + 1
    by_block: dict[tuple[Pair, ...], list[tuple[complex, Pair, Pair]]] = defaultdict(list)
    for sign, component in terms:
        row, column = pairs_of(solved, component)
        by_block[tuple(linked_pairs(samples, solved, [row, column]))].append((sign, row, column))

    correlators = samples.correlators
    reach_of_u = int(WINDOW_OVER_U * abs(correlators.interaction).max() * correlators.beta / (2 * np.pi))
    usual = max(SMALLEST_HALF_WIDTH, samples.full_vertex.box.fermionic, reach_of_u)
    found = np.zeros((samples.rows if with_errors else 1, len(transfer)), dtype=complex)
    systematic = np.zeros(len(transfer))
    for m in progress(np.unique(transfer).tolist(), "frequencies"):
        points = np.flatnonzero(transfer == m)
        n, n2 = legs[0][points], legs[3][points]
        reach = int(max(min(m, 0) - min(n.min(), n2.min()), max(n.max(), n2.max()) + 1 - max(m, 0)))
        half_width = max(half_width_of(box, max(usual, 2 * reach)), int(np.ceil(reach / NARROWER)))
        for pairs, block_terms in by_block.items():
            inversion = Inversion(Ladder(samples, solved, list(pairs), m, half_width), half_width, block_terms, n, n2)
            found[:, points] += inversion.samples() if with_errors else inversion.estimate
            if with_errors:
                systematic[points] += inversion.systematic_error()
            elif (eigenvalue := inversion.nearest_divergence()) is not None:
                clear_progress()
                warnings.warn(
                    f"Gamma of the {channel} channel is near a divergence at m = {m}: chi / chi_0 has an eigenvalue of "
                    f"size {eigenvalue:.1e}. Gamma and its error are unreliable there; F and chi(q) are not affected",
                    DivergenceWarning,
                    stacklevel=5,
                )
    return found, systematic
