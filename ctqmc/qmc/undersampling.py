"""The errors that the scatter of the bins cannot show, because they come from what was seldom or never sampled.

All of them fall faster than the error from the bins, and vanish in a run that is long enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..postproc.base.arrays import Array
from ..postproc.data.spaces import Function
from .plan import Plan
from .sectors import shows_one_sector
from .transforms import sections
from .tuning import STARVED, Tuner

_VISITS_PER_ENTRY = 30  # measurements that three unseen entries into a class would have given, at ten each
# The lengths of the stays in a class are skewed, and it takes about this many for their mean to be Gaussian.
TRUSTED_STAYS = TRUSTED_TRIPS = 100
_MISSED_STAYS = 5  # of the usual length. A run that has had too few of them also finds too small an error
_SIGMAS = 5  # at which the error of a class's volume is to hold
_GAUSSIAN_STAYS = 400  # from here on, errors as they are match the deviations in `make validate`
# Where some stays are long, their lengths skew a sum more than their count does: so much, if they are exponential.
_SKEW_OF_LENGTHS = 1.5
_UNSEEN_STAYS, _AMPLE_STAYS = 3, 1000  # with the second, the first are a tenth of the scatter of single samples
_LOPSIDED_BY_CHANCE = 0.2  # an event over the error. 32 Gaussian bins give 0.07, root mean square
_SMALL_PART = 0.01  # of the volume that may hide. Few stays in less than that may have met only the fringe of a class
_FEWEST_BINS = 4  # with visits, from which the volume of a class is known within a factor of a few
_NEIGHBOURS = 4  # bins that are joined, to see stays that are longer than one
# Steps for a worm to carry the wall between two sectors round the circle, over the order squared. The first is measured
# in tests/qmc/cases/charge_sector_trap.toml. The walls of other worms move several flavors at once, and are slower.
_GREEN_STAY, _OTHER_STAY = 10, 30
_MISSED_LONG_STAYS, _ENOUGH_LONG_STAYS = 2, 10
# A sector lasts one trip. Over the chunks of the bins, that leaves 1 / (1 + this bins / trips) of the variance in them.
_SHARED_TRIPS = 4
_FEWEST_TRIPS = 3  # that say anything of the weights of sectors
# A sector of high order passes the rungs far more slowly than one of low order, so that most trips miss it whatever
# its weight. If all have, its weight is known only to this many of them; until the second number of trips.
_MISSING_TRIPS, AMPLE_TRIPS = 6, 300


class Undersampling(NamedTuple):
    """Arrays run over the classes. Class 0 stands for all that the partition function gives."""

    rare: Array  # an error at every frequency
    smooth: Array  # an error at frequency 0, of a part that is smooth over all of beta
    lacks_stays: Array  # enough of them, or time for a long one
    skew: Array  # an error in units of that from the bins
    volume_skew: Array  # the same, in units of the part of it that follows the class's volume
    sector_weight: float  # that may belong to another sector than it was given to

    @classmethod
    def none(cls, plan: Plan) -> Undersampling:
        zeros = np.zeros(len(plan.classes) + 1)
        return cls(zeros, zeros, zeros > 0, zeros, zeros, 0.0)

    @classmethod
    def of(cls, plan: Plan, tuner: Tuner, bins: Array, owners: Array, round_trips: int) -> Undersampling:
        """`owners` is the rank that filled each bin."""
        visits = bins[:, sections(plan)["visits"]].real
        in_order = visits[np.argsort(owners, kind="stable")]
        stays, skew, volume_skew = _stays_and_skews(in_order, _SKEW_OF_LENGTHS if _has_long_stays(tuner) else 1.0)
        sector_weight, count = 0.0, visits[:, 0].sum()
        if tuner.tempering.sectors > 1:
            trips, minor = max(round_trips, _FEWEST_TRIPS), min(tuner.tempering.minor_weight, 0.5)
            sector_weight = minor * (_FEWEST_TRIPS / trips) ** 2 * (trips < TRUSTED_TRIPS)
            if trips < AMPLE_TRIPS and shows_one_sector(plan, bins[:, sections(plan)["density_matrix"]], trips):
                sector_weight = max(sector_weight, minor * min(_MISSING_TRIPS * (1 / trips - 1 / AMPLE_TRIPS), 1))
            # A rare sector comes so briefly that every costly measurement may miss it, however many trips there are.
            sector_weight = max(sector_weight, min(minor, _UNSEEN_STAYS * tuner.intervals()[1] / count))
            neighbours = len(owners) - len(np.unique(owners))
            skew[0] = np.sqrt(_SHARED_TRIPS * neighbours / trips * 4 * minor * (1 - minor))
        hidden, volumes = (
            tuner.hidden_volumes(count * tuner.intervals()[0]),
            visits.sum(axis=0) / (tuner.weights * count),
        )
        # A single leg can be put into any state. Only worms of bilinears alone may need a rare one.
        is_two_leg = np.array([False, *(space.space.function is Function.TWO_LEG for space, _ in plan.classes)])
        is_rare = seldom_visited(visits) | (is_two_leg & (stays < TRUSTED_STAYS) & (volumes < _SMALL_PART * hidden))
        rare = is_rare * np.minimum(hidden + _VISITS_PER_ENTRY / (tuner.weights * count), plan.largest_volumes)
        # Among hundreds of classes, one can get all its share and yet miss most bins. A longer run would find no more.
        has_share = visits.sum(axis=0) >= STARVED * tuner.state.shares * visits.sum()
        is_found = ~is_two_leg & has_share & ((visits > 0).sum(axis=0) >= _FEWEST_BINS)
        rare = np.where(is_found, np.minimum(rare, _UNSEEN_STAYS * volumes), rare)
        beta = plan.model.beta
        long_stays = _long_stays(plan, tuner, visits)
        smooth = np.hypot(long_stays, _missed_stays(plan, volumes, stays))
        lacks_stays = (long_stays > 0) | (stays < TRUSTED_STAYS)
        return cls(rare / beta, smooth / beta, lacks_stays, skew, volume_skew, sector_weight)


def seldom_visited(visits: Array) -> Array:
    return np.append(False, (visits[:, 1:] > 0).mean(axis=0) < 0.5)


def _stays_and_skews(visits: Array, of_lengths: float) -> tuple[Array, Array, Array]:
    """With the bins in the order of time. The number of independent stays follows from the scatter of their sums."""
    scatter = visits - np.outer(visits.sum(axis=1), visits.sum(axis=0)) / visits.sum()
    joined = np.add.reduceat(scatter, np.arange(0, len(visits), _NEIGHBOURS))
    variances = (scatter**2).sum(axis=0)
    lasting = np.maximum((joined**2).sum(axis=0) / np.maximum(variances, 1), 1)
    stays = np.maximum(visits.sum(axis=0) ** 2 / np.maximum(variances * lasting, 1), 1)

    def skew(widening: Array, enough: float) -> Array:
        """It sets in gradually, and is whole at half that number of stays."""
        return np.append(0.0, np.sqrt((lasting * widening - 1) * np.clip(enough / stays - 1, 0, 1))[1:])

    # A larger volume would scatter more. This is the upper end of the score interval of a Poisson count.
    half = of_lengths * _SIGMAS / 2 / np.sqrt(stays)
    volume_skew = skew((half + np.hypot(1, half)) ** 2, _GAUSSIAN_STAYS * of_lengths**2)
    return stays, skew(1 + _MISSED_STAYS**2 / stays, TRUSTED_STAYS), volume_skew


def _missed_stays(plan: Plan, volumes: Array, stays: Array) -> Array:
    """The volume of a few stays, for the classes with a time integral.

    Most of their samples are near zero at any frequency but 0, so their scatter says little of the few that are not.
    """
    integrated = np.array([False, *(plan.integrates(space.space.name) for space, _ in plan.classes)])
    return np.asarray(integrated * _UNSEEN_STAYS * volumes * np.maximum(1 / stays - 1 / _AMPLE_STAYS, 0))


def lopsided_error(scatter: Array) -> Array:
    """For entries whose bins deviate far more to one side, as [bin, entry].

    Such a mean is made by a few events, and a run that has met too few of them also finds too small a scatter. The
    third moment over the second is the size of one event.
    """
    squares = np.abs(scatter) ** 2
    variances = squares.sum(axis=0)
    events = np.abs((scatter * squares).sum(axis=0)) / np.maximum(variances, 1e-300)
    return np.asarray(_UNSEEN_STAYS * np.sqrt(np.maximum(events**2 - _LOPSIDED_BY_CHANCE**2 * variances, 0)))


def _has_long_stays(tuner: Tuner) -> bool:
    """In a gap too: sectors that the plain moves cross count as one in the survey, but a worm between them is slow."""
    return tuner.tempering.sectors > 1 or tuner.tempering.is_degenerate or tuner.tempering.has_gap


def _long_stays(plan: Plan, tuner: Tuner, visits: Array) -> Array:
    """The volume of a few stays in which a worm joins two sectors, for the classes that have had no time for them."""
    tempering, interval = tuner.tempering, tuner.intervals()[0]
    if not plan.classes or not _has_long_stays(tuner):
        return np.zeros(len(plan.classes) + 1)
    worms = plan.problem.worms.classes
    slots = [space.space.operators(sampled.component) for space, sampled in plan.classes]
    factors = np.array([0, *(_stay_factor([own for _, own in each], tempering.sectors) for each in slots)])
    stays = factors * (tuner.state.operators / 2) ** 2 / interval
    spent = visits.sum(axis=0)
    # Twins hand a worm to one another, and so share their long stays.
    shared = np.array([spent[list({index, *worm.twins})].sum() for index, worm in enumerate(worms)])
    unseen = _MISSED_LONG_STAYS * np.maximum(stays - shared / _ENOUGH_LONG_STAYS, 0)
    return np.asarray(np.minimum(unseen / (tuner.weights * spent[0]), plan.plateau_volumes))


def _stay_factor(slots: list[tuple[int, ...]], sectors: int) -> int:
    """For a worm whose slots have these flavors. An occupation has the same sector on both sides, so it is no wall."""
    walls = [own for own in slots if len(own) == 1 or own[0] != own[1]]
    if len(walls) < 2:
        return 0
    # An electron that returns to its flavor never joins two sectors that symmetry makes equal.
    is_like_green = len(walls) == 2 and len(walls[0]) == 1 and walls[0] == walls[1]
    return _GREEN_STAY * (sectors > 1) if is_like_green else _OTHER_STAY
