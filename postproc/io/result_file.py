"""The HDF5 result file. docs/result-file.md describes its layout."""

from __future__ import annotations

import os
from pathlib import Path
from typing import cast

import h5py
import numpy as np

from ..base.arrays import Tree
from ..base.atomic import written_whole
from ..base.errors import InputError
from ..base.hdf5 import new_hdf5, read_records, write_records
from ..data.baths import BATH_TABLES, at_final_bath
from ..data.correlators import QUANTITIES, Correlators
from ..data.records import ResultRecords
from ..data.tables import Box, ComponentMap, Table
from ..result import Result
from .readable import write_readable

FORMAT, FORMAT_VERSION = "ctqmc result", 2

_MODEL = {
    "beta": ("inverse temperature", ""),
    "interaction": ("U in H = 1/4 U_ijkl d+_i d+_j d_l d_k; flavor = 2 * orbital + spin", "i, j, k, l"),
    "levels": ("h_ij, the levels minus mu", "i, j"),
    "hybridization": ("Delta_ij(i nu_n), n = 0, 1, ...", "n, i, j"),
    "shift": ("q_a = [d_a, H_int] - shift_ap d_p", "a, p"),
    "basis": ("W in d_i = W_ia d'_a, where the rows of the bins are components of the flavors d'", "i, a"),
}
_TABLE = {
    "sums": ("the estimate of an entry is sums.sum(0) / norm.sum()", "bin, entry"),
    "norm": ("the normalisation of each bin", "bin"),
    "layout": (
        "4 * entry + 2 * negate + conjugate; without it the entries are [row, *frequencies]",
        "row, frequencies",
    ),
    "undersampling": ("an error to add in quadrature to that from the bins, for events that were never met", "entry"),
}
_MAP = {
    "known": ("whether a component is known; one without terms is an exact zero", "flavors"),
    "targets": ("the flattened index of the component that a term adds to", "term"),
    "rows": ("the row that a term adds", "term"),
    "coefficients": ("the factor of a term", "term"),
}


def _store(group: h5py.Group, name: str, value: object, description: tuple[str, str]) -> None:
    if value is None:
        return
    array = np.asarray(value)
    chunked = array.nbytes > 4096
    # Noise does not compress, and trying to is slow.
    packed = chunked and name != "sums"
    dataset = group.create_dataset(
        name,
        data=array,
        fletcher32=chunked,
        shuffle=packed,
        compression="gzip" if packed else None,
        compression_opts=1 if packed else None,
    )
    dataset.attrs["definition"], dataset.attrs["axes"] = description


def _write_map(group: h5py.Group, component_map: ComponentMap) -> None:
    for field, description in _MAP.items():
        _store(group, field, getattr(component_map, field), description)


def _write(file: h5py.File, result: Result, readable: bool) -> None:
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
    _write_impurity(file, result, result.correlators.records, readable)
    for sites in cell.members[1:] if (cell := result.correlators.cell) else ():
        other = result.site(sites[0])
        # H(k) can be the largest part of a file, so it is stored once.
        dmft = {name: value for name, value in other.correlators.records["dmft"].items() if name != "lattice"}
        _write_impurity(
            file.create_group(f"sites/{sites[0]}"), other, {**other.correlators.records, "dmft": dmft}, readable
        )


def _write_impurity(file: h5py.Group, result: Result, records: Tree, readable: bool) -> None:
    correlators = result.correlators
    model = file.create_group("impurity")
    for name, description in _MODEL.items():
        _store(model, name, getattr(correlators, name), description)
    for name, table in correlators.tables.items():
        group = file.create_group(f"bins/{name}")
        group.attrs.update(axes=table.axes, fermionic=table.box.fermionic, bosonic=table.box.bosonic)
        group.attrs["definition"] = QUANTITIES[name].definition if name in QUANTITIES else BATH_TABLES.get(name, name)
        for field, description in _TABLE.items():
            _store(group, field, getattr(table, field), description)
        _write_map(group, table.component_map)
        if table.sampled_map is not None:
            _write_map(group.create_group("in_sampling_basis"), table.sampled_map)
    write_records(file.create_group("records"), records)
    if readable:
        group = file.create_group("results")
        try:
            with np.errstate(all="ignore"):
                write_readable(group, result)
        except (ArithmeticError, ValueError) as error:
            # A sign or a G of exactly zero cannot be divided by. The bins can still be merged with a longer run.
            group.attrs["incomplete"] = f"the data is too noisy to evaluate: {error}"


def save(data: Correlators | Result, path: str | os.PathLike[str], *, readable: bool = True) -> None:
    """Write a result to an HDF5 file. An earlier file at `path` is replaced, but only once the new one is whole.

    With readable=False the group `results` is left out, which holds finished values for readers that have only HDF5.
    `load` does not need it.

    >>> save(result, "atom.h5")
    >>> load("atom.h5").density(0)
    Estimate(0.5 +- 0)
    """
    with written_whole(path) as partial, new_hdf5(partial) as file:
        _write(file, data.whole if isinstance(data, Result) else Result(data), readable)


def _read_map(group: h5py.Group) -> ComponentMap:
    return ComponentMap(*(group[field][()] for field in _MAP))


def _read_table(name: str, group: h5py.Group) -> Table:
    box = Box(int(group.attrs["fermionic"]), int(group.attrs["bosonic"]))
    sums, norm = group["sums"][()], group["norm"][()]
    layout, undersampling = (group[field][()] if field in group else None for field in ("layout", "undersampling"))
    sampled_map = _read_map(group["in_sampling_basis"]) if "in_sampling_basis" in group else None
    return Table(name, str(group.attrs["axes"]), box, _read_map(group), sums, norm, layout, undersampling, sampled_map)


def _read(file: h5py.File, path: Path) -> Correlators:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is not a ctqmc result. For another program's file, see 'ctqmc import --help'")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this ctqmc reads up to {FORMAT_VERSION}: upgrade it"
        )
    first = _read_impurity(file)
    others = [_read_impurity(file[f"sites/{sites[0]}"]) for sites in first.cell.members[1:]] if first.cell else []
    for other in others:
        other.records["dmft"]["lattice"] = first.records["dmft"]["lattice"]
    return Correlators.of_impurities([first, *others])


def _read_impurity(file: h5py.Group) -> Correlators:
    model = {name: dataset[()] for name, dataset in file["impurity"].items()}
    tables = {name: _read_table(name, file["bins"][name]) for name in {"density": 0, "green": 0, **file["bins"]}}
    bath, shift, basis = map(model.get, ("hybridization", "shift", "basis"))
    records = cast(ResultRecords, read_records(file["records"]))
    return Correlators(
        float(model["beta"]), model["interaction"], model["levels"], tables, bath, shift, records, basis=basis
    )


def require_hdf5(path: Path, *, if_unreadable: str, if_foreign: str) -> None:
    """Names the cause, which h5py's own error would bury. The keywords are the advice in either case."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. {if_unreadable}") from error
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file. {if_foreign}")


def read_correlators(path: str | os.PathLike[str]) -> Correlators:
    source = Path(path)
    require_hdf5(
        source,
        if_unreadable="Give the path of a result file",
        if_foreign="Give the result that 'ctqmc run' or 'ctqmc ed' wrote",
    )
    try:
        with h5py.File(source, "r", locking=False) as file:
            return _read(file, source)
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Copy it again, or repeat the run") from error


def load(
    path: str | os.PathLike[str],
    *,
    estimators: str = "improved",
    loop_noise: bool = True,
    site: int = 0,
    smooth: bool = True,
) -> Result:
    """Read a result file. It needs no MPI, and the file is closed again when the call returns.

    With estimators="plain" the tables of the improved estimators are ignored, and legs are amputated by dividing
    by G. After DMFT, errors include the noise of the loop; with loop_noise=False they are those at the final bath
    alone. `site` is one of a cell with several. With smooth=False, K2 and the vertex of a cold run are as measured,
    point by point. A file that is missing, damaged, another program's or of a newer format raises `InputError`.

    >>> import ctqmc
    >>> result = ctqmc.load("atom.h5")
    >>> print(f"{result.double_occupancy(0).value:.4f}")
    0.0596
    """
    correlators = read_correlators(path)
    correlators = correlators if loop_noise else at_final_bath(correlators)
    return Result(correlators, estimators=estimators, smooth=smooth).site(site)
