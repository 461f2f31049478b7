"""From a case file to a checked Case."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..impurity.bath import Bath
from ..impurity.interaction import real_if_possible, spin_orbit, with_spin
from ..impurity.model import Model
from ..impurity.options import DmftOptions, Measure, RunOptions
from ..lattice import Lattice
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.data.records import INPUT_WARNING
from ..system.textfile import read_text
from . import bath as bath_table
from . import interaction as interaction_table
from . import lattice as lattice_table
from .mapping import text_and_arrays
from .options import keys_of, reaching, read_dmft, read_measure, read_run
from .orbital_names import FoundNames, names_in_use, with_names
from .section import HERMITIAN_TOLERANCE, Section

MAX_ORBITALS = 5
MIN_BETA, MAX_BETA = 1e-6, 1e5

_TABLES = {
    "impurity": ["orbitals", "mu", "filling", "levels", "field", "spin_orbit", "orbital_names"],
    "interaction": ["type", *dict.fromkeys(key for keys in interaction_table.KEYS.values() for key in keys)],
    "bath": list(bath_table.KEYS),
    "lattice": list(lattice_table.KEYS),
    "dmft": keys_of(DmftOptions),
    "measure": [*keys_of(Measure), "orbital_components"],
    "run": keys_of(RunOptions),
}
_HOMES = {key: f"under [{table}]" for table, keys in reversed(_TABLES.items()) for key in keys} | {
    "beta": "at the top of the file, before the first table"
}


@dataclass(frozen=True, eq=False)
class Case:
    path: Path | None  # None if the case was given as a mapping
    text: str
    beta: float
    levels: Array  # flavor matrix without mu; on a lattice it is added to H(k)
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
    top.allow(["beta", *_TABLES], _HOMES)
    tables = {name: top.section(name) for name in _TABLES}
    for name, table in tables.items():
        table.allow(_TABLES[name], _HOMES)
    top.exclusive("bath", "lattice")
    if "dmft" in top and "lattice" not in top:
        raise top.error("dmft", "needs a [lattice]. Add one, or remove [dmft]")

    beta = top.positive("beta")
    if not MIN_BETA <= beta <= MAX_BETA:
        raise top.error("beta", f"must lie between {MIN_BETA:g} and {MAX_BETA:g}. Choose another unit of energy")
    impurity = tables["impurity"]
    orbitals = impurity.integer("orbitals", 1, MAX_ORBITALS)
    measure, run, dmft = read_measure(tables["measure"], orbitals), read_run(tables["run"]), read_dmft(tables["dmft"])
    filling = _read_filling(impurity, orbitals, on_lattice="lattice" in top)
    earlier, lattice, found = None, None, FoundNames()
    if "result" in tables["bath"]:
        earlier = bath_table.read_earlier_impurity(tables["bath"], beta, orbitals)
        bath, found = earlier.bath, earlier.names
    else:
        bath = bath_table.read_bath(tables["bath"], beta, orbitals)
    if "lattice" in top:
        lattice, found = lattice_table.read_lattice(tables["lattice"], orbitals, beta)
    names = _read_names(tables, orbitals, found, lattice)
    interaction = interaction_table.read_interaction(tables["interaction"], orbitals, names)
    levels = _read_levels(impurity, orbitals, names)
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
    if lattice is not None and "green" not in tables["measure"]:
        measure = reaching(
            measure, beta * (lattice.bandwidth + np.abs(interaction).max() + np.ptp(np.linalg.eigvalsh(levels)))
        )
    text = with_names(text, found)
    notes, warnings, others = map(tuple, (top.remarks.notes, top.remarks.warnings, top.remarks.other_readings))
    return Case(
        path,
        text,
        beta,
        levels,
        mu,
        filling,
        interaction,
        bath,
        lattice,
        dmft,
        measure,
        run,
        notes,
        warnings,
        others,
        shift,
    )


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


def _read_names(
    tables: Mapping[str, Section], orbitals: int, found: FoundNames, lattice: Lattice | None
) -> tuple[str, ...]:
    impurity = tables["impurity"]
    has_spin_orbit = bool(impurity.number("spin_orbit", 0.0))
    if has_spin_orbit and found.has_own_axes and lattice is not None and lattice.spinful:
        impurity.remarks.warnings.append(
            f"{found.source} gives the orbitals or the spins axes of their own, but 'spin_orbit' takes both to have "
            "the same. If they differ, put the matrix in 'levels'"
        )
    needs = {
        "the Slater interaction": interaction_table.depends_on_names(tables["interaction"]),
        "spin_orbit": has_spin_orbit,
    }
    return names_in_use(impurity, orbitals, found, [name for name, is_there in needs.items() if is_there])


def _read_levels(impurity: Section, orbitals: int, names: Sequence[str]) -> Array:
    flavors = 2 * orbitals
    levels = np.atleast_1d(impurity.array("levels")) if "levels" in impurity else np.zeros(flavors)
    if levels.shape not in ((orbitals,), (flavors,), (orbitals, orbitals), (flavors, flavors)):
        raise impurity.error(
            "levels",
            f"has the shape {list(levels.shape)}. Give a list or a square matrix "
            f"of size {orbitals} (per orbital) or {flavors} (per flavor)",
        )
    levels = np.diag(levels) if levels.ndim == 1 else levels
    asymmetry = np.abs(levels - levels.conj().T)
    if asymmetry.max() > HERMITIAN_TOLERANCE * np.abs(levels).max():
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise impurity.error("levels", f"is not Hermitian. Make entry [{i}][{j}] the conjugate of entry [{j}][{i}]")
    levels = (levels + levels.conj().T) / 2
    levels = with_spin(levels) if len(levels) == orbitals else levels
    levels = levels - impurity.number("field", 0.0) * np.diag(np.tile([1.0, -1.0], orbitals))
    if strength := impurity.number("spin_orbit", 0.0):
        if orbitals not in (3, 5):
            raise impurity.error("spin_orbit", "needs 3 orbitals (t2g) or 5 (d). Otherwise put the matrix in 'levels'")
        levels = levels + strength * spin_orbit(orbitals, names)
    return real_if_possible(levels)


def _read_filling(impurity: Section, orbitals: int, *, on_lattice: bool) -> float | None:
    given = impurity.exclusive("mu", "filling")
    if on_lattice and given is None:
        raise impurity.error("mu", "is missing. Add it, or 'filling' (electrons per site)")
    if given != "filling":
        return None
    if not on_lattice:
        raise impurity.error("filling", "needs a [lattice]. For an impurity, give 'mu'")
    filling = impurity.number("filling")
    if not 0 < filling < 2 * orbitals:
        raise impurity.error("filling", f"counts electrons per site, so it must lie between 0 and {2 * orbitals}")
    return filling


def _taken_over(earlier: bath_table.EarlierImpurity, impurity: Section, levels: Array) -> tuple[Array, float]:
    """The levels and mu, each from the earlier result if the case leaves it out."""
    has_levels = any(key in impurity for key in ("levels", "field", "spin_orbit"))
    if earlier.mu is None and has_levels != ("mu" in impurity):
        raise impurity.error("mu", "of the earlier result is not known. Give both 'mu' and 'levels', or neither")
    mu = earlier.mu or 0.0
    return levels if has_levels else earlier.levels + mu * np.eye(len(levels)), impurity.number("mu", mu)
