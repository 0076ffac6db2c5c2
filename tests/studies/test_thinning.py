"""The thinning study, on synthetic records whose law is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ghdask
from ghdask.analyses.studies.thinning import Scores
from tests.support import run_job

LOSSES = stats.lognorm(1.5).ppf((np.arange(12_000) + 0.5) / 12_000)


def study(losses=LOSSES, **keys):
    records = {"claims": {"file": pd.DataFrame({"x": losses}), "amount": "x"}}
    return {"kind": "thinning", "records": records} | keys


def test_the_true_family_has_the_error_that_theory_gives_and_a_wrong_one_is_shown_up(tmp_path):
    fits = {"right": {"severity": "lognormal"}, "wrong": {"severity": "exponential"}}
    run = run_job(tmp_path, study=study(replications=60, fits=fits))
    rows = run.table("populations").set_index(["fit", "part"])
    sizes = rows.loc["right", ["losses", "sample", "factor"]].to_numpy().tolist()
    assert sizes == [[12_000, 200, 20], [6000, 200, 10]] and rows.truth.iloc[0] == pytest.approx(
        stats.gmean(LOSSES[-5:-1])
    )
    # The variance of mu + z sigma is sigma^2 (1 + z^2 / 2) / n, and a little more with the threshold unknown.
    right = rows.loc["right", "all"]
    expected = 1.5 * np.sqrt((1 + stats.norm.isf(1 / 4000) ** 2 / 2) / 200)
    assert right.error == pytest.approx(expected, abs=3 * right.error_se)
    overall = run.table("study").set_index("fit")
    assert overall.error["right"] == pytest.approx(np.sqrt(np.mean(rows.loc["right"].error ** 2)))
    assert overall["median"]["wrong"] < 0.2 and overall.three_times_off["wrong"] == 1


def test_the_scores_of_known_ratios():
    scores = Scores.of(np.array([1, 4, 1 / 16, np.nan]), np.array([0.5, 2, 0.01, np.nan]), np.array([2, 16, 1, np.nan]))
    assert (scores.failures, scores.median, scores.width) == (1, 1, 8)
    assert [scores.three_times_off, scores.ten_times_off, scores.coverage] == pytest.approx([2 / 3, 1 / 3, 2 / 3])
    assert scores.error == pytest.approx(np.log(4) * np.sqrt(5 / 3))


def test_it_extends_and_knows_its_record_by_content(tmp_path):
    fits = {"auto": {"severity": "auto", "replications": 40}}
    run_job(tmp_path, study=study(replications=2, fits=fits))
    run = run_job(tmp_path, study=study(replications=3, fits=fits))
    assert run.manifest["timings"]["study"]["blocks_kept"] == 2 and run.table("study").coverage[0] > 0.5
    with pytest.raises(ghdask.InputError, match="holds a different run"):
        run_job(tmp_path, study=study(2 * LOSSES, replications=3, fits=fits))


def test_a_small_record_is_refused_with_another_study(tmp_path):
    with pytest.raises(ghdask.InputError, match=r'has 300 losses, too few .* kind = "estimation"'):
        run_job(tmp_path, study=study(LOSSES[::40]))
