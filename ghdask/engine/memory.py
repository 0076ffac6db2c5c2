"""A setting of the C library's allocator, for the processes that the command or a cluster gives to ghdask."""

import ctypes
from contextlib import suppress

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """glibc hands a large freed array back to the system, and pays for fresh pages at the next.

    Letting it keep 64 MB takes about a third off the time of a refit.
    """
    with suppress(AttributeError, OSError, TypeError):  # Another C library.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**26)
