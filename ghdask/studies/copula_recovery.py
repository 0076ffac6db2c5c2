"""Two-step estimates of a copula model, and VaR under other copulas (Bee and Hambuckers, 2021, section 3)."""

from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import Field

from ghdask.dependence import Copula, as_copula
from ghdask.dependence.observations import through_laws
from ghdask.distributions import GandH, Law
from ghdask.errors import about
from ghdask.fitting.copulas import CopulaRecipe
from ghdask.fitting.fit import fit
from ghdask.job.schema import Table
from ghdask.model import Cell, Model
from ghdask.model.exact import Exact
from ghdask.model.simulator import Simulator
from ghdask.numerics import Floats
from ghdask.risk.quantiles import var_rank
from ghdask.sampling.streams import derived_seed
from ghdask.specs import call_with
from ghdask.studies.study import Key, Plot, Shape, Size, Study, errors_of
from ghdask.workflows.tables import Row

TRUE = "true"


class CopulaRecovery(Study):
    # Each cell is gh(0, 1, g, h), and all weigh the same.
    margins: list[Shape] = Field(min_length=2)
    truths: dict[str, Table] = Field(min_length=1)
    fitted: dict[str, Table] = Field(min_length=1)
    size: Size = 500
    draws: Size = 100_000

    chunk = 1
    stores_levels = True

    @property
    def _names(self) -> list[str]:
        return [str(i + 1) for i in range(len(self.margins))]

    def _truth(self, name: str) -> Copula:
        with about(f"truths.{name}"):
            return as_copula(self.truths[name], self._names)

    def _draw(self, laws: Sequence[Law], copulas: dict[str, Copula], seed: int) -> tuple[Floats, Floats]:
        cells = {name: Cell(loss=law, weight=1 / len(laws)) for name, law in zip(self._names, laws, strict=True)}
        return Simulator(Exact(Model(cells, copulas)), seed).draw(0, max(self.draws, self.size))

    def _fit(self, name: str, u: Floats) -> Copula:
        with about(f"fitted.{name}"):
            recipe = CopulaRecipe.of(self.fitted[name])
            return (
                call_with(recipe.kind.fitted, recipe.options, self._names, u)
                if recipe
                else as_copula(self.fitted[name], self._names)
            )

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values: dict[Key, float] = {}
        for name in self.truths:
            truth, laws = self._truth(name), [GandH(0, 1, *shape) for shape in self.margins]
            loss, total = self._draw(laws, {TRUE: truth}, derived_seed(seed, "recovery data", name, number))
            x = loss[0, :, : self.size].T
            fits = [fit(column, estimator="two-step") for column in x.T]
            values.update(
                {
                    (name, "", cell, key): f.params[key]
                    for cell, f in zip(self._names, fits, strict=True)
                    for key in "gh"
                }
            )
            u = through_laws(x, [f.distribution for f in fits], self._names)
            copulas = {model: self._fit(model, u) for model in self.fitted}
            if truth.parameters():
                values.update(
                    {(name, "", *key): value for key, value in type(truth).fitted(self._names, u).parameters().items()}
                )
            totals = self._draw(
                [f.distribution for f in fits], copulas, derived_seed(seed, "recovery draws", name, number)
            )[1]
            for model, draws in zip([TRUE, *copulas], [*total, *totals], strict=True):
                # The paper averages quantiles of as few draws as there are data, so that is kept beside VaR.
                ordered, few = np.sort(draws), np.quantile(draws[: self.size], levels)
                for level, quantile in zip(levels, few, strict=True):
                    values[name, model, "var", level] = ordered[var_rank(draws.size, level) - 1]
                    values[name, model, "sample_quantile", level] = quantile
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> dict[str, list[Row]]:
        var, parameters = [], []
        shapes = {
            (cell, key): value
            for cell, shape in zip(self._names, self.margins, strict=True)
            for key, value in zip("gh", shape, strict=True)
        }
        known = {name: shapes | self._truth(name).parameters() for name in self.truths}
        for (name, model, first, second), x in values.items():
            if model:
                figures = {"mean": x.mean(), "se": x.std(ddof=1) / np.sqrt(x.size), "sd": x.std(ddof=1)}
                var.append({"data": name, "model": model, "measure": first, "level": second} | figures)
            else:
                parameters.append(
                    {"data": name, "cell": first, "parameter": second} | errors_of(x, known[name][first, second])
                )
        return {"study": var, "parameters": parameters}

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        return [
            Plot(
                "var",
                "Mean VaR under each fitted model",
                "study",
                "level",
                "mean",
                ["model"],
                ["data"],
                {"measure": "var"},
            ),
            Plot("parameters", "RMSE of the two-step estimates", "parameters", "cell", "rmse", ["data"], ["parameter"]),
        ]
