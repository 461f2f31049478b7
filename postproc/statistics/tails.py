"""Functions of Matsubara frequencies past their measured range.

A correlator is a sum of poles on the real axis, and so is its tail here: a ridge regression on a compressed basis of
such poles. Unlike a series in 1/nu it needs no window in which the asymptotics have already set in, and it has the
ridges of a three-point function built in. Inside the measured box the measured values are always used.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..base.arrays import Array, bosonic, fermionic
from ..data.tables import Box
from .jackknife import statistical_variance

POLE_SPACING = 0.2  # in asinh(beta x)
BASIS_TOLERANCE, MAXIMAL_RANK = 1e-5, 22
STIFFER = 100.0  # the last sample row is fitted with this many times the penalty
# Below this share of the largest eigenvalue the normal equations are rounding noise.
SMALLEST_PENALTY = 1e-14
# The static value of a bosonic function is the noisiest by far, and says little about the tail.
STATIC_NOISE = 30.0
FITTED_POINTS = 4096  # of a box of two frequencies, a few times the number of basis functions; a larger box is thinned
TAIL_CHUNK = 2048  # points whose design matrix is held at once


class PoleBasis:
    """Real functions, each even or odd, that span 1/(i nu - x) for |x| up to `reach`; the important ones first."""

    def __init__(self, axis: str, beta: float, reach: float) -> None:
        self._axis, self._beta = axis, beta
        self._poles = np.sinh(np.arange(POLE_SPACING / 2, np.arcsinh(beta * reach) + POLE_SPACING, POLE_SPACING)) / beta
        nodes = np.unique(np.geomspace(1, 20 * (1 + beta * reach), 120).astype(int)) - 1
        emphasis = 1 + 4 * self._frequencies(nodes) / self._poles[-1]
        halves = np.split(self._features(nodes) * emphasis[:, None], 2, axis=1)
        (even_sizes, even), (odd_sizes, odd) = (np.linalg.svd(half, full_matrices=False)[1:] for half in halves)
        mixing = np.block([[even, np.zeros_like(even)], [np.zeros_like(odd), odd]])
        sizes = np.concatenate([even_sizes, odd_sizes])
        order = np.argsort(-sizes)[: min(MAXIMAL_RANK, int((sizes > BASIS_TOLERANCE * sizes.max()).sum()))]
        self._mixing = mixing[order].T
        self.sizes: Array = sizes[order] / sizes.max()
        self.parities: Array = np.where(order < len(even_sizes), 1.0, -1.0)
        self._tabulated = np.zeros((0, len(order)))

    def __len__(self) -> int:
        return len(self.sizes)

    def __call__(self, indices: Array) -> Array:
        """Shape (*indices, function)."""
        extent = int(np.abs(indices).max(initial=0)) + 1
        if extent > 1 << 14:
            return np.asarray(self._features(indices) @ self._mixing)
        if 2 * extent > len(self._tabulated):
            self._tabulated = self._features(np.arange(-2 * extent, 2 * extent)) @ self._mixing
        return np.asarray(self._tabulated.take(indices + len(self._tabulated) // 2, axis=0))

    def _frequencies(self, indices: Array) -> Array:
        return (fermionic if self._axis == "n" else bosonic)(indices, self._beta)

    def _features(self, indices: Array) -> Array:
        frequencies = self._frequencies(indices)[..., None]
        weights = 1.0 if self._axis == "n" else np.tanh(self._beta * self._poles / 2)
        lorentzian = weights / (frequencies**2 + self._poles**2)
        return np.concatenate([self._poles * lorentzian, frequencies * lorentzian], axis=-1)


def real_product(matrix: Array, values: Array) -> Array:
    """A real matrix times a complex one, at half the cost of promoting it."""
    return np.asarray((matrix @ np.ascontiguousarray(values, dtype=complex).view(float)).view(complex))


class Regression:
    """Ridge regression on one design matrix, for any number of functions whose noise has the shape `noise`."""

    def __init__(self, design: Array, noise: Array) -> None:
        self._weights = 1 / noise
        self._design = design * self._weights[:, None]
        strengths, self._directions = np.linalg.eigh(self._design.T @ self._design)
        self._strengths = np.maximum(strengths, 0.0)

    def coefficients(self, samples: Array) -> Array:
        """Shape (sample, basis function), for samples of shape (sample, point)."""
        weighted = samples * self._weights
        projections = real_product(self._directions.T, real_product(self._design.T, weighted.T))
        penalties = np.full(len(samples), self._penalty(weighted, projections[:, 0]))
        penalties[-1] *= STIFFER
        return real_product(self._directions, projections / (self._strengths[:, None] + penalties)).T

    def _penalty(self, weighted: Array, projections: Array) -> float:
        """The penalty of the greatest evidence, given the noise of the data and the misfit of the basis."""
        strengths = self._strengths
        candidates = strengths[-1] * np.geomspace(SMALLEST_PENALTY, 1e2, 65)
        loosest = projections / (strengths + candidates[0])
        # As two rows: BLAS takes three times as long for two columns.
        real, imaginary = np.array([loosest.real, loosest.imag]) @ self._directions.T @ self._design.T
        misfit = np.mean(np.abs(real + 1j * imaginary - weighted[0]) ** 2)
        noise = max(float(np.median(statistical_variance(weighted))), float(misfit), np.finfo(float).tiny ** 0.5)
        shifted = strengths + candidates[:, None]
        evidence = (np.abs(projections) ** 2 / shifted / noise - np.log(shifted / candidates[:, None])).sum(axis=1)
        return float(candidates[np.argmax(evidence)])


def fit_line(design: Array, noise: Array, samples: Array) -> Array:
    """The coefficients of a function of one frequency, as (sample, basis function).

    So few points can be fitted almost exactly, and a stiffer penalty alone would not show what the basis lacks:
    the last row also does without the two least important functions.
    """
    coefficients = Regression(design, noise).coefficients(samples)
    coefficients[-1] = np.append(Regression(design[:, :-2], noise).coefficients(samples)[-1], [0.0, 0.0])
    return coefficients


class Bases:
    """The bases of one impurity."""

    def __init__(self, beta: float, reach: float) -> None:
        self.reach = reach
        self.fermionic, self.bosonic = PoleBasis("n", beta, reach), PoleBasis("m", beta, reach)

    @cached_property
    def pairs(self) -> Array:
        """Which products matter, as [family, p, q]: u_p(n) u_q(n - m), u_p(n) v_q(m) and u_p(n - m) v_q(m)."""
        width = max(len(self.fermionic), len(self.bosonic))
        kept = np.zeros((3, len(self.fermionic), width), dtype=bool)
        for family, second in enumerate((self.fermionic, self.bosonic, self.bosonic)):
            kept[family, :, : len(second)] = np.outer(self.fermionic.sizes, second.sizes) > BASIS_TOLERANCE
        return kept

    def products(self, n: Array, m: Array) -> Array:
        """The design matrix of a function of two frequencies: shape (point, kept product)."""
        first, second, transfer = self.fermionic(n).T.copy(), self.fermionic(n - m).T.copy(), self.bosonic(m).T.copy()
        design = np.empty((int(self.pairs.sum()), len(n)))
        start = 0
        for kept, (left, right) in zip(
            self.pairs, [(first, second), (first, transfer), (second, transfer)], strict=True
        ):
            for factor, count in zip(left, kept.sum(axis=1), strict=True):
                np.multiply(factor, right[:count], out=design[start : start + count])
                start += count
        return design.T

    def unpack(self, coefficients: Array) -> list[Array]:
        """The coefficients of each family, as [sample, p, q]."""
        full = np.zeros((len(coefficients), *self.pairs.shape), dtype=complex)
        full[:, self.pairs] = coefficients
        return [full[:, family, :, : len(self.bosonic if family else self.fermionic)] for family in range(3)]


def fit_bosonic(bases: Bases, box: Box, samples: Array) -> Array:
    """The coefficients of a function like K1, from its samples on the whole box."""
    m = box.indices("m")
    return fit_line(bases.bosonic(m), np.where(m == 0, STATIC_NOISE, 1.0), samples)


class TwoFrequencyTail:
    """Continues functions like K2(n, m) past a box. `noise` says how their noise varies, up to a factor."""

    def __init__(self, bases: Bases, box: Box, noise: Callable[[Array, Array], Array]) -> None:
        self._bases = bases
        n, m = box.points("nm")
        # The ridges reach farthest out, so points near them say the most.
        nearest_ridge = np.min([abs(n + 0.5), abs(n - m + 0.5), abs(m)], axis=0)
        positions = thinned(1 / (1 + nearest_ridge), FITTED_POINTS)
        self.points = n[positions], m[positions]
        self.is_sparse = 2 * len(positions) < len(n)  # whether most of the box is left out
        self._regression = Regression(bases.products(*self.points), noise(*self.points))

    def coefficients(self, samples: Array) -> Array:
        """Shape (sample, basis function), from the samples at `points`."""
        return self._regression.coefficients(samples)

    def values(self, coefficients: Array, n: Array, m: Array) -> Array:
        """Shape (sample, point)."""
        columns = np.ascontiguousarray(coefficients.T)
        values = np.empty((len(coefficients), len(n)), dtype=complex)
        for start in range(0, len(n), TAIL_CHUNK):
            chunk = slice(start, start + TAIL_CHUNK)
            values[:, chunk] = real_product(self._bases.products(n[chunk], m[chunk]), columns).T
        return values

    def on_rectangle(self, coefficients: Array, n: Array, m: Array) -> Array:
        """`values` as [n, m, sample]. Factors of n or m alone are summed first, which spares most of the work."""
        bases = self._bases
        first, second, transfer = bases.fermionic(n), bases.fermionic(n[:, None] - m), bases.bosonic(m)
        # As [p, q, sample], with the real and imaginary parts side by side.
        legs, with_first, with_second = (
            np.ascontiguousarray(family.transpose(1, 2, 0)).view(float) for family in bases.unpack(coefficients)
        )
        by_n = np.tensordot(first, np.concatenate([legs, with_first], axis=1), 1)
        values = np.concatenate([second, np.broadcast_to(transfer, (len(n), *transfer.shape))], axis=2) @ by_n
        values += (second.swapaxes(0, 1) @ np.tensordot(transfer, with_second, (1, 1))).swapaxes(0, 1)
        return np.asarray(values.view(complex))


def thinned(importance: Array, count: int) -> Array:
    """The positions of at most `count` points, drawn by importance, and the same on every call."""
    scattered = (np.arange(1, len(importance) + 1) * (np.sqrt(5) - 1) / 2) % 1
    return np.sort(np.argsort(scattered / importance, kind="stable")[:count])
