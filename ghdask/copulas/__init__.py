"""Copulas, and the registry that builds them from job-file tables."""

from collections.abc import Sequence
from typing import NamedTuple

from ghdask.copulas.archimedean import Clayton, Frank, Gumbel
from ghdask.copulas.copula import Comonotone, Copula, Independent
from ghdask.copulas.correlation import in_model_order, order_notes
from ghdask.copulas.elliptical import Gaussian, StudentT
from ghdask.copulas.vine import Vine
from ghdask.errors import InputError, about, unknown
from ghdask.names import cells_among
from ghdask.notes import Note
from ghdask.specs import Spec, call_with, family_of

__all__ = ["COPULAS", "Copula", "as_copula", "parsed"]

COPULAS: dict[str, type[Copula]] = {
    kind.family: kind for kind in (Independent, Comonotone, Gaussian, StudentT, Clayton, Gumbel, Frank, Vine)
}


class CopulaTable(NamedTuple):
    """A job's table, with the keys that every family takes set apart from the family's own."""

    kind: type[Copula]
    join: str
    over: str
    joined: list[str]
    apart: list[str]
    keys: Spec
    notes: list[Note]


def _choice(keys: Spec, key: str, choices: list[str]) -> str:
    """Take a key out of the table. The first choice is its default."""
    value = keys.pop(key, choices[0])
    if value not in choices:
        raise unknown(key, value, choices)
    return value


def parsed(spec: object, names: Sequence[str]) -> CopulaTable:
    kind, keys = family_of(spec, COPULAS)
    join = _choice(keys, "join", ["totals", "counts"])
    over = _choice(keys, "over", ["period", "year"])
    if not kind.joins_each_period:
        over = "period"  # It changes no draw, so it stays out of the stored model.
    with about("apart"):
        apart = cells_among(keys.pop("apart", []), names)
        joined = [name for name in names if name not in apart]
        if not joined:
            raise InputError('it leaves no cell to join; use family = "independent"')
    return CopulaTable(kind, join, over, joined, apart, in_model_order(keys, joined), order_notes(keys, joined))


def as_copula(spec: object, names: Sequence[str]) -> Copula:
    table = parsed(spec, names)
    if "shrinkage" in table.keys:
        raise InputError("shrinkage is for a gaussian or t copula whose matrix is fitted; remove it")
    copula = call_with(table.kind, table.keys, table.joined, also="join cells over apart")
    copula.join = table.join
    copula.over = table.over
    copula.apart = table.apart
    copula.notes += table.notes
    return copula
