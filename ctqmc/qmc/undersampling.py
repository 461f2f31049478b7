"""The errors that the scatter of the bins cannot show, because they come from what was seldom or never sampled.

All of them fall as one over the length of the run or faster, and vanish in a run that is long enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array
from .plan import Plan
from .tuning import Tuner

_VISITS_PER_ENTRY = 30  # measurements that three unseen entries into a class would have given, at ten each
# The lengths of the stays in a class are skewed, and it takes about this many for their mean to be Gaussian.
TRUSTED_STAYS = TRUSTED_TRIPS = 100
_MISSED_STAYS = 5  # of the usual length. A run that has had too few of them also finds too small an error
_NEIGHBOURS = 4  # bins that are joined, to see stays that are longer than one
# Steps for a worm to carry the wall between two sectors round the circle, over the order squared. The first is measured
# in tests/qmc/cases/charge_sector_trap.toml. The walls of other worms move several flavors at once, and are slower.
_GREEN_STAY, _OTHER_STAY = 10, 30
_MISSED_LONG_STAYS, _ENOUGH_LONG_STAYS = 2, 10
_FEWEST_TRIPS = 3  # that say anything of the weights of sectors


class Undersampling(NamedTuple):
    """Arrays run over the classes. Class 0 stands for all that the partition function gives."""

    rare: Array  # an error at every frequency
    long_stays: Array  # an error at frequency 0, of a part that is smooth over all of beta
    skew: Array  # an error in units of that from the bins
    sector_weight: float  # that may belong to another sector than it was given to

    @classmethod
    def none(cls, plan: Plan) -> Undersampling:
        zeros = np.zeros(len(plan.classes) + 1)
        return cls(zeros, zeros, zeros, 0.0)

    @classmethod
    def of(cls, plan: Plan, tuner: Tuner, visits: Array, owners: Array) -> Undersampling:
        """`visits` is [bin, class], and `owners` is the rank that filled each bin."""
        skew, sector_weight = _skew(visits[np.argsort(owners, kind="stable")]), 0.0
        if tuner.tempering.sectors > 1:
            trips = max(round_trips(tuner, visits), _FEWEST_TRIPS)
            sector_weight = (
                min(tuner.tempering.minor_weight, 0.5) * (_FEWEST_TRIPS / trips) ** 2 * (trips < TRUSTED_TRIPS)
            )
            # With fewer trips than bins, neighbouring bins are in the same sector.
            skew[0] = np.sqrt(max(0.0, len(visits) / trips - len(visits) / TRUSTED_TRIPS))
        rare, count = seldom_visited(visits), visits[:, 0].sum()
        volumes = np.zeros(len(rare))
        if rare.any():
            volumes = tuner.hidden_volumes(count * tuner.intervals()[0]) + _VISITS_PER_ENTRY / (tuner.weights * count)
        beta = plan.model.beta
        return cls(rare * volumes / beta, _long_stays(plan, tuner, visits) / beta, skew, sector_weight)


def seldom_visited(visits: Array) -> Array:
    return np.append(False, (visits[:, 1:] > 0).mean(axis=0) < 0.5)


def round_trips(tuner: Tuner, visits: Array) -> float:
    """To the hottest rung and back, at the pace found in tuning. They start only from configurations without a worm."""
    return tuner.tempering.round_trips(visits[:, 0].sum() * tuner.intervals()[0] / tuner.state.shares[0])


def _skew(visits: Array) -> Array:
    """With the bins in the order of time. The number of independent stays follows from the scatter of their sums."""
    scatter = visits - np.outer(visits.sum(axis=1), visits.sum(axis=0)) / visits.sum()
    joined = np.add.reduceat(scatter, np.arange(0, len(visits), _NEIGHBOURS))
    variances = (scatter**2).sum(axis=0)
    lasting = np.maximum((joined**2).sum(axis=0) / np.maximum(variances, 1), 1)
    stays = np.maximum(visits.sum(axis=0) ** 2 / np.maximum(variances * lasting, 1), 1)
    widened = lasting * (1 + _MISSED_STAYS**2 / stays)
    # The widening sets in gradually, from the number of stays that is trusted to half of it.
    skew = np.sqrt((widened - 1) * np.clip(TRUSTED_STAYS / stays - 1, 0, 1))
    skew[0] = 0
    return np.asarray(skew)


def _long_stays(plan: Plan, tuner: Tuner, visits: Array) -> Array:
    """The volume of a few stays in which a worm joins two sectors, for the classes that have had no time for them."""
    tempering, interval = tuner.tempering, tuner.intervals()[0]
    if not plan.classes or not (tempering.sectors > 1 or tempering.is_degenerate):
        return np.zeros(len(plan.classes) + 1)
    worms = plan.problem.worms.classes
    is_green = np.array([len(worm.legs) == 2 and min(worm.legs) >= 0 for worm in worms])
    # One electron more or less never joins two sectors that symmetry makes equal, and one slot joins none.
    factors = np.where(is_green, _GREEN_STAY * (tempering.sectors > 1), _OTHER_STAY)
    stays = factors * np.array([len(worm.legs) > 1 for worm in worms]) * (tuner.state.operators / 2) ** 2 / interval
    spent = visits.sum(axis=0)
    # Twins hand a worm to one another, and so share their long stays.
    shared = np.array([spent[list({index, *worm.twins})].sum() for index, worm in enumerate(worms)])
    unseen = _MISSED_LONG_STAYS * np.maximum(stays - shared / _ENOUGH_LONG_STAYS, 0)
    return np.asarray(np.minimum(unseen / (tuner.weights * spent[0]), plan.largest_volumes / 4))
