"""The caches of a result."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

from ..base.array_cache import ArrayCache, key_of
from ..base.arrays import Array, Component
from ..statistics.jackknife import ESTIMATE, Sampled
from .legs import Fetch

# The rest is for estimates. With 32 bins, it holds those of ten times as many arrays.
SAMPLES_SHARE = 0.75


class SampleCache:
    """Arrays with all their samples. Their estimates, a small part, are also kept apart and so outlast them."""

    def __init__(self) -> None:
        self._samples, self.small = ArrayCache(SAMPLES_SHARE), ArrayCache(1 - SAMPLES_SHARE)

    def rows(self, key: Hashable, compute: Callable[[], Array], rows: slice) -> Array:
        if rows == ESTIMATE:
            return self.small.dense(key, lambda: self._samples.dense(key, compute)[rows].copy())
        return self._samples.dense(key, compute)[rows]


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
