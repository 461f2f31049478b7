"""Warm-up, and the choice of worm weights and measuring intervals. All ranks hold the same tuner.

A search first lowers the weight of whichever class the walker is in, until it has seen them all. Rounds at fixed
weights then measure the volume of each class: the sum of the magnitudes of all its configurations' weights, over that
of the partition function. From it follows the weight that gives the class its share of the time. Nothing here reads a
clock, so a run by steps repeats exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import factorial
from typing import Annotated, cast

import numpy as np

from ..impurity.options import RunOptions
from ..kernels.constants import MOVES, STATE_HEADER
from ..kernels.walker import Walker
from ..postproc.base.arrays import Array
from ..postproc.base.stored import Key
from ..postproc.data.spaces import Function, VertexShare
from ..system.parallel import World
from .moves import (
    CHEAPEST_STEP,
    MOVES_OF_THE_WORM,
    PARTITION_SHARE,
    move_table,
    step_cost,
    step_microseconds,
    stretch_factor,
)
from .plan import Plan
from .sectors import Work
from .tempering import Tempering, find_tempering

# The three shares of time below come from scans of the variance of Sigma, K2 and F on the benchmark cases A and B.
_VERTEX_SHARE = 0.55  # for the spaces with a `VertexShare` together
_CROSS_CHECK = 0.1  # of its share is left to a class that the partition-function space measures better
_EVEN_FRACTION = 0.3  # of a pool is shared out evenly, so that small components get error bars too
# The rest are safety margins and not tuned. The hard cases of tests/qmc/test_sampling.py check that they suffice.
LEAST_SHARE = 0.3  # of the mean one: the errors of a class that is seldom visited cannot be trusted
MAX_LOG_WEIGHT = float(np.log(1e8))  # past this, whether a class is entered depends on the proposals alone
_TRIES_PER_ENTRY = 10  # in the right state and order of slots, for three entries to be expected
_SEARCH_GAIN = 4.0  # by which an unvisited class's log weight rises in one round
_MAX_SEARCH_ROUNDS = 12  # enough to raise a weight by e^48, so from any start to the cap
_MIN_REFINING_ROUNDS, _MAX_REFINING_ROUNDS = 4, 24
_STEADY_CHANGE = 0.15  # of the log weights in one round, for nine classes in ten: near enough to the best shares
STARVED = 0.1  # of its planned share of the time: errors are then three times as large. Tuning gets within a factor 2
_HARDLY_SEEN = 0.01  # of its share
_KEEPERS = 4  # classes that may hand a stuck walker to one another
_HITS_MEMORY, _TRIES_MEMORY = 0.8, 0.7  # kept from one round to the next, so that those of a cold walker fade out
_WARMUP_STEPS_PER_OPERATOR = 4000  # far more than the autocorrelation that the summary reports
_COSTLY_STEPS_PER_OPERATOR = 3  # between costly measurements, which then take about as long as the steps
_REMOVAL_STEPS_PER_OPERATOR = 4  # the same with line removal, from a scan of the variance of F on the cold cases
_INTEGRAL_STEPS, _INTEGRAL_STEPS_PER_OPERATOR = 20, 0.3  # between time integrals, which take about a third as long
_STATES_IN_A_COSTLY_TURN = 8  # <n_i n_j> takes a trace for each state of a large block
# A round gives each class some tens of entries, but takes half a second at most, so that a job can stop in time.
_ROUND_STEPS_PER_CLASS, _USUAL_ROUND_STEPS, _LEAST_ROUND_STEPS, _ROUND_MICROSECONDS = 2000, 100_000, 1000, 500_000
# More for the partition function where it also gives line removal, so that it has over half of the steps. On Sr2RuO4,
# F at low frequency gained little from more, and the improved estimators lost.
_REMOVAL_SHARE = 0.75
# The time for line removal, over that for the steps between. Whatever the autocorrelation time, this is within a factor
# of 3 of the best choice.
_REMOVAL_EFFORT = 0.5
# At least, where the bath has a gap. G then has poles inside it, which only seldom and long visits of its worm show.
_GREEN_SHARE_IN_GAP = 0.12
# Without SU(2), line removal gives the static response along the axis of the spins, and these worms that across it.
# From the parts of the error of chi(q) for Sr2RuO4 with spin-orbit coupling.
_SPIN_FLIP_SHARES = {"two_leg_ph": 0.1, "three_leg_ph": 0.5}
# Beside line removal, the pp channel has by far the largest errors at low frequency, where its plain worms are best.
_PAIR_FACTORS = {"two_leg_pp": 5.0, "three_leg_pp": 8.0}
_INSERTION_SLOTS = 16  # of the insertion table for each class on average, to follow the shares within a few per cent


def time_shares(plan: Plan, volumes: Array, factors: dict[str, float], *, has_gap: bool = False) -> Array:
    """A sample of a class has a variance of volume^2. The sum of variances is least for shares in proportion to it."""
    importance, pools = volumes.copy(), []
    vertex: list[int] = []
    has_vertex = any(isinstance(space.space.share, VertexShare) and space.classes for space in plan.spaces.values())
    for name, space in plan.spaces.items():
        classes, declared, core = plan.class_ranges[name], space.space.share, space.space.core
        terms = declared.terms if isinstance(declared, VertexShare) else 1
        importance[classes] *= np.sqrt([sampled.multiplicity * terms for sampled in space.classes])
        if isinstance(declared, VertexShare):
            vertex += classes
        else:
            pools.append((list(classes), (core if core and has_vertex else declared).fraction))
    pools.append((vertex, _VERTEX_SHARE))
    shares = np.zeros(len(volumes))
    for members, share in pools:
        if members:
            uneven = importance[members] / importance[members].sum()
            shares[members] = share * (_EVEN_FRACTION / len(members) + (1 - _EVEN_FRACTION) * uneven)
    if not vertex and plan.has_two_particle_spaces:
        shares *= (1 - PARTITION_SHARE) / shares.sum()
    least = LEAST_SHARE * shares.sum() / len(shares)
    freed = (1 - _CROSS_CHECK) * shares * (plan.covered_by_segments & plan.has_bath)
    for_removal = (1 - _CROSS_CHECK) * shares * plan.covered_by_removal
    shares = np.maximum(shares - freed - for_removal, least)
    # Beside any larger function, the noise of K1 is next to nothing, so the time is better spent on all the others.
    is_largest = all(len(space.space.slots) <= 2 for space in plan.spaces.values())
    shares[0] = PARTITION_SHARE + is_largest * freed.sum() + _REMOVAL_SHARE * bool(plan.removal)
    for name, share in _SPIN_FLIP_SHARES.items():
        classes = plan.class_ranges.get(name, range(0))
        if (flipping := importance[classes] * plan.spin_flips[classes] ** 2).any():
            shares[classes] += share * flipping / flipping.sum()
    for name, factor in _PAIR_FACTORS.items() if plan.removal else ():
        shares[plan.class_ranges.get(name, range(0))] *= factor
    if has_gap and (green := plan.class_ranges.get("green")):
        shares[green] *= max(1.0, _GREEN_SHARE_IN_GAP * shares.sum() / shares[green].sum())
    shares[0] *= factors.get("partition", 1.0)
    for name, classes in plan.class_ranges.items():
        shares[classes] *= factors.get(name, 1.0)
    return np.asarray(shares / shares.sum())


@dataclass
class TunerState:
    """All that tuning has found out. Arrays run over the classes."""

    log_weights: Annotated[Array, Key("log_weights")]
    shares: Annotated[Array, Key("shares")]  # of the time
    hits: Annotated[Array, Key("hits")]  # recent steps in each class,
    exposure: Annotated[Array, Key("exposure")]  # and those that a volume of 1 would have had
    tries: Annotated[Array, Key("tries")]  # recent ones, as `Walker.tries`
    round_steps: Annotated[int, Key("round_steps")]
    steps: Annotated[int, Key("steps")] = 0
    search_rounds: Annotated[int, Key("search_rounds")] = 0
    refining_rounds: Annotated[int, Key("refining_rounds")] = 0
    searching: Annotated[bool, Key("searching")] = True
    settled: Annotated[bool, Key("settled")] = False
    frozen: Annotated[bool, Key("frozen")] = False
    is_balanced: Annotated[bool, Key("is_balanced")] = False  # whether the shares are final: see balancing.py
    operators: Annotated[float, Key("operators")] = 0.0  # in a typical configuration
    tempering: Tempering | None = None  # None until the sectors have been surveyed

    @classmethod
    def start(cls, plan: Plan) -> TunerState:
        count = len(plan.classes) + 1
        slots = np.array([0, *(len(space.space.slots) for space, _ in plan.classes)])
        wanted = max(_USUAL_ROUND_STEPS, _ROUND_STEPS_PER_CLASS * count)
        return cls(
            log_weights=-np.log(count) * (slots > 0) - 0.5 * slots * np.log(1 + plan.model.beta),
            shares=np.append(PARTITION_SHARE, np.full(count - 1, (1 - PARTITION_SHARE) / max(count - 1, 1))),
            hits=np.zeros(count),
            exposure=np.zeros(count),
            tries=np.zeros((2, len(MOVES), 2)),
            round_steps=int(max(_LEAST_ROUND_STEPS, min(wanted, _ROUND_MICROSECONDS / step_cost(plan)))),
        )


class Tuner:
    def __init__(self, plan: Plan, options: RunOptions, state: TunerState | None = None) -> None:
        self._plan, self._options, self.state = plan, options, state or TunerState.start(plan)
        # A checkpoint has no tries of the moves that were added after it.
        self.state.tries = np.pad(self.state.tries, [(0, 0), (0, len(MOVES) - self.state.tries.shape[1]), (0, 0)])
        self._survey: Work[Tempering] | None = None  # on rank 0, while it lasts

    def start_from(self, earlier: Tuner) -> None:
        """Take over the weights of a problem with the same classes, such as the last DMFT iteration."""
        if [*earlier._plan.class_ranges.items()] == [*self._plan.class_ranges.items()]:
            self.state.log_weights, self.state.shares = earlier.state.log_weights.copy(), earlier.state.shares
            self.state.searching, self.state.refining_rounds = False, 2

    @property
    def tempering(self) -> Tempering:
        return self.state.tempering or Tempering()

    @property
    def weights(self) -> Array:
        return np.asarray(np.exp(self.state.log_weights))

    @property
    def capped(self) -> Array:
        return np.asarray(self.state.log_weights >= MAX_LOG_WEIGHT)

    @property
    def has_given_shares(self) -> bool:
        return bool(self._options.worm_shares)

    @property
    def warmup_steps(self) -> int:
        given = self._options.warmup_steps
        return int(_WARMUP_STEPS_PER_OPERATOR * (1 + self.state.operators)) if given is None else given

    @property
    def is_ready(self) -> bool:
        return bool(self.state.tempering and self.state.settled and self.state.steps >= self.warmup_steps)

    @property
    def can_stop_early(self) -> bool:
        """Whether the sectors are known, and the weights at least roughly."""
        return bool(self.state.tempering and self.state.steps and not self.state.searching)

    def intervals(self) -> tuple[int, int, int]:
        """Measure about as often as the worm moves, and by the costly estimators once most operators are new.

        The noise of a time integral is new whenever its worm has moved, so at high order it is taken more often.
        """
        rates = self.state.tries[..., 1] / np.maximum(self.state.tries.sum(axis=(1, 2)), 1)[:, None]
        worm_rate = rates[1, MOVES_OF_THE_WORM].sum()
        interval = self._options.measure_interval or round(
            1 / max(worm_rate * step_cost(self._plan) / CHEAPEST_STEP, 0.1)
        )
        interval = max(interval, 1)
        operators = self.state.operators
        between = (_REMOVAL_STEPS_PER_OPERATOR if self._plan.removal else _COSTLY_STEPS_PER_OPERATOR) * (2 + operators)
        integrals = max(1, int(between / max(interval, _INTEGRAL_STEPS + _INTEGRAL_STEPS_PER_OPERATOR * operators)))
        if self._plan.has_large_blocks and self._plan.segment_box:
            between *= max(1.0, self._plan.eigenbasis.dimensions.max() / _STATES_IN_A_COSTLY_TURN)
        return interval, integrals * max(1, round(between / interval / integrals)), integrals

    def removal_settings(self) -> tuple[int, float]:
        """Costly measurements between those by line removal, and the largest entry of M or m that it takes.

        At that limit, one choice of lines weighs as much as one sample of the worm that takes over from there.
        """
        plan = self._plan
        if plan.removal is None:
            return 0, 0.0
        turns, limits = self._removal_turns()[0], []
        for name, classes in plan.class_ranges.items():
            if classes and (space := plan.spaces[name].space).by_removal and space.legs == 4:
                weights = self.weights[classes]
                # The other factor of that choice: the sum over a second line, or an occupation.
                volumes = self.state.shares[classes] / self.state.shares[0] / weights
                other = np.sqrt(volumes) if space.function is Function.FOUR_LEG else plan.model.beta
                limits.append(np.max(1 / (turns * weights * other)))
        return turns, float(max(limits, default=0.0))

    def removal_effort(self) -> float:
        """The time for line removal, over that for the steps without a worm."""
        turns, cost = self._removal_turns()
        return cost / turns

    def _removal_turns(self) -> tuple[int, float]:
        """And the time for one measurement, over that for the steps of one turn."""
        plan, operators = self._plan, self.state.operators
        interval, thinning, _ = self.intervals()
        microseconds = plan.removal.microseconds(operators) if plan.removal else 0.0
        cost = microseconds / (step_microseconds(plan, operators) * interval * thinning)
        return max(1, round(cost / _REMOVAL_EFFORT)), cost

    def acceptance_rates(self) -> dict[str, float]:
        """Of the moves that were tried, in the last rounds of tuning."""
        rejected, accepted = self.state.tries.sum(axis=0).T
        return {
            move: float(yes / (yes + no)) for move, yes, no in zip(MOVES, accepted, rejected, strict=True) if yes + no
        }

    def hidden_volumes(self, partition_steps: float) -> Array:
        """How large each class can be whose insertion has failed throughout that many steps without a worm.

        It acts on states that were never met, so they are about as rare as one in the number of tries.
        """
        plan = self._plan
        tries = (
            partition_steps
            * self.state.tries[0, [MOVES.index("worm"), MOVES.index("worm_with_pair")]].sum()
            / max(self.state.tries[0].sum(), 1)
            * self.state.shares
        )
        orders = [0, *(factorial(len(space.space.slots)) for space, _ in plan.classes)]
        return np.asarray(_TRIES_PER_ENTRY * np.array(orders) * plan.largest_volumes / np.maximum(tries, 1))

    def safe_weights(self, ranks: int) -> Array:
        """With these, a class gets no more than its share even if it has all the volume that tuning may have missed."""
        shares = self.state.shares
        volumes = self.hidden_volumes(self.state.steps * ranks * shares[0])
        return np.append(1.0, shares[1:] / shares[0] / volumes[1:])

    def freeze(self, ranks: int) -> None:
        """A class that was hardly seen must not keep its huge weight: once inside, a walker would stay for good."""
        state = self.state
        if not state.frozen:
            unseen = state.hits * state.shares[0] < _HARDLY_SEEN * state.shares * state.hits[0]
            unseen |= self.capped & (state.hits == 0)
            state.log_weights[unseen] = np.log(np.minimum(self.safe_weights(ranks), self.weights)[unseen])
        state.frozen = True

    def reweigh(self, factors: Array) -> None:
        state = self.state
        state.log_weights, state.is_balanced = state.log_weights + np.log(factors), True
        state.shares = state.shares * factors / (state.shares @ factors)

    def apply(self, walker: Walker) -> None:
        walker.weights[:], walker.decays[:] = self.weights, 1
        stretches = stretch_factor(self._plan, self.state.operators, self.acceptance_rates().get("swap_stretch", 1.0))
        walker.set_move_table(move_table(self._plan, self._options.moves, self.state.shares[0], stretches))
        walker.set_intervals(*self.intervals())
        self.tempering.weigh(walker, self._plan, self.state.shares[0])
        walker.set_removal(*self.removal_settings())
        # Trying to enter each class in proportion to its share balances the tries to leave it.
        classes = np.arange(1, len(self.state.shares))
        walker.set_insertion_table(
            np.repeat(classes, np.ceil(_INSERTION_SLOTS * len(classes) * self.state.shares[1:]).astype(int))
        )

    def survey(self, world: World) -> None:
        """Go on with the survey of sectors for about a round, or to its end, which sets `state.tempering`."""

        def go_on() -> Tempering | None:
            self._survey = self._survey or find_tempering(self._plan)
            spent = 0.0
            try:
                while spent < _ROUND_MICROSECONDS:
                    spent += next(self._survey)
            except StopIteration as end:
                self._survey = None
                return cast(Tempering, end.value)
            return None

        self.state.tempering = world.on_root(go_on)

    def run_round(self, walker: Walker, world: World) -> None:
        count = len(self.state.log_weights)
        self.apply(walker)
        if self.state.searching:
            walker.decays[:] = np.exp(-_SEARCH_GAIN / self.state.round_steps / self.state.shares)
        walker.visits[:] = walker.tries[:] = walker.rung_flows[:] = 0
        operators = []
        typical = 2 * self.tempering.orders[:1].sum()
        for _ in range(20):
            walker.explore(self.state.round_steps // 20)
            walker.weights[:] = np.clip(walker.weights / walker.weights[0], 1e-200, np.exp(MAX_LOG_WEIGHT + 1))
            state = walker.state()
            # Those of a hotter rung say nothing of the configurations that are measured.
            operators.append(np.count_nonzero(state[STATE_HEADER + 2 :: 3] < 0) if state[0] >= 0 else typical)
        found = np.concatenate([walker.visits, np.log(walker.weights), walker.tries.ravel(), [np.mean(operators)]])
        world.sum(found)
        visits, log_weights, tries, (operator_sum,) = np.split(world.broadcast(found), [count, 2 * count, -1])
        self.state.steps += self.state.round_steps
        self.state.operators = 0.5 * (self.state.operators + float(operator_sum) / world.size)
        self.state.tries = _TRIES_MEMORY * self.state.tries + tries.reshape(self.state.tries.shape)
        planned = (1 - self.tempering.share(self._plan)) * self.state.round_steps * world.size
        if self.tempering.sectors > 1 and visits.sum() < STARVED * planned:
            flows = walker.rung_flows.copy()
            world.sum(flows)
            self.state.tempering = self.tempering.freed(world.broadcast(flows))
        if self.state.searching:
            self._end_search_round(visits, log_weights / world.size)
        else:
            self._refine(visits)

    def _set_log_weights(self, log_weights: Array) -> None:
        """A worm whose ends are far apart stays whatever its weight, and must not drive that down without end."""
        least = np.log(self.state.shares / self.state.shares[0] / self._plan.largest_volumes) - _SEARCH_GAIN
        self.state.log_weights = np.minimum(np.maximum(log_weights, least), MAX_LOG_WEIGHT)

    def _end_search_round(self, visits: Array, log_weights: Array) -> None:
        drift = np.abs(np.median(log_weights[1:] - self.state.log_weights[1:])) if len(visits) > 1 else 0
        self._set_log_weights(log_weights)
        self.state.search_rounds += 1
        all_seen = ((visits > 0) | self.capped).all() and drift < 0.5 * _SEARCH_GAIN
        self.state.searching = not all_seen and self.state.search_rounds < _MAX_SEARCH_ROUNDS

    def _refine(self, visits: Array) -> None:
        # Between competing sectors a worm can stay for longer than a round, and each such stay counts.
        has_long_stays = self.tempering.sectors > 1
        memory = 1.0 if has_long_stays else _HITS_MEMORY
        is_stuck = visits[0] < STARVED * self.state.shares[0] * visits.sum()
        if is_stuck:
            # A class that is hard to enter has had its weight raised in vain, and now keeps the walker. The rounds
            # without an entry say nothing of its volume.
            keepers = visits > visits.max() / _KEEPERS
            self.state.hits[keepers] = self.state.exposure[keepers] = 0
        self.state.hits = memory * self.state.hits + visits
        self.state.exposure = memory * self.state.exposure + self.weights * max(visits[0], 1)
        volumes = np.maximum(self.state.hits, 1) / self.state.exposure
        if has_long_stays:
            # One stay in a few rounds would pass for a volume that no class can have, and no second would follow.
            volumes[1:] = np.minimum(volumes, self._plan.plateau_volumes)[1:]
        shares = time_shares(self._plan, volumes, self._options.worm_shares, has_gap=self.tempering.has_gap)
        self.state.shares = shares
        # Nor does a round with next to no tries to enter say that any class is small. And a class that the search has
        # seen and these rounds miss is more likely hard to enter than small: a larger weight would make it a trap.
        may_rise = (visits > 0) | (self.state.refining_rounds < _MIN_REFINING_ROUNDS)
        most = 0.0 if is_stuck else 0.5 * _SEARCH_GAIN * may_rise
        change = np.clip(np.log(shares / shares[0] / volumes) - self.state.log_weights, -_SEARCH_GAIN, most)
        change[0] = 0
        self._set_log_weights(self.state.log_weights + change)
        self.state.refining_rounds += 1
        steady = (
            not (is_stuck or has_long_stays)
            and np.quantile(np.abs(change[~self.capped]), 0.9) < _STEADY_CHANGE
            and change.min() > -_SEARCH_GAIN
            and ((self.state.hits > 0) | self.capped).all()
        )
        self.state.settled = bool(
            (steady and self.state.refining_rounds >= _MIN_REFINING_ROUNDS)
            or self.state.refining_rounds >= _MAX_REFINING_ROUNDS * (1 + (is_stuck and not has_long_stays))
        )
