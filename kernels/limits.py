"""The chain counts in 32 bits wherever that is faster. These are the counts that a problem could take past them."""

import numpy as np

from .constants import BATCH, MAX_SLOTS
from .problem import Problem

LARGEST_COUNT = 2**31 - 1


def counts(problem: Problem) -> dict[str, int]:
    local, bath = problem.local, problem.hybridization
    capacity = bath.max_order + 2
    events = 2 * capacity * int(bath.determinant_of.max() + 1) + 2 * MAX_SLOTS + 1
    found = {
        "matrix elements of the local operators": local.elements.size,
        "pairs of an operator and a block": local.targets.size,
        "entries of the density matrix": int(np.sum(local.dimensions.astype(np.int64) ** 2)),
        "entries of a determinant": capacity**2,
        "pairs of operators that a move chooses from": events * capacity,
        "frequencies of one worm class": max(
            (2 * worm.first_frequencies + BATCH) * (2 * worm.frequencies + BATCH) for worm in problem.worms.classes
        ),
    }
    if removal := problem.removal:
        width = 2 * max(int(np.abs(removal.frequencies).max()) + 1, removal.bosonic_count)
        entries = 2 * len(removal.frequencies) * int(removal.pair_of.max() + 1)
        found["frequencies for line removal"] = max(entries, width * max(width, capacity))
    return found


def check_counts(problem: Problem) -> None:
    for name, count in counts(problem).items():
        if count > LARGEST_COUNT:
            raise OverflowError(f"there would be {count:.3g} {name}, and the limit is {LARGEST_COUNT:.3g}")
