"""The matrices of all impurities as one array.

They stand below one another, as [..., row, j], and narrower ones are filled up with zeros. With one impurity that is
its plain matrix. So the loop mixes, averages and stores a cell just as it does one site.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..postproc.base.arrays import Array
from ..postproc.data.cell import slices_of
from ..postproc.data.records import DmftRecord


class Blocks:
    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self.rows = list(sizes), slices_of(sizes)
        self.unit = self.join([np.eye(size) for size in sizes])

    def split(self, matrices: Array) -> list[Array]:
        return [matrices[..., rows, :size] for rows, size in zip(self.rows, self.sizes, strict=True)]

    def join(self, blocks: Sequence[Array]) -> Array:
        found = np.zeros((*blocks[0].shape[:-2], self.rows[-1].stop, max(self.sizes)), dtype=np.result_type(*blocks))
        for place, block in zip(self.split(found), blocks, strict=True):
            place[...] = block
        return found

    def each(self, function: Callable[[Array], Array], matrices: Array) -> Array:
        return self.join([function(block) for block in self.split(matrices)])

    def diagonal(self, matrices: Array) -> Array:
        """[..., row]"""
        return np.asarray((matrices * self.unit).sum(axis=-1))

    def part_of(self, records: DmftRecord, index: int) -> DmftRecord:
        """The records of a loop, with the matrices and densities of one impurity only."""

        def own(column: Array) -> Array:
            if column.ndim > 2:
                return self.split(column)[index]
            return column[:, self.rows[index]] if column.ndim == 2 else column

        history = {name: own(column) for name, column in cast(dict[str, Array], records["iterations"]).items()}
        following = records["next"] | {"sigma": own(records["next"]["sigma"])}
        return cast(DmftRecord, {**records, "sigma": own(records["sigma"]), "next": following, "iterations": history})
