"""What the Eliashberg equation of one band needs: the vertex between the pairs (k, -k) and (k', -k'), and G(k) G(-k).

It is real, and keeps its value if n and n' are exchanged or both frequencies reversed. So it is held for n >= 0 and
-n - 1 <= n' <= n, where the ladder's frequency m = n - n' is not negative.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..ladder.matrices import Ladder
from ..vertex.samples import SPINS
from .ladders import Problem, Solved, Transfer, vertex_rows
from .rows import root_of

# Of the ladders of each channel, in the vertex for singlet and for triplet pairs.
SHARES = {"singlet": {"density": 0.5, "magnetic": -1.5}, "triplet": {"density": 0.5, "magnetic": 0.5}}
# The error from the box is the effect of the frequencies past this share of it. If the terms fall as 1 / nu^4, that
# is 1.4 times the effect of all that are missing.
NARROWER = 0.75


def frequency_count(half_width: int) -> int:
    """How many n >= 0 the gap has, so that every n - n' has a ladder."""
    return (half_width + 1) // 2


def _entry(n: Array, n2: Array) -> Array:
    return np.asarray(n * (n + 1) + n + 1 + n2)


class PairingLadders:
    """F(q) - F of each channel at the frequencies (n, m - n - 1), as [row, q, entry], with the lambda correction."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.count = problem, frequency_count(problem.half_width)
        shape = len(problem.rows), len(problem.zone.momenta), self.count * (self.count + 1)
        self.values = {spin: np.zeros(shape) for spin in SPINS}

    def add(self, transfer: Transfer, spin: str, solved: Solved, before: Array, after: Array) -> None:
        """`before` and `after` are 1 - U chi without and with the correction. To first order, the rows have

        dF(q) = A dF A^T - F(q) dY F(q),    with A = (1 + F Y)^-1
        """
        n = np.arange(transfer.m // 2, self.count)
        a, b = n - transfer.n[0], transfer.m - n - 1 - transfer.n[0]
        vertex, bubble, legs = solved.vertex, solved.bubble[..., 0, 0], solved.legs[..., 0, 0]
        left, right = solved.inverse[:, a], solved.inverse[:, b]
        flat, conjugate = left.reshape(-1, left.shape[-1]), right.conj()
        found = np.array([np.vecdot(conjugate, (flat @ one).reshape(left.shape)) for one in vertex])
        full_left, full_right = left @ vertex[0], right @ vertex[0]
        found += full_left[:, np.arange(len(n)), b] - found[0] - vertex[:, None, a, b]
        found -= ((full_left * full_right) @ (bubble - bubble[0]).transpose(1, 2, 0)).transpose(2, 0, 1)
        found += legs[..., a] * legs[..., b] * ((after - before) / (self._problem.bare[spin] * before**2))[..., None]
        self.values[spin][:, solved.stars, _entry(n, n - transfer.m)] = found.real


class PairingVertex:
    """The last frequency of its arrays stands for all those outside the box. `sigma` is that of a `Calculation`."""

    def __init__(self, problem: Problem, ladders: PairingLadders, sigma: Array) -> None:
        self.zone, self.count, self._ladders = problem.zone, ladders.count, ladders.values
        # Gamma = F (1 - X F)^-1 in the pp channel. The ladder's second frequency is that of the other spin.
        ladder = Ladder(problem.samples, "pp", [(0, 1), (1, 0)], 0, self.count)
        vertex = vertex_rows(ladder, problem.rows)[:, :, 0, np.r_[2 * self.count - 1 : -1 : -1, -1], 1]
        bubble = -2 * problem.rows.of(ladder.bubbles[:, :, 0, 0].real)
        self._local = np.linalg.solve(np.eye(bubble.shape[1]) - vertex * bubble[:, None], vertex).real
        bubble[:, -1] /= 2  # from here on, all frequencies are positive
        self.local_weights = bubble[0, self.count :]
        inside = abs(_green(problem, sigma)[..., : self.count]) ** 2 / problem.beta
        # For the error from the box, the highest frequencies count among those outside it.
        moved = (
            inside
            * np.outer(problem.rows.amounts("bosonic box"), np.arange(self.count) >= NARROWER * self.count)[:, None]
        )
        outside = bubble[:, -1] + moved.sum(axis=2) @ self.zone.momenta.weights
        # G(k) G(-k) / beta, as [row, k, n].
        self.weights = np.dstack([inside - moved, np.broadcast_to(outside[:, None], inside.shape[:2])])

    def local(self, row: int, parity: int) -> Array:
        """The impurity's Gamma for a gap of this parity in frequency, as [n, n'] with both from 0."""
        n = np.r_[self.count : 2 * self.count, -1]
        mirrored = np.r_[self.count - 1 : -1 : -1, -1]
        found = self._local[row][np.ix_(n, n)] + parity * self._local[row][np.ix_(n, mirrored)]
        found[-1] *= parity > 0  # an odd gap has no limit but 0
        return np.asarray((found + found.T) / 2)

    def on_vectors(self, row: int, channel: str, parity: int) -> Array:
        """The whole vertex for a gap of this parity in frequency, as [R, n, n'] with both from 0."""
        ladders = sum(share * self._ladders[spin][row] for spin, share in SHARES[channel].items())
        n = np.arange(self.count)
        larger, smaller = np.maximum.outer(n, n), np.minimum.outer(n, n)
        entries = self.zone.to_vectors(np.asarray(ladders)).real
        found = np.zeros((len(entries), self.count + 1, self.count + 1))
        found[:, :-1, :-1] = entries[:, _entry(larger, smaller)] + parity * entries[:, _entry(larger, -smaller - 1)]
        found[0] += self.local(row, parity)
        return found


def _green(problem: Problem, sigma: Array) -> Array:
    """G of DΓA as [row, k, n], with mu moved so that the filling stays that of DMFT."""
    zone = problem.zone
    dmft = problem.zeta(np.arange(problem.half_width))[:, None, :, 0, 0] - zone.hopping[:, 0].real
    inverse = dmft - np.array([zone.to_momenta(row[..., 0, 0]) for row in sigma])
    # Half of Sum 1 / nu^2 outside the box, where a shift of mu adds itself over nu^2 to G.
    outside = (problem.beta / (2 * np.pi)) ** 2 / problem.half_width

    def missing(shift: float) -> Array:
        return np.asarray((1 / dmft - 1 / (inverse + shift)).real.sum(axis=2) @ zone.momenta.weights - shift * outside)

    low = -1 / problem.beta
    while missing(low)[0] <= 0:
        low *= 2
    return np.asarray(1 / (inverse + root_of(missing, low, -low)[:, None, None]))
