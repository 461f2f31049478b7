"""The d shell and spin-orbit coupling. The peer is handed the model in our sampling basis, its quickest too."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ctqmc import Estimate, Result
from ctqmc.case import Case
from ctqmc.postproc.base.arrays import Array
from ctqmc.postproc.statistics.jackknife import estimate
from ctqmc.qmc.basis import rotate
from ctqmc.qmc.harmonics import complex_harmonics

from .chain import Solver, Walk
from .effort import Effort
from .figures import Line, mean, scatter
from .impurities import load
from .series import Estimator, OurSeries, PeerSeries, check, split

# Whether it samples single states, its longest pair, and the steps between its measurements. Those for Sr2RuO4 are
# the best of a scan. With five orbitals it takes up to ten seconds to start each run, and they are not tuned.
_SETTINGS = {"Slater": (1, 4.0, 100), "Slater+SO": (1, 4.0, 100), "Sr2RuO4+SO": (1, 4.0, 300)}


def in_harmonics(case: Case) -> Case:
    model = rotate(case.model(), complex_harmonics(case.model()))
    return replace(case, levels=model.levels, mu=0.0, interaction=model.interaction, bath=model.bath)


def mean_green(by_states: int, longest_pair: float, interval: int) -> Estimator:
    def read(data: Mapping[str, Array]) -> Array:
        return np.asarray(-data["giw-meas"][..., 2:3].mean(axis=(0, 1)))

    options = {"MeasGiw": 1, "Niw": 2, "NCorr": interval, "statesampling": by_states, "TaudiffMax": longest_pair}
    return Estimator("line removal", {**options, "Nwarmups": 20_000, "Nwarmups2Plus": 2000}, ["giw-meas"], read)


def shells(effort: Effort, name: str) -> Iterator[Line]:
    """The trace of G is the same in every basis, and line removal gives the peer all of it."""
    # In a run of a second, our errors are mostly the bounds for classes with few visits.
    case, seconds = load(name), effort.seconds(5.0)

    def read(result: Result) -> Mapping[object, Estimate]:
        return {0: estimate(np.einsum("sii->s", result.samples.green_matrix(0)) / result.flavors)}

    ours, walk, rates = OurSeries(Solver(case), seconds, read), Walk.without_worms(case, 1), []
    theirs = effort.peer and PeerSeries(effort.peer, in_harmonics(case), mean_green(*_SETTINGS[name]), seconds / 10)
    for runs in split(effort.seeds(12), turns=3):
        ours.draw(runs)
        rates.append(walk.steps_per_second(seconds / 10))
        if theirs:
            theirs.draw(4 * runs)
    speed, cost, note = None, None, "no baseline is recorded for it"
    if theirs:
        speed, cost = theirs.steps_per_second, theirs.cost_of(scatter(theirs.values[:, 0]))
        note = f"line removal; {check([(theirs.values[:, 0], ours.values(0))])}"
    rate, order = mean(rates), f"order {walk.order:.1f}"
    yield Line("million steps a second", name, rate * 1e-6, speed and speed * 1e-6, speed and rate / speed, order)
    yield Line.of_costs("mean G(nu_0), variance x time", name, ours.cost(0), cost, note)
