"""What the loop takes from a solved impurity: a self-energy that agrees with its moments and its densities."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..impurity.model import Model
from ..postproc.base.arrays import Array
from ..postproc.statistics.jackknife import estimate
from .frequencies import Frequencies

if TYPE_CHECKING:
    from ..postproc.result import Result


def read_self_energy(
    result: Result, frequencies: Frequencies, entries: list[tuple[int, int]], scale: float
) -> tuple[Array, Array]:
    """Sigma and its error as [point, i, j], at the frequencies and last at infinity."""
    nu = frequencies.nu
    static, first = result.self_energy_moments()
    found, kept = estimate(result.samples.self_energy_matrix(frequencies.indices)), np.zeros(np.shape(static.value))
    kept[tuple(np.transpose(entries))] = 1
    sigma = np.concatenate([kept * found.value, static.value[None]])
    error = np.concatenate([kept * found.error, static.error[None]])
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
