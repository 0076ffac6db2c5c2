"""Published and separately computed fits of public loss data."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ghdask

LEVELS = [0.9, 0.95, 0.99, 0.995, 0.999]


@pytest.fixture(scope="module")
def losses(data):
    bank, pipes = pd.read_csv(data / "unicredit.csv"), pd.read_csv(data / "pipeline_accidents.csv")
    pipes = pipes[(pipes["Accident Year"] <= 2016) & (pipes["All Costs"] >= 50_000)]
    groups = [*bank.groupby("dataset").loss, *pipes.groupby("Cause Category")["All Costs"]]
    return {name: x.to_numpy() for name, x in groups} | {"danish": pd.read_csv(data / "danish.csv").Loss.to_numpy()}


@pytest.mark.parametrize(
    "name, params, var, pot",
    [
        (
            "EDPM2014",
            [996.147, 1118.066, 2.1631, -0.1909],
            [5.925, 12.173, 41.990, 64.270, 148.435],
            [5.034, 10.004, 40.19, 70.72, 256.1],
        ),
        (
            "CPBP2014",
            [1794.857, 2376.724, 1.7381, -0.0388],
            [4.612, 8.976, 29.019, 43.996, 102.349],
            [4.352, 9.015, 30.97, 49.03, 134.1],
        ),
    ],
)
def test_quantile_and_pot_var_of_the_bank(losses, name, params, var, pot):
    raw = ghdask.fit(losses[name], estimator="quantile", raw=True)
    assert list(raw.params.values()) == pytest.approx(params, rel=1e-6, abs=1e-4)
    a, b = params[:2]
    assert (raw.distribution.ppf(LEVELS) - a) / b == pytest.approx(var, abs=2e-3)
    peaks = ghdask.fit(losses[name], estimator="pot", tail_quantile=0.9)
    assert (peaks.distribution.ppf(LEVELS) - a) / b == pytest.approx(pot, rel=1e-3)
    default = ghdask.fit(losses[name], estimator="quantile")
    assert default.params["h"] == 0 and "refitted at h = 0" in default.notes[0]


def test_bootstrap_standard_errors_of_the_quantile_var(losses):
    fit, random = ghdask.fit(losses["CPBP2014"], estimator="quantile", raw=True), np.random.default_rng(1)
    refits = [fit.refit(random.choice(fit.losses, fit.losses.size)) for _ in range(4000)]
    var = [(refit.distribution.ppf(LEVELS) - refit.params["a"]) / refit.params["b"] for refit in refits]
    assert np.std(var, axis=0) == pytest.approx([0.456, 1.403, 9.878, 19.724, 82.804], rel=0.15)


@pytest.mark.parametrize(
    "name, family, threshold, loglik",
    [
        ("EDPM2014", "gh", None, -3520.252),
        ("CPBP2014", "gh", None, -5352.293),
        ("EDPM2014", "gh", 438, -3517.108),
        ("CPBP2014", "gh", 438, -5345.757),
        ("danish", "gh", 1, -3331.814),
        ("danish", "lognormal", 1, -3342.620),
        ("danish", "lomax", 1, -3339.011),
        ("CORROSION", "gh", 50_000, -4006.307),
        ("INCORRECT OPERATION", "gh", 50_000, -1276.867),
    ],
)
def test_log_likelihoods(losses, name, family, threshold, loglik):
    fit = ghdask.fit(losses[name], family, threshold=threshold)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.distribution.logpdf(losses[name]).sum() == pytest.approx(fit.loglik)
    assert threshold or fit.params["h"] == 0


def test_natural_force_has_a_higher_peak_than_the_reference(losses):
    """The reference, -873.893, is a lower peak. At h = 0 the law is SciPy's shifted lognormal."""
    x = losses["NATURAL FORCE DAMAGE"]

    def cost(p):
        twin = stats.lognorm(p[0], x.min() - np.exp(p[1]), np.exp(p[2]))
        return x.size * twin.logsf(50_000) - twin.logpdf(x).sum()

    peak = -optimize.minimize(cost, [2, 6, 12], method="Nelder-Mead").fun
    assert peak > -873.893 + 0.05
    assert ghdask.fit(x, threshold=50_000).loglik == pytest.approx(peak, abs=1e-3)


def test_danish_fires(losses):
    x, levels = losses["danish"], [0.9, 0.95, 0.99, 0.999]
    at_five = ghdask.fit(x, estimator="pot", threshold=5)
    assert at_five.distribution.ppf(levels) == pytest.approx([5.64, 9.30, 27.51, 121.17], rel=1e-3)
    at_ten = ghdask.fit(x, estimator="pot", threshold=1, tail_threshold=10).params
    assert (at_ten["excesses"], at_ten["xi"], at_ten["beta"]) == pytest.approx((109, 0.49699, 6.9755), rel=1e-4)
    assert at_ten["hill"] == pytest.approx(np.log(x[x > 10] / x[x <= 10].max()).mean())
    letters = ghdask.fit(x, estimator="quantile", letter_values=True, spread="upper")
    assert letters.distribution.ppf(levels) == pytest.approx([5.72, 9.43, 27.32, 101.51], rel=0.015)
    mle = ghdask.fit(x, threshold=1)
    assert mle.below_threshold == pytest.approx(0.370, abs=1e-3)
    tests = mle.goodness(19)
    assert tests["ad"] < 5 and ghdask.fit(x, "exponential", threshold=1).goodness(19)["ad_p"] == 0.05
