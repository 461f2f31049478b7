"""The command line: choose rows, run each pinned to one core, and print a Markdown table."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from . import alone, boxes, cold, compared, outliers, routes, shells, vertex
from .comctqmc import ComCtqmc
from .effort import MIN_SEEDS, Effort
from .figures import Line, markdown
from .peer import Peer, PeerError


class Row(NamedTuple):
    measure: Callable[[Effort, str], Iterator[Line]]
    cases: tuple[str, ...]


ROWS = {
    "steps": Row(compared.steps, ("A", "B", "B50")),
    "cold_steps": Row(cold.steps, ("Cold",)),
    "cold_vertex": Row(cold.vertex, ("Cold", "Sr2RuO4")),
    "shells": Row(shells.shells, ("Slater", "Slater+SO", "Sr2RuO4+SO")),
    "green": Row(compared.green, ("A", "B")),
    "two_leg": Row(compared.two_leg, ("A", "B")),
    "three_leg": Row(boxes.three_leg, ("A", "B")),
    "four_leg": Row(boxes.four_leg, ("A", "B")),
    "vertex": Row(vertex.vertex, ("A", "B")),
    "routes": Row(routes.routes, ("A", "B")),
    "outliers": Row(outliers.outliers, ("A", "B", "Slater")),
    "scaling": Row(alone.scaling, ("A", "B50")),
    "drift": Row(alone.drift, ("B50",)),
    "startup": Row(alone.startup, ("B", "Slater")),
    "postprocessing": Row(alone.postprocessing, ("A", "B")),
    "material": Row(alone.material, ("sr2ruo4",)),
    "ranks": Row(alone.ranks, ("B",)),
}
CASES = list(dict.fromkeys(case for row in ROWS.values() for case in row.cases))
_NEEDS_TWO_CORES = "ranks"
_METHOD = """\
A is the Hubbard impurity, B is SrVO3, B50 is SrVO3 with a bath of six levels (at beta = 50 unless stated), Slater
has five orbitals, Cold is a doped orbital at beta = 60, Sr2RuO4 is at beta = 25. +SO adds spin_orbit = 0.1.
Variance is var Re + var Im, and time is in CPU seconds. Tuning and warm-up are counted for
neither solver; the closing Fourier transform is counted for ctqmc only. ± is one standard error: of the mean of
repeats for timings, and by a jackknife over independent seeds for variances. "Check" is the peer's value over the
exact one (A) or ours (B)."""


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [*range(os.cpu_count() or 1)]
    tasks = [(name, case) for name in arguments.rows for case in ROWS[name].cases if case in arguments.cases]
    if not tasks:
        parser.error("none of these rows is measured for these cases")
    if not 1 <= arguments.jobs <= len(cores):
        parser.error(f"--jobs must be from 1 to {len(cores)}, the number of cores")
    if arguments.seeds is not None and arguments.seeds < MIN_SEEDS:
        parser.error(f"--seeds must be at least {MIN_SEEDS}, to give an uncertainty")
    if arguments.seconds is not None and not 0 < arguments.seconds < float("inf"):
        parser.error("--seconds must be a positive number")
    if not 100 <= arguments.drift_steps < 1e15:
        parser.error("--drift-steps must be from 100 to 1e15")
    if arguments.figure and not (
        arguments.figure.parent.is_dir() and arguments.figure.suffix in (".png", ".svg", ".pdf")
    ):
        parser.error("--figure must name a .png, .svg or .pdf file in a folder that exists")
    try:
        peer, comctqmc = Peer.find(), ComCtqmc.find()
    except PeerError as error:
        parser.error(str(error))
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    steps = int(arguments.drift_steps)
    effort = Effort(peer, comctqmc, arguments.seconds, arguments.seeds, steps, arguments.figure, len(cores))
    outcomes = _measure_all(tasks, effort, cores[: arguments.jobs])
    print(markdown([line for lines in outcomes if lines for line in lines]))
    print(f"\nProcessor: {_processor()}.\n{_METHOD}")
    if peer is None:
        print(
            "\nW2DYNAMICS is not set, so w2dynamics was NOT run. Its column holds figures recorded on another machine "
            "(benchmarks/baseline.py), and the ratios are a rough guide only."
        )
    return int(None in outcomes)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Measure ctqmc, beside w2dynamics if W2DYNAMICS names the folder of its script cthyb. "
        "W2DYNAMICS_PYTHON may name the interpreter to run that with. COMCTQMC may name the folder of ComCTQMC's "
        "programs, for the row shells.",
    )
    add = parser.add_argument
    add("--rows", nargs="+", choices=ROWS, default=[*ROWS], metavar="ROW", help=f"some of: {', '.join(ROWS)}")
    add("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE", help=f"some of: {', '.join(CASES)}")
    add("--seconds", type=float, metavar="S", help="CPU time of a single run (default: set by each row)")
    add("--seeds", type=int, metavar="N", help="independent runs for each figure (default: set by each row)")
    add("--jobs", type=int, default=1, metavar="N", help="rows at a time, each on a core of its own")
    add("--drift-steps", type=float, default=1e8, metavar="N", help="steps of the row drift (default: 1e8)")
    add("--figure", type=Path, metavar="PATH", help="for the row routes: NAME.png gives NAME_A.png and NAME_B.png")
    return parser


def _measure_all(tasks: list[tuple[str, str]], effort: Effort, cores: list[int]) -> list[list[Line] | None]:
    context = multiprocessing.get_context("spawn")
    free_cores = context.Queue()
    for core in cores:
        free_cores.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (free_cores,)) as pool:
        pinned = {task: pool.submit(_measure, *task, effort) for task in tasks if task[0] != _NEEDS_TWO_CORES}
    return [pinned[task].result() if task in pinned else _measure(*task, effort) for task in tasks]


def _take_a_core(free_cores: multiprocessing.Queue[int]) -> None:
    """The peer's processes inherit it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {free_cores.get()})


def _measure(name: str, case: str, effort: Effort) -> list[Line] | None:
    """None if it failed: the other rows took minutes, and are still wanted."""
    started, before = time.perf_counter(), sum(os.times()[:4])
    try:
        with threadpool_limits(1):
            lines = [*ROWS[name].measure(effort, case)]
    except Exception as error:
        print(f"{name}, case {case}, FAILED: {type(error).__name__}: {error}", file=sys.stderr)
        return None
    cpu, wall = sum(os.times()[:4]) - before, time.perf_counter() - started
    print(f"{name}, case {case}: {cpu:.0f} CPU seconds in {wall:.0f} s", file=sys.stderr, flush=True)
    return lines


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()
