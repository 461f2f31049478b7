"""The asymptotic vertex on a whole plane (n, n2) of fixed m.

K2 is a short sum of products of functions of one index, plus a residual inside its measured box. A plane is then a
few matrix products.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..base.arrays import Array, Component, Terms
from ..statistics.jackknife import add, dense, scaled, total
from ..statistics.tails import Bases, real_product
from .asymptotics import TERMS, Asymptotics, Term
from .kernel_functions import KernelFunctions, LowRankK2
from .legs import CHANNELS, Legs, bare_vertex, leg_indices, transfers

BLOCK = 16  # rows or columns of a plane that are built at once, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class PlacedK2:
    """One of the six terms with a K2(n, m), as it lies in the plane.

    Its first leg, n, runs along `axis`. In the plane's own channel the second leg, n - m, runs along that axis too,
    and in the other two channels along the other axis.
    """

    term: Term
    kernels: KernelFunctions
    factors: dict[Component, complex]  # of the classes that it is the sum of
    own: bool
    axis: int
    first: Array
    second: Array

    def measured_points(self) -> tuple[Array, Array]:
        """The positions of the first and the second leg, for the points inside the measured box."""
        box = self.kernels.k2_box
        a = np.flatnonzero(box.contains("n", self.first))
        if self.own:
            a = a[abs(self.first[a] - self.second[a]) <= box.bosonic]
            return a, a
        b = np.flatnonzero(abs(self.second) <= box.fermionic + box.bosonic)
        rows, columns = np.nonzero(abs(self.first[a, None] - self.second[b]) <= box.bosonic)
        return a[rows], b[columns]

    def arguments(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self.first[a], self.first[a] - self.second[b]

    def tail(self, rows: slice) -> LowRankK2:
        return LowRankK2(*map(self.term.finish, self.kernels.low_rank_k2(self.factors, rows)))

    def residual(self, a: Array, b: Array, rows: slice) -> Array:
        return self.term.finish(self.kernels.k2_residual(self.factors, *self.arguments(a, b), rows))


@cache
def _axis_of_first_leg(notation: str, term: Term) -> int:
    zeros = np.zeros(2, dtype=int)
    return 0 if np.ptp(term.arguments(leg_indices(notation, np.arange(2), zeros, zeros))[0]) else 1


class _Diagonal(NamedTuple):
    """The terms (by_row[i] + by_column[j]) . basis[i + j] + k1[i + j]. If `flipped`, i + j counts i from the end."""

    flipped: bool
    by_row: Array
    by_column: Array
    basis: Array
    k1: Array


@dataclass(frozen=True, eq=False)
class LowRankPlane:
    """A signed sum of components, for the consecutive indices n and n2."""

    asymptotics: Asymptotics
    bases: Bases
    terms: Terms
    notation: str
    n: Array
    n2: Array
    m: int
    rows: int

    @cached_property
    def own(self) -> int:
        """The channel whose transfer is m."""
        return CHANNELS.index(self.notation)

    def _legs(self, n: Array, n2: Array) -> Legs:
        return leg_indices(self.notation, *np.broadcast_arrays(n, n2, self.m))

    @cached_property
    def _edges(self) -> tuple[Legs, Legs]:
        return self._legs(self.n, self.n2[:1]), self._legs(self.n[:1], self.n2)

    @cached_property
    def k2_terms(self) -> list[list[PlacedK2]]:
        """For each channel, those of its two terms that do not vanish."""
        found: list[list[PlacedK2]] = [[] for _ in CHANNELS]
        for term in TERMS:
            kernels, own = self.asymptotics.kernels[term.channel], term.transfer == self.own
            factors: dict[Component, complex] = defaultdict(complex)
            for sign, abcd in self.terms:
                if (k2_class := kernels.k2_class(term.flavors(abcd))) is not None:
                    # `finish` conjugates the whole sum, and must give this factor back.
                    factors[k2_class[1]] += (sign.conjugate() if term.conjugated else sign) * k2_class[0]
            if factors:
                axis = _axis_of_first_leg(self.notation, term)
                n, m = term.arguments(self._edges[axis if own else 1 - axis])
                first = term.arguments(self._edges[axis])[0]
                found[term.transfer].append(PlacedK2(term, kernels, factors, own, axis, first, n - m))
        return found

    def crossed_channels(self) -> Iterator[tuple[int, Array, bool]]:
        """Each other channel, its transfer by the sum of the positions, and whether the rows count from the end."""
        probe = transfers(self._legs(self.n[0] + np.array([0, 1, 0]), self.n2[0] + np.array([0, 0, 1])))
        for channel, (start, below, beside) in enumerate(probe):
            if channel != self.own:
                flipped = bool(below != beside)
                steps = np.arange(len(self.n) + len(self.n2) - 1) - flipped * (len(self.n) - 1)
                yield channel, start + (beside - start) * steps, flipped

    def _zeros(self, rows: slice, *shape: int) -> Array:
        return np.zeros((len(range(self.rows)[rows]), *shape), dtype=complex)

    def _k1(self, channel: int, m: Array, rows: slice) -> Array:
        found = total(scaled(sign, self.asymptotics.k1(channel, m, abcd, rows)) for sign, abcd in self.terms)
        return self._zeros(rows, len(m)) if found is None else found

    def constant(self, rows: slice) -> Array:
        """The samples of the terms that depend on neither n nor n2."""
        bare = total(scaled(sign, bare_vertex(self.asymptotics.interaction, abcd)) for sign, abcd in self.terms)
        k1 = self._k1(self.own, np.array([self.m]), rows)
        return dense(add(bare, k1), *k1.shape)[:, 0]

    def own_channel(self, rows: slice) -> tuple[Array, Array, Array]:
        """The terms at the transfer m, as samples: those that are constant, that depend on n, and that depend on n2."""
        lines = [self._zeros(rows, len(indices)) for indices in (self.n, self.n2)]
        for k2 in self.k2_terms[self.own]:
            first, second, tail = self.bases.fermionic(k2.first), self.bases.fermionic(k2.second), k2.tail(rows)
            transfer = self.bases.bosonic(k2.first[0] - k2.second[0])
            line = lines[k2.axis]
            line += [np.einsum("nq,nq->n", real_product(first, legs), second) for legs in tail.legs]
            line += (
                real_product(first, (tail.first @ transfer).T) + real_product(second, (tail.second @ transfer).T)
            ).T
            a, b = k2.measured_points()
            line[:, a] += k2.residual(a, b, rows)
        return self.constant(rows), lines[0], lines[1]

    def sampler(self, rows: slice, *, own_channel: bool = True) -> Callable[[int], Array]:
        """A function from a position among these sample rows to the plane. It holds all that it needs of K1 and K2."""
        bases, n, n2 = self.bases, self.n, self.n2
        own = self.own_channel(rows) if own_channel else [self._zeros(rows, size) for size in (1, len(n), len(n2))]
        crossed, patches = [], []
        for channel, transfer, flipped in self.crossed_channels():
            tails = []
            for k2 in self.k2_terms[channel]:
                tails.append((k2, k2.tail(rows), (bases.fermionic(k2.first), bases.fermionic(k2.second))))
                a, b = k2.measured_points()
                patches.append((b * len(n2) + a if k2.axis else a * len(n2) + b, k2.residual(a, b, rows)))
            crossed.append((flipped, bases.bosonic(transfer), self._k1(channel, transfer, rows), tails))

        def sample(row: int) -> Array:
            # Real factors on the left and complex ones on the right halve the work of the product.
            constant, along_n, along_n2 = (part[row] for part in own)
            left = [np.column_stack([np.ones(len(n)), along_n.real, along_n.imag])]
            right = [np.array([constant + along_n2, np.ones(len(n2)), np.full(len(n2), 1j)])]
            diagonals = []
            for flipped, basis, k1, tails in crossed:
                factors = [np.zeros((len(indices), len(bases.bosonic)), dtype=complex) for indices in (n, n2)]
                for k2, tail, legs in tails:
                    axis, parities = k2.axis, bases.bosonic.parities if k2.term.second else 1.0
                    factors[axis] += real_product(legs[0], tail.first[row] * parities)
                    factors[1 - axis] += real_product(legs[1], tail.second[row] * parities)
                    left.append(legs[axis])
                    right.append(real_product(legs[1 - axis], tail.legs[row] if axis else tail.legs[row].T).T)
                diagonals.append(_Diagonal(flipped, factors[0], factors[1], basis, k1[row]))
            plane = real_product(np.hstack(left), np.vstack(right))
            _add_diagonals(plane, diagonals)
            for places, residual in patches:
                plane.reshape(-1)[places] += residual[row]
            return plane

        return sample


def _hankel_block(factors: Array, basis: Array, start: int, length: int) -> Array:
    """block[i, j] = factors[start + j] . basis[start + j + i], for i up to `length` and j up to BLOCK."""
    factors = factors[start : start + BLOCK]
    product = real_product(basis[start : start + len(factors) + length - 1], factors.T)
    return as_strided(product, (length, len(factors)), (product.strides[0], sum(product.strides)))


def _add_diagonals(plane: Array, channels: list[_Diagonal]) -> None:
    """Both channels go into a block before it is added, because passes over the plane cost more than the products."""
    height, width = plane.shape
    for flipped, by_row, _, basis, k1 in channels:
        target, by_row = (plane[::-1], by_row[::-1]) if flipped else (plane, by_row)
        with_k1 = np.column_stack([basis, k1.real, k1.imag])
        by_row = np.column_stack([by_row, np.ones(height), np.full(height, 1j)])
        for start in range(0, height, BLOCK):
            target[start : start + BLOCK] += _hankel_block(by_row, with_k1, start, width).T
    for start in range(0, width, BLOCK):
        first, second = (
            _hankel_block(channel.by_column, channel.basis, start, height)[:: -1 if channel.flipped else 1]
            for channel in channels
        )
        plane[:, start : start + BLOCK] += first + second
