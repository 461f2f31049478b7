"""Ladder DΓA for a DMFT result: the checks of its input, its grids, its box and its memory."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..impurity.model_records import model_from_records
from ..impurity.symmetry import Symmetry
from ..postproc import Result
from ..postproc.base.errors import InputError
from ..postproc.base.progress import task
from ..postproc.dga.calculation import Calculation
from ..postproc.dga.correction import CORRECTIONS
from ..postproc.dga.ladders import Problem
from ..postproc.dga.pairing_vertex import frequency_count
from ..postproc.dga.rows import Rows
from ..postproc.dga.solution import LadderDGA
from ..postproc.dga.zone import Zone
from ..postproc.ladder.lattice_bubble import Dispersion
from ..postproc.ladder.matrices import Ladder, half_width_of
from ..postproc.vertex.samples import choose
from ..system.memory import available_memory
from ..system.parallel import World
from . import TightBindingLattice
from .momentum import SMALLEST_HALF_WIDTH, LatticeWarning, lattice_of, require_vertex

# The default box reaches this many times the bandwidth or the interaction. docs/dga.md compares with larger boxes.
BOX_OVER_ENERGY = 1.5
# The default grid has at most these many momenta, for one band and for several: 64 x 64, and 12 x 12 x 12.
USUAL_MOMENTA = 4096, 1728
# The coarser grid then has 4 points a side. With 2 it would hold no function that is odd in k.
SHORTEST_SIDE, MOST_MOMENTA = 6, 1 << 18
# The error from the grid is the difference from one whose sides are about this share of its own.
COARSER = 0.75
# Imaginary parts below this share of the largest entry are rounding, as in the six decimals of wannier90.
NEARLY_REAL = 1e-4


def ladder_dga(
    result: Result,
    correction: str | None = None,
    *,
    grid: int | Sequence[int] | None = None,
    box: int | None = None,
    pairing: bool = True,
    world: World | None = None,
) -> LadderDGA:
    """The ladder dynamical vertex approximation: a self-energy that depends on momentum, from the vertex of DMFT.

        Sigma(k, nu) = Sigma_DMFT(nu) + 1 / beta Sum_w < B(q, nu, w) G(k - q, nu - w) >_q

    B holds the ladders of the density and the magnetic channel; docs/dga.md explains it, and what the errors cover.

    `correction` is "spin", "spin_charge" or "none": the channels whose 1 / chi(q) is shifted to obey a sum rule. The
    default is "spin" for one band, and "none" for several, which allow no other. `grid` is the number of momenta a
    side, or one for each axis, and `box` the number of fermionic frequencies a side in the ladders. For one band,
    pairing=False saves the memory of the pairing vertex. With a `world`, the call is collective.

    Example: the self-energy at the antinode, the corrected peak of chi, and the leading singlet gap.

        dga = ctqmc.ladder_dga(result, "spin", grid=64)
        dga.self_energy((0.5, 0), range(4)).value
        dga.susceptibility((0.5, 0.5), 0, spin="magnetic"), dga.correlation_length()
        dga.pairing("singlet").eigenvalue
    """
    world, samples, orbitals = world or World(), result.samples, result.flavors // 2
    correction = ("spin" if orbitals == 1 else "none") if correction is None else correction
    choose("correction", correction, list(CORRECTIONS))
    if orbitals > 1 and correction != "none":
        raise InputError(f'the lambda correction is for one band, and there are {orbitals}. Take the correction "none"')
    lattice = _checked_lattice(result)
    require_vertex(result, "DΓA")
    energy = max(lattice.bandwidth, abs(result.correlators.interaction).max())
    usual = math.ceil(BOX_OVER_ENERGY * energy * result.beta / (2 * np.pi))
    half_width = half_width_of(box, max(SMALLEST_HALF_WIDTH, usual))
    sides = _sides(lattice, grid)
    fine = Problem(samples, _zone(result, lattice, sides), Rows(samples.rows), half_width)
    Ladder(samples, "ph", fine.pairs, half_width, half_width, "density")  # refuses a matrix that is too large
    pairing = pairing and orbitals == 1
    _check_memory(world, _ladder_bytes(fine), pairing * _pairing_bytes(fine))
    coarse = fine.estimate_on(_zone(result, lattice, tuple(map(_coarser, sides))))

    calculations = []
    with threadpool_limits(limits=1 if world.size > 1 else None):
        for label, problem in ("DΓA", fine), ("error from the grid", coarse):
            with task(label, speaks=world.rank == 0):
                calculations.append(Calculation(problem, correction, world, pairing=pairing))
    found = LadderDGA(result, calculations[0], calculations[1], correction)
    unconverged = ["the DMFT loop of this result did not converge, so DΓA may be off by more than its errors"]
    for message in unconverged * (not result.correlators.records["dmft"]["converged"]) + found.cautions():
        warnings.warn(message, LatticeWarning, stacklevel=2)
    return found


def _checked_lattice(result: Result) -> TightBindingLattice:
    lattice = lattice_of(result, "DΓA")
    if result.sites > 1 or lattice.orbitals > result.flavors // 2:
        raise InputError("DΓA is for a cell of one site without other bands. For any other, use 'ctqmc export adga'")
    if not isinstance(lattice, TightBindingLattice) or lattice.grid.max() == 1:
        raise InputError(
            "DΓA needs H(k) at every momentum. The Bethe lattice has none, nor has an H(k) file without a uniform grid"
        )
    if lattice.spinful or not Symmetry(model_from_records(result.correlators.records["model"])).su2:
        raise InputError(
            "DΓA needs a model that is symmetric under rotations of spin: no field, no spin-orbit coupling, no H(k) "
            'over spin, and for several orbitals an interaction with spin flips, such as type = "kanamori"'
        )
    scale = abs(lattice.hoppings).max()
    parts = lattice.hoppings, result.correlators.levels, result.correlators.interaction
    if any(abs(part.imag).max() > NEARLY_REAL * scale for part in parts):
        raise InputError("DΓA needs real hoppings H(R), real levels and a real interaction, and these are complex")
    return lattice


def _sides(lattice: TightBindingLattice, grid: int | Sequence[int] | None) -> tuple[int, ...]:
    hops = lattice.grid > 1
    if grid is None:
        longest = 2 * math.floor(USUAL_MOMENTA[lattice.orbitals > 1] ** (1 / hops.sum()) / 2 + 1e-9)
        return tuple(np.where(hops, lattice.grid.clip(SHORTEST_SIDE, longest), 1).tolist())
    given = np.array(grid, dtype=object).ravel().tolist()
    if not 1 <= len(given) <= 3 or not all(isinstance(side, int | np.integer) for side in given):
        raise InputError(f"grid is the number of momenta a side, or one whole number for each axis; got {grid!r}")
    sides = [given[0] if one else 1 for one in hops] if len(given) == 1 else [*given, 1][:3]
    if any(side < SHORTEST_SIDE if one else side != 1 for side, one in zip(sides, hops, strict=True)):
        raise InputError(
            f"the grid needs at least {SHORTEST_SIDE} points along the axes with hopping, which are "
            f"{', '.join(np.array(list('xyz'))[hops])}, and 1 along any other; got {grid!r}"
        )
    if (count := math.prod(map(int, sides))) > MOST_MOMENTA:
        raise InputError(f"the grid has {count:,} momenta, and the most is {MOST_MOMENTA:,}")
    return tuple(map(int, sides))


def _coarser(side: int) -> int:
    """Even if the side is, so that both grids hold the corners of the zone or neither does."""
    return side if side == 1 else side - 2 * max(1, round((1 - COARSER) * side / 2))


def _zone(result: Result, lattice: TightBindingLattice, sides: tuple[int, ...]) -> Zone:
    hoppings = lattice.hoppings.real * (abs(lattice.vectors).sum(axis=1) > 0)[:, None, None]
    on_grid = replace(lattice, hoppings=hoppings, grid=np.array(sides), origin=np.zeros(3))
    return Zone(result.samples, Dispersion(on_grid.hamiltonians, on_grid.weights, sides))


def _ladder_bytes(problem: Problem) -> float:
    """At the last bosonic frequency: Y, B, G and Sigma on the stars, F, and copies of one row on the whole grid."""
    half, pairs, rows = problem.half_width, len(problem.pairs), len(problem.rows)
    on_stars = rows * len(problem.zone.momenta) * half * (5 * pairs**2 + 3 * pairs)
    return 16.0 * (on_stars + 2 * rows * (3 * half * pairs) ** 2 + 9 * math.prod(problem.zone.grid) * half * pairs**2)


def _pairing_bytes(problem: Problem) -> float:
    """The ladders of two channels on the stars, two rows of the vertex on the whole grid, and rows of gaps."""
    count, rows, points = frequency_count(problem.half_width) + 1, len(problem.rows), math.prod(problem.zone.grid)
    stars = len(problem.zone.momenta)
    return 16.0 * rows * stars * count**2 + 8.0 * points * count * (6 * count + 8 * rows)


def _check_memory(world: World, ladders: float, pairing: float) -> None:
    ranks = world.ranks_on_this_node()

    def check() -> None:
        if ladders + pairing > (free := available_memory() / ranks):
            raise InputError(
                f"DΓA needs {(ladders + pairing) / 1e9:.1f} GB a rank on this grid, and {free / 1e9:.1f} GB are free. "
                "Take a smaller grid or box, or fewer ranks a node"
                + bool(pairing)
                * f". Leaving out the pairing saves {pairing / 1e9:.1f} GB"
            )

    world.on_root(check)
