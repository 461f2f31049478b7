"""How good a result is: its errors at low frequency, and whether its independent estimators agree."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .arrays import Array, Component
from .channel import box_points
from .errors import NotMeasuredError
from .jackknife import Estimate, Estimator, dense, squared, variance
from .readable import classes, smaller, table_of
from .result import Result
from .tables import Box

LOW = Box(2, 1)  # the frequencies that are looked at
MOST_CLASSES = 8
NEGLIGIBLE = 1e-6  # of the largest value: single-precision sums differ by this much without disagreeing


class Precision(NamedTuple):
    quantity: str
    error: float  # the largest one
    size: float  # the largest value
    component: Component  # where the largest error is


def _some_classes(result: Result, prefix: str) -> list[Component]:
    table = table_of(result, prefix)
    if table is None:
        return []
    found = classes(table)
    mixed = max(map(len, result.samples.one_particle.partners))
    return found[:: -(-len(found) * mixed // MOST_CLASSES) or 1]


def _low(result: Result, prefix: str) -> list[Array]:
    table = table_of(result, prefix)
    return [] if table is None else box_points(smaller(table.box, LOW), table.axes)


def _precision(
    quantity: str, method: Callable[..., Estimate], components: Sequence[Component], points: list[Array]
) -> Iterator[Precision]:
    found = []
    for component in components:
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
    pairs, n = classes(result.samples.tables["green"]), _low(result, "green")
    found = [*_precision("G", result.green, pairs, n), *_precision("Sigma", result.self_energy, pairs, n)]
    for name, method, legs in (("K1", result.k1, "two_leg"), ("K2", result.k2, "three_leg")):
        for channel in ("ph", "pp"):
            prefix = f"{legs}_{channel}"
            components, points = _some_classes(result, prefix), _low(result, prefix)
            found += _precision(f"{name} {channel}", partial(method, channel), components, points)
    vertex = partial(result.vertex, part="measured")
    return [*found, *_precision("F", vertex, _some_classes(result, "four_leg"), _low(result, "four_leg"))]


def _sigmas(samples: Sequence[Array]) -> Iterator[float]:
    for first, second in combinations(samples, 2):
        floor = (NEGLIGIBLE * max(1.0, abs(first[0]).max(initial=0.0))) ** 2
        yield float(np.sqrt(np.mean(squared(first[0] - second[0]) / (variance(first - second) + floor))))


def _compare(estimators: list[Estimator], axes: str, rows: int) -> Iterator[float]:
    box = LOW
    for own, _ in estimators:
        box = smaller(box, own)
    points, samples = box_points(box, axes), []
    for _, estimator in estimators:
        try:
            samples.append(dense(estimator(*points), rows, len(points[0])))
        except NotMeasuredError:
            continue
    return _sigmas(samples)


def disagreements(result: Result) -> dict[str, float]:
    """For each quantity with several estimators: their largest rms difference at low frequency, in sigmas."""
    samples = result.samples
    t_matrices = samples.one_particle.t_matrices().values() if samples.one_particle.has_green else []
    found = {"Sigma": list(_sigmas([np.einsum("snii->sni", t_matrix[:, : LOW.fermionic]) for t_matrix in t_matrices]))}

    def compare(name: str, prefix: str, axes: str, estimators: Callable[[Component], list[Estimator]]) -> None:
        components = _some_classes(result, prefix)
        found[name] = [sigmas for abcd in components for sigmas in _compare(estimators(abcd), axes, samples.rows)]

    for name, kernels in samples.kernels.items():
        compare(f"K1 {name}", f"two_leg_{name}", "m", kernels.channel.k1_estimators)
        compare(f"K2 {name}", f"three_leg_{name}", "nm", partial(kernels.channel.k2_estimators, k1=kernels.k1))
    compare("F", "four_leg", "nnm", samples.full_vertex.estimators)
    return {name: max(sigmas) for name, sigmas in found.items() if sigmas}
