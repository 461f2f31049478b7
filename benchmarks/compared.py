"""Rows that set us beside the peer: steps, one- and two-leg functions, and the three- and four-leg boxes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.case import Case
from ctqmc.ed import solve
from ctqmc.postproc.arrays import Component
from ctqmc.postproc.tables import Box

from . import baseline, estimators
from .chain import Solver, Walk
from .effort import Effort
from .figures import Figure, Line, largest, mean, scatter, total
from .impurities import UP_DOWN, box, load
from .series import OurSeries, PeerSeries, check, interleave, middle, split

_BOX = Box(10, 5)
# The peer is checked on the middle of the box, where the values are large.
_CHECKED = Box(3, 2)


def steps(effort: Effort, name: str) -> Iterator[Line]:
    """Attempted steps. In the worm row each solver samples the three-leg function, moving in and out of its space."""
    seconds, repeats = effort.seconds(0.5), effort.seeds(4)
    case = load(name, three_leg=box(1, 0), components=[UP_DOWN], estimators="plain")
    spaces = {
        "partition": (Walk.without_worms(case, 1), estimators.walk(name, None)),
        "worm": (Solver(case).walk(1), estimators.walk(name, UP_DOWN)),
    }
    for space, (walk, estimator) in spaces.items():
        theirs = effort.peer and PeerSeries(effort.peer, case, estimator, seconds)
        rates: list[float] = []
        for turn in split(repeats, 2):
            rates += [walk.steps_per_second(seconds) for _ in range(turn)]
            if theirs:
                theirs.draw(turn)
        ours, note = mean(rates), f"order {walk.order:.1f}"
        peer = theirs.steps_per_second if theirs else baseline.STEPS_PER_SECOND.get((space, name))
        if theirs:
            note += f", its order {theirs.values.mean():.1f}; {estimator.name}"
        elif peer:
            note += f"; {baseline.NOTE}"
        yield Line(
            f"million steps a second, {space} space",
            name,
            ours * 1e-6,
            peer and peer * 1e-6,
            peer and ours / peer,
            note,
        )


def green(effort: Effort, name: str) -> Iterator[Line]:
    case = load(name)

    def read(result: Result) -> Mapping[object, Estimate]:
        return {0: result.green((0, 0), 0)}

    recorded = [baseline.COSTS["green", name] * (1 / case.model().flavors)]
    yield from _single_values(effort, name, case, read, estimators.green(name), ["G(nu_0)"], recorded)


def two_leg(effort: Effort, name: str) -> Iterator[Line]:
    case = load(name, two_leg={"bosonic": _BOX.bosonic}, components=[UP_DOWN])

    def read(result: Result) -> Mapping[object, Estimate]:
        return {m: result.two_leg("ph", UP_DOWN, m) for m in (0, 1)}

    # The recorded m = 1 comes from n(tau), which has the pair of every orbital at once.
    recorded = [baseline.COSTS["two_leg_0", name], baseline.COSTS["two_leg_1", name] * (2 / case.model().flavors)]
    titles = [f"two-leg ph, up-down, m = {m}" for m in (0, 1)]
    yield from _single_values(effort, name, case, read, estimators.occupations(name, case.beta), titles, recorded)


def _single_values(
    effort: Effort,
    name: str,
    case: Case,
    read: Callable[[Result], Mapping[object, Estimate]],
    estimator: estimators.Estimator,
    titles: list[str],
    recorded: list[Figure],
) -> Iterator[Line]:
    """The variance of one number takes many seeds, so runs are short: still thousands of autocorrelation times."""
    seconds = effort.seconds(0.15)
    ours = OurSeries(Solver(case), seconds, read)
    theirs = effort.peer and PeerSeries(effort.peer, case, estimator, seconds)
    interleave([ours, theirs] if theirs else [ours], effort.seeds(64), turns=3)
    exact = read(Result(solve(case.model(), case.measure))) if theirs and name == "A" else None
    for index, title in enumerate(titles):
        peer, note = recorded[index], baseline.NOTE
        if theirs:
            values = theirs.values[:, index]
            reference = np.asarray(exact[index].value)[None] if exact else ours.values(index)
            peer = theirs.cost_of(scatter(values))
            note = f"{estimator.name}; {check([(values, reference)])}"
        yield Line.of_costs(f"{title}, variance x time", name, ours.cost(index), peer, note)


def three_leg(effort: Effort, name: str) -> Iterator[Line]:
    yield _whole_box(effort, name, "three_leg", ("three_leg_ph", "three_leg_pp"))


def four_leg(effort: Effort, name: str) -> Iterator[Line]:
    yield _whole_box(effort, name, "four_leg", ("four_leg",))


def _whole_box(effort: Effort, name: str, function: str, tables: tuple[str, ...]) -> Line:
    """To bring all components to one error, we wait for our worst one; the peer runs one class after another.

    It samples only the classes that we do. Its variance is divided by the number of values that crossing and time
    reversal let us average, and the wider box that those need is free.
    """
    case = load(name, **{function: box(_BOX.fermionic, _BOX.bosonic)})
    solver, seeds = Solver(case), effort.seeds(4)
    components = [(table, component) for table in tables for component in solver.stored_components(table)]
    classes = [(table, worm) for table in tables for worm in solver.worm_classes(table)]

    def read(result: Result) -> Mapping[object, Estimate]:
        return {key: _box_of(result, *key, _BOX) for key in components}

    ours = OurSeries(solver, effort.seconds(3.0), read)
    theirs = [
        PeerSeries(
            effort.peer, case, estimators.worm(name, case.beta, table, worm.component, _BOX), effort.seconds(0.35)
        )
        for table, worm in classes
        if effort.peer
    ]
    interleave([ours, *theirs], seeds, turns=2 if len(theirs) < 5 else 1)
    title = f"{function.replace('_', '-')} box, all components, variance x time"
    cost = largest(ours.cost(key) for key in components)
    if not theirs:
        recorded = baseline.COSTS[function, name] * sum(1 / worm.images for _, worm in classes)
        return Line.of_costs(title, name, cost, recorded, f"{baseline.NOTE}; each class taken to cost as (0, 0, 1, 1)")
    peer = total(s.cost_of(scatter(s.values)) * (1 / worm.images) for s, (_, worm) in zip(theirs, classes, strict=True))
    small = load(name, **{function: box(_CHECKED.fermionic, _CHECKED.bosonic)})
    exact = Result(solve(small.model(), small.measure)) if name == "A" else None
    pairs = [
        (
            middle(series.values, _CHECKED, has_transfer=True),
            np.asarray(_box_of(exact, table, worm.component, _CHECKED).value)[None]
            if exact
            else middle(ours.values((table, worm.component)), _CHECKED, has_transfer=True),
        )
        for series, (table, worm) in zip(theirs, classes, strict=True)
    ]
    return Line.of_costs(title, name, cost, peer, f"worm, {len(classes)} class(es); {check(pairs)}")


def _box_of(result: Result, table: str, component: Component, of: Box) -> Estimate:
    n, m = of.indices("n"), of.indices("m")
    if table == "four_leg":
        return result.four_leg(component, n[:, None, None], n[:, None], m)
    return result.three_leg(table.removeprefix("three_leg_"), component, n[:, None], m)
