"""The solver as a part of another program."""

from __future__ import annotations

import signal
import time as clock
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from ..case import Case, warn_in_python
from ..postproc import Result
from ..postproc.data.correlators import Correlators
from ..postproc.report import summary
from ..system import launcher, parallel
from ..system.durations import parse_duration
from .budget import Budget, Schedule
from .display import Display
from .handover import Handover
from .job import Job
from .request import CaseSource, Request, default_seed, requested_case
from .run_progress import RunProgress
from .state import JobState
from .stop_consensus import StopConsensus
from .writer import Writer, nothing_measured

if TYPE_CHECKING:
    from ..system.parallel import Communicator


class Solver:
    """Solves one impurity problem after another on the ranks of an mpi4py communicator, by default the world.

        solver = ctqmc.Solver()
        for iteration in range(10):
            result = solver.solve(case | {"bath": {"delta_iw": delta}}, steps=1e7)
            delta = next_bath(result.self_energy((0, 0), n).value)

    It writes no file, and keeps its walkers and their tuning from one call to the next.
    """

    def __init__(self, comm: Communicator | None = None) -> None:
        self._comm = parallel.checked_communicator(comm)
        if comm is None:
            launcher.check_ranks_are_joined(parallel.world().size)
        self._seed: int | None = None
        self._streams_used = 0
        self._handover: Handover | None = None

    def solve(
        self,
        case: CaseSource,
        *,
        steps: float | None = None,
        time: str | float | None = None,
        seed: int | None = None,
        verbose: bool = False,
    ) -> Result:
        """Call it on every rank; each gets the result, or the same InputError. Only rank 0's arguments count.

        `case` has the keys of a case file, with arrays in place of files. `steps` are per rank, and `time` is that of
        the whole call, in seconds or like "10m". Every call draws new random numbers, whatever its seed.
        """
        started = clock.time()
        with parallel.borrowed(self._comm) as world, threadpool_limits(1):
            checked, chosen = world.on_root(lambda: self._read(case, started, steps, time, seed, verbose))
            consensus = StopConsensus(world, started, checked.run.checkpoint_interval)
            # Signals are the host's business. But a KeyboardInterrupt must reach all ranks, and between messages.
            is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            with consensus.catching_signals([signal.SIGINT] * is_default):
                result = self._sample(checked, chosen, world, consensus, verbose)
                interrupted = consensus.agree().signal
        if interrupted or result is None:
            raise KeyboardInterrupt
        return result

    def _read(
        self,
        source: CaseSource,
        started: float,
        steps: float | None,
        time: str | float | None,
        seed: int | None,
        verbose: bool,
    ) -> tuple[Case, int]:
        seconds = None if time is None else parse_duration(time)
        case = requested_case(Request(source, None, started, time=seconds, steps=steps, seed=seed))
        if not verbose:
            warn_in_python(case.warnings)
        if case.run.seed is None and self._seed is not None:
            return case, self._seed
        # Solvers side by side must not share their noise, so each counts from its own place in the world.
        return case, default_seed(case, by_steps=parallel.world().rank)

    def _sample(
        self, case: Case, seed: int, world: parallel.World, consensus: StopConsensus, verbose: bool
    ) -> Result | None:
        """None if it was interrupted."""
        display = Display(lambda: consensus.elapsed, speaks=verbose and world.is_root)
        for line in case.remarks():
            display.say(line)
        progress = RunProgress(in_dmft=case.lattice is not None)
        state = JobState(case, world, progress, None, first_stream=self._streams_used, handover=self._handover)
        writer = Writer(state, None, display, lambda: consensus.elapsed)
        schedule = Schedule(Budget.of(case.run.steps, case.run.time, None, None), progress, case)
        job = Job(state, world, consensus, schedule, display, writer)
        job.start(seed, case.run.steps, None, must_sample=True)
        self._seed, self._streams_used = seed, self._streams_used + world.size
        try:
            stopped_by = job.run()
        finally:
            display.close()
        if stopped_by == "SIGINT":
            return None

        def measured() -> Correlators:
            if writer.result is None:
                raise nothing_measured(stopped_by)
            if verbose:
                display.print(summary.describe(writer.result))
            return writer.result.correlators

        correlators = world.on_root(measured)
        self._handover = state.handover()
        return Result(correlators)
