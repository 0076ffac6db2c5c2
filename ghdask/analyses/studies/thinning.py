"""A large record as its own truth: fit a small random part, predict far beyond it, and look the answer up in the whole.

Of N losses, n = N / (3 F) are drawn without replacement and fitted with the threshold unknown. The fit estimates the
amount that one loss in F n exceeds, which three of the N do. The truth is the geometric mean of the second to the fifth
largest of the N, so the errors include its own noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from ghdask.analyses.bootstrap.intervals import spread
from ghdask.analyses.bootstrap.refits import refit
from ghdask.analyses.studies.estimation import FitSetting
from ghdask.analyses.studies.study import Key, Study, Tables, root_mean_square
from ghdask.errors import InputError, about
from ghdask.fitting.calibration import Calibration, ModelSpecification, cell_specifications
from ghdask.job.schema import LossFile, Whole
from ghdask.numerics import Floats
from ghdask.records.loss_file import Loaded, load_losses
from ghdask.records.record import Record
from ghdask.results.manifest import InputSummary, Plot
from ghdask.sampling.streams import derived_seed, generator

_QUANTITIES = ("estimate", "low", "high")
_CELL = "losses"
# A thinned sample has at least this many losses.
_FEWEST = 40


class Population(NamedTuple):
    record: str
    # "all" or "upper half".
    part: str
    # Sorted.
    losses: Floats

    @property
    def factor(self) -> int:
        """F: how many times rarer the estimated amount is than a sample's largest loss."""
        if self.losses.size >= 10_000:
            return 20
        return 10 if self.losses.size >= 4000 else 4

    @property
    def sample_size(self) -> int:
        return round(self.losses.size / (3 * self.factor))

    @property
    def truth(self) -> float:
        return math.exp(np.log(self.losses[-5:-1]).mean())


@dataclass(frozen=True)
class Scores:
    failures: int
    # Of estimate over truth: the median, and the root mean square of the logarithm.
    median: float
    error: float
    error_se: float
    # The shares of the estimates that are so far off, either way.
    three_times_off: float
    ten_times_off: float
    # Of the 95% intervals: the share that hold the truth, and the median of high over low.
    coverage: float
    width: float

    @classmethod
    def of(cls, estimates: Floats, low: Floats, high: Floats) -> "Scores":
        """All three are over the truth."""
        logs = np.log(estimates[~np.isnan(estimates)])
        failures = estimates.size - logs.size
        if logs.size < 2:
            return cls(failures, *[math.nan] * 7)
        low, high = low[~np.isnan(low)], high[~np.isnan(low)]
        return cls(
            failures,
            math.exp(np.median(logs)),
            *root_mean_square(logs),
            three_times_off=float(np.mean(np.abs(logs) > math.log(3))),
            ten_times_off=float(np.mean(np.abs(logs) > math.log(10))),
            coverage=float(np.mean((low <= 1) & (high >= 1))) if low.size else math.nan,
            width=float(np.median(high / low)) if low.size else math.nan,
        )


@dataclass(frozen=True)
class ThinningRow:
    fit: str
    scores: Scores


@dataclass(frozen=True)
class PopulationRow:
    fit: str
    record: str
    part: str
    losses: int
    sample: int
    factor: int
    truth: float
    scores: Scores


class Thinning(Study):
    records: dict[str, LossFile] = Field(min_length=1)
    replications: Annotated[Whole, Field(ge=2, le=10**6)] = 15
    fits: dict[str, FitSetting] = Field(default={"auto": FitSetting(severity="auto", replications=400)}, min_length=1)

    chunk = 1
    question = "How near does a fit to a small part of a record come to the largest losses of the whole?"

    @cached_property
    def _loaded(self) -> dict[str, Loaded]:
        loaded = {}
        for name, source in self.records.items():
            with about(f"records.{name}"):
                loaded[name] = load_losses(source, need_span=False)
        return loaded

    @cached_property
    def _populations(self) -> list[Population]:
        """A record's cells are taken together."""
        populations = []
        for name, loaded in self._loaded.items():
            losses = np.sort(np.concatenate(list(loaded.record.amounts.values())))
            whole = Population(name, "all", losses)
            if whole.sample_size < _FEWEST:
                raise InputError(
                    f"records.{name} has {losses.size:,} losses, too few to be its own truth; it needs {12 * _FEWEST}. "
                    'For a small record, try kind = "estimation" on the model.toml of its run'
                )
            upper_half = Population(name, "upper half", losses[losses > np.median(losses)])
            populations += [whole, upper_half] if upper_half.sample_size >= _FEWEST else [whole]
        return populations

    def inputs(self) -> dict[str, InputSummary]:
        return {f"study.records.{name}": loaded.summary for name, loaded in self._loaded.items()}

    def settings(self) -> dict[str, Any]:
        """A file counts by its digest, not by its path."""
        settings = super().settings()
        for name, loaded in self._loaded.items():
            settings["records"][name]["file"] = loaded.summary.sha256
        return settings

    def _specification(self, name: str) -> ModelSpecification:
        with about(f"fits.{name}"):
            fit = self.fits[name]
            if (fit.model, fit.frequency, fit.trend, fit.gross_up) != ("compound", "poisson", False, False):
                raise InputError("only recorded amounts are fitted; remove model, frequency, trend and gross_up")
            return ModelSpecification([_CELL], {}, cell_specifications(fit, [_CELL], {}), {}, {}, 1, "events")

    def keys(self, seed: int, levels: Sequence[float]) -> list[Key]:
        for name in self.fits:
            self._specification(name)
        places = [(name, one.record, one.part) for name in self.fits for one in self._populations]
        return [(*place, quantity) for place in places for quantity in _QUANTITIES]

    def miniature(self) -> tuple[Study, float]:
        """The first record alone."""
        first = dict([next(iter(self.records.items()))])
        return Thinning(kind=self.kind, records=first, fits=self.fits), len(self.records)

    def _figures(self, name: str, sample: Floats, chance: float, seed: int) -> tuple[float, float, float]:
        """The amount that is exceeded with this chance, and its interval."""

        def amount(calibration: Calibration) -> float:
            ((_, severity),) = calibration.model.cells[_CELL].compounds()
            return float(severity.isf(chance))

        fitted = Calibration.of(self._specification(name), Record({_CELL: sample}, None, np.ones(1), "unknown", "year"))
        refits = []
        for number in range(self.fits[name].replications):
            try:
                refits.append(amount(refit(fitted, "nonparametric", seed, number)))
            except InputError:  # As in a run, the interval is that of the other refits.
                continue
        interval = spread(np.array(refits))
        return amount(fitted), interval.low, interval.high

    def replicate(self, seed: int, number: int, levels: Sequence[float]) -> dict[Key, float]:
        values: dict[Key, float] = {}
        for one in self._populations:
            stream = f"{one.record}: {one.part}"
            sample = generator(seed, "thinning", stream, number).choice(one.losses, one.sample_size, replace=False)
            chance = 1 / (one.factor * one.sample_size)
            for name in self.fits:
                try:
                    figures = self._figures(name, sample, chance, derived_seed(seed, "thinned fit", stream, number))
                except InputError:  # Left as NaN, and counted as this setting's failure.
                    continue
                values |= {(name, one.record, one.part, key): x for key, x in zip(_QUANTITIES, figures, strict=True)}
        return values

    def tables(self, values: Mapping[Key, Floats], seed: int, levels: Sequence[float]) -> Tables:
        overall, rows = [], []
        for name in self.fits:
            ratios = []
            for one in self._populations:
                ratios.append([values[name, one.record, one.part, key] / one.truth for key in _QUANTITIES])
                sizes = one.losses.size, one.sample_size, one.factor
                rows.append(PopulationRow(name, one.record, one.part, *sizes, one.truth, Scores.of(*ratios[-1])))
            overall.append(ThinningRow(name, Scores.of(*np.concatenate(ratios, axis=1))))
        return {"study": overall, "populations": rows}

    def findings(self, tables: Tables) -> list[str]:
        lines = []
        for row in tables["study"]:
            scores = row.scores
            if math.isfinite(scores.error):
                text = (
                    f"With {row.fit}, the estimate is typically off by a factor of {math.exp(scores.error):.2f}, and "
                    f"by more than ten in {scores.ten_times_off:.1%} of the samples."
                )
                if math.isfinite(scores.coverage):
                    text += f" Its 95% interval holds the truth in {scores.coverage:.0%} of them."
                lines.append(text)
        return lines

    def plots(self, levels: Sequence[float]) -> list[Plot]:
        title = "Root mean square of ln(estimate / truth)"
        return [Plot("errors", title, "populations", "record", "error", ["fit"], ["part"])]
