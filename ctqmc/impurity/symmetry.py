"""Which flavor components of a model's correlators vanish, and which are equal."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array, Component
from ..postproc.data.tables import ComponentMap
from .model import Model

# Entries that differ by less than this, relative to the largest of their array, count as equal.
TOLERANCE = 1e-10
_PROBED_FREQUENCIES = np.concatenate([np.arange(32), 32 * 2 ** np.arange(6)])
# The orders of (i, j, k, l) that crossing and conjugation reach.
_LEG_ORDERS = [(a, b, c, d) for a, b, c, d in itertools.permutations(range(4)) if (a - c) % 2 == 0]


class Relabeling(NamedTuple):
    """d_i -> signs[i] d_{flavors[i]}"""

    flavors: Array
    signs: Array

    def apply(self, components: Array) -> tuple[Array, Array]:
        """The images of components (last axis: legs) and the signs they pick up."""
        return self.flavors[components], self.signs[components].prod(axis=-1)


def probe_hybridization(model: Model) -> Array:
    """Delta at enough frequencies to tell its structure, as [frequency, i, j], with negligible entries zeroed."""
    return without_rounding_noise(model.bath.delta_iw(_PROBED_FREQUENCIES))


def hybridized_pairs(model: Model) -> Array:
    """[i, j]: whether Delta has that entry."""
    return np.asarray(probe_hybridization(model).any(axis=0))


def without_rounding_noise(array: Array) -> Array:
    return np.where(np.abs(array) > TOLERANCE * np.abs(array).max(initial=0.0), array, 0)


def connected_flavors(coupled: Array) -> Array:
    """The transitive closure of a boolean flavor matrix, with its diagonal."""
    reach = coupled | coupled.T | np.eye(len(coupled), dtype=bool)
    return np.asarray(np.linalg.matrix_power(reach, len(coupled)))


class Symmetry:
    """Conserved charges, permutations of orbitals and spins, time reversal and SU(2).

    With `enabled=False` no two components are taken as equal. Those that a conserved charge forbids remain zeros:
    their worms have no weight anywhere, so sampling could not tell them from rare ones.
    """

    def __init__(self, model: Model, enabled: bool = True, *, as_in_old_layout: bool = False) -> None:
        """The sums of the old layout lack the symmetries that rounding breaks in a Delta with no Hermitian part."""
        self.flavors = model.flavors
        self.enabled = enabled
        delta = probe_hybridization(model)
        size = np.abs(delta).max(initial=0.0)
        # Hermitian matrices that every symmetry has to keep.
        self._matrices = np.concatenate(
            [
                _unit_scale(model.levels[None]),
                _unit_scale(delta + delta.conj().swapaxes(1, 2), None if as_in_old_layout else size),
                _unit_scale(1j * (delta - delta.conj().swapaxes(1, 2)), size),
            ]
        )
        self._interaction = _unit_scale(model.interaction)
        self._charge_basis = _echelon_form(self._charges_of_terms())

    @cached_property
    def relabelings(self) -> list[Relabeling]:
        """The unitary symmetries, one for each permutation; the identity comes first."""
        identity = Relabeling(np.arange(self.flavors), np.ones(self.flavors, dtype=int))
        return list(self._search(conjugate=False)) if self.enabled else [identity]

    @cached_property
    def time_reversal(self) -> Relabeling | None:
        """A relabeling that turns the model into its complex conjugate."""
        return next(self._search(conjugate=True), None) if self.enabled else None

    @cached_property
    def su2(self) -> bool:
        raising = np.kron(np.eye(self.flavors // 2), [[0, 1], [0, 0]])
        return self.enabled and _vanishes(self.changes_under(raising[None]))

    def changes_under(self, generators: Array) -> Array:
        """[generator, entry]: how d -> exp(X) d changes the model, to first order in X."""
        u = self._interaction
        first = np.tensordot(generators, u, axes=1)
        last = np.moveaxis(np.tensordot(u, generators, axes=(3, 1)), 3, 0)
        of_interaction = first - first.swapaxes(1, 2) - last + last.swapaxes(3, 4)
        of_matrices = generators[:, None] @ self._matrices - self._matrices @ generators[:, None]
        return np.concatenate([part.reshape(len(generators), -1) for part in (of_interaction, of_matrices)], axis=1)

    def classes(self, legs: int) -> tuple[Array, Array]:
        """For each flat component, the flat index of the first one that equals it, and the sign (0: it vanishes)."""
        shape = (self.flavors,) * legs
        components = np.indices(shape).reshape(legs, -1).T
        own = np.arange(len(components))
        first, sign = own.copy(), np.ones(len(own), dtype=int)
        allowed = self._conserves_charges(components)
        for relabeling in self.relabelings[1:]:
            images, signs = relabeling.apply(components)
            flat = np.ravel_multi_index(tuple(images.T), shape)
            allowed &= (flat != own) | (signs > 0)
            sign = np.where(flat < first, signs, sign)
            first = np.minimum(flat, first)
        return first, sign * allowed

    def component_map(
        self, legs: int, wanted: Array | None = None, *, use_su2: bool = True
    ) -> tuple[ComponentMap, list[Component]]:
        """The components to store so that all wanted ones (a mask; default all) follow, and how each one follows."""
        shape = (self.flavors,) * legs
        first, sign = self.classes(legs)
        targets = np.flatnonzero(sign)
        sources = targets
        if legs == 4 and self.su2 and use_su2:
            # X_ssss = X_uudd + X_uddu, so components with four equal spins need no row.
            indices = np.array(np.unravel_index(targets, shape))
            equal = (indices % 2 == indices[0] % 2).all(axis=0)
            all_up = indices[:, equal] - indices[:, equal] % 2
            parts = [
                np.ravel_multi_index(tuple(all_up + np.array(spins)[:, None]), shape)
                for spins in ((0, 0, 1, 1), (0, 1, 1, 0))
            ]
            sources = np.concatenate([targets[~equal], *parts])
            targets = np.concatenate([targets[~equal], targets[equal], targets[equal]])
            targets, sources = targets[sign[sources] != 0], sources[sign[sources] != 0]
        needed = np.ones(len(targets), dtype=bool) if wanted is None else wanted.ravel()[targets]
        stored = np.unique(first[sources[needed]])
        known = np.ones(len(first), dtype=bool)
        known[targets[~np.isin(first[sources], stored)]] = False
        kept = np.flatnonzero(known[targets])
        kept = kept[np.argsort(targets[kept], kind="stable")]
        targets, sources = targets[kept], sources[kept]
        rows = np.searchsorted(stored, first[sources])
        components = list(zip(*(index.tolist() for index in np.unravel_index(stored, shape)), strict=True))
        return ComponentMap(known.reshape(shape), targets, rows, sign[sources].astype(float)), components

    def mean_of_equals(self, component: Component) -> list[tuple[float, Component]]:
        """The terms of the mean of all components that permutations of flavors relate to this one."""
        images = {}
        for relabeling in self.relabelings:
            image, sign = relabeling.apply(np.array(component))
            images[tuple(image.tolist())] = int(sign)
        return [(sign / len(images), image) for image, sign in images.items()]

    def with_spin_flips(self, given: ComponentMap) -> ComponentMap:
        """Adds the unknown components that SU(2) gives as X_uddu = X_uuuu - X_uudd."""
        known, terms = given.known.copy(), [(given.targets, given.rows, given.coefficients)]
        for i, j, k, l in np.argwhere(~known).tolist() if self.su2 and known.ndim == 4 else ():
            parts = ((1, (i, j ^ 1, k ^ 1, l)), (-1, (i, j ^ 1, k, l ^ 1)))
            if i % 2 == l % 2 != j % 2 == k % 2 and all(given.known[part] for _, part in parts):
                known[i, j, k, l] = True
                for sign, part in parts:
                    rows, coefficients = given.terms(part)
                    terms.append(
                        (np.full(len(rows), np.ravel_multi_index((i, j, k, l), known.shape)), rows, sign * coefficients)
                    )
        targets, rows, coefficients = map(np.concatenate, zip(*terms, strict=True))
        order = np.argsort(targets, kind="stable")
        return ComponentMap(known, targets[order], rows[order], coefficients[order])

    def closure(self, components: Iterable[Component]) -> Array:
        """The mask of what the vertex of some components needs: their crossings, with any flavor that G mixes in."""
        mixed = connected_flavors(self.classes(2)[1].reshape(self.flavors, self.flavors) != 0)
        wanted = np.zeros((self.flavors,) * 4, dtype=bool)
        for component in components:
            for order in _LEG_ORDERS:
                wanted[np.ix_(*(mixed[component[leg]] for leg in order))] = True
        return wanted

    def symmetrize(self, matrices: Array) -> Array:
        """The part of one-particle matrices [..., i, j] that has the model's symmetry; equal entries are identical."""
        first, sign = self.classes(2)
        members = (first[:, None] == np.arange(len(first))) * sign[:, None]
        means = matrices.reshape(*matrices.shape[:-2], -1) @ members / np.maximum(np.abs(members).sum(axis=0), 1)
        return np.asarray(means[..., first] * sign).reshape(matrices.shape)

    def charges(self, occupations: Array) -> Array:
        """What is conserved of occupations [state, flavor]: equal rows for those that the action can connect."""
        rest = occupations.astype(np.int64)
        for column, vector in self._charge_basis:
            rest -= np.outer(rest[:, column] // vector[column], vector)
        return rest

    def is_real_with(self, phases: Array) -> bool:
        """Whether the model is real in the flavors d'_i = conj(phases[i]) d_i."""
        i, j, k, l = entries = np.nonzero(self._interaction)
        interaction = self._interaction[entries] * (phases[i] * phases[j]).conj() * phases[k] * phases[l]
        return _vanishes((self._matrices * np.outer(phases.conj(), phases)).imag) and _vanishes(interaction.imag)

    def _charges_of_terms(self) -> Array:
        """How each term of the action changes the number of electrons in each flavor."""
        unit = np.eye(self.flavors, dtype=np.int64)
        a, b = np.nonzero(self._matrices.any(axis=0))
        i, j, k, l = np.nonzero(self._interaction)
        return np.unique(np.concatenate([unit[a] - unit[b], unit[i] + unit[j] - unit[k] - unit[l]]), axis=0)

    def _conserves_charges(self, components: Array) -> Array:
        """Whether terms of the action can undo what the legs, annihilators and creators in turn, do to the flavors."""
        unit = np.eye(self.flavors, dtype=np.int64)
        change = unit[components[:, 0::2]].sum(axis=1) - unit[components[:, 1::2]].sum(axis=1)
        return np.asarray(~self.charges(change).any(axis=1))

    def _search(self, *, conjugate: bool) -> Iterator[Relabeling]:
        orbitals = self.flavors // 2
        choices = np.array(list(itertools.product((1, -1), repeat=orbitals)))
        # The first orbital's sign is free, which leaves its slot for the relative sign of the two spins.
        signs = np.repeat(np.column_stack([np.ones(len(choices), dtype=int), choices[:, 1:]]), 2, axis=1)
        signs[:, 1::2] *= choices[:, :1]
        matrix_entries = np.argwhere(self._matrices.any(axis=0))
        tensor_entries = np.argwhere(self._interaction)
        tensors = [(np.moveaxis(self._matrices, 0, -1), matrix_entries), (self._interaction[..., None], tensor_entries)]
        for order, flip in itertools.product(itertools.permutations(range(orbitals)), (0, 1)):
            flavors = (2 * np.array(order)[:, None] + [flip, 1 - flip]).ravel()
            fits = np.ones(len(signs), dtype=bool)
            for tensor, entries in tensors:
                values, images = tensor[tuple(entries.T)], tensor[tuple(flavors[entries].T)]
                values = values.conj() if conjugate else values
                same, opposite = (np.abs(values - s * images).max(axis=1) <= TOLERANCE for s in (1, -1))
                fits &= (same | opposite).all() and np.where(signs[:, entries].prod(axis=2) > 0, same, opposite).all(1)
                if not fits.any():
                    break
            else:
                yield Relabeling(flavors, signs[np.argmax(fits)])


def _unit_scale(array: Array, scale: float | None = None) -> Array:
    scaled = array / ((np.abs(array).max(initial=0.0) if scale is None else scale) or 1.0)
    return np.where(np.abs(scaled) > TOLERANCE, scaled, 0)


def _vanishes(array: Array) -> bool:
    return bool(np.abs(array).max(initial=0.0) <= 10 * TOLERANCE)


def _echelon_form(vectors: Array) -> list[tuple[int, Array]]:
    """A basis of the integer combinations of the vectors, as (leading column, vector), by Euclid's algorithm."""
    basis = []
    for column in range(vectors.shape[1]):
        while np.count_nonzero(vectors[:, column]):
            live = np.flatnonzero(vectors[:, column])
            pivot = vectors[live[np.argmin(np.abs(vectors[live, column]))]].copy()
            vectors = vectors - np.outer(vectors[:, column] // pivot[column], pivot)
            if np.count_nonzero(vectors[:, column]):
                vectors = np.vstack([vectors, pivot])
            else:
                basis.append((column, pivot))
    return basis
