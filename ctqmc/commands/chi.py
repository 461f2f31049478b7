"""`ctqmc chi`: the lattice susceptibility chi(q, w) of a DMFT result."""

import argparse
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

from ..lattice import BetheLattice, Lattice, TightBindingLattice
from ..lattice.moments import AXES, MOMENTS
from ..lattice.momentum import between_probes, lattice_of, moment_probes
from ..lattice.paths import USUAL_PATHS, grid_of, path_through, read_points
from ..postproc import Result, load
from ..postproc.base.arrays import Array
from ..postproc.base.atomic import written_whole
from ..postproc.base.errors import InputError, NotMeasuredError
from ..postproc.base.hdf5 import new_hdf5, write_records
from ..postproc.base.progress import progress, task
from ..postproc.report import lattice_plots
from ..postproc.vertex.samples import SPINS, as_indices
from ..system import parallel
from ..system.output import check_output
from ..version import VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_TYPES = (".png", ".pdf", ".svg")


class _Channel(TypedDict):
    """A group of the output file."""

    value: Array
    error: Array
    components: NotRequired[dict[str, Array]]
    bands: NotRequired[dict[str, Array]]


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from 1 up")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="the result of a case with a lattice")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--path", nargs="+", metavar="Q", help="corners, like G X M G or K=1/3,1/3 (default: G X M G R)")
    where.add_argument("--grid", nargs="+", type=count, metavar="N", help="a uniform grid with N points a side")
    where.add_argument("--q", nargs="+", metavar="Q", help="single momenta, like R or 0.5,0.5,0")
    parser.add_argument("--steps", type=count, default=12, help="steps between two corners of the path (default: 12)")
    parser.add_argument("-m", nargs="+", type=int, default=[0], help="bosonic Matsubara indices (default: 0)")
    parser.add_argument("--spin", type=str.lower, choices=SPINS, help="only this channel (default: both)")
    parser.add_argument(
        "--moment", nargs="+", type=str.lower, choices=MOMENTS, help="the response of 2 S, L or L + 2 S instead"
    )
    parser.add_argument("--axis", nargs="+", type=str.lower, choices=AXES, help="of the moment (default: all three)")
    parser.add_argument(
        "--components", action="store_true", help="also write chi_abcd for all orbitals; in a cell, chi_aabb"
    )
    parser.add_argument("--box", type=count, help="fermionic frequencies a side in the ladder (default: automatic)")
    add_outputs(parser, "chi")


def add_outputs(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument("-o", "--output", type=Path, help=f"the HDF5 file (default: RESULT_{command}.h5)")
    parser.add_argument("--plot", type=Path, help="the figure, .png, .pdf or .svg (default: the output with .png)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output and the figure if they exist")


def execute(arguments: argparse.Namespace) -> int:
    world = parallel.world()
    with world.aborting_on_failure():
        if (arguments.moment or arguments.axis) and (arguments.spin or arguments.components):
            raise InputError("--moment and --axis choose responses of their own. Leave out --spin and --components")
        output, figure = world.on_root(lambda: checked_outputs(arguments, "chi"))
        result = Result(world.on_root(lambda: load(arguments.result).correlators))
        try:
            lattice = lattice_of(result)
        except InputError as error:
            raise InputError(f"{arguments.result}: {error}") from None
        labels, q = _momenta(arguments, lattice)
        m = as_indices(list(dict.fromkeys(arguments.m)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with task("chi(q)", speaks=world.rank == 0):
                    channels = _channels(result, q, m, arguments, world)
            except (InputError, NotMeasuredError) as error:
                raise InputError(f"{arguments.result}: {error}") from None
        cautions = list(dict.fromkeys(str(warning.message) for warning in caught))
        curves = {spin: (channel["value"], channel["error"]) for spin, channel in channels.items()}

        def report() -> None:
            header = {"version": VERSION, "beta": result.beta, "q": q, "m": m, "warnings": "\n".join(cautions)}
            with written_whole(output) as unfinished, new_hdf5(unfinished) as file:
                write_records(file, {**header, **channels})
            _draw(curves, m, q, labels, not arguments.q and len(labels) < len(q), figure)
            print(_table(curves, m, q.reshape(-1, 3), labels))
            for line in cautions:
                print(f"warning: {line}", file=sys.stderr)
            print(f"Wrote {output} and {figure}")

        world.on_root(report)
    return 0


def checked_outputs(arguments: argparse.Namespace, command: str) -> tuple[Path, Path]:
    output = arguments.output or Path(f"{arguments.result.stem}_{command}.h5")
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


def _channels(
    result: Result, q: Array, m: Array, arguments: argparse.Namespace, world: parallel.World
) -> dict[str, _Channel]:
    if not (arguments.moment or arguments.axis):
        spins = [arguments.spin] if arguments.spin else ["magnetic", "density"]
        return {spin: _channel(result, q, m, spin, arguments, world) for spin in progress(spins, "channels")}
    # They share one ladder.
    moments = list(dict.fromkeys(product(arguments.moment or ["spin"], arguments.axis or AXES)))
    value, error = between_probes(result, q, m, None, moment_probes(result, moments), arguments.box, world)
    return {"_".join(pair): {"value": value[..., p, p], "error": error[..., p, p]} for p, pair in enumerate(moments)}


def _channel(
    result: Result, q: Array, m: Array, spin: str, arguments: argparse.Namespace, world: parallel.World
) -> _Channel:
    orbitals = lattice_of(result).orbitals
    probes, is_cell = np.eye(orbitals)[None], 2 * orbitals > result.flavors
    if arguments.components and is_cell:
        probes = np.concatenate([probes, np.eye(orbitals)[:, None] * np.eye(orbitals)])
    elif arguments.components:
        probes = np.concatenate([probes, np.eye(orbitals**2).reshape(-1, orbitals, orbitals)])
    value, error = between_probes(result, q, m, spin, probes, arguments.box, world)
    channel: _Channel = {"value": value[..., 0, 0], "error": error[..., 0, 0]}
    if arguments.components and is_cell:
        channel["bands"] = {"value": value[..., 1:, 1:], "error": error[..., 1:, 1:]}
    elif arguments.components:
        # The second probe is an adjoint, so it lists its orbitals in reverse.
        channel["components"] = {
            name: array[..., 1:, 1:].reshape(*array.shape[:-2], *[orbitals] * 4).swapaxes(-1, -2)
            for name, array in (("value", value), ("error", error))
        }
    return channel


def _draw(curves: lattice_plots.Curves, m: Array, q: Array, labels: list[str], joined: bool, path: Path) -> None:
    figure = (
        lattice_plots.path_figure(curves, m, q, labels, joined=joined)
        if labels
        else lattice_plots.grid_figure(curves, m, q)
    )
    save_figure(figure, path)


def save_figure(figure: "Figure", path: Path) -> None:
    with written_whole(path) as unfinished:
        figure.savefig(unfinished, format=path.suffix[1:].lower(), dpi=150)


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
