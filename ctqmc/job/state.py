"""All that a job holds, and a checkpoint keeps: the DMFT loop, the present impurities, their walkers and sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from ..case import Case
from ..dmft import AveragedLoop
from ..dmft.averaging import on_model
from ..impurity.model import Model
from ..impurity.options import Measure
from ..postproc import Result
from ..postproc.base.arrays import Array
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import ResultRecords
from ..qmc import resources
from ..qmc.pilot import choose_setting
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import BINS, Sampler
from ..qmc.tuning import TunerState
from ..qmc.walker_state import WalkerState
from ..system.parallel import World
from .checkpoint import Checkpoint
from .handover import Handover
from .identity import case_identity
from .resuming import FAR_LONGER, Action, resumption
from .run_progress import RunProgress
from .sampling import Sampling, measurement, norms_of, saved_plan, solutions

T = TypeVar("T")

_STREAMS_PER_IMPURITY = 1 << 40  # far more than the ranks of all calls of a `Solver`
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
        self.needs_more_sweeps = self.is_settling = False
        self._iterations = 0
        self._loop: AveragedLoop | None = None
        # These two have one entry for each impurity.
        self._present: list[Sampling] = []
        self._paused: list[Sampling] = []  # the measurement, while the loop is averaged once more
        self._last_iteration: list[Correlators] | None = None

    @property
    def samplers(self) -> list[Sampler]:
        return [sampling.sampler for sampling in self._present]

    @property
    def phase(self) -> str:
        if self.sweeps is not None:
            return f"DMFT sweep {self.sweeps + 1}"
        return f"DMFT iteration {self._iterations + 1}" if self.progress.in_dmft else "measuring"

    def start(self, seed: int, steps: int | None, saved: Checkpoint | None, *, resumed: bool) -> None:
        world, paused = self._world, saved.paused if saved else None
        walkers, paused_walkers = self._walkers(seed, saved), self._walkers(seed, paused)
        self.progress.ask_for(steps, paused_walkers if paused else walkers, world.size)
        world.on_root(lambda: self._start_loop(saved))
        self._share_loop()
        problems: list[tuple[Plan, TunerState | None]]
        if resumed:
            problems = [*self._saved_plans(saved, self._measure)]
        elif self._handover and (near := self._near_plan(self._handover)):
            self._continued = self._handover
            problems = [(near, world.on_root(partial(self._handover.tuning_for, near)))]
        else:
            problems = [(plan, None) for plan in self._next_plans()]
        self._check_resources([plan for plan, _ in problems])
        self._present = self._samplings(problems, walkers, saved)
        if self._handover and not self._continued:
            self._handover.lend_weights(self.samplers[0])
        if world.broadcast(paused is not None):
            self._paused = self._samplings(self._saved_plans(paused, self._case.measure), paused_walkers, paused)
        self._share_baths()

    def _saved_plans(self, saved: Checkpoint | None, measure: Measure) -> list[tuple[Plan, TunerState]]:
        return [saved_plan(own, measure, self._world) for own in self._of_each(saved)]

    def _of_each(self, saved: Checkpoint | None) -> Sequence[Checkpoint | None]:
        return saved.impurities if saved else [None] * self._case.impurities

    def _check_resources(self, plans: list[Plan]) -> None:
        world, writes = self._world, self._output is not None
        if self.progress.in_dmft:
            plans = [Plan(replace(plan.setting, measure=self._case.measure)) for plan in plans]
        on_node = world.ranks_on_this_node()
        world.on_root(lambda: resources.check_fit(plans, world.size, on_node, self._output))
        self.closing_seconds = world.on_root(
            lambda: sum(resources.closing_seconds(plan, world.size, writes=writes) for plan in plans)
        )

    def _samplings(
        self,
        problems: Sequence[tuple[Plan, TunerState | None]],
        walkers: list[list[WalkerState]],
        saved: Checkpoint | None,
    ) -> list[Sampling]:
        world, found = self._world, []
        for (plan, tuning), states, own in zip(problems, walkers, self._of_each(saved), strict=True):
            state = world.scatter(states[: world.size])
            if self._continued:
                state.configuration = self._continued.configuration
            found.append(Sampling(self._case, world, Sampler(plan, self._case.run, world, state, tuning), states))
            world.on_root(partial(found[-1].restore_bins, own, self._output))
        return found

    def extend(self, growth: float, say: Callable[[str], None], *, pays_for_sweeps: bool) -> bool:
        """After `start`, in a run whose length has grown by that share. Whether another problem has taken over."""
        loop, in_dmft = self._loop, self.progress.in_dmft

        def decide() -> Action:
            if in_dmft:
                # Sweeps all count alike, so short ones would spoil far longer ones.
                return Action.START_OVER if self.sweeps and growth >= FAR_LONGER else Action.GO_ON
            action, message = resumption(
                [sampler.tuner for sampler in self.samplers], loop, growth, pays_for_sweeps=pays_for_sweeps
            )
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
        for sampler in () if self.progress.steps_asked else self.samplers:
            sampler.end_block()
        for sampling in self._present + self._paused:
            sampling.gather()

    def update_loop(self, say: Callable[[str], None], *, may_refuse: bool) -> bool | None:
        """After `gather`. Whether the loop has finished; None if the iteration has too few samples so far."""

        def update(loop: AveragedLoop) -> bool | None:
            if (found := solutions(self._present)) is None:
                return None
            results = list(map(Result, found))
            if may_refuse and loop.is_too_noisy(results):
                return None
            say(loop.update(results))
            self._last_iteration = found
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
        """After `gather`. False if the sweep has too few samples so far; else the samplers are ready for the next."""

        def update(loop: AveragedLoop) -> bool:
            if (found := solutions(self._present)) is None:
                return False
            return loop.sweep(list(map(Result, map(on_model, found, loop.models()))), may_refuse=may_refuse)

        if is_done := self._with_loop(update):
            for sampling in self._present:
                sampling.forget_samples()
            self._share_baths()
        return is_done

    def end_averaging(self, say: Callable[[str], None]) -> None:
        paused, nothing = self._paused, np.zeros((self._case.impurities, BINS))
        self._with_loop(lambda loop: say(loop.end_round(norms_of(paused) if paused else nothing)))

    def next_problem(self) -> None:
        if self._paused and not self.progress.in_dmft:
            self._present, self._paused = list(map(Sampling.taken_up_after, self._paused, self._present)), []
        else:
            each = zip(self._present, self._next_plans(), strict=True)
            self._present = [sampling.followed_by(plan, self.progress.steps_asked) for sampling, plan in each]
        self._share_baths()

    def handover(self) -> Handover:
        """After the last `gather`."""
        return Handover.of(self.samplers[0], self._case.run, self._continued)

    def checkpoint(self, elapsed: float) -> Checkpoint:
        """On rank 0, after `gather`."""
        progress = replace(self.progress, earlier_seconds=self.progress.earlier_seconds + elapsed)

        def of_all(samplings: list[Sampling]) -> Checkpoint:
            first, *others = (sampling.checkpoint(progress) for sampling in samplings)
            return replace(first, others=others)

        saved = replace(of_all(self._present), identity=case_identity(self._case))
        if self._loop:
            saved.dmft, saved.averaging = self._loop.records(), self._loop.averaging_records()
        saved.paused = of_all(self._paused) if self._paused else None
        return saved

    def correlators(self, elapsed: float, *, complete: bool) -> Correlators | None:
        """On rank 0, after `gather`: the best that there is so far."""
        if in_first_loop := self.progress.in_dmft and not self._paused:
            measured = solutions(self._present) if self.sweeps is None else None
        else:
            measured = measurement(self._paused or self._present, self._loop)
        if (found := measured or self._last_iteration) is None:
            return None
        is_partial = measured is None or in_first_loop
        of_loop = self._loop.result_records() if self._loop else [ResultRecords()]
        finished = []
        for correlators, defaults in zip(found, of_loop, strict=True):
            warnings = self._case.with_warnings(correlators.records["run"]["warnings"])
            run = correlators.records["run"] | {
                "complete": int(complete and not self.progress.in_dmft and not is_partial),
                "wall_seconds": self.progress.earlier_seconds + elapsed,
                "warnings": f"{_ONE_PARTICLE_ONLY}\n{warnings}".strip() if is_partial else warnings,
            }
            records = defaults | correlators.records | self._case.records() | {"solver": "qmc", "run": run}
            finished.append(replace(correlators, records=records))
        return Correlators.of_impurities(finished)

    @property
    def _measure(self) -> Measure:
        return self._case.measure.one_particle_only() if self.progress.in_dmft else self._case.measure

    def _walkers(self, seed: int, saved: Checkpoint | None) -> list[list[WalkerState]]:
        """On rank 0, by impurity. Walkers of ranks that have gone are kept, so that no stream is ever started twice."""
        found = []
        for index, own in enumerate(self._of_each(saved)):
            kept, first = own.walkers if own else [], self._first_stream + index * _STREAMS_PER_IMPURITY
            new = range(len(kept), self._world.size if self._world.is_root else 0)
            found.append(kept + [WalkerState.start(seed, first + rank) for rank in new])
        return found

    def _start_loop(self, saved: Checkpoint | None) -> None:
        if self._case.lattice is not None:
            self._loop = AveragedLoop(self._case, *((saved.dmft, saved.averaging) if saved else ()))

    def _with_loop(self, task: Callable[[AveragedLoop], T]) -> T:
        outcome = self._world.on_root(lambda: task(cast(AveragedLoop, self._loop)))
        self._share_loop()
        return outcome

    def _share_loop(self) -> None:
        if self._case.lattice is not None:
            loop = self._loop
            shared = None
            if loop:
                shared = len(loop.iterations), loop.effort, loop.sweeps, loop.needs_more_sweeps, loop.is_settling
            self._iterations, self.effort, self.sweeps, self.needs_more_sweeps, self.is_settling = (
                self._world.broadcast(shared)
            )

    def _share_baths(self) -> None:
        by_bin = []
        if self._loop and self.sweeps is not None:
            by_bin = [self._loop.models()]
        elif self._loop and not self.progress.in_dmft:
            by_bin = self._loop.bin_models()
        for index, sampling in enumerate(self._present):
            sampling.use_baths([models[index] for models in by_bin])

    def _next_models(self) -> list[Model]:
        if self._loop is None:
            return [self._case.model()]
        return self._loop.models() if self.progress.in_dmft else self._loop.final_models()

    def _next_plans(self) -> list[Plan]:
        def settings() -> list[Setting]:
            # The pilot's shift would differ between runs of one case by far more than the loop's, and bias their merge.
            shifts = self._loop.hartree if self._loop and self._loop.has_mean else repeat(self._case.shift)
            return list(map(self._setting, self._next_models(), shifts))

        return list(map(Plan, self._world.on_root(settings)))

    def _setting(self, model: Model, shift: Array | None) -> Setting:
        setting = choose_setting(model, self._measure, rotate=self._case.run.rotate_basis)
        if shift is None or setting.shift is None:
            return setting
        if setting.rotation is not None:
            shift = setting.rotation.conj().T @ shift @ setting.rotation
        # Rounded, so that equal flavors stay equal.
        return replace(setting, shift=np.array([float(f"{value:.10g}") for value in shift.diagonal().real]))

    def _near_plan(self, handover: Handover) -> Plan | None:
        setting = self._world.on_root(lambda: handover.setting_for(self._case.model(), self._measure, self._case.run))
        if setting is None:
            return None
        plan = Plan(setting, like=handover.plan)
        return plan if self._world.on_root(lambda: handover.fits(plan)) else None
