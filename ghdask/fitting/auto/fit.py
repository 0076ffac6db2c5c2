"""The steps of `auto` in order, and the fit that they give each cell.

1. The starts that each cell's tail may have, and their weights (tail_starts.py).
2. Above each start, the cell's posterior alone under each family (bands.py, importance_sampling.py).
3. Partial pooling and model averaging, which give the joint posterior (pooling.py).
4. One law for each cell to stand for it (point_estimate.py, quantile_curves.py).

over_starts.py takes them all. from_threshold.py has no first step, and ends in a law of one family.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ghdask.distributions import Law
from ghdask.distributions.truncated import Truncated
from ghdask.errors import InputError
from ghdask.fitting.auto.from_threshold import posteriors_from_threshold
from ghdask.fitting.auto.over_starts import posteriors_over_starts
from ghdask.fitting.auto.posterior import Posterior
from ghdask.fitting.auto.sample import Sample, boundaries
from ghdask.fitting.auto.tail_starts import FEWEST_IN_A_TAIL
from ghdask.fitting.estimate import Estimate, tie_notes
from ghdask.fitting.fit import SeverityFit
from ghdask.fitting.goodness import Statistics, statistics
from ghdask.fitting.specification import FitSpecification
from ghdask.job.schema import TailStart
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats
from ghdask.records.record import Threshold, TruncationAndCensoring
from ghdask.sampling.streams import generator
from ghdask.specs import number

AUTO = "auto"
# With fewer losses, a cell's law is mostly that of the other cells.
FEW_LOSSES = 20
# From this posterior probability of an infinite mean, a finite fitted one gets a warning.
_LIKELY_INFINITE = 0.25
# A start with this weight or more gets a warning if its posterior has fewer effective points than this.
_MATERIAL_WEIGHT, _FEWEST_EFFECTIVE = 0.1, 10


def fit_together(samples: Sequence[Sample]) -> list[Posterior]:
    tails = [sample.from_the_threshold() for sample in samples]
    if not any(tail.positive_excesses.size for tail in tails):
        raise InputError(
            'no cell has a loss above its threshold or its smallest loss, so "auto" has nothing to fit; '
            "check the threshold, or declare the cells"
        )
    rates = np.array([sample.rate for sample in samples])
    weights = np.array([sample.weight for sample in samples])
    if all(sample.tail_start == "threshold" for sample in samples):
        return posteriors_from_threshold(tails, rates, weights)
    return posteriors_over_starts(tails, [sample.tail_start for sample in samples], rates, weights)


class AutoFit(SeverityFit):
    """A cell's law from `auto`, with the likelihood, notes and tests of any other fit."""

    def __init__(
        self, x: Floats, threshold: Threshold, posterior: Posterior, scheme: TruncationAndCensoring | None = None,
        tail_start: TailStart = "auto",
    ) -> None:  # fmt: skip
        law = posterior.law
        self.posterior = posterior
        super().__init__(x, FitSpecification(threshold=posterior.threshold), estimate=Estimate(law), scheme=scheme)
        self.family = law.family
        self.estimator = AUTO
        self._stated_threshold = threshold
        self._tail_start = tail_start
        if threshold in (None, "unknown"):
            self.params["threshold"] = posterior.threshold

    def _recorded_law(self, law: Law) -> Law:
        """A law of several families begins at the threshold."""
        return super()._recorded_law(law) if self.posterior.is_of_one_family else law

    @property
    def aic(self) -> float:
        """A law that was not chosen by its own likelihood alone has no AIC or BIC."""
        return math.nan

    bic = aic

    @property
    def models_unrecorded(self) -> bool:
        return False

    def _start_notes(self) -> list[Note]:
        starts = self.posterior.starts
        notes = []
        if isinstance(self._tail_start, float) and self._tail_start > starts[-1].start:
            text = (
                f"fewer than {FEWEST_IN_A_TAIL} losses exceed tail_start, {self._tail_start:g}, so its tail starts at "
                "the threshold"
            )
            notes.append(info("tail-start-not-used", text))
        if not starts[0].weight:
            lowest = next(one for one in starts if one.weight)
            text = (
                f"no one law fits all its losses, so its tail is fitted to the {lowest.losses:,} above "
                f"{lowest.start:.6g} or to fewer, and the record's own amounts serve below"
            )
            notes.append(info("tail-start-chosen", text))
        if any(one.weight > _MATERIAL_WEIGHT and one.effective < _FEWEST_EFFECTIVE for one in starts):
            text = (
                f"its posterior rests on fewer than {_FEWEST_EFFECTIVE} effective points, so the range of its capital "
                "is too narrow; see tail_starts.csv, and give a higher tail_start or a family of its own"
            )
            notes.append(warning("posterior-collapsed", text))
        return notes

    @cached_property
    def coded_notes(self) -> list[Note]:
        notes = tie_notes(self._exact_losses) if self.posterior.is_of_one_family else self._start_notes()
        notes = self._sample_notes + notes
        if not self.losses.size:
            text = "no loss is recorded, so its frequency is zero; it adds no capital but a scenario's or a shock's"
            notes.append(warning("no-losses", text))
        elif self.losses.size < FEW_LOSSES:
            text = f"with fewer than {FEW_LOSSES} losses, its law comes mostly from the other cells and the priors"
            notes.append(info("few-losses", text))
        chance = self.posterior.chance_of_infinite_mean
        if self.distribution.mean() == math.inf:
            text = "the tail is so heavy that the mean and ES are infinite; rely on VaR, or set a `cap`"
            notes.append(warning("infinite-mean", text))
        elif chance >= _LIKELY_INFINITE:
            text = (
                f"the fitted mean is finite, but the chance of an infinite one is {chance:.0%}, so ES is poorly "
                "determined; rely on VaR, or give the most that a loss can be as `cap`"
            )
            notes.append(warning("mean-may-be-infinite", text))
        return notes

    def refit(self, x: Floats) -> SeverityFit:
        """The sample alone, without the other cells."""
        return fit_alone(np.asarray(x, float), self._stated_threshold, self._tail_start)

    def simulated(self, random: np.random.Generator) -> SeverityFit:
        return self.refit(self.distribution.rvs(self.losses.size, random))

    def observed_statistics(self) -> Statistics | None:
        if self.losses.size < 2:
            return None
        return self._statistics_of(self.transformed_losses)

    def _statistics_of(self, losses: Floats) -> Statistics:
        """Of sorted losses. Only those above the highest start that counts are tested, as the law below is theirs."""
        if self.posterior.is_of_one_family:
            return statistics(losses, self.distribution, self.threshold)
        count = max([one.losses for one in self.posterior.starts if one.weight][-1], 1)
        spread = _with_ties_spread(losses)
        start = spread[-count - 1] if count < losses.size else self.posterior.threshold
        return statistics(spread[-count:], Truncated(self.distribution, start), start)

    def null_statistics(self, number: int, seed: int) -> Statistics:
        """The law is taken as given, since a refit would need all the cells. That makes the test lenient."""
        random = generator(seed, "refit", AUTO, number)
        if self._scheme:
            sample = self._scheme.transformed(self.distribution, self._scheme.simulate(self.distribution, random))
        else:
            sample = self.distribution.rvs(self.losses.size, random)
        return self._statistics_of(np.sort(sample))


def _with_ties_spread(losses: Floats) -> Floats:
    """Equal losses are taken to be rounded, and are spread evenly up to halfway to the amounts on either side."""
    middles, _ = boundaries(losses)
    amounts, firsts, counts = np.unique(losses, return_index=True, return_counts=True)
    low = np.repeat(np.append(amounts[0], middles), counts)
    high = np.repeat(np.append(middles, amounts[-1]), counts)
    ties = np.repeat(counts, counts)
    places = (np.arange(losses.size) - np.repeat(firsts, counts) + 0.5) / ties
    return np.where(ties > 1, low + places * (high - low), losses)


def fit_alone(x: Floats, threshold: Threshold, tail_start: TailStart = "auto") -> AutoFit:
    """One sample, with no other cells to learn from."""
    recorded = x if threshold in (None, "unknown") else x[x >= number("threshold", threshold)]
    if not recorded.size or np.any(recorded <= 0):
        raise InputError('"auto" needs positive losses from the threshold up; choose gh, or another threshold')
    (posterior,) = fit_together([Sample(recorded, threshold, rate=recorded.size, tail_start=tail_start)])
    return AutoFit(x, threshold, posterior, tail_start=tail_start)
