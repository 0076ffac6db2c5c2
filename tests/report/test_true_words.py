"""Words that must stay true after a report at other levels, and of the counts' family."""

import numpy as np
import pytest

import ghdask
from ghdask.notes import chance_text
from ghdask.report.capital_charts import bootstrap_histogram
from ghdask.results import notes_of
from tests.support import command, details, run_job
from tests.synthetic import data_table, monthly_losses

DATA = data_table(monthly_losses())


def test_a_report_at_other_levels_and_back(tmp_path):
    fit = {"severity": "lognormal", "tests": 0}
    run_job(tmp_path, data=DATA, fit=fit, method="fft", levels=[0.99], bootstrap={"replications": 4}, sensitivity=True)
    before = notes_of(ghdask.open_run(tmp_path))

    shown = " ".join(command("report", tmp_path, "--levels", "0.995").stdout.split())
    assert "The bootstrap ran at other levels" in shown and "[bootstrap]" not in shown
    texts = [note.text for note in notes_of(ghdask.open_run(tmp_path)) if note.code.endswith("at-other-levels")]
    assert [text.split(";")[0] for text in texts] == [
        f"{table}.csv keeps the levels that it ran with (0.99)" for table in ("bootstrap", "sensitivity")
    ]

    assert command("report", tmp_path, "--levels", "0.99").returncode == 0
    assert set(notes_of(ghdask.open_run(tmp_path))) == set(before)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_the_test_of_dispersion_is_shown_only_against_the_poisson(tmp_path, family):
    run = run_job(tmp_path, data=DATA, fit={"severity": "lognormal", "frequency": family, "tests": 0}, method="fft")
    assert set(run.table("fit").query("part == 'frequency'").family) == {family}
    assert ("dispersion p" in details(run)) == (family == "poisson")


def test_no_chance_is_called_zero():
    assert [chance_text(p) for p in (-0.0, 0.0, 0.0123)] == ["p < 1e-15", "p < 1e-15", "p = 0.01"]


@pytest.mark.parametrize("amount", [0.0, 0.3, 4e17])
def test_refits_that_differ_only_by_rounding_can_be_drawn(amount):
    chart = bootstrap_histogram("VaR", np.array([amount, amount * (1 + 3e-16), amount]), amount)
    assert len(chart.marks) == 2
