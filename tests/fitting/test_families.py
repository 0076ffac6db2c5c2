"""What every registered family owes to a fit, a splice and `best`. All losses are synthetic."""

import numpy as np
import pytest
from scipy import optimize, stats

import ghdask
from ghdask.analyses.earlier_marks import cell_identity
from ghdask.distributions import PARAMETRIC
from ghdask.fitting.calibration import cell_specifications
from ghdask.fitting.cells import CellPosteriors, fit_cell
from ghdask.fitting.fit import CANDIDATES
from ghdask.fitting.goodness import Statistics, p_values
from ghdask.fitting.tails import BODIES, TAILS
from ghdask.job.schema import CellFit, Fitting
from ghdask.records.record import Record
from tests.support import run_job


def evenly(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


def codes(fit):
    return [note.code for note in fit.coded_notes]


LOSSES = evenly(stats.burr12(2, 1.2, scale=3), 500)
RECORDED = LOSSES[LOSSES >= 1]
RECORD = Record({"a": RECORDED}, None, np.ones(10), 1.0)


@pytest.mark.parametrize("family", PARAMETRIC)
def test_only_a_law_that_goes_below_the_threshold_is_grossed_up_or_predicts(family):
    fit = ghdask.fit(RECORDED, family, threshold=1)
    settings = CellFit(severity=family, gross_up=True)
    if fit.ground_up.cdf(1) > 0:
        cell = fit_cell("a", RECORD, None, settings, None, CellPosteriors()).cell()
        assert cell.frequency.mean * cell.severity.sf(1) == pytest.approx(RECORDED.size / 10)
        return
    with pytest.raises(ghdask.InputError, match="goes below it"):
        fit_cell("a", RECORD, None, settings, None, CellPosteriors())
    with pytest.raises(ghdask.InputError, match="predicts none"):
        fit.predict(0, 1)


def test_the_pareto_minimum_counts_in_aic_only_when_it_comes_from_the_losses():
    x = evenly(stats.pareto(2, scale=5), 200)
    for threshold, free in [(5, 1), (None, 2), (0, 2), ("unknown", 2)]:
        fit = ghdask.fit(x, "pareto", threshold=threshold)
        assert fit.aic + 2 * fit.loglik == pytest.approx(2 * free)
        assert fit.se["alpha"] == pytest.approx(fit.params["alpha"] / np.sqrt(200), rel=1e-4)
        assert np.isnan(fit.se["minimum"])
        assert fit.observed_statistics().ad < 0.1  # F = 0 at the smallest loss would add 3.5.


@pytest.mark.parametrize("alpha, doubtful", [(1.19, True), (1.21, False)])
def test_the_doubt_about_the_mean_begins_at_two_standard_errors(alpha, doubtful):
    # For a Pareto, 1 / alpha has the standard error 1 / (alpha sqrt(n)): at n = 100 the line is 1.2.
    logs = evenly(stats.expon(), 100)
    fit = ghdask.fit(np.exp(logs / logs.mean() / alpha), "pareto", threshold=1)
    assert ("mean-may-be-infinite" in codes(fit)) == doubtful


def test_the_error_of_a_burr_tail_index_allows_for_the_correlation_of_its_parameters():
    x = evenly(stats.burr12(2.5, 0.5), 150)
    fit = ghdask.fit(x, "burr")
    # With 1 / index as a parameter, its error comes from the curvature of its profile likelihood.
    index = fit.ground_up.tail_index

    def profile(inverse):
        def cost(p):
            return -stats.burr12.logpdf(x, p[0], 1 / inverse / p[0], scale=p[1]).sum()

        return optimize.minimize(cost, [2.5, 1], method="Nelder-Mead", tol=1e-8).fun

    curvature = (profile(1 / index + 0.005) + profile(1 / index - 0.005) + 2 * fit.loglik) / 0.005**2
    assert f"the tail index is {index:.2g} with a standard error of {index**2 / curvature**0.5:.2g}," in fit.notes[0]


def test_a_light_gpd_tail_from_few_losses_can_leave_the_mean_in_doubt():
    light = 0
    for seed in range(400):
        fit = ghdask.fit(stats.expon.rvs(size=10, random_state=seed), "gpd")
        if fit.params["xi"] < 1:
            doubtful = fit.params["xi"] + 2 * fit.se["xi"] >= 1
            assert ("mean-may-be-infinite" in codes(fit)) == doubtful
            light += doubtful and fit.params["xi"] < 0
    assert light > 0


@pytest.mark.parametrize("body, tail", [(body, "gpd") for body in BODIES] + [("lomax", tail) for tail in TAILS])
def test_every_family_serves_in_a_splice(body, tail):
    fit = ghdask.fit(RECORDED, "spliced", threshold=1, body=body, tail=tail, tail_threshold=5)
    law, beyond = fit.distribution, RECORDED[RECORDED > 5]
    alone = ghdask.fit(beyond, tail, threshold=5)
    assert law.sf([5, 20]) == pytest.approx(beyond.size / RECORDED.size * alone.distribution.sf([5, 20]))
    assert law.cdf(1) == 0 and law.cdf(3) == pytest.approx(np.mean(RECORDED <= 3), abs=0.13)
    assert len(fit.params) >= len(PARAMETRIC[body].parameters) + len(PARAMETRIC[tail].parameters) + 1
    body_alone = ghdask.fit(RECORDED, body, threshold=1)
    penalties = [each.aic + 2 * each.loglik for each in (fit, body_alone, alone)]
    assert penalties[0] == pytest.approx(penalties[1] + penalties[2] + 2)
    assert "impossible-losses" not in codes(fit)


@pytest.mark.parametrize(
    "body, law, truth",
    [
        ("burr", stats.burr12(2, 1.2, scale=3), {"alpha": 1.2, "gamma": 2, "theta": 3}),
        ("loglogistic", stats.fisk(2, scale=3), {"shape": 2, "scale": 3}),
        ("pareto", stats.pareto(1.1), {"alpha": 1.1, "minimum": 1}),
        ("gpd", stats.genpareto(0.4, 1, 2), {"xi": 0.4, "beta": 2, "location": 1}),
    ],
)
def test_a_body_cut_at_both_ends_recovers_its_parameters(body, law, truth):
    x = evenly(law, 3000)
    fit = ghdask.fit(x[x >= 1], "spliced", threshold=1, body=body, tail="pareto", tail_threshold=8)
    assert {name: fit.params[name] for name in truth} == pytest.approx(truth, rel=0.03)
    assert fit.params["tail.alpha"] == pytest.approx(1 / np.log(x[x > 8] / 8).mean())


def test_a_loggamma_body_does_not_climb_the_spike_at_the_smallest_loss():
    x = np.exp(evenly(stats.gamma(0.5), 300))
    fit = ghdask.fit(x, "spliced", body="loggamma", tail_quantile=0.8)
    assert x[0] - fit.params["scale"] > (x[1] - x[0]) / 11
    assert "support-touches-data" in codes(fit)


@pytest.mark.parametrize("options", [{"body": "gh"}, {"tail": "paretto"}, {"tail": ["gpd"]}])
def test_a_splice_refuses_a_family_it_cannot_fit(options):
    with pytest.raises(ghdask.InputError, match=next(iter(options))):
        ghdask.fit(RECORDED, "spliced", **options)


def test_best_compares_its_seven_unless_the_job_lists_others(tmp_path):
    assert CANDIDATES == ("gh", "lognormal", "gpd", "lomax", "exponential", "weibull", "gamma")
    assert {
        fit.family for fit in fit_cell("a", RECORD, None, CellFit(severity="best"), None, CellPosteriors()).ranking
    } == {*CANDIDATES}
    (tmp_path / "l.csv").write_text("cell,loss\n" + "".join(f"{cell},{x}\n" for cell in "ab" for x in RECORDED))
    data = {"file": tmp_path / "l.csv", "amount": "loss", "cell": "cell", "threshold": 1, "years": 10}
    fit = {"severity": "best", "candidates": ["pareto", "burr"], "tests": 0, "cells": {"b": {"candidates": ["gamma"]}}}
    table = run_job(tmp_path / "out", data=data, fit=fit, draws=1000, levels=[0.9]).table("selection")
    assert list(zip(table.cell, table.family, strict=True)) == [("a", "burr"), ("a", "pareto"), ("b", "gamma")]


@pytest.mark.parametrize(
    "candidates, message", [([], "is empty"), (["bur"], "bur.*burr"), (["gh", "gh"], "more than once")]
)
def test_bad_candidates(candidates, message):
    with pytest.raises(ghdask.InputError, match=f"candidates.*{message}"):
        cell_specifications(Fitting(severity="best", candidates=candidates), ["a"], {})


def test_candidates_are_part_of_a_stored_identity_only_when_given():
    released = "model frequency severity estimator approach options gross_up totals_threshold external_weight weight"
    assert list(cell_identity(CellFit(severity="best"))) == released.split()
    assert cell_identity(CellFit(severity="best", candidates=["burr"]))["candidates"] == ["burr"]


@pytest.mark.parametrize("family, estimator", [("lognormal", "mle"), ("gpd", "pot")])
def test_the_steps_of_a_test_of_fit_can_run_apart_and_in_any_order(family, estimator):
    fit = ghdask.fit(stats.lognorm(1).rvs(200, random_state=1), family, estimator)
    null = [fit.null_statistics(number, 7) for number in reversed(range(19))]
    whole = fit.goodness(19, 7)
    assert fit.observed_statistics() == (whole["ks"], whole["ad"])
    assert p_values(fit.observed_statistics(), null) == (whole["ks_p"], whole["ad_p"])
    assert p_values(Statistics(2, 2), [(1, 2), (1, 3), (3, 0)]) == (2 / 4, 3 / 4)
