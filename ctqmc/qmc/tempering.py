"""Crossing between sectors by way of higher temperatures, where they mix.

A sector's weight is exp(-beta E), so sectors that compete at the real beta do so at every smaller one. The walker
climbs down rungs of falling beta until it has next to no lines, and comes back in any sector with the right odds.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ..kernels.problem import Problem, Rung
from ..kernels.walker import Walker
from ..postproc.base.arrays import Array
from ..postproc.base.stored import Key
from . import rungs
from .moves import step_microseconds, wormless_moves
from .plan import Plan
from .sectors import Sector, Survey, Work, least_excess, sweep

# These five come from scans of the round trips a second in tests/qmc/cases/spin_crossover_trap.toml.
_SPACING = 1.0  # between rungs, in standard deviations of the logarithm of a weight
_SWEEPS_ON_A_RUNG = 0.12  # between two tries to leave it
_PAIRS_ON_A_RUNG = 4.0  # times as often as usual
_HOTTEST_ORDER = 1.5
_TRIP_STEPS_PER_ORDER_SQUARED = 20
_MOST_RUNGS = 100
_MOST_TIME = 0.6  # for the hotter rungs. More would gain little for the weights, and starve the worms
_MOST_SHIFT = 30.0  # beta times a shift, about: a larger one changes the sectors themselves
_MOST_LEVELLED = 8.0  # of beta E. A short run measures no sector that is rarer, so levelling it would only cost trips
_TUNING_TRIPS, _TUNING_MICROSECONDS = (1, 3, 8), 1.5e6
_PASSAGE_SAMPLES, _PASSAGE_MARGIN = 32, 1.0  # the second is for the errors of the survey's energies
_TRUSTED_TRIES = 100  # each way, which give the ratio of two rungs' weights to about 10 %


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Tempering:
    """What the survey of sectors has led to. The defaults say that nothing is known, and that nothing is done."""

    start: Annotated[Array, Key("start")] = field(default_factory=_nothing)  # a configuration in the lowest sector
    sectors: Annotated[int, Key("sectors")] = 1
    minor_weight: Annotated[float, Key("minor_weight")] = 0.0  # of all sectors but the lowest, at most
    has_gap: Annotated[bool, Key("has_gap")] = False  # the bath of any flavor
    is_degenerate: Annotated[bool, Key("is_degenerate")] = False  # the lowest sector has equals by symmetry
    # The next three run over the rungs from 0, and are empty where one sector has all the weight.
    betas: Annotated[Array, Key("betas")] = field(default_factory=_nothing)
    orders: Annotated[Array, Key("orders")] = field(default_factory=_nothing)
    log_weights: Annotated[Array, Key("log_weights")] = field(default_factory=_nothing)  # for equal tries on each
    block_shifts: Annotated[Array, Key("block_shifts")] = field(default_factory=_nothing)  # on the hotter rungs

    def share(self, plan: Plan) -> float:
        """Of the steps, for the hotter rungs. The noise of the weights falls with the weight of the minor sectors."""
        if not len(self.betas):
            return 0.0
        time = float(np.clip(0.75 + 0.15 * np.log10(self.minor_weight), 0.1, _MOST_TIME))
        costs = [step_microseconds(plan, 2 * order) for order in self.orders]
        odds = time / (1 - time) * costs[0] / float(np.average(costs[1:], weights=_stays(self.orders[1:])))
        return odds / (1 + odds)

    def rungs(self, plan: Plan, problem: Problem | None = None) -> list[Rung]:
        """`problem` is that of the walker, if it has another bath than the plan."""

        def moves(order: float) -> Array:
            """Pairs are what changes the order. Swaps draw a new state, and succeed where there are few lines."""
            return wormless_moves(plan, swaps=1 + 100 / order**2, pairs=_PAIRS_ON_A_RUNG)

        return [
            rungs.hotter(problem or plan.problem, beta, self.block_shifts, moves(order))
            for beta, order in zip(self.betas[1:].tolist(), self.orders[1:].tolist(), strict=True)
        ]

    def weigh(self, walker: Walker, plan: Plan, partition_share: float) -> None:
        """`partition_share` is that of the steps on rung 0 which have no worm, and so can leave it."""
        if len(self.betas):
            stays = _stays(self.orders)
            # A hotter rung is passed in both directions.
            raised = 2 * stays[1:].sum() * (1 / self.share(plan) - 1) * partition_share / stays[0]
            walker.set_rung_weights(self.log_weights + np.log(raised) * (self.betas == self.betas[0]), 1 / stays)

    def balanced(self, flows: Array, trusted: Array | bool = True) -> Tempering:
        """Two rungs are tried equally often if the chances of the ways up and down between them are equal.

        `flows` are `Walker.rung_flows`. Only the steps between rungs that are `trusted` change.
        """
        # A few chances of a half are added to both, so that a rung which was seldom tried keeps its weight.
        up, down = ((flow[:, 1] + 0.5) / (flow[:, 0] + 1) for flow in (flows[:-1, 0], flows[1:, 1]))
        return replace(self, log_weights=self.log_weights + np.append(0.0, np.cumsum(trusted * np.log(down / up))))

    def with_first_step(self, least: float, most: float) -> Tempering:
        """All hotter rungs move alike, until the log weight of the first is within these bounds."""
        change = np.clip(self.log_weights[1], least, most) - self.log_weights[1]
        return replace(self, log_weights=self.log_weights + change * (self.betas < self.betas[0]))

    def freed(self, flows: Array) -> Tempering:
        """After a round that the hotter rungs have kept to themselves, as those can that the first trips missed."""
        trusted = np.minimum(flows[:-1, 0, 0], flows[1:, 1, 0]) >= _TRUSTED_TRIES
        trusted[0] = False  # `weigh` has raised rung 0, and the way down to it depends on the sector
        return self.balanced(flows, trusted)


def _stays(orders: Array) -> Array:
    return np.array([_SWEEPS_ON_A_RUNG * sweep(order) for order in orders])


def find_tempering(plan: Plan) -> Work[Tempering]:
    if not Survey.is_needed(plan):
        return Tempering()
    survey = Survey(plan)
    lowest, *others = sectors = yield from survey.competing_sectors()
    if not others:
        return Tempering(lowest.configuration, has_gap=survey.has_gap, is_degenerate=survey.is_degenerate(lowest))
    order = max(2 * _HOTTEST_ORDER, *(sector.order for sector in sectors))
    # The logarithm of a weight has the variance 2 order (d log beta)^2, and the order follows beta.
    count = min(_MOST_RUNGS, int(np.ceil(np.sqrt(8) * (np.sqrt(order) - np.sqrt(_HOTTEST_ORDER)) / _SPACING)))
    orders = np.linspace(np.sqrt(order), np.sqrt(_HOTTEST_ORDER), 1 + count) ** 2
    ratios = orders / orders[0]
    times = np.array([sector.traits[: survey.kind_of.max() + 1] for sector in sectors])
    shifts = _levelling_shifts(times, sectors, survey.level_of_kind)
    log_weights = ratios * (lowest.energy + times[0] @ shifts * (ratios < 1))
    minor = sum(np.exp(-max(least_excess(sector, lowest, 2.0), 0.0)) for sector in others)
    guess = Tempering(
        start=lowest.configuration,
        sectors=len(sectors),
        minor_weight=float(max(minor / (1 + minor), 1e-12)),
        has_gap=survey.has_gap,
        betas=plan.model.beta * ratios,
        orders=orders,
        log_weights=log_weights - log_weights[0],
        block_shifts=shifts[survey.kind_of] / plan.model.beta,
    )
    return (yield from _tuned(guess, plan, survey.walker))


def _levelling_shifts(times: Array, sectors: list[Sector], level_of_kind: Array) -> Array:
    """Beta times a shift for each kind of block, which makes the sectors about equal on the hotter rungs.

    A rare sector then comes to rung 0 often and briefly, and not seldom and for long, which no error bar could follow.
    The members of a multiplet move alike, or one that the survey has missed could keep every round trip to itself.
    The shifts are the least that do it: lowering alone would deepen a sector against the states that lead out of it.
    """
    members = level_of_kind[:, None] == np.arange(level_of_kind.max() + 1)
    differences = (times[1:] - times[0]) @ members
    # The others together should weigh no more than the lowest, since only its trips end on rung 0.
    excess = np.array([least_excess(sector, sectors[0], 1.0) for sector in sectors[1:]]) - np.log(len(sectors) - 1)
    excess = np.clip(excess, 0.0, _MOST_LEVELLED)
    overlaps = differences @ differences.T + np.eye(len(excess)) / _MOST_SHIFT
    shifts = -differences.T @ np.linalg.solve(overlaps, excess)
    return np.asarray(shifts[level_of_kind] - shifts.min())


def _tuned(tempering: Tempering, plan: Plan, walker: Walker) -> Work[Tempering]:
    walker.set_move_table(np.array([wormless_moves(plan)] * 2))
    walker.set_rungs(tempering.rungs(plan))
    walker.restore(tempering.start)
    order = tempering.orders[0]
    stays, step = _stays(tempering.orders), step_microseconds(plan, order)
    free = _free_passage(walker, order)
    yield _PASSAGE_SAMPLES * sweep(order) / 2 * step
    tempering = tempering.with_first_step(free, free)
    trip = int(min(_TRIP_STEPS_PER_ORDER_SQUARED * order**2, _TUNING_MICROSECONDS / step / sum(_TUNING_TRIPS)))
    for trips in _TUNING_TRIPS:
        walker.set_rung_weights(tempering.log_weights, 1 / stays)
        walker.rung_flows[:] = 0
        for _ in range(trips):
            walker.explore(trip)
            yield trip * step
        # A few trips may all have come down in a rare sector. A step that suits it would keep the lowest one on rung 0.
        least = free - np.log(tempering.sectors) - _PASSAGE_MARGIN
        tempering = tempering.balanced(walker.rung_flows).with_first_step(least, free + _PASSAGE_MARGIN)
    return tempering


def _free_passage(walker: Walker, order: float) -> float:
    """The log weight of rung 1 with which the walker's sector weighs as much there as on rung 0."""
    ratios = []
    for _ in range(_PASSAGE_SAMPLES):
        walker.explore(sweep(order) // 2)
        ratios.append(walker.log_ratio_on_rung(1))
    # Their logarithm has about the variance _SPACING^2. The median, since a determinant may all but vanish.
    return -float(np.median(ratios)) - _SPACING**2 / 2
