"""In detailed balance, each move leads into the worm spaces as often as out of them.

A wrong factor in one move drives a current round through the others. Counts show that long before any table does.
"""

import numpy as np
import pytest
from support.raw_tables import hubbard, kanamori, mixing

from ctqmc.case import read_case
from ctqmc.kernels.constants import MOVES
from ctqmc.kernels.walker import make_walker
from ctqmc.qmc.plan import Plan, Setting
from ctqmc.qmc.tuning import Tuner
from ctqmc.system.parallel import World

GATES = [MOVES.index(move) for move in ("worm", "worm_with_pair", "worm_lines")]


@pytest.mark.parametrize(("source", "steps"), [(hubbard, 600_000), (kanamori, 400_000), (mixing, 200_000)])
def test_no_move_carries_a_current_into_any_space(source, steps):
    parsed = read_case(source(moves={"worm_lines": 2}))
    model = parsed.model()
    plan = Plan(Setting(model, parsed.measure, shift=np.full(model.flavors, 0.7)))
    walker, tuner = make_walker(plan.problem, np.random.SFC64(3)), Tuner(plan, parsed.run)
    for _ in range(4):
        tuner.run_round(walker, World())
    tuner.apply(walker)
    for name, classes in plan.class_ranges.items():
        if not classes:
            continue
        walker.weights[1:] = 1e-12 * tuner.weights[1:]
        walker.weights[classes] = tuner.weights[classes] * tuner.state.shares[0] / tuner.state.shares[classes].sum()
        walker.set_insertion_table(np.array(classes))
        walker.explore(10_000)
        walker.tries[:] = 0
        walker.explore(steps)
        entries, exits = walker.tries[:, GATES, 1]
        assert entries.min() > 100, name
        assert (abs(entries - exits) < 4 * np.sqrt(entries + exits)).all(), name
