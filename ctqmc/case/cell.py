"""From the sites of a case to its crystal: which of them are solved, and their double counting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..lattice import Lattice
from ..lattice.crystal import Crystal, arranged, rough
from ..lattice.double_counting import FORMULAS, double_counting
from ..lattice.equivalent_sites import Match, Surroundings, best_match, least_mismatch, may_be_equivalent, surroundings
from ..lattice.free_bands import FreeBands
from ..postproc.base.arrays import Array
from ..postproc.data.cell import Cell, block_diagonal
from .section import Section
from .sites import Site, read_positions

# Of the local G. Sites that differ by less are pointed out, and `same_as` warns of those that differ by more.
_ROUGHLY_ALIKE = 0.25


def build_crystal(
    sites: list[Site],
    tables: Mapping[str, Section],
    lattice: Lattice,
    beta: float,
    mu: float | None,
    filling: float | None,
) -> Crystal:
    """`filling` is that of the lattice's own cell, and None at a fixed mu."""
    apart = _all_apart(sites, tables["lattice"], lattice)
    formula = _read_double_counting(tables["dmft"], apart.cell)
    energies, shares = apart.free_bands(with_sites=formula in FORMULAS)
    bands = FreeBands(energies, lattice.weights, beta)
    free_mu = (mu or 0.0) if filling is None else bands.mu(filling * apart.cell.copies)
    cell = _with_equivalences(sites, apart, free_mu + 1j * np.pi / beta) if len(sites) > 1 else apart.cell
    interactions = tuple(sites[members[0]].interaction for members in cell.members)
    if isinstance(formula, str):
        electrons = np.einsum("ksb,kb->s", shares, bands.occupations(free_mu))
        means = [electrons[members].mean() for members in cell.members]
        # Rounded, so that another machine finds the same and can resume or merge.
        shifts = np.round([double_counting(formula, *own) for own in zip(interactions, means, strict=True)], 9)
        listed = ", ".join(f"{means[index]:.4f}" for index in cell.impurities)
        tables["dmft"].remarks.notes.append(
            f'the double counting is "{formula}", for the bands\' own fillings: {listed}'
        )
    else:
        shifts = np.full(len(interactions), formula)
    shifts = shifts[cell.impurities]
    cell = replace(cell, double_counting=shifts, levels=cell.levels - np.diag(np.repeat(shifts, 2 * cell.orbitals)))
    tables["dmft"].remarks.notes.extend(cell.describe())
    return Crystal(apart.lattice, cell, interactions, apart.start)


def _all_apart(sites: list[Site], table: Section, lattice: Lattice) -> Crystal:
    """With each site an impurity of its own, and no double counting."""
    copies = 2 if table.flag("neel", False) else 1
    correlated, levels = np.concatenate([site.bands for site in sites]), block_diagonal([site.levels for site in sites])
    cell = Cell(
        bands=np.append(correlated, np.setdiff1d(np.arange(copies * lattice.orbitals), correlated)),
        orbitals=np.array([len(site.bands) for site in sites]),
        impurities=np.arange(len(sites)),
        rotation=np.eye(len(levels)),
        levels=levels,
        double_counting=np.zeros(len(sites)),
        mismatches=np.zeros(len(sites)),
        positions=np.tile(read_positions(sites, table, lattice.orbitals), (copies, 1)),
        copies=copies,
    )
    start = block_diagonal([site.start for site in sites])
    return Crystal(arranged(lattice, cell), cell, tuple(site.interaction for site in sites), start)


def _read_double_counting(dmft: Section, cell: Cell) -> str | float:
    key = "double_counting"
    if key not in dmft:
        return "fll" if cell.uncorrelated else 0.0
    if not (isinstance(dmft[key], str) and dmft[key].strip()[:1].isalpha()):
        return dmft.number(key)
    name = dmft.choice(key, (*FORMULAS, "none"))
    return 0.0 if name == "none" else name


def _with_equivalences(sites: list[Site], apart: Crystal, z: complex) -> Cell:
    width = apart.bandwidth or 1.0
    seen = surroundings(rough(apart.lattice), apart.cell, apart.interactions, apart.start, z, width)
    tolerance = apart.lattice.symmetry_tolerance * width + 1e-13 * abs(z)
    exact = _exact_classes(seen, tolerance)
    classes = exact.copy()
    for index, site in enumerate(sites):
        if site.same_as is not None:
            pair = classes[[index, site.same_as]]
            classes[classes == pair.max()] = pair.min()
    matches = []
    for index, first in enumerate(classes.tolist()):
        if (match := best_match(seen[first], seen[index], tolerance)) is None:
            blamed = next(sites[one] for one in np.flatnonzero(classes == first) if sites[one].same_as is not None)
            raise blamed.section.error("same_as", f"joins the sites {first} and {index}, but their interactions differ")
        matches.append(match if exact[index] != first else match._replace(mismatch=0.0))
    _remark_on_near_misses(sites, seen, classes, matches, tolerance)
    return replace(
        apart.cell,
        impurities=np.unique(classes, return_inverse=True)[1],
        rotation=block_diagonal([match.rotation for match in matches]),
        mismatches=np.array([match.mismatch for match in matches]),
    )


def _exact_classes(seen: list[Surroundings], tolerance: float) -> Array:
    """For each site, the first that is equivalent to it."""
    classes: list[int] = []
    for index, site in enumerate(seen):
        near = (first for first in dict.fromkeys(classes) if may_be_equivalent(seen[first], site, tolerance))
        fits = (
            one for one in near if (match := best_match(seen[one], site, tolerance)) and match.distance <= tolerance
        )
        classes.append(next(fits, index))
    return np.array(classes)


def _remark_on_near_misses(
    sites: list[Site], seen: list[Surroundings], classes: Array, matches: list[Match], tolerance: float
) -> None:
    remarks = sites[0].section.remarks
    for index, (first, own) in enumerate(zip(classes.tolist(), matches, strict=True)):
        if own.mismatch > _ROUGHLY_ALIKE:
            remarks.warnings.append(
                f"the sites {first} and {index} are declared the same, but their local G differ by {own.mismatch:.0%}. "
                "They get one self-energy, and no error bar covers that"
            )
        if index != first or not index or sites[index].start.any() or sites[0].start.any():
            continue
        is_near = least_mismatch(seen[0], seen[index]) < _ROUGHLY_ALIKE
        if is_near and (match := best_match(seen[0], seen[index], tolerance, 1)) and match.mismatch < _ROUGHLY_ALIKE:
            remarks.notes.append(
                f"the local G of site {index} is within {100 * match.mismatch:.2g}% of that of site 0. "
                "If the crystal has them equal, give it same_as = 0"
            )
