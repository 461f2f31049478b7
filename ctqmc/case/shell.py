"""What [impurity] and [interaction] say of one atom. A [[site]] has the same keys."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..impurity.interaction import real_if_possible, spin_orbit, with_spin
from ..lattice import Lattice
from ..postproc.base.arrays import Array
from . import interaction as interaction_table
from .orbital_names import FoundNames, names_in_use
from .section import HERMITIAN_TOLERANCE, Section

MAX_ORBITALS = 5


def read_shell(
    impurity: Section, interaction: Section, orbitals: int, found: FoundNames, lattice: Lattice | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """The levels, the interaction, and the names of the orbitals: none if they are neither known nor assumed."""
    names, are_needed = _read_names(impurity, interaction, orbitals, found, lattice)
    tensor = interaction_table.read_interaction(interaction, orbitals, names)
    are_known = are_needed or "orbital_names" in impurity or found.names
    return _read_levels(impurity, orbitals, names), tensor, names if are_known else ()


def _read_names(
    impurity: Section, interaction: Section, orbitals: int, found: FoundNames, lattice: Lattice | None
) -> tuple[tuple[str, ...], bool]:
    has_spin_orbit = bool(impurity.number("spin_orbit", 0.0))
    if has_spin_orbit and found.has_own_axes and lattice is not None and lattice.spinful:
        impurity.remarks.warnings.append(
            f"{found.source} gives the orbitals or the spins axes of their own, but 'spin_orbit' takes both to have "
            "the same. If they differ, put the matrix in 'levels'"
        )
    needs = {
        "the Slater interaction": interaction_table.depends_on_names(interaction),
        "spin_orbit": has_spin_orbit,
    }
    needed_by = [name for name, is_there in needs.items() if is_there]
    return names_in_use(impurity, orbitals, found, needed_by), bool(needed_by)


def _read_matrix(impurity: Section, key: str, orbitals: int) -> Array:
    flavors = 2 * orbitals
    levels = np.atleast_1d(impurity.array(key)) if key in impurity else np.zeros(flavors)
    if levels.shape not in ((orbitals,), (flavors,), (orbitals, orbitals), (flavors, flavors)):
        raise impurity.error(
            key,
            f"has the shape {list(levels.shape)}. Give a list or a square matrix "
            f"of size {orbitals} (per orbital) or {flavors} (per flavor)",
        )
    levels = np.diag(levels) if levels.ndim == 1 else levels
    asymmetry = np.abs(levels - levels.conj().T)
    if asymmetry.max() > HERMITIAN_TOLERANCE * np.abs(levels).max():
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise impurity.error(key, f"is not Hermitian. Make entry [{i}][{j}] the conjugate of entry [{j}][{i}]")
    levels = (levels + levels.conj().T) / 2
    return with_spin(levels) if len(levels) == orbitals else np.asarray(levels)


def _read_levels(impurity: Section, orbitals: int, names: Sequence[str]) -> Array:
    levels = _read_matrix(impurity, "levels", orbitals) + impurity.number("field", 0.0) * _spin_field(orbitals)
    if strength := impurity.number("spin_orbit", 0.0):
        if orbitals not in (3, 5):
            raise impurity.error("spin_orbit", "needs 3 orbitals (t2g) or 5 (d). Otherwise put the matrix in 'levels'")
        levels = levels + strength * spin_orbit(orbitals, names)
    return real_if_possible(levels)


def _spin_field(orbitals: int) -> Array:
    return np.asarray(-np.diag(np.tile([1.0, -1.0], orbitals)))


def read_start(impurity: Section, orbitals: int) -> Array:
    """What is added to the levels in the first iteration."""
    field = impurity.number("start_field", 0.0) * _spin_field(orbitals)
    return real_if_possible(_read_matrix(impurity, "start_levels", orbitals) + field)
