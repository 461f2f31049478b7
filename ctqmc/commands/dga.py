"""`ctqmc dga`: ladder DΓA and the pairing eigenvalues of a DMFT result."""

import argparse
import sys
import warnings
from pathlib import Path

from ..lattice.dga import ladder_dga
from ..postproc import Result, load
from ..postproc.base.errors import InputError, NotMeasuredError
from ..postproc.base.progress import task
from ..postproc.dga.correction import CORRECTIONS
from ..postproc.dga.figure import dga_figure
from ..postproc.dga.output import save, summary
from ..system import parallel
from ..version import VERSION
from .chi import add_outputs, checked_outputs, count, save_figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="the result of a case with a lattice")
    parser.add_argument(
        "--correction",
        choices=list(CORRECTIONS),
        help="the lambda correction (default: spin for one band, none for several)",
    )
    parser.add_argument("--grid", nargs="+", type=count, metavar="N", help="momenta a side (default: automatic)")
    parser.add_argument("--box", type=count, help="fermionic frequencies a side in the ladder (default: automatic)")
    parser.add_argument("--no-pairing", action="store_true", help="leave out the Eliashberg equation of one band")
    add_outputs(parser, "dga")


def execute(arguments: argparse.Namespace) -> int:
    world = parallel.world()
    with world.aborting_on_failure():
        output, figure = world.on_root(lambda: checked_outputs(arguments, "dga"))
        result = Result(world.on_root(lambda: load(arguments.result).correlators))
        options = {"grid": arguments.grid, "box": arguments.box, "pairing": not arguments.no_pairing}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                dga = ladder_dga(result, arguments.correction, world=world, **options)
            except (InputError, NotMeasuredError) as error:
                raise InputError(f"{arguments.result}: {error}") from None
        cautions = list(dict.fromkeys(str(warning.message) for warning in caught))

        def report() -> None:
            with task("writing"):
                save(dga, output, {"version": VERSION, "warnings": "\n".join(cautions)})
                save_figure(dga_figure(dga), figure)
            print(summary(dga))
            for line in cautions:
                print(f"warning: {line}", file=sys.stderr)
            print(f"Wrote {output} and {figure}")

        world.on_root(report)
    return 0
