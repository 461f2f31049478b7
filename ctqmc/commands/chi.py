"""`ctqmc chi`: the lattice susceptibility chi(q, w) of a DMFT result."""

import argparse
import os
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np

from .. import parallel
from ..lattice import BetheLattice, Lattice, TightBindingLattice
from ..momentum import between_probes, lattice_of
from ..output import check_output
from ..paths import USUAL_PATHS, grid_of, path_through, read_points
from ..postproc import Result, lattice_plots, load
from ..postproc.arrays import Array, Records
from ..postproc.errors import InputError, NotMeasuredError
from ..postproc.records import write_records
from ..postproc.samples import SPINS, as_indices
from ..version import VERSION

FIGURE_TYPES = (".png", ".pdf", ".svg")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from 1 up")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="the result of a case with a lattice")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--path", nargs="+", metavar="Q", help="corners, like G X M G or K=1/3,1/3 (default: G X M G R)")
    where.add_argument("--grid", nargs="+", type=_count, metavar="N", help="a uniform grid with N points a side")
    where.add_argument("--q", nargs="+", metavar="Q", help="single momenta, like R or 0.5,0.5,0")
    parser.add_argument("--steps", type=_count, default=12, help="steps between two corners of the path (default: 12)")
    parser.add_argument("-m", nargs="+", type=int, default=[0], help="bosonic Matsubara indices (default: 0)")
    parser.add_argument("--spin", type=str.lower, choices=SPINS, help="only this channel (default: both)")
    parser.add_argument("--components", action="store_true", help="also write chi_abcd for all orbitals")
    parser.add_argument("--box", type=_count, help="fermionic frequencies a side in the ladder (default: automatic)")
    parser.add_argument("-o", "--output", type=Path, help="the HDF5 file (default: the result's name with _chi.h5)")
    parser.add_argument("--plot", type=Path, help="the figure, .png, .pdf or .svg (default: the output with .png)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output and the figure if they exist")


def execute(arguments: argparse.Namespace) -> int:
    world = parallel.world()
    with world.aborting_on_failure():
        output, figure = world.on_root(lambda: _outputs(arguments))
        result = Result(world.on_root(lambda: load(arguments.result).correlators))
        try:
            lattice = lattice_of(result)
        except InputError as error:
            raise InputError(f"{arguments.result}: {error}") from None
        labels, q = _momenta(arguments, lattice)
        m = as_indices(list(dict.fromkeys(arguments.m)))
        records: Records = {"version": VERSION, "beta": result.beta, "q": q, "m": m}
        spins = [arguments.spin] if arguments.spin else ["magnetic", "density"]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                records |= {spin: _channel(result, q, m, spin, arguments, world) for spin in spins}
            except (InputError, NotMeasuredError) as error:
                raise InputError(f"{arguments.result}: {error}") from None
        records["warnings"] = "\n".join(dict.fromkeys(str(warning.message) for warning in caught))
        curves = {spin: (records[spin]["value"], records[spin]["error"]) for spin in spins}
        world.on_root(lambda: _write(records, curves, labels, not arguments.q and len(labels) < len(q), output, figure))
    return 0


def _outputs(arguments: argparse.Namespace) -> tuple[Path, Path]:
    output = arguments.output or Path(f"{arguments.result.stem}_chi.h5")
    check_output(output, overwrite=arguments.overwrite)
    figure = arguments.plot or output.with_suffix(".png")
    if figure.suffix.lower() not in FIGURE_TYPES:
        raise InputError(f"{figure}: --plot must end in one of {', '.join(FIGURE_TYPES)}")
    if len({path.resolve() for path in (arguments.result, output, figure)}) < 3:
        raise InputError(f"{output}: the result, the output and the figure must be three files. Choose another with -o")
    check_output(figure, overwrite=arguments.overwrite)
    return output, figure


def _momenta(arguments: argparse.Namespace, lattice: Lattice) -> tuple[list[str], Array]:
    """The labels of the corners or of the single points, and all momenta."""
    dispersive = lattice.grid > 1 if isinstance(lattice, TightBindingLattice) else np.zeros(3, dtype=bool)
    if arguments.q:
        return read_points(arguments.q)
    if arguments.grid:
        return [], grid_of(arguments.grid, dispersive)
    if not arguments.path and not dispersive.any():
        return read_points(["uniform=G", "staggered=R"] if isinstance(lattice, BetheLattice) else ["G"])
    labels, corners = read_points(arguments.path or [USUAL_PATHS[int(np.flatnonzero(dispersive)[-1]) + 1]])
    return labels, path_through(corners, arguments.steps)


def _channel(
    result: Result, q: Array, m: Array, spin: str, arguments: argparse.Namespace, world: parallel.World
) -> Records:
    orbitals = result.flavors // 2
    probes = np.eye(orbitals)[None]
    if arguments.components:
        probes = np.concatenate([probes, np.eye(orbitals**2).reshape(-1, orbitals, orbitals)])
    records: Records = {"components": {}} if arguments.components else {}
    for name, array in zip(
        ("value", "error"), between_probes(result, q, m, spin, probes, arguments.box, world), strict=True
    ):
        records[name] = array[..., 0, 0]
        if arguments.components:
            # The second probe is an adjoint, so it lists its orbitals in reverse.
            records["components"][name] = (
                array[..., 1:, 1:].reshape(*array.shape[:-2], *[orbitals] * 4).swapaxes(-1, -2)
            )
    return records


def _write(
    records: Records, curves: lattice_plots.Curves, labels: list[str], joined: bool, output: Path, figure: Path
) -> None:
    q, m = records["q"], records["m"]
    drawn = (
        lattice_plots.path_figure(curves, m, q, labels, joined=joined)
        if labels
        else lattice_plots.grid_figure(curves, m, q)
    )
    unfinished = output.with_name(f".{output.name}.{os.getpid()}.part")
    try:
        with h5py.File(unfinished, "w") as file:
            write_records(file, records)
        unfinished.replace(output)
        drawn.savefig(figure, dpi=150)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise InputError(f"cannot write {output} and {figure}: {error}") from None
    print(_table(curves, m, q.reshape(-1, 3), labels))
    for line in records["warnings"].splitlines():
        print(f"warning: {line}", file=sys.stderr)
    print(f"Wrote {output} and {figure}")


def _table(curves: lattice_plots.Curves, m: Array, q: Array, labels: list[str]) -> str:
    """The corners and the maximum of each channel, at the lowest frequency."""
    row = int(np.argmin(abs(m)))
    columns = {spin: (values[row].real.ravel(), errors[row].ravel()) for spin, (values, errors) in curves.items()}
    corners = zip(labels, np.linspace(0, len(q) - 1, len(labels)).round().astype(int).tolist(), strict=True)
    rows = {(label, tuple(q[place])): place for label, place in corners}
    for spin, (values, _) in columns.items() if len(q) > len(labels) else ():
        rows[f"{spin} peak", tuple(q[values.argmax()])] = int(values.argmax())
    lines = [f"{f'chi(q, m = {m[row]})':15}{'q':22}" + "".join(f"{spin:26}" for spin in columns)]
    for (label, point), place in rows.items():
        entries = (f"{values[place]:.6g} +- {errors[place]:.2g}" for values, errors in columns.values())
        lines.append(
            f"{label:14} {', '.join(f'{x:.3g}' for x in point):22}" + "".join(f"{text:26}" for text in entries)
        )
    return "\n".join(line.rstrip() for line in lines)
