"""The `ctqmc` command."""

import argparse
import importlib
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from ..postproc.base.errors import InputError, NotMeasuredError
from ..system import parallel
from ..system.placement import speaks_for_the_job
from ..version import VERSION

# Name: (module in `commands`, help). Only the chosen module is imported, so that the program starts quickly.
COMMANDS = {
    "run": ("run", "solve a case by quantum Monte Carlo"),
    "ed": ("ed", "solve a case by exact diagonalization"),
    "info": ("info", "say what a result holds and how good it is"),
    "plot": ("plot", "draw the standard figures of a result"),
    "merge": ("merge", "combine independent runs of one model"),
    "chi": ("chi", "compute the lattice susceptibility chi(q, w)"),
    "dga": ("dga", "compute Sigma(k) by ladder DΓA, and the pairing eigenvalues"),
    "import": ("import_files", "make a result from another program's files"),
    "export": ("export_files", "write a result in another program's format"),
    "batch": ("batch", "in a SLURM job script: start srun, and requeue the job if it is cut short"),
    "examples": ("examples", "list the example cases, or copy them into a folder"),
}
_LINGER_SECONDS = 1.5


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser = _Parser(prog="ctqmc", description="The two-particle vertex of a multi-orbital Anderson impurity.")
    parser.add_argument("--version", action="version", version=f"ctqmc {VERSION}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            module = importlib.import_module(f"{__package__}.{module_name}")
            module.add_arguments(subparser)
            subparser.set_defaults(execute=module.execute, words=words, is_program=arguments is None)
    try:
        parsed = parser.parse_args(words)
        return int(parsed.execute(parsed))
    except (InputError, NotMeasuredError) as error:
        if speaks_for_the_job():
            print(f"ctqmc: error: {error}", file=sys.stderr, flush=True)
        elif not parallel.has_joined_others():
            # No MPI holds this process back, and a launcher may kill the first one, unheard, as soon as it fails.
            time.sleep(_LINGER_SECONDS)
        return 2
    except KeyboardInterrupt:
        if speaks_for_the_job():
            print("ctqmc: interrupted", file=sys.stderr, flush=True)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
