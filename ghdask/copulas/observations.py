"""Pseudo-observations: each cell's period values as uniforms, to which a copula is fitted.

They are rank / (n + 1), which needs no marginal distribution (Genest, Ghoudi and Rivest, 1995, Biometrika 82). Or they
are F(x) under the fitted one, the probability integral transform, as in the method of inference functions for margins
(Joe, 1997, Multivariate Models and Dependence Concepts).
"""

from collections.abc import Sequence

import numpy as np

from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.notes import Note, warning
from ghdask.numerics import Floats

FEWEST_PERIODS = 12


def fewest_periods(cells: int, is_shrunk: bool) -> int:
    return FEWEST_PERIODS if is_shrunk else max(FEWEST_PERIODS, 2 * cells)


def check_periods(values: Floats, names: Sequence[str], is_shrunk: bool = False) -> list[Note]:
    """Refuse values[period, cell] that cannot show dependence, and note heavy ties."""
    periods, size = values.shape
    if size < 2:
        raise InputError("there is one cell, so there is no dependence to fit; remove this table")
    if periods < (needed := fewest_periods(size, is_shrunk)):
        shrink = 'give a gaussian or t copula shrinkage = "auto", ' if periods >= FEWEST_PERIODS else ""
        raise InputError(
            f"{periods} whole periods are too few to fit the dependence of {size} cells, which needs {needed}; "
            f"use a shorter period, pool cells, {shrink}or declare the copula's parameters"
        )
    notes = []
    for name, column in zip(names, values.T, strict=True):
        distinct, counts = np.unique(column, return_counts=True)
        if distinct.size == 1:
            raise InputError(f"cell {name!r} is {distinct[0]:g} in every period, so it shows no dependence; pool it")
        if counts.max() > periods / 4:
            text = (
                f"{name} is {distinct[counts.argmax()]:g} in {counts.max()} of {periods} periods; tied periods "
                "share their middle rank, which understates dependence"
            )
            notes.append(warning("tied-periods", text))
    return notes


def ranks(values: Floats) -> Floats:
    """Each column's ranks over n + 1. Tied values share their middle rank."""
    columns = []
    for column in values.T:
        ordered = np.sort(column)
        lowest_rank = np.searchsorted(ordered, column) + 1
        highest_rank = np.searchsorted(ordered, column, side="right")
        columns.append((lowest_rank + highest_rank) / 2)
    return np.array(columns).T / (len(values) + 1)


def through_laws(values: Floats, laws: Sequence[Law], names: Sequence[str]) -> Floats:
    """Each cell's own cdf; an atom, such as an empty period, takes the middle of its jump."""
    columns = []
    for name, law, column in zip(names, laws, values.T, strict=True):
        u = (law.cdf(column) + law.cdf(np.nextafter(column, -np.inf))) / 2
        if not np.all((u > 0) & (u < 1)):
            raise InputError(f'a period of {name!r} is impossible under its fitted law; use margins = "ranks"')
        columns.append(u)
    return np.array(columns).T


def ordered_like(values: Floats, u: Floats) -> Floats:
    """Each column of `values`, rearranged to have the ranks of that column of `u`."""
    return np.take_along_axis(np.sort(values, axis=0), u.argsort(axis=0).argsort(axis=0), axis=0)
