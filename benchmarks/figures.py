"""Measured numbers with their uncertainty, and the lines of the table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ctqmc.postproc.base.arrays import Array


@dataclass(frozen=True)
class Figure:
    """A value and its standard error. Arithmetic takes figures to be independent."""

    value: float
    error: float = 0.0

    def __add__(self, other: Figure) -> Figure:
        return Figure(self.value + other.value, math.hypot(self.error, other.error))

    def __mul__(self, factor: float) -> Figure:
        return Figure(self.value * factor, self.error * factor)

    def __truediv__(self, other: Figure) -> Figure:
        ratio = self.value / other.value
        return Figure(ratio, math.hypot(self.error, ratio * other.error) / other.value)

    def __pow__(self, power: float) -> Figure:
        return Figure(self.value**power, self.error and abs(power) * self.value ** (power - 1) * self.error)

    def __str__(self) -> str:
        if not self.error or not self.value:
            return f"{self.value:.3g}"
        return f"{self.value:.3g} ± {100 * self.error / abs(self.value):.0f} %"


def mean(values: Sequence[float]) -> Figure:
    return Figure(float(np.mean(values)), float(np.std(values, ddof=1) / math.sqrt(len(values))))


def scatter(values: Array) -> Figure:
    """var Re + var Im over the seeds on the first axis, averaged over the other axes, with its jackknife error."""
    count = len(values)
    squares = (np.abs(values - values.mean(axis=0)) ** 2).reshape(count, -1).mean(axis=1)
    left_out = (squares.sum() - squares * count / (count - 1)) / (count - 2)
    return Figure(float(squares.sum() / (count - 1)), float(math.sqrt(count - 1) * left_out.std()))


def largest(figures: Iterable[Figure]) -> Figure:
    return max(figures, key=lambda figure: figure.value)


def total(figures: Iterable[Figure]) -> Figure:
    return sum(figures, Figure(0.0))


@dataclass(frozen=True)
class Line:
    quantity: str
    case: str
    ours: Figure
    peer: Figure | None = None
    ratio: Figure | None = None  # the peer's cost over ours
    note: str = ""
    peer_name: str = "w2dynamics"

    @classmethod
    def of_costs(cls, quantity: str, case: str, ours: Figure, peer: Figure | None, note: str) -> Line:
        return cls(quantity, case, ours, peer, peer and peer / ours, note)


def markdown(lines: Sequence[Line]) -> str:
    """A table of what is compared with each peer, and one of what is ours alone."""
    tables = []
    for name in dict.fromkeys(x.peer_name for x in lines if x.peer):
        compared = [
            (x.quantity, x.case, x.ours, x.peer, x.ratio, x.note) for x in lines if x.peer and x.peer_name == name
        ]
        tables.append(_table(("Quantity", "Case", "ctqmc", name, "Its cost over ours", "Notes"), compared))
    alone = [(x.quantity, x.case, x.ours, x.note) for x in lines if not x.peer]
    tables.append(_table(("Quantity", "Case", "ctqmc", "Notes"), alone))
    return "\n\n".join(filter(None, tables))


def _table(titles: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [titles, ["---"] * len(titles), *rows] if rows else []
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in cells)
