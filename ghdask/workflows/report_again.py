"""`ghdask report`: reduce a folder's draws again, perhaps at other levels."""

import math
from collections.abc import Sequence

from ghdask.analyses.risk_tables import add_risk_tables
from ghdask.analyses.verdict import add_level_verdict
from ghdask.engine.batch import damaged
from ghdask.engine.contents import MANIFEST
from ghdask.engine.folders import Folder
from ghdask.engine.pool import Pool
from ghdask.engine.run_state import RunState, claim_published
from ghdask.errors import InputError, RunError
from ghdask.notes import Note, warning
from ghdask.results import Run, manifest_of, notes_of
from ghdask.results.outputs import Outputs
from ghdask.results.rows import BootstrapRow, ScenarioRow, SensitivityRow, TailStartRow
from ghdask.results.run import published_files
from ghdask.risk.draws import StoredDraws
from ghdask.workflows.adoption import stored_evaluation
from ghdask.workflows.verify import altered_files
from ghdask.workflows.workflow import Present, publish

# These are drawn again, so damage to them is no obstacle.
_PAGES = (".html", ".png")
_LEVEL_CODES = ("bootstrap-at-other-levels", "table-at-other-levels")


def _require_whole(state: RunState, altered: dict[str, str], pool: Pool) -> None:
    problems = [problem for name, problem in altered.items() if not name.endswith(_PAGES)]
    for name, store in state.active().items():
        # Reducing reads, and so checks, every chunk of the draws.
        if name != "results":
            problems += damaged(store, pool)
    if problems:
        raise RunError(problems[0])


def _other_level_notes(outputs: Outputs, levels: Sequence[float]) -> list[Note]:
    """Refits need the losses, which a folder does not hold, so their tables keep the levels that they ran with."""
    at_every_level = (BootstrapRow, SensitivityRow)
    notes = []
    for kind in (*at_every_level, ScenarioRow, TailStartRow):
        rows: Sequence[BootstrapRow | SensitivityRow | ScenarioRow | TailStartRow] = outputs.rows(kind)
        held = sorted({row.level for row in rows if not math.isnan(row.level)})
        wanted = set(levels) if kind in at_every_level else {max(levels)}
        if held and not wanted.issubset(held):
            listed = ", ".join(map(str, held))
            text = f"{kind.table}.csv keeps the levels that it ran with ({listed}); run the job to change those"
            if kind is BootstrapRow:
                notes.append(warning("bootstrap-at-other-levels", text))
            else:
                notes.append(warning("table-at-other-levels", text))
    return notes


def _reduce_again(outputs: Outputs, state: RunState, levels: Sequence[float] | None, pool: Pool) -> None:
    manifest, stores = outputs.manifest, state.active()
    job = manifest.job
    levels = list(levels or job.levels)
    stale = set(manifest.level_notes)
    outputs.notes = [note for note in outputs.notes if str(note) not in stale and note.code not in _LEVEL_CODES]
    cell_notes = {
        cell: [note for note in outputs.notes if note.cell == cell and note.text in texts]
        for cell, texts in manifest.cell_notes.items()
    }
    for notes in cell_notes.values():
        notes.sort(key=lambda note: manifest.cell_notes[note.cell].index(note.text))
    new_job = job.model_copy(update={"levels": levels})
    evaluation = stored_evaluation(state.contents.identity, stores["results"], new_job, manifest.tilted_levels)
    add_risk_tables(outputs, evaluation, job.bounds, cell_notes, stores, StoredDraws(stores["results"], pool))
    add_level_verdict(outputs, evaluation.model)
    outputs.notes += _other_level_notes(outputs, levels)
    manifest.job = new_job


def report_again(folder: Folder, levels: Sequence[float] | None, pool: Pool, present: Present) -> Run:
    """Nothing is replaced unless every chunk is whole."""
    with claim_published(folder) as state:
        files = published_files(folder)
        run = Run(folder, files)
        pool.attach(folder)
        altered = altered_files(state, files)
        _require_whole(state, altered, pool)
        files = {name: content for name, content in files.items() if name != MANIFEST and name not in altered}
        outputs = Outputs(files, manifest_of(run), notes_of(run), manifest_of(run).timings)
        if "results" in state.active():
            _reduce_again(outputs, state, levels, pool)
        elif levels:
            raise InputError(f"{folder} holds no draws to reduce; change the levels in the job and run it")
        state.begin_new_tables()
        return publish(outputs, state, present)
