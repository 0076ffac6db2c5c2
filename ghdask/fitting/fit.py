"""One law fitted to one sample: its likelihood, standard errors, notes, tests and predictions; and the best of several.

Families are ranked by AIC = 2 k - 2 ln L, for k estimated parameters (Akaike, 1974, IEEE Transactions on Automatic
Control 19). The intervals of predictions are percentile intervals from a parametric bootstrap (Efron and Tibshirani,
1993, An Introduction to the Bootstrap).
"""

import html
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ghdask.distributions import PARAMETRIC, Law
from ghdask.distributions.empirical import Empirical
from ghdask.distributions.mapped import Shifted
from ghdask.distributions.truncated import Truncated
from ghdask.errors import InputError, RunError, unknown
from ghdask.fitting.censored import estimate_under
from ghdask.fitting.estimate import Estimate, check_variety, from_threshold_up, log_likelihood, sorted_sample, values_of
from ghdask.fitting.gh.quantile import QuantileFormula
from ghdask.fitting.goodness import Statistics, p_values, statistics
from ghdask.fitting.parameters import Covariance, covariance
from ghdask.fitting.specification import FitSpecification
from ghdask.fitting.tails import tail_points
from ghdask.interval import Interval
from ghdask.notes import Note, warning
from ghdask.numerics import Floats
from ghdask.records.record import Threshold, TruncationAndCensoring, uncensored
from ghdask.sampling.streams import generator
from ghdask.specs import number, whole

T = TypeVar("T")
# What is compared unless others are asked for. A family added here would change the figures of old jobs.
CANDIDATES = ("gh", "lognormal", "gpd", "lomax", "exponential", "weibull", "gamma")


class SeverityFit:
    """A fitted law. `distribution` is that of the recorded losses; `ground_up` adds the unrecorded ones."""

    def __init__(
        self,
        x: ArrayLike,
        specification: FitSpecification,
        resampled: bool = False,
        estimate: Estimate | None = None,
        scheme: TruncationAndCensoring | None = None,
    ) -> None:
        """An `estimate` that was made elsewhere takes the place of the specification's estimator.

        `scheme` is in the order of `x`, and its floor is the specification's threshold.
        """
        self._specification = specification
        self.family = specification.fitted_family
        self.estimator = specification.estimator
        self.approach = specification.approach
        losses = sorted_sample(x)
        self._scheme = scheme and scheme.at(np.lexsort((scheme.limits, scheme.thresholds, np.asarray(x))))
        self.threshold = specification.threshold_for(losses)
        self.losses, self._sample_notes = from_threshold_up(losses, self.threshold)
        if estimate is None:
            self._sample_notes += check_variety(self._exact_losses, self.family, specification.free, resampled)

        # What the estimator sees: the shifted approach takes the threshold off every loss, and
        # only the truncated approach has a truncation point.
        self._sample, self._truncation = specification.as_fitted(self.losses, self.threshold)
        self._shift = 0.0
        if specification.approach == "shifted" and self.threshold and not specification.is_empirical:
            self._shift = self.threshold
        if estimate is not None:
            self._estimate = estimate
        elif self._scheme:
            self._estimate = estimate_under(self._scheme, self.losses, specification, resampled)
        elif specification.is_empirical:
            note = warning(
                "empirical-tail",
                "the empirical law never exceeds the largest recorded loss, so it understates the far tail",
            )
            self._estimate = Estimate(Empirical(self.losses), notes=[note], loglik=math.nan)
        else:
            self._estimate = specification.estimate(self._sample, self._truncation, self._shift)

        law = self._estimate.law
        self.params: dict[str, Any] = {**values_of(law), **(self._estimate.params or {})}
        if specification.threshold == "unknown":
            self.params["threshold"] = self.threshold
        self.ground_up: Law = Shifted(law, self._shift) if self._shift else law
        self._truncated = self._truncation > -math.inf and self._estimate.loglik is None
        self.distribution = self._recorded_law(law)

    def _recorded_law(self, law: Law) -> Law:
        return Truncated(law, self._truncation) if self._truncated else self.ground_up

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<Fit of {self.family}({params}) by {self.estimator} to {self.losses.size} losses>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{n}</th><td>{v:.6g}</td><td>{self.se[n]:.2g}</td></tr>" for n, v in self.params.items()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        heading = f"{self.family} by {self.estimator}, {self.losses.size} losses, log-likelihood {self.loglik:.3f}"
        return f"<p>{heading}</p><table><tr><th></th><th>value</th><th>se</th></tr>{rows}</table><ul>{notes}</ul>"

    @cached_property
    def loglik(self) -> float:
        if self._estimate.loglik is not None:
            return self._estimate.loglik
        return self._log_likelihood(self._estimate.law)

    def _log_likelihood(self, law: Law) -> float:
        if self._scheme:
            return self._scheme.log_likelihood(law, self.losses)
        return log_likelihood(law, self._sample, self._truncation)

    @property
    def _exact_losses(self) -> Floats:
        return uncensored(self.losses, self._scheme)

    @cached_property
    def transformed_losses(self) -> Floats:
        """Sorted, and rid of their own thresholds and limits by the probability integral transform."""
        return np.sort(self._scheme.transformed(self.distribution, self.losses)) if self._scheme else self.losses

    @property
    def _free(self) -> int:
        """The number of estimated parameters, of which an unknown threshold is one."""
        free = self._specification.free + self._estimate.fixed_from_losses
        return free + 1 if self._specification.threshold == "unknown" else free

    @property
    def aic(self) -> float:
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> float:
        # The likelihood of a `pot` fit is that of the excesses alone.
        observations = self.params.get("excesses", self.losses.size)
        return self._free * math.log(observations) - 2 * self.loglik

    @property
    def below_threshold(self) -> float:
        """F(t): the fitted share of all losses that lie under the threshold."""
        if self.threshold is None:
            return 0.0
        if isinstance(self._estimate.law, QuantileFormula):
            return math.nan
        return float(self.ground_up.cdf(np.nextafter(self.threshold, -np.inf)))

    @property
    def models_unrecorded(self) -> bool:
        """Whether `ground_up` can speak of losses under the threshold, as gross_up and predict need."""
        law = self._estimate.law
        if self.approach == "shifted":
            return False
        if self._estimate.loglik is not None and not isinstance(law, QuantileFormula):
            return False  # The estimator gave the law of the recorded losses alone.
        if law.fixed_parameters:  # Where such a law starts is set, not fitted.
            return self.threshold is not None and law.support()[0] < self.threshold
        return True

    @cached_property
    def _covariance(self) -> Covariance | None:
        if self.estimator not in ("mle", "pot") or self.family not in PARAMETRIC:
            return None
        kind = PARAMETRIC[self.family]
        law = kind(**{name: self.params[name] for name in kind.parameters})
        if self.estimator == "pot":
            tail = self._sample[self._sample > law.support()[0]]
            return covariance(law, self._estimate.at_bound, partial(log_likelihood, x=tail))
        return covariance(law, self._estimate.at_bound, self._log_likelihood)

    @cached_property
    def se(self) -> dict[str, float]:
        """From the observed information; NaN at a bound, and where the estimator is not a likelihood's."""
        errors = dict.fromkeys(self.params, math.nan)
        if self._covariance:
            errors |= self._covariance.standard_errors()
        return errors

    def log_quantile_error(self, tail: float) -> float:
        """The standard error of ln(the recorded loss with this tail probability); NaN without standard errors."""
        if self._covariance is None:
            return math.nan
        tail /= self.params.get("tail_probability", 1.0)  # The law of a `pot` fit is that of its tail.

        def log_quantile(law: Law) -> float:
            recorded = float(law.sf(self._truncation)) if self._truncated else 1.0
            quantile = self._shift + float(law.isf(tail * recorded))
            return math.log(quantile) if quantile > 0 else math.nan

        return self._covariance.error_of(log_quantile)

    def _mean_notes(self) -> list[Note]:
        if self.distribution.mean() == math.inf:
            return [warning("infinite-mean", "the fitted mean is infinite, so the fitted ES is too")]
        kind = PARAMETRIC.get(self.family)
        if kind is None or not kind.tail_parameters:
            return []
        if self._covariance is None or not self._covariance.allows_infinite_mean():
            return []
        if len(kind.tail_parameters) == 1:
            name = kind.tail_parameters[0]
            value, error = self.params[name], self.se[name]
        else:
            name = "the tail index"
            value = self._covariance.law.tail_index
            error = value**2 * self._covariance.inverse_tail_index_error()
        text = (
            f"{name} is {value:.2g} with a standard error of {error:.2g}, so the data do not rule out "
            "an infinite mean, and high quantiles are poorly determined; compare other families"
        )
        return [warning("mean-may-be-infinite", text)]

    @property
    def notes(self) -> list[str]:
        return [note.text for note in self.coded_notes]

    @cached_property
    def coded_notes(self) -> list[Note]:
        notes = self._sample_notes + self._estimate.notes
        if isinstance(self._estimate.law, QuantileFormula):
            return notes
        for name in self._estimate.at_bound:
            if (name, self.params[name]) == ("h", 0):
                text = (
                    "h is at its bound of 0, so the fitted tail is lognormal or lighter; the losses may still "
                    "follow a power law, so compare with gpd"
                )
                notes.append(warning("h-at-zero", text))
            else:
                text = f"{name} ran to a bound of the search ({self.params[name]:.4g}); try another family"
                notes.append(warning("fit-at-bound", text))
        if self._truncated and self.below_threshold > 0.9:
            share = self.below_threshold
            text = f"the fit puts {share:.2%} of all losses below the threshold, where no data can check it"
            notes.append(warning("mostly-unrecorded", text))
        if self.loglik == -math.inf:
            text = "some recorded losses are impossible under the fitted law; the estimator mle avoids that"
            notes.append(warning("impossible-losses", text))
        notes += self._mean_notes()
        if self.losses[0] >= 0 and (negative := float(self.distribution.cdf(-1e-300))) > 1e-6:
            remedy = "a threshold of 0 (totals_threshold, for period totals) excludes that"
            text = f"the fitted law is negative with probability {negative:.2g}; {remedy}"
            notes.append(warning("negative-losses", text))
        return notes

    def refit(self, x: Floats) -> "SeverityFit":
        """The same fit to a resample."""
        return SeverityFit(x, self._specification, resampled=True)

    def simulated(self, random: np.random.Generator) -> "SeverityFit":
        """A refit to a sample from the fitted law, which the naive approach extends below the threshold."""
        specification = self._specification
        if self._scheme:
            return SeverityFit(
                self._scheme.simulate(self.distribution, random), specification, resampled=True, scheme=self._scheme
            )
        if self.approach == "naive":
            specification = replace(specification, threshold=None)
        return SeverityFit(self.distribution.rvs(self.losses.size, random), specification, resampled=True)

    def _replication(self, number: int, seed: int) -> "SeverityFit":
        """Replication `number` of the parametric bootstrap. Each has its own random stream."""
        return self.simulated(generator(seed, "refit", self.family, number))

    @cached_property
    def _tail_fit(self) -> "SeverityFit":
        """The GPD of a `pot` fit, as a fit of its own to the losses beyond the start of the tail."""
        start = self.params["location"] + self._shift
        return SeverityFit(self.losses[self.losses > start], FitSpecification("gpd", threshold=start), resampled=True)

    @property
    def _tested(self) -> "SeverityFit":
        # The body of a `pot` fit is the data itself, so only the tail can misfit.
        if self.estimator == "pot" and not self._specification.is_empirical:
            return self._tail_fit
        return self

    def _statistics(self) -> Statistics:
        # A law that starts at the smallest loss has that loss for its threshold.
        start = float(self.losses[0]) if self._estimate.fixed_from_losses else self.threshold
        return statistics(self.transformed_losses, self.distribution, start)

    def observed_statistics(self) -> Statistics | None:
        """KS and AD of the recorded losses; None for a fit without a likelihood, which has no test."""
        tested = self._tested
        if math.isnan(tested.loglik):
            return None
        return tested._statistics()

    def null_statistics(self, number: int, seed: int) -> Statistics:
        """KS and AD of replication `number`, counted from 0. Raises InputError if its refit fails."""
        return self._tested._replication(number, seed)._statistics()

    def goodness(self, replications: int = 199, seed: int = 1) -> dict[str, float]:
        """KS and Anderson-Darling statistics, with p-values from refitted parametric samples.

        Parameters
        ----------
        replications : int
            Samples to draw and refit. The least p-value is 1 / (1 + replications).
        seed : int
            The same seed gives the same p-values.

        Returns
        -------
        dict
            `ks`, `ad`, `ks_p`, `ad_p`, and `failed_refits`, which the p-values leave out.
        """
        observed = self.observed_statistics()
        if observed is None:
            return dict.fromkeys(("ks", "ks_p", "ad", "ad_p"), math.nan) | {"failed_refits": 0}
        null = _successes(lambda number: self.null_statistics(number, seed), replications)
        ks_p, ad_p = p_values(observed, null)
        failed = replications - len(null)
        return {"ks": observed.ks, "ad": observed.ad, "ks_p": ks_p, "ad_p": ad_p, "failed_refits": failed}

    def predict(self, low: float, high: float, replications: int = 499, seed: int = 1) -> dict[str, Interval]:
        """The losses in (low, high] over the record, whether they were recorded or not.

        Parameters
        ----------
        low, high : float
            The range of amounts, usually below the threshold.
        replications : int
            Samples to draw and refit for the intervals; at least 39.
        seed : int
            The same seed gives the same intervals.

        Returns
        -------
        dict
            `count`, `mean` and `total`, each as (estimate, low, high) at 95%.
        """
        if not self.models_unrecorded:
            raise InputError(
                f"a {self.approach} {self.family} fit says that no loss lies below the threshold, "
                "so it predicts none; use the truncated approach with another family"
            )
        low = number("low", low)
        high = number("high", high, above=low)

        def predicted(fit: SeverityFit) -> Prediction:
            return _losses_between(low, high, fit.ground_up, fit.losses.size, self.threshold)

        estimate = predicted(self)
        replications = whole("replications", replications, least=39)
        refits = _successes(lambda number: predicted(self._replication(number, seed)), replications)
        if failed := replications - len(refits):
            raise RunError(f"{failed} of {replications} refits failed, so there is no honest interval")
        return with_intervals(estimate, refits)


def _successes(replicate: Callable[[int], T], replications: int) -> list[T]:
    """The result of each replication that succeeds. The caller reports how many did not."""
    results = []
    for replication in range(whole("replications", replications, most=10**6)):
        try:
            results.append(replicate(replication))
        except InputError:
            continue
    return results


def fit_family(
    x: ArrayLike, family: str = "gh", estimator: str = "mle", threshold: Threshold = None, approach: str = "truncated",
    **options: Any,
) -> SeverityFit:  # fmt: skip
    """With "pot", a threshold that has losses below it is where the tail starts."""
    specification = FitSpecification(family, estimator, threshold, approach, options)
    may_start_tail = estimator == "pot" and not options
    if may_start_tail and threshold not in (None, "unknown") and (sorted_sample(x) < threshold).any():
        specification = replace(specification, threshold=None, options={"tail_threshold": threshold})
    return SeverityFit(x, specification)


def diagnostics(fit: SeverityFit) -> dict[str, Floats]:
    """The points of the QQ, mean-excess and Hill plots, thinned in the body and whole in the tail."""
    n = fit.losses.size
    if not n:
        return {}
    from_the_top = np.unique(np.append(np.geomspace(1, n, 90), np.linspace(1, n, 40)).astype(int))
    ranks = n - from_the_top
    qq = {"observed": fit.transformed_losses[ranks], "fitted": fit.distribution.ppf((ranks + 0.5) / n)}
    return qq | tail_points(fit.transformed_losses)


class Prediction(NamedTuple):
    """The number, mean and total of the losses in a range, over the whole record."""

    number: float
    mean: float
    total: float


def _losses_between(low: float, high: float, ground_up: Law, recorded: int, threshold: float | None) -> Prediction:
    """In (low, high]. With n losses recorded above t, there were n / S(t) in all."""
    recorded_share = 1.0 if threshold is None else float(ground_up.sf(threshold))
    all_losses = recorded / recorded_share
    probability = float(ground_up.cdf(high) - ground_up.cdf(low))
    count = all_losses * probability
    total = all_losses * ground_up.partial_moment(1, low, high)
    mean = total / count if probability > 0 else math.nan
    return Prediction(count, mean, total)


def with_intervals(estimate: Prediction, refits: Sequence[Prediction]) -> dict[str, Interval]:
    """Each figure as (estimate, low, high), with the 95% percentile interval of the refits."""
    figures = {}
    for name, value, replicated in zip(("count", "mean", "total"), estimate, np.array(refits).T, strict=True):
        # The mean is undefined in a refit that puts no loss in the range.
        defined = replicated[~np.isnan(replicated)]
        if defined.size:
            low, high = np.quantile(defined, [0.025, 0.975]).tolist()
        else:
            low = high = math.nan
        figures[name] = Interval(value, low, high)
    return figures


def check_candidates(families: Sequence[str]) -> None:
    if not families:
        raise InputError('is empty; list the families to compare, such as ["lognormal", "burr"]')
    for family in families:
        if family not in PARAMETRIC:
            raise unknown("family", family, PARAMETRIC)
        if families.count(family) > 1:
            raise InputError(f"lists {family} more than once; give each family once")


def ranked_fits(
    x: Floats,
    specification: FitSpecification,
    families: Sequence[str] = CANDIDATES,
    resampled: bool = False,
    scheme: TruncationAndCensoring | None = None,
) -> tuple[list[SeverityFit], dict[str, str]]:
    """The fits, lowest AIC first, and why any family could not be fitted."""
    fits = []
    refusals = {}
    for family in families:
        try:
            fits.append(SeverityFit(x, replace(specification, family=family), resampled, scheme=scheme))
        except InputError as error:
            refusals[family] = error
    if not fits:
        raise next(iter(refusals.values()))
    # A truncated Lomax and a GPD can be the same law; rounding must not decide between them.
    lowest = min(fit.aic for fit in fits)
    fits.sort(key=lambda fit: round(fit.aic - lowest, 4))
    return fits, {family: str(error) for family, error in refusals.items()}
