"""chi^ph(w) as the sum of the generalised susceptibility over both fermionic frequencies."""

from __future__ import annotations

import numpy as np

from .arrays import Array, Component
from .errors import NotMeasuredError
from .jackknife import dense, describe_box
from .legs import leg_indices, pairing
from .one_particle import OneParticle
from .vertex import Vertex

# The infinite sum is explicit this far past the legs' lowest frequencies. What the tail then misses falls as its cube.
EXPLICIT_RANGE = 512
# Errors that fall off quickly with both frequencies are summed only this far past the measured box: those from the
# dropped R, and from the noise of G times the kernels of the other two channels.
NEAR_RANGE = 32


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


def _free_tail(beta: float, n: Array, m: int) -> float:
    """The sum of 1 / (i nu (i nu - i w)) over all frequencies outside n."""
    everything = -(beta**2) / 4 * (m == 0)
    return float(everything + (beta / np.pi) ** 2 * np.sum(1 / ((2.0 * n + 1) * (2.0 * (n - m) + 1))))


def asymptotic_sum(
    vertex: Vertex, one: OneParticle, component: Component, m: int, half_width: int | None
) -> tuple[Array, float]:
    """The sum with the combined vertex over n, n2 = -half_width..half_width-1, or over all frequencies for None.

    Returns the samples, and the error from the part of R that the combined vertex leaves out.
    """
    i, j, k, l = component
    if half_width is None:
        extent = max(EXPLICIT_RANGE, vertex.box.fermionic, int(4 * one.beta))
        n = np.arange(min(m, 0) - extent, max(m, 0) + extent)
        tail = _free_tail(one.beta, n, m)
    else:
        n, tail = np.arange(-half_width, half_width), 0.0

    def bubble(first: Component, second: Component) -> tuple[Array, Array]:
        values = dense(pairing(one, "green", first, n, second, n - m), one.rows, len(n))
        return values, values.sum(axis=1) + tail * (first[0] == first[1] and second[0] == second[1])

    found = -one.beta * bubble((i, l), (k, j))[1]
    reach = vertex.box.fermionic + NEAR_RANGE
    near = np.flatnonzero((n >= min(m, 0) - reach) & (n < max(m, 0) + reach))
    grid = leg_indices("ph", n[near, None], n[None, near], np.array(m))
    # In a sum, noise that is flat in frequency averages out while a dropped R adds up: keep all that was measured.
    cutoff = np.inf if vertex.improved else None
    dropped = 0.0
    for inner in one.inner_components(component):
        if vertex.vanishes(inner):
            continue
        a, b, c, d = inner
        (left, left_total), (right, right_total) = bubble((i, a), (b, j)), bubble((d, l), (k, c))
        plane = vertex.separated([(1, inner)], "ph", n, n, m)
        found -= plane.weighted_sum((left[0], right[0]), (left_total[0], right_total[0]))

        # The noise of the four G, to first order.
        constant, along_n, along_n2 = plane.own_channel(0)
        crossed = vertex.separated([(1, inner)], "ph", n[near], n[near], m).values(0, own_channel=False)
        by_left = (constant + along_n) * right_total[0] + along_n2 @ right[0]
        by_right = (constant + along_n2) * left_total[0] + along_n @ left[0]
        by_left[near] += crossed @ right[0, near]
        by_right[near] += left[0, near] @ crossed
        found -= (left - left[0]) @ by_left + (right - right[0]) @ by_right

        rows, columns = (near[index] for index in np.nonzero(vertex.kept(grid, inner, cutoff)))
        if len(rows):
            rest = vertex.rest(leg_indices("ph", n[rows], n[columns], np.full_like(rows, m)), inner)
            found -= (left[:, rows] * dense(rest, one.rows, len(rows)) * right[:, columns]).sum(axis=1)
        dropped += float(abs(left[0, near]) @ vertex.dropped(grid, inner, cutoff) @ abs(right[0, near])) ** 2
    return found / one.beta**2, dropped**0.5 / one.beta**2
