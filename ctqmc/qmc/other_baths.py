"""The problems of a plan with other baths and another mu. Blocks, eigenstates and worm classes stay as they are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..impurity.model import Model
from ..kernels.problem import Problem
from . import basis
from .hybridization import tabulate
from .plan import Plan
from .swaps import keeps_bath

_KEPT_BYTES = 2e6  # tables up to this size are kept for the next turn of their bin, which takes 64 MB at most


class OtherBaths:
    def __init__(self, plan: Plan, models: dict[int, Model]) -> None:
        """`models` are by bin. They must have the symmetry of the plan's."""
        self._plan, self.models = plan, models
        self._kept: dict[int, Problem] = {}

    def problem(self, index: int) -> Problem:
        if index not in self.models:
            return self._plan.problem
        problem = self._kept.get(index) or self._problem_of(self.models[index])
        if problem.hybridization.tables.nbytes < _KEPT_BYTES:
            self._kept[index] = problem
        return problem

    def _problem_of(self, model: Model) -> Problem:
        own, setting = self._plan.problem, self._plan.setting
        hybridization = tabulate(basis.rotate(model, setting.rotation), own.hybridization.tables.shape[1])
        hybridization = replace(hybridization, determinant_of=own.hybridization.determinant_of)
        electrons = np.repeat(np.rint(own.local.occupations.sum(axis=1)), own.local.dimensions)
        energies = own.local.energies + (model.levels - setting.model.levels)[0, 0].real * electrons
        return replace(
            own,
            local=replace(own.local, energies=energies),
            hybridization=hybridization,
            swap_keeps_bath=np.array([keeps_bath(swap, hybridization) for swap in own.swaps]),
        )
