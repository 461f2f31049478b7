"""The phases of a run: DMFT iterations if there is a lattice, then the measurement; each one tunes, then samples."""

from __future__ import annotations

import signal
import time

from ..parallel import World
from ..postproc.arrays import Records
from ..postproc.errors import InputError
from .budget import Schedule
from .pacer import Pacer, Verdict
from .progress import Progress
from .state import JobState
from .writer import Writer

TIME_LIMIT = "the time limit"
_MIN_SAMPLING_SECONDS = 0.2
_MAX_RETRIES = 6  # of a DMFT iteration by steps, each twice as long as the one before
_CHECKPOINT_SHARE_OF_CLOSING = 0.15  # a guess, until one has been timed


class Job:
    """Every method is collective. What all ranks must decide alike rests on verdicts, never on a rank's own clock."""

    def __init__(
        self, state: JobState, world: World, pacer: Pacer, schedule: Schedule, progress: Progress, writer: Writer
    ) -> None:
        self._state, self._world, self._pacer = state, world, pacer
        self._schedule, self._progress, self._writer = schedule, progress, writer
        self._ledger = state.ledger
        self._stopped_by = ""

    def start(self, seed: int, steps: int | None, saved: Records | None, *, must_sample: bool) -> None:
        """`saved` is the checkpoint to go on from, on rank 0. Unless it must sample, it may just write the result."""
        resumed = self._world.broadcast(saved is not None)
        self._state.start(seed, steps, saved, resumed=resumed)
        self._schedule.closing_estimate = self._state.closing_seconds
        now = self._agree().elapsed
        if must_sample and now + _MIN_SAMPLING_SECONDS > self._schedule.last_moment:
            raise InputError(
                f"the time is too short to measure anything: starting and writing the result take about "
                f"{now + self._schedule.closing_seconds:.1f} s. Give more with --time, or raise the job's time limit"
            )
        if not resumed:
            self._ledger.start_phase(now)
            self._world.on_root(self._writer.write_start)
        self._pacer.plan_checkpoint(_CHECKPOINT_SHARE_OF_CLOSING * self._schedule.closing_estimate)

    def run(self) -> str:
        """Returns why the run ended before its work was done, if it did."""
        while self._tune() and self._sample() and self._ledger.in_dmft:
            self._end_iteration()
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
        while not tuner.frozen and not tuner.is_ready:
            if verdict.elapsed > schedule.tuning_end(self._state.effort) and not tuner.searching and tuner.steps:
                break
            if self._must_stop(verdict, out_of_time=verdict.elapsed > schedule.last_moment):
                return False
            self._progress.show(f"{self._state.phase}, tuning", tuner.steps / max(tuner.warmup_steps, 1), "warming up")
            sampler.tune()
            verdict = self._agree()
        if not tuner.frozen:
            self._ledger.start_phase(verdict.elapsed)
        sampler.freeze()
        return True

    def _sample(self) -> bool:
        """Sample up to the target of steps, or the end of the phase's time. False if the run has to stop."""
        state, pacer, schedule = self._state, self._pacer, self._schedule
        sampler, track, by_steps = state.sampler, state.sampler.track, bool(self._ledger.steps_asked)
        begun = pacer.elapsed
        if not by_steps:
            sampler.fit_chunks_to(min(schedule.sampling_end(state.effort), schedule.last_moment) - begun)
        elif self._ledger.in_dmft:
            track.target = max(schedule.iteration_steps(state.effort), sampler.tuner.round_steps)
            track.target <<= self._ledger.retries
        if not self._ledger.in_dmft:
            ranks = f"{self._world.size} rank{'s' * (self._world.size > 1)}"
            self._progress.say(
                f"sampling {len(sampler.plan.classes)} worm classes on {ranks}, "
                f"after {sampler.tuner.steps:,} steps of tuning"
            )
        while True:
            now, end = pacer.elapsed, schedule.sampling_end(state.effort)
            unfinished = track.steps < track.target if by_steps else now < end
            if busy := unfinished and now < schedule.last_moment:
                with pacer.computing():
                    sampler.sample()
                fraction = sampler.steps / track.target if by_steps else (now - begun) / (end - begun)
                self._progress.show(state.phase, fraction, f"{sampler.steps:.3g} steps a rank")
            else:
                time.sleep(2e-3)
            if verdict := pacer.poll(busy=busy):
                schedule.slowdown = verdict.slowdown
                if not verdict.anyone_busy or self._must_stop(verdict):
                    break
        if self._stopped_by:
            return False
        verdict = self._agree(busy=track.steps < track.target if by_steps else end > schedule.last_moment)
        if not verdict.anyone_busy and not self._ledger.in_dmft:
            return True
        return not self._must_stop(verdict._replace(checkpoint_due=False), out_of_time=verdict.anyone_busy)

    def _end_iteration(self) -> None:
        state, ledger = self._state, self._ledger
        state.gather()
        finished = state.update_loop(self._progress.say)
        now = self._agree().elapsed
        if finished is None:
            ledger.retries += 1
            if ledger.steps_asked and ledger.retries > _MAX_RETRIES:
                raise InputError(f"too few steps for {state.phase} to measure anything. Give more with --steps")
        else:
            ledger.retries = 0
            ledger.in_dmft = not finished and self._schedule.has_time_to_iterate(now, state.effort)
            if not finished and not ledger.in_dmft:
                self._progress.warn("DMFT has used up its share of the time and has NOT CONVERGED")
            state.next_problem()
            now = self._agree().elapsed
        ledger.start_phase(now)

    def _agree(self, *, busy: bool = False) -> Verdict:
        verdict = self._pacer.agree(busy=busy)
        self._schedule.slowdown = verdict.slowdown
        return verdict

    def _must_stop(self, verdict: Verdict, *, out_of_time: bool = False) -> bool:
        if verdict.signal or out_of_time:
            self._stopped_by = signal.Signals(verdict.signal).name if verdict.signal else TIME_LIMIT
        elif verdict.checkpoint_due:
            self._checkpoint()
        return bool(self._stopped_by)

    def _checkpoint(self) -> None:
        begun = self._pacer.elapsed
        self._state.gather()
        self._world.on_root(self._writer.write_interim)
        cost = self._world.broadcast(self._pacer.elapsed - begun)
        self._schedule.checkpoint_seconds = max(self._schedule.checkpoint_seconds, cost)
        self._pacer.plan_checkpoint(cost)
