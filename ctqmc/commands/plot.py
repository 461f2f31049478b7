"""`ctqmc plot`: draw the standard figures of a result."""

import argparse
from pathlib import Path

from ..postproc import load
from ..postproc.base.atomic import written_whole
from ..postproc.base.errors import InputError
from ..postproc.base.progress import clear_progress
from ..postproc.report import plots
from .info import add_site


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result file")
    parser.add_argument("-o", "--output", type=Path, help="the folder for the figures (default: RESULT_figures)")
    parser.add_argument("--overwrite", action="store_true", help="replace figures that are in the folder")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png", type=str.lower)
    parser.add_argument(
        "--orbitals", type=int, nargs=4, metavar=("A", "B", "C", "D"), help="the component to draw, counted from 0"
    )
    parser.add_argument("-m", "--bosonic", type=int, default=0, metavar="M", help="the bosonic index of the vertex")
    add_site(parser)


def execute(arguments: argparse.Namespace) -> int:
    result = load(arguments.result, site=arguments.site)
    site = f"_site{arguments.site}" if arguments.site else ""
    folder = arguments.output or Path(f"{arguments.result.stem}{site}_figures")
    paths = {name: folder / f"{name}.{arguments.format}" for name in plots.FIGURES}
    try:
        existing = [path for path in paths.values() if path.exists()]
        if existing and not arguments.overwrite:
            raise InputError(f"{existing[0]} exists. Choose another folder with -o, or replace it with --overwrite")
        options = plots.Options.of(result, arguments.orbitals, arguments.bosonic)
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in plots.figures(result, options):
            clear_progress()
            if isinstance(figure, str):
                print(f"Skipped {name}: {figure}")
            else:
                with written_whole(paths[name]) as unfinished:
                    figure.savefig(unfinished, format=arguments.format, dpi=plots.DOTS_PER_INCH)
                print(f"Wrote {paths[name]}", flush=True)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}. Choose another folder with -o") from error
    return 0
