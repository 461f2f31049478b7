"""What must stay the same for sums to be added to: by a resumed run, or by a merge."""

from __future__ import annotations

import numpy as np

from ..case import Case
from ..lattice.crystal import Crystal
from ..postproc.base.arrays import Tree
from ..postproc.data.cell import Cell


def case_identity(case: Case) -> Tree:
    """Named as the user would name them."""
    measure = case.measure
    boxes = {name: getattr(measure, name) for name in ("green", "two_leg", "three_leg", "four_leg")}
    return {
        "beta": case.beta,
        "[impurity] levels": case.levels,
        "[impurity] mu": np.nan if case.mu is None else case.mu,
        "[impurity] filling": np.nan if case.filling is None else case.filling,
        "[interaction]": case.interaction,
        **({"[lattice]": case.lattice.records()} if case.lattice else {"[bath]": case.model().bath.records()}),
        **({"[[site]] or the double counting": _sites(case.sites)} if case.sites else {}),
        **{f"[measure] {name}": [box.fermionic, box.bosonic] if box else [] for name, box in boxes.items()},
        "[measure] components": sorted(measure.components or []),
        "[measure] symmetry": measure.symmetry,
        "[measure] estimators": measure.estimators,
        "[run] measure_interval": case.run.measure_interval or 0,
    }


def _sites(crystal: Crystal) -> Tree:
    interactions = np.concatenate([interaction.ravel() for interaction in crystal.interactions])
    return {**cell_identity(crystal.cell), "interactions": interactions, "start": crystal.start}


def cell_identity(cell: Cell) -> Tree:
    """The rotations come from a fit, and are left out. Positions change no sample."""
    return {"bands": cell.bands, "orbitals": cell.orbitals, "impurities": cell.impurities, "levels": cell.levels}


def differences(one: Tree, other: Tree) -> list[str]:
    """The names whose values differ by more than rounding."""
    return [
        name for name in {**one, **other} if name not in one or name not in other or not _same(one[name], other[name])
    ]


def _same(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return not differences(one, other)
    a, b = np.asarray(one), np.asarray(other)
    if a.shape != b.shape or a.dtype.kind not in "fc" or b.dtype.kind not in "fc":
        return np.array_equal(a, b)
    return np.allclose(a, b, rtol=1e-12, atol=1e-13, equal_nan=True)
