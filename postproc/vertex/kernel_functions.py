"""K1 and K2 of one channel at any frequency: measured inside their boxes, continued by their tails outside.

The tail of a component is fitted once, and its few coefficients are kept for good. Values may drop out of the cache,
and then only the tiles that are asked for again are worked out again.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..data.correlators import table_of
from ..data.equivalence import Equivalence
from ..data.spaces import Function
from ..data.tables import Box
from ..statistics.jackknife import ALL_ROWS, ESTIMATE, Sampled, best, dense, scaled, total
from ..statistics.tails import TwoFrequencyTail, fit_bosonic, real_product
from .cache import SampleCache
from .channel import Channel
from .one_particle import OneParticle
from .tiles import Tiling

ROUNDING = 1e-11  # values of K2 that symmetry makes equal differ by less than this share of the largest


class LowRankK2(NamedTuple):
    """The tail of K2(n, m), which is u(n) legs u(n - m) + u(n) first v(m) + u(n - m) second v(m), as [sample, p, q]."""

    legs: Array
    first: Array
    second: Array


class KernelFunctions:
    def __init__(self, channel: Channel, one: OneParticle, cache: SampleCache, four_leg_box: Box | None) -> None:
        self.channel, self._one, self._cache = channel, one, cache
        self._k1_classes, self._k2_classes = (
            Equivalence(table_of(channel.tables, function, channel.name))
            for function in (Function.TWO_LEG, Function.THREE_LEG)
        )
        self._tails: dict[tuple[Box, bool], TwoFrequencyTail] = {}
        self._k1_fits: dict[Component, Array] = {}
        self._k2_fits: dict[Component, Array] = {}
        self._k2_is_zero: dict[Component, bool] = {}
        # Those whose K2 turns into its conjugate at the opposite frequencies, as for a real Hamiltonian. Then half of
        # the box gives the rest. It is told by the central tile, where every sample of noisy data has to agree.
        self._real_in_time: set[Component] = set()
        # What the vertex inside the four-leg box needs of K2. It is asked for over and over, so tiles cover it too.
        self._reach = four_leg_box and Box(
            four_leg_box.fermionic + four_leg_box.bosonic, 2 * four_leg_box.fermionic + four_leg_box.bosonic
        )

    def share_tails(self, other: KernelFunctions) -> None:
        self._tails = other._tails

    def _box(self, box: Box | None, key: str) -> Box:
        if box is None:
            raise NotMeasuredError(f"{key} {self.channel.name} was not measured: list {key} under [measure]")
        return box

    @property
    def k1_box(self) -> Box:
        return self._box(self.channel.k1_box, "two_leg")

    @property
    def k2_box(self) -> Box:
        return self._box(self.channel.k2_box, "three_leg")

    @property
    def k2_tail(self) -> TwoFrequencyTail:
        key = (self.k2_box, self.channel.improved)
        if key not in self._tails:
            self._tails[key] = TwoFrequencyTail(self._one.bases, self.k2_box, self.channel.k2_noise)
        return self._tails[key]

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self.k2_box, self._reach or self.k2_box)

    def _measured_k1(self, component: Component) -> Sampled:
        key = ("k1", self.channel.name, component)
        return self._cache.small.get(key, lambda: self.channel.k1(component, self.k1_box.indices("m")))

    def _k1_coefficients(self, component: Component, measured: Array) -> Array:
        if component not in self._k1_fits:
            self._k1_fits[component] = fit_bosonic(self._one.bases, self.k1_box, measured)
        return self._k1_fits[component]

    def k1(self, component: Component, m: Array, rows: slice = ALL_ROWS) -> Sampled:
        factor, first = self._k1_classes.reduce(component)
        measured = self._measured_k1(first)
        if measured is None:
            return None
        scaled_box = measured[rows] if factor == 1 else factor * measured[rows]
        values = scaled_box.take(m + self.k1_box.bosonic, axis=1, mode="clip")
        beyond = abs(m) > self.k1_box.bosonic
        if beyond.any():
            coefficients = factor * self._k1_coefficients(first, measured)[rows]
            values[:, beyond] = real_product(self._one.bases.bosonic(m[beyond]), coefficients.T).T
        return np.asarray(values)

    def k1_sum(self, component: Component, m: Array, weights: Array) -> Array | float:
        """k1(component, m) @ weights, without writing out the tail of every sample."""
        factor, first = self._k1_classes.reduce(component)
        measured = self._measured_k1(first)
        if measured is None:
            return 0.0
        beyond = abs(m) > self.k1_box.bosonic
        moments = real_product(self._one.bases.bosonic(m).T, (weights * beyond)[:, None])[:, 0]
        inside = measured[:, m[~beyond] + self.k1_box.bosonic] @ weights[~beyond]
        return np.asarray(factor * (inside + self._k1_coefficients(first, measured) @ moments))

    def k2_class(self, component: Component) -> tuple[complex, Component] | None:
        """K2 is the factor times that of the first component of its class, or for None an exact zero."""
        factor, first = self._k2_classes.reduce(component)
        if first not in self._k2_is_zero:
            centre = self._k2_on_tile(first, self._tiling.centre, ALL_ROWS)
            if not (abs(centre[:, ::-1].conj() - centre) > ROUNDING * abs(centre[0]).max()).any():
                self._real_in_time.add(first)
        return None if self._k2_is_zero[first] else (factor, first)

    def k2(self, component: Component, n: Array, m: Array, rows: slice = ALL_ROWS) -> Sampled:
        if (found := self.k2_class(component)) is None:
            return None
        factor, first = found
        tiled = self._tiling.extent.contains("nm", n, m)
        values = self._tiled_k2(first, n[tiled], m[tiled], rows)
        if not tiled.all():
            near, values = values, np.empty((len(values), len(n)), dtype=complex)
            values[:, tiled] = near
            values[:, ~tiled] = self.k2_tail.values(self._k2_coefficients(first)[rows], n[~tiled], m[~tiled])
        return values if factor == 1 else scaled(factor, values)

    def low_rank_k2(self, factors: Mapping[Component, complex], rows: slice) -> LowRankK2:
        """The tail of a sum of classes, each known by the first component that `k2_class` gives."""
        return LowRankK2(*self._one.bases.unpack(self._summed_coefficients(factors, rows)))

    def k2_residual(self, factors: Mapping[Component, complex], n: Array, m: Array, rows: slice) -> Array:
        """Such a sum less its tail, at points of the measured box that lie close together."""
        if rows != ESTIMATE or self.k2_tail.is_sparse:
            return self._residual(factors, n, m, rows)
        # Planes at many transfers need the same few estimates, and the fit has gone through this whole box anyway.
        box, key = self.k2_box, ("k2 residual", self.channel.name, *factors.items())

        def compute() -> Array:
            every_n, every_m = box.points("nm")
            return self._residual(factors, every_n, every_m, ESTIMATE)

        whole = self._cache.small.dense(key, compute)
        return np.asarray(whole.reshape(1, *box.shape("nm"))[:, n + box.fermionic, m + box.bosonic])

    def _residual(self, factors: Mapping[Component, complex], n: Array, m: Array, rows: slice) -> Array:
        found = np.asarray(total(factor * self._tiled_k2(first, n, m, rows) for first, factor in factors.items()))
        if len(n):
            sides = np.arange(n.min(), n.max() + 1), np.arange(m.min(), m.max() + 1)
            tail = self.k2_tail.on_rectangle(self._summed_coefficients(factors, rows), *sides)
            found -= tail[n - n.min(), m - m.min()].T
        return found

    def _summed_coefficients(self, factors: Mapping[Component, complex], rows: slice) -> Array:
        return np.asarray(total(factor * self._k2_coefficients(first)[rows] for first, factor in factors.items()))

    def _tiled_k2(self, component: Component, n: Array, m: Array, rows: slice) -> Array:
        if not len(n):
            return np.zeros((len(range(self._one.rows)[rows]), 0), dtype=complex)
        return self._tiling.gather(lambda tile: self._k2_on_tile(component, tile, rows), n, m)

    def _k2_on_tile(self, component: Component, tile: int, rows: slice) -> Array:
        key, tiling = ("k2", self.channel.name, component, tile), self._tiling
        if not tiling.is_in_box(tile):
            return self._cache.rows(key, partial(self._tail_on_tile, component, tile), rows)
        if tile < tiling.centre and component in self._real_in_time:
            return self._k2_on_tile(component, tiling.mirror(tile), rows)[:, ::-1].conj()
        return self._cache.rows(
            key, lambda: self._measured_k2(component, *tiling.points(tile)), rows, may_round=tile != tiling.centre
        )

    def _tail_on_tile(self, component: Component, tile: int) -> Array:
        tail = self.k2_tail.on_rectangle(self._k2_coefficients(component), *self._tiling.sides(tile))
        return tail.reshape(-1, self._one.rows).T.copy()

    def _measured_k2(self, component: Component, n: Array, m: Array) -> Array:
        found = best(
            f"K2 {self.channel.name} {component}",
            self.channel.k2_estimators(component, self.k1),
            "nm",
            n,
            m,
            pair_sums=self._one.pair_sums,
        )
        self._k2_is_zero.setdefault(component, found is None)
        return dense(found, self._one.rows, len(n))

    def _k2_coefficients(self, component: Component) -> Array:
        if component not in self._k2_fits:
            tail = self.k2_tail
            # The fit sees few points of a large box, and those in every tile.
            samples = (self._measured_k2 if tail.is_sparse else self.k2)(component, *tail.points)
            self._k2_fits[component] = tail.coefficients(dense(samples, self._one.rows, len(tail.points[0])))
        return self._k2_fits[component]
