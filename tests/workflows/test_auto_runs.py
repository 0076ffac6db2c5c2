"""Whole runs under `auto`, the warnings on cell-by-cell fits, and the study that compares them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import optimize, stats

import ghdask
from ghdask.analyses.bootstrap.intervals import ladder, predictive_var
from ghdask.engine.clusters.supply import local_cluster
from tests.support import ROOT, command, compound, pipeline_data, poisson, row, run_job
from tests.synthetic import data_table, monthly_losses

BANK = {
    "file": ROOT / "jobs" / "synthetic_losses.csv",
    "amount": "Synthetic loss",
    "date": "Date",
    "cell": "Event type",
    "threshold": 10_000,
}


def codes(run):
    return run.table("notes").set_index("code")


@pytest.mark.long
def test_a_run_writes_laws_that_run_again_and_the_same_bits_on_any_workers(tmp_path):
    losses = pd.DataFrame({"cell": [*"aaab"] * 60 + ["thin"], "x": np.random.default_rng(0).lognormal(9, 1.5, 241)})
    data = {"file": losses, "amount": "x", "cell": "cell", "years": 5}
    job = {"data": data, "fit": {"severity": "auto", "tests": 9}, "bootstrap": {"replications": 16}}
    job |= {"levels": [0.999], "method": "fft"}
    run = run_job(tmp_path / "threads", **job)
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        run_job(tmp_path / "workers", client, **job)
    for table in ("risk.csv", "bootstrap.csv", "pooling.csv", "goodness.csv"):
        assert (tmp_path / "threads" / table).read_bytes() == (tmp_path / "workers" / table).read_bytes()
    pooling = run.table("pooling").set_index("cell")
    assert pooling[["lognormal", "weibull", "gpd", "burr", "gh"]].sum(axis=1).tolist() == pytest.approx([1] * 3)
    assert pooling.far_loss["a"] == ghdask.law(run.manifest["model"]["cells"]["a"]["severity"]).isf(1e-5)
    total = run.table("bootstrap").query("cell == 'total'").set_index("measure")
    assert total.low["var"] < total.estimate["var"] < total.high["var"]
    assert total["mean"]["var"] / 2 < total.estimate["predictive_var"] < total.high["var"]
    assert "predictive VaR" in (tmp_path / "threads" / "report.html").read_text()
    settings = ["--set", "method=fft", "--set", "levels=[0.999]"]
    assert command("run", tmp_path / "threads" / "model.toml", "--out", tmp_path / "again", *settings).returncode == 0
    assert ghdask.open_run(tmp_path / "again").risk["var"].tolist() == run.risk["var"].tolist()


def test_capital_is_the_geometric_mean_of_that_of_the_posterior_draws(tmp_path):
    # With cells this thin, each one's average tail would give little more than half as much.
    losses = pd.DataFrame({"cell": np.repeat(np.arange(12), 15), "x": np.random.default_rng(1).lognormal(9, 1.5, 180)})
    data = {"file": losses, "amount": "x", "cell": "cell", "years": 5}
    job = {"fit": {"severity": "auto", "tests": 0}, "method": "fft", "levels": [0.999]}
    run = run_job(tmp_path, data=data, bootstrap={"replications": 100}, **job)
    replications = xr.open_zarr(tmp_path / "bootstrap.zarr", consolidated=False).value
    logs = np.log(replications.sel(quantity="var|independent|total|0.999").values)
    assert np.log(row(run, "total", 0.999)["var"]) == pytest.approx(logs.mean(), abs=3 * stats.sem(logs))


def test_the_pull_on_a_thin_cell_among_heavier_ones_is_upwards(tmp_path):
    cells = {"thin": (0.5, 8)} | dict.fromkeys("abcd", (2, 200))
    losses = pd.concat(
        pd.DataFrame({"cell": cell, "x": stats.lognorm(sigma, scale=1e4).ppf((np.arange(count) + 0.5) / count)})
        for cell, (sigma, count) in cells.items()
    )
    data = {"file": losses, "amount": "x", "cell": "cell", "years": 5}
    run = run_job(tmp_path, data=data, fit={"severity": "auto", "tests": 0}, method="fft", levels=[0.99])
    thin = run.table("pooling").set_index("cell").loc["thin"]
    assert thin.pull > 1
    fitted = ghdask.law(run.manifest["model"]["cells"]["thin"]["severity"])
    assert thin.pull == pytest.approx(fitted.isf(1e-5) / thin.far_loss_alone)


def test_the_predictive_var_is_the_quantile_of_the_averaged_cdf():
    laws, levels = [stats.lognorm(sigma) for sigma in np.linspace(1, 2, 30)], ladder([0.999])
    expected = optimize.brentq(lambda x: np.mean([law.sf(x) for law in laws]) - 1e-3, 1, 1e4)
    assert predictive_var(0.999, levels, np.array([law.ppf(levels) for law in laws])) == pytest.approx(
        expected, rel=0.02
    )


def test_cell_by_cell_fits_name_the_cell_that_the_total_rests_on(tmp_path, data):
    job = {"data": pipeline_data(data), "method": "fft", "levels": [0.999]}
    run = run_job(tmp_path / "gh", fit={"tests": 0}, **job)
    note = codes(run).loc["rests-on-one-cell"]
    assert note.cell == run.risk.query("cell != 'total'").set_index("cell")["var"].idxmax() and '"auto"' in note.text
    pooled = run_job(tmp_path / "auto", fit={"severity": "auto", "tests": 0}, **job)
    # The worst year cost 1.07 billion, and the mean year 0.33.
    total = row(pooled, "total", 0.999)
    assert 2e9 < total["var"] < 3e10 and total["mean"] == pytest.approx(3.3e8, rel=0.3)
    assert "rests-on-one-cell" not in codes(pooled).index


def test_refits_that_lie_to_one_side_are_told_and_sound_ones_are_not(tmp_path):
    # No cell is overfitted in the record, but in nearly every refit one of the twenty is.
    typical = stats.lognorm(2).ppf((np.arange(15) + 0.5) / 15)
    losses = pd.DataFrame({"cell": np.repeat(np.arange(20), 15), "x": np.tile(typical, 20)})
    job = {"fit": {"severity": "lognormal", "tests": 0}, "method": "fft", "levels": [0.999]}
    data = {"file": losses, "amount": "x", "years": 10}
    many = run_job(
        tmp_path / "many", data=data | {"cell": "cell"}, bootstrap={"replications": 12, "kind": "parametric"}, **job
    )
    assert "above the estimate" in codes(many).loc["refits-one-sided"].text
    one = run_job(tmp_path / "one", data=data, bootstrap={"replications": 12}, **job)
    assert not {"refits-one-sided", "rests-on-one-cell"} & set(codes(one).index)


def test_the_fit_command_shows_auto_last(tmp_path):
    options = ["--amount", BANK["amount"], "--cell", BANK["cell"], "--threshold", 10_000, "--tests", 0]
    result = command("fit", BANK["file"], *options, "--out", tmp_path)
    families = ghdask.open_run(tmp_path).table("comparison").groupby("cell").family
    assert set(families.last()) == {"auto"} and set(families.size()) == {8} and "Each family's weight" in result.stdout


@pytest.mark.long
def test_the_study_measures_an_error_that_theory_gives(tmp_path):
    # The total of some 2,000 exponential losses is near its mean, whose estimate has a relative variance of 2 / n.
    truth = ghdask.Job(cells={"a": compound(poisson(200), {"family": "exponential", "scale": 5})})
    fits = {"true family": {"severity": "exponential", "replications": 40}}
    study = {"kind": "estimation", "file": truth, "years": 40, "replications": 80, "fits": fits}
    (found,) = run_job(tmp_path, study=study, levels=[0.9]).table("study").to_dict("records")
    spread = np.sqrt(2 / 8000)
    assert found["truth"] == pytest.approx(1000 + 1.2816 * 100, rel=0.005)
    assert found["error"] == pytest.approx(spread, rel=0.25) and found["median"] == pytest.approx(1, abs=0.01)
    assert found["breach_rate"] == pytest.approx(0.1, rel=0.15)
    assert found["coverage"] > 0.8 and np.log(found["width"]) == pytest.approx(2 * 1.96 * spread, rel=0.25)


def test_auto_is_nearer_the_truth_than_cell_by_cell_fits(tmp_path):
    study = {"kind": "estimation", "file": ROOT / "jobs" / "banks" / "spliced_10.toml", "replications": 12}
    error = run_job(tmp_path, study=study, levels=[0.999]).table("study").set_index("fit").error
    assert error["auto"] < 0.7 * error["gh"]


def with_an_empty_cell(cells):
    """Every loss of "flood" lies under the threshold."""
    losses = monthly_losses(months=36).query("cell in @cells")
    small = pd.DataFrame({"date": ["2010-03-15", "2011-07-15"], "cell": "flood", "loss": [20.0, 70.0]})
    return losses, data_table(pd.concat([losses, small])) | {"threshold": 100}


@pytest.mark.parametrize("model", ["compound", "totals"])
def test_a_cell_with_no_loss_adds_nothing_and_has_no_test_of_fit(tmp_path, model):
    losses, data = with_an_empty_cell(["fraud"])
    run = run_job(
        tmp_path, data=data, fit={"severity": "auto", "model": model, "tests": 9}, method="fft", levels=[0.99]
    )
    assert codes(run).cell["no-losses"] == "flood"
    flood, fraud, total = (row(run, cell, 0.99) for cell in ("flood", "fraud", "total"))
    assert (flood["mean"], flood["var"], flood["es"]) == (0, 0, 0)
    assert (total["mean"], total["var"]) == pytest.approx((fraud["mean"], fraud["var"]))
    assert total["var"] > losses.loss.sum() / 3
    assert run.table("goodness").set_index("cell").ks_p.isna().to_dict() == {"flood": True, "fraud": False}


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_a_fitted_copula_and_its_refits_leave_out_a_cell_with_no_loss(tmp_path, kind):
    losses, data = with_an_empty_cell(["fraud", "damage"])
    job = {"dependence": {"fitted": {"family": "gaussian"}}, "levels": [0.99], "draws": 8192}
    bootstrap = {"replications": 8, "kind": kind}
    run = run_job(tmp_path / "empty", data=data, fit={"severity": "auto", "tests": 0}, bootstrap=bootstrap, **job)
    assert {"no-losses", "empty-cells-apart"} <= set(codes(run).index)
    # A copula is fitted to ranks, so neither the severities nor the empty cell may move it.
    without = run_job(tmp_path / "without", data=data_table(losses), fit={"severity": "lognormal", "tests": 0}, **job)
    assert run.table("dependence").equals(without.table("dependence"))
    np.testing.assert_allclose(run.dataset.total, run.dataset.loss.sel(cell=["fraud", "damage"]).sum("cell"))
    refits = run.table("bootstrap").query("measure == 'var'").set_index("cell")
    assert run.manifest["bootstrap"]["failed"] == 0 and refits.high["flood"] == 0
    assert refits.low["total"] < row(run, "total", 0.99)["var"] < refits.high["total"]


def test_a_fitted_copula_with_one_cell_left_gives_that_cells_capital(tmp_path):
    _, data = with_an_empty_cell(["fraud"])
    dependence = {"fitted": {"family": "t"}}
    run = run_job(tmp_path, data=data, fit={"severity": "auto", "tests": 0}, dependence=dependence, method="fft")
    assert "no two cells" in codes(run).text["empty-cells-apart"]
    assert row(run, "total", 0.999)["var"] == pytest.approx(row(run, "fraud", 0.999)["var"])


def test_a_matrix_beside_a_fitted_df_loses_the_row_of_a_cell_with_no_loss(tmp_path):
    _, data = with_an_empty_cell(["fraud", "damage"])
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.5], [0.2, 0.5, 1]]
    dependence = {"fitted": {"family": "t", "cells": ["flood", "fraud", "damage"], "correlation": matrix}}
    run = run_job(tmp_path, data=data, fit={"severity": "auto", "tests": 0}, dependence=dependence, draws=4096)
    assert run.table("dependence").tau.tolist() == pytest.approx([2 / np.pi * np.arcsin(0.5)])


def test_an_unfinished_study_from_the_threshold_goes_on_without_the_key(tmp_path):
    study = {"kind": "estimation", "file": ROOT / "jobs" / "banks" / "mixture_8.toml", "years": 1, "replications": 2}
    fit = {"severity": "auto"}
    first = run_job(tmp_path, levels=[0.99], study=study | {"fits": {"auto": fit | {"tail_start": "threshold"}}})
    assert "tail_start" not in str(first.dataset.attrs)  # As a release without the key stored it.
    error = first.table("study").error[0]
    (tmp_path / "manifest.json").unlink()
    again = run_job(tmp_path, levels=[0.99], study=study | {"fits": {"auto": fit}})
    assert again.table("study").error[0] == error and "earlier-tail-start" in codes(again).index
