"""Components that symmetry makes equal up to a factor are worked out once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .arrays import Component
from .tables import Table


class Equivalence:
    """The relations of the table `name`, or of its twin with q. What is derived from a table has its symmetries."""

    def __init__(self, tables: dict[str, Table], name: str) -> None:
        self._table = tables.get(f"{name}_q") or tables.get(name)

    @cached_property
    def _relations(self) -> dict[Component, tuple[complex, Component]]:
        if self._table is None:
            return {}
        expansion = self._table.expansion
        _, inverse, counts = np.unique(expansion.targets, return_inverse=True, return_counts=True)
        alone = counts[inverse] == 1
        components = np.transpose(np.unravel_index(expansion.targets[alone], expansion.known.shape)).tolist()
        firsts: dict[int, tuple[complex, Component]] = {}
        relations = {}
        for flavors, row, factor in zip(components, expansion.rows[alone], expansion.coefficients[alone], strict=True):
            own_factor, first = firsts.setdefault(int(row), (factor, tuple(flavors)))
            relations[tuple(flavors)] = factor / own_factor, first
        return relations

    def reduce(self, component: Component) -> tuple[complex, Component]:
        """The factor, and the first component of the class."""
        return self._relations.get(component, (1, component))
