"""The lattice susceptibility of a DMFT result: its lattice is handed to post-processing, and the work to the ranks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..impurity.interaction import with_spin
from ..impurity.model_records import model_from_records
from ..impurity.symmetry import Symmetry
from ..postproc import Estimate, Result
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError, NotMeasuredError
from ..postproc.base.progress import progress, task
from ..postproc.data.cell import Cell, block_diagonal, rotated
from ..postproc.data.correlators import tables_of
from ..postproc.data.spaces import Function
from ..postproc.ladder.lattice_bubble import Dispersion, as_momenta
from ..postproc.ladder.lattice_susceptibility import LatticeLadder, Response
from ..postproc.ladder.matrices import MAX_SIZE, half_width_of
from ..postproc.ladder.point_group import distinct_momenta
from ..postproc.vertex.samples import SPINS, as_indices, checked_component, choose
from ..system.parallel import World
from . import BetheLattice, Lattice, TightBindingLattice, lattice_from_records
from .crystal import arranged, flavors_of, padded
from .moments import moment_matrix

SMALLEST_HALF_WIDTH = 16
# The default window reaches this many bandwidths. It then misses about 1e-4 over the bandwidth.
WINDOW_OVER_BANDWIDTH = 4.0
MAX_VALUES = 1 << 26


class LatticeWarning(UserWarning):
    """The DMFT solution is not converged, or is unstable against order, or the grid of momenta is too coarse."""


def lattice_of(result: Result, purpose: str = "chi(q)") -> Lattice:
    records = result.correlators.records
    if "dmft" not in records:
        raise InputError(f"this result has no lattice. {purpose} needs the result of a case with a [lattice] table")
    return lattice_from_records(records["dmft"]["lattice"])


def cell_of(result: Result) -> Cell:
    """That of one plain site has no levels: the impurity's stand for them."""
    return result.correlators.cell or Cell.of_one_site(np.zeros((result.flavors,) * 2))


def lattice_susceptibility(
    result: Result,
    q: ArrayLike,
    m: ArrayLike = 0,
    *,
    spin: str | None = "magnetic",
    component: Sequence[int] | None = None,
    moment: str | None = None,
    axis: str | None = None,
    box: int | None = None,
    world: World | None = None,
) -> Estimate:
    """chi(q, w_m) of a DMFT result: how the lattice responds to a field of momentum q and bosonic frequency w_m.

        chi_ijkl(q, w) = Sum_R exp(-2 pi i q.R) Int dt exp(i w t) <T d_i(R, t) d+_j(R, t) d_k(0, 0) d+_l(0, 0)>

    less its disconnected part. It is the ladder chi_local + L (1 + Y F)^-1 Y R of the impurity's vertex F and the
    non-local bubble Y; docs/lattice-susceptibility.md explains it, and what the error covers.

    q has up to three fractions of the reciprocal vectors on its last axis. The answer has the shape of m, followed by
    that of q without its last axis. `spin` is "density" or "magnetic", and `component` four orbitals; without it, the
    result is the sum of chi_aabb, half the response of the whole cell. With spin=None, `component` is four flavors.
    `moment` is "spin", "orbital" or "total", for M = 2 S, L or L + 2 S, and `axis` is "x", "y" or "z". With either, the
    result is half the response of M along that axis; the magnetic channel is that of the spin along z.
    In a cell the orbitals are all bands of H(k), and R gains the difference of their positions, where those are given.
    `box` is the number of fermionic frequencies a side in the ladder. With a `world`, the call is collective.

    Example: the static magnetic response from the centre of the zone to its corner. Ask for all momenta in one call,
    because they share most of the work.

        q = np.linspace((0, 0), (0.5, 0.5), 21)
        chi = ctqmc.lattice_susceptibility(result, q, spin="magnetic")
        chi.value, chi.error    # 21 each
    """
    if spin is not None:
        choose("spin", spin, SPINS)
    size = lattice_of(result).orbitals * (2 if spin is None else 1)
    if moment is not None or axis is not None:
        if spin != "magnetic" or component is not None:
            raise InputError("moment and axis choose a magnetic response of the whole cell: give no spin or component")
        probes, spin = moment_probes(result, [(moment or "spin", axis or "z")]), None
    elif component is not None:
        i, j, k, l = checked_component(component, 4, size, spin)
        probes = np.zeros((2, size, size))
        probes[[0, 1], [i, l], [j, k]] = 1
    elif spin is None:
        raise InputError('give a component of four flavors, or spin="density" or "magnetic"')
    else:
        probes = np.eye(size)[None]
    value, error = between_probes(result, q, m, spin, probes, box, world or World())
    return Estimate(value[..., 0, -1], lambda: error[..., 0, -1])


def moment_probes(result: Result, moments: Sequence[tuple[str, str]]) -> Array:
    """For `between_probes`, from pairs of a moment and an axis."""
    cell, names = cell_of(result.whole), result.correlators.records.get("orbital_names", "")
    return np.array([moment_matrix(moment, axis, cell, names).T / np.sqrt(2) for moment, axis in moments])


def between_probes(
    result: Result, q: ArrayLike, m: ArrayLike, spin: str | None, probes: Array, box: int | None, world: World
) -> tuple[Array, Array]:
    """Values and errors as [*m, *q, probe, probe]. The probes are matrices over orbitals, or flavors for spin=None."""
    result, momenta, transfers = result.whole, as_momenta(q), as_indices(m)
    points = momenta.reshape(-1, 3)
    shape = (transfers.size, len(points), len(probes), len(probes))
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{math.prod(shape):,} values of chi(q) are asked for, and the most is {MAX_VALUES:,}")
    ladder = _ladder(result, probes, spin)
    ladder.dispersion.check(points)
    require_vertex(result, "chi(q)")
    if abs(transfers).max(initial=0) > (most := result.samples.kernels["ph"].k1_box.bosonic):
        raise NotMeasuredError(f"chi(q) needs two_leg at its own frequency, and that was measured up to m = {most}")
    half_width = half_width_of(box, _usual_half_width(result, ladder, transfers))

    chosen = equal = np.arange(len(points))
    if result.correlators.cell is None:
        chosen, equal = distinct_momenta(result.samples.sampled, ladder.dispersion, ladder.probes, points)
    distinct = points[chosen]

    tasks = []
    for place, transfer in enumerate(transfers.ravel().tolist()):
        # Frequencies go to different ranks; momenta are split too if that leaves ranks idle, or for memory.
        for_ranks = math.ceil(len(distinct) / math.ceil(world.size / transfers.size))
        step = max(1, min(ladder.momenta_at_once(distinct, transfer, half_width), for_ranks))
        tasks += [(place, transfer, slice(start, start + step)) for start in range(0, len(distinct), step)]
    shape = (transfers.size, len(distinct), *shape[2:])
    value, error, unstable = np.zeros(shape, dtype=complex), np.zeros(shape), np.zeros(len(distinct))

    def work() -> None:
        for place, transfer, chunk in progress(tasks[world.rank :: world.size], "parts"):
            response: Response = ladder.response(distinct[chunk], transfer, half_width)
            value[place, chunk], error[place, chunk] = response.value, response.error
            unstable[chunk] += response.unstable

    with threadpool_limits(limits=1 if world.size > 1 else None), task("chi(q)", speaks=world.rank == 0):
        _on_every_rank(world, work)
    for array in (value, error, unstable):
        world.sum(array)
    value, error, unstable = world.broadcast((value, error, unstable))
    _warn(result, spin, points[unstable[equal] > 0])
    final = (*transfers.shape, *momenta.shape[:-1], *shape[2:])
    return value[:, equal].reshape(final), error[:, equal].reshape(final)


def require_vertex(result: Result, purpose: str) -> None:
    needed = ((Function.TWO_LEG, "ph"), (Function.THREE_LEG, "ph"), (Function.FOUR_LEG, None))
    if missing := [
        function.key for function, channel in needed if not tables_of(result.samples.tables, function, channel)
    ]:
        raise NotMeasuredError(f"{purpose} needs {' and '.join(missing)}: list them under [measure] and solve again")


def _ladder(result: Result, probes: Array, spin: str | None) -> LatticeLadder:
    """Each site is turned into the sampling basis of its impurity, so that equivalent ones share all their work."""
    lattice, cell = lattice_of(result), cell_of(result)
    whole, size = arranged(lattice, cell), 2 * len(cell.bands)
    solved = [result.site(sites[0]) for sites in cell.members]
    bases = [np.eye(one.flavors) if one.correlators.basis is None else one.correlators.basis for one in solved]
    rotation = cell.rotation @ block_diagonal([bases[index] for index in cell.impurities])
    back = block_diagonal([rotation.conj().T, np.eye(2 * cell.uncorrelated)])
    # What H(k) has beyond its hopping and the impurities' levels. An uncorrelated band's includes mu.
    local = whole.local_levels + padded(cell.levels, size)
    mu = result.correlators.records["dmft"]["mu"] * np.eye(2 * cell.uncorrelated)
    local = local - block_diagonal([cell.on_all_sites(cell.of_impurities(local)), mu])
    hopping, positions = whole.hamiltonians - whole.mean, cell.positions[cell.bands]
    probes = np.kron(np.eye(cell.copies), probes) / np.sqrt(cell.copies)
    order = cell.bands if spin else flavors_of(cell.bands)
    probes = probes[:, order[:, None], order]
    has_su2 = all(Symmetry(model_from_records(one.correlators.records["model"])).su2 for one in solved)
    if spin is not None and has_su2 and not lattice.spinful and np.array_equal(back, with_spin(back[::2, ::2])):
        local, back = local[::2, ::2], back[::2, ::2]
    else:
        hopping, positions = whole.over_flavors(hopping), np.repeat(positions, 2, axis=0)
        if spin is not None:
            probes = np.kron(probes, np.diag([1, 1 if spin == "density" else -1])) / np.sqrt(2)
        spin = None
    hopping, probes = rotated(hopping + local, back), rotated(probes, back.conj())
    dispersion = Dispersion(hopping, whole.weights, None, bipartite=isinstance(lattice, BetheLattice))
    if isinstance(lattice, TightBindingLattice):
        dispersion = replace(dispersion, grid=tuple(lattice.grid.tolist()), origin=tuple(lattice.origin.tolist()))
    dispersion = replace(dispersion, positions=positions if positions.any() else None)
    sites = [solved[index].samples.sampled for index in cell.impurities]
    return LatticeLadder(sites, dispersion, np.where(abs(probes) > 1e-13, probes, 0), spin)


def _usual_half_width(result: Result, ladder: LatticeLadder, transfers: Array) -> int:
    """It reaches past the hopping of every band and the levels of the uncorrelated ones, if the matrix has room."""
    dispersion = ladder.dispersion
    room = (MAX_SIZE // max(map(len, ladder.blocks), default=1) - int(abs(transfers).max(initial=0))) // 2
    squares = dispersion.weights @ (abs(dispersion.hopping) ** 2).sum(axis=2)
    levels = abs(dispersion.weights @ np.einsum("kii->ki", dispersion.hopping))
    energy = max(4 * math.sqrt(max(0.0, np.mean(squares - levels**2))), levels.max() / 2)
    by_bandwidth = math.ceil(WINDOW_OVER_BANDWIDTH * energy * result.beta / (2 * np.pi))
    return max(SMALLEST_HALF_WIDTH, min(room, max(result.samples.full_vertex.box.fermionic, by_bandwidth)))


def _on_every_rank(world: World, work: Callable[[], None]) -> None:
    """A refusal on one rank is raised on all."""
    refusal: InputError | NotMeasuredError | None = None
    try:
        work()
    except (InputError, NotMeasuredError) as error:
        refusal = error
    for found in world.broadcast(world.gather(refusal)):
        if found is not None:
            raise found


def _warn(result: Result, spin: str | None, unstable: Array) -> None:
    if not result.correlators.records["dmft"]["converged"]:
        message = "the DMFT loop of this result did not converge, so chi(q) may be off by more than its errors"
        warnings.warn(message, LatticeWarning, stacklevel=4)
    if len(unstable):
        where = ", ".join(f"{fraction:g}" for fraction in unstable[0])
        warnings.warn(
            f"the {spin or 'spin-resolved'} susceptibility is past a divergence at {len(unstable)} of the momenta, "
            f"first at q = ({where}): the lattice would order at this temperature, so chi is no response there",
            LatticeWarning,
            stacklevel=4,
        )
