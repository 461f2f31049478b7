"""Second-order perturbation theory on a lattice, by plain sums over momenta, frequencies and band energies."""

import numpy as np
from scipy.special import expit

from ctqmc.lattice.momentum import lattice_of


class FreeLattice:
    """The bands of a result with its Hartree term, over flavors. `k` is a whole grid, as [k, 3]."""

    def __init__(self, result, k):
        lattice = lattice_of(result)
        shift = result.correlators.levels - lattice.local_levels + result.self_energy_moments()[0].value
        self.energies, self.states = np.linalg.eigh(lattice.over_flavors(lattice.hamiltonian(k)) + shift)
        self.beta, self.interaction, self.k = result.beta, result.correlators.interaction, k
        self.filled = expit(-self.beta * self.energies)

    def place(self, k):
        return abs((k[..., None, :] - self.k + 0.5) % 1 - 0.5).sum(axis=-1).argmin(axis=-1)

    def self_energy(self, n):
        """[k, a, b] over orbitals: an electron turns into the electrons 1 and 2 and the hole 3."""
        e, f, v, found = self.energies, self.filled, self.states, []
        for k in self.k:
            third = self.place(self.k[:, None] + self.k - k)
            amplitude = np.einsum(
                "ajkl,pkx,qly,pqjz->apqxyz", self.interaction[::2], v, v, v[third].conj(), optimize=True
            )
            (f1, f2, f3), (e1, e2, e3) = (
                (one[:, None, :, None, None], one[None, :, None, :, None], one[third][:, :, None, None])
                for one in (f, e)
            )
            weight = ((1 - f1) * (1 - f2) * f3 + f1 * f2 * (1 - f3)) / (
                1j * (2 * n + 1) * np.pi / self.beta - e1 - e2 + e3
            )
            flat = amplitude.reshape(len(amplitude), -1)
            found.append(flat * weight.ravel() @ flat.conj().T / (2 * len(self.k) ** 2))
        return np.array(found)

    def bubble(self, m):
        """Lindhard's function of one band, as [q]."""
        e, f, other = self.energies[:, 0], self.filled[:, 0], self.place(self.k - self.k[:, None])
        gap = 2j * np.pi * m / self.beta + e[other] - e
        equal = abs(gap) < 1e-9
        return np.where(equal, self.beta * f * (1 - f), (f - f[other]) / np.where(equal, 1, gap)).mean(axis=1).real

    def pairing_eigenvalue(self, channel, frequency, count):
        """Of one band, on `count` positive frequencies. Opposite spins scatter with U + U^2 bubble(k + k')."""
        u, n, points = self.interaction[0, 1, 0, 1].real, np.arange(-count, count), len(self.k)
        bubbles = np.array([self.bubble(m) for m in range(2 * count)])
        total = abs(n[:, None] + n + 1)[:, None, :, None], self.place(self.k[:, None] + self.k)[:, None]
        vertex = (u + u**2 * bubbles[total]).reshape(len(n) * points, -1)
        roots = 1 / np.hypot((2 * n[:, None] + 1) * np.pi / self.beta, self.energies[:, 0]).ravel()
        # The gaps that Pauli's principle and the parity in frequency allow.
        parity, sign = {"even": 1, "odd": -1}[frequency], {"singlet": 1, "triplet": -1}[channel]
        basis = np.kron(
            (np.eye(len(n)) + parity * np.eye(len(n))[::-1])[count:] / np.sqrt(2),
            (np.eye(points) + sign * parity * np.eye(points)[self.place(-self.k)]) / 2,
        )
        basis *= roots
        return np.linalg.eigvalsh(-basis @ vertex @ basis.T / (self.beta * points))[-1]
