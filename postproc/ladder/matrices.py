"""The vertex and the bubble of one channel at one bosonic frequency, as matrices.

An index is a fermionic frequency and a pair of flavors. With these matrices every channel obeys
F = Gamma - Gamma X F, where X is the bubble over beta.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Component, Terms
from ..base.errors import InputError
from ..base.progress import progress
from ..statistics.jackknife import ESTIMATE
from ..vertex.planes import Plane
from ..vertex.samples import Samples

Pair = tuple[int, int]

MAX_SIZE = 6000
# The bubble is summed this far past the window, and as that of free particles from there on.
EXPLICIT_TAIL = 512


class Entry(NamedTuple):
    """The positions of two pairs, and the factor with which a plane of F stands between them."""

    row: int
    column: int
    factor: complex


def component_of(channel: str, row: Pair, column: Pair) -> Component:
    return (row[0], row[1], column[1], column[0]) if channel == "ph" else (row[0], column[1], row[1], column[0])


def pairs_of(channel: str, component: Component) -> tuple[Pair, Pair]:
    a, b, c, d = component
    return ((a, b), (d, c)) if channel == "ph" else ((a, c), (d, b))


def linked_pairs(samples: Samples, channel: str, seeds: Iterable[Pair], spin: str | None = None) -> list[Pair]:
    """All pairs that a ladder reaches from the seeds."""
    count = samples.correlators.flavors // (1 if spin is None else 2)

    def linked(row: Pair, column: Pair) -> bool:
        return bool(samples.vertex_terms(component_of(channel, row, column), spin, "ph", "combined", None))

    reached = list(dict.fromkeys(seeds))
    for pair in reached:
        others = [(i, j) for i, j in product(range(count), repeat=2) if (i, j) not in reached]
        reached.extend(other for other in others if linked(pair, other))
    return sorted(reached)


def half_width_of(box: int | None, default: int) -> int:
    if box is None:
        return default
    if not isinstance(box, int | np.integer) or box < 8 or box % 2:
        raise InputError(f"box is the number of fermionic frequencies a side: even, and at least 8; got {box!r}")
    return int(box) // 2


def window(m: int, half_width: int, pairs: int) -> Array:
    """The fermionic indices of a ladder. It refuses one whose matrix is too large."""
    if (frequencies := 2 * half_width + abs(m)) * pairs > MAX_SIZE:
        raise InputError(
            f"the ladder at m = {m} has {frequencies} frequencies for each of {pairs} pairs of flavors, and "
            f"its matrix may have at most {MAX_SIZE} rows: ask for a smaller box or lower frequencies"
        )
    return np.arange(min(m, 0) - half_width, max(m, 0) + half_width)


class Ladder:
    """The frequencies are a window that holds `half_width` on either side of both 0 and w, and then one more that
    stands for all the rest. There F is at its limit, and the bubble is the sum over that rest. What this misses falls
    as 1 / half_width^3, where a ladder that ends at the window misses 1 / half_width.

    `channel` is "ph" or "pp". With `spin` the pairs are of orbitals, which needs a model that is symmetric in spin.
    `cutoff` is that of the combined vertex.
    """

    def __init__(
        self,
        samples: Samples,
        channel: str,
        pairs: list[Pair],
        m: int,
        half_width: int,
        spin: str | None = None,
        cutoff: float | None = None,
    ) -> None:
        self._cutoff = cutoff
        self.samples, self.channel, self.pairs, self.m, self.spin = samples, channel, pairs, m, spin
        self.beta = samples.correlators.beta
        self.n = window(m, half_width, len(pairs))
        self.size = (len(self.n) + 1) * len(pairs)
        places = product(enumerate(pairs), repeat=2)
        entries = {(r, c): component_of(channel, row, column) for (r, row), (c, column) in places}
        self.entries = {place: component for place, component in entries.items() if self._terms(component)}

    def flavor(self, index: int) -> int:
        """The flavor whose G stands for an index of a pair."""
        return index if self.spin is None else 2 * index

    @cached_property
    def bubbles(self) -> Array:
        """X as [sample, frequency, pair, pair]."""
        m, extent = self.m, EXPLICIT_TAIL + 4 * len(self.n)
        n = np.arange(self.n[0] - extent, self.n[-1] + 1 + extent)
        factor = -1.0 if self.channel == "ph" else -0.5
        # Twice Sum 1 / nu^2 past the end, with the sign that two free propagators have in this channel.
        free = (self.beta / np.pi) ** 2 / len(n) * (-1 if self.channel == "ph" else 1)
        found = np.zeros((self.samples.rows, len(self.n) + 1, len(self.pairs), len(self.pairs)), dtype=complex)
        partners = self.samples.one_particle.partners
        for r, c in self.entries:
            (i, j), (k, l) = (map(self.flavor, self.pairs[index]) for index in (r, c))
            if k not in partners[i] or l not in partners[j]:
                continue
            second = ((l, j), n - m) if self.channel == "ph" else ((j, l), m - n - 1)
            values = self.samples.green((i, k), n) * self.samples.green(*second)
            found[:, :-1, r, c] = values[:, extent:-extent]
            found[:, -1, r, c] = values[:, :extent].sum(axis=1) + values[:, -extent:].sum(axis=1) + free * (r == c)
        return np.asarray(found * factor / self.beta)

    @cached_property
    def _classes(self) -> list[tuple[Component, list[Entry]]]:
        """One component for each set of entries that symmetry makes equal up to their factors."""
        found: dict[Hashable, tuple[complex, Component, list[Entry]]] = {}
        for (row, column), component in self.entries.items():
            factor, key = self.samples.full_vertex.class_of(self._terms(component))
            own_factor, _, entries = found.setdefault(key, (factor, component, []))
            entries.append(Entry(row, column, factor / own_factor))
        return [(component, entries) for _, component, entries in found.values()]

    def _terms(self, component: Component) -> Terms:
        return self.samples.vertex_terms(component, self.spin, self.channel, "combined", None)

    def _planes(self, component: Component, rows: slice) -> Iterator[Array]:
        """F of one component as [frequency, frequency], for one sample after the other."""
        vertex, terms, n = self.samples.full_vertex, self._terms(component), self.n
        inside = Plane(vertex, terms, self.channel, n, n, self.m, True, self._cutoff, self.samples.rows).sampler(rows)
        # Far away in one frequency, only the terms that do not depend on it are left.
        limits = vertex.low_rank(terms, self.channel, n, n, self.m).own_channel(rows)
        for row, (constant, along_n, along_n2) in enumerate(zip(*limits, strict=True)):
            found = np.full((len(n) + 1,) * 2, constant)
            found[:-1, :-1], found[:-1, -1], found[-1, :-1] = inside(row), constant + along_n, constant + along_n2
            yield found

    def _empty(self, dtype: type) -> Array:
        return np.zeros((len(self.n) + 1, len(self.pairs)) * 2, dtype=dtype)

    @cached_property
    def vertex(self) -> Array:
        """The estimate of F, as [frequency, pair, frequency, pair]."""
        found = self._empty(complex)
        for component, entries in progress(self._classes, "components of F"):
            (plane,) = self._planes(component, ESTIMATE)
            for row, column, factor in entries:
                found[:, row, :, column] = factor * plane
        return found

    def deviations(self) -> Iterator[tuple[int, list[Entry], Array]]:
        """A sample, some entries, and how far F of that sample lies from `vertex` there, as [frequency, frequency].

        All samples of a component come before the next one, so its K1 and K2 are fetched only once.
        """
        for component, entries in progress(self._classes, "errors of components"):
            estimate = self.vertex[:, entries[0].row, :, entries[0].column].copy()
            planes = self._planes(component, slice(1, None))
            for sample, plane in zip(progress(range(1, self.samples.rows), "bins"), planes, strict=True):
                yield sample, entries, plane - estimate

    def dropped(self) -> Array:
        """The expected size of the rest function where `vertex` leaves it out, in the same shape."""
        found = self._empty(float)
        for component, entries in self._classes:
            size = self.samples.dropped_rest(
                component,
                self.n[:, None],
                self.n[None, :],
                self.m,
                notation=self.channel,
                spin=self.spin,
                cutoff=self._cutoff,
            )
            for row, column, factor in entries:
                found[:-1, row, :-1, column] = abs(factor) * size
        return found


def flat(matrix: Array) -> Array:
    """[frequency, pair, frequency, pair] as a square matrix."""
    return matrix.reshape(matrix.shape[0] * matrix.shape[1], -1)


def diagonal_times(diagonal: Array, matrix: Array) -> Array:
    """The product of [frequency, pair, pair] and a matrix whose rows are (frequency, pair), with two axes."""
    frequencies, pairs, _ = diagonal.shape
    return np.asarray(diagonal @ matrix.reshape(frequencies, pairs, -1)).reshape(frequencies * pairs, -1)
