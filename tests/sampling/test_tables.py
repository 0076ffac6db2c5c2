import math

import numpy as np
import pytest
from scipy import stats

import ghdask
from ghdask.distributions import as_frequency, as_law
from ghdask.sampling.kernels import sum_losses
from ghdask.sampling.streams import event_tails, stream_key
from ghdask.sampling.tables import QuantileTable
from tests.distributions.examples import EXAMPLES
from tests.support import gh, poisson

RANDOM = np.random.default_rng(0)
P = np.concatenate([np.exp(RANDOM.uniform(np.log(1e-15), np.log(0.5), 3000)), RANDOM.uniform(0, 0.5, 3000)])


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_table_is_within_1e_8_of_the_exact_quantile(name):
    law = as_law(EXAMPLES[name])
    table, scale = QuantileTable.of(law), law.ppf(0.75) - law.ppf(0.25)
    near_knots = np.outer(np.append(law.sf(law.knots()), law.cdf(law.knots())), [1 - 1e-6, 1 + 1e-6]).ravel()
    p = np.concatenate([P, near_knots[(near_knots > 1e-15) & (near_knots < 0.5)], [1e-15]])
    for tails, exact in ((p, law.isf(p)), (-p, law.ppf(p))):
        assert np.all(np.abs(table(tails) - exact) <= 1e-8 * np.maximum(np.abs(exact), scale))
    assert table.stretches()[:, 0].sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("mean", [0, 0.01, 100, 1e6])
def test_counts_are_exact(mean):
    law = as_frequency(poisson(mean)).law()
    assert np.array_equal(QuantileTable.of(law)(np.append(P, -P)), np.append(law.isf(P), law.ppf(P)))


@pytest.mark.parametrize("name", ["retail", "empirical"])
@pytest.mark.parametrize("mean", [0.3, 7, 900])
def test_the_kernel_adds_each_loss_of_the_stream_once(name, mean):
    table, key = QuantileTable.of(as_law(EXAMPLES[name])), stream_key(1, "loss", "a")
    counts = np.random.default_rng(1).poisson(mean, 1500)
    out = counts.astype(float)
    sum_losses(table.pieces, table.segments, key, 3, out)
    losses = table(event_tails(key, 3, 0, np.empty(counts.sum())))
    assert out == pytest.approx([math.fsum(part) for part in np.split(losses, np.cumsum(counts)[:-1])], rel=1e-12)


def test_a_tail_beyond_floating_point_is_refused():
    with pytest.raises(ghdask.InputError, match="too heavy"):
        QuantileTable.of(as_law(gh(0, 1, 1, 30)))


def test_a_law_whose_losses_are_small_differences_of_large_numbers():
    law = ghdask.law({"family": "gh", "a": -1e12 / 4 + 3e4, "b": 1e12, "g": -4, "h": 0, "threshold": 1000})
    tails = np.array([0.4, 0.1, 1e-3])
    # The losses are 30,000 less a lognormal amount.
    gap = stats.lognorm(4, scale=1e12 / 4)
    assert QuantileTable.of(law)(tails) == pytest.approx(3e4 - gap.ppf(tails * gap.cdf(29_000)), rel=1e-6)
