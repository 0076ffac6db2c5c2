"""What a run says about dependence: the copulas, their tests, diversification and allocation."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from ghdask.dependence.goodness import TESTS, CramerVonMises
from ghdask.dependence.observations import ranks
from ghdask.job.toml import toml_value
from ghdask.model import TOTAL, Model
from ghdask.numerics import Floats
from ghdask.risk.measures import Portfolio
from ghdask.sampling.streams import generator
from ghdask.workflows.replications import Replicated, Replications, label
from ghdask.workflows.resolve import Resolved
from ghdask.workflows.tables import Row

ALLOCATION_COLUMNS = ("dependence", "cell", "level", "es_contribution")


def link_rows(model: Model) -> list[Row]:
    return [
        {"dependence": name, "tree": len(link.given) + 1}
        | asdict(link)
        | {"given": "; ".join(link.given), "parameters": " ".join(map(repr, link.parameters))}
        for name, copula in model.dependence.items()
        for link in copula.links()
    ]


def as_declarations(model: Model) -> bytes:
    """Every dependence model as job-file tables, to paste into a job that declares them."""
    lines = [f"# Matrices follow the order of the cells: {toml_value(list(model.cells))}"]
    for name, copula in model.dependence.items():
        lines += ["", f"[dependence.{toml_value(name)}]"]
        for key, value in copula.spec().items():
            rows = "[\n" + "".join(f"  {toml_value(row)},\n" for row in value) + "]" if isinstance(value, list) else ""
            lines.append(f"{key} = {rows or toml_value(value)}")
    return "\n".join([*lines, ""]).encode()


def allocation_rows(
    model: Model, levels: Sequence[float], reduced: Mapping[str, tuple[Portfolio, Floats]]
) -> list[Row]:
    return [
        dict(zip(ALLOCATION_COLUMNS, (name, cell, level, portfolio.contribution(j, i, sums)), strict=True))
        for name, (portfolio, sums) in reduced.items()
        for j, cell in enumerate(model.cells if portfolio.has_cells else ())
        for i, level in enumerate(levels)
    ]


def diversification_rows(model: Model, risk: Sequence[Row]) -> list[Row]:
    var = {(row["dependence"], row["cell"], row["level"]): row["var"] for row in risk}
    rows = []
    for (name, cell, level), total in var.items():
        if cell == TOTAL and len(model.cells) > 1:
            summed = sum(one.weight * var.get((name, own, level), np.nan) for own, one in model.cells.items())
            benefit = {"benefit": summed - total, "share": (summed - total) / summed if summed else np.nan}
            rows.append({"dependence": name, "level": level, "sum_of_var": summed, "var": total} | benefit)
    return rows


def _null_statistics(tests: dict[str, CramerVonMises], seed: int, number: int) -> dict[str, float]:
    return {label(name): test.simulated(generator(seed, "copula test", name, number)) for name, test in tests.items()}


class CopulaTests:
    def __init__(self, resolved: Resolved, seed: int) -> None:
        names, self._seed, self.tests = resolved.blueprint.names, seed, {}
        for name, recipe in resolved.blueprint.copula_recipes.items():
            if test := TESTS.get(recipe.kind.family):
                u = ranks(recipe.values(resolved.record(), names, resolved.fitted))
                self.tests[name] = test(recipe.kind, names, u, recipe.options)
        self.work = Replications([label(name) for name in self.tests], partial(_null_statistics, self.tests, seed))

    def rows(self, replicated: Replicated) -> list[Row]:
        rows = []
        for name, test in self.tests.items():
            observed, null = (
                test.observed(generator(self._seed, "copula test", name, -1)),
                replicated.values[label(name)],
            )
            p = (1 + np.sum(null >= observed)) / (1 + null.size)
            rows.append(
                {"dependence": name, "test": test.name, "statistic": observed, "p": p, "replications": null.size}
            )
        return rows
