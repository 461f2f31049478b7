"""How errors pass through the calculation.

Every array has a leading axis of rows: first the samples of the result, as `jackknife` explains them, and then one
row for each systematic error, in which one input is changed by as much as it is uncertain. All changes are scaled
down by SMALL on the way in, and up again at the end. So each row is of first order, even next to a pole of the
ladder, and one Newton step from the estimate solves any equation for all rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..statistics.jackknife import Estimate, variance

# Second orders are then 1e-5 of an error, and rounding is 1e-11 of a value.
SMALL = 1e-5
# The last needs a calculation of its own, so `with_grid_row` adds it afterwards.
SYSTEMATIC = ("fermionic box", "bosonic box", "rest function", "self-consistency", "grid")


@dataclass(frozen=True)
class Rows:
    samples: int  # how many of the result's are used. 1 is the estimate alone, with no systematic rows either

    def __len__(self) -> int:
        return 1 if self.samples == 1 else self.samples + len(SYSTEMATIC) - 1

    def of(self, samples: Array) -> Array:
        """From the samples of an input."""
        found = np.repeat(samples[:1], len(self), axis=0)
        found[: self.samples] += SMALL * (samples[: self.samples] - samples[0])
        return found

    def amounts(self, error: str) -> Array:
        """For each row, the factor of the change that stands for a systematic error."""
        return np.asarray(SMALL * (np.arange(len(self)) == self.samples + SYSTEMATIC.index(error)))


def with_grid_row(rows: Array, on_coarser_grid: Array) -> Array:
    return np.concatenate([rows, rows[:1] + SMALL * (on_coarser_grid - rows[:1])])


def root_of(function: Callable[[float], Array], low: float, step: float) -> Array:
    """For each row, the root above `low` of a function that falls and has one value a row."""
    from scipy.optimize import brentq

    while function(low + step)[0] > 0:
        step *= 2
    root = brentq(lambda x: function(x)[0], low, low + step, xtol=1e-15 * step)
    small = SMALL * (root - low)
    slope = (function(root + small)[0] - function(root - small)[0]) / (2 * small)
    return np.asarray(root - function(root) / slope)


class ItemisedEstimate(Estimate):
    """An `Estimate` whose `parts` name the errors that add up to its own, in quadrature."""

    def __init__(self, value: Array, parts: dict[str, Array]) -> None:
        super().__init__(value, lambda: np.sqrt(sum(part**2 for part in parts.values())))
        self.parts = {name: part[()] for name, part in parts.items()}


def error_parts(rows: Array) -> dict[str, Array]:
    """From all rows, that of the grid included."""
    changes = (rows - rows[0]) / SMALL
    parts = [np.sqrt(variance(changes[: -len(SYSTEMATIC)])), *abs(changes[-len(SYSTEMATIC) :])]
    return dict(zip(("noise", *SYSTEMATIC), map(np.asarray, parts), strict=True))


def estimate_of(rows: Array) -> ItemisedEstimate:
    return ItemisedEstimate(np.array(rows[0]), error_parts(rows))
