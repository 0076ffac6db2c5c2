import itertools

import mpmath as mp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy.special import ndtri

import ghdask
from ghdask.copulas import as_copula
from ghdask.copulas.pairs import PAIR_FAMILIES, Pair, Uniforms
from ghdask.copulas.vine import Vine, library_pair

ROTATED = [(name, r) for name, family in PAIR_FAMILIES.items() for r in ((0, 90, 180, 270) if family.rotates else (0,))]


def random_pair(name, rotation, random):
    """Moderate dependence: the library clamps at 1e-10, which strong dependence reaches."""
    values = []
    for key, (low, high) in PAIR_FAMILIES[name].bounds.items():
        if low < 0:
            values.append(random.uniform(-1, 1) * (0.7 if key == "rho" else 6))
        else:
            values.append(low + random.uniform(0.1, 1) * (min(high - low, 1.2) if key != "df" else 10))
    return Pair(name, rotation, tuple(values))


def as_tails(u):
    return np.ascontiguousarray(np.where(u > 0.5, 1 - u, -u).T)


def sampled(vine, u):
    tails = vine.transform(as_tails(u))
    return np.where(tails > 0, 1 - tails, -tails).T


def library_vine(size, seed, choose):
    structure = pv.RVineStructure.sample(size, seeds=[seed + 1])
    pairs = [[library_pair(choose()) for _ in range(size - 1 - tree)] for tree in range(size - 1)]
    return pv.Vinecop.from_structure(structure=structure, pair_copulas=pairs)


@pytest.mark.parametrize("seed", range(len(ROTATED) + 10))
def test_draws_equal_the_librarys_inverse_rosenblatt(seed):
    """Each family and rotation on every edge of a vine, and then vines that mix them all."""
    random, alone = np.random.default_rng(seed), seed < len(ROTATED)
    size = 4 if alone else 7
    twin = library_vine(
        size, seed, lambda: random_pair(*ROTATED[seed if alone else random.integers(len(ROTATED))], random)
    )
    u = random.uniform(0.01, 0.99, (300, size))
    errors = np.abs(sampled(Vine.from_library(list("abcdefg"[:size]), twin), u) - twin.inverse_rosenblatt(u))
    # The library inverts by bisection to about 1e-10, which later trees magnify.
    assert np.median(errors) < 1e-9 and errors.max() < 1e-6


def copula_function(name, p):
    def archimedean(generator, inverse):
        return lambda u, v: inverse(generator(u) + generator(v))

    def joe(u):
        return -mp.log1p(-((1 - u) ** p[0]))

    def unjoe(t):
        return 1 - (-mp.expm1(-t)) ** (1 / p[0])

    def tawn(u, v):
        x, y = -mp.log(u), -mp.log(v)
        return mp.exp(-(1 - p[0]) * x - (1 - p[1]) * y - ((p[0] * x) ** p[2] + (p[1] * y) ** p[2]) ** (1 / p[2]))

    return {
        "clayton": archimedean(lambda u: u ** -p[0] - 1, lambda t: (1 + t) ** (-1 / p[0])),
        "gumbel": archimedean(lambda u: (-mp.log(u)) ** p[0], lambda t: mp.exp(-(t ** (1 / p[0])))),
        "frank": lambda u, v: -mp.log1p(mp.expm1(-p[0] * u) * mp.expm1(-p[0] * v) / mp.expm1(-p[0])) / p[0],
        "joe": archimedean(joe, unjoe),
        "bb1": archimedean(lambda u: (u ** -p[0] - 1) ** p[1], lambda t: (1 + t ** (1 / p[1])) ** (-1 / p[0])),
        "bb6": archimedean(lambda u: joe(u) ** p[1], lambda t: unjoe(t ** (1 / p[1]))),
        "bb7": archimedean(lambda u: mp.expm1(p[1] * joe(u)), lambda t: unjoe(mp.log1p(t) / p[1])),
        "bb8": archimedean(lambda u: joe(p[1] * u) - joe(p[1]), lambda t: unjoe(t + joe(p[1])) / p[1]),
        "tawn": tawn,
    }[name]


def exact_h(pair, u, v):
    p = [mp.mpf(value) for value in pair.parameters]
    if pair.family == "gaussian":
        s, t = (mp.sqrt(2) * mp.erfinv(2 * x - 1) for x in (u, v))
        return mp.ncdf((t - p[0] * s) / mp.sqrt(1 - p[0] ** 2))
    return mp.diff(lambda u: copula_function(pair.family, p)(u, v), u, h=mp.mpf(10) ** -80)


def exact_uniform(tail):
    return 1 - mp.mpf(tail) if tail > 0 else -mp.mpf(tail)


FORMULA_FAMILIES = sorted(set(PAIR_FAMILIES) - {"independent", "t"})


@pytest.mark.parametrize("name", FORMULA_FAMILIES)
@pytest.mark.parametrize("strength", [0.05, 0.7])
def test_both_tails_keep_their_relative_precision(name, strength):
    """Each parameter lies that far through its range."""
    pair = Pair(name, 0, tuple(low + strength * (high - low) for low, high in PAIR_FAMILIES[name].bounds.values()))
    tails = [1e-18, 1e-6, 0.3, -0.45, -1e-5, -1e-18]
    given, conditional = (np.array(grid).ravel() for grid in np.meshgrid(tails, tails))
    target = pair.inverted(Uniforms(given), Uniforms(conditional), True).values()
    forward = pair.conditional(Uniforms(given), Uniforms(target), True).values()
    within_reach = np.abs(target) > 1e-19
    assert within_reach.sum() >= 20
    with mp.workdps(200 if name == "gaussian" else 700):
        for u, h, v, again in np.transpose([given, conditional, target, forward])[within_reach]:
            exact = exact_h(pair, exact_uniform(u), exact_uniform(v))
            assert [h, again] == pytest.approx([float(1 - exact if h > 0 else -exact)] * 2, rel=1e-10, abs=0)


@pytest.mark.parametrize("name", FORMULA_FAMILIES)
def test_an_inverse_finds_its_root_at_any_parameters(name):
    random = np.random.default_rng(1)
    sizes = np.append(np.exp(-random.uniform(1, 40, (2, 500))), random.uniform(0, 0.5, (2, 500)), axis=1)
    given, conditional = (Uniforms(random.permutation(row * random.choice([-1, 1], row.size))) for row in sizes)
    ranges = PAIR_FAMILIES[name].bounds.values()
    grids = [low + np.array([0, 1e-6, 0.03, 0.3, 1]) * (high - low) for low, high in ranges]
    for parameters in itertools.product(*[[-0.999, 0.3, 0.999]] if name == "gaussian" else grids):
        pair = Pair(name, 0, parameters)
        target = pair.inverted(given, conditional, True)
        within_reach = ~(np.abs(target.values()) < 1e-19)
        again = pair.conditional(given, target, True).values()
        np.testing.assert_allclose(
            again[within_reach], conditional.values()[within_reach], rtol=1e-9, err_msg=str(pair)
        )


@pytest.mark.parametrize("name", FORMULA_FAMILIES)
def test_a_draw_does_not_depend_on_its_neighbours(name):
    parameters = random_pair(name, 0, np.random.default_rng(2)).parameters
    vine = Vine("ab", [{"pair": ["a", "b"], "family": name, "parameters": parameters}])
    tails = np.random.default_rng(3).uniform(-0.8, 0.8, (2, 45)) ** 5
    alone = [vine.transform(tails[:, [i]]) for i in range(45)]
    np.testing.assert_array_equal(np.hstack(alone), vine.transform(tails))


@pytest.mark.parametrize("name, rotation", ROTATED)
@pytest.mark.parametrize("end", [0, 1])
def test_parameters_at_their_limits_still_give_uniform_margins(name, rotation, end):
    parameters = [ends[end] for ends in PAIR_FAMILIES[name].bounds.values()]
    edge = {"pair": ["a", "b"], "family": name, "rotation": rotation, "parameters": parameters}
    u = Vine("ab", [edge]).sample(4000, np.random.default_rng(0))
    assert np.abs(np.sort(u, axis=0) - np.linspace(0, 1, 4000)[:, None]).max() < 2 / np.sqrt(4000)
    corners = np.array([[2.0**-64, 2.0**-64, -(2.0**-64), -(2.0**-64)], [2.0**-64, -(2.0**-64)] * 2])
    assert np.all(np.abs(Vine("ab", [edge]).transform(corners)) > 0)


@pytest.mark.parametrize("seed", range(40))
def test_independent_edges_may_be_left_out(seed):
    random = np.random.default_rng(seed)
    twin = library_vine(7, seed, lambda: random_pair("gaussian" if random.random() < 0.3 else "independent", 0, random))
    full = Vine.from_library(list("abcdefg"), twin)
    sparse = Vine(full.names, [edge for edge in full.edges if edge["parameters"] or not edge["given"]])

    def correlation(vine):
        """A Gaussian vine is linear in the normal scores."""
        factor = ndtri(sampled(vine, np.where(np.eye(7), 0.8413447460685429, 0.5)))
        return factor.T @ factor

    np.testing.assert_allclose(correlation(sparse), correlation(full), atol=1e-9)


def edge(pair, given="", **keys):
    return {"pair": list(pair), "given": list(given), "family": "gumbel", "parameters": [2]} | keys


@pytest.mark.parametrize(
    "edges, message",
    [
        ([edge("ab"), edge("cd")], "does not join c, d to a"),
        ([edge("ab"), edge("bc"), edge("ca")], "closes a cycle"),
        ([edge("ab"), edge("bc"), edge("cd"), edge("ad", "b")], "a - d given b fits no vine"),
        ([edge("ax")], "unknown cell 'x'"),
        ([edge("ab", "a")], "appears twice"),
        ([edge("ab", parameters=[0.5])], "theta is 0.5"),
        ([edge("ab", parameters=[50.5])], "theta is 50.5"),
        ([edge("ab", rotation=45)], "rotation is 45"),
    ],
)
def test_edges_that_make_no_vine_are_refused(edges, message):
    with pytest.raises(ghdask.InputError, match=message):
        as_copula({"family": "vine", "edges": edges}, list("abcd"))
