"""Gaussian and t pairs: the target's score is a linear function of the given score and a fresh one."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from ghdask.dependence.logs import to_logs, to_tails
from ghdask.dependence.pairs.family import PairFamily
from ghdask.distributions import as_law
from ghdask.numerics import Floats
from ghdask.sampling.tables import QuantileTable
from ghdask.sampling.tail_tables import tail_table, to_signed_tails


@lru_cache(maxsize=256)
def _t_tables(df: float) -> tuple[QuantileTable, Floats]:
    """SciPy's t functions take over a microsecond a draw, twenty times as long as these."""
    return QuantileTable.of(as_law({"family": "scipy", "name": "t", "df": df})), tail_table(lambda x: stdtr(df, -x))


def _score(x: Floats, df: float | None) -> Floats:
    tails = to_tails(x)
    return _t_tables(df)[0](tails) if df else np.copysign(ndtri(np.abs(tails)), tails)


def _log(score: Floats, df: float | None) -> Floats:
    if not df:
        return to_logs(np.copysign(np.maximum(ndtr(-np.abs(score)), 1e-300), score))
    to_signed_tails(_t_tables(df)[1], score)
    return to_logs(score)


def _spread(given: Floats, rho: float, df: float | None) -> Floats | float:
    rest = max(1 - rho * rho, 1e-300)
    return np.sqrt((df + given * given) * (rest / (df + 1))) if df else math.sqrt(rest)


def _h(x: Floats, y: Floats, rho: float, df: float | None = None) -> Floats:
    given = _score(x, df)
    return _log((_score(y, df) - rho * given) / _spread(given, rho, df), df and df + 1)


def _inverse(x: Floats, w: Floats, rho: float, df: float | None = None) -> Floats:
    given = _score(x, df)
    return _log(rho * given + _spread(given, rho, df) * _score(w, df and df + 1), df)


GAUSSIAN = PairFamily("gaussian", {"rho": (-1, 1)}, _h, _inverse, rotates=False)
STUDENT = PairFamily("t", {"rho": (-1, 1), "df": (2, 50)}, _h, _inverse, rotates=False)
