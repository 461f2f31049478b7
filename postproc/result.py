"""What users get: every quantity with its error bar. docs/python.md describes it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .base.arrays import Array
from .base.errors import InputError, NotMeasuredError
from .base.progress import progress
from .data.baths import has_loop_noise
from .data.correlators import Correlators
from .data.rotation import in_basis
from .statistics.jackknife import ESTIMATE, Estimate, estimate, read, variance
from .vertex.legs import leg_indices
from .vertex.planes import SMALLEST_PLANE, Plane, pick, spanned
from .vertex.samples import SPINS, Samples, as_indices, broadcast, choose

CHUNK = 1 << 13  # points whose samples are held at once


def _chunked(function: Callable[..., Array], dtype: type, *indices: ArrayLike) -> Array:
    grids = broadcast(*indices)
    found: Array = np.empty(grids[0].size, dtype=dtype)
    for start in progress(range(0, len(found), CHUNK), "groups of points"):
        found[start : start + CHUNK] = function(*(grid.flat[start : start + CHUNK] for grid in grids))
    return found.reshape(grids[0].shape)


def _pointwise(
    samples: Callable[..., Array],
    *indices: ArrayLike,
    dropped: Callable[..., Array] | None = None,
    value: Callable[..., Array] | None = None,
) -> Estimate:
    """Evaluate in chunks. `dropped` is an error to add, and `value` a quicker way to the first row of the samples."""
    grids = broadcast(*indices)

    def error(found: Array, *points: Array) -> Array:
        return np.asarray(np.sqrt(variance(found) + (dropped(*points) ** 2 if dropped else 0.0)))

    if grids[0].size <= CHUNK:
        found = samples(*grids)
        return Estimate(np.array(found[0]), partial(error, found, *grids))
    values = _chunked(lambda *points: (value or samples)(*points)[0], complex, *grids)
    return Estimate(values, lambda: _chunked(lambda *points: error(samples(*points), *points), float, *grids))


class Result:
    """The quantities of one solved impurity. Nothing is computed before it is asked for.

    Get one from `ctqmc.load`, `ctqmc.run`, `ctqmc.ed.run` or `from_arrays`. Methods give each number as an `Estimate`,
    and raise `NotMeasuredError` if the data does not hold what they need.

    A component is a tuple of flavors, 2 * orbital + spin. With spin="density" or "magnetic" it is a tuple of
    orbitals, and gives X_uuuu + X_uudd or X_uuuu - X_uudd. n, n2 and m are Matsubara indices, integers or arrays that
    broadcast: nu_n = (2n + 1) pi / beta and w_m = 2m pi / beta. In the formulas, times are integrated over [0, beta)
    and repeated flavors are summed. With estimators="plain" only the tables without q are used, and legs are
    amputated by dividing by G. At high expansion order `k2` and `vertex` are smoothed, unless smooth=False.

    The examples of all methods use the half-filled atom, which has closed forms to compare with:

    >>> import ctqmc.ed
    >>> boxes = {"fermionic": 8, "bosonic": 4}
    >>> case = {
    ...     "beta": 2.0,
    ...     "impurity": {"orbitals": 1, "mu": 1.0},
    ...     "interaction": {"type": "kanamori", "u": 2.0},
    ...     "measure": {"two_leg": {"bosonic": 16}, "three_leg": boxes, "four_leg": boxes},
    ... }
    >>> result = ctqmc.ed.run(case)
    >>> result.beta, result.flavors
    (2.0, 2)
    """

    def __init__(self, correlators: Correlators, *, estimators: str = "improved", smooth: bool = True) -> None:
        self.correlators = correlators
        self.beta, self.flavors = correlators.beta, correlators.flavors
        self.samples = Samples(correlators, estimators)
        self._estimators, self._smooth, self._sites = estimators, smooth, {0: self}
        self.whole = self  # that of site 0, whose correlators hold those of the whole cell
        self.sites = len(cell.orbitals) if (cell := correlators.cell) else 1

    def __repr__(self) -> str:
        return f"Result(beta={self.beta:g}, flavors={self.flavors}, tables={sorted(self.samples.tables)})"

    def site(self, index: int) -> Result:
        """The result of one of the `sites` of a cell, in the basis of its own bands. At first a result is of site 0.

        >>> result.sites, result.site(0) is result
        (1, True)
        """
        if not (isinstance(index, int | np.integer) and 0 <= index < self.sites):
            have = f"the sites 0 to {self.sites - 1}" if self.sites > 1 else "only site 0"
            raise InputError(f"there is no site {index!r}: this result has {have}")
        whole = self.whole
        if index not in whole._sites and (cell := whole.correlators.cell):
            solved = whole.correlators.impurities[cell.impurities[index]]
            own = in_basis(solved, cell.rotation_of(index))
            whole._sites[index] = Result(own, estimators=self._estimators, smooth=self._smooth)
            whole._sites[index].whole = whole
        return whole._sites[index]

    def density(self, i: int, *, spin: str | None = None) -> Estimate:
        """The occupation <d+_i d_i> of a flavor. With `spin`, n_up + n_down or n_up - n_down of the orbital i.

        >>> print(f"{result.density(0).value:.4f}, {result.density(0, spin='density').value:.4f}")
        0.5000, 1.0000
        """
        occupations = np.einsum("sii->si", self.samples.one_particle.density).real
        (index,) = self.samples.component([i], 1, spin)
        if spin is None:
            return estimate(occupations[:, index])
        choose("spin", spin, SPINS)
        return estimate(occupations[:, 2 * index] + (1 if spin == "density" else -1) * occupations[:, 2 * index + 1])

    def occupation_matrix(self) -> Estimate:
        """The matrix <d+_i d_j> over flavors.

        >>> print(result.occupation_matrix().value.real)
        [[0.5 0. ]
         [0.  0.5]]
        """
        return estimate(self.samples.one_particle.density)

    def chemical_potential(self) -> Estimate:
        """The mu of a DMFT result. At fixed filling it has the noise of the loop, and in a gap that of the middle.

        >>> import ctqmc.ed
        >>> half_filled = {
        ...     "beta": 2.0,
        ...     "impurity": {"orbitals": 1, "filling": 1.0},
        ...     "interaction": {"type": "kanamori", "u": 2.0},
        ...     "lattice": {"type": "bethe", "t": 0.5},
        ...     "dmft": {"bath_levels": 1},
        ... }
        >>> ctqmc.ed.run(half_filled).chemical_potential()  # U / 2
        Estimate(1 +- 0)
        """
        if "dmft" not in self.correlators.records:
            raise NotMeasuredError("only a result of DMFT has a chemical potential apart from its levels")
        levels = np.broadcast_to(self.samples.one_particle.levels[:, 0, 0].real, self.samples.rows)
        # A mu that was given is the same in all bins but for rounding.
        offsets = np.where(np.isclose(levels, levels[0], rtol=1e-13, atol=1e-13), 0.0, levels[0] - levels)
        dmft = self.correlators.records["dmft"]
        offsets[-1] = dmft.get("uncovered_mu_error", 0.0) * has_loop_noise(self.correlators)
        return estimate(dmft["mu"] + offsets)

    def _static_table(self, name: str) -> None:
        if name not in self.samples.tables:
            raise NotMeasuredError(f"{name} was not measured")

    def density_density(self, i: int, j: int) -> Estimate:
        """<n_i n_j> of two flavors, at equal times.

        >>> print(f"{result.density_density(0, 1).value:.4f}")
        0.0596
        """
        component = self.samples.component([i, j], 2)
        self._static_table("density_density")
        found = read(self.samples.tables["density_density"], component)
        return estimate(np.zeros(self.samples.rows) if found is None else found.real)

    def double_occupancy(self, orbital: int) -> Estimate:
        """<n_up n_down> of an orbital. The atom has 1 / (2 + 2 e^{beta U / 2}).

        >>> print(f"{result.double_occupancy(0).value:.4f}")
        0.0596
        """
        (index,) = self.samples.component([orbital], 1, "density")
        return self.density_density(2 * index, 2 * index + 1)

    def density_matrix(self) -> Estimate:
        """The impurity's reduced density matrix <s| Tr_bath e^{-beta H} |s'> / Z between Fock states.

        Bit i of the number of a state is the occupation of flavor i. An entry that was not measured is NaN, and so
        is its error.

        >>> print(result.density_matrix().value.diagonal().real.round(4))  # empty, up, down, both
        [0.0596 0.4404 0.4404 0.0596]
        """
        self._static_table("density_matrix")
        table = self.samples.tables["density_matrix"]
        known = table.component_map.known
        value, error = np.where(known, 0j, complex(np.nan, np.nan)), np.where(known, 0.0, np.nan)
        for component in table.component_map.nonzero():
            if known[component] and (found := read(table, component)) is not None:
                value[component], error[component] = found[0], np.sqrt(variance(found))
        return Estimate(value, lambda: error)

    def green(self, ij: Sequence[int], n: ArrayLike) -> Estimate:
        """The Green's function G_ij(nu_n) = - Int e^{i nu t} <T d_i(t) d+_j(0)>, at any n.

        >>> print(result.green((0, 0), [0, 1]).value.imag.round(4))  # -nu / (nu^2 + U^2 / 4)
        [-0.453  -0.2031]
        """
        return _pointwise(partial(self.samples.green, ij), n)

    def self_energy(self, ij: Sequence[int], n: ArrayLike) -> Estimate:
        """Sigma_ij(nu_n) in G^-1 = i nu - h - Delta - Sigma, at any n. It includes the Hartree term.

        >>> print(f"{result.self_energy((0, 0), 0).value:.4f}")  # U / 2 + U^2 / (4 i nu)
        1.0000-0.6366j
        """
        return _pointwise(partial(self.samples.self_energy, ij), n)

    def self_energy_moments(self) -> tuple[Estimate, Estimate]:
        """The matrices Sigma_infinity and Sigma_1 of Sigma = Sigma_infinity + Sigma_1 / (i nu) + ...

        >>> constant, first = result.self_energy_moments()  # U / 2 and U^2 / 4
        >>> print(f"{constant.value[0, 0].real:.3f}, {first.value[0, 0].real:.3f}")
        1.000, 1.000
        """
        constant, first = self.samples.self_energy_moments()
        return estimate(constant), estimate(first)

    def two_leg(self, channel: str, ijkl: Sequence[int], m: ArrayLike, *, spin: str | None = None) -> Estimate:
        """The two-particle function with two pairs of equal times, inside its box. It includes its disconnected part.

            "ph":      Int e^{i w t} <T d_i(t) d+_j(t) d_k(0) d+_l(0)>
            "pp":      Int e^{i w t} <T d_i(t) d+_j(0) d_k(t) d+_l(0)>
            "ph_bar":  minus "ph" with j and l exchanged

        >>> print(f"{result.two_leg('ph', (0, 0, 1, 1), 0).value.real:.4f}")  # beta <n_up n_down>
        0.1192
        """
        return _pointwise(partial(self.samples.two_leg, channel, ijkl, spin=spin), m)

    def three_leg(
        self, channel: str, ijkl: Sequence[int], n: ArrayLike, m: ArrayLike, *, spin: str | None = None
    ) -> Estimate:
        """The two-particle function with one pair of equal times, inside its box. It includes its disconnected parts.

            "ph":      Int e^{i nu t - i (nu - w) t'} <T d_i(t) d+_j(t') d_k(0) d+_l(0)>
            "pp":      Int e^{i nu t + i (w - nu) t'} <T d_i(t) d+_j(0) d_k(t') d+_l(0)>
            "ph_bar":  minus "ph" with j and l exchanged

        >>> print(f"{result.three_leg('pp', (0, 0, 1, 1), 0, 1).value.real:.4f}")
        -0.2884
        """
        return _pointwise(partial(self.samples.three_leg, channel, ijkl, spin=spin), n, m)

    def four_leg(
        self, ijkl: Sequence[int], n: ArrayLike, n2: ArrayLike, m: ArrayLike, *, spin: str | None = None
    ) -> Estimate:
        """The two-particle Green's function in ph notation. It includes its disconnected parts.

            Int e^{i nu t1 - i (nu - w) t2 + i (nu' - w) t3} <T d_i(t1) d+_j(t2) d_k(t3) d+_l(0)>

        nu' has the index n2. Outside the measured box it is built from G and the asymptotic vertex.

        >>> print(f"{result.four_leg((0, 0, 1, 1), 0, 0, 0).value.real:.4f}")
        -0.8046
        """
        vertex, terms = self.samples.full_vertex, self.samples.sampled_terms(ijkl, spin)

        def dropped(*points: Array) -> Array:
            legs = leg_indices("ph", *(grid.ravel() for grid in points))
            squares = sum(
                (abs(factor) * vertex.four_leg_dropped(legs, abcd)) ** 2 for factor, abcd in terms
            ) + np.zeros(len(legs[0]))
            return np.asarray(np.sqrt(squares)).reshape(points[0].shape)

        return _pointwise(partial(self.samples.four_leg, ijkl, spin=spin), n, n2, m, dropped=dropped)

    def k1(self, channel: str, abcd: Sequence[int], m: ArrayLike, *, spin: str | None = None) -> Estimate:
        """The kernel function K1(w), the part of the vertex that depends on one frequency alone. At any m.

            "ph":      - U_ajbi chi^ph_ijkl(w) U_lckd
            "pp":      - 1/4 U_acki chi^pp_ijkl(w) U_ljbd
            "ph_bar":  minus "ph" with b and d exchanged

        chi is `two_leg` without its disconnected part.

        >>> print(f"{result.k1('ph', (0, 0, 0, 0), 0).value.real:.4f}")  # -beta U^2 / 4
        -2.0000
        """
        return _pointwise(partial(self.samples.k1, channel, abcd, spin=spin), m)

    def k2(self, channel: str, abcd: Sequence[int], n: ArrayLike, m: ArrayLike, *, spin: str | None = None) -> Estimate:
        """The kernel function K2(nu, w), the part of the vertex that depends on two frequencies. At any n and m.

            "ph":      - G^-1_ap(nu) G^-1_qb(nu - w) C^ph_pqji(nu, w) U_icjd - K1^ph_abcd(w)
            "pp":      - 1/2 G^-1_ap(nu) G^-1_cq(w - nu) C^pp_piqj(nu, w) U_jibd - K1^pp_abcd(w)
            "ph_bar":  minus "ph" with b and d exchanged

        C is `three_leg` without its disconnected parts.

        >>> print(f"{result.k2('ph', (0, 0, 0, 0), 0, 0).value.real:.4f}")  # K1 U^2 / (4 nu^2)
        -0.8106
        """
        source = self.samples.smoothed if self._smooth else self.samples
        return _pointwise(partial(source.k2, channel, abcd, spin=spin), n, m)

    def vertex(
        self,
        abcd: Sequence[int],
        n: ArrayLike,
        n2: ArrayLike,
        m: ArrayLike,
        *,
        notation: str = "ph",
        part: str = "combined",
        spin: str | None = None,
        cutoff: float | None = None,
    ) -> Estimate:
        """The full vertex F, which is U_acbd to first order. The connected part of `four_leg` is

            - G_ia(nu1) G_bj(nu2) F_abcd G_kc(nu3) G_dl(nu4)

        `notation` says which indices the four legs have:

            "ph":      n, n - m, n2 - m, n2
            "ph_bar":  n, n2, n2 - m, n - m
            "pp":      n, m - n2 - 1, m - n - 1, n2

        `part` is one of:

            "asymptotic":  U + K1 + K2 of all three channels, at any frequency
            "measured":    F, inside the measured box, and never smoothed
            "rest":        R = F - F_asymptotic, inside the measured box
            "combined":    F_asymptotic + R at any frequency. R is dropped outside the box, and where it is lost in its
                           noise or, given `cutoff`, where |nu1 nu2 nu3 nu4| (beta / pi)^4 > cutoff^4. A smoothed
                           R is kept out to twice the box

        >>> for part in ("combined", "asymptotic", "rest"):
        ...     print(part, f"{result.vertex((0, 0, 1, 1), 0, 0, 0, part=part).value.real:.4f}")
        combined 9.3590
        asymptotic 9.5157
        rest -0.1566
        >>> import numpy as np
        >>> n = np.arange(-20, 20)
        >>> result.vertex((0, 0, 0, 0), n[:, None], n[None, :], 1, spin="magnetic")
        Estimate(shape=(40, 40))
        """
        terms = self.samples.vertex_terms(abcd, spin, notation, part, cutoff)
        source = self.samples.smoothed if self._smooth and cutoff is None else self.samples
        samples = partial(source.vertex, abcd, notation=notation, part=part, spin=spin, cutoff=cutoff)
        dropped = partial(source.dropped_rest, abcd, notation=notation, spin=spin, cutoff=cutoff)
        pointwise = partial(
            _pointwise, samples, dropped=dropped if part == "combined" else None, value=partial(samples, rows=ESTIMATE)
        )

        def at_one_transfer(n: Array, n2: Array, m: int) -> Estimate:
            span = spanned(n, n2)
            if span is None:
                return pointwise(n, n2, m)
            plane = Plane(source.full_vertex, terms, notation, *span, m, part == "combined", cutoff, source.rows)
            return Estimate(pick(plane.sampler()(0), n, n2), lambda: pick(plane.error(), n, n2))

        n, n2, m = map(as_indices, (n, n2, m))
        grids, transfers = broadcast(n, n2, m), np.unique(m).tolist()
        if not terms or part in ("measured", "rest") or grids[0].size < SMALLEST_PLANE * max(1, len(transfers)):
            return pointwise(n, n2, m)
        if m.ndim == 0:
            return at_one_transfer(n, n2, int(m))

        def assemble(field: str, dtype: type) -> Array:
            found: Array = np.empty(grids[0].shape, dtype=dtype)
            for transfer in progress(transfers, "planes of F"):
                chosen = grids[2] == transfer
                found[chosen] = getattr(at_one_transfer(grids[0][chosen], grids[1][chosen], transfer), field)
            return found

        return Estimate(assemble("value", complex), partial(assemble, "error", float))

    def susceptibility(
        self,
        ijkl: Sequence[int],
        m: ArrayLike,
        *,
        method: str = "direct",
        box: int | None = None,
        spin: str | None = None,
    ) -> Estimate:
        """The impurity's susceptibility in the ph channel,

            chi_ijkl(w) = two_leg^ph_ijkl(w) - beta [w = 0] <d_i d+_j> <d_k d+_l>
                        = Sum_{nu, nu'} (four_leg_ijkl - beta [w = 0] G_ij(nu) G_kl(nu')) / beta^2

        method="direct" takes the first line. "box" sums the second over the measured box, which misses a tail.
        "asymptotic" sums it with the combined vertex over `box` frequencies a side, or over all for box=None.

        >>> print(f"{result.susceptibility((0, 0, 0, 0), 0, spin='magnetic').value.real:.4f}")
        0.8808
        """
        found, dropped = self.samples.susceptibility_and_dropped(ijkl, m, method, box, spin)
        return Estimate(np.array(found[0]), lambda: np.sqrt(variance(found) + dropped**2))
