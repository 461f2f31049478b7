"""Anderson mixing that knows the noise of its input."""

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array, hermitian_parts
from .blocks import Blocks

# The map is not linear: this share of each residual counts as an error that no combination can cancel.
NONLINEARITY = 0.01
# Im Sigma may exceed zero by this share of nu. Noise does that where Sigma is small, and G still has no pole near.
CAUSAL_SLACK = 0.1


class Scales(NamedTuple):
    energy: float  # bandwidth + U + pi T
    hopping: float  # G counts as small below one over this


class Norm:
    """The size of a change of the self-energy: a root mean square over the flavors and the low frequencies.

    Weights fall as 1/nu and end at half the energy scale, since higher frequencies hardly reach the bath. They also
    fall where G is small: there, as in a Mott insulator, Sigma is huge and noisy but its changes do not matter.
    """

    def __init__(self, nu: Array, green: Array, scales: Scales, blocks: Blocks) -> None:
        self.nu = nu[: min(len(green), max(2, int(np.searchsorted(nu, scales.energy / 2))))]
        decay = 1 / self.nu / np.linalg.norm(1 / self.nu) / np.sqrt(green.shape[1])
        reach = np.minimum(1, scales.hopping * np.linalg.norm(green[: len(self.nu)], axis=2))
        self._weights = decay[:, None, None] * blocks.join([reach[:, r, None] * reach[:, None, r] for r in blocks.rows])

    def vector(self, sigma: Array) -> Array:
        return np.asarray(self._weights * sigma[: len(self.nu)], dtype=complex).ravel().view(float)

    def __call__(self, sigma: Array) -> float:
        return float(np.linalg.norm(self.vector(sigma)))


def is_causal(sigma: Array, nu: Array) -> bool:
    """Whether Im Sigma is negative as a matrix at these first frequencies, but for some slack."""
    return bool((np.linalg.eigvalsh(hermitian_parts(sigma[: len(nu)])[1])[:, -1] < CAUSAL_SLACK * nu).all())


def made_causal(sigma: Array, nu: Array) -> Array:
    """Sigma with the offending eigenvalues of its imaginary part reflected.

    Setting them to zero would not do: in a Mott insulator, noise can flip a huge Sigma, and G must stay small there.
    """
    values, vectors = np.linalg.eigh(hermitian_parts(sigma[: len(nu)])[1])
    excess = np.where(values < CAUSAL_SLACK * nu[:, None], 0, values)
    mended = sigma.copy()
    mended[: len(nu)] -= 2j * (vectors * excess[:, None, :]) @ vectors.conj().swapaxes(1, 2)
    return mended


def anderson_coefficients(residuals: Array, noises: Array) -> Array:
    """The c with Sum c = 1 that minimise |Sum c_i r_i|^2 + Sum c_i^2 noise_i^2, for real vectors r_i as rows.

    Far above the noise this is Anderson's extrapolation. Within the noise it turns into the weighted mean.
    """
    sizes = np.sqrt((residuals**2).sum(axis=1) + noises**2)
    if not sizes.all():
        return np.asarray(np.eye(len(sizes))[np.flatnonzero(sizes == 0)[-1]])
    scaled = residuals / sizes[:, None]
    gram = scaled @ scaled.T + np.diag((noises / sizes) ** 2 + NONLINEARITY**2)
    ratios = sizes.min() / sizes
    coefficients = np.linalg.solve(gram, ratios) * ratios
    return np.asarray(coefficients / coefficients.sum())
