"""A small cache that threads may share."""

import collections
import threading
from collections.abc import Hashable
from typing import Any


class Recent:
    """Values by key, of which only the `size` most recently used are kept."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, default: Any = None) -> Any:
        """The value of `key`, or `default`."""
        with self._lock:
            # A key may be a deep tuple, which each look-up hashes and compares anew.
            if (value := self._values.pop(key, self)) is self:
                return default
            self._values[key] = value
            return value

    def put(self, key: Hashable, value: Any) -> Any:
        """Keep `value`, and return it."""
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
            return value
