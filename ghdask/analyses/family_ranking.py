"""`ghdask fit`: the families side by side on each cell of a loss file, and a bootstrap of each cell's best law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ghdask.analyses.bootstrap.intervals import replication_notes, spread
from ghdask.analyses.model_tables import pooling_row
from ghdask.engine.replications import Replicated, Replications, label
from ghdask.engine.store import Store
from ghdask.errors import InputError, about
from ghdask.fitting.auto.fit import AUTO, AutoFit
from ghdask.fitting.fit import SeverityFit, ranked_fits
from ghdask.fitting.posteriors import auto_posteriors
from ghdask.fitting.specification import FitSpecification
from ghdask.job.schema import Bootstrap, CellFit
from ghdask.mapping import step
from ghdask.notes import Note, info
from ghdask.numerics import Floats
from ghdask.records.record import Record
from ghdask.results.outputs import Outputs
from ghdask.results.rows import BootstrapRow, ParameterRow, PoolingRow, PredictionRow
from ghdask.sampling.streams import generator


def shown_family(fit: SeverityFit) -> str:
    return AUTO if isinstance(fit, AutoFit) else fit.family


def _single_families(
    losses: Floats, specifications: Sequence[FitSpecification], required: bool
) -> tuple[list[SeverityFit], list[str]]:
    """The fits, and why any family is missing."""
    if not specifications:
        return [], []
    try:
        fits, refusals = ranked_fits(
            losses, specifications[0], [specification.family for specification in specifications]
        )
    except InputError as refusal:
        if required:
            raise
        return [], [f"no single family was fitted: {refusal}"]
    return fits, [f"{family} was not fitted: {reason}" for family, reason in refusals.items()]


@dataclass(frozen=True)
class FamilyRanking:
    # Each cell's fits, lowest AIC first.
    rankings: dict[str, list[SeverityFit]]
    refusals: list[Note]

    @classmethod
    def of(cls, record: Record, specifications: Sequence[FitSpecification], auto: CellFit | None) -> "FamilyRanking":
        """`auto` has no AIC to be ranked by, and comes last. With it, a cell needs no other fit."""
        rankings: dict[str, list[SeverityFit]] = {}
        notes = []
        with step("cells fitted", len(record.amounts)) as advance:
            for cell, losses in record.amounts.items():
                with about(f"cell {cell!r}"):
                    rankings[cell], reasons = _single_families(losses, specifications, required=auto is None)
                notes += [info("family-not-fitted", reason).on(cell=cell) for reason in reasons]
                advance(1)
        if auto:
            with step("hierarchical models fitted"):
                posteriors = auto_posteriors(record, None, dict.fromkeys(rankings, auto))
            for cell, (posterior, _) in posteriors.items():
                assert posterior is not None
                rankings[cell].append(AutoFit(record.amounts[cell], record.threshold, posterior, None, auto.tail_start))
        return cls(rankings, notes)

    @property
    def best(self) -> dict[str, SeverityFit]:
        return {cell: fits[0] for cell, fits in self.rankings.items()}

    @property
    def fits(self) -> list[tuple[str, SeverityFit]]:
        return [(cell, fit) for cell, fits in self.rankings.items() for fit in fits]

    def parameter_rows(self) -> list[ParameterRow]:
        return [
            ParameterRow(cell, "severity", shown_family(fit), name, value, fit.se[name])
            for cell, fit in self.fits
            for name, value in fit.params.items()
        ]

    def pooling_rows(self) -> list[PoolingRow]:
        return [pooling_row(cell, "internal", fit) for cell, fit in self.fits if isinstance(fit, AutoFit)]

    def prediction_rows(self, low: float, high: float, seed: int) -> list[PredictionRow]:
        rows = []
        for cell, fit in self.best.items():
            with about(f"cell {cell!r}"), step(f"predictions of {cell}"):
                predicted = fit.predict(low, high, seed=seed)
            rows += [PredictionRow(cell, measure, *interval) for measure, interval in predicted.items()]
        return rows


def _figures(fit: SeverityFit, levels: Sequence[float]) -> dict[tuple[str, float | None], float]:
    """By (measure, level); a parameter has no level."""
    # Under `auto` a refit may take another family, whose parameters mean something else.
    params = {} if isinstance(fit, AutoFit) else fit.params
    figures: dict[tuple[str, float | None], float] = {(name, None): value for name, value in params.items()}
    for level in levels:
        figures["var", level] = float(fit.distribution.ppf(level))
    return figures


@dataclass(frozen=True)
class SeverityBootstrap:
    fits: dict[str, SeverityFit]
    settings: Bootstrap
    levels: list[float]
    seed: int

    @property
    def work(self) -> Replications:
        quantities = [label(cell, *key) for cell, fit in self.fits.items() for key in _figures(fit, self.levels)]
        return Replications(quantities, self._replicate)

    def _replicate(self, number: int) -> dict[str, float]:
        values: dict[str, float] = {}
        for cell, fit in self.fits.items():
            random = generator(self.seed, self.settings.kind, cell, number)
            with about(f"cell {cell!r}"):
                if self.settings.kind == "parametric":
                    refit = fit.simulated(random)
                else:
                    refit = fit.refit(random.choice(fit.losses, fit.losses.size))
            values |= {label(cell, *key): value for key, value in _figures(refit, self.levels).items()}
        return values

    def add_table(self, outputs: Outputs, store: Store) -> None:
        replicated = Replicated.read(store, self.settings.max_failures)
        rows = []
        for cell, fit in self.fits.items():
            for (measure, level), estimate in _figures(fit, self.levels).items():
                values = replicated.values[label(cell, measure, level)]
                rows.append(BootstrapRow("", cell, measure, level or math.nan, estimate, spread(values)))
        outputs.add(rows)
        outputs.notes += replication_notes(replicated)
