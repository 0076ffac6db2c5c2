"""Gaussian and t pairs: the target's score is a linear function of the given score and a fresh one."""

import math

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ghdask.dependence.logs import to_logs, to_tails
from ghdask.dependence.pairs.family import PairFamily
from ghdask.numerics import Floats


def _score(x: Floats, df: float | None) -> Floats:
    tails = to_tails(x)
    return np.copysign(stdtrit(df, np.abs(tails)) if df else ndtri(np.abs(tails)), tails)


def _log(score: Floats, df: float | None) -> Floats:
    tails = stdtr(df, -np.abs(score)) if df else ndtr(-np.abs(score))
    return to_logs(np.copysign(np.maximum(tails, 1e-300), score))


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
