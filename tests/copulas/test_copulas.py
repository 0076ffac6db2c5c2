import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import ghdask
from ghdask.copulas import COPULAS, as_copula
from ghdask.copulas.correlation import correlate
from ghdask.copulas.goodness import TESTS
from ghdask.copulas.observations import check_periods, ranks
from ghdask.sampling.tail_tables import tail_table, to_signed_tails

R = [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]
CASES = {
    "independent": ({}, np.prod),
    "comonotone": ({}, np.min),
    "gaussian": ({"correlation": R}, lambda u: stats.multivariate_normal(cov=R, seed=1).cdf(special.ndtri(u))),
    "t": (
        {"correlation": R, "df": 3},
        lambda u: stats.multivariate_t(shape=R, df=3).cdf(stats.t.ppf(u, 3), random_state=1, maxpts=200_000),
    ),
    "clayton": ({"theta": 5}, lambda u: (np.sum(u**-5.0) - 2) ** -0.2),
    "gumbel": ({"theta": 1.7}, lambda u: np.exp(-(np.sum((-np.log(u)) ** 1.7) ** (1 / 1.7)))),
    "frank": ({"theta": 6}, lambda u: -np.log1p(np.prod(np.expm1(-6 * u)) / np.expm1(-6) ** 2) / 6),
}


def sample(family, n, seed=1, size=3, **keys):
    return as_copula({"family": family, **keys}, list("abc"[:size])).sample(n, np.random.default_rng(seed))


def test_every_family_has_a_case():
    assert set(CASES) | {"vine"} == set(COPULAS)


@pytest.mark.parametrize("family", CASES)
def test_draws_follow_the_copulas_cdf(family):
    keys, cdf = CASES[family]
    u = sample(family, 400_000, **keys)
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-3
    for point in np.array([[0.5, 0.5, 0.5], [0.05, 0.1, 0.9], [0.99, 0.99, 0.99], [0.8, 0.3, 0.6]]):
        p = cdf(point)
        assert np.all(u <= point, axis=1).mean() == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / len(u)))


@pytest.mark.parametrize("family", CASES)
def test_no_draw_rounds_to_one(family):
    copula = as_copula({"family": family, **CASES[family][0]}, list("abc"))
    tails = np.full((3 + copula.extra_inputs, 2), 0.3)
    tails[:3] = [1e-18, 1e-17]
    out = copula.transform(tails)
    assert 0 < out[0, 0] < out[0, 1] and np.all(out != 0)


def exact_clayton(theta, u):
    joined, total = [u[0]], u[0] ** -theta
    for k, w in enumerate(u[1:], start=1):
        added = total * (w ** (-1 / (1 / theta + k)) - 1)
        joined.append((1 + added) ** (-1 / theta))
        total += added
    return joined


def exact_gumbel(theta, u):
    alpha, angle = 1 / theta, mp.pi * u[-2]
    rest = mp.sin((1 - alpha) * angle) / -mp.log(u[-1])
    frailty = mp.sin(alpha * angle) * rest ** (theta - 1) / mp.sin(angle) ** theta
    return [mp.exp(-((-mp.log(w) / frailty) ** alpha)) for w in u[:-2]]


def exact_frank(theta, u):
    frailty = 1 + mp.floor(mp.log(u[-1]) / mp.log(1 - mp.exp(-theta * u[-2])))
    return [-mp.log(1 - (1 - mp.exp(-theta)) * w ** (1 / frailty)) / theta for w in u[:-2]]


@pytest.mark.parametrize("exact", [exact_clayton, exact_gumbel, exact_frank])
@pytest.mark.parametrize("theta", [1.01, 4, 200])
def test_archimedean_draws_keep_their_precision_in_both_tails(exact, theta):
    copula = as_copula({"family": exact.__name__.removeprefix("exact_"), "theta": theta}, list("abc"))
    random = np.random.default_rng(1)
    shape = (3 + copula.extra_inputs, 60)
    tails = random.choice([1e-17, 1e-5, 0.3, -0.4, -1e-4, -1e-17], shape) * random.uniform(0.5, 1, shape)
    with mp.workdps(150):
        draws = [exact(mp.mpf(theta), [1 - mp.mpf(t) if t > 0 else -mp.mpf(t) for t in draw]) for draw in tails.T]
        expected = np.array([[float(1 - u if u > 0.5 else -u) for u in draw] for draw in draws]).T
    expected = np.copysign(np.maximum(np.abs(expected), 2.0**-64), expected)
    np.testing.assert_allclose(copula.transform(tails), expected, rtol=1e-11)


@pytest.mark.parametrize("cells, draws", [(1, 5), (4, 32), (7, 100), (57, 65)])
def test_correlating_is_a_product_of_matrices(cells, draws):
    random = np.random.default_rng(1)
    factor, z = np.tril(random.normal(size=(cells, cells))), random.normal(size=(cells, draws))
    expected = factor @ z
    correlate(factor, z)
    np.testing.assert_allclose(z, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("law", [stats.norm, stats.t(1), stats.t(6), stats.t(200)])
def test_tail_tables(law):
    p = np.geomspace(1e-15, 0.5, 3001)
    x = np.append(law.isf(p), law.ppf(p))
    expected = np.copysign(law.sf(np.abs(x)), x)
    to_signed_tails(tail_table(law.sf), x)
    np.testing.assert_allclose(x, expected, rtol=2e-7)


@pytest.mark.parametrize("family", ["gaussian", "t", "clayton", "gumbel", "frank"])
def test_a_fit_recovers_the_parameters(family):
    truth = as_copula({"family": family, **CASES[family][0]}, list("abc"))
    fitted = COPULAS[family].fitted(list("abc"), ranks(truth.sample(5000, np.random.default_rng(2))))
    assert list(fitted.parameters().values()) == pytest.approx(list(truth.parameters().values()), rel=0.12, abs=0.04)


def test_frank_may_be_negative_for_two_cells_and_a_singular_matrix_is_allowed():
    assert stats.kendalltau(*sample("frank", 20_000, size=2, theta=-5).T).statistic == pytest.approx(-0.4567, abs=0.015)
    u = sample("gaussian", 100, correlation=1)
    np.testing.assert_allclose(u[:, 0], u[:, 2])


@pytest.mark.parametrize(
    "correlation, message",
    [
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "not symmetric: a with b"),
        (-0.6, "not positive semi-definite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "least eigenvalue is -0.8"),
        ([[1, 0], [0, 1]], "3 rows of 3"),
        ([[0.5, 0, 0], [0, 1, 0], [0, 0, 1]], "diagonal"),
    ],
)
def test_bad_matrices_are_refused(correlation, message):
    with pytest.raises(ghdask.InputError, match=message):
        as_copula({"family": "gaussian", "correlation": correlation}, list("abc"))


def test_periods_that_cannot_show_dependence_are_refused():
    values = np.random.default_rng(0).random((30, 3))
    with pytest.raises(ghdask.InputError, match="9 whole periods are too few"):
        check_periods(values[:9], "abc")
    values[:12, 1] = 0
    assert "b is 0 in 12 of 30" in check_periods(values, "abc")[0].text
    np.testing.assert_allclose(ranks(values), stats.rankdata(values, axis=0) / 31)
    values[:, 1] = 0
    with pytest.raises(ghdask.InputError, match="'b' is 0 in every period"):
        check_periods(values, "abc")


@pytest.mark.parametrize(
    "family, options, wrong",
    [
        ("gaussian", {}, ("clayton", {"theta": 3})),
        ("vine", {"families": ["gaussian"]}, ("t", {"correlation": 0.6, "df": 2})),
    ],
)
@pytest.mark.long
def test_the_tests_of_fit_hold_their_level_and_reject_a_wrong_copula(family, options, wrong):
    def p_value(u):
        test, random = TESTS[family](COPULAS[family], list("abc"), ranks(u), options), np.random.default_rng(0)
        observed = test.observed(random)
        return (1 + sum(test.simulated(random) >= observed for _ in range(19))) / 20

    right = [p_value(sample("gaussian", 150, seed, correlation=0.6)) for seed in range(25)]
    assert np.mean(right) == pytest.approx(0.525, abs=3 * 0.29 / 5)
    assert p_value(sample(wrong[0], 400, **wrong[1])) == 0.05
