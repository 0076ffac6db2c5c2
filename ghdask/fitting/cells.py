"""A cell fitted to its part of a loss record."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ghdask.distributions import Frequency, Law
from ghdask.distributions.capped import Capped
from ghdask.distributions.empirical import Empirical
from ghdask.distributions.frequency import Binomial, grossed_up
from ghdask.distributions.mixture import mixture
from ghdask.distributions.truncated import Truncated
from ghdask.errors import InputError, about, unknown
from ghdask.fitting.auto.fit import AUTO, AutoFit
from ghdask.fitting.auto.posterior import Posterior
from ghdask.fitting.estimate import LOSSES_A_PARAMETER, TooFewLosses
from ghdask.fitting.fit import CANDIDATES, SeverityFit, ranked_fits
from ghdask.fitting.frequency import FEWEST_COUNTS, Trend, fit_frequency, fit_trend, share_notes, silence_notes
from ghdask.fitting.specification import FITTED_FAMILIES, FitSpecification
from ghdask.job.schema import CellFit
from ghdask.model import Cell
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats
from ghdask.records.observe import recorded_shares
from ghdask.records.record import Record, Threshold, TruncationAndCensoring, uncensored

# The keys that say how a named family is fitted.
_FIT_KEYS = ("estimator", "approach", "options", "candidates")
_FEW_DISTINCT = 20
_Ranked = tuple[list[SeverityFit], list[Note]]


class Parameter(NamedTuple):
    """One fitted number, as in fit.csv. `part` is "frequency", "severity" or "loss"."""

    part: str
    family: str
    name: str
    value: float


def _with_unrecorded(fit: SeverityFit) -> tuple[Law, float]:
    """The law of every loss, recorded or not, and the share of them that is recorded.

    An unrecorded loss lies between zero and the threshold. A truncated likelihood says nothing of the law below
    zero, where a g-and-h can put most of its probability and a tail of any weight, so that part is no loss.
    """
    assert fit.threshold is not None
    floor = min(fit.threshold, 0.0)
    if fit.ground_up.cdf(floor) == 0:
        return fit.ground_up, max(1 - fit.below_threshold, 1e-300)
    losses = Truncated(fit.ground_up, floor)
    return losses, float(losses.sf(fit.threshold))


def _gross_up_note(fit: SeverityFit) -> Note:
    _, recorded_share = _with_unrecorded(fit)
    text = f"the frequency is grossed up, as the fit has only {recorded_share:.3g} of all losses above the threshold"
    if (negative := float(fit.ground_up.cdf(0.0))) > 1e-6:
        text += f"; the {negative:.2g} of the fitted law that lies below zero does not count as losses"
    return info("grossed-up", text)


class CellPosteriors(NamedTuple):
    """What `auto` found for one cell's own losses, and for its external ones."""

    internal: Posterior | None = None
    external: Posterior | None = None

    def drawn(self, draw: int) -> "CellPosteriors":
        return CellPosteriors(*(posterior and posterior.drawn(draw) for posterior in self))


@dataclass(frozen=True)
class FittedCell:
    specification: CellFit
    # The chosen fit first, then its runners-up.
    ranking: list[SeverityFit]
    weight: float
    # Of the recorded losses; None for a cell fitted to its period totals.
    frequency: Frequency | None = None
    # The share of periods without a loss, in a cell fitted to its period totals.
    empty_share: float = 0.0
    external: SeverityFit | None = None
    external_weight: float = 0.0
    remarks: list[Note] = field(default_factory=list)
    trend: Trend = field(default_factory=Trend)
    # Whether a refit to it may take the quick way to its frequency; see `fit_frequency`.
    refits_quickly: bool = False

    @property
    def fit(self) -> SeverityFit:
        return self.ranking[0]

    def cell(self, fit: SeverityFit | None = None) -> Cell:
        """The cell as it is simulated, with the chosen fit or with a runner-up."""
        fit = fit or self.fit
        law: Law = fit.distribution
        if self.frequency is None:
            if self.empty_share == 1:
                law = Empirical([0.0])
            elif self.empty_share:
                law = mixture([self.empty_share, 1 - self.empty_share], [Empirical([0.0]), law])
            return Cell(loss=law, weight=self.weight)
        if self.specification.gross_up:
            all_losses, recorded_share = _with_unrecorded(fit)
            with about(f"gross_up: the fit has only {recorded_share:.3g} of all losses above the threshold"):
                return Cell(grossed_up(self.frequency, recorded_share), self._capped(all_losses), weight=self.weight)
        # The weight is a share of the counts, and either source may have no loss.
        if self.external and self.external_weight == 1:
            law = self.external.distribution
        elif self.external and self.external_weight:
            law = mixture([1 - self.external_weight, self.external_weight], [law, self.external.distribution])
        return Cell(self.frequency, self._capped(law), weight=self.weight)

    def as_fitted(self) -> Cell:
        """The laws that were fitted to the record, with nothing added. A period's total is one loss, or none."""
        return Cell(self.frequency or Binomial(1, 1 - self.empty_share), self.fit.distribution)

    @property
    def is_truncated(self) -> bool:
        """Whether the fit allows for the record's thresholds and limits on single losses."""
        return self.frequency is not None and self.specification.approach == "truncated"

    def factors(self, name: str, record: Record) -> Floats | None:
        """Each period's expected count of events, over `frequency`'s; None where all are alike."""
        return _unless_even(
            record.conditions.level(self.trend.slope)
            * recorded_shares(record, name, self.fit.distribution, self.trend.slope)
        )

    def _capped(self, law: Law) -> Law:
        return law if self.specification.cap is None else Capped(law, self.specification.cap)

    def notes(self) -> list[Note]:
        external = self.external.coded_notes if self.external else []
        notes = self.fit.coded_notes + [note.about("external losses") for note in external] + self.remarks
        if self.specification.cap is None:
            return notes
        return [note for note in notes if note.code not in ("infinite-mean", "mean-may-be-infinite")]

    def parameters(self) -> list[Parameter]:
        rows = []
        if frequency := self.cell().frequency:
            for name, value in frequency.spec().items():
                if name != "family":
                    rows.append(Parameter("frequency", frequency.family, name, value))
            if self.specification.trend:
                rows.append(Parameter("frequency", frequency.family, "trend", self.trend.slope))
        part = "severity" if self.frequency else "loss"
        for name, value in self.fit.params.items():
            rows.append(Parameter(part, self.fit.family, name, value))
        if self.external:
            external = self.external.params | {"weight": self.external_weight}
            for name, value in external.items():
                rows.append(Parameter(part, self.external.family, f"external.{name}", value))
        if self.empty_share:
            rows.append(Parameter(part, self.fit.family, "zero_probability", self.empty_share))
        return rows


def _unless_even(factors: Floats) -> Floats | None:
    return None if np.all(factors == 1) else factors


def is_thin(losses: int, specification: CellFit) -> bool:
    """Whether no family at all can be fitted to so few. The empirical law needs only one."""
    is_empirical = "empirical" in (specification.severity, specification.approach)
    return losses < (1 if is_empirical else LOSSES_A_PARAMETER)


def as_auto(specification: CellFit) -> CellFit:
    """The keys of a thin cell, which borrows its law from the others."""
    plain = CellFit(severity=AUTO)
    return specification.model_copy(update={key: getattr(plain, key) for key in ("severity", "gross_up", *_FIT_KEYS)})


def _refitted(rank: Callable[[], _Ranked], x: Floats, estimate: list[SeverityFit] | None) -> _Ranked:
    """A resample can miss most of a thin or a closed cell. The cell then keeps its estimate's severity."""
    try:
        return rank()
    except InputError:
        if estimate and np.unique(x).size < max(_FEW_DISTINCT, estimate[0].losses.size / 4):
            return estimate, []
        raise


def _rank(
    x: Floats,
    specification: CellFit,
    threshold: Threshold,
    resampled: bool,
    posterior: Posterior | None,
    scheme: TruncationAndCensoring | None = None,
) -> _Ranked:
    """The fit of the chosen family, or those of every candidate with the best first."""
    if posterior:
        return [AutoFit(x, threshold, posterior, scheme, specification.tail_start)], []
    if resampled and specification.approach == "naive" and threshold != "unknown":
        # A naive fit is a law below the threshold too, so a sample simulated from it has losses there.
        threshold = None
    if specification.severity != "best":
        single = FitSpecification(
            specification.severity, specification.estimator, threshold, specification.approach, specification.options
        )
        notes = []
        if specification.candidates is not None:
            notes.append(warning("idle-key", '`candidates` has no effect without severity = "best"'))
        if isinstance(specification.tail_start, float):
            notes.append(warning("idle-key", '`tail_start` has no effect without severity = "auto"'))
        return [SeverityFit(x, single, resampled, scheme=scheme)], notes
    if specification.estimator != "mle" or specification.approach == "empirical":
        raise InputError('severity = "best" compares likelihoods, so it needs estimator = "mle" and a fitted law')
    by_likelihood = FitSpecification("gh", "mle", threshold, specification.approach, specification.options)
    fits, refusals = ranked_fits(x, by_likelihood, specification.candidates or CANDIDATES, resampled, scheme)
    notes = [
        info("family-not-fitted", f"{family} was not among the candidates: {reason}")
        for family, reason in refusals.items()
    ]
    return fits, notes


def period_totals(name: str, record: Record) -> Floats:
    if record.periods is None:
        raise InputError('model = "totals" needs the date column of [data], to sum the losses by period')
    totals = record.totals(name)
    if totals.size == 0:
        raise InputError(f'model = "totals" needs whole {record.period}s, and the span has none; check start and end')
    return totals


def _refuse_uneven_totals(name: str, record: Record, specification: CellFit) -> None:
    _, scheme = record.threshold_and_scheme(name)
    obstacles = {
        "a trend": specification.trend,
        "exposure": np.any(record.conditions.exposure != 1),
        "events without an amount": name in record.unknown,
        "censored losses or thresholds that differ": scheme is not None,
    }
    if found := [obstacle for obstacle, is_present in obstacles.items() if is_present]:
        raise InputError(f'model = "totals" takes the periods to be alike, so it cannot honour {found[0]}; remove it')


def _fit_totals(
    name: str, record: Record, specification: CellFit, estimate: FittedCell | None, posterior: Posterior | None
) -> FittedCell:
    if specification.gross_up:
        raise InputError('gross_up adds single losses, so it cannot serve model = "totals"; remove one of them')
    if specification.cap is not None:
        raise InputError('cap limits single losses, so it cannot serve model = "totals"; remove one of them')
    _refuse_uneven_totals(name, record, specification)
    totals = period_totals(name, record)
    x = totals[totals != 0]
    rank = partial(_rank, x, specification, specification.totals_threshold, estimate is not None, posterior)
    ranking, remarks = _refitted(rank, x, estimate.ranking if estimate else None)
    if specification.totals_threshold is not None and np.any(x < specification.totals_threshold):
        raise InputError("some period totals lie below totals_threshold; lower it")
    if specification.frequency != "poisson":
        remarks.append(warning("idle-key", "`frequency` has no effect on this fit of period totals"))
    if specification.approach in ("naive", "shifted") and specification.totals_threshold is None:
        remarks.append(warning("idle-key", "`approach` has no effect on this fit of period totals"))
    weight = weight_of(name, record, specification)
    return FittedCell(specification, ranking, weight, empty_share=float(np.mean(totals == 0)), remarks=remarks)


def _next_frequency(
    name: str, record: Record, specification: CellFit, severity: Law, estimate: FittedCell | None
) -> tuple[Frequency, Trend, list[Note]]:
    """For one period of the year after the record."""
    trend, notes = Trend(), list[Note]()
    if specification.trend:
        trend, notes = fit_trend(record, name, severity, estimate.trend if estimate else None)
    shares = recorded_shares(record, name, severity, trend.slope)
    factors = record.conditions.level(trend.slope) * shares
    rate = float(record.events(name).sum() / np.sum(record.coverage * factors))
    uneven = _unless_even(record.in_whole_periods(factors))
    counts = record.counts(name)
    # A resample of a short record may have drawn its part-periods in place of the whole ones.
    family = "poisson" if estimate and counts.size < FEWEST_COUNTS else specification.frequency
    frequency, count_notes = fit_frequency(family, rate, counts, uneven, bool(estimate and estimate.refits_quickly))
    if estimate:  # Nobody reads a refit's notes.
        return frequency, trend, []
    notes += silence_notes(record, name, rate)
    return frequency, trend, count_notes + notes + share_notes(record, shares)


def _cap_notes(name: str, record: Record, cap: float) -> list[Note]:
    """A loss above the cap refutes it, unless only inflation took it there."""
    restated = record.amounts[name]
    is_above = restated > cap
    as_recorded = restated[is_above] / record.conditions.prices[record.periods_of(name)[is_above]]
    if np.any(as_recorded > cap * (1 + 1e-12)):
        raise InputError(f"cap is {cap:g}, yet a loss of {as_recorded.max():g} is recorded; raise the cap")
    if not is_above.any():
        return []
    text = (
        f"inflation takes {is_above.sum():,} of its losses above the cap, to {restated.max():g} at most; they are "
        "fitted so, and the cap holds for next year's"
    )
    return [info("restated-above-cap", text)]


def _fit_compound(
    name: str, record: Record, specification: CellFit, estimate: FittedCell | None, posterior: Posterior | None
) -> FittedCell:
    x = record.amounts[name]
    threshold, scheme = record.threshold_and_scheme(name)
    rank = partial(_rank, x, specification, threshold, estimate is not None, posterior, scheme)
    # A resample with no loss in any cell says nothing of the record, and counts as a failure.
    has_losses = any(own.size for own in record.amounts.values())
    exact = uncensored(x, scheme)
    ranking, remarks = _refitted(rank, exact, estimate.ranking if estimate and has_losses else None)
    frequency, trend, count_notes = _next_frequency(name, record, specification, ranking[0].distribution, estimate)
    weight = weight_of(name, record, specification)
    fitted = FittedCell(specification, ranking, weight, frequency, remarks=remarks + count_notes, trend=trend)
    if scheme and (censored := int(np.sum(x >= scheme.limits))):
        text = (
            f"{censored:,} losses are censored at their limit; the model's losses have no limit, unless `cap` sets one"
        )
        fitted.remarks.append(info("censored", text))
    if estimate is None and specification.cap is not None:
        fitted.remarks.extend(_cap_notes(name, record, specification.cap))
    if specification.gross_up:
        if specification.approach != "truncated" or threshold is None or not fitted.fit.models_unrecorded:
            raise InputError("gross_up needs a threshold, the truncated approach, and a family that goes below it")
        fitted.remarks.append(_gross_up_note(fitted.fit))
    if specification.totals_threshold is not None:
        fitted.remarks.append(warning("idle-key", "`totals_threshold` has no effect on a compound cell"))
    return fitted


def external_share(specification: CellFit, internal_count: int, external_count: int) -> float:
    return specification.external_weight or external_count / max(external_count + internal_count, 1)


def _with_external(
    fitted: FittedCell, name: str, record: Record, external: Record | None, estimate: FittedCell | None,
    posteriors: CellPosteriors,
) -> FittedCell:  # fmt: skip
    """The cell with a second severity, fitted to the external losses, to be mixed with its own."""
    specification = fitted.specification
    if external is None:
        if specification.external_weight:
            fitted.remarks.append(warning("idle-key", "`external_weight` has no effect without [data.external]"))
        return fitted
    x = external.amounts.get(name, np.empty(0))
    if not (estimate.external if estimate else x.size):
        fitted.remarks.append(info("no-external-cell", "the external file has no such cell, so none is mixed in"))
        return fitted
    if not estimate and not posteriors.external and is_thin(x.size, specification):
        text = f'its {x.size} external losses are too few to fit, so none is mixed in; severity = "auto" would use them'
        fitted.remarks.append(warning("external-unused", text))
        return fitted
    with about("external losses"):
        rank = partial(_rank, x, specification, external.threshold, estimate is not None, posteriors.external)
        (outside, *_), _ = _refitted(rank, x, [estimate.external] if estimate and estimate.external else None)
    share = external_share(specification, record.amounts[name].size, x.size)
    if (outside.threshold or 0) < (fitted.fit.threshold or 0):
        text = "external losses start below the internal threshold, and so dilute the severity"
        fitted.remarks.append(warning("external-dilutes", text))
    if specification.external_weight is None:
        text = f"external losses weigh {share:.3g}, their share of the count; see fit.external_weight"
        fitted.remarks.append(info("external-weight", text))
    return replace(fitted, external=outside, external_weight=share)


def weight_of(name: str, record: Record, specification: CellFit) -> float:
    if isinstance(specification.weight, str):  # "count-share"
        all_losses = sum(x.size for x in record.amounts.values())
        return record.amounts[name].size / max(all_losses, 1)
    return specification.weight


def fit_cell(
    name: str,
    record: Record,
    external: Record | None,
    specification: CellFit,
    estimate: FittedCell | None,
    posteriors: CellPosteriors,
) -> FittedCell:
    """`estimate` is the cell as it was fitted to the real record, where this one is resampled or simulated."""
    if posteriors.internal and specification.severity != AUTO:
        fitted = fit_cell(name, record, external, as_auto(specification), estimate, posteriors)
        if fitted.fit.losses.size:
            text = (
                f'it has too few losses to fit {specification.severity}, so it is fitted as under severity = "auto", '
                "which borrows from the other cells; pool it or declare it to choose otherwise"
            )
            fitted.remarks.append(warning("thin-cell", text))
        return fitted
    with about(f"cell {name!r}"):
        has_external = external is not None and len(external.amounts.get(name, ())) > 0
        if has_external and (specification.model == "totals" or specification.gross_up):
            raise InputError('external losses are mixed into single losses, so not with gross_up or model = "totals"')
        try:
            if specification.model == "totals":
                return _fit_totals(name, record, specification, estimate, posteriors.internal)
            fitted = _fit_compound(name, record, specification, estimate, posteriors.internal)
            return _with_external(fitted, name, record, external, estimate, posteriors)
        except TooFewLosses as error:
            smaller = "lognormal" if specification.severity in ("gh", "spliced") else "exponential"
            raise InputError(
                f'{error}. Set severity = "auto", which borrows from the other cells. Pool it with others '
                "(data.pool), choose a smaller family for it "
                f'([fit.cells."{name}"] severity = "{smaller}"), or declare it ([cells."{name}"])'
            ) from None


def check_specification(specification: CellFit) -> None:
    """Refuse keys that cannot go together, before any loss is looked at."""
    if specification.severity not in (AUTO, "best", *FITTED_FAMILIES):
        raise unknown("family", specification.severity, [AUTO, "best", *FITTED_FAMILIES])
    if specification.severity != AUTO:
        return
    plain = CellFit()
    for key in _FIT_KEYS:
        if getattr(specification, key) != getattr(plain, key):
            raise InputError(f'severity = "auto" chooses how to fit, so it takes no `{key}`; remove one of them')
    if specification.gross_up:
        raise InputError('severity = "auto" models only the recorded losses; remove gross_up, or choose a family')
