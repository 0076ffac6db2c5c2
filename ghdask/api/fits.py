"""Fit one sample."""

from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from ghdask.errors import about
from ghdask.fitting.auto.fit import AUTO, AutoFit, fit_alone
from ghdask.fitting.cells import check_specification
from ghdask.fitting.estimate import sorted_sample
from ghdask.fitting.fit import CANDIDATES, SeverityFit, check_candidates, diagnostics, fit_family, ranked_fits
from ghdask.fitting.specification import FitSpecification
from ghdask.job.schema import CellFit, validated
from ghdask.numerics import Floats
from ghdask.records.record import Threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(SeverityFit):
    """A fitted law, from `ghdask.fit`.

    Attributes
    ----------
    distribution, ground_up : Law
        The law of the recorded losses, and the one that includes those below the threshold.
    family : str
    params, se : dict
        The parameters and their standard errors.
    loglik, aic, bic, below_threshold : float
    notes : list of str
        Whatever makes the fit doubtful.

    Examples
    --------
    >>> fitted = ghdask.fit(stats.lognorm(2).rvs(500, random_state=1), "lognormal")
    >>> sorted(fitted.params), len(fitted.plot().axes)
    (['mu', 'sigma'], 3)
    >>> fitted.goodness(replications=19)["ks_p"] > 0.05
    True
    """

    @classmethod
    def of(cls, fitted: SeverityFit) -> Self:
        shown = cls.__new__(cls)
        vars(shown).update(vars(fitted))
        return shown

    def refit(self, x: Floats) -> Self:
        """The same fit to a resample."""
        return self.of(super().refit(x))

    def plot(self) -> "Figure":
        """The losses against the fit, their mean excess, and Hill's estimate, as a Matplotlib figure."""
        from ghdask.report.drawing import figure_of
        from ghdask.report.fits import fit_plots

        return figure_of(fit_plots(diagnostics(self)), f"{self.family}, fitted to {self.losses.size:,} losses")


class _AutoFit(Fit, AutoFit):
    pass


def fit(
    x: ArrayLike,
    family: str = "gh",
    estimator: str = "mle",
    threshold: Threshold = None,
    approach: str = "truncated",
    **options: Any,
) -> Fit:
    """Fit one law to losses recorded from `threshold` up.

    Parameters
    ----------
    x : array_like
        The losses, in any order.
    family : str
        A family with plain parameters, "spliced" or "empirical"; "best" for the lowest AIC among seven (or among
        `candidates`); or "auto" for Bayesian model averaging over several, and over where the tail starts.
    estimator : str
        "mle" fits every family. The others fit "gh", except "pot", which fits a GPD to the tail.
    threshold : float, "unknown" or None
        The collection threshold. With "pot", one that has losses below it is where the tail starts.
    approach : {"truncated", "naive", "shifted", "empirical"}
        What to do about the threshold.
    **options
        Passed to the estimator. "auto" takes `tail_start`, as in a job file.

    Returns
    -------
    Fit

    Examples
    --------
    >>> ghdask.fit([1, 2, 3, 4, 5, 9], "exponential").distribution.mean()
    4.0
    >>> losses = stats.lognorm(2).rvs(2000, random_state=1)
    >>> ghdask.fit(losses, "best", candidates=["weibull", "lognormal"]).family
    'lognormal'
    """
    if family == AUTO:
        keys = {"severity": AUTO, "estimator": estimator, "approach": approach}
        settings = validated(CellFit, keys | {"tail_start": options.pop("tail_start", AUTO), "options": options})
        check_specification(settings)
        return _AutoFit.of(fit_alone(sorted_sample(x), threshold, settings.tail_start))
    if family == "best":
        candidates = options.pop("candidates", CANDIDATES)
        with about("candidates"):
            check_candidates(candidates)
        specification = FitSpecification(candidates[0], estimator, threshold, approach, options)
        return Fit.of(ranked_fits(sorted_sample(x), specification, candidates)[0][0])
    return Fit.of(fit_family(x, family, estimator, threshold, approach, **options))
