"""How long a run may go on, and how its phases share that. Times count from the start of this process."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..case import Case
from ..dmft.averaging import FEWEST_SWEEPS, MOST_SWEEPS, USUAL_SWEEPS
from ..system import slurm
from .run_progress import RunProgress

DEFAULT_SECONDS = 60.0
_TUNING_FRACTION = 0.25  # of the time for one impurity problem, at most
_FIRST_ITERATION_FRACTION = 1 / 60  # of what DMFT may take; later iterations take longer as noise begins to matter
_MIN_ITERATION_SECONDS = 0.4
# Of the time after the iterations. Without a vertex, the noise of the loop is most of every error.
_AVERAGING_FRACTION, _AVERAGING_FRACTION_WITH_VERTEX = 0.5, 0.3
_AVERAGING_OVERRUN = 0.2  # more, where the loop needs more sweeps than that gives
_SHORT_SWEEP_SECONDS, _SHORT_SWEEP_STEPS = 0.1, 150_000  # the work between two sweeps takes about as long
_LEAST_SWEEP_STEPS = 20_000  # some tens of autocorrelation times, in the benchmark cases
_ASKING_FRACTION = 0.1  # of the time may go to asking a busy SLURM again
# Where SLURM does not tell its limit and no length is asked for, its signal ends the run. These are common limits of
# a long and a short queue: the first bounds the cost if there is no limit after all, the second paces DMFT.
LONGEST_BLIND_SECONDS, _BLIND_PACE_SECONDS = 86400.0, 3600.0


@dataclass(frozen=True)
class Budget:
    planned: float  # when the work that was asked for ends, perhaps in a later job; never, in a run by steps
    limit: float  # when this process must have ended
    pace: float = math.inf  # DMFT iterations are as long as in a run of this length, at most

    @classmethod
    def until_stopped(cls) -> Budget:
        return cls(LONGEST_BLIND_SECONDS, LONGEST_BLIND_SECONDS, _BLIND_PACE_SECONDS)

    @classmethod
    def of(cls, steps: int | None, time: float | None, total_left: float | None, slurm_end: float | None) -> Budget:
        # SLURM's clock is coarse, and the job script needs a moment after us.
        allowed = math.inf if slurm_end is None else slurm_end - min(60.0, 3 + 0.02 * slurm_end)
        asked = [seconds for seconds in (time, total_left) if seconds is not None]
        if not asked and steps is None:
            asked = [DEFAULT_SECONDS if slurm_end is None else allowed]
        limit = min([allowed, *asked])
        return cls(math.inf if steps is not None else limit if total_left is None else total_left, limit)

    @property
    def is_last(self) -> bool:
        """Whether no later job is to follow when this one's time is up."""
        return self.limit >= self.planned


def budget_in_job(
    steps: int | None,
    time: float | None,
    total_left: float | None,
    elapsed: Callable[[], float],
    warn: Callable[[str], None],
) -> Budget:
    """What was asked for, within the limit of the SLURM job if this process is in one."""
    asked = Budget.of(steps, time, total_left, None)
    if (job := slurm.job_id()) is None:
        return asked
    names_length = any(length is not None for length in (steps, time, total_left))
    try:
        left = slurm.seconds_left(job, patience=_ASKING_FRACTION * asked.limit if names_length else math.inf)
    except slurm.NoAnswer as silence:
        until = "its end" if names_length else f"{LONGEST_BLIND_SECONDS / 3600:.0f} hours have passed"
        warn(
            f"SLURM's time limit cannot be learnt ({silence}). The run goes on until {until}, or until SLURM's "
            "signal, on which it writes its checkpoint and result"
            + ". Give --time to end it sooner"
            * (not names_length)
        )
        return asked if names_length else Budget.until_stopped()
    if left < math.inf:
        return Budget.of(steps, time, total_left, elapsed() + left)
    if not names_length:
        warn(
            f"this SLURM job's time limit is UNLIMITED, so the run takes the default of {DEFAULT_SECONDS:.0f} s. "
            "Give --time, or give the job a limit"
        )
    return asked


def _sweep_length(together: float, short: float) -> float:
    """Rather than many sweeps that are `short`, take fewer: down to twice the fewest."""
    return max(together / USUAL_SWEEPS, min(short, together / (2 * FEWEST_SWEEPS)))


class Schedule:
    """The deadlines of the phases. They agree between ranks as long as the attributes do."""

    def __init__(self, budget: Budget, progress: RunProgress, case: Case) -> None:
        self.budget, self._progress, measure = budget, progress, case.measure
        self._short_sweep_seconds = _SHORT_SWEEP_SECONDS * case.impurities
        self._least_iteration_seconds = _MIN_ITERATION_SECONDS * case.impurities
        self._dmft_fraction = 0.5 if measure.two_leg or measure.three_leg or measure.four_leg else 0.85
        has_vertex = measure.three_leg or measure.four_leg
        self._averaging_fraction = _AVERAGING_FRACTION_WITH_VERTEX if has_vertex else _AVERAGING_FRACTION
        self.closing_estimate = 0.0  # from the last step to the last byte, on an idle machine
        self.slowdown = 1.0  # by other work on the same cores
        self.checkpoint_seconds = 0.0  # the longest so far

    @property
    def closing_seconds(self) -> float:
        seconds = max(self.budget.limit, 0.0)
        crowded = min(self.closing_estimate * self.slowdown, 0.3 * seconds)
        # A long run can afford to insure itself against a file system that is busy just then.
        return max(self.closing_estimate, crowded, 1.5 * self.checkpoint_seconds) + min(0.005 * seconds, 120.0)

    @property
    def last_moment(self) -> float:
        return self.budget.limit - self.closing_seconds

    def tuning_end(self, effort: float, part: float) -> float:
        """For that part of the impurities."""
        if self._progress.in_dmft:
            return self._phase_start + part * _TUNING_FRACTION * self._iteration_seconds(effort)
        return self._phase_start + part * _TUNING_FRACTION * (self.sampling_end(effort) - self._phase_start)

    def sampling_end(self, effort: float) -> float:
        if self._progress.in_dmft:
            return self._phase_start + (1 - _TUNING_FRACTION) * self._iteration_seconds(effort)
        return self.budget.planned - self.closing_seconds

    def iteration_steps(self, effort: float) -> int:
        return int(_FIRST_ITERATION_FRACTION * self._dmft_fraction * effort * self._progress.steps_asked)

    def has_time_to_iterate(self, now: float, effort: float) -> bool:
        earlier = self._progress.earlier_seconds - self._progress.loop_opened
        share = self._dmft_fraction * (earlier + self.budget.planned - self.closing_seconds)
        return earlier + now + 0.5 * self._iteration_seconds(effort) <= share

    @property
    def sweep_steps(self) -> int:
        length = _sweep_length(self._averaging_steps(self._progress.steps_asked), _SHORT_SWEEP_STEPS)
        return max(int(length), _LEAST_SWEEP_STEPS) << self._progress.retries

    @property
    def sweep_end(self) -> float:
        return self._phase_start + self._sweep_seconds

    def sweeps_may_grow(self, effort: float) -> bool:
        """Not beyond the iterations, which were long enough to converge."""
        if self._progress.steps_asked:
            return self.sweep_steps < self.iteration_steps(effort)
        return self._sweep_seconds < self._iteration_seconds(effort) / 2

    def has_averaged(self, now: float, sweeps: int, *, is_precise: bool) -> bool:
        if asked := self._progress.steps_asked:
            used, is_late = (sweeps + 1) * self.sweep_steps > self._averaging_steps(asked), False
        else:
            spent = (self._progress.earlier_seconds + now - self._progress.averaging_started) / self._after_iterations
            used, is_late = spent > self._averaging_fraction, spent > self._averaging_fraction + _AVERAGING_OVERRUN
        return sweeps >= MOST_SWEEPS or is_late or (used and is_precise and sweeps >= FEWEST_SWEEPS)

    def has_ample_sweeps(self, now: float) -> bool:
        """Whether all sweeps would be had, and none of them short, if they began now."""
        if asked := self._progress.steps_asked:
            return self._averaging_steps(asked) >= USUAL_SWEEPS * _SHORT_SWEEP_STEPS / 2
        left = self.budget.planned - self.closing_seconds - now
        return self._averaging_fraction * left >= 2 * USUAL_SWEEPS * self._short_sweep_seconds

    def is_worth_averaging(self, steps: int | None, seconds: float) -> bool:
        """Whether an addition of that length pays for the fewest sweeps."""
        if steps:
            return self._averaging_steps(steps) >= FEWEST_SWEEPS * _LEAST_SWEEP_STEPS
        return self._averaging_fraction * seconds >= FEWEST_SWEEPS * self._short_sweep_seconds

    def _averaging_steps(self, asked: int) -> int:
        return round(asked * self._averaging_fraction / (1 - self._averaging_fraction))

    @property
    def _after_iterations(self) -> float:
        end = self._progress.earlier_seconds + self.budget.planned - self.closing_seconds
        return max(min(end - self._progress.averaging_started, self.budget.pace), self._short_sweep_seconds)

    @property
    def _sweep_seconds(self) -> float:
        length = _sweep_length(self._averaging_fraction * self._after_iterations, self._short_sweep_seconds)
        return length * (1 << self._progress.retries)

    @property
    def _phase_start(self) -> float:
        return self._progress.phase_started - self._progress.earlier_seconds

    def _iteration_seconds(self, effort: float) -> float:
        length = self._progress.earlier_seconds + self.budget.planned - self._progress.loop_opened
        whole = self._dmft_fraction * min(length, self.budget.pace)
        return max(self._least_iteration_seconds, whole * min(_FIRST_ITERATION_FRACTION * effort, 0.2))
