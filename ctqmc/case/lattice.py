"""The table [lattice]."""

from __future__ import annotations

import math

import numpy as np

from ..lattice import BetheLattice, Lattice, TightBindingLattice
from ..lattice.files import MAX_BANDS, MAX_HOPPING_RANGE, site_lines
from ..postproc.base.arrays import Array
from .lattice_files import read_lattice_file
from .orbital_names import FoundNames
from .section import HERMITIAN_TOLERANCE, Section
from .spin_order import bands_in, read_spin_order, spin_fastest

_OWN_KEYS = {
    "bethe": ("t",),
    "square": ("t", "k_points"),
    "cubic": ("t", "k_points"),
    "hoppings": ("hoppings", "k_points", "spin_order", "symmetry_tolerance"),
    "file": ("file", "wsvec", "k_points", "spin_order", "symmetry_tolerance"),
}
_COMMON_KEYS = ("type", "neel", "positions")
KEYS = (*_COMMON_KEYS, *dict.fromkeys(key for keys in _OWN_KEYS.values() for key in keys))

EXACT_TOLERANCE, FILE_TOLERANCE = 1e-10, 1e-4
MAX_GRID_ENTRIES = 1 << 24
# By dimension: the fewest points a side, and the most for one orbital and for several.
_DEFAULT_SIDES = {1: (64, 4096, 4096), 2: (32, 256, 128), 3: (16, 48, 20)}

# A larger cell has a smaller zone. Past this size, its default grid holds about as many entries as six bands on 20^3.
_LARGE_CELL, _LARGE_CELL_ENTRIES = 10, 288_000


def read_lattice(section: Section, orbitals: int | None, beta: float, fewest: int = 1) -> tuple[Lattice, FoundNames]:
    """The lattice, and what its files tell of the orbitals. For a cell `orbitals` is None, and it names `fewest`."""
    kind = section.choice("type", _OWN_KEYS)
    homes = {key: f'with type = "{name}"' for name in reversed(_OWN_KEYS) for key in _OWN_KEYS[name]}
    section.allow((*_COMMON_KEYS, *_OWN_KEYS[kind]), homes)
    tolerance = section.positive("symmetry_tolerance", FILE_TOLERANCE if kind == "file" else EXACT_TOLERANCE)
    if not 1e-12 <= tolerance <= 0.1:
        raise section.error("symmetry_tolerance", "must lie between 1e-12 and 0.1")
    names = FoundNames()
    if kind == "bethe":
        t = _read_t(section, orbitals, fewest)
        # The error of the quadrature falls as exp(-points * nu_0 / t).
        return BetheLattice(len(t), tolerance, t, int(np.clip(10 * beta * np.abs(t).max(), 64, 1 << 16))), names
    if kind == "file":
        content, names = read_lattice_file(section, orbitals, tolerance)
        if isinstance(content, Lattice):
            return content, names
        vectors, hoppings = content
    elif kind == "hoppings":
        vectors, hoppings = _read_hoppings(section, orbitals, fewest)
        order = read_spin_order(section, hoppings, bands_in(section, hoppings.shape[1], orbitals), None)
        hoppings = spin_fastest(hoppings, order)
    else:
        steps = np.eye(3, dtype=int)[: 2 if kind == "square" else 3]
        vectors = np.concatenate([steps, -steps])
        hoppings = np.tile(-np.diag(_read_t(section, orbitals, fewest)), (len(vectors), 1, 1))
    grid = _grid(section, vectors, hoppings, beta)
    bands = bands_in(section, hoppings.shape[1], orbitals)
    return TightBindingLattice(bands, tolerance, vectors, hoppings, grid, np.zeros(3)), names


def _read_t(section: Section, orbitals: int | None, fewest: int) -> Array:
    t = section.array("t")
    orbitals = orbitals or min(t.size if t.ndim else fewest, MAX_BANDS) or 1
    if t.shape not in ((), (orbitals,)) or np.iscomplexobj(t):
        raise section.error("t", f"must be a real number, or a list of {orbitals} (one per orbital)")
    return np.array(np.broadcast_to(t, orbitals))


def _read_hoppings(section: Section, orbitals: int | None, fewest: int) -> tuple[Array, Array]:
    spins = 2 if "spin_order" in section else 1
    given: dict[tuple[int, ...], complex] = {}
    for row in section.rows("hoppings", 6, "[R1, R2, R3, a, b, value]"):
        vector = (section.whole("hoppings", step, -MAX_HOPPING_RANGE, MAX_HOPPING_RANGE) for step in row[:3])
        entry = (*vector, *(section.whole("hoppings", index, 0, spins * MAX_BANDS - 1) for index in row[3:5]))
        if entry in given:
            raise section.error("hoppings", f"lists {list(entry)} twice. Keep one")
        given[entry] = section.scalar("hoppings", row[5])
    listed = 1 + max(max(entry[3:]) for entry in given)
    size = spins * orbitals if orbitals else spins * -(-max(listed, fewest if spins == 1 else 0) // spins)
    if orbitals and listed > size:
        mend = site_lines(-(-listed // spins), orbitals)
        raise section.error("hoppings", f"holds {listed - 1}. Give a whole number from 0 to {size - 1}. {mend}")
    largest = max(map(abs, given.values()))
    matrices: dict[tuple[int, ...], Array] = {}
    for (x, y, z, a, b), value in given.items():
        partner = given.get((-x, -y, -z, b, a), value.conjugate()).conjugate()
        if abs(partner - value) > HERMITIAN_TOLERANCE * largest:
            raise section.error(
                "hoppings", f"is not Hermitian: {[x, y, z, a, b]} must be the conjugate of {[-x, -y, -z, b, a]}"
            )
        mean = (value + partner) / 2
        matrices.setdefault((x, y, z), np.zeros((size, size), dtype=complex))[a, b] = mean
        matrices.setdefault((-x, -y, -z), np.zeros((size, size), dtype=complex))[b, a] = mean.conjugate()
    return np.array(list(matrices)), np.array(list(matrices.values()))


def _grid(section: Section, vectors: Array, hoppings: Array, beta: float) -> Array:
    # An upper bound on the velocity along each axis; the error of the sum falls as exp(-side * nu_0 / velocity).
    velocity = np.abs(vectors).T @ np.abs(hoppings).sum(axis=2).max(axis=1)
    dispersive = velocity > 0
    if "k_points" not in section:
        fewest, *most = _DEFAULT_SIDES[max(1, int(dispersive.sum()))]
        side = np.clip(4 * math.ceil(4 * velocity.max() * beta / np.pi), fewest, most[hoppings.shape[1] > 1])
        if (size := hoppings.shape[1]) > _LARGE_CELL:
            affordable = (_LARGE_CELL_ENTRIES / size**2) ** (1 / max(1, dispersive.sum()))
            side = min(side, max(fewest // 2, 2 * int(affordable / 2)))
        return np.where(dispersive, side, 1)
    given = section["k_points"]
    if not isinstance(given, list):
        grid = np.where(dispersive, section.integer("k_points", 2, 1 << 16), 1)
    elif len(given) == 3 or (0 < len(given) < 3 and not dispersive[len(given) :].any()):
        grid = np.array([section.whole("k_points", side, 1, 1 << 16) for side in [*given, 1, 1][:3]])
    else:
        raise section.error("k_points", "must be the number of points a side, or a list of one for each axis")
    if (points := math.prod(grid.tolist())) * hoppings[0].size > MAX_GRID_ENTRIES:
        most_points = MAX_GRID_ENTRIES // hoppings[0].size
        raise section.error("k_points", f"counts points a side and makes {points} in all. At most {most_points} fit")
    return grid
