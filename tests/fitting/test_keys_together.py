"""Keys that each work alone, and must not refuse each other."""

import numpy as np
import pytest

import ghdask
from ghdask.fitting.calibration import calibrate
from ghdask.results import notes_of
from tests.support import run_job
from tests.synthetic import data_table, monthly_losses

LOSSES = monthly_losses(96)
FIT = {"severity": "lognormal", "tests": 0}


@pytest.mark.parametrize("limit", [None, 4e5])
def test_a_cap_is_held_against_the_losses_as_they_were_recorded(tmp_path, limit):
    losses = LOSSES.assign(loss=np.minimum(LOSSES.loss, 4e5))
    data = data_table(losses) | {"inflation": 0.02, "limit": limit}
    run = run_job(tmp_path, data=data, fit=FIT | {"cap": 4e5}, method="fft")
    codes = {note.code for note in notes_of(run)}
    assert "restated-above-cap" in codes and "record-refutes-model" not in codes
    assert run.manifest["model"]["cells"]["fraud"]["severity"]["cap"] == 4e5
    with pytest.raises(ghdask.InputError, match="cap is 390000, yet a loss of 400000 is recorded"):
        calibrate(ghdask.Job(data=data, fit=FIT | {"cap": 3.9e5}))


@pytest.mark.parametrize("keys", [{"gross_up": True}, {"model": "totals"}])
def test_external_losses_of_one_cell_leave_another_as_it_was(keys):
    data = data_table(LOSSES) | {"threshold": 5e4}
    external = {"file": monthly_losses(seed=2).query("cell == 'fraud'"), "amount": "loss", "cell": "cell"}
    fit = FIT | {"cells": {"damage": keys}}
    alone = calibrate(ghdask.Job(data=data, fit=fit)).model
    mixed = calibrate(ghdask.Job(data=data | {"external": external}, fit=fit)).model
    assert mixed.cells["damage"].spec() == alone.cells["damage"].spec()
    assert mixed.cells["fraud"].severity.family == "mixture"
