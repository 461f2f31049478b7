"""Anderson mixing that knows the noise of its input."""

import numpy as np

from ..postproc.arrays import Array

# The map is not linear: this share of each residual counts as an error that no combination can cancel.
NONLINEARITY = 0.01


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
