"""The chance that each threshold approach overstates VaR (Risks 5(3), 49, 2017, Tables 1 to 3)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from ghdask.distributions import PARAMETRIC, Law, as_law
from ghdask.errors import InputError, about
from ghdask.fitting.fit import Fit
from ghdask.fitting.recipe import APPROACHES, Recipe
from ghdask.job.schema import Real, Table
from ghdask.numerics import Floats
from ghdask.sampling.streams import generator
from ghdask.studies.study import Key, Plot, Share, Size, Study
from ghdask.workflows.tables import Row


def closed_form(law: Law, unrecorded: float, approach: str, n: int, factor: float, level: float) -> float:
    """The large-sample chance: for the empirical approach with any law, and for the others with an exponential."""
    if approach == "empirical":
        centre = float(law.ppf(level + (1 - level) * unrecorded))
        spread = math.sqrt(level * (1 - level) / n) * (1 - unrecorded) / float(law.pdf(centre))
        return float(ndtr((centre - factor * law.ppf(level)) / spread))
    if law.family != "exponential":
        return math.nan
    # The threshold in units of the scale, which the naive and shifted approaches add to the scale and to VaR.
    threshold = -math.log1p(-unrecorded)
    bias = {"truncated": 0.0, "naive": threshold, "shifted": threshold / -math.log1p(-level)}[approach]
    return float(ndtr(math.sqrt(n) * (1 + bias - factor)))


class CollectionThreshold(Study):
    # Only F(t) matters, not the laws' scales.
    severities: dict[str, Table] = Field(min_length=1)
    unrecorded: list[Share] = Field(min_length=1)
    factors: list[Annotated[Real, Field(gt=0)]] = Field(min_length=1)
    size: Size = 100

    chunk = 50
    stores_levels = True

    def _laws(self) -> dict[str, Law]:
        laws = {}
        for name, spec in self.severities.items():
            with about(f"severities.{name}"):
                laws[name] = as_law(spec)
                if type(laws[name]) not in PARAMETRIC.values():
                    raise InputError(f"give one of {', '.join(PARAMETRIC)}, without a threshold")
        return laws

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values = {}
        for (name, law), share in itertools.product(self._laws().items(), self.unrecorded):
            # `size` losses are recorded on average.
            x = law.rvs(round(self.size / (1 - share)), generator(seed, "threshold", f"{name} {share}", number))
            threshold = float(law.ppf(share)) if share else None
            x = x if threshold is None else x[x >= threshold]
            for approach in APPROACHES:
                try:
                    var = Fit(x, Recipe(law.family, "mle", threshold, approach)).ground_up.ppf(levels)
                except InputError:
                    var = np.full(len(levels), math.nan)
                values.update({(name, share, approach, level): v for level, v in zip(levels, var, strict=True)})
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]:
        rows, laws = [], self._laws()
        for (key, estimates), factor in itertools.product(values.items(), self.factors):
            name, share, approach, level = key
            fitted = estimates[~np.isnan(estimates)]
            chance = float(np.mean(fitted > factor * laws[name].ppf(level))) if fitted.size else math.nan
            rows.append(
                dict(zip(("severity", "unrecorded", "approach", "level"), key, strict=True))
                | {"factor": factor, "closed_form": closed_form(laws[name], share, approach, self.size, factor, level)}
                | {"simulated": chance, "se": math.sqrt(chance * (1 - chance) / max(fitted.size, 1))}
                | {"failures": estimates.size - fitted.size}
            )
        return {"study": rows}

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        title = f"The chance of more than factor times the true VaR at {min(levels)}"
        return [
            Plot(
                "overstating",
                title,
                "study",
                "factor",
                "simulated",
                ["approach"],
                ["severity", "unrecorded"],
                {"level": min(levels)},
            )
        ]
