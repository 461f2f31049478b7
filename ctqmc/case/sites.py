"""The tables [[site]], and the keys elsewhere that make a lattice more than one plain site."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..lattice import BetheLattice, Lattice, TightBindingLattice
from ..lattice.files import MAX_BANDS
from ..postproc.base.arrays import Array
from . import interaction as interaction_table
from .orbital_names import FoundNames
from .section import Section
from .shell import MAX_ORBITALS, read_shell, read_start

MAX_SITES = 32
SHARED_KEYS = ("orbitals", "levels", "field", "spin_orbit", "orbital_names", "start_field", "start_levels")
KEYS = ("bands", *SHARED_KEYS, "interaction", "same_as", "position")
# Of the bandwidth, for Néel order. The first iteration then gives most of the moment that a cold magnet ends with.
_USUAL_START_FIELD = 0.05


@dataclass(frozen=True, eq=False)
class Site:
    bands: Array
    names: tuple[str, ...]
    levels: Array
    interaction: Array
    start: Array
    same_as: int | None
    section: Section  # to name in a message


def asks_for_a_cell(top: Section, tables: Mapping[str, Section]) -> bool:
    needs = [(top, "site"), (tables["impurity"], "start_field"), (tables["impurity"], "start_levels")]
    for section, key in needs:
        if key in section and "lattice" not in top:
            raise section.error(key, "needs a [lattice]. Add one, or remove it")
    needs += [(tables["dmft"], "double_counting"), (tables["lattice"], "positions")]
    return any(key in section for section, key in needs) or tables["lattice"].flag("neel", False)


def site_sections(top: Section, impurity: Section) -> list[Section]:
    """Each with the keys of [impurity] that it does not give itself. Without any, the impurity is the one site."""
    if "site" not in top:
        return [impurity]
    sections = top.sections("site", MAX_SITES)
    for section in sections:
        section.allow(KEYS, dict.fromkeys(("mu", "filling"), "under [impurity]: it is that of the whole cell"))
    return [section.with_defaults(impurity, SHARED_KEYS) for section in sections]


def read_bands(section: Section) -> list[int]:
    given = section["bands"]
    listed = given if isinstance(given, list) else [given]
    if not 1 <= len(listed) <= 2 * MAX_ORBITALS:
        raise section.error("bands", f"must list 1 to {MAX_ORBITALS} rows of H(k), like [0, 1, 2]")
    return [section.whole("bands", band, 0, 2 * MAX_BANDS - 1) for band in listed]


def read_sites(
    sections: list[Section], tables: Mapping[str, Section], lattice: Lattice, found: FoundNames
) -> list[Site]:
    sites: list[Site] = []
    for index, section in enumerate(sections):
        is_listed = section is not tables["impurity"]
        bands = _orbitals_of(section, tables["lattice"], lattice) if is_listed else np.arange(lattice.orbitals)
        for other, site in enumerate(sites):
            if len(shared := np.intersect1d(site.bands, bands)):
                raise section.error("bands", f"has band {shared[0]}, and so has site {other}. Give each band to one")
        interaction = _interaction(section, tables["interaction"])
        levels, tensor, names = read_shell(section, interaction, len(bands), found, lattice)
        same_as = section.optional_integer("same_as", 0, len(sections) - 1)
        if same_as == index:
            raise section.error("same_as", "names this site itself. Sites are counted from 0")
        sites.append(Site(bands, names, levels, tensor, read_start(section, len(bands)), same_as, section))
    return (
        _with_second_sublattice(sites, tables["lattice"], lattice) if tables["lattice"].flag("neel", False) else sites
    )


def _orbitals_of(section: Section, table: Section, lattice: Lattice) -> Array:
    """With spin, `bands` may count orbitals, or list both rows of each."""
    bands = np.array(read_bands(section))
    if len(np.unique(bands)) < len(bands):
        raise section.error("bands", "lists a band twice. Give each once")
    orbitals = section.integer("orbitals", 1, MAX_ORBITALS, len(bands))
    if lattice.spinful and len(bands) == 2 * orbitals and bands.max() < 2 * lattice.orbitals:
        owners = bands // 2 if table.choice("spin_order", ("fast", "slow")) == "fast" else bands % lattice.orbitals
        if len(bands := np.array(list(dict.fromkeys(owners.tolist())))) != orbitals:
            raise section.error("bands", "lists rows with spin, but not both of each orbital. Check 'spin_order'")
    if len(bands) != orbitals:
        raise section.error("bands", f"lists {len(bands)}, but 'orbitals' is {orbitals}. Make them agree")
    if orbitals > MAX_ORBITALS:
        raise section.error("bands", f"lists {orbitals}, and a site has at most {MAX_ORBITALS} orbitals")
    if bands.max() >= lattice.orbitals:
        raise section.error(
            "bands",
            f"has {bands.max()}, but H(k) has only the bands 0 to {lattice.orbitals - 1}"
            + ", each with two spins" * lattice.spinful,
        )
    return bands


def _interaction(site: Section, shared: Section) -> Section:
    """A site's own keys go before those of [interaction]. With another type, it takes none of them."""
    if "interaction" not in site:
        return shared
    own, kinds = site.section("interaction"), interaction_table.KEYS
    if "type" not in shared or ("type" in own and own.choice("type", kinds) != shared.choice("type", kinds)):
        return own
    return own.with_defaults(shared, ("type", *kinds[shared.choice("type", kinds)]))


def _with_second_sublattice(sites: list[Site], table: Section, lattice: Lattice) -> list[Site]:
    if not isinstance(lattice, TightBindingLattice | BetheLattice):
        raise table.error("neel", "needs to know the hoppings. Give a _hr.dat file, or H(k) on a uniform grid")
    if isinstance(lattice, TightBindingLattice) and (lattice.grid[lattice.grid > 1] % 2).any():
        raise table.error("neel", f"needs an even number of k points a side, and they are {lattice.grid.tolist()}")
    if not any(site.start.any() for site in sites):
        field = _USUAL_START_FIELD * lattice.bandwidth
        sites = [replace(site, start=np.diag(np.tile([-field, field], len(site.bands)))) for site in sites]
    return sites + [
        replace(
            site,
            bands=site.bands + lattice.orbitals,
            start=-site.start,
            same_as=None if site.same_as is None else site.same_as + len(sites),
        )
        for site in sites
    ]


def read_positions(sites: list[Site], table: Section, bands: int) -> Array:
    """[band, 3]. All bands of a site lie at one place."""
    positions = np.zeros((bands, 3))
    if "positions" in table:
        given = table.array("positions")
        if given.ndim != 2 or len(given) != bands or not 1 <= given.shape[1] <= 3 or np.iscomplexobj(given):
            raise table.error("positions", f"needs a row like [0.5, 0, 0] for each of the {bands} bands")
        positions[:, : given.shape[1]] = given
    for site in sites:
        place = site.section.array("position") if "position" in site.section else positions[site.bands % bands].mean(0)
        if place.ndim != 1 or not 1 <= len(place) <= 3 or np.iscomplexobj(place):
            raise site.section.error("position", "must be up to three fractions of the lattice vectors, like [0.5, 0]")
        positions[site.bands % bands] = np.pad(place, (0, 3 - len(place)))
    return positions
