"""Seeded random impurity models, as the dictionaries that `ctqmc.run` takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctqmc.case import read_case
from ctqmc.ed.fock import FockSpace

MEASURE = {"green": {"fermionic": 32}, "two_leg": {"bosonic": 4}}
VERTEX = {"three_leg": {"fermionic": 2, "bosonic": 1}, "four_leg": {"fermionic": 1, "bosonic": 0}}
# Bath levels of each orbital. Past eight spin-orbitals in all, the exact K2 and F would take longer than the sampling.
_LEVELS = {1: [(2,), (3,)], 2: [(1, 1), (1, 1), (2, 0)], 3: [(1, 0, 0)]}
_LEVELS_WITHOUT_VERTEX = {2: [(2, 1), (2, 2)], 3: [(1, 1, 0), (1, 1, 1)]}
_MOST_LINES = 60  # about; the hoppings of a cold model are scaled down to it, so that a run takes seconds
_MIXING_TIMES_BETA = 6.0  # likewise for what mixes the orbitals, so that the sign stays of use


@dataclass(frozen=True)
class RandomModel:
    name: str
    case: dict[str, Any]
    traits: list[str]


def components(orbitals: int) -> list[tuple[int, ...]]:
    """Those that are compared. With several orbitals the second is a pair hopping."""
    return [(0, 0, 1, 1), *([(0, 2, 1, 3), (0, 0, 2, 2)] if orbitals > 1 else [(0, 0, 0, 0)])]


def random_model(seed: int, index: int) -> RandomModel:
    """Every third one lies within 2 / beta of a crossing of the two lowest levels of impurity and bath together."""
    random = np.random.default_rng([seed, index])
    orbitals, beta = int(random.choice([1, 2, 3], p=[0.4, 0.4, 0.2])), float(np.exp(random.uniform(0, np.log(300))))
    is_gapped, is_attractive, is_complex = random.random(3) < [0.5, 0.25, 0.3]
    u = random.uniform(0.5, 5.0) * (-0.6 if is_attractive else 1.0)
    j = random.uniform(0.0, 0.25) * u * (orbitals > 1)
    layouts = _LEVELS[orbitals] + _LEVELS_WITHOUT_VERTEX.get(orbitals, [])
    counts = layouts[random.integers(len(layouts))]
    energies, hoppings = _bath(random, counts, beta, is_gapped=is_gapped)
    levels = np.diag(np.repeat(random.uniform(-0.6, 0.6, orbitals), 2)).astype(complex)
    if is_complex:
        # With one orbital the spins are mixed, and else the orbitals, in the levels and through the bath.
        size, other = min(0.3, _MIXING_TIMES_BETA / beta**1.5), 1 if orbitals == 1 else 2
        for first in range(other):
            levels[first, first + other] = size * np.exp(2j * np.pi * index / 7)
        levels += np.triu(levels, 1).conj().T
        hoppings = hoppings + size * 1j * np.roll(hoppings, other, axis=1) * (np.arange(len(hoppings)) < 2)[:, None]
    half_filling = u / 2 + (orbitals - 1) * (u - 2.5 * j)
    case = {
        "beta": beta,
        "impurity": {
            "orbitals": orbitals,
            "mu": half_filling + random.uniform(-1, 1) * (0.3 + 0.6 * max(half_filling, 0)),
            "levels": [[str(entry) for entry in row] for row in levels.tolist()],
        },
        "interaction": {"type": "kanamori", "u": u, "j": j},
        "bath": {"energies": energies.tolist(), "hoppings": [[str(v) for v in row] for row in hoppings.tolist()]},
        "measure": MEASURE | (VERTEX if counts in _LEVELS[orbitals] else {}),
    }
    if orbitals > 1:
        case["measure"]["components"] = components(orbitals)
    crossing = _crossing(case) if index % 3 == 0 else None
    if at_crossing := crossing is not None:
        case["impurity"]["mu"] = crossing + random.uniform(-2, 2) / beta
    named = {"gapped": is_gapped, "attractive": is_attractive, "complex": is_complex, "at a crossing": at_crossing}
    traits = [f"{orbitals} orbital{'s' * (orbitals > 1)}", f"beta {beta:.3g}", *(k for k, v in named.items() if v)]
    return RandomModel(f"{seed}:{index}", case, traits)


def _bath(random: np.random.Generator, counts: tuple[int, ...], beta: float, *, is_gapped: bool) -> tuple[Any, Any]:
    """By flavor. A metallic one has a level within the temperature of zero for each orbital."""
    energies, rows = [], []
    for orbital, count in enumerate(counts):
        side = random.choice([-1, 1])
        for level in range(count):
            is_soft = level == 0 and not is_gapped
            energy = random.uniform(-1, 1) * min(1, 2 / beta) if is_soft else random.uniform(0.3, 1.5)
            energies += [energy * side * (-1) ** level] * 2
            hopping = random.uniform(0.2, 0.7) * (min(1, np.sqrt(10 / beta)) if is_soft else 1)
            rows += list(hopping * np.eye(2 * len(counts))[2 * orbital : 2 * orbital + 2])
    hoppings = np.array(rows)
    lines = beta * (hoppings**2).sum() / 2
    return np.array(energies), hoppings * min(1, np.sqrt(_MOST_LINES / lines))


def _crossing(case: dict[str, Any]) -> float | None:
    """The mu nearest to the case's at which the number of electrons in the ground state changes, if any is near."""
    fock = FockSpace(read_case(case).model())
    states = np.arange(fock.size)
    electrons, on_impurity = np.bitwise_count(states), np.bitwise_count(states & ((1 << fock.model.flavors) - 1))
    blocks = [(fock.hamiltonian[block][:, block].toarray(), block) for block in fock.blocks]

    def ground_electrons(change: float) -> int:
        lowest = []
        for matrix, block in blocks:
            for count in np.unique(electrons[block]):
                kept = electrons[block] == count
                shifted = matrix[np.ix_(kept, kept)] - change * np.diag(on_impurity[block][kept])
                lowest.append((np.linalg.eigvalsh(shifted)[0], count))
        return int(min(lowest)[1])

    present, near = ground_electrons(0.0), 0.0
    changes = (change for step in range(1, 60) for change in (0.4 * step, -0.4 * step))
    if (far := next((change for change in changes if ground_electrons(change) != present), None)) is None:
        return None
    while abs(far - near) * case["beta"] > 0.3:
        middle = (near + far) / 2
        near, far = (middle, far) if ground_electrons(middle) == present else (near, middle)
    return float(case["impurity"]["mu"] + far)
