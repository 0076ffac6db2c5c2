"""How far Hill's and the GPD's tail index miss h on g-and-h data (Degen, Embrechts and Lambrigger, 2007, 3.2)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from ghdask.distributions import GandH
from ghdask.distributions.gpd import GeneralisedPareto
from ghdask.fitting.diagnostics import tail_points
from ghdask.fitting.tails import FEWEST_EXCESSES, hill_curve
from ghdask.job.schema import Real
from ghdask.numerics import Floats
from ghdask.sampling.streams import generator
from ghdask.studies.study import Key, Plot, Shape, Share, Size, Study, relative_errors_of
from ghdask.workflows.tables import Row


def best_k(x: Floats) -> int:
    """The k that minimises the estimated asymptotic squared error of Hill's estimator on sorted values.

    Scaled log-spacings are about xi + b * j / (k + 1), with the second-order parameter fixed at -1.
    Least squares gives xi and b for each k, and the error is (b / 2)^2 + xi^2 / k.
    """
    logs = np.log(x[x > 0][::-1])
    k = np.arange(1.0, logs.size // 2)
    spacings = k * -np.diff(logs)[: k.size]
    mean = np.cumsum(spacings) / k
    b = (np.cumsum(k * spacings) / k - mean * (k + 1) / 2) / (np.maximum(k - 1, 1) / 12)
    error = (b / 2) ** 2 + (mean - b / 2) ** 2 / k
    first = 2 * FEWEST_EXCESSES
    return first + int(np.argmin(error[first - 1 :])) if k.size >= first else 0


class TailIndex(Study):
    g: list[Real] = Field(min_length=1)
    h: list[Annotated[Real, Field(gt=0)]] = Field(min_length=1)
    size: Size = 2000
    share: Share = 0.05
    # Laws whose Hill and mean-excess curves are drawn, each from one sample.
    curves: list[Shape] = Field(default=[])
    curve_size: Size = 1_000_000

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values = {}
        for g, h in itertools.product(self.g, self.h):
            x = np.sort(GandH(0, 1, g, h).rvs(self.size, generator(seed, "tail index", f"{g} {h}", number)))
            hill = hill_curve(x)
            for rule, k in (("share", round(self.share * self.size)), ("best-k", best_k(x))):
                usable = FEWEST_EXCESSES <= k <= hill.size
                gpd = GeneralisedPareto.maximum_likelihood(x[-k:], x[-k - 1])[0].spec()["xi"] if usable else math.nan
                values[g, h, "hill", rule], values[g, h, "gpd", rule] = hill[k - 1] if usable else math.nan, gpd
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]:
        rows = [
            dict(zip(("g", "h", "estimator", "rule"), key, strict=True)) | relative_errors_of(x, key[1])
            for key, x in values.items()
        ]
        curves = []
        for g, h in self.curves:
            points = tail_points(
                np.sort(GandH(0, 1, g, h).rvs(self.curve_size, generator(seed, "curve", f"{g} {h}", 0)))
            )
            # The Hill curve is the shortest: it stops where the values turn negative.
            curves += [
                {"g": g, "h": h} | dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=False)
            ]
        return {"study": rows, "curves": curves}

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        return [
            Plot(
                "errors",
                "Relative RMSE of the tail index",
                "study",
                "h",
                "g",
                panels=["estimator", "rule"],
                z="relative_rmse",
            ),
            Plot("hill", "Hill plots; the true index is h", "curves", "k", "hill", panels=["g", "h"], log="x"),
            Plot("mean_excess", "Mean-excess plots", "curves", "threshold", "mean_excess", panels=["g", "h"]),
        ]
