"""Starting a job: taking hold of the output, and finding what to go on from."""

from __future__ import annotations

import os
import time as clock
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ..case import Case, warn_in_python
from ..postproc import Result
from ..postproc.report import summary
from ..system import launcher, parallel
from ..system.durations import parse_duration
from .budget import Budget, Schedule, budget_in_job
from .checkpoint import Checkpoint
from .display import Display
from .files import JobFiles
from .job import Job
from .request import CaseSource, Request, default_seed, requested_case
from .run_progress import RunProgress
from .state import JobState
from .stop_consensus import StopConsensus
from .writer import Writer, nothing_measured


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
        raise nothing_measured(outcome.stopped_by)
    correlators = parallel.world().broadcast(outcome.result.correlators if outcome.result else None)
    return outcome.result or Result(correlators)


def execute(request: Request) -> Outcome:
    world = parallel.world()
    launcher.check_ranks_are_joined(world.size)
    with world.aborting_on_failure(), threadpool_limits(1), ExitStack() as cleanup:
        case = world.on_root(lambda: requested_case(request))
        consensus = StopConsensus(world, request.started, case.run.checkpoint_interval)
        cleanup.enter_context(consensus.catching_signals())
        display = Display(lambda: consensus.elapsed, speaks=request.verbose and world.is_root)
        for line in case.remarks():
            display.say(line)
        if world.is_root and not request.verbose:
            warn_in_python(case.warnings)
        files = JobFiles(request.output, display.warn) if request.output and world.is_root else None
        saved: Checkpoint | None = None

        def prepare() -> tuple[RunProgress, int, int | None, Budget]:
            nonlocal saved
            progress = RunProgress(in_dmft=case.lattice is not None)
            if files:
                saved = files.take(case, cleanup, resume=request.resume, overwrite=request.overwrite)
                display.status_file = files.output.with_name(files.output.name + ".status")
                if saved:
                    progress = saved.progress
                    progress.steps_owed = progress.steps_owed and not files.result_is_complete(saved)
            cleanup.callback(display.close)
            seed = saved.walkers[0].seed if saved else default_seed(case)
            return progress, seed, *_lengths(request, case, progress, consensus, display)

        progress, seed, steps, budget = world.on_root(prepare)
        state = JobState(case, world, progress, request.output)
        writer = Writer(state, files, display, lambda: consensus.elapsed)
        job = Job(state, world, consensus, Schedule(budget, progress, case), display, writer)
        only_remainder = request.total_time is not None and budget.is_last and progress.earlier_seconds > 0
        job.start(seed, steps, saved, must_sample=not only_remainder)
        display.say(f"going on after {progress.earlier_seconds:.0f} s of earlier work" if saved else f"seed {seed}")
        if case.run.seed not in (None, seed):
            display.warn(f"a resumed run keeps its seed, {seed}")
        job.extend()
        stopped_by = job.run()
        if writer.result is not None and request.verbose:
            display.print(summary.describe(writer.result))
            display.say(f"wrote {request.output}" if request.output else "done")
        owes_work = bool(stopped_by) and (steps is not None or request.total_time is not None)
        return Outcome(writer.result, world.on_root(lambda: writer.result is not None), stopped_by, owes_work)


def _lengths(
    request: Request, case: Case, progress: RunProgress, consensus: StopConsensus, display: Display
) -> tuple[int | None, Budget]:
    """The steps per rank, and the time."""
    steps, seconds = case.run.steps, case.run.time
    if progress.steps_owed and not request.names_length:
        steps, seconds = progress.steps_asked, None
    total_left = None if request.total_time is None else request.total_time - progress.earlier_seconds
    return steps, budget_in_job(steps, seconds, total_left, lambda: consensus.elapsed, display.warn)
