"""Gaussian and t pairs: the target's score is a linear function of the given score and a fresh one.

With s and t the scores of u and v, h = F((t - rho s) / spread). For the Gaussian pair F is normal, and
spread^2 = 1 - rho^2. For the t pair F has df + 1 degrees of freedom, and spread^2 = (1 - rho^2) (df + s^2) / (df + 1).
See Aas, Czado, Frigessi and Bakken (2009).
"""

import math
from functools import lru_cache

from scipy.special import stdtr

from ghdask.copulas.pairs.family import PairFamily, Strength
from ghdask.distributions import as_law
from ghdask.numerics import Floats
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes
from ghdask.sampling.normal import FARTHEST_SCORE
from ghdask.sampling.tables import QuantileTable
from ghdask.sampling.tail_tables import tail_table, to_signed_tails


def _unexplained(rho: Lanes) -> Lanes:
    return (1 - rho * rho).at_least(1e-300)


def _within_reach(score: Lanes) -> Lanes:
    return score.at_least(-FARTHEST_SCORE).at_most(FARTHEST_SCORE)


@on_arrays
def _gaussian(given: Lanes, target: Lanes, rho: Lanes) -> Lanes:
    return _within_reach((target - rho * given) / _unexplained(rho).sqrt())


@on_arrays
def _gaussian_inverse(given: Lanes, conditional: Lanes, rho: Lanes) -> Lanes:
    return _within_reach(rho * given + _unexplained(rho).sqrt() * conditional)


@lru_cache(maxsize=256)
def _t_tables(df: float) -> tuple[QuantileTable, Floats]:
    """SciPy's t functions take over a microsecond a draw, hundreds of times as long as these."""
    return QuantileTable.of(as_law({"family": "scipy", "name": "t", "df": df})), tail_table(lambda x: stdtr(df, -x))


def _t_spread(s: Lanes, rho: Lanes, df: Lanes) -> Lanes:
    return ((df + s * s) * (_unexplained(rho) / (df + 1))).sqrt()


@on_arrays
def _t_residual(s: Lanes, t: Lanes, rho: Lanes, df: Lanes) -> Lanes:
    return (t - rho * s) / _t_spread(s, rho, df)


@on_arrays
def _t_target(s: Lanes, residual: Lanes, rho: Lanes, df: Lanes) -> Lanes:
    return rho * s + _t_spread(s, rho, df) * residual


def _t(given: Floats, target: Floats, rho: float, df: float) -> Floats:
    scores, _ = _t_tables(df)
    _, residual_tail = _t_tables(df + 1)
    values = _t_residual(scores(given), scores(target), rho, df)
    to_signed_tails(residual_tail, values)
    return values


def _t_inverse(given: Floats, conditional: Floats, rho: float, df: float) -> Floats:
    scores, tail = _t_tables(df)
    residuals, _ = _t_tables(df + 1)
    values = _t_target(scores(given), residuals(conditional), rho, df)
    to_signed_tails(tail, values)
    return values


def _gaussian_strength(rho: float) -> Strength:
    return 2 / math.pi * math.asin(rho), float(rho == 1), float(rho == 1)


def _student_strength(rho: float, df: float) -> Strength:
    # Embrechts, McNeil and Straumann (2002).
    tail = 2 * float(stdtr(df + 1, -math.sqrt((df + 1) * (1 - rho) / max(1 + rho, 1e-300))))
    return 2 / math.pi * math.asin(rho), tail, tail


GAUSSIAN = PairFamily(
    "gaussian", {"rho": (-1, 1)}, _gaussian_strength, _gaussian, _gaussian_inverse, rotates=False, takes_scores=True
)
STUDENT = PairFamily("t", {"rho": (-1, 1), "df": (2, 50)}, _student_strength, _t, _t_inverse, rotates=False)
