"""Binned measurements of one function, for all its flavor components, stored without repetition."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..base.array_cache import ArrayCache, key_of
from ..base.arrays import Array, Component
from ..base.errors import NotMeasuredError

if TYPE_CHECKING:
    from collections.abc import Iterable

CONJUGATE, NEGATE, POSITION_SHIFT = 1, 2, 2
_SIGNS = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0], [-1.0, 1.0]])  # of the real and imaginary part, by those bits
GATHERED = 1 << 15  # entries that are decoded at once, so that they stay in the processor's cache
_PROBES = 1021  # entries with independent probes; a prime, so that no stride of a box repeats them
# In a rotated basis, hundreds of components are made of the same few rows. So those are decoded once, and kept here.
_ROWS, _MANY_TERMS, _MOST_KEPT = ArrayCache(), 8, 1 << 22


@dataclass(frozen=True)
class Box:
    """Matsubara indices n = -fermionic..fermionic-1 and m = -bosonic..bosonic."""

    fermionic: int = 0
    bosonic: int = 0

    def indices(self, axis: str) -> Array:
        """The indices along a fermionic ("n") or bosonic ("m") axis."""
        return np.arange(-self.fermionic, self.fermionic) if axis == "n" else np.arange(-self.bosonic, self.bosonic + 1)

    def shape(self, axes: str) -> tuple[int, ...]:
        return tuple(2 * self.fermionic if axis == "n" else 2 * self.bosonic + 1 for axis in axes)

    def within(self, limit: Box) -> Box:
        return Box(min(self.fermionic, limit.fermionic), min(self.bosonic, limit.bosonic))

    def points(self, axes: str) -> list[Array]:
        """The indices of every point, flattened in the order of the axes."""
        return [grid.ravel() for grid in np.meshgrid(*map(self.indices, axes), indexing="ij")]

    def contains(self, axes: str, *indices: ArrayLike) -> Array:
        inside = np.array(True)
        for axis, index in zip(axes, map(np.asarray, indices), strict=True):
            low, high = (-self.fermionic, self.fermionic - 1) if axis == "n" else (-self.bosonic, self.bosonic)
            inside = inside & (index >= low) & (index <= high)
        return inside


@dataclass(frozen=True, eq=False)
class ComponentMap:
    """Every flavor component as a linear combination of a few stored rows, at the same frequencies.

    Term t adds `coefficients[t]` times row `rows[t]` to the component with the flat index `targets[t]`.
    A known component without terms is an exact zero.
    """

    known: Array  # bool, shape (flavors,) * legs
    targets: Array  # ascending
    rows: Array
    coefficients: Array

    @classmethod
    def of_components(cls, known: Array, stored: Iterable[Component]) -> ComponentMap:
        """Row r is the r-th component of `stored`; all other known components vanish."""
        flat = np.array([np.ravel_multi_index(component, known.shape) for component in stored], dtype=np.int64)
        order = np.argsort(flat)
        return cls(known, flat[order], order, np.ones(len(flat)))

    def terms(self, component: Component) -> tuple[Array, Array]:
        """The rows and the coefficients of one component."""
        flat = np.ravel_multi_index(component, self.known.shape)
        span = slice(*np.searchsorted(self.targets, [flat, flat + 1]))
        return self.rows[span], self.coefficients[span]

    def vanishes(self, component: Component) -> bool:
        return bool(self.known[component]) and not len(self.terms(component)[0])

    def representatives(self) -> list[Component]:
        """One component for each stored row: the first that is that row alone, or else the first that contains it."""
        _, inverse, counts = np.unique(self.targets, return_inverse=True, return_counts=True)
        order = np.lexsort((self.targets, counts[inverse]))
        flat = np.unique(self.targets[order][np.unique(self.rows[order], return_index=True)[1]])
        return [tuple(map(int, np.unravel_index(index, self.known.shape))) for index in flat]

    def nonzero(self) -> list[Component]:
        """The known components that symmetry does not forbid."""
        indices = np.unravel_index(np.unique(self.targets), self.known.shape)
        return list(zip(*(index.tolist() for index in indices), strict=True))


@dataclass(frozen=True, eq=False)
class Table:
    """One function on one frequency box. Its estimate is `sums.sum(0) / norm.sum()`; one bin means no error bar.

    Without a `layout`, a bin of `sums` is the flattened array [row, *frequencies]. With one, values that symmetry
    makes equal are stored once: `layout[row, *frequencies]` is 4 x (position in a bin) + 2 x negate + conjugate.

    `undersampling` is an error of each entry that the bins cannot show: a bound on rare events that were never met.

    If the rows belong to a rotated basis, `sampled_map` gives its components, and `component_map` the user's.
    """

    name: str
    axes: str  # one letter per frequency, "n" for a fermionic and "m" for a bosonic one
    box: Box
    component_map: ComponentMap
    sums: Array  # (bins, entries)
    norm: Array  # (bins,)
    layout: Array | None = None
    undersampling: Array | None = None  # (entries,)
    sampled_map: ComponentMap | None = None

    @property
    def sample_count(self) -> int:
        return 1 if len(self.norm) == 1 else 1 + len(self.norm)

    @cached_property
    def _norms(self) -> Array:
        return _with_each_left_out(self.norm)

    @cached_property
    def _contiguous_sums(self) -> Array:
        """`take` would copy any other array on every call."""
        return np.ascontiguousarray(self.sums)

    @cached_property
    def _probes(self) -> Array:
        """[bin, probe]: fixed changes of the bins that add up to nothing, and give an entry the error 1.

        The second half is real, for entries that symmetry keeps real.
        """
        random, shape = np.random.default_rng(zlib.crc32(self.name.encode())), (len(self.norm), _PROBES)
        probes: Array = random.standard_normal(shape)
        if np.iscomplexobj(self.sums):
            # Some components are the imaginary part of an entry.
            probes = probes + 1j * random.standard_normal(shape)
        probes = np.concatenate([probes, probes.real], axis=1)
        probes -= probes.mean(axis=0)
        return np.asarray(probes * abs(self.norm.sum()) / np.linalg.norm(probes, axis=0))

    def _binned(self, positions: Array) -> Array:
        """The probes carry the undersampling error through the jackknife, and so to every derived quantity."""
        values = self._contiguous_sums.take(positions, axis=1).astype(complex)
        if self.undersampling is not None and (errors := self.undersampling.take(positions)).any():
            values += self._probes.take(positions % _PROBES + _PROBES * self._is_real.take(positions), axis=1) * errors
        return values

    @cached_property
    def _is_real(self) -> Array:
        """[entry]. One that was never met cannot tell."""
        return np.asarray(self.sums.any(axis=0) & ~self.sums.imag.any(axis=0))

    def samples(self, component: Component, *indices: ArrayLike) -> Array:
        """Shape (sample_count, *broadcast indices): the estimate, then the estimate with each bin left out."""
        if not self.component_map.known[component]:
            raise NotMeasuredError(f"component {component} of {self.name} was not measured")
        grids = np.broadcast_arrays(*map(np.asarray, indices))
        if not self.box.contains(self.axes, *grids).all():
            ranges = ", ".join(
                f"{a} = {self.box.indices(a)[0]}..{self.box.indices(a)[-1]}" for a in sorted({*self.axes})
            )
            raise NotMeasuredError(f"{self.name} was measured only for {ranges}")
        shape = self.box.shape(self.axes)
        flat = np.zeros(grids[0].shape if grids else (), dtype=np.int64)
        for length, grid in zip(shape, grids, strict=True):
            flat = flat * length + (grid + length // 2)
        rows, coefficients = self.component_map.terms(component)
        points, size = flat.ravel(), math.prod(shape)
        if len(rows) >= _MANY_TERMS and self._row_count * len(self.norm) * points.size <= _MOST_KEPT:
            every = _ROWS.dense((self._token, key_of([points])), partial(self._all_rows, points, size))
            factors = np.zeros(len(every), dtype=every.dtype)
            factors[rows] = coefficients
            binned = (factors @ every).astype(complex).reshape(len(self.norm), -1)
        else:
            binned = self._combined(rows.astype(np.int64) * size, coefficients, points)
        samples = _with_each_left_out(binned)
        samples *= 1 / self._norms[:, None]
        return samples.reshape(len(samples), *flat.shape)

    @cached_property
    def _token(self) -> object:
        """Stands for this table in a cache, without keeping it alive."""
        return object()

    @cached_property
    def _row_count(self) -> int:
        return int(self.component_map.rows.max()) + 1

    def _all_rows(self, points: Array, size: int) -> Array:
        """[row, bin and point], in the precision of the sums."""
        found = np.empty((self._row_count, len(self.norm) * points.size), dtype=np.result_type(self.sums, np.complex64))
        for row in range(len(found)):
            found[row] = self._combined(np.array([row * size]), np.ones(1), points).ravel()
        return found

    def _combined(self, starts: Array, coefficients: Array, points: Array) -> Array:
        """[bin, point], of the rows that begin at these entries."""
        binned = np.empty((len(self.norm), points.size), dtype=complex)
        step = max(1, GATHERED // (len(self.norm) * max(1, len(starts))))
        for start in range(0, points.size, step):
            entries = self._entries(starts[:, None] + points[start : start + step])
            binned[:, start : start + step] = (
                entries[:, 0] * coefficients if len(starts) == 1 else coefficients @ entries
            )
        return binned

    def _entries(self, flat: Array) -> Array:
        """Shape (bins, *flat)."""
        if self.layout is None:
            return self._binned(flat)
        code = self.layout.take(flat)
        values = self._binned(code >> POSITION_SHIFT)
        parts = values[..., None].view(float)
        parts *= _SIGNS.take(code & (CONJUGATE | NEGATE), axis=0)
        return np.asarray(values)


def cut_down(table: Table, like: Table) -> Table:
    """On the box and in the layout of a table with the same rows and fewer fermionic frequencies. Else as it is."""
    margin = table.box.fermionic - like.box.fermionic
    if margin <= 0 or table.layout is None or like.layout is None:
        return table
    inner = table.layout[:, *(slice(margin, -margin) if axis == "n" else slice(None) for axis in table.axes)]
    if inner.shape != like.layout.shape:
        return table
    codes = np.zeros(like.sums.shape[1], dtype=inner.dtype)
    codes[like.layout >> POSITION_SHIFT] = inner ^ (like.layout & (CONJUGATE | NEGATE))
    positions = codes >> POSITION_SHIFT
    sums = table.sums.take(positions, axis=1)
    sums[:, codes & NEGATE > 0] *= -1
    np.conjugate(sums, out=sums, where=codes & CONJUGATE > 0)
    undersampling = None if table.undersampling is None else table.undersampling[positions]
    return replace(table, box=like.box, sums=sums, layout=like.layout, undersampling=undersampling)


def _with_each_left_out(binned: Array) -> Array:
    total = binned.sum(axis=0, keepdims=True)
    return np.asarray(total) if len(binned) == 1 else np.concatenate([total, total - binned])
