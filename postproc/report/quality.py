"""How good a result is: its errors at low frequency, and whether its independent estimators agree."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..base.progress import progress
from ..data.correlators import table_of
from ..data.spaces import Function
from ..data.tables import Box, Table
from ..result import Result
from ..statistics.jackknife import Estimate, Estimator, dense, squared, variance
from ..vertex.samples import Samples

LOW = Box(2, 1)  # the frequencies that are looked at
MOST_CLASSES = 8
NEGLIGIBLE = 1e-6  # of the largest value: single-precision sums differ by this much without disagreeing


class Precision(NamedTuple):
    quantity: str
    error: float  # the largest one
    size: float  # the largest value
    component: Component  # where the largest error is


def _some_classes(samples: Samples, table: Table | None) -> list[Component]:
    if table is None:
        return []
    found = table.component_map.representatives()
    mixed = max(map(len, samples.one_particle.partners))
    return found[:: -(-len(found) * mixed // MOST_CLASSES) or 1]


def _low(table: Table | None) -> list[Array]:
    return [] if table is None else table.box.within(LOW).points(table.axes)


def _precision(
    quantity: str, method: Callable[..., Estimate], components: Sequence[Component], points: list[Array]
) -> Iterator[Precision]:
    found = []
    for component in progress(components, f"errors of {quantity}"):
        try:
            values = method(component, *points)
        except NotMeasuredError:
            continue
        found.append((float(np.max(values.error)), float(np.max(abs(values.value))), component))
    if found:
        error, _, component = max(found)
        yield Precision(quantity, error, max(size for _, size, _ in found), component)


def precisions(result: Result) -> list[Precision]:
    """The worst error of each quantity at its lowest frequencies, over a sample of the classes of components."""
    tables = result.samples.tables
    pairs, n = tables["green"].component_map.representatives(), _low(tables["green"])
    found = [*_precision("G", result.green, pairs, n), *_precision("Sigma", result.self_energy, pairs, n)]
    for name, method, function in (("K1", result.k1, Function.TWO_LEG), ("K2", result.k2, Function.THREE_LEG)):
        for channel in ("ph", "pp"):
            table = table_of(tables, function, channel)
            components, points = _some_classes(result.samples, table), _low(table)
            found += _precision(f"{name} {channel}", partial(method, channel), components, points)
    vertex, table = partial(result.vertex, part="measured"), table_of(tables, Function.FOUR_LEG)
    return [*found, *_precision("F", vertex, _some_classes(result.samples, table), _low(table))]


def _sigmas(samples: Sequence[Array]) -> Iterator[float]:
    for first, second in combinations(samples, 2):
        floor = (NEGLIGIBLE * max(1.0, abs(first[0]).max(initial=0.0))) ** 2
        yield float(np.sqrt(np.mean(squared(first[0] - second[0]) / (variance(first - second) + floor))))


def _compare(estimators: list[Estimator], axes: str, rows: int) -> Iterator[float]:
    box = LOW
    for own, _ in estimators:
        box = box.within(own)
    points, samples = box.points(axes), []
    for _, estimator in estimators:
        try:
            samples.append(dense(estimator(*points), rows, len(points[0])))
        except NotMeasuredError:
            continue
    return _sigmas(samples)


def disagreements(result: Result) -> dict[str, float]:
    """For each quantity with several estimators: their largest rms difference at low frequency, in sigmas."""
    samples = result.samples.sampled
    t_matrices = samples.one_particle.t_matrices().values() if samples.one_particle.has_green else []
    found = {"Sigma": list(_sigmas([np.einsum("snii->sni", t_matrix[:, : LOW.fermionic]) for t_matrix in t_matrices]))}

    def compare(
        name: str, function: Function, channel: str | None, estimators: Callable[[Component], list[Estimator]]
    ) -> None:
        components, axes = _some_classes(samples, table_of(samples.tables, function, channel)), function.axes
        found[name] = [sigmas for abcd in components for sigmas in _compare(estimators(abcd), axes, samples.rows)]

    for name, kernels in samples.kernels.items():
        compare(f"K1 {name}", Function.TWO_LEG, name, kernels.channel.k1_estimators)
        compare(f"K2 {name}", Function.THREE_LEG, name, partial(kernels.channel.k2_estimators, k1=kernels.k1))
    compare("F", Function.FOUR_LEG, None, samples.full_vertex.estimators)
    return {name: max(sigmas) for name, sigmas in found.items() if sigmas}
