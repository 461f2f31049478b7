"""Components that symmetry makes equal up to a factor are worked out once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .arrays import Component
from .tables import Table

DIGITS = 11  # to which the ratios of the terms of two equivalent components agree


class Equivalence:
    """The relations of the table `name`, or of its twin with q. What is derived from a table has its symmetries."""

    def __init__(self, tables: dict[str, Table], name: str) -> None:
        self._table = tables.get(f"{name}_q") or tables.get(name)

    @cached_property
    def _relations(self) -> dict[Component, tuple[complex, Component]]:
        if self._table is None:
            return {}
        expansion = self._table.expansion
        targets, starts = np.unique(expansion.targets, return_index=True)
        components = np.transpose(np.unravel_index(targets, expansion.known.shape)).tolist()
        firsts: dict[bytes, tuple[complex, Component]] = {}
        relations = {}
        for flavors, start, end in zip(components, starts, [*starts[1:], None], strict=False):
            rows, coefficients = expansion.rows[start:end], expansion.coefficients[start:end]
            factor, combination = coefficients[0], rows.tobytes()
            if len(rows) > 1:
                # In a rotated basis a component has many terms. Adding zero makes -0.0 equal to 0.0.
                order = np.argsort(rows)
                factor = coefficients[order[0]]
                combination = rows[order].tobytes() + (np.round(coefficients[order] / factor, DIGITS) + 0).tobytes()
            own_factor, first = firsts.setdefault(combination, (factor, tuple(flavors)))
            relations[tuple(flavors)] = factor / own_factor, first
        return relations

    def reduce(self, component: Component) -> tuple[complex, Component]:
        """The factor, and the first component of the class."""
        return self._relations.get(component, (1, component))
