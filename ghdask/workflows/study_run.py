"""A study's replications as a batch, reduced to its tables."""

from collections.abc import Sequence
from functools import partial

from ghdask.analyses.studies import STUDIES
from ghdask.analyses.studies.study import Study
from ghdask.engine.batch import Trial
from ghdask.engine.pool import Pool
from ghdask.engine.replications import Replicated, Replications, label
from ghdask.engine.run_state import RunState, fingerprint
from ghdask.errors import InputError, about, unknown
from ghdask.job.job_file import plain
from ghdask.job.schema import MAX_FAILURES, Job, validated
from ghdask.mapping import step
from ghdask.sampling import SAMPLER_VERSION
from ghdask.workflows.workflow import Workflow


def _study_of(job: Job) -> Study:
    assert job.study is not None
    if unused := sorted(job.model_fields_set - {"study", "seed", "levels", "title"}):
        raise InputError(
            f"{', '.join(unused)}: a study takes only title, seed, levels and its [study] table; remove the rest"
        )
    kind = str(job.study.get("kind"))
    with about("study"):
        if kind not in STUDIES:
            raise unknown("kind", kind, STUDIES)
        return validated(STUDIES[kind], job.study)


def _labelled(study: Study, seed: int, levels: Sequence[float], number: int) -> dict[str, float]:
    return {label(*key): value for key, value in study.replicate(seed, number, levels).items()}


class StudyRun(Workflow):
    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job
        self.study = study = _study_of(job)
        # One small replication checks the settings, and names what is stored.
        with about("study"), step("trial replications"):
            self.keys = study.keys(job.seed, job.levels)
        self.attributes = {"seed": job.seed, "study": study.settings()}
        self.identity = {"kind": "study", **self.attributes, "sampler version": SAMPLER_VERSION}
        work = Replications([label(*key) for key in self.keys], partial(_labelled, study, job.seed, job.levels))
        mark = fingerprint(self.identity, job.levels if study.stores_levels else None)
        miniature, scale = study.miniature()
        trial = Trial(partial(miniature.replicate, job.seed, 0, job.levels), scale * study.replications, scale)
        self.batches.append(work.batch(work.layout("study", study.replications, study.chunk, mark), [trial]))
        self.outputs.manifest.job = job.model_copy(update={"study": plain(study)})
        self.outputs.manifest.inputs = study.inputs()

    def from_threshold(self) -> Workflow | None:
        assert self.job.study is not None
        changed = self.study.keys_from_threshold()
        return StudyRun(self.job.model_copy(update={"study": self.job.study | changed})) if changed else None

    def conclude(self, state: RunState, pool: Pool) -> None:
        job, outputs = self.job, self.outputs
        replicated = Replicated.read(state.active()["study"], MAX_FAILURES)
        values = {key: replicated.values[label(*key)] for key in self.keys}
        with step("studies tabulated"):
            tables = self.study.tables(values, job.seed, job.levels)
        for name, rows in tables.items():
            outputs.add_as(name, rows)
        outputs.notes += replicated.notes + self.study.notes(tables)
        outputs.manifest.headline = "study"
        outputs.manifest.question = self.study.question
        outputs.manifest.findings = self.study.findings(tables)
        outputs.manifest.plots = self.study.plots(job.levels)
