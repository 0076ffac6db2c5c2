"""A job's draws, loss by loss, in NumPy and SciPy. It shares no code with ghdask."""

import numpy as np
from scipy import special, stats

from tests.distributions.examples import TWINS


def _until(draw, keep, size):
    """By rejection."""
    kept = np.empty(0)
    while kept.size < size:
        x = draw(size + 100)
        kept = np.append(kept, x[keep(x)])
    return kept[:size]


def _plain_losses(family, keys, size, random):
    if family == "gh":
        z = random.standard_normal(size)
        return keys["a"] + keys["b"] * np.expm1(keys["g"] * z) / keys["g"] * np.exp(keys["h"] * z * z / 2)
    if family == "empirical":
        return random.choice(np.array(keys["values"], float), size)
    if family == "mixture":
        choices = np.array([losses(component, size, random) for component in keys["components"]])
        return choices[random.choice(len(choices), size, p=keys["weights"]), np.arange(size)]
    if family == "blended":
        edges = [-np.inf, *keys["amounts"], np.inf]
        stretches = [
            _until(lambda n: losses(keys["law"], n, random), lambda x, k=k: np.digitize(x, edges) == k, size)
            for k in range(1, len(edges))
        ]
        chances = -np.diff([1, *keys["probabilities"], 0])
        return np.array(stretches)[random.choice(len(stretches), size, p=chances), np.arange(size)]
    if family == "piecewise-pareto":
        hazards, knots = random.exponential(size=size), -np.log(keys["probabilities"])
        beyond = np.maximum(hazards - knots[-1], 0) / keys["alpha"]
        return np.exp(np.interp(hazards, knots, np.log(keys["amounts"])) + beyond)
    if family == "spliced":
        body = _until(lambda n: losses(keys["body"], n, random), lambda x: x <= keys["at"], size)
        tail = _until(lambda n: losses(keys["tail"], n, random), lambda x: x > keys["at"], size)
        return np.where(random.random(size) < keys["tail_probability"], tail, body)
    if family == "scipy":
        shape = {key: value for key, value in keys.items() if key != "name"}
        return getattr(stats, keys["name"])(**shape).rvs(size, random_state=random)
    if family == "loggamma":
        return keys["scale"] * np.exp(random.gamma(keys["shape"], 1 / keys["rate"], size))
    return TWINS[family](**keys).rvs(size, random_state=random)


def losses(spec, size, random):
    keys = dict(spec)
    family = keys.pop("family")
    shift = keys.pop("shift", 0)
    threshold = keys.pop("threshold", -np.inf)
    return _until(lambda n: shift + _plain_losses(family, keys, n, random), lambda x: x > threshold, size)


def counts(spec, size, random):
    if spec["family"] == "poisson":
        return random.poisson(spec["mean"], size)
    if spec["family"] == "negbin":
        p = spec["mean"] / spec["variance"]
        return random.negative_binomial(spec["mean"] * p / (1 - p), p, size)
    if spec["family"] == "table":
        return random.choice(len(spec["probabilities"]), size, p=spec["probabilities"])
    if spec["family"] == "binomial":
        return random.binomial(spec["n"], spec["p"], size)
    return np.full(size, spec["n"])


def _elliptical(spec, names, size, random):
    rows = spec.get("cells", names)
    matrix = np.array(spec["correlation"])
    if matrix.ndim == 0:
        matrix = np.where(np.eye(len(rows)), 1.0, matrix)
    z = random.multivariate_normal(np.zeros(len(rows)), matrix, size).T
    if spec["family"] == "t":
        z /= np.sqrt(random.chisquare(spec["df"], size))
    return z[[rows.index(name) for name in names]]


def _archimedean(family, theta, cells, size, random):
    """Marshall and Olkin's construction: u = psi(E / V), which falls as E / V rises."""
    if family == "clayton":
        frailty = random.gamma(1 / theta, size=size)
    elif family == "frank":
        frailty = random.logseries(-np.expm1(-theta), size)
    else:
        frailty = stats.levy_stable(1 / theta, 1).rvs(size, random_state=random)
    return -random.exponential(size=(cells, size)) / frailty


def _chain(edges, names, size, random):
    """A vine of one tree, whose edges run along `names`, by each pair's inverse conditional cdf."""
    u = random.random((len(names), size))
    for i, edge in enumerate(edges):
        (theta,) = edge["parameters"]
        if edge["family"] == "gaussian":
            u[i + 1] = special.ndtr(theta * special.ndtri(u[i]) + np.sqrt(1 - theta**2) * special.ndtri(u[i + 1]))
        else:  # Clayton's, turned by 180 degrees.
            u[i + 1] = 1 - (1 + (1 - u[i]) ** -theta * (u[i + 1] ** (-theta / (1 + theta)) - 1)) ** (-1 / theta)
    return u


def _scores(copula, names, size, random):
    """scores[cell, draw], whose ranks follow the copula."""
    family = copula["family"]
    if family == "independent":
        return random.random((len(names), size))
    if family == "comonotone":
        return np.tile(random.random(size), (len(names), 1))
    if family in ("gaussian", "t"):
        return _elliptical(copula, names, size, random)
    if family == "vine":
        return _chain(copula["edges"], names, size, random)
    return _archimedean(family, copula["theta"], len(names), size, random)


def _ranked_like(values, scores):
    ranked = np.empty_like(values)
    ranked[np.argsort(scores)] = np.sort(values)
    return ranked


def _sums(values, numbers):
    return np.bincount(np.repeat(np.arange(numbers.size), numbers), values, numbers.size)


def _own_losses(cell, periods, join, scores, random):
    size = scores.size
    if "loss" in cell:
        return _ranked_like(sum(losses(cell["loss"], size, random) for _ in range(periods)), scores)
    if "frequency" not in cell:
        return np.zeros(size)
    numbers = sum(counts(cell["frequency"], size, random) for _ in range(periods))
    if join == "counts":
        numbers = _ranked_like(numbers, scores)
    totals = _sums(losses(cell["severity"], numbers.sum(), random), numbers)
    return totals if join == "counts" else _ranked_like(totals, scores)


def simulate(job, copula, size, random):
    """Each cell's draws by name, and the total's."""
    names = list(job["cells"])
    whole = copula["family"] == "comonotone" or copula.get("over") == "year"
    together = job["periods"] if whole else 1
    draws = {name: np.zeros(size) for name in names}
    for _ in range(job["periods"] // together):
        for name, scores in zip(names, _scores(copula, names, size, random), strict=True):
            draws[name] += _own_losses(job["cells"][name], together, copula.get("join"), scores, random)
    for shock in job["shocks"].values():
        numbers = sum(counts(shock["frequency"], size, random) for _ in range(job["periods"]))
        hit = list(shock["severity"])
        for name, scores in zip(hit, _scores(shock["copula"], hit, numbers.sum(), random), strict=True):
            draws[name] += _sums(_ranked_like(losses(shock["severity"][name], scores.size, random), scores), numbers)
    return draws | {"total": sum(job["cells"][name]["weight"] * draws[name] for name in names)}
