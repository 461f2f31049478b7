"""The table [bath]."""

from __future__ import annotations

import contextlib
import math
import tomllib
from typing import NamedTuple

import numpy as np

from ..impurity.bath import Bath, DiscreteBath
from ..impurity.interaction import with_spin
from ..impurity.model_records import model_from_records
from ..postproc.base.arrays import Array
from .delta_tables import read_delta_table
from .orbital_names import FoundNames, names_in_text
from .section import Section

KEYS = (
    "energies",
    "hoppings",
    "delta_tau",
    "delta_iw",
    "result",
    "site",
    "format",
    "matrix",
    "group",
    "blocks",
    "mend_noise",
)
MAX_LEVELS = 4096


class EarlierImpurity(NamedTuple):
    bath: Bath
    levels: Array  # with mu subtracted
    mu: float | None
    names: FoundNames
    interaction: Array
    shift: Array | None  # of q, where DMFT has chosen it


def read_bath(section: Section, beta: float, orbitals: int) -> Bath:
    if "site" in section:
        raise section.error("site", "goes with 'result', and picks one of its sites. Remove it")
    source = section.exclusive("energies", "delta_tau", "delta_iw")
    if source in ("delta_tau", "delta_iw"):
        section.exclusive("hoppings", source)
        return read_delta_table(section, "tau" if source == "delta_tau" else "iw", beta, orbitals)
    section.allow(("energies", "hoppings"), dict.fromkeys(KEYS, "with 'delta_tau' or 'delta_iw'"))
    if source is None and "hoppings" not in section:
        return DiscreteBath(beta, np.zeros(0), np.zeros((0, 2 * orbitals)))
    return _read_levels(section, beta, orbitals)


def _read_levels(section: Section, beta: float, orbitals: int) -> DiscreteBath:
    energies, hoppings = np.atleast_1d(section.array("energies")), section.array("hoppings")
    if energies.ndim != 1 or np.iscomplexobj(energies) or len(energies) > MAX_LEVELS:
        raise section.error("energies", f"must be a list of at most {MAX_LEVELS} real numbers")
    if hoppings.ndim < 2 and hoppings.size == len(energies) * orbitals and (orbitals == 1 or len(energies) < 2):
        hoppings = hoppings.reshape(len(energies), orbitals)
    if hoppings.shape == (len(energies), orbitals):
        return DiscreteBath(beta, np.repeat(energies, 2), with_spin(hoppings))
    if hoppings.shape == (len(energies), 2 * orbitals):
        return DiscreteBath(beta, energies, hoppings)
    raise section.error(
        "hoppings",
        f"has the shape {list(hoppings.shape)}. It needs a row for each of the {len(energies)} energies, "
        f"with {orbitals} entries (one per orbital) or {2 * orbitals} (one per flavor)",
    )


def read_earlier_impurity(section: Section, beta: float, orbitals: int) -> EarlierImpurity:
    """The impurity that the result named in [bath] has solved."""
    from ..postproc.io.result_file import load

    for key in KEYS:
        if key not in ("result", "site"):
            section.exclusive("result", key)
    path = section.file("result")
    whole = load(path)
    earlier = whole.site(section.integer("site", 0, whole.sites - 1, 0)).correlators
    records = earlier.records
    if "model" not in records:
        raise section.error("result", "names a result that holds no bath. Use one from 'ctqmc run' or 'ctqmc ed'")
    model = model_from_records(records["model"])
    if model.flavors != 2 * orbitals:
        raise section.error("result", f"has {model.flavors // 2} orbitals, but the case has {orbitals}")
    bath = model.bath
    if isinstance(bath, DiscreteBath):
        bath = DiscreteBath(beta, bath.energies, bath.hoppings)
    elif not math.isclose(model.beta, beta, rel_tol=1e-12):
        raise section.error("result", f"holds a table of Delta for beta = {model.beta!r}. Set beta to that")
    mu, names, text = None, None, records.get("case", "")
    with contextlib.suppress(ValueError):
        impurity = Section(tomllib.loads(text), None).section("impurity")
        names = names_in_text(text, impurity, orbitals)
        mu = impurity.number("mu")
    if "dmft" in records:
        mu = float(records["dmft"]["mu"])
    if records.get("solver", "").startswith("import"):
        section.remarks.foreign_files.append(path)
    found = FoundNames(names, str(path) if names else "")
    shift = earlier.shift if "sweeps" in records.get("dmft", {}) and not earlier.cell else None
    return EarlierImpurity(bath, model.levels, mu, found, model.interaction, shift)
