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
from ..output import check_output
from ..postproc import Result, result_file, summary
from ..postproc.arrays import Records
from ..postproc.correlators import Correlators
from ..postproc.errors import InputError
from . import launcher
from .budget import Budget
from .checkpoint import Checkpoints
from .identity import case_identity, differences
from .job import Job
from .ledger import Ledger
from .lock import OutputLock
from .pacer import Pacer
from .progress import Progress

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


class Outcome(NamedTuple):
    correlators: Correlators | None  # on rank 0, if enough was sampled
    has_result: bool
    stopped_by: str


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
    if not outcome.has_result or outcome.stopped_by == "SIGINT":
        raise KeyboardInterrupt(f"stopped by {outcome.stopped_by}")
    return Result(parallel.world().broadcast(outcome.correlators))


def execute(request: Request) -> Outcome:
    world = parallel.world()
    launcher.check_ranks_are_joined(world.size)
    with world.aborting_on_failure(), threadpool_limits(1), ExitStack() as cleanup:
        case = world.on_root(lambda: _read(request))
        pacer = Pacer(world, request.started, case.run.checkpoint_interval)
        cleanup.enter_context(pacer.catching_signals())
        progress = Progress(lambda: pacer.elapsed, speaks=request.verbose and world.is_root)
        saved: Records | None = None

        def open_output() -> tuple[Ledger, int, float | None]:
            nonlocal saved
            saved = _take_output(request, case, progress, cleanup)
            left = launcher.slurm_seconds_left()
            ledger = Ledger(**saved["ledger"]) if saved else Ledger(in_dmft=case.lattice is not None)
            if saved and ledger.steps_owed and _was_delivered(saved, request.output):
                ledger.steps_owed = False
            return ledger, _seed(case, saved), None if left is None else pacer.elapsed + left

        ledger, seed, slurm_end = world.on_root(open_output)
        steps = case.run.steps
        if ledger.steps_owed and steps is None and case.run.time is None and request.total_time is None:
            steps = ledger.steps_asked
        total_left = None if request.total_time is None else request.total_time - ledger.earlier_seconds
        job = Job(
            case, world, pacer, progress, Budget.of(steps, case.run.time, total_left, slurm_end), ledger, request.output
        )
        job.start(seed, saved, must_sample=total_left is None or not ledger.earlier_seconds)
        world.on_root(lambda: _forget_old_run(request, resumed=saved is not None))
        progress.say(f"going on after {ledger.earlier_seconds:.0f} s of earlier work" if saved else f"seed {seed}")
        job.run()
        if job.correlators is not None and request.verbose:
            progress.print(summary.describe(Result(job.correlators)))
            progress.say(f"wrote {request.output}" if request.output else "done")
        return Outcome(job.correlators, world.broadcast(job.correlators is not None), job.stopped_by)


def _read(request: Request) -> Case:
    """The case, with the flags in place of its [run] keys."""
    case = read_case(request.case)
    for name, value, least in (("steps", request.steps, 1), ("seed", request.seed, 0)):
        if value is not None and not least <= value <= _MAX_INTEGER:
            raise InputError(f"--{name} must be a whole number from {least} to 2^62, not {value}")
    if request.resume and request.output is None:
        raise InputError("resume needs the output of the run to go on with")
    if case.run.moves.get("worm") == 0:
        raise InputError(
            "[run] moves: with worm = 0 no worm is ever inserted, and nothing is measured. Make it positive"
        )
    options = case.run if request.seed is None else replace(case.run, seed=request.seed)
    if any(length is not None for length in (request.time, request.steps, request.total_time)):
        options = replace(options, time=request.time, steps=request.steps)
    return replace(case, run=options)


def _take_output(request: Request, case: Case, progress: Progress, cleanup: ExitStack) -> Records | None:
    if (output := request.output) is None:
        return None
    check_output(output, overwrite=True)
    lock, checkpoints = OutputLock(output), Checkpoints(output)
    lock.acquire(progress.warn)
    cleanup.callback(lock.release)
    saved = checkpoints.read(progress.warn) if request.resume else None
    if saved is None and not request.overwrite:
        if checkpoints.exist():
            raise InputError(
                f"{output}: an earlier run has this output. Add --resume to go on with it, --overwrite to replace it, "
                "or choose another name with -o"
            )
        check_output(output, overwrite=False)
    if saved and (changed := differences(saved["identity"], case_identity(case))):
        raise InputError(
            f"{checkpoints.current}: cannot resume, since the case has changed in {', '.join(changed)}. "
            "Undo that, or choose another output with -o"
        )
    progress.status_file = output.with_name(output.name + ".status")
    cleanup.callback(progress.close)
    return saved


def _was_delivered(saved: Records, output: Path | None) -> bool:
    """Whether the result that followed the checkpoint was written, with all the steps that were asked for."""
    if output is None or not output.exists():
        return False
    try:
        run = result_file.read_correlators(output).records["run"]
    except (InputError, KeyError):
        return False
    return bool(run["complete"] and run["steps"] == saved["tracks"]["steps"].sum())


def _seed(case: Case, saved: Records | None) -> int:
    """A run by time cannot be repeated anyway, so by default it gets a stream that no other job has."""
    if saved:
        return int(saved["tracks"]["seed"][0])
    if case.run.seed is not None:
        return case.run.seed
    return 0 if case.run.steps is not None else secrets.randbits(48)


def _forget_old_run(request: Request, *, resumed: bool) -> None:
    """Only now, with the request found good: else a damaged checkpoint could fall back on another run's."""
    if request.output is not None and not resumed:
        Checkpoints(request.output).remove()
