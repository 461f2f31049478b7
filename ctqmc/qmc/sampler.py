"""One rank's part in solving one impurity problem.

Steps form blocks, at whose ends the samples are transformed and the walker is rebuilt from its bare state; only there
is it saved, so a resumed walker retraces an uninterrupted one. Blocks form chunks, which go to the rank's bins in turn.
Each chunk is a fixed fraction of the steps so far, so bins are long stretches whenever the run is stopped.
After DMFT each bin has a bath of its own, and the walker changes over at the start of a chunk.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ..impurity.model import Model
from ..impurity.options import RunOptions
from ..kernels.walker import make_walker
from ..postproc.base.arrays import Array
from ..system.parallel import CHUNK_BYTES, World
from . import balancing, traps
from .moves import step_cost
from .other_baths import OtherBaths
from .plan import Plan
from .transforms import Transformer, reweigh, vector_length
from .tuning import Tuner, TunerState
from .walker_state import WalkerState

BINS = 32  # an error bar from that many is itself good to 13 %, and memory grows with their number
_FEW_BINS = 16  # the fewest with which estimators are combined by their covariance
_BATCH_SECONDS = 0.03  # between looks at the clock and the signals
_MAX_OVERSHOOT = 8  # a chunk is at most the steps so far over this
# A block takes a second, which is all that a kill can cost a run by steps, or so long that its transforms take 4 %.
_BLOCK_MICROSECONDS, _BLOCK_OVER_TRANSFORMS = 1e6, 25


def own_bins(rank: int, size: int) -> range:
    return range(rank % BINS, BINS, min(size, BINS))


def transform_cost(plan: Plan) -> float:
    """Rough microseconds for the end of a block on a 2 GHz core."""
    cubes = sum(len(s.classes) * (60 + 0.15 * np.prod(s.cube_shape)) for s in plan.spaces.values())
    return float(1000 + cubes + 0.05 * vector_length(plan))


class Sampler:
    def __init__(
        self, plan: Plan, options: RunOptions, world: World, walker_state: WalkerState, tuning: TunerState | None = None
    ):
        self.plan, self.walker_state, self._world = plan, walker_state, world
        self.tuner = Tuner(plan, options, tuning)
        # Rank 0 holds all bins; another rank only what it has added to its own since they were last collected.
        self.bins = np.zeros((BINS if world.is_root else 0, vector_length(plan)), dtype=complex)
        self._additions: dict[int, Array] = {}
        self._generator = walker_state.generator()
        self._walker = make_walker(plan.problem, self._generator)
        self._transformer = Transformer(plan, self._walker)
        self._walker.set_rungs(self.tuner.tempering.rungs(plan))
        self._is_warm = len(walker_state.configuration) > 0 and self._walker.restore(walker_state.configuration)
        if not self._is_warm:
            self._go_to_lowest_sector()
        self._own_bins = own_bins(world.rank, world.size)
        self._transform_steps = transform_cost(plan) / step_cost(plan)
        self._longest_block = int(
            max(_BLOCK_MICROSECONDS / step_cost(plan), _BLOCK_OVER_TRANSFORMS * self._transform_steps)
        )
        self.shortest_chunk = self._least_chunk = int(max(200 / step_cost(plan), self._transform_steps / 16, 100))
        self._baths = OtherBaths(plan, {})
        self._on_bath: Model | None = None  # None: that of the plan
        self._block_steps, self._block_trips, self._batch_steps, self._cpu_mark = 0, 0, 200, time.process_time()
        self.steps_per_second = 0.0

    @property
    def steps(self) -> int:
        return self.walker_state.steps + self._block_steps

    def tune(self) -> None:
        if self.tuner.state.tempering is None:
            self.tuner.survey(self._world)
            if self.tuner.state.tempering is None:
                return
            self._walker.set_rungs(self.tuner.tempering.rungs(self.plan))
            self._go_to_lowest_sector()
        if not self._is_warm and self.tuner.state.steps:
            # A walker that joins a resumed run catches up with the warm-up of the others.
            self.tuner.apply(self._walker)
            self._walker.explore(min(self.tuner.state.steps, self.tuner.warmup_steps))
        started = time.perf_counter()
        self.tuner.run_round(self._walker, self._world)
        self.steps_per_second = self.tuner.state.round_steps / (time.perf_counter() - started)
        self._is_warm = True
        self._save_walker()

    def freeze(self) -> None:
        """Fix the tuned values for good. A walker that joins a resumed run warms up first."""
        self.tuner.freeze(self._world.size)
        self._apply_tuning()
        if not self._is_warm:
            self._walker.explore(max(self.tuner.warmup_steps, self.tuner.state.round_steps))
            self._is_warm = True
            self._save_walker()
        self._transformer.discard()

    def _apply_tuning(self) -> None:
        self.tuner.apply(self._walker)
        self._walker.weights[:] *= traps.discounts(self.tuner, self.walker_state)

    @property
    def is_due_for_balancing(self) -> bool:
        """True only between blocks. The walker then has to wait for `balance`."""
        state = self.walker_state
        return (
            not (self.tuner.state.is_balanced or self._block_steps)
            and state.chunk + (state.steps >= state.chunk_end) >= len(self._own_bins)
            and state.steps >= balancing.steps_before_balancing(self.plan, self._world.size)
            and balancing.can_be_balanced(self.plan, self.tuner)
        )

    def balance(self) -> None:
        """Collective, after `collect_bins`: share out the time by the variances so far."""
        factors = self._world.on_root(lambda: balancing.weight_factors(self.plan, self.tuner, self.bins))
        for sums in self.bins:
            reweigh(self.plan, sums, factors)
        self.tuner.reweigh(factors)
        self._follow_bath()
        self._apply_tuning()
        self._walker.explore(self.tuner.state.round_steps)
        self._save_walker()
        self._transformer.discard()

    def fit_chunks_to(self, seconds: float) -> None:
        """In a run by time: chunks long enough to dwarf their transforms, if each bin still gets several."""
        expected = self.steps_per_second * seconds / (6 * len(self._own_bins))
        self.shortest_chunk = int(max(self.shortest_chunk, min(expected, 5 * self._transform_steps)))

    def fit_chunks_to_few_bins(self, steps: int) -> None:
        """For a moment's sampling, whose transforms would take most of the time if it filled all bins."""
        self.shortest_chunk = max(self._least_chunk, 1 + steps // -(-_FEW_BINS // self._world.size))

    def use_baths(self, models: dict[int, Model]) -> None:
        """Sample these bins on other models than the plan's, which differ from it in the bath and in mu only."""
        self._baths = OtherBaths(self.plan, models)

    def forget_samples(self) -> None:
        """After `collect_bins`. The walker stays warm."""
        self.bins[...] = 0
        self.walker_state = self.walker_state.unsampled()
        self._apply_tuning()

    @property
    def _bin(self) -> int:
        return self._own_bins[self.walker_state.chunk % len(self._own_bins)]

    def _follow_bath(self) -> None:
        """Go over to that of the present bin."""
        if self._baths.models.get(self._bin) is self._on_bath:
            return
        self._on_bath = self._baths.models.get(self._bin)
        problem = self._baths.problem(self._bin)
        self._walker = make_walker(problem, self._generator)
        self._walker.set_rungs(self.tuner.tempering.rungs(self.plan, problem))
        self._transformer.follow(self._walker)
        self._apply_tuning()
        # The baths are close, and lie on all sides of their mean, so a walker needs no new warm-up.
        if not self._walker.restore(self.walker_state.configuration):
            self._go_to_lowest_sector()
            self._walker.explore(self.tuner.warmup_steps)

    def sample(self) -> None:
        """Take steps for a moment."""
        walker_state = self.walker_state
        if walker_state.steps >= walker_state.chunk_end:
            walker_state.chunk += walker_state.chunk_end > 0
            growth = walker_state.steps // max(len(self._own_bins), _MAX_OVERSHOOT)
            walker_state.chunk_end = walker_state.steps + max(self.shortest_chunk, growth)
        self._follow_bath()
        left = min(walker_state.chunk_end - walker_state.steps, self._longest_block) - self._block_steps
        started, earlier_trips = time.perf_counter(), self._walker.round_trips
        done = self._walker.sample(min(left, self._batch_steps))
        self._block_trips += self._walker.round_trips - earlier_trips
        rate = done / max(time.perf_counter() - started, 1e-6)
        self._batch_steps = int(np.clip(_BATCH_SECONDS * rate, 10, 4 * self._batch_steps))
        self._block_steps += done
        if done == left:
            self.end_block()
        elif self._walker.is_full:
            self._transformer.make_room()

    def end_block(self) -> None:
        if not self._block_steps:
            return
        discounts = traps.discounts(self.tuner, self.walker_state)
        traps.watch(self.tuner, self.walker_state, self._walker, self._block_steps)
        index, sums = self._bin, self._transformer.finish_block(discounts)
        self._walker.weights[:] = self.tuner.weights * traps.discounts(self.tuner, self.walker_state)
        if self._world.is_root:
            self.bins[index] += sums
        elif index in self._additions:
            self._additions[index] += sums
        else:
            self._additions[index] = sums
        self.walker_state.round_trips += self._block_trips
        self.walker_state.steps, self._block_steps, self._block_trips = self.steps, 0, 0
        self._save_walker()

    def collect_bins(self) -> None:
        """Move all finished blocks to rank 0."""
        length = self.bins.shape[1]
        group = max(1, CHUNK_BYTES // (16 * length))
        for first in range(0, BINS if self._world.size > 1 else 0, group):
            if self._world.is_root:
                sums = self.bins[first : first + group]
            else:
                sums = np.zeros((min(group, BINS - first), length), dtype=complex)
                for row in range(len(sums)):
                    sums[row] = self._additions.pop(first + row, 0)
            self._world.sum(sums)

    def state_for_next_problem(self) -> WalkerState:
        """Worm classes are numbered anew in each problem, so only a configuration without a worm is passed on."""
        if not self._is_warm:
            return replace(self.walker_state.unsampled(), configuration=np.zeros(0, dtype=np.int64))
        self._apply_tuning()
        self._walker.restore(self.walker_state.configuration)
        self._generator.state = self.walker_state.generator().state
        for _ in range(10_000):
            if self._walker.state()[0] == 0:
                break
            self._walker.explore(10)
        self._save_walker()
        state = self.walker_state.configuration
        return replace(self.walker_state.unsampled(), configuration=state[: 0 if state[0] else None])

    def _go_to_lowest_sector(self) -> None:
        if len(start := self.tuner.tempering.start):
            self._walker.restore(start)

    def _save_walker(self) -> None:
        self.walker_state.configuration = self._walker.state()
        self._walker.restore(self.walker_state.configuration)
        self.walker_state.random_state = self._generator.state["state"]["state"]
        now = time.process_time()
        self.walker_state.cpu_seconds += now - self._cpu_mark
        self._cpu_mark = now
