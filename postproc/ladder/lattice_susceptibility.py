"""The DMFT susceptibility of a lattice at one bosonic frequency, from the impurity's F and three-leg function.

    chi(q) = chi_local + L (1 + Y F)^-1 Y R

Y is the non-local bubble over beta, which falls as 1 / nu^4, and L and R are the three-leg function with its two
fermionic legs amputated. No Gamma is needed, so its divergences do no harm.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Array, fermionic
from ..base.progress import progress
from ..statistics.jackknife import variance
from ..vertex.samples import Samples
from .ladder_equation import solve_ladder, times_each
from .lattice_bubble import Dispersion, NonlocalBubble
from .matrices import Ladder, Pair, flat, linked_pairs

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

    With `spin`, probes and the dispersion are over orbitals, which needs a model that is symmetric in spin.
    """

    def __init__(self, samples: Samples, dispersion: Dispersion, probes: Array, spin: str | None) -> None:
        from scipy.sparse.csgraph import connected_components

        self.samples, self.dispersion, self.spin = samples, dispersion, spin
        self.indices = slice(None, None, 1 if spin is None else 2)
        partners = samples.one_particle.partners
        mixed = np.array([np.isin(range(len(partners)), found) for found in partners])[self.indices, self.indices]
        size = abs(dispersion.hopping).max(axis=0)
        count, labels = connected_components(mixed | (size > 1e-12 * size.max()), directed=False)
        self.groups = [np.flatnonzero(labels == label) for label in range(count)]
        self.probes = probes
        self.blocks: list[list[Pair]] = []
        for i, j in np.argwhere(probes.any(axis=0)).tolist():
            if not any((i, j) in block for block in self.blocks):
                self.blocks.append(linked_pairs(samples, "ph", [(i, j)], spin, labels[:, None] == labels[None, :]))

    def momenta_at_once(self, q: Array, m: int, half_width: int) -> int:
        pairs = max(map(len, self.blocks))
        per_momentum = (2 * half_width + abs(m)) * pairs * max(pairs, len(self.probes))
        phases = 0 if self.dispersion.takes_fft(q) else len(self.dispersion.weights)
        per_momentum = max(per_momentum, phases, self.samples.rows * len(self.probes) ** 2)
        return max(1, MOMENTUM_ENTRIES // per_momentum)

    def response(self, q: Array, m: int, half_width: int) -> Response:
        found = np.zeros((self.samples.rows, len(q), len(self.probes), len(self.probes)), dtype=complex)
        systematic, unstable = np.zeros(found.shape[1:]), np.zeros(len(q), dtype=bool)
        for pairs in progress(self.blocks, "blocks"):
            block = _Block(self, Ladder(self.samples, "ph", pairs, m, half_width, self.spin), q)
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


def local_inverse(samples: Samples, n: Array) -> Array:
    """zeta = i nu - h - Sigma, as [sample, *n, i, j]. The lattice has G_k^-1 = zeta - hopping."""
    correlators = samples.correlators
    free = 1j * fermionic(n, correlators.beta)[..., None, None] * np.eye(correlators.flavors)
    free = free - np.expand_dims(samples.one_particle.levels, tuple(range(1, 1 + np.ndim(n))))
    return np.asarray(free - samples.self_energy_matrix(n))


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


class _Block:
    """Pairs that the ladder connects to one another and to no others."""

    def __init__(self, lattice: LatticeLadder, ladder: Ladder, q: Array) -> None:
        self._lattice, self._ladder, self._q, self._samples = lattice, ladder, q, lattice.samples
        self._probes = lattice.probes[(slice(None), *np.transpose(ladder.pairs))].T
        self._nonlocal = NonlocalBubble(lattice.dispersion, q, ladder.pairs, lattice.groups)

    @cached_property
    def _zeta(self) -> Array:
        """[sample, nu or nu - w, frequency, i, j]"""
        n = np.stack([self._ladder.n, self._ladder.n - self._ladder.m])
        return local_inverse(self._samples, n)[..., self._lattice.indices, self._lattice.indices]

    @cached_property
    def _local(self) -> Array:
        ladder = self._ladder
        found = np.zeros((self._samples.rows, len(ladder.pairs), len(ladder.pairs)), dtype=complex)
        for (r, c), component in ladder.entries.items():
            found[:, r, c] = self._samples.susceptibility(component, ladder.m, spin=ladder.spin)
        return np.asarray(self._probes.T @ found @ self._probes.conj())

    @cached_property
    def _three_leg(self) -> list[tuple[Array, Array]]:
        """For L and for R: where it is measured, and there its product with X, as [sample, frequency, pair, pair]."""
        samples, ladder, m = self._samples, self._ladder, self._ladder.m
        box, one = samples.kernels["ph"].k2_box, samples.one_particle
        sides = []
        for n, transfer, order in ((ladder.n - m, -m, (2, 3, 0, 1)), (ladder.n, m, (0, 1, 2, 3))):
            inside = np.flatnonzero(box.contains("nm", n, transfer))
            values = np.zeros((samples.rows, len(inside), len(ladder.pairs), len(ladder.pairs)), dtype=complex)
            for (r, c), component in ladder.entries.items() if len(inside) else ():
                for sign, (i, j, k, l) in samples.spin_terms([component[leg] for leg in order], ladder.spin):
                    connected = samples.three_leg("ph", (i, j, k, l), n[inside], transfer)
                    if m == 0:
                        connected = (
                            connected + one.beta * samples.green((i, j), n[inside]) * one.hole_density[:, k, l, None]
                        )
                    values[:, :, r, c] += sign * connected / one.beta
            sides.append((inside, values))
        return sides

    @cached_property
    def _summed_legs(self) -> tuple[Array, Array]:
        """1 - X F and 1 - F X, summed, for each X and the estimate of F, as [sample, frequency, pair, pair]."""
        bubbles, vertex, identity = self._ladder.bubbles, self._ladder.vertex, np.eye(len(self._ladder.pairs))
        left = identity - np.einsum("snab,nbmc->smac", bubbles, vertex, optimize=True)[:, :-1]
        return left, identity - np.einsum("namb,smbc->snac", vertex, bubbles, optimize=True)[:, :-1]

    def _legs(self, sample: int, left: Array, right: Array) -> tuple[Array, Array]:
        """L and R as [frequency, pair, probe]: measured inside the three-leg box, and those sums outside it."""
        bubble, left, right = self._ladder.bubbles[sample], left.copy(), right.copy()
        (at_left, measured_left), (at_right, measured_right) = self._three_leg
        left[at_left] = measured_left[sample] @ np.linalg.inv(bubble[at_left])
        right[at_right] = np.linalg.solve(bubble[at_right], measured_right[sample])
        return left.swapaxes(1, 2) @ self._probes, right @ self._probes.conj()

    @cached_property
    def solution(self) -> _Solution:
        vertex = flat(np.ascontiguousarray(self._ladder.vertex[:-1, :, :-1]))
        bubble, local_bubble = self._nonlocal(self._zeta[0])
        bubble /= self._ladder.beta
        legs = self._legs(0, *(side[0] for side in self._summed_legs))
        left, right = np.empty((2, len(self._q), *legs[0].shape), dtype=complex)
        unstable = np.zeros(len(self._q), dtype=bool)
        step = max(1, FACTORISED_ENTRIES // len(vertex) ** 2)
        for start in progress(range(0, len(self._q), step), "groups of momenta"):
            group = slice(start, start + step)
            left[group], _ = _dressed(bubble[group].swapaxes(2, 3), vertex.T, legs[0])
            right[group], negative = _dressed(bubble[group], vertex, legs[1])
            # The determinant is 1 without hopping, and changes its sign at each pole of the static chi(q).
            unstable[group] = negative & (self._ladder.m == 0)
        return _Solution(bubble, local_bubble / self._ladder.beta, legs, left, right, unstable)

    def samples(self) -> Array:
        """[sample, q, probe, probe]. Samples lie close to the estimate, so they are expanded about it."""
        at, ladder = self.solution, self._ladder
        found: Array = self._local[:, None] + _between(at.legs[0], at.right_with_bubble)
        found += self._nonlocal.changes(self._zeta, at.left, at.right) / ladder.beta
        summed_left, summed_right = (side.copy() for side in self._summed_legs)
        # As [pair, q, probe, frequency].
        lefts, rights = (side.transpose(2, 0, 3, 1).copy() for side in (at.left_with_bubble, at.right_with_bubble))
        for sample, entries, plane in ladder.deviations():
            bubble = ladder.bubbles[sample]
            for row, column, factor in entries:
                applied = rights[column].reshape(-1, len(ladder.n)) @ plane[:-1, :-1].T
                found[sample] -= factor * lefts[row] @ applied.reshape(rights[column].shape).swapaxes(1, 2)
                summed_left[sample, :, :, column] -= factor * (plane[:, :-1].T @ bubble[:, :, row])
                summed_right[sample, :, row] -= factor * (plane[:-1] @ bubble[:, column])
        for sample in range(1, len(found)):
            left, right = self._legs(sample, summed_left[sample], summed_right[sample])
            found[sample] += _between(left - at.legs[0], at.right_with_bubble)
            found[sample] += _between(at.left_with_bubble, right - at.legs[1])
        return found

    def systematic_error(self) -> Array:
        """From the end of the window, from the rest function that F drops, and from imperfect self-consistency."""
        at, ladder = self.solution, self._ladder
        # Terms fall as 1 / nu^4, so all that follow the last one add up to a third of its index times that term.
        ends = [0, -1]
        window = abs(_between(at.left[:, ends], at.right_with_bubble[:, ends])) * len(ladder.n) / 6
        dropped, bubble = ladder.dropped(), abs(ladder.bubbles[0])
        left, right = abs(at.left_with_bubble), abs(at.right_with_bubble)
        rest = _between(left, _apply(dropped[:-1, :, :-1], right))
        # Where the three-leg function is not measured, L and R lack the rest function too.
        left_leg = np.einsum("nab,nbmc->mca", bubble, dropped[:, :, :-1], optimize=True) @ abs(self._probes)
        right_leg = np.einsum("namb,mbc->nac", dropped[:-1], bubble, optimize=True) @ abs(self._probes)
        left_leg[self._three_leg[0][0]] = right_leg[self._three_leg[1][0]] = 0
        rest += _between(left_leg, right) + _between(left, right_leg)
        # The local bubble may be the lattice's or the impurity's. They differ by what the loop or a bath fit has left.
        mismatch = at.local_bubble - ladder.bubbles[0, :-1]
        return np.asarray(np.sqrt(window**2 + rest**2 + abs(_between(at.left, mismatch @ at.right)) ** 2))
