"""A lattice from the file that [lattice] names, and from those that wannier90 has left beside it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..lattice import Lattice, TightBindingLattice, WeightedLattice, wannier90
from ..lattice.dft_tools import is_dft_tools_file, read_dft_tools
from ..lattice.files import read_hk
from ..lattice.lattices import lattice_through
from ..lattice.projections import Projections, read_projections
from ..lattice.wannier90 import Hoppings
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..system.textfile import TextFile
from .orbital_names import FoundNames
from .section import HERMITIAN_TOLERANCE, Section
from .spin_order import bands_in, read_spin_order, spin_fastest


def read_lattice_file(
    section: Section, orbitals: int | None, tolerance: float
) -> tuple[Lattice | Hoppings, FoundNames]:
    """Hoppings still need a grid to be a lattice. `orbitals` is None for a cell."""
    if section.holds_array("file"):
        return _from_array(section, orbitals, tolerance), FoundNames()
    path = section.file("file")
    file = TextFile(path)
    section.remarks.foreign_files.append(path)
    content: Lattice | Hoppings
    if is_dft_tools_file(file):
        content = _from_dft_tools(section, file, orbitals, tolerance)
    elif not wannier90.holds_hoppings(file):
        content = _through_points(section, orbitals, tolerance, *read_hk(file, orbitals), default_order="slow")
    else:
        content = _with_wsvec(section, path, wannier90.read_hoppings(file, orbitals)).hermitian_part()
    size = (content.matrices if isinstance(content, Hoppings) else content.hamiltonians).shape[1]
    projections, names = _projections(path, size, orbitals)
    orbitals = bands_in(section, size, orbitals)
    if isinstance(content, Hoppings):
        # Some interfaces to wannier90 list all up first, whatever the .win says.
        order = read_spin_order(
            section, content.matrices, orbitals, projections.spin_order if projections else None, firm=False
        )
        if size != orbitals and "spin_order" not in section:
            section.remarks.notes.append(f'spin_order is "{order}", as in {names.source}')
        content = content._replace(matrices=spin_fastest(content.matrices, order))
    return content, names


def _projections(path: Path, size: int, orbitals: int | None) -> tuple[Projections | None, FoundNames]:
    """The .win file is a help, so no fault of it stops the case."""
    if orbitals is None:
        return None, FoundNames(None, "the .win file is not read for a case with [[site]]")
    if (win := wannier90.beside(path, ".win")) is None:
        return None, FoundNames(None, "no .win file of its name lies beside it")
    try:
        projections = read_projections(win, size)
    except InputError as error:
        return None, FoundNames(None, str(error))
    if len(projections.names) != orbitals:
        return None, FoundNames(None, f"{win} has {len(projections.names)} orbitals")
    return projections, FoundNames(projections.names, str(win), projections.has_own_axes)


def _with_wsvec(section: Section, path: Path, hoppings: Hoppings) -> Hoppings:
    asked = "wsvec" in section
    if asked and str(section["wsvec"]).strip().lower() not in ("true", "false", "yes", "no"):
        wsvec: Path | None = section.file("wsvec")
    else:
        wsvec = wannier90.beside(path, "_wsvec.dat")
        if not section.flag("wsvec", wsvec is not None):
            return hoppings
    if wsvec is None:
        raise section.error("wsvec", f"is true, but no _wsvec.dat of its name lies beside {path}. Name the file")
    try:
        shifted = wannier90.with_shifts(hoppings, TextFile(wsvec))
    except InputError as error:
        if asked:
            raise
        section.remarks.warnings.append(
            f"{error}{'' if str(error).endswith('?') else '.'} The file was left out, so H(k) is not wannier90's "
            "between the points of its k mesh. Mend the file, or set wsvec = false in [lattice]"
        )
        return hoppings
    effect = "whose shifts change nothing" if shifted is hoppings else "which moves hoppings to their nearest images"
    section.remarks.notes.append(f"{path.name} was read with {wsvec}, {effect}")
    if shifted is not hoppings and not asked:
        section.remarks.other_readings.append(f"wsvec = false in [lattice] leaves out {wsvec.name}")
    return shifted


def _refuse_keys_of_hoppings(section: Section) -> None:
    if "k_points" in section:
        raise section.error("k_points", "has no effect on an H(k) file, which brings its own. Remove it")
    if "wsvec" in section:
        raise section.error("wsvec", "goes with a _hr.dat or _tb.dat file, not with H(k). Remove it")


def _through_points(
    section: Section, orbitals: int | None, tolerance: float, k_points: Array, values: Array, *, default_order: str
) -> Lattice:
    _refuse_keys_of_hoppings(section)
    orbitals = bands_in(section, values.shape[1], orbitals)
    as_listed = lattice_through(orbitals, tolerance, k_points, values)
    in_space = as_listed.hoppings if isinstance(as_listed, TightBindingLattice) else values.mean(axis=0)[None]
    if (order := read_spin_order(section, in_space, orbitals, default_order)) == "fast":
        return as_listed
    return lattice_through(orbitals, tolerance, k_points, spin_fastest(values, order))


def _without_points(section: Section, lattice: WeightedLattice, default_order: str) -> Lattice:
    _refuse_keys_of_hoppings(section)
    values = lattice.values
    # Without momenta, only averages over the zone can show time reversal. That of H^2 shows it for the hoppings.
    local = np.tensordot(lattice.weights, values, axes=1)
    square = np.tensordot(lattice.weights, (values - local) @ (values - local), axes=1)
    averages = np.array([local, square / (np.sqrt(np.abs(square).max()) or 1)])
    order = read_spin_order(section, averages, lattice.orbitals, default_order)
    return replace(lattice, values=spin_fastest(values, order))


def _from_dft_tools(section: Section, file: TextFile, orbitals: int | None, tolerance: float) -> Lattice:
    found = read_dft_tools(file, orbitals)
    points, size = found.hamiltonians.shape[:2]
    section.remarks.notes.append(
        f"{file.path} was read as DFTTools' H(k), with {points} k points. "
        f"Its density, {found.electrons:g}, is not used: 'mu' or 'filling' of [impurity] is"
    )
    if orbitals is not None and found.correlated != size:
        section.remarks.warnings.append(
            f"{file.path} has {found.correlated} correlated orbitals among {size}, but here all of them interact"
        )
    bands = bands_in(section, size, orbitals)
    return _without_points(section, WeightedLattice(bands, tolerance, found.hamiltonians, found.weights), "slow")


def _from_array(section: Section, orbitals: int | None, tolerance: float) -> Lattice:
    """[k1, k2, k3, a, b] on a uniform grid from Gamma, or [k, a, b] at any points of equal weight."""
    values = section.large_array("file")
    orbitals = bands_in(section, values.shape[-1], orbitals)
    if values.ndim not in (3, 5) or values.shape[-2:] not in ((orbitals,) * 2, (2 * orbitals,) * 2) or not values.size:
        raise section.error(
            "file",
            f"has the shape {list(values.shape)}. Give H(k) as [k1, k2, k3, a, b] or [k, a, b], "
            f"with matrices of size {orbitals} (per orbital) or {2 * orbitals} (per flavor)",
        )
    grid, adjoint = values.shape[:-2], values.conj().swapaxes(-1, -2)
    if (mismatch := np.abs(values - adjoint).max(axis=(-1, -2))).max() > HERMITIAN_TOLERANCE * np.abs(values).max():
        raise section.error("file", f"is not Hermitian at {np.argwhere(mismatch == mismatch.max())[0].tolist()}")
    values = ((values + adjoint) / 2).reshape(-1, *values.shape[-2:])
    if len(grid) == 1:
        return _without_points(
            section, WeightedLattice(orbitals, tolerance, values, np.full(grid, 1 / grid[0])), "fast"
        )
    k_points = np.indices(grid).reshape(3, -1).T / grid
    return _through_points(section, orbitals, tolerance, k_points, values, default_order="fast")
