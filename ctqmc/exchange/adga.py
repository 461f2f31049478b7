"""The input files of ADGA, the ab initio dynamical vertex approximation."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Hashable, Sequence
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from ..impurity.interaction import from_orbital_tensor, with_spin
from ..lattice import Lattice, TightBindingLattice
from ..lattice.crystal import arranged
from ..lattice.momentum import cell_of, lattice_of
from ..postproc import Result
from ..postproc.base.arrays import Array, Component, bosonic, fermionic
from ..postproc.base.atomic import require_room, written_whole
from ..postproc.base.errors import InputError
from ..postproc.base.hdf5 import new_hdf5
from ..postproc.base.progress import progress
from ..postproc.data.cell import Cell, slices_of
from ..postproc.data.tables import Box
from ..system.output import check_output
from .any_box import EqualTimeFunctions, class_of, four_leg_plane

ONE_PARTICLE, TWO_PARTICLE = "one_particle.hdf5", "two_particle.hdf5"
THREE_LEG, SUSCEPTIBILITY = "three_leg.hdf5", "susceptibility.hdf5"
INTERACTION, HAMILTONIAN, CONFIGURATION = "umatrix.dat", "hk.dat", "adga.conf"
CHANNELS = {"density": "dens", "magnetic": "magn"}
ONE_PARTICLE_FREQUENCIES = 2048
MOST_ATOMS = 9  # it numbers them with one digit
LARGEST_K_GRID, DEFAULT_Q_POINTS = 1 << 21, 8


def write(
    result: Result, folder: Path, box: Box, *, k_grid: Sequence[int] | None = None, overwrite: bool = False
) -> list[str]:
    """Write the files into `folder`, and return what the user should know."""
    sites = [result.site(site) for site in range(result.sites)]
    if len(sites) > MOST_ATOMS:
        raise InputError(f"ADGA takes at most {MOST_ATOMS} atoms, and this cell has {len(sites)}")
    tensors = list(map(_orbital_tensor, sites))
    records, kernels, cell = result.correlators.records, result.samples.kernels["ph"].channel, cell_of(result)
    lattice = arranged(lattice_of(result), cell) if "dmft" in records else None
    grid = _grid(lattice, k_grid)
    names = [ONE_PARTICLE, TWO_PARTICLE, INTERACTION, HAMILTONIAN, CONFIGURATION]
    names += [SUSCEPTIBILITY] * bool(kernels.k1_box) + [THREE_LEG] * bool(kernels.k1_box and kernels.k2_box)
    exports = [_Export(site, box, f"ineq-{number:03}") for number, site in enumerate(sites, 1)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another with -o") from None
    for name in names:
        check_output(folder / name, overwrite=overwrite)
    mu = _chemical_potential(result)
    classes = sum(len(export.classes) for export in exports)
    require_room(folder, 16 * len(CHANNELS) * classes * math.prod(box.shape("nnm")))
    with ExitStack() as together:
        unfinished = {name: together.enter_context(written_whole(folder / name)) for name in names}
        _write_one_particle(unfinished[ONE_PARTICLE], exports, cell.uncorrelated, mu)
        parts = {
            SUSCEPTIBILITY: _Export.susceptibility,
            THREE_LEG: _Export.three_leg,
            TWO_PARTICLE: _Export.two_particle,
        }
        for name in (name for name in parts if name in names):
            with new_hdf5(unfinished[name]) as file:
                for export in exports:
                    parts[name](export, file)
        _write_interaction(unfinished[INTERACTION], tensors, len(cell.bands))
        _write_hamiltonian(unfinished[HAMILTONIAN], sites, lattice, grid, mu)
        unfinished[CONFIGURATION].write_text(_configuration(cell, grid, names))
    notes = [f"Wrote {', '.join(names)} in {folder}. Run ADGA there on {CONFIGURATION}."]
    if THREE_LEG not in names:
        notes.append(f"There is no {THREE_LEG}, which needs two_leg and three_leg. ADGA will sum over the box instead.")
    if not np.array_equal(cell.bands, np.arange(len(cell.bands))):
        notes.append(f"ADGA's bands are ours in the order {', '.join(map(str, cell.bands.tolist()))}.")
    if grid is None:
        notes.append(
            f"The result has no H(k), so {CONFIGURATION} asks for ADGA's local check only. "
            f"An H(k) of your own must go with mu = {mu:.12g}."
        )
    return notes


def _orbital_tensor(result: Result) -> Array:
    """Refuses what ADGA would silently get wrong."""
    correlators = result.correlators
    tensor = correlators.interaction[::2, 1::2, ::2, 1::2]
    if correlators.hybridization is None:
        raise InputError("ADGA needs the self-energy, and this result lacks the hybridization function")
    one_body = np.concatenate([correlators.levels[None], correlators.hybridization[:16]])
    if result.samples.one_particle.mixes_flavors:
        raise InputError(
            "ADGA needs a diagonal G, and this one mixes flavors. Solve the case in a basis where it does not"
        )
    if not np.allclose(one_body, with_spin(one_body[:, ::2, ::2]), atol=1e-10):
        raise InputError("ADGA needs a paramagnet, and here the levels or the bath depend on spin")
    if not np.allclose(correlators.interaction, from_orbital_tensor(tensor.real), atol=1e-10):
        raise InputError('ADGA needs a real interaction with SU(2) symmetry, such as type = "kanamori"')
    return np.asarray(tensor.real)


def _grid(lattice: Lattice | None, wanted: Sequence[int] | None) -> tuple[int, ...] | None:
    if not isinstance(lattice, TightBindingLattice):
        if wanted is not None:
            raise InputError("--k-grid needs a result of DMFT on a lattice whose H(k) is known on a full grid")
        return None
    grid = tuple(map(int, lattice.grid if wanted is None else wanted))
    if min(grid) < 1 or math.prod(grid) > LARGEST_K_GRID:
        raise InputError(f"the k grid must have from 1 to {LARGEST_K_GRID} points, not {grid}. Set it with --k-grid")
    return grid


def _chemical_potential(result: Result) -> float:
    """Only H(k) - mu matters. The user's own mu lets the files go with the user's own H(k)."""
    records = result.correlators.records
    if "dmft" in records:
        return float(records["dmft"]["mu"])
    with suppress(KeyError, TypeError, ValueError):
        return float(tomllib.loads(records["case"])["impurity"]["mu"])
    return -float(np.mean(result.correlators.levels.diagonal().real))


class _Export:
    """Of one site. Components that symmetry makes equal are links to one dataset."""

    def __init__(self, result: Result, box: Box, atom: str) -> None:
        self._result, self._box, self._orbitals = result, box, result.flavors // 2
        self._atom, self.beta = atom, result.beta
        classes: dict[Hashable, list[Component]] = {}
        for component in product(range(self._orbitals), repeat=4):
            if key := class_of(result, component, "density"):
                classes.setdefault(key, []).append(component)
        self.classes = list(classes.values())
        self.extent = max(ONE_PARTICLE_FREQUENCIES, box.fermionic + box.bosonic)
        self._green = self._diagonal("green")
        # ADGA subtracts disconnected parts with this truncated sum for the density. Adding them with the same
        # number leaves it the exact connected parts.
        self._holes = 0.5 - 2 / result.beta * self._green[:, self.extent :].real.sum(axis=1)
        self._equal_time = {spin: EqualTimeFunctions(result, spin) for spin in CHANNELS}

    def _diagonal(self, name: str) -> Array:
        """The spin average, as [orbital, n]."""
        method, n = getattr(self._result, name), np.arange(-self.extent, self.extent)
        values = np.array([method((i, i), n).value for i in range(self._result.flavors)])
        return np.asarray((values[::2] + values[1::2]) / 2)

    def _store(self, group: h5py.Group, members: list[Component], values: Array, suffix: str = "") -> None:
        first, *others = (f"{1 + np.ravel_multi_index(abcd, (self._orbitals,) * 4):05}" for abcd in members)
        group[first + suffix] = np.ascontiguousarray(values, dtype=complex)
        for name in others:
            group[name] = group[first]

    def one_particle(self, file: h5py.File, others: int) -> None:
        """ADGA wants `others` uncorrelated bands in these arrays, and works out their G itself."""
        file[f"dmft-last/{self._atom}/dc/value"] = np.zeros((self._orbitals + others, 2))
        for name, values in (("giw", self._green), ("siw", self._diagonal("self_energy"))):
            values = np.pad(values, [(0, others), (0, 0)])
            file[f"dmft-last/{self._atom}/{name}/value"] = np.stack([values, values], axis=1)

    def two_particle(self, file: h5py.File) -> None:
        n, beta = self._box.indices("n"), self.beta
        if ".axes" not in file:
            file[".axes/iwf-g4"], file[".axes/iwb-g4"] = fermionic(n, beta), bosonic(self._box.indices("m"), beta)
        for members, m in progress(list(product(self.classes, range(self._box.bosonic + 1))), "four-leg planes"):
            same, opposite = (
                four_leg_plane(self._result, flavors, None, n, m).T / beta
                for _, flavors in self._result.samples.spin_terms(members[0], "density")
            )
            for channel, plane in zip(CHANNELS.values(), (same + opposite, same - opposite), strict=True):
                # The Hamiltonian is real, so reversing all frequencies conjugates.
                for transfer, values in {-m: plane[::-1, ::-1].conj(), m: plane}.items():
                    group = file.require_group(f"{self._atom}/{channel}/{transfer + self._box.bosonic:05}")
                    self._store(group, members, values, "/value")

    def three_leg(self, file: h5py.File) -> None:
        beta, zero = self.beta, self._box.bosonic
        n, m = self._box.indices("n") + self.extent, self._box.indices("m")
        for (spin, channel), members in progress([*product(CHANNELS.items(), self.classes)], "three-leg components"):
            a, b, c, d = members[0]
            values = self._equal_time[spin].connected_three_leg(members[0], self._box)
            if (a, c) == (d, b):
                values -= self._green[a, n] * self._green[b, n - m[:, None]]
            if (a, c) == (b, d) and spin == "density":
                values[zero] -= 2 * beta * self._holes[c] * self._green[a, n]
            for row, line in enumerate(values):
                self._store(file.require_group(f"{self._atom}/{channel}/{row:05}"), members, line / beta)

    def susceptibility(self, file: h5py.File) -> None:
        for (spin, channel), members in progress([*product(CHANNELS.items(), self.classes)], "two-leg components"):
            a, b, c, d = members[0]
            values = self._equal_time[spin].susceptibility(members[0], self._box.indices("m"))[0]
            if (a, c) == (b, d) and spin == "density":
                values[self._box.bosonic] += 2 * self.beta * self._holes[a] * self._holes[c]
            self._store(file.require_group(f"{self._atom}/{channel}"), members, values)


def _write_one_particle(path: Path, exports: list[_Export], uncorrelated: int, mu: float) -> None:
    """The uncorrelated bands count as the last atom's."""
    last = exports[-1]
    with new_hdf5(path) as file:
        file[".axes/iw"] = fermionic(np.arange(-last.extent, last.extent), last.beta)
        file.create_group(".config").attrs["general.beta"] = last.beta
        file["dmft-last/mu/value"] = mu
        for export in exports:
            export.one_particle(file, uncorrelated * (export is last))


def _write_interaction(path: Path, tensors: list[Array], bands: int) -> None:
    tensor = np.zeros((bands,) * 4)
    for place, own in zip(slices_of(list(map(len, tensors))), tensors, strict=True):
        tensor[place, place, place, place] = own
    rows = [" ".join(str(i + 1) for i in index) + f" {value:.15g}" for index, value in np.ndenumerate(tensor)]
    path.write_text("\n".join(["# a b c d u_abcd", *rows, ""]))


def _write_hamiltonian(
    path: Path, sites: list[Result], lattice: Lattice | None, grid: tuple[int, ...] | None, mu: float
) -> None:
    """The local part of each site is its impurity's, so that ADGA needs no double counting."""
    levels = [site.correlators.levels + mu * np.eye(site.flavors) for site in sites]
    values = np.array(lattice.local_levels if lattice else levels[0], dtype=complex)[None]
    for place, own in zip(slices_of(list(map(len, levels))), levels, strict=True):
        values[0, place, place] = own
    k, orbitals = np.zeros((1, 3)), values.shape[-1] // 2
    if lattice is not None and grid is not None:
        k = np.indices(grid).reshape(3, -1).T / grid
        values = values + lattice.over_flavors(lattice.hamiltonian(k)) - lattice.local_levels
        if not np.allclose(values, with_spin(values[:, ::2, ::2])):
            raise InputError("ADGA needs an H(k) that does not depend on spin")
    numbers = np.ascontiguousarray(values[:, ::2, ::2], dtype=complex).view(float).reshape(len(k), -1)
    layout = "%.12f %.12f %.12f" + ("\n" + " %.14g" * 2 * orbitals) * orbitals
    np.savetxt(path, np.hstack([k, numbers]), fmt=layout, header=f"{len(k)} {orbitals} {orbitals}", comments="")


def _configuration(cell: Cell, grid: tuple[int, ...] | None, names: list[str]) -> str:
    k_grid = grid or (1, 1, 1)
    q_grid = [max(size for size in range(1, DEFAULT_Q_POINTS + 1) if points % size == 0) for points in k_grid]
    sections: dict[str, dict[str, object]] = {
        "[General]": {
            "calc-susc": "T",
            "calc-eom": "T",
            "NAt": len(cell.orbitals),
            "HkFile": HAMILTONIAN,
            "UFile": INTERACTION,
            "k-grid": " ".join(map(str, k_grid)),
            "q-grid": " ".join(map(str, q_grid)),
        },
        **{
            "[Atoms]\n" * (atom == 1) + f"[[{atom}]]": {
                "Nd": orbitals,
                "Np": cell.uncorrelated * (atom == len(cell.orbitals)),
            }
            for atom, orbitals in enumerate(cell.orbitals.tolist(), 1)
        },
        "[One-Particle]": {"1PFile": ONE_PARTICLE},
        "[Two-Particle]": {"2PFile": TWO_PARTICLE, "vertex-type": 0}
        | {
            key: name for key, name in (("threeleg-file", THREE_LEG), ("chi-loc-file", SUSCEPTIBILITY)) if name in names
        },
    }
    blocks = [
        "\n".join([title, *(f"{key} = {value}" for key, value in keys.items())]) for title, keys in sections.items()
    ]
    return "\n\n".join(blocks + ["[Debug]\nOnlydmft"] * (grid is None)) + "\n"
