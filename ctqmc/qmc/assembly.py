"""From binned sums to the correlators of the user's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..impurity.symmetry import Symmetry
from ..kernels.constants import TOTALS
from ..postproc.base.arrays import Array, occupations_of
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import ResultRecords
from ..postproc.data.rotation import leg_factors, mixed, rotate_back, rotated_density_matrix
from ..postproc.data.tables import CONJUGATE, NEGATE, POSITION_SHIFT, Box, ComponentMap, Table
from .local_space import Matrix
from .plan import Plan
from .transforms import sections
from .undersampling import Undersampling, lopsided_error

_HYBRIDIZATION_FREQUENCIES = 2048  # stored with a result, at least: past them Delta follows its moments
_RARE_EVENTS = 3  # that may well have been expected where next to none were seen


class Assembly:
    """`bins` is [bin, vector]."""

    def __init__(self, plan: Plan, weights: Array, bins: Array, undersampling: Undersampling) -> None:
        self._plan, self._weights, self.undersampling = plan, weights, undersampling
        self._parts = {name: bins[:, section] for name, section in sections(plan).items()}
        self._rotation = plan.setting.rotation
        self._norm = self._parts["totals"][:, TOTALS.index("sign")].real.copy()
        self._rho, self._rho_rows, self._rho_columns = plan.eigenbasis.to_fock_basis(self._parts["density_matrix"])
        self.trace = self._rho[:, self._rho_rows == self._rho_columns].sum(axis=1).real
        self._thinning = self._norm.sum() / (self.trace.sum() or 1.0)
        # Between blocks, the density matrix is not measured; it is known to vanish only between different charges.
        blocks = plan.eigenbasis.block_of
        self._rho_known = (blocks[:, None] == blocks) | ~_connected(plan.symmetry)

    def correlators(self, records: ResultRecords) -> Correlators:
        plan, model = self._plan, self._plan.setting.model
        worms = [self._static(n) if len(s.space.slots) == 1 else self._sampled(n) for n, s in plan.spaces.items()]
        worms = list(map(self._mean_over_rotations, worms))
        worms += filter(None, [self._density_by_removal(), self._segments()])
        tables = [*map(self._in_users_basis, worms), self._density_density(), self._density_matrix()]
        rotation = np.eye(model.flavors) if self._rotation is None else self._rotation
        frequencies = max(_HYBRIDIZATION_FREQUENCIES, 4 * plan.spaces["green"].box.fermionic)
        return Correlators(
            model.beta,
            model.interaction,
            model.levels,
            {table.name: table for table in tables if table is not None},
            model.bath.delta_iw(np.arange(frequencies)),
            (rotation * plan.shift) @ rotation.conj().T,
            records,
            basis=self._rotation,
        )

    def expectation(self, operator: Matrix) -> Array:
        """Its sum in each bin, to be divided by the trace of the density matrix."""
        return np.asarray(self._rho @ operator[self._rho_columns, self._rho_rows])

    def mean(self, operator: Matrix) -> complex:
        return complex(self.expectation(operator).sum() / self.trace.sum())

    @cached_property
    def added_by_worms(self) -> Array:
        """[class]: the most that a worm which completes line removal has added to a sum. Infinite for the others."""
        completes = np.array([False, *(space.space.by_removal for space, _ in self._plan.classes)])
        added = abs(self._parts["completions"].sum(axis=0)) if self._plan.removal else 0.0
        return np.where(completes, added, np.inf)

    def _sampled(self, name: str) -> Table:
        space, classes = self._plan.spaces[name], self._plan.class_ranges[name]
        weights = np.ones(len(classes)) if name == "green" else self._weights[classes]
        scale = np.repeat([0.0, *(space.space.sign / self._plan.model.beta / weights)], np.diff([0, *space.starts]))
        # Single precision is far finer than the noise of the two functions that fill the file.
        sums = np.empty(self._parts[name].shape, dtype=np.complex64 if len(space.axes) > 1 else complex)
        np.multiply(self._parts[name], scale, out=sums, casting="same_kind")
        undersampling = self._unseen(name)
        if self._plan.integrates(name) and self._plan.has_bath:
            undersampling += _RARE_EVENTS * np.abs(scale) * self._thinning * _mostly_empty(sums) / abs(self._norm.sum())
        norm, component_map = self._norm, space.component_map
        if space.space.by_removal:
            norm, component_map = (
                self._parts["removal"][:, 0].real.copy(),
                self._plan.symmetry.with_spin_flips(component_map),
            )
        if len(space.axes) == 1:
            undersampling = np.hypot(undersampling, lopsided_error(_scatter(sums, norm)))
        for index, start, stop in zip(classes, space.starts, space.starts[1:], strict=False):
            # Few stays of its worm say nothing against the part that line removal has measured.
            most = self.added_by_worms[index] * abs(scale[start] / norm.sum())
            widening = self._widening(index, sums[:, start:stop], norm, most)
            undersampling[start:stop] = np.hypot(undersampling[start:stop], widening)
        return Table(name, space.axes, space.box, component_map, sums, norm, space.layout(), _if_any(undersampling))

    def _widening(self, index: int, sums: Array, norm: Array, most: float) -> Array | float:
        """The error to add to the entries of a class that has had few stays. These make at `most` so much of each."""
        skew, volume_skew = self.undersampling.skew, self.undersampling.volume_skew[index]
        if not (volume_skew or skew[0]):
            return 0.0
        scatter, visits = _scatter(sums, norm), self._parts["visits"].real
        volume = _scatter(visits[:, [index]], visits[:, 0])[:, 0]
        errors, of_volume = np.linalg.norm(scatter, axis=0), np.abs(volume @ scatter) / (np.linalg.norm(volume) or 1.0)
        own = np.maximum(skew[index] * np.minimum(errors, most), volume_skew * np.minimum(of_volume, most))
        return np.asarray(np.hypot(own, skew[0] * errors))

    def _unseen(self, name: str) -> Array:
        """For each entry of a space, a bound on what its class has never met."""
        plan, doubt = self._plan, self.undersampling
        space, classes = plan.spaces[name], plan.class_ranges[name]
        found = np.repeat([0.0, *doubt.rare[classes]], np.diff([0, *space.starts]))
        smooth = (doubt.smooth + doubt.sector_weight * plan.plateau_volumes / plan.model.beta)[classes]
        if smooth.any():
            falling = _fall_off(space.space.function.frequencies(*space.box.points(space.axes)) or [0])
            for size, orbits, start in zip(smooth, space.orbits, space.starts, strict=False):
                found[start + (orbits.codes >> POSITION_SHIFT)] += size * falling
        return found

    def _unseen_states(self, sums: Array) -> Array:
        """The weight of a few events, for averages over the density matrix that most bins agree on to the last digit.

        An orbital without a bath, say, keeps its one electron unless a rare state is met.
        """
        means = (sums / _nonzero(self.trace)[:, None]).real
        differences = np.abs(means - np.median(means, axis=0)) > 1e-12
        return np.asarray(_RARE_EVENTS * _mostly_empty(differences) / abs(self.trace.sum()))

    def _error_without_worm(self, sums: Array, rare: Array | float, spread: Array | float) -> Array:
        """The undersampling error of averages over the partition function. `spread` is theirs between two sectors."""
        doubt, scatter = self.undersampling, _scatter(sums, self.trace)
        bound = np.hypot(rare + doubt.sector_weight * spread, lopsided_error(scatter))
        return np.asarray(np.hypot(bound, doubt.skew[0] * np.linalg.norm(scatter, axis=0)))

    def _of_partition_function(self, table: Table, rare: Array | float, spread: Array | float) -> Table:
        return replace(table, undersampling=_if_any(self._error_without_worm(table.sums, rare, spread)))

    def _density_by_removal(self) -> Table | None:
        if "three_leg_ph_removal" not in self._plan.spaces:
            return None
        sums, flavors = self._parts["removal"].real, self._plan.model.flavors
        # The same mean over equal flavors as in the function that it is subtracted from.
        means = np.einsum("bii->bi", self._plan.symmetry.symmetrize(sums[:, 1:, None] * np.eye(flavors)))
        known = np.eye(flavors, dtype=bool) | (self._plan.symmetry.classes(2)[1] == 0).reshape(flavors, flavors)
        component_map = ComponentMap.of_components(known, [(i, i) for i in range(flavors)])
        return Table("density_removal", "", Box(), component_map, means.copy(), sums[:, 0].copy())

    def _static(self, name: str) -> Table:
        """Off-diagonal entries come from worms, as they may connect blocks; diagonal ones from the density matrix."""
        table, space = self._sampled(name), self._plan.spaces[name]
        codes = space.layout()
        sums = table.sums[:, codes >> POSITION_SHIFT] * np.where(codes & NEGATE, -1, 1)
        sums = np.where(codes & CONJUGATE, sums.conj(), sums) * (self.trace / _nonzero(self._norm))[:, None]
        rare = np.zeros(len(codes)) if table.undersampling is None else table.undersampling[codes >> POSITION_SHIFT]
        first, _ = self._plan.symmetry.classes(2)
        flavors, kind = self._plan.model.flavors, space.space.slots[0].kind
        for row, (i, j) in enumerate(space.stored):
            if i == j:
                members = [f for f in range(flavors) if first[f * (flavors + 1)] == i * (flavors + 1)]
                sums[:, row] = np.mean(
                    [self.expectation(self._plan.fock.operator(kind, (f, f))) for f in members], 0
                ).real
                spread = abs(self._plan.fock.operator(kind, (i, i))).max()
                column = sums[:, row, None]
                rare[row] = self._error_without_worm(column, spread * self._unseen_states(column), spread)[0]
        return replace(table, sums=sums, norm=self.trace, layout=None, undersampling=_if_any(rare))

    def _mean_over_rotations(self, table: Table) -> Table:
        """Not of the G of line removal, whose noise has to stay that of the functions it is subtracted from."""
        space, mean = self._plan.spaces[table.name].space, self._plan.mean_over_rotations
        if mean is None or space.legs != 2 or space.by_removal:
            return table
        return replace(
            table, component_map=mixed(table.component_map, mean.conj() if table.name == "density" else mean)
        )

    def _in_users_basis(self, table: Table) -> Table:
        if self._rotation is None:
            return table
        # It is slow to work out, and DMFT asks again after every sweep.
        if table.name not in (kept := self._plan.rotated_maps):
            legs, shape = table.component_map.known.ndim, table.component_map.known.shape
            allowed = self._plan.users_symmetry.classes(legs)[1].reshape(shape) != 0
            kept[table.name] = rotate_back(table.component_map, leg_factors(table.name, legs, self._rotation), allowed)
        return replace(table, component_map=cast(ComponentMap, kept[table.name]), sampled_map=table.component_map)

    def _density_density(self) -> Table:
        flavors = self._plan.model.flavors
        rows = self._plan.flavor_pairs if self._rotation is None else np.arange(flavors**2).reshape(flavors, flavors)
        sums = np.zeros((len(self._norm), rows.max() + 1))
        known = np.ones((flavors, flavors), dtype=bool)
        for (i, j), product in self._plan.number_products.items():
            entries = np.abs(product.data) > 1e-12
            known[i, j] = self._rho_known[product.row[entries], product.col[entries]].all()
            sums[:, rows[i, j]] += self.expectation(product.tocsr()).real / (rows == rows[i, j]).sum()
        rare = self._unseen_states(sums)
        component_map = ComponentMap(known, np.flatnonzero(known), rows[known], np.ones(known.sum()))
        table = Table("density_density", "", Box(), component_map, sums, self.trace)
        return self._of_partition_function(table, rare, 1.0)

    def _density_matrix(self) -> Table | None:
        plan, stored = self._plan, zip(self._rho_rows.tolist(), self._rho_columns.tolist(), strict=True)
        if "density_matrix" not in (kept := plan.rotated_maps):
            kept["density_matrix"] = own = ComponentMap.of_components(self._rho_known, stored)
            if self._rotation is not None:
                kept["density_matrix"] = rotated_density_matrix(own, self._rotation, _connected(plan.users_symmetry))
        if (component_map := kept["density_matrix"]) is None:
            return None
        table = Table("density_matrix", "", Box(), component_map, self._rho, self.trace)
        rare = _RARE_EVENTS * _mostly_empty(self._rho) / abs(self.trace.sum())
        return self._of_partition_function(table, rare, self._rho_rows == self._rho_columns)

    def _segments(self) -> Table | None:
        box, pairs, flavors = self._plan.segment_box, self._plan.flavor_pairs, self._plan.model.flavors
        if box is None:
            return None
        terms = [((i, i, j, j), pairs[i, j], 1.0) for i, j in np.ndindex(flavors, flavors)]
        if self._plan.symmetry.su2:
            for i, j in np.ndindex(flavors, flavors):
                if i % 2 == j % 2:
                    terms += [((i, i ^ 1, j ^ 1, j), pairs[i, k], sign) for k, sign in ((j, 1.0), (j ^ 1, -1.0))]
        components, rows, coefficients = map(np.array, zip(*sorted(terms), strict=True))
        known = np.zeros((flavors,) * 4, dtype=bool)
        known[tuple(components.T)] = True
        component_map = ComponentMap(known, np.ravel_multi_index(tuple(components.T), known.shape), rows, coefficients)
        sums: Array = self._parts["segments"].reshape(len(self.trace), -1, 2 * box.bosonic + 1).copy()
        # The chain counts electrons, and the two-leg function holes.
        numbers = [self.expectation(self._plan.fock.operator("d+ d", (i, i))).real for i in range(flavors)]
        for i, j in np.ndindex(flavors, flavors):
            sums[:, pairs[i, j], box.bosonic] += self.trace - numbers[i] - numbers[j]
        sums *= self._plan.model.beta / np.bincount(pairs.ravel())[:, None]
        sums = sums.reshape(len(sums), -1)
        rare = _RARE_EVENTS * self._plan.model.beta * self._plan.has_bath * _mostly_empty(sums) / abs(self.trace.sum())
        spread = np.resize(self._plan.model.beta * _fall_off([2 * box.indices("m")]), sums.shape[1])
        table = Table("two_leg_ph_segments", "m", box, component_map, sums, self.trace)
        return self._of_partition_function(table, rare, spread)


def _connected(symmetry: Symmetry) -> Array:
    """[Fock state, Fock state]: whether they have the same charges."""
    charges = np.unique(symmetry.charges(occupations_of(symmetry.flavors)), axis=0, return_inverse=True)[1].ravel()
    return np.asarray(charges[:, None] == charges)


def _nonzero(values: Array) -> Array:
    return np.where(values == 0, 1.0, values)


def _mostly_empty(sums: Array) -> Array:
    """An integrated estimator is exactly zero in most configurations, so its bins may show no noise at all."""
    return np.asarray(2 * np.count_nonzero(sums, axis=0) < len(sums))


def _fall_off(frequencies: Sequence[ArrayLike]) -> Array:
    """Of the transform of a step, against its largest value. The frequencies of the slots are in units of pi / beta."""
    return np.asarray(2 / np.maximum(np.pi * np.abs(np.array(frequencies)).max(axis=0), 2))


def _scatter(sums: Array, norm: Array) -> Array:
    """How far each bin moves the mean."""
    return np.asarray((sums - np.outer(norm, sums.sum(axis=0) / (norm.sum() or 1.0))) / (abs(norm.sum()) or 1.0))


def _if_any(errors: Array) -> Array | None:
    return errors if errors.any() else None
