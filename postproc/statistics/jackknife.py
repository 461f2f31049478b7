"""Error bars, and the combination of several estimators of one quantity.

Every array in the pipeline has a leading axis of samples: row 0 is the estimate, then comes the estimate with each
bin left out (no such rows for a single bin), and the last row is the estimate with stiffer high-frequency tails.
Whatever is computed row by row thus carries both its statistical error and the uncertainty of the tails.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..data.tables import Box, Table

# None stands for an exact zero, so that forbidden components cost nothing.
Sampled: TypeAlias = Array | None
Estimator: TypeAlias = tuple[Box, Callable[..., Sampled]]

ESTIMATE, ALL_ROWS = slice(0, 1), slice(None)
# With fewer bins a covariance is too noisy to help, and with fewer still so is a weight: the better one is taken.
BINS_FOR_COVARIANCE, BINS_FOR_WEIGHTS = 16, 8
_USUAL_DISCORD = 3.0  # errors by which two estimators may differ before that of their mixture is widened


class Estimate:
    """A `value` and its `error`: two numbers, or two arrays of one shape.

    The error is real, and is one standard deviation of the complex value: sqrt(var Re + var Im). It is computed on
    first use, since on a large grid it costs far more than the value. With the `result` of `Result`'s example:

    >>> g = result.green((0, 0), range(4))
    >>> g.value.shape, g.value.dtype.name, g.error.dtype.name
    ((4,), 'complex128', 'float64')
    >>> result.density(0)
    Estimate(0.5 +- 0)
    """

    def __init__(self, value: Array, error: Callable[[], Array]) -> None:
        self.value: Any = value[()]
        self._error = error

    @cached_property
    def error(self) -> Any:
        return np.asarray(self._error())[()]

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Estimate(shape={np.shape(self.value)})"
        return f"Estimate({self.value:.6g} +- {self.error:.2g})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (np.asarray(self.value), np.asarray(self.error).copy)


class UnknownNoise(Table):
    """A table that is noisy but has a single bin. Its last row is NaN, and so is every error that follows from it."""


def squared(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


def statistical_variance(samples: Array) -> Array:
    bins = len(samples) - 2
    if bins == 0:
        return np.zeros(samples.shape[1:])
    # Differences first: equal samples then give exactly zero.
    deviations = samples[1:-1] - samples[0]
    return np.asarray(squared(deviations - deviations.mean(axis=0)).sum(axis=0) * (bins - 1) / bins)


def variance(samples: Array) -> Array:
    return np.asarray(statistical_variance(samples) + squared(samples[-1] - samples[0]))


def estimate(samples: Array) -> Estimate:
    return Estimate(np.array(samples[0]), lambda: np.sqrt(variance(samples)))


def without_bias(samples: Array) -> Array:
    """The estimate, less what the curvature of a function makes of its noise. That adds up in a mean over many runs.

    A correction of more than half the error is beyond such an expansion, and is cut down to that.
    """
    if (bins := len(samples) - 2) < BINS_FOR_WEIGHTS:
        return np.array(samples[0])
    bias = (bins - 1) * (samples[1:-1] - samples[0]).mean(axis=0)
    most = np.sqrt(statistical_variance(samples)) / 2
    return np.asarray(samples[0] - bias * most / np.maximum(np.maximum(abs(bias), most), 1e-300))


def row_count(table: Table) -> int:
    return table.sample_count + 1


def is_zero(table: Table, component: Component) -> bool:
    return table.component_map.vanishes(component)


def read(table: Table, component: Component, *indices: Array) -> Sampled:
    if is_zero(table, component):
        return None
    samples = table.samples(component, *indices)
    return np.concatenate([samples, samples[:1] * np.nan if isinstance(table, UnknownNoise) else samples[:1]])


def total(terms: Iterable[Sampled]) -> Sampled:
    found = None
    for term in terms:
        if term is not None:
            found = term if found is None else found + term
    return found


def add(*terms: Sampled) -> Sampled:
    return total(terms)


def scaled(factor: complex | Array, samples: Sampled) -> Sampled:
    return None if samples is None else factor * samples


def dense(samples: Sampled, *shape: int) -> Array:
    if samples is None:
        return np.zeros(shape, dtype=complex)
    return samples if samples.shape == shape else np.broadcast_to(samples, shape).astype(complex)


def _weights(first: Array, difference: Array, first_tail: Array, difference_tail: Array) -> Array:
    """For each bin, the weight of the second estimator as the other bins give it. The spreads have a mean of 0."""
    bins = len(first)

    def from_other_bins(x: Array, y: Array, x_tail: Array, y_tail: Array) -> Array:
        products = x.real * y.real
        products += x.imag * y.imag
        scale = (bins - 1) ** 2 / (bins * (bins - 2))
        of_all = products.sum(axis=0) * scale + (x_tail * y_tail.conj()).real
        products *= -scale * bins / (bins - 1)
        products += of_all
        return np.asarray(products)

    if bins >= BINS_FOR_COVARIANCE:
        gain = -from_other_bins(first, difference, first_tail, difference_tail)
        cost = from_other_bins(difference, difference, difference_tail, difference_tail)
    else:
        second, second_tail = first + difference, first_tail + difference_tail
        gain = from_other_bins(first, first, first_tail, first_tail)
        cost = gain + from_other_bins(second, second, second_tail, second_tail)
    return np.asarray(np.clip(np.divide(gain, cost, out=np.full_like(gain, 0.5), where=cost > 0), 0.0, 1.0))


def pair_sums_of(norm: Array) -> Array:
    """[pair, bin]: adds up the spreads of two bins on opposite baths such that the baths cancel."""
    left_out = (norm / (norm.sum() - norm)).real
    own = np.repeat(np.eye(len(norm) // 2), 2, axis=1)
    pair_sums = own * (own @ left_out / 2)[:, None] / np.where(left_out, left_out, np.inf)
    return np.asarray(pair_sums - pair_sums.mean(axis=0))


def combine(first: Array, second: Array, pair_sums: Array | None = None) -> Array:
    """The mixture (1 - w) first + w second of least variance, point by point, with 0 <= w <= 1.

    The weight that acts on a bin is estimated from the other bins alone. It is therefore independent of what it
    multiplies, and the mixture has no bias even where a low value comes with a low apparent variance.

    With `pair_sums`, the weights do not see the noise of a DMFT loop. Both estimators share it, so it would only blur
    them, and spoil the differences of components in which it cancels.
    """
    bins = len(first) - 2
    difference = second - first
    first_tail, difference_tail = first[-1] - first[0], difference[-1] - difference[0]
    if bins < BINS_FOR_WEIGHTS:
        return np.where(variance(second) < variance(first), second, first)

    first_spread = first[1:-1] - first[0]
    first_spread -= first_spread.mean(axis=0)
    spread = difference[1:-1] - difference[0]
    spread -= spread.mean(axis=0)
    if pair_sums is None or len(pair_sums) < BINS_FOR_WEIGHTS:
        weights = _weights(first_spread, spread, first_tail, difference_tail)
    else:
        first_pairs, pairs = (np.tensordot(pair_sums, rows, axes=1) for rows in (first_spread, spread))
        weights = np.repeat(_weights(first_pairs, pairs, first_tail, difference_tail), 2, axis=0)

    usual = np.einsum("b...,b...->...", spread.conj(), spread).real * (bins - 1) / bins + squared(difference_tail)
    discord = np.sqrt(np.maximum(squared(difference[0]) - _USUAL_DISCORD**2 * usual, 0))

    # What each bin alone says of the difference, times its weight, over 1 - bins. It takes the place of `spread`.
    corrections = spread.astype(complex, copy=False)
    corrections -= difference[0] / (bins - 1)
    corrections *= weights
    correction = corrections.mean(axis=0) * (1 - bins)
    mixed = np.empty(first.shape, dtype=complex)
    mixed[0] = first[0] + correction
    np.add(first_spread, corrections, out=mixed[1:-1])
    mixed[1:-1] += mixed[0] + correction / (bins - 1)
    # Through their weights the bins are slightly correlated. The variance that this adds is the square of the bias
    # that a common weight would have had, and the scatter of the bins cannot show it.
    common = weights.mean(axis=0)
    change = first_tail + common * difference_tail + (correction - common * difference[0])
    if bins >= BINS_FOR_COVARIANCE and discord.any():
        # One of the two has missed rare events, and with them part of its error. Far the noisier can do no harm.
        extra = np.minimum(common, 1 - common) * discord * np.exp(1j * np.angle(difference[0]))
        change = change + np.where((change * extra.conj()).real < 0, -extra, extra)
    mixed[-1] = mixed[0] + change
    return mixed


def best(
    what: str, estimators: Sequence[Estimator], axes: str, *indices: Array, pair_sums: Array | None = None
) -> Sampled:
    """Combine the estimators that can be evaluated, each inside its box. The indices are flat and equally long."""
    found: Array | None = None
    covered = np.zeros(len(indices[0]), dtype=bool)
    obstacle = "the case did not list it under [measure]"
    for box, estimator in estimators:
        if found is not None and len(found) == 2 and covered.all() and (found[0] == found[1]).all():
            break  # exact data, and no tail was needed
        inside = box.contains(axes, *indices)
        try:
            samples = estimator(*(index[inside] for index in indices))
        except NotMeasuredError as error:
            obstacle = str(error)
            continue
        if samples is None:
            return None
        if found is None and inside.all():
            found = samples
        elif found is not None and inside.all() and covered.all():
            found = combine(found, samples, pair_sums)
        else:
            found = np.zeros((len(samples), len(covered)), dtype=complex) if found is None else found.copy()
            found[:, inside & ~covered] = samples[:, ~covered[inside]]
            found[:, inside & covered] = combine(found[:, inside & covered], samples[:, covered[inside]], pair_sums)
        covered |= inside
        obstacle = f"it is known only for {describe_box(box, axes)}"
    if found is None or not covered.all():
        raise NotMeasuredError(f"{what} was not measured: {obstacle}")
    return found


def describe_box(box: Box, axes: str) -> str:
    return ", ".join(f"{axis} = {box.indices(axis)[0]}..{box.indices(axis)[-1]}" for axis in dict.fromkeys(axes))


def widest(boxes: Iterable[Box]) -> Box | None:
    """The box that holds the most frequencies."""
    return max(boxes, key=lambda box: (box.fermionic + 1) * (box.bosonic + 1), default=None)
