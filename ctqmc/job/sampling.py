"""One impurity problem of a job: this rank's sampler, and on rank 0 the states of all walkers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from ..case import Case
from ..dmft import AveragedLoop
from ..impurity.model import Model
from ..impurity.model_records import model_from_records, model_records
from ..impurity.options import Measure
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.data.correlators import Correlators
from ..qmc.correlators import bin_norms, build_correlators, filled_bins
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import Sampler, own_bins
from ..qmc.transforms import sections
from ..qmc.tuning import TunerState
from ..qmc.walker_state import WalkerState
from ..system.parallel import World
from .checkpoint import Checkpoint
from .run_progress import RunProgress


def saved_plan(saved: Checkpoint | None, measure: Measure, world: World) -> tuple[Plan, TunerState]:
    """Collective; `saved` is on rank 0."""
    model, rotation, shift, tuning = world.broadcast(
        (saved.model, saved.rotation, saved.shift, saved.tuner) if saved else None
    )
    layout = world.broadcast(
        (saved.removes_lines, saved.has_old_layout, saved.core_factor, saved.counts_in_any_basis) if saved else None
    )
    return Plan(Setting(model_from_records(model), measure, rotation, shift, *layout)), tuning


@dataclass(eq=False)
class Sampling:
    """Methods are collective, unless they say otherwise."""

    case: Case
    world: World
    sampler: Sampler
    walkers: list[WalkerState]

    def gather(self) -> None:
        self.sampler.collect_bins()
        self.walkers[: self.world.size] = self.world.gather(self.sampler.walker_state)

    def use_baths(self, models: list[Model]) -> None:
        """`models` are on rank 0: one for each bin, one for all, or none to sample the plan's."""
        size = self.world.size
        shares = [{b: models[b % len(models)] for b in own_bins(rank, size) if models} for rank in range(size)]
        self.sampler.use_baths(self.world.scatter(shares))

    def forget_samples(self) -> None:
        """After `gather`."""
        self.sampler.forget_samples()
        self.walkers = [walker.unsampled() for walker in self.walkers]

    def followed_by(self, plan: Plan, target: int) -> Sampling:
        """Another problem, which starts from these walkers and their weights."""
        walker_state = replace(self.sampler.state_for_next_problem(), target=target)
        sampler = Sampler(plan, self.case.run, self.world, walker_state)
        sampler.tuner.start_from(self.sampler.tuner)
        walkers = [
            replace(walker.unsampled(), configuration=walker.configuration[:0], target=0) for walker in self.walkers
        ]
        return replace(self, sampler=sampler, walkers=walkers)

    def taken_up_after(self, other: Sampling) -> Sampling:
        """This problem again, with the random streams where the other one has left them."""

        def moved_on(mine: WalkerState, theirs: WalkerState) -> WalkerState:
            return replace(mine, random_state=theirs.random_state, cpu_seconds=theirs.cpu_seconds)

        old = self.sampler
        walker_state = moved_on(old.walker_state, other.sampler.walker_state)
        sampler = Sampler(old.plan, self.case.run, self.world, walker_state, old.tuner.state)
        sampler.bins = old.bins
        return replace(self, sampler=sampler, walkers=list(map(moved_on, self.walkers, other.walkers)))

    def checkpoint(self, progress: RunProgress) -> Checkpoint:
        """On rank 0, after `gather`. It lacks what the impurities of a job have in common."""
        setting = self.sampler.plan.setting
        return Checkpoint(
            identity={},
            progress=progress,
            model=model_records(setting.model),
            rotation=setting.rotation,
            shift=setting.shift,
            removes_lines=setting.removes_lines,
            has_old_layout=setting.has_old_layout,
            counts_in_any_basis=setting.counts_in_any_basis,
            core_factor=setting.core_factor,
            tuner=self.sampler.tuner.state,
            walkers=self.walkers,
            bins=self.sampler.bins if any(walker.steps for walker in self.walkers) else None,
            dmft=None,
        )

    def restore_bins(self, saved: Checkpoint | None, output: Path | None) -> None:
        """On rank 0."""
        if saved is None or saved.bins is None:
            return
        added = sections(self.sampler.plan)["completions"]
        if saved.bins.shape[1] == added.start < added.stop:
            saved.bins = np.pad(saved.bins, [(0, 0), (0, added.stop - added.start)])
        if saved.bins.shape != self.sampler.bins.shape:
            raise InputError(
                f"{output}: the checkpoint is of a ctqmc that lays out its sums differently. "
                "Resume with that version, or start afresh with --overwrite"
            )
        # Taken over, so that the memory is freed with this impurity problem.
        self.sampler.bins, saved.bins = saved.bins, None


def norms_of(samplings: list[Sampling]) -> Array:
    """On rank 0, as [impurity, bin]."""
    return np.array([bin_norms(sampling.sampler) for sampling in samplings])


def _built(samplings: list[Sampling], bins: list[Array]) -> list[Correlators] | None:
    each = zip(samplings, bins, strict=True)
    found = [build_correlators(one.sampler, one.walkers, one.world.size, filled) for one, filled in each]
    return None if None in found else cast(list[Correlators], found)


def solutions(samplings: list[Sampling]) -> list[Correlators] | None:
    """On rank 0, for the loop. None if an impurity has too few samples."""
    return _built(samplings, [filled_bins([sampling.sampler]) for sampling in samplings])


def measurement(samplings: list[Sampling], loop: AveragedLoop | None) -> list[Correlators] | None:
    """On rank 0. All impurities have the same bins, so that errors can be followed through chi(q)."""
    filled = filled_bins([sampling.sampler for sampling in samplings], in_pairs=bool(loop and loop.has_mean))
    found = _built(samplings, [filled] * len(samplings))
    return loop.on_their_baths(found, norms_of(samplings), filled) if found and loop and loop.has_mean else found
