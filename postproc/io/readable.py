"""The finished values and errors in a result file, as plain arrays for readers that have only HDF5."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import h5py
import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..data.correlators import table_of
from ..data.equivalence import Equivalence
from ..data.spaces import Function
from ..data.tables import Box, ComponentMap, Table
from ..result import Result
from ..statistics.jackknife import Estimate, estimate

# The plain arrays are a convenience inside the job's wall time, so their work is bounded. `load` gives everything.
VERTEX_BOX, K2_BOX = Box(4, 3), Box(32, 32)
WORK = 2_000_000  # per quantity: samples x frequencies x the components that one of them needs
MOST_CLASSES = 64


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


def _write_relations(group: h5py.Group, component_map: ComponentMap, listed: list[Component]) -> None:
    """Every component that follows from the listed ones, as rows (a, b, c, d, position in the list) with a factor."""
    shape = component_map.known.shape
    position, scale = np.full(component_map.rows.max() + 1, -1), np.ones(component_map.rows.max() + 1, dtype=complex)
    for index, component in enumerate(listed):
        rows, coefficients = component_map.terms(component)
        if len(rows) == 1:
            position[rows], scale[rows] = index, coefficients
    usable = ~np.isin(component_map.targets, component_map.targets[position[component_map.rows] < 0])
    rows = component_map.rows[usable]
    terms = np.column_stack([*np.unravel_index(component_map.targets[usable], shape), position[rows]])
    group["terms"], group["factors"] = terms.astype(np.int16), component_map.coefficients[usable] / scale[rows]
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
    # The rows of a rotated basis are no components of the user's, so they cannot be what is listed.
    component_map = table.component_map if table.sampled_map is None else Equivalence(table).of_classes()
    candidates = component_map.representatives()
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
        _write_relations(group, component_map, list(found))


def write_readable(group: h5py.Group, result: Result) -> None:
    samples, n = result.samples, np.arange(result.samples.one_particle.measured)
    group.attrs["frequencies"] = "nu_n = (2n + 1) pi / beta and w_m = 2m pi / beta"
    group.attrs["error"] = "one standard deviation, sqrt(var Re + var Im)"
    matrix: dict[str, Array | None] = {"i": None, "j": None}
    with suppress(NotMeasuredError):
        _write(group, "density", "<d+_i d_j>", matrix, result.occupation_matrix())
    if "density_density" in samples.tables and samples.tables["density_density"].component_map.known.all():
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
        if (table := table_of(result.samples.tables, Function.TWO_LEG, channel)) is not None:
            axes = {"m": table.box.indices("m")}
            method = partial(result.k1, channel)
            _write_classes(group, f"k1_{channel}", f"K1^{channel}_abcd(w_m)", table, axes, method, samples.rows)
        if (table := table_of(result.samples.tables, Function.THREE_LEG, channel)) is not None:
            box = table.box.within(K2_BOX)
            axes, definition = {"n": box.indices("n"), "m": box.indices("m")}, f"K2^{channel}_abcd(nu_n, w_m)"
            method = partial(result.k2, channel)
            _write_classes(group, f"k2_{channel}", definition, table, axes, method, samples.rows * mixed**2)
    if (table := table_of(result.samples.tables, Function.FOUR_LEG)) is not None:
        box = table.box.within(VERTEX_BOX)
        axes = {"n": box.indices("n"), "n2": box.indices("n"), "m": box.indices("m")}
        definition = "the measured F_abcd(nu_n, nu_n2, w_m), ph notation"
        method = partial(result.vertex, part="measured")
        _write_classes(group, "vertex", definition, table, axes, method, 4 * samples.rows * mixed**4)
