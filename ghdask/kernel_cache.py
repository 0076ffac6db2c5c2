"""Numba's cache of compiled kernels, with three changes.

Numba keeps a kernel until its own file changes, so one that inlines another file's helper would outlive an upgrade.
Here it is kept until any compiled file changes. And Numba imports its whole compiler before it loads a cached kernel,
which takes longer than a small job; here that waits until something must be compiled. A file of the cache
that a crash or a full disk left empty counts as missing.
"""

import pickle
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from ghdask.source import kernels_digest

_DAMAGE = (EOFError, pickle.UnpicklingError, ValueError, TypeError, LookupError)


class _CacheFiles(IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except _DAMAGE:
            return {}

    def load(self, key: Any) -> Any:
        try:
            return super().load(key)
        except _DAMAGE:
            return None


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self._cache_path, self._impl.filename_base, kernels_digest())

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
