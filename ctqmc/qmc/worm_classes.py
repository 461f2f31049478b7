"""The classes of a plan as the walker needs them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..impurity.symmetry import Symmetry
from ..kernels.problem import WormClass, Worms
from ..postproc.base.arrays import Array, Component
from ..postproc.data.spaces import Function, Operator, Space
from .orbits import SpacePlan


def describe_worms(
    spaces: dict[str, SpacePlan],
    operators: dict[Operator, int],
    symmetry: Symmetry,
    integrates: Callable[[str], bool],
    segment_rows: Array,
    determinant_of: Array,
    *,
    has_many_lines: bool,
    has_single_states: bool,
) -> Worms:
    """Classes are numbered from 1, space after space."""
    twins, classes = _twins(spaces), [WormClass()]
    green_classes, green_factors = np.zeros((symmetry.flavors,) * 2, dtype=int), np.zeros((symmetry.flavors,) * 2)
    for name, plan in spaces.items():
        family = range(len(classes), len(classes) + len(plan.classes))
        counts = [(side + 1) // 2 for side in plan.cube_shape] if integrates(name) else [0]
        for index, sampled in zip(family, plan.classes, strict=True):
            slots = plan.space.operators(sampled.component)
            classes.append(
                WormClass(
                    operators=tuple(operators[slot] for slot in slots),
                    legs=tuple(operators[kind.replace("q", "d"), own] if len(own) == 1 else -1 for kind, own in slots),
                    line_ends=_line_ends(slots, determinant_of),
                    family=family,
                    twins=twins[index],
                    green_row=index - family.start if name == "green" else -1,
                    completes_removal=plan.space.by_removal,
                    sums_choices=has_many_lines and _gains_from_choices(plan.space, has_single_states),
                    frequencies=counts[-1],
                    first_frequencies=counts[0] if len(counts) > 1 else 0,
                )
            )
            for factor, member in symmetry.mean_of_equals(sampled.component) if name == "green" else ():
                green_classes[member], green_factors[member] = index, factor
    return Worms(classes, green_classes, green_factors, segment_rows)


def _line_ends(slots: list[Operator], determinant_of: Array) -> tuple[tuple[int, ...], ...]:
    """None at all unless each determinant gets as many rows as columns from them."""
    flavors = len(determinant_of)
    ends = tuple(
        tuple(flavor + flavors * ("+" in part) for part, flavor in zip(kind.split(), own, strict=True))
        for kind, own in slots
    )
    every = np.concatenate(ends)
    determinants = determinant_of[every % flavors]
    is_square = sorted(determinants[every < flavors]) == sorted(determinants[every >= flavors])
    return ends if is_square and determinants.min() >= 0 else ()


def _gains_from_choices(space: Space, has_single_states: bool) -> bool:
    """Legs with q can trade only between single states. Beside a time integral, that costs as much as it gains."""
    if len(space.slots) < 3 or space.by_removal:
        return False
    return not space.is_improved or (has_single_states and space.function is Function.FOUR_LEG)


def _twins(spaces: dict[str, SpacePlan]) -> dict[int, tuple[int, int]]:
    """The two neighbours of each class, in the ring of those with its component and its plain space."""
    keys = [(plan.space.twin or name, sampled.component) for name, plan in spaces.items() for sampled in plan.classes]
    rings: dict[tuple[str, Component], list[int]] = defaultdict(list)
    for index, key in enumerate(keys, 1):
        rings[key].append(index)
    return {
        index: (ring[(place + 1) % len(ring)], ring[place - 1])
        for ring in rings.values()
        for place, index in enumerate(ring)
    }
