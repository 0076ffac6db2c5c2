"""One law fitted to one sample: checks on the data, the threshold approach, and notes on the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ghdask.distributions import PARAMETRIC, Law
from ghdask.distributions.empirical import Empirical
from ghdask.distributions.shifted import Shifted
from ghdask.distributions.truncated import Truncated
from ghdask.errors import InputError, unknown
from ghdask.fitting import gh_mle
from ghdask.fitting.estimate import Estimate, log_likelihood
from ghdask.fitting.information import standard_errors
from ghdask.numerics import Floats
from ghdask.specs import call_with, number

APPROACHES = ("truncated", "naive", "shifted", "empirical")
LOSSES_A_PARAMETER = 5
# Each takes sorted losses and, if it can honour one, a threshold.
GH_ESTIMATORS: dict[str, Callable[..., Estimate]] = {"mle": gh_mle.estimate}
HONOUR_THRESHOLD = ("mle",)


class TooFewLosses(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Fit:
    """`distribution` is the law of the recorded losses; `ground_up` adds those below the threshold."""

    family: str
    estimator: str
    approach: str
    threshold: float | None
    params: dict[str, float]
    loglik: float
    distribution: Law
    ground_up: Law
    notes: list[str]
    losses: Floats = field(repr=False)
    # The number of parameters that were estimated, and those that ended at a bound.
    free: int = field(repr=False)
    at_bound: list[str] = field(repr=False)

    @property
    def aic(self) -> float:
        return 2 * self.free - 2 * self.loglik

    @property
    def bic(self) -> float:
        return self.free * math.log(self.losses.size) - 2 * self.loglik

    @property
    def below_threshold(self) -> float:
        """F(t): the fitted share of all losses that go unrecorded."""
        return 0.0 if self.threshold is None else float(self.ground_up.cdf(np.nextafter(self.threshold, -np.inf)))

    @cached_property
    def se(self) -> dict[str, float]:
        """From the observed information; NaN at a bound, and for estimators other than `mle`."""
        if self.estimator != "mle" or self.family not in PARAMETRIC:
            return dict.fromkeys(self.params, math.nan)
        x, threshold = _as_fitted(self.losses, self.threshold, self.approach)
        return standard_errors(PARAMETRIC[self.family], self.params, [*self.at_bound, "location"], x, threshold)


def _as_fitted(x: Floats, threshold: float | None, approach: str) -> tuple[Floats, float]:
    """The sample and the truncation point that the likelihood sees."""
    if threshold is None or approach == "naive":
        return x, -math.inf
    return (x - threshold, -math.inf) if approach == "shifted" else (x, threshold)


def _checked_sample(x: ArrayLike) -> Floats:
    try:
        sample = np.asarray(x, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the losses must be numbers ({error})") from None
    if sample.ndim != 1:
        raise InputError(f"the losses have the shape {sample.shape}; give one flat list")
    for kind, bad in (("NaN", np.isnan(sample)), ("infinite", np.isinf(sample))):
        if bad.any():
            raise InputError(
                f"{bad.sum()} of the losses are {kind}, the first at position {bad.argmax()}; correct or remove them"
            )
    return np.sort(sample)


def _check_variety(x: Floats, family: str, free: int) -> list[str]:
    needed = max(LOSSES_A_PARAMETER * free, 1)
    if x.size < needed:
        raise TooFewLosses(f"{x.size} losses are too few to fit {family}, which needs at least {needed}")
    values, counts = np.unique(x, return_counts=True)
    ties = f"{counts.max()} of the {x.size} losses equal {values[counts.argmax()]:g}"
    if free and values.size == 1:
        raise InputError(f"all {x.size} losses equal {x[0]:g}, so no law can be fitted; use the empirical approach")
    if free and (values.size <= 2 * free or counts.max() > x.size / 2):
        raise InputError(
            f"heavy ties: {ties}, and there are {values.size} distinct values, which no continuous {family} law "
            "describes; use the empirical approach, or raise the threshold above the ties"
        )
    heavy = free and counts.max() > max(x.size / 10, 4)
    return [f"heavy ties: {ties}, which a continuous law cannot reproduce"] if heavy else []


def _estimate(x: Floats, threshold: float, family: str, estimator: str, options: dict[str, Any]) -> Estimate:
    if family == "gh":
        if estimator in HONOUR_THRESHOLD:
            return call_with(GH_ESTIMATORS[estimator], options, x, threshold)
        if threshold > -math.inf:
            raise InputError(
                f"the {estimator} estimator cannot honour a threshold; use {' or '.join(HONOUR_THRESHOLD)}, or "
                'choose approach = "naive" or "shifted" knowing their bias'
            )
        return call_with(GH_ESTIMATORS[estimator], options, x)
    if estimator != "mle":
        raise InputError(f"the {estimator} estimator is for the gh family; fit {family} with mle")
    return Estimate(*call_with(PARAMETRIC[family].maximum_likelihood, options, x, threshold))


def _doubts(estimate: Estimate, ground_up: Law, recorded: Law, threshold: float, smallest: float) -> list[str]:
    notes = []
    for name in estimate.at_bound:
        value = getattr(estimate.law, name, math.nan)
        if (name, value) == ("h", 0):
            notes.append("h is at its bound of 0: the tail is lognormal or lighter, not a power law")
        else:
            notes.append(f"{name} ran to a bound of the search ({value:.4g}), so the fit is doubtful")
    if threshold > -math.inf and (below := float(ground_up.cdf(threshold))) > 0.9:
        notes.append(f"F(t) is {below:.4f}: the fit puts most losses below the threshold, where there are no data")
    if recorded.mean() == math.inf:
        notes.append("the fitted mean is infinite, so ES is too")
    if smallest >= 0 and (negative := float(recorded.cdf(-1e-300))) > 1e-6:
        notes.append(f"the fitted law is negative with probability {negative:.2g}; a threshold of 0 removes that")
    return notes


def fit(
    x: ArrayLike,
    family: str = "gh",
    estimator: str = "mle",
    threshold: float | None = None,
    approach: str = "truncated",
    **options: Any,
) -> Fit:
    """Fit one law to losses recorded from `threshold` up. `options` go to the estimator."""
    for kind, name, known in (
        ("family", family, [*PARAMETRIC, "empirical"]),
        ("estimator", estimator, list(GH_ESTIMATORS)),
        ("approach", approach, list(APPROACHES)),
    ):
        if name not in known:
            raise unknown(kind, name, known)
    losses, notes = _checked_sample(x), []
    if threshold is not None:
        threshold = number("threshold", threshold)
        if below := int(np.searchsorted(losses, threshold)):
            notes.append(f"{below} losses below the threshold of {threshold:g} were left out")
            losses = losses[below:]
    if "empirical" in (family, approach):
        _check_variety(losses, "empirical", 0)
        law: Law = Empirical(losses)
        notes.append("the empirical law never exceeds the largest recorded loss")
        return Fit("empirical", estimator, "empirical", threshold, {}, math.nan, law, law, notes, losses, 0, [])
    free = len([name for name in PARAMETRIC[family].parameters if name != "location"])
    notes += _check_variety(losses, family, free)
    sample, cut = _as_fitted(losses, threshold, approach)
    estimate = _estimate(sample, cut, family, estimator, options)
    law = estimate.law
    params = estimate.params or {name: getattr(law, name) for name in law.parameters}
    ground_up = Shifted(law, threshold) if approach == "shifted" and threshold is not None else law
    recorded = Truncated(law, cut) if cut > -math.inf else ground_up
    notes += estimate.notes + _doubts(estimate, ground_up, recorded, cut, losses[0])
    loglik = log_likelihood(law, sample, cut)
    return Fit(
        family, estimator, approach, threshold, params, loglik, recorded, ground_up, notes, losses, free,
        estimate.at_bound,
    )  # fmt: skip
