"""The part of a variance that comes from each of several groups of tables.

Each group gets rows of samples of its own, in which all other tables stay at their estimates. So one pass through the
pipeline gives all parts, and estimators are combined with the same weights in all of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, Component
from ..data.tables import Table
from .jackknife import squared


@dataclass(frozen=True, eq=False)
class _OneOfSeveral(Table):
    group: int = 0
    groups: int = 1

    @property
    def sample_count(self) -> int:
        return 1 + self.groups * len(self.norm)

    def samples(self, component: Component, *indices: ArrayLike) -> Array:
        own, bins = super().samples(component, *indices), len(self.norm)
        found = np.repeat(own[:1], self.sample_count, axis=0)
        found[1 + self.group * bins :][:bins] = own[1:]
        return found


def separated(tables: Mapping[str, Table], group_of: Mapping[str, int], groups: int) -> dict[str, Table]:
    """Neighbouring bins are joined: after DMFT they lie on opposite baths, whose noise is no table's."""

    def in_pairs(binned: Array) -> Array:
        return np.asarray(binned[::2] + binned[1::2])

    return {
        name: _OneOfSeveral(
            name,
            table.axes,
            table.box,
            table.component_map,
            in_pairs(table.sums),
            in_pairs(table.norm),
            table.layout,
            group=group_of[name],
            groups=groups,
        )
        for name, table in tables.items()
    }


def variance_parts(samples: Array, groups: int) -> Array:
    """[group, *point], of anything that was computed row by row from `separated` tables."""
    rows = (samples[1:-1] - samples[0]).reshape(groups, -1, *samples.shape[1:])
    bins = rows.shape[1]
    return np.asarray(squared(rows - rows.mean(axis=1, keepdims=True)).sum(axis=1) * (bins - 1) / bins)
