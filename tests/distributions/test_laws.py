import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ghdask
from ghdask.distributions import FAMILIES, PARAMETRIC, as_frequency, as_law
from ghdask.distributions.truncated import Truncated
from tests.distributions.examples import EXAMPLES, TWINS, WITH_SCIPY_TWIN
from tests.support import lognormal

P = np.array([1e-5, 0.003, 0.2, 0.45, 0.8, 0.99])


def test_every_family_has_an_example():
    assert {as_law(spec).spec()["family"] for spec in EXAMPLES.values()} == set(FAMILIES)
    assert all(EXAMPLES[family]["family"] == family for family in PARAMETRIC)
    assert set(TWINS) == set(PARAMETRIC) - {"gh"} <= set(WITH_SCIPY_TWIN)


@pytest.mark.parametrize("family", PARAMETRIC)
def test_both_tails_keep_their_precision(family):
    law = as_law(EXAMPLES[family])
    p = np.array([1e-100, 1e-30, 1e-12])
    assert_allclose(law.sf(law.isf(p)), p, rtol=1e-10)
    # Near a positive lower end, floats are too coarse for so small a probability to survive the trip.
    x = law.ppf(p) if law.support()[0] <= 0 else law.support()[0] * (1 + np.array([1e-12, 1e-9]))
    assert np.all(law.cdf(x) > 0)
    assert_allclose(law.ppf(law.cdf(x)), x, rtol=1e-12)


@pytest.mark.parametrize("family", TWINS)
def test_a_family_serves_as_the_body_and_as_the_tail_of_a_splice(family):
    spec, twin = WITH_SCIPY_TWIN[family]
    low, at, high = twin.ppf([0.35, 0.7, 0.97])
    splice = {"family": "spliced", "at": at, "tail_probability": 0.1}
    as_body = as_law(splice | {"body": spec, "tail": lognormal()})
    as_tail = as_law(splice | {"body": lognormal(), "tail": spec})
    assert (as_body.cdf(low), as_body.ppf(0.45)) == pytest.approx((0.45, low))
    assert (as_tail.sf(high), as_tail.isf(0.01)) == pytest.approx((0.01, high))
    assert as_tail.tail_index == as_law(spec).tail_index


@pytest.mark.parametrize("name", WITH_SCIPY_TWIN)
def test_agrees_with_scipy(name):
    spec, twin = WITH_SCIPY_TWIN[name]
    law, x = as_law(spec), twin.ppf(P)
    for method, at in (("ppf", P), ("isf", P), ("cdf", x), ("sf", x), ("pdf", x), ("logpdf", x)):
        assert_allclose(getattr(law, method)(at), getattr(twin, method)(at), rtol=1e-8)
    assert_allclose([law.mean(), law.var()], twin.stats("mv"), rtol=1e-8)


@pytest.mark.parametrize("name", EXAMPLES)
def test_quantile_is_the_generalised_inverse_and_the_spec_rebuilds_it(name):
    law = as_law(EXAMPLES[name])
    x = law.ppf(P)
    nudge = 1e-9 * np.abs(x)
    assert np.all(law.cdf(x + nudge) >= P) and np.all(law.cdf(x - nudge - 1e-300) <= P)
    assert_allclose(law.cdf(x) + law.sf(x), 1, rtol=1e-12)
    assert np.array_equal(as_law(law.spec()).ppf(P), x)
    assert np.isnan(law.ppf([-0.1, 1.1, np.nan])).all() and np.isnan(law.cdf(np.nan))
    assert_allclose(law.cdf([-np.inf, np.inf]), [0, 1])


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"empirical", "mixture"}))
def test_a_layer_is_the_integral_of_the_survival_function(name):
    law = as_law(EXAMPLES[name])
    low, high = law.ppf([0.3, 0.97])
    knots = [knot for knot in law.knots() if low < knot < high]
    layer = integrate.quad(law.sf, low, high, points=knots or None)[0]
    if np.isfinite(law.mean()):
        assert law.stop_loss(low) - law.stop_loss(high) == pytest.approx(layer, rel=1e-7)
        assert law.limited_mean(high) + law.stop_loss(high) == pytest.approx(law.mean(), rel=1e-9)
    else:
        assert law.stop_loss(high) == np.inf


@pytest.mark.parametrize("xi, mean", [(0.99, 100), (1, np.inf), (1.5, np.inf)])
def test_the_mean_of_a_power_tail_is_right_up_to_where_it_is_infinite(xi, mean):
    assert as_law({"family": "gpd", "xi": xi, "beta": 1}).mean() == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"scipy", "frozen"}))
def test_the_tail_index_is_the_slope_of_the_far_tail(name):
    law = as_law(EXAMPLES[name])
    near, far = law.isf([1e-99, 1e-100])
    inverse_slope = np.log10(far / near)
    # Slowly varying factors, as in the lognormal and g-and-h laws, still add up to 0.1 this far out.
    assert inverse_slope == pytest.approx(1 / law.tail_index, abs=0.1)
    if law.tail_index == np.inf:
        assert np.isfinite(law.moment(4))
    else:
        order = math.ceil(law.tail_index)
        assert law.moment(order) == np.inf
        assert np.isfinite(law.moment(order - 1))
        assert np.isfinite(law.partial_moment(order, *law.ppf([0.1, 0.999])))


@pytest.mark.parametrize("family", PARAMETRIC)
def test_the_tail_index_moves_with_the_tail_parameters_alone(family):
    law = as_law(EXAMPLES[family])
    moved = {key: as_law(law.spec() | {key: 1.1 * getattr(law, key) + 0.1}) for key in law.parameters}
    assert {key for key in moved if moved[key].tail_index != law.tail_index} == set(law.tail_parameters)


def test_wrappers_pass_on_the_tail_index():
    heavy = {"family": "lomax", "alpha": 1.5, "theta": 1}
    light = {"family": "gpd", "xi": 0.25, "beta": 1}
    assert as_law(heavy | {"shift": 1, "threshold": 3}).tail_index == 1.5
    assert Truncated(as_law(heavy), 1, 100).tail_index == np.inf
    assert as_law({"family": "spliced", "body": heavy, "tail": light, "at": 2}).tail_index == 4
    mixed = {"family": "mixture", "weights": [0.9, 0.1]}
    assert as_law(mixed | {"components": [light, heavy]}).tail_index == 1.5
    assert np.isnan(as_law(mixed | {"components": [light, stats.t(3)]}).tail_index)
    total = ghdask.compound({"family": "poisson", "mean": 3}, light)
    assert total.tail_index == 4
    assert total.moment(4) == np.inf


def test_the_empirical_quantile_is_the_ceiling_rank():
    law = as_law({"family": "empirical", "values": list(range(1, 101))})
    assert law.ppf([0.07, 0.071, 0.995]).tolist() == [7, 8, 100]
    above = as_law(law.spec() | {"threshold": 90})
    assert above.support() == (91, 100) and above.mean() == pytest.approx(95.5)


@pytest.mark.parametrize(
    "spec, twin",
    [
        ({"family": "poisson", "mean": 0.01}, stats.poisson(0.01)),
        ({"family": "poisson", "mean": 1e5}, stats.poisson(1e5)),
        ({"family": "negbin", "mean": 50, "variance": 200}, stats.nbinom(50 / 3, 0.25)),
        ({"family": "binomial", "n": 30, "p": 0.2}, stats.binom(30, 0.2)),
        ({"family": "fixed", "n": 4}, stats.randint(4, 5)),
    ],
)
def test_counts_agree_with_scipy(spec, twin):
    frequency = as_frequency(spec)
    assert np.array_equal(frequency.law().ppf(P), twin.ppf(P))
    k, mass = frequency.law().atoms()
    assert_allclose(mass[1:-1], twin.pmf(k[1:-1]), rtol=1e-7)
    assert np.exp(frequency.log_pgf(-1e-5)) == pytest.approx(np.sum(twin.pmf(k) * (1 - 1e-5) ** k), rel=1e-8)
    assert (frequency.over(12).mean, frequency.over(12).variance) == pytest.approx((12 * twin.mean(), 12 * twin.var()))


@pytest.mark.parametrize(
    "spec, message",
    [
        ({"family": "lognormel"}, "did you mean 'lognormal'"),
        ({"family": "lognormal", "mu": 1}, "sigma missing"),
        (lognormal() | {"treshold": 1}, "did you mean 'threshold'"),
        (lognormal("1"), "without quotes"),
        ({"family": "mixture", "weights": [0.5, 0.4], "components": [lognormal()] * 2}, "add up to 0.9"),
        ({"family": "gpd", "xi": -1, "beta": 1, "threshold": 2}, "no probability above 2"),
        ({"family": "scipy", "name": "gamma", "a": -1}, "rejects"),
        ({"family": "empirical", "values": []}, "one or more"),
        ({"family": "blended", "law": lognormal(), "amounts": [], "probabilities": []}, "amounts must be a list"),
        ({"family": "piecewise-pareto", "amounts": [2, 2], "probabilities": [1, 0.5], "alpha": 2}, "and rising"),
        ({"family": "piecewise-pareto", "amounts": [1, 2], "probabilities": [0.9, 0.5], "alpha": 2}, "1 for the first"),
        ({"family": "piecewise-pareto", "amounts": [1, 2], "probabilities": [1, 0], "alpha": 2}, "but above 0"),
        ({"family": "blended", "law": lognormal(), "amounts": 5, "probabilities": [0.9]}, "amounts must be a list"),
        (stats.poisson(3), "continuous"),
    ],
)
def test_bad_declarations_are_named(spec, message):
    with pytest.raises(ghdask.InputError, match=message):
        as_law(spec)
