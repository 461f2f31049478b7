"""All tables of one impurity problem, by exact diagonalization."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from ..case import Measure
from ..model import Model
from ..parallel import World
from ..postproc.arrays import Array, Component
from ..postproc.correlators import QUANTITIES, Correlators
from ..postproc.errors import InputError
from ..postproc.tables import Box, Expansion, Table
from ..symmetry import Symmetry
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

# Each table as a sign and a product of operators. A word is an operator and the places of its flavors in the
# component. A bilinear comes last, and "+" marks an adjoint.
PRODUCTS: dict[str, tuple[int, str]] = {
    "green": (-1, "d:0 d+:1"),
    "two_leg_ph": (1, "dd+:01 dd+:23"),
    "two_leg_pp": (-1, "dd:02 d+d+:13"),
    "three_leg_ph": (1, "d:0 d+:1 dd+:23"),
    "three_leg_pp": (-1, "d:0 d:2 d+d+:13"),
    "four_leg": (1, "d:0 d+:1 d:2 d+:3"),
}
Q_PRODUCTS: dict[str, tuple[int, str]] = {
    "green_qd": (-1, "q:0 d+:1"),
    "green_qq": (-1, "q:0 q+:1"),
    "two_leg_ph_q": (1, "B:01 B:23"),
    "two_leg_pp_q": (1, "P:02 Pb:13"),
    "three_leg_ph_q": (1, "q:0 q+:1 B:23"),
    "three_leg_pp_q": (1, "q:0 q:2 Pb:13"),
    "four_leg_q": (1, "q:0 q+:1 q:2 q+:3"),
}

Transform = Callable[[list[Operator], slice], Array]


@dataclass(frozen=True, eq=False)
class _Request:
    name: str
    box: Box
    expansion: Expansion
    stored: list[Component]

    @property
    def axes(self) -> str:
        return QUANTITIES[self.name].axes

    @property
    def points(self) -> int:
        # Counted without building the axes, which may be absurdly long.
        return math.prod(2 * self.box.fermionic if axis == "n" else 2 * self.box.bosonic + 1 for axis in self.axes)

    @property
    def key(self) -> str:
        """The key of [measure] that asked for it."""
        return {"n": "green", "m": "two_leg", "nm": "three_leg", "nnm": "four_leg"}[self.axes]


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
            tables[request.name] = _dynamic_table(request, spectrum, operators, world)
    frequencies = np.arange(max(HYBRIDIZATION_FREQUENCIES, 4 * measure.green.fermionic))
    return Correlators(model.beta, model.interaction, model.levels, tables, model.bath.delta_iw(frequencies), shift)


def check_size(model: Model, measure: Measure, ranks: int = 1) -> None:
    """Raise the InputError that `solve` would raise, without solving."""
    _refuse_if_too_large(FockSpace(model), _requests(model, measure, None), ranks)


def _requests(model: Model, measure: Measure, shift: Array | None) -> list[_Request]:
    symmetry = Symmetry(model, enabled=measure.symmetry)
    wanted = symmetry.closure(measure.components)
    if shift is not None:
        if np.shape(shift) != model.levels.shape or not np.allclose(shift, np.conj(shift).T, rtol=0, atol=1e-12):
            raise InputError(f"shift must be a Hermitian matrix of {model.flavors} x {model.flavors}")
        if not np.allclose(symmetry.symmetrize(shift), shift, rtol=0, atol=1e-12):
            symmetry = Symmetry(model, enabled=False)
    boxes = {"n": measure.green, "m": measure.two_leg, "nm": measure.three_leg, "nnm": measure.four_leg}
    expansions = {2: symmetry.expansion(2)}
    requests = []
    names = [*PRODUCTS, *(() if shift is None else Q_PRODUCTS)]
    if shift is None and measure.components is not None:
        # K1 and K2 of one component are sums over many plain components, but single ones of the tables with q.
        names += [name for name in Q_PRODUCTS if QUANTITIES[name].axes in ("m", "nm")]
    for name in names:
        legs, axes, _ = QUANTITIES[name]
        if (box := boxes[axes]) is not None:
            if legs not in expansions:
                expansions[legs] = symmetry.expansion(legs, wanted)
            requests.append(_Request(name, box, expansions[legs][0], list(expansions[legs][1])))
    return requests


def _refuse_if_too_large(fock: FockSpace, requests: list[_Request], ranks: int) -> None:
    sizes = np.array([len(block) for block in fock.blocks], dtype=float)
    if sizes.max() > MAX_BLOCK:
        raise InputError(
            f"the Hamiltonian has a block of {sizes.max():.0f} states, and exact diagonalization takes at most "
            f"{MAX_BLOCK}: use fewer [bath] energies, or 'ctqmc run'"
        )
    for request in requests:
        mend = f"make [measure] {request.key} smaller" + ("" if request.axes == "n" else ", or list components")
        size = 16 * request.points * len(request.stored)
        if size > MAX_TABLE_BYTES or request.points > MAX_FOUR_LEG_POINTS:
            raise InputError(
                f"{request.name} has {request.points:,} frequencies and needs {size / 2**30:.1f} GiB; the limits are "
                f"{MAX_FOUR_LEG_POINTS:,} and {MAX_TABLE_BYTES >> 30} GiB: {mend}"
            )
        products = {"nm": 32, "nnm": 300}.get(request.axes, 0) * 2 * (request.box.fermionic + request.box.bosonic)
        operations = len(request.stored) * (products * np.sum(sizes**3) + 48 * request.points * np.sum(sizes**2))
        if operations > ranks * MAX_OPERATIONS_PER_RANK:
            raise InputError(
                f"{len(request.stored)} components of {request.name} need about {operations:.0e} operations, and the "
                f"limit is {MAX_OPERATIONS_PER_RANK:.0e} a rank: {mend}, or start more ranks"
            )


class _Operators:
    """The operators that `PRODUCTS` names. Only the latest few are kept in the eigenbasis, where they are large."""

    def __init__(self, spectrum: Spectrum, shift: Array) -> None:
        fock = spectrum.fock
        self.d = fock.annihilators[: fock.model.flavors]
        self.q = [fock.commutator_with_interaction(flavor, shift) for flavor in range(fock.model.flavors)]
        self.in_eigenbasis = lru_cache(maxsize=8)(lambda name, *flavors: spectrum.operator(self.sparse(name, *flavors)))

    def sparse(self, name: str, i: int, j: int = 0) -> Sparse:
        d, q = self.d, self.q
        recipes: dict[str, Callable[[], Sparse]] = {
            "d": lambda: d[i],
            "q": lambda: q[i],
            "d+": lambda: adjoint(d[i]),
            "q+": lambda: adjoint(q[i]),
            "dd+": lambda: d[i] @ adjoint(d[j]),
            "dd": lambda: d[i] @ d[j],
            "d+d+": lambda: adjoint(d[j] @ d[i]),
            "B": lambda: anticommutator(q[i], adjoint(d[j])),
            "P": lambda: anticommutator(q[i], d[j]),
            "Pb": lambda: adjoint(anticommutator(q[i], d[j])),
        }
        return recipes[name]()

    def of_product(self, product: str, component: Component) -> list[Operator]:
        words = (word.split(":") for word in product.split())
        return [self.in_eigenbasis(name, *(component[int(place)] for place in places)) for name, places in words]


def _static_tables(spectrum: Spectrum, operators: _Operators) -> dict[str, Table]:
    d, q = operators.d, operators.q
    rho = spectrum.impurity_density_matrix
    occupied = np.arange(len(rho))[:, None] >> np.arange(len(d)) & 1
    matrices = {
        "density": np.array([[spectrum.average(adjoint(left) @ right) for right in d] for left in d]),
        "density_density": occupied.T @ (np.diagonal(rho)[:, None] * occupied),
        "density_matrix": rho,
        "moment_qq": np.array([[spectrum.average(anticommutator(left, adjoint(right))) for right in q] for left in q]),
    }
    tables = {}
    for name, matrix in matrices.items():
        expansion = Expansion.of_components(np.ones(matrix.shape, dtype=bool), map(tuple, np.argwhere(matrix)))
        tables[name] = Table(name, "", Box(), expansion, matrix[matrix != 0].astype(complex)[None], np.ones(1))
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
    sign, product = (PRODUCTS | Q_PRODUCTS)[request.name]
    transform = _transform(request, spectrum)
    values = np.zeros((len(request.stored), request.points), dtype=complex)
    # Frequencies have matrix products in common, so whole components are dealt out for as long as they go round.
    dealt = len(request.stored) - len(request.stored) % world.size
    for row, component in enumerate(request.stored):
        if row >= dealt or row % world.size == world.rank:
            share = slice(world.rank, None, world.size) if row >= dealt else slice(0, None)
            values[row] = sign * transform(operators.of_product(product, component), share)
    world.sum(values)
    values = world.broadcast(values)
    return Table(request.name, request.axes, request.box, request.expansion, values.reshape(1, -1), np.ones(1))
