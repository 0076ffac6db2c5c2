"""When a folder's model is this job's own, although this machine fits and tabulates it to other last bits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ghdask.aggregation.atoms import atoms_of
from ghdask.engine.plan import Holding
from ghdask.engine.portability import TOLERANCES, KeptTables, gap_to, is_from_here
from ghdask.engine.run_state import fingerprint
from ghdask.engine.store import Store
from ghdask.errors import InputError, RunError, about
from ghdask.fitting.calibration import Calibration
from ghdask.job.job_file import as_given, plain
from ghdask.job.schema import Job
from ghdask.model import Model
from ghdask.notes import Note, info, warning
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.evaluate import Evaluation, evaluate

_MACHINES_OWN = ("model", "quantile tables")
# Stored folders are known by these two lists, in this order.
_IDLE_KEYS = ("file", "tests", "copula_tests")
_MODEL_KEYS = ("cells", "shocks", "dependence", "covers", "scenarios", "periods", "sampling", "data", "fit")
# How far a refit may be from the stored model: where the folder shows that the job is the same, and where it does not.
_SAME_JOB_GAP, _UNKNOWN_JOB_GAP = 1e-3, 1e-5


def _portable(identity: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in identity.items() if key not in _MACHINES_OWN}


def _without_idle_keys(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    # Folders from before that key were all fitted from the threshold.
    kept = [key for key in sorted(table) if key not in _IDLE_KEYS and (key, table[key]) != ("tail_start", "threshold")]
    return {key: _without_idle_keys(table[key]) for key in kept}


def model_source(job: Job, identity: Mapping[str, Any]) -> str:
    """A mark of what the model is made from. The loss files count by their digests, which the identity has."""
    keys = as_given(job)
    bearing = [_without_idle_keys(keys.get(key)) if key in ("data", "fit") else keys.get(key) for key in _MODEL_KEYS]
    return fingerprint(_portable(identity), [part or None for part in bearing])


def _model_gap(stored: Any, own: Any) -> float:
    """The largest difference between two models' numbers, relative for those above 1. Infinite if the forms differ."""
    if isinstance(stored, dict) and isinstance(own, dict):
        return _model_gap(list(stored.items()), list(own.items()))
    if isinstance(stored, list | tuple) and isinstance(own, list | tuple):
        return max(map(_model_gap, stored, own), default=0.0) if len(stored) == len(own) else math.inf
    if stored == own:
        return 0.0
    if isinstance(stored, int | float) and isinstance(own, int | float):
        return abs(stored - own) / max(abs(stored), abs(own), 1.0)
    return math.inf


def stored_evaluation(
    identity: Mapping[str, Any], draws: Store, job: Job, sampled_levels: Sequence[float] = ()
) -> Evaluation:
    """Of the model that a folder's draws came from, with the run's own tables where the folder has them."""
    if fingerprint(identity) != draws.layout.fingerprint:
        raise RunError(f"the model in {draws.folder}/run.json is not the one that the draws came from")
    with about("the stored model"):
        accuracy = replace(
            Accuracy.of_run(job), method=identity["method"], seed=identity["seed"], sampled_levels=sampled_levels
        )
        evaluation = evaluate(Model.of_run(identity["model"], job), accuracy)
        if kept := KeptTables.read(draws):
            kept.put_into(evaluation)
    return evaluation


def _makes_the_same_draws(evaluation: Evaluation, draws: Store) -> bool:
    """Tried on the start of the first whole block, if other code or another machine made that."""
    task = next((task for task in sorted(draws.receipted()) if draws.damage(task) is None), None)
    if task is None or is_from_here(draws, task):
        return True
    start, stop = draws.layout.span(task)
    simulation = evaluation.simulation
    values, _ = simulation(start, min(stop, start + simulation.series(keep_cells=False).grain))
    return gap_to(draws, task, values) <= TOLERANCES["draw"]


def require_same_draws(evaluation: Evaluation, held: Holding) -> None:
    draws = held.store("results")
    if draws and not _makes_the_same_draws(evaluation, draws):
        raise InputError(
            f"the draws in {held.folder} are not those that this code makes from the same model and seed; "
            "run `ghdask verify` on it, and choose another --out"
        )


def _declared_parts(model: Mapping[str, Any], calibration: Calibration) -> list[Any]:
    specification = calibration.specification
    cells = [cell for name, cell in model["cells"].items() if name not in calibration.fitted]
    copulas = [
        copula for name, copula in model["dependence"].items() if name not in specification.copula_specifications
    ]
    return [cells, copulas, model["shocks"], model.get("covers")]


def kept_evaluation(
    held: Holding, identity: Mapping[str, Any], job: Job, calibration: Calibration
) -> Evaluation | None:
    """Of the folder's model, with its tables, if they are this job's."""
    stored, own = held.contents.identity, plain(identity)
    layout = held.contents.stores.get("results")
    if layout is None or _portable(stored) != _portable(own) or layout.fingerprint != fingerprint(stored):
        return None
    draws = Store(held.folder, layout)
    gap = _model_gap(stored["model"], own["model"])
    if kept := KeptTables.read(draws):
        is_same = gap == 0 or (gap <= _SAME_JOB_GAP and kept.source == model_source(job, identity))
    elif gap <= _UNKNOWN_JOB_GAP:
        is_same = _declared_parts(stored["model"], calibration) == _declared_parts(own["model"], calibration)
    else:
        is_same = False
    if not is_same:
        return None
    try:
        evaluation = stored_evaluation(stored, draws, job)
    except InputError:  # A law made in Python is stored only as a few quantiles, which do not show it to be the same.
        return None
    return evaluation if _makes_the_same_draws(evaluation, draws) else None


def kept_model_notes(stored: Mapping[str, Any], identity: Mapping[str, Any]) -> list[Note]:
    gap = _model_gap(stored["model"], plain(identity["model"]))
    # Less than this shows in no figure.
    if gap < 1e-6:
        return []
    text = (
        f"the draws use the model that this folder already had; a fit here, as in fit.csv, differs from it by {gap:.0e}"
    )
    return [info("model-kept", text)]


def smeared_atom_notes(held: Holding, own: Evaluation) -> list[Note]:
    """For a folder whose tables are kept in place of those of `own`. Releases up to 8ff12a4 smeared a total's atoms."""
    draws = held.store("results")
    if not (draws and own.needs_draws and any(map(atoms_of, own.laws.compounds.values()))):
        return []
    if _makes_the_same_draws(own, draws):
        return []
    text = (
        "this folder's draws come from tables that may smear the atoms of caps and fixed amounts, so contributions to "
        "a VaR on such an atom can be wrong; run the job into another --out"
    )
    return [warning("earlier-atoms", text)]
