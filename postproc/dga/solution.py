"""What users get from ladder DΓA. docs/dga.md describes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.progress import progress, task
from ..ladder.lattice_bubble import as_momenta
from ..result import Result
from ..statistics.jackknife import Estimate
from ..vertex.samples import SPINS, as_indices, choose
from . import correction as lambda_correction
from .calculation import Calculation
from .eliashberg import PARITIES, Sector, symmetry_name
from .pairing_vertex import SHARES, PairingVertex
from .rows import SYSTEMATIC, ItemisedEstimate, error_parts, estimate_of, with_grid_row

# A correlation exp(-R / xi) that has gone round a grid of this many xi is down to 2 %.
LENGTHS_IN_GRID = 4


@dataclass(frozen=True, eq=False)
class Pairing:
    """A solution of the linearised Eliashberg equation. The lattice superconducts where `eigenvalue` reaches 1.

    `gap` is [n, x, y, z] for n >= 0, at the momenta `LadderDGA.k`. Its largest size at n = 0 is 1. `frequency` says
    whether it is "even" or "odd" in nu, and `symmetry` names its form in k, like "d (x^2 - y^2)". `skipped` counts the
    larger eigenvalues that were passed over because they belong to divergences of the impurity's Gamma.
    """

    eigenvalue: ItemisedEstimate
    gap: Estimate
    symmetry: str
    frequency: str
    skipped: int


class LadderDGA:
    """The outcome of `ctqmc.ladder_dga`, which has an example. Momenta are fractions of the reciprocal vectors.

    `k` is the grid as [x, y, z, 3], `axes` are those with hopping, and `box` is the number of fermionic frequencies a
    side in the ladders.
    """

    def __init__(self, result: Result, fine: Calculation, coarse: Calculation, correction: str) -> None:
        """`coarse` is the estimate on a coarser grid."""
        self._fine, self._coarse, self.correction = fine, coarse, correction
        self._problem, self._zone = fine.problem, fine.problem.zone
        self.beta, self.orbitals, self.box = self._problem.beta, self._problem.orbitals, 2 * self._problem.half_width
        self.k = np.moveaxis(np.indices(self._zone.grid), 0, -1) / self._zone.grid
        self.result, self.has_pairing = result, fine.pairing_ladders is not None
        self.axes = [axis for axis, side in enumerate(self._zone.grid) if side > 1]
        self._pairings: dict[tuple[str, str], Pairing] = {}

    def __repr__(self) -> str:
        return f"LadderDGA(correction={self.correction!r}, grid={self._zone.grid}, box={self.box})"

    def _number(self, rows: Callable[[Calculation], Array]) -> ItemisedEstimate:
        return estimate_of(with_grid_row(rows(self._fine), rows(self._coarse)))

    def _function(
        self, on_vectors: Callable[[Calculation, int], Array], k: ArrayLike, n: Array, inverted: int | None = None
    ) -> ItemisedEstimate:
        """As [*n, *k], from a function that gives [R, row] on the whole grid for one Matsubara index. At the index
        `inverted`, it gives the transform of the reciprocal.
        """
        momenta = as_momenta(k)
        values, parts = [], []
        for index in progress(n.ravel().tolist(), "frequencies"):
            coarse = self._zone.from_coarser(self._coarse.problem.zone, on_vectors(self._coarse, index))
            rows = with_grid_row(on_vectors(self._fine, index).T, coarse.T)
            rows = self._zone.interpolated(rows.T, momenta.reshape(-1, 3)).T
            rows = 1 / rows if index == inverted else rows
            values.append(rows[0].copy())
            parts.append(error_parts(rows))
        shape = (*n.shape, *momenta.shape[:-1])
        errors = {name: np.reshape([one[name] for one in parts], shape) for name in ("noise", *SYSTEMATIC)}
        return ItemisedEstimate(np.reshape(values, shape), errors)

    def self_energy(self, k: ArrayLike, n: ArrayLike, *, component: Sequence[int] | None = None) -> ItemisedEstimate:
        """Sigma_ab(k, nu_n) with its Hartree term, at any k and n. Several orbitals need component=(a, b).

        The axes are those of n, then those of k without its last.

            dga.self_energy([(0.5, 0), (0.25, 0.25)], range(4)).value    # 4 x 2: the antinode and the node
        """
        if component is None and self.orbitals > 1:
            raise InputError("there are several orbitals, so say which with component=(a, b)")
        samples = self._problem.samples
        a, b = samples.component((0, 0) if component is None else component, 2, "density")

        def on_vectors(calculation: Calculation, index: int) -> Array:
            found = calculation.sigma_at(index).swapaxes(0, 1)
            found = calculation.problem.zone.vectors.unfolded(found, 2, np.array([a * self.orbitals + b]))[:, 0]
            found[0] += calculation.problem.rows.of(samples.self_energy((2 * a, 2 * b), index))
            return found

        return self._function(on_vectors, k, as_indices(n))

    def _chi(self, calculation: Calculation, spin: str, m: int, corrected: bool = True) -> Array:
        choose("spin", spin, SPINS)
        return lambda_correction.corrected(calculation.chi[spin][:, :, abs(m)], calculation.lambdas[spin] * corrected)

    def susceptibility(
        self, q: ArrayLike, m: ArrayLike = 0, *, spin: str = "magnetic", corrected: bool = True
    ) -> ItemisedEstimate:
        """1 / (1 / chi(q, w_m) + lambda), with the chi and the axes of `ctqmc.lattice_susceptibility`. It is real.

        With corrected=False it is that chi of DMFT. |m| may be up to half of `box`.

            dga.susceptibility((0.5, 0.5), 0, spin="magnetic")
        """
        transfers = as_indices(m)
        if abs(transfers).max(initial=0) > self.box // 2:
            raise InputError(f"chi is known up to m = {self.box // 2}, which is half of the box. Ask for a larger box")

        def on_vectors(calculation: Calculation, index: int) -> Array:
            zone, chi = calculation.problem.zone, self._chi(calculation, spin, index, corrected).T
            return zone.vectors.unfolded(zone.to_vectors(chi if index else 1 / chi))

        # The static chi has a sharp peak, or a pole, where its reciprocal is smooth. The others vanish at q = 0.
        found = self._function(on_vectors, q, transfers, inverted=0)
        return ItemisedEstimate(np.array(found.value.real), found.parts)

    def lambda_(self, spin: str = "magnetic") -> ItemisedEstimate:
        """The constant that the correction adds to 1 / chi of this channel."""
        choose("spin", spin, SPINS)
        return self._number(lambda calculation: calculation.lambdas[spin])

    def correlation_length(self, spin: str = "magnetic") -> ItemisedEstimate:
        """xi in chi(Q + q, 0) = chi(Q, 0) / (1 + xi^2 q^2), next to the peak Q of the corrected chi.

        It counts lattice vectors, along the axis where it is longest. It is NaN if chi is negative anywhere.
        """
        return self._number(lambda one: lambda_correction.correlation_length(self._chi(one, spin, 0), one.problem.zone))

    def tail_excess(self) -> ItemisedEstimate:
        """By how much the coefficient of 1 / (i nu) in Sigma exceeds that of DMFT, as a matrix over the orbitals."""
        return self._number(lambda calculation: calculation.first_moment)

    def fermi_points(self) -> dict[str, Array]:
        """The momenta of the grid at which DMFT gives the first orbital most weight at the Fermi level: the "node" on
        the line G-M, and the "antinode" on G-X-M. A chain has one "Fermi point".
        """
        zone, (x, *others) = self._zone, self.axes
        inverse = self._problem.zeta(np.arange(1))[0] - zone.dispersion.hopping
        weight, k = -np.linalg.inv(inverse)[:, 0, 0].imag, self.k.reshape(-1, 3)
        lines = {"Fermi point": k[:, x] >= 0}
        if others:
            along, across, step = k[:, x], k[:, others[0]], 0.5 / zone.grid[others[0]]
            lines = {
                "node": abs(along - across) < step,
                "antinode": (across == 0) | (along == along[along <= 0.5].max()),
            }
        in_plane = (k <= 0.5).all(axis=1) & ~k[:, others[1:]].any(axis=1)
        return {name: k[np.argmax(np.where(line & in_plane, weight, -np.inf))] for name, line in lines.items()}

    @cached_property
    def _pairing_vertices(self) -> list[PairingVertex]:
        if self.orbitals > 1:
            raise InputError(f"the Eliashberg equation is solved for one band only, and there are {self.orbitals}")
        both = self._fine, self._coarse
        found = [PairingVertex(one.problem, one.pairing_ladders, one.sigma) for one in both if one.pairing_ladders]
        if not found:
            raise InputError("the pairing vertex was left out. Call ladder_dga again without pairing=False")
        return found

    def pairing(self, channel: str, *, frequency: str = "even") -> Pairing:
        """The solution with the largest eigenvalue for "singlet" or "triplet" pairs, of the equation for one band

            eigenvalue gap(k, nu) = - 1 / beta Sum_nu' < Gamma(k, k', nu, nu') |G(k', nu')|^2 gap(k', nu') >_k'

        The usual gaps are even in nu: s or d for singlets, p or f for triplets. frequency="odd" gives the others.

            singlet = dga.pairing("singlet")
            singlet.eigenvalue, singlet.symmetry, singlet.gap.value[0]
        """
        choose("channel", channel, list(SHARES))
        choose("frequency", frequency, list(PARITIES))
        if (channel, frequency) not in self._pairings:
            with task("pairing", speaks=self._fine.ranks.rank == 0):
                self._pairings[channel, frequency] = self._solve_pairing(channel, frequency)
        return self._pairings[channel, frequency]

    def _solve_pairing(self, channel: str, frequency: str) -> Pairing:
        zone, coarser = self._zone, self._coarse.problem.zone
        fine = Sector(self._pairing_vertices[0], channel, frequency)
        on_vectors, peak = zone.fourier(fine.gap, to_momenta=False), abs(fine.gap[:, 0]).max()
        guess = zone.interpolated(on_vectors, coarser.momenta.steps / coarser.grid).real
        coarse = Sector(self._pairing_vertices[1], channel, frequency, guess / peak)

        def error() -> Array:
            other = zone.from_coarser(coarser, coarser.fourier(coarse.gap, to_momenta=False))
            gaps, other = fine.gaps(), zone.fourier(other, to_momenta=True).real
            gaps = with_grid_row(gaps, other * np.linalg.norm(fine.gap[:, 0]) / np.linalg.norm(other[:, 0]))
            # The size of a gap means nothing, so all rows get the same.
            gaps *= np.linalg.norm(fine.gap[:, 0]) / np.linalg.norm(gaps[:, :, :1], axis=1, keepdims=True)
            return np.asarray(estimate_of(gaps[..., :-1] / peak).error).T.reshape(-1, *zone.grid)

        return Pairing(
            estimate_of(with_grid_row(fine.eigenvalues, coarse.eigenvalues)),
            Estimate(fine.gap[:, :-1].T.reshape(-1, *zone.grid) / peak, error),
            symmetry_name(fine.gap[:, 0], zone),
            frequency,
            fine.skipped,
        )

    def cautions(self) -> list[str]:
        """What speaks against these numbers. `ctqmc.ladder_dga` gives each as a `LatticeWarning`."""
        found, stars = [], self._zone.momenta
        for spin in SPINS:
            static = self._fine.chi[spin][:, :, 0]
            error = estimate_of(with_grid_row(static, static[0])).error
            unstable = np.flatnonzero((self._fine.past_pole[spin] > 0) | (static[0] + 4 * error < 0))
            is_corrected = spin in lambda_correction.CORRECTIONS[self.correction]
            if len(unstable):
                where = ", ".join(f"{x:g}" for x in self.k.reshape(-1, 3)[stars.first[unstable[0]]])
                outcome = (
                    "The lambda correction removes that order, which is right only where fluctuations destroy it"
                    if is_corrected
                    else "This channel is not corrected, so Sigma(k) and all that follows from it mean nothing"
                )
                found.append(
                    f"the {spin} ladder of DMFT is past an instability on {stars.weights[unstable].sum():.2%} of the "
                    f"zone, as at q = ({where}): DMFT would order at this temperature. {outcome}"
                )
            elif is_corrected and static[0].min() <= 0:
                found.append(f"noise makes the static {spin} chi negative, so its lambda and Sigma(k) mean nothing")
            length, side = self.correlation_length(spin).value, min(side for side in self._zone.grid if side > 1)
            if LENGTHS_IN_GRID * length > side:
                found.append(
                    f"the grid is too short: it has {side} points a side, and the {spin} correlation length is "
                    f"{length:.3g} on it. Take at least {LENGTHS_IN_GRID} times that, and see whether it still grows"
                )
        return found
