"""What a result holds and how good it is, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .arrays import Records
from .jackknife import Estimate, describe_box
from .quality import Precision, disagreements, precisions
from .result import Result

WANTED_PRECISION = 0.01
FEW_BINS = 8
SMALL_SIGN = 0.1
# The limits past which a warning is given. Each is several standard deviations from what a sound run shows.
NORM_NOISE, BIN_CORRELATION, RANK_SIGMAS, ESTIMATOR_SIGMAS = 0.1, 0.5, 5.0, 5.0
SOLVERS = {"qmc": "quantum Monte Carlo", "ed": "exact diagonalization"}


def _number(value: complex, error: float) -> str:
    digits = min(12, max(0, 1 - math.floor(math.log10(error)))) if 0 < error < math.inf else 6
    text = f"{value.real:z.{digits}f}"
    if isinstance(value, complex):
        text += f" {'-' if round(value.imag, digits) < 0 else '+'} {abs(value.imag):.{digits}f}i"
    return f"{text} +- {error:.{digits}f}" if error else text


def _values(estimates: list[Estimate]) -> str:
    return ", ".join(_number(found.value.item(), float(found.error)) for found in estimates)


def _duration(seconds: float) -> str:
    unit, length = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / length:,.{1 if seconds < 10 * length else 0}f} {unit}"


def _bins(result: Result) -> int:
    return len(result.correlators.tables["green"].norm)


def _is_exact(result: Result) -> bool:
    return result.correlators.records.get("solver") == "ed"


def _contents(result: Result) -> Iterator[str]:
    solver = str(result.correlators.records.get("solver", "an unnamed solver"))
    yield f"Result of {SOLVERS.get(solver, solver)}: beta = {result.beta:g}, {result.flavors} flavors"
    for name, table in sorted(result.correlators.tables.items(), key=lambda item: (len(item[1].axes), item[0])):
        if table.axes:
            expansion = table.expansion
            unknown = int((~expansion.known).sum())
            counts = f"{len(np.unique(expansion.targets))} components from {len(np.unique(expansion.rows))} stored"
            yield f"  {name:20} {describe_box(table.box, table.axes):26} {counts}" + f", {unknown} not measured" * bool(
                unknown
            )


def _sampling(result: Result, run: Records) -> Iterator[str]:
    yield "Sampling"
    if {"steps", "ranks", "cpu_seconds"} <= run.keys():
        ranks = f"{run['ranks']} rank{'s' * (run['ranks'] != 1)}"
        yield f"  {run['steps']:.3g} steps on {ranks}, {_duration(run['cpu_seconds'])} of CPU time, {_bins(result)} bins"
    for key, label in (("sign", "average sign"), ("order", "expansion order")):
        if key in run:
            yield f"  {label:18} {_number(run[key], run.get(f'{key}_error', 0.0))}"
    if "autocorrelation_steps" in run:
        yield f"  {'autocorrelation':18} {run['autocorrelation_steps']:.3g} steps"
    if shares := run.get("shares"):
        ordered = sorted(shares.items(), key=lambda item: -item[1])
        yield f"  {'most time went to':18} " + ", ".join(f"{name} {share:.0%}" for name, share in ordered[:4])


def _dmft(dmft: Records) -> str:
    history = dmft.get("iterations", {})
    count = len(history.get("residual", ()))
    text = f"DMFT {'converged' if dmft.get('converged') else 'has NOT converged'} after {count} iteration{'s' * (count != 1)}"
    if count:
        text += f": mu = {history['mu'][-1]:.6g}, last change of Sigma {history['residual'][-1]:.1e}"
        text += f", its noise {history['noise'][-1]:.1e}" if history["noise"][-1] else ""
    return text


def _observables(result: Result) -> Iterator[str]:
    for orbital in range(result.flavors // 2):
        flavors = (2 * orbital, 2 * orbital + 1)
        yield f"Orbital {orbital} (up, down)"
        yield f"  {'density':18} {_values([result.density(i) for i in flavors])}"
        table = result.correlators.tables.get("density_density")
        if table is not None and table.expansion.known[flavors]:
            yield f"  {'double occupancy':18} {_values([result.double_occupancy(orbital)])}"
        yield f"  {'G(nu_0)':18} {_values([result.green((i, i), 0) for i in flavors])}"
        if result.correlators.hybridization is not None:
            yield f"  {'Sigma(nu_0)':18} {_values([result.self_energy((i, i), 0) for i in flavors])}"


def _advice(found: Precision, cpu_seconds: float | None) -> str:
    if found.error <= WANTED_PRECISION * found.size:
        return ""
    if found.error > found.size / 3:
        return "lost in its noise: zero, or needs far more time"
    factor = (found.error / found.size / WANTED_PRECISION) ** 2
    cost = f" ({_duration(factor * cpu_seconds)} of CPU time)" if cpu_seconds else ""
    return f"needs {factor:,.{1 if factor < 10 else 0}f} times as long for {WANTED_PRECISION:.0%}{cost}"


def _errors(result: Result, run: Records) -> Iterator[str]:
    if _bins(result) == 1:
        yield "No statistical errors: " + ("the data is exact" if _is_exact(result) else "the data has a single bin")
        return
    yield "Worst errors at the lowest frequencies (absolute, and against the largest value)"
    for found in precisions(result):
        relative = f"{found.error / found.size:.2%}" if found.size else "-"
        where = str(found.component)
        line = (
            f"  {found.quantity:7}{found.error:9.1e}{relative:>9}  {where:14}{_advice(found, run.get('cpu_seconds'))}"
        )
        yield line.rstrip()


def _norm_noise(result: Result) -> float:
    """The relative error of the normalisation: it is the sum of the signs, so a sign problem shows there."""
    norm = result.correlators.tables["green"].norm
    if abs(norm.sum()) == 0 or not np.isfinite(norm).all():
        return math.inf
    # Bins may differ in length, which is no noise; a phase or a sign that differs from the total's is.
    aligned = norm * np.conj(norm.sum()) / abs(norm.sum())
    if len(norm) == 1 or (aligned.real > 0).all():
        return 0.0
    return float(np.std(norm, ddof=1) * math.sqrt(len(norm)) / abs(norm.sum()))


def warnings(result: Result) -> list[str]:
    """Every reason to distrust the result or its error bars, one sentence or two each."""
    records, bins = result.correlators.records, _bins(result)
    run = records.get("run", {})
    found = [line for line in str(run.get("warnings", "")).splitlines() if line.strip()]
    said = " ".join(found).lower()
    sign = abs(run.get("sign", 1.0))
    if _norm_noise(result) > NORM_NOISE or run.get("sign_error", 0.0) > NORM_NOISE * sign:
        found.append(
            "The average sign is lost in its noise, so values and error bars are meaningless. Run far longer, or raise the temperature."
        )
    elif sign < SMALL_SIGN and "sign" not in said:
        found.append(f"The average sign is {sign:.2g}, which makes the run about {sign**-2:,.0f} times as costly.")
    if "dmft" in records and not records["dmft"].get("converged") and "converge" not in said:
        found.append(
            "The DMFT loop has not converged: this is not the solution of the lattice model. Go on with more time or iterations."
        )
    if not run.get("complete", 1):
        found.append("The run was stopped before its end. Go on with --resume.")
    if run.get("bin_correlation", 0.0) > BIN_CORRELATION and "correlat" not in said:
        found.append(
            f"Neighbouring bins are correlated ({run['bin_correlation']:.2f}), so the error bars are too small. Run longer."
        )
    if run.get("rank_disagreement", 0.0) > RANK_SIGMAS and "ranks" not in said:
        found.append(f"The ranks disagree by {run['rank_disagreement']:.1f} sigmas: a walker may be stuck. Run longer.")
    if 1 < bins < FEW_BINS:
        found.append(
            f"The errors come from only {bins} bins, and are themselves uncertain by {(2 * bins - 2) ** -0.5:.0%}."
        )
    if bins == 1 and not _is_exact(result):
        found.append("The data has a single bin: an error of 0 means that it is unknown.")
    if bins >= FEW_BINS and _norm_noise(result) <= NORM_NOISE:
        for name, sigmas in disagreements(result).items():
            if sigmas > ESTIMATOR_SIGMAS:
                found.append(
                    f"Independent estimators of {name} differ by {sigmas:.0f} sigmas: its error bars cannot be trusted. Run longer."
                )
    return found


def describe(result: Result) -> str:
    records = result.correlators.records
    lines = list(_contents(result))
    if "dmft" in records:
        lines.append(_dmft(records["dmft"]))
    if "run" in records:
        lines += _sampling(result, records["run"])
    if math.isfinite(_norm_noise(result)):
        lines += [*_observables(result), *_errors(result, records.get("run", {}))]
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in warnings(result))])
