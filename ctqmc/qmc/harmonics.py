"""Complex harmonics: bases whose flavors have an angular momentum about one axis, and in which the model is real.

Real harmonics hide its conservation, so their blocks are large. It shows once two orbitals become (a +- i b) / sqrt 2.
The pairs are searched for, so neither the order of the user's orbitals nor their signs matter.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..impurity.interaction import real_if_possible, with_spin
from ..impurity.model import Model
from ..impurity.symmetry import Symmetry, hybridized_pairs, without_rounding_noise
from ..postproc.base.arrays import Array, occupations_of
from .basis import rotate

# A third of a turn about the diagonal of the cube, on a spin: it takes the z axis to x, and x to y.
_NEXT_AXIS = np.array([[1 - 1j, -1 - 1j], [1 - 1j, 1 + 1j]]) / 2
_COMPLEX_COST = 4  # of multiplying complex matrices, over real ones


def complex_harmonics(model: Model) -> Array | None:
    """The rotation whose blocks are the cheapest to multiply; None if that is the user's basis."""
    orbitals, occupations = model.flavors // 2, occupations_of(model.flavors)
    # Each pair of flavors must keep its meaning for `Symmetry`: two spins if spin is conserved, else a Kramers pair.
    spreads: list[Callable[[Array], Array]] = [with_spin]
    if _mixes_spins(model):
        spreads = [partial(_with_kramers_partners, axis) for axis in range(3)]
    least, best = np.inf, np.eye(model.flavors)
    for spread, pairs in itertools.product(spreads, sorted(_pairings(tuple(range(orbitals))), key=len)):
        vectors = _paired(orbitals, pairs)
        symmetry = Symmetry(rotate(model, spread(vectors)), enabled=False)
        work = (np.unique(symmetry.charges(occupations), axis=0, return_counts=True)[1] ** 3).sum()
        if work >= least:
            continue
        choices = (spread(vectors * phases) for phases in itertools.product((1, 1j), repeat=orbitals))
        back = spread(vectors).conj().T
        real = next((choice for choice in choices if symmetry.is_real_with(np.diagonal(back @ choice))), None)
        if real is not None:
            least, best = work, real
        elif _COMPLEX_COST * work < least:
            least, best = _COMPLEX_COST * work, spread(vectors)
    return None if np.array_equal(best, np.eye(model.flavors)) else real_if_possible(best)


def _mixes_spins(model: Model) -> bool:
    coupled = hybridized_pairs(model) | (without_rounding_noise(model.levels) != 0)
    return bool(coupled[::2, 1::2].any())


def _pairings(orbitals: tuple[int, ...]) -> Iterator[list[tuple[int, int]]]:
    """Every set of disjoint pairs, the empty one first."""
    if not orbitals:
        yield []
        return
    first, rest = orbitals[0], orbitals[1:]
    yield from _pairings(rest)
    for other in rest:
        for pairs in _pairings(tuple(orbital for orbital in rest if orbital != other)):
            yield [(first, other), *pairs]


def _paired(orbitals: int, pairs: list[tuple[int, int]]) -> Array:
    vectors = np.eye(orbitals, dtype=complex)
    for pair in pairs:
        vectors[np.ix_(pair, pair)] = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
    return vectors


def _with_kramers_partners(axis: int, vectors: Array) -> Array:
    """Each orbital with its spin along z, x or y, followed by that state reversed in time."""
    spread = with_spin(vectors)
    spread[1::2, 1::2] = vectors.conj()
    return np.asarray(np.kron(np.eye(len(vectors)), np.linalg.matrix_power(_NEXT_AXIS, axis)) @ spread)
