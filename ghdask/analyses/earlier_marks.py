"""The fingerprints that releases up to 8ff12a4 gave their stores of refits, so that those stores are still taken up.

They were made from a list of keys. No fingerprint here may change, and no new store is marked by it.
"""

from typing import Any

from ghdask.analyses.analysis import Basis
from ghdask.engine.run_state import file_digest
from ghdask.engine.store import Layout
from ghdask.fitting.calibration import Calibration
from ghdask.fitting.copulas import dependence_identity
from ghdask.job.job_file import plain
from ghdask.job.schema import CellFit, Job
from ghdask.records.record import Record

# The keys of [fit] that a mark holds even at their defaults.
_FIRST_FIT_KEYS = (
    "model", "frequency", "severity", "estimator", "approach",
    "options", "gross_up", "totals_threshold", "external_weight", "weight",
)  # fmt: skip
_LISTED_KEYS = ("inflation", "exposure", "threshold_column", "limit", "scenarios", "insurance_cap")


def _listed_keys(job: Job) -> list[Any]:
    keys = plain(job) | (plain(job.data) or {})
    return [[key, keys[key]] for key in _LISTED_KEYS if key in keys]


def cell_identity(settings: CellFit) -> dict[str, Any]:
    later_keys = settings.model_dump(exclude_defaults=True, exclude={"tail_start"})
    return {key: getattr(settings, key) for key in _FIRST_FIT_KEYS} | later_keys


def _specifications(basis: Basis) -> list[Any]:
    cells = [cell_identity(one) for one in basis.calibration.specification.cell_specifications.values()]
    return [cells, dependence_identity(basis.job)]


def earlier_bootstrap_mark(basis: Basis, layout: Layout, is_weighted: bool) -> str:
    refitting = plain([*_specifications(basis), *_listed_keys(basis.job)])
    if is_weighted:
        refitting.append("tilted")
    return basis.mark(layout.settings, layout.labels["quantity"][1:], refitting)


def _was_wrong(store: str, calibration: Calibration, record: Record) -> bool:
    """Whether those releases saw the record, or the model, otherwise than `observe` does."""
    if record.schemes:
        return True
    if store == "sensitivity":  # What it added back left out the events without an amount.
        return not record.unknown.keys().isdisjoint(calibration.fitted)
    is_blended = any(scenario.cell in calibration.fitted for scenario in calibration.specification.scenarios.values())
    is_grossed_up = any(cell.specification.gross_up for cell in calibration.fitted.values())
    return is_blended or (is_grossed_up and record.threshold == "unknown")


def earlier_mark_of_cases(basis: Basis, layout: Layout) -> str | None:
    """Of a backtest, or of the changes that sensitivity.csv tries. None where that work must be made again."""
    record = basis.calibration.record
    assert record is not None
    if _was_wrong(layout.name, basis.calibration, record):
        return None
    starts = {cell.specification.tail_start for cell in basis.calibration.fitted.values()}
    if layout.name == "sensitivity" and starts != {"threshold"}:  # Their `auto` had no other start.
        return None
    dates = [file_digest(periods.tobytes()) for periods in (record.periods or {}).values()]
    refitting = plain([*_specifications(basis), dates, record.coverage, record.threshold])
    return basis.mark(layout.labels["quantity"][1:], layout.settings["cases"], refitting, _listed_keys(basis.job))
