"""Which entries of the local matrices vanish or agree, so that they can be made to do so exactly.

Rounding in a file, or noise in a self-energy, would otherwise hide the symmetry of the lattice from the solver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..postproc.base.arrays import Array, hermitian_parts

ROUNDING = 1e-12
Probes: TypeAlias = list[tuple[Array, float]]  # Hermitian matrices, each with its tolerance


@dataclass(frozen=True, eq=False)
class Pattern:
    """The real and imaginary parts of the entries of a Hermitian matrix, as signs times a few parameters."""

    classes: Array  # [part, i, j]: the parameter
    signs: Array  # [part, i, j]: 1, -1, or 0 where that part vanishes

    @classmethod
    def of(cls, probes: Iterable[tuple[Array, float]]) -> Pattern:
        """What Hermitian matrices have in common, each within its own tolerance."""
        scaled = np.array([[matrix.real / limit, matrix.imag / limit] for matrix, limit in probes if limit > 0])
        entries = scaled.reshape(len(scaled), -1).T
        classes, signs = np.zeros(len(entries), dtype=int), np.zeros(len(entries))
        for entry in np.flatnonzero(np.abs(entries).max(axis=1) > 1):
            if not signs[entry]:
                parameter = len(np.unique(classes[signs != 0]))
                for sign in (1, -1):
                    alike = (np.abs(entries - sign * entries[entry]).max(axis=1) <= 1) & (signs == 0)
                    classes[alike], signs[alike] = parameter, sign
        return cls(classes.reshape(scaled.shape[1:]), signs.reshape(scaled.shape[1:]))

    @property
    def parameters(self) -> int:
        return int(self.classes.max()) + 1

    def entries(self) -> list[tuple[int, int]]:
        """The entries that do not vanish."""
        return [(int(i), int(j)) for i, j in np.argwhere(self.signs.any(axis=0))]

    def _matrices(self, parameters: Array) -> Array:
        parts = parameters[..., self.classes] * self.signs
        return np.asarray(parts[..., 0, :, :] + 1j * parts[..., 1, :, :])

    def project_hermitian(self, matrices: Array) -> Array:
        members = (self.classes[..., None] == np.arange(self.parameters)) * self.signs[..., None]
        parts = np.stack([matrices.real, matrices.imag], axis=-3)
        return self._matrices(np.tensordot(parts, members, axes=3) / np.abs(members).sum(axis=(0, 1, 2)))

    def project(self, matrices: Array) -> Array:
        """The nearest functions of frequency, as [..., i, j], that follow the pattern exactly."""
        even, odd = map(self.project_hermitian, hermitian_parts(matrices))
        return np.asarray(even + 1j * odd)

    def generic(self, random: np.random.Generator) -> Array:
        return self._matrices(random.uniform(-1, 1, self.parameters))


def closed_patterns(
    fixed: Sequence[Sequence[Array]],
    interactions: Sequence[Array],
    lattice_probes: Callable[[list[Array]], list[Probes]],
) -> list[Pattern]:
    """For each impurity, the narrowest pattern that holds its `fixed` matrices, and that nothing leads out of.

    `lattice_probes` gives the local matrices of the lattice under static self-energies of order 1.
    """
    random = np.random.default_rng(0)
    probes = [[_exact(matrix, np.abs(matrix).max()) for matrix in (np.eye(len(own[0])), *own)] for own in fixed]
    patterns = list(map(Pattern.of, probes))
    while True:
        particles = []
        for found, pattern, interaction in zip(probes, patterns, interactions, strict=True):
            particles.append(pattern.generic(random))
            found += _interaction_probes(interaction, particles[-1], pattern.generic(random))
        for found, more in zip(probes, lattice_probes(particles), strict=True):
            found += more
        wider = list(map(Pattern.of, probes))
        if all(new.parameters <= old.parameters for new, old in zip(wider, patterns, strict=True)):
            return wider
        patterns = wider


def _exact(matrix: Array, size: float) -> tuple[Array, float]:
    return hermitian_parts(matrix)[0], ROUNDING * size


def _interaction_probes(interaction: Array, particle: Array, hole: Array) -> Probes:
    strength = float(np.abs(interaction).max())
    first_order = np.einsum("ikjl,lk->ij", interaction, particle)
    dressed = np.einsum("iabc,bB,cC,Aa->iABC", interaction, particle, particle, hole, optimize=True)
    second_order = np.einsum("iabc,jabc->ij", dressed, interaction.conj())
    return [
        _exact(particle @ particle, 1),
        _exact(first_order, 10 * strength),
        _exact(second_order, 1000 * strength**2),
    ]
