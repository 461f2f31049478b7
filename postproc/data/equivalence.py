"""Components that symmetry makes equal up to a factor are worked out once."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np

from ..base.arrays import Array, Component, Terms
from .tables import ComponentMap, Table

DIGITS = 11  # to which the ratios of the terms of two equivalent components agree


class Equivalence:
    """The relations of one table. What is derived from a table has its symmetries."""

    def __init__(self, table: Table | None) -> None:
        self._table = table

    @cached_property
    def _relations(self) -> dict[Component, tuple[complex, Component]]:
        if self._table is None:
            return {}
        component_map = self._table.component_map
        targets, starts = np.unique(component_map.targets, return_index=True)
        components = np.transpose(np.unravel_index(targets, component_map.known.shape)).tolist()
        firsts: dict[bytes, tuple[complex, Component]] = {}
        relations = {}
        for flavors, start, end in zip(components, starts, [*starts[1:], None], strict=False):
            rows, coefficients = component_map.rows[start:end], component_map.coefficients[start:end]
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

    def of_classes(self) -> ComponentMap:
        """The table's map, if the first component of each class were a stored row."""
        own = cast(Table, self._table).component_map
        numbers: dict[Component, int] = {}
        rows = [numbers.setdefault(first, len(numbers)) for _, first in self._relations.values()]
        factors = [factor for factor, _ in self._relations.values()]
        return ComponentMap(own.known, np.unique(own.targets), np.array(rows, dtype=int), np.array(factors))

    def is_symmetric_under(self, flavors: Array, signs: Array) -> bool:
        """Whether the table is stored so that d_i -> signs[i] d_{flavors[i]} leaves every component as it is."""
        for component, (factor, first) in self._relations.items():
            image_factor, image_first = self.reduce(tuple(flavors[list(component)].tolist()))
            if image_first != first or abs(image_factor * signs[list(component)].prod() - factor) > 10.0**-DIGITS:
                return False
        return True


class Expansion:
    """The user's components as sums of those of the sampling basis. Any table with all symmetries tells them."""

    def __init__(self, table: Table, basis: Array) -> None:
        self._users, self._sampled = table.component_map, table.sampled_map or table.component_map
        self._equivalence = Equivalence(replace(table, component_map=self._sampled))
        rows = [[(value, a) for a, value in enumerate(row) if value] for row in basis.tolist()]
        self._legs = [rows, [[(value.conjugate(), a) for value, a in row] for row in rows]] * 2

    def expanded(self, terms: Terms) -> Terms:
        found: dict[Component, complex] = defaultdict(complex)
        for sign, component in (term for term in terms if not self._users.vanishes(term[1])):
            for choice in product(*(rows[flavor] for rows, flavor in zip(self._legs, component, strict=True))):
                factor, first = self._equivalence.reduce(tuple(a for _, a in choice))
                found[first] += sign * factor * math.prod(value for value, _ in choice)
        kept = [(factor, first) for first, factor in found.items() if abs(factor) > 10.0**-DIGITS]
        return [term for term in kept if not self._sampled.vanishes(term[1])]
