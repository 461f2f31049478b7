"""Correlators in another one-particle basis. The bins stay as they are: only the maps of their components change."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ..base.arrays import Array, occupations_of
from .cell import rotated
from .correlators import Correlators
from .records import DmftRecord, ModelRecord
from .tables import ComponentMap, Table

if TYPE_CHECKING:
    from scipy import sparse

Sparse: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"

_MOST_TERMS = 1 << 22  # of a rotated density matrix, which then takes 130 MB
_ROUNDING = 1e-10  # relative: the solver's symmetry takes smaller entries of the model for zeros
_NO_TENSORS = ("density_matrix", "density_density")


def rotate_back(component_map: ComponentMap, factors: list[Array], allowed: Array) -> ComponentMap:
    """The map of X_ij.. = factors[0]_ia factors[1]_jb .. X'_ab..; zero where not `allowed`."""
    from scipy import sparse

    targets = np.flatnonzero(allowed)
    indices = np.unravel_index(targets, allowed.shape)
    rows = [sparse.csr_array(factor)[index] for factor, index in zip(factors, indices, strict=True)]
    return _mixed(component_map, reduce(_row_wise_product, rows), targets, ~allowed)


def mixed(component_map: ComponentMap, matrix: Array) -> ComponentMap:
    """The map of a matrix times the flattened components."""
    from scipy import sparse

    return _mixed(component_map, sparse.csr_array(matrix), np.arange(len(matrix)), np.zeros_like(component_map.known))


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

    widths = np.diff(right.indptr)
    starts = np.append(0, np.cumsum(np.diff(left.indptr) * widths.astype(np.int64)))
    rows = np.repeat(np.arange(len(widths)), np.diff(starts))
    first, second = np.divmod(np.arange(starts[-1]) - starts[rows], widths[rows])
    first, second = first + left.indptr[rows], second + right.indptr[rows]
    columns = left.indices[first].astype(np.int64) * right.shape[1] + right.indices[second]
    shape = (len(widths), left.shape[1] * right.shape[1])
    return sparse.csr_array((left.data[first] * right.data[second], columns, starts), shape=shape)


def rotated_density_matrix(component_map: ComponentMap, rotation: Array, allowed: Array) -> ComponentMap | None:
    """Zero where not `allowed`. None if it has too many terms, as for a d shell whose flavors all mix."""
    from scipy import sparse

    overlaps = sparse.csr_array(fock_overlaps(rotation))
    sizes, sources = abs(overlaps), sparse.csr_array(overlaps.T)
    bras, kets = (sources[states] for states in np.unravel_index(component_map.targets, allowed.shape))
    if np.diff(bras.indptr).astype(float) @ np.diff(kets.indptr) > _MOST_TERMS:
        return None
    known = ~allowed | (sizes @ (sizes @ (~component_map.known).T.astype(float)).T < 1e-12)
    stored = (component_map.coefficients, (np.arange(len(component_map.rows)), component_map.rows))
    terms = sparse.coo_array(sparse.csr_array(_row_wise_product(bras, kets.conj()).T @ sparse.csr_array(stored)))
    kept = (np.abs(terms.data) > 1e-13) & (known & allowed).flat[terms.row]
    return ComponentMap(known, terms.row[kept].astype(np.int64), terms.col[kept].astype(np.int64), terms.data[kept])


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
        _with_rotated_problem(correlators, w),
        tables=_rotated_tables(correlators.tables, w),
        records=records,
        basis=None if correlators.basis is None else _cleaned(w @ correlators.basis),
    )


def in_sampling_basis(correlators: Correlators) -> Correlators:
    """There most components vanish, and each has all its estimators. The records stay in the user's basis."""
    if correlators.basis is None:
        return correlators
    back = correlators.basis.conj().T
    tables = {
        name: _turned(table, back) if table.sampled_map is None else replace(table, component_map=table.sampled_map)
        for name, table in correlators.tables.items()
        if name not in _NO_TENSORS
    }
    return replace(_with_rotated_problem(correlators, back), tables=tables, others=(), basis=None)


def _cleaned(array: Array) -> Array:
    return np.where(abs(array) > _ROUNDING * abs(array).max(), array, 0)


def _with_rotated_problem(correlators: Correlators, w: Array) -> Correlators:
    optional = (correlators.hybridization, correlators.shift)
    bath, shift = (None if matrices is None else _cleaned(rotated(matrices, w)) for matrices in optional)
    levels, interaction = rotated(correlators.levels, w), rotated_interaction(correlators.interaction, w)
    return replace(
        correlators, interaction=_cleaned(interaction), levels=_cleaned(levels), hybridization=bath, shift=shift
    )


def _turned(table: Table, w: Array, factors: list[Array] | None = None) -> Table:
    everything = np.ones_like(table.component_map.known)
    factors = factors or leg_factors(table.name, everything.ndim, w)
    return replace(table, component_map=rotate_back(table.component_map, factors, everything))


def _rotated_tables(tables: dict[str, Table], w: Array) -> dict[str, Table]:
    """<n_i n_j> is no tensor. Unless W only relabels, it needs the density matrix."""
    from scipy import sparse

    found = {name: _turned(table, w) for name, table in tables.items() if name not in _NO_TENSORS}
    matrix = tables.get("density_matrix")
    if matrix and (turned := rotated_density_matrix(matrix.component_map, w, np.ones_like(matrix.component_map.known))):
        found["density_matrix"], bits = replace(matrix, component_map=turned), occupations_of(len(w)).T
        pairs, states = np.nonzero((bits[:, None] * bits).reshape(w.size, -1))
        diagonal = (pairs, states * (len(turned.known) + 1))
        mixing = sparse.csr_array((np.ones(len(pairs)), diagonal), (w.size, turned.known.size))
        component_map = _mixed(turned, mixing, np.arange(w.size), np.zeros(w.shape, dtype=bool))
        found["density_density"] = replace(matrix, name="density_density", component_map=component_map)
    if np.count_nonzero(w) == len(w):
        found["density_density"] = _turned(tables["density_density"], w, [abs(w) ** 2] * 2)
    return found


def _rotated_model(model: ModelRecord, w: Array) -> ModelRecord:
    bath = model["bath"].copy()
    if "values" in bath:
        bath["values"] = rotated(bath["values"], w)
    else:
        bath["hoppings"] = bath["hoppings"] @ w.conj().T
    interaction = _cleaned(rotated_interaction(model["interaction"], w))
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
