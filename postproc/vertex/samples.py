"""Every quantity of a result with its leading axis of samples, for code that builds on it and needs error bars.

Compute row by row, and hand the outcome to `jackknife.estimate`. See `jackknife` for what the rows are.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, Component, Terms
from ..base.errors import InputError, NotMeasuredError
from ..base.progress import progress, task
from ..data.correlators import QUANTITIES, Correlators
from ..data.equivalence import Expansion
from ..data.rotation import in_sampling_basis
from ..data.spaces import SPACES
from ..statistics.jackknife import ALL_ROWS, Sampled, UnknownNoise, dense, scaled, total
from .asymptotics import Asymptotics
from .cache import SampleCache, SharedWork
from .channel import Channel
from .full_vertex import Vertex, four_leg_box
from .kernel_functions import KernelFunctions
from .legs import CHANNELS, Legs, leg_indices
from .one_particle import OneParticle
from .smooth import SmoothKernels, SmoothVertex, can_be_smoothed
from .susceptibility import asymptotic_sums, box_sum

PARTS = ("combined", "asymptotic", "measured", "rest")
METHODS = ("direct", "box", "asymptotic")
SPINS = ("density", "magnetic")
LARGEST_INDEX, LARGEST_BOX = 10**9, 1 << 17


def choose(what: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{what} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def as_indices(values: ArrayLike) -> Array:
    array = np.asarray(values)
    whole = array.dtype.kind in "iu" or (array.dtype.kind == "f" and bool(np.all(array == np.rint(array))))
    if not whole or abs(array.astype(float)).max(initial=0) > LARGEST_INDEX:
        raise InputError(f"Matsubara indices must be integers of at most {LARGEST_INDEX:.0e} in size, not {values!r}")
    return array.astype(np.int64)


def broadcast(*indices: ArrayLike) -> list[Array]:
    arrays = [as_indices(index) for index in indices]
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(f"Matsubara indices of the shapes {shapes} do not broadcast") from None


def checked_component(indices: Sequence[int], legs: int, count: int, spin: str | None) -> Component:
    try:
        component = tuple(map(operator.index, indices))
    except TypeError:
        component = ()
    if len(component) != legs or not all(0 <= index < count for index in component):
        kind = "flavor" if spin is None else "orbital"
        raise InputError(f"expected {legs} {kind} indices from 0 to {count - 1}, not {indices!r}")
    return component


def _is_used(name: str, estimators: str, *, has_bath: bool) -> bool:
    kind = QUANTITIES.get(name)
    return kind is None or kind.is_plain or (estimators == "improved" and (has_bath or not kind.uses_q))


class Samples:
    """The methods are those of `Result`, and return arrays of shape (rows, *broadcast indices).

    Two-particle functions are worked out in the basis that was sampled. `kernels` and `full_vertex` take its
    components, which `sampled_terms` gives.
    """

    def __init__(self, correlators: Correlators, estimators: str = "improved") -> None:
        choose("estimators", estimators, ("improved", "plain"))
        has_bath = correlators.hybridization is not None
        self.tables = {
            name: table for name, table in correlators.tables.items() if _is_used(name, estimators, has_bath=has_bath)
        }
        if correlators.records.get("noise_unknown"):
            for name, table in self.tables.items():
                self.tables[name] = UnknownNoise(*(getattr(table, field.name) for field in fields(table)))
        self.correlators, self.one_particle = correlators, OneParticle(correlators, self.tables)
        self.rows = self.one_particle.rows
        self.four_leg_box = four_leg_box(self.tables)
        self._rotated = None if correlators.basis is None else Samples(in_sampling_basis(correlators), estimators)
        self.kernels: dict[str, KernelFunctions] = self._rotated.kernels if self._rotated else {}
        self.full_vertex: Vertex = self._rotated.full_vertex if self._rotated else self._build_vertex()

    def _build_vertex(self) -> Vertex:
        """With its kernels."""
        one, interaction = self.one_particle, self.correlators.interaction
        cache, work = SampleCache(mixes_flavors=one.mixes_flavors), SharedWork()
        for name in ("ph", "pp"):
            channel = Channel(name, self.tables, interaction, one, work)
            self.kernels[name] = KernelFunctions(channel, one, cache, self.four_leg_box)
        self.kernels["pp"].share_tails(self.kernels["ph"])
        return Vertex(self.tables, interaction, one, Asymptotics(self.kernels, interaction), work)

    @cached_property
    def smoothed(self) -> Samples:
        """The same data with K2 and R smoothed in frequency, where that is safe."""
        if not can_be_smoothed(self.tables, self.one_particle):
            return self
        twin, one = copy.copy(self), self.sampled.one_particle
        cache = SampleCache(mixes_flavors=one.mixes_flavors)
        twin.kernels = {
            name: SmoothKernels(raw.channel, one, cache, self.four_leg_box) for name, raw in self.kernels.items()
        }
        for kernels in twin.kernels.values():
            kernels.share_tails(self.kernels["ph"])
        twin.full_vertex = SmoothVertex(self.full_vertex, twin.kernels)
        return twin

    @property
    def sampled(self) -> Samples:
        """The same data, whose flavors are those of the sampling basis."""
        return self._rotated or self

    def component(self, indices: Sequence[int], legs: int, spin: str | None = None) -> Component:
        return checked_component(indices, legs, self.correlators.flavors // (1 if spin is None else 2), spin)

    def spin_terms(self, indices: Sequence[int], spin: str | None) -> list[tuple[int, Component]]:
        """The signs and flavor components of X_uuuu + X_uudd (density) or X_uuuu - X_uudd (magnetic)."""
        if spin is None:
            return [(1, self.component(indices, 4))]
        choose("spin", spin, SPINS)
        a, b, c, d = (2 * orbital for orbital in self.component(indices, 4, spin))
        return [(1, (a, b, c, d)), (1 if spin == "density" else -1, (a, b, c + 1, d + 1))]

    def sampled_terms(self, indices: Sequence[int], spin: str | None) -> Terms:
        """`spin_terms` in the sampling basis. Components that vanish there are left out, and equal ones are joined."""
        terms: Terms = [*self.spin_terms(indices, spin)]
        return self._expansion.expanded(terms) if self._expansion else terms

    @cached_property
    def _expansion(self) -> Expansion | None:
        tables = [table for name, table in self.tables.items() if name in SPACES and not SPACES[name].by_removal]
        table = next((table for table in tables if table.component_map.known.ndim == 4), None)
        return None if table is None or self.correlators.basis is None else Expansion(table, self.correlators.basis)

    def _evaluate(
        self,
        function: Callable[..., Sampled],
        terms: Terms,
        *indices: ArrayLike,
        rows: slice = ALL_ROWS,
    ) -> Array:
        grids = broadcast(*indices)
        flat = [grid.ravel() for grid in grids]
        found = total(scaled(sign, function(component, *flat)) for sign, component in terms)
        count = len(range(self.rows)[rows])
        return dense(found, count, grids[0].size).reshape(count, *grids[0].shape)

    def _in_channel(self, channel: str, indices: Sequence[int], spin: str | None) -> tuple[KernelFunctions, Terms]:
        choose("channel", channel, CHANNELS)
        terms = self.sampled_terms(indices, spin)
        if channel == "ph_bar":
            return self.kernels["ph"], [(-sign, (i, l, k, j)) for sign, (i, j, k, l) in terms]
        return self.kernels[channel], terms

    def _require_bath(self) -> None:
        if self.correlators.hybridization is None:
            raise NotMeasuredError("the self-energy needs the hybridization function, which this data lacks")

    def green_matrix(self, n: ArrayLike) -> Array:
        """Shape (rows, *n, i, j)."""
        return self._matrix("green", n)

    def self_energy_matrix(self, n: ArrayLike) -> Array:
        """Shape (rows, *n, i, j)."""
        self._require_bath()
        return self._matrix("self_energy", n)

    def _matrix(self, name: str, n: ArrayLike) -> Array:
        indices = as_indices(n)
        found = self.one_particle.matrices(name, indices.ravel())
        return found.reshape(self.rows, *indices.shape, *found.shape[-2:])

    def _element(self, name: str, ij: Sequence[int], n: ArrayLike) -> Array:
        (i, j), indices = self.component(ij, 2), as_indices(n)
        return self.one_particle.element(name, i, j, indices.ravel()).reshape(self.rows, *indices.shape)

    def green(self, ij: Sequence[int], n: ArrayLike) -> Array:
        return self._element("green", ij, n)

    def self_energy(self, ij: Sequence[int], n: ArrayLike) -> Array:
        self._require_bath()
        return self._element("self_energy", ij, n)

    def self_energy_moments(self) -> tuple[Array, Array]:
        self._require_bath()
        return self.one_particle.hartree, self.one_particle.first_moment

    def two_leg(self, channel: str, ijkl: Sequence[int], m: ArrayLike, *, spin: str | None = None) -> Array:
        kernels, terms = self._in_channel(channel, ijkl, spin)
        return self._evaluate(kernels.channel.two_leg, terms, m)

    def three_leg(
        self, channel: str, ijkl: Sequence[int], n: ArrayLike, m: ArrayLike, *, spin: str | None = None
    ) -> Array:
        kernels, terms = self._in_channel(channel, ijkl, spin)
        return self._evaluate(lambda flavors, n, m: kernels.channel.three_leg(flavors, kernels.k1, n, m), terms, n, m)

    def k1(self, channel: str, abcd: Sequence[int], m: ArrayLike, *, spin: str | None = None) -> Array:
        kernels, terms = self._in_channel(channel, abcd, spin)
        return self._evaluate(kernels.k1, terms, m)

    def k2(self, channel: str, abcd: Sequence[int], n: ArrayLike, m: ArrayLike, *, spin: str | None = None) -> Array:
        kernels, terms = self._in_channel(channel, abcd, spin)
        return self._evaluate(kernels.k2, terms, n, m)

    def four_leg(
        self, ijkl: Sequence[int], n: ArrayLike, n2: ArrayLike, m: ArrayLike, *, spin: str | None = None
    ) -> Array:
        def function(component: Component, *indices: Array) -> Sampled:
            return self.full_vertex.four_leg(leg_indices("ph", *indices), component)

        return self._evaluate(function, self.sampled_terms(ijkl, spin), n, n2, m)

    def vertex_terms(
        self, abcd: Sequence[int], spin: str | None, notation: str, part: str, cutoff: float | None
    ) -> Terms:
        """Check the options of `vertex`, and give the terms that symmetry does not forbid."""
        choose("notation", notation, CHANNELS)
        choose("part", part, PARTS)
        if cutoff is not None and not (part == "combined" and cutoff >= 0):
            raise InputError(f'cutoff must be a number from 0 up, and goes with part="combined"; got {cutoff!r}')
        return [term for term in self.sampled_terms(abcd, spin) if not self.full_vertex.vanishes(term[1])]

    def vertex(
        self,
        abcd: Sequence[int],
        n: ArrayLike,
        n2: ArrayLike,
        m: ArrayLike,
        *,
        notation: str = "ph",
        part: str = "combined",
        spin: str | None = None,
        cutoff: float | None = None,
        rows: slice = ALL_ROWS,
    ) -> Array:
        """The rows do not cover the part of R that the combined vertex drops: `dropped_rest` does."""
        vertex = self.full_vertex

        def function(component: Component, *indices: Array) -> Sampled:
            legs = leg_indices(notation, *indices)
            if part == "combined":
                return vertex.combined(legs, component, cutoff, rows)
            if part == "asymptotic":
                return vertex.asymptotics.at(legs, component, rows)
            found = (vertex.measured if part == "measured" else vertex.rest)(legs, component)
            return None if found is None else found[rows]

        return self._evaluate(function, self.vertex_terms(abcd, spin, notation, part, cutoff), n, n2, m, rows=rows)

    def dropped_rest(
        self,
        abcd: Sequence[int],
        n: ArrayLike,
        n2: ArrayLike,
        m: ArrayLike,
        *,
        notation: str = "ph",
        spin: str | None = None,
        cutoff: float | None = None,
    ) -> Array:
        """The expected size of what the combined vertex leaves out. It has no axis of samples."""
        grids = broadcast(n, n2, m)
        legs: Legs = leg_indices(notation, *(grid.ravel() for grid in grids))
        squares = np.zeros(grids[0].size)
        for factor, component in self.vertex_terms(abcd, spin, notation, "combined", cutoff):
            squares += (abs(factor) * self.full_vertex.dropped(legs, component, cutoff)) ** 2
        return np.sqrt(squares).reshape(grids[0].shape)

    def susceptibility(
        self,
        ijkl: Sequence[int],
        m: ArrayLike,
        *,
        method: str = "direct",
        box: int | None = None,
        spin: str | None = None,
    ) -> Array:
        return self.susceptibility_and_dropped(ijkl, m, method, box, spin)[0]

    def susceptibility_and_dropped(
        self, ijkl: Sequence[int], m: ArrayLike, method: str, box: int | None, spin: str | None
    ) -> tuple[Array, Array]:
        """The samples, and the error from the dropped part of R."""
        choose("method", method, METHODS)
        terms, indices = self.sampled_terms(ijkl, spin), as_indices(m)
        if box is not None and method != "asymptotic":
            raise InputError(f'box goes with method="asymptotic", not with method={method!r}')
        if box is not None and not (isinstance(box, int | np.integer) and 0 < box <= LARGEST_BOX and box % 2 == 0):
            raise InputError(f"box is the number of frequencies a side: even, from 2 to {LARGEST_BOX}; got {box!r}")
        if method == "direct":
            return self._evaluate(self.kernels["ph"].channel.susceptibility, terms, m), np.zeros(indices.shape)
        if abs(indices).max(initial=0) > LARGEST_BOX:
            raise InputError(f"the sums over frequencies reach m = {LARGEST_BOX} at most")
        distinct, inverse = np.unique(indices, return_inverse=True)
        vertex, one, transfers = self.full_vertex, self.sampled.one_particle, distinct.tolist()
        with task("chi(w)"):
            if method == "asymptotic":
                found, dropped = asymptotic_sums(vertex, one, terms, transfers, box and box // 2)
            else:
                found, dropped = np.zeros((self.rows, len(transfers)), dtype=complex), np.zeros(len(transfers))
                for position, transfer in enumerate(progress(transfers, "frequencies")):
                    found[:, position] = sum(sign * box_sum(vertex, one, abcd, transfer) for sign, abcd in terms)
        inverse = inverse.reshape(indices.shape)
        return found[:, inverse], dropped[inverse]
