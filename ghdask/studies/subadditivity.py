"""When VaR rewards pooling two g-and-h risks (Degen, Embrechts and Lambrigger, 2007, section 4).

A replication counts the sums above twice each of a grid of exact quantiles. Counts pool without bias,
which sample quantiles do not, and any level can be read from them afterwards.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtr, ndtri

from ghdask.dependence import as_copula
from ghdask.distributions import GandH
from ghdask.distributions.gh_transform import transform
from ghdask.errors import about
from ghdask.job.schema import Real, Table
from ghdask.numerics import Floats, kernel
from ghdask.sampling.streams import event_tails, stream_key
from ghdask.sampling.tables import QuantileTable
from ghdask.studies.study import Key, Plot, Shape, Size, Study
from ghdask.workflows.tables import Row

_SCORES = np.arange(-15, 46) / 10
_FEWEST_BEYOND = 100
_GROUPS = 20


@lru_cache(maxsize=256)
def _table(g: float, h: float) -> QuantileTable:
    return QuantileTable.of(GandH(0, 1, g, h))


@kernel
def _sums_above(losses: Floats, limits: Floats) -> Floats:
    """How many sums pass each of up to 63 rising limits. A search without branches is far faster than a sort."""
    padded, between = np.full(64, np.inf), np.zeros(64)
    padded[: limits.size] = limits
    for i in range(losses.shape[1]):
        total, passed = losses[0, i] + losses[1, i], 0
        for step in (32, 16, 8, 4, 2, 1):
            passed += step * (total > padded[passed + step - 1])
        between[passed] += 1
    return losses.shape[1] - np.cumsum(between)[: limits.size]


def _sum_scores(counts: Floats, draws: float) -> tuple[Floats, Floats]:
    """Grid scores z, and the normal score of P(sum <= 2 k(z)), where the counts can tell."""
    usable = (counts >= _FEWEST_BEYOND) & (counts < draws)
    return _SCORES[usable], -ndtri(counts[usable] / draws)


def _benefit(shape: tuple[float, float], level: float, counts: Floats, draws: float) -> float:
    own, summed = _sum_scores(counts, draws)
    z = np.interp(ndtri(level), summed, own, left=math.nan, right=math.nan) if own.size else math.nan
    half_the_sum, alone = transform(np.array([z, ndtri(level)]), *shape)
    return 2 * float(alone - half_the_sum)


def _crossing(counts: Floats, draws: float) -> float:
    """The first level above the median at which the benefit turns from negative to positive."""
    own, summed = _sum_scores(counts, draws)
    gap = summed - own
    turns = np.flatnonzero((gap[:-1] < 0) & (gap[1:] >= 0) & (own[:-1] >= 0))
    return float(ndtr(np.interp(0, gap[turns[0] :][:2], own[turns[0] :][:2]))) if turns.size else math.nan


def _jackknifed(figure: Callable[[Floats, float], float], counts: Floats, draws: int) -> tuple[float, float]:
    """A figure of the pooled counts[score, replication], and its standard error."""
    pooled, replications = counts.sum(axis=1), counts.shape[1]
    groups = np.array_split(counts, min(_GROUPS, replications), axis=1)
    without = [figure(pooled - group.sum(axis=1), draws * (replications - group.shape[1])) for group in groups]
    return figure(pooled, draws * replications), math.sqrt(len(groups) - 1) * float(np.std(without))


class Subadditivity(Study):
    law: Shape
    copulas: dict[str, Table] = Field(min_length=1)
    draws: Size = 1_000_000
    # The map's grid and levels.
    g: list[Real] = Field(default=[])
    h: list[Annotated[Real, Field(ge=0)]] = Field(default=[])
    map_levels: list[Annotated[Real, Field(gt=0, lt=1)]] = Field(default=[0.99, 0.999])

    chunk = 1

    def _shapes(self) -> list[tuple[float, float]]:
        return list(dict.fromkeys([self.law, *itertools.product(self.g, self.h)]))

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values = {}
        for name, spec in self.copulas.items():
            with about(f"copulas.{name}"):
                copula = as_copula(spec, ["first", "second"])
            tails = np.empty((2 + copula.extra_inputs, self.draws))
            for i, row in enumerate(tails):
                event_tails(stream_key(seed, "subadditivity", str(i)), number, 0, row)
            joined, losses = copula.transform(tails), np.empty((2, self.draws))
            for shape in self._shapes():
                counts = _sums_above(_table(*shape)(joined, out=losses), 2 * transform(_SCORES, *shape))
                values.update(
                    {(name, *shape, z): count for z, count in zip(_SCORES.tolist(), counts.tolist(), strict=True)}
                )
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]:
        tables: dict[str, list[Row]] = {"study": [], "crossing": [], "map": []}
        for name, shape in itertools.product(self.copulas, self._shapes()):
            case, counts = (
                {"copula": name, "g": shape[0], "h": shape[1]},
                np.array([values[name, *shape, z] for z in _SCORES]),
            )
            level, se = _jackknifed(_crossing, counts, self.draws)
            tables["crossing"].append(case | {"level": level, "se": se})
            wanted = {
                "study": levels if shape == self.law else [],
                "map": self.map_levels if shape[0] in self.g and shape[1] in self.h else [],
            }
            for table, level in ((table, level) for table, some in wanted.items() for level in some):
                benefit, se = _jackknifed(partial(_benefit, shape, level), counts, self.draws)
                tables[table].append(
                    case
                    | {
                        "level": level,
                        "benefit": benefit,
                        "se": se,
                        "share": benefit / (2 * GandH(0, 1, *shape).ppf(level) or math.nan),
                    }
                )
        return tables

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        return [
            Plot(
                "benefit",
                "The benefit as a share of the VaRs' sum; below zero, pooling raises VaR",
                "study",
                "level",
                "share",
                ["copula"],
            ),
            Plot("map", "The benefit over g and h", "map", "h", "g", panels=["copula", "level"], z="benefit"),
        ]
