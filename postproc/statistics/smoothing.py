"""Averaging the noise of neighbouring frequencies, for a box with far more of them than its function has freedom.

The function is taken for a sum of poles with random weights, whose typical size is the one that makes the data most
probable. The fit is its mean given the data. What the data leaves open is added to the samples as fixed random changes,
so that the bias of the fit is in every error that follows. docs/estimators.md has the method and its checks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, bosonic, fermionic
from .jackknife import squared, statistical_variance, variance
from .tails import real_product

_POLE_SPACING, _FARTHEST_POLE = 0.3, 3.0  # in asinh(beta x), and over the scale
# The variance of the weights is twice the most probable one, or the largest that is e^-2 times as probable. A looser
# fit has more noise, but that shows in the bins.
_CAUTION, _LESS_PROBABLE = 2.0, 2.0
_NEIGHBOURS = 7  # directions whose noise is pooled, since that of one is itself uncertain
_SIGMAS = 4.0  # by which a value must stand out to tell the size of the function, or of the misfit
_LEAST_VARIANCE = 1e-10  # of the median. Less is rounding
_ROUNDING = 1e-12  # of the largest eigenvalue of the normal equations
_IRRATIONAL = np.sqrt([2.0, 3.0])  # turns for each step in an index, so that no two points are alike

Design: TypeAlias = Callable[..., Array]  # from Matsubara indices to [point, function]


class RandomPoles:
    """Real functions of one index. With independent normal coefficients, they add up to a typical sum of poles."""

    def __init__(self, axis: str, beta: float, scale: float, growth: float, tolerance: float) -> None:
        """The weight of a pole grows as the power `growth` of its energy, and falls past `scale`.

        Functions below `tolerance` times the largest are left out.
        """
        self._axis, self._beta = axis, beta
        self._poles = np.sinh(np.arange(_POLE_SPACING / 2, np.arcsinh(_FARTHEST_POLE * beta * scale), _POLE_SPACING))
        self._poles /= beta
        self._distances = np.hypot(self._poles, np.pi / beta)
        self._weights = self._distances**growth / (1 + (self._poles / scale) ** 2)
        nodes = np.unique(np.geomspace(1, 8 + 2 * beta * scale, 40).astype(int)) - 1
        features = self._features(np.concatenate([nodes, -nodes - (axis == "n")]))
        norms = np.linalg.norm(features, axis=1)
        _, sizes, directions = np.linalg.svd(features / norms[:, None], full_matrices=False)
        kept = sizes > tolerance * sizes[0]
        self.sizes: Array = sizes[kept] / sizes[0]
        self._mixing = directions[kept].T / norms[int(axis == "m")]

    def __call__(self, indices: Array) -> Array:
        distinct, inverse = np.unique(indices, return_inverse=True)
        return np.asarray((self._features(distinct) @ self._mixing)[inverse])

    def _features(self, indices: Array) -> Array:
        frequencies = (fermionic if self._axis == "n" else bosonic)(indices, self._beta)[:, None]
        lorentzian = self._weights / (frequencies**2 + self._poles**2)
        if self._axis == "n":
            return np.hstack([self._poles * lorentzian, frequencies * lorentzian])
        lorentzian *= np.tanh(self._beta * self._poles / 2)
        # A free moment adds to the static value alone.
        static = (frequencies == 0) * np.linalg.norm(self._weights / self._distances)
        return np.hstack([self._poles * lorentzian, frequencies * lorentzian, static])


def products(families: Sequence[tuple[RandomPoles, Array, RandomPoles, Array]], tolerance: float) -> Array:
    """The design matrix of products of two functions, each at its own indices."""
    columns = []
    for first, one, second, other in families:
        p, q = np.nonzero(np.outer(first.sizes, second.sizes) > tolerance)
        columns.append(first(one)[:, p] * second(other)[:, q])
    return np.hstack(columns)


class SmoothFit:
    def __init__(
        self, design: Design, points: Sequence[Array], samples: Array, tolerance: float, seed: Sequence[int]
    ) -> None:
        """`design` is good to `tolerance`. Fits with different seeds have independent biases."""
        from scipy.ndimage import uniform_filter1d  # slow to import, and only cold results get here

        self._design, self._misfit_draws = design, _draws([*seed, 1], len(samples), 1)
        matrix, noise = design(*points), variance(samples)
        typical = np.linalg.norm(matrix, axis=1)
        significant = np.maximum(abs(samples[0]) - _SIGMAS * np.sqrt(noise), 0.0)
        self._misfit = tolerance * float(np.max(significant / typical))
        # The random poles know of no symmetry, and would take its exact zeros as proof that the function is small.
        is_noisy = noise > _LEAST_VARIANCE * np.median(noise)
        matrix, typical, samples = matrix[is_noisy], typical[is_noisy], _with_noise_of_weights(samples[:, is_noisy])
        weights = (noise[is_noisy] + (self._misfit * typical) ** 2) ** -0.5
        matrix *= weights[:, None]
        strengths, directions = np.linalg.eigh(matrix.T @ matrix)
        strengths = np.maximum(strengths, _ROUNDING * strengths[-1])
        projections = real_product(directions.T, real_product(matrix.T, (samples * weights).T)).T
        # Neighbours share part of their noise, and symmetry repeats points, so smooth directions have more of it.
        excess = np.exp(uniform_filter1d(np.log(np.maximum(variance(projections) / strengths, 1.0)), _NEIGHBOURS))
        power = _cautious_power(projections[0], strengths, excess)
        kept = strengths * power / (strengths * power + excess)
        self._coefficients = real_product(directions, (projections * (kept / strengths)).T)
        self._open = real_product(directions, (_draws(seed, len(samples), len(kept)) * (1 - kept) * np.sqrt(power)).T)
        self._bias = directions * ((1 - kept) * np.sqrt(power))
        # Where the function is not of the expected kind after all, the errors have to say so.
        residual = abs(real_product(matrix, self._coefficients[:, :1])[:, 0] / weights - samples[0])
        self._misfit = max(self._misfit, float(np.max((residual - _SIGMAS / weights) / typical)))

    def continued(self, *points: Array) -> Array:
        """As [sample, point], where nothing was measured."""
        matrix = self._design(*points)
        return np.asarray(real_product(matrix, self._coefficients).T + self._unknown(matrix, points))

    def _unknown(self, matrix: Array, points: Sequence[Array]) -> Array:
        """The fixed random changes. A point gets the same ones whichever others are asked for with it."""
        misfit = self._misfit * np.linalg.norm(matrix, axis=1) * np.exp(2j * np.pi * (_IRRATIONAL @ np.array(points)))
        return np.asarray(real_product(matrix, self._open).T + self._misfit_draws * misfit)

    def mixed_with(self, measured: Array, *points: Array, added_to: Array | float = 0.0) -> Array:
        """The mixture whose sum with `added_to` has the least error, point by point.

        What is known better than the basis could fit it stays as it was measured.
        """
        matrix = self._design(*points)
        change, whole = real_product(matrix, self._coefficients).T - measured, measured + added_to
        misfit = self._misfit * np.linalg.norm(matrix, axis=1)
        cost = variance(change) + ((matrix @ self._bias) ** 2).sum(axis=1) + misfit**2
        covariance = (variance(whole + change) - variance(whole) - variance(change)) / 2
        share = np.clip(np.divide(-covariance, cost, out=np.zeros_like(cost), where=cost > 0), 0.0, 1.0)
        return np.asarray(measured + share * (change + self._unknown(matrix, points)))


def _with_noise_of_weights(samples: Array) -> Array:
    """A point whose bins scatter little by chance gets too much weight, and shows too little of the noise that it adds.

    To first order, the variance of the fit then lacks 4 over the degrees of freedom of a point's variance.
    """
    spread = samples[1:-1] - samples[0]
    real, imaginary = (spread.real**2).sum(axis=0), (spread.imag**2).sum(axis=0)
    of_real_part = real / np.maximum(real + imaginary, 1e-300)
    freedom = (len(spread) - 1) / (of_real_part**2 + (1 - of_real_part) ** 2)
    return np.vstack([samples[:1], samples[0] + spread * np.sqrt(1 + 4 / freedom), samples[-1:]])


def _cautious_power(projections: Array, strengths: Array, excess: Array) -> float:
    """The variance of a coefficient."""
    candidates = np.geomspace(1, 1 / _ROUNDING, 121) / strengths[-1]
    expected = strengths * (strengths * candidates[:, None] + excess)
    surprise = (squared(projections) / expected + np.log(expected)).sum(axis=1)
    likely = candidates[surprise < surprise.min() + _LESS_PROBABLE]
    return float(max(_CAUTION * candidates[surprise.argmin()], likely[-1]))


def _draws(seed: Sequence[int], rows: int, count: int) -> Array:
    """Changes to the samples of so many numbers, each of which leaves its estimate alone and has the error 1."""
    draws = np.zeros((rows, count), dtype=complex)
    draws[1:-1] = np.random.default_rng(list(seed)).normal(size=(rows - 2, 2 * count)).view(complex)
    draws[1:-1] -= draws[1:-1].mean(axis=0)
    return np.asarray(draws / np.sqrt(statistical_variance(draws)))
