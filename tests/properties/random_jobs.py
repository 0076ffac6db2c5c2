"""Random jobs over every family and option."""

import itertools

import numpy as np

# For each family with plain parameters, their ranges. Tails run from bounded to those of an infinite mean.
RANGES = {
    "gh": {"a": (0, 5), "b": (0.5, 3), "g": (-1.5, 2), "h": (0, 0.7)},
    "lognormal": {"mu": (-1, 2), "sigma": (0.2, 2.2)},
    "gpd": {"xi": (-0.4, 1.2), "beta": (0.5, 3), "location": (0, 2)},
    "lomax": {"alpha": (0.9, 5), "theta": (1, 5)},
    "exponential": {"scale": (0.5, 5)},
    "weibull": {"shape": (0.3, 3), "scale": (0.5, 5)},
    "gamma": {"shape": (0.2, 8), "scale": (0.5, 5)},
    "burr": {"alpha": (0.8, 3), "gamma": (1, 3), "theta": (1, 5)},
    "loglogistic": {"shape": (1.1, 5), "scale": (0.5, 5)},
    "loggamma": {"shape": (0.8, 3), "rate": (1.5, 5), "scale": (0.5, 2)},
    "pareto": {"alpha": (0.9, 4), "minimum": (0.5, 3)},
}
LAWS = [*RANGES, "mixture", "spliced", "empirical", "scipy", "blended", "piecewise-pareto"]
SCIPY = [{"name": "invgauss", "mu": 2}, {"name": "t", "df": 3, "loc": 2}, {"name": "uniform", "loc": -1, "scale": 6}]
COUNTS = ["poisson", "negbin", "binomial", "fixed", "table"]
COPULAS = ["independent", "comonotone", "gaussian", "t", "clayton", "gumbel", "frank", "vine"]
COMPUTED = ["fft", "frft", "panjer", "convolution", "sla"]


class Picker:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def one(self, choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def chance(self, p):
        return self.random.random() < p

    def plain_law(self, family):
        return {"family": family} | {key: self.between(*ends) for key, ends in RANGES[family].items()}

    def law(self, family=None):
        family = family or self.one(LAWS)
        if family == "mixture":
            components = [self.plain_law(self.one(list(RANGES))) for _ in range(2)]
            return {"family": family, "weights": [0.75, 0.25], "components": components}
        if family == "blended":
            base = {"family": "lognormal", "mu": 0.5, "sigma": 1.0}
            return {"family": family, "law": base, "amounts": [2.0, 5.0], "probabilities": [0.3, 0.02]}
        if family == "piecewise-pareto":
            table = {"amounts": [0.5, 2.0, 2.001, 9.0], "probabilities": [1, 0.6, 0.3, 0.02]}
            return {"family": family, **table, "alpha": self.between(1.5, 4)}
        if family == "spliced":
            tail = self.plain_law("gpd") | {"location": 4}
            return {"family": family, "body": self.plain_law("weibull"), "tail": tail, "at": 4, "tail_probability": 0.1}
        if family == "empirical":
            return {"family": family, "values": self.random.lognormal(1, 1, self.one([3, 200])).tolist()}
        if family == "scipy":
            return {"family": family, **self.one(SCIPY)}
        law = self.plain_law(family)
        if self.chance(0.2):
            law["shift"] = self.between(0, 3)
        if family in ("gh", "lognormal", "lomax") and self.chance(0.4):
            law["threshold"] = self.between(0, 0.4)
        return law

    def count(self, family=None):
        family = family or self.one(COUNTS)
        mean = self.one([0.03, 0.7, 3, 8])
        keys = {
            "poisson": {"mean": mean},
            "negbin": {"mean": mean, "variance": mean * self.between(1.1, 5)},
            "binomial": {"n": 10, "p": mean / 10},
            "table": {"probabilities": [0.2, 0.5 - mean / 20, 0, 0.3, mean / 20]},
            "fixed": {"n": self.one([1, 2, 4])},
        }
        return {"family": family, **keys[family]}

    def _correlation(self, names):
        if self.chance(0.4):
            return {"correlation": self.between(-0.4, 0.95)}
        matrix = np.atleast_2d(np.corrcoef(self.random.standard_normal((len(names), len(names) + 2))))
        return {"correlation": matrix.tolist(), "cells": self.random.permutation(names).tolist()}

    def _edge(self, pair):
        if self.chance(0.5):
            return {"pair": list(pair), "family": "gaussian", "parameters": [self.between(-0.8, 0.9)]}
        return {"pair": list(pair), "family": "clayton", "rotation": 180, "parameters": [self.between(0.3, 5)]}

    def copula(self, names, family=None):
        family = family or self.one(COPULAS)
        if len(names) == 1:
            return {"family": "independent"}
        copula = {"family": family}
        if family in ("gaussian", "t"):
            copula |= self._correlation(names)
        if family == "t":
            copula["df"] = self.between(2, 10)
        if family in ("clayton", "gumbel", "frank"):
            copula["theta"] = self.between(1.1, 6)
        if family == "vine":
            copula["edges"] = [self._edge(pair) for pair in itertools.pairwise(names)]
        return copula


def _in_turn(choices, seed):
    return choices[seed % len(choices)]


def random_job(seed):
    """Successive seeds go through the families in turn, so that a few of them meet every one."""
    pick = Picker(seed)
    method = _in_turn(COMPUTED, seed // 3) if seed % 3 == 2 else "simulation"
    names = list("abc"[: pick.one([1, 2, 2, 3, 3])])
    cells = {"a": {"frequency": pick.count(_in_turn(COUNTS, seed)), "severity": pick.law(_in_turn(LAWS, seed))}}
    for name in names[1:]:
        cells[name] = {"loss": pick.law()} if pick.chance(0.4) else {"frequency": pick.count(), "severity": pick.law()}
    shocks = {}
    if method != "sla" and pick.chance(0.3):
        hit = names[::-1] if method == "simulation" else names[-1:]
        severity = {name: pick.law() for name in hit}
        shocks["s"] = {"frequency": pick.count(), "severity": severity, "copula": pick.copula(hit)}
        if pick.chance(0.3):
            cells[hit[0]] = {}
    for cell in cells.values():
        cell["weight"] = pick.one([1, 1, 1, 0.3, 2.5, 0])
    if method == "simulation":
        copula = pick.copula(names, _in_turn(COPULAS, seed))
        copula |= {"over": pick.one(["period", "year"]), "join": pick.one(["totals", "totals", "counts"])}
    else:
        copula = {"family": "independent" if shocks else pick.one(COPULAS[:2])}
    return {
        "seed": seed,
        "draws": pick.one([300, 40_000, 40_000, 40_000]),
        "levels": [0.99, pick.one([0.1, 0.5]), 0.9, pick.one([0.991, 0.999])],
        "method": method,
        "periods": pick.one([1, 1, 2, 4]),
        "sampling": pick.one(["events", "totals"]),
        "store": pick.one(["cells", "cells", "total"]),
        "cells": cells,
        "shocks": shocks,
        "dependence": {"d": copula},
    }
