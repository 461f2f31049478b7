"""What a result holds and how good it is, in words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto

import numpy as np

from ..base.errors import NotMeasuredError
from ..data.baths import BATH_TABLES, has_loop_noise
from ..data.records import DmftRecord, RunRecord
from ..result import Result
from ..statistics.jackknife import Estimate, describe_box, estimate
from .quality import Precision, disagreements, precisions

WANTED_PRECISION = 0.01
FEW_BINS = 8
SMALL_SIGN = 0.1
# The limits past which a warning is given. Each is several standard deviations from what a sound run shows.
NORM_NOISE, BIN_CORRELATION, RANK_SIGMAS, ESTIMATOR_SIGMAS = 0.1, 0.5, 5.0, 5.0
SOLVERS = {"qmc": "quantum Monte Carlo", "ed": "exact diagonalization"}


class _Kind(Enum):
    """What a warning is about. Each kind has one source, so none repeats another, and none is told by its words."""

    RECORDED = auto()  # by the solver or the reader of the case, as text
    SIGN = auto()
    DMFT = auto()
    STOPPED = auto()
    ERROR_BARS = auto()


def _number(value: complex, error: float) -> str:
    digits = min(12, max(0, 1 - math.floor(math.log10(error)))) if 0 < error < math.inf else 6
    text = f"{value.real:z.{digits}f}"
    if isinstance(value, complex):
        text += f" {'-' if round(value.imag, digits) < 0 else '+'} {abs(value.imag):.{digits}f}i"
    return f"{text} +- {error:.{digits}f}" if error > 0 else text


def _values(estimates: list[Estimate]) -> str:
    return ", ".join(_number(found.value.item(), float(found.error)) for found in estimates)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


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
        if table.axes and name not in BATH_TABLES:
            component_map = table.component_map
            counts = (
                f"{len(np.unique(component_map.targets))} components from {len(np.unique(component_map.rows))} stored"
            )
            if unknown := int((~component_map.known).sum()):
                counts += f", {unknown} not measured"
            if component_map.known.any():
                yield f"  {name:20} {describe_box(table.box, table.axes):26} {counts}"


def _sampling(result: Result, run: RunRecord) -> Iterator[str]:
    if {"steps", "ranks", "cpu_seconds"} <= run.keys():
        ranks = _counted(run["ranks"], "rank")
        cost = _duration(run["cpu_seconds"])
        yield f"  {run['steps']:.3g} steps on {ranks}, {cost} of CPU time, {_bins(result)} bins"
    if "sign" in run:
        yield f"  {'average sign':18} {_number(run['sign'], run.get('sign_error', 0.0))}"
    if "order" in run:
        yield f"  {'expansion order':18} {_number(run['order'], run.get('order_error', 0.0))}"
    if "autocorrelation_steps" in run:
        yield f"  {'autocorrelation':18} {run['autocorrelation_steps']:.3g} steps"
    if run.get("sectors", 1) > 1:
        yield f"  {'competing sectors':18} {run['sectors']}, with {run['round_trips']:.0f} round trips"
    if shares := run.get("shares"):
        ordered = sorted(shares.items(), key=lambda item: -item[1])
        yield f"  {'most time went to':18} " + ", ".join(f"{name} {share:.0%}" for name, share in ordered[:4])
    if rates := run.get("acceptance"):
        listed = ", ".join(
            f"{move}={100 * rate:.{0 if rate > 0.1 else 1 if rate > 0.01 else 3}f}%"
            for move, rate in sorted(rates.items())
        )
        for row, line in enumerate(textwrap.wrap(listed, 96)):
            yield f"  {'' if row else 'moves accepted':18} {line.replace('=', ' ')}"


def _dmft(result: Result, dmft: DmftRecord) -> str:
    history = dmft["iterations"]
    count = len(history["residual"])
    state = "converged" if dmft.get("converged") else "has NOT converged"
    text = f"DMFT {state} after {_counted(count, 'iteration')}"
    if "sweeps" in dmft:
        text += f" and {dmft['sweeps']} sweeps"
    if count:
        mu = result.chemical_potential()
        # An older file does not say which condition failed.
        reason = dmft.get("unmet") or f"last change of Sigma {history['residual'][-1]:.1e}"
        text += f": mu = {_values([mu]) if mu.error else format(mu.value, '.6g')}, {reason}"
        if gap := dmft.get("gap"):
            edges = f"from about {gap['lower']:.3g} to {gap['upper']:.3g}"
            text += f"\n  The filling does not fix mu in a gap, so mu is held in the middle of the gap, {edges}"
            if gap["error"] and not has_loop_noise(result.correlators):
                text += f"\n  That middle has a noise of {gap['error']:.1e}. The results hold at the mu above"
        if has_loop_noise(result.correlators):
            text += f"\n  Errors include the noise of the loop, which remembers it for {dmft['memory']:.1f} sweeps"
        elif dmft["noise"]:
            text += f"\n  Errors hold at the final bath. The Sigma that made it has a noise of {dmft['noise']:.1e}"
    return text


def _observables(result: Result) -> Iterator[str]:
    rows: dict[str, Callable[[int, int], list[Estimate]]] = {
        "density": lambda up, down: [result.density(up), result.density(down)],
        "double occupancy": lambda up, down: [result.density_density(up, down)],
        "G(nu_0)": lambda up, down: [result.green((i, i), 0) for i in (up, down)],
        "Sigma(nu_0)": lambda up, down: [result.self_energy((i, i), 0) for i in (up, down)],
    }
    for orbital in range(result.flavors // 2):
        yield f"Orbital {orbital} (up, down)"
        for label, estimates in rows.items():
            with suppress(NotMeasuredError):
                yield f"  {label:18} {_values(estimates(2 * orbital, 2 * orbital + 1))}"
    if result.correlators.cell:
        occupations = np.einsum("sii->si", result.samples.one_particle.density).real
        total, moment = (estimate(occupations @ np.resize(signs, result.flavors)) for signs in ([1], [0.5, -0.5]))
        yield f"Electrons {_values([total])}" + f", <S_z> {_values([moment])}" * bool(abs(moment.value) > 1e-9)


def _advice(found: Precision, cpu_seconds: float | None) -> str:
    if found.error <= 1.1 * WANTED_PRECISION * found.size:
        return ""
    if found.error > found.size / 3:
        return "lost in its noise: zero, or needs far more time"
    factor = (found.error / found.size / WANTED_PRECISION) ** 2
    cost = f" ({_duration(factor * cpu_seconds)} of CPU time)" if cpu_seconds else ""
    return f"needs {factor:,.{1 if factor < 10 else 0}f} times as long for {WANTED_PRECISION:.0%}{cost}"


def _errors(result: Result, run: RunRecord) -> Iterator[str]:
    if _bins(result) == 1:
        yield "The data is exact" if _is_exact(result) else "Errors are unknown: the data has a single bin"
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


def _run_warnings(result: Result, run: RunRecord) -> Iterator[tuple[_Kind, str]]:
    yield from ((_Kind.RECORDED, line) for line in str(run.get("warnings", "")).splitlines() if line.strip())
    sign = abs(run.get("sign", 1.0))
    if _norm_noise(result) > NORM_NOISE or run.get("sign_error", 0.0) > NORM_NOISE * sign:
        mend = "Run far longer, or raise the temperature."
        yield _Kind.SIGN, f"The average sign is lost in its noise, so values and errors are meaningless. {mend}"
    elif sign < SMALL_SIGN:
        yield _Kind.SIGN, f"The average sign is {sign:.2g}, which makes the run about {sign**-2:,.0f} times as costly."
    if (dmft := result.correlators.records.get("dmft")) and not dmft["converged"]:
        mend = "Allow more iterations." if _is_exact(result) else "Go on with --resume."
        mend *= bool(run.get("complete", 1))
        yield _Kind.DMFT, f"The DMFT loop has not converged: this is not the lattice's solution. {mend}".rstrip()
    elif dmft and dmft.get("noise") and "sweeps" not in dmft and run.get("complete", 1):
        mend = "Run afresh, or --resume for far longer."
        yield (
            _Kind.DMFT,
            f"The errors leave out the noise of the DMFT loop, which can be several times as large. {mend}",
        )
    for line in dmft.get("warnings", "").splitlines() if dmft else ():
        yield _Kind.DMFT, f"For the final bath of DMFT, {line}."
    if not run.get("complete", 1):
        yield _Kind.STOPPED, "The run was stopped before its end. Go on with --resume."
    if (correlation := run.get("bin_correlation", 0.0)) > BIN_CORRELATION:
        yield (
            _Kind.ERROR_BARS,
            f"Neighbouring bins are correlated ({correlation:.2f}): errors are too small. Run longer.",
        )
    if (sigmas := run.get("rank_disagreement", 0.0)) > RANK_SIGMAS:
        yield _Kind.ERROR_BARS, f"The ranks disagree by {sigmas:.1f} sigmas: a walker may be stuck. Run longer."


def _bin_warnings(result: Result) -> Iterator[str]:
    bins = _bins(result)
    if 1 < bins < FEW_BINS:
        yield f"The errors come from only {bins} bins, and are uncertain by {(2 * bins - 2) ** -0.5:.0%}."
    if bins == 1 and not _is_exact(result) and not result.correlators.records.get("noise_unknown"):
        yield "The data has a single bin: the errors leave out any noise that it has."
    if bins >= FEW_BINS and _norm_noise(result) <= NORM_NOISE:
        for name, sigmas in disagreements(result).items():
            if sigmas > ESTIMATOR_SIGMAS:
                yield f"Two estimators of {name} differ by {sigmas:.0f} sigmas: distrust its errors. Run longer."


def _warnings(result: Result) -> Iterator[tuple[_Kind, str]]:
    yield from _run_warnings(result, result.correlators.records.get("run", {}))
    yield from ((_Kind.ERROR_BARS, text) for text in _bin_warnings(result))


def _impurities(result: Result) -> list[tuple[list[int], Result]]:
    """The sites of each, and its result. A result of one site but the first has only itself."""
    if (cell := result.correlators.cell) is None or result.whole is not result:
        return [([], result)]
    return [(sites, result.site(sites[0])) for sites in cell.members]


def _all_warnings(result: Result) -> Iterator[tuple[_Kind, str]]:
    """One that holds for some impurities only names their sites."""
    found = [(sites, list(_warnings(one))) for sites, one in _impurities(result)]
    for kind, text in dict.fromkeys(warning for _, own in found for warning in own):
        affected = [str(sites[0]) for sites, own in found if sites and (kind, text) in own]
        yield kind, f"Site {', '.join(affected)}: " * (0 < len(affected) < len(found)) + text


def warnings(result: Result) -> list[str]:
    """Every reason to distrust the result or its error bars."""
    return [text for _, text in _all_warnings(result)]


def describe(result: Result, *, running: bool = False) -> str:
    """`running` says that the job which wrote the result is still adding to it."""
    lines = list(_contents(result))
    if cell := result.correlators.cell:
        lines += ["Cell", *(f"  {line}" for line in cell.describe())]
    if "dmft" in result.correlators.records:
        lines.append(_dmft(result, result.correlators.records["dmft"]))
    for sites, one in _impurities(result):
        run = one.correlators.records.get("run", {})
        lines += [f"--- Site {sites[0]} ---"] if sites and result.sites > 1 else []
        if sampling := list(_sampling(one, run)):
            lines += ["Sampling", *sampling]
        if math.isfinite(_norm_noise(one)):
            lines += [*_observables(one), *_errors(one, run)]
    lines += [f"Warning: {text}" for kind, text in _all_warnings(result) if not (running and kind is _Kind.STOPPED)]
    return "\n".join(lines)
