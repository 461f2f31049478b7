"""The mean of the baths that a noisy loop passes through, and its error.

Near the fixed point an iteration is x -> J x + noise. Where J has an eigenvalue r near 1, the loop remembers each kick
for 1 / (1 - r) iterations, and the mean is that much less certain than the noise of one iteration suggests.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array

DIRECTIONS = 16  # each is taken with both signs, by two of the 32 bins
BATCHES = DIRECTIONS - 1  # one direction is left for mu in a gap
# These two come from 1500 sweeps of a metal next to the Mott transition, cut into series of 24 to 112.
COMPONENTS = 3  # principal ones, whose memory is taken out. The others lose theirs within a batch
LONGEST_MEMORY = 1 / 3  # of a series: it cannot show a longer one


class SeriesMean(NamedTuple):
    mean: Array
    offsets: Array  # [direction, ...]: bins at mean +- these have the error of the mean as their jackknife error
    memory: float  # of the slowest mode, in iterations


def series_mean(series: Array, features: Array) -> SeriesMean:
    """`series` is [iteration, ...], and `features` [iteration, number] is the part of it that the impurity feels most.

    Along a slow mode, (x_next - r x) / (1 - r) is where each iteration puts the fixed point. These estimates are nearly
    independent, and free of a drift that has not yet ended. Means over batches of them take care of the rest.
    """
    from scipy.linalg import hadamard

    count = len(series) - 1
    modes = _slow_modes(features)
    memories = _memories(modes)
    deviations = series - series[0]
    along = np.tensordot(modes, deviations - deviations.mean(axis=0), axes=(0, 0))
    estimates = deviations[1:] + np.tensordot(np.diff(modes, axis=0) * (memories - 1), along, axes=1)
    mean = estimates.mean(axis=0)
    batches = np.array([(part - mean).sum(axis=0) for part in np.array_split(estimates, min(BATCHES, count))]) / count
    # Every direction gets an equal share of every batch, so that no bath lies much farther out than the others.
    shares = hadamard(DIRECTIONS)[:, 1 : len(batches) + 1] * np.sqrt(len(batches) / (len(batches) - 1))
    return SeriesMean(series[0] + mean, as_offset(np.tensordot(shares, batches, axes=1)), float(memories.max()))


def longest_memory(features: Array) -> float:
    return float(_memories(_slow_modes(features)).max())


def _slow_modes(features: Array) -> Array:
    """Orthonormal series, as [iteration, mode]: the first feature, and the principal components of what it leaves.

    The first is mu. It is the slowest where the charge is stiff, but too small to stand out among the others.
    """
    centred = features - features[0]
    centred -= centred.mean(axis=0)
    first = centred[:, :1] / (np.linalg.norm(centred[:, 0]) or 1.0)
    components, sizes, _ = np.linalg.svd(centred - first @ (first.T @ centred), full_matrices=False)
    return np.hstack([first, (components * (sizes > 1e-10 * np.linalg.norm(centred)))[:, :COMPONENTS]])


def _memories(modes: Array) -> Array:
    """1 / (1 - r) of each mode, from a straight line through its steps."""
    before, after = (part - part.mean(axis=0) for part in (modes[:-1], modes[1:]))
    count, spread = len(before), np.maximum((before**2).sum(axis=0), 1e-300)
    slopes = np.clip((before * after).sum(axis=0) / spread, -0.99, 0.99)
    # The slope of a short series is too low by (1 + 3 r) / count, as far as it rests on noise and not on a drift.
    from_noise = np.minimum(((after - slopes * before) ** 2).sum(axis=0) / (1 - slopes**2) / spread, 1)
    slopes += from_noise * (1 + 3 * slopes) / count
    return np.asarray(1 / np.maximum(1 - slopes, 1 / (LONGEST_MEMORY * count)))


def as_offset(error: Array) -> Array:
    """B bins that all lie this far from their mean give it that jackknife error."""
    return np.asarray(error * np.sqrt(2 * DIRECTIONS - 1))
