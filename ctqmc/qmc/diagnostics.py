"""How far the error bars of a run can be trusted."""

from __future__ import annotations

import numpy as np

from ..kernels.constants import TOTALS
from ..postproc.base.arrays import Array
from ..postproc.data.records import RunRecord
from .assembly import Assembly
from .hybridization import HARMLESS_ERROR, table_error
from .plan import Plan
from .transforms import sections
from .tuning import STARVED, Tuner
from .undersampling import AMPLE_TRIPS, TRUSTED_STAYS, TRUSTED_TRIPS, Undersampling, seldom_visited

MIN_BINS = 8  # with fewer, an error bar is itself uncertain by more than a quarter
_NOTABLE_WEIGHT = 1e-3  # below it, the doubt about a sector is no larger than the noise of a short run


def diagnose(plan: Plan, tuner: Tuner, bins: Array, assembly: Assembly, owners: Array, trips: int) -> RunRecord:
    """`owners` is the rank that filled each bin."""
    totals = dict(zip(TOTALS, bins[:, sections(plan)["totals"]].real.T, strict=True))
    visits = bins[:, sections(plan)["visits"]].real
    count = totals["count"]
    sign, sign_error = _ratio(totals["sign"], count)
    order, order_error = _ratio(totals["signed_order"], totals["sign"])
    mean, error = _ratio(totals["order"], count)
    spread = totals["order_squared"].sum() / count.sum() - mean**2
    interval = tuner.intervals()[0]
    # The slow degrees of freedom: the order, and each occupation before symmetry averages it.
    numbers = [assembly.expectation(plan.fock.operator("d+ d", (f, f))).real for f in range(plan.model.flavors)]
    pulls = [_pulls(totals["order"], count), *(_pulls(number, assembly.trace) for number in numbers)]
    slow = np.array([pull for pull in pulls if pull is not None]).reshape(-1, len(count))
    shares = {"partition": visits[:, 0].sum()} | {n: visits[:, r].sum() for n, r in plan.class_ranges.items() if r}
    doubt = assembly.undersampling
    doubt = doubt._replace(lacks_stays=doubt.lacks_stays & (assembly.added_by_worms > 0))
    return {
        "sign": sign,
        "sign_error": sign_error,
        "order": order,
        "order_error": order_error,
        "autocorrelation_steps": 0.5 * interval * visits.sum() * error**2 / spread if spread > 0 else 0.0,
        "bin_correlation": _neighbour_correlation(slow, owners),
        "rank_disagreement": _disagreement(slow, owners),
        "sectors": tuner.tempering.sectors,
        "round_trips": trips,
        "measure_interval": interval,
        "shares": {name: float(share / visits.sum()) for name, share in shares.items()},
        "acceptance": tuner.acceptance_rates(),
        "warnings": "\n".join(_warnings(plan, tuner, visits, doubt, trips)),
    }


def _ratio(sums: Array, norms: Array) -> tuple[float, float]:
    value = sums.sum() / norms.sum()
    return float(value), float(np.sqrt(len(sums) * np.var(sums - value * norms, ddof=1)) / abs(norms.sum()))


def _pulls(sums: Array, norms: Array) -> Array | None:
    """Deviations of the bins, scaled to one variance; None for a quantity without noise."""
    deviations = (sums - sums.sum() / norms.sum() * norms) / np.sqrt(np.maximum(np.abs(norms), 1))
    # One rare event is no measure of anything: most bins must take part in the scatter.
    if deviations.std() < 1e-6 or np.mean(deviations**4) > 6 * np.mean(deviations**2) ** 2:
        return None
    return np.asarray(deviations / deviations.std())


def _neighbour_correlation(pulls: Array, owners: Array) -> float:
    """The largest correlation between a bin and the next one of the same rank."""
    order = np.argsort(owners, kind="stable")
    neighbours = np.diff(owners[order]) == 0
    if neighbours.sum() < 2 * MIN_BINS:
        return 0.0
    return float((pulls[:, order[1:]] * pulls[:, order[:-1]])[:, neighbours].mean(axis=1).max(initial=0.0))


def _disagreement(pulls: Array, owners: Array) -> float:
    """The scatter between ranks against that within them (an F test), in standard deviations."""
    from scipy import special

    _, groups, sizes = np.unique(owners, return_inverse=True, return_counts=True)
    between, within = len(sizes) - 1, len(owners) - len(sizes)
    if between == 0 or within < MIN_BINS or not len(pulls):
        return 0.0
    means = np.array([np.bincount(groups, pull) / sizes for pull in pulls])[:, groups]
    ratios = (means.var(axis=1) / between) / ((pulls - means).var(axis=1) / within + 1e-300)
    chance = min(1.0, len(pulls) * special.fdtrc(between, within, ratios.max()))
    return float(abs(special.ndtri(max(chance, 1e-300) / 2)))


def _warnings(plan: Plan, tuner: Tuner, visits: Array, undersampling: Undersampling, trips: int) -> list[str]:
    found = []
    enough_trips = AMPLE_TRIPS if undersampling.sector_weight > _NOTABLE_WEIGHT else TRUSTED_TRIPS
    if tuner.tempering.minor_weight > _NOTABLE_WEIGHT and trips < enough_trips:
        found.append(
            f"{tuner.tempering.sectors} sectors of charge or spin compete, and the walkers had only {trips} chances "
            "to change sector. Errors are widened to cover their spread: sample for longer"
        )
    if tuner.state.steps < tuner.warmup_steps:
        found.append("the warm-up was cut short by the time limit, so the result may be biased: run afresh, for longer")
    rare = seldom_visited(visits)
    skewed = ~rare & undersampling.lacks_stays
    skewed[0] = False
    for selected, problem in (
        (rare, "were visited in fewer than half of the bins. Their errors include a rough bound on what was missed"),
        (
            skewed,
            f"had fewer than {TRUSTED_STAYS} independent visits, or no time for a long one. Their errors are widened",
        ),
    ):
        if spaces := [plan.classes[index - 1][0].space.name for index in np.flatnonzero(selected)]:
            names = ", ".join(dict.fromkeys(spaces))
            found.append(f"{len(spaces)} worm classes (of {names}) {problem}: sample for longer if they matter")
    if (error := table_error(plan.model, plan.problem.hybridization)) > HARMLESS_ERROR:
        found.append(
            f"the largest table of Delta(tau) misses it by {error:.1e} of its largest value, which no error bar "
            "covers: leave out the bath's weight at very high energies, or smooth its noise"
        )
    if _weights_are_far_off(tuner, visits):
        found.append(
            "the worm weights never settled, and much of the run got less than a tenth of its share of the time, "
            "so errors are large and uncertain: run afresh, with more [run] warmup_steps"
        )
    return found


def _weights_are_far_off(tuner: Tuner, visits: Array) -> bool:
    """Judged by where the time went. Weights bias nothing, so those that merely still scatter do no harm."""
    judged = ~seldom_visited(visits) & ~tuner.capped
    planned, spent = tuner.state.shares[judged], visits.sum(axis=0)[judged]
    starved = spent * planned.sum() < STARVED * planned * spent.sum()
    # The partition function normalises everything.
    return bool(starved[0] or planned[starved].sum() > planned[1:].sum() / 2)
