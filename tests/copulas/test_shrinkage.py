"""Shrinkage of a fitted matrix, and refits that centre on their estimate."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ghdask
from ghdask.analyses.bootstrap.refits import refit
from ghdask.copulas.elliptical import Gaussian, StudentT
from ghdask.copulas.observations import ranks
from ghdask.fitting.calibration import calibrate, general_notes


def one_factor(cells, seed=1):
    loadings = np.random.default_rng(seed).uniform(0.1, 0.8, cells)
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def t_scores(matrix, df, periods, seed):
    return stats.multivariate_t(shape=matrix, df=df, seed=seed).rvs(periods)


def calibrated(cells, months, df=30, **copula):
    """Five like losses a month in each cell."""
    amounts = np.exp(10 + stats.norm.ppf(stats.t.cdf(t_scores(one_factor(cells), df, months, 1), df)))
    frame = pd.DataFrame(amounts).assign(date=pd.period_range("2010-01", periods=months, freq="M").astype(str))
    losses = frame.melt("date")
    losses = pd.concat([losses.assign(value=losses.value * (1 + k / 10)) for k in range(5)])
    data = {"file": losses, "amount": "value", "cell": "variable", "date": "date"}
    return calibrate(ghdask.Job(data=data, fit={"severity": "lognormal"}, dependence={"d": copula}))


def test_a_given_intensity_moves_each_correlation_towards_their_mean():
    u = ranks(t_scores(one_factor(4), 30, 50, 1))
    pairs = np.triu_indices(4, 1)
    plain = np.corrcoef(stats.norm.ppf(u).T)[pairs]
    for intensity in (0, 0.25, 1):
        matrix = Gaussian.fitted(list("abcd"), u, shrinkage=intensity).matrix
        assert matrix[pairs] == pytest.approx((1 - intensity) * plain + intensity * plain.mean())


def test_auto_is_near_the_intensity_with_the_least_error():
    truth, names = one_factor(20), list(map(str, range(20)))
    samples = [ranks(t_scores(truth, 1000, 60, seed)) for seed in range(12)]

    def error(shrinkage):
        return np.mean([(Gaussian.fitted(names, u, shrinkage).matrix - truth) ** 2 for u in samples])

    best = min(map(error, np.linspace(0, 1, 21).tolist()))
    assert error("auto") < 1.05 * best < 0.8 * error(0)


@pytest.mark.parametrize("df, most", [(4, 4.5), (1000, 200)])
def test_a_shrunk_t_copula_finds_its_df_with_fewer_periods_than_cells(df, most):
    truth, names = one_factor(50), list(map(str, range(50)))
    found = [StudentT.fitted(names, ranks(t_scores(truth, df, 48, seed)), "auto").df for seed in range(7)]
    # Ranks of so few periods add about 0.05 to 1 / df.
    assert 1 / (1 / df + 0.1) < np.median(found) <= most


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
@pytest.mark.parametrize("keys", [{}, {"shrinkage": "auto"}])
def test_refits_of_many_cells_centre_on_the_estimate(kind, keys):
    calibration = calibrated(24, 60, family="t", **keys)
    estimate = calibration.model.dependence["d"]
    refits = [refit(calibration, kind, 1, number).model.dependence["d"] for number in range(24)]
    below = sum(copula.df < estimate.df for copula in refits)
    assert stats.binomtest(below, len(refits)).pvalue > 0.001
    pairs = np.triu_indices(24, 1)
    mean_refit = np.mean([copula.matrix[pairs] for copula in refits], axis=0)
    assert stats.linregress(estimate.matrix[pairs], mean_refit).slope == pytest.approx(1, abs=0.1)


def test_a_run_says_when_shrinkage_is_needed():
    def codes(cells, months, **keys):
        return {note.code for note in general_notes(calibrated(cells, months, family="gaussian", **keys))}

    assert "needs-shrinkage" in codes(12, 36)
    assert "needs-shrinkage" not in codes(12, 36, shrinkage=0) | codes(6, 36)
    with pytest.raises(ghdask.InputError, match=r'too few .* shrinkage = "auto"'):
        codes(30, 24)
    assert "shrinkage" in codes(30, 24, shrinkage="auto")


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"family": "t", "shrinkage": 1.5}, "at most 1"),
        ({"family": "t", "shrinkage": "yes"}, 'give "auto"'),
        ({"family": "t", "shrinkage": 0.5, "correlation": 0.2}, "for a fitted matrix"),
        ({"family": "gaussian", "shrinkage": 0.5, "correlation": 0.2}, "whose matrix is fitted"),
        ({"family": "clayton", "shrinkage": 0.5}, "unknown key 'shrinkage'"),
    ],
)
def test_shrinkage_that_cannot_serve_is_refused(keys, message):
    with pytest.raises(ghdask.InputError, match=message):
        calibrated(3, 24, **keys)


def test_the_df_of_a_shrunk_fit_maximises_the_pairs_likelihood():
    u = ranks(t_scores(one_factor(4), 6, 150, seed=3))
    rho = np.corrcoef(stats.norm.ppf(u).T)

    def loglik(df):
        x = stats.t.ppf(u, df)
        pairs = [list(pair) for pair in itertools.combinations(range(4), 2)]
        joint = sum(
            stats.multivariate_t(shape=rho[np.ix_(pair, pair)], df=df).logpdf(x[:, pair]).sum() for pair in pairs
        )
        return joint - 3 * stats.t.logpdf(x, df).sum()

    df = StudentT.fitted(list("abcd"), u, shrinkage=0.2).df
    assert loglik(0.99 * df) < loglik(df) > loglik(1.01 * df)
