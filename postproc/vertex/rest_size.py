"""How large the rest function R is expected to be, and where it is lost in its noise.

Frequencies are sorted into cells by the product |nu1 nu2 nu3 nu4| and by their distance from the three planes on
which a bosonic transfer vanishes. A cell averages many points, so no decision depends on one noisy value.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..base.arrays import Array
from ..data.tables import Box
from ..statistics.jackknife import squared, statistical_variance, variance
from .legs import Legs, transfers

ZONES = 3  # the smallest transfer is 0; 1 or 2; more
SHELL_RATIO, SHELLS = 3.0, 64  # of the products in neighbouring cells
PROBES_PER_CELL = 64
SIGNIFICANCE = 3.0
# R falls as 1/product at best. Without particle-hole symmetry two large legs cost only one power of their frequency.
SLOWEST_DECAY, FASTEST_DECAY = 0.5, 1.0
# R is dropped where it is below this share of its noise. The mean square error is least for 1, but R varies in a cell.
DROPPED_BELOW = 0.8


def leg_product(legs: Legs) -> Array:
    """|nu1 nu2 nu3 nu4| (beta / pi)^4"""
    return np.asarray(reduce(np.multiply, (abs(2.0 * leg + 1) for leg in legs)))


def smallest_transfer(legs: Legs) -> Array:
    return np.asarray(reduce(np.minimum, map(np.abs, transfers(legs))))


def _cells(legs: Legs) -> tuple[Array, Array]:
    """The zone, and the shell as a real number."""
    shell = np.minimum(np.log(leg_product(legs)) / np.log(SHELL_RATIO), SHELLS - 1)
    return np.minimum((smallest_transfer(legs) + 1) // 2, ZONES - 1), shell


def probes(box: Box) -> tuple[Array, Array, Array]:
    """A fixed set of points (n, n2, m) of the box that samples every cell."""
    generator = np.random.default_rng(0)
    candidates = []
    for scale in (3, 8, 24, max(box.fermionic, box.bosonic)):
        fermionic, bosonic = min(scale, box.fermionic), min(scale, box.bosonic)
        n, n2 = generator.integers(-fermionic, fermionic, (2, 3000))
        candidates.append([n, n2, generator.integers(0, bosonic + 1, 3000)])
    points = np.concatenate(candidates[::-1], axis=1)
    flat = np.ravel_multi_index(tuple(points + box.fermionic * np.array([[1], [1], [0]])), box.shape("nnm"))
    n, n2, m = points[:, np.sort(np.unique(flat, return_index=True)[1])]
    zone, shell = _cells((n, n - m, n2 - m, n2))
    cell = zone * SHELLS + np.rint(shell).astype(int)
    chosen = np.concatenate([np.flatnonzero(cell == value)[:PROBES_PER_CELL] for value in np.unique(cell)])
    return n[chosen], n2[chosen], m[chosen]


@dataclass(frozen=True)
class RestSize:
    sizes: Array  # the root mean square of R, as [zone, shell]
    noise: Array  # that keeping it adds to the error of F at one point; zero where no point was looked at

    @classmethod
    def of(cls, legs: Legs, measured: Array, asymptotic: Array, beta_u: float) -> RestSize:
        """From samples of F and of its asymptotic part at `legs`. R decays in full once the frequencies pass U."""
        onset = 4 * np.log(max(1.0, beta_u / np.pi)) / np.log(SHELL_RATIO)
        zone, shell = _cells(legs)
        shell = np.rint(shell).astype(int)
        rest = measured - asymptotic
        power, variances = squared(rest[0]), statistical_variance(rest)
        # Line removal can know F better than its asymptotic part. R is then noisy, and yet makes F less so.
        added = np.minimum(variances, statistical_variance(measured) - variance(asymptotic))
        sizes, noise = np.zeros((2, ZONES, SHELLS))
        for this in range(ZONES):
            found = zone == this
            if found.any():
                sizes[this], noise[this] = _profile(shell[found], power[found], variances[found], added[found], onset)
            elif this:
                sizes[this], noise[this] = sizes[this - 1], noise[this - 1]
        return cls(sizes, noise)

    def size(self, legs: Legs) -> Array:
        zone, shell = _cells(legs)
        logarithms = np.log(np.maximum(self.sizes, np.finfo(float).tiny)).ravel()
        interpolated = np.interp(zone * SHELLS + shell, np.arange(logarithms.size), logarithms)
        return np.asarray(np.exp(interpolated) * self.sizes.any())

    def worth_keeping(self, legs: Legs) -> Array:
        zone, shell = _cells(legs)
        return np.asarray((self.sizes >= DROPPED_BELOW * self.noise)[zone, np.rint(shell).astype(int)])


def _profile(shell: Array, power: Array, variances: Array, added: Array, onset: float) -> tuple[Array, Array]:
    """The size and the noise of R in each shell of one zone: measured where R stands out, continued elsewhere."""
    sizes, noise = np.zeros((2, SHELLS))
    clear: list[int] = []
    first, last = int(shell.min()), int(shell.max())
    decay = 0.0
    for this in range(first, SHELLS):
        # From the highest of several shells, because one of them may lie on a node of R.
        steps = np.arange(1, min(3, this - first) + 1)
        slope = np.clip(decay, SLOWEST_DECAY / (1 if this > onset else 2), FASTEST_DECAY)
        continued = np.max(sizes[this - steps] * SHELL_RATIO ** (-slope * steps)) if this > first else np.inf
        found = shell == this
        if not found.any():
            sizes[this], noise[this] = continued, noise[this - 1]
            continue
        noise[this] = np.sqrt(max(0.0, float(np.median(added[found]))))
        signal = float(np.mean(power[found] - variances[found]))
        # Symmetry makes about half of the points repeat others.
        uncertainty = float(np.sqrt(2 * np.sum(variances[found] ** 2)) / found.sum())
        stands_out = signal > SIGNIFICANCE * uncertainty
        size = np.sqrt(signal) if stands_out else min(continued, np.sqrt(max(signal, 0.0) + 2 * uncertainty))
        if this < onset:
            # When it is cold, R can still rise here. So the power law gives way to what the cell itself shows.
            size = max(size, np.sqrt(max(signal - uncertainty, 0.0)))
        # The last shell holds only the corners of the box, which are not typical of it.
        floor = continued if this == last else sizes[this - 1] * SHELL_RATIO**-FASTEST_DECAY
        sizes[this] = max(size, floor) if this > first else size
        if stands_out and this < last:
            clear.append(this)
            if len(clear) >= 3:
                decay = -np.polyfit(clear[-5:], np.log(sizes[clear[-5:]]), 1)[0] / np.log(SHELL_RATIO)
    sizes[:first], noise[:first] = sizes[first], noise[first]
    return sizes, noise
