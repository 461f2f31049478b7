"""The vertex on a slice, against the peer's best route to it.

w2dynamics measures correlators but does not assemble F from them. F is linear in them, so each one's noise is carried
onto the slice by the factor it has there. G and Sigma are given to the peer exact and for free.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.ed import solve
from ctqmc.model import Model
from ctqmc.postproc.arrays import Array, Component
from ctqmc.postproc.tables import Box, Table
from ctqmc.symmetry import Symmetry

from . import estimators
from .chain import Solver
from .effort import Effort
from .figures import Line, scatter, total
from .impurities import UP_DOWN, box, load
from .routes import CUTOFFS, HALF_WIDTH, SLICE, TRANSFER
from .series import OurSeries, PeerSeries, check, interleave, middle

_CROSSED = (0, 1, 1, 0)
_REACH = HALF_WIDTH + TRANSFER
_CHECKED = Box(3, 2)
# The Matsubara index of each leg, on the slice.
_N1, _N4 = np.meshgrid(SLICE, SLICE, indexing="ij")
_N2, _N3 = _N1 - TRANSFER, _N4 - TRANSFER
_LEGS = (_N1, _N2, _N3, _N4)

# Where the slice reads a correlator: the legs that are divided out, and its Matsubara indices.
Places = list[tuple[tuple[Array, ...], tuple[Array | int, ...]]]
_PH: Places = [((_N1, _N2), (_N1, TRANSFER)), ((_N4, _N3), (_N4, TRANSFER))]
_PH_BAR: Places = [((_N1, _N4), (_N1, _N1 - _N4)), ((_N2, _N3), (_N2, _N1 - _N4))]
_PP: Places = [((_N1, _N3), (_N1, _N1 + _N3 + 1)), ((_N4, _N2), (_N4, _N1 + _N3 + 1))]
_REST: Places = [((), (_N1, _N4, TRANSFER))]


class Term(NamedTuple):
    table: str
    component: Component
    box: Box
    places: Places
    coefficient: float = 1.0


def symmetric_terms(model: Model) -> list[Term]:
    """With q = [d, H_int] for every leg, nothing is divided by G."""
    return [
        Term("two_leg_ph_q", UP_DOWN, Box(0, TRANSFER), [(_LEGS, (TRANSFER,))]),
        Term("two_leg_ph_q", _CROSSED, Box(0, 2 * HALF_WIDTH), [((_N1, _N4, _N2, _N3), (_N1 - _N4,))]),
        Term("two_leg_pp_q", UP_DOWN, Box(0, _REACH + HALF_WIDTH), [((_N1, _N3, _N2, _N4), (_N1 + _N3 + 1,))]),
        Term("three_leg_ph_q", UP_DOWN, Box(HALF_WIDTH, TRANSFER), _PH),
        Term("three_leg_ph_q", _CROSSED, Box(_REACH, 2 * HALF_WIDTH), _PH_BAR),
        Term("three_leg_pp_q", UP_DOWN, Box(_REACH, 0), [(legs, legs) for legs, _ in _PP]),
        Term("four_leg_q", UP_DOWN, Box(HALF_WIDTH, TRANSFER), _REST),
    ]


def plain_terms(model: Model) -> list[Term]:
    """The paper's route: K2 from the three-leg functions, contracted with U. K1 has far less noise, and is free."""
    u, first = model.interaction, Symmetry(model).classes(4)[0].reshape(model.interaction.shape)
    pairs = [*np.ndindex(u.shape[:2])]
    channels = [
        ("three_leg_ph", Box(HALF_WIDTH, TRANSFER), _PH, {(0, 0, j, i): u[i, 1, j, 1] for i, j in pairs}),
        ("three_leg_ph", Box(_REACH, 2 * HALF_WIDTH), _PH_BAR, {(0, 1, j, i): u[i, 1, j, 0] for i, j in pairs}),
        (
            "three_leg_pp",
            Box(_REACH, _REACH + HALF_WIDTH),
            _PP,
            {(0, i, 1, j): u[j, i, 0, 1] for i, j in pairs if i < j},
        ),
    ]
    terms = []
    for table, size, places, coefficients in channels:
        merged: Counter[Component] = Counter()
        for component, coefficient in coefficients.items():
            merged[tuple(map(int, np.unravel_index(first[component], u.shape)))] += abs(coefficient)
        terms += [Term(table, component, size, places, factor) for component, factor in merged.items() if factor]
    return [*terms, Term("four_leg", UP_DOWN, Box(HALF_WIDTH, TRANSFER), _REST)]


ROUTES = {"symmetric estimators": symmetric_terms, "paper's combined vertex": plain_terms}
# For each insertion of a q, the peer draws its inner flavors until U is not zero. With three orbitals that takes so
# many draws that dividing by G is cheaper.
BEST_ROUTES = {"A": "symmetric estimators", "B": "paper's combined vertex"}


def vertex(effort: Effort, name: str) -> Iterator[Line]:
    """The peer measures the four-leg function only within the paper's cutoff, and shares its time in the best way."""
    case = load(name, four_leg=box(HALF_WIDTH, TRANSFER), components=[UP_DOWN])
    title = f"F up-down, n, n2 = {SLICE[0]}..{SLICE[-1]}, m = {TRANSFER}, variance x time"

    def read(result: Result) -> Mapping[object, Estimate]:
        return {"F": result.vertex(UP_DOWN, SLICE[:, None], SLICE, TRANSFER)}

    seeds = effort.seeds(4)
    ours = OurSeries(Solver(case), effort.seconds(5.0), read)
    if effort.peer is None:
        ours.draw(seeds)
        yield Line(title, name, ours.cost("F"), note="no baseline is recorded for it")
        return
    terms = ROUTES[BEST_ROUTES[name]](case.model())
    theirs = [
        PeerSeries(
            effort.peer, case, estimators.worm(name, case.beta, t.table, t.component, t.box), effort.seconds(0.5)
        )
        for t in terms
    ]
    interleave([ours, *theirs], seeds, turns=1)
    reference = _reference(name, effort.seconds(3.0))
    tables = reference.correlators.tables
    checked = check([_to_check(t, s.values, tables[t.table]) for t, s in zip(terms, theirs, strict=True)])
    inside = np.abs(np.prod([2 * n + 1 for n in _LEGS], axis=0)) <= CUTOFFS[name] ** 4
    costs = [
        series.cost_of(scatter(_on_the_slice(term, series.values, reference, inside))) * (1 / _images(term))
        for term, series in zip(terms, theirs, strict=True)
    ]
    # With times t_i, the variance is the sum of cost_i / t_i: least for t_i in proportion to the root of cost_i.
    peer, asymptotic = (total(cost**0.5 for cost in some) ** 2 for some in (costs, costs[:-1]))
    note = f"{BEST_ROUTES[name]}, {len(terms)} runs; {checked}; "
    yield Line.of_costs(
        title, name, ours.cost("F"), peer, f"{note}{asymptotic / ours.cost('F')} were its four-leg run free"
    )


def _images(term: Term) -> int:
    """Values to average: time reversal gives two, and for four legs the exchange of the two pairs doubles that."""
    return 4 if term.table.startswith("four_leg") else 2


def _reference(name: str, seconds: float) -> Result:
    """The peer's correlators at low frequencies: exact for A, from our chain for B."""
    boxes = {"two_leg": {"bosonic": 6}, "three_leg": box(3, 6), "four_leg": box(3, 2)}
    case = load(name, **boxes)
    if name == "A":
        return Result(solve(case.model(), case.measure, shift=np.zeros((2, 2))))
    if ROUTES[BEST_ROUTES[name]] is plain_terms:
        case = load(name, **boxes, estimators="plain")
    return Solver(case, shifted=False).run(1, seconds)[0]


def _to_check(term: Term, values: Array, table: Table) -> tuple[Array, Array]:
    n = _CHECKED.indices("n")
    has_transfer = term.table != "three_leg_pp_q"
    grids = np.ix_(*map(_CHECKED.indices, table.axes)) if has_transfer else (n[:, None], n[:, None] + n + 1)
    estimate, *left_out = table.samples(term.component, *grids)
    # Jackknife pseudo-values scatter as independent runs would.
    runs = [estimate + (len(left_out) - 1) * (estimate - sample) for sample in left_out]
    return middle(values, _CHECKED, has_transfer=has_transfer), np.array(runs or [estimate])


def _on_the_slice(term: Term, values: Array, reference: Result, inside: Array) -> Array:
    """What the runs [seed, ...] of one correlator add to F, up to a sign. `inside` is where four legs are measured."""
    symmetric = term.table.endswith("_q")

    def amputation(*legs: Array) -> Array:
        """A leg with d carries G, and one with q carries G / G_0."""
        factors = [reference.green((0, 0), n).value for n in legs]
        if symmetric:
            factors = [1 + g * reference.self_energy((0, 0), n).value for g, n in zip(factors, legs, strict=True)]
        return np.asarray(1 / np.prod(factors, axis=0))

    found = np.zeros((len(values), *inside.shape), dtype=complex)
    for legs, indices in term.places:
        if len(legs) == 4:
            outer = amputation(*legs[:2]) + amputation(*legs[2:]) - 1  # K1 itself, and its part in both K2
        else:
            outer = amputation(*legs) if legs else np.zeros(())
        inner = amputation(*_LEGS) if symmetric or not legs else 0
        place = [
            np.broadcast_to(i + size // 2, inside.shape) for i, size in zip(indices, values.shape[1:], strict=True)
        ]
        found += term.coefficient * np.where(inside, inner, outer) * values[:, *place]
    return found
