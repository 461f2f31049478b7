"""A cache of arrays with a bound on its memory."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import cast

from .arrays import Array
from .jackknife import Sampled

CACHE_BYTES = 192 << 20


class ArrayCache:
    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Sampled] = OrderedDict()
        self._bytes = 0

    def get(self, key: Hashable, compute: Callable[[], Sampled]) -> Sampled:
        if key in self._entries:
            self._entries.move_to_end(key)
            return self._entries[key]
        value = compute()
        self._entries[key] = value
        if value is not None:
            value.flags.writeable = False
            self._bytes += value.nbytes
        while self._bytes > CACHE_BYTES and len(self._entries) > 1:
            _, oldest = self._entries.popitem(last=False)
            self._bytes -= 0 if oldest is None else oldest.nbytes
        return value

    def dense(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        """As `get`, for what is never an exact zero."""
        return cast(Array, self.get(key, compute))
