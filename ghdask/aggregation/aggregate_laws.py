"""The law of each cell's aggregate loss, by FFT."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

from ghdask.aggregation.compound import (
    FINE,
    REFIT,
    REPLICATION,
    Compound,
    Question,
    answer_ahead,
    is_one_loss,
    mean_of,
    question_about,
    remembered,
    table_question,
)
from ghdask.aggregation.compound_law import CompoundLaw
from ghdask.aggregation.marginal import Marginal
from ghdask.aggregation.totals import TailPoint, points_at, total_law
from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.interval import sum_of_means
from ghdask.model.model import Inversion, Model
from ghdask.sampling.tables import QuantileTable


class AggregateLaws:
    """A model's cells on the lattice. What is computed is shared by all models that have the same severity objects.

    The methods that end in "ahead" spread the computing for many cells over the run's workers.
    """

    def __init__(
        self, model: Model, tolerance: float = FINE, draws: float = math.inf, lowest_level: float = 0.0
    ) -> None:
        """Marginals are left rough far beyond so many plain draws, and in a refit also below the lowest level."""
        self.model = model
        self.tolerance = tolerance
        self._rough_beyond = 0.01 / draws
        self._lowest_level = lowest_level if tolerance >= REFIT else 0.0
        # Each cell's compound distributions over a whole draw: its own first, then its shocks.
        self.compounds = {name: [Compound(count, law) for count, law in model.compounds(name)] for name in model.cells}
        self._marginals: dict[str, Marginal] = {}
        self._sampled: dict[tuple[str, Law], Law] = {}

    def _points_question(self, compounds: Sequence[Compound], levels: Sequence[float], method: str) -> Question:
        compute = partial(points_at, compounds, levels, method, self.tolerance)
        return question_about(compounds, ("points", method, self.tolerance, *levels), compute)

    def points_at(self, compounds: Sequence[Compound], levels: Sequence[float], method: str = "fft") -> list[TailPoint]:
        return list(remembered(*self._points_question(compounds, levels, method)))

    def points_ahead(self, names: Iterable[str], levels: Sequence[float], method: str) -> None:
        answer_ahead("cells computed", [self._points_question(self.compounds[name], levels, method) for name in names])

    def _own(self, name: str, periods: int) -> Compound:
        ((count, severity),) = self.model.cells[name].compounds()
        return Compound(count.over(periods), severity)

    def _table_question(self, name: str, periods: int) -> Question:
        own, with_law = self._own(name, periods), periods == self.model.periods
        compute = partial(_tabulated, own, self.tolerance, with_law)
        return question_about([own], ("table", self.tolerance, with_law), compute)

    def own_table(self, name: str, periods: int) -> QuantileTable:
        """Of a cell's own losses over some periods, without its shocks."""
        table, law = remembered(*self._table_question(name, periods))
        if law is not None:
            own = self._own(name, periods)
            self._sampled[repr(own.frequency), own.severity] = law
        return table

    def tables_ahead(self, wanted: Iterable[tuple[str, Inversion]]) -> None:
        """Of each cell's own total, or else of its single losses."""
        questions = []
        for name, inversion in wanted:
            cell = self.model.cells[name]
            if inversion.quantity != "totals" and cell.frequency and cell.severity:
                questions.append(table_question(self.compounds[name][0].severity))
            elif cell.compounds():
                questions.append(self._table_question(name, inversion.periods))
        answer_ahead("cells tabulated", questions)

    def _marginal_question(self, name: str) -> Question:
        compounds, terms = self.compounds[name], ("fft", self.tolerance, self._rough_beyond, self._lowest_level)
        return question_about(compounds, ("law", *terms), partial(total_law, compounds, *terms))

    def _sampled_law(self, name: str) -> Law | None:
        """A law that is sampled has been refined all over, and serves as the marginal distribution too."""
        first, *others = self.compounds[name]
        return None if others else self._sampled.get((repr(first.frequency), first.severity))

    def _marginal_law(self, name: str) -> Law:
        if sampled := self._sampled_law(name):
            return sampled
        question = self._marginal_question(name)
        return question.compute() if _is_a_severity(self.compounds[name]) else remembered(*question)

    def marginal(self, name: str) -> Marginal:
        if name not in self._marginals:
            try:
                law = self._marginal_law(name)
            except InputError:
                law = None
            weight = self.model.cells[name].weight
            mean = sum_of_means(mean_of([compound]) for compound in self.compounds[name])
            self._marginals[name] = Marginal(weight, mean, law, self.model.compounds(name))
        return self._marginals[name]

    def marginals(self, names: Iterable[str] | None = None) -> list[Marginal]:
        """Of these cells or of all, computed at once."""
        names = list(self.model.cells if names is None else names)
        left = [name for name in names if name not in self._marginals and not self._sampled_law(name)]
        computed = [name for name in left if not _is_a_severity(self.compounds[name])]
        answer_ahead("cells computed", map(self._marginal_question, computed))
        return [self.marginal(name) for name in names]


def _is_a_severity(compounds: Sequence[Compound]) -> bool:
    """The law of one loss is the severity itself, which must not be remembered."""
    return any(is_one_loss([compound]) for compound in compounds)


def _tabulated(own: Compound, tolerance: float, with_law: bool) -> tuple[QuantileTable, Law | None]:
    """A law is several times as large as its table, so it is kept only where it will serve."""
    law = total_law([own], "fft", tolerance, 0.0, 0.0)
    return _table_of(law, tolerance), law if with_law and not _is_a_severity([own]) else None


def _table_of(law: Law, tolerance: float) -> QuantileTable:
    if isinstance(law, CompoundLaw) and not law.is_refined:
        return law.rough_table() if tolerance == REPLICATION else QuantileTable.unchecked(law.isf, law.ppf)
    return QuantileTable.of(law)
