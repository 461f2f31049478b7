"""Short runs that choose the basis to sample in, the shift of q, whether to remove lines, and the plain four-leg box.

Their seed is fixed, so all runs of one model choose alike and can be merged. The choices change the noise only.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..impurity.continuous_symmetry import flavors_turned_into_each_other
from ..impurity.model import Model
from ..impurity.options import Measure
from ..impurity.symmetry import without_rounding_noise
from ..kernels.constants import TOTALS
from ..kernels.walker import make_walker
from ..postproc.base.arrays import Array
from . import basis
from .assembly import Assembly
from .harmonics import complex_harmonics
from .local_space import largest_block
from .moves import cost_with_blocks, move_table, step_cost
from .plan import MAX_SMALL_BLOCK, Plan, Setting
from .removal_plan import WORTHWHILE_LINES
from .transforms import Transformer
from .undersampling import Undersampling

# Enough for the sign and the Hartree term to a few per cent, and short beside the start of the program.
_MICROSECONDS, _MIN_STEPS = 30_000, 20_000
# A rotation tends to cost symmetry, so it has to gain more than the noise of the pilot's sign.
_WORTHWHILE_GAIN = 1.03
# The plain four-leg worm beats its twin up to an index of about twice the lines of a flavor: 6 for Sr2RuO4 with 3.3.
# Its box doubles at each of these numbers. Few steps keep the boxes of two DMFT runs of one case alike.
_CORE_DOUBLINGS = 5.0, 10.0


class Outcome(NamedTuple):
    rotation: Array | None
    sign: float
    hartree: Array
    lines: float  # for each flavor with a bath
    cost: float  # of a step

    @property
    def merit(self) -> float:
        """One over variance x time."""
        return max(self.sign, 0.0) ** 2 / self.cost


def choose_setting(model: Model, measure: Measure, *, rotate: bool) -> Setting:
    largest = largest_block(model)
    harmonics = complex_harmonics(model) if rotate and largest > MAX_SMALL_BLOCK else None
    if measure.estimators == "plain" and harmonics is None and (not rotate or basis.has_diagonal_bath(model)):
        return Setting(model, measure)
    if harmonics is None:
        best = _best_sign(model, None, rotate=rotate)
    else:
        best = _best_sign(model, harmonics, rotate=True)
        cost = cost_with_blocks(largest, is_complex=np.iscomplexobj(model.levels) or np.iscomplexobj(model.interaction))
        # The user's basis can be so slow that not even a sign of 1 would make up for it.
        if best.merit < 1 / cost and (own := _best_sign(model, None, rotate=True)).merit > best.merit:
            best = own
    if measure.estimators == "plain":
        return Setting(model, measure, best.rotation)
    removes_lines = best.lines >= WORTHWHILE_LINES if measure.line_removal is None else measure.line_removal
    # With one orbital, line removal gives every component better.
    factor = 2 ** sum(best.lines > lines for lines in _CORE_DOUBLINGS) if model.flavors > 2 or not removes_lines else 1
    return Setting(model, measure, best.rotation, best.hartree, removes_lines, core_factor=factor)


def _best_sign(model: Model, start: Array | None, *, rotate: bool) -> Outcome:
    """Among the basis `start` and those that make its bath more nearly diagonal."""
    further = basis.candidate_rotations(basis.rotate(model, start)) if rotate else []
    rotations = further if start is None else [without_rounding_noise(start @ w) for w in further]
    diagonalizing = [w for w in rotations if basis.has_diagonal_bath(basis.rotate(model, w))]
    best = _try_basis(model, start)
    for rotation in diagonalizing[:1] or rotations:
        outcome = _try_basis(model, rotation)
        # A diagonal bath also makes the determinants small, so it need only be about as good.
        if outcome.sign > best.sign * (1 / _WORTHWHILE_GAIN if diagonalizing else _WORTHWHILE_GAIN):
            best = outcome
    return best


def _try_basis(model: Model, rotation: Array | None) -> Outcome:
    plan = Plan(Setting(model, None, rotation))
    walker = make_walker(plan.problem, np.random.SFC64(0))
    walker.set_move_table(move_table(plan, {}))
    walker.set_intervals(10, 4)
    steps = max(_MIN_STEPS, int(_MICROSECONDS / step_cost(plan)))
    walker.explore(steps // 2)
    walker.sample(steps)
    sign = walker.totals[TOTALS.index("sign")] / walker.totals[TOTALS.index("count")]
    coupled = max(1, np.count_nonzero(plan.problem.hybridization.determinant_of >= 0))
    lines = walker.totals[TOTALS.index("order")] / walker.totals[TOTALS.index("count")] / coupled
    sums = Assembly(plan, walker.weights, Transformer(plan, walker).finish_block()[None], Undersampling.none(plan))
    flavors = np.arange(model.flavors)
    # With a sign near zero the estimate means nothing; half filling is then as good a guess as any.
    hartree = np.array([sums.mean(plan.fock.operator("{q d+}", (f, f))).real for f in flavors.tolist()])
    if sign < 0.05 or not np.isfinite(hartree).all():
        hartree = 0.5 * np.einsum("ijij->i", plan.model.interaction).real
    hartree = np.diagonal(plan.symmetry.symmetrize(np.diag(hartree)))
    if plan.symmetry.time_reversal is not None:
        hartree = 0.5 * (hartree + hartree[plan.symmetry.time_reversal.flavors])
    if plan.uses_continuous_symmetry:
        alike = flavors_turned_into_each_other(plan.symmetry)
        hartree = alike @ hartree / alike.sum(axis=1)
    rounded = np.array([float(f"{value:.3g}") for value in hartree])
    return Outcome(rotation, float(sign), rounded, float(lines), step_cost(plan))
