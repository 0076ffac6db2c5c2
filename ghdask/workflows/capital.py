"""A capital run: calibrate the model, evaluate it, and let each analysis fill its batches and make its tables."""

from collections.abc import Mapping
from dataclasses import replace

from ghdask.analyses.analysis import Analysis, Basis, FilledRun
from ghdask.analyses.basel import BaselTable
from ghdask.analyses.bootstrap.bootstrap import ModelBootstrap
from ghdask.analyses.bootstrap.doubts import Doubts
from ghdask.analyses.model_tables import ModelTables
from ghdask.analyses.risk_tables import RiskTables
from ghdask.analyses.tail_starts import TailStarts
from ghdask.analyses.validation.against_record import Validation
from ghdask.analyses.validation.backtest import Backtest
from ghdask.analyses.validation.copula_tests import CopulaTests
from ghdask.analyses.validation.goodness import Goodness
from ghdask.analyses.validation.scenarios import Scenarios
from ghdask.analyses.validation.sensitivity import Sensitivity
from ghdask.analyses.validation.tail_counts import TailCounts
from ghdask.analyses.verdict import Verdict
from ghdask.engine.batch import Batch, Work, no_work
from ghdask.engine.folders.folder import Folder
from ghdask.engine.plan import holdings_of
from ghdask.engine.pool import Pool
from ghdask.engine.portability import digest_of
from ghdask.engine.run_state import RunState, fingerprint
from ghdask.engine.store import Store
from ghdask.fitting.calibration import calibrate, cell_notes, general_notes
from ghdask.job.job_file import plain
from ghdask.job.schema import Fitting, Job
from ghdask.notes import Note
from ghdask.numerics import tables_of
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.draws import DrawSeries
from ghdask.risk.evaluate import evaluate
from ghdask.risk.quantiles import thin_tail_notes
from ghdask.sampling import SAMPLER_VERSION
from ghdask.workflows.adoption import (
    kept_evaluation,
    kept_model_notes,
    model_source,
    require_same_draws,
    smeared_atom_notes,
)
from ghdask.workflows.workflow import Workflow

# In the order of their tables. A new analysis is one file, and one line here.
ANALYSES: list[type[Analysis]] = [
    ModelTables,
    Goodness,
    RiskTables,
    TailStarts,
    Scenarios,
    Validation,
    TailCounts,
    BaselTable,
    CopulaTests,
    Backtest,
    Sensitivity,
    ModelBootstrap,
    Doubts,
    Verdict,
]


class Capital(Workflow):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job
        self.calibration = calibrate(job)
        self.evaluation = evaluate(self.calibration.model, Accuracy.of_run(job))
        self.evaluation.require_served()
        self.identity = {
            "kind": "capital",
            "input files": {name: loaded.summary.sha256 for name, loaded in self.calibration.inputs.items()},
            "seed": job.seed,
            "model": self.calibration.model.spec_of_draws(),
            "method": job.method,
            "store": job.store,
            "sampler version": SAMPLER_VERSION,
            "quantile tables": digest_of(tables_of(self.evaluation)) if self.evaluation.needs_draws else "",
        }
        self._plan()

    def _draws(self) -> Batch:
        """A method without draws still has the store, which then holds only the model."""
        evaluation, accuracy = self.evaluation, self.evaluation.accuracy
        series = DrawSeries.gross(evaluation.model, list(evaluation.model.dependence), accuracy.keep_cells)
        work: Work = no_work
        if evaluation.needs_draws:
            series, work = evaluation.simulation.series(accuracy.keep_cells), evaluation.simulation
        layout = series.layout("results", accuracy.plain_draws, self.job.chunk, fingerprint(self.identity))
        batch = series.batch(replace(layout, open_ended=bool(accuracy.precision)), work, accuracy.levels)
        if self.job.chunk:
            batch = replace(batch, grain=None)
        return replace(batch, compiled=evaluation, source=model_source(self.job, self.identity))

    def _plan(self) -> None:
        self.attributes = {"seed": self.job.seed, "model": self.identity["model"]}
        self.basis = Basis(self.job, self.calibration, self.evaluation, self.identity)
        self.analyses = [kind(self.basis) for kind in ANALYSES if kind.is_asked_for(self.job)]
        self.batches = [self._draws()]
        for analysis in self.analyses:
            self.batches += analysis.batches(self.basis)

    def adopt(self, root: Folder) -> None:
        """Another machine fits and tabulates to other last bits, so the folder's own model stands."""
        for held in holdings_of(root):
            stored = held.contents.identity
            if stored == plain(self.identity):
                require_same_draws(self.evaluation, held)
                break
            if evaluation := kept_evaluation(held, self.identity, self.job, self.calibration):
                self.outputs.notes += kept_model_notes(stored, self.identity) + smeared_atom_notes(
                    held, self.evaluation
                )
                self.evaluation, self.identity = evaluation, stored
                self._plan()
                break
        super().adopt(root)

    def from_threshold(self) -> Workflow | None:
        settings = self.job.fit or Fitting()
        if settings.gives_tail_start or not (settings.uses_auto or self.job.sensitivity):
            return None
        return Capital(self.job.model_copy(update={"fit": settings.model_copy(update={"tail_start": "threshold"})}))

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        return {name: size for analysis in self.analyses for name, size in analysis.further_sizes(stores).items()}

    def early_notes(self) -> list[Note]:
        notes = general_notes(self.calibration)
        for cell, own in cell_notes(self.calibration).items():
            notes += [note.on(cell=cell) for note in own]
        if self.evaluation.needs_draws and not self.job.precision:
            for level in self.job.levels:
                notes += thin_tail_notes(self.job.draws, level)
        return notes

    def conclude(self, state: RunState, pool: Pool) -> None:
        self.outputs.manifest.job = self.job
        self.outputs.manifest.model = self.identity["model"]
        run = FilledRun(
            self.job,
            self.calibration,
            self.evaluation,
            self.identity,
            state.active(),
            self.summaries,
            pool,
            self.outputs,
        )
        for analysis in self.analyses:
            analysis.add_tables(run)
