"""Which tables make the errors of Sigma, K1, K2 and F, judged from a few hundred of their values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..data.correlators import Correlators, table_of
from ..data.spaces import Function
from ..data.tables import Box, Table
from ..statistics.attribution import separated, variance_parts
from ..statistics.jackknife import ALL_ROWS, Sampled, best, scaled
from .asymptotics import Asymptotics
from .cache import SampleCache, SharedWork
from .channel import Channel
from .full_vertex import Vertex
from .kernel_functions import KernelFunctions
from .legs import leg_indices
from .one_particle import OneParticle

_POINTS, _MOST_COMPONENTS = 24, 24  # of one band. The parts of its variance are then known to about a tenth
_LOWEST = 2  # indices below it make the band "low"
_LEAST_MIDDLE = 4  # "middle" reaches to nu = U, and at least this far
# How much the variance in each range counts; components share that by their sizes. At high frequency F is K1 and K2.
# At low frequency the pp channel is small, and has by far the largest relative errors.
_IMPORTANCE = {
    (Function.GREEN, None): {"low": 0.10, "all": 0.08},
    (Function.TWO_LEG, "ph"): {"low": 0.04, "all": 0.04},
    (Function.TWO_LEG, "pp"): {"low": 0.04, "all": 0.02},
    (Function.THREE_LEG, "ph"): {"low": 0.04, "middle": 0.04, "all": 0.06},
    (Function.THREE_LEG, "pp"): {"low": 0.09, "middle": 0.02, "all": 0.03},
    (Function.FOUR_LEG, None): {"low": 0.25, "middle": 0.24},
}


class Band(NamedTuple):
    """One component of a function, in one range of frequencies."""

    importance: float
    variances: Array  # [group]


class _PointwiseKernels(KernelFunctions):
    """Only the values that are asked for, in place of whole tiles. They have to lie in the measured box."""

    def k2(self, component: Component, n: Array, m: Array, rows: slice = ALL_ROWS) -> Sampled:
        factor, first = self._k2_classes.reduce(component)
        found = best(f"K2 {first}", self.channel.k2_estimators(first, self.k1), "nm", n, m)
        return None if found is None else scaled(factor, found[rows])


def error_budget(correlators: Correlators, group_of: Mapping[str, int], groups: int) -> list[Band]:
    """For an even number of bins, in the basis that was sampled. `group_of` gives the group of each table."""
    tables = separated(correlators.tables, group_of, groups)
    functions = _functions(correlators, tables)
    middle = max(_LEAST_MIDDLE, round(correlators.beta * abs(correlators.interaction).max() / (2 * np.pi)))
    bands = []
    for (function, channel), importances in _IMPORTANCE.items():
        if (table := table_of(tables, function, channel)) is None:
            continue
        boxes = {"low": Box(_LOWEST, _LOWEST - 1), "middle": Box(middle, middle - 1), "all": table.box}
        for name, importance in importances.items():
            points = _spread_points(boxes[name].within(table.box), table.axes)
            found = list(_components(functions[function, channel], table, points, groups))
            whole = sum(size for size, _ in found)
            bands += [Band(importance * size / whole, variances) for size, variances in found]
    return bands


def _functions(
    correlators: Correlators, tables: dict[str, Table]
) -> dict[tuple[Function, str | None], Callable[..., Sampled]]:
    one, interaction = OneParticle(correlators, tables), correlators.interaction
    cache, work = SampleCache(mixes_flavors=one.mixes_flavors), SharedWork()
    kernels: dict[str, KernelFunctions] = {
        name: _PointwiseKernels(Channel(name, tables, interaction, one, work), one, cache, None)
        for name in ("ph", "pp")
    }
    vertex = Vertex(tables, interaction, one, Asymptotics(kernels, interaction), work)
    return {
        (Function.GREEN, None): lambda ij, n: one.element("self_energy", ij[0], ij[1], n),
        **{(Function.TWO_LEG, name): kernel.k1 for name, kernel in kernels.items()},
        **{(Function.THREE_LEG, name): kernel.k2 for name, kernel in kernels.items()},
        (Function.FOUR_LEG, None): partial(_measured_vertex, vertex),
    }


def _measured_vertex(vertex: Vertex, component: Component, *indices: Array) -> Sampled:
    return vertex.measured(leg_indices("ph", *indices), component)


def _spread_points(box: Box, axes: str) -> list[Array]:
    shape = box.shape(axes)
    count = int(np.prod(shape))
    chosen = np.random.default_rng(0).choice(count, min(count, _POINTS), replace=False)
    return [box.indices(axis)[index] for axis, index in zip(axes, np.unravel_index(chosen, shape), strict=True)]


def _components(
    function: Callable[..., Sampled], table: Table, points: list[Array], groups: int
) -> Iterator[tuple[float, Array]]:
    """A few noisy ones: the size of each with all that it stands for, and the parts of its variance."""
    component_map = table.component_map
    components, members = component_map.representatives(), np.bincount(component_map.rows)
    for component in components[:: -(-len(components) // _MOST_COMPONENTS) or 1]:
        try:
            samples = function(component, *points)
        except NotMeasuredError:
            continue
        if samples is not None and (variances := variance_parts(samples, groups).mean(axis=1)).any():
            yield float(members[component_map.terms(component)[0]].min() * abs(samples[0]).mean()), variances
