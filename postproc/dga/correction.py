"""The lambda correction, which shifts 1 / chi until chi obeys a sum rule, and the correlation length."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..ladder.point_group import flat_places
from .rows import root_of
from .zone import Zone

# The channels that each corrects.
CORRECTIONS = {"spin": ("magnetic",), "spin_charge": ("magnetic", "density"), "none": ()}
# The search for lambda starts this close to the pole, relative to 1 / chi_local. The peak is then 1e9 chi_local, which
# outweighs the sum rule on the largest grid.
NEAR_POLE = 1e-9


def corrected(chi: Array, shift: Array | float) -> Array:
    """1 / (1 / chi + lambda), for chi as [row, ...] and one lambda, or one a row."""
    return np.asarray((chi.T / (1 + shift * chi.T)).T)


def lambdas(
    correction: str, chi: dict[str, Array], local: dict[str, Array], weights: Array, zone: Zone
) -> dict[str, Array]:
    """chi is [row, q, m]. The impurity's, and the weights of the sum over frequencies, are [row, m]."""

    def excess(spin: str, shift: float) -> Array:
        return np.asarray(((zone.momenta.weights @ corrected(chi[spin], shift) - local[spin]) * weights).sum(axis=1))

    def root(spin: str, other: Array | float) -> Array:
        pole, scale = -(1 / chi[spin][0, :, 0]).min(), 1 / local[spin][0, 0]
        if not scale > 0 or excess(spin, pole + scale / NEAR_POLE)[0] + np.ravel(other)[0] > 0:
            raise InputError(
                f"no lambda makes the {spin} susceptibility obey its sum rule, because the impurity's is lost in "
                "noise. Sample for longer, or correct fewer channels"
            )
        return root_of(lambda shift: excess(spin, shift) + other, pole + NEAR_POLE * scale, scale)

    if correction == "spin":
        return {"magnetic": root("magnetic", excess("density", 0.0)), "density": np.zeros(len(weights))}
    return {spin: root(spin, 0.0) for spin in chi}


def correlation_length(chi: Array, zone: Zone) -> Array:
    """xi in chi(Q + q) = chi(Q) / (1 + 4 xi^2 sin^2(q / 2)), from the peak Q of the static chi as [row, q] and its
    neighbours. It is in lattice vectors, along the axis where it is longest, and NaN if chi is anywhere negative.
    """
    if chi[0].min() <= 0:
        return np.full(len(chi), np.nan)
    stars, sides, peak = zone.momenta, np.array(zone.grid), int(chi[0].argmax())
    steps = np.eye(len(sides), dtype=int)[sides > 1]
    neighbours = stars.star_of[flat_places(stars.steps[stars.first[peak]] + np.array([steps, -steps]), zone.grid)]
    squares = (chi[:, peak, None] * (1 / chi[:, neighbours]).mean(axis=1) - 1) / (
        2 * np.sin(np.pi / sides[sides > 1])
    ) ** 2
    return np.asarray(np.sqrt(abs(squares[:, squares[0].argmax()])))
