"""The tables of a model's own figures: risk.csv, its allocation, the net figures and prices, and the bounds."""

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from functools import partial

from ghdask.aggregation.prices import Prices
from ghdask.analyses.analysis import Analysis, Basis, FilledRun
from ghdask.analyses.validation.goodness import rejection_notes
from ghdask.engine.batch import Batch
from ghdask.engine.pool import in_threads
from ghdask.engine.store import Store
from ghdask.errors import InputError
from ghdask.fitting.calibration import cell_notes
from ghdask.interval import Interval, tail_share
from ghdask.job.schema import Fitting
from ghdask.mapping import step
from ghdask.model import Model
from ghdask.model.cover import in_inuring_order, on_cell, overlapping
from ghdask.names import TOTAL
from ghdask.notes import Note, Severity, info, texts, warning
from ghdask.results.outputs import Outputs
from ghdask.results.rows import (
    AllocationRow,
    BoundsRow,
    CoverRow,
    DiversificationRow,
    GoodnessRow,
    NetRow,
    PrecisionRow,
    RiskRow,
)
from ghdask.risk.bounds import var_bounds
from ghdask.risk.distribution import IMPORTANCE_SAMPLING, SIMULATION, LossDistribution, UnderInsuranceCap
from ghdask.risk.draws import StoredDraws
from ghdask.risk.evaluate import Evaluation
from ghdask.risk.measures import contributions, estimates, expected_shortfall, sample_shortfall, value_at_risk
from ghdask.risk.precision import relative_margin
from ghdask.risk.quantiles import thin_tail_notes
from ghdask.simulation.net_simulator import reordered_cells
from ghdask.simulation.settlement import REORDERED_DRAWS

_COARSE = 1e-3
# With fewer reordered draws than this beyond a level, their ranks no longer follow the copula closely.
_ENOUGH_RANKS = 30
# Beyond its grids a computed law rests on single losses, and states a far larger error than this.
_USABLE_ERROR = 0.01

# A dependence model, and a cell or the total.
Place = tuple[str, str]


def _mean_notes(mean: float, known: Sequence[Note]) -> list[Note]:
    if mean == math.inf and not any(note.code == "infinite-mean" for note in known):
        text = "the model's mean is infinite, so ES is infinite and capital at risk is undefined"
        return [warning("infinite-mean", text)]
    if mean == -math.inf:
        text = "negative losses make the model's mean minus infinity, so capital at risk is undefined"
        return [warning("mean-minus-infinity", text)]
    return []


def _grid_notes(var: Interval, level: float) -> list[Note]:
    if var.width > _COARSE * abs(var.estimate) > 0:
        text = f"the finest grid leaves more than {_COARSE:.1%} of error at level {level}; see the interval"
        return [warning("coarse-grid", text)]
    return []


def _cap_notes(loss: LossDistribution, levels: Sequence[float]) -> list[Note]:
    if not isinstance(loss, UnderInsuranceCap):
        return []
    capped = zip(*(estimates(measure(loss, levels)) for measure in (value_at_risk, expected_shortfall)), strict=True)
    uncapped = zip(
        *(estimates(measure(loss.net, levels)) for measure in (value_at_risk, expected_shortfall)), strict=True
    )
    binding = [
        f"at {level} they would be {var:.6g} and {es:.6g}"
        for level, (var, es), (capped_var, capped_es) in zip(levels, uncapped, capped, strict=True)
        if capped_var > var or capped_es > es
    ]
    if not binding:
        return []
    rule = f"insurance_cap holds net VaR and ES to at least {1 - loss.cap:.0%} of gross"
    return [info("insurance-capped", f"{rule}; without it, {', and '.join(binding)}")]


def _rows_of(
    kind: type[RiskRow], place: Place, loss: LossDistribution, levels: Sequence[float], known: Sequence[Note],
    checked: Sequence[Note],
) -> tuple[list[RiskRow], list[Note]]:  # fmt: skip
    """The rows, and the notes that they add to those `known` of the cell. `checked` are from the check of its draws."""
    dependence, cell = place
    mean = loss.mean()
    var = value_at_risk(loss, levels)
    es = expected_shortfall(loss, levels)
    es_sample = estimates(sample_shortfall(loss, levels))
    on_all_levels = [*checked, *loss.notes, *_cap_notes(loss, levels), *_mean_notes(mean, known)]
    rows, notes = [], []
    for i, (level, tail) in enumerate(zip(levels, loss.tails(levels), strict=True)):
        is_drawn = tail.method in (SIMULATION, IMPORTANCE_SAMPLING)
        own = on_all_levels + ([] if is_drawn else _grid_notes(var[i], level))
        thin = thin_tail_notes(tail.draws, level) if tail.method == SIMULATION else []
        notes += [note.on(cell=cell, dependence=dependence) for note in own] + thin
        row = kind(
            dependence=dependence,
            cell=cell,
            level=level,
            method=SIMULATION if is_drawn else tail.method,
            mean=mean,
            var=var[i],
            es=es[i],
            es_sample=es_sample[i],
            car=var[i].estimate - mean if math.isfinite(mean) else math.nan,
            note=texts([*known, *own, *thin]),
        )
        rows.append(row)
    return rows, notes


def _notes_of_checks(place: Place, checks: Sequence[Note]) -> list[Note]:
    dependence, cell = place
    own = [note for note in checks if note.dependence == dependence]
    if cell != TOTAL:
        return [note for note in own if note.cell == cell]
    # A cell whose draws are wrong spoils the total too.
    return [note.about(note.cell) for note in own if note.severity == Severity.ALARM]


def risk_rows(
    evaluation: Evaluation, cell_notes: Mapping[str, Sequence[Note]], checks: Sequence[Note], net: bool = False
) -> tuple[list[RiskRow], list[Note]]:
    """Of risk.csv or net.csv, with the notes that the figures add to those already known of the cells."""
    model = evaluation.model
    rows, notes = [], []
    for place in itertools.product(model.dependence, [*model.cells, TOTAL]):
        dependence, cell = place
        try:
            loss = evaluation.loss(dependence, cell, net)
        except InputError:
            if cell == TOTAL:
                raise
            continue  # Its draws were not kept, and no lattice stands in.
        known, checked = cell_notes.get(cell, []), _notes_of_checks(place, checks)
        own_rows, own_notes = _rows_of(
            NetRow if net else RiskRow, place, loss, evaluation.accuracy.levels, known, checked
        )
        rows += own_rows
        notes += own_notes
    return rows, notes


def allocation_rows(evaluation: Evaluation) -> list[AllocationRow]:
    levels = evaluation.accuracy.levels
    rows = []
    for dependence in evaluation.model.dependence:
        by_level = contributions(evaluation.loss(dependence), levels)
        for j, cell in enumerate(evaluation.model.cells):
            for level, by_cell in zip(levels, by_level, strict=True):
                if by_cell:
                    rows.append(AllocationRow(dependence, cell, level, *by_cell[j].es, *by_cell[j].var))
    return rows


def diversification_rows(model: Model, risk: Sequence[RiskRow]) -> list[DiversificationRow]:
    if len(model.cells) == 1:
        return []
    var = {(row.dependence, row.cell, row.level): row.var.estimate for row in risk}
    rows = []
    for total in (row for row in risk if row.cell == TOTAL):
        summed = 0.0
        for name, cell in model.cells.items():
            summed += cell.weight * var.get((total.dependence, name, total.level), math.nan)
        benefit = summed - total.var.estimate
        share = benefit / summed if summed else math.nan
        rows.append(DiversificationRow(total.dependence, total.level, summed, total.var.estimate, benefit, share))
    return rows


def _add_precision(outputs: Outputs, evaluation: Evaluation) -> list[Note]:
    asked, levels = evaluation.accuracy.precision or 0.0, evaluation.accuracy.levels
    rows, notes = [], []
    for (dependence, is_net), total in evaluation.precise_totals.items():
        basis = "net" if is_net else "gross"
        for level, tail in zip(levels, total.tails(levels), strict=True):
            reached = relative_margin(tail.quantile)
            rows.append(PrecisionRow(dependence, basis, level, tail.method, tail.draws, reached))
            if not reached <= asked:
                fact = f"the {basis} VaR at level {level} is sharp to {reached:.2%}, not {100 * asked:g}%"
                note = warning("precision-not-reached", f"{fact}, as {total.why_not_sharper(level, reached)}")
                notes.append(note.on(cell=TOTAL, dependence=dependence))
    outputs.add(rows)
    return notes


def cover_rows(prices: Prices) -> list[CoverRow]:
    return [
        CoverRow(
            cover=name,
            mean_recovery=price.mean_recovery.estimate,
            premium=price.premium,
            attachment_probability=price.attachment_probability,
            exhaustion_probability=price.exhaustion_probability,
            dependence=dependence,
            method=price.method,
            mean_recovery_low=price.mean_recovery.low,
            mean_recovery_high=price.mean_recovery.high,
        )
        for (dependence, name), price in prices.items()
    ]


def cover_notes(model: Model, levels: Sequence[float], is_simulated: bool) -> list[Note]:
    notes = []
    for cell in model.covered_cells():
        for peers in in_inuring_order(on_cell(model.covers, cell)):
            if names := overlapping(peers):
                text = (
                    f"the covers {', '.join(names)} can claim the same part of a loss, and then share it in "
                    "proportion; give one a later `stage` if it should see the loss net of the others"
                )
                notes.append(warning("covers-overlap", text).on(cell=cell))
    for dependence in model.dependence if is_simulated and len(model.cells) > 1 else ():
        if not reordered_cells(model, dependence):
            continue
        text = (
            f"covered cells are simulated loss by loss, and joined by rank reordering in each {REORDERED_DRAWS:,} draws"
        )
        notes.append(info("ranks-matched", text).on(dependence=dependence))
        if REORDERED_DRAWS * tail_share(max(levels)) < _ENOUGH_RANKS:
            text = f"at level {max(levels)} rank reordering follows the copula roughly, so the total may be a few % off"
            notes.append(warning("few-matched-ranks", text).on(dependence=dependence))
    return notes


def bounds_rows(evaluation: Evaluation) -> tuple[list[BoundsRow], list[Note]]:
    """A row for each level. One that cannot be computed is blank, and a note says why."""
    levels = evaluation.accuracy.levels
    names = [name for name, cell in evaluation.model.cells.items() if cell.weight]
    notes = []
    weighted_laws = []
    unserved: set[float] = set()
    for name, marginal in zip(names, evaluation.laws.marginals(names), strict=True):
        if marginal.law is None:
            text = (
                "the FFT cannot resolve this cell, so bounds.csv is blank; "
                "give the cell a weight of 0 for the bounds of the others"
            )
            notes.append(warning("no-bounds", text).on(cell=name))
            unserved.update(levels)
            continue
        weighted_laws.append((marginal.weight, marginal.law))
        for level in levels:
            if marginal.law.relative_error(float(marginal.law.ppf(level))) > _USABLE_ERROR:
                text = f"the FFT does not reach level {level}, so bounds.csv is blank there; use a lower level"
                notes.append(warning("no-bounds", text).on(cell=name))
                unserved.add(level)
    served = [level for level in levels if level not in unserved]
    bounds = in_threads("levels bounded", partial(var_bounds, weighted_laws), served)
    rows = {level: BoundsRow(level, *own) for level, own in zip(served, bounds, strict=True)}
    return [rows.get(level, BoundsRow(level, math.nan, math.nan, math.nan)) for level in levels], notes


def add_risk_tables(
    outputs: Outputs, evaluation: Evaluation, with_bounds: bool, cell_notes: Mapping[str, Sequence[Note]],
    stores: Mapping[str, Store], draws: StoredDraws,
) -> None:  # fmt: skip
    """A run ends in this, and so does a later report on its stores."""
    model, levels = evaluation.model, evaluation.accuracy.levels
    evaluation.require_served()
    began = time.perf_counter()
    evaluation.read(stores, draws)
    outputs.manifest.checks, checks = evaluation.sample.checks(levels) if evaluation.needs_draws else ([], [])
    prices, price_notes = evaluation.prices()
    notes = checks + price_notes + _add_precision(outputs, evaluation)
    risk, risk_notes = risk_rows(evaluation, cell_notes, checks)
    notes += risk_notes
    outputs.add(allocation_rows(evaluation))
    outputs.add(risk)
    outputs.add(diversification_rows(model, risk))
    if model.covers:
        net, net_notes = risk_rows(evaluation, {}, checks, net=True)
        outputs.add(net)
        outputs.add(cover_rows(prices))
        # An infinite net mean is an infinite gross one, which has its note.
        notes += [note for note in net_notes if note.code != "infinite-mean"]
        notes += cover_notes(model, levels, evaluation.needs_draws)
    outputs.timings["computing the cells' laws"] = time.perf_counter() - began - draws.seconds
    outputs.timings["reducing"] = draws.seconds
    if with_bounds:
        with outputs.timed("bounding"):
            bounds, bounds_notes = bounds_rows(evaluation)
        outputs.add(bounds)
        notes += bounds_notes
    outputs.notes += [note.on(cell=cell) for cell, own in cell_notes.items() for note in own]
    outputs.notes += notes
    outputs.manifest.cell_notes = {cell: [note.text for note in own] for cell, own in cell_notes.items()}
    outputs.manifest.level_notes = list(dict.fromkeys(map(str, notes)))


class RiskTables(Analysis):
    def __init__(self, basis: Basis) -> None:
        self._evaluation = basis.evaluation

    def batches(self, basis: Basis) -> list[Batch]:
        with step("proposals learnt"):
            return basis.evaluation.sample_batches(basis.identity)

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        return self._evaluation.further_sizes(stores)

    def add_tables(self, run: FilledRun) -> None:
        job = run.job
        if run.evaluation.accuracy.precision:
            run.outputs.manifest.tilted_levels = job.levels
        elif job.precision:
            run.outputs.notes.append(
                warning("idle-key", f"precision has no effect on {job.method}, which makes no draws")
            )
        notes = cell_notes(run.calibration)
        for row in run.outputs.rows(GoodnessRow):
            notes[row.cell] += rejection_notes(row.fit, (job.fit or Fitting()).tests)
        draws = StoredDraws(run.stores["results"], run.pool, run.summaries.get("results"))
        add_risk_tables(run.outputs, run.evaluation, job.bounds, notes, run.stores, draws)
