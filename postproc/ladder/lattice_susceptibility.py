"""The DMFT susceptibility of a lattice at one bosonic frequency, from the impurities' F and three-leg function.

    chi(q) = chi_local + L (1 + Y F)^-1 Y R

Y is the non-local bubble over beta, which falls as 1 / nu^4, and L and R are the three-leg function with its two
fermionic legs amputated. No Gamma is needed, so its divergences do no harm.

In a cell, F acts on pairs within one site. Any other pair is free: it has F = 0 and L = R = 1, and its local part is
the bubble of two sharp levels, which has the same tail as the whole.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..base.arrays import Array, bosonic, fermionic
from ..base.progress import progress
from ..data.cell import block_diagonal, slices_of
from ..statistics.jackknife import variance
from ..vertex.samples import Samples
from .ladder_equation import solve_ladder, times_each
from .lattice_bubble import Dispersion, NonlocalBubble
from .matrices import Ladder, Pair, flat, linked_pairs, window
from .site_ladder import SiteLadder, local_inverse

# Complex numbers in the largest array that has an axis of momenta.
MOMENTUM_ENTRIES = 1 << 23
# Momenta are solved in groups whose whole matrices would have this many entries. A ninth of that is held.
FACTORISED_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class Response:
    """chi between the probes, as [q, probe, probe], and the momenta at which the ladder is past an instability."""

    value: Array
    error: Array
    unstable: Array


class LatticeLadder:
    """A probe is an operator Sum_ij probe[i, j] d+_j d_i; chi is taken between one probe and the adjoint of another.

    The indices of the dispersion are those of one of the `sites` after the other, and then the uncorrelated ones. With
    `spin` they are orbitals, which needs a model that is symmetric in spin.
    """

    def __init__(self, sites: Sequence[Samples], dispersion: Dispersion, probes: Array, spin: str | None) -> None:
        from scipy.sparse.csgraph import connected_components

        self.sites, self.dispersion, self.probes, self.spin = sites, dispersion, probes, spin
        self.indices, size = slice(None, None, 1 if spin is None else 2), abs(dispersion.hopping).max(axis=0)
        self.places = slices_of([site.correlators.flavors // self.indices.step for site in sites])
        self.site_of = np.full(len(size), -1)
        linked = size > 1e-12 * size.max()
        for number, (site, place) in enumerate(zip(sites, self.places, strict=True)):
            partners, self.site_of[place] = site.one_particle.partners, number
            mixed = np.array([np.isin(range(len(partners)), found) for found in partners])
            linked[place, place] |= mixed[self.indices, self.indices]
        count, self._labels = connected_components(linked, directed=False)
        self.groups = [np.flatnonzero(self._labels == label) for label in range(count)]
        self.blocks: list[list[Pair]] = []
        probed = [(i, j) for i, j in np.argwhere(probes.any(axis=0)).tolist()]
        for pair in probed:
            if not any(pair in block for block in self.blocks):
                self.blocks.append(self._reached_from(pair, probed))

    def owner(self, pair: Pair) -> int:
        """The site that holds both indices, or -1."""
        return int(self.site_of[pair[0]]) if self.site_of[pair[0]] == self.site_of[pair[1]] else -1

    def _reached_from(self, seed: Pair, probed: list[Pair]) -> list[Pair]:
        """By hopping and scattering. A free pair matters only if it is probed."""
        labels, reached = self._labels, {seed}
        on_sites = [(i, j) for place in self.places for i, j in product(range(place.start, place.stop), repeat=2)]
        while True:
            groups = {(labels[i], labels[j]) for i, j in reached}
            wider = {(i, j) for i, j in on_sites + probed if (labels[i], labels[j]) in groups}
            for number, (site, place) in enumerate(zip(self.sites, self.places, strict=True)):
                own = [(i - place.start, j - place.start) for i, j in wider if self.owner((i, j)) == number]
                wider |= {(i + place.start, j + place.start) for i, j in linked_pairs(site, "ph", own, self.spin)}
            if wider == reached:
                return sorted(reached)
            reached = wider

    def zeta(self, n: Array) -> Array:
        """G_k^-1 + hopping, as [sample, *n, i, j]. The uncorrelated bands have their mean mu in the hopping."""
        blocks = [local_inverse(site, n)[..., self.indices, self.indices] for site in self.sites]
        first = self.sites[0]
        shifts = (first.correlators.levels - first.one_particle.levels)[:, 0, 0].real
        z = np.add.outer(shifts, 1j * fermionic(n, first.correlators.beta))
        return block_diagonal([*blocks, z[..., None, None] * np.eye(len(self.site_of) - self.places[-1].stop)])

    def momenta_at_once(self, q: Array, m: int, half_width: int) -> int:
        pairs = max(map(len, self.blocks), default=1)
        per_momentum = (2 * half_width + abs(m)) * pairs * max(pairs, len(self.probes))
        phases = 0 if self.dispersion.takes_fft(q) else len(self.dispersion.weights)
        per_momentum = max(per_momentum, phases, self.sites[0].rows * len(self.probes) ** 2)
        return max(1, MOMENTUM_ENTRIES // per_momentum)

    def response(self, q: Array, m: int, half_width: int) -> Response:
        found = np.zeros((self.sites[0].rows, len(q), len(self.probes), len(self.probes)), dtype=complex)
        systematic, unstable = np.zeros(found.shape[1:]), np.zeros(len(q), dtype=bool)
        for pairs in progress(self.blocks, "blocks"):
            block = _Block(self, pairs, m, half_width, q)
            found += block.samples()
            systematic += block.systematic_error()
            unstable |= block.solution.unstable
        error = np.sqrt(variance(found) + systematic**2)
        if m == 0:
            upper = found[0].real + 4 * error + 1e-8 * abs(found[0]).max()
            unstable |= (np.einsum("qpp->qp", upper) < 0).any(axis=1)
        return Response(found[0], error, unstable)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The ladder at the estimate. Vectors are [q, frequency, pair, probe]; those on the left are transposed."""

    bubble: Array
    local_bubble: Array  # of the lattice, as [frequency, pair, pair]
    legs: tuple[Array, Array]
    left: Array  # L (1 + Y F)^-1
    right: Array  # (1 + F Y)^-1 R
    unstable: Array

    @cached_property
    def left_with_bubble(self) -> Array:
        return np.asarray(self.bubble.swapaxes(2, 3) @ self.left)

    @cached_property
    def right_with_bubble(self) -> Array:
        return np.asarray(self.bubble @ self.right)


def _between(left: Array, right: Array) -> Array:
    """Sum over frequency and pair, for vectors as [..., frequency, pair, probe]."""
    left, right = (vector.reshape(*vector.shape[:-3], -1, vector.shape[-1]) for vector in (left, right))
    return np.asarray(left.swapaxes(-1, -2) @ right)


def _apply(matrix: Array, vectors: Array) -> Array:
    """[frequency, pair, frequency, pair] times [q, frequency, pair, probe]."""
    return np.moveaxis(np.tensordot(matrix, vectors, axes=((2, 3), (1, 2))), 2, 0)


def _dressed(bubbles: Array, vertex: Array, leg: Array) -> tuple[Array, Array]:
    """(1 + F Y)^-1 leg as [q, frequency, pair, probe], and whether the determinant is negative."""
    solved, negative = solve_ladder(bubbles, vertex, (bubbles @ leg).reshape(len(bubbles), len(vertex), -1))
    return leg - times_each(vertex, solved).reshape(-1, *leg.shape), negative


def _bubble_of_levels(first: Array, second: Array, w: float, beta: float) -> Array:
    """-Sum_nu 1 / ((i nu - first) (i nu - i w - second)) / beta"""
    slopes = np.tanh(beta * first / 2), np.tanh(beta * second / 2)
    distance = first - second - 1j * w
    is_apart = beta * abs(distance) > 1e-6
    apart = (slopes[0] - slopes[1]) / (2 * np.where(is_apart, distance, 1))
    return np.asarray(np.where(is_apart, apart, beta * (1 - slopes[0] * slopes[1]) / 4))


class _Block:
    """Pairs that the ladder connects to one another and to no others."""

    def __init__(self, lattice: LatticeLadder, pairs: list[Pair], m: int, half_width: int, q: Array) -> None:
        self._lattice, self._pairs, self._m, self._q = lattice, pairs, m, q
        self._n, self._beta = window(m, half_width, len(pairs)), lattice.sites[0].correlators.beta
        self._probes = lattice.probes[(slice(None), *np.transpose(pairs))].T
        owners = np.array([lattice.owner(pair) for pair in pairs])
        self._free = np.flatnonzero(owners < 0)
        self._on_one_site = (owners[:, None] == owners) & (owners >= 0)
        self._nonlocal = NonlocalBubble(lattice.dispersion, q, pairs, lattice.groups, self._on_one_site)
        # Each impurity's ladder, and for each of its sites the positions of its pairs.
        shared: dict[tuple[int, tuple[Pair, ...]], tuple[SiteLadder, list[Array]]] = {}
        for number in np.unique(owners[owners >= 0]).tolist():
            site, start, own = lattice.sites[number], lattice.places[number].start, np.flatnonzero(owners == number)
            local = [(pairs[place][0] - start, pairs[place][1] - start) for place in own]
            ladder = SiteLadder(Ladder(site, "ph", local, m, half_width, lattice.spin, site.full_vertex.cutoff_in_sums))
            shared.setdefault((id(site), tuple(local)), (ladder, []))[1].append(own)
        self._parts = list(shared.values())

    def _sites(self) -> Iterator[tuple[SiteLadder, Array]]:
        return ((site, own) for site, places in self._parts for own in places)

    @cached_property
    def _zeta(self) -> Array:
        """[sample, nu or nu - w, frequency, i, j]"""
        return self._lattice.zeta(np.stack([self._n, self._n - self._m]))

    @cached_property
    def _free_levels(self) -> Array:
        """[first or second index, free pair]"""
        dispersion = self._lattice.dispersion
        levels = (dispersion.weights @ np.einsum("kii->ki", dispersion.hopping) - self._zeta[0, 0, -1].diagonal()).real
        return np.asarray(levels[np.array(self._pairs)[self._free].T])

    @cached_property
    def _local(self) -> Array:
        found = np.zeros((self._lattice.sites[0].rows, len(self._pairs), len(self._pairs)), dtype=complex)
        first, second = self._free_levels
        found[:, self._free, self._free] = _bubble_of_levels(
            first, second, float(bosonic(self._m, self._beta)), self._beta
        )
        for site, own in self._sites():
            found[:, own[:, None], own] = site.susceptibility
        return np.asarray(self._probes.T @ found @ self._probes.conj())

    def _bubbles(self, sample: int) -> tuple[Array, Array]:
        """Y as [q, frequency, pair, pair], and the lattice's local part that it lacks within the sites."""
        bubble, local = self._nonlocal(self._zeta[sample])
        z, shifted = (1j * fermionic(n, self._beta)[:, None] for n in (self._n, self._n - self._m))
        bubble[..., self._free, self._free] += 1 / ((z - self._free_levels[0]) * (shifted - self._free_levels[1]))
        bubble /= self._beta
        return bubble, local / self._beta

    def _legs(self, sample: int, summed: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        """L and R as [frequency, pair, probe], from the `summed_legs` of that sample for each part."""
        left = np.tile(self._probes.astype(complex), (len(self._n), 1, 1))
        right = left.conj()
        for (site, places), sums in zip(self._parts, summed, strict=True):
            legs = site.legs(sample, *sums)
            for own in places:
                left[:, own], right[:, own] = legs[0] @ left[:, own], legs[1] @ right[:, own]
        return left, right

    @cached_property
    def solution(self) -> _Solution:
        whole, every = np.zeros((len(self._n), len(self._pairs)) * 2, dtype=complex), np.arange(len(self._n))
        for site, own in self._sites():
            whole[np.ix_(every, own, every, own)] = site.ladder.vertex[:-1, :, :-1]
        vertex, (bubble, local_bubble) = flat(whole), self._bubbles(0)
        legs = self._legs(0, [(site.summed_legs[0][0], site.summed_legs[1][0]) for site, _ in self._parts])
        left, right = np.empty((2, len(self._q), *legs[0].shape), dtype=complex)
        unstable = np.zeros(len(self._q), dtype=bool)
        step = max(1, FACTORISED_ENTRIES // len(vertex) ** 2)
        for start in progress(range(0, len(self._q), step), "groups of momenta"):
            group = slice(start, start + step)
            left[group], _ = _dressed(bubble[group].swapaxes(2, 3), vertex.T, legs[0])
            right[group], negative = _dressed(bubble[group], vertex, legs[1])
            # The determinant is 1 without hopping, and changes its sign at each pole of the static chi(q).
            unstable[group] = negative & (self._m == 0)
        return _Solution(bubble, local_bubble, legs, left, right, unstable)

    def samples(self) -> Array:
        """[sample, q, probe, probe]. Samples lie close to the estimate, so they are expanded about it."""
        at = self.solution
        found: Array = self._local[:, None] + _between(at.legs[0], at.right_with_bubble)
        found += self._nonlocal.changes(self._zeta, at.left, at.right) / self._beta
        summed = [self._add_changes_of_vertex(found, site, places) for site, places in self._parts]
        for sample in range(1, len(found)):
            left, right = self._legs(sample, [(left[sample], right[sample]) for left, right in summed])
            found[sample] += _between(left - at.legs[0], at.right_with_bubble)
            found[sample] += _between(at.left_with_bubble, right - at.legs[1])
        return found

    def _add_changes_of_vertex(self, found: Array, site: SiteLadder, places: list[Array]) -> tuple[Array, Array]:
        """Returns the summed legs with those changes."""
        at, ladder = self.solution, site.ladder
        summed_left, summed_right = (side.copy() for side in site.summed_legs)
        # As [pair of the site, site, q, probe, frequency].
        lefts, rights = (
            side.transpose(2, 0, 3, 1)[np.transpose(places)] for side in (at.left_with_bubble, at.right_with_bubble)
        )
        for sample, entries, plane in ladder.deviations():
            bubble = ladder.bubbles[sample]
            for row, column, factor in entries:
                applied = rights[column].reshape(-1, len(ladder.n)) @ plane[:-1, :-1].T
                found[sample] -= factor * (lefts[row] @ applied.reshape(rights[column].shape).swapaxes(2, 3)).sum(
                    axis=0
                )
                summed_left[sample, :, :, column] -= factor * (plane[:, :-1].T @ bubble[:, :, row])
                summed_right[sample, :, row] -= factor * (plane[:-1] @ bubble[:, column])
        return summed_left, summed_right

    def systematic_error(self) -> Array:
        """From the end of the window, from the rest function that F drops, and from imperfect self-consistency."""
        at = self.solution
        # Terms fall as 1 / nu^4, so all that follow the last one add up to a third of its index times that term.
        ends = [0, -1]
        cut = abs(_between(at.left[:, ends], at.right_with_bubble[:, ends])) * len(self._n) / 6
        # The local bubble may be the lattice's or the impurity's. They differ by what the loop or a bath fit has left.
        rest, mismatch = np.zeros(cut.shape), at.local_bubble.copy()
        for site, places in self._parts:
            dropped, left_leg, right_leg = site.dropped()
            for own in places:
                left, right = abs(at.left_with_bubble[:, :, own]), abs(at.right_with_bubble[:, :, own])
                rest += _between(left, _apply(dropped, right) + right_leg @ abs(self._probes[own]))
                rest += _between(left_leg @ abs(self._probes[own]), right)
                mismatch[:, own[:, None], own] -= site.ladder.bubbles[0, :-1]
        return np.asarray(np.sqrt(cut**2 + rest**2 + abs(_between(at.left, mismatch @ at.right)) ** 2))
