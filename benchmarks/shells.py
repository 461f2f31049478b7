"""The d shell and spin-orbit coupling. The peers are handed the model in our sampling basis, their quickest too."""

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
from .comctqmc import ComCtqmcSeries
from .effort import Effort
from .figures import Figure, Line, mean, scatter
from .impurities import SPIN_ORBIT, load
from .series import Estimator, OurSeries, PeerSeries, check, split

# Whether w2dynamics samples single states, its longest pair, and the steps between its measurements. Those for Sr2RuO4
# are the best of a scan. So is the pair of Slater, among 1, 2, 4 and 10, and Slater+SO has the same bath and U.
_SETTINGS = {"Slater": (1, 4.0, 100), "Slater+SO": (1, 4.0, 100), "Sr2RuO4+SO": (1, 4.0, 300)}
# ComCTQMC's steps between measurements, and measurements between stores. With five orbitals these hardly matter.
_COMCTQMC_SETTINGS = {"Sr2RuO4+SO": {"sweepA": 200, "storeA": 5, "sweepB": 1000, "storeB": 1}}


def in_harmonics(case: Case) -> Case:
    model = rotate(case.model(), complex_harmonics(case.model()))
    return replace(case, levels=model.levels, mu=0.0, interaction=model.interaction, bath=model.bath)


def mean_green(by_states: int, longest_pair: float, interval: int) -> Estimator:
    def read(data: Mapping[str, Array]) -> Array:
        return np.asarray(-data["giw-meas"][..., 2:3].mean(axis=(0, 1)))

    options = {"MeasGiw": 1, "Niw": 2, "NCorr": interval, "statesampling": by_states, "TaudiffMax": longest_pair}
    return Estimator("line removal", {**options, "Nwarmups": 20_000, "Nwarmups2Plus": 2000}, ["giw-meas"], read)


def shells(effort: Effort, name: str) -> Iterator[Line]:
    """The trace of G is the same in every basis, and line removal gives the peers all of it."""
    # In a run of a second, our errors are mostly the bounds for classes with few visits.
    case, seconds = load(name), effort.seconds(5.0)
    rotated, has_diagonal_green = in_harmonics(case), not name.endswith(SPIN_ORBIT)

    def read(result: Result) -> Mapping[object, Estimate]:
        matrices = {"green": result.samples.green_matrix(0), "self-energy": result.samples.self_energy_matrix(0)}
        return {key: estimate(np.einsum("sii->s", matrix) / result.flavors) for key, matrix in matrices.items()}

    ours, walk, rates = OurSeries(Solver(case), seconds, read), Walk.without_worms(case, 1), []
    theirs = effort.peer and PeerSeries(effort.peer, rotated, mean_green(*_SETTINGS[name]), seconds / 10)
    options = {"green bulla": has_diagonal_green, **_COMCTQMC_SETTINGS.get(name, {})}
    third = effort.comctqmc and ComCtqmcSeries(effort.comctqmc, rotated.model(), options, seconds / 2)
    for runs in split(effort.seeds(12), turns=3):
        ours.draw(runs)
        rates.append(walk.steps_per_second(seconds / 10))
        if theirs:
            theirs.draw(4 * runs)
        if third:
            third.draw(2 * runs)
    speed, cost, note = None, None, "no baseline is recorded for it"
    if theirs:
        speed, cost = theirs.steps_per_second, theirs.cost_of(scatter(theirs.values[:, 0]))
        note = f"line removal; {check([(theirs.values[:, 0], ours.values('green'))])}"
    rate, order = mean(rates), f"order {walk.order:.1f}"
    yield Line("million steps a second", name, rate * 1e-6, speed and speed * 1e-6, speed and rate / speed, order)
    yield Line.of_costs("mean G(nu_0), variance x time", name, ours.cost("green"), cost, note)
    if third:
        yield from _beside_comctqmc(name, rate, ours, third, has_diagonal_green=has_diagonal_green)


def _beside_comctqmc(
    name: str, rate: Figure, ours: OurSeries, theirs: ComCtqmcSeries, *, has_diagonal_green: bool
) -> Iterator[Line]:
    """It measures only the entries of G that Delta has, so its Sigma is right only where G is diagonal."""
    speed = theirs.steps_per_second
    yield Line("million steps a second", name, rate * 1e-6, speed * 1e-6, rate / speed, peer_name="ComCTQMC")
    for key, symbol in [("green", "G"), ("self-energy", "Sigma")][: 1 + has_diagonal_green]:
        cost, note = theirs.cost_of(scatter(theirs.values(key))), check([(theirs.values(key), ours.values(key))])
        line = Line.of_costs(f"mean {symbol}(nu_0), variance x time", name, ours.cost(key), cost, note)
        yield replace(line, peer_name="ComCTQMC")
