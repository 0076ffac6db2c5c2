"""How much a record can tell: capital fitted to histories of a known model, over the true capital."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ghdask.aggregation.compound import REFIT
from ghdask.analyses.bootstrap.intervals import exceedance_of, ladder, spread
from ghdask.analyses.bootstrap.refits import refit
from ghdask.analyses.studies.study import Key, Size, Study, Tables, root_mean_square
from ghdask.errors import InputError, RunError, about
from ghdask.fitting.calibration import Calibration, ModelSpecification, calibrate, cell_specifications
from ghdask.job.job_file import as_given, load_job, plain
from ghdask.job.schema import Fitting, Job, Whole
from ghdask.model import Cell, Model
from ghdask.notes import Note, info
from ghdask.numerics import Floats, Ints
from ghdask.records.observe import ObservedCell, observe
from ghdask.records.record import PERIODS_A_YEAR, Record, Threshold
from ghdask.results.manifest import Plot
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.evaluate import evaluate, rough_var
from ghdask.risk.measures import estimates, value_at_risk
from ghdask.sampling.streams import derived_seed, generator

_QUANTITIES = ("var", "low", "high")
# The truth is simulated, where it must be, with this many times the draws of a fit.
_TRUTH_DRAWS = 20
_MOST_REDRAWS = 1000


def compound_cells(model: Model) -> dict[str, Cell]:
    return {name: cell for name, cell in model.cells.items() if cell.frequency and cell.severity}


def _known_threshold(model: Model) -> Threshold:
    """Where all the severities start, as the modeller would know it."""
    starts = {max(cell.compounds()[0][1].support()[0], 0.0) for cell in compound_cells(model).values()}
    if starts == {0.0}:
        return None
    # A truncated law's least value can be a rounding above its threshold.
    return float(f"{min(starts):.12g}") if max(starts) <= min(starts) * (1 + 1e-9) else "unknown"


def _counts_of_at_least(fewest: int, cell: ObservedCell, random: np.random.Generator) -> Ints:
    count_law = cell.count.law()
    for _ in range(_MOST_REDRAWS):
        counts = count_law.rvs(cell.coverage.size, random).astype(np.int64)
        if counts.sum() >= fewest:
            return counts
    raise InputError(f"cell {cell.name!r} hardly ever has {fewest} losses in so few years; lower fewest_losses")


def simulated_history(model: Model, years: int, fewest: int, random: np.random.Generator) -> Record:
    """Of the compound cells' own losses. A draw of the model is a year, and a cell with too few is drawn again."""
    names = compound_cells(model)
    period = next(name for name, count in PERIODS_A_YEAR.items() if count == model.periods)
    no_periods = dict.fromkeys(names, np.empty(0, np.int64))
    blank = Record(dict.fromkeys(names, np.empty(0)), no_periods, np.ones(years * model.periods), None, period)
    record = observe(model, like=blank).simulated(random, partial(_counts_of_at_least, fewest))
    # A loss file's reader leaves out what is not positive, too.
    record = record.kept({name: amounts > 0 for name, amounts in record.amounts.items()})
    return replace(record, threshold=_known_threshold(model))


@dataclass(frozen=True)
class EstimationRow:
    fit: str
    dependence: str
    level: float
    truth: float
    failures: int
    # Of fitted over true VaR: the median, the 5% and 95% points, and the root mean square of the logarithm.
    median: float
    low: float
    high: float
    error: float
    error_se: float
    # The true chance of a year above the fitted VaR, on average over the histories.
    breach_rate: float
    # Of the 95% intervals: the share that hold the truth, and the median of high over low.
    coverage: float
    width: float


@dataclass(frozen=True)
class RatioRow:
    """Fitted over true VaR at each percentile of the histories."""

    fit: str
    dependence: str
    level: float
    percentile: int
    ratio: float


class FitSetting(Fitting):
    # Bootstrap replications behind each history's interval; 0 for none.
    replications: Annotated[Whole, Field(ge=0, le=10_000)] = 0


class Estimation(Study):
    # The truth: a job file, or in Python a Job.
    file: Any
    years: Annotated[Whole, Field(ge=1, le=1000)] = 10
    fewest_losses: Annotated[Whole, Field(ge=0)] = 0
    # For each total that needs simulation.
    draws: Size = 100_000
    fits: dict[str, FitSetting] = Field(default={"auto": FitSetting(severity="auto"), "gh": FitSetting()}, min_length=1)

    chunk = 1
    stores_levels = True
    question = "How near does capital that is fitted to a record come to the truth?"

    @cached_property
    def _truth(self) -> Model:
        with about("file"):
            job = self.file if isinstance(self.file, Job) else load_job(str(self.file))
            model = calibrate(job).model
            if not compound_cells(model):
                raise InputError("no cell has a frequency and a severity, so there are no losses to simulate and fit")
            if model.periods not in PERIODS_A_YEAR.values():
                raise InputError(f"a draw is taken for a year, so periods must be 1, 4 or 12, not {model.periods}")
        return model

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | {"file": plain(self._truth.spec_of_draws())}
        # Stored studies from before this key were all fitted from the threshold.
        for name, fit in self.fits.items():
            if not fit.uses_auto or (fit.tail_start == "threshold" and not fit.gives_cells_a_tail_start):
                for keys in (settings["fits"][name], *settings["fits"][name]["cells"].values()):
                    del keys["tail_start"]
        return settings

    def keys_from_threshold(self) -> dict[str, Any]:
        if any(fit.gives_tail_start for fit in self.fits.values()):
            return {}
        return {"fits": {name: as_given(fit) | {"tail_start": "threshold"} for name, fit in self.fits.items()}}

    def _specification(self, name: str) -> ModelSpecification:
        """The compound cells are fitted. Everything else is as in the truth."""
        truth = self._truth
        weights = {cell: own.weight for cell, own in compound_cells(truth).items()}
        with about(f"fits.{name}"):
            specifications = cell_specifications(self.fits[name], list(weights), weights)
        declared = {cell: own for cell, own in truth.cells.items() if cell not in weights}
        dependence: dict[str, Any] = dict(truth.dependence)
        return ModelSpecification(
            list(truth.cells), declared, specifications, dependence, truth.shocks, truth.periods, truth.sampling
        )

    def keys(self, seed: int, levels: Sequence[float]) -> list[Key]:
        for name in self.fits:
            self._specification(name)
        simulated_history(self._truth, self.years, self.fewest_losses, generator(seed, "history", "", 0))
        places = [
            (name, dependence, level) for name in self.fits for dependence in self._truth.dependence for level in levels
        ]
        return [(*place, quantity) for place in places for quantity in _QUANTITIES]

    def miniature(self) -> tuple[Study, float]:
        """A tenth of each interval's replications."""
        fits = {
            name: fit.model_copy(update={"replications": fit.replications // 10}) for name, fit in self.fits.items()
        }
        work = sum(1 + fit.replications for fit in self.fits.values())
        return self.model_copy(update={"fits": fits}), work / sum(1 + fit.replications for fit in fits.values())

    def _var(self, model: Model, levels: Sequence[float], seed: int) -> dict[str, list[float]]:
        return rough_var(
            evaluate(model, Accuracy(levels, tolerance=REFIT, draws=self.draws, seed=seed, cells=False)), levels
        )

    def _fit(self, name: str, record: Record, levels: Sequence[float], seed: int) -> dict[Key, float]:
        fitted = Calibration.of(self._specification(name), record)
        var = self._var(fitted.model, levels, seed)
        refits = []
        for number in range(self.fits[name].replications):
            try:
                model = refit(fitted, "nonparametric", seed, number).model
                refits.append(self._var(model, levels, derived_seed(seed, "draws", "", number)))
            except (InputError, RunError):  # As in a run, the interval is that of the other refits.
                continue
        values: dict[Key, float] = {}
        for dependence in var:
            for i, level in enumerate(levels):
                interval = spread(np.array([one[dependence][i] for one in refits]))
                figures = zip(_QUANTITIES, (var[dependence][i], interval.low, interval.high), strict=True)
                values |= {(name, dependence, level, quantity): figure for quantity, figure in figures}
        return values

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        record = simulated_history(self._truth, self.years, self.fewest_losses, generator(seed, "history", "", number))
        values: dict[Key, float] = {}
        for name in self.fits:
            try:
                values |= self._fit(name, record, levels, derived_seed(seed, "history fit", "", number))
            except (InputError, RunError):  # Left as NaN, and counted as this setting's failure.
                continue
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> Tables:
        rungs = ladder(levels)
        accuracy = Accuracy(rungs, tolerance=REFIT, draws=_TRUTH_DRAWS * self.draws, seed=seed, cells=False)
        truth = evaluate(self._truth, accuracy)
        rows, ratios = [], []
        for place in dict.fromkeys(key[:3] for key in values):
            name, dependence, level = place
            true_var = np.array(estimates(value_at_risk(truth.loss(dependence), rungs)))
            var, low, high = (values[*place, quantity] for quantity in _QUANTITIES)
            row = _row(place, rungs, true_var, var, low, high)
            rows.append(row)
            if not math.isnan(row.median):
                ratios += [
                    RatioRow(name, dependence, level, p, float(np.nanpercentile(var, p)) / row.truth)
                    for p in range(5, 100, 5)
                ]
        return {"study": rows, "ratios": ratios}

    def notes(self, tables: Tables) -> list[Note]:
        notes = super().notes(tables)
        truth = self._truth
        joined = any(copula.family != "independent" for copula in truth.dependence.values())
        if joined or truth.shocks or len(compound_cells(truth)) < len(truth.cells):
            text = (
                "copulas, shocks and cells given by their total are taken as known, so their error is not in the table"
            )
            notes.append(info("taken-as-known", text))
        return notes

    def findings(self, tables: Tables) -> list[str]:
        top = max(row.level for row in tables["study"])
        lines = []
        for row in tables["study"]:
            if row.level == top and math.isfinite(row.median):
                text = (
                    f"With {row.fit}, under {row.dependence}, fitted VaR at {top} is {row.median:.2f} times the truth "
                    f"at the median, and from {row.low:.2f} to {row.high:.2f} times in nine histories of ten."
                )
                if math.isfinite(row.coverage):
                    text += f" Its 95% interval holds the truth in {row.coverage:.0%} of them."
                lines.append(text)
        return lines

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        title = f"Fitted over true VaR at {max(levels)}, across the histories"
        where = {"level": max(levels)}
        return [Plot("ratios", title, "ratios", "percentile", "ratio", ["fit"], ["dependence"], where, log="y")]


def _row(place: Key, rungs: list[float], true_var: Floats, var: Floats, low: Floats, high: Floats) -> EstimationRow:
    name, dependence, level = place
    truth = float(true_var[rungs.index(level)])
    fitted = var[~np.isnan(var)]
    failures = var.size - fitted.size
    if fitted.size < 2 or not truth > 0:
        return EstimationRow(name, dependence, level, truth, failures, *[math.nan] * 8)
    has_interval = ~np.isnan(low)
    low, high = low[has_interval], high[has_interval]
    with np.errstate(divide="ignore", invalid="ignore"):  # A fitted VaR of zero is infinitely wrong.
        error, error_se = root_mean_square(np.log(fitted / truth))
        return EstimationRow(
            fit=name,
            dependence=dependence,
            level=level,
            truth=truth,
            failures=failures,
            median=float(np.median(fitted)) / truth,
            low=float(np.quantile(fitted, 0.05)) / truth,
            high=float(np.quantile(fitted, 0.95)) / truth,
            error=error,
            error_se=error_se,
            breach_rate=float(np.mean(list(map(exceedance_of(rungs, true_var), np.maximum(fitted, 1e-300))))),
            coverage=float(np.mean((low <= truth) & (truth <= high))) if low.size else math.nan,
            width=float(np.median(high / low)) if low.size else math.nan,
        )
