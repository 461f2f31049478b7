"""The phases of a run: DMFT iterations if there is a lattice, then the measurement; each one tunes, then samples."""

from __future__ import annotations

import math
import signal
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..case import Case, Measure, model_from_records, model_records
from ..model import Model
from ..parallel import World
from ..postproc import Result, result_file
from ..postproc.arrays import Records
from ..postproc.correlators import Correlators
from ..postproc.errors import InputError
from ..qmc import resources
from ..qmc.harvest import harvest
from ..qmc.pilot import choose_setting
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import Sampler
from ..qmc.tracks import Track, track_records, tracks_from_records
from .budget import Budget
from .checkpoint import Checkpoints
from .identity import case_identity
from .ledger import Ledger
from .pacer import Pacer, Verdict
from .progress import Progress

if TYPE_CHECKING:
    from ..dmft import DmftLoop

_TUNING_FRACTION = 0.25  # of the time for one impurity problem, at most
_FIRST_ITERATION_FRACTION = 1 / 30  # of what DMFT may take; later iterations take longer as noise begins to matter
_MIN_ITERATION_SECONDS = 0.4
_MIN_SAMPLING_SECONDS = 0.2


class Job:
    """Every method is collective, unless it says otherwise. Only rank 0 has files, the DMFT loop and all tracks."""

    def __init__(
        self,
        case: Case,
        world: World,
        pacer: Pacer,
        progress: Progress,
        budget: Budget,
        ledger: Ledger,
        output: Path | None,
    ) -> None:
        self._case, self._world, self._pacer, self._progress = case, world, pacer, progress
        self._budget, self._ledger, self._output = budget, ledger, output
        self._checkpoints = Checkpoints(output) if output else None
        self._loop: DmftLoop | None = None
        self._tracks: list[Track] = []
        self._closing_seconds = 0.0
        self._sampler: Sampler
        self.correlators: Correlators | None = None
        self.stopped_by = ""  # why the run ended before its work was done

    def start(self, seed: int, saved: Records | None, *, must_sample: bool) -> None:
        """`saved` is the checkpoint to go on from, on rank 0. Unless it must sample, a job may only write its result."""
        world, case = self._world, self._case
        resumed = world.broadcast(saved is not None)
        if world.is_root:
            self._tracks = tracks_from_records(saved["tracks"]) if saved else []
            # Walkers of ranks that have gone are kept, so that no stream is ever started twice.
            self._tracks += [Track.start(seed, stream) for stream in range(len(self._tracks), world.size)]
        track = world.scatter(self._tracks[: world.size])
        world.on_root(lambda: self._start_loop(saved))
        if not resumed:
            self._sampler = self._new_sampler(track)
        else:
            problem = world.broadcast(saved["problem"] if saved else None)
            setting = Setting(
                model_from_records(problem["model"]), self._measure, problem.get("rotation"), problem.get("shift")
            )
            self._sampler = Sampler(self._checked_plan(setting), case.run, world, track, problem["tuner"])
            if saved:
                self._sampler.bins = saved.pop("bins")
        if self._ledger.in_dmft:
            self._checked_plan(replace(self._sampler.plan.setting, measure=case.measure))
        self._ledger.ask_for(self._budget.steps, self._sampler.track, world)
        left = self._budget.limit - self._pacer.agree().elapsed
        if must_sample and left < self._closing_seconds + _MIN_SAMPLING_SECONDS:
            raise InputError(
                f"the time is too short to measure anything: starting and writing the result take about "
                f"{self._pacer.elapsed + self._closing_seconds:.1f} s. Give more with --time"
            )

    def run(self) -> None:
        while self._ledger.in_dmft and self._solve(*self._iteration_length()):
            self._end_iteration()
        if not self.stopped_by:
            self._solve("sampling", self._budget.planned - self._closing_seconds, self._ledger.steps_asked)
        self._finish()

    @property
    def _measure(self) -> Measure:
        measure = self._case.measure
        if self._ledger.in_dmft:
            return replace(measure, two_leg=None, three_leg=None, four_leg=None, components=None)
        return measure

    def _start_loop(self, saved: Records | None) -> None:
        if self._case.lattice is not None:
            from ..dmft import DmftLoop

            self._loop = DmftLoop(self._case, saved["dmft"]) if saved else DmftLoop(self._case)

    def _next_model(self) -> Model:
        if self._loop is None:
            return self._case.model()
        return self._loop.model() if self._ledger.in_dmft else self._loop.final_model()

    def _new_sampler(self, track: Track) -> Sampler:
        options = self._case.run
        setting = self._world.on_root(
            lambda: choose_setting(self._next_model(), self._measure, rotate=options.rotate_basis)
        )
        return Sampler(self._checked_plan(setting), options, self._world, track)

    def _checked_plan(self, setting: Setting) -> Plan:
        plan, size, on_node = Plan(setting), self._world.size, self._world.ranks_on_this_node()
        self._world.on_root(lambda: resources.check_fit(plan, size, on_node, self._output))
        self._closing_seconds = max(self._closing_seconds, resources.closing_seconds(plan, size))
        return plan

    @property
    def _dmft_fraction(self) -> float:
        measure = self._case.measure
        return 0.5 if measure.two_leg or measure.three_leg or measure.four_leg else 0.85

    def _iteration_length(self) -> tuple[str, float, int]:
        loop = self._loop
        number, effort = self._world.broadcast((len(loop.iterations) + 1, loop.effort) if loop else None)
        fraction = _FIRST_ITERATION_FRACTION * self._dmft_fraction * effort
        seconds = max(_MIN_ITERATION_SECONDS, fraction * (self._ledger.earlier_seconds + self._budget.planned))
        steps = self._ledger.steps_asked and max(
            int(fraction * self._ledger.steps_asked), 16 * self._sampler.shortest_chunk
        )
        self._sampler.track.target = steps
        now = self._pacer.agree().elapsed
        return f"DMFT iteration {number}", min(now + seconds, max(self._dmft_end, now + _MIN_ITERATION_SECONDS)), steps

    @property
    def _dmft_end(self) -> float:
        earlier = self._ledger.earlier_seconds
        return self._dmft_fraction * (earlier + self._budget.planned - self._closing_seconds) - earlier

    def _end_iteration(self) -> None:
        sampler = self._sampler
        self._gather()
        finished = self._world.on_root(self._update_loop)
        if finished is None:
            return  # too few samples so far: the same iteration goes on
        now = self._pacer.agree().elapsed
        self._ledger.in_dmft = not finished and now + _MIN_ITERATION_SECONDS < self._dmft_end
        self._tracks = [
            replace(t, configuration=t.configuration[:0], steps=0, chunk=0, chunk_end=0) for t in self._tracks
        ]
        self._sampler = self._new_sampler(sampler.track_for_next_problem())
        self._sampler.tuner.start_from(sampler.tuner)
        self._sampler.track.target = self._ledger.steps_asked

    def _update_loop(self) -> bool | None:
        """On rank 0."""
        assert self._loop is not None
        correlators = harvest(self._sampler, self._tracks, self._world.size, {})
        if correlators is None:
            if self._ledger.steps_asked:
                raise self._too_short()
            return None
        self._progress.say(self._loop.update(Result(correlators)))
        self.correlators = correlators
        return bool(self._loop.finished)

    def _solve(self, phase: str, end: float, steps: int) -> bool:
        """Tune and sample until that time or number of steps. False if the run has to stop first."""
        sampler, pacer = self._sampler, self._pacer
        last_moment = self._budget.limit - self._closing_seconds
        verdict = pacer.agree()
        tuning_end = verdict.elapsed + _TUNING_FRACTION * (end - verdict.elapsed)
        while not sampler.tuner.frozen and not sampler.tuner.is_ready:
            if verdict.elapsed > tuning_end and not sampler.tuner.searching:
                break
            if self._must_stop(verdict, verdict.elapsed > last_moment):
                return False
            self._progress.show("tuning", sampler.tuner.steps / max(sampler.tuner.warmup_steps, 1), "warming up")
            sampler.tune()
            verdict = pacer.agree()
        sampler.freeze()
        begun, first_step = pacer.elapsed, sampler.steps
        if not steps:
            sampler.fit_chunks_to(min(end, last_moment) - begun)
        if not self._ledger.in_dmft:
            self._progress.say(
                f"sampling {len(sampler.plan.classes)} worm classes on {self._world.size} rank(s), "
                f"after {sampler.tuner.steps:,} steps of tuning"
            )
        while True:
            now = pacer.elapsed
            unfinished = sampler.track.steps < sampler.track.target if steps else now < end
            if busy := unfinished and now < last_moment:
                sampler.sample()
                done = (sampler.steps - first_step) / (sampler.track.target - first_step) if steps else 0.0
                self._progress.show(phase, done or (now - begun) / (end - begun), f"{sampler.steps:.3g} steps a rank")
            else:
                time.sleep(1e-3)
            polled = pacer.poll(busy=busy)
            if polled and (self._must_stop(polled, False) or not polled.anyone_busy):
                break
        unfinished = any(self._world.broadcast(self._world.gather(unfinished)))
        return not self._must_stop(pacer.agree()._replace(checkpoint_due=False), unfinished)

    def _must_stop(self, verdict: Verdict, out_of_time: bool) -> bool:
        if verdict.signal or out_of_time:
            self.stopped_by = signal.Signals(verdict.signal).name if verdict.signal else "the time limit"
        elif verdict.checkpoint_due:
            self._gather()
            self._world.on_root(self._write_checkpoint)
        return bool(self.stopped_by)

    def _gather(self) -> None:
        # A run by steps keeps to its blocks, and repeats the unfinished one if it is resumed.
        if not self._ledger.steps_asked:
            self._sampler.end_block()
        self._sampler.collect_bins()
        self._tracks[: self._world.size] = self._world.gather(self._sampler.track)

    def _write_checkpoint(self) -> None:
        """On rank 0."""
        if self._checkpoints is not None:
            setting = self._sampler.plan.setting
            problem = {"model": model_records(setting.model), "rotation": setting.rotation, "shift": setting.shift}
            self._checkpoints.write(
                {
                    "identity": case_identity(self._case),
                    "ledger": self._ledger.records(self._pacer.elapsed),
                    "problem": {**problem, "tuner": self._sampler.tuner.records()},
                    "tracks": track_records(self._tracks),
                    "bins": self._sampler.bins,
                    "dmft": self._loop.records() if self._loop else None,
                }
            )
        self._pacer.checkpoint_written()

    def _finish(self) -> None:
        self._gather()
        self._world.on_root(self._write_everything)

    def _write_everything(self) -> None:
        """On rank 0. The checkpoint comes first, as a SIGKILL may follow any moment, or the disk fill up."""
        self._write_checkpoint()
        if self.stopped_by:
            where = "; --resume goes on from the checkpoint" if self._checkpoints else ""
            self._progress.say(f"stopped by {self.stopped_by}{where}")
        records = {"case": self._case.text, "solver": "qmc", **({"dmft": self._loop.records()} if self._loop else {})}
        measured = harvest(self._sampler, self._tracks, self._world.size, records)
        if measured is None and self.correlators is not None:
            measured = replace(self.correlators, records={**self.correlators.records, **records})
            self._progress.warn("the result holds only the one-particle functions of the last whole DMFT iteration")
        self.correlators = measured
        if measured is None:
            if not self.stopped_by.startswith("SIG") and self._budget.limit >= self._budget.planned:
                raise self._too_short()
            return
        measured.records["run"] |= {
            "complete": int(not self.stopped_by),
            "wall_seconds": self._ledger.earlier_seconds + self._pacer.elapsed,
        }
        if self._output:
            result_file.save(measured, self._output)

    def _too_short(self) -> InputError:
        if self._ledger.steps_asked:
            enough = 10 ** math.ceil(np.log10(max(16 * self._sampler.shortest_chunk, 2 * self._ledger.steps_asked)))
            return InputError(f"too few steps to measure anything with an error bar. Give --steps {enough} or more")
        return InputError(
            "the time was too short to measure anything with an error bar. Add more with --resume and --time"
        )
