"""How electrons fill the bands without interaction."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..postproc.base.arrays import Array


def root_within(function: Callable[[float], float], reach: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, -reach, reach, xtol=1e-14 * reach, maxiter=500))


class FreeBands:
    def __init__(self, energies: Array, weights: Array, beta: float) -> None:
        """`energies` are [k, band], in ascending order."""
        self._energies, self._weights, self._beta = energies, weights, beta
        self.reach = 1 + 50 / beta + float(np.abs(energies).max())  # of mu, for any filling

    def occupations(self, mu: float) -> Array:
        """[k, band], times the weight of each k."""
        return np.asarray(self._weights[:, None] * (1 - np.tanh(self._beta * (self._energies - mu) / 2)) / 2)

    def filling(self, mu: float) -> float:
        return float(self.occupations(mu).sum())

    def mu(self, filling: float) -> float:
        return root_within(lambda mu: self._excess(mu, filling), 4 * self.reach)

    def _excess(self, mu: float, filling: float) -> float:
        """Has the sign of the excess of electrons. As a ratio of electrons to holes it stays steep in a gap."""
        from scipy.special import logsumexp

        full = int(filling)
        if full != filling or not 0 < full < self._energies.shape[1]:
            return self.filling(mu) - filling
        energies, logs = self._beta * (self._energies - mu), np.log(self._weights)[:, None]
        electrons, holes = logs - np.logaddexp(0, energies[:, full:]), logs - np.logaddexp(0, -energies[:, :full])
        return float(logsumexp(electrons) - logsumexp(holes))
