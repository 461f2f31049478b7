"""The lattice half of the loop: from a self-energy to mu and the next impurity."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..case import Case
from ..impurity.bath import TabulatedBath
from ..impurity.interaction import real_if_possible, with_spin
from ..impurity.model import Model
from ..lattice import Lattice
from ..lattice.k_sum import KSum
from ..postproc.base.arrays import Array
from .frequencies import Frequencies
from .gap import Gap, find_gap
from .pattern import closed_pattern, hermitian_parts

FILLING_TOLERANCE = 1e-10
MIN_DENSE_FREQUENCIES = 32
MAX_SEARCH_STEPS = 100  # bisection alone would reach rounding in half of them
# Im G(nu_1) / Im G(nu_0) is 1 or less in a good metal, and above 1.28 where all weight is 7 T or more away from mu.
LEAST_RISE_IN_A_GAP = 1.1


class Embedding:
    """A self-energy is an array [point, i, j]: its values at `frequencies.indices`, and last that at infinity."""

    def __init__(self, case: Case, lattice: Lattice) -> None:
        self._case = case
        self._lattice = lattice
        self._k_sum = KSum(lattice)
        self._unit = np.eye(case.flavors)
        self.frequencies = Frequencies(case.beta, max(case.measure.green.fermionic, MIN_DENSE_FREQUENCIES))
        self.pattern = closed_pattern(case.levels, case.interaction, self._probes)
        self._levels = real_if_possible(self.pattern.project_hermitian(lattice.local_levels + case.levels))
        hopping = lattice.hamiltonians - np.tensordot(lattice.weights, lattice.hamiltonians, axes=1)
        self._moment = lattice.over_flavors(np.tensordot(lattice.weights, hopping @ hopping, axes=1))
        self._last: tuple[Array, tuple[Array, Array]] | None = None

    def _probes(self, matrix: Array) -> list[tuple[Array, float]]:
        local = self._lattice.local_levels
        width = self._lattice.bandwidth or 1.0
        centre = np.trace(local).real / len(local)
        zeta = (centre + 1j * width * np.array([0.1, 0.3, 1.0]))[:, None, None] * self._unit - width / 4 * matrix
        delta = zeta - local - np.linalg.inv(self._k_sum(zeta)[0])
        tolerance = self._lattice.symmetry_tolerance * width + 1e-13 * abs(centre)
        return [(probe, tolerance) for probe in (local, *np.concatenate(hermitian_parts(delta)))]

    def _zeta(self, sigma: Array, mu: float) -> Array:
        return np.asarray((1j * self.frequencies.nu + mu)[:, None, None] * self._unit - self._case.levels - sigma[:-1])

    def _sum(self, zeta: Array) -> tuple[Array, Array]:
        """The last step of the search for mu has already done the sum that the impurity needs."""
        if self._last is None or not np.array_equal(self._last[0], zeta):
            self._last = zeta, self._k_sum(zeta)
        return self._last[1]

    def filling(self, sigma: Array, mu: float) -> tuple[float, float]:
        """The electrons per site, and their derivative by mu at fixed self-energy."""
        green, square = self._sum(self._zeta(sigma, mu))
        flavors, factor = self._case.flavors, 2 / self._case.beta
        limit = mu * flavors - np.trace(self._levels + sigma[-1]).real
        filling = flavors / 2 + factor * self.frequencies.total(np.einsum("nii->n", green).real, limit)
        return filling, factor * self.frequencies.total(-square.real, flavors)

    def chemical_potential(self, sigma: Array, guess: float, tolerance: float = 0.0) -> float:
        """The case's mu, or the one that gives its filling: Newton's method, kept inside a bracket.

        The search fails where the filling jumps, as it can under a self-energy that is not causal. `filling` tells.
        """
        if self._case.filling is None:
            return guess
        mu, low, high = guess, -math.inf, math.inf
        reach = self._lattice.bandwidth / 4 + 1 / self._case.beta
        for _ in range(MAX_SEARCH_STEPS):
            filling, slope = self.filling(sigma, mu)
            missing = self._case.filling - filling
            if abs(missing) < max(tolerance, FILLING_TOLERANCE) or high - low < 1e-13 * reach:
                break
            low, high = (mu, high) if missing > 0 else (low, mu)
            if abs(missing) < slope * reach:
                mu += missing / slope
            else:
                mu += math.copysign(reach, missing)
                reach *= 2 if math.isinf(high - low) else 1
            if not low < mu < high:
                mu = (low + high) / 2
        return mu

    def gap(self, sigma: Array, error: Array, mu: float, scale: float) -> Gap | None:
        """The gap of the lattice around mu, if there is one."""
        dense, lattice = self.frequencies.dense, self._lattice
        zeta, error = self._zeta(sigma, mu)[:dense], error[:dense]
        # Two k sums tell most metals, and spare them the search over all k.
        green = self._k_sum(zeta[:2])[0]
        first, second = -np.einsum("nii->n", green).imag
        noise = np.einsum("nij,njk,nki->", np.abs(green), error[:2], np.abs(green))
        if second + 3 * noise < LEAST_RISE_IN_A_GAP * first:
            return None
        hamiltonians = lattice.over_flavors(lattice.hamiltonians)
        if not lattice.spinful and np.array_equal(zeta, with_spin(zeta[:, ::2, ::2])):
            zeta, error, hamiltonians = zeta[:, ::2, ::2], error[:, ::2, ::2], lattice.hamiltonians
        spread = np.ptp(np.linalg.eigvalsh(self._levels))
        return find_gap(self.frequencies.nu[:dense], zeta, error, hamiltonians, mu, scale + spread)

    def impurity(self, sigma: Array, mu: float) -> Model:
        return self.with_bath(self.bath(sigma, mu))

    def bath(self, sigma: Array, mu: float) -> Array:
        """Delta at the frequencies, and last mu times the unit matrix. The impurity is linear in this array."""
        zeta = self._zeta(sigma, mu)
        delta = zeta - self._lattice.local_levels - np.linalg.inv(self._sum(zeta)[0])
        return np.concatenate([self.pattern.project(delta), mu * self._unit[None]])

    def with_bath(self, values: Array) -> Model:
        delta, mu = values[:-1], values[-1, 0, 0].real
        # The bath fits its own tail to the last two thirds of its table, which must be free of noise.
        table = self.pattern.project(self.frequencies.filled(delta, self._moment, 4 * self.frequencies.dense))
        # An orbital that does not hop has no bath, rather than one made of rounding errors.
        hops = np.diag(self._moment).real > (1e-12 * self._lattice.bandwidth) ** 2
        bath = TabulatedBath(self._case.beta, "iw", table * np.outer(hops, hops))
        return Model(self._case.beta, self._levels - mu * self._unit, self._case.interaction, bath)

    def first_guess(self) -> tuple[Array, float]:
        """A constant self-energy and its mu: the free band, shifted as far as the interaction shifts the atom's mu.

        The bath is metallic, as with the Hartree shift. But where U is large this shift lands in the middle of the
        atom's plateau of that filling, which the Hartree shift misses by a good part of U.
        """
        from scipy.special import logsumexp

        case, lattice = self._case, self._lattice
        bands = np.linalg.eigvalsh(lattice.over_flavors(lattice.hamiltonians) + case.levels)
        occupations = (np.arange(1 << case.flavors)[:, None] >> np.arange(case.flavors)) & 1
        electrons = occupations.sum(axis=1)
        free = occupations @ np.diag(self._levels).real
        repulsion = np.einsum("si,ijij,sj->s", occupations, case.interaction.real, occupations) / 2
        reach = 1 + 50 / case.beta + np.abs(bands).max() + np.abs(repulsion).max() + abs(case.mu or 0)

        def band_filling(mu: float) -> float:
            return float(lattice.weights @ (1 - np.tanh(case.beta * (bands - mu) / 2)).sum(axis=1) / 2)

        def band_excess(mu: float, filling: float) -> float:
            """Has the sign of the excess of electrons. As a ratio of electrons to holes it stays steep in a gap."""
            full = int(filling)
            if full != filling or not 0 < full < case.flavors:
                return band_filling(mu) - filling
            energies, logs = case.beta * (bands - mu), np.log(lattice.weights)[:, None]
            electrons, holes = logs - np.logaddexp(0, energies[:, full:]), logs - np.logaddexp(0, -energies[:, :full])
            return float(logsumexp(electrons) - logsumexp(holes))

        def atom_mu(energies: Array, filling: float) -> float:
            # The balance of the states above and below the filling stays steep on a plateau, where the filling is flat.
            above, below = electrons > filling, electrons < filling

            def balance(mu: float) -> float:
                logs = [
                    np.log(np.abs(electrons[side] - filling)) - case.beta * (energies - mu * electrons)[side]
                    for side in (above, below)
                ]
                return float(np.logaddexp.reduce(logs[0]) - np.logaddexp.reduce(logs[1]))

            return _root(balance, 4 * reach)

        def shift(filling: float) -> float:
            filling = min(max(filling, 1e-9), case.flavors - 1e-9)
            return atom_mu(free + repulsion, filling) - atom_mu(free, filling)

        if case.filling is not None:
            target = case.filling
            free_mu = _root(lambda mu: band_excess(mu, target), 4 * reach)
            mu = free_mu + shift(target)
        else:
            mu = case.mu or 0.0
            free_mu = _root(lambda trial: trial + shift(band_filling(trial)) - mu, 8 * reach)
        sigma = np.tile((mu - free_mu) * self._unit.astype(complex), (len(self.frequencies.nu) + 1, 1, 1))
        return sigma, mu


def _root(function: Callable[[float], float], reach: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, -reach, reach, xtol=1e-14 * reach, maxiter=500))
