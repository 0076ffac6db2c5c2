"""A replication is computed roughly. Its figures are held against sharp ones of the same refit."""

import numpy as np
import pytest
from scipy import stats

import ghdask
from ghdask.analyses.bootstrap.refits import refit
from ghdask.copulas import as_copula
from ghdask.engine.replications import label
from ghdask.fitting.frequency import fit_frequency
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.evaluate import evaluate
from ghdask.risk.measures import MEASURES, estimates
from ghdask.workflows.capital import Capital
from tests.synthetic import data_table, monthly_losses

LEVELS = [0.95, 0.999]
REPLICATIONS = 30


@pytest.fixture(scope="module")
def errors():
    """[replication, level], by measure, dependence and cell. With no correlation, the FFT knows the sampled total."""
    job = ghdask.Job(
        data=data_table(monthly_losses()),
        fit={"severity": "auto", "frequency": "negbin", "tests": 0},
        dependence={"apart": {"family": "independent"}, "sampled": {"family": "gaussian", "correlation": 0}},
        bootstrap={"replications": REPLICATIONS},
        precision=0.01,
        levels=LEVELS,
    )
    capital = Capital(job)
    (work,) = [batch.work for batch in capital.batches if batch.layout.name == "bootstrap"]
    found = {}
    for number in range(REPLICATIONS):
        rough = work.replicate(number)
        sharp = evaluate(refit(capital.calibration, "nonparametric", job.seed, number).model, Accuracy(LEVELS))
        for name, measure in MEASURES.items():
            for dependence, cell in [("apart", "fraud"), ("apart", "total"), ("sampled", "total")]:
                figures = [rough[label(name, dependence, cell, level)] for level in LEVELS]
                exact = estimates(measure(sharp.loss("apart", cell), LEVELS))
                found.setdefault((name, dependence, cell), []).append(np.divide(figures, exact) - 1)
    return {key: np.array(own) for key, own in found.items()}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("cell", ["fraud", "total"])
def test_a_lattice_is_within_a_few_parts_in_a_thousand(errors, measure, cell):
    assert np.abs(errors[measure, "apart", cell]).max() < 3e-3


@pytest.mark.parametrize("measure", MEASURES)
def test_a_sampled_total_is_within_one_percent_and_all_but_unbiased(errors, measure):
    own = errors[measure, "sampled", "total"]
    assert np.all(np.sqrt(np.mean(own**2, axis=0)) < 0.0075)
    # The lattice spreads each loss a little, which can only raise a figure.
    assert np.all(np.abs(own.mean(axis=0)) < 5e-4 + 3 * stats.sem(own))


@pytest.mark.parametrize("df", [1, 2.5, 30, 10_000])
def test_a_rough_t_copula_draws_what_the_sharp_one_does(df):
    copula = as_copula({"family": "t", "correlation": 0.4, "df": df}, list("abc"))
    tails = np.random.default_rng(1).uniform(-0.9, 0.9, (4, 2000)) ** 9
    np.testing.assert_allclose(copula.rough.transform(tails.copy()), copula.transform(tails), rtol=2e-3)


@pytest.mark.parametrize("mean, size", [(0.2, 0.5), (6, 3), (40, 300), (1e5, 20), (300, 3e4)])
@pytest.mark.parametrize("is_even", [True, False])
def test_the_quick_negative_binomial_is_the_searched_one(mean, size, is_even):
    factors = np.linspace(1, 1 if is_even else 3, 4000)
    counts = np.random.default_rng(1).negative_binomial(size, size / (size + mean * factors)).astype(float)
    rate, uneven = counts.sum() / factors.sum(), None if is_even else factors
    quick, searched = (fit_frequency("negbin", rate, counts, uneven, quickly)[0] for quickly in (True, False))
    assert quick.variance == pytest.approx(searched.variance, rel=1e-4)
