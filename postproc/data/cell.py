"""A unit cell: which bands belong to which site, and which impurity problem stands for each site."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from ..base.arrays import Array
from ..base.stored import Key


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Of matrices as [..., i, j], whose leading axes broadcast."""
    places = slices_of([block.shape[-1] for block in blocks])
    leading = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    found = np.zeros((*leading, places[-1].stop, places[-1].stop), dtype=np.result_type(*blocks))
    for place, block in zip(places, blocks, strict=True):
        found[..., place, place] = block
    return found


def slices_of(sizes: Sequence[int]) -> list[slice]:
    stops = np.cumsum(sizes).tolist()
    return [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]


@dataclass(frozen=True, eq=False)
class Cell:
    """Matrices run over the flavors of one site after the other. Those of the uncorrelated bands would follow.

    Equivalent sites share an impurity, which is the first of them. So site 0 is impurity 0.
    """

    bands: Annotated[Array, Key("bands")]  # the rows of H(k), in that order
    orbitals: Annotated[Array, Key("orbitals")]  # [site]
    impurities: Annotated[Array, Key("impurities")]  # [site]
    rotation: Annotated[Array, Key("rotation")]  # W in d_site = W d_impurity
    levels: Annotated[Array, Key("levels")]  # added to H(k), less the double counting
    double_counting: Annotated[Array, Key("double_counting")]  # [site]
    mismatches: Annotated[Array, Key("mismatches")]  # [site]: of the free local G from its impurity's, relative
    positions: Annotated[Array, Key("positions")]  # [row of H(k), 3], in fractions of the lattice vectors
    # 2 for Néel order. H(k) is then doubled, and a hop over an odd number of cells leads into the other copy.
    copies: Annotated[int, Key("copies")] = 1

    @classmethod
    def of_one_site(cls, levels: Array) -> Cell:
        count, zero = len(levels) // 2, np.zeros(1)
        sizes, unit = np.array([count]), np.eye(2 * count)
        return cls(np.arange(count), sizes, np.zeros(1, dtype=int), unit, levels, zero, zero, np.zeros((count, 3)))

    @cached_property
    def places(self) -> list[slice]:
        """The flavors of each site."""
        return slices_of((2 * self.orbitals).tolist())

    @cached_property
    def members(self) -> list[list[int]]:
        """The sites of each impurity."""
        return [np.flatnonzero(self.impurities == index).tolist() for index in range(self.impurities.max() + 1)]

    @property
    def uncorrelated(self) -> int:
        """The number of such bands."""
        return len(self.bands) - int(self.orbitals.sum())

    def rotation_of(self, site: int) -> Array:
        return self.rotation[self.places[site], self.places[site]]

    def blocks(self, matrices: Array) -> list[Array]:
        return [matrices[..., place, place] for place in self.places]

    def on_all_sites(self, of_impurities: Sequence[Array]) -> Array:
        rotations = map(self.rotation_of, range(len(self.orbitals)))
        return block_diagonal([rotated(of_impurities[i], w) for i, w in zip(self.impurities, rotations, strict=True)])

    def of_impurities(self, matrices: Array) -> list[Array]:
        """The mean over the sites of each."""
        blocks = [rotated(block, self.rotation_of(site).conj().T) for site, block in enumerate(self.blocks(matrices))]
        return [np.mean([blocks[site] for site in sites], axis=0) for sites in self.members]

    def describe(self) -> Iterator[str]:
        """A line for each site, and one for the other bands."""
        for site, (place, index) in enumerate(zip(slices_of(self.orbitals.tolist()), self.impurities, strict=True)):
            line, first = f"site {site}: {self._bands(self.bands[place])}", self.members[index][0]
            if self.double_counting[site]:
                line += f", double counting {self.double_counting[site]:.6g}"
            if site == first:
                yield f"{line}; solved"
                continue
            line += f"; the same as site {first}{_kind_of(self.rotation_of(site))}"
            if self.mismatches[site]:
                line += f", as declared. Their local G differ by {100 * self.mismatches[site]:.2g}%"
            yield line
        if self.uncorrelated:
            yield f"uncorrelated: {self._bands(self.bands[-self.uncorrelated :])}"

    def _bands(self, rows: Array) -> str:
        own = len(self.bands) // self.copies
        listed = ", ".join(map(str, dict.fromkeys((rows % own).tolist())))
        return f"band{'s' * (',' in listed)} {listed}" + " of the second sublattice" * bool(rows.min() >= own)


def rotated(matrices: Array, rotation: Array) -> Array:
    """W X W^H"""
    if np.array_equal(rotation, np.eye(len(rotation))):
        return matrices
    return np.asarray(rotation @ matrices @ rotation.conj().T)


def _kind_of(rotation: Array) -> str:
    """In words."""
    flipped, kept = rotation[::2, 1::2], rotation[::2, ::2]
    if flipped.any() and kept.any():
        return ", with its orbitals and spins rotated"
    turned = not np.allclose(orbital := flipped + kept, orbital[0, 0] * np.eye(len(orbital)))
    changes = ["its orbitals rotated"] * turned + ["its spins flipped"] * bool(flipped.any())
    return f", with {' and '.join(changes)}" if changes else ""
