"""A small cache that an object can own."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Recent(Generic[Key, Value]):
    """The values used last.

    Unlike `lru_cache` on a bound method it makes no reference cycle, so the large arrays of a
    solve are freed when it ends.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._values: OrderedDict[Key, Value] = OrderedDict()

    def get(self, key: Key, compute: Callable[[Key], Value]) -> Value:
        if key in self._values:
            self._values.move_to_end(key)
        else:
            self._values[key] = compute(key)
            if len(self._values) > self.capacity:
                self._values.popitem(last=False)
        return self._values[key]
