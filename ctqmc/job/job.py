"""The phases of a run: on a lattice DMFT's iterations and sweeps, then the measurement. Each tunes, then samples."""

from __future__ import annotations

import signal
import time
from typing import NamedTuple

from ..postproc.base.errors import InputError
from ..system.parallel import World
from .budget import Schedule
from .checkpoint import Checkpoint
from .display import Display
from .state import JobState
from .stop_consensus import StopConsensus, Verdict
from .writer import Writer

TIME_LIMIT = "the time limit"
_MIN_SAMPLING_SECONDS = 0.2
_MAX_RETRIES = 6  # of a DMFT iteration by steps, each twice as long as the one before
_CHECKPOINT_SHARE_OF_CLOSING = 0.15  # a guess, until one has been timed


class _Addition(NamedTuple):
    """To what a resumed run had been asked for."""

    growth: float  # over the length so far
    steps: int | None
    seconds: float


class Job:
    """Every method is collective. What all ranks must decide alike rests on verdicts, never on a rank's own clock."""

    def __init__(
        self,
        state: JobState,
        world: World,
        consensus: StopConsensus,
        schedule: Schedule,
        display: Display,
        writer: Writer,
    ) -> None:
        self._state, self._world, self._consensus = state, world, consensus
        self._schedule, self._display, self._writer = schedule, display, writer
        self._progress = state.progress
        self._stopped_by = ""
        self._added = _Addition(0.0, None, 0.0)
        self._steps_of_last_sweep = 0

    def start(self, seed: int, steps: int | None, saved: Checkpoint | None, *, must_sample: bool) -> None:
        """`saved` is the checkpoint to go on from, on rank 0. Unless it must sample, it may just write the result."""
        resumed = self._world.broadcast(saved is not None)
        if resumed:
            self._added = self._world.broadcast(self._addition(steps, saved) if saved else None)
        if steps is None:
            self._progress.planned_end = self._progress.earlier_seconds + self._schedule.budget.planned
        self._state.start(seed, steps, saved, resumed=resumed)
        self._schedule.closing_estimate = self._state.closing_seconds
        now = self._agree().elapsed
        if must_sample and now + _MIN_SAMPLING_SECONDS > self._schedule.last_moment:
            raise InputError(
                f"the time is too short to measure anything: starting and writing the result take about "
                f"{now + self._schedule.closing_seconds:.1f} s. Give more with --time, or raise the job's time limit"
            )
        if not resumed:
            self._progress.start_phase(now)
            self._world.on_root(self._writer.write_start)
        self._consensus.plan_checkpoint(_CHECKPOINT_SHARE_OF_CLOSING * self._schedule.closing_estimate)

    def _addition(self, steps: int | None, saved: Checkpoint) -> _Addition:
        progress = self._progress
        if steps is None:
            length = max(progress.planned_end, progress.earlier_seconds)
            seconds = max(progress.earlier_seconds + self._schedule.budget.planned - length, 0.0)
            return _Addition(seconds / max(progress.earlier_seconds, _MIN_SAMPLING_SECONDS), None, seconds)
        if progress.repeats(steps):
            return _Addition(0.0, None, 0.0)
        done = sum(walker.steps for walker in saved.walkers) / self._world.size
        if progress.in_dmft:
            done = progress.steps_asked or done
        return _Addition(steps / max(done, 1), steps, 0.0)

    def extend(self) -> None:
        """After `start`: a resumed run that is asked for more may go back to DMFT or to tuning."""
        growth, steps, seconds = self._added
        pays = self._schedule.is_worth_averaging(steps, seconds)
        if self._state.progress.earlier_seconds and self._state.extend(growth, self._display.say, pays_for_sweeps=pays):
            progress = self._progress
            progress.start_phase(self._agree().elapsed)
            progress.loop_opened = progress.averaging_started = progress.phase_started
            progress.retries = 0

    def run(self) -> str:
        """Returns why the run ended before its work was done, if it did."""
        while self._tune() and self._sample() and self._progress.in_dmft:
            self._state.gather()
            if self._state.sweeps is None:
                self._end_iteration()
            else:
                self._end_sweep()
        self._state.gather()
        # Where all the time that was asked for is spent, the work is done, however far it has come.
        if self._stopped_by == TIME_LIMIT and self._schedule.budget.is_last:
            self._stopped_by = ""
        self._world.on_root(lambda: self._writer.write_end(self._stopped_by))
        return self._stopped_by

    def _tune(self) -> bool:
        """False if the run has to stop."""
        sampler, schedule = self._state.sampler, self._schedule
        tuner, verdict = sampler.tuner, self._agree()
        while not tuner.state.frozen and not tuner.is_ready:
            if verdict.elapsed > schedule.tuning_end(self._state.effort) and tuner.can_stop_early:
                break
            if self._must_stop(verdict, out_of_time=verdict.elapsed > schedule.last_moment):
                return False
            self._display.show(
                f"{self._state.phase}, tuning", tuner.state.steps / max(tuner.warmup_steps, 1), "warming up"
            )
            sampler.tune()
            verdict = self._agree()
        if not tuner.state.frozen:
            self._progress.start_phase(verdict.elapsed)
        sampler.freeze()
        return True

    def _sample(self) -> bool:
        """Sample up to the target of steps, or the end of the phase's time. False if the run has to stop."""
        state, consensus, schedule = self._state, self._consensus, self._schedule
        sampler, walker_state, by_steps = state.sampler, state.sampler.walker_state, bool(self._progress.steps_asked)
        begun = consensus.elapsed
        if state.sweeps is not None:
            walker_state.target = schedule.sweep_steps if by_steps else 0
            sampler.fit_chunks_to_few_bins(walker_state.target or self._steps_of_last_sweep)
        elif not by_steps:
            sampler.fit_chunks_to(min(schedule.sampling_end(state.effort), schedule.last_moment) - begun)
        elif self._progress.in_dmft:
            walker_state.target = max(schedule.iteration_steps(state.effort), sampler.tuner.state.round_steps)
            walker_state.target <<= self._progress.retries
        if not self._progress.in_dmft:
            ranks = f"{self._world.size} rank{'s' * (self._world.size > 1)}"
            self._display.say(
                f"sampling {len(sampler.plan.classes)} worm classes on {ranks}, "
                f"after {sampler.tuner.state.steps:,} steps of tuning"
            )
        while True:
            now = consensus.elapsed
            end = schedule.sampling_end(state.effort) if state.sweeps is None else schedule.sweep_end
            unfinished = walker_state.steps < walker_state.target if by_steps else now < end
            if busy := unfinished and now < schedule.last_moment:
                with consensus.computing():
                    sampler.sample()
                fraction = sampler.steps / walker_state.target if by_steps else (now - begun) / (end - begun)
                self._display.show(state.phase, fraction, f"{sampler.steps:.3g} steps a rank")
            else:
                time.sleep(2e-3)
            if verdict := consensus.poll(busy=busy):
                schedule.slowdown = verdict.slowdown
                if not verdict.anyone_busy or self._must_stop(verdict):
                    break
        if self._stopped_by:
            return False
        verdict = self._agree(busy=walker_state.steps < walker_state.target if by_steps else end > schedule.last_moment)
        if not verdict.anyone_busy and not self._progress.in_dmft:
            return True
        return not self._must_stop(verdict._replace(checkpoint_due=False), out_of_time=verdict.anyone_busy)

    def _end_iteration(self) -> None:
        state, progress = self._state, self._progress
        finished = state.update_loop(self._display.say)
        now = self._agree().elapsed
        if finished is None:
            self._retry()
        else:
            progress.retries = 0
            if finished or not self._schedule.has_time_to_iterate(now, state.effort):
                progress.in_dmft, progress.averaging_started = state.start_averaging(), progress.earlier_seconds + now
                if not finished and not progress.in_dmft:
                    self._display.warn("DMFT has used up its share of the time and has NOT CONVERGED")
            state.next_problem()
            now = self._agree().elapsed
        progress.start_phase(now)

    def _end_sweep(self) -> None:
        state, progress, schedule = self._state, self._progress, self._schedule
        self._steps_of_last_sweep = state.sampler.steps
        if not state.sweep(may_refuse=progress.retries < _MAX_RETRIES and schedule.sweeps_may_grow(state.effort)):
            self._retry()  # and all later sweeps are as long
        if schedule.has_averaged(self._agree().elapsed, state.sweeps or 0, is_precise=not state.needs_more_sweeps):
            state.end_averaging(self._display.say)
            progress.in_dmft, progress.retries = False, 0
            state.next_problem()
        progress.start_phase(self._agree().elapsed)

    def _retry(self) -> None:
        self._progress.retries += 1
        if self._progress.steps_asked and self._progress.retries > _MAX_RETRIES:
            raise InputError(f"too few steps for {self._state.phase} to measure anything. Give more with --steps")

    def _agree(self, *, busy: bool = False) -> Verdict:
        verdict = self._consensus.agree(busy=busy)
        self._schedule.slowdown = verdict.slowdown
        return verdict

    def _must_stop(self, verdict: Verdict, *, out_of_time: bool = False) -> bool:
        if verdict.signal or out_of_time:
            self._stopped_by = signal.Signals(verdict.signal).name if verdict.signal else TIME_LIMIT
        elif verdict.checkpoint_due:
            self._checkpoint()
        return bool(self._stopped_by)

    def _checkpoint(self) -> None:
        begun = self._consensus.elapsed
        self._state.gather()
        self._world.on_root(self._writer.write_interim)
        cost = self._world.broadcast(self._consensus.elapsed - begun)
        self._schedule.checkpoint_seconds = max(self._schedule.checkpoint_seconds, cost)
        self._consensus.plan_checkpoint(cost)
