"""What the loop takes from a solved impurity: a self-energy that agrees with its moments and its densities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..impurity.model import Model
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.statistics.jackknife import estimate, without_bias
from .embedding import Embedding
from .frequencies import Frequencies
from .iteration import Iteration
from .mixing import Norm, Scales
from .pattern import Pattern

if TYPE_CHECKING:
    from ..postproc.result import Result

# Noise in the self-energy reaches the next densities through the bath only, and so with about this share.
BATH_SHARE = 0.1
# Densities count as equal within this, however small their error: sums over frequencies have errors of their own.
DENSITY_FLOOR = 2e-5


class Input(NamedTuple):
    """Of one iteration."""

    models: list[Model]
    sigma: Array
    mu: float
    effort: float


class _Solution(NamedTuple):
    """Of one impurity. The names are those of `Iteration`."""

    hybridization: Array
    sigma: Array
    sigma_error: Array
    green: Array
    green_error: Array
    density: Array
    density_error: Array
    density_residual: Array
    density_variance: Array
    bath_misfit: float


def read_iteration(
    results: Sequence[Result],
    asked: Input,
    solved: Sequence[Model] | None,
    embedding: Embedding,
    measured: int,
    scales: Scales,
) -> Iteration:
    """`solved` are the models that stood in for those asked for, if any. G has `measured` frequencies n >= 0."""
    blocks, frequencies = embedding.blocks, embedding.frequencies
    each = zip(
        results, asked.models, solved or asked.models, blocks.split(asked.sigma), embedding.patterns, strict=True
    )
    found = [_read_impurity(*own, frequencies, measured, scales.energy) for own in each]
    columns = list(zip(*found, strict=True))
    hybridization, sigma, sigma_error, green, green_error = map(blocks.join, columns[:5])
    density, density_error, density_residual, density_variance = map(np.concatenate, columns[5:9])
    norm = Norm(frequencies.nu, green, scales, blocks)
    return Iteration(
        mu=asked.mu,
        sigma_in=asked.sigma,
        hybridization=hybridization,
        sigma=sigma,
        sigma_error=sigma_error,
        green=green,
        green_error=green_error,
        density=density,
        density_error=density_error,
        residual=norm(sigma - asked.sigma),
        noise=norm(sigma_error),
        step=0.0,
        density_residual=density_residual,
        density_noise=float(np.sqrt(np.mean(density_variance) + DENSITY_FLOOR**2)),
        effort=asked.effort,
        bath_misfit=max(one.bath_misfit for one in found),
    )


def _read_impurity(
    result: Result,
    asked: Model,
    solved: Model,
    sigma_in: Array,
    pattern: Pattern,
    frequencies: Frequencies,
    measured: int,
    scale: float,
) -> _Solution:
    sigma, sigma_error = read_self_energy(result, frequencies, pattern.entries(), scale)
    green = np.zeros((measured, *sigma.shape[1:]), dtype=complex)
    green_error = np.zeros(green.shape)
    for i, j in pattern.entries():
        estimate = result.green((i, j), np.arange(len(green)))
        green[:, i, j], green_error[:, i, j] = estimate.value, estimate.error
    estimates = [result.density(flavor) for flavor in range(asked.flavors)]
    density, density_error = np.real([(estimate.value, estimate.error) for estimate in estimates]).T
    if not all(np.isfinite(array).all() for array in (sigma, sigma_error, green, density, density_error)):
        raise InputError("a DMFT iteration sampled too little for a self-energy. Give the run more time")

    sigma = pattern.project(sigma)
    density = np.diag(pattern.project_hermitian(np.diag(density))).real
    one = result.samples.one_particle
    if one.particle_hole:
        density = np.full_like(density, 0.5)  # or its noise would break that symmetry in the next bath
    dyson = Dyson(solved, frequencies)
    through_bath = BATH_SHARE * dyson.density_noise(sigma, sigma_error)
    sigma = pattern.project(dyson.matched(sigma, sigma_error, density, np.hypot(density_error, DENSITY_FLOOR)))
    if one.particle_hole:
        # Nothing else holds mu in place then, and rounding would grow from sweep to sweep until the symmetry is lost.
        sigma = sigma - one.particle_hole.forbidden_in_green(sigma - one.hartree[0])
    hybridization = asked.bath.delta_iw(frequencies.indices)
    misfit = 0.0 if solved is asked else np.abs(solved.bath.delta_iw(frequencies.indices) - hybridization).max()
    densities = density, density_error, density - dyson.densities(sigma_in), density_error**2 + through_bath**2
    return _Solution(hybridization, sigma, sigma_error, green, green_error, *densities, float(misfit))


def read_self_energy(
    result: Result, frequencies: Frequencies, entries: list[tuple[int, int]], scale: float
) -> tuple[Array, Array]:
    """Sigma and its error as [point, i, j], at the frequencies and last at infinity."""
    nu = frequencies.nu
    static, first = result.self_energy_moments()
    samples, kept = result.samples.self_energy_matrix(frequencies.indices), np.zeros(np.shape(static.value))
    kept[tuple(np.transpose(entries))] = 1
    sigma = np.concatenate([kept * without_bias(samples), static.value[None]])
    error = np.concatenate([kept * estimate(samples).error, static.error[None]])
    # From where the noise is larger than all that is left of the dynamical part, the moments know better.
    drowned = np.logical_or.accumulate((error[:-1].max(axis=(1, 2)) > np.abs(first.value).max() / nu) & (nu > scale))
    sigma[:-1][drowned] = static.value + first.value / (1j * nu[drowned, None, None])
    error[:-1][drowned] = np.hypot(static.error, first.error / nu[drowned, None, None])
    return sigma, error


class Dyson:
    """The densities that a self-energy gives an impurity."""

    def __init__(self, model: Model, frequencies: Frequencies) -> None:
        self._model, self._frequencies = model, frequencies
        z = 1j * frequencies.nu[:, None, None] * np.eye(model.flavors)
        self._free_inverse = z - model.levels - model.bath.delta_iw(frequencies.indices)

    def densities(self, sigma: Array) -> Array:
        diagonal = np.einsum("nii->in", np.linalg.inv(self._free_inverse - sigma[:-1])).real
        limits = -np.diag(self._model.levels + sigma[-1]).real
        sums = [self._frequencies.total(values, limit) for values, limit in zip(diagonal, limits, strict=True)]
        return np.asarray(0.5 + 2 / self._model.beta * np.array(sums))

    def _gradient(self, sigma: Array) -> Array:
        """The change of density f is Re Sum gradient[f, n, i, j] dSigma[n, i, j], over the dense frequencies."""
        green = np.linalg.inv((self._free_inverse - sigma[:-1])[: self._frequencies.dense])
        return np.asarray(2 / self._model.beta * np.einsum("nfi,njf->fnij", green, green))

    def density_noise(self, sigma: Array, error: Array) -> Array:
        """The noise that the densities get from that of the self-energy."""
        variances = error[: self._frequencies.dense] ** 2 / 2
        return np.asarray(np.sqrt(np.tensordot(np.abs(self._gradient(sigma)) ** 2, variances, axes=3)))

    def matched(self, sigma: Array, error: Array, density: Array, density_error: Array) -> Array:
        """The self-energy, moved within its errors towards the measured densities, by least squares.

        The densities are measured far better than the sum over G gives them, and they are what fixes mu.
        """
        gradient = self._gradient(sigma)
        directions = gradient.conj() * error[: self._frequencies.dense] ** 2 / 2
        covariance = np.einsum("fnij,gnij->fg", gradient, directions).real + np.diag(density_error**2)
        amounts = np.linalg.lstsq(covariance, density - self.densities(sigma), rcond=1e-10)[0]
        change = np.tensordot(amounts, directions, axes=1)
        moved = sigma.copy()
        moved[: len(change)] += change
        return moved
