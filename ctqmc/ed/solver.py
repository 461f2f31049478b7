"""All tables of one impurity problem, by exact diagonalization."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from ..impurity.model import Model
from ..impurity.options import Measure
from ..impurity.symmetry import Symmetry
from ..postproc.base.arrays import Array, Component
from ..postproc.base.errors import InputError
from ..postproc.data.correlators import Correlators
from ..postproc.data.spaces import SPACES, Function, Space
from ..postproc.data.tables import Box, ComponentMap, Table
from ..system.parallel import World
from .fock import FockSpace, Sparse, adjoint, anticommutator
from .four_point import FourPoint
from .lehmann import two_bosons, two_fermions, two_fermions_and_boson
from .spectrum import Operator, Spectrum

MAX_BLOCK = 2000
MAX_TABLE_BYTES = 4 << 30
MAX_FOUR_LEG_POINTS = 20_000_000
# A few hours of one core. The count takes every state to be thermal, so a cold model needs less.
MAX_OPERATIONS_PER_RANK = 3e14
HYBRIDIZATION_FREQUENCIES = 4096

Transform = Callable[[list[Operator], slice], Array]


@dataclass(frozen=True, eq=False)
class _Request:
    space: Space
    box: Box
    component_map: ComponentMap
    stored: list[Component]

    @property
    def axes(self) -> str:
        return self.space.function.axes

    @property
    def points(self) -> int:
        # Counted without building the axes, which may be absurdly long.
        return math.prod(2 * self.box.fermionic if axis == "n" else 2 * self.box.bosonic + 1 for axis in self.axes)


def solve(model: Model, measure: Measure, *, world: World | None = None, shift: Array | None = None) -> Correlators:
    """The exact tables, each with one bin, on every rank of `world`. A Hermitian `shift` adds the tables with q."""
    world = world or World()
    with threadpool_limits(limits=1):
        fock = FockSpace(model)
        requests = _requests(model, measure, shift)
        _refuse_if_too_large(fock, requests, world.size)
        spectrum = Spectrum(fock)
        shift = np.zeros_like(model.levels) if shift is None else np.asarray(shift)
        operators = _Operators(spectrum, shift)
        tables = _static_tables(spectrum, operators)
        for request in requests:
            tables[request.space.name] = _dynamic_table(request, spectrum, operators, world)
    frequencies = np.arange(max(HYBRIDIZATION_FREQUENCIES, 4 * measure.green.fermionic))
    return Correlators(model.beta, model.interaction, model.levels, tables, model.bath.delta_iw(frequencies), shift)


def check_size(model: Model, measure: Measure, ranks: int = 1) -> None:
    """Raise the InputError that `solve` would raise, without solving."""
    _refuse_if_too_large(FockSpace(model), _requests(model, measure, None), ranks)


def _requests(model: Model, measure: Measure, shift: Array | None) -> list[_Request]:
    symmetry = Symmetry(model, enabled=measure.symmetry)
    wanted = None if measure.components is None else symmetry.closure(measure.components)
    if shift is not None:
        if np.shape(shift) != model.levels.shape or not np.allclose(shift, np.conj(shift).T, rtol=0, atol=1e-12):
            raise InputError(f"shift must be a Hermitian matrix of {model.flavors} x {model.flavors}")
        if not np.allclose(symmetry.symmetrize(shift), shift, rtol=0, atol=1e-12):
            symmetry = Symmetry(model, enabled=False)
    component_maps = {2: symmetry.component_map(2)}
    requests = []
    for space in SPACES.values():
        # K1 and K2 of one component are sums over many plain components, but single ones of the tables with q.
        for_kernels = measure.components is not None and space.function in (Function.TWO_LEG, Function.THREE_LEG)
        box = None if space.by_removal else measure.box(space.function)
        if (
            box
            and space.function is not Function.STATIC
            and (not space.is_improved or shift is not None or for_kernels)
        ):
            if space.legs not in component_maps:
                component_maps[space.legs] = symmetry.component_map(space.legs, wanted)
            component_map, stored = component_maps[space.legs]
            requests.append(_Request(space, box, component_map, list(stored)))
    return requests


def _refuse_if_too_large(fock: FockSpace, requests: list[_Request], ranks: int) -> None:
    sizes = np.array([len(block) for block in fock.blocks], dtype=float)
    if sizes.max() > MAX_BLOCK:
        raise InputError(
            f"the Hamiltonian has a block of {sizes.max():.0f} states, and exact diagonalization takes at most "
            f"{MAX_BLOCK}: use fewer [bath] energies, or 'ctqmc run'"
        )
    for request in requests:
        name = request.space.name
        mend = f"make [measure] {request.space.function.key} smaller" + (
            "" if request.axes == "n" else ", or list components"
        )
        size = 16 * request.points * len(request.stored)
        if size > MAX_TABLE_BYTES or request.points > MAX_FOUR_LEG_POINTS:
            raise InputError(
                f"{name} has {request.points:,} frequencies and needs {size / 2**30:.1f} GiB; the limits are "
                f"{MAX_FOUR_LEG_POINTS:,} and {MAX_TABLE_BYTES >> 30} GiB: {mend}"
            )
        products = {"nm": 32, "nnm": 300}.get(request.axes, 0) * 2 * (request.box.fermionic + request.box.bosonic)
        operations = len(request.stored) * (products * np.sum(sizes**3) + 48 * request.points * np.sum(sizes**2))
        if operations > ranks * MAX_OPERATIONS_PER_RANK:
            raise InputError(
                f"{len(request.stored)} components of {name} need about {operations:.0e} operations, and the "
                f"limit is {MAX_OPERATIONS_PER_RANK:.0e} a rank: {mend}, or start more ranks"
            )


class _Operators:
    """The operators of the worm spaces. Only the latest few are kept in the eigenbasis, where they are large."""

    def __init__(self, spectrum: Spectrum, shift: Array) -> None:
        fock = spectrum.fock
        self.d = fock.annihilators[: fock.model.flavors]
        self.q = [fock.commutator_with_interaction(flavor, shift) for flavor in range(fock.model.flavors)]
        self.in_eigenbasis = lru_cache(maxsize=8)(lambda kind, flavors: spectrum.operator(self.sparse(kind, flavors)))

    def sparse(self, kind: str, flavors: Component) -> Sparse:
        factors = []
        for word, flavor in zip(kind.strip("{}").split(), flavors, strict=True):
            annihilator = (self.q if word.startswith("q") else self.d)[flavor]
            factors.append(adjoint(annihilator) if word.endswith("+") else annihilator)
        if len(factors) == 1:
            return factors[0]
        return anticommutator(*factors) if kind.startswith("{") else factors[0] @ factors[1]

    def of_slots(self, space: Space, component: Component) -> list[Operator]:
        return [self.in_eigenbasis(*operator) for operator in space.operators(component)]


def _static_tables(spectrum: Spectrum, operators: _Operators) -> dict[str, Table]:
    flavors = range(len(operators.d))
    rho = spectrum.impurity_density_matrix
    occupied = np.arange(len(rho))[:, None] >> np.array(flavors) & 1
    matrices = {
        "density_density": occupied.T @ (np.diagonal(rho)[:, None] * occupied),
        "density_matrix": rho,
    }
    for space in SPACES.values():
        if space.function is Function.STATIC:
            means = [
                [spectrum.average(operators.sparse(*space.operators((i, j))[0])) for j in flavors] for i in flavors
            ]
            matrices[space.name] = space.sign * np.array(means)
    tables = {}
    for name, matrix in matrices.items():
        component_map = ComponentMap.of_components(np.ones(matrix.shape, dtype=bool), map(tuple, np.argwhere(matrix)))
        tables[name] = Table(name, "", Box(), component_map, matrix[matrix != 0].astype(complex)[None], np.ones(1))
    return tables


def _transform(request: _Request, spectrum: Spectrum) -> Transform:
    """The function from a table's operators to its flattened box. A creator at nu has the index of -nu."""
    grids = [grid.ravel() for grid in np.meshgrid(*map(request.box.indices, request.axes), indexing="ij")]
    n, m = grids[0], grids[-1]
    if request.axes == "n":
        return lambda ops, share: two_fermions(spectrum, ops[0], ops[1], n, share)
    if request.axes == "m":
        return lambda ops, share: two_bosons(spectrum, ops[0], ops[1], m, share)
    if request.axes == "nm":
        return lambda ops, share: two_fermions_and_boson(spectrum, ops[0], ops[1], ops[2], n, m - n - 1, share)
    return FourPoint(spectrum, [n, m - n - 1, grids[1] - m, -grids[1] - 1])


def _dynamic_table(request: _Request, spectrum: Spectrum, operators: _Operators, world: World) -> Table:
    transform = _transform(request, spectrum)
    values = np.zeros((len(request.stored), request.points), dtype=complex)
    # Frequencies have matrix products in common, so whole components are dealt out for as long as they go round.
    dealt = len(request.stored) - len(request.stored) % world.size
    for row, component in enumerate(request.stored):
        if row >= dealt or row % world.size == world.rank:
            share = slice(world.rank, None, world.size) if row >= dealt else slice(0, None)
            values[row] = request.space.sign * transform(operators.of_slots(request.space, component), share)
    world.sum(values)
    values = world.broadcast(values)
    return Table(
        request.space.name, request.axes, request.box, request.component_map, values.reshape(1, -1), np.ones(1)
    )
