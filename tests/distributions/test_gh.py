import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from ghdask import GandH

mp.mp.dps = 60
SHAPES = [(2, 0.2), (0, 0.3), (1e-9, 0.1), (-1, 0.4), (0.5, 0), (0, 0), (3, 0.5), (2, 2), (0.3, 1e-6)]


def k(z, g, h):
    return (mp.expm1(g * z) / g if g else z) * mp.exp(mp.mpf(h) * z * z / 2)


@pytest.mark.parametrize("g, h", SHAPES)
def test_quantile_cdf_and_density_agree_with_mpmath_into_both_tails(g, h):
    law = GandH(0, 1, g, h)
    for p in [1e-15, 1e-11, 1e-6, 0.01, 0.3, 0.4999]:
        for side, quantile, tail in ((-1, law.ppf, law.cdf), (1, law.isf, law.sf)):
            z = side * mp.sqrt(2) * mp.erfinv(1 - 2 * mp.mpf(p))
            x = float(quantile(p))
            assert x == pytest.approx(float(k(z, g, h)), rel=1e-12, abs=0)
            root = mp.findroot(lambda v, x=x: k(v, g, h) / x - 1, (z, z * (1 + 1e-9)))
            assert tail(x) == pytest.approx(float(mp.ncdf(-side * root)), rel=1e-12, abs=0)
            density = mp.npdf(root) / mp.diff(lambda v: k(v, g, h), root)
            assert law.pdf(x) == pytest.approx(float(density), rel=1e-11, abs=0)


@pytest.mark.parametrize("g, h", [(2, 0.2), (0.8, 0.1), (-1, 0.24), (1e-7, 0.1), (0.5, 0)])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_moments_agree_with_the_closed_form(g, h, n):
    rest = 1 - n * mp.mpf(h)
    terms = [(-1) ** r * mp.binomial(n, r) * mp.exp(((n - r) * mp.mpf(g)) ** 2 / (2 * rest)) for r in range(n + 1)]
    exact = float(sum(terms) / (mp.mpf(g) ** n * mp.sqrt(rest)))
    assert GandH(0, 1, g, h).moment(n) == pytest.approx(exact, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize("g, h", [(2, 0.2), (-1, 0.5), (1e-8, 0.3), (1, 0.95)])
def test_expected_shortfall_agrees_with_the_closed_form(g, h):
    z, r = mp.sqrt(2) * mp.erfinv(mp.mpf("0.998")), mp.sqrt(1 - mp.mpf(h))
    upper = (mp.exp(mp.mpf(g) ** 2 / (2 * r * r)) * mp.ncdf(g / r - r * z) - mp.ncdf(-r * z)) / (g * r)
    assert GandH(3, 2, g, h).expected_shortfall(0.999) == pytest.approx(float(3 + 2 * upper * 1000), rel=1e-10)


def test_support_and_infinite_moments():
    assert GandH(1, 2, 0.5, 0).support() == (-3, np.inf)
    assert GandH(1, 2, -0.5, 0).support() == (-np.inf, 5)
    assert (GandH(1, 2, 0.5, 0).pdf(-4), GandH(1, 2, 0.5, 0).cdf(-4)) == (0, 0)
    assert (GandH(0, 1, 1, 1).mean(), GandH(0, 1, 1, 0.5).var()) == (np.inf, np.inf)


def test_random_values_follow_the_law_and_the_seed():
    law = GandH(0, 1, 2, 0.2)
    x = law.rvs(5000, random_state=1)
    assert stats.kstest(x, law.cdf).pvalue > 0.01
    assert np.array_equal(x, law.rvs(5000, random_state=1))
