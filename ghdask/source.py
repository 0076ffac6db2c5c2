"""Digests of the package's own source, which tell its code apart where a version number would not."""

import hashlib
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

# A file with one of these has code or constants that Numba compiles into kernels.
_COMPILED = (b"@kernel", b"@inlined", b"intrinsic", b"Lanes")


def _sources(folder: Traversable, prefix: str = "") -> Iterable[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            # A checkout on Windows may have other ends of lines.
            yield prefix + entry.name, entry.read_bytes().replace(b"\r\n", b"\n")
        elif entry.name.isidentifier() and entry.joinpath("__init__.py").is_file():
            yield from _sources(entry, f"{prefix}{entry.name}/")


@cache
def _digests() -> tuple[str, str]:
    whole, compiled = hashlib.sha256(), hashlib.sha256()
    for name, content in _sources(files("ghdask")):
        entry = f"{name} {len(content)} ".encode() + content
        whole.update(entry)
        if any(mark in content for mark in _COMPILED):
            compiled.update(entry)
    return whole.hexdigest()[:16], compiled.hexdigest()[:16]


def code_digest() -> str:
    """Of every module."""
    return _digests()[0]


def kernels_digest() -> str:
    return _digests()[1]
