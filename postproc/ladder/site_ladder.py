"""What one impurity brings to the ladder of a lattice: its susceptibility, its F, and the legs L and R."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..base.arrays import Array, fermionic
from ..vertex.samples import Samples
from .matrices import Ladder


def local_inverse(samples: Samples, n: Array) -> Array:
    """zeta = i nu - h - Sigma, as [sample, *n, i, j]. The lattice has G_k^-1 = zeta - hopping."""
    correlators = samples.correlators
    free = 1j * fermionic(n, correlators.beta)[..., None, None] * np.eye(correlators.flavors)
    free = free - np.expand_dims(samples.one_particle.levels, tuple(range(1, 1 + np.ndim(n))))
    return np.asarray(free - samples.self_energy_matrix(n))


class SiteLadder:
    """Equivalent sites share one."""

    def __init__(self, ladder: Ladder) -> None:
        self.ladder, self._samples = ladder, ladder.samples

    @cached_property
    def susceptibility(self) -> Array:
        """[sample, pair, pair]"""
        ladder = self.ladder
        found = np.zeros((self._samples.rows, len(ladder.pairs), len(ladder.pairs)), dtype=complex)
        for (r, c), component in ladder.entries.items():
            found[:, r, c] = self._samples.susceptibility(component, ladder.m, spin=ladder.spin)
        return found

    @cached_property
    def _three_leg(self) -> list[tuple[Array, Array]]:
        """For L and for R: where it is measured, and there its product with X, as [sample, frequency, pair, pair]."""
        samples, ladder, m = self._samples, self.ladder, self.ladder.m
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
    def summed_legs(self) -> tuple[Array, Array]:
        """1 - X F and 1 - F X, summed, for each X and the estimate of F, as [sample, frequency, pair, pair]."""
        bubbles, vertex, identity = self.ladder.bubbles, self.ladder.vertex, np.eye(len(self.ladder.pairs))
        left = identity - np.einsum("snab,nbmc->smac", bubbles, vertex, optimize=True)[:, :-1]
        return left, identity - np.einsum("namb,smbc->snac", vertex, bubbles, optimize=True)[:, :-1]

    def legs(self, sample: int, left: Array, right: Array) -> tuple[Array, Array]:
        """L^T and R as [frequency, pair, pair]: measured inside the three-leg box, and those sums outside it."""
        bubble, left, right = self.ladder.bubbles[sample], left.copy(), right.copy()
        (at_left, measured_left), (at_right, measured_right) = self._three_leg
        left[at_left] = measured_left[sample] @ np.linalg.inv(bubble[at_left])
        right[at_right] = np.linalg.solve(bubble[at_right], measured_right[sample])
        return left.swapaxes(1, 2), right

    def dropped(self) -> tuple[Array, Array, Array]:
        """The size of the rest function that F lacks, and L^T and R where the three-leg function is not measured."""
        dropped, bubble = self.ladder.dropped(), abs(self.ladder.bubbles[0])
        left = np.einsum("nab,nbmc->mca", bubble, dropped[:, :, :-1], optimize=True)
        right = np.einsum("namb,mbc->nac", dropped[:-1], bubble, optimize=True)
        left[self._three_leg[0][0]] = right[self._three_leg[1][0]] = 0
        return dropped[:-1, :, :-1], left, right
