"""The loss distributions that need no draws: each cell's, and the totals' where cells are independent or comonotone."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.compound import Compound, mean_of
from ghdask.aggregation.net_laws import with_net_cell
from ghdask.aggregation.totals import TailPoint, law_points, points_at
from ghdask.errors import InputError, about
from ghdask.interval import Interval, sum_of_means, tail_share
from ghdask.model import Model
from ghdask.names import TOTAL
from ghdask.notes import warning
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.distribution import LossDistribution, Tail, Unknown

SINGLE_LOSS = "sla"
# Gives a distribution's quantile and stop-loss at each level.
Points = Callable[[Sequence[float]], list[TailPoint]]


class OnLattice(LossDistribution):
    """One that was computed on a grid, or exactly. Its intervals are the grid's own estimate of its error."""

    def __init__(self, points: Points, mean: float, method: str = "fft") -> None:
        self._points = points
        self._mean = mean
        self._method = method
        self._tails: dict[tuple[float, ...], list[Tail]] = {}

    @classmethod
    def of_compounds(cls, compounds: Sequence[Compound], method: str = "fft") -> "OnLattice":
        """The sum of independent compound distributions."""
        return cls(partial(points_at, compounds, method=method), mean_of(compounds), method)

    def mean(self) -> float:
        return self._mean

    def _tail(self, point: TailPoint, level: float) -> Tail:
        def margin(figure: float) -> float:
            return point.error * max(abs(figure), point.least_size) if point.error else 0.0

        tail = float(tail_share(level))
        # The grid's error is relative to the mean beyond the quantile, not to the excess over it.
        stop_loss = Interval.around(point.stop_loss, tail * margin(point.amount + point.stop_loss / tail))
        return Tail(Interval.around(point.amount, margin(point.amount)), stop_loss, self._method)

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        key = tuple(levels)
        if key not in self._tails:
            self._tails[key] = list(map(self._tail, self._points(levels), levels))
        return self._tails[key]


def single_loss_points(
    compounds: Sequence[Compound], mean_correction: bool, levels: Sequence[float]
) -> list[TailPoint]:
    """The single-loss approximation: VaR = F^-1(1 - (1 - level) / E[N]), to first order in a heavy tail.

    Böcker and Klüppelberg (2005), "Operational VaR: a closed-form approximation". The mean correction of Böcker and
    Sprittulla (2006) adds the other losses that come with the large one, of which there are E[N (N - 1)] / E[N].
    """
    if len(compounds) != 1:
        raise InputError("sla approximates one compound sum, and this cell has shocks too; use fft")
    count, law = compounds[0].frequency, compounds[0].severity
    points = []
    for level in levels:
        tail = float(tail_share(level))
        if tail >= count.mean:
            raise InputError(f"sla needs a mean count above 1 - level, and it is {count.mean:g} at {level}; use fft")
        large_loss = float(law.isf(tail / count.mean))
        others = 0.0
        if mean_correction and math.isfinite(law.mean()):
            others = (count.mean + count.variance / count.mean - 1) * law.mean()
        points.append(TailPoint(large_loss + others, count.mean * law.stop_loss(large_loss), error=math.nan))
    return points


class ComonotoneSum(LossDistribution):
    """Quantiles, and the stop-losses at them, add up over losses that move together.

    Dhaene and others (2002), "The concept of comonotonicity in actuarial science and finance: theory".
    """

    def __init__(self, terms: Sequence[tuple[float, LossDistribution]], method: str) -> None:
        self._terms = terms
        self._method = method
        self.notes = [note for _, loss in terms for note in loss.notes]

    def mean(self) -> float:
        return sum_of_means(weight * loss.mean() for weight, loss in self._terms)

    def _weighted_sum(self, figures: Sequence[Interval]) -> Interval:
        weighted = list(zip((weight for weight, _ in self._terms), figures, strict=True))
        return Interval(*(math.fsum(weight * figure[end] for weight, figure in weighted) for end in range(3)))

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        by_term = [loss.tails(levels) for _, loss in self._terms]
        tails = []
        for i in range(len(levels)):
            quantile = self._weighted_sum([own[i].quantile for own in by_term])
            stop_loss = self._weighted_sum([own[i].stop_loss for own in by_term])
            tails.append(Tail(quantile, stop_loss, self._method))
        return tails


def obstacle_to_adding(model: Model, dependence: str) -> str:
    """What makes this dependence model's total need simulation, if anything does."""
    if len(model.cells) == 1:
        return ""
    family = model.dependence[dependence].family
    widest_shock = max((len(shock.severity) for shock in model.shocks.values()), default=0)
    if family == "independent":
        return "shocks" if widest_shock > 1 else ""
    if model.is_comonotone(dependence):
        # Even a shock to one cell keeps the VaRs from adding up.
        return "shocks" if widest_shock else ""
    if model.dependence[dependence].apart:
        return f"a {family} copula of some of them"
    return "a comonotone copula of their counts" if family == "comonotone" else f"a {family} copula"


class Computed:
    """One model's distributions by an engine or by `sla`. One that cannot be had at `levels` raises InputError."""

    def __init__(self, laws: AggregateLaws, accuracy: Accuracy, method: str) -> None:
        self._laws = laws
        self._model = laws.model
        self._accuracy = accuracy
        self._method = method
        self._cells: dict[str, LossDistribution] = {}

    def _of_compounds(self, compounds: Sequence[Compound]) -> LossDistribution:
        if self._method == SINGLE_LOSS:
            points = partial(single_loss_points, compounds, self._accuracy.mean_correction)
            text = "the single-loss approximation is rough and has no error estimate; check it with fft"
            notes = [warning("first-order", text)]
        else:
            points = partial(self._laws.points_at, compounds, method=self._method)
            notes = []
        loss = OnLattice(points, mean_of(compounds), self._method)
        loss.notes = notes
        loss.tails(self._accuracy.levels)
        return loss

    def cell(self, name: str) -> LossDistribution:
        if name not in self._cells:
            with about(f"cell {name!r}"):
                self._cells[name] = self._of_compounds(self._laws.compounds[name])
        return self._cells[name]

    def whole_cell(self, name: str) -> LossDistribution:
        """From the law that a simulation has already computed for its controls."""
        law = self._laws.marginal(name).law

        def points(levels: Sequence[float]) -> list[TailPoint]:
            if found := law_points(law, levels):
                return found
            raise InputError(f"the FFT does not reach level {max(levels)} in cell {name!r}")

        loss = OnLattice(points, self._model.mean(name))
        loss.tails(self._accuracy.levels)
        return loss

    def prepare_cells(self, names: Iterable[str]) -> None:
        names = [name for name in names if name not in self._cells]
        if self._method != SINGLE_LOSS:
            self._laws.points_ahead(names, self._accuracy.levels, self._method)
        for name in names:
            self.cell(name)

    def require_addable(self, dependence: str) -> None:
        if obstacle := obstacle_to_adding(self._model, dependence):
            remedy = 'use method = "simulation"'
            raise InputError(f"dependence.{dependence}: {self._method} cannot add cells joined by {obstacle}; {remedy}")

    def total(self, dependence: str) -> LossDistribution:
        self.require_addable(dependence)
        weights = {name: cell.weight for name, cell in self._model.cells.items() if cell.weight}
        if len(weights) <= 1 or self._model.is_comonotone(dependence):
            self.prepare_cells(weights)
            return ComonotoneSum([(weight, self.cell(name)) for name, weight in weights.items()], self._method)
        compounds = [
            compound.weighted(weight) for name, weight in weights.items() for compound in self._laws.compounds[name]
        ]
        if self._method == SINGLE_LOSS:
            note = warning("no-total", "sla gives no total of several cells; use fft")
            return Unknown(self._method, [note], mean_of(compounds))
        with about("the total"):
            return self._of_compounds(compounds)

    @cached_property
    def _net(self) -> tuple["Computed", dict[str, str]]:
        """The model with its losses net of the covers, and why any cell could not be made so."""
        model = self._model
        refusals = {}
        for name in self._model.covered_cells():
            try:
                model = with_net_cell(model, name)
            except InputError as refusal:
                refusals[name] = str(refusal)
                if model.cells[name].weight:
                    refusals[TOTAL] = str(refusal)
        laws = AggregateLaws(replace(model, covers={}), self._accuracy.tolerance)
        return Computed(laws, self._accuracy, self._method), refusals

    def loss(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        """Covers that treat each loss by itself only change its law. Any others need draws."""
        if not net:
            return self.total(dependence) if cell == TOTAL else self.cell(cell)
        if self._method == SINGLE_LOSS:
            raise InputError("a covered tail is no longer that of one large loss")
        computed, refusals = self._net
        if cell in refusals:
            raise InputError(refusals[cell])
        if cell == TOTAL and len(self._model.cells) > 1 and self._model.joined(dependence):
            raise InputError("the copula joins the cells' gross totals")
        return computed.loss(dependence, cell, net=False)
