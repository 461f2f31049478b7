"""Everything about a sampling problem that is settled before the first step."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..impurity.continuous_symmetry import mean_over_rotations
from ..impurity.interaction import PAULI
from ..impurity.model import Model
from ..impurity.options import Measure
from ..impurity.symmetry import Symmetry, without_rounding_noise
from ..kernels.problem import Hybridization, Problem
from ..postproc.base.arrays import Array, Component
from ..postproc.data.spaces import SPACES, Operator, Space
from ..postproc.data.tables import Box, ComponentMap
from . import basis
from .boxes import boxes, widened
from .hybridization import coupling_strengths, tabulate
from .local_space import Eigenbasis, FockSpace
from .orbits import SampledClass, SpacePlan
from .removal_plan import RemovalPlan
from .swaps import for_stretches, involutions, keeps_bath
from .worm_classes import describe_worms

if TYPE_CHECKING:
    from scipy import sparse

SAMPLE_CAPACITY = 1 << 19  # 20 MB, and enough that spreading the samples takes longer than the FFT of a usual cube
# Grid points per frequency of the histograms. The Taylor series then errs by 4e-6 of the value at the last one.
_POINTS_PER_FREQUENCY = 4
# Up to this size, traces cover whole blocks. Past it, the chain samples single states. Whole blocks cost their
# size cubed but allow time integrals: that suits a t2g shell, whose blocks reach 3, or 5 with spin-orbit coupling.
MAX_SMALL_BLOCK = 5


@dataclass(frozen=True, eq=False)
class Setting:
    """A model, what to measure of it, and the choices that only change the noise."""

    model: Model
    measure: Measure | None  # None: only the partition function
    rotation: Array | None = None  # see basis.py
    shift: Array | None = None  # [flavor of the sampling basis]: q = [d, H_int] - shift d
    removes_lines: bool = False  # for the three- and four-leg functions, where the improved estimators are used
    # A run that began so goes on so: whole blocks only up to 4 states, and <n_i n_j> only for those, unrotated.
    has_old_layout: bool = False
    core_factor: int = 1  # on the fermionic side of the plain four-leg box, beside the improved one
    counts_in_any_basis: bool = True  # <n_i n_j> with large blocks in the user's basis, which older runs lack

    @property
    def is_newly_rotated(self) -> bool:
        """Only then are those limits wider, so that checkpoints in the user's basis keep their layout."""
        return self.rotation is not None and not self.has_old_layout

    @property
    def max_small_block(self) -> int:
        return MAX_SMALL_BLOCK if self.is_newly_rotated else min(MAX_SMALL_BLOCK, 4)


class Plan:
    def __init__(self, setting: Setting, like: Plan | None = None) -> None:
        """A plan `like` this one, in all but the values of the levels and the bath, lends what it has found."""
        self.setting = setting
        self.model = basis.rotate(setting.model, setting.rotation)
        self.shift = np.zeros(self.model.flavors) if setting.shift is None else setting.shift
        measure = setting.measure
        self.symmetry = Symmetry(self.model, not measure or measure.symmetry, as_in_old_layout=setting.has_old_layout)
        self.fock: FockSpace = FockSpace(self.model, self.shift, like.fock if like else None)
        self.wanted = None
        if measure and measure.components is not None:
            self.wanted = self._wanted_for(measure.components)
        self.component_maps: dict[int, tuple[ComponentMap, list[Component]]] = (
            like.component_maps if like else {2: self.symmetry.component_map(2)}
        )
        self.spaces: dict[str, SpacePlan] = like.spaces if like else {}
        self.removal: RemovalPlan | None = like.removal if like else None
        for name, box in (boxes(measure, setting.core_factor) if measure and not like else {}).items():
            space = SPACES[name]
            if space.legs not in self.component_maps:
                self.component_maps[space.legs] = self.symmetry.component_map(space.legs, self.wanted)
            self.spaces[name] = SpacePlan(space, box, self.symmetry, *self.component_maps[space.legs], self._is_sampled)
        if measure and not like and setting.removes_lines and measure.estimators == "improved":
            self._add_removal(widened(measure))
        # Worm class c is classes[c - 1].
        self.classes: list[tuple[SpacePlan, SampledClass]] = [(s, c) for s in self.spaces.values() for c in s.classes]
        counts = np.cumsum([1, *(len(space.classes) for space in self.spaces.values())])
        self.class_ranges = {
            name: range(*bounds) for name, bounds in zip(self.spaces, itertools.pairwise(counts), strict=True)
        }

    def _wanted_for(self, components: Iterable[Component]) -> Array:
        if self.setting.rotation is None or self.setting.has_old_layout:
            return self.users_symmetry.closure(components)
        return self.symmetry.closure(basis.components_within(components, self.setting.rotation))

    def _add_removal(self, measure: Measure) -> None:
        determinant_of = self._hybridization.determinant_of
        # No worm of removal changes the blocks: it has only the operators of the hybridization, and occupations.
        blocks = Eigenbasis(self.fock, list(self._list_operators())).dimensions
        three_leg = measure.three_leg if blocks.max() <= self.setting.max_small_block else None
        if determinant_of.max() < 0 or not (three_leg or measure.four_leg):
            return
        self.removal = RemovalPlan(self.model, determinant_of, three_leg, measure.four_leg)
        for space in SPACES.values():
            if space.by_removal and (box := self.removal.boxes.get(space.function)):
                wanted = self.removal.reachable(space.function)
                if space.legs == 4 and self.wanted is not None:
                    wanted = wanted & self.wanted
                # Equal spins are measured as they are: their noise then cancels that of opposite spins in the density.
                component_map, stored = self.symmetry.component_map(space.legs, wanted, use_su2=False)
                self.spaces[space.name] = SpacePlan(space, box, self.symmetry, component_map, stored, self._is_sampled)

    @cached_property
    def users_symmetry(self) -> Symmetry:
        """Only the charges of the user's flavors."""
        return Symmetry(self.setting.model, enabled=False)

    @property
    def uses_continuous_symmetry(self) -> bool:
        """Where blocks are small in the user's basis, permutations do as much."""
        return self.symmetry.enabled and (self.setting.rotation is not None or self.has_large_blocks)

    @cached_property
    def mean_over_rotations(self) -> Array | None:
        return mean_over_rotations(self.symmetry, self.shift) if self.uses_continuous_symmetry else None

    @cached_property
    def _hybridization(self) -> Hybridization:
        return tabulate(self.model)

    def _is_sampled(self, space: Space, component: Component) -> bool:
        if len(space.slots) == 1 and component[0] == component[1]:
            return False  # it follows from the density matrix
        return all(self.fock.operator(*operator).nnz for operator in space.operators(component))

    @cached_property
    def _operators(self) -> dict[Operator, int]:
        return self._list_operators()

    def _list_operators(self) -> dict[Operator, int]:
        hybridized = [(kind, (flavor,)) for kind in ("d", "d+") for flavor in range(self.model.flavors)]
        numbers = [("d+ d", (flavor, flavor)) for flavor in range(self.model.flavors)]
        worms = [o for plan in self.spaces.values() for c in plan.classes for o in plan.space.operators(c.component)]
        return {operator: index for index, operator in enumerate(dict.fromkeys([*hybridized, *numbers, *worms]))}

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis(self.fock, list(self._operators))

    @cached_property
    def flavor_pairs(self) -> Array:
        """[i, j]: a number from 0 that the pairs of occupations which symmetry makes equal share."""
        flavors = self.model.flavors
        images = [flavors * r.flavors[:, None] + r.flavors for r in self.symmetry.relabelings]
        return np.unique(np.min(images, axis=0), return_inverse=True)[1].reshape(flavors, flavors)

    @cached_property
    def segment_box(self) -> Box | None:
        """The box of <n_i n_j> in the partition-function space, where that is measured."""
        setting = self.setting
        if setting.rotation is not None and setting.has_old_layout:
            return None
        if setting.rotation is None and self.has_large_blocks and not setting.counts_in_any_basis:
            return None
        space = self.spaces.get("two_leg_ph_q") or self.spaces.get("two_leg_ph")
        return space.box if space else None

    @property
    def _segment_rows(self) -> Array:
        return self.flavor_pairs if self.segment_box else np.full_like(self.flavor_pairs, -1)

    @cached_property
    def covered_by_segments(self) -> Array:
        """[class]: whether <n_i n_j> in the partition-function space gives its values too."""
        covered = np.zeros(len(self.classes) + 1, dtype=bool)
        if self.segment_box is None:
            return covered
        flavors = np.arange(self.model.flavors)
        # With SU(2), the flip of a spin is as good as an occupation.
        group = flavors // 2 if self.symmetry.su2 else flavors
        plain = group[:, None] == group
        with_q = plain & ~np.einsum("ipjr,pr->ij", without_rounding_noise(self.model.interaction) != 0, ~plain)
        for index, (plan, sampled) in enumerate(self.classes, 1):
            if (known := {"two_leg_ph": plain, "two_leg_ph_q": with_q}.get(plan.space.name)) is not None:
                covered[index] = known[sampled.component[:2]] and known[sampled.component[2:]]
        return covered

    @cached_property
    def covered_by_removal(self) -> Array:
        """[class]: whether line removal gives its values too. For a space with q, that must be on its whole box."""
        covered = np.zeros(len(self.classes) + 1, dtype=bool)
        for removed in (plan for plan in self.spaces.values() if plan.space.by_removal and plan.space.legs == 4):
            known = self.symmetry.with_spin_flips(removed.component_map).known
            for index, (plan, sampled) in enumerate(self.classes, 1):
                is_rival = plan.space.twin == removed.space.twin and plan.box.within(removed.box) == plan.box
                if plan is not removed and (plan.space.slots == removed.space.slots or is_rival):
                    covered[index] = known[sampled.component]
        return covered

    @cached_property
    def spin_flips(self) -> Array:
        """[class]: how many of its two pairs of legs flip a spin, if its bilinear does and only worms can measure that.

        It is 0 but for the plain two- and three-leg functions of the ph channel, in a run with line removal.
        """
        counts = np.zeros(len(self.classes) + 1, dtype=int)
        if self.symmetry.su2 or not self.removal:
            return counts
        flavors, rotation = self.model.flavors, self.setting.rotation
        spins = np.kron(np.eye(flavors // 2), PAULI)
        spins = spins if rotation is None else rotation.conj().T @ spins @ rotation
        flips = without_rounding_noise(abs(spins).sum(axis=0) * (1 - np.eye(flavors))) > 0
        for index, (plan, sampled) in enumerate(self.classes, 1):
            if plan.space.name in ("two_leg_ph", "three_leg_ph") and flips[sampled.component[2:]]:
                counts[index] = 1 + flips[sampled.component[:2]]
        return counts

    @cached_property
    def largest_volumes(self) -> Array:
        """[class]: its integral over all times, if each operator had its norm throughout."""
        volumes = [1.0]
        for space, sampled in self.classes:
            norms = [abs(self.fock.operator(*o)).sum(axis=0).max() for o in space.space.operators(sampled.component)]
            volumes.append(np.prod(self.model.beta * np.array(norms)))
        return np.array(volumes)

    @property
    def plateau_volumes(self) -> Array:
        """[class]: the most that a worm between two sectors can have, which is when each has half of the weight."""
        return self.largest_volumes / 4

    @cached_property
    def rotated_maps(self) -> dict[str, ComponentMap | None]:
        """Of the tables in the user's basis, as `Assembly` has filled them in."""
        return {}

    @cached_property
    def number_products(self) -> dict[tuple[int, int], sparse.coo_array[Any, tuple[int, int]]]:
        """n_i n_j of the user's flavors, as lists of entries."""
        numbers = [d.conj().T @ d for d in basis.user_annihilators(self.fock, self.setting.rotation)]
        return {(i, j): (one @ other).tocoo() for i, one in enumerate(numbers) for j, other in enumerate(numbers)}

    @property
    def has_bath(self) -> bool:
        return bool(self.problem.hybridization.determinant_of.max() >= 0)

    @cached_property
    def problem(self) -> Problem:
        green = self.spaces["green"].box.fermionic if self.spaces else 1
        hybridization, swaps = self._hybridization, involutions(self.model.flavors)
        worms = describe_worms(
            self.spaces,
            self._operators,
            self.symmetry,
            self.integrates,
            self._segment_rows,
            hybridization.determinant_of,
            has_many_lines=self.setting.removes_lines,
            has_single_states=bool(self.eigenbasis.dimensions.max() == 1),
        )
        return Problem(
            beta=self.model.beta,
            local=self.eigenbasis.space,
            hybridization=hybridization,
            worms=worms,
            swaps=swaps,
            swap_keeps_bath=np.array([keeps_bath(swap, hybridization) for swap in swaps]),
            stretch_swaps=for_stretches(swaps),
            short_time=self._short_time(),
            samples_states=self.has_large_blocks,
            green_bins=_grid_points(green),
            segment_bins=_grid_points(self.segment_box.bosonic if self.segment_box else 1),
            segment_frequencies=self.segment_box.bosonic + 1 if self.segment_box else 1,
            sample_capacity=SAMPLE_CAPACITY * (4 if self.largest_cube > SAMPLE_CAPACITY else 1),
            removal=self.removal.for_walker if self.removal else None,
        )

    def integrates(self, name: str) -> bool:
        """Whether a space integrates over the time of its last slot."""
        space = SPACES[name]
        return len(space.slots) in (2, 3) and name != "green" and not space.by_removal

    @property
    def has_two_particle_spaces(self) -> bool:
        return 4 in self.component_maps

    @property
    def has_large_blocks(self) -> bool:
        return bool(self.eigenbasis.dimensions.max() > self.setting.max_small_block)

    @property
    def largest_cube(self) -> int:
        return max((int(np.prod(space.cube_shape)) for space in self.spaces.values()), default=1)

    def _short_time(self) -> float:
        """Half the lifetime of a typical excitation: of adding or removing an electron, bath included."""
        energies = self.eigenbasis.energies - self.eigenbasis.energies.min()
        vectors = self.eigenbasis.vectors
        boltzmann = np.exp(-self.model.beta * energies)
        total = 0.0
        for flavor in range(self.model.flavors):
            d = (vectors.conj().T @ self.fock.operator("d", (flavor,)) @ vectors).tocoo()
            weights = np.abs(d.data) ** 2 * (boltzmann[d.row] + boltzmann[d.col]) / boltzmann.sum()
            total += weights @ np.abs(energies[d.row] - energies[d.col])
        energy = total / self.model.flavors + coupling_strengths(self.model).mean()
        # Rounded, so that the last digits of an eigenvalue do not steer the chain.
        return float(f"{0.5 / max(energy, 1 / self.model.beta):.2g}")


def _grid_points(frequencies: int) -> int:
    return 1 << (_POINTS_PER_FREQUENCY * max(frequencies, 1) - 1).bit_length()
