"""The lattice half of the loop: from the self-energies to mu and the next impurities."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..case import Case
from ..impurity.bath import TabulatedBath
from ..impurity.interaction import real_if_possible
from ..impurity.model import Model
from ..lattice.cell_sum import CellSum, LocalGreen
from ..lattice.crystal import hamiltonians_in, padded, rough, spin_sectors
from ..lattice.k_sum import SiteSum
from ..postproc.base.arrays import Array, hermitian_parts
from ..postproc.data.cell import block_diagonal
from .blocks import Blocks
from .first_guess import first_shifts
from .frequencies import Frequencies
from .gap import Gap, find_gap
from .pattern import Probes, closed_patterns

FILLING_TOLERANCE = 1e-10
MIN_DENSE_FREQUENCIES = 32
MAX_SEARCH_STEPS = 100  # bisection alone would reach rounding in half of them
# Im G(nu_1) / Im G(nu_0) is 1 or less in a good metal, and above 1.28 where all weight is 7 T or more away from mu.
LEAST_RISE_IN_A_GAP = 1.1
# Of Delta and the filling in the k sum of a cell. The second is well below the noise of an hour's sampling.
EXACT_PRECISION, NOISY_PRECISION = 1e-11, 2e-5


class Embedding:
    """A self-energy is an array [point, row, j] of `blocks`: at `frequencies.indices`, and last at infinity."""

    def __init__(self, case: Case, precision: float = EXACT_PRECISION) -> None:
        self._case, self._crystal = case, case.crystal
        crystal, cell = case.crystal, case.crystal.cell
        self._cell, self.blocks = cell, Blocks([len(interaction) for interaction in crystal.interactions])
        self.target = None if case.filling is None else case.filling * cell.copies  # the filling of the whole cell
        self.frequencies = Frequencies(case.beta, max(case.measure.green.fermionic, MIN_DENSE_FREQUENCIES))
        self._k_sum: SiteSum | CellSum = SiteSum(crystal.lattice) if crystal.is_one_site else CellSum(crystal.lattice)
        self._rough_sum = self._k_sum if crystal.is_one_site else CellSum(rough(crystal.lattice))
        places = [cell.places[sites[0]] for sites in cell.members]
        fixed = [(cell.levels[place, place], crystal.start[place, place]) for place in places]
        self.patterns = closed_patterns(fixed, crystal.interactions, self._probes)
        self._levels = self._hermitian(crystal.levels)
        if isinstance(self._k_sum, CellSum):
            sigma, mu = self.first_guess
            self._k_sum.economise(1j * self.frequencies.nu + mu, self._potential(sigma), precision)

    def _hermitian(self, matrices: list[Array]) -> list[Array]:
        return [real_if_possible(own.project_hermitian(one)) for own, one in zip(self.patterns, matrices, strict=True)]

    def project(self, functions: Array) -> Array:
        """On the pattern of each impurity."""
        blocks = self.blocks.split(functions)
        return self.blocks.join([pattern.project(block) for pattern, block in zip(self.patterns, blocks, strict=True)])

    def _probes(self, matrices: list[Array]) -> list[Probes]:
        crystal, cell = self._crystal, self._cell
        width, locals_ = crystal.bandwidth or 1.0, crystal.levels
        centre = np.trace(locals_[0]).real / len(locals_[0])
        z, sigmas = centre + 1j * width * np.array([0.1, 0.3, 1.0]), [width / 4 * matrix for matrix in matrices]
        potential = np.tile(cell.levels + cell.on_all_sites(sigmas), (len(z), 1, 1))
        tolerance = crystal.lattice.symmetry_tolerance * width + 1e-13 * abs(centre)
        found = []
        for local, sigma, green in zip(
            locals_, sigmas, cell.of_impurities(self._rough_sum(z, potential).green), strict=True
        ):
            delta = z[:, None, None] * np.eye(len(local)) - local - sigma - np.linalg.inv(green)
            found.append([(probe, tolerance) for probe in (local, *np.concatenate(hermitian_parts(delta)))])
        return found

    def _potential(self, sigma: Array) -> Array:
        return np.asarray(self._cell.levels + self._cell.on_all_sites(self.blocks.split(sigma[:-1])))

    def _sum(self, sigma: Array, mu: float) -> LocalGreen:
        return self._k_sum(1j * self.frequencies.nu + mu, self._potential(sigma))

    @cached_property
    def multiplicities(self) -> Array:
        """[row]: the number of sites that each stands for."""
        return np.repeat([len(sites) for sites in self._cell.members], self.blocks.sizes)

    def mean_shift(self, matrices: Array) -> float:
        """Of all bands, if these are added to the sites."""
        return float(self.blocks.diagonal(matrices).real @ self.multiplicities / self._crystal.flavors)

    def filling(self, sigma: Array, mu: float) -> tuple[float, float]:
        """The electrons in the cell, and their derivative by mu at fixed self-energy."""
        found, flavors, factor = self._sum(sigma, mu), self._crystal.flavors, 2 / self._case.beta
        limit = (mu - self.mean_shift(sigma[-1])) * flavors - np.trace(self._crystal.local).real
        filling = flavors / 2 + factor * self.frequencies.total(found.trace.real, limit)
        return filling, factor * self.frequencies.total(-found.squared_trace.real, flavors)

    def chemical_potential(self, sigma: Array, guess: float, tolerance: float = 0.0) -> float:
        """The case's mu, or the one that gives its filling: Newton's method, kept inside a bracket.

        The search fails where the filling jumps, as it can under a self-energy that is not causal. `filling` tells.
        """
        if self.target is None:
            return guess
        mu, low, high = guess, -math.inf, math.inf
        reach = self._crystal.bandwidth / 4 + 1 / self._case.beta
        for _ in range(MAX_SEARCH_STEPS):
            filling, slope = self.filling(sigma, mu)
            missing = self.target - filling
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
        dense, crystal, cell = self.frequencies.dense, self._crystal, self._cell
        z, potential = 1j * self.frequencies.nu[:dense] + mu, self._potential(sigma)[:dense]
        shares = np.abs(cell.rotation) ** 2
        errors = self.blocks.split(error[:dense])
        error = np.sqrt(shares @ block_diagonal([errors[index] ** 2 for index in cell.impurities]) @ shares.T)
        # Two k sums tell most metals, and spare them the search over all k.
        found = self._rough_sum(z[:2], potential[:2])
        first, second = -found.trace.imag
        noise = np.einsum("nij,njk,nki->", np.abs(found.green), error[:2], np.abs(found.green))
        if second + 3 * noise < LEAST_RISE_IN_A_GAP * first:
            return None
        lattice = crystal.lattice if crystal.is_one_site else rough(crystal.lattice)
        sector, equal = next(spin_sectors(lattice, potential))
        sector = sector if len(equal) == 2 else slice(None)
        zeta = z[:, None, None] * np.eye(crystal.flavors) - padded(potential, crystal.flavors)
        zeta, error = zeta[:, sector, sector], padded(error, crystal.flavors)[:, sector, sector]
        spread = np.ptp(np.linalg.eigvalsh(crystal.local))
        return find_gap(z.imag, zeta, error, hamiltonians_in(lattice, sector), mu, scale + spread)

    def impurities(self, sigma: Array, mu: float) -> list[Model]:
        return self.with_bath(self.bath(sigma, mu))

    @cached_property
    def start(self) -> Array:
        """What breaks the symmetry in the first iteration, as blocks."""
        return self.blocks.join(self._hermitian(self._cell.of_impurities(self._crystal.start)))

    def first_impurities(self, sigma: Array, mu: float) -> list[Model]:
        """The starting field acts on the impurities and on the lattice."""
        models = zip(self.impurities(sigma + self.start, mu), self.blocks.split(self.start), strict=True)
        return [replace(model, levels=real_if_possible(model.levels + field)) for model, field in models]

    def bath(self, sigma: Array, mu: float) -> Array:
        """Delta at the frequencies, and last mu times the unit matrix. The impurities are linear in this array."""
        unit, greens = self.blocks.unit, self._cell.of_impurities(self._sum(sigma, mu).green)
        inverse = self.blocks.join(
            [np.linalg.inv(green) + own for green, own in zip(greens, self._crystal.levels, strict=True)]
        )
        delta = (1j * self.frequencies.nu + mu)[:, None, None] * unit - sigma[:-1] - inverse
        return np.concatenate([self.project(delta), mu * unit[None]])

    def with_bath(self, values: Array) -> list[Model]:
        return [self.impurity(index, block) for index, block in enumerate(self.blocks.split(values))]

    def impurity(self, index: int, values: Array) -> Model:
        """On its block of a bath."""
        crystal, moment, mu = self._crystal, self._crystal.moments[index], values[-1, 0, 0].real
        # The bath fits its own tail to the last two thirds of its table, which must be free of noise.
        table = self.patterns[index].project(self.frequencies.filled(values[:-1], moment, 4 * self.frequencies.dense))
        # An orbital that does not hop has no bath, rather than one made of rounding errors.
        hops = np.diag(moment).real > (1e-12 * crystal.bandwidth) ** 2
        bath = TabulatedBath(self._case.beta, "iw", table * np.outer(hops, hops))
        return Model(self._case.beta, self._levels[index] - mu * np.eye(len(moment)), crystal.interactions[index], bath)

    @cached_property
    def first_guess(self) -> tuple[Array, float]:
        """A constant self-energy and its mu."""
        shifts, mu = first_shifts(self._case)
        sigma = np.repeat(shifts, self.blocks.sizes)[:, None] * self.blocks.unit.astype(complex)
        return np.tile(sigma, (len(self.frequencies.nu) + 1, 1, 1)), mu
