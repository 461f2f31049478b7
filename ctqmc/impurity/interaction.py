"""Local operators: interaction tensors and spin-orbit coupling.

An orbital tensor u means H = 1/2 u_abcd d+_as d+_bt d_dt d_cs. The d orbitals are real harmonics with positive
prefactors.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from ..postproc.base.arrays import Array

# The usual ratio for 3d ions, which fixes F2 and F4 once J = (F2 + F4) / 14 is given.
F4_OVER_F2 = 0.625
D_ORBITALS = ("xy", "yz", "z2", "xz", "x2-y2")
T2G_ORBITALS = ("xy", "yz", "xz")
WANNIER90_ORDER = ("z2", "xz", "yz", "x2-y2", "xy")
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def real_if_possible(array: Array) -> Array:
    """The array with a real dtype, unless its imaginary part is more than rounding."""
    array = np.asarray(array)
    if np.iscomplexobj(array) and np.abs(array.imag).max(initial=0) > 1e-14 * np.abs(array).max(initial=0):
        return array
    return np.array(array.real, dtype=float)


def with_spin(matrix: Array) -> Array:
    """Orbital matrices [..., a, b] as flavor matrices that treat both spins alike."""
    spread = np.zeros((*matrix.shape[:-2], 2 * matrix.shape[-2], 2 * matrix.shape[-1]), dtype=matrix.dtype)
    spread[..., ::2, ::2] = spread[..., 1::2, 1::2] = matrix
    return spread


def antisymmetrized(tensor: Array) -> Array:
    """U of H = 1/4 U_ijkl d+_i d+_j d_l d_k, from the flavor tensor of H = 1/2 u_ijkl d+_i d+_j d_l d_k."""
    tensor = tensor - tensor.transpose(0, 1, 3, 2)
    return real_if_possible((tensor - tensor.transpose(1, 0, 2, 3)) / 2)


def from_orbital_tensor(tensor: Array) -> Array:
    """The antisymmetrised flavor tensor of an orbital tensor."""
    spread = np.einsum("abcd,su,tv->asbtcudv", tensor, np.eye(2), np.eye(2))
    return antisymmetrized(spread.reshape((2 * len(tensor),) * 4))


def kanamori(orbitals: int, u: float, j: float = 0.0, u_prime: float | None = None) -> Array:
    """The antisymmetrised Kanamori tensor. U' defaults to U - 2J."""
    tensor = np.zeros((orbitals,) * 4)
    a, b = np.nonzero(1 - np.eye(orbitals))
    tensor[a, b, a, b] = u - 2 * j if u_prime is None else u_prime
    tensor[a, b, b, a] = tensor[a, a, b, b] = j
    tensor[np.diag_indices(orbitals, 4)] = u
    return from_orbital_tensor(tensor)


def density_density(orbitals: int, u: float, j: float = 0.0, u_prime: float | None = None) -> Array:
    """The Kanamori tensor without spin flip and pair hopping."""
    i, k, l, m = np.indices((2 * orbitals,) * 4)
    return np.where(((i == l) & (k == m)) | ((i == m) & (k == l)), kanamori(orbitals, u, j, u_prime), 0.0)


def _d_orbitals(names: Sequence[str]) -> Array:
    """Orthonormal traceless matrices Q: orbital a is proportional to r.Q_a.r on the unit sphere."""
    forms = np.zeros((5, 3, 3))
    for orbital, (i, j) in ((0, (0, 1)), (1, (1, 2)), (3, (0, 2))):
        forms[orbital, i, j] = forms[orbital, j, i] = 1
    forms[2], forms[4] = np.diag([-1, -1, 2]), np.diag([1, -1, 0])
    return np.asarray(forms / np.linalg.norm(forms, axis=(1, 2), keepdims=True))[list(map(D_ORBITALS.index, names))]


def slater(f0: float, f2: float, f4: float, names: Sequence[str] = D_ORBITALS) -> Array:
    """The antisymmetrised tensor of a d shell: u_abcd = Sum_k F^k <ab|P_k(cos of the angle between both)|cd>."""
    # This grid on the sphere integrates polynomials up to degree 9 exactly; degree 8 occurs.
    heights, weights = legendre.leggauss(5)
    z, phi = (grid.ravel() for grid in np.meshgrid(heights, np.arange(10) * np.pi / 5, indexing="ij"))
    points = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=1)
    waves = np.einsum("pi,aij,pj->ap", points, _d_orbitals(names), points) * np.sqrt(np.repeat(weights, 10))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    pairs = waves[:, None] * waves[None, :]
    repulsion = legendre.legval(points @ points.T, [f0, 0, f2, 0, f4])
    tensor = np.einsum("acq,bdq->abcd", pairs @ repulsion, pairs)
    tensor = (tensor + tensor.transpose(2, 3, 0, 1)) / 2
    flavor_tensor = from_orbital_tensor(tensor)
    return np.where(np.abs(flavor_tensor) > 1e-13 * np.abs(tensor).max(), flavor_tensor, 0.0)


def slater_integrals(u: float, j: float) -> tuple[float, float, float]:
    """F0, F2 and F4 of a d shell with the mean repulsion u and the exchange j."""
    f2 = 14 * j / (1 + F4_OVER_F2)
    return u, f2, F4_OVER_F2 * f2


def angular_momentum(names: Sequence[str]) -> Array:
    """L as [axis, a, b], projected on the named d orbitals."""
    forms, axes = _d_orbitals(names), np.eye(3)
    on_vectors = -1j * np.cross(axes[:, None], axes[None, :])
    return np.asarray(2 * np.einsum("aij,kil,blj->kab", forms, on_vectors, forms))


def spin_orbit(orbitals: int, names: Sequence[str] | None = None) -> Array:
    """L.S as a flavor matrix, projected on the named d orbitals: by default on all five, or on the three of t2g."""
    momentum = angular_momentum(names or (T2G_ORBITALS if orbitals == len(T2G_ORBITALS) else D_ORBITALS))
    coupling = np.einsum("kab,kst->asbt", momentum, PAULI / 2).reshape(2 * orbitals, 2 * orbitals)
    return np.asarray((coupling + coupling.conj().T) / 2)
