"""The two- and three-leg functions of the ph or pp channel and its kernels K1 and K2, inside the measured boxes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError
from ..data.correlators import tables_of
from ..data.spaces import Function
from ..data.tables import Table
from ..statistics.jackknife import Estimator, Sampled, add, best, read, scaled, widest
from .cache import SharedWork
from .legs import Fetch, bare_vertex, contract, dress, pairing
from .one_particle import OneParticle

_BY_REMOVAL = "three_leg_{}_removal"
_PLAIN_TWO_LEG = ("two_leg_{}", "two_leg_{}_segments")


class Channel:
    """Indices are flat arrays of equal length, and values come as [sample, point]."""

    def __init__(
        self, name: str, tables: dict[str, Table], interaction: Array, one: OneParticle, work: SharedWork
    ) -> None:
        self._work = work
        self.name, self.tables, self._interaction, self._one = name, tables, interaction, one
        # The legs that form each of the two bilinears, and the interaction as a matrix on each pair.
        if name == "ph":
            self._pairs = ((0, 1), (2, 3))
            self._couplings = (interaction.transpose(0, 2, 3, 1),) * 2
        else:
            self._pairs = ((0, 2), (1, 3))
            self._couplings = (interaction.transpose(0, 1, 3, 2) / 2, interaction.transpose(2, 3, 1, 0) / 2)
        self.k1_box = widest(table.box for table in tables_of(tables, Function.TWO_LEG, name))
        self.k2_box = widest(table.box for table in tables_of(tables, Function.THREE_LEG, name))
        self.improved = f"three_leg_{name}_q" in tables

    def _estimators(self, component: Component, routes: dict[str, Callable[..., Sampled]]) -> list[Estimator]:
        """Routes are keyed by the table they need, with {} for the channel."""
        named = {key.format(self.name): route for key, route in routes.items()}
        return [(self.tables[key].box, partial(route, component)) for key, route in named.items() if key in self.tables]

    def _reader(self, key: str) -> Callable[..., Sampled]:
        return lambda component, *indices: read(self.tables[key.format(self.name)], component, *indices)

    def _shared(self, name: str, indices: Sequence[Array], fetch: Fetch) -> Fetch:
        return self._work.remembered((self.name, name), indices, fetch)

    def _couple(self, side: int, fetch: Fetch, component: Component) -> Sampled:
        return contract(self._couplings[side], self._pairs[side], fetch, component)

    @cached_property
    def _inverse_couplings(self) -> list[tuple[Array, Array]]:
        """For each side the pseudo-inverse, and the pairs of flavors that it recovers."""
        size = self._one.flavors**2
        identity = np.eye(size).reshape(self._interaction.shape)
        # A pair of annihilators or of creators is antisymmetric, so U need be inverted on such pairs only.
        wanted = identity if self.name == "ph" else (identity - identity.swapaxes(2, 3)) / 2
        found = []
        for coupling in self._couplings:
            inverse = np.linalg.pinv(coupling.reshape(size, size), rcond=1e-6)
            inverse[abs(inverse) < 1e-12 * abs(inverse).max()] = 0
            misfit = (inverse @ coupling.reshape(size, size)).reshape(wanted.shape) - wanted
            found.append((inverse.reshape(wanted.shape), abs(misfit).max(axis=(2, 3)) < 1e-10))
        return found

    def _decouple(self, side: int, fetch: Fetch, component: Component) -> Sampled:
        inverse, recovered = self._inverse_couplings[side]
        if not recovered[tuple(component[position] for position in self._pairs[side])]:
            raise NotMeasuredError(f"the interaction cannot be inverted on component {component}")
        return contract(inverse, self._pairs[side], fetch, component)

    def _static_product(self, means: Array, component: Component, m: Array) -> Sampled:
        i, j, k, l = component
        product = means[:, i, j] * means[:, k, l]
        return self._one.beta * product[:, None] * (m == 0) if self.name == "ph" and product.any() else None

    def _plain_two_leg(self, key: str, component: Component, m: Array) -> Sampled:
        """From that table, or from the worm's for a component that it lacks."""
        with suppress(NotMeasuredError):
            return self._reader(key)(component, m)
        by_worm = self._estimators(component, {"two_leg_{}": self._reader("two_leg_{}")})
        return best(f"two_leg {self.name} {component}", by_worm, "m", m)

    def _k1_from_plain(self, key: str, component: Component, m: Array) -> Sampled:
        def chi(inner: Component) -> Sampled:
            static = self._static_product(self._one.hole_density, inner, m)
            return add(self._plain_two_leg(key, inner, m), scaled(-1, static))

        coupled = partial(self._couple, 1, self._shared(key, [m], chi))
        return scaled(-1, self._couple(0, self._shared(f"{key} U", [m], coupled), component))

    def _k1_from_q(self, component: Component, m: Array) -> Sampled:
        measured = self._reader("two_leg_{}_q")(component, m)
        return add(scaled(-1, measured), self._static_product(self._one.mean_bilinear, component, m))

    def k1_estimators(self, component: Component) -> list[Estimator]:
        # They are mixed after the sums with U, in which most of the noise of the segments' components cancels.
        routes: dict[str, Callable[..., Sampled]] = {key: partial(self._k1_from_plain, key) for key in _PLAIN_TWO_LEG}
        routes["two_leg_{}_q"] = self._k1_from_q
        return self._one.symmetric(component, self._estimators(component, routes))

    def k1(self, component: Component, m: Array) -> Sampled:
        return best(f"K1 {self.name} {component}", self.k1_estimators(component), "m", m, pair_sums=self._one.pair_sums)

    def _two_leg_from_q(self, component: Component, m: Array) -> Sampled:
        k1 = self._shared("K1 from q", [m], lambda inner: self._k1_from_q(inner, m))
        chi = self._decouple(0, self._shared("K1 / U", [m], partial(self._decouple, 1, k1)), component)
        return add(scaled(-1, chi), self._static_product(self._one.hole_density, component, m))

    def two_leg(self, component: Component, m: Array) -> Sampled:
        routes = {key: self._reader(key) for key in _PLAIN_TWO_LEG} | {"two_leg_{}_q": self._two_leg_from_q}
        return best(
            f"two_leg {self.name} {component}",
            self._estimators(component, routes),
            "m",
            m,
            pair_sums=self._one.pair_sums,
        )

    def susceptibility(self, component: Component, m: Array) -> Sampled:
        return add(self.two_leg(component, m), scaled(-1, self._static_product(self._one.hole_density, component, m)))

    def _legs(self, n: Array, m: Array) -> dict[int, Array]:
        return {0: n, 1: n - m} if self.name == "ph" else {0: n, 2: m - n - 1}

    def _static_three_leg(self, name: str, means: Array, component: Component, n: Array, m: Array) -> Sampled:
        """Minus the part of a three-leg function in which the bilinear is on its own."""
        i, j, k, l = component
        if self.name == "pp" or j not in self._one.partners[i] or not means[:, k, l].any():
            return None
        return np.asarray(self._one.element(name, i, j, n) * means[:, k, l, None] * (self._one.beta * (m == 0)))

    def _disconnected_three_leg(self, component: Component, n: Array, m: Array, *, by_removal: bool = False) -> Sampled:
        one, (i, j, k, l) = self._one, component
        if self.name == "ph":
            factors = ("green_removal", one.hole_density_by_removal) if by_removal else ("green", one.hole_density)
            static = self._static_three_leg(*factors, component, n, m)
            return scaled(-1, add(static, pairing(one, "green", (i, l), n, (k, j), n - m)))
        crossed = pairing(one, "green", (i, l), n, (k, j), m - n - 1)
        return add(pairing(one, "green", (i, j), n, (k, l), m - n - 1), scaled(-1, crossed))

    def _connected(self, key: str, component: Component, n: Array, m: Array) -> Sampled:
        measured = self._reader(key)(component, n, m)
        return add(measured, scaled(-1, self._disconnected_three_leg(component, n, m, by_removal=key == _BY_REMOVAL)))

    def _sum_by_amputation(self, key: str, component: Component, n: Array, m: Array) -> Sampled:
        """K1 + K2"""
        connected = self._shared(key, [n, m], lambda inner: self._connected(key, inner, n, m))
        coupled: Fetch = partial(self._couple, 1, connected)
        if self._one.mixes_flavors:
            coupled = self._shared(f"{key} U", [n, m], coupled)
        return scaled(-1, dress(self._one, "inverse_green", self._legs(n, m), coupled, component))

    def _sum_from_q(
        self, k1: Callable[[Component, Array], Sampled], component: Component, n: Array, m: Array
    ) -> Sampled:
        """K1 + K2 with no division by G."""

        def connected_plus_k1(inner: Component) -> Sampled:
            measured = scaled(1 if self.name == "ph" else -1, self._reader("three_leg_{}_q")(inner, n, m))
            static = self._static_three_leg("green_qq", self._one.mean_bilinear, inner, n, m)
            return add(measured, static, k1(inner, m))

        legs = self._legs(n, m)
        bare = dress(self._one, "insertion", legs, partial(bare_vertex, self._interaction), component)
        inner = self._shared("Y + K1", [n, m], connected_plus_k1) if self._one.mixes_flavors else connected_plus_k1
        return add(dress(self._one, "amputation", legs, inner, component), scaled(-1, bare))

    def k2_estimators(self, component: Component, k1: Callable[[Component, Array], Sampled]) -> list[Estimator]:
        """`k1` gives K1 at any frequency."""

        def less_k1(route: Callable[..., Sampled]) -> Callable[..., Sampled]:
            return lambda abcd, n, m: add(route(abcd, n, m), scaled(-1, k1(abcd, m)))

        routes: dict[str, Callable[..., Sampled]] = {
            "three_leg_{}": partial(self._sum_by_amputation, "three_leg_{}"),
            "three_leg_{}_q": partial(self._sum_from_q, k1),
            _BY_REMOVAL: partial(self._sum_by_amputation, _BY_REMOVAL),
        }
        found = self._estimators(component, {key: less_k1(route) for key, route in routes.items()})
        return self._one.symmetric(component, found)

    def three_leg(self, component: Component, k1: Callable[[Component, Array], Sampled], n: Array, m: Array) -> Sampled:
        def from_q(ijkl: Component, n: Array, m: Array) -> Sampled:
            kernels = self._shared("K1 + K2", [n, m], lambda inner: self._sum_from_q(k1, inner, n, m))
            amputated = partial(self._decouple, 1, kernels)
            connected = dress(self._one, "green", self._legs(n, m), amputated, ijkl)
            return add(scaled(-1, connected), self._disconnected_three_leg(ijkl, n, m))

        def by_removal(ijkl: Component, n: Array, m: Array) -> Sampled:
            return add(self._connected(_BY_REMOVAL, ijkl, n, m), self._disconnected_three_leg(ijkl, n, m))

        routes = {"three_leg_{}": self._reader("three_leg_{}"), "three_leg_{}_q": from_q, _BY_REMOVAL: by_removal}
        return best(
            f"three_leg {self.name} {component}",
            self._estimators(component, routes),
            "nm",
            n,
            m,
            pair_sums=self._one.pair_sums,
        )

    def k2_noise(self, n: Array, m: Array) -> Array:
        """How the noise of K2 varies over its box, up to a factor. It is the same for ph and pp."""
        name = "amputation annihilator" if self.improved else "inverse_green"
        noise = self._one.typical(name, n) * self._one.typical(name, n - m)
        return np.asarray(noise / noise.min())
