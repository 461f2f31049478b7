"""How far a run is from the exact solution, in units of its own error bars."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import ctqmc
from ctqmc.case import read_case
from ctqmc.ed import solve

from .models import components

KINDS = ("density", "<n n>", "G", "Sigma", "chi", "K1", "K2", "F")
# What both solvers are good to, against the size of a value: sums of the vertex are kept in single precision.
_FLOOR = 2e-6


class Deviation(NamedTuple):
    kind: str
    what: str
    sigmas: float
    relative_error: float
    is_noisy: bool  # and not fixed by symmetry, or exact to rounding


def _quantities(orbitals: int) -> Iterator[tuple[str, str, tuple[Any, ...]]]:
    """The kind, the method of `Result`, and its arguments."""
    last = 2 * orbitals - 2
    for flavor in sorted({0, last}):
        yield "density", "density", (flavor,)
        for n in (0, 3):
            yield "G", "green", ((flavor, flavor), n)
            yield "Sigma", "self_energy", ((flavor, flavor), n)
    yield "G", "green", ((0, last or 1), 0)
    yield "Sigma", "self_energy", ((0, last or 1), 0)
    for other in sorted({1, last or 1}):
        yield "<n n>", "density_density", (0, other)
    for component in components(orbitals):
        for m in (0, 1):
            yield "chi", "susceptibility", (component, m)
        yield "K1", "k1", ("ph", component, 0)
        yield "K2", "k2", ("ph", component, 0, 1)
        yield "F", "vertex", (component, 0, -1, 0)
    yield "K1", "k1", ("pp", (0, 0, 1, 1), 0)
    yield "K2", "k2", ("pp", (0, 0, 1, 1), 0, 0)


def compare(case: dict[str, Any], steps: int, seed: int) -> tuple[list[Deviation], ctqmc.Result]:
    parsed = read_case(case)
    exact, sampled = ctqmc.Result(solve(parsed.model(), parsed.measure)), ctqmc.run(case, steps=steps, seed=seed)
    found = []
    for kind, method, arguments in _quantities(case["impurity"]["orbitals"]):
        if kind in ("K2", "F") and "four_leg" not in case["measure"]:
            continue
        truth, estimate = (getattr(result, method)(*arguments) for result in (exact, sampled))
        floor = _FLOOR * max(1.0, abs(truth.value))
        sigmas = abs(estimate.value - truth.value) / np.hypot(estimate.error, floor)
        what = f"{method}{arguments}: {estimate.value:.5g} +- {estimate.error:.2g}, exact {truth.value:.5g}"
        relative = estimate.error / max(abs(truth.value), floor)
        found.append(Deviation(kind, what, float(sigmas), float(relative), bool(estimate.error > floor)))
    return found, sampled
