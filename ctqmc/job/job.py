"""The phases of a run: on a lattice DMFT's iterations and sweeps, then the measurement. Each tunes, then samples."""

from __future__ import annotations

import signal
import time
from typing import NamedTuple

import numpy as np

from ..postproc.base.errors import InputError
from ..qmc.sampler import Sampler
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
_RETRIES_FOR_NOISE = 2  # of those, where it has measured something, but too roughly
_CHECKPOINT_SHARE_OF_CLOSING = 0.15  # a guess, until one has been timed
_BALANCING_PAYBACK = 3  # times the closing has to be left in a run by time. Balancing takes a quarter of one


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
        self._may_balance = True
        self._added = _Addition(0.0, None, 0.0)
        self._steps_of_last_sweep: dict[int, int] = {}  # by impurity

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
        # The closing is that of the measurement. A checkpoint of DMFT is far smaller.
        share = 0.0 if self._progress.in_dmft else _CHECKPOINT_SHARE_OF_CLOSING
        self._consensus.plan_checkpoint(share * self._schedule.closing_estimate)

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
        samplers, schedule, verdict = self._state.samplers, self._schedule, self._agree()
        for count, sampler in enumerate(samplers, 1):
            tuner = sampler.tuner
            while not tuner.state.frozen and not tuner.is_ready:
                is_late = verdict.elapsed > schedule.tuning_end(self._state.effort, count / len(samplers))
                if is_late and tuner.can_stop_early:
                    break
                if self._must_stop(verdict, out_of_time=verdict.elapsed > schedule.last_moment):
                    return False
                done = (count - 1 + min(1, tuner.state.steps / max(tuner.warmup_steps, 1))) / len(samplers)
                self._display.show(f"{self._state.phase}, tuning", done, "warming up")
                sampler.tune()
                verdict = self._agree()
        if not samplers[0].tuner.state.frozen:
            self._progress.start_phase(verdict.elapsed)
        for sampler in samplers:
            sampler.freeze()
        return True

    def _prepare_sampling(self, now: float) -> None:
        state, schedule, by_steps = self._state, self._schedule, bool(self._progress.steps_asked)
        for index, sampler in enumerate(state.samplers):
            walker_state = sampler.walker_state
            if state.sweeps is not None:
                walker_state.target = schedule.sweep_steps if by_steps else 0
                sampler.fit_chunks_to_few_bins(walker_state.target or self._steps_of_last_sweep.get(index, 0))
            elif not by_steps:
                seconds = min(schedule.sampling_end(state.effort), schedule.last_moment) - now
                sampler.fit_chunks_to(seconds / len(state.samplers))
            elif self._progress.in_dmft:
                walker_state.target = max(schedule.iteration_steps(state.effort), sampler.tuner.state.round_steps)
                walker_state.target <<= self._progress.retries
        if not self._progress.in_dmft:
            ranks = f"{self._world.size} rank{'s' * (self._world.size > 1)}"
            classes = " + ".join(str(len(sampler.plan.classes)) for sampler in state.samplers)
            tuning = sum(sampler.tuner.state.steps for sampler in state.samplers)
            self._display.say(f"sampling {classes} worm classes on {ranks}, after {tuning:,} steps of tuning")

    def _sample(self) -> bool:
        """Sample up to the target of steps, or the end of the phase's time. False if the run has to stop."""
        state, consensus, schedule = self._state, self._consensus, self._schedule
        by_steps, begun = bool(self._progress.steps_asked), consensus.elapsed
        self._prepare_sampling(begun)
        spent = dict.fromkeys(state.samplers, 0.0)

        def unfinished(now: float, end: float) -> list[Sampler]:
            return [s for s in spent if (s.walker_state.steps < s.walker_state.target if by_steps else now < end)]

        while True:
            now = consensus.elapsed
            end = schedule.sampling_end(state.effort) if state.sweeps is None else schedule.sweep_end
            held = [s for s in unfinished(now, end) if self._may_balance and s.is_due_for_balancing]
            waiting = [s for s in unfinished(now, end) if s not in held]
            if busy := bool(waiting) and now < schedule.last_moment:
                # Impurities take turns, so that each has its share of the time wherever the run is stopped.
                sampler = min(waiting, key=spent.__getitem__)
                with consensus.computing():
                    sampler.sample()
                spent[sampler] += consensus.elapsed - now
                steps, target = sum(s.steps for s in spent), sum(s.walker_state.target for s in spent)
                fraction = steps / target if by_steps else (now - begun) / (end - begun)
                self._display.show(state.phase, fraction, f"{steps:.3g} steps a rank")
            else:
                time.sleep(2e-3)
            if verdict := consensus.poll(busy=busy):
                schedule.slowdown = verdict.slowdown
                due = [] if verdict.anyone_busy else self._held_by_any_rank(held)
                if not (verdict.anyone_busy or due) or self._must_stop(verdict) or not self._balance(due, verdict):
                    break
        if self._stopped_by:
            return False
        verdict = self._agree(busy=bool(unfinished(schedule.last_moment, end)))
        if not verdict.anyone_busy and not self._progress.in_dmft:
            return True
        return not self._must_stop(verdict._replace(checkpoint_due=False), out_of_time=verdict.anyone_busy)

    def _held_by_any_rank(self, held: list[Sampler]) -> list[Sampler]:
        samplers = self._state.samplers
        votes = np.array([sampler in held for sampler in samplers], dtype=float)
        self._world.sum(votes, everywhere=True)
        return [sampler for sampler, count in zip(samplers, votes, strict=True) if count]

    def _balance(self, due: list[Sampler], verdict: Verdict) -> bool:
        """False if a run by steps has no time left for it. That run must not go on without, or it would not repeat."""
        if not due:
            return True
        schedule = self._schedule
        left = schedule.last_moment - verdict.elapsed
        if self._progress.steps_asked and left < schedule.closing_estimate:
            return False
        if not self._progress.steps_asked and left < _BALANCING_PAYBACK * schedule.closing_estimate:
            self._may_balance = False
            return True
        self._state.gather()
        for sampler in due:
            sampler.balance()
        return True

    def _end_iteration(self) -> None:
        state, progress = self._state, self._progress
        finished = state.update_loop(self._display.say, may_refuse=progress.retries < _RETRIES_FOR_NOISE)
        now = self._agree().elapsed
        if finished is None:
            self._retry()
        else:
            progress.retries = 0
            finished = finished or (state.is_settling and self._schedule.has_ample_sweeps(now))
            if finished or not self._schedule.has_time_to_iterate(now, state.effort):
                progress.in_dmft, progress.averaging_started = state.start_averaging(), progress.earlier_seconds + now
                if not finished and not progress.in_dmft:
                    self._display.warn("DMFT has used up its share of the time and has NOT CONVERGED")
            state.next_problem()
            now = self._agree().elapsed
        progress.start_phase(now)

    def _end_sweep(self) -> None:
        state, progress, schedule = self._state, self._progress, self._schedule
        self._steps_of_last_sweep = {index: sampler.steps for index, sampler in enumerate(state.samplers)}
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
