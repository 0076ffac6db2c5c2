"""The bootstrap's tables against its stored replications, and those against theory."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ghdask
from ghdask.analyses.bootstrap.intervals import exceedance_of, spread
from ghdask.analyses.bootstrap.refits import refit
from ghdask.analyses.family_ranking import SeverityBootstrap
from ghdask.fitting.calibration import calibrate
from ghdask.job.schema import Bootstrap
from tests.support import run_job
from tests.synthetic import by_month, data_table, monthly_losses

LOGNORMAL = {"severity": "lognormal", "tests": 0}


def test_the_interval_of_a_normal_figure_is_its_95_percent_interval():
    n = 20_000
    values = stats.norm(10, 2).ppf((np.arange(n) + 0.5) / n)
    found = spread(np.random.default_rng(1).permutation(values))
    assert (found.low, found.high) == pytest.approx(stats.norm(10, 2).interval(0.95), abs=0.002)


def test_replications_without_a_value_are_left_out_and_infinite_ones_are_not():
    found = spread(np.array([1, math.nan, 2, 6]))
    assert (found.mean, found.se, found.low, found.high) == pytest.approx((3, math.sqrt(7), 1, 6))
    found = spread(np.array([1, 2, math.inf]))
    assert (found.mean, found.se, found.low, found.high) == (math.inf, math.inf, 1, math.inf)


@pytest.fixture(scope="module")
def bootstrapped(tmp_path_factory):
    """A run with 50 refits, and those by quantity."""
    folder = tmp_path_factory.mktemp("bootstrap")
    run = run_job(
        folder,
        data=data_table(monthly_losses()),
        fit=LOGNORMAL,
        dependence={"apart": {"family": "independent"}, "together": {"family": "comonotone"}},
        bootstrap={"replications": 50},
        method="fft",
        levels=[0.99, 0.9],
    )
    stored = xr.open_zarr(folder / "bootstrap.zarr").value.load()
    return run, dict(zip(stored.quantity.values, stored.values, strict=True))


def assert_summarises(row, values):
    # Of 50 values, the 2nd and the 49th are the first to reach 2.5% and 97.5%.
    ordered = np.sort(values)
    assert (row.low, row.high) == (ordered[1], ordered[48])
    assert (row.mean, row.se) == pytest.approx((values.mean(), values.std(ddof=1)))


def test_each_figure_has_the_spread_of_its_own_refits(bootstrapped):
    run, refits = bootstrapped
    risk = run.risk.set_index(["dependence", "cell", "level"]).sort_index()
    rows = run.table("bootstrap").dropna(subset="level")
    assert len(rows) == 2 * len(risk)
    for row in rows.itertuples():
        assert row.estimate == risk.loc[(row.dependence, row.cell, row.level), row.measure]
        assert_summarises(row, refits[f"{row.measure}|{row.dependence}|{row.cell}|{row.level}"])


def test_the_refits_centre_on_the_figure_that_they_are_named_for(bootstrapped):
    run, _ = bootstrapped
    for row in run.table("bootstrap").itertuples():
        # Four standard errors of the mean of 50.
        assert row.mean == pytest.approx(row.estimate, abs=4 * row.se / math.sqrt(50)), row


def test_differences_are_first_less_second_on_the_same_refit(bootstrapped):
    run, refits = bootstrapped
    totals = run.risk.query("cell == 'total'").set_index(["dependence", "level"]).sort_index()
    differences = run.table("differences")
    assert len(differences) == 4
    for row in differences.itertuples():
        figures = totals[row.measure]
        assert row.estimate == figures[row.first, row.level] - figures[row.second, row.level]
        first = refits[f"{row.measure}|{row.first}|total|{row.level}"]
        second = refits[f"{row.measure}|{row.second}|total|{row.level}"]
        assert_summarises(row, first - second)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_refits_keep_the_dependence_and_vary_it_as_theory_says(kind):
    losses = monthly_losses(months=120)
    losses.loc[losses.cell == "damage", "loss"] *= losses.date.map(by_month(losses, "sum").fraud) / 1e6
    original = calibrate(ghdask.Job(data=data_table(losses), fit=LOGNORMAL, dependence={"g": {"family": "gaussian"}}))
    rho = original.model.dependence["g"].matrix[0, 1]
    refits = [refit(original, kind, 1, number).model.dependence["g"].matrix[0, 1] for number in range(60)]
    se = (1 - rho**2) / math.sqrt(120)
    assert rho > 0.5
    assert np.mean(refits) == pytest.approx(rho, abs=se)
    assert np.std(refits) == pytest.approx(se, rel=0.4)


@pytest.mark.parametrize("kind", ["nonparametric", "parametric"])
def test_each_kind_of_severity_bootstrap_has_its_own_standard_error(kind):
    # The losses vary far less than the exponential law that is fitted to them, which parts the two kinds.
    x = np.linspace(50, 150, 100)
    settings = Bootstrap(kind=kind)
    work = SeverityBootstrap({"c": ghdask.fit(x, "exponential")}, settings, [0.99], seed=1).work
    arrays, _ = work(0, 400)
    var = arrays["value"][1 + work.quantities.index("c|var|0.99")]
    deviation = x.mean() if kind == "parametric" else x.std()
    se = math.log(100) * deviation / math.sqrt(x.size)
    assert var.mean() == pytest.approx(math.log(100) * x.mean(), abs=4 * se / math.sqrt(400))
    assert var.std() == pytest.approx(se, rel=0.15)


def test_the_chance_of_more_follows_a_pareto_tail_between_and_beyond_the_levels():
    levels = [0.9, 0.99, 0.999]
    pareto = stats.pareto(1.5)
    for amount in (2, 10, 50, 5000):
        assert exceedance_of(levels, pareto.ppf(levels))(amount) == pytest.approx(pareto.sf(amount))


@pytest.mark.parametrize(
    "var, amount, chance", [([0, 7, 7], 6, 0.01), ([0, 7, 7], 7, 0), ([0, 0, 0], 1, 0), ([0, 7, 70], 0.1, 0.1)]
)
def test_the_chance_of_more_where_var_stands_on_atoms(var, amount, chance):
    assert exceedance_of([0.9, 0.99, 0.999], np.array(var, float))(amount) == pytest.approx(chance)
