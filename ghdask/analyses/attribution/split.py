"""How one total's change is split among its drivers, by Shapley values, and the rows that say so.

A driver's effect is the step that it makes, averaged over every order of switching. With n drivers, the step from a
coalition S to S + {i} has the weight |S|! (n - |S| - 1)! / n! (Shapley 1953, "A value for n-person games"). Where the
orders are too many they are sampled (Castro, Gómez and Tejada 2009), each with its reverse.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import xxhash

from ghdask.aggregation.compound import REFIT
from ghdask.analyses.attribution.coalitions import MOST_EXACT_DRIVERS, Coalition, CoalitionModels, Driver, subsets
from ghdask.analyses.attribution.incremental import SEED, SharedLattice, Simulated
from ghdask.analyses.attribution.runs import SharedTotal
from ghdask.engine.replications import Replicated, Replications, label
from ghdask.errors import InputError
from ghdask.interval import Interval
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats
from ghdask.results.rows import NOISE, ChangeRow, ParameterChangeRow, TotalChangeRow, measure_name, measure_title
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.distribution import IMPORTANCE_SAMPLING, LossDistribution, Unknown
from ghdask.risk.evaluate import evaluate
from ghdask.risk.measures import MEASURES, estimates
from ghdask.risk.quantiles import ENOUGH_BEYOND
from ghdask.sampling.streams import derived_seed

_SAMPLES = 32
# Each net coalition is simulated by itself, loss by loss, so those have fewer samples.
_NET_SAMPLES, _NET_DRAWS = 8, 2**15
# The shared lattice is used only if it gives both runs' figures within this of `evaluate`.
_LATTICE_TOLERANCE = 1e-3
# Of a figure: what grids and small samples may leave unexplained.
_EVALUATOR_ERROR = 2e-3

# Gives the totals of some coalitions, in the replication with this number.
Losses = Callable[[Sequence[Coalition], int], list[LossDistribution]]


def exact_effects(figures: Floats) -> Floats:
    """effects[driver, ...] from figures[subset, ...], in the order of `subsets`."""
    count = len(figures).bit_length() - 1
    effects = np.zeros((count, *figures.shape[1:]))
    with np.errstate(invalid="ignore"):  # An infinite ES has no effects.
        for driver in range(count):
            for subset in range(len(figures)):
                if not subset >> driver & 1:
                    weight = 1 / (count * math.comb(count - 1, subset.bit_count()))
                    effects[driver] += weight * (figures[subset | 1 << driver] - figures[subset])
    return effects


def _order(drivers: Sequence[Driver], number: int) -> list[Driver]:
    """A random order that rests on the number and the drivers' names alone."""
    return sorted(drivers, key=lambda driver: xxhash.xxh3_64_intdigest(ascii((number, *driver)).encode()))


def sampled_effects(
    drivers: Sequence[Driver], figures_of: Callable[[Sequence[Coalition]], Floats], number: int
) -> Floats:
    """effects[driver, ...] along one random order and its reverse, which cancels all that pairs of drivers share.

    The walk switches every driver on, and then off in the same order, which is the reverse order walked backwards.
    Swapping the runs visits the same coalitions, and so negates the effects.
    """
    order = _order(drivers, number)
    count = len(order)
    there = [frozenset(order[:done]) for done in range(count)]
    back = [frozenset(order[done:]) for done in range(count)]
    figures = figures_of(there + back)
    with np.errstate(invalid="ignore"):
        steps = np.roll(figures, -1, axis=0) - figures
        effects = (steps[:count] - steps[count:]) / 2
    place = {driver: i for i, driver in enumerate(order)}
    return effects[[place[driver] for driver in drivers]]


def evaluated(
    models: CoalitionModels, accuracy: Accuracy, net: bool, coalitions: Sequence[Coalition], replication: int = 0
) -> list[LossDistribution]:
    """The coalitions of one replication have the same seed."""
    accuracy = replace(accuracy, seed=derived_seed(SEED, "comparison", "", replication), cells=False)
    losses = []
    for switched in coalitions:
        try:
            losses.append(evaluate(models.model(switched, net), accuracy).loss("", net=net))
        except InputError:  # A mix of two models need not be one, as with a deductible on a cell of totals.
            losses.append(Unknown(accuracy.method))
    return losses


def figures_of(losses: Sequence[LossDistribution], levels: Sequence[float]) -> Floats:
    """[coalition, level, measure]."""
    figures = [[estimates(measure(loss, levels)) for measure in MEASURES.values()] for loss in losses]
    return np.array(figures).swapaxes(1, 2)


@dataclass(frozen=True)
class Split:
    """Where it is exact, a replication is one coalition's figures. Otherwise it is an estimate of all the effects."""

    drivers: list[Driver]
    levels: Sequence[float]
    losses: Losses
    # What gives the losses, for a note.
    method: str
    # None where the split is exact.
    samples: int | None = None
    # Whether a sample has every coalition, or only those along one order and its reverse.
    has_every_order: bool = True
    draws: int = 0

    @property
    def replications(self) -> int:
        return self.samples or 2 ** len(self.drivers)

    @cached_property
    def work(self) -> Replications:
        rows = [label(*driver) for driver in self.drivers] if self.samples else ["figure"]
        return Replications([label(*key) for key in itertools.product(rows, self.levels, MEASURES)], self._replicate)

    def _replicate(self, number: int) -> dict[str, float]:
        def figures(coalitions: Sequence[Coalition]) -> Floats:
            return figures_of(self.losses(coalitions, number), self.levels)

        if self.samples is None:
            values = figures([list(subsets(self.drivers))[number]])
        elif self.has_every_order:
            values = exact_effects(figures(list(subsets(self.drivers))))
        else:
            values = sampled_effects(self.drivers, figures, number)
        return dict(zip(self.work.quantities, values.ravel().tolist(), strict=True))

    def effects(self, replicated: Replicated) -> Floats:
        """[estimate, driver, level, measure]: independent estimates, or a single exact one."""
        values = np.column_stack([replicated.values[quantity] for quantity in self.work.quantities])
        values = values.reshape(self.replications, -1, len(self.levels), len(MEASURES))
        return values if self.samples else exact_effects(values[:, 0])[None]

    def notes(self, subject: str) -> list[Note]:
        orders = "every order" if self.has_every_order else f"{self.samples} random orders and their reverses"
        text = f"{subject} are averaged over {orders}, with figures by {self.method}"
        if not self.draws:
            return [info("how-split", text)]
        notes = [info("how-split", f"{text} ({self.samples} samples of {self.draws:,} draws)")]
        for level in self.levels:
            beyond = math.floor(self.draws * (1 - level))
            if beyond < ENOUGH_BEYOND:
                text = f"only {beyond} draws of a sample lie beyond level {level}, which biases its effects"
                notes.append(warning("few-draws", text))
        return notes


def _computed_split(models: CoalitionModels, drivers: list[Driver], levels: Sequence[float], net: bool) -> Split | None:
    """None unless the FFT serves both runs' models, and those between them."""
    losses = partial(evaluated, models, Accuracy(levels, "fft"), net)
    if not models.can_be_computed() or np.isnan(_ends(losses, drivers, levels)).any():
        return None
    if len(drivers) <= MOST_EXACT_DRIVERS:
        return Split(drivers, levels, losses, "the FFT")
    return Split(drivers, levels, losses, "the FFT", _SAMPLES, has_every_order=False)


def _ends(losses: Losses, drivers: list[Driver], levels: Sequence[float]) -> Floats:
    """The figures of the two runs' own models."""
    return figures_of(losses([frozenset(), frozenset(drivers)], 0), levels)


def gross_split(models: CoalitionModels, levels: Sequence[float], scales: Sequence[float]) -> Split:
    """`scales` is about each level's VaR."""
    drivers = models.drivers
    are_few = len(drivers) <= MOST_EXACT_DRIVERS
    computed = _computed_split(models, drivers, levels, net=False)
    if computed and (are_few or models.may_be_comonotone):
        return computed
    if computed and min(scales) > 0 and not any(models.compound(one).lowest_loss < 0 for one in models.all_sources()):
        shared = SharedLattice(models, levels, scales).losses
        ends = [_ends(losses, drivers, levels) for losses in (shared, computed.losses)]
        if np.allclose(ends[0], ends[1], rtol=_LATTICE_TOLERANCE, atol=0):
            return replace(computed, losses=shared, method="the FFT on a shared lattice")
    simulated = Simulated(models, levels, scales)
    method = "importance sampling with common random numbers"
    return Split(drivers, levels, simulated.losses, method, _SAMPLES, are_few, simulated.draws)


def net_split(models: CoalitionModels, levels: Sequence[float]) -> Split:
    drivers = models.net_drivers()
    if computed := _computed_split(models, drivers, levels, net=True):
        return computed
    accuracy = Accuracy(levels, tolerance=REFIT, draws=_NET_DRAWS, one_weighted_sample=True)
    losses = partial(evaluated, models, accuracy, True)
    # With up to three drivers, one order and its reverse would take nearly every coalition anyway.
    return Split(drivers, levels, losses, IMPORTANCE_SAMPLING, _NET_SAMPLES, len(drivers) <= 3)


def _mean_and_error(estimates: Floats) -> tuple[float, float]:
    if estimates.size == 1:
        return float(estimates[0]), 0.0
    return float(estimates.mean()), float(estimates.std(ddof=1)) / math.sqrt(estimates.size)


def _is_plausible(noise: float, error: float, old: Interval, new: Interval) -> bool:
    """The margins are two standard errors, so this allows four of each kind."""
    size = max(abs(old.estimate), abs(new.estimate))
    return abs(noise) <= 2 * math.hypot(old.margin, new.margin, 2 * error) + _EVALUATOR_ERROR * size


@dataclass
class ChangeTables:
    totals: list[TotalChangeRow] = field(default_factory=list)
    changes: list[ChangeRow] = field(default_factory=list)
    parameters: list[ParameterChangeRow] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def add(self, total: SharedTotal, models: CoalitionModels, drivers: list[Driver], effects: Floats) -> None:
        """effects[estimate, driver, level, measure]."""
        for i, (old_row, new_row) in enumerate(zip(total.old, total.new, strict=True)):
            for j, name in enumerate(MEASURES):
                old, new = old_row.measures[name], new_row.measures[name]
                measure = measure_name(name, total.is_net)
                change = new.estimate - old.estimate
                row = TotalChangeRow(total.name, old_row.level, measure, old.estimate, new.estimate, change)
                self.totals.append(row)
                if math.isfinite(change) and np.isfinite(effects[:, :, i, j]).all():
                    self._add_effects(row, models, drivers, effects[:, :, i, j], old, new)
                else:
                    where = "a model between the two runs" if math.isfinite(change) else "one of the runs, or both"
                    text = f"{measure_title(measure)} is infinite or missing in {where}, so its change is not split"
                    self.notes.append(warning("change-not-split", text).on(dependence=total.name))

    def _add_effects(
        self,
        total: TotalChangeRow,
        models: CoalitionModels,
        drivers: list[Driver],
        effects: Floats,
        old: Interval,
        new: Interval,
    ) -> None:
        place = (total.dependence, total.level, total.measure)
        columns: dict[str, list[int]] = {}
        for column, driver in enumerate(drivers):
            name = models.label(driver)
            columns.setdefault(name, []).append(column)
            if driver.parameter:
                estimate = _mean_and_error(effects[:, column])
                self.parameters.append(ParameterChangeRow(*place, name, driver.parameter, *estimate))
        rows = [
            ChangeRow(*place, name, *_mean_and_error(effects[:, columns[name]].sum(axis=1))) for name in sorted(columns)
        ]
        noise = math.fsum([total.change, *(-row.effect for row in rows)])
        _, error = _mean_and_error(effects.sum(axis=1))
        self.changes += [*rows, ChangeRow(*place, NOISE, noise, error)]
        if not _is_plausible(noise, error, old, new):
            text = (
                f"the noise in {measure_title(total.measure)} at level {total.level} is more than the runs' stated "
                "errors explain; see whether their methods or versions differ, or one's method is approximate"
            )
            self.notes.append(warning("change-unexplained", text).on(dependence=total.dependence))
