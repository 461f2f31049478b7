"""Adding up the results of independent runs of one model, or of one DMFT case."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy import special

from ..postproc.base.arrays import Array, Tree
from ..postproc.base.errors import InputError
from ..postproc.data.baths import at_final_bath, has_loop_noise
from ..postproc.data.correlators import BY_REMOVAL, Correlators
from ..postproc.data.records import DmftRecord, RunRecord
from ..postproc.data.tables import ComponentMap, Table, cut_down
from ..postproc.io.result_file import read_correlators
from ..qmc.undersampling import TRUSTED_TRIPS
from .identity import cell_identity, differences

_MODEL_NAMES = {"beta": "beta", "levels": "the levels or mu", "interaction": "the interaction", "bath": "the bath"}
_MIN_BINS = 32


def merge(paths: Iterable[Path]) -> Correlators:
    """Reads one file at a time, so that any number of them fits in memory."""
    if not (paths := list(paths)):
        raise InputError("there is nothing to merge. Give the result files")
    # Only loops that are all independent average out their noise. Runs on the bath of one loop share it.
    return _merged(paths, are_loops=True) or cast(Correlators, _merged(paths, are_loops=False))


def _merged(paths: list[Path], *, are_loops: bool) -> Correlators | None:
    totals: list[_Total] = []  # one for each impurity
    for path in paths:
        correlators = read_correlators(path)
        if correlators.records.get("solver") != "qmc":
            raise InputError(f"{path}: only results of `ctqmc run` can be merged, and this is not one. Leave it out")
        if are_loops and not has_loop_noise(correlators):
            return None
        correlators = correlators if are_loops else at_final_bath(correlators)
        totals = totals or [(_TotalOfLoops if are_loops else _Total)(path, one) for one in correlators.impurities]
        if len(totals) != len(correlators.impurities):
            raise InputError(
                f"{path} cannot be merged with {paths[0]}: their sites differ. Merge only runs of one case"
            )
        for total, one in zip(totals, correlators.impurities, strict=True):
            total.add(path, one)
    return Correlators.of_impurities([total.correlators() for total in totals])


class _Total:
    def __init__(self, path: Path, first: Correlators) -> None:
        self._first_path, self._bins = path, max(_MIN_BINS, len(first.tables["green"].norm))
        tables = {name: _emptied(table, self._bins) for name, table in first.tables.items()}
        self._sum = replace(first, tables=tables)
        self._runs: list[RunRecord] = []
        self._origins: dict[tuple[int, int], Path] = {}
        self._bins_added = 0

    def add(self, path: Path, other: Correlators) -> None:
        run = other.records["run"]
        self._check_model(path, other)
        other = self._with_common_estimators(other)
        self._check_tables(path, other)
        self._check_shift(path, other)
        self._check_streams(path, run)
        count = len(other.tables["green"].norm)
        for name, table in other.tables.items():
            mine = self._sum.tables[name]
            # Runs measure at different intervals, so their norms count in different units. In steps they are alike.
            scale = _weight(run) / float(table.norm.sum().real)
            for source in range(count):
                target = (self._bins_added + source) % self._bins
                mine.sums[target] += scale * table.sums[source]
                mine.norm[target] += scale * table.norm[source]
            component_map = _union(mine.component_map, table.component_map)
            share = scale * abs(table.norm.sum() / mine.norm.sum())
            undersampling = _common_bound(mine, table, share, is_shared=_may_be_trapped(run))
            self._sum.tables[name] = replace(mine, component_map=component_map, undersampling=undersampling)
        self._bins_added += count
        self._runs.append(run)

    def correlators(self) -> Correlators:
        filled = slice(self._bins_added)
        tables = {name: replace(t, sums=t.sums[filled], norm=t.norm[filled]) for name, t in self._sum.tables.items()}
        return replace(self._sum, tables=tables, records={**self._sum.records, "run": _merged_record(self._runs)})

    def _with_common_estimators(self, other: Correlators) -> Correlators:
        """Line removal and <n n> only repeat other tables, so where a run lacks them the merged result does too."""
        extra = (self._sum.tables.keys() ^ other.tables.keys()) & {*BY_REMOVAL, "two_leg_ph_segments"}
        mine, theirs = ({n: t for n, t in run.tables.items() if n not in extra} for run in (self._sum, other))
        # Beside the improved four-leg function, the pilot has chosen the box of the plain one.
        if {"four_leg", "four_leg_q"} <= mine.keys() & theirs.keys():
            smaller, larger = sorted((mine, theirs), key=lambda tables: tables["four_leg"].box.fermionic)
            larger["four_leg"] = cut_down(larger["four_leg"], like=smaller["four_leg"])
        self._sum = replace(self._sum, tables=mine)
        return replace(other, tables=theirs)

    def _refusal(self, path: Path, reason: str) -> InputError:
        return InputError(f"{path} cannot be merged with {self._first_path}: {reason}")

    def _check_model(self, path: Path, other: Correlators) -> None:
        if changed := differences(self._sum.records["model"], other.records["model"]):
            mend = "Merge only runs of one case"
            if "dmft" in other.records or "dmft" in self._sum.records:
                mend = "DMFT runs are merged only if the errors of each include the noise of its loop: see `ctqmc info`"
            names = " and ".join(_MODEL_NAMES.get(name, name) for name in changed)
            raise self._refusal(path, f"their models differ in {names}. {mend}")

    def _check_tables(self, path: Path, other: Correlators) -> None:
        mine, theirs = self._sum.tables, other.tables
        mend = "Merge only runs with the same [measure] and rotate_basis"
        if changed := sorted(mine.keys() ^ theirs.keys()):
            raise self._refusal(path, f"only one of them has {', '.join(changed)}. {mend}")
        if changed := [name for name in mine if mine[name].box != theirs[name].box]:
            raise self._refusal(path, f"their boxes differ for {', '.join(changed)}. {mend}")
        same_request = _section(self._sum, "measure") == _section(other, "measure")
        if changed := [name for name in mine if not _same_rows(mine[name], theirs[name], same_request)]:
            raise self._refusal(path, f"they hold different components of {', '.join(changed)}. {mend}")

    def _check_shift(self, path: Path, other: Correlators) -> None:
        mine, theirs = (0.0 if shift is None else shift for shift in (self._sum.shift, other.shift))
        if not np.allclose(mine, theirs, rtol=1e-8, atol=1e-8):
            raise self._refusal(path, "their estimators have different shifts. Run both with one build of ctqmc")

    def _check_streams(self, path: Path, run: RunRecord) -> None:
        for stream in zip(run["seeds"].tolist(), run["streams"].tolist(), strict=True):
            if stream in self._origins:
                raise InputError(
                    f"{path} and {self._origins[stream]} hold the same random stream (seed {stream[0]}), so they are "
                    "not independent. Leave out one, and give each run its own --seed"
                )
            self._origins[stream] = path


class _TotalOfLoops(_Total):
    """Each run has its own bath, mu and shift. They differ by noise only, so their mean has the mean of the tables."""

    def __init__(self, path: Path, first: Correlators) -> None:
        super().__init__(path, first)
        self._weight, self._problem = 0.0, _problem(first)
        self._loops: list[DmftRecord] = []

    def add(self, path: Path, other: Correlators) -> None:
        super().add(path, other)
        weight, dmft = _weight(other.records["run"]), other.records["dmft"]
        self._weight += weight
        share = weight / self._weight
        self._problem = [mine + share * (new - mine) for mine, new in zip(self._problem, _problem(other), strict=True)]
        self._loops.append(cast(DmftRecord, {key: value for key, value in dmft.items() if np.isscalar(value)}))

    def correlators(self) -> Correlators:
        merged, loops = super().correlators(), self._loops
        levels, hybridization, shift, bath, mu, sigma = self._problem
        shares = np.array([_weight(run) for run in self._runs]) / self._weight
        model, dmft = merged.records["model"].copy(), merged.records["dmft"].copy()
        model |= {"levels": levels, "bath": {**model["bath"], "values": bath}}
        dmft |= {
            "mu": float(mu),
            "sigma": sigma,
            "noise": float(np.linalg.norm(shares * [loop["noise"] for loop in loops])),
            "sweeps": sum(loop["sweeps"] for loop in loops),
            "memory": float(shares @ [loop["memory"] for loop in loops]),
            "uncovered_mu_error": float(shares @ [loop.get("uncovered_mu_error", 0.0) for loop in loops]),
            "converged": min(loop["converged"] for loop in loops),
            "unmet": max(loop["unmet"] for loop in loops),
            "warnings": "\n".join(dict.fromkeys(line for loop in loops for line in loop["warnings"].splitlines())),
        }
        records = merged.records | {"model": model, "dmft": dmft}
        merged = merged if merged.shift is None else replace(merged, shift=shift)
        return replace(merged, levels=levels, hybridization=hybridization, records=records)

    def _check_model(self, path: Path, other: Correlators) -> None:
        if changed := differences(_lattice_case(self._sum), _lattice_case(other)):
            raise self._refusal(path, f"their cases differ in {' and '.join(changed)}. Merge only runs of one case")

    def _check_shift(self, path: Path, other: Correlators) -> None:
        """It may differ: the tables of the bins' baths hold it too."""


def _problem(run: Correlators) -> list[Array]:
    """All that differs between two loops, and is averaged."""
    dmft, bath = run.records["dmft"], run.records["model"]["bath"]["values"]
    parts = (run.levels, run.hybridization, 0.0 if run.shift is None else run.shift, bath, dmft["mu"], dmft["sigma"])
    return [np.asarray(part) for part in parts]


def _lattice_case(run: Correlators) -> Tree:
    dmft, impurity = run.records["dmft"], _section(run, "impurity") or {}
    return {
        "beta": run.beta,
        "the interaction": run.interaction,
        "the lattice": dmft["lattice"],
        **(
            {"the sites": cell_identity(run.cell)}
            if run.cell
            else {"the levels": run.levels + dmft["mu"] * np.eye(run.flavors)}
        ),
        "mu or the filling": np.array([impurity.get(key, np.nan) for key in ("mu", "filling")], dtype=float),
    }


def _weight(run: RunRecord) -> float:
    return run["steps"] * run["sign"]


def _may_be_trapped(run: RunRecord) -> bool:
    return run.get("sectors", 1) > 1 and run["round_trips"] < TRUSTED_TRIPS


def _common_bound(total: Table, added: Table, share: float, *, is_shared: bool) -> Array | None:
    """Each bound stands for a few unseen events. All runs together have missed only a few, so the largest holds.

    But runs that seldom changed sector all began in the same one. They share their mistake, and it does not shrink.
    """
    parts = ((total.undersampling, 1 - share), (added.undersampling, share))
    bounds = [abs(weight) * bound for bound, weight in parts if bound is not None]
    return (np.sum if is_shared else np.max)(bounds, axis=0) if bounds else None


def _emptied(table: Table, bins: int) -> Table:
    sums = np.zeros((bins, table.sums.shape[1]), dtype=table.sums.dtype)
    return replace(table, sums=sums, norm=np.zeros(bins, dtype=table.norm.dtype), undersampling=None)


def _section(correlators: Correlators, name: str) -> Any:
    return tomllib.loads(correlators.records["case"].removeprefix("\ufeff")).get(name)


def _terms(component_map: ComponentMap, components: Array) -> dict[str, Array]:
    kept = components.ravel()[component_map.targets]
    return {name: getattr(component_map, name)[kept] for name in ("targets", "rows", "coefficients")}


def _same_rows(one: Table, other: Table, same_request: bool) -> bool:
    """Runs of one request may know different components: a short one leaves out those that it never visited."""
    if one.sums.shape[1] != other.sums.shape[1] or differences({"layout": one.layout}, {"layout": other.layout}):
        return False
    if not same_request and not np.array_equal(one.component_map.known, other.component_map.known):
        return False
    common = one.component_map.known & other.component_map.known
    return not differences(_terms(one.component_map, common), _terms(other.component_map, common))


def _union(one: ComponentMap, other: ComponentMap) -> ComponentMap:
    """A run that never visited a component has sampled it as zero, which is right on average."""
    added = _terms(other, ~one.known)
    terms = {name: np.concatenate([getattr(one, name), values]) for name, values in added.items()}
    order = np.argsort(terms["targets"], kind="stable")
    return ComponentMap(one.known | other.known, **{name: values[order] for name, values in terms.items()})


def _merged_record(runs: list[RunRecord]) -> RunRecord:
    weights = np.array([run["steps"] for run in runs], dtype=float)
    weights /= weights.sum()
    orders, order_errors = np.array([(run["order"], run["order_error"]) for run in runs]).T
    warnings = dict.fromkeys(line for run in runs for line in run["warnings"].splitlines())
    prefix = "in a merged run, "
    rates = [run.get("acceptance", {}) for run in runs]
    spaces = dict.fromkeys(name for run in runs for name in run["shares"])
    moves = dict.fromkeys(move for own in rates for move in own)

    def mean(values: list[float]) -> float:
        return float(weights @ values)

    return {
        "ranks": sum(run["ranks"] for run in runs),
        "steps": sum(run["steps"] for run in runs),
        "cpu_seconds": sum(run["cpu_seconds"] for run in runs),
        "seeds": np.concatenate([run["seeds"] for run in runs]),
        "streams": np.concatenate([run["streams"] for run in runs]),
        "complete": int(all(run["complete"] for run in runs)),
        "uses_particle_hole": min(run.get("uses_particle_hole", 0) for run in runs),
        "sign": mean([run["sign"] for run in runs]),
        "sign_error": float(np.linalg.norm(weights * [run["sign_error"] for run in runs])),
        "order": float(weights @ orders),
        "order_error": float(np.linalg.norm(weights * order_errors)),
        "autocorrelation_steps": mean([run["autocorrelation_steps"] for run in runs]),
        "bin_correlation": mean([run["bin_correlation"] for run in runs]),
        "rank_disagreement": max(_disagreement(orders, order_errors), *(run["rank_disagreement"] for run in runs)),
        "sectors": max(run.get("sectors", 1) for run in runs),
        "round_trips": sum(run.get("round_trips", 0.0) for run in runs),
        "shares": {name: mean([run["shares"].get(name, 0.0) for run in runs]) for name in spaces},
        "acceptance": {move: float(np.mean([own[move] for own in rates if move in own])) for move in moves},
        "warnings": "\n".join(dict.fromkeys(prefix + line.removeprefix(prefix) for line in warnings)),
    }


def _disagreement(values: Array, errors: Array) -> float:
    """The scatter between runs against their errors, in standard deviations."""
    if len(values) < 2 or not errors.all():
        return 0.0
    pulls = (values - np.average(values, weights=errors**-2.0)) / errors
    # An error from a few dozen bins is uncertain itself, which gives the pulls the tails of Student's distribution.
    chance = min(1.0, 2 * len(values) * special.stdtr(_MIN_BINS // 2, -np.abs(pulls).max()))
    return float(abs(special.ndtri(max(chance, 1e-300) / 2)))
