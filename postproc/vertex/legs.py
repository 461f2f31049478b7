"""The four legs of a two-particle function: their frequencies in each notation, and matrices that act on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from ..base.arrays import Array, Component
from ..statistics.jackknife import Sampled, scaled, total
from .one_particle import OneParticle

Fetch: TypeAlias = Callable[[Component], Sampled]
Legs: TypeAlias = tuple[Array, Array, Array, Array]

CHANNELS = ("ph", "ph_bar", "pp")


def leg_indices(notation: str, n: Array, n2: Array, m: Array) -> Legs:
    if notation == "ph":
        return n, n - m, n2 - m, n2
    if notation == "ph_bar":
        return n, n2, n2 - m, n - m
    return n, m - n2 - 1, m - n - 1, n2


def transfers(legs: Legs) -> tuple[Array, Array, Array]:
    """The bosonic index of the ph, ph_bar and pp channel."""
    return legs[0] - legs[1], legs[0] - legs[3], legs[0] + legs[2] + 1


def is_forbidden(legs: Legs, component: Component) -> Array:
    """Where two annihilators or two creators have the same flavor and frequency, so that the vertex is zero."""
    annihilators, creators = ((legs[i] == legs[i + 2]) & (component[i] == component[i + 2]) for i in (0, 1))
    return np.asarray(annihilators | creators)


def replaced(component: Component, positions: Sequence[int], flavors: Sequence[int]) -> Component:
    changed = list(component)
    for position, flavor in zip(positions, flavors, strict=True):
        changed[position] = int(flavor)
    return tuple(changed)


def leg_factor(one: OneParticle, name: str, position: int, outer: int, inner: int, n: Array) -> Array:
    """Annihilators, the even legs, take a matrix from the left, and creators from the right."""
    creator = position % 2 == 1
    if name in ("insertion", "amputation"):
        name += " creator" if creator else " annihilator"
    return one.element(name, inner, outer, n) if creator else one.element(name, outer, inner, n)


def dress(one: OneParticle, name: str, legs: Mapping[int, Array], fetch: Fetch, component: Component) -> Sampled:
    """Multiply each of the legs {position: Matsubara indices} by the one-particle matrix `name`."""
    factor = cache(lambda at, inner: leg_factor(one, name, at, component[at], inner, legs[at]))
    for position in reversed(list(legs)):
        fetch = partial(_through_leg, position, one.partners[component[position]], factor, fetch)
    return fetch(component)


def _through_leg(
    position: int, partners: list[int], factor: Callable[[int, int], Array], fetch: Fetch, component: Component
) -> Sampled:
    found = ((inner, fetch((*component[:position], inner, *component[position + 1 :]))) for inner in partners)
    return total(values * factor(position, inner) for inner, values in found if values is not None)


def contract(matrix: Array, positions: tuple[int, int], fetch: Fetch, component: Component) -> Sampled:
    """Multiply a pair of legs by matrix[a, b, i, j], where (a, b) is the outer pair."""
    row = matrix[component[positions[0]], component[positions[1]]]
    return total(
        scaled(row[tuple(pair)], fetch(replaced(component, positions, pair))) for pair in np.argwhere(row).tolist()
    )


def bare_vertex(interaction: Array, component: Component) -> Sampled:
    a, b, c, d = component
    value = interaction[a, c, b, d]
    return np.full((1, 1), value, dtype=complex) if value else None


def pairing(one: OneParticle, name: str, first: Component, n: Array, second: Component, n2: Array) -> Sampled:
    """The product of two elements of a one-particle function."""
    if first[1] not in one.partners[first[0]] or second[1] not in one.partners[second[0]]:
        return None
    return np.asarray(one.element(name, first[0], first[1], n) * one.element(name, second[0], second[1], n2))
