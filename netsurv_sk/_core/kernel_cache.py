"""The disk cache of compiled kernels.

This extends numba's own cache, which falls short in four ways.

- A damaged file stops every later run. Here it counts as missing, and is written again.
- A failed write stops the fit. Here the fit goes on with the code that it has just compiled.
- numba notices an edit only in a kernel's own file, not in a helper or a constant that the kernel
  takes from another. Here an edit to any file that a kernel can import invalidates the cache.
- numba does not read a folder that it cannot write to. Here a read-only installation uses what
  was compiled into it ahead of time.

numba does not document the classes that are extended here, so `compile.py` can do without them.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

PACKAGE = Path(__file__).parents[1]
# The layers from `_kernels` down, which are all that a kernel can import.
KERNEL_SOURCES = (
    "_kernels/**/*.py",
    "_cohort.py",
    "_population/**/*.py",
    "_copulas/**/*.py",
    "_core/**/*.py",
)


@cache
def source_digest() -> str:
    """Return a hash of all the source that compiled code can depend on."""
    digest = hashlib.sha256()
    for pattern in KERNEL_SOURCES:
        for path in sorted(PACKAGE.glob(pattern)):
            if path.is_file():  # an editor's lock file can be a link to nowhere
                digest.update(path.read_bytes())
    return digest.hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """One kernel's index file (.nbi) and code files (.nbc), checked whenever they are read.

    numba writes the index before the code. After a failed write, or a race between processes, the
    index can therefore point to other code. So each code file also says what it was compiled from.
    """

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        super().save(key, (source_digest(), key, hashlib.sha256(code).digest(), code))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        if stored is None:
            return None
        digest, stored_key, checksum, code = stored
        if (digest, stored_key, checksum) != (source_digest(), key, hashlib.sha256(code).digest()):
            return None
        return pickle.loads(code)

    def _load_index(self) -> Any:
        try:
            return dict(super()._load_index())
        except Exception:  # unpickling a damaged file can raise almost anything
            return {}


class _WritableCache(FunctionCache):
    """The cache in the first of numba's folders that can be written to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, source_digest())


def _without_write_check(locator: type) -> type:
    """Return one of numba's ways to find a folder, made to accept a read-only one."""
    return type(locator.__name__, (locator,), {"ensure_cache_path": lambda self: None})


class _ReadOnlyFolders(CompileResultCacheImpl):
    _locator_classes: Any = tuple(
        map(_without_write_check, CompileResultCacheImpl._locator_classes)
    )


class _ReadOnlyCache(_WritableCache):
    """The cache in numba's first choice of folder: NUMBA_CACHE_DIR, or else the installation."""

    _impl_class: Any = _ReadOnlyFolders


class KernelCache:
    """What a numba dispatcher asks of its cache. No fault of the disk gets past it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._readable: list[FunctionCache] = [_ReadOnlyCache(function)]
        self._writable: FunctionCache | None = None
        with suppress(RuntimeError):  # numba found no folder that it can write to
            self._writable = _WritableCache(function)
        if self._writable and self._writable.cache_path != self._readable[0].cache_path:
            self._readable.append(self._writable)
        self.cache_path = self._readable[-1].cache_path
        # Whether some compiled code is on no disk, so that the next process compiles it again.
        self.has_unsaved_code = False

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """Return the code compiled for `signature`, or None if it must be compiled."""
        for folder in self._readable:
            with suppress(Exception):
                compiled = folder.load_overload(signature, target_context)
                if compiled is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store newly compiled code, if the disk allows."""
        if self._writable is not None:
            with suppress(OSError):
                self._writable.save_overload(signature, compiled)
                return
        self.has_unsaved_code = True

    def flush(self) -> None:
        """Forget the stored code."""
        if self._writable is not None:
            with suppress(OSError):
                self._writable.flush()
