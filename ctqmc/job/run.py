"""Starting a job: checking the request, taking hold of the output, and finding what to go on from."""

from __future__ import annotations

import os
import secrets
import time as clock
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from .. import parallel
from ..case import Case, parse_duration, read_case
from ..postproc import Result, summary
from ..postproc.arrays import Records
from ..postproc.errors import InputError, NotMeasuredError
from . import launcher
from .budget import Budget, Schedule
from .files import JobFiles
from .job import Job
from .ledger import Ledger
from .pacer import Pacer
from .progress import Progress
from .state import JobState
from .writer import Writer

CaseSource = str | os.PathLike[str] | Mapping[str, Any]
_MAX_INTEGER = 2**62


@dataclass(frozen=True)
class Request:
    case: CaseSource
    output: Path | None
    started: float  # time of day
    time: float | None = None
    total_time: float | None = None
    steps: int | None = None
    seed: int | None = None
    resume: bool = False
    overwrite: bool = False
    verbose: bool = True

    @property
    def names_length(self) -> bool:
        return any(length is not None for length in (self.time, self.steps, self.total_time))


class Outcome(NamedTuple):
    result: Result | None  # on rank 0, if enough was sampled
    has_result: bool
    stopped_by: str  # why the run ended before its work was done
    owes_work: bool  # whether steps, or a part of the total time, are left for a resumed run


def run(
    case: CaseSource,
    output: str | os.PathLike[str] | None = None,
    *,
    time: str | float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> Result:
    """Solve a case, given as a file or as the dictionary of one, as `ctqmc run` does.

    Under mpirun, call it on every rank; each gets the result. Without `output`, no file is written.
    """
    seconds = None if time is None else parse_duration(time)
    path = None if output is None else Path(output)
    outcome = execute(Request(case, path, clock.time(), seconds, None, steps, seed, resume, overwrite, verbose))
    if outcome.stopped_by == "SIGINT":
        raise KeyboardInterrupt
    if not outcome.has_result:
        raise NotMeasuredError(f"the run was stopped by {outcome.stopped_by} before it had measured anything")
    correlators = parallel.world().broadcast(outcome.result.correlators if outcome.result else None)
    return outcome.result or Result(correlators)


def execute(request: Request) -> Outcome:
    world = parallel.world()
    launcher.check_ranks_are_joined(world.size)
    with world.aborting_on_failure(), threadpool_limits(1), ExitStack() as cleanup:
        case = world.on_root(lambda: _read(request))
        pacer = Pacer(world, request.started, case.run.checkpoint_interval)
        cleanup.enter_context(pacer.catching_signals())
        progress = Progress(lambda: pacer.elapsed, speaks=request.verbose and world.is_root)
        files = JobFiles(request.output, progress.warn) if request.output and world.is_root else None
        saved: Records | None = None

        def prepare() -> tuple[Ledger, int, int | None, Budget]:
            nonlocal saved
            ledger = Ledger(in_dmft=case.lattice is not None)
            if files:
                saved = files.take(case, cleanup, resume=request.resume, overwrite=request.overwrite)
                progress.status_file = files.output.with_name(files.output.name + ".status")
                if saved:
                    ledger = Ledger(**saved["ledger"])
                    ledger.steps_owed = ledger.steps_owed and not files.result_is_complete(saved)
            cleanup.callback(progress.close)
            return ledger, _seed(case, saved), *_lengths(request, case, ledger, pacer.elapsed)

        ledger, seed, steps, budget = world.on_root(prepare)
        state = JobState(case, world, ledger, request.output)
        writer = Writer(state, files, progress, lambda: pacer.elapsed)
        job = Job(state, world, pacer, Schedule(budget, ledger, case.measure), progress, writer)
        only_remainder = request.total_time is not None and budget.is_last and ledger.earlier_seconds > 0
        job.start(seed, steps, saved, must_sample=not only_remainder)
        progress.say(f"going on after {ledger.earlier_seconds:.0f} s of earlier work" if saved else f"seed {seed}")
        if case.run.seed not in (None, seed):
            progress.warn(f"a resumed run keeps its seed, {seed}")
        if state.samples_unconverged_bath:
            progress.warn("DMFT had ended unconverged, and resuming only samples that bath. A longer new run mends it")
        stopped_by = job.run()
        if writer.result is not None and request.verbose:
            progress.print(summary.describe(writer.result))
            progress.say(f"wrote {request.output}" if request.output else "done")
        owes_work = bool(stopped_by) and (steps is not None or request.total_time is not None)
        return Outcome(writer.result, world.on_root(lambda: writer.result is not None), stopped_by, owes_work)


def _read(request: Request) -> Case:
    """The case, with the flags in place of its [run] keys."""
    case = read_case(request.case)
    for name, value, least in (("steps", request.steps, 1), ("seed", request.seed, 0)):
        if value is not None and not (least <= value <= _MAX_INTEGER and value == int(value)):
            raise InputError(f"--{name} must be a whole number from {least} to 2^62, not {value}")
    if request.resume and request.output is None:
        raise InputError("resume needs the output of the run to go on with")
    if request.total_time is not None and request.steps is not None:
        raise InputError("--total-time and --steps each say when the run is done. Leave out one")
    if case.run.moves.get("worm") == 0:
        raise InputError(
            f"{case.path or 'case'}: [run] moves: with worm = 0 no worm is ever inserted, and nothing is measured. "
            "Make it positive"
        )
    options = case.run if request.seed is None else replace(case.run, seed=int(request.seed))
    if request.names_length:
        options = replace(options, time=request.time, steps=request.steps and int(request.steps))
    return replace(case, run=options)


def _lengths(request: Request, case: Case, ledger: Ledger, now: float) -> tuple[int | None, Budget]:
    """The steps per rank, and the time."""
    steps, seconds = case.run.steps, case.run.time
    if ledger.steps_owed and not request.names_length:
        steps, seconds = ledger.steps_asked, None
    slurm_left = launcher.slurm_seconds_left()
    total_left = None if request.total_time is None else request.total_time - ledger.earlier_seconds
    return steps, Budget.of(steps, seconds, total_left, None if slurm_left is None else now + slurm_left)


def _seed(case: Case, saved: Records | None) -> int:
    """A run by time cannot be repeated anyway, so by default it gets a stream that no other job has."""
    if saved:
        return int(saved["tracks"]["seed"][0])
    if case.run.seed is not None:
        return case.run.seed
    return 0 if case.run.steps is not None else secrets.randbits(48)
