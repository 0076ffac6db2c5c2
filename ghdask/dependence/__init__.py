"""Copulas, and the registry that builds them from job-file tables."""

from collections.abc import Sequence

from ghdask.dependence.copula import Copula, Independent
from ghdask.specs import call_with, family_of

__all__ = ["COPULAS", "Copula", "as_copula"]

COPULAS: dict[str, type[Copula]] = {kind.family: kind for kind in (Independent,)}


def as_copula(spec: object, names: Sequence[str]) -> Copula:
    kind, keys = family_of(spec, COPULAS)
    return call_with(kind, keys, names)
