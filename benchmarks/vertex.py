"""The vertex on a slice, against the peer's routes to it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.postproc.vertex.rest_size import leg_product

from . import estimators
from .assembled import Region, reference_for, shared_optimally, to_check
from .chain import Solver
from .effort import Effort
from .figures import Line
from .impurities import UP_DOWN, box, load
from .routes import CUTOFFS, HALF_WIDTH, SLICE, TRANSFER
from .series import OurSeries, PeerSeries, check


def vertex(effort: Effort, name: str) -> Iterator[Line]:
    """The peer measures the four-leg function only within the paper's cutoff, and shares its time in the best way."""
    case = load(name, four_leg=box(HALF_WIDTH, TRANSFER), components=[UP_DOWN])
    title = f"F up-down, n, n2 = {SLICE[0]}..{SLICE[-1]}, m = {TRANSFER}, variance x time"

    def read(result: Result) -> Mapping[object, Estimate]:
        return {"F": result.vertex(UP_DOWN, SLICE[:, None], SLICE, TRANSFER)}

    seeds = effort.seeds(4)
    ours = OurSeries(Solver(case), effort.seconds(5.0), read)
    ours.draw(seeds if effort.peer is None else seeds // 2)
    if effort.peer is None:
        yield Line(title, name, ours.cost("F"), note="no baseline is recorded for it")
        return
    region = Region(HALF_WIDTH, np.array([TRANSFER]))
    symmetric = region.symmetric_terms()
    routes = [("symmetric estimators", symmetric, 0.5, "improved")]
    if name == "B":
        # For each insertion of a q, the peer draws inner flavors until U is not zero: with three orbitals, thousands of
        # times for three legs and far more for four. So one term is run for long, and the others count as free.
        routes = [
            ("at least: only K2 ph of its symmetric estimators is charged", symmetric[3:4], 25.0, "improved"),
            ("paper's combined vertex", region.plain_terms(case.model()), 0.5, "plain"),
        ]
    inside = leg_product(region.legs) <= CUTOFFS[name] ** 4
    costs = []
    for route, terms, seconds, kind in routes:
        theirs = [
            PeerSeries(effort.peer, case, estimators.worm(name, case, *term[:3]), effort.seconds(seconds))
            for term in terms
        ]
        for series in theirs:
            series.draw(seeds)
        reference, runs = reference_for(name, effort.seconds(3.0), kind), [*zip(terms, theirs, strict=True)]
        checked = check([to_check(term.table, term.component, series, reference) for term, series in runs])
        peer = shared_optimally([region.cost(term, series, reference, inside) for term, series in runs])
        costs.append((peer, f"{route}, {len(terms)} run(s); {checked}"))
    # Ours come before and after, so that a machine whose speed drifts treats both alike.
    ours.draw(seeds - seeds // 2)
    for peer, note in costs:
        yield Line.of_costs(title, name, ours.cost("F"), peer, note)
