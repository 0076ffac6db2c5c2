"""Array types, the order of floats, and the compiler settings that every kernel shares."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, made_from: Callable[..., Any] | None = None) -> _Function:
    """Compile with Numba: no GIL, so heartbeats go on; no fastmath, so sums keep their order.

    A function that was made from another is cached under that one's name.
    """
    import numba

    from ghdask.kernel_cache import KernelCache

    compiled = numba.njit(function, nogil=True, error_model="numpy")
    # It is not cached if no folder is writable, or if another Numba has changed what the cache builds on.
    with suppress(RuntimeError, AttributeError, TypeError):
        compiled._cache = KernelCache(made_from or function)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """A scalar helper that is compiled into the kernels that call it."""
    import numba

    return cast(_Function, numba.njit(function, error_model="numpy", forceinline=True))


def to_ordinals(x: Floats) -> Ints:
    """Number the floats in order, so that neighbours differ by one."""
    bits = np.ascontiguousarray(x).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def from_ordinals(ordinals: Ints) -> Floats:
    return np.where(ordinals < 0, np.iinfo(np.int64).min - ordinals, ordinals).view(np.float64)


# Is shown each of an object's tables in a fixed order, and gives the table to use in its place.
Exchange = Callable[[Floats], Floats]


class Compiled(Protocol):
    """Its draws depend on tables whose last bits differ between machines, so they are built once and handed on."""

    def exchange_tables(self, exchange: Exchange) -> None: ...


def tables_of(compiled: Compiled) -> list[Floats]:
    """This also builds those that were left until needed."""
    tables = []

    def keep(table: Floats) -> Floats:
        tables.append(table)
        return table

    compiled.exchange_tables(keep)
    return tables
