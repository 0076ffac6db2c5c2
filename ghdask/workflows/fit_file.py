"""`ghdask fit`: compare laws on a loss file, and bootstrap the best of each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ghdask.analyses.family_ranking import FamilyRanking, SeverityBootstrap
from ghdask.analyses.validation.goodness import FitTests, add_comparison
from ghdask.engine.pool import Pool
from ghdask.engine.run_state import RunState, fingerprint
from ghdask.errors import InputError
from ghdask.fitting.auto.fit import AUTO
from ghdask.fitting.fit import CANDIDATES
from ghdask.fitting.specification import FitSpecification
from ghdask.job.job_file import plain
from ghdask.job.schema import Bootstrap, CellFit, LossFile, validated
from ghdask.records.loss_file import load_losses
from ghdask.results.rows import ParameterRow
from ghdask.workflows.workflow import Workflow


@dataclass(frozen=True)
class FitRequest:
    source: LossFile
    families: Sequence[str]
    estimator: str
    approach: str
    options: dict[str, object]
    levels: list[float]
    tests: int
    seed: int
    bootstrap: Bootstrap | None
    predict: tuple[float, float] | None

    @property
    def _estimator_options(self) -> dict[str, object]:
        return {key: value for key, value in self.options.items() if key != "tail_start"}

    def specifications(self) -> list[FitSpecification]:
        compares_likelihoods = self.estimator == "mle" and self.approach != "empirical"
        families = self.families or (CANDIDATES if compares_likelihoods else ["gh"])
        threshold = self.source.threshold
        return [
            FitSpecification(family, self.estimator, threshold, self.approach, self._estimator_options)
            for family in families
            if family != AUTO
        ]

    def auto_settings(self) -> CellFit | None:
        """None if `auto` is not among the families."""
        is_plain = (self.estimator, self.approach, self._estimator_options) == ("mle", "truncated", {})
        if AUTO in self.families and not is_plain:
            raise InputError(
                "auto chooses how to fit, so it takes no --estimator, --approach or --option but tail_start"
            )
        if AUTO in self.families or (is_plain and not self.families):
            return validated(CellFit, {"severity": AUTO, "tail_start": self.options.get("tail_start", AUTO)})
        if "tail_start" in self.options:
            raise InputError("tail_start is an option of auto alone; add --family auto, or remove it")
        return None


class FitFile(Workflow):
    def __init__(self, request: FitRequest) -> None:
        super().__init__()
        self.request = request
        loaded = load_losses(request.source, need_span=False)
        specifications = request.specifications()
        self.comparison = FamilyRanking.of(loaded.record, specifications, request.auto_settings())
        best = self.comparison.best
        self.attributes = {"seed": request.seed, "fits": plain({cell: fit.params for cell, fit in best.items()})}
        self.identity = {
            "kind": "fit",
            "input file": loaded.summary.sha256,
            "recipe": repr(specifications),
            **self.attributes,
        }
        self.outputs.notes += loaded.notes + self.comparison.refusals
        self.outputs.manifest.fit_request = plain(vars(request))
        self.outputs.manifest.inputs = {"data": loaded.summary}
        self.outputs.manifest.headline = "comparison"
        self.bootstrap = self._plan_bootstrap(request.bootstrap) if request.bootstrap else None
        self.tests = FitTests.of(self.comparison.rankings, request.tests, request.seed)
        self.batches += self.tests.batches(self.identity)

    def from_threshold(self) -> Workflow | None:
        request = self.request
        if "tail_start" in request.options or not request.auto_settings():
            return None
        return FitFile(replace(request, options=request.options | {"tail_start": "threshold"}))

    def _plan_bootstrap(self, settings: Bootstrap) -> SeverityBootstrap:
        bootstrap = SeverityBootstrap(self.comparison.best, settings, self.request.levels, self.request.seed)
        work = bootstrap.work
        mark = fingerprint(self.identity, settings.kind, work.quantities)
        layout = work.layout("bootstrap", settings.replications, 50, mark, {"kind": settings.kind})
        self.batches.append(work.batch(layout))
        return bootstrap

    def conclude(self, state: RunState, pool: Pool) -> None:
        request, outputs = self.request, self.outputs
        add_comparison(outputs, self.comparison, request.levels, self.tests, state.active())
        outputs.add(self.comparison.parameter_rows(), always=ParameterRow)
        outputs.add(self.comparison.pooling_rows())
        if request.predict:
            outputs.add(self.comparison.prediction_rows(*request.predict, request.seed))
        if self.bootstrap:
            self.bootstrap.add_table(outputs, state.active()["bootstrap"])
