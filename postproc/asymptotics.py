"""The asymptotic vertex U + K1 + K2 of the three channels: at single points, on a plane, and summed over a plane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from .arrays import Array, Component
from .jackknife import ALL_ROWS, Sampled, add, scaled, total
from .kernel_functions import KernelFunctions, Separated
from .legs import Legs, bare_vertex, leg_indices, transfers
from .one_particle import OneParticle
from .tails import real_product

BLOCK = 64  # rows of a plane that are built at once, so that they stay in the processor's cache


class Term(NamedTuple):
    """One of the six K2 in the vertex. The first of each channel also has the flavors and the sign of its K1."""

    transfer: int  # which of `transfers`
    order: tuple[int, int, int, int]  # of the flavors
    sign: int
    shared: tuple[int, int]  # the legs that meet at one bare vertex
    second: bool

    @property
    def channel(self) -> str:
        return "pp" if self.transfer == 2 else "ph"

    @property
    def conjugated(self) -> bool:
        return self.second and self.transfer == 2

    def flavors(self, component: Component) -> Component:
        return tuple(component[position] for position in self.order)

    def arguments(self, legs: Legs) -> tuple[Array, Array]:
        m = transfers(legs)[self.transfer]
        if not self.second:
            return legs[0], m
        return (-legs[3] - 1 if self.conjugated else legs[2]), -m


TERMS = (
    Term(0, (0, 1, 2, 3), 1, (2, 3), False),
    Term(1, (0, 3, 2, 1), -1, (1, 2), False),
    Term(2, (0, 1, 2, 3), 1, (1, 3), False),
    Term(0, (2, 3, 0, 1), 1, (0, 1), True),
    Term(1, (2, 1, 0, 3), -1, (0, 3), True),
    Term(2, (3, 2, 1, 0), 1, (0, 2), True),
)


class _Placement(NamedTuple):
    """How a K2 lies in a plane (n, n2) of fixed m. Its first leg runs along `axis`; where the transfer varies,
    its second leg runs along the other axis.
    """

    axis: int
    first: Array
    second: Array | None
    transfer: int  # at the first point of the plane


def _place(term: Term, notation: str, n: Array, n2: Array, m: int) -> _Placement:
    def arguments(n: Array, n2: Array) -> tuple[Array, Array]:
        first, transfer = np.broadcast_arrays(*term.arguments(leg_indices(notation, n, n2, np.array(m))), n, n2)[:2]
        return first, transfer

    probe, probe_transfer = arguments(np.array([0, 1]), np.array([0, 0]))
    axis = 0 if probe[0] != probe[1] else 1
    along = [arguments(n, n2[:1]), arguments(n[:1], n2)]
    first, (other_first, other_transfer) = along[axis][0], along[1 - axis]
    second = other_first - other_transfer if probe_transfer[0] != probe_transfer[1] else None
    return _Placement(axis, first, second, int(other_transfer[0]))


class Asymptotics:
    def __init__(self, kernels: dict[str, KernelFunctions], interaction: Array, one: OneParticle) -> None:
        self._kernels, self._interaction, self._one = kernels, interaction, one

    def k1(self, term: Term, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        first = TERMS[term.transfer]
        values = self._kernels[first.channel].k1(first.flavors(component), first.arguments(legs)[1], rows)
        return values if first.sign > 0 else scaled(-1, values)

    def k2(self, term: Term, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        values = self._kernels[term.channel].k2(term.flavors(component), *term.arguments(legs), rows)
        if values is None:
            return None
        return values.conj() if term.conjugated else values if term.sign > 0 else -values

    def at(self, legs: Legs, component: Component, rows: slice = ALL_ROWS) -> Sampled:
        k1 = total(self.k1(term, legs, component, rows) for term in TERMS[:3])
        k2 = total(self.k2(term, legs, component, rows) for term in TERMS)
        return add(bare_vertex(self._interaction, component), k1, k2)

    def _separated(self, term: Term, components: list[tuple[int, Component]], rows: slice) -> Separated | None:
        """The term's K2 for a signed sum of components."""
        found = None
        for sign, component in components:
            if (k2 := self._kernels[term.channel].separated_k2(term.flavors(component), rows)) is not None:
                parts = [sign * term.sign * (part.conj() if term.conjugated else part) for part in k2[:4]]
                if found is not None:
                    parts = [part + earlier for part, earlier in zip(parts, found[:4], strict=True)]
                found = Separated(parts[0], parts[1], parts[2], parts[3], k2.n, k2.m)
        return found

    def _own_channel(
        self, component: Component, notation: str, n: Array, n2: Array, m: int, rows: slice
    ) -> list[Array]:
        """The terms at the transfer m, as [sample, point]: those that are constant, depend on n, and depend on n2."""
        count = len(range(self._one.rows)[rows])
        parts = [np.zeros((count, length), dtype=complex) for length in (1, len(n), len(n2))]
        corner = leg_indices(notation, n[:1], n2[:1], np.array([m]))
        for term in TERMS:
            placement = _place(term, notation, n, n2, m)
            if placement.second is not None:
                continue
            line = np.broadcast_arrays(*((n, n2[:1]) if placement.axis == 0 else (n[:1], n2)), m)
            if (k2 := self.k2(term, leg_indices(notation, *line), component, rows)) is not None:
                parts[1 + placement.axis] += k2
            constant = add(bare_vertex(self._interaction, component), self.k1(term, corner, component, rows))
            if not term.second and constant is not None:
                parts[0] += constant
        return parts

    def plane(self, terms: list[tuple[int, Component]], notation: str, n: Array, n2: Array, m: int, row: int) -> Array:
        """One sample of a signed sum of components, on the grid of the consecutive indices n and n2."""
        rows, bases = slice(row, row + 1), self._one.bases
        own = [[sign * part[0] for part in self._own_channel(abcd, notation, n, n2, m, rows)] for sign, abcd in terms]
        constant, along_n, along_n2 = (np.sum(parts, axis=0) for parts in zip(*own, strict=True))
        left, right = [(constant + along_n)[:, None], np.ones((len(n), 1))], [np.ones((len(n2), 1)), along_n2[:, None]]
        skewed, patches = [], []
        for term in TERMS[:3]:
            if _place(term, notation, n, n2, m).second is None:
                continue
            # The transfer is constant along the diagonals or the antidiagonals: list it from corner to corner.
            probe = transfers(
                leg_indices(notation, n[:1] + np.array([0, 1, 0]), n2[:1] + np.array([0, 0, 1]), np.array(m))
            )
            start, n_step, n2_step = probe[term.transfer] - probe[term.transfer][0] * np.array([0, 1, 1])
            flipped = bool(n_step != n2_step)
            transfer = start + n2_step * (np.arange(len(n) + len(n2) - 1) - flipped * (len(n) - 1))
            factors = [np.zeros((len(indices), len(bases.bosonic)), dtype=complex) for indices in (n, n2)]
            for half in (term, TERMS[3 + term.transfer]):
                separated, placement = self._separated(half, terms, rows), _place(half, notation, n, n2, m)
                if separated is None:
                    continue
                assert placement.second is not None
                first, second = bases.fermionic(placement.first), bases.fermionic(placement.second)
                parity = bases.bosonic.parities if half.second else 1.0
                factors[placement.axis] += real_product(first, separated.first[0]) * parity
                factors[1 - placement.axis] += real_product(second, separated.second[0]) * parity
                outer = (real_product(first, separated.legs[0]), second)
                left.append(outer[placement.axis])
                right.append(outer[1 - placement.axis])
                inside, *where = _residual_positions(separated, placement)
                patches.append((tuple(where[:: 1 - 2 * placement.axis]), separated.residual[0, inside]))
            kernels = self._kernels[term.channel]
            k1 = total(scaled(sign * term.sign, kernels.k1(term.flavors(abcd), transfer, rows)) for sign, abcd in terms)
            skewed.append((flipped, factors, bases.bosonic(transfer), k1))

        values = np.asarray(np.hstack(left) @ np.hstack(right).T)
        for flipped, (by_row, by_column), basis, k1 in skewed:
            target, by_row = (values[::-1], by_row[::-1]) if flipped else (values, by_row)
            _add_hankel(target, by_row, by_column, basis, None if k1 is None else k1[0])
        for where_in_plane, residual in patches:
            values[where_in_plane] += residual
        return values

    def weighted_sum(
        self, component: Component, n: Array, m: int, weights: tuple[Array, Array], totals: Array
    ) -> Array:
        """Sum of weights[0](n) F(n, n2, m) weights[1](n2) over the consecutive indices n, for each sample.

        Terms that do not depend on an index take that side's sum from `totals`, which may include a tail.
        The terms of the other two channels are sums of convolutions, expanded to first order about the estimate.
        """
        constant, along_n, along_n2 = self._own_channel(component, "ph", n, n, m, ALL_ROWS)
        found = constant[:, 0] * totals[0] * totals[1]
        found += (along_n * weights[0]).sum(axis=1) * totals[1] + totals[0] * (along_n2 * weights[1]).sum(axis=1)
        for term in TERMS:
            placement = _place(term, "ph", n, n, m)
            if placement.second is None:
                continue
            # Both legs in ascending order, so that the transfer is the difference of the positions.
            steps = [1 if index[-1] >= index[0] else -1 for index in (placement.first, placement.second)]
            placement = placement._replace(first=placement.first[:: steps[0]], second=placement.second[:: steps[1]])
            x, y = weights[placement.axis][:, :: steps[0]], weights[1 - placement.axis][:, :: steps[1]]
            found += self._crossed_sum(term, component, placement, x, y)
        return np.asarray(found)

    def _crossed_sum(self, term: Term, component: Component, placement: _Placement, x: Array, y: Array) -> Array:
        """Sum of x(a) K(a, b) y(b), where K is the term's K2 and, once per channel, K1."""
        from scipy import fft

        assert placement.second is not None
        size, bases = x.shape[1], self._one.bases
        transfer = placement.first[0] - placement.second[0] + np.arange(1 - size, size)
        length = fft.next_fast_len(2 * size - 1)

        def spectrum(values: Array) -> Array:
            return np.asarray(fft.fft(values, length))

        def window(product: Array) -> Array:
            return np.asarray(fft.ifft(product)[..., size - 1 : 2 * size - 1])

        # The sum with x and y at their estimates, and its derivatives by x and by y.
        at_estimate = np.zeros(len(x), dtype=complex)
        by_x, by_y = np.zeros((2, size), dtype=complex)
        x_spectrum, y_spectrum = spectrum(x[0, ::-1]), spectrum(y[0])
        k1 = (
            None
            if term.second
            else scaled(term.sign, self._kernels[term.channel].k1(term.flavors(component), transfer))
        )
        if k1 is not None:
            at_estimate += k1 @ fft.ifft(x_spectrum * y_spectrum)[2 * size - 2 :: -1]
            by_x += window(spectrum(k1[0]) * y_spectrum)
            by_y += window(spectrum(k1[0, ::-1]) * spectrum(x[0]))
        if (k2 := self._separated(term, [(1, component)], ALL_ROWS)) is not None:
            first, second = bases.fermionic(placement.first), bases.fermionic(placement.second)
            basis = bases.bosonic(transfer).T
            forward, backward = spectrum(basis), spectrum(basis[:, ::-1])
            y_smeared, x_smeared = window(forward * y_spectrum), window(backward * spectrum(x[0]))
            x_moments, y_moments = x[0] @ first, y[0] @ second
            at_estimate += x_moments @ k2.legs @ y_moments
            at_estimate += np.tensordot(k2.first, real_product(first.T, (x[0] * y_smeared).T), 2)
            at_estimate += np.tensordot(k2.second, real_product(second.T, (y[0] * x_smeared).T), 2)
            on_first, on_second = real_product(first, k2.first[0]).T, real_product(second, k2.second[0]).T
            by_x += first @ (k2.legs[0] @ y_moments) + (on_first * y_smeared).sum(axis=0)
            by_y += second @ (x_moments @ k2.legs[0]) + (on_second * x_smeared).sum(axis=0)
            by_x += window((forward * spectrum(on_second * y[0])).sum(axis=0))
            by_y += window((backward * spectrum(on_first * x[0])).sum(axis=0))
            inside, a, b = _residual_positions(k2, placement)
            residual = k2.residual[:, inside]
            at_estimate += residual @ (x[0, a] * y[0, b])
            np.add.at(by_x, a, residual[0] * y[0, b])
            np.add.at(by_y, b, residual[0] * x[0, a])
        return np.asarray(at_estimate + (x - x[0]) @ by_x + (y - y[0]) @ by_y)


def _residual_positions(separated: Separated, placement: _Placement) -> tuple[Array, Array, Array]:
    """Which points of the measured box lie in the plane, and their positions along its first and second leg."""
    assert placement.second is not None
    inside, positions = np.ones(len(separated.n), dtype=bool), []
    for line, index in ((placement.first, separated.n), (placement.second, separated.n - separated.m)):
        positions.append((index - line[0]) * (1 if line[-1] >= line[0] else -1))
        inside &= (positions[-1] >= 0) & (positions[-1] < len(line))
    return inside, positions[0][inside], positions[1][inside]


def _add_hankel(target: Array, by_row: Array, by_column: Array, basis: Array, plain: Array | None) -> None:
    """target[i, j] += (by_row[i] + by_column[j]) . basis[i + j] + plain[i + j]"""
    height, width = target.shape
    if plain is not None:
        target += sliding_window_view(plain, width)
    complex_basis = basis.T.astype(complex)
    for start in range(0, height, BLOCK):
        rows = min(BLOCK, height - start)
        product = by_row[start : start + rows] @ complex_basis[:, start : start + rows + width - 1]
        target[start : start + rows] += as_strided(product, (rows, width), (sum(product.strides), product.itemsize))
    for start in range(0, width, BLOCK):
        columns = min(BLOCK, width - start)
        product = real_product(basis[start : start + columns + height - 1], by_column[start : start + columns].T)
        strides = (product.strides[0], sum(product.strides))
        target[:, start : start + columns] += as_strided(product, (height, columns), strides)
