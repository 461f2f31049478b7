"""The non-local bubble -Sum_k G_il(k, nu) G_kj(k - q, nu - w), less its local part."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.progress import progress
from ..vertex.one_particle import adjoint
from .matrices import Pair

# A lattice vector is left out of the Fourier sum if its term is below this share of the largest one.
NEGLIGIBLE = 1e-11
# The same for the change of the bubble with Sigma, which only enters the error; and for a direction of that change.
NEGLIGIBLE_CHANGE = 1e-6
# For more momenta than this, all on the grid, a fast Fourier transform is quicker than a matrix of phases.
FEW_MOMENTA = 48


def as_momenta(q: ArrayLike) -> Array:
    try:
        momenta = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        momenta = np.array([np.nan])
    if not 1 <= momenta.shape[-1] <= 3 or not np.isfinite(momenta).all():
        raise InputError(
            "q must have up to three fractions of the reciprocal vectors on its last axis, like (0.5, 0, 0)"
        )
    return np.concatenate([momenta, np.zeros((*momenta.shape[:-1], 3 - momenta.shape[-1]))], axis=-1)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """H(k) less the levels of its sites, as [k, i, j], and the weight of each k.

    Momenta are fractions of the reciprocal vectors.
    With a `grid`, the k are uniform with the last axis fastest. Without one there is only q = 0 and, if the lattice is
    `bipartite`, q = (1/2, 1/2, 1/2), which stands for the staggered pattern.
    """

    hopping: Array
    weights: Array
    grid: tuple[int, ...] | None
    bipartite: bool = False
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # the first k of the grid
    positions: Array | None = None  # [index, 3] within the cell

    def places_on_grid(self, q: Array) -> Array:
        """The flat index of each q among the differences of two k, or -1 if it is none of them."""
        if self.grid is None:
            return np.full(len(q), -1)
        steps = q % 1 * self.grid
        places = np.ravel_multi_index(tuple(np.rint(steps).astype(int).T), self.grid, mode="wrap")
        # Along an axis with one point, chi does not depend on q.
        whole = (abs(steps - np.rint(steps)) < 1e-10) | (np.array(self.grid) == 1)
        return np.where(whole.all(axis=1), places, -1)

    def takes_fft(self, q: Array) -> bool:
        return len(q) > FEW_MOMENTA and bool((self.places_on_grid(q) >= 0).all())

    def phases(self, q: Array) -> Array:
        """exp(-2 pi i q.R) as [R, q], for the shortest R. Where two are equally short, each counts half."""
        phases = np.ones((1, len(q)), dtype=complex)
        for side, fractions in zip(self.grid or (), q.T, strict=True):
            steps = np.fft.fftfreq(side, 1 / side)
            along = np.exp(-2j * np.pi * np.outer(steps, fractions))
            along.imag[2 * abs(steps) == side] = 0
            phases = (phases[:, None] * along).reshape(-1, len(q))
        return phases

    def check(self, q: Array) -> None:
        staggered = (q % 1 == 0.5).all(axis=1) & self.bipartite
        if self.grid is None and not ((q % 1 == 0).all(axis=1) | staggered).all():
            raise InputError(
                "the Bethe lattice has only the uniform response, q = 0,0,0, and the staggered one, q = 0.5,0.5,0.5"
                if self.bipartite
                else "the k points of this lattice form no uniform grid, so only q = 0,0,0 is known"
            )


class NonlocalBubble:
    """For fixed momenta q, as [q, 3], and fixed pairs. `groups` are sets of indices between which G_k vanishes.

    The term within one cell is left out between pairs that are `on_one_site`, as [pair, pair]. By default all are.
    """

    def __init__(
        self, dispersion: Dispersion, q: Array, pairs: list[Pair], groups: list[Array], on_one_site: Array | None = None
    ) -> None:
        self._dispersion, self._q, self._pairs, self._groups = dispersion, q, pairs, groups
        group_of = {int(index): number for number, group in enumerate(groups) for index in group}
        entries = [
            (r, c, i, j, k, l)
            for r, (i, j) in enumerate(pairs)
            for c, (l, k) in enumerate(pairs)
            if group_of[i] == group_of[l] and group_of[j] == group_of[k]
        ]
        self._entries = np.transpose(entries)
        self._on_one_site = np.ones(len(entries), bool) if on_one_site is None else on_one_site[*self._entries[:2]]
        self._places = dispersion.places_on_grid(q) if dispersion.takes_fft(q) else None

    def __call__(self, zeta: Array) -> tuple[Array, Array]:
        """The bubble as [q, frequency, pair, pair], and the local part that it lacks as [frequency, pair, pair].

        G_k^-1 = zeta - hopping, with zeta as [nu or nu - w, frequency, i, j].
        """
        rows, columns = self._entries[:2]
        local = np.zeros((zeta.shape[1], len(self._pairs), len(self._pairs)), dtype=complex)
        found = np.zeros((len(self._q), *local.shape), dtype=complex)
        static = _is_static(zeta)
        for place in progress(range(len(local) // 2 if static else len(local)), "frequencies of the bubble"):
            green = self._transformed(self._green(zeta[0, place]))
            shifted = green if static else self._transformed(self._green(zeta[1, place]))
            found[:, place] = self._product(green, shifted, NEGLIGIBLE)
            local[place, rows, columns] = self._within_cell(green, shifted) * self._on_one_site
            if static:
                found[:, ~place], local[~place] = adjoint(found[:, place]), adjoint(local[place])
        return found, local

    def changes(self, zeta: Array, left: Array, right: Array) -> Array:
        """The change of left^T bubble right from the first sample of zeta to each one, as [sample, q, probe, probe].

        It is of first order, with dG_k = -G_k dzeta G_k. However many samples there are, they span no more directions
        than Sigma has independent entries. The vectors are [q, frequency, pair, probe].
        """
        found = np.zeros((len(zeta), len(self._q), left.shape[-1], right.shape[-1]), dtype=complex)
        static = _is_static(zeta[0])

        def add(amounts: Array, place: int, bubble: Array) -> None:
            found[...] += np.multiply.outer(amounts, left[:, place].swapaxes(1, 2) @ (bubble @ right[:, place]))

        for place in progress(range(zeta.shape[2] // 2 if static else zeta.shape[2]), "errors of the bubble"):
            at = zeta[:, :, place]
            if (at == at[0]).all():
                continue
            greens = [self._green(matrix) for matrix in at[0, : 1 if static else 2]]
            ready = [self._transformed(green) for green in greens]
            for side, green in enumerate(greens):
                for amounts, direction in _directions(at[:, side] - at[0, side]):
                    change = self._transformed(-np.einsum("iak,ajk->ijk", green, np.tensordot(direction, green, 1)))
                    bubble = self._product(*((ready[0], change) if side else (change, ready[-1])), NEGLIGIBLE_CHANGE)
                    if static:
                        bubble += self._product(ready[0], change, NEGLIGIBLE_CHANGE)
                        add(amounts.conj(), ~place, adjoint(bubble))
                    add(amounts, place, bubble)
        return found

    def _green(self, zeta: Array) -> Array:
        """G as [i, j, k]."""
        hopping = self._dispersion.hopping
        green = np.zeros((*zeta.shape, len(hopping)), dtype=complex)
        for group in self._groups:
            block = np.ix_(group, group)
            inverse = zeta[block] - hopping[:, block[0], block[1]]
            green[block] = (1 / inverse if len(group) == 1 else np.linalg.inv(inverse)).transpose(1, 2, 0)
        return green

    def _transformed(self, green: Array) -> Array:
        """From [i, j, k] to [i, j, R], if there is a grid."""
        from scipy import fft

        if (grid := self._dispersion.grid) is None:
            return green
        found = np.zeros_like(green)
        for group in self._groups:
            block = np.ix_(group, group)
            values = fft.ifftn(green[block].reshape(-1, *grid), axes=range(1, 1 + len(grid)), overwrite_x=True)
            found[block] = values.reshape(len(group), len(group), -1)
        return found

    def _local(self, green: Array) -> Array:
        return green @ self._dispersion.weights if self._dispersion.grid is None else green[..., 0]

    def _product(self, green: Array, shifted: Array, negligible: float) -> Array:
        """The bubble of two `_transformed` functions, as [q, pair, pair].

        On a grid it is a product in real space, and its local part is the term R = 0.
        """
        rows, columns, i, j, k, l = self._entries
        found = np.zeros((len(self._q), len(self._pairs), len(self._pairs)), dtype=complex)
        if self._dispersion.grid is None:
            found[:, rows, columns] = -self._over_k(green[i, l], shifted[k, j])
        elif self._places is not None:
            products = green[i, l] * shifted.take(self._opposite, axis=2)[k, j]
            found[:, rows, columns] = -self._by_fft(products)[:, self._places].T
        else:
            size = abs(green).max(axis=(0, 1)) * abs(shifted).max(axis=(0, 1))[self._opposite]
            size[0] = 0
            kept = np.flatnonzero(size > negligible * size.max())
            products = green.take(kept, axis=2)[i, l] * shifted.take(self._opposite[kept], axis=2)[k, j]
            found[:, rows, columns] = -(products @ self._phases[kept]).T
        if not self._on_one_site.all():
            found[:, rows, columns] += self._within_cell(green, shifted) * ~self._on_one_site
        if self._dispersion.positions is not None:
            phases = np.exp(-2j * np.pi * self._q @ self._dispersion.positions[self._pairs].mean(axis=1).T)
            found *= phases[:, :, None] * phases[:, None].conj()
        return found

    def _within_cell(self, green: Array, shifted: Array) -> Array:
        i, j, k, l = self._entries[2:]
        return np.asarray(-self._local(green)[i, l] * self._local(shifted)[k, j])

    def _over_k(self, left: Array, right: Array) -> Array:
        weights = self._dispersion.weights
        local = (left @ weights) * (right @ weights)
        # The band energies of a bipartite lattice are listed in order, and the staggered pattern mirrors them.
        uniform, staggered = (left * right) @ weights, (left * right[:, ::-1]) @ weights
        return np.asarray(np.where((self._q[:, :1] % 1 == 0), uniform, staggered) - local)

    @cached_property
    def _opposite(self) -> Array:
        """The place of -R."""
        grid = self._dispersion.grid or ()
        return np.asarray(np.ravel_multi_index(tuple(-np.indices(grid)), grid, mode="wrap")).ravel()

    @cached_property
    def _phases(self) -> Array:
        return self._dispersion.phases(self._q)

    def _by_fft(self, products: Array) -> Array:
        """From [entry, R] to [entry, q] on the whole grid, without R = 0."""
        from scipy import fft

        grid = self._dispersion.grid or ()
        products[:, 0] = 0
        summed = fft.fftn(products.reshape(-1, *grid), axes=range(1, 1 + len(grid)), overwrite_x=True)
        return np.asarray(summed).reshape(products.shape)


def _is_static(zeta: Array) -> bool:
    """At w = 0 the bubble at -nu is the adjoint of that at nu, as G is, so half of the frequencies give the rest."""
    return np.array_equal(zeta[0], zeta[1]) and np.array_equal(zeta[0, ::-1], adjoint(zeta[0]))


def _directions(deviations: Array) -> Iterator[tuple[Array, Array]]:
    """[sample, i, j] as a short sum of terms amounts[sample] x direction[i, j]. A sample of NaN has such amounts."""
    rows = deviations.reshape(len(deviations), -1)
    _, sizes, directions = np.linalg.svd(np.nan_to_num(rows), full_matrices=False)
    for direction in directions[sizes > NEGLIGIBLE_CHANGE * sizes[0]]:
        yield rows @ direction.conj(), direction.reshape(deviations.shape[1:])
