"""Correlators in another one-particle basis. The bins stay as they are: only the maps of their components change."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ..base.arrays import Array
from .cell import rotated
from .correlators import Correlators
from .records import DmftRecord, ModelRecord
from .tables import ComponentMap, Table

if TYPE_CHECKING:
    from scipy import sparse

Sparse: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"

# The many-body rotation is dense, so it is applied only up to three orbitals.
MAX_ROTATED_FLAVORS = 6


def rotate_back(component_map: ComponentMap, factors: list[Array], wanted: Array, allowed: Array) -> ComponentMap:
    """The map of X_ij.. = factors[0]_ia factors[1]_jb .. X'_ab.., where `wanted`; zero where not `allowed`."""
    from scipy import sparse

    targets = np.flatnonzero(wanted & allowed)
    indices = np.unravel_index(targets, wanted.shape)
    rows = [sparse.csr_array(factor)[index] for factor, index in zip(factors, indices, strict=True)]
    return _mixed(component_map, reduce(_row_wise_product, rows), targets, ~allowed)


def _mixed(component_map: ComponentMap, mixing: Sparse, targets: Array, known: Array) -> ComponentMap:
    """Each target is a row of `mixing` times the flattened components. `known` holds the others that are zero."""
    from scipy import sparse

    shape = (component_map.known.size, int(component_map.rows.max(initial=0)) + 1)
    terms = mixing @ sparse.csr_array(
        (component_map.coefficients, (component_map.targets, component_map.rows)), shape=shape
    )
    known.flat[targets] = abs(mixing) @ (~component_map.known).ravel().astype(float) < 1e-12
    entries = sparse.coo_array(terms)
    kept = (np.abs(entries.data) > 1e-13) & known.flat[targets[entries.row]]
    return ComponentMap(known, targets[entries.row[kept]], entries.col[kept].astype(np.int64), entries.data[kept])


def _row_wise_product(left: Sparse, right: Sparse) -> Sparse:
    """Each row is the Kronecker product of the two rows."""
    from scipy import sparse

    spread_left = sparse.kron(left, np.ones((1, right.shape[1])), "csr")
    return sparse.csr_array(spread_left).multiply(
        sparse.csr_array(sparse.kron(np.ones((1, left.shape[1])), right, "csr"))
    )


def fock_overlaps(rotation: Array) -> Array:
    """<s|s'> between the Fock states of d = W d' and those of d'. Each is a minor of W."""
    flavors = len(rotation)
    overlaps = np.zeros((1 << flavors,) * 2, dtype=rotation.dtype)
    for count in range(flavors + 1):
        filled = np.array(list(combinations(range(flavors), count)), dtype=int)
        states = (1 << filled).sum(axis=1)
        overlaps[np.ix_(states, states)] = np.linalg.det(rotation[filled[:, None, :, None], filled[None, :, None, :]])
    return np.where(abs(overlaps) > 1e-13, overlaps, 0)


def leg_factors(name: str, legs: int, rotation: Array) -> list[Array]:
    """A table's legs annihilate and create in turn. Only the densities begin with the creator."""
    factors = [rotation, rotation.conj()] * (legs // 2)
    return factors[::-1] if name in ("density", "density_removal") else factors


def rotated_interaction(interaction: Array, w: Array) -> Array:
    """Of d = W d', from that of d'."""
    return np.asarray(np.einsum("ia,jb,abcd,kc,ld->ijkl", w, w, interaction, w.conj(), w.conj(), optimize=True))


def in_basis(correlators: Correlators, w: Array) -> Correlators:
    """Those of d = W d'."""
    if np.array_equal(w, np.eye(len(w))):
        return correlators
    records = correlators.records | {
        "model": _rotated_model(correlators.records["model"], w),
        "dmft": _rotated_loop(correlators.records["dmft"], w),
    }
    return replace(
        correlators,
        interaction=records["model"]["interaction"],
        levels=rotated(correlators.levels, w),
        tables=_rotated_tables(correlators.tables, w),
        hybridization=None if correlators.hybridization is None else rotated(correlators.hybridization, w),
        shift=None if correlators.shift is None else rotated(correlators.shift, w),
        records=records,
    )


def _rotated_tables(tables: dict[str, Table], w: Array) -> dict[str, Table]:
    """<n_i n_j> is no tensor. Unless W only relabels, it needs the density matrix."""
    from scipy import sparse

    def turned(table: Table, factors: list[Array]) -> Table:
        everything = np.ones_like(table.component_map.known)
        return replace(table, component_map=rotate_back(table.component_map, factors, everything, everything))

    found = {
        name: turned(table, leg_factors(name, table.component_map.known.ndim, w))
        for name, table in tables.items()
        if name not in ("density_matrix", "density_density")
    }
    if "density_matrix" in tables and len(w) <= MAX_ROTATED_FLAVORS:
        overlaps = fock_overlaps(w)
        found["density_matrix"] = matrix = turned(tables["density_matrix"], [overlaps, overlaps.conj()])
        bits = (np.arange(len(overlaps)) >> np.arange(len(w))[:, None]) & 1
        pairs, states = np.nonzero((bits[:, None] * bits).reshape(w.size, -1))
        mixing = sparse.csr_array((np.ones(len(pairs)), (pairs, states * (len(overlaps) + 1))), (w.size, overlaps.size))
        component_map = _mixed(matrix.component_map, mixing, np.arange(w.size), np.zeros(w.shape, dtype=bool))
        found["density_density"] = replace(matrix, name="density_density", component_map=component_map)
    if np.count_nonzero(w) == len(w):
        found["density_density"] = turned(tables["density_density"], [abs(w) ** 2] * 2)
    return found


def _rotated_model(model: ModelRecord, w: Array) -> ModelRecord:
    bath = model["bath"].copy()
    if "values" in bath:
        bath["values"] = rotated(bath["values"], w)
    else:
        bath["hoppings"] = bath["hoppings"] @ w.conj().T
    interaction = rotated_interaction(model["interaction"], w)
    interaction[abs(interaction) < 1e-13 * abs(interaction).max()] = 0
    return {**model, "levels": rotated(model["levels"], w), "interaction": interaction, "bath": bath}


def _rotated_loop(dmft: DmftRecord, w: Array) -> DmftRecord:
    """Of errors and densities the loop keeps no phases, so they are mixed by |W|^2. That is exact if W relabels."""
    shares, history = abs(w) ** 2, cast(dict[str, Array], dict(dmft["iterations"]))
    for name, column in history.items():
        if column.ndim == 4:
            history[name] = shares @ column @ shares.T if name.endswith("error") else rotated(column, w)
        elif column.ndim == 2:
            history[name] = column @ shares.T
    following = dmft["next"] | {"sigma": rotated(dmft["next"]["sigma"], w)}
    return cast(DmftRecord, {**dmft, "sigma": rotated(dmft["sigma"], w), "next": following, "iterations": history})
