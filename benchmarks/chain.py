"""Our side of the benchmarks. No other module here uses ctqmc.qmc or the kernels."""

from __future__ import annotations

import copy
import itertools
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctqmc import Result
from ctqmc.case import Case
from ctqmc.kernels.constants import STATE_HEADER, TOTALS
from ctqmc.kernels.walker import Walker, make_walker
from ctqmc.postproc.base.arrays import Array, Component
from ctqmc.qmc.balancing import can_be_balanced
from ctqmc.qmc.correlators import build_correlators, filled_bins
from ctqmc.qmc.moves import move_table, stretch_factor
from ctqmc.qmc.pilot import choose_setting
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.sampler import BINS, Sampler, transform_cost
from ctqmc.qmc.transforms import Transformer, sections
from ctqmc.qmc.walker_state import WalkerState
from ctqmc.system.parallel import World

_DRIFT_CHECKS = 1000
_TIMING_SECONDS = 0.3


class WormClass(NamedTuple):
    component: Component
    images: int  # the values of one measurement that symmetry lets us average


class Drift(NamedTuple):
    log_weight: float
    phase: float
    inverse: float
    order: float


class Solver:
    """A case, tuned once. Runs share the tuned weights and nothing else."""

    def __init__(self, case: Case, *, shifted: bool = True) -> None:
        """Unless `shifted`, q is the bare commutator [d, H_int], as in w2dynamics."""
        self.case = case
        setting = choose_setting(case.model(), case.measure, rotate=case.run.rotate_basis)
        self._plan = Plan(setting if shifted else replace(setting, shift=np.zeros(setting.model.flavors)))
        sampler = Sampler(self._plan, case.run, World(), WalkerState.start(0, 1))
        while not sampler.tuner.is_ready:
            sampler.tune()
        self._tuner = sampler.tuner
        sampler.freeze()
        # Any run of more than a few seconds does this on its way.
        if can_be_balanced(self._plan, self._tuner):
            while not sampler.is_due_for_balancing:
                sampler.sample()
            sampler.balance()
            sampler.forget_samples()
        # Without the transforms that end a block, or slow ones would shorten the runs and so seem slower still.
        sampler.shortest_chunk, started = 1 << 62, time.process_time()
        while (elapsed := time.process_time() - started) < _TIMING_SECONDS:
            sampler.sample()
        self._steps_per_second = sampler.steps / elapsed
        # The first block builds index tables that all later runs share.
        sampler.end_block()

    def run(self, seed: int, seconds: float) -> tuple[Result, float]:
        """Sample for about that long. The result, and the CPU time with the Fourier transforms: no warm-up."""
        walker_state = WalkerState.start(seed, 0)
        sampler = Sampler(self._plan, self.case.run, World(), walker_state, copy.deepcopy(self._tuner.state))
        sampler.freeze()
        # One chunk to a bin, and fewer bins where the transforms that end them would take a fifth of so short a run.
        bins = BINS if seconds > 5e-6 * BINS * transform_cost(self._plan) else BINS // 2
        sampler.shortest_chunk = int(seconds * self._steps_per_second / bins) + 1
        spent = 0.0
        for attempt in range(1, 20):
            started = time.process_time()
            while sampler.steps < attempt * bins * sampler.shortest_chunk:
                sampler.sample()
            sampler.end_block()
            spent += time.process_time() - started
            if correlators := build_correlators(sampler, [walker_state], 1, filled_bins([sampler])):
                # A peer's user could drop the same noise, so it must not count for us.
                correlators.records["run"]["uses_particle_hole"] = 0
                return Result(correlators), spent
        raise RuntimeError(f"{spent:.1f} s of sampling gave no result. Give more with --seconds")

    def block_deviations(self, seed: int, blocks: int, steps: int) -> dict[str, Array]:
        """{name: [block, entry]}: the sums of each class, or of another estimator, less their expected value."""
        walker = self.walk(seed).walker
        transformer, parts = Transformer(self._plan, walker), sections(self._plan)
        transformer.discard()
        rows = []
        for _ in range(blocks):
            walker.sample(steps)
            rows.append(transformer.finish_block())
        sums = np.array(rows)
        norms = sums[:, parts["totals"]][:, TOTALS.index("sign")].real
        deviations = sums - np.outer(norms, sums.sum(axis=0) / norms.sum())
        found = {name: deviations[:, parts[name]] for name in ("density_matrix", "segments")}
        for name, space in self._plan.spaces.items():
            for sampled, (start, stop) in zip(space.classes, itertools.pairwise(space.starts), strict=True):
                found[f"{name} {sampled.component}"] = deviations[:, parts[name]][:, start:stop]
        return {name: entries for name, entries in found.items() if entries.any()}

    def worm_classes(self, space: str) -> list[WormClass]:
        """The components that we sample; symmetry gives the others."""
        # A real weight makes X(-w) = conj X(w) in each sample, so that relation averages nothing.
        return [
            WormClass(c.component, len({(i.slots, -i.direction if i.conjugate else i.direction) for i in c.stabilizer}))
            for c in self._plan.spaces[space].classes
        ]

    def stored_components(self, space: str) -> list[Component]:
        return self._plan.spaces[space].stored

    def walk(self, seed: int) -> Walk:
        """A walker at the tuned weights."""
        walk = Walk(self._plan, seed)
        self._tuner.apply(walk.walker)
        walk.walker.explore(self._tuner.warmup_steps)
        return walk


class Walk:
    """A walker that measures nothing."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self.walker: Walker = make_walker(plan.problem, np.random.SFC64(seed))
        self.walker.set_move_table(move_table(plan, {}))
        self.walker.decays[:] = 1
        self._plan = plan
        self._orders: list[float] = []

    @classmethod
    def without_worms(cls, case: Case, seed: int) -> Walk:
        rotation = choose_setting(case.model(), case.measure, rotate=case.run.rotate_basis).rotation
        walk = cls(Plan(Setting(case.model(), None, rotation)), seed)
        walk.walker.explore(int(5000 * case.beta))
        stretches = stretch_factor(walk._plan, (len(walk.walker.state()) - STATE_HEADER) / 3)
        walk.walker.set_move_table(move_table(walk._plan, {}, stretches=stretches))
        return walk

    def steps_per_second(self, seconds: float) -> float:
        started, steps, batch = time.process_time(), 0, 1000
        while (elapsed := time.process_time() - started) < seconds:
            self.walker.explore(batch)
            steps += batch
            self._note_order()
            batch = min(2 * batch, max(1000, int(0.01 * steps / max(elapsed, 1e-4))))
        return steps / elapsed

    @property
    def order(self) -> float:
        """The mean number of hybridization lines so far."""
        return float(np.mean(self._orders))

    def drift(self, steps: int) -> Drift:
        """Walk on, and at a thousand points compare what the updates have carried along with a recomputation."""
        fresh, found = make_walker(self._plan.problem, np.random.SFC64(0)), []
        for _ in range(_DRIFT_CHECKS):
            self.walker.explore(max(1, steps // _DRIFT_CHECKS))
            self._note_order()
            if not fresh.restore(self.walker.state()):
                raise RuntimeError("recomputed, the walker's configuration has no weight")
            differences = np.abs(np.subtract(self.walker.cached_weight(), fresh.cached_weight()))
            found.append([*differences, self.walker.inverse_residual()])
        log_weight, phase, inverse = np.max(found, axis=0)
        return Drift(log_weight, phase, inverse, self.order)

    def _note_order(self) -> None:
        self._orders.append(np.count_nonzero(self.walker.state()[STATE_HEADER + 2 :: 3] < 0) / 2)


def take_first_step(case: Case) -> None:
    """All that a run does before the first step of its tuning, the pilot walk included, and that step."""
    Walk(Plan(choose_setting(case.model(), case.measure, rotate=case.run.rotate_basis)), 0).walker.explore(1)
