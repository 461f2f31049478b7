"""How often each move is tried. Results do not depend on it; only their noise does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.constants import MOVE_TABLE_LENGTH, MOVES
from ..postproc.base.arrays import Array
from .plan import Plan
from .removal_plan import WORTHWHILE_LINES

# The usual share of the time without a worm. It normalises every table, and gives G and the densities.
PARTITION_SHARE = 0.22
CHEAPEST_STEP = 0.2  # microseconds. With the next, it gives the size of the steps a second in docs/performance.md
_BLOCK_ENTRIES_PER_MICROSECOND = 300
_STEP_MICROSECONDS_PER_OPERATOR = 0.012  # from the steps a second at orders 20 to 116 in docs/performance.md
_BLOCKS_PER_MICROSECOND = 60  # whose paths a swap can follow
_MOST_RELABEL_TARGETS = 5  # the other determinants of three orbitals
_WITHOUT_A_BATH = 20  # times as many new paths, which are then the only way to another state
# The move `swap_stretch` is thinned past this many operators^2 over determinants, to keep it at a fifth of the time,
_STRETCH_ENTRIES = 200
_STRETCH_ACCEPTANCE, _LEAST_STRETCHES = 0.03, 0.05  # and below this acceptance, down to that factor


class Frequency(NamedTuple):
    outside: float  # in the partition-function space
    inside: float  # in a worm space
    needs_bath: bool = False
    family: str | None = None  # a move whose factor in the case file acts on this one too


# From scans of variance x time on the benchmark cases. Moves that recompute everything are costly, so rare.
FREQUENCIES = {
    "pair": Frequency(36, 20, needs_bath=True),
    "any_pair": Frequency(3, 2, needs_bath=True),
    "two_pairs": Frequency(4, 2, needs_bath=True),
    "moment_flip": Frequency(12, 6, needs_bath=True, family="two_pairs"),
    "relabel": Frequency(4, 1.5, needs_bath=True),  # for each other determinant
    "shift": Frequency(3, 2.5, needs_bath=True),
    "shift_neighbours": Frequency(3, 2.5, needs_bath=True, family="shift"),
    "rotate": Frequency(0.05, 0.05),
    "swap": Frequency(0.35, 0.35),
    "swap_stretch": Frequency(32, 16, needs_bath=True, family="swap"),
    "worm_new_path": Frequency(0.35, 0.35, family="swap"),
    "worm": Frequency(48, 16.5),
    "worm_with_pair": Frequency(16, 5.5, family="worm"),
    "worm_lines": Frequency(32, 16, needs_bath=True, family="worm"),
    "worm_shift": Frequency(0, 25.5),
    "worm_shift_two": Frequency(0, 8.5, family="worm_shift"),
    "worm_drag": Frequency(0, 12, needs_bath=True, family="worm_shift"),
    "worm_change": Frequency(0, 3.5),
    "worm_twin": Frequency(0, 3.5, family="worm_change"),
    "worm_replace": Frequency(0, 11, needs_bath=True),
}
# Those that can move it or take it away, other than by a new path.
MOVES_OF_THE_WORM = [index for index, move in enumerate(MOVES) if move.startswith("worm") and move != "worm_new_path"]


def step_cost(plan: Plan) -> float:
    """Rough microseconds for a step. Only lengths of rounds and blocks depend on it."""
    local = plan.problem.local
    return cost_with_blocks(int(local.dimensions.max()), is_complex=np.iscomplexobj(local.elements))


def cost_with_blocks(largest: int, *, is_complex: bool) -> float:
    return (CHEAPEST_STEP + largest**2 / _BLOCK_ENTRIES_PER_MICROSECOND) * (2 if is_complex else 1)


def step_microseconds(plan: Plan, operators: float) -> float:
    """With the determinants, for a configuration of that size."""
    return step_cost(plan) + _STEP_MICROSECONDS_PER_OPERATOR * operators


def wormless_moves(plan: Plan, swaps: float = 1.0, pairs: float = 1.0) -> Array:
    """A row of the move table for a walker that stays in the partition-function space."""
    return np.asarray(move_table(plan, {"worm": 0.0, "worm_new_path": 0.0, "swap": swaps, "pair": pairs})[0])


def stretch_factor(plan: Plan, operators: float, acceptance: float = 1.0) -> float:
    """On the frequency of `swap_stretch`, in configurations of that size. With few lines, other moves do as well."""
    determinant_of = plan.problem.hybridization.determinant_of
    if not plan.has_bath or operators < 2 * WORTHWHILE_LINES * np.count_nonzero(determinant_of >= 0):
        return 0.0
    affordable = min(1.0, _STRETCH_ENTRIES * (determinant_of.max() + 1) / operators**2)
    return float(affordable * np.clip(acceptance / _STRETCH_ACCEPTANCE, _LEAST_STRETCHES, 1.0))


def move_table(
    plan: Plan, factors: dict[str, float], partition_share: float = PARTITION_SHARE, stretches: float = 0.0
) -> Array:
    """For `Walker.set_move_table`. `factors` are those of the case file, and `stretches` is a `stretch_factor`."""
    problem, wanted = plan.problem, {}
    for move in MOVES:
        usual = FREQUENCIES[move]
        factor = factors.get(move, 1.0) * factors.get(usual.family or "", 1.0)
        wanted[move] = np.array([usual.outside, usual.inside]) * factor * (plan.has_bath or not usual.needs_bath)
    for move in ("swap", "worm_new_path"):
        # They follow the path from every block.
        wanted[move] *= min(1.0, _BLOCKS_PER_MICROSECOND * step_cost(plan) / len(problem.local.dimensions))
        wanted[move] *= 1 if plan.has_bath else _WITHOUT_A_BATH
    wanted["swap_stretch"] *= stretches or _LEAST_STRETCHES * ("swap_stretch" in factors)
    # With few lines a worm is seldom far from its removal, and in large blocks each try costs most of a trace.
    wanted["worm_lines"] *= (plan.setting.removes_lines and not plan.has_large_blocks) or "worm_lines" in factors
    # Where the state at time 0 is sampled, this move is what renews it.
    wanted["rotate"] *= 10 if problem.samples_states else 1
    wanted["relabel"] *= np.clip(problem.hybridization.determinant_of.max(), 0, _MOST_RELABEL_TARGETS)
    # The less time in worm spaces, the fewer tries to leave them that insertions would have to match.
    worm_time = (1 / partition_share - 1) / (1 / PARTITION_SHARE - 1)
    for move in ("worm", "worm_with_pair", "worm_lines"):
        wanted[move][0] *= np.clip(worm_time, 0.05, 1.0)
    for move in () if plan.classes else ("worm", "worm_with_pair", "worm_lines", "worm_new_path"):
        wanted[move][:] = 0
    table = np.transpose(list(wanted.values()))
    table[table.sum(axis=1) == 0, MOVES.index("rotate")] = 1
    counts = np.ceil(MOVE_TABLE_LENGTH * table / table.sum(axis=1, keepdims=True)).astype(int)
    counts[[0, 1], counts.argmax(axis=1)] += MOVE_TABLE_LENGTH - counts.sum(axis=1)
    return np.asarray(counts)
