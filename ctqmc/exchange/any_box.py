"""The two-particle functions with their disconnected parts, on boxes of any size."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..postproc import Result
from ..postproc.base.arrays import Array, Component
from ..postproc.base.errors import InputError, NotMeasuredError
from ..postproc.data.correlators import table_of
from ..postproc.data.spaces import Function
from ..postproc.data.tables import Box
from ..postproc.statistics.jackknife import describe_box
from ..postproc.statistics.tails import fit_bosonic, real_product
from ..postproc.vertex.planes import Plane

LARGEST_BOX = Box(2048, 4096)


def chosen_box(result: Result, fermionic: int | None, bosonic: int | None) -> Box:
    """The measured box of the four-leg function, with the sides that the user asked for."""
    measured = result.samples.full_vertex.box
    box = Box(measured.fermionic if fermionic is None else fermionic, measured.bosonic if bosonic is None else bosonic)
    if not 1 <= box.fermionic <= LARGEST_BOX.fermionic or not 0 <= box.bosonic <= LARGEST_BOX.bosonic:
        raise InputError(
            f"--fermionic must be from 1 to {LARGEST_BOX.fermionic}, and --bosonic from 0 to {LARGEST_BOX.bosonic}"
        )
    return box


def class_of(result: Result, component: Component, spin: str | None) -> Hashable:
    """A key that components share if symmetry makes them equal. It is empty for one that vanishes."""
    table = table_of(result.samples.tables, Function.FOUR_LEG)
    assert table is not None
    key = []
    for sign, flavors in result.samples.spin_terms(component, spin):
        if not table.component_map.known[flavors]:
            raise NotMeasuredError(f"the export needs every component, and {flavors} of four_leg was not measured")
        rows, coefficients = table.component_map.terms(flavors)
        key += sorted(zip(rows.tolist(), (sign * coefficients).tolist(), strict=True), key=lambda term: term[0])
    return tuple(key)


def four_leg_plane(result: Result, component: Component, spin: str | None, n: Array, m: int) -> Array:
    """As [n, n2], for consecutive n, from the combined vertex. Data without kernels gives it inside its box only."""
    samples = result.samples
    if not samples.one_particle.mixes_flavors:
        try:
            return _dressed_vertex(result, component, spin, n, m)
        except NotMeasuredError as error:
            box = samples.full_vertex.box
            if not box.contains("nm", n, m).all():
                raise NotMeasuredError(
                    f"the export leaves the measured box, {describe_box(box, 'nm')}, which needs the kernels: {error}"
                ) from None
    return np.asarray(result.four_leg(component, n[:, None], n, m, spin=spin).value)


def _dressed_vertex(result: Result, component: Component, spin: str | None, n: Array, m: int) -> Array:
    """For a diagonal G this needs the estimate of F alone, and none of its samples."""
    samples = result.samples
    upper, lower = (
        np.array([result.green((i, i), indices).value for i in range(result.flavors)]) for indices in (n, n - m)
    )
    plane = np.zeros((len(n), len(n)), dtype=complex)
    for sign, (i, j, k, l) in samples.spin_terms(component, spin):
        if terms := samples.vertex_terms((i, j, k, l), None, "ph", "combined", None):
            vertex = Plane(samples.full_vertex, terms, "ph", n, n, m, True, None, samples.rows).sampler()(0)
            plane -= vertex * np.outer(sign * upper[i] * lower[j], lower[k] * upper[l])
        if m == 0 and (i, k) == (j, l):
            plane += np.outer(sign * result.beta * upper[i], upper[k])
        if (i, k) == (l, j):
            plane[np.diag_indices(len(n))] -= sign * result.beta * upper[i] * lower[k]
    return plane


class EqualTimeFunctions:
    """chi^ph and the connected three-leg function of a paramagnet with a diagonal G, in one spin channel.

    Past their boxes they follow fitted tails. K1 and K2 cannot supply these, because U may have no inverse.
    """

    def __init__(self, result: Result, spin: str) -> None:
        self._result, self._samples, self._spin = result, result.samples, spin
        self._bases, self._kernels = result.samples.one_particle.bases, result.samples.kernels["ph"]
        tensor = result.correlators.interaction.transpose(0, 2, 3, 1)[::2, ::2]
        self._coupling = tensor[..., ::2, ::2] + (1 if spin == "density" else -1) * tensor[..., 1::2, 1::2]

    def susceptibility(self, component: Component, m: Array) -> Array:
        """As [sample, m]."""
        box = self._kernels.k1_box
        indices = box.indices("m")
        measured = self._samples.susceptibility(component, indices, spin=self._spin)
        values = measured.take(m + box.bosonic, axis=1, mode="clip")
        if (beyond := abs(m) > box.bosonic).any() and measured.any():
            fit = fit_bosonic(self._bases, box, measured)
            values[:, beyond] = real_product(self._bases.bosonic(m[beyond]), fit.T).T
        return np.asarray(values)

    def connected_three_leg(self, component: Component, box: Box) -> Array:
        """As [m, n]."""
        own = self._kernels.k2_box
        n, m = box.indices("n"), box.indices("m")
        inside = own.contains("nm", n, m[:, None])
        values = np.empty(inside.shape, dtype=complex)
        rows, columns = np.nonzero(inside)
        values[inside] = self._connected(component, n[columns], m[rows])[0]
        if inside.all():
            return values
        # Without its legs the function tends to U chi(w), and what is left decays like K2.
        tail = self._kernels.k2_tail
        amputated = self._connected(component, *tail.points) / self._legs(component, *tail.points)
        coefficients = tail.coefficients(amputated - self._limit(component, tail.points[1]))[:1]
        for row, limit in enumerate(self._limit(component, m)[0]):
            far = n[~inside[row]]
            transfer = np.full_like(far, m[row])
            decaying = tail.values(coefficients, far, transfer)[0]
            values[row, ~inside[row]] = (limit + decaying) * self._legs(component, far, transfer)[0]
        return values

    def _legs(self, component: Component, n: Array, m: Array) -> Array:
        i, j = 2 * component[0], 2 * component[1]
        return np.asarray(self._samples.green((i, i), n) * self._samples.green((j, j), n - m))

    def _connected(self, component: Component, n: Array, m: Array) -> Array:
        a, b, c, d = component
        found = self._samples.three_leg("ph", component, n, m, spin=self._spin)
        if (a, c) == (d, b):
            found = found + self._legs(component, n, m)
        if (a, c) == (b, d) and self._spin == "density":
            holes = self._samples.one_particle.hole_density[:, 2 * c, 2 * c, None]
            found = found + 2 * self._result.beta * (m == 0) * holes * self._samples.green((2 * a, 2 * a), n)
        return found

    def _limit(self, component: Component, m: Array) -> Array:
        coupling = self._coupling[component[:2]]
        found = np.zeros((self._samples.rows, len(m)), dtype=complex)
        for i, j in np.argwhere(coupling).tolist():
            found += coupling[i, j] * self.susceptibility((i, j, *component[2:]), m)
        return found
