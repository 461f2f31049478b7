"""Ladder DΓA on one grid: the susceptibilities, their lambda correction, and the self-energy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..base.arrays import Array, fermionic
from ..base.progress import progress
from ..vertex.samples import SPINS
from .correction import corrected, lambdas
from .ladders import TAIL_ERROR, Problem, Solved, Transfer, blockwise, vertex_times
from .pairing_vertex import PairingLadders

# Of the channels in the equation of motion: one singlet and three triplets, for either spin.
SHARES = {"density": 0.5, "magnetic": 1.5}
# The terms past the last bosonic frequency are summed to this multiple of it. That leaves out 1/64 of them.
TAIL_REACH = 4


class Ranks(Protocol):
    """The processes that share the bosonic frequencies."""

    rank: int
    size: int

    def sum(self, array: Array, *, everywhere: bool = False) -> None: ...


class Calculation:
    """Making one is collective. m runs from 0 to the half width of the ladders, and n to one less."""

    def __init__(self, problem: Problem, correction: str, ranks: Ranks, *, pairing: bool) -> None:
        self.problem, self.ranks = problem, ranks
        rows, stars, last = len(problem.rows), len(problem.zone.momenta), problem.half_width
        # chi of DMFT as [row, q, m], and 1 where the static ladder is past a pole.
        self.chi = {spin: np.zeros((rows, stars, last + 1)) for spin in SPINS}
        self.past_pole = {spin: np.zeros(stars) for spin in SPINS}
        # Sigma less that of DMFT as [row, R, n, a, b], and the coefficient of 1 / (i nu) in it as [row, a, b].
        self.sigma = np.zeros((rows, len(problem.zone.vectors), last, *[problem.orbitals] * 2), dtype=complex)
        self.first_moment = np.zeros((rows, *[problem.orbitals] * 2))
        self.lambdas = {spin: np.zeros(rows) for spin in SPINS}
        self.pairing_ladders = PairingLadders(problem) if pairing else None

        # Lambda needs every frequency. The ladders are solved twice, so that none of them has to be kept.
        if correction != "none":
            self.lambdas = self._find_lambdas(correction)
        for transfer in self._own_transfers("frequencies of Sigma"):
            self._add_to_sigma(transfer.m, self._kernel(transfer))
        self._gather(self.sigma, self.first_moment, *self.chi.values(), *self.past_pole.values())
        if self.pairing_ladders:
            self._gather(*self.pairing_ladders.values.values())

    def _own_transfers(self, label: str) -> Iterator[Transfer]:
        own = range(self.problem.half_width - self.ranks.rank, -1, -self.ranks.size)
        return (Transfer(self.problem, m) for m in progress(own, label))

    def _gather(self, *arrays: Array) -> None:
        for array in arrays:
            self.ranks.sum(array, everywhere=True)

    def _find_lambdas(self, correction: str) -> dict[str, Array]:
        chi = {spin: np.zeros_like(self.chi[spin]) for spin in SPINS}
        local = {spin: np.zeros_like(self.chi[spin][:, 0]) for spin in SPINS}
        for transfer in self._own_transfers("frequencies of chi"):
            for spin in SPINS:
                chi[spin][..., transfer.m], local[spin][:, transfer.m] = transfer.susceptibilities(spin)
        self._gather(*chi.values(), *local.values())
        return lambdas(correction, chi, local, self._sum_weights(), self.problem.zone)

    def _note_chi(self, m: int, spin: str, solved: Solved) -> None:
        self.chi[spin][:, solved.stars, m] = self.problem.susceptibility(spin, solved.legs[:, :, -1])
        if m == 0:
            # The determinant is 1 without hopping, and changes its sign at each pole.
            self.past_pole[spin][solved.stars] = np.linalg.slogdet(solved.inverse).sign.real < 0

    def _screening(self, m: int, spin: str, stars: slice) -> tuple[Array, Array]:
        """1 - U chi without the correction and with it, as [row, q], for one band."""
        u, chi = self.problem.bare[spin].item(), self.chi[spin][:, stars, m]
        return 1 - u * chi, 1 - u * corrected(chi, self.lambdas[spin])

    def _kernel(self, transfer: Transfer) -> Array:
        """B as [row, q, frequency, pair, pair], for the frequencies of Sigma with either sign, and then the limit."""
        problem, pairs = self.problem, len(self.problem.pairs)
        wanted = np.r_[: 2 * problem.half_width, -1]
        found = np.zeros((len(problem.rows), len(problem.zone.momenta), len(wanted), pairs, pairs), dtype=complex)
        for spin, share in SHARES.items():
            for solved in transfer.solved(spin):
                legs = solved.legs
                self._note_chi(transfer.m, spin, solved)
                if pairs == 1:
                    before, after = self._screening(transfer.m, spin, solved.stars)
                    legs = legs * (after / before)[..., None, None, None]
                    if self.pairing_ladders:
                        self.pairing_ladders.add(transfer, spin, solved, before, after)
                counted_twice = vertex_times(solved.vertex, blockwise(solved.bubble, problem.bare[spin] / 2))
                found[:, solved.stars] += share * (solved.local_legs - legs - counted_twice)[:, :, wanted]
        return found

    def _tail(self, power: int) -> tuple[Array, Array]:
        """The m past the last one, and their terms over the last one if they fall by this power."""
        last = self.problem.half_width
        m = np.arange(last + 1, TAIL_REACH * last + 1)
        return m, (last / m) ** power

    def _tail_factors(self) -> Array:
        return 1 + TAIL_ERROR * self.problem.rows.amounts("bosonic box")

    def _sum_weights(self) -> Array:
        """As [row, m], for the sum over all w, over beta, of an even function that falls as 1 / w^4."""
        weights = np.full((len(self.problem.rows), self.problem.half_width + 1), 2.0)
        weights[:, 0] = 1
        weights[:, -1] += 2 * self._tail(4)[1].sum() * self._tail_factors()
        return np.asarray(weights / self.problem.beta)

    def _green_past_the_box(self, n: Array) -> Array:
        """Sum_m G(R, n - m) times the share of the last B that is left at m: 1 / w^2, and on site 1 / w^4."""
        (m, off_site), (_, on_site) = self._tail(2), self._tail(4)
        green = self.problem.green_of(self.problem.zeta(np.arange(m[-1] - n[0]))[0]).conj()
        shares = np.vstack([on_site, np.tile(off_site, (len(green) - 1, 1))])
        return np.stack([np.einsum("rm,rmij->rij", shares, green[:, m - one - 1]) for one in n], axis=1)

    def _add_to_sigma(self, m: int, kernel: Array) -> None:
        """Sigma_ad(R, nu) gains B_(ab)(dc)(R, nu, w) G_bc(R, nu - w) / beta, and the same for -w."""
        problem, last = self.problem, self.problem.half_width
        n, weights = np.arange(-last, last), self._sum_weights()[:, m]
        past = self._green_past_the_box(n) if m == last else 0.0
        for row, factor in enumerate(progress(self._tail_factors(), "rows of Sigma")):
            on_vectors = problem.zone.to_vectors(kernel[row].reshape(*kernel.shape[1:3], *[problem.orbitals] * 4), 4)
            green = problem.green(row, n - m) + factor * past
            terms = np.einsum("rnabdc,rnbc->rnad", on_vectors[:, :-1], green) / problem.beta
            self.sigma[row] += terms[:, last:] + (m > 0) * terms[:, last - 1 :: -1].conj()
            self.first_moment[row] += weights[row] * np.einsum("abdb->ad", on_vectors[0, -1]).real

    def sigma_at(self, n: int) -> Array:
        """[row, R, a, b] at any n. Past the box the real part falls as 1 / nu^2, and the other has its first moment."""
        index = max(n, -n - 1)
        last = min(index, self.problem.half_width - 1)
        ratio, found = (2 * last + 1) / (2 * index + 1), self.sigma[:, :, last]
        found = found.real * ratio**2 + 1j * found.imag * ratio**3
        found[:, 0] += self.first_moment * (ratio - ratio**3) / (1j * fermionic(last, self.problem.beta))
        return np.asarray(found if n >= 0 else found.conj())
