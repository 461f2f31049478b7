"""`ctqmc info`: what a result holds, how good it is, and what needs more time."""

import argparse
from pathlib import Path

from ..postproc import load
from ..postproc.report import summary
from ..system.lock import is_locked


def add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--site", type=int, default=0, metavar="N", help="of a cell with several (default: 0)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a result file, or the output of a run that is still going")
    add_site(parser)


def execute(arguments: argparse.Namespace) -> int:
    try:
        # Read without asking first whether it exists: the run removes it when it ends.
        status = Path(f"{arguments.result}.status").read_text(errors="replace").rstrip()
    except OSError:
        status = None
    running = is_locked(arguments.result)
    if status is not None:
        print(status)
        if not running:
            print(
                "No job holds the lock on this output, so that one seems to have ended abruptly: go on with --resume."
            )
        if not arguments.result.exists():
            print(f"{arguments.result} has not been written yet.")
            return 0
        print()
    result = load(arguments.result, site=arguments.site)
    print(summary.describe(result, running=running))
    if (cell := result.correlators.cell) and cell.uncorrelated:
        from ..dmft.occupations import band_occupations

        found = band_occupations(result)
        print("Uncorrelated bands (up, down)")
        for band in cell.bands[-cell.uncorrelated :].tolist():
            values = (
                f"{value:.5f} +- {error:.5f}" for value, error in zip(found.value[band], found.error[band], strict=True)
            )
            print(f"  {f'density of {band}':18} {', '.join(values)}")
    return 0
