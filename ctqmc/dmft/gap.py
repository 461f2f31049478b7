"""Whether the lattice has a gap at mu, and where it ends.

The filling does not tell: it is the same throughout a gap. The edges come from G(k, i nu) at the momenta where bands
end. There the spectrum begins with a strong peak, which a fit by positive poles places well even in noisy data. The
local spectrum only fades out at its edges, and would not serve.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array, hermitian_parts

# A peak of this weight at mu makes a metal. Quasiparticles next to a Mott transition still have several times as much.
METALLIC_WEIGHT = 2e-3
TRACE_WEIGHT = 0.02  # fits to Monte Carlo data put up to half of this into a gap
# Weight within this many T of mu counts as being at mu: it is the first Matsubara frequency, which resolves no less.
NEAR_MU = np.pi
POLE_RATIO = 1.02  # of neighbouring poles of the fit, so that an edge is placed within 1 %
FIT_ACCURACY = 1e-4  # of exact data, against its largest value: about what poles at that spacing can follow
FIT_POINTS = 40  # runs of frequencies, each longer than the last. They hold more than the fit can resolve
RESAMPLINGS = 12  # which give the error of the middle to 20 %
PROBES = (
    3  # frequencies at which the ends of the bands are looked for: the lowest, the highest that matters, and between
)


class Gap(NamedTuple):
    """The edges are on the scale of mu. `error` is what noise does to the middle."""

    lower: float
    upper: float
    error: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        return self.upper - self.lower


def find_gap(nu: Array, zeta: Array, error: Array, hamiltonians: Array, mu: float, scale: float) -> Gap | None:
    """The gap of G(k, i nu) = (zeta - H(k))^-1 around mu, or None if there is spectral weight at mu.

    `zeta` and its `error` are [n, i, j] at the first Matsubara frequencies `nu`. `scale` bounds the spectrum roughly.
    """
    fit = _PoleFit(nu, scale)
    spectra = []
    for hamiltonian, state in _band_ends(nu, zeta, hamiltonians, scale):
        green = np.linalg.inv(zeta - hamiltonian)
        left, right = state.conj() @ green, green @ state
        variance = np.einsum("ni,nij,nj->n", np.abs(left) ** 2, error**2, np.abs(right) ** 2)
        spectra.append(fit.averaged(left @ state, variance))
    distances = np.array([fit.edges(*spectrum) for spectrum in spectra])
    below, above = distances.min(axis=0)
    if not 0 < min(below, above) <= max(below, above) < np.inf:
        return None
    scatter = 0.0
    if error.any():
        random = np.random.default_rng(0)
        variances = []
        for side, (values, noise) in enumerate(spectra[index] for index in distances.argmin(axis=0)):
            samples = values + noise * random.normal(size=(RESAMPLINGS, len(values)))
            # An edge that a sample loses is uncertain by as much as its distance.
            edges = np.minimum([fit.edges(sample, noise)[side] for sample in samples], 2 * distances[:, side].min())
            variances.append(np.var(edges, ddof=1))
        scatter = float(np.sqrt(sum(variances)) / 2)
    return Gap(float(mu - below), float(mu + above), scatter)


def _band_ends(nu: Array, zeta: Array, hamiltonians: Array, scale: float) -> Iterator[tuple[Array, Array]]:
    """H(k) and an eigenvector of G(k), where its eigenvalue is extreme over k: a near pole makes it large."""
    seen: dict[int, list[Array]] = {}
    highest = np.clip(np.searchsorted(nu, scale / 4), 1, len(nu))
    for n in np.unique(np.geomspace(1, highest, PROBES).astype(int)) - 1:
        real, imaginary = hermitian_parts(np.linalg.inv(zeta[n] - hamiltonians))
        # A band that crosses mu shows in the imaginary part.
        for part in (real, imaginary) if n == 0 else (real,):
            values = np.linalg.eigvalsh(part)
            for band, column in enumerate(values.T):
                for k in (int(column.argmin()), int(column.argmax())):
                    state = np.linalg.eigh(part[k])[1][:, band]
                    if all(abs(np.vdot(state, other)) < 0.99 for other in seen.setdefault(k, [])):
                        seen[k].append(state)
                        yield hamiltonians[k], state


class _PoleFit:
    """G(i nu) = Sum_p weight_p / (i nu - energy_p), with weights that are not negative."""

    def __init__(self, nu: Array, scale: float) -> None:
        temperature = nu[0] / np.pi
        count = int(np.log(4 * scale / temperature) / np.log(POLE_RATIO))
        self._distances = temperature * POLE_RATIO ** np.arange(count)
        self._near = self._distances < NEAR_MU * temperature
        self._starts = np.unique(np.geomspace(1, len(nu), FIT_POINTS).astype(int)) - 1
        self._lengths = np.diff(self._starts, append=len(nu))
        energies = np.concatenate([-self._distances, self._distances, [0.0]])
        poles = np.add.reduceat(1 / (1j * nu[:, None] - energies), self._starts) / self._lengths[:, None]
        self._design = np.concatenate([poles.real, poles.imag])

    def averaged(self, green: Array, variance: Array) -> tuple[Array, Array]:
        """The means over each run of frequencies, real parts first, and their noise."""
        means = np.add.reduceat(green, self._starts) / self._lengths
        noise = np.sqrt(np.add.reduceat(variance, self._starts) / 2) / self._lengths
        return np.concatenate([means.real, means.imag]), np.tile(noise, 2)

    def edges(self, values: Array, noise: Array) -> tuple[float, float]:
        """How far the spectrum begins below and above mu: 0 in a metal, and infinite on a side without weight."""
        from scipy.optimize import nnls

        errors = np.hypot(noise, FIT_ACCURACY * np.abs(values).max())
        design = self._design / errors[:, None]
        norms = np.linalg.norm(design, axis=0)
        weights = nnls(design / norms, values / errors, maxiter=30 * len(norms))[0] / norms
        sides = weights[:-1].reshape(2, -1)
        if weights[-1] + sides[:, self._near].sum() > METALLIC_WEIGHT:
            return 0.0, 0.0
        return self._edge(sides[0]), self._edge(sides[1])

    def _edge(self, weights: Array) -> float:
        """The mean distance of the nearer half of weight / distance^2, which is what low frequencies measure.

        The first traces of weight are left out: noise makes them, and so do thermal excitations.
        """
        weights = np.diff(np.maximum(np.cumsum(weights) - TRACE_WEIGHT, 0), prepend=0.0)
        if not weights.any():
            return np.inf
        total = np.cumsum(weights / self._distances**2)
        nearer = np.diff(np.minimum(total, total[-1] / 2), prepend=0.0)
        return float(nearer @ self._distances / nearer.sum())
