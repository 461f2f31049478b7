"""What one impurity problem passes on to the next in a caller's own loop, and when that is of use.

A problem that is near the one which the pilot saw takes over its basis and shift, the walkers and all the tuning. Any
other starts as a run does, at best from the earlier weights. Its walkers are cold: they need the whole warm-up anyway,
and an old configuration may lie in a sector that no longer matters, or have a determinant that is only rounding.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from ..impurity.model import Model
from ..impurity.options import Measure, RunOptions
from ..impurity.symmetry import hybridized_pairs, probe_hybridization, without_rounding_noise
from ..postproc.base.arrays import Array
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import Sampler
from ..qmc.tuning import Tuner, TunerState

# These four are margins of safety, and not tuned.
_FAR_BATH = 0.5  # the relative change of Delta, at any frequency
_FAR_BETA_ENERGY = 3.0  # beta times the change of a level
_WHOLE_WARMUP_DISTANCE, _RETUNING_DISTANCE = 0.25, 0.5
# Past the tuner's most, so that it settles after any round. Its test for steady weights often fails by noise alone.
_ROUNDS_ENOUGH = 1000


def distance(one: Model, other: Model) -> float:
    """0 for equal models, and 1 where little of one's equilibrium can be trusted in the other."""
    if one.beta != other.beta or not np.array_equal(one.interaction, other.interaction):
        return math.inf
    energy = np.abs(one.levels - other.levels).max()
    before, after = probe_hybridization(one), probe_hybridization(other)
    # By frequency and flavor, so that a gap which opens in one orbital counts in full.
    change, *sizes = (np.linalg.norm(delta, axis=-1) for delta in (after - before, before, after))
    relative = change / np.maximum(np.minimum(*sizes), 1e-100)
    return float(max(one.beta * energy / _FAR_BETA_ENERGY, relative.max() / _FAR_BATH))


@dataclass(frozen=True, eq=False)
class Handover:
    """One rank's. It holds neither sums nor random numbers."""

    plan: Plan
    options: RunOptions
    tuner: Tuner
    configuration: Array
    origin: Model  # the latest that started cold. Measuring from it keeps small steps from adding up unseen

    @classmethod
    def of(cls, sampler: Sampler, options: RunOptions, continued: Handover | None) -> Handover:
        """`continued` is the one that this sampler's walker came from, if it did."""
        origin = continued.origin if continued else sampler.plan.setting.model
        return cls(sampler.plan, options, sampler.tuner, sampler.state_for_next_problem().configuration, origin)

    def setting_for(self, model: Model, measure: Measure, options: RunOptions) -> Setting | None:
        """The pilot's choices, if the problem is near. They hold only if `fits` the plan that is made of them."""
        same_request = measure == self.plan.setting.measure and _sampling(options) == _sampling(self.options)
        return replace(self.plan.setting, model=model) if same_request and distance(self.origin, model) < 1 else None

    def fits(self, plan: Plan) -> bool:
        """Whether it has the same symmetry and blocks, on which the worm classes, the basis and the shift all rest."""
        return _structure(plan) == _structure(self.plan)

    def tuning_for(self, plan: Plan) -> TunerState:
        """For a plan that fits. At least one round is left to do, and more of the warm-up the more has changed."""
        change = distance(self.plan.setting.model, plan.setting.model)
        kept = max(0.0, 1 - change / _WHOLE_WARMUP_DISTANCE)
        only_follows = change < _RETUNING_DISTANCE
        # The weights of sectors are exponential in the change, so they are surveyed again.
        found = self.tuner.tempering
        return replace(
            copy.deepcopy(self.tuner.state),
            steps=int(kept * min(self.tuner.state.steps, self.tuner.warmup_steps)),
            round_steps=TunerState.start(plan).round_steps // (2 if only_follows else 1),
            refining_rounds=_ROUNDS_ENOUGH if only_follows else 0,
            tempering=None if found.has_gap or found.sectors > 1 else found,
            settled=False,
            frozen=False,
            is_balanced=False,
        )

    def lend_weights(self, sampler: Sampler) -> None:
        """To a problem that is not near, as one DMFT iteration does to the next."""
        if sampler.plan.model.beta == self.plan.model.beta and _classes(sampler.plan) == _classes(self.plan):
            sampler.tuner.start_from(self.tuner)


def _sampling(options: RunOptions) -> RunOptions:
    return replace(options, time=None, steps=None, seed=None)


def _classes(plan: Plan) -> list[object]:
    return [(space.space.name, sampled.component) for space, sampled in plan.classes]


def _structure(plan: Plan) -> list[object]:
    symmetry = plan.symmetry
    images = [*symmetry.relabelings, *([symmetry.time_reversal] if symmetry.time_reversal else [])]
    arrays = [plan.eigenbasis.block_of, symmetry.charges(np.eye(symmetry.flavors, dtype=int))]
    arrays += [array for image in images for array in image]
    for model in (plan.setting.model, plan.model):
        arrays += [hybridized_pairs(model), without_rounding_noise(model.levels * (1 - np.eye(model.flavors))) != 0]
    return [symmetry.su2, symmetry.time_reversal is None, *(array.tolist() for array in arrays)]
