"""All that a job holds, and a checkpoint keeps: the DMFT loop, the present impurity problem, its walkers and sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from ..case import Case
from ..dmft import AveragedLoop
from ..dmft.averaging import on_model
from ..impurity.model import Model
from ..impurity.options import Measure
from ..postproc import Result
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import ResultRecords
from ..qmc import resources
from ..qmc.correlators import bin_norms, build_correlators, filled_bins
from ..qmc.pilot import choose_setting
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import BINS, Sampler
from ..qmc.walker_state import WalkerState
from ..system.parallel import World
from .checkpoint import Checkpoint
from .handover import Handover
from .resuming import FAR_LONGER, Action, resumption
from .run_progress import RunProgress
from .sampling import Sampling, saved_plan

T = TypeVar("T")

_ONE_PARTICLE_ONLY = (
    "the run did not get past DMFT, so the result holds only the one-particle functions of an iteration"
)


class JobState:
    """Methods are collective, unless they say otherwise. Only rank 0 has the DMFT loop and all walkers."""

    def __init__(
        self,
        case: Case,
        world: World,
        progress: RunProgress,
        output: Path | None,
        *,
        first_stream: int = 0,
        handover: Handover | None = None,
    ) -> None:
        """The last two come from the earlier calls of a `Solver`."""
        self._case, self._world, self._output = case, world, output
        self._first_stream, self._handover = first_stream, handover if case.lattice is None else None
        self._continued: Handover | None = None
        self.progress = progress
        self.closing_seconds = 0.0
        self.effort = 1.0  # of the present DMFT iteration
        self.sweeps: int | None = None  # that are done, while the loop is being averaged
        self.needs_more_sweeps = False
        self._iterations = 0
        self._loop: AveragedLoop | None = None
        self._present: Sampling
        self._paused: Sampling | None = None  # the measurement, while the loop is averaged once more
        self._last_iteration: Correlators | None = None

    @property
    def sampler(self) -> Sampler:
        return self._present.sampler

    @property
    def phase(self) -> str:
        if self.sweeps is not None:
            return f"DMFT sweep {self.sweeps + 1}"
        return f"DMFT iteration {self._iterations + 1}" if self.progress.in_dmft else "measuring"

    def start(self, seed: int, steps: int | None, saved: Checkpoint | None, *, resumed: bool) -> None:
        world, paused = self._world, saved.paused if saved else None
        walkers, paused_walkers = self._walkers(seed, saved), self._walkers(seed, paused)
        self.progress.ask_for(steps, paused_walkers if paused else walkers, world.size)
        walker_state = world.scatter(walkers[: world.size])
        world.on_root(lambda: self._start_loop(saved))
        self._share_loop()
        tuning = None
        if resumed:
            plan, tuning = saved_plan(saved, self._measure, world)
        elif self._handover and (near := self._near_plan(self._handover)):
            plan, self._continued = near, self._handover
            walker_state.configuration = self._handover.configuration
            tuning = world.on_root(partial(self._handover.tuning_for, plan))
        else:
            plan = self._next_plan()
        final = Plan(replace(plan.setting, measure=self._case.measure)) if self.progress.in_dmft else plan
        on_node = world.ranks_on_this_node()
        world.on_root(lambda: resources.check_fit(final, world.size, on_node, self._output))
        writes = self._output is not None
        self.closing_seconds = world.on_root(lambda: resources.closing_seconds(final, world.size, writes=writes))
        self._present = Sampling(self._case, world, Sampler(plan, self._case.run, world, walker_state, tuning), walkers)
        if self._handover and not self._continued:
            self._handover.lend_weights(self.sampler)
        world.on_root(lambda: self._present.restore_bins(saved, self._output))
        if world.broadcast(paused is not None):
            plan, tuning = saved_plan(paused, self._case.measure, world)
            sampler = Sampler(plan, self._case.run, world, world.scatter(paused_walkers[: world.size]), tuning)
            self._paused = Sampling(self._case, world, sampler, paused_walkers)
            world.on_root(partial(self._paused.restore_bins, paused, self._output))
        self._share_baths()

    def extend(self, growth: float, say: Callable[[str], None], *, pays_for_sweeps: bool) -> bool:
        """After `start`, in a run whose length has grown by that share. Whether another problem has taken over."""
        loop, in_dmft = self._loop, self.progress.in_dmft

        def decide() -> Action:
            if in_dmft:
                # Sweeps all count alike, so short ones would spoil far longer ones.
                return Action.START_OVER if self.sweeps and growth >= FAR_LONGER else Action.GO_ON
            action, message = resumption(self.sampler.tuner, loop, growth, pays_for_sweeps=pays_for_sweeps)
            if message:
                say(message)
            return action

        def reopen(action: Action) -> None:
            if loop and action is Action.START_OVER and not in_dmft:
                loop.reopen()
            if loop and (in_dmft or loop.has_mean or loop.converged) and loop.can_average:
                loop.start_round()

        if (action := self._world.on_root(decide)) is Action.GO_ON:
            return False
        self._world.on_root(partial(reopen, action))
        self._share_loop()
        self.progress.in_dmft = self._case.lattice is not None
        if action is Action.AVERAGE_MORE:
            self._paused = self._present
        self.next_problem()
        return True

    def gather(self) -> None:
        """Bring the sums and the walkers to rank 0."""
        # A run by steps keeps to its blocks, and repeats the unfinished one if it is resumed.
        if not self.progress.steps_asked:
            self.sampler.end_block()
        self._present.gather()
        if self._paused:
            self._paused.gather()

    def update_loop(self, say: Callable[[str], None]) -> bool | None:
        """After `gather`. Whether the loop has finished; None if the iteration has too few samples so far."""

        def update(loop: AveragedLoop) -> bool | None:
            if (correlators := self._solution()) is None:
                return None
            say(loop.update(Result(correlators)))
            self._last_iteration = correlators
            return loop.finished

        return self._with_loop(update)

    def start_averaging(self) -> bool:
        """False if the loop has no noise, or has not reached it."""

        def start(loop: AveragedLoop) -> bool:
            if loop.can_average:
                loop.start_round()
            return loop.can_average

        return self._with_loop(start)

    def sweep(self, *, may_refuse: bool) -> bool:
        """After `gather`. False if the sweep has too few samples so far; else the sampler is ready for the next."""

        def update(loop: AveragedLoop) -> bool:
            found = self._solution()
            return found is not None and loop.sweep(Result(on_model(found, loop.model())), may_refuse=may_refuse)

        if is_done := self._with_loop(update):
            self._present.forget_samples()
            self._share_baths()
        return is_done

    def end_averaging(self, say: Callable[[str], None]) -> None:
        paused = self._paused
        self._with_loop(lambda loop: say(loop.end_round(bin_norms(paused.sampler) if paused else np.zeros(BINS))))

    def next_problem(self) -> None:
        if self._paused and not self.progress.in_dmft:
            self._present, self._paused = self._paused.taken_up_after(self._present), None
        else:
            self._present = self._present.followed_by(self._next_plan(), self.progress.steps_asked)
        self._share_baths()

    def handover(self) -> Handover:
        """After the last `gather`."""
        return Handover.of(self.sampler, self._case.run, self._continued)

    def checkpoint(self, elapsed: float) -> Checkpoint:
        """On rank 0, after `gather`."""
        progress = replace(self.progress, earlier_seconds=self.progress.earlier_seconds + elapsed)
        saved = self._present.checkpoint(progress)
        if self._loop:
            saved.dmft, saved.averaging = self._loop.records(), self._loop.averaging_records()
        saved.paused = self._paused.checkpoint(progress) if self._paused else None
        return saved

    def correlators(self, elapsed: float, *, complete: bool) -> Correlators | None:
        """On rank 0, after `gather`: the best that there is so far."""
        if in_first_loop := self.progress.in_dmft and not self._paused:
            measured = self._solution() if self.sweeps is None else None
        else:
            measured = self._measurement(self._paused or self._present)
        if (found := measured or self._last_iteration) is None:
            return None
        run = found.records["run"] | {
            "complete": int(complete and not self.progress.in_dmft),
            "wall_seconds": self.progress.earlier_seconds + elapsed,
            "warnings": self._case.with_warnings(found.records["run"]["warnings"]),
        }
        if measured is None or in_first_loop:
            run |= {"complete": 0, "warnings": f"{_ONE_PARTICLE_ONLY}\n{run['warnings']}".strip()}
        records: ResultRecords = {**found.records, "case": self._case.text, "solver": "qmc", "run": run}
        if self._loop:
            records.setdefault("dmft", self._loop.records())
        return replace(found, records=records)

    def _solution(self) -> Correlators | None:
        return build_correlators(self.sampler, self._present.walkers, self._world.size)

    def _measurement(self, sampling: Sampling) -> Correlators | None:
        loop, sampler = self._loop, sampling.sampler
        if loop is None or not loop.has_mean:
            return self._solution()
        found = build_correlators(sampler, sampling.walkers, self._world.size, in_pairs=True)
        return found and loop.on_its_baths(found, bin_norms(sampler), filled_bins(sampler, in_pairs=True))

    @property
    def _measure(self) -> Measure:
        return self._case.measure.one_particle_only() if self.progress.in_dmft else self._case.measure

    def _walkers(self, seed: int, saved: Checkpoint | None) -> list[WalkerState]:
        """On rank 0. Walkers of ranks that have gone are kept, so that no stream is ever started twice."""
        kept = saved.walkers if saved else []
        new = range(len(kept), self._world.size if self._world.is_root else 0)
        return kept + [WalkerState.start(seed, self._first_stream + rank) for rank in new]

    def _start_loop(self, saved: Checkpoint | None) -> None:
        if self._case.lattice is not None:
            self._loop = AveragedLoop(self._case, *((saved.dmft, saved.averaging) if saved else ()))

    def _with_loop(self, task: Callable[[AveragedLoop], T]) -> T:
        outcome = self._world.on_root(lambda: task(cast(AveragedLoop, self._loop)))
        self._share_loop()
        return outcome

    def _share_loop(self) -> None:
        loop = self._loop
        shared = (len(loop.iterations), loop.effort, loop.sweeps, loop.needs_more_sweeps) if loop else None
        self._iterations, self.effort, self.sweeps, self.needs_more_sweeps = self._world.broadcast(shared) or (
            0,
            1.0,
            None,
            False,
        )

    def _share_baths(self) -> None:
        models = []
        if self._loop and self.sweeps is not None:
            models = [self._loop.model()]
        elif self._loop and not self.progress.in_dmft:
            models = self._loop.bin_models()
        self._present.use_baths(models)

    def _next_model(self) -> Model:
        if self._loop is None:
            return self._case.model()
        return self._loop.model() if self.progress.in_dmft else self._loop.final_model()

    def _next_plan(self) -> Plan:
        return Plan(self._world.on_root(self._next_setting))

    def _next_setting(self) -> Setting:
        setting = choose_setting(self._next_model(), self._measure, rotate=self._case.run.rotate_basis)
        # The pilot's shift would differ between runs of one case by far more than the loop's, and bias their merge.
        shift = self._loop.hartree if self._loop and self._loop.has_mean else self._case.shift
        if shift is None or setting.shift is None:
            return setting
        if setting.rotation is not None:
            shift = setting.rotation.conj().T @ shift @ setting.rotation
        # Rounded, so that equal flavors stay equal.
        return replace(setting, shift=np.array([float(f"{value:.10g}") for value in shift.diagonal().real]))

    def _near_plan(self, handover: Handover) -> Plan | None:
        setting = self._world.on_root(lambda: handover.setting_for(self._next_model(), self._measure, self._case.run))
        if setting is None:
            return None
        plan = Plan(setting, like=handover.plan)
        return plan if self._world.on_root(lambda: handover.fits(plan)) else None
