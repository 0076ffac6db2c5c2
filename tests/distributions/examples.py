"""One or more examples of every family. The shared tests run over all of them."""

import numpy as np
from scipy import stats

from tests.support import MIXTURE, RETAIL, gh, lognormal


class ExpOfGamma(stats.rv_continuous):
    """SciPy's own `loggamma` is the log of a gamma variable, which is another law."""

    def _pdf(self, x, shape, rate):
        return rate * stats.gamma._pdf(rate * np.log(x), shape) / x

    def _cdf(self, x, shape, rate):
        return stats.gamma.cdf(rate * np.log(x), shape)

    def _sf(self, x, shape, rate):
        return stats.gamma.sf(rate * np.log(x), shape)

    def _ppf(self, p, shape, rate):
        return np.exp(stats.gamma.ppf(p, shape) / rate)

    def _isf(self, p, shape, rate):
        return np.exp(stats.gamma.isf(p, shape) / rate)

    def _munp(self, n, shape, rate):
        return (1 - n / rate) ** -shape


# SciPy's version of each parametric family but g-and-h, from this package's keys.
TWINS = {
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gpd": lambda xi, beta, location: stats.genpareto(xi, location, beta),
    "lomax": lambda alpha, theta: stats.lomax(alpha, scale=theta),
    "exponential": lambda scale: stats.expon(scale=scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "burr": lambda alpha, gamma, theta: stats.burr12(gamma, alpha, scale=theta),
    "loglogistic": lambda shape, scale: stats.burr12(shape, 1, scale=scale),
    "loggamma": lambda shape, rate, scale: ExpOfGamma(a=1)(shape, rate, scale=scale),
    "pareto": lambda alpha, minimum: stats.pareto(alpha, scale=minimum),
}


def with_twin(family, **keys):
    return {"family": family, **keys}, TWINS[family](**keys)


# Each parametric family has an example under its own name.
WITH_SCIPY_TWIN = {
    "gh-normal": (gh(1, 2, 0, 0), stats.norm(1, 2)),
    "gh-lognormal": (gh(1, 0.5, 0.5, 0), stats.lognorm(0.5)),
    "lognormal": (lognormal(1, 2), stats.lognorm(2, scale=2.718281828459045)),
    "gpd": ({"family": "gpd", "xi": 0.4, "beta": 2, "location": 3}, stats.genpareto(0.4, 3, 2)),
    "gpd-bounded": ({"family": "gpd", "xi": -0.3, "beta": 2}, stats.genpareto(-0.3, 0, 2)),
    "gpd-flat": ({"family": "gpd", "xi": 0, "beta": 2}, stats.expon(0, 2)),
    "lomax": ({"family": "lomax", "alpha": 2.01, "theta": 5}, stats.lomax(2.01, scale=5)),
    "exponential": ({"family": "exponential", "scale": 3}, stats.expon(0, 3)),
    "weibull": ({"family": "weibull", "shape": 0.5, "scale": 3}, stats.weibull_min(0.5, scale=3)),
    "gamma": ({"family": "gamma", "shape": 0.7, "scale": 3}, stats.gamma(0.7, scale=3)),
    "burr": with_twin("burr", alpha=1.5, gamma=1.7, theta=4),
    "loglogistic": ({"family": "loglogistic", "shape": 2.5, "scale": 4}, stats.fisk(2.5, scale=4)),
    "loggamma": with_twin("loggamma", shape=4, rate=3, scale=2),
    "loggamma-default-scale": ({"family": "loggamma", "shape": 0.8, "rate": 2.001}, TWINS["loggamma"](0.8, 2.001, 1)),
    "pareto": with_twin("pareto", alpha=2.2, minimum=3),
    "piecewise-pareto-straight": (
        {"family": "piecewise-pareto", "amounts": [3, 6, 30], "probabilities": [1, 0.125, 0.001], "alpha": 3},
        stats.pareto(3, scale=3),
    ),
    "scipy": ({"family": "scipy", "name": "fisk", "c": 3, "scale": 2}, stats.fisk(3, scale=2)),
    "frozen": (stats.t(4, 1, 2), stats.t(4, 1, 2)),
    "truncated": (gh(0, 1, 0, 0, threshold=3), stats.truncnorm(3, float("inf"))),
    "shifted": ({"family": "exponential", "scale": 3, "shift": 2}, stats.expon(2, 3)),
}

EXAMPLES = {name: spec for name, (spec, _) in WITH_SCIPY_TWIN.items()} | {
    "gh": gh(0, 1, 2, 0.2),
    "gh-negative": gh(5, 2, -1, 0.3),
    "gh-infinite-mean": gh(1e5, 1, 2, 2),
    "burr-steep": {"family": "burr", "alpha": 0.02, "gamma": 40, "theta": 1e4},
    "retail": RETAIL,
    "mixture": MIXTURE,
    "internal-external": {
        "family": "mixture",
        "weights": [0.7, 0.3],
        "components": [lognormal(1, 1) | {"threshold": 1}, lognormal(3, 2) | {"threshold": 50}],
    },
    "spliced": {
        "family": "spliced",
        "body": lognormal(0, 1),
        "tail": {"family": "gpd", "xi": 0.4, "beta": 3, "location": 5},
        "at": 5,
        "tail_probability": 0.1,
    },
    "blended": {"family": "blended", "law": lognormal(0, 1), "amounts": [5, 30], "probabilities": [0.1, 0.01]},
    "piecewise-pareto": {
        "family": "piecewise-pareto",
        "amounts": [2, 5, 5.001, 50, 100],
        "probabilities": [1, 0.7, 0.4, 0.04, 0.01],
        "alpha": 2.5,
    },
    "empirical": {"family": "empirical", "values": [(i * 37) % 101 - 10 for i in range(333)]},
}
