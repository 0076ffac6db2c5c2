"""Experts' scenarios, as cells of their own and blended into others."""

import math

import numpy as np
import pytest
from scipy import stats

import ghdask
from ghdask.fitting.calibration import calibrate
from ghdask.job.job_file import load_job
from ghdask.model import Model
from tests.support import ROOT, compound, lognormal, poisson, row, run_job

CYBER = {"frequency": 2, "amounts": {"10": 5, "100": 40}}
RETAIL = {"retail": compound(poisson(20), lognormal(0, 1))}


def model_of(**keys):
    return calibrate(ghdask.Job(**keys)).model


def test_two_amounts_give_the_computed_law_and_var(tmp_path):
    law = model_of(scenarios={"cyber": CYBER}).cells["cyber"].severity
    assert (law.mu, law.sigma) == pytest.approx((-2.064532, 2.233615), abs=1e-6)
    exact = run_job(tmp_path / "fft", scenarios={"cyber": CYBER}, method="fft")
    assert row(exact, "total", 0.999)["var"] == pytest.approx(200.4, abs=0.07)
    simulated = run_job(tmp_path / "simulation", scenarios={"cyber": CYBER}, periods=12)
    total = row(simulated, "total", 0.999)
    assert total["var_low"] < 200.4 < total["var_high"]
    for run in (exact, simulated):
        table = run.table("scenarios")
        np.testing.assert_allclose(table.model_years, [10, 100])
        assert (table.var_without == 0).all()
        assert (table.var_with == row(run, "total", 0.999)["var"]).all()


@pytest.mark.parametrize("family", ["lognormal", "weibull", "gamma", "loglogistic", "pareto", "lomax", "gpd"])
def test_each_family_meets_two_amounts(family):
    law = model_of(scenarios={"cyber": CYBER | {"family": family}}).cells["cyber"].severity
    np.testing.assert_allclose(law.sf([5, 40]), [1 / 20, 1 / 200], rtol=1e-7)


def test_more_amounts_are_fitted_by_least_squares_on_logs(tmp_path):
    amounts = {2.5: 1, 10: 20, 100: 25}
    scenarios = {"cyber": {"frequency": 2, "amounts": {"2": {"5": 1}, "10": 20, "100": 25}}}
    sigma, mu = np.polyfit(stats.norm.isf([1 / (2 * years) for years in amounts]), np.log(list(amounts.values())), 1)
    run = run_job(tmp_path, scenarios=scenarios, method="fft")
    law = stats.lognorm(sigma, scale=np.exp(mu))
    np.testing.assert_allclose(run.table("scenarios").model_years, 1 / (2 * law.sf(list(amounts.values()))), rtol=1e-6)
    assert run.table("notes").code.tolist() == ["scenario-missed"]


def test_blending_rescales_the_law_between_the_amounts(tmp_path):
    scenarios = {"expert": {"cell": "Retail", "amounts": {"7": 20, "20": 40, "100": 90}}}
    model = model_of(cells=RETAIL, scenarios=scenarios)
    law = Model.from_spec(model.spec_of_draws()).cells["retail"].severity
    old = stats.lognorm(1)
    np.testing.assert_allclose(law.sf([20, 40, 90]), [1 / 140, 1 / 400, 1 / 2000])
    assert law.cdf(3) == pytest.approx((1 - 1 / 140) * old.cdf(3) / old.cdf(20))
    assert law.sf(30) == pytest.approx(
        1 / 400 + (1 / 140 - 1 / 400) * (old.sf(30) - old.sf(40)) / (old.sf(20) - old.sf(40))
    )
    assert law.sf(500) == pytest.approx(old.sf(500) / old.sf(90) / 2000)

    run = run_job(tmp_path / "with", cells=RETAIL, scenarios=scenarios, draws=100_000)
    without = run_job(tmp_path / "without", cells=RETAIL, draws=100_000)
    table = run.table("scenarios")
    np.testing.assert_allclose(table.model_years, 1 / (20 * old.sf([20, 40, 90])))
    assert table.var_without[0] == row(without, "total", 0.999)["var"] < table.var_with[0]
    assert run.table("notes").code.tolist() == ["scenario-disagrees"]


def test_an_expert_who_agrees_with_the_cell_changes_nothing():
    amounts = {str(years): stats.lognorm(1).isf(1 / (20 * years)) for years in (10, 100)}
    law = model_of(cells=RETAIL, scenarios={"expert": {"cell": "retail", "amounts": amounts}}).cells["retail"].severity
    np.testing.assert_allclose(law.ratios, 1)


@pytest.mark.parametrize("method", ["simulation", "fft"])
def test_capital_without_a_scenario_is_that_of_the_job_without_it(method, tmp_path):
    job = {"cells": RETAIL, "draws": 100_000, "method": method}
    both = run_job(tmp_path / "both", **job, scenarios={"cyber": CYBER, "flood": CYBER | {"frequency": 0.5}})
    one = run_job(tmp_path / "one", **job, scenarios={"cyber": CYBER})
    flood = both.table("scenarios").query("scenario == 'flood'")
    np.testing.assert_allclose(flood.var_without, row(one, "total", 0.999)["var"], rtol=1e-9)


@pytest.mark.parametrize(
    ("joining", "apart"),
    [
        ({"family": "gaussian", "correlation": 0.3}, []),
        ({"family": "gaussian", "correlation": [[1, 0.3], [0.3, 1]]}, ["cyber"]),
        ({"family": "gaussian", "correlation": np.eye(3).tolist()}, []),
        ({"family": "clayton", "theta": 1, "cells": ["retail", "legal"]}, ["cyber"]),
        ({"family": "vine", "edges": [{"pair": ["retail", "legal"], "family": "joe", "parameters": [2]}]}, ["cyber"]),
    ],
)
def test_a_copula_joins_a_scenario_only_if_it_speaks_of_it(joining, apart):
    model = model_of(
        cells=RETAIL | {"legal": RETAIL["retail"]}, scenarios={"cyber": CYBER}, dependence={"one": joining}
    )
    assert model.dependence["one"].apart == apart


def test_the_insured_bank_runs_with_its_bootstrap_and_its_model_runs_again(tmp_path):
    job = load_job(ROOT / "jobs" / "bank_insured.toml")
    keys = job.model_dump(exclude_unset=True) | {"draws": 60_000, "bootstrap": {"replications": 2, "draws": 20_000}}
    keys["fit"]["tests"] = 0
    run = run_job(tmp_path / "out", **keys)
    assert run.manifest["model"]["cells"]["cyber"]["frequency"]["mean"] == pytest.approx(2 / 12)
    assert not {"declared-for-a-period"} & set(run.table("notes").code)
    assert "alarm" not in set(run.table("notes").severity)
    assert "net_var" in set(run.table("bootstrap").measure)
    assert (
        Model.from_spec(run.manifest["model"]).spec_of_draws()
        == calibrate(load_job(tmp_path / "out" / "model.toml")).model.spec_of_draws()
    )


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"frequency": 2, "amounts": {"10": 5, "100": 4}}, "a rarer loss must be larger"),
        ({"frequency": 0.1, "amounts": {"10": 5, "100": 40}}, "no amount is exceeded as often as once in 10 years"),
        ({"frequency": 2, "amounts": {"10": 5}}, "one amount does not fix a law"),
        ({"amounts": {"10": 5, "100": 40}}, "give frequency"),
        (CYBER | {"amounts": {"10": 5, "100": 6}, "family": "lomax"}, "too close together for any lomax law"),
        (CYBER | {"amounts": {"10": 5, "11": 1e9}}, "too far apart"),
        (CYBER | {"amounts": {"ten": 5}}, "not a number of years"),
        (CYBER | {"amounts": {"10": -5, "100": 4}}, "must be greater than 0"),
        (CYBER | {"family": "normal"}, "unknown family"),
        ({"cell": "other", "amounts": {"10": 5}}, "unknown cell 'other'"),
        ({"cell": "capped", "amounts": {"10": 500}}, "no losses above 500"),
        ({"cell": "total only", "amounts": {"10": 5}}, "no single losses"),
    ],
)
def test_amounts_that_no_law_can_meet_are_refused_with_the_cause(scenario, message):
    cells = {"capped": compound(poisson(5), lognormal() | {"cap": 100}), "total only": {"loss": lognormal()}}
    with pytest.raises(ghdask.InputError, match=f"scenarios.x: .*{message}"):
        model_of(cells=cells, scenarios={"x": scenario})


@pytest.mark.parametrize(
    "light, twin",
    [
        ({"family": "weibull", "shape": 0.8, "scale": 30}, stats.weibull_min(0.8, scale=30)),
        ({"family": "gamma", "shape": 2, "scale": 40}, stats.gamma(2, scale=40)),
        ({"family": "exponential", "scale": 50}, stats.expon(scale=50)),
        ({"family": "lognormal", "mu": 3, "sigma": 0.6}, stats.lognorm(0.6, scale=math.exp(3))),
    ],
)
def test_a_blend_far_beyond_a_light_tail(tmp_path, light, twin):
    scenario = {"cell": "a", "amounts": {20: 2000, 100: 9000}}
    run = run_job(
        tmp_path,
        cells={"a": compound(poisson(3), light)},
        scenarios={"s": scenario},
        levels=[0.97, 0.995],
        method="fft",
    )
    # Each loss picks its stretch by the expert's chances, and then follows the light law within it.
    random = np.random.default_rng(1)
    counts = random.poisson(3, 400_000)
    stretch = random.choice(3, counts.sum(), p=[1 - 1 / 60, 1 / 60 - 1 / 300, 1 / 300])
    edges = twin.sf([0, 2000, 9000, np.inf])
    amounts = twin.isf(random.uniform(edges[stretch + 1], edges[stretch]))
    years = np.bincount(np.repeat(np.arange(counts.size), counts), amounts, counts.size)
    for level in (0.97, 0.995):
        beyond = np.mean(years > row(run, "total", level)["var"])
        assert beyond == pytest.approx(1 - level, abs=4 * math.sqrt((1 - level) / years.size))


def test_a_splice_far_beyond_its_body():
    body, tail = {"family": "weibull", "shape": 1.2, "scale": 10}, {"family": "pareto", "alpha": 2, "minimum": 300}
    law = ghdask.law({"family": "spliced", "body": body, "tail": tail, "at": 300, "tail_probability": 0.02})
    total = ghdask.compound({"family": "fixed", "n": 2}, law)
    assert total.cdf(250) == pytest.approx(0.98**2, rel=1e-4)
