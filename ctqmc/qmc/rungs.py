"""Variants of a problem that a walker can be put on: hotter ones, and probes of a configuration's energy and charge."""

from __future__ import annotations

import numpy as np

from ..kernels.problem import Problem, Rung
from ..postproc.base.arrays import Array
from .hybridization import cubics_through

# The weights of other rungs bias nothing, so their tables need not be as fine as the real ones.
_COARSER, _FEWEST_INTERVALS, _MOST_INTERVALS = 8, 32, 2048
PROBE = 1e-3  # the step of a numerical derivative: far above the accuracy of the tables, and far below 1 / sqrt(order)


def _evaluate(tables: Array, x: Array) -> Array:
    """[table, point], at the times x beta."""
    scaled = x * tables.shape[1]
    interval = np.minimum(scaled.astype(int), tables.shape[1] - 1)
    return np.asarray(np.einsum("tip,ip->ti", tables[:, interval], np.vander(scaled - interval, 4, increasing=True)))


def _hotter_tables(tables: Array, ratio: float, intervals: int) -> Array:
    """Delta for `ratio` times beta, with no need of its spectrum: the two ends of Delta(tau), moved closer together.

    In a gap they are the empty and the filled levels of the bath, so every sector keeps its energy.
    """

    def moved(y: Array) -> Array:
        early, late = ratio * y, 1 - ratio + ratio * y
        return np.asarray(
            np.cos(np.pi / 2 * early) ** 2 * _evaluate(tables, early)
            + np.sin(np.pi / 2 * late) ** 2 * _evaluate(tables, late)
        )

    return cubics_through(moved, intervals)


def hotter(problem: Problem, beta: float, block_shifts: Array, move_counts: Array) -> Rung:
    tables, ratio = problem.hybridization.tables, beta / problem.beta
    intervals = int(
        np.clip(2 ** np.ceil(np.log2(tables.shape[1] * ratio / _COARSER)), _FEWEST_INTERVALS, _MOST_INTERVALS)
    )
    return Rung(beta, _hotter_tables(tables, ratio, intervals), block_shifts, move_counts)


def energy_probe(problem: Problem, move_counts: Array) -> Rung:
    """The logarithm of a weight there, less the real one, has the mean PROBE beta E."""
    tables = problem.hybridization.tables
    moved = _hotter_tables(tables, 1 - PROBE, tables.shape[1])
    return Rung((1 - PROBE) * problem.beta, moved, np.zeros(len(problem.local.dimensions)), move_counts)


def charge_probe(problem: Problem, move_counts: Array) -> Rung:
    """Likewise, PROBE times the electrons that the lines add to the bath: each line one, or a hole, while it lasts."""
    tables = problem.hybridization.tables

    def tilted(x: Array) -> Array:
        return np.asarray(_evaluate(tables, x) * (1 + PROBE * (x - 0.5 - 0.5 * np.tanh(12 * (x - 0.5)))))

    return Rung(
        problem.beta, cubics_through(tilted, tables.shape[1]), np.zeros(len(problem.local.dimensions)), move_counts
    )
