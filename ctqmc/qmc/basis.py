"""One-particle bases to sample in, and the way back to the user's. The user's d_i is Sum_a W_ia d'_a."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import product

import numpy as np

from ..impurity.interaction import real_if_possible
from ..impurity.model import Model
from ..impurity.symmetry import connected_flavors, hybridized_pairs, without_rounding_noise
from ..postproc.base.arrays import Array, Component
from ..postproc.data.rotation import rotated_interaction
from .local_space import FockSpace, Matrix


def has_diagonal_bath(model: Model) -> bool:
    return not hybridized_pairs(model)[~np.eye(model.flavors, dtype=bool)].any()


def candidate_rotations(model: Model) -> list[Array]:
    """The eigenvectors of the slow part of Delta, of its total weight, and of the levels."""
    if has_diagonal_bath(model):
        return []
    start, middle, end = model.bath.delta_tau(model.beta * np.array([0.0, 0.5, 1.0]))
    slow, weight, levels = (m / (np.abs(m).max() or 1.0) for m in (middle, start + end, model.levels))
    # The small admixtures lift degeneracies, so that matrices which commute become diagonal together.
    mixtures = [slow + 0.0137 * weight + 0.0071 * levels, weight + 0.0137 * levels, levels + 0.0137 * slow]
    return [_eigenvectors(without_rounding_noise(mixture)) for mixture in mixtures]


def _eigenvectors(matrix: Array) -> Array:
    """Within each set of connected flavors, so that spin stays a good label where it is one."""
    vectors = np.zeros_like(matrix)
    for group in np.unique(connected_flavors(matrix != 0), axis=0):
        block = np.linalg.eigh(matrix[np.ix_(group, group)]).eigenvectors
        leading = block[np.argmax(np.abs(block) > 0.5 * np.abs(block).max(axis=0), axis=0), np.arange(len(block))]
        vectors[np.ix_(group, group)] = block * (np.abs(leading) / leading)
    return real_if_possible(without_rounding_noise(vectors))


def rotate(model: Model, rotation: Array | None) -> Model:
    if rotation is None:
        return model
    back = rotation.conj().T
    levels, interaction = back @ model.levels @ rotation, rotated_interaction(model.interaction, back)
    return Model(model.beta, real_if_possible(levels), real_if_possible(interaction), model.bath.rotated(rotation))


def components_within(components: Iterable[Component], rotation: Array) -> Iterator[Component]:
    """Those of the sampling basis that make up these of the user's."""
    for component in components:
        yield from product(*(np.flatnonzero(rotation[flavor]).tolist() for flavor in component))


def user_annihilators(fock: FockSpace, rotation: Array | None) -> list[Matrix]:
    """The user's d_i on the Fock space of the sampling basis."""
    own = [fock.operator("d", (flavor,)) for flavor in range(fock.flavors)]
    if rotation is None:
        return own
    return [reduce(lambda a, b: a + b, (row[a] * own[a] for a in np.flatnonzero(row))) for row in rotation]
