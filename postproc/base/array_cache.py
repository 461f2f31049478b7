"""Arrays that are kept for later, with a bound on their memory."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2b
from typing import cast

import numpy as np

from .arrays import Array

CACHE_BYTES = 192 << 20
ENTRY_BYTES = 512  # for the key and the bookkeeping, so that the number of small entries is bounded too


def _size(value: Array | None) -> int:
    return ENTRY_BYTES + (0 if value is None else value.nbytes)


class ArrayCache:
    def __init__(self, share: float = 1.0) -> None:
        self._limit = share * CACHE_BYTES
        self._entries: OrderedDict[Hashable, Array | None] = OrderedDict()
        self._bytes = 0

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get(self, key: Hashable, compute: Callable[[], Array | None]) -> Array | None:
        if key in self._entries:
            self._entries.move_to_end(key)
            return self._entries[key]
        value = compute()
        self._entries[key] = value
        if value is not None:
            value.flags.writeable = False
        self._bytes += _size(value)
        while self._bytes > self._limit and len(self._entries) > 1:
            _, oldest = self._entries.popitem(last=False)
            self._bytes -= _size(oldest)
        return value

    def dense(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        """As `get`, for what is never an exact zero."""
        return cast(Array, self.get(key, compute))


def key_of(indices: Sequence[Array]) -> bytes:
    return blake2b(np.array(indices, dtype=np.int64).tobytes(), digest_size=16).digest()
