"""All components of the three- and four-leg functions on a box, against each estimator that the peer has for them.

To bring all components to one error, we wait for our worst one; the peer runs one class after another. It samples only
the classes that we do. Its variance is divided by the number of values that crossing and time reversal let us average,
and the wider box that those need is free.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.postproc.base.arrays import Array, Component
from ctqmc.postproc.data.tables import Box

from . import baseline, estimators
from .assembled import Region, bare_green, reference_for, shared_optimally, to_check
from .chain import Solver
from .effort import Effort
from .figures import Figure, Line, largest, scatter, total
from .impurities import UP_DOWN, box, load
from .series import CHECKED, OurSeries, PeerSeries, check, middle

BOX = Box(10, 5)
# The peer's cost by one estimator, and a note on it.
Route = tuple[Figure, str]


class Comparison:
    def __init__(self, effort: Effort, name: str, function: str, tables: tuple[str, ...]) -> None:
        self._effort, self._name, self._function = effort, name, function
        self._case = load(name, **{function: box(BOX.fermionic, BOX.bosonic)})
        solver = Solver(self._case)
        self._components = [(table, component) for table in tables for component in solver.stored_components(table)]
        self._classes = [(table, worm) for table in tables for worm in solver.worm_classes(table)]
        self._seeds = effort.seeds(8 if name == "A" else 4)
        self._ours = OurSeries(solver, effort.seconds(5.0 if name == "A" else 12.0), self._read)

    def lines(self, routes: list[Callable[[Comparison, Result], Route]]) -> Iterator[Line]:
        title = f"{self._function.replace('_', '-')} box, all components, variance x time"
        self._ours.draw(self._seeds // 2)
        theirs: list[Route] = []
        if self._effort.peer is None:
            recorded = baseline.COSTS[self._function, self._name] * sum(1 / worm.images for _, worm in self._classes)
            note = f"{baseline.NOTE}; plain worm, each class taken to cost as (0, 0, 1, 1)"
            theirs.append((recorded, note))
        else:
            reference = reference_for(self._name, self._effort.seconds(4.0), "plain")
            theirs += [route(self, reference) for route in routes]
        # Ours come before and after, so that a machine whose speed drifts treats both alike.
        self._ours.draw(self._seeds - self._seeds // 2)
        ours = largest(self._ours.cost(key) for key in self._components)
        for cost, note in theirs:
            yield Line.of_costs(title, self._name, ours, cost, note)

    def _read(self, result: Result) -> Mapping[object, Estimate]:
        return {key: _box_of(result, *key, BOX) for key in self._components}

    def _peer_runs(self, table: str, component: Component, size: Box = BOX) -> PeerSeries:
        assert self._effort.peer is not None
        estimator = estimators.worm(self._name, self._case, table, component, size)
        series = PeerSeries(self._effort.peer, self._case, estimator, self._effort.seconds(0.5))
        series.draw(self._seeds)
        return series

    def plain(self, reference: Result) -> Route:
        runs = [(table, worm, self._peer_runs(table, worm.component)) for table, worm in self._classes]
        cost = total(series.cost_of(scatter(series.values)) * (1 / worm.images) for _, worm, series in runs)
        checked = check([to_check(table, worm.component, series, reference) for table, worm, series in runs])
        return cost, f"plain worm, {len(runs)} class(es); {checked}"

    def line_removal(self, reference: Result) -> Route:
        """One run gives all classes whose two pairs of legs keep their orbitals. Worms have to do the rest."""
        assert self._effort.peer is not None
        reached = [worm for _, worm in self._classes if estimators.is_reached_by_removal(worm.component)]
        estimator = estimators.four_leg_by_removal(self._name, self._case, [worm.component for worm in reached], BOX)
        series = PeerSeries(self._effort.peer, self._case, estimator, self._effort.seconds(0.5))
        series.draw(self._seeds)
        costs = [largest(series.cost_of(scatter(series.values[:, i])) * (1 / w.images) for i, w in enumerate(reached))]
        for table, worm in self._classes:
            if worm not in reached:
                others = self._peer_runs(table, worm.component)
                costs.append(others.cost_of(scatter(others.values)) * (1 / worm.images))
        exact = [reference.four_leg(worm.component, *_grid("four_leg", CHECKED)).value[None] for worm in reached]
        checked = check([(middle(series.values[:, i], CHECKED, has_transfer=True), x) for i, x in enumerate(exact)])
        return total(costs), f"line removal, and {len(costs) - 1} class(es) by the plain worm; {checked}"

    def symmetric_three_leg(self, reference: Result) -> Route:
        """In one orbital, the three-leg function is G_0 G_0 (Y + K1) / U. K1 is free."""
        n, m = np.ix_(BOX.indices("n"), BOX.indices("m"))
        u = self._case.model().interaction[0, 1, 0, 1]
        costs, pairs = [], []
        for table, worm in self._classes:
            if table == "three_leg_pp":
                other = m - n - 1
                series = self._peer_runs(f"{table}_q", worm.component, Box(BOX.fermionic + BOX.bosonic, 0))
                half = series.values.shape[1] // 2
                values = series.values[:, n + half, other + half]
            else:
                other = n - m
                series = self._peer_runs(f"{table}_q", worm.component)
                values = series.values
            values = values * bare_green(reference, n) * bare_green(reference, other) / u
            costs.append(series.cost_of(scatter(values)) * (1 / worm.images))
            pairs.append(to_check(f"{table}_q", worm.component, series, reference))
        return total(costs), f"symmetric estimators, with K1 free; {check(pairs)}"

    def symmetric_four_leg(self, reference: Result) -> Route:
        """K1 is free here too."""
        region = Region(BOX.fermionic, BOX.indices("m"))
        legs = np.prod([reference.green((0, 0), n).value for n in region.legs], axis=0)
        terms = [term for term in region.symmetric_terms() if not term.table.startswith("two_leg")]
        runs = [(term, self._peer_runs(*term[:3])) for term in terms]
        cost = shared_optimally([region.cost(*run, reference, np.ones(legs.shape, dtype=bool), legs) for run in runs])
        checked = check([to_check(term.table, term.component, series, reference) for term, series in runs])
        return cost, f"symmetric estimators, with K1 free; {checked}"

    def one_improved_leg(self, reference: Result) -> Route:
        """By the equation of motion of its first leg, the four-leg function is G_0 (H + beta G at m = 0)."""
        series = self._peer_runs("four_leg_h", UP_DOWN)
        images = next(worm.images for _, worm in self._classes if worm.component == UP_DOWN)
        values = series.values * bare_green(reference, BOX.indices("n"))[:, None, None]
        n, n2, m = _grid("four_leg", CHECKED)
        exact = reference.four_leg(UP_DOWN, n, n2, m).value / bare_green(reference, n)
        exact -= self._case.beta * (m == 0) * reference.green((0, 0), n2).value
        checked = check([(middle(series.values, CHECKED, has_transfer=True), exact[None])])
        charged = "" if len(self._classes) == 1 else f"at least: 1 of {len(self._classes)} classes is charged; "
        return series.cost_of(scatter(values)) * (1 / images), f"{charged}one improved leg; {checked}"


def three_leg(effort: Effort, name: str) -> Iterator[Line]:
    """With three orbitals the peer's symmetric estimators are far slower than its plain ones: see the row `vertex`."""
    routes = [Comparison.plain, *[Comparison.symmetric_three_leg] * (name == "A")]
    return Comparison(effort, name, "three_leg", ("three_leg_ph", "three_leg_pp")).lines(routes)


def four_leg(effort: Effort, name: str) -> Iterator[Line]:
    routes = [Comparison.plain, Comparison.line_removal, Comparison.one_improved_leg]
    routes += [Comparison.symmetric_four_leg] * (name == "A")
    return Comparison(effort, name, "four_leg", ("four_leg",)).lines(routes)


def _grid(table: str, of: Box) -> tuple[Array, ...]:
    return np.ix_(*map(of.indices, "nnm" if table == "four_leg" else "nm"))


def _box_of(result: Result, table: str, component: Component, of: Box) -> Estimate:
    if table == "four_leg":
        return result.four_leg(component, *_grid(table, of))
    return result.three_leg(table.removeprefix("three_leg_"), component, *_grid(table, of))
