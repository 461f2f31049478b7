"""The finished values and errors in a result file, as plain arrays for readers that have only HDF5."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import h5py
import numpy as np

from .arrays import Array, Component
from .errors import NotMeasuredError
from .jackknife import Estimate, estimate
from .result import Result
from .tables import Box, Table

# The plain arrays are a convenience inside the job's wall time, so their work is bounded. `load` gives everything.
VERTEX_BOX, K2_BOX = Box(4, 3), Box(32, 32)
WORK = 2_000_000  # per quantity: samples x frequencies x the components that one of them needs
MOST_CLASSES = 64


def classes(table: Table) -> list[Component]:
    """One component for each stored row: the first that is that row alone, or else the first that contains it."""
    expansion = table.expansion
    _, inverse, counts = np.unique(expansion.targets, return_inverse=True, return_counts=True)
    order = np.lexsort((expansion.targets, counts[inverse]))
    flat = np.unique(expansion.targets[order][np.unique(expansion.rows[order], return_index=True)[1]])
    return [tuple(map(int, np.unravel_index(index, expansion.known.shape))) for index in flat]


def table_of(result: Result, prefix: str) -> Table | None:
    """The table of a family that tells the most about its components."""
    tables = result.samples.tables
    return next((tables[name] for name in (f"{prefix}_q", prefix, f"{prefix}_segments") if name in tables), None)


def _write(
    parent: h5py.Group, name: str, definition: str, axes: dict[str, Array | None], found: Estimate
) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["definition"] = definition
    for field, values in (("value", found.value), ("error", np.asarray(found.error, dtype=np.float32))):
        group[field] = values
        group[field].attrs["axes"] = ", ".join(axes)
    for axis, indices in axes.items():
        if indices is not None:
            group[axis] = indices
    return group


def _write_relations(group: h5py.Group, table: Table, listed: list[Component]) -> None:
    """Every component that follows from the listed ones, as rows (a, b, c, d, position in the list) with a factor."""
    expansion, shape = table.expansion, table.expansion.known.shape
    position, scale = np.full(expansion.rows.max() + 1, -1), np.ones(expansion.rows.max() + 1, dtype=complex)
    for index, component in enumerate(listed):
        rows, coefficients = expansion.terms(component)
        if len(rows) == 1:
            position[rows], scale[rows] = index, coefficients
    usable = ~np.isin(expansion.targets, expansion.targets[position[expansion.rows] < 0])
    rows = expansion.rows[usable]
    terms = np.column_stack([*np.unravel_index(expansion.targets[usable], shape), position[rows]])
    group["terms"], group["factors"] = terms.astype(np.int16), expansion.coefficients[usable] / scale[rows]
    group["terms"].attrs["definition"] = "a row (a, b, c, d, r) adds its factor times value[r] to the component abcd"


def _write_classes(
    parent: h5py.Group,
    name: str,
    definition: str,
    table: Table,
    axes: dict[str, Array],
    method: Callable[..., Estimate],
    cost: int,
) -> None:
    grids = np.ix_(*axes.values())
    candidates = classes(table)
    affordable = min(MOST_CLASSES, max(2, WORK // (cost * np.broadcast(*grids).size)))
    found = {}
    for component in candidates[:affordable]:
        try:
            values = method(component, *grids)
            found[component] = (values.value, values.error)
        except NotMeasuredError:
            continue
    if found:
        value, error = map(np.array, zip(*found.values(), strict=True))
        every_axis = {"components": np.array(list(found)), **axes}
        group = _write(parent, name, definition, dict(every_axis), Estimate(value, lambda: error))
        group.attrs["classes_left_out"] = len(candidates) - len(found)
        _write_relations(group, table, list(found))


def write_readable(group: h5py.Group, result: Result) -> None:
    samples, n = result.samples, np.arange(result.samples.one_particle.measured)
    group.attrs["frequencies"] = "nu_n = (2n + 1) pi / beta and w_m = 2m pi / beta"
    group.attrs["error"] = "one standard deviation, sqrt(var Re + var Im)"
    matrix: dict[str, Array | None] = {"i": None, "j": None}
    with suppress(NotMeasuredError):
        _write(group, "density", "<d+_i d_j>", matrix, result.occupation_matrix())
    if "density_density" in samples.tables and samples.tables["density_density"].expansion.known.all():
        _write(
            group, "density_density", "<n_i n_j>", matrix, estimate(samples.one_particle.matrix("density_density").real)
        )
    if samples.one_particle.has_green:
        _write(group, "green", "G_ij(i nu_n)", {"n": n, **matrix}, estimate(samples.green_matrix(n)))
    if samples.one_particle.has_green and result.correlators.hybridization is not None:
        sigma = estimate(samples.self_energy_matrix(n))
        _write(group, "self_energy", "Sigma_ij(i nu_n), Hartree term included", {"n": n, **matrix}, sigma)

    mixed = max(map(len, samples.one_particle.partners))
    for channel in ("ph", "pp"):
        if (table := table_of(result, f"two_leg_{channel}")) is not None:
            axes = {"m": table.box.indices("m")}
            method = partial(result.k1, channel)
            _write_classes(group, f"k1_{channel}", f"K1^{channel}_abcd(w_m)", table, axes, method, samples.rows)
        if (table := table_of(result, f"three_leg_{channel}")) is not None:
            box = smaller(table.box, K2_BOX)
            axes, definition = {"n": box.indices("n"), "m": box.indices("m")}, f"K2^{channel}_abcd(nu_n, w_m)"
            method = partial(result.k2, channel)
            _write_classes(group, f"k2_{channel}", definition, table, axes, method, samples.rows * mixed**2)
    if (table := table_of(result, "four_leg")) is not None:
        box = smaller(table.box, VERTEX_BOX)
        axes = {"n": box.indices("n"), "n2": box.indices("n"), "m": box.indices("m")}
        definition = "the measured F_abcd(nu_n, nu_n2, w_m), ph notation"
        method = partial(result.vertex, part="measured")
        _write_classes(group, "vertex", definition, table, axes, method, 4 * samples.rows * mixed**4)


def smaller(box: Box, limit: Box) -> Box:
    return Box(min(box.fermionic, limit.fermionic), min(box.bosonic, limit.bosonic))
