"""A property that is computed on first use and then kept."""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Python's own, without the lock that it has in 3.11.

        All instances share that lock, so threads that fit different groups would wait for one
        another. If two threads compute a value at once, both get the one that was stored first.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.attrname, self.func(instance))
