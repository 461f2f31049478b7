"""K2 and the vertex of a cold impurity, with the noise of neighbouring frequencies averaged.

Ladders and other sums over frequencies average it themselves, and so take the measured values.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..base.arrays import Array, Component
from ..base.progress import progress
from ..data.correlators import BY_REMOVAL
from ..data.tables import Box, Table
from ..statistics.jackknife import ALL_ROWS, BINS_FOR_COVARIANCE, Sampled, add, dense, scaled, squared, variance
from ..statistics.smoothing import RandomPoles, SmoothFit, products
from ..statistics.tails import thinned
from .asymptotics import Asymptotics
from .cache import SampleCache
from .channel import Channel
from .full_vertex import Vertex, ph_indices, select
from .kernel_functions import KernelFunctions
from .legs import Legs, is_forbidden, leg_indices
from .one_particle import OneParticle

SMALLEST_SIDE = 8  # of a box: a smaller one has no more points than its function has freedom
_K2_TOLERANCE, _REST_TOLERANCE = 3e-3, 1e-2  # of the bases, against the largest values
# Of the weights of the poles: R decays sooner than K2. With 0.8, errors were up to a quarter too small.
_K2_GROWTH, _REST_GROWTH = 1.2, 1.0
_FITTED_POINTS = 8192  # at most, which a fit takes a tenth of a second for
_CONTINUED = 2  # times the side of the four-leg box: up to there R follows its fit
_LEAST_FROM_BINS = 0.5  # of the variance of a table
_MOST_RISE, _HARMLESS = 1.15, 0.3  # of Sigma from the second frequency to the first; and its size, against 1 / G


def can_be_smoothed(tables: dict[str, Table], one: OneParticle) -> bool:
    """Only at high order, where it was checked, and where the errors are those of noise."""
    if not BY_REMOVAL & tables.keys() or one.rows - 2 < BINS_FOR_COVARIANCE or _has_pole_near_zero(one):
        return False
    needed = [tables.get(name) for name in ("three_leg_ph_q", "three_leg_pp_q")]
    if (removal := tables.get("four_leg_removal")) and removal.box != tables["four_leg_q"].box:
        needed.append(tables["four_leg_q"])
    return not any(table and _is_mostly_bounded(table) for table in needed)


def _has_pole_near_zero(one: OneParticle) -> bool:
    """As Sigma has with a free moment. The vertex then peaks at the lowest frequency far more than the fits expect."""
    lowest = np.arange(2)
    first, second = np.linalg.norm(one.matrices("self_energy", lowest)[0] - one.hartree[0], axis=2)
    inverse_green = np.linalg.norm(one.matrices("inverse_green", lowest)[0, 0], axis=1)
    return bool(np.any((first > _MOST_RISE * second) & (first > _HARMLESS * inverse_green)))


def _is_mostly_bounded(table: Table) -> bool:
    """What a run has missed is the same at neighbouring frequencies, so its bound must not be averaged away."""
    if table.undersampling is None:
        return False
    some = slice(None, None, 1 + len(table.undersampling) // _FITTED_POINTS)
    sums, norm = table.sums[:, some], table.norm
    from_bins = squared((sums - np.outer(norm, sums.sum(axis=0) / norm.sum())) / norm.sum()).sum()
    return bool(from_bins < _LEAST_FROM_BINS * (from_bins + (table.undersampling[some] ** 2).sum()))


def _poles(one: OneParticle, growth: float, tolerance: float) -> tuple[RandomPoles, RandomPoles]:
    """The poles of the tails reach four times as far as the usual excitation."""
    fermionic, bosonic = (RandomPoles(axis, one.beta, one.bases.reach / 4, growth, tolerance) for axis in "nm")
    return fermionic, bosonic


def _near_ridges(first: Array, second: Array, *ridges: Array) -> tuple[Array, Array]:
    chosen = thinned(1 / (1 + np.min(np.abs(ridges), axis=0)), _FITTED_POINTS)
    return first[chosen], second[chosen]


class SmoothKernels(KernelFunctions):
    def __init__(self, channel: Channel, one: OneParticle, cache: SampleCache, four_leg_box: Box | None) -> None:
        super().__init__(channel, one, cache, four_leg_box)
        self._bases = _poles(one, _K2_GROWTH, _K2_TOLERANCE)
        self._fits: dict[Component, SmoothFit | None] = {}

    def _design(self, n: Array, m: Array) -> Array:
        u, v = self._bases
        return products([(u, n, u, n - m), (u, n, v, m), (u, n - m, v, m)], _K2_TOLERANCE)

    def _fit(self, component: Component) -> SmoothFit | None:
        if component not in self._fits:
            n, m = self.k2_box.points("nm")
            points = _near_ridges(n, m, n + 0.5, n - m + 0.5, m)
            samples, seed = super()._measured_k2(component, *points), (self.channel.name == "pp", *component)
            is_noisy = np.median(variance(samples)) > 0
            self._fits[component] = SmoothFit(self._design, points, samples, _K2_TOLERANCE, seed) if is_noisy else None
        return self._fits[component]

    def _measured_k2(self, component: Component, n: Array, m: Array) -> Array:
        measured = super()._measured_k2(component, n, m)
        if self._k2_is_zero[component] or self.k2_box.fermionic < SMALLEST_SIDE or not (fit := self._fit(component)):
            return measured
        return fit.mixed_with(measured, n, m)


class SmoothVertex(Vertex):
    """R is fitted on each plane of fixed m in ph notation, and not dropped. It takes no `cutoff`."""

    def __init__(self, raw: Vertex, kernels: dict[str, KernelFunctions]) -> None:
        super().__init__(raw._tables, raw._interaction, raw._one, Asymptotics(kernels, raw._interaction), raw._work)
        self._raw, self._bases = raw, _poles(self._one, _REST_GROWTH, _REST_TOLERANCE)
        self._fits: dict[tuple[Component, int], SmoothFit | None] = {}

    @property
    def reach(self) -> int:
        return _CONTINUED * self.box.fermionic + self.box.bosonic

    def measured(self, legs: Legs, component: Component) -> Sampled:
        return self._raw.measured(legs, component)

    def measured_box(self, component: Component) -> Box:
        return self._raw.measured_box(component)

    def _is_smoothed(self, component: Component) -> bool:
        return self.measured_box(component).fermionic >= SMALLEST_SIDE and self._has_asymptotics(component)

    def _design(self, m: int, n: Array, n2: Array) -> Array:
        u, v = self._bases
        left, right = ([index, index - m] if m else [index] for index in (n, n2))
        families = [(u, one, u, other) for one in left for other in right]
        families += [(u, leg, v, transfer) for leg in left + right for transfer in (n - n2, n + n2 + 1 - m)]
        return products(families, _REST_TOLERANCE)

    def _parts(self, component: Component, m: int, n: Array, n2: Array) -> tuple[Array, Array]:
        """The measured R, and the asymptotic vertex."""
        legs = leg_indices("ph", n, n2, np.full_like(n, m))
        asymptotic = dense(self.asymptotics.at(legs, component), self._one.rows, len(n))
        return dense(self.measured(legs, component), *asymptotic.shape) - asymptotic, asymptotic

    def _fit(self, component: Component, m: int) -> SmoothFit | None:
        if (component, m) not in self._fits:
            n, n2 = self.measured_box(component).points("nn")
            points = _near_ridges(n, n2, n + 0.5, n2 + 0.5, n - n2, n + n2 + 1 - m)
            samples, seed = self._parts(component, m, *points)[0], (2, m < 0, abs(m), *component)
            is_noisy = np.median(variance(samples)) > 0
            fit = SmoothFit(partial(self._design, m), points, samples, _REST_TOLERANCE, seed) if is_noisy else None
            self._fits[component, m] = fit
        return self._fits[component, m]

    def rest(self, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        if not self.measured_box(component).contains("nnm", *ph_indices(legs)).all():
            return self._raw.rest(legs, component, rows)  # which says what is missing
        return self.kept_rest(legs, component, rows)

    def kept_rest(self, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        if not self._is_smoothed(component):
            return super().rest(legs, component, rows)
        factor, first = self._equivalence.reduce(component)
        n, n2, m = ph_indices(legs)
        found = np.zeros((self._one.rows, len(n)), dtype=complex)
        is_measured = self.measured_box(first).contains("nnm", n, n2, m)
        is_continued = ~is_measured & ~is_forbidden(legs, first)
        for transfer in progress(np.unique(m).tolist(), "planes of R"):
            if fit := self._fit(first, transfer):
                if (inside := (m == transfer) & is_measured).any():
                    rest, asymptotic = self._parts(first, transfer, n[inside], n2[inside])
                    found[:, inside] = fit.mixed_with(rest, n[inside], n2[inside], added_to=asymptotic)
                if (outside := (m == transfer) & is_continued).any():
                    found[:, outside] = fit.continued(n[outside], n2[outside])
        return scaled(factor, found[rows])

    def kept(self, legs: Legs, component: Component, cutoff: float | None) -> Array:
        if not self._is_smoothed(component):
            return self._raw.kept(legs, component, cutoff)
        box = self.measured_box(component)
        return np.array(Box(_CONTINUED * box.fermionic, box.bosonic).contains("nnm", *ph_indices(legs)))

    def combined(self, legs: Legs, component: Component, cutoff: float | None, rows: slice = ALL_ROWS) -> Sampled:
        if not self._is_smoothed(component):
            return super().combined(legs, component, cutoff, rows)
        rest = np.zeros((len(range(self._one.rows)[rows]), len(legs[0])), dtype=complex)
        if (kept := self.kept(legs, component, cutoff)).any():
            rest[:, kept] = self.kept_rest(select(legs, kept), component, rows)
        return add(self.asymptotics.at(legs, component, rows), rest)
