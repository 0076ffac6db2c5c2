"""One compound distribution, and its severity on a lattice.

The severity is discretised by local matching of the mean (Gerber 1982, "On the numerical evaluation of the
distribution of aggregate claims and its stop-loss premiums", Insurance: Mathematics and Economics 1). With the step h
and the limited mean m(x) = E[min(X, x)], the point kh gets the mass (2 m(kh) - m(kh - h) - m(kh + h)) / h.

The tolerance says how closely the severity is read for that: from its checked quantile table, or from an outline.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ghdask.distributions import Frequency, Law
from ghdask.distributions.mapped import CoveredLoss, Curve
from ghdask.errors import InputError
from ghdask.mapping import spread
from ghdask.numerics import Floats, inlined, kernel
from ghdask.sampling.tables import QuantileTable

# Losses so far below zero that this few are expected in a total are moved up to that point.
NEGLIGIBLE = 1e-6
# Tolerances, as relative errors of a quantile: in a run; in a model whose change from another is reported; in a
# bootstrap's replication; and where 1% does not matter.
FINE, REFIT, REPLICATION, ROUGH = 5e-5, 1e-4, 2e-3, 1e-2
# An outline reads a severity at these values of the cumulative hazard, -ln S(x).
_CUBIC_HAZARDS = np.concatenate([[0], np.geomspace(1e-5, 0.5, 50)[:-1], np.arange(0.5, 34, 0.1)])
_FEWER_HAZARDS = np.concatenate([[0], np.geomspace(1e-3, 0.5, 12)[:-1], np.arange(0.5, 30, 0.25)])
_LINEAR_HAZARDS = np.concatenate([[0], np.geomspace(1e-4, 0.2, 30)[:-1], np.arange(0.2, 26, 0.025)])

_Result = TypeVar("_Result")


@dataclass
class _Memo:
    """What is known of one list of severities, and the memos of the lists that are one severity longer."""

    results: dict[Hashable, Any] = field(default_factory=dict)
    longer: WeakKeyDictionary[Law, "_Memo"] = field(default_factory=WeakKeyDictionary)


_MEMO = _Memo()


def _memo_of(severities: Iterable[Law]) -> _Memo:
    memo = _MEMO
    for law in severities:
        memo = memo.longer.get(law) or memo.longer.setdefault(law, _Memo())
    return memo


def _result_or_refusal(compute: Callable[[], _Result]) -> _Result | InputError:
    try:
        return compute()
    except InputError as refusal:
        # Its traceback refers to the severities. Once Dask has sent an error, even a copy would keep that.
        return InputError(*refusal.args)


def remembered(severities: Iterable[Law], key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """A result or refusal, kept while all these objects live. It must not refer to them, or they would never die."""
    memo = _memo_of(severities)
    if key not in memo.results:
        memo.results[key] = _result_or_refusal(compute)
    if isinstance(memo.results[key], InputError):
        raise InputError(*memo.results[key].args)
    return memo.results[key]


class Question(NamedTuple):
    """The arguments of `remembered`."""

    severities: Sequence[Law]
    key: Hashable
    compute: Callable[[], Any]


def answer_ahead(label: str, questions: Iterable[Question]) -> None:
    """Have the run's workers compute whatever is not remembered yet."""
    unknown = {}
    for question in questions:
        memo = _memo_of(question.severities)
        if question.key not in memo.results:
            unknown[id(memo), question.key] = question
    answers = spread(label, _result_or_refusal, [question.compute for question in unknown.values()])
    for question, answer in zip(unknown.values(), answers, strict=True):
        _memo_of(question.severities).results[question.key] = answer


def table_question(severity: Law) -> Question:
    return Question([severity], "table", partial(QuantileTable.of, severity))


@inlined
def _cubic(c0: float, c1: float, c2: float, c3: float, t: float) -> float:
    return ((c3 * t + c2) * t + c1) * t + c0


@kernel
def _spread(stretches: Floats, per_step: float, first: int, masses: Floats) -> None:
    """Share each stretch of the quantile function between the lattice points on either side of it.

    A loss at k + u steps gives 1 - u of its probability to point k and u to point k + 1, which keeps
    the mean. A stretch is a cubic in t on [0, 1]; it is walked one cell of the lattice at a time.
    """
    last = masses.size - 1
    for row in range(len(stretches)):
        mass = stretches[row, 0]
        # The cubic, in steps from the lattice's first point.
        c0 = stretches[row, 1] * per_step - first
        c1 = stretches[row, 2] * per_step
        c2 = stretches[row, 3] * per_step
        c3 = stretches[row, 4] * per_step
        if c1 + c2 + c3 < 0:  # Turn t into 1 - t, so that the cubic rises.
            c0, c1, c2, c3 = c0 + c1 + c2 + c3, -c1 - 2 * c2 - 3 * c3, c2 + 3 * c3, -c3
        end = c0 + c1 + c2 + c3
        t = 0.0
        value = c0
        cell = math.floor(min(max(c0, -1.0), last))
        while t < 1:
            stop = 1.0
            if cell < last and cell + 1 < end:
                # Where the cubic leaves this cell: a linear guess, and two of Newton's steps.
                stop = t + (1 - t) * (cell + 1 - value) / (end - value)
                for _ in range(2):
                    slope = (3 * c3 * stop + 2 * c2) * stop + c1
                    if slope > 0:
                        stop = min(max(stop - (_cubic(c0, c1, c2, c3, stop) - cell - 1) / slope, t), 1.0)
            share = mass * (stop - t)
            reached = _cubic(c0, c1, c2, c3, stop)
            if cell < 0 or cell == last:
                masses[max(cell, 0)] += share
            else:
                # Simpson's rule is exact for a cubic.
                place = (value + 4 * _cubic(c0, c1, c2, c3, (t + stop) / 2) + reached) / 6 - cell
                masses[cell] += share * (1 - place)
                masses[cell + 1] += share * place
            t = stop
            value = reached
            cell += 1


def _through_curve(stretches: Floats, curve: Curve, chance: float) -> Floats:
    """Each stretch lies on one straight piece of the curve, so it stays a cubic."""
    middle = stretches[:, 1:] @ [1, 1 / 2, 1 / 4, 1 / 8]
    slope = curve.slopes[np.searchsorted(curve.knots, middle)]
    start = curve(middle) - slope * (middle - stretches[:, 1])
    return np.column_stack([chance * stretches[:, 0], start, slope[:, None] * stretches[:, 2:]])


def _covered_stretches(law: CoveredLoss) -> Floats:
    """A covered loss has no precise table of its own just above a deductible, so it takes the gross loss's."""
    cuts = [knot for curve in law.curves for knot in curve.knots]
    gross = QuantileTable.of(law.gross, cuts).stretches()
    return np.vstack([_through_curve(gross, *outcome) for outcome in zip(law.curves, law.weights, strict=True)])


@kernel
def _mean_survivals(amounts: Floats, pieces: Floats, step: float, count: int) -> Floats:
    """Over each step from zero on."""
    means = np.empty(count)
    piece = 0
    # The area of the present piece that lies beyond the last point.
    left = pieces[0, 0]
    for k in range(count):
        x = (k + 1) * step
        area = left
        while piece < len(pieces) and amounts[piece + 1] <= x:
            piece += 1
            area += pieces[piece, 0] if piece < len(pieces) else 0.0
        left = 0.0
        if piece < len(pieces):
            # Hermite's cubic, as the area's slope is minus the survival function.
            whole, at_start, at_end = pieces[piece]
            width = amounts[piece + 1] - amounts[piece]
            t = (x - amounts[piece]) / width
            left = whole * (1 + t * t * (2 * t - 3)) + width * t * (1 - t) * (t * at_end - (1 - t) * at_start)
        means[k] = (area - left) / step
    return means


@dataclass(frozen=True)
class Outline:
    """A severity that is never negative, as its limited mean at a thousand quantiles or fewer. The method is ours."""

    hazards: Floats
    # Zero, and then the quantile at each hazard.
    amounts: Floats
    # A row from each amount to the next: the area under the survival function, and that function at the two ends.
    pieces: Floats
    # At each of those quantiles.
    limited_means: Floats
    mean: float

    def quantile(self, hazard: float) -> float:
        return float(np.interp(hazard, self.hazards, self.amounts[1:]))

    def tails(self, step: float, count: int) -> Floats:
        """On the lattice, the chance of a loss beyond point k is the mean survival over the step that follows it."""
        return _mean_survivals(self.amounts, self.pieces, step, count)

    def masses(self, step: float, last: int) -> Floats:
        tails = np.concatenate([[1.0], self.tails(step, last), [0.0]])
        return tails[:-1] - tails[1:]

    def limited_mean(self, x: float) -> float:
        return x * float(self.tails(x, 1)[0])


def _with_knots(hazards: Floats, law: Law) -> Floats:
    """With one at each of the law's knots, which rise, so that every piece between them is smooth."""
    if not law.knots().size:
        return hazards
    at_knots = np.abs(np.log(law.sf(law.knots())))
    is_apart = at_knots.searchsorted(hazards - 1e-9) == at_knots.searchsorted(hazards + 1e-9)
    return np.sort(np.concatenate([hazards[is_apart], at_knots]))


def _outline(law: Law, tolerance: float) -> Outline | None:
    """A linear outline takes areas by the trapezoidal rule. A cubic one takes Simpson's, and needs smooth pieces."""
    is_linear = tolerance >= ROUGH
    if is_linear:
        hazards = _LINEAR_HAZARDS
    elif tolerance >= REPLICATION and (law.has_only_kinks or not law.knots().size):
        hazards = _with_knots(_FEWER_HAZARDS, law)
    elif law.has_mild_knots or not law.knots().size:
        hazards = _with_knots(_CUBIC_HAZARDS, law)
    else:
        return None
    read_at = hazards
    if not is_linear:
        read_at = hazards.repeat(2)[:-1]
        read_at[1::2] += (hazards[1:] - hazards[:-1]) / 2
    survival = np.exp(-read_at)
    x = law.isf(survival)
    if not (x[0] >= 0 and np.isfinite(x).all()):
        return None
    if is_linear:
        at_start = at_end = (survival[:-1] + survival[1:]) / 2
        areas = np.diff(x) * at_end
    else:
        # The integral of (x - the piece's start) exp(-hazard), and the box under the piece's end.
        at_start, at_end = survival[:-1:2], survival[2::2]
        halfway, box = (x[1::2] - x[:-1:2]) * survival[1::2], (x[2::2] - x[:-1:2]) * at_end
        areas = (hazards[1:] - hazards[:-1]) / 6 * (4 * halfway + box) + box
        lower, median, upper = np.interp(np.log([4 / 3, 2, 4]), read_at, x)
        # Losses of nearly one size give the total steps, and the heaviest tails outrun the cubics.
        if upper <= 1.3 * lower or areas.sum() > 1e6 * median:
            return None
        x = x[::2]
    # Beyond a coarse outline, a Pareto tail with the last piece's shape is near enough, unless it is very heavy.
    shape = math.log(x[-1] / x[-2]) / (hazards[-1] - hazards[-2]) if tolerance > REFIT and x[-2] else 1.0
    beyond = x[-1] * survival[-1] * shape / (1 - shape) if shape < 0.8 else law.stop_loss(float(x[-1]))
    pieces = np.ones((x.size, 3))
    pieces[0, 0] = x[0]
    pieces[1:, 0], pieces[1:, 1], pieces[1:, 2] = areas, at_start, at_end
    return Outline(hazards, np.append(0.0, x), pieces, pieces[:, 0].cumsum(), float(x[0] + areas.sum() + beyond))


@dataclass(frozen=True)
class Compound:
    """A compound distribution: `weight` times the sum of `frequency` independent losses of law `severity`."""

    frequency: Frequency
    severity: Law
    weight: float = 1.0
    # Of the unweighted severity. Without one, the lattice is filled from the quantile table.
    outline: Outline | None = field(default=None, repr=False, compare=False)
    # Every refinement of a grid asks for the same one.
    _excesses: dict[float, float] = field(default_factory=dict, init=False, repr=False, compare=False)

    def weighted(self, weight: float) -> "Compound":
        return replace(self, weight=weight)

    def with_count(self, frequency: Frequency) -> "Compound":
        return replace(self, frequency=frequency)

    def within(self, tolerance: float) -> "Compound":
        """With the coarsest outline that serves this tolerance, if the severity has one."""
        if tolerance < REFIT:
            return self
        outline = remembered([self.severity], ("outline", tolerance), partial(_outline, self.severity, tolerance))
        return Compound(self.frequency, self.severity, self.weight, outline)

    @property
    def table(self) -> QuantileTable:
        """Of the unweighted severity."""
        return remembered(*table_question(self.severity))

    def _stretches(self) -> Floats:
        return _covered_stretches(self.severity) if isinstance(self.severity, CoveredLoss) else self.table.stretches()

    def masses(self, step: float, first: int, last: int) -> Floats:
        """The weighted loss on the points first * step to last * step; the ends take all beyond them."""
        if self.outline and not first:
            return self.outline.masses(step / self.weight, last)
        masses = np.zeros(last - first + 1)
        _spread(remembered([self.severity], "stretches", self._stretches), self.weight / step, first, masses)
        return masses

    def limited_mean(self, x: float) -> float:
        """E[min(weighted loss, x)]."""
        return self.weight * (self.outline or self.severity).limited_mean(x / self.weight)

    def single_loss(self, expected: Floats | float, upper: bool = True) -> Floats:
        """The weighted loss that this many losses in a total are expected to pass."""
        p = np.minimum(np.divide(expected, self.frequency.mean), 0.5)
        return self.weight * (self.severity.isf(p) if upper else self.severity.ppf(p))

    def expected_beyond(self, x: Floats | float) -> Floats:
        """The expected number of weighted losses above x in a total."""
        return self.frequency.mean * self.severity.sf(np.divide(x, self.weight))

    def excess(self, x: float) -> float:
        """The expected sum of the amounts by which weighted losses pass x."""
        if self.outline:
            return self.frequency.mean * (self.weight * self.outline.mean - self.limited_mean(x))
        if x not in self._excesses:
            self._excesses[x] = self.frequency.mean * self.weight * self.severity.stop_loss(x / self.weight)
        return self._excesses[x]

    def pgf(self, z: Floats | float) -> Floats:
        """E[z^N]: the chance that every loss in a total does what one does with probability z."""
        with np.errstate(divide="ignore"):
            return np.exp(self.frequency.log_pgf(np.subtract(z, 1)))

    @cached_property
    def zero_probability(self) -> float:
        """The chance of a total with no loss in it, or only losses of zero."""
        if self.outline:  # No loss is zero.
            return math.exp(self.frequency.log_pgf(-1.0))
        return float(self.pgf(self.severity.cdf(0.0) - self.severity.cdf(-math.ulp(0.0))))

    @cached_property
    def has_atoms(self) -> bool:
        """Whether some loss other than zero has a probability of its own."""
        values, _ = self.severity.atoms()
        return bool(values.any())

    @cached_property
    def typical(self) -> float:
        """The size of an ordinary loss."""
        if self.outline:
            return self.weight * self.outline.quantile(math.log(4))
        sizes = self.weight * np.abs(self.severity.isf([0.75, 0.25, 1e-2, 1e-6, 1e-12]))
        # If both quartiles are zero, look further into the tail.
        return float(sizes[:2].max() or sizes.max() or 1.0)

    @property
    def smallest_loss(self) -> float:
        return self.weight * (float(self.outline.amounts[1]) if self.outline else self.severity.support()[0])

    @cached_property
    def lowest_loss(self) -> float:
        """Where the lattice cuts off negative losses; 0 if there are none to speak of."""
        return 0.0 if self.outline else min(float(self.single_loss(NEGLIGIBLE, upper=False)), 0.0)

    @cached_property
    def lowest_total(self) -> float:
        """One extreme gain, and six standard deviations of the ordinary ones at the worst count."""
        if self.lowest_loss == 0:
            return 0.0
        ordinary = self.weight * self.severity.ppf(np.minimum((np.arange(1000) + 0.5) / 1000, 0.99))
        counts = np.linspace(0, float(self.frequency.law().isf(1e-10)), 200)
        lowest_sums = counts * ordinary.mean() - 6 * np.sqrt(counts) * ordinary.std()
        return self.lowest_loss + float(np.min(lowest_sums))

    @cached_property
    def cluster_spacing(self) -> float:
        """The spacing of the total's steps where losses cluster near multiples of one size, or 0.

        A coarse lattice smooths such steps away at every grid alike, which would pass for convergence.
        """
        for size in self.weight * self.severity.ppf([0.9, 0.5]):
            if size > 0 and self._clusters_at(size):
                return float(size)
        return 0.0

    def _clusters_at(self, size: float) -> bool:
        """Clustered losses have a characteristic function phi that comes back near 1 away from zero."""
        inside = self.masses(size / 128, -1025, 1025)[1:-1]
        # Frequency 64 has the period `size`; those from 56 up cover it and every finer spacing.
        peak = float(np.abs(np.fft.rfft(inside, 8192))[56:].max())
        if not peak > 0.9:
            return False
        # The total's function is pgf(phi). The small factor restores what this lattice itself smoothed.
        total_peak = self.pgf(min(peak * (1 + 3e-4), 1.0)) - self.zero_probability
        return bool(total_peak > 1e-3 * (1 - self.zero_probability))


def question_about(compounds: Sequence[Compound], name: Hashable, compute: Callable[[], Any]) -> Question:
    terms = tuple((repr(compound.frequency), compound.weight) for compound in compounds)
    return Question([compound.severity for compound in compounds], (name, terms), compute)


def remembered_for(compounds: Sequence[Compound], name: Hashable, compute: Callable[[], _Result]) -> _Result:
    return remembered(*question_about(compounds, name, compute))


def mean_of(compounds: Sequence[Compound]) -> float:
    return sum(
        compound.weight * compound.frequency.mean * remembered([compound.severity], "mean", compound.severity.mean)
        for compound in compounds
        if compound.weight and compound.frequency.mean
    )


def is_one_loss(compounds: Sequence[Compound]) -> bool:
    return len(compounds) == 1 and (compounds[0].frequency.mean, compounds[0].frequency.variance) == (1, 0)
