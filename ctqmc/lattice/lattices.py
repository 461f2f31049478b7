"""A lattice is a weighted set of Hamiltonians H(k). Momenta are fractions of the reciprocal vectors."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..impurity.interaction import real_if_possible, with_spin
from ..postproc.base.arrays import Array, Tree
from ..postproc.base.errors import InputError
from ..postproc.base.stored import Key, from_record, to_record

# Files print k to a few digits only.
K_TOLERANCE = 2e-4


@dataclass(frozen=True, eq=False)
class Lattice(ABC):
    """Matrices are over orbitals where both spins move alike, and over flavors where they do not (`spinful`)."""

    kind: ClassVar[str]
    orbitals: Annotated[int, Key("orbitals")]
    # Entries of local matrices that differ by less than this, relative to the bandwidth, are meant to be equal.
    symmetry_tolerance: Annotated[float, Key("symmetry_tolerance")]

    @property
    @abstractmethod
    def hamiltonians(self) -> Array:
        """H at every point of the k sum, as [k, a, b]."""

    @property
    def weights(self) -> Array:
        return np.full(len(self.hamiltonians), 1 / len(self.hamiltonians))

    @property
    @abstractmethod
    def k_points(self) -> Array:
        """The points of the k sum, as [k, 3]."""

    @abstractmethod
    def hamiltonian(self, k: ArrayLike) -> Array:
        """H(k) as [..., a, b], for k as [..., 3]."""

    def shifted(self, q: ArrayLike) -> Array:
        """H(k + q) for every point of the k sum. Every lattice has it at q = 0."""
        return self.hamiltonian(self.k_points + q) if np.any(q) else self.hamiltonians

    @property
    def spinful(self) -> bool:
        return bool(self.hamiltonians.shape[1] != self.orbitals)

    def over_flavors(self, matrices: Array) -> Array:
        return matrices if self.spinful else with_spin(matrices)

    @cached_property
    def mean(self) -> Array:
        """The k average of H."""
        mean = np.tensordot(self.weights, self.hamiltonians, axes=1)
        return real_if_possible((mean + mean.conj().T) / 2)

    @cached_property
    def local_levels(self) -> Array:
        """The same over flavors."""
        return self.over_flavors(self.mean)

    @cached_property
    def bandwidth(self) -> float:
        """Four times the root mean square hopping, which is the width of a semicircular band."""
        hopping = self.hamiltonians - self.mean
        return 4 * math.sqrt(self.weights @ (np.abs(hopping) ** 2).sum(axis=(1, 2)) / hopping.shape[1])

    def records(self) -> Tree:
        return {"type": self.kind} | to_record(self)


@dataclass(frozen=True, eq=False)
class BetheLattice(Lattice):
    """Semicircular bands from -2t to 2t. Gauss quadrature over the band takes the place of the k sum."""

    kind = "bethe"
    t: Annotated[Array, Key("t")]  # per orbital
    points: Annotated[int, Key("points")]

    @property
    def _angles(self) -> Array:
        return np.arange(1, self.points + 1) * np.pi / (self.points + 1)

    @cached_property
    def hamiltonians(self) -> Array:
        return np.asarray(2 * np.cos(self._angles)[:, None, None] * np.diag(self.t))

    @property
    def weights(self) -> Array:
        return np.asarray(2 * np.sin(self._angles) ** 2 / (self.points + 1))

    @property
    def k_points(self) -> Array:
        raise InputError("the Bethe lattice has no momenta. Use q = 0, or another lattice")

    def hamiltonian(self, k: ArrayLike) -> Array:
        return self.k_points


@dataclass(frozen=True, eq=False)
class TightBindingLattice(Lattice):
    """H_ab(k) = Sum_R exp(2 pi i k.R) H_ab(R), summed over a uniform grid with k_z fastest."""

    kind = "hoppings"
    vectors: Annotated[Array, Key("vectors")]  # R, as [R, 3] integers
    hoppings: Annotated[Array, Key("hoppings")]  # H(R), as [R, a, b]
    grid: Annotated[Array, Key("grid")]  # the number of points along each of the three axes
    origin: Annotated[Array, Key("origin")]  # the first point of the grid

    @cached_property
    def k_points(self) -> Array:
        return np.asarray(np.indices(tuple(self.grid)).reshape(3, -1).T / self.grid + self.origin)

    @cached_property
    def hamiltonians(self) -> Array:
        return self.shifted(np.zeros(3))

    def shifted(self, q: ArrayLike) -> Array:
        shape = self.hoppings.shape[1:]
        phases = np.exp(2j * np.pi * (self.vectors @ (self.origin + np.asarray(q))))
        folded = np.zeros((*self.grid, *shape), dtype=complex)
        np.add.at(folded, tuple((self.vectors % self.grid).T), phases[:, None, None] * self.hoppings)
        values = np.fft.ifftn(folded, axes=(0, 1, 2), norm="forward").reshape(-1, *shape)
        return real_if_possible((values + values.conj().swapaxes(1, 2)) / 2)

    def hamiltonian(self, k: ArrayLike) -> Array:
        k = np.asarray(k, dtype=float)
        points = k.reshape(-1, 3)
        parts = np.array_split(points, 1 + len(points) * len(self.vectors) // 2**20)
        values = [np.tensordot(np.exp(2j * np.pi * (part @ self.vectors.T)), self.hoppings, axes=1) for part in parts]
        return np.concatenate(values).reshape(*k.shape[:-1], *self.hoppings.shape[1:])


@dataclass(frozen=True, eq=False)
class ListedLattice(Lattice):
    """H at equally weighted points that form no uniform grid, and nowhere else."""

    kind = "listed"
    points: Annotated[Array, Key("points")]
    values: Annotated[Array, Key("values")]

    @property
    def hamiltonians(self) -> Array:
        return self.values

    @property
    def k_points(self) -> Array:
        return self.points

    def hamiltonian(self, k: ArrayLike) -> Array:
        raise InputError("the k points of the H(k) file form no uniform grid. Use q = 0, a full grid or a _hr.dat file")


@dataclass(frozen=True, eq=False)
class WeightedLattice(Lattice):
    """H at points whose momenta are not known."""

    kind = "weighted"
    values: Annotated[Array, Key("values")]
    shares: Annotated[Array, Key("weights")]  # of the zone; they add up to 1

    @property
    def hamiltonians(self) -> Array:
        return self.values

    @property
    def weights(self) -> Array:
        return self.shares

    @property
    def k_points(self) -> Array:
        raise InputError("this H(k) came without its momenta. Use q = 0, a file that lists them or a _hr.dat file")

    def hamiltonian(self, k: ArrayLike) -> Array:
        return self.k_points


def lattice_from_records(records: Tree) -> Lattice:
    kinds: tuple[type[Lattice], ...] = (BetheLattice, TightBindingLattice, ListedLattice, WeightedLattice)
    return from_record(next(kind for kind in kinds if kind.kind == records["type"]), records)


def lattice_through(orbitals: int, symmetry_tolerance: float, k_points: Array, values: Array) -> Lattice:
    """The lattice with these H(k). On a uniform grid, in any order, Fourier interpolation gives H at all other k."""
    listed = ListedLattice(orbitals, symmetry_tolerance, k_points, values)
    offsets = (k_points - k_points[0] + K_TOLERANCE) % 1 - K_TOLERANCE
    grid = 1 + (np.diff(np.sort(offsets, axis=0), axis=0) > K_TOLERANCE).sum(axis=0)
    indices = np.rint(offsets * grid).astype(int)
    if np.abs(offsets - indices / grid).max() > K_TOLERANCE or math.prod(grid.tolist()) != len(k_points):
        return listed
    flat = np.ravel_multi_index(tuple(indices.T), tuple(grid), mode="wrap")
    if len(np.unique(flat)) != len(flat):
        return listed
    # Grids start at Gamma or half a step from it; snapping undoes the rounding of the printed k.
    half_steps = np.rint(2 * grid * k_points[0])
    first = np.where(np.abs(half_steps / (2 * grid) - k_points[0]) < K_TOLERANCE, half_steps / (2 * grid), k_points[0])
    steps = np.floor(first * grid + 0.25).astype(int)
    on_grid = np.roll(values[np.argsort(flat)].reshape(*grid, *values.shape[1:]), tuple(steps), axis=(0, 1, 2))
    origin = first - steps / grid
    vectors = np.indices(tuple(grid // 2 * 2 + 1)).reshape(3, -1).T - grid // 2
    # A vector on the edge of the box shares its hopping with its image on the opposite edge.
    factors = 0.5 ** (2 * np.abs(vectors) == grid).sum(axis=1) * np.exp(-2j * np.pi * (vectors @ origin))
    hoppings = np.fft.fftn(on_grid, axes=(0, 1, 2), norm="forward")[tuple((vectors % grid).T)] * factors[:, None, None]
    size = np.abs(hoppings).max(axis=(1, 2))
    kept = size >= 1e-12 * size.max()
    return TightBindingLattice(orbitals, symmetry_tolerance, vectors[kept], hoppings[kept], grid, origin)
