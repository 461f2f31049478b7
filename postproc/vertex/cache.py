"""The caches of a result."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from ..base.array_cache import ArrayCache, key_of
from ..base.arrays import Array, Component
from ..statistics.jackknife import ESTIMATE, Sampled
from .legs import Fetch

# The rest is for estimates. With 32 bins, it holds those of ten times as many arrays.
SAMPLES_SHARE = 0.75
# Where G mixes flavors, each component of F needs the K2 of dozens. Packed, this holds most of a t2g shell.
MIXING_SHARE = 2.0


class SampleCache:
    """Arrays with all their samples. Their estimates, a small part, are also kept apart and so outlast them."""

    def __init__(self, *, mixes_flavors: bool = False) -> None:
        self._packs = mixes_flavors
        self._samples, self.small = (
            ArrayCache(MIXING_SHARE if mixes_flavors else SAMPLES_SHARE),
            ArrayCache(1 - SAMPLES_SHARE),
        )

    def rows(self, key: Hashable, compute: Callable[[], Array], rows: slice, *, may_round: bool = False) -> Array:
        """With `may_round`, how far a sample lies from the estimate may be kept in single precision."""

        def samples() -> Array:
            if self._packs and may_round:
                return _unpacked(self._samples.dense(key, lambda: _packed(compute())))
            return self._samples.dense(key, compute)

        return self.small.dense(key, lambda: samples()[rows].copy()) if rows == ESTIMATE else samples()[rows]


def _packed(samples: Array) -> Array:
    """The estimate takes the room of two rows."""
    estimate = np.array(samples[0], dtype=complex).view(np.complex64).reshape(2, -1)
    return np.concatenate([estimate, samples[1:] - samples[0]], dtype=np.complex64)


def _unpacked(packed: Array) -> Array:
    estimate = packed[:2].reshape(-1).view(complex)
    samples = np.empty((len(packed) - 1, len(estimate)), dtype=complex)
    samples[0] = estimate
    np.add(packed[2:], estimate, out=samples[1:])
    return samples


class SharedWork:
    """Where G mixes flavors, each component is needed for many others at the same frequencies.

    These intermediate values have a cache of their own, so that they do not push out the finished ones.
    """

    def __init__(self) -> None:
        self._cache = ArrayCache()

    def remembered(self, name: Hashable, indices: Sequence[Array], fetch: Fetch) -> Fetch:
        """`fetch` must depend on nothing but `name`, the Matsubara indices and the component."""
        points = key_of(indices)

        def recall(component: Component) -> Sampled:
            return self._cache.get((name, points, component), partial(fetch, component))

        return recall
