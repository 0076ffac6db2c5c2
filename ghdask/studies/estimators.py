"""Bias and RMSE of the g-and-h estimators (Bee, Hambuckers and Trapin, 2019, section 4)."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from ghdask.distributions import GandH
from ghdask.distributions.gh_transform import transform
from ghdask.errors import InputError, unknown
from ghdask.fitting.fit import fit
from ghdask.fitting.recipe import ESTIMATORS
from ghdask.numerics import Floats
from ghdask.sampling.streams import derived_seed, generator
from ghdask.studies.study import Key, Plot, Shape, Size, Study, errors_of
from ghdask.workflows.tables import Row

# The indirect estimator told the true a and b, which is what matches the paper's column.
KNOWN = "indirect-known"


class Estimators(Study):
    setups: list[Shape] = Field(min_length=1)
    sizes: list[Size] = Field(min_length=1)
    estimators: list[str] = Field(min_length=1)
    simulations: list[Size] = Field(default=[5000], min_length=1)

    def _variants(self) -> Iterator[tuple[str, int]]:
        known = [*(name for name in ESTIMATORS if name != "pot"), KNOWN]
        for name in self.estimators:
            if name not in known:
                raise unknown("estimator", name, known)
            yield from ((name, size) for size in (self.simulations if name.startswith("indirect") else [0]))

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values = {}
        for (g, h), n in itertools.product(self.setups, self.sizes):
            x = GandH(0, 1, g, h).rvs(n, generator(seed, "estimators", f"{g} {h} {n}", number))
            for name, size in self._variants():
                # As in the paper: the raw quantile h, and random normals for the indirect estimator.
                options: dict[str, Any] = {"raw": True} if name == "quantile" else {}
                options |= (
                    {"simulations": size, "seed": derived_seed(seed, "indirect", "", number) % 2**52} if size else {}
                )
                options |= {"location_scale": (0.0, 1.0)} if name == KNOWN else {}
                try:
                    params = fit(x, estimator=name.removesuffix("-known"), **options).params
                except InputError:
                    params = {}
                values.update({(g, h, n, name, size, key): params.get(key, math.nan) for key in "abgh"})
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]:
        rows = []
        for (g, h), n, (name, size) in itertools.product(self.setups, self.sizes, self._variants()):
            case = {"g": g, "h": h, "n": n, "estimator": name, "simulations": size or None}
            estimates = np.array([values[g, h, n, name, size, key] for key in "abgh"])
            rows += [
                case | {"measure": key, "level": None} | errors_of(estimates[i], true)
                for i, key, true in ((2, "g", g), (3, "h", h))
            ]
            var = np.array([a + b * transform(ndtri(levels), *shape) for a, b, *shape in estimates.T])
            for level, column in zip(levels, var.T, strict=True):
                rows.append(
                    case | {"measure": "var", "level": level} | errors_of(column, float(GandH(0, 1, g, h).ppf(level)))
                )
        return {"study": rows}

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        lines = (["estimator", "simulations"], ["g", "h"])
        largest = {"measure": "var", "n": max(self.sizes)}
        return [
            *(
                Plot(f"rmse_{key}", f"RMSE of {key}", "study", "n", "rmse", *lines, {"measure": key}, log="xy")
                for key in "gh"
            ),
            Plot("rmse_var", "RMSE of VaR in the largest samples", "study", "level", "rmse", *lines, largest, log="y"),
            Plot("bias_var", "Bias of VaR in the largest samples", "study", "level", "bias", *lines, largest),
        ]
