"""How often validation flags a sound model, a doubling of frequency, and one crisis year, on synthetic histories."""

from dataclasses import replace

import numpy as np

import ghdask
from benchmarks.harness import ROOT
from ghdask.analyses.studies.estimation import simulated_history
from ghdask.analyses.validation.against_record import validate
from ghdask.analyses.validation.remedies import Remedies
from ghdask.fitting.calibration import Calibration, calibrate, model_specification
from ghdask.job.schema import Data
from ghdask.job.toml import read_toml
from ghdask.results.csv_files import typed_rows
from ghdask.results.outputs import Outputs
from ghdask.results.rows import ValidationRow

REMEDIES = Remedies([], Data(file="", amount=""), "month")
MONTHS = np.arange(120)
# Each month's frequency over the usual one.
CHANGES = {
    "sound": np.ones(120),
    "doubling": 2 ** (MONTHS / 119),
    "crisis": np.where(MONTHS // 12 == 6, 2.0, 1.0),
}


def monthly_bank(cells, factor):
    """The first cells of the bundled 56, independent, with so many times their frequency."""
    declared = list(read_toml(ROOT / "jobs" / "bank_56_cells.toml")["cells"].items())[:cells]
    monthly = {
        name: cell | {"frequency": {"family": "poisson", "mean": factor * cell["frequency"]["mean"] / 12}}
        for name, cell in declared
    }
    return calibrate(ghdask.Job(cells=monthly, periods=12)).model


def history(model, factors, random):
    """A history at the highest frequency, thinned to each month's own."""
    record = simulated_history(model, 10, 0, random)
    kept = {name: random.random(when.size) < factors[when] / factors.max() for name, when in record.periods.items()}
    amounts = {name: losses[kept[name]] for name, losses in record.amounts.items()}
    return replace(record, amounts=amounts, periods={name: when[kept[name]] for name, when in record.periods.items()})


def flags(cells, change, histories, severity="auto"):
    """Each history's rows that did not pass."""
    model = monthly_bank(cells, CHANGES[change].max())
    for number in range(histories):
        record = history(model, CHANGES[change], np.random.default_rng([cells, number]))
        outputs = Outputs()
        fitted = Calibration.of(model_specification(ghdask.Job(fit={"severity": severity}), record), record)
        validate(outputs, fitted.observed_model(record), 0, 1, lambda _: REMEDIES)
        yield [row for row in typed_rows(ValidationRow, outputs.files["validation.csv"]) if row.verdict != "pass"]


def rates(cells, change, histories):
    """The share of histories with any flag, and with an alarm."""
    flagged = list(flags(cells, change, histories))
    alarms = [any(row.verdict == "alarm" for row in rows) for rows in flagged]
    return np.mean([bool(rows) for rows in flagged]), np.mean(alarms)
