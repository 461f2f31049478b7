"""Densities, G and Sigma as sampled matrices, at any frequency.

With g0^-1 = i nu - h - shift - Delta, the three estimators are all linear in the T-matrix, G = g0 + g0 T g0.
They are combined there, and G and Sigma follow from the one combined T.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from ..base.arrays import Array, Component, fermionic
from ..base.errors import NotMeasuredError
from ..data.baths import HYBRIDIZATION, LEVELS, SHIFT
from ..data.correlators import Correlators
from ..data.tables import Table
from ..statistics.jackknife import (
    Estimator,
    combine,
    dense,
    pair_sums_of,
    read,
    row_count,
    squared,
    statistical_variance,
)
from ..statistics.tails import Bases, fit_line
from .particle_hole import ParticleHole

FAR_AWAY = 10**9  # an index at which only the leading term of a tail is left
# Up to the first relative error of G, that of 1 / G^4 is linear enough. Past it, G is tried so many errors smaller.
_LINEAR_NOISE, _SIGMAS_COVERED, _MOST_SHRINKING = 0.05, 3.0, 0.9


def adjoint(matrices: Array) -> Array:
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def _mirror(name: str) -> str:
    """The function whose adjoint this one is at the opposite frequency."""
    kind, _, leg = name.partition(" ")
    return {"annihilator": f"{kind} creator", "creator": f"{kind} annihilator"}.get(leg, name)


class OneParticle:
    def __init__(self, correlators: Correlators, tables: dict[str, Table]) -> None:
        self._correlators, self._tables = correlators, tables
        self.beta, self.flavors = correlators.beta, correlators.flavors
        self.rows = row_count(tables["green"])
        self.measured = tables["green"].box.fermionic
        self.has_green = bool(tables["green"].component_map.known.all())
        self._identity = np.eye(self.flavors)
        self.shift = np.zeros_like(self._identity) if correlators.shift is None else correlators.shift
        self.pair_sums = pair_sums_of(tables[LEVELS].norm) if LEVELS in tables else None
        self.particle_hole = ParticleHole.of(correlators)
        self._tabulated: dict[str, Array] = {}

    def symmetric(self, component: Component, estimators: list[Estimator]) -> list[Estimator]:
        """Those of K1, K2 or F, without what particle-hole symmetry forbids."""
        return self.particle_hole.estimators(component, estimators) if self.particle_hole else estimators

    def matrix(self, name: str, *indices: Array) -> Array:
        """A table with two flavor legs, as [sample, *frequencies, i, j]."""
        table = self._tables[name]
        if not table.component_map.known.all():
            raise NotMeasuredError(f"this needs {name}, which the data lacks")
        found = np.zeros((self.rows, *(indices[0].shape if indices else ()), *table.component_map.known.shape), complex)
        for i, j in table.component_map.nonzero():
            found[..., i, j] = read(table, (i, j), *indices)
        return found

    def _offsets(self, name: str, *indices: Array) -> Array:
        """How far the impurity problem of each sample lies from that of the estimate. After DMFT, the bins differ."""
        if name not in self._tables:
            return np.zeros((1, *(indices[0].shape if indices else ()), self.flavors, self.flavors))
        found = self.matrix(name, *indices)
        return np.asarray(found - found[0])

    @cached_property
    def levels(self) -> Array:
        """h, the levels minus mu, as [sample, i, j]. If all samples have the same, that axis has the length 1."""
        return np.asarray(self._correlators.levels + self._offsets(LEVELS))

    @cached_property
    def _shifts(self) -> Array:
        return np.asarray(self.shift + self._offsets(SHIFT))

    @cached_property
    def _bath_offsets(self) -> Array:
        """In the measured range, and last a zero for all frequencies past it, where they have died out."""
        return np.pad(self._offsets(HYBRIDIZATION, np.arange(self.measured)), [(0, 0), (0, 1), (0, 0), (0, 0)])

    @cached_property
    def density(self) -> Array:
        """<d+_i d_j>"""
        measured = self.matrix("density")
        return np.asarray((measured + adjoint(measured)) / 2)

    @cached_property
    def hole_density(self) -> Array:
        """<d_i d+_j>"""
        return np.asarray(self._identity - self.density.swapaxes(1, 2))

    @cached_property
    def hole_density_by_removal(self) -> Array:
        """As line removal has measured it, wherever that is known."""
        table, found = self._tables["density_removal"], self.hole_density.copy()
        for i, j in table.component_map.nonzero():
            found[:, j, i] = (i == j) - dense(read(table, (i, j)), self.rows)
        return found

    @cached_property
    def hartree(self) -> Array:
        density = self.particle_hole.density(self.density) if self.particle_hole else self.density
        return np.asarray(np.einsum("ajbl,sjl->sab", self._correlators.interaction, density))

    @cached_property
    def mean_bilinear(self) -> Array:
        """<{q_a, d+_b}>"""
        return np.asarray(self.hartree - self._shifts)

    @cached_property
    def partners(self) -> list[list[int]]:
        """For each flavor, those that G connects it with."""
        linked = (self._identity + abs(self._correlators.levels) + abs(self.shift)) > 1e-13
        if self._correlators.hybridization is not None:
            linked |= abs(self._correlators.hybridization[:8]).max(axis=0) > 1e-13
        for i, j in self._tables["green"].component_map.nonzero():
            linked[i, j] = linked[j, i] = True
        reached = np.linalg.matrix_power(linked.astype(float), self.flavors) > 0
        return [np.flatnonzero(row).tolist() for row in reached]

    @cached_property
    def mixes_flavors(self) -> bool:
        return any(len(partners) > 1 for partners in self.partners)

    def inner_components(self, component: Component) -> Iterator[Component]:
        """The components that a G on each leg connects with this one."""
        return product(*(self.partners[flavor] for flavor in component))

    @cached_property
    def bases(self) -> Bases:
        """Poles reach twice as far as a generous estimate of the highest excitation."""
        correlators = self._correlators
        level = np.linalg.norm(correlators.levels + self.hartree[0], 2)
        far = np.array([FAR_AWAY])
        hopping = np.sqrt(np.linalg.norm(self._hybridization(far)[0], 2) * fermionic(far, self.beta)[0])
        interaction = abs(correlators.interaction).max() * max(1.0, self.flavors / 4) ** 0.5
        return Bases(self.beta, 2 * float(level + 2 * hopping + interaction) + 4 / self.beta)

    def _hybridization(self, n: Array) -> Array:
        table = self._correlators.hybridization
        if table is None:
            return np.zeros((len(n), self.flavors, self.flavors))
        last = np.minimum(n, len(table) - 1)
        ratio = ((2 * last + 1) / (2 * n + 1))[:, None, None]
        even = (table[last] + adjoint(table[last])) / 2
        return np.asarray((table[last] - even) * ratio + even * ratio**2)

    def _free_inverse(self, n: Array) -> Array:
        z = 1j * fermionic(n, self.beta)[:, None, None]
        delta = self._hybridization(n) + self._bath_offsets[:, np.minimum(n, self.measured)]
        return np.asarray(z * self._identity - self.levels[:, None] - self._shifts[:, None] - delta)

    def _inverse(self, matrices: Array) -> Array:
        """Block by block, which keeps exact zeros and is quick for a diagonal G."""
        inverse = np.zeros_like(matrices)
        for block in {tuple(partners) for partners in self.partners}:
            rows, columns = np.ix_(block, block)
            part = matrices[..., rows, columns]
            with np.errstate(invalid="ignore"):  # data of unknown noise has a row of NaN
                inverse[..., rows, columns] = 1 / part if len(block) == 1 else np.linalg.inv(part)
        return inverse

    def t_matrices(self) -> dict[str, Array]:
        """The T-matrix by each estimator, as [sample, n >= 0, i, j]."""
        found: dict[str, Array] = {}
        for name in ("green", "green_qd", "green_qq"):
            if name not in self._tables:
                continue
            n = np.arange(min(self.measured, self._tables[name].box.fermionic))
            free_inverse = self._free_inverse(n)
            values, mirrored = self.matrix(name, n), adjoint(self.matrix(name, -n - 1))
            if name == "green":
                found[name] = free_inverse @ ((values + mirrored) / 2) @ free_inverse - free_inverse
            elif name == "green_qd":
                found[name] = (values @ free_inverse + free_inverse @ mirrored) / 2
            else:
                found[name] = (values + mirrored) / 2 + self.mean_bilinear[:, None]
            if self.particle_hole:
                # On G and not on Sigma, so that the estimator stays linear however noisy it is.
                free = self._inverse(free_inverse)
                forbidden = self.particle_hole.forbidden_in_green(free + free @ found[name] @ free)
                found[name] -= free_inverse @ forbidden @ free_inverse
        return found

    @cached_property
    def _measured_sigma(self) -> Array:
        """Sigma - shift, for n >= 0."""
        t_matrix, *others = self.t_matrices().values()
        for other in others:
            t_matrix[:, : other.shape[1]] = combine(t_matrix[:, : other.shape[1]], other, self.pair_sums)
        free = self._inverse(self._free_inverse(np.arange(self.measured)))
        return np.asarray(t_matrix @ self._inverse(self._identity + free @ t_matrix))

    @cached_property
    def _change_for_small_green(self) -> Array:
        """Of Sigma, as [n, i, j], if G is far smaller than measured. It goes into the last row.

        Sigma has 1 / G and F has 1 / G^4. Where G is very noisy, a linear error misses how large they may be.
        """
        n = np.arange(self.measured)
        inverse, nu = self._free_inverse(n) - self._measured_sigma, fermionic(n, self.beta)[:, None]
        green = self._inverse(inverse)
        # Of each row of G^-1 dG. Where G mixes flavors, it can be nearly singular though no entry is small.
        noise = np.sqrt((squared(inverse[0]) @ statistical_variance(green)).sum(axis=2))
        growth = 1 / (1 - np.clip(_SIGMAS_COVERED * (noise - _LINEAR_NOISE), 0, _MOST_SHRINKING))
        # No true G exceeds 1 / nu, so one that is mere noise shrinks from there.
        growth *= np.where(noise > _LINEAR_NOISE, np.maximum(np.linalg.norm(green[0], axis=2) * nu, 1), 1)
        if (moment := self._measured_moment) is not None:
            # Nor does a true Sigma lie further from its Hartree term than its first moment over nu.
            largest = np.linalg.norm(abs(moment[0]) + _SIGMAS_COVERED * np.sqrt(statistical_variance(moment)), 2)
            reach = largest / nu + np.linalg.norm(self._measured_sigma[0] - self.mean_bilinear[0], axis=2)
            growth = np.minimum(growth, 1 + reach / np.linalg.norm(inverse[0], axis=2))
        return np.asarray(inverse[0] * (1 - np.sqrt(growth[:, :, None] * growth[:, None, :])))

    @cached_property
    def _measured_moment(self) -> Array | None:
        if "moment_qq" not in self._tables or self._correlators.hybridization is None:
            return None
        moment = self.matrix("moment_qq")
        return np.asarray((moment + adjoint(moment)) / 2 - self.mean_bilinear @ self.mean_bilinear)

    def _tail_basis(self, n: Array) -> Array:
        """Data without its bath may lack its levels too, and then they are a constant of the fit."""
        basis = self.bases.fermionic(n)
        return np.column_stack([np.ones(len(n)), basis]) if self._correlators.hybridization is None else basis

    @cached_property
    def _tail_coefficients(self) -> Array:
        """The fit of what the known moments leave of Sigma, as [sample, basis function, i, j]."""
        n = np.arange(-self.measured, self.measured)
        nu = fermionic(n, self.beta)
        dynamic = self._measured_sigma - self.mean_bilinear[:, None]
        dynamic = np.concatenate([adjoint(dynamic[:, ::-1]), dynamic], axis=1)
        power = 0 if "green_qq" in self._tables else 1 if "green_qd" in self._tables else 2
        noise = np.hypot(nu, nu[self.measured + min(4, self.measured - 1)])
        if self._measured_moment is not None:
            dynamic = 1j * nu[:, None, None] * dynamic - self._measured_moment[:, None]
            power += 1
        design = self._tail_basis(n)
        coefficients = np.zeros((self.rows, design.shape[1], self.flavors, self.flavors), dtype=complex)
        for i, partners in enumerate(self.partners):
            for j in partners:
                coefficients[..., i, j] = fit_line(design, noise**power, dynamic[..., i, j])
        return coefficients

    def _dynamic_tail(self, n: Array) -> Array:
        coefficients = self._tail_coefficients
        fitted = self._tail_basis(n) @ coefficients.reshape(*coefficients.shape[:2], -1)
        fitted = fitted.reshape(self.rows, len(n), self.flavors, self.flavors)
        if self._measured_moment is None:
            return np.asarray(fitted)
        return np.asarray((fitted + self._measured_moment[:, None]) / (1j * fermionic(n, self.beta)[:, None, None]))

    @cached_property
    def first_moment(self) -> Array:
        """The coefficient of 1/(i nu) in Sigma: measured if the data has it, else that of the fitted tail."""
        if self._measured_moment is not None:
            return self._measured_moment
        far = np.array([FAR_AWAY])
        moment = self._dynamic_tail(far)[:, 0] * 1j * fermionic(FAR_AWAY, self.beta)
        return np.asarray((moment + adjoint(moment)) / 2)

    def _compute(self, name: str, n: Array) -> Array:
        sigma = self._measured_sigma[:, np.minimum(n, self.measured - 1)]
        beyond = n >= self.measured
        if self.rows > 2 and not name.startswith("green"):
            sigma[-1] += self._change_for_small_green[np.minimum(n, self.measured - 1)]
        if beyond.any():
            sigma[:, beyond] = self.mean_bilinear[:, None] + self._dynamic_tail(n[beyond])
        if name == "self_energy":
            return np.asarray(sigma + self._shifts[:, None])
        free_inverse = self._free_inverse(n)
        if name == "green":
            return self._inverse(free_inverse - sigma)
        if name == "inverse_green":
            return np.asarray(free_inverse - sigma)
        if name == "green_qq":
            return np.asarray(sigma + sigma @ self._inverse(free_inverse - sigma) @ sigma - self.mean_bilinear[:, None])
        free = self._inverse(free_inverse)
        insertion = sigma @ free if name.endswith("annihilator") else free @ sigma
        return np.asarray(insertion if name.startswith("insertion") else self._identity - insertion)

    def element(self, name: str, i: int, j: int, n: Array) -> Array:
        """One element as [sample, point]. `name` is "green", "self_energy", "inverse_green", "green_qq", or
        "insertion" (Sigma' g0) or "amputation" (1 - Sigma' g0) followed by " annihilator" or " creator".

        "green_removal" is G as line removal has measured it. Its noise cancels that of the disconnected parts there.
        """
        if j not in self.partners[i] and self.has_green:
            return np.zeros((self.rows, len(n)), dtype=complex)
        if name == "green_removal":
            return dense(read(self._tables[name], (i, j), n), self.rows, len(n))
        extent = int(np.maximum(n, -n - 1).max(initial=0)) + 1
        if extent > 1 << 12:
            chunks = np.array_split(n, 1 + len(n) // 1024)
            return np.concatenate([self.matrices(name, chunk)[..., i, j].copy() for chunk in chunks], axis=1)
        if name not in self._tabulated or self._tabulated[name].shape[2] < 2 * extent:
            # The measured range first, so that the tail is not fitted before it is needed.
            extent = self.measured if extent <= self.measured else 128 * (1 + extent // 128)
            self._tabulated[name] = self._tabulate(name, extent)
        table = self._tabulated[name][self._positions[i, j]]
        return np.asarray(table.take(n + table.shape[1] // 2, axis=1))

    def _tabulate(self, name: str, extent: int) -> Array:
        """As [position of the element, sample, n + extent]. The negative frequencies follow from the positive ones."""
        rows, columns = np.transpose(list(self._positions))
        chunks = np.array_split(np.arange(extent), 1 + extent // 64)
        halves = {
            kind: np.concatenate([self._compute(kind, chunk)[..., rows, columns] for chunk in chunks], axis=1)
            for kind in {name, _mirror(name)}
        }
        negative = halves[_mirror(name)][:, ::-1, [self._positions[j, i] for i, j in self._positions]].conj()
        return np.ascontiguousarray(np.concatenate([negative, halves[name]], axis=1).transpose(2, 0, 1))

    @cached_property
    def _positions(self) -> dict[tuple[int, int], int]:
        elements = [(i, j) for i, partners in enumerate(self.partners) for j in partners]
        return {element: position for position, element in enumerate(elements)}

    def matrices(self, name: str, n: Array) -> Array:
        """As `element`, but [sample, point, i, j]."""
        negative = n < 0
        found = np.empty((self.rows, len(n), self.flavors, self.flavors), dtype=complex)
        found[:, ~negative] = self._compute(name, n[~negative])
        found[:, negative] = adjoint(self._compute(_mirror(name), -n[negative] - 1))
        return found

    def typical(self, name: str, n: Array) -> Array:
        """The size of a function, averaged over the flavors."""
        return np.asarray(np.mean([abs(self.element(name, i, i, n)[0]) for i in range(self.flavors)], axis=0))
