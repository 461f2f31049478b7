"""The full vertex of one flavor component: measured, asymptotic, and the two combined."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..base.arrays import Array, Component, Terms
from ..base.errors import NotMeasuredError
from ..base.progress import progress
from ..data.correlators import table_of, tables_of
from ..data.equivalence import Equivalence
from ..data.spaces import Function
from ..data.tables import Box, Table
from ..statistics.jackknife import (
    ALL_ROWS,
    ESTIMATE,
    Estimator,
    Sampled,
    UnknownNoise,
    add,
    best,
    dense,
    is_zero,
    read,
    scaled,
    total,
    widest,
)
from .asymptotics import TERMS, Asymptotics, Term
from .cache import SharedWork
from .legs import Fetch, Legs, bare_vertex, dress, leg_factor, leg_indices, pairing, transfers
from .low_rank import LowRankPlane
from .one_particle import OneParticle
from .rest_size import RestSize, leg_product, probes, smallest_transfer

DEFAULT_CUTOFF = 10.0
CHUNK = 1024  # points at a time; with all their samples they fit the processor's cache


def four_leg_box(tables: dict[str, Table]) -> Box | None:
    return widest(table.box for table in tables_of(tables, Function.FOUR_LEG))


def select(legs: Legs, chosen: Array | slice) -> Legs:
    return legs[0][chosen], legs[1][chosen], legs[2][chosen], legs[3][chosen]


def ph_indices(legs: Legs) -> tuple[Array, Array, Array]:
    return legs[0], legs[3], legs[0] - legs[1]


class Vertex:
    """Legs are flat arrays of equal length, and values come as [sample, point]."""

    def __init__(
        self,
        tables: dict[str, Table],
        interaction: Array,
        one: OneParticle,
        asymptotics: Asymptotics,
        work: SharedWork,
    ) -> None:
        self._tables, self._interaction, self._one, self.asymptotics = tables, interaction, one, asymptotics
        self._work, self._equivalence = work, Equivalence(table_of(tables, Function.FOUR_LEG))
        self._rest_sizes: dict[Component, RestSize] = {}
        self.improved = "four_leg_q" in tables
        # In a sum, noise that is flat in frequency averages out while a dropped R adds up: keep all that was measured.
        self.cutoff_in_sums = np.inf if self.improved else None
        self._boxes: dict[Component, Box] = {}
        self._beta_u = one.beta * float(abs(interaction).max())
        self._is_exact = one.rows == 2 and not isinstance(tables["green"], UnknownNoise)

    @cached_property
    def box(self) -> Box:
        box = four_leg_box(self._tables)
        if box is None:
            raise NotMeasuredError('four_leg was not measured: list it under [measure], or ask for part="asymptotic"')
        return box

    @property
    def reach(self) -> int:
        """No index past this has any R kept, in any notation."""
        return self.box.fermionic + self.box.bosonic

    def low_rank(self, terms: Terms, notation: str, n: Array, n2: Array, m: int) -> LowRankPlane:
        return LowRankPlane(self.asymptotics, self._one.bases, terms, notation, n, n2, m, self._one.rows)

    def class_of(self, terms: Terms) -> tuple[complex, tuple[tuple[complex, Component], ...]]:
        """A factor and a key. Signed sums of components with one key are equal by symmetry, up to their factors."""
        reduced = [(sign * factor, first) for sign, abcd in terms for factor, first in [self._equivalence.reduce(abcd)]]
        return reduced[0][0], tuple((factor / reduced[0][0], first) for factor, first in reduced)

    def vanishes(self, component: Component) -> bool:
        """Whether symmetry forbids the component of F. Where G mixes flavors, one entry of a table cannot tell."""
        table = self._tables.get("four_leg") or self._tables.get("four_leg_q")
        return table is not None and all(is_zero(table, flavors) for flavors in self._one.inner_components(component))

    def disconnected(self, name: str, legs: Legs, component: Component) -> Sampled:
        i, j, k, l = component
        parts = []
        for partner, sign, first, second in ((1, 1, (i, j), (k, l)), (3, -1, (i, l), (k, j))):
            on_plane = legs[0] == legs[partner]
            product = pairing(self._one, name, first, legs[0][on_plane], second, legs[2][on_plane])
            if product is not None:
                parts.append(np.zeros((self._one.rows, len(on_plane)), dtype=complex))
                parts[-1][:, on_plane] = sign * self._one.beta * product
        return total(parts)

    def _minus_connected(self, table: str, propagator: str, legs: Legs, component: Component) -> Sampled:
        measured = read(self._tables[table], component, *ph_indices(legs))
        return add(self.disconnected(propagator, legs, component), scaled(-1, measured))

    def _amputated(self, table: str, green: str, component: Component, *indices: Array) -> Sampled:
        legs = leg_indices("ph", *indices)
        connected: Fetch = partial(self._minus_connected, table, green, legs)
        if self._one.mixes_flavors:
            connected = self._work.remembered(("connected", table), legs, connected)
        return dress(self._one, "inverse_green", dict(enumerate(legs)), connected, component)

    def _from_q(self, component: Component, *indices: Array) -> Sampled:
        """F = M M M M (X - 3 K1) + 6 M M (K1 + K2) + (1 - 4 s s s + 3 s s s s) U, as derived in docs/derivation.md."""
        one, asymptotics, legs = self._one, self.asymptotics, leg_indices("ph", *indices)
        every_leg, bosonic = dict(enumerate(legs)), transfers(legs)

        def core(inner: Component) -> Sampled:
            k1 = total(asymptotics.k1(channel, m, inner) for channel, m in enumerate(bosonic))
            return add(self._minus_connected("four_leg_q", "green_qq", legs, inner), scaled(-1, k1))

        def kernels(term: Term, inner: Component) -> Sampled:
            return add(asymptotics.k1(term.transfer, bosonic[term.transfer], inner), asymptotics.k2(term, legs, inner))

        def shared_work(name: str, fetch: Fetch) -> Fetch:
            return self._work.remembered(name, legs, fetch) if one.mixes_flavors else fetch

        parts = [dress(one, "amputation", every_leg, shared_work("core", core), component)]
        for term in TERMS:
            shared = {position: legs[position] for position in term.shared}
            parts.append(dress(one, "amputation", shared, shared_work(str(term), partial(kernels, term)), component))
        bare = partial(bare_vertex, self._interaction)
        parts += [bare(component), scaled(3, dress(one, "insertion", every_leg, bare, component))]
        for spared in range(4):
            others = {position: leg for position, leg in every_leg.items() if position != spared}
            parts.append(scaled(-1, dress(one, "insertion", others, bare, component)))
        found = total(parts)
        return None if found is None else dense(found, one.rows, len(legs[0]))

    def estimators(self, component: Component) -> list[Estimator]:
        routes: dict[str, Callable[..., Sampled]] = {
            "four_leg": partial(self._amputated, "four_leg", "green"),
            "four_leg_q": self._from_q,
            "four_leg_removal": partial(self._amputated, "four_leg_removal", "green_removal"),
        }
        found: list[Estimator] = [
            (self._tables[key].box, partial(route, component)) for key, route in routes.items() if key in self._tables
        ]
        return self._one.symmetric(component, found)

    def measured(self, legs: Legs, component: Component) -> Sampled:
        factor, first = self._equivalence.reduce(component)
        found = self._work.remembered("measured", legs, partial(self._measure, legs))(first)
        return found if factor == 1 else scaled(factor, found)

    def _measure(self, legs: Legs, component: Component) -> Sampled:
        count = len(legs[0])
        found = np.empty((self._one.rows, count), dtype=complex)
        for start in progress(range(0, max(count, 1), CHUNK), "parts of the four-leg box"):
            chunk = slice(start, start + CHUNK)
            values = best(
                f"the vertex {component}",
                self.estimators(component),
                "nnm",
                *ph_indices(select(legs, chunk)),
                pair_sums=self._one.pair_sums,
            )
            if values is None:
                return None
            found[:, chunk] = values
        return found

    def rest(self, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        measured, asymptotic = self.measured(legs, component), self.asymptotics.at(legs, component, rows)
        found = add(None if measured is None else measured[rows], scaled(-1, asymptotic))
        return None if found is None else dense(found, len(range(self._one.rows)[rows]), len(legs[0]))

    def kept_rest(self, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        """What the combined vertex adds to the asymptotic one, where it has `kept` that."""
        return self.rest(legs, component, rows)

    def measured_box(self, component: Component) -> Box:
        """The widest box on which an estimator of this component works."""
        if component not in self._boxes:
            origin, usable, obstacle = np.zeros((3, 1), dtype=int), [], None
            for box, estimator in self.estimators(self._equivalence.reduce(component)[1]):
                try:
                    estimator(*origin)
                    usable.append(box)
                except NotMeasuredError as error:
                    obstacle = error
            if obstacle and not usable:
                raise NotMeasuredError(f"the vertex {component} was not measured: {obstacle}")
            self._boxes[component] = widest(usable) or self.box
        return self._boxes[component]

    def _rest_size(self, component: Component) -> RestSize:
        component = self._equivalence.reduce(component)[1]
        if component not in self._rest_sizes:
            legs = leg_indices("ph", *probes(self.measured_box(component)))
            parts = self.measured(legs, component), self.asymptotics.at(legs, component)
            measured, asymptotic = (dense(part, self._one.rows, len(legs[0])) for part in parts)
            self._rest_sizes[component] = RestSize.of(legs, measured, asymptotic, self._beta_u)
        return self._rest_sizes[component]

    def _has_asymptotics(self, component: Component) -> bool:
        try:
            self.asymptotics.at(leg_indices("ph", *np.zeros((3, 1), dtype=int)), component, ESTIMATE)
        except NotMeasuredError:
            return False
        return True

    def kept(self, legs: Legs, component: Component, cutoff: float | None) -> Array:
        """Where the combined vertex is the measured one. The legs need only broadcast."""
        kept = np.array(self.measured_box(component).contains("nnm", *ph_indices(legs)))
        if cutoff == np.inf or (cutoff is None and self._is_exact):
            return kept
        if not kept.any() or not self._has_asymptotics(component):
            return kept
        first, second, third, fourth = (np.broadcast_to(leg, kept.shape)[kept] for leg in legs)
        inside = first, second, third, fourth
        if cutoff is None and self.improved:
            chosen = self._rest_size(component).worth_keeping(inside)
        else:
            # On the planes R is larger by about this factor, as in the atom.
            boost = np.where(smallest_transfer(inside) == 0, max(1.0, self._beta_u / 4), 1.0)
            chosen = leg_product(inside) <= (DEFAULT_CUTOFF if cutoff is None else cutoff) ** 4 * boost
        kept[kept.copy()] = chosen
        return kept

    def dropped(self, legs: Legs, component: Component, cutoff: float | None) -> Array:
        """The expected size of R where the combined vertex leaves it out, and zero elsewhere."""
        kept = self.kept(legs, component, cutoff)
        return np.zeros(kept.shape) if kept.all() else np.where(kept, 0.0, self._rest_size(component).size(legs))

    def combined(self, legs: Legs, component: Component, cutoff: float | None, rows: slice = ALL_ROWS) -> Sampled:
        kept = self.kept(legs, component, cutoff)
        asymptotic = self.asymptotics.at(select(legs, ~kept), component, rows) if not kept.all() else None
        measured = self.measured(select(legs, kept), component)
        if asymptotic is None and measured is None:
            return None
        found = np.zeros((len(range(self._one.rows)[rows]), len(kept)), dtype=complex)
        if asymptotic is not None:
            found[:, ~kept] = asymptotic
        if measured is not None:
            found[:, kept] = measured[rows]
        return found

    def _measured_or_asymptotic(self, legs: Legs, component: Component) -> Sampled:
        if self.box.contains("nnm", *ph_indices(legs)).all():
            return self.measured(legs, component)
        return self.combined(legs, component, np.inf)

    def four_leg(self, legs: Legs, component: Component) -> Sampled:
        """Rebuilt from the measured F inside the box, and from the asymptotic one outside."""
        plain = self._tables.get("four_leg")
        tabulated = plain is not None and bool(plain.box.contains("nnm", *ph_indices(legs)).all())
        if plain is not None and (is_zero(plain, component) or (tabulated and not self.improved)):
            return read(plain, component, *ph_indices(legs))
        try:
            vertex = partial(self._measured_or_asymptotic, legs)
            connected = dress(self._one, "green", dict(enumerate(legs)), vertex, component)
        except NotMeasuredError:
            if plain is None or not tabulated:
                raise
            return read(plain, component, *ph_indices(legs))
        return add(self.disconnected("green", legs, component), scaled(-1, connected))

    def four_leg_dropped(self, legs: Legs, component: Component) -> Array:
        """The error of `four_leg` from R outside the box."""
        if self.box.contains("nnm", *ph_indices(legs)).all():
            return np.zeros(len(legs[0]))
        terms = []
        for flavors in self._one.inner_components(component):
            factors = [leg_factor(self._one, "green", p, component[p], flavors[p], legs[p])[0] for p in range(4)]
            terms.append(abs(np.prod(factors, axis=0)) * self.dropped(legs, flavors, np.inf))
        return np.asarray(np.linalg.norm(terms, axis=0))
