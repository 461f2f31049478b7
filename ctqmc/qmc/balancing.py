"""Shares of the time from the variances that the run has measured.

Tuning knows only the volumes of the classes. Early in the measurement, the bins tell how much of the variance of
Sigma, K1, K2 and F each space makes, and the time is shared out anew. That happens once, after a fixed number of
steps, and reads no clock, so a run by steps still repeats exactly. No sample is lost.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..postproc.base.arrays import Array
from ..postproc.data.correlators import Correlators
from ..postproc.data.spaces import Function
from ..postproc.vertex.error_budget import Band, error_budget
from .assembly import Assembly
from .plan import Plan
from .transforms import sections
from .tuning import LEAST_SHARE, Tuner
from .undersampling import Undersampling, seldom_visited

# Of all ranks together, for the variances to be known. Each rank takes the last at least, or it would mostly wait.
_LEAST_STEPS, _STEPS_PER_CLASS, _LEAST_STEPS_PER_RANK = 4_000_000, 100_000, 1_000_000
# The most that a space gains or loses. Further away, other estimators take over and the variances say little.
_LARGEST_FACTOR = 3.0
# Of variance x time in any band. The mean alone would give up one function for two that a user may not need.
_LARGEST_LOSS = 1.05


def steps_before_balancing(plan: Plan, ranks: int) -> int:
    return max(max(_LEAST_STEPS, _STEPS_PER_CLASS * len(plan.classes)) // ranks, _LEAST_STEPS_PER_RANK)


def can_be_balanced(plan: Plan, tuner: Tuner) -> bool:
    """In a gap, rare stays make the errors, and early variances miss them. Mixed flavors cost too much to judge."""
    has_vertex = any(len(space.space.slots) > 2 and space.classes for space in plan.spaces.values())
    mixes_flavors = plan.setting.rotation is not None or any(i != j for i, j in plan.spaces["green"].stored)
    has_rare_stays = tuner.tempering.sectors > 1 or tuner.tempering.has_gap or not plan.has_bath
    return has_vertex and not (mixes_flavors or has_rare_stays or plan.has_large_blocks or tuner.has_given_shares)


def weight_factors(plan: Plan, tuner: Tuner, bins: Array) -> Array:
    """[class]: its new weight over the present one. `bins` are those of all ranks."""
    visits = bins[:, sections(plan)["visits"]].real
    if not visits[:, 0].all() or (plan.removal and not bins[:, sections(plan)["removal"]][:, 0].all()):
        return np.ones(visits.shape[1])
    assembly = Assembly(plan, tuner.weights, bins, Undersampling.none(plan))
    groups, bands = _budget(plan, assembly.correlators({"run": {"uses_particle_hole": int(plan.symmetry.enabled)}}))
    shares = visits.sum(axis=0) / visits.sum()
    costs = np.bincount(groups, shares * np.append(1 + tuner.removal_effort(), np.ones(len(plan.classes))))
    factors = best_factors(bands, costs)[groups]
    factors /= factors @ shares
    # Group 0 keeps its proportions: the limit of line removal rests on them.
    least = np.where(groups, np.minimum(LEAST_SHARE * shares[1:].sum() / len(shares) / tuner.state.shares, 1), 0)
    factors = np.maximum(factors, least) / factors[0]
    # A larger weight can turn a class that is hard to enter into a trap, and one with few stays needs them all.
    lacks_stays = Undersampling.of(plan, tuner, bins, np.arange(len(bins)), 0).lacks_stays
    factors = np.where(lacks_stays, np.maximum(factors, 1), factors)
    return np.where(tuner.capped | seldom_visited(visits), 1.0, factors)


def _budget(plan: Plan, correlators: Correlators) -> tuple[Array, list[Band]]:
    """The group of each class. Group 0 is the partition function, with the worms that only complete its estimators."""
    groups, group_of = np.zeros(len(plan.classes) + 1, dtype=int), dict.fromkeys(correlators.tables, 0)
    for name, classes in plan.class_ranges.items():
        space = plan.spaces[name].space
        if classes and not (space.by_removal or space.function is Function.STATIC or name == "green"):
            groups[classes] = group_of[name] = int(groups.max()) + 1
    return groups, error_budget(correlators, group_of, int(groups.max()) + 1)


def best_factors(bands: Sequence[Band], costs: Array) -> Array:
    """[group]: on its steps, so that the weighted geometric mean of variance x time over the bands is least.

    Each part of a variance falls as 1 / steps. The problem is convex in the logarithms of the factors.
    """
    from scipy.optimize import NonlinearConstraint, minimize  # slow to import, and short runs never get here

    if not bands:
        return np.ones(len(costs))
    parts = np.array([band.variances / band.variances.sum() for band in bands])
    importances = np.array([band.importance for band in bands])

    def losses(logarithms: Array) -> Array:
        return np.asarray(np.log(parts @ np.exp(-logarithms)) + np.log(costs @ np.exp(logarithms) / costs.sum()))

    def mean_loss(logarithms: Array) -> float:
        return float(np.average(losses(logarithms), weights=importances))

    least = minimize(
        mean_loss,
        np.zeros(len(costs)),
        method="SLSQP",
        bounds=[(-np.log(_LARGEST_FACTOR), np.log(_LARGEST_FACTOR))] * len(costs),
        constraints=NonlinearConstraint(losses, -np.inf, np.log(_LARGEST_LOSS)),
    )
    return np.asarray(np.exp(least.x))
