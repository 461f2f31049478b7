"""Freeing a walker from a worm class that keeps it.

Tuning can miss a part of a class that is hard to enter. The weight then suits the rest, and is so large that a walker
which finds that part never leaves. This walker alone then lowers the weight, and its samples count that much more.
The time left in such a stay is in proportion to the weight, so on average the stay adds the same to the sums.
"""

from __future__ import annotations

import numpy as np

from ..kernels.walker import Walker
from ..postproc.base.arrays import Array
from .tuning import Tuner
from .walker_state import WalkerState

_DISCOUNT = 1 / 32  # a power of two keeps the sums exact
_LEAST_SHARE = 0.3  # of the time that is planned for the partition function
# Times the order squared: past the stays in which a worm diffuses round the circle, which no weight shortens.
_LONGEST_STAY = 100


def discounts(tuner: Tuner, state: WalkerState) -> Array:
    """[class]: this walker's weight over the tuned one."""
    return np.asarray(_DISCOUNT ** np.bincount(state.discounted, minlength=len(tuner.weights)))


def watch(tuner: Tuner, state: WalkerState, walker: Walker, steps: int) -> None:
    """At the end of a block of so many steps, before the walker's tallies are cleared."""
    if walker.visits.any():
        kept = steps * (1 - walker.visits[0] / (_LEAST_SHARE * tuner.state.shares[0] * walker.visits.sum()))
        state.kept_steps = max(0, state.kept_steps + round(kept))
    if state.kept_steps > max(tuner.state.round_steps, _LONGEST_STAY * (tuner.state.operators / 2) ** 2):
        keeper, state.kept_steps = int(walker.visits.argmax()), 0
        if _DISCOUNT * walker.weights[keeper] > tuner.safe_weights(1)[keeper]:
            state.discounted = np.append(state.discounted, keeper)
