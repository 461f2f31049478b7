"""Momenta of the k grid at which symmetry makes chi(q) equal.

A symmetry is a map k -> S k of the grid onto itself, with a signed permutation P of the orbitals, such that
H(S k) = P H(k) P^T, and P leaves the impurity's data and the probes as they are. Then chi(S q) = chi(q).
A symmetry that is not found, such as a rotation that mixes orbitals, only costs time.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..data.correlators import table_of
from ..data.equivalence import Equivalence
from ..data.spaces import Function
from ..vertex.samples import Samples
from .lattice_bubble import Dispersion

# Of the largest entry of H(k). Wannier90 prints six decimals, and H(k) adds up the rounding of hundreds of them.
TOLERANCE = 1e-5
# Most candidates fail at the first few k, so the whole grid is compared only for those that pass these many.
FIRST_POINTS = 6


class GridSymmetry(NamedTuple):
    """H_ij(S k) = signs[i] signs[j] H_(order[i], order[j])(k). S acts on the steps along the axes of the grid."""

    matrix: Array
    order: Array
    signs: Array


def distinct_momenta(samples: Samples, dispersion: Dispersion, probes: Array, q: Array) -> tuple[Array, Array]:
    """The positions of the momenta that must be worked out, and for every q the one among those that equals it."""
    places, grid = dispersion.places_on_grid(q), dispersion.grid
    on_grid = places >= 0
    labels = np.where(on_grid, places, -1 - np.arange(len(q)))
    if grid is not None and on_grid.sum() > 1:
        steps = np.transpose(np.unravel_index(places[on_grid], grid))
        for symmetry in symmetries(samples, dispersion, probes):
            labels[on_grid] = np.minimum(labels[on_grid], flat_places(steps @ symmetry.matrix.T, grid))
    _, chosen, equal = np.unique(labels, return_index=True, return_inverse=True)
    return chosen, equal


def flat_places(steps: Array, grid: tuple[int, ...]) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(steps, -1, 0)), grid, mode="wrap"))


def _maps_of_the_grid(grid: tuple[int, ...], origin: Array) -> tuple[Array, Array]:
    """Each S with entries 0 and +-1 that keeps the grid, as a matrix on the steps along its axes and a shift."""
    sides, axes = np.array(grid), np.flatnonzero(np.array(grid) > 1)
    entries = np.array(list(product((0, 1, -1), repeat=len(axes) ** 2)))
    matrices = np.tile(np.eye(len(grid)), (len(entries), 1, 1))
    matrices[:, axes[:, None], axes] = entries.reshape(len(entries), len(axes), len(axes))
    on_steps, shifts = matrices * sides[:, None] / sides, (matrices @ origin - origin) * sides
    fits = np.isclose(abs(np.linalg.det(matrices)), 1) & (on_steps == np.rint(on_steps)).all(axis=(1, 2))
    fits &= np.isclose(shifts, np.rint(shifts), rtol=0, atol=1e-9).all(axis=1)
    return on_steps[fits].astype(int), np.rint(shifts[fits]).astype(int)


def _relabelings(orbitals: int, size: int) -> tuple[Array, Array]:
    """Every signed permutation of the orbitals up to a common sign, on `size` orbitals or flavors."""
    choices = list(product(permutations(range(orbitals)), product((1, -1), repeat=orbitals - 1)))
    spins = size // orbitals
    orders = spins * np.array([order for order, _ in choices])[..., None] + np.arange(spins)
    return orders.reshape(len(choices), size), np.repeat([(1, *signs) for _, signs in choices], spins, axis=1)


def _relabelled(matrices: Array, order: Array, signs: Array) -> Array:
    return np.asarray(matrices[..., order[:, None], order] * np.outer(signs, signs))


def symmetries(samples: Samples, dispersion: Dispersion, probes: Array) -> Iterator[GridSymmetry]:
    """Each map of the grid that is a symmetry, with one relabelling that goes with it."""
    hopping, grid, correlators = dispersion.hopping, dispersion.grid or (), samples.correlators
    tolerance, orbitals = TOLERANCE * abs(hopping).max(), correlators.flavors // 2
    orders, signs = _relabelings(orbitals, hopping.shape[1])
    tables = [table_of(samples.tables, Function.FOUR_LEG), samples.tables["green"]]
    classes = [Equivalence(table) for table in tables]

    @cache
    def keeps_the_impurity(choice: int) -> bool:
        flavors, flavor_signs = (each[choice] for each in _relabelings(orbitals, correlators.flavors))
        return (
            np.array_equal(_relabelled(probes, orders[choice], signs[choice]), probes)
            and abs(_relabelled(correlators.levels, flavors, flavor_signs) - correlators.levels).max() <= tolerance
            and all(one.is_symmetric_under(flavors, flavor_signs) for one in classes)
        )

    steps = np.indices(grid).reshape(len(grid), -1).T
    first = np.random.default_rng(0).integers(len(steps), size=FIRST_POINTS)
    targets = np.array([_relabelled(hopping[first], *choice) for choice in zip(orders, signs, strict=True)])
    matrices, shifts = _maps_of_the_grid(grid, np.array(dispersion.origin))
    images = flat_places(steps[first] @ matrices.swapaxes(1, 2) + shifts[:, None], grid)
    sizes = abs(hopping).max(axis=(1, 2))
    for candidate in np.flatnonzero((abs(sizes[images] - sizes[first]) <= tolerance).all(axis=1)):
        choices = np.flatnonzero((abs(targets - hopping[images[candidate]]) <= tolerance).all(axis=(1, 2, 3)))
        for choice in filter(keeps_the_impurity, choices.tolist()):
            moved = hopping[flat_places(steps @ matrices[candidate].T + shifts[candidate], grid)]
            if abs(moved - _relabelled(hopping, orders[choice], signs[choice])).max() <= tolerance:
                yield GridSymmetry(matrices[candidate], orders[choice], signs[choice])
                break
