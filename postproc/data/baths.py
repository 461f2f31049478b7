"""The impurity problems of the bins, where they differ. That is how a result carries the noise of a DMFT loop.

Bins 2k and 2k + 1 are then measured on baths that lie on opposite sides of the loop's mean, as far out as gives the
jackknife the error of that mean. Three tables tell each bin's problem, and are averaged and merged like any other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from .correlators import Correlators
from .tables import Box, ComponentMap, Table

LEVELS, SHIFT, HYBRIDIZATION = "bin_levels", "bin_shift", "bin_hybridization"
BATH_TABLES = {
    LEVELS: "h_ij of the impurity problem that each bin was measured on",
    SHIFT: "the shift of q in each bin",
    HYBRIDIZATION: "Delta_ij(i nu_n) of the impurity problem that each bin was measured on",
}


def has_loop_noise(correlators: Correlators) -> bool:
    return LEVELS in correlators.tables


def with_baths(correlators: Correlators, levels: Array, hybridization: Array) -> Correlators:
    """The arguments are [bin, i, j] and [bin, n >= 0, i, j]."""
    green = correlators.tables["green"]
    positive = hybridization[:, : green.box.fermionic]
    both = np.concatenate([positive[:, ::-1].conj().swapaxes(2, 3), positive], axis=1)
    shift = np.broadcast_to(0.0 if correlators.shift is None else correlators.shift, levels.shape)
    tables = dict(correlators.tables)
    # All have the components of G, so that two runs of one case store the same.
    stored = green.component_map.nonzero()
    component_map = ComponentMap.of_components(np.ones(levels.shape[1:], dtype=bool), stored)
    for name, values in ((LEVELS, levels), (SHIFT, shift), (HYBRIDIZATION, both)):
        entries = np.stack([values[..., i, j] for i, j in stored], axis=1).reshape(len(values), -1)
        axes, box = (green.axes, green.box) if name == HYBRIDIZATION else ("", Box())
        tables[name] = Table(name, axes, box, component_map, entries * green.norm[:, None], green.norm)
    return replace(correlators, tables=tables)


def at_final_bath(correlators: Correlators) -> Correlators:
    """Without the noise of the loop: each two bins on opposite baths become one. The mean of each table stays."""
    if not has_loop_noise(correlators):
        return correlators
    tables = {name: _paired(table) for name, table in correlators.tables.items() if name not in BATH_TABLES}
    return replace(correlators, tables=tables, others=tuple(map(at_final_bath, correlators.others)))


def _paired(table: Table) -> Table:
    first, second = table.norm[::2], table.norm[1::2]
    norm = first + second
    # The two baths cancel only if they count alike, however long each was sampled. An empty bin cannot count.
    both = (first * second).real > 0
    factors = [np.divide(norm, 2 * own, out=np.ones_like(norm), where=both)[:, None] for own in (first, second)]
    sums = factors[0] * table.sums[::2] + factors[1] * table.sums[1::2]
    sums += np.outer(norm / norm.sum(), table.sums.sum(axis=0, dtype=sums.dtype) - sums.sum(axis=0))
    return replace(table, sums=sums.astype(table.sums.dtype), norm=norm)
