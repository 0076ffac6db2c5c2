"""What the VaR rests on: the whole model fitted again after each of some changes of its record or its family.

It is a one-at-a-time sensitivity analysis. Each change is one refit, and its VaR is shown over that of no change.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghdask.aggregation.compound import REFIT
from ghdask.analyses.analysis import Analysis, Basis, FilledRun, refit_trials
from ghdask.analyses.validation.outcomes import batch_of_cases, outcomes
from ghdask.engine.batch import Batch
from ghdask.engine.replications import Replications, label
from ghdask.errors import InputError, about
from ghdask.fitting.auto.fit import AUTO
from ghdask.fitting.calibration import Calibration, ModelSpecification
from ghdask.fitting.cells import FittedCell, check_specification
from ghdask.job.schema import CellFit, Job
from ghdask.names import TOTAL
from ghdask.notes import Note, info, warning
from ghdask.records.observe import WHOLE_RECORD, ObservedCell
from ghdask.records.record import Record
from ghdask.results.rows import LARGE_MOVE, UNCHANGED, SensitivityRow
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.evaluate import evaluate
from ghdask.risk.measures import value_at_risk

# Where a total must be simulated, this leaves its VaR uncertain by about 0.5%.
_WEIGHTED_DRAWS = 2**15
FAMILIES = (AUTO, "gh", "lognormal", "gpd", "weibull", "burr")
FEWEST_YEARS_LEFT = 3
# A cell, and a loss's place among its amounts.
Loss = tuple[str, int]


@dataclass(frozen=True)
class Change:
    """This one changes nothing. A change is only a description: the workers make the changed record."""

    name: str = UNCHANGED

    def record(self, record: Record) -> Record:
        return record

    def specification(self, specification: ModelSpecification) -> ModelSpecification:
        return specification

    def added_back(self, record: Record, changed: Calibration) -> Mapping[str, float]:
        """By cell, the amount of a draw that the changed model no longer describes."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Without(Change):
    losses: Sequence[Loss]

    def record(self, record: Record) -> Record:
        masks = {cell: np.ones(x.size, bool) for cell, x in record.amounts.items()}
        for cell, place in self.losses:
            masks[cell][place] = False
        return record.kept(masks)


@dataclass(frozen=True, kw_only=True)
class Doubled(Change):
    loss: Loss

    def record(self, record: Record) -> Record:
        cell, place = self.loss
        return record.with_amount(cell, place, 2 * record.amounts[cell][place])


@dataclass(frozen=True, kw_only=True)
class HigherThreshold(Change):
    threshold: float
    # The fits to the whole record, which alone say what lies under the higher threshold.
    fitted: Mapping[str, FittedCell]

    def record(self, record: Record) -> Record:
        """A loss that is censored under the threshold may lie above it. Its share of those stay, without an amount."""
        raised = record.from_threshold(self.threshold)
        unknown = dict(raised.unknown)
        for name in record.schemes.keys() & self.fitted.keys():
            amounts = record.amounts[name]
            is_hidden = (amounts >= record.schemes[name].limits) & (amounts < self.threshold)
            law = self.fitted[name].fit.distribution
            chances = law.sf(self.threshold) / law.sf(amounts[is_hidden])
            stays = np.diff(np.cumsum(chances).round(), prepend=0) > 0
            if stays.any():
                earlier = unknown.get(name, np.empty(0, np.int64))
                unknown[name] = np.append(earlier, record.periods_of(name)[is_hidden][stays])
        return replace(raised, unknown=unknown)

    def added_back(self, record: Record, changed: Calibration) -> Mapping[str, float]:
        """Small losses add up to nearly the same in every draw, so their mean stands for them."""
        amounts = {}
        for name, refitted in changed.fitted.items():
            fallen_away = float(record.amounts[name][record.amounts[name] < self.threshold].sum())
            # A grossed-up cell models the losses below its threshold itself.
            if fallen_away and not refitted.specification.gross_up:
                cell = self.fitted[name]
                observed = ObservedCell(name, cell.as_fitted(), record, refitted.trend.slope, cell.is_truncated)
                amounts[name] = fallen_away / self._periods_shown(observed) * changed.model.periods
        return amounts

    def _periods_shown(self, cell: ObservedCell) -> float:
        """How many of next year's periods the record's small losses stand for.

        Beside its length and exposure, that allows for those it misses: under their own thresholds, beyond their
        limits, or without an amount.
        """
        periods = float(cell.coverage @ cell.factors) * (1 - cell.unknown_share)
        recorded = cell.severity_in(WHOLE_RECORD)
        if recorded is cell.severity:
            return periods
        just_below = math.nextafter(self.threshold, 0)
        return periods * recorded.partial_moment(1, 0, just_below) / cell.severity.partial_moment(1, 0, just_below)


@dataclass(frozen=True, kw_only=True)
class EarlierEnd(Change):
    periods: int

    def record(self, record: Record) -> Record:
        return record.first(self.periods)


@dataclass(frozen=True, kw_only=True)
class OtherFamily(Change):
    family: str

    def _cell_specification(self, own: CellFit) -> CellFit:
        """Estimators and options belong to their family, so each other family is fitted by likelihood."""
        approach = own.approach
        if self.family == AUTO or approach == "empirical":
            approach = "truncated"
        return own.model_copy(
            update={
                "severity": self.family,
                "estimator": "mle",
                "approach": approach,
                "options": {},
                "candidates": None,
            }
        )

    def specification(self, specification: ModelSpecification) -> ModelSpecification:
        cell_specifications = {
            cell: self._cell_specification(own) for cell, own in specification.cell_specifications.items()
        }
        for cell, cell_specification in cell_specifications.items():
            with about(f"cell {cell!r}"):
                check_specification(cell_specification)
        return replace(specification, cell_specifications=cell_specifications)


def _of_the_largest(record: Record, cells: Sequence[str]) -> list[Change]:
    candidates = [(cell, int(place)) for cell in cells for place in record.amounts[cell].argsort(kind="stable")[-3:]]
    largest = sorted(candidates, key=lambda loss: -record.amounts[loss[0]][loss[1]])[:3]
    changes: list[Change] = [
        Without(f"without-largest-{count}", losses=largest[:count]) for count in range(1, len(largest) + 1)
    ]
    if largest:
        changes.append(Doubled("largest-doubled", loss=largest[0]))
    return changes


def _higher_thresholds(record: Record, fitted: Mapping[str, FittedCell]) -> list[Change]:
    known = record.threshold
    if isinstance(known, int | float) and known > 0:
        return [HigherThreshold(f"threshold-x{factor}", threshold=factor * known, fitted=fitted) for factor in (2, 5)]
    losses = np.concatenate([record.amounts[cell] for cell in fitted])
    if not losses.size:
        return []
    return [
        HigherThreshold(f"threshold-p{percent}", threshold=float(np.percentile(losses, percent)), fitted=fitted)
        for percent in (25, 50)
    ]


def _earlier_ends(record: Record) -> list[Change]:
    if record.periods is None:
        return []
    changes: list[Change] = []
    for years in (1, 2, 3):
        periods = record.coverage.size - years * record.periods_a_year
        if periods >= FEWEST_YEARS_LEFT * record.periods_a_year:
            changes.append(EarlierEnd(f"end-{years}y-earlier", periods=periods))
    return changes


def _own_family(cell: FittedCell) -> str:
    return AUTO if cell.specification.severity == AUTO else cell.fit.family


def _other_families(fitted: Mapping[str, FittedCell]) -> list[Change]:
    """A family that only some cells have is still a change for the others."""
    own = {_own_family(cell) for cell in fitted.values()}
    return [OtherFamily(f"family-{family}", family=family) for family in FAMILIES if own != {family}]


def changes_to_try(record: Record, fitted: Mapping[str, FittedCell]) -> list[Change]:
    """The first changes nothing. A declared cell's losses move no figure, so they are never the largest."""
    return [
        Change(),
        *_of_the_largest(record, list(fitted)),
        *_higher_thresholds(record, fitted),
        *_earlier_ends(record),
        *_other_families(fitted),
    ]


class Sensitivity(Analysis):
    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return job.sensitivity

    def __init__(self, basis: Basis) -> None:
        original = basis.calibration
        if original.record is None:
            raise InputError("sensitivity: there are no losses to change; add a [data] table, or remove the key")
        if not original.fitted:
            raise InputError("sensitivity: every cell is declared, so no figure rests on the losses; remove the key")
        self.specification = original.specification
        self.record = original.record
        self.external = original.external
        self.changes = changes_to_try(original.record, original.fitted)
        self.levels = sorted(basis.job.levels)
        self._places = list(itertools.product(self.specification.dependence, [*self.specification.names, TOTAL]))

    def work(self, accuracy: Accuracy) -> Replications:
        """A replication for each change."""
        quantities = [label(*place, level) for place in self._places for level in self.levels]
        return Replications(quantities, partial(self._replicate, accuracy))

    def _replicate(self, accuracy: Accuracy, number: int) -> dict[str, float]:
        change = self.changes[number]
        changed = Calibration.of(change.specification(self.specification), change.record(self.record), self.external)
        added = dict(change.added_back(self.record, changed))
        added[TOTAL] = math.fsum(changed.model.cells[cell].weight * amount for cell, amount in added.items())
        evaluation = evaluate(changed.model, accuracy)
        values = {}
        for dependence, cell in self._places:
            var = value_at_risk(evaluation.loss(dependence, cell), self.levels)
            for level, figure in zip(self.levels, var, strict=True):
                values[label(dependence, cell, level)] = figure.estimate + added.get(cell, 0.0)
        return values

    def batches(self, basis: Basis) -> list[Batch]:
        # Every change has the same seed, so that the noise of a simulation largely cancels in a ratio.
        accuracy = Accuracy(
            self.levels, tolerance=REFIT, draws=_WEIGHTED_DRAWS, seed=basis.job.seed, one_weighted_sample=True
        )
        names = [change.name for change in self.changes]
        trials = refit_trials(self.work, len(names), basis.calibration.model, accuracy)
        return [batch_of_cases(basis, "sensitivity", self.work(accuracy), names, trials)]

    def _notes_on_the_changes(self) -> list[Note]:
        notes = []
        raised = [change for change in self.changes if isinstance(change, HigherThreshold)]
        if raised:
            listed = " and ".join(f"{change.threshold:g} ({change.name})" for change in raised)
            text = (
                f"sensitivity.csv raises the threshold to {listed}. To compare like with like, the mean sum over a "
                "draw of the losses that fall away is added back to each VaR, except in a grossed-up cell"
            )
            notes.append(info("small-losses-added-back", text))
        if not any(isinstance(change, EarlierEnd) for change in self.changes):
            text = f"sensitivity.csv tries no earlier end, which needs dates and {FEWEST_YEARS_LEFT + 1} years or more"
            notes.append(info("no-earlier-end", text))
        return notes

    def _large_move_notes(self, rows: Sequence[SensitivityRow]) -> list[Note]:
        """Another family is another model, which may well fit badly, so only changes of the data count."""
        of_the_data = {change.name for change in self.changes if not isinstance(change, OtherFamily)}
        top = self.levels[-1]
        moves: dict[str, list[str]] = {}
        for row in rows:
            is_watched = row.change in of_the_data and row.cell == TOTAL and row.level == top
            if is_watched and (row.ratio > LARGE_MOVE or row.ratio < 1 / LARGE_MOVE):
                moves.setdefault(row.dependence, []).append(f"{row.change} (times {row.ratio:.3g})")
        notes = []
        for dependence, listed in moves.items():
            text = (
                f"the total's VaR at level {top} moves by more than a factor of {LARGE_MOVE} under "
                f"{', '.join(listed)}; check the losses concerned, and report the range of sensitivity.csv with it"
            )
            notes.append(warning("sensitive-to-data", text, effect=LARGE_MOVE - 1).on(dependence=dependence))
        return notes

    def add_tables(self, run: FilledRun) -> None:
        found = outcomes(run.stores["sensitivity"])
        unchanged = found[0].values
        rows = []
        for change, outcome in zip(self.changes, found, strict=True):
            if outcome.failure is not None:
                text = f"{change.name} is blank in sensitivity.csv, as it could not be fitted: {outcome.failure}"
                run.outputs.notes.append(info("change-not-fitted", text))
            for (dependence, cell), level in itertools.product(self._places, self.levels):
                quantity = label(dependence, cell, level)
                var = outcome.values[quantity]
                # A rare cell's VaR can be zero.
                ratio = var / unchanged[quantity] if unchanged[quantity] else math.nan
                rows.append(SensitivityRow(change.name, cell, dependence, level, var, ratio))
        run.outputs.add(rows)
        run.outputs.notes += self._notes_on_the_changes() + self._large_move_notes(rows)
