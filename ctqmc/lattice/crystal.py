"""A lattice with its sites: all that DMFT needs to know of the material."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..impurity.interaction import real_if_possible
from ..postproc.base.arrays import Array
from ..postproc.data.cell import Cell
from .lattices import Lattice, TightBindingLattice, WeightedLattice

# Searches for symmetries and for gaps make do with these many k points, if all would take more than about a second.
_ROUGH_POINTS, _ROUGH_ENTRIES = 512, 1 << 17


def arranged(lattice: Lattice, cell: Cell) -> Lattice:
    """With the rows of H in the order of the cell, and both copies for Néel order."""
    if np.array_equal(cell.bands, np.arange(lattice.orbitals)):
        return lattice
    rows = flavors_of(cell.bands) if lattice.spinful else cell.bands

    def in_order(matrices: Array, is_odd: Array) -> Array:
        if cell.copies == 2:
            odd = matrices * is_odd[:, None, None]
            matrices = np.block([[matrices - odd, odd], [odd, matrices - odd]])
        return matrices[:, rows[:, None], rows]

    if isinstance(lattice, TightBindingLattice):
        hoppings = in_order(lattice.hoppings, lattice.vectors.sum(axis=1) % 2)
        return replace(lattice, orbitals=len(cell.bands), hoppings=hoppings)
    values = in_order(lattice.hamiltonians, np.ones(1))
    return WeightedLattice(len(cell.bands), lattice.symmetry_tolerance, values, lattice.weights)


def flavors_of(orbitals: Array) -> Array:
    return np.asarray(2 * orbitals[:, None] + np.arange(2)).ravel()


def coarser(lattice: TightBindingLattice, factor: float) -> TightBindingLattice:
    """On a grid with about this share of the points a side. Its mean of H stays, though long hops now alias."""
    grid = np.minimum(np.maximum(np.ceil(lattice.grid * factor).astype(int), 2), lattice.grid)
    found = replace(lattice, grid=grid, origin=lattice.origin * lattice.grid / grid)
    lost = lattice.mean - found.mean
    vectors, hoppings = np.vstack([lattice.vectors, [0, 0, 0]]), np.concatenate([lattice.hoppings, lost[None]])
    return replace(found, vectors=vectors, hoppings=hoppings)


def rough(lattice: Lattice) -> Lattice:
    points, size = lattice.hamiltonians.shape[:2]
    if not isinstance(lattice, TightBindingLattice) or points <= max(_ROUGH_POINTS, _ROUGH_ENTRIES // size**2):
        return lattice
    return coarser(lattice, 0.999 * (_ROUGH_POINTS / points) ** (1 / np.count_nonzero(lattice.grid > 1)))


def spin_sectors(lattice: Lattice, potential: Array) -> Iterator[tuple[slice, list[slice]]]:
    """Sets of flavors that H(k) plus a potential keeps apart: one to work out, and all that have its values."""
    both, up, down = slice(None), slice(0, None, 2), slice(1, None, 2)
    if lattice.spinful or potential[..., up, down].any() or potential[..., down, up].any():
        yield both, [both]
    elif np.array_equal(potential[..., up, up], potential[..., down, down]):
        yield up, [up, down]
    else:
        yield from ((spin, [spin]) for spin in (up, down))


def hamiltonians_in(lattice: Lattice, sector: slice) -> Array:
    return lattice.hamiltonians if sector.step else lattice.over_flavors(lattice.hamiltonians)


def padded(matrices: Array, size: int) -> Array:
    """With zeros for the uncorrelated flavors."""
    return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(0, size - matrices.shape[-1])] * 2)


@dataclass(frozen=True, eq=False)
class Crystal:
    lattice: Lattice  # `arranged`
    cell: Cell
    interactions: tuple[Array, ...]  # of each impurity
    start: Array  # added to the levels in the first iteration

    @property
    def flavors(self) -> int:
        return 2 * len(self.cell.bands)

    @property
    def is_one_site(self) -> bool:
        return self.flavors == len(self.interactions[0])

    @cached_property
    def local(self) -> Array:
        """The mean of H(k) and the levels, over all flavors."""
        return np.asarray(self.lattice.local_levels + padded(self.cell.levels, self.flavors))

    @cached_property
    def levels(self) -> list[Array]:
        """Of each impurity, without mu."""
        return self.cell.of_impurities(self.local)

    @cached_property
    def moments(self) -> list[Array]:
        """The coefficient of 1 / (i nu) in each impurity's Delta: the square of all hops that leave the site."""
        lattice = self.lattice
        hopping = lattice.hamiltonians - lattice.mean
        rows = hopping[:, : len(self.cell.levels) // (1 if lattice.spinful else 2)]
        square = lattice.over_flavors(np.tensordot(lattice.weights, rows @ rows.conj().swapaxes(1, 2), axes=1))
        within = self.local - padded(self.cell.on_all_sites(self.levels), self.flavors)
        return self.cell.of_impurities(square + (within @ within)[: len(square), : len(square)])

    @cached_property
    def bandwidth(self) -> float:
        """Four times the root mean square hopping out of a site. For one site it is the lattice's."""
        return 4 * float(np.sqrt(np.diagonal(self.cell.on_all_sites(self.moments)).real.mean()))

    @property
    def strongest_interaction(self) -> float:
        return max(float(np.abs(interaction).max()) for interaction in self.interactions)

    def free_bands(self, *, with_sites: bool = False) -> tuple[Array, Array]:
        """The energies as [k, band], with the double counting left in; and if asked, their shares [k, site, band]."""
        cell = self.cell
        potential = padded(cell.levels + np.diag(np.repeat(cell.double_counting, 2 * cell.orbitals)), self.flavors)
        energies, shares = [], []
        for sector, equal in spin_sectors(self.lattice, potential):
            matrices = real_if_possible(hamiltonians_in(self.lattice, sector) + potential[sector, sector])
            if with_sites:
                values, states = np.linalg.eigh(matrices)
                flavors = np.arange(self.flavors)[sector]
                sites = np.array([(place.start <= flavors) & (flavors < place.stop) for place in cell.places])
                shares += [sites @ np.abs(states) ** 2] * len(equal)
            else:
                values = np.linalg.eigvalsh(matrices)
            energies += [values] * len(equal)
        order = np.argsort(found := np.hstack(energies), axis=1, kind="stable")
        sorted_shares = np.take_along_axis(np.dstack(shares), order[:, None], axis=2) if shares else np.zeros(0)
        return np.take_along_axis(found, order, axis=1), sorted_shares
