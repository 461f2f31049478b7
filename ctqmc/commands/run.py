"""`ctqmc run`"""

from __future__ import annotations

import argparse
import os
import signal
import time
from pathlib import Path

from ..case import read_case
from ..postproc.base.errors import InputError
from ..system import launcher, placement
from ..system.durations import parse_duration
from ..system.output import default_output

UNFINISHED = os.EX_TEMPFAIL


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", help="the case file (TOML)")
    parser.add_argument("-o", "--output", type=Path, help="the result file (default: the case's name with .h5)")
    parser.add_argument("--time", help="wall time of the whole run: 90s, 20m, 1:30:00 (default: SLURM's limit, or 60s)")
    parser.add_argument(
        "--steps", type=_count, help="steps per rank instead; repeats exactly for one seed and rank count"
    )
    parser.add_argument("--seed", type=int, help="default: 0 with --steps, else a new one")
    parser.add_argument("-n", "--ranks", type=int, help="start this many ranks with mpiexec")
    parser.add_argument("--resume", action="store_true", help="go on from the output's checkpoint, if there is one")
    parser.add_argument(
        "--total-time", help=f"wall time over all resumed runs; the exit status is {UNFINISHED} until it is used up"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing result")
    parser.add_argument("--dry-run", action="store_true", help="print the components, memory and file size, and stop")


def _count(text: str) -> int:
    """Takes 2e8 as well as 200000000."""
    try:
        if text.isdigit() or float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a whole number")


def _duration(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else parse_duration(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def execute(arguments: argparse.Namespace) -> int:
    started = launcher.start_of_process() if arguments.is_program else time.time()
    seconds, total_time = _duration("--time", arguments.time), _duration("--total-time", arguments.total_time)
    ranks, (launched_by, copies) = arguments.ranks, placement.launched_copies()
    if ranks is not None and ranks < 1:
        raise InputError(f"-n must be at least 1, not {ranks}")
    if arguments.dry_run:
        return _dry_run(arguments.case, ranks or copies)
    if ranks is not None and ranks != copies:
        if launched_by and copies > 1:
            raise InputError(f"-n {ranks} was given, but {copies} ranks have been started already. Leave out -n")
        launcher.relaunch(ranks, arguments.words, started)
    from ..job.request import Request
    from ..job.run import execute

    request = Request(
        case=arguments.case,
        output=arguments.output or default_output(arguments.case),
        started=started,
        time=seconds,
        total_time=total_time,
        steps=arguments.steps,
        seed=arguments.seed,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
    )
    try:
        outcome = execute(request)
    finally:
        if arguments.is_program:
            # When the first rank exits with a status, srun terminates the others, and would report that instead.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
    return UNFINISHED if not outcome.has_result or outcome.owes_work else 0


def _dry_run(path: str, ranks: int) -> int:
    from threadpoolctl import threadpool_limits

    from ..qmc import resources
    from ..qmc.pilot import choose_setting
    from ..qmc.plan import Plan

    if placement.speaks_for_the_job():
        case = read_case(path)
        for line in case.remarks():
            print(line)
        if case.lattice is None:
            models = [case.model()]
        else:
            from ..dmft import AveragedLoop

            models = AveragedLoop(case).models()
        with threadpool_limits(1):
            plans = [Plan(choose_setting(model, case.measure, rotate=case.run.rotate_basis)) for model in models]
            resources.check_fit(plans, ranks, 1, None)
            titles = [f"Site {sites[0]}" for sites in (case.sites.cell.members if case.sites else [[0]])]
            print(resources.describe(plans, titles, ranks))
    return 0
