"""What a model says without simulation: each cell's law, and the totals that need no copula."""

import math
from collections.abc import Sequence

from ghdask.aggregation import Part, computed_figures, single_loss_figures, total_law
from ghdask.distributions import Law
from ghdask.errors import InputError, about
from ghdask.model.portfolio import TOTAL, Model
from ghdask.risk.measures import Figures, Margin


class Exact:
    """Each law is computed once, however many cells, samplers and estimators ask for it."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._laws: dict[tuple[object, ...], Law | InputError] = {}
        self._figures: dict[tuple[object, ...], list[Figures]] = {}
        self._parts = {name: [Part(*pair) for pair in model.parts(name)] for name in model.cells}

    def _law(self, parts: Sequence[Part]) -> Law:
        key = tuple((repr(part.frequency), id(part.severity)) for part in parts)
        if key not in self._laws:
            try:
                self._laws[key] = total_law(parts)
            except InputError as error:
                self._laws[key] = error
        law = self._laws[key]
        if isinstance(law, InputError):
            raise law
        return law

    def own_total(self, name: str, periods: int) -> Law:
        """The law of a cell's own losses over some periods, without its shocks."""
        own = self._parts[name][: len(self.model.cells[name].parts())]
        return self._law(
            [
                part.with_count(count.over(periods))
                for part, (count, _) in zip(own, self.model.cells[name].parts(), strict=True)
            ]
        )

    def margin(self, name: str) -> Margin:
        try:
            law = self._law(self._parts[name])
        except InputError:
            law = None
        return Margin(self.model.cells[name].weight, self.model.mean(name), law)

    def _computed(self, name: str, parts: Sequence[Part], levels: Sequence[float], method: str) -> list[Figures]:
        key = (name, method, *levels)
        if key not in self._figures:
            self._figures[key] = computed_figures(parts, levels, method)
        return self._figures[key]

    def cell_figures(
        self, name: str, levels: Sequence[float], method: str, mean_correction: bool = True
    ) -> list[Figures]:
        with about(f"cell {name!r}"):
            if method == "sla":
                return single_loss_figures(self._parts[name], levels, mean_correction)
            return self._computed(name, self._parts[name], levels, method)

    def needs_simulation(self, dependence: str) -> str:
        """Why this dependence model's total cannot be computed, or nothing if it can."""
        family = self.model.dependence[dependence].family
        if len(self.model.cells) > 1 and family != "independent" and not self.model.moves_together(dependence):
            return f"a {family} copula" + " of their counts" * (family == "comonotone")
        # Under comonotone dependence even a shock to one cell keeps the VaRs from adding up.
        reach = 1 if family == "independent" or len(self.model.cells) == 1 else 0
        if any(len(shock.severity) > reach for shock in self.model.shocks.values()):
            return "shocks"
        return ""

    def total_figures(
        self, dependence: str, levels: Sequence[float], method: str, cells: dict[str, list[Figures]]
    ) -> list[Figures]:
        weights = {name: cell.weight for name, cell in self.model.cells.items() if cell.weight}
        if len(weights) <= 1 or self.model.moves_together(dependence):
            return [_added([(weight, cells[name][i]) for name, weight in weights.items()]) for i in range(len(levels))]
        if method == "sla":
            mean = sum(weight * self.model.mean(name) for name, weight in weights.items())
            return [Figures(mean, (math.nan,) * 3, (math.nan,) * 3)] * len(levels)
        with about("the total"):
            parts = [part.weighted(weight) for name, weight in weights.items() for part in self._parts[name]]
            return self._computed(TOTAL, parts, levels, method)


def _added(terms: Sequence[tuple[float, Figures]]) -> Figures:
    def total(measure: str) -> tuple[float, float, float]:
        estimate, low, high = (math.fsum(w * getattr(figures, measure)[i] for w, figures in terms) for i in range(3))
        return estimate, low, high

    return Figures(sum(w * figures.mean for w, figures in terms), total("var"), total("es"))
