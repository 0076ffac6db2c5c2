"""Copulas, and the registry that builds them from job-file tables."""

from collections.abc import Sequence

from ghdask.dependence.archimedean import Clayton, Frank, Gumbel
from ghdask.dependence.copula import Comonotone, Copula, Independent
from ghdask.dependence.elliptical import Gaussian, StudentT
from ghdask.dependence.vine import Vine
from ghdask.errors import unknown
from ghdask.specs import Spec, call_with, family_of

__all__ = ["COPULAS", "Copula", "as_copula", "parsed"]

COPULAS: dict[str, type[Copula]] = {
    kind.family: kind for kind in (Independent, Comonotone, Gaussian, StudentT, Clayton, Gumbel, Frank, Vine)
}


def parsed(spec: object) -> tuple[type[Copula], str, Spec]:
    """A table's family, what it joins, and its other keys."""
    kind, keys = family_of(spec, COPULAS)
    join = keys.pop("join", "totals")
    if join not in ("totals", "counts"):
        raise unknown("join", join, ["totals", "counts"])
    return kind, join, keys


def as_copula(spec: object, names: Sequence[str]) -> Copula:
    kind, join, keys = parsed(spec)
    copula = call_with(kind, keys, names, also="join")
    copula.join = join
    return copula
