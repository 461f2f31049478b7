"""Which sites are the same up to a change of basis, and that change.

Two sites are equivalent if one unitary matrix takes the interaction of one into that of the other, and likewise every
local matrix that DMFT can come upon. A few iterations with a made-up self-energy stand for all of those.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, permutations, product
from typing import NamedTuple

import numpy as np

from ..impurity.interaction import real_if_possible, with_spin
from ..postproc.base.arrays import Array, hermitian_parts
from ..postproc.data.cell import Cell, block_diagonal, rotated
from .cell_sum import CellSum
from .lattices import Lattice

_HEIGHTS = np.array([0.1, 0.3, 1.0])  # of the frequencies that are tried, over the bandwidth
_ROUNDS = 2  # the second tells sites apart whose neighbours differ only in their interaction
_MOST_STARTS = 24  # of the fit. That many relabellings leave no rotation of three orbitals more than 63 degrees away


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Of one site."""

    interaction: Array
    probes: Array  # Hermitian matrices, in units of energy
    green: Array  # the local one without interaction, at the first Matsubara frequency


def surroundings(
    lattice: Lattice, cell: Cell, interactions: Sequence[Array], start: Array, z: complex, width: float
) -> list[Surroundings]:
    """`interactions` are by site, and z is mu plus the first frequency."""
    k_sum, size, random = CellSum(lattice), len(cell.levels), np.random.default_rng(0)
    local = cell.blocks(lattice.local_levels[:size, :size] + cell.levels)
    probes = [[level - z.real * np.eye(len(level)), own] for level, own in zip(local, cell.blocks(start), strict=True)]
    points, sigma = z.real + 1j * width * _HEIGHTS, start
    strongest = max(np.abs(interaction).max() for interaction in interactions) or 1.0
    for _ in range(_ROUNDS):
        greens = cell.blocks(k_sum(points, np.tile(cell.levels + sigma, (len(points), 1, 1))).green)
        for found, green, level, own in zip(probes, greens, local, cell.blocks(sigma), strict=True):
            delta = points[:, None, None] * np.eye(len(level)) - level - own - np.linalg.inv(green)
            found.extend(np.concatenate(hermitian_parts(delta)))
        amounts = random.uniform(-0.2, 0.2, len(probes[0]))
        mixtures = [np.tensordot(amounts, found, axes=1) + width / 16 * np.eye(len(found[0])) for found in probes]
        fields = [np.einsum("ikjl,lk->ij", u, m) / strongest for u, m in zip(interactions, mixtures, strict=True)]
        sigma = block_diagonal(mixtures) + block_diagonal(fields)
    greens = cell.blocks(k_sum(np.array([z]), (cell.levels + start)[None]).green[0])
    return [Surroundings(u, np.array(found), g) for u, found, g in zip(interactions, probes, greens, strict=True)]


class Match(NamedTuple):
    rotation: Array  # W in d_site = W d_model
    distance: float  # the largest difference of the probes
    mismatch: float  # that of the local G, over its largest entry


def may_be_equivalent(model: Surroundings, site: Surroundings, tolerance: float) -> bool:
    """No rotation changes the eigenvalues."""
    if model.probes.shape != site.probes.shape:
        return False
    distance = np.abs(np.linalg.eigvalsh(model.probes) - np.linalg.eigvalsh(site.probes)).max()
    return bool(distance <= tolerance * len(site.green))


def least_mismatch(model: Surroundings, site: Surroundings) -> float:
    """Of the local G under any rotation, about."""
    if model.green.shape != site.green.shape:
        return np.inf
    ours, theirs = (np.linalg.eigvalsh(hermitian_parts(one.green)) for one in (model, site))
    return float(np.abs(ours - theirs).max() / np.abs(model.green).max())


def best_match(model: Surroundings, site: Surroundings, tolerance: float, tries: int = _MOST_STARTS) -> Match | None:
    """Among the rotations that take one interaction into the other; None if no relabelling of the orbitals does.

    The fit starts from so many relabellings in turn, until one leads to within the tolerance.
    """
    if model.probes.shape != site.probes.shape:
        return None

    def judged(rotation: Array) -> Match:
        distance = np.abs(rotated(model.probes, rotation) - site.probes).max()
        mismatch = np.abs(rotated(model.green, rotation) - site.green).max() / np.abs(model.green).max()
        return Match(rotation, float(distance), float(mismatch))

    best = None
    for start in islice(_relabellings(model, site, tolerance), tries):
        if (best := best or judged(start)).distance <= tolerance or not len(generators := _generators(model, site)):
            break
        found = judged(_fitted(model.probes, site.probes, start, generators))
        best = found if found.mismatch < 0.999 * best.mismatch or found.distance <= tolerance else best
    return best


@cache
def _signed_permutations(orbitals: int) -> Array:
    """As matrices over flavors, without and then with a flip of the spins. The unit matrix is the first."""
    choices = product(permutations(np.eye(orbitals)), product((1, -1), repeat=orbitals - 1))
    matrices = np.array([np.array(rows) * (1, *signs) for rows, signs in choices])
    return np.asarray(np.concatenate([with_spin(matrices), np.kron(matrices, [[0.0, -1.0], [1.0, 0.0]])]) + 0.0)


def _relabellings(model: Surroundings, site: Surroundings, tolerance: float) -> Iterator[Array]:
    """Those that respect the interactions, the closest first. Of equally close ones, the plainest comes first."""
    candidates = _signed_permutations(len(model.green) // 2)
    if not _depends_on_spin(model, site):
        candidates = candidates[: len(candidates) // 2]
    sources, signs = np.abs(candidates).argmax(axis=2), candidates.sum(axis=2)
    distances = np.zeros(len(candidates))
    for ours, theirs in zip(model.probes, site.probes, strict=True):
        images = ours[sources[:, :, None], sources[:, None]] * signs[:, :, None] * signs[:, None]
        distances = np.maximum(distances, np.abs(images - theirs).max(axis=(1, 2)))
    for index in np.argsort(np.maximum(distances, tolerance), kind="stable"):
        pair_signs = np.outer(signs[index], signs[index])
        image = model.interaction[np.ix_(*[sources[index]] * 4)] * np.multiply.outer(pair_signs, pair_signs)
        if np.abs(image - site.interaction).max() <= 1e-10 * np.abs(image).max():
            yield candidates[index]


def _depends_on_spin(*sites: Surroundings) -> bool:
    return any(
        np.abs(with_spin(s.probes[:, ::2, ::2]) - s.probes).max() > 1e-13 * np.abs(s.probes).max() for s in sites
    )


def _generators(model: Surroundings, site: Surroundings) -> Array:
    """Anti-Hermitian matrices that leave the interaction alone. They mix spins or are complex only if the sites do."""
    probes = np.concatenate([model.probes, site.probes])
    mixes_spins = probes[:, ::2, 1::2].any()
    size = len(model.green) // (1 if mixes_spins else 2)
    units = np.eye(size**2).reshape(size, size, size, size)
    basis = [units[i, j] - units[j, i] for i in range(size) for j in range(i)]
    if np.iscomplexobj(real_if_possible(probes)):
        basis += [1j * (units[i, j] + units[j, i]) for i in range(size) for j in range(i + 1)]
    if not basis:
        return np.zeros(0)
    matrices, u = np.array(basis) if mixes_spins else with_spin(np.array(basis)), model.interaction
    # The commutator with U, which is antisymmetric in each pair of its indices.
    left, right = np.einsum("gia,ajkl->gijkl", matrices, u), np.einsum("ijal,gak->gijkl", u, matrices)
    changes = left - left.swapaxes(1, 2) - right + right.swapaxes(3, 4)
    flat = changes.reshape(len(basis), -1).astype(complex).view(float) / (np.abs(u).max() or 1.0)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    return np.asarray(np.tensordot(vectors[:, values < 1e-8].T, matrices, axes=1))


def _fitted(source: Array, target: Array, start: Array, generators: Array) -> Array:
    from scipy.linalg import expm
    from scipy.optimize import least_squares

    def rotation(angles: Array) -> Array:
        return np.asarray(start @ expm(np.tensordot(angles, generators, axes=1)))

    def residuals(angles: Array) -> Array:
        differences = (rotated(source, rotation(angles)) - target) / np.abs(target).max()
        return np.asarray(differences, dtype=complex).ravel().view(float)

    found = rotation(least_squares(residuals, np.zeros(len(generators)), xtol=1e-15, ftol=1e-12, gtol=1e-15).x)
    return real_if_possible(np.where(np.abs(found) > 1e-12, found, 0.0))
