"""The magnetic moments of a cell as matrices over its flavors, in Bohr magnetons and without their minus sign."""

from __future__ import annotations

import numpy as np

from ..impurity.interaction import PAULI, angular_momentum, with_spin
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.data.cell import Cell, slices_of
from ..postproc.vertex.samples import choose

MOMENTS, AXES = ("spin", "orbital", "total"), ("x", "y", "z")


def moment_matrix(moment: str, axis: str, cell: Cell, orbital_names: str) -> Array:
    """2 S, L or L + 2 S. `orbital_names` has a line for each site. Bands of no site have no L."""
    choose("moment", moment, MOMENTS)
    choose("axis", axis, AXES)
    bands = len(cell.bands) // cell.copies
    spin = np.kron(np.eye(bands), PAULI[AXES.index(axis)])
    if moment == "spin":
        return spin
    orbital, lines = np.zeros((bands, bands), dtype=complex), dict(enumerate(orbital_names.split("\n")))
    for site, place in enumerate(slices_of(cell.orbitals[: len(cell.orbitals) // cell.copies].tolist())):
        if not (names := lines.get(site, "").split()):
            raise InputError(
                f"the {moment} moment needs to know which d orbitals the bands are. Give 'orbital_names' in the case "
                "and write the result again; 'ctqmc run --resume' does so without new samples"
            )
        orbital[np.ix_(cell.bands[place], cell.bands[place])] = angular_momentum(names)[AXES.index(axis)]
    return np.asarray(with_spin(orbital) + (moment == "total") * spin)
