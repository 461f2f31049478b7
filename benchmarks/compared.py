"""Rows that set us beside the peer: steps, and the one- and two-leg functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.case import Case
from ctqmc.ed import solve

from . import baseline, estimators
from .chain import Solver, Walk
from .effort import Effort
from .figures import Figure, Line, mean, scatter
from .impurities import UP_DOWN, box, load
from .series import OurSeries, PeerSeries, check, split

# The peer gives no error bars, so only many runs can pin its variance. Its runs are shorter than ours by as much.
_PEER_RUNS_FOR_ONE = 4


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
    case = load(name, two_leg={"bosonic": 5}, components=[UP_DOWN])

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
    seconds = effort.seconds(0.5)
    ours = OurSeries(Solver(case), seconds, read)
    theirs = effort.peer and PeerSeries(effort.peer, case, estimator, seconds / _PEER_RUNS_FOR_ONE)
    for runs in split(effort.seeds(48), turns=3):
        ours.draw(runs)
        if theirs:
            theirs.draw(_PEER_RUNS_FOR_ONE * runs)
    exact = read(Result(solve(case.model(), case.measure))) if theirs and name == "A" else None
    for index, title in enumerate(titles):
        peer, note = recorded[index], baseline.NOTE
        if theirs:
            values = theirs.values[:, index]
            reference = np.asarray(exact[index].value)[None] if exact else ours.values(index)
            peer = theirs.cost_of(scatter(values))
            note = f"{estimator.name}; {check([(values, reference)])}"
        yield Line.of_costs(f"{title}, variance x time", name, ours.cost(index), peer, note)
