"""chi^ph(w) as the sum of the generalised susceptibility over both fermionic frequencies."""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Component, Terms
from ..base.errors import NotMeasuredError
from ..base.progress import progress
from ..statistics.jackknife import ESTIMATE, dense, describe_box
from .full_vertex import Vertex
from .legs import leg_indices, pairing
from .low_rank import LowRankPlane
from .one_particle import OneParticle
from .plane_sums import WeightedSum, weighted_sums

# The infinite sum is explicit this far past the legs' lowest frequencies. What the tail then misses falls as its cube.
EXPLICIT_RANGE = 512
# Errors that fall off quickly with both frequencies are summed only this far past the measured box: those from the
# dropped R, and from the noise of G times the kernels of the other two channels.
NEAR_RANGE = 32
# Sums wait to share their passes over K2 until their sides add up to this. They then hold about 40 MB.
WAITING_INDICES = 1 << 17
ROUNDING = 1e-13  # elements of G that symmetry makes equal differ by less than this share


class _Bubble(NamedTuple):
    values: Array  # G(nu) G(nu - w), as [sample, n]
    tail: float  # what an infinite box adds to its sum
    total: Array  # its sum, with that tail


def box_sum(vertex: Vertex, one: OneParticle, component: Component, m: int) -> Array:
    """The measured four-leg function summed over its box, for each sample."""
    if abs(m) > vertex.box.bosonic:
        raise NotMeasuredError(
            f'method="box" needs four_leg, which is known only for {describe_box(vertex.box, "nnm")}'
        )
    (i, j, k, l), n = component, vertex.box.indices("n")
    rows, columns = np.repeat(n, len(n)), np.tile(n, len(n))
    four_leg = vertex.four_leg(leg_indices("ph", rows, columns, np.full_like(rows, m)), component)
    found = dense(four_leg, one.rows, len(rows)).sum(axis=1) / one.beta**2
    if m == 0:
        found -= one.element("green", i, j, n).sum(axis=1) * one.element("green", k, l, n).sum(axis=1) / one.beta
    return np.asarray(found)


def _equal(first: Array, second: Array) -> bool:
    """Up to rounding. A row of NaN, for unknown noise, differs from nothing."""
    return not (abs(first - second) > ROUNDING * abs(first)).any()


def _free_tail(beta: float, n: Array, m: int) -> float:
    """The sum of 1 / (i nu (i nu - i w)) over all frequencies outside n."""
    everything = -(beta**2) / 4 * (m == 0)
    return float(everything + (beta / np.pi) ** 2 * np.sum(1 / ((2.0 * n + 1) * (2.0 * (n - m) + 1))))


def asymptotic_sums(
    vertex: Vertex, one: OneParticle, terms: Terms, transfers: list[int], half_width: int | None
) -> tuple[Array, Array]:
    """The sum of signed components over n, n2 = -half_width..half_width-1, or over all frequencies for None.

    Returns the samples as [sample, transfer], and the error from the part of R that is left out.
    """
    found, squares = np.zeros((one.rows, len(transfers)), dtype=complex), np.zeros(len(transfers))
    waiting: list[tuple[int, WeightedSum]] = []
    for position, m in enumerate(progress(transfers, "frequencies")):
        found[:, position], squares[position], sums = _at_one_transfer(vertex, one, terms, m, half_width)
        waiting += [(position, one_sum) for one_sum in sums]
        if m == transfers[-1] or sum(len(one_sum.plane.n) for _, one_sum in waiting) > WAITING_INDICES:
            for (place, _), values in zip(waiting, weighted_sums([one_sum for _, one_sum in waiting]), strict=True):
                found[:, place] -= values
            waiting = []
    return found / one.beta**2, np.sqrt(squares) / one.beta**2


def _at_one_transfer(
    vertex: Vertex, one: OneParticle, terms: Terms, m: int, half_width: int | None
) -> tuple[Array, float, list[WeightedSum]]:
    """The samples times beta^2, the square of their error from R, and the sums that are still to be subtracted."""
    if half_width is None:
        extent = max(EXPLICIT_RANGE, vertex.box.fermionic, int(4 * one.beta))
        n = np.arange(min(m, 0) - extent, max(m, 0) + extent)
        tail = _free_tail(one.beta, n, m)
    else:
        n, tail = np.arange(-half_width, half_width), 0.0

    bubbles: list[_Bubble] = []

    @cache
    def bubble(first: Component, second: Component) -> int:
        """The position in `bubbles`. Those that symmetry makes equal share one, and so do the sums over them."""
        values = dense(pairing(one, "green", first, n, second, n - m), one.rows, len(n))
        own_tail = tail * (first[0] == first[1] and second[0] == second[1])
        for position, known in enumerate(bubbles):
            if known.tail == own_tail and _equal(known.values, values):
                return position
        bubbles.append(_Bubble(values, own_tail, values.sum(axis=1) + own_tail))
        return len(bubbles) - 1

    found = np.zeros(one.rows, dtype=complex)
    groups: dict[tuple[int, int], Terms] = defaultdict(list)
    for sign, (i, j, k, l) in terms:
        crossed = bubble((i, l), (k, j))
        found -= sign * one.beta * bubbles[crossed].total
        for a, b, c, d in one.inner_components((i, j, k, l)):
            if not vertex.vanishes((a, b, c, d)):
                groups[bubble((i, a), (b, j)), bubble((d, l), (k, c))].append((sign, (a, b, c, d)))
    squares, sums = 0.0, []
    for (first, second), inner in progress(groups.items(), "components"):
        plane, left, right = vertex.low_rank(inner, "ph", n, n, m), bubbles[first], bubbles[second]
        weights = left.values[0].copy(), right.values[0].copy()
        sums.append(WeightedSum(plane, weights, (left.total[0], right.total[0])))
        values, dropped = _corrections(vertex, plane, left, right)
        found -= values
        squares += dropped
    return found, squares, sums


def _corrections(vertex: Vertex, plane: LowRankPlane, left: _Bubble, right: _Bubble) -> tuple[Array, float]:
    """What R and the noise of G add to the sum of left(n) F(n, n2) right(n2); the squared error from the R left out."""
    terms, n, m = plane.terms, plane.n, plane.m
    reach = vertex.box.fermionic + NEAR_RANGE
    near = np.flatnonzero((n >= min(m, 0) - reach) & (n < max(m, 0) + reach))
    x, y = left.values[0], right.values[0]

    # The noise of the four G, to first order.
    constant, along_n, along_n2 = (part[0] for part in plane.own_channel(ESTIMATE))
    crossed = vertex.low_rank(terms, "ph", n[near], n[near], m).sampler(ESTIMATE, own_channel=False)(0)
    by_left = (constant + along_n) * right.total[0] + along_n2 @ y
    by_right = (constant + along_n2) * left.total[0] + along_n @ x
    by_left[near] += crossed @ y[near]
    by_right[near] += x[near] @ crossed
    shifts = left.values @ by_left + right.values @ by_right
    found = shifts - shifts[0]

    cutoff = vertex.cutoff_in_sums
    grid, squares = leg_indices("ph", n[near, None], n[None, near], np.array(m)), 0.0
    for sign, component in terms:
        rows, columns = (near[index] for index in np.nonzero(vertex.kept(grid, component, cutoff)))
        if len(rows):
            rest = vertex.rest(leg_indices("ph", n[rows], n[columns], np.full_like(rows, m)), component)
            weights = left.values[:, rows] * right.values[:, columns]
            found += sign * (weights * dense(rest, *weights.shape)).sum(axis=1)
        squares += float(abs(sign * x[near]) @ vertex.dropped(grid, component, cutoff) @ abs(y[near])) ** 2
    return found, squares
