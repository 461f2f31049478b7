"""The survey of sectors: the states of impurity and bath together between which local moves do not cross.

A walk starts from each low block of the impurity. Walks that end up alike have met. The others are compared by their
energies, which at low temperature are their weights. The seed is fixed, so all runs of one model find the same.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..kernels.constants import STATE_HEADER
from ..kernels.problem import Rung
from ..kernels.walker import make_walker
from ..postproc.base.arrays import Array
from . import rungs
from .hybridization import coupling_strengths
from .moves import step_microseconds, wormless_moves
from .plan import Plan

T = TypeVar("T")
# Work that can be put aside between its parts. It yields the rough microseconds of each.
Work: TypeAlias = Generator[float, None, T]

NEGLIGIBLE = 16.0  # beta times the energy above the lowest sector: a weight of 1e-7
# With no more lines than this, whatever the state, the walker often has none, and then draws its state afresh.
_FEW_LINES = 6
# A bath has a gap if Delta(tau) falls below both: the first over beta^2, past which lines of any length are common, and
# the second times its weight, which a level at 7 / beta does.
_COMMON_LINES, _GAP_DEPTH = 10.0, 0.03
# A wide metallic band comes near both. But its Delta falls only to 0.71 of that at beta / 4, and is given more room.
_METALLIC, _WEAK_METAL = 0.6, 0.3
_RARE = 3.0  # beta times the energy above the lowest sector
_MOST_STARTS, _FEWEST_STARTS = 48, 4
_PINNING = (1.0, 0.6, 0.3, 0.1)  # of the shift that makes a block the lowest, in turn, while its lines grow
_FIRST_SWEEPS, _BATCHES = 24, 8
# Steps without a change of order, over the flavors squared, after which no line is to come. One pair of flavors may be
# all that can take one.
_PATIENCE = 30
_SWEEPS_PER_LINE = 8  # of a second look, which gives beta E to about 0.6
# For all first looks and for each second one. Past them the survey looks at less, and its errors say so.
_FIRST_MICROSECONDS, _SECOND_MICROSECONDS = 2e6, 0.5e6
# Pinning can force lines on a bath of few levels whose determinant is zero, but for rounding. The energy then jumps by
# hundreds of times the root of the order, and not by about twice that. Such a walk gets a second look, and no third.
_ROUNDING_JUMPS, _UNKNOWN = 20, 1e9
_ALIKE = 0.15  # the largest difference of two traits in one sector
_SAME_TIMES = 0.1  # the same for a bin against the mean of all, which lies between the sectors
_FROZEN = 0.1  # what the squares of the times gain from an uneven division; 0.5 for a spin that never turns
_CHARGE_TRAIT = 0.3  # for each electron, so that half of one tells sectors apart
_DEGENERATE = 1e-8  # two energies, far above their rounding
_ENERGY, _CHARGE, _PINNED = 1, 2, 3  # rungs


def sweep(order: float) -> int:
    """About the steps in which the order forgets its past."""
    return int(10 * (order + 2))


@dataclass(frozen=True, eq=False)
class Sector:
    configuration: Array
    order: float
    energy: float  # times beta
    energy_error: float
    # For each kind of block the time in it; then the squares of the times, which see a frozen moment; then the charge.
    traits: Array
    trait_errors: Array


class Survey:
    def __init__(self, plan: Plan) -> None:
        self._plan, problem = plan, plan.problem
        self._grounds, self.kind_of = _ground_energies(plan), _kinds(plan)
        self._strengths = coupling_strengths(plan.model)
        beta = plan.model.beta
        delta = np.abs(np.diagonal(plan.model.bath.delta_tau(np.linspace(0, beta, 9)), axis1=1, axis2=2))
        limits = np.minimum(_COMMON_LINES / beta**2, _GAP_DEPTH * self._strengths**2)
        limits *= np.where(delta.min(axis=0) > _METALLIC * np.sqrt(delta[2] * delta[6]), _WEAK_METAL, 1.0)
        self.has_gap = bool((delta.min(axis=0) <= limits).any())  # a flavor without a bath has one too
        self.walker = make_walker(problem, np.random.SFC64(0))
        self._local_moves = moves = wormless_moves(plan, swaps=0.0)
        self._probes = [rungs.energy_probe(problem, moves), rungs.charge_probe(problem, moves)]

    @property
    def level_of_kind(self) -> Array:
        """A number that the kinds share over which the multiplet of any ground state is spread."""
        local = self._plan.problem.local
        charges = np.rint(local.occupations.sum(axis=1))
        block_of = np.repeat(np.arange(len(charges)), local.dimensions)
        is_member = abs(local.energies - local.energies.min() - self._grounds[:, None]) < _DEGENERATE
        blocks, states = np.nonzero(is_member & (charges[:, None] == charges[block_of]))
        links = np.zeros((self.kind_of.max() + 1,) * 2, dtype=bool)
        links[self.kind_of[blocks], self.kind_of[block_of[states]]] = True
        return np.asarray(connected_components(links, directed=False)[1])

    @staticmethod
    def is_needed(plan: Plan) -> bool:
        return bool(plan.model.beta * coupling_strengths(plan.model).sum() / 2 > _FEW_LINES)

    def competing_sectors(self) -> Work[list[Sector]]:
        """The lowest first. There is at least that one."""
        found: list[Sector] = []
        spent = 0.0
        self._allow_swaps(False)
        for block in self._starts():
            if len(found) >= _FEWEST_STARTS and spent > _FIRST_MICROSECONDS:
                break
            steps = self._grow_lines(block)
            found.append(self._look(_FIRST_SWEEPS))
            cost = self._sweep_cost(found[-1]) * (_FIRST_SWEEPS + steps / sweep(found[-1].order))
            spent += cost
            yield cost
        if len(found := _competing(found, np.hypot)) == 1:
            return found
        for index, (sector, excess) in enumerate([(sector, sector.energy - found[0].energy) for sector in found]):
            self._allow_swaps(excess < _RARE)
            wanted = min(_SWEEPS_PER_LINE * max(sector.order, 40), _SECOND_MICROSECONDS / self._sweep_cost(sector))
            sweeps = int(max(wanted, 4 * _FIRST_SWEEPS))
            self.walker.restore(sector.configuration)
            found[index] = self._look(sweeps)
            yield sweeps * self._sweep_cost(sector)
        return _competing([sector for sector in found if sector.energy < _UNKNOWN] or found, np.minimum)

    def is_degenerate(self, sector: Sector) -> bool:
        """Whether it keeps to one of several equal blocks, as a frozen spin does, or in a gap of equal states."""
        counts, local = np.bincount(self.kind_of), self._plan.problem.local
        times, squares = sector.traits[:-1].reshape(2, -1)
        block = int(np.argmax(self.kind_of == times.argmax()))
        energies = local.energies[local.dimensions[:block].sum() :][: local.dimensions[block]]
        has_equal_states = np.count_nonzero(self._plan.model.beta * (energies - energies.min()) < NEGLIGIBLE) > 1
        return bool((squares - times**2 / counts).sum() > _FROZEN or (self.has_gap and has_equal_states))

    def _allow_swaps(self, allowed: bool) -> None:
        """Swaps are seldom tried: a rare sector that only they lead to would be met too seldom for an error bar."""
        self.walker.set_move_table(np.array([wormless_moves(self._plan) if allowed else self._local_moves] * 2))

    def _sweep_cost(self, sector: Sector) -> float:
        return sweep(sector.order) * step_microseconds(self._plan, 2 * sector.order)

    def _starts(self) -> list[int]:
        """A block of each kind. A gap can bind any of them; without one, only those that the bath can make lowest."""
        model = self._plan.model
        blocks = np.unique(self.kind_of, return_index=True)[1]
        blocks = blocks[np.argsort(self._grounds[blocks], kind="stable")][:_MOST_STARTS]
        reach = np.inf if self.has_gap else self._strengths.max() + NEGLIGIBLE / model.beta
        return [int(block) for block in blocks if self._grounds[block] <= reach]

    def _grow_lines(self, block: int) -> int:
        """A block that is high in the atom may be low with its lines, and would decay before it had them.

        Returns the steps that this took.
        """
        problem, walker = self._plan.problem, self.walker
        shifts = (np.arange(len(self._grounds)) != block) * (self._grounds[block] + self._strengths.max())
        pinned = Rung(problem.beta, problem.hybridization.tables, shifts, self._local_moves)
        walker.set_rungs([*self._probes, *(replace(pinned, block_shifts=part * shifts) for part in _PINNING)])
        state, steps = np.array([0, block, 0, 1, 1, 1]), 0
        for rung in (*range(_PINNED, _PINNED + len(_PINNING)), 0):
            walker.restore(np.append(-2 * rung, state[1:]))
            steps += self._settle_order()
            state = walker.state()
        return steps

    def _settle_order(self) -> int:
        """Walk until lines are lost as well as gained. Where few insertions succeed, that takes many sweeps."""
        order, falls, steps, idle = _order(self.walker.state()), 0.0, 0, 0
        while falls < order / 2 + 2 and idle < _PATIENCE * self._plan.model.flavors**2:
            self.walker.explore(stride := sweep(order) // 2)
            last, order = order, _order(self.walker.state())
            falls += max(last - order, 0)
            steps, idle = steps + stride, (idle + stride) * (order == last)
        return steps

    def _look(self, sweeps: int) -> Sector:
        walker, charges, rows, orders = self.walker, self._plan.problem.local.occupations.sum(axis=1), [], []
        for _ in range(_BATCHES):
            orders.append(_order(walker.state()))
            for _ in range(2 * sweeps // _BATCHES):
                walker.explore(sweep(orders[-1]) // 2)
                times = walker.block_times()
                charge = times @ charges + walker.log_ratio_on_rung(_CHARGE) / rungs.PROBE
                rows.append([walker.log_ratio_on_rung(_ENERGY) / rungs.PROBE, _CHARGE_TRAIT * charge, *times])
        energies, charge, times = np.split(np.array(rows), [1, 2], axis=1)
        members = self.kind_of[:, None] == np.arange(self.kind_of.max() + 1)
        samples = np.hstack([energies, times @ members, times**2 @ members, charge])
        # A determinant that all but vanishes has a derivative without bound.
        samples = np.clip(samples, *np.quantile(samples, [0.005, 0.995], axis=0, method="nearest"))
        is_finite, samples = np.isfinite(samples).all(), np.nan_to_num(samples, posinf=0, neginf=0)
        batches = samples.reshape(_BATCHES, -1, samples.shape[1]).mean(axis=1)
        means, errors = batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
        if not is_finite or np.abs(np.diff(samples[:, 0])).mean() > _ROUNDING_JUMPS * np.sqrt(np.mean(orders) + 2):
            means[0] = errors[0] = _UNKNOWN
        return Sector(walker.state(), float(np.mean(orders)), means[0], errors[0], means[1:], errors[1:])


def _order(state: Array) -> float:
    return (len(state) - STATE_HEADER) / 6


def _ground_energies(plan: Plan) -> Array:
    local = plan.problem.local
    return np.asarray(local.energies[np.cumsum(local.dimensions) - local.dimensions] - local.energies.min())


def _kinds(plan: Plan) -> Array:
    """[block]: a number that the blocks which symmetry makes equal share."""
    occupations = plan.problem.local.occupations.round(6)
    keys = [
        (round(energy, 9), min(tuple(row[image.flavors]) for image in plan.symmetry.relabelings))
        for energy, row in zip(_ground_energies(plan).tolist(), occupations, strict=True)
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys])


def shows_one_sector(plan: Plan, density_matrices: Array, round_trips: int) -> bool:
    """Whether all bins, as [bin, entry], have spent their time in the kinds of block alike."""
    rows, columns = plan.eigenbasis.entries_in_blocks()
    kinds = np.repeat(_kinds(plan), plan.eigenbasis.dimensions)
    times = density_matrices[:, rows == columns].real @ (kinds[:, None] == np.arange(kinds.max() + 1))
    traces = times.sum(axis=1)
    deviations = abs(times - np.outer(traces, times.sum(axis=0) / traces.sum()))
    # The more trips a bin holds, the less it is changed by one that ends in another sector.
    limit = _SAME_TIMES * min(1, len(times) / round_trips)
    # A bin of a few measurements is noisy, and counts for less.
    return bool((deviations.max(axis=1) < limit * np.maximum(abs(traces), abs(traces).mean())).all())


def _competing(sectors: list[Sector], joint_error: np.ufunc) -> list[Sector]:
    """One of each set that is alike, unless it is surely far above the lowest.

    Errors grow where a walk has crossed. One crossing in a short look shows that two sectors are none; in a long look
    both walks must show it.
    """
    kept: list[Sector] = []
    for sector in sorted(sectors, key=lambda sector: sector.energy + 2 * sector.energy_error):
        is_new = all(
            (abs(sector.traits - old.traits) > _ALIKE + 2 * joint_error(sector.trait_errors, old.trait_errors)).any()
            for old in kept
        )
        if is_new and (not kept or least_excess(sector, kept[0], 4.0) < NEGLIGIBLE):
            kept.append(sector)
    return sorted(kept, key=lambda sector: sector.energy)


def least_excess(sector: Sector, lowest: Sector, sigmas: float) -> float:
    return float(sector.energy - lowest.energy - sigmas * np.hypot(sector.energy_error, lowest.energy_error))
