"""From a case file to a checked Case."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..impurity.bath import Bath
from ..impurity.model import Model
from ..impurity.options import DmftOptions, Measure, RunOptions
from ..lattice import Lattice
from ..lattice.crystal import Crystal
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.data.cell import Cell
from ..postproc.data.records import INPUT_WARNING, ResultRecords
from ..system.textfile import read_text
from . import bath as bath_table
from . import interaction as interaction_table
from . import lattice as lattice_table
from . import sites as site_tables
from .cell import build_crystal
from .mapping import text_and_arrays
from .options import keys_of, reaching, read_dmft, read_measure, read_run
from .orbital_names import FoundNames, with_names
from .section import Section
from .shell import MAX_ORBITALS, read_shell

MIN_BETA, MAX_BETA = 1e-6, 1e5

_START_KEYS = ("start_field", "start_levels")
_TABLES = {
    "impurity": ["orbitals", "mu", "filling", "levels", "field", "spin_orbit", "orbital_names", *_START_KEYS],
    "interaction": ["type", *dict.fromkeys(key for keys in interaction_table.KEYS.values() for key in keys)],
    "bath": list(bath_table.KEYS),
    "lattice": list(lattice_table.KEYS),
    "dmft": [*keys_of(DmftOptions), "double_counting"],
    "measure": [*keys_of(Measure), "orbital_components"],
    "run": keys_of(RunOptions),
}
_HOMES = {key: f"under [{table}]" for table, keys in reversed(_TABLES.items()) for key in keys} | {
    "beta": "at the top of the file, before the first table",
    **dict.fromkeys(("bands", "same_as", "position"), "under a [[site]]"),
}


@dataclass(frozen=True, eq=False)
class Case:
    path: Path | None  # None if the case was given as a mapping
    text: str
    beta: float
    levels: Array  # flavor matrix without mu; on a lattice it is added to H(k). This and the interaction are site 0's
    mu: float | None  # None at fixed filling
    filling: float | None
    interaction: Array  # antisymmetrised
    bath: Bath  # empty on a lattice
    lattice: Lattice | None
    dmft: DmftOptions
    measure: Measure
    run: RunOptions
    notes: tuple[str, ...] = ()  # how the files were understood
    warnings: tuple[str, ...] = ()  # what is doubtful in them
    other_readings: tuple[str, ...] = ()  # keys with which the same files give another model
    shift: Array | None = None  # of q in the DMFT result whose very impurity this is, so that the two can be merged
    sites: Crystal | None = None  # None for an impurity, and for a lattice that is one plain site
    orbital_names: tuple[tuple[str, ...], ...] = ()  # of each site; empty where they are not known

    def records(self) -> ResultRecords:
        """What a result keeps of it."""
        names = "\n".join(" ".join(own) for own in self.orbital_names)
        return {"case": self.text, "orbital_names": names} if names.strip() else {"case": self.text}

    @cached_property
    def crystal(self) -> Crystal:
        """Of any case with a lattice."""
        if self.lattice is None:
            raise ValueError("DMFT needs a case with a lattice")
        return self.sites or Crystal(self.lattice, Cell.of_one_site(self.levels), (self.interaction,), 0 * self.levels)

    @property
    def impurities(self) -> int:
        """The number of problems to solve."""
        return len(self.sites.interactions) if self.sites else 1

    @property
    def flavors(self) -> int:
        return len(self.levels)

    def remarks(self) -> list[str]:
        """The notes and the warnings, as lines to print."""
        return [*self.notes, *(f"warning: {warning}" for warning in self.warnings)]

    def with_warnings(self, others: str) -> str:
        """The `warnings` of a result's run record: those of the case, then the lines of the solver."""
        return "\n".join([*(INPUT_WARNING + warning for warning in self.warnings), *others.splitlines()])

    def model(self) -> Model:
        """The impurity of a case without a lattice."""
        if self.lattice is not None or self.mu is None:
            raise ValueError("the impurity of a lattice comes from the DMFT loop")
        return Model(self.beta, self.levels - self.mu * np.eye(self.flavors), self.interaction, self.bath)


def read_case(source: str | os.PathLike[str] | Mapping[str, Any]) -> Case:
    """Read and check a case file, or a mapping with the same keys whose paths are relative to the current folder.

    In a mapping, an array may stand for a file of Delta or of the interaction:

        read_case({"beta": 10, "impurity": {"orbitals": 1, "mu": 1}, "bath": {"delta_iw": delta},
                   "interaction": {"type": "kanamori", "u": 2}})
    """
    path = None if isinstance(source, Mapping) else Path(source)
    text, arrays = text_and_arrays(source) if isinstance(source, Mapping) else (read_text(Path(source)), {})
    entries = _parse(text, path)
    for (name, key), array in arrays.items():
        entries[name][key] = array
    top = Section(entries, path)
    top.allow(["beta", "site", *_TABLES], _HOMES)
    tables = {name: top.section(name) for name in _TABLES}
    for name, table in tables.items():
        table.allow(_TABLES[name], _HOMES)
    top.exclusive("bath", "lattice")
    if "dmft" in top and "lattice" not in top:
        raise top.error("dmft", "needs a [lattice]. Add one, or remove [dmft]")

    beta = top.positive("beta")
    if not MIN_BETA <= beta <= MAX_BETA:
        raise top.error("beta", f"must lie between {MIN_BETA:g} and {MAX_BETA:g}. Choose another unit of energy")
    read = _read_cell if site_tables.asks_for_a_cell(top, tables) else _read_impurity
    case = read(top, tables, _Given(path, text, beta, read_dmft(tables["dmft"]), read_run(tables["run"])))
    if case.lattice is not None and "green" not in tables["measure"]:
        crystal = case.crystal
        spread = np.ptp(np.linalg.eigvalsh(crystal.local if crystal.cell.uncorrelated else crystal.cell.levels))
        energy = crystal.bandwidth + crystal.strongest_interaction + spread
        case = replace(case, measure=reaching(case.measure, beta * energy))
    notes, warnings, others = (
        tuple(dict.fromkeys(lines)) for lines in (top.remarks.notes, top.remarks.warnings, top.remarks.other_readings)
    )
    return replace(case, notes=notes, warnings=warnings, other_readings=others)


class _Given(NamedTuple):
    """What is read alike for every case."""

    path: Path | None
    text: str
    beta: float
    dmft: DmftOptions
    run: RunOptions


def _read_impurity(top: Section, tables: Mapping[str, Section], given: _Given) -> Case:
    """With a bath, or as the one site of a lattice."""
    impurity, beta = tables["impurity"], given.beta
    orbitals = impurity.integer("orbitals", 1, MAX_ORBITALS)
    measure = read_measure(tables["measure"], orbitals)
    earlier, lattice, found = None, None, FoundNames()
    if "result" in tables["bath"]:
        earlier = bath_table.read_earlier_impurity(tables["bath"], beta, orbitals)
        bath, found = earlier.bath, earlier.names
    else:
        bath = bath_table.read_bath(tables["bath"], beta, orbitals)
    if "lattice" in top:
        lattice, found = lattice_table.read_lattice(tables["lattice"], orbitals, beta)
    # After the lattice, whose message tells the user of a larger cell what to do.
    filling = _read_filling(impurity, orbitals, on_lattice="lattice" in top)
    levels, interaction, names = read_shell(impurity, tables["interaction"], orbitals, found, lattice)
    mu: float | None
    shift = None
    if earlier:
        levels, mu = _taken_over(earlier, impurity, levels)
        if np.allclose(levels - mu * np.eye(len(levels)), earlier.levels) and np.allclose(
            interaction, earlier.interaction
        ):
            shift = earlier.shift
    else:
        mu = impurity.number("mu") if filling is None else None
    path, text, _, dmft, run = given._replace(text=with_names(given.text, found))
    case = Case(path, text, beta, levels, mu, filling, interaction, bath, lattice, dmft, measure, run)
    return replace(case, shift=shift, orbital_names=(names,))


def _read_cell(top: Section, tables: Mapping[str, Section], given: _Given) -> Case:
    impurity, (path, text, beta, dmft, run) = tables["impurity"], given
    sections = site_tables.site_sections(top, impurity)
    if "site" in top:
        fewest = 1 + max(max(site_tables.read_bands(section)) for section in sections)
        lattice, found = lattice_table.read_lattice(tables["lattice"], None, beta, fewest)
    else:
        orbitals = impurity.integer("orbitals", 1, MAX_ORBITALS)
        lattice, found = lattice_table.read_lattice(tables["lattice"], orbitals, beta)
    filling = _read_filling(impurity, lattice.orbitals, on_lattice=True)
    mu = impurity.number("mu") if filling is None else None
    sites = site_tables.read_sites(sections, tables, lattice, found)
    measure = read_measure(tables["measure"], min(len(site.bands) for site in sites))
    crystal = build_crystal(sites, tables, lattice, beta, mu, filling)
    levels, interaction = sites[0].levels, sites[0].interaction
    bath, text = bath_table.read_bath(tables["bath"], beta, len(levels) // 2), with_names(text, found)
    case = Case(path, text, beta, levels, mu, filling, interaction, bath, lattice, dmft, measure, run)
    return replace(case, sites=crystal, orbital_names=tuple(site.names for site in sites))


def _parse(text: str, path: Path | None) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at line (\d+), column \d+\)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(place[1]), len(lines)) if place else len(lines)
        raise InputError(
            f"{path or 'case'}, line {number}: not valid TOML: {str(error).replace(place[0], '') if place else error}: "
            f"{lines[number - 1].strip()[:80]!r}. Write key = value, with numbers like 0.5 or 1e-3, "
            'words and complex numbers in "straight quotes", and # before a comment'
        ) from None


def _read_filling(impurity: Section, orbitals: int, *, on_lattice: bool) -> float | None:
    given = impurity.exclusive("mu", "filling")
    if on_lattice and given is None:
        raise impurity.error("mu", "is missing. Add it, or 'filling' (electrons in the unit cell)")
    if given != "filling":
        return None
    if not on_lattice:
        raise impurity.error("filling", "needs a [lattice]. For an impurity, give 'mu'")
    filling = impurity.number("filling")
    if not 0 < filling < 2 * orbitals:
        raise impurity.error(
            "filling", f"counts the electrons of the unit cell, so it must lie between 0 and {2 * orbitals}"
        )
    return filling


def _taken_over(earlier: bath_table.EarlierImpurity, impurity: Section, levels: Array) -> tuple[Array, float]:
    """The levels and mu, each from the earlier result if the case leaves it out."""
    has_levels = any(key in impurity for key in ("levels", "field", "spin_orbit"))
    if earlier.mu is None and has_levels != ("mu" in impurity):
        raise impurity.error("mu", "of the earlier result is not known. Give both 'mu' and 'levels', or neither")
    mu = earlier.mu or 0.0
    return levels if has_levels else earlier.levels + mu * np.eye(len(levels)), impurity.number("mu", mu)
