"""Cells with no, one or two losses, and cells that closed long ago."""

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.analyses.bootstrap.refits import refit
from ghdask.fitting.calibration import calibrate, cell_notes, general_notes
from ghdask.results import notes_of
from tests.support import run_job
from tests.synthetic import data_table, monthly_losses

BUSY = monthly_losses(72)
THIN = [
    ("2011-03-15", "none", 10.0),
    ("2012-05-15", "one", 3e5),
    ("2012-05-15", "twin", 2e5),
    ("2010-02-15", "two", 1e5),
    ("2014-09-15", "two", 9e5),
]
LOSSES = pd.concat([BUSY, pd.DataFrame(THIN, columns=BUSY.columns)])
DATA = data_table(LOSSES) | {"threshold": 1e4, "period": "quarter"}


def calibrated(data=DATA, **keys):
    return calibrate(ghdask.Job(data=data, **keys))


def codes(calibration):
    found = {(cell, note.code) for cell, notes in cell_notes(calibration).items() for note in notes}
    return found | {(note.dependence, note.code) for note in general_notes(calibration)}


def test_under_a_named_family_thin_cells_borrow_and_the_others_keep_their_fits():
    named = calibrated(fit={"severity": "lognormal", "gross_up": True})
    auto = calibrated(fit={"severity": "auto"}).model.cells
    alone = calibrated(DATA | {"file": BUSY}, fit={"severity": "lognormal", "gross_up": True}).model.cells
    for name, cell in named.model.cells.items():
        assert cell.spec() == (alone if name in alone else auto)[name].spec()
    assert [named.model.cells[name].frequency.mean * 24 for name in ("none", "one", "two")] == pytest.approx([0, 1, 2])
    assert {("none", "no-losses"), ("one", "thin-cell"), ("two", "thin-cell")} <= codes(named)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
@pytest.mark.parametrize("severity, family", [("auto", "t"), ("lognormal", "gaussian"), ("weibull", "gumbel")])
def test_no_replication_fails_under_a_copula_a_trend_and_blends(tmp_path, severity, family, kind):
    run = run_job(
        tmp_path,
        data=DATA,
        fit={"severity": severity, "trend": True, "frequency": "negbin", "tests": 0},
        dependence={"d": {"family": family}},
        scenarios={name: {"cell": name, "amounts": {5: 2e6, 50: 9e6}} for name in ("none", "two")},
        bootstrap={"replications": 6, "draws": 4096, "kind": kind, "max_failures": 0},
        draws=8192,
        levels=[0.99],
    )
    assert {"no-losses", "scenario-adds-losses"} <= {note.code for note in notes_of(run)}


def test_thin_cells_that_move_as_one_are_left_apart():
    calibration = calibrated(fit={"severity": "auto"}, dependence={"t": {"family": "t"}})
    assert calibration.model.dependence["t"].names == ["damage", "fraud"]
    assert ("t", "thin-cells-apart") in codes(calibration)


@pytest.mark.parametrize("cell", ["none", "one"])
def test_a_blend_into_a_thin_cell_meets_the_experts_return_periods(cell):
    model = calibrated(fit={"severity": "auto"}, scenarios={"s": {"cell": cell, "amounts": {4: 1e6, 40: 5e6}}}).model
    blended = model.cells[cell]
    assert 4 * blended.frequency.mean * blended.severity.sf([1e6, 5e6]) == pytest.approx([1 / 4, 1 / 40])


def with_closed_line(months):
    line = monthly_losses(months, seed=3).assign(cell="closed")
    return DATA | {"file": pd.concat([BUSY, line]), "period": "year"}


def test_a_resample_does_not_bring_a_closed_line_back_to_life():
    calibration = calibrated(with_closed_line(14), fit={"severity": "lognormal", "trend": True})
    assert ("closed", "closed-cell") in codes(calibration) and ("fraud", "closed-cell") not in codes(calibration)
    refits = [refit(calibration, "nonparametric", 1, number) for number in range(30)]
    kept = [one for one in refits if one.fitted["closed"].fit is calibration.fitted["closed"].fit]
    assert kept and max(one.model.cells["closed"].frequency.mean for one in refits) < 1


def test_a_line_whose_losses_lie_in_one_year_takes_the_records_trend():
    calibration = calibrated(with_closed_line(12), fit={"severity": "lognormal", "trend": True})
    assert {("closed", "shared-trend"), ("closed", "closed-cell")} <= codes(calibration)


@pytest.mark.parametrize("severity", ["auto", "lognormal"])
def test_external_losses_serve_an_empty_cell_and_may_be_thin_themselves(severity):
    outside = pd.DataFrame({"cell": ["none"] * 40 + ["fraud"] * 2, "loss": np.geomspace(2e4, 1e7, 42)})
    external = {"file": outside, "amount": "loss", "cell": "cell", "threshold": 1e4}
    calibration = calibrated(DATA | {"external": external}, fit={"severity": severity})
    assert calibration.fitted["none"].external_weight == 1
    assert (("fraud", "external-unused") in codes(calibration)) == (severity != "auto")
    weights = {refit(calibration, "nonparametric", 1, number).fitted["fraud"].external_weight for number in range(20)}
    assert 0 in weights


def test_a_copula_with_nothing_left_to_join_needs_no_test(tmp_path):
    data = DATA | {"file": LOSSES[LOSSES.cell.isin(["fraud", "none"])]}
    fit = {"severity": "lognormal", "tests": 0, "copula_tests": 5}
    run = run_job(tmp_path, data=data, fit=fit, dependence={"g": {"family": "gaussian"}}, draws=4096)
    assert "copula_tests" not in run.tables and "empty-cells-apart" in {note.code for note in notes_of(run)}


def test_a_trend_does_not_carry_an_experts_losses_back_into_the_record(tmp_path):
    fit = {"severity": "lognormal", "trend": True, "tests": 0}
    scenarios = {"s": {"cell": "closed", "amounts": {5: 2e7, 50: 9e7}}}
    run = run_job(tmp_path, data=with_closed_line(14), fit=fit, scenarios=scenarios, method="fft")
    mean = run.table("validation").query("cell == 'closed' and check == 'mean'").iloc[0]
    assert mean.model == pytest.approx(mean.observed, rel=0.2)


def test_a_line_that_opened_late_is_told():
    late = BUSY[(BUSY.cell == "fraud") | (BUSY.date > "2015")]
    assert ("damage", "new-cell") in codes(calibrated(DATA | {"file": late}, fit={"severity": "lognormal"}))
