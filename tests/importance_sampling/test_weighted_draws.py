"""Importance-sampled draws, weighted, must have the model's own law."""

import numpy as np
import pytest
from scipy import stats

import ghdask
from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.copulas import as_copula
from ghdask.copulas.copula import Forced
from ghdask.fitting.calibration import calibrate
from ghdask.risk.importance import ImportanceSampledTotal, Pilots
from ghdask.risk.sample import Simulation
from tests.support import compound, lognormal, poisson

VINE = [
    {"pair": ["a", "b"], "family": "gumbel", "parameters": [2]},
    {"pair": ["b", "c"], "family": "clayton", "rotation": 180, "parameters": [1.5]},
    {"pair": ["a", "c"], "given": ["b"], "family": "frank", "parameters": [-3]},
]
COPULAS = {
    "gaussian": {"family": "gaussian", "correlation": [[1, 0.7, -0.2], [0.7, 1, 0.3], [-0.2, 0.3, 1]]},
    "t": {"family": "t", "correlation": 0.4, "df": 3},
    "clayton": {"family": "clayton", "theta": 2},
    "gumbel": {"family": "gumbel", "theta": 1.7},
    "frank": {"family": "frank", "theta": 4},
    "comonotone": {"family": "comonotone"},
    "independent": {"family": "independent"},
    "vine": {"family": "vine", "edges": VINE},
}


@pytest.mark.parametrize("cell", range(3))
@pytest.mark.parametrize("name", COPULAS)
def test_a_copula_given_one_cell_is_the_copula_where_that_cell_fell_there(name, cell):
    copula = as_copula(COPULAS[name], list("abc"))
    random = np.random.default_rng(cell)
    plain = copula.sample(200_000, random)
    plain = plain[plain[:, cell] > 0.85]
    size = 30_000
    slices = [slice(0, 0)] * cell + [slice(0, size)] + [slice(size, size)] * (2 - cell)
    inputs = random.uniform(-0.5, 0.5, (3 + copula.extra_inputs + copula.given_inputs, size))
    weights = np.ones(size)
    given = (-copula.transform_given(inputs, Forced(slices, random.uniform(0, 0.15, size)), weights) % 1).T
    for corner in [(0.5, 0, 0), (0, 0.9, 0), (0, 0, 0.97), (0.9, 0.9, 0.9), (0.3, 0.95, 0.6)]:
        ours, theirs = weights * np.all(given > corner, axis=1), np.all(plain > corner, axis=1)
        assert abs(ours.mean() - theirs.mean()) <= 4 * np.hypot(stats.sem(ours), stats.sem(theirs))


CELLS = {
    "a": compound(poisson(4), lognormal(0, 1.2)),
    "b": compound(poisson(0.05), lognormal(3, 1), weight=0.5),
    "c": {"loss": lognormal(1, 0.8)},
}
SOURCES = {"family": "mixture", "weights": [0.7, 0.3], "components": [lognormal(1, 1), lognormal(3, 1)]}
SHOCKS = {
    "rare": {
        "frequency": poisson(0.02),
        "severity": {"a": lognormal(3, 1), "c": lognormal(3, 1)},
        "copula": COPULAS["gumbel"],
    },
    "mixed": {
        "frequency": {"family": "negbin", "mean": 1.5, "variance": 4},
        "severity": {"a": SOURCES, "b": SOURCES},
        "copula": [COPULAS["t"], {"family": "frank", "theta": -4}],
    },
}
COVERS = {
    "xl": {"cells": ["a", "b"], "deductible": 5, "limit": 30, "reinstatements": [1], "payment_probability": 0.8},
    "stop": {"annual_deductible": 60, "share": 0.5, "default_probability": 0.1, "stage": 2},
}
MODELS = {
    "periods": {"periods": 3, "dependence": {"one": COPULAS["t"] | {"over": "period"}}},
    "a cell apart": {"periods": 2, "dependence": {"one": COPULAS["gumbel"] | {"over": "year", "apart": ["c"]}}},
    "counts": {"periods": 2, "dependence": {"one": COPULAS["vine"] | {"join": "counts", "over": "period"}}},
    "shocks": {"periods": 2, "shocks": SHOCKS},
    "covers": {"shocks": SHOCKS, "covers": COVERS},
    "covers under a copula": {"periods": 2, "covers": COVERS, "dependence": {"one": COPULAS["t"] | {"over": "period"}}},
}


@pytest.mark.parametrize("name", MODELS)
def test_weighted_draws_have_the_tail_of_plain_ones(name):
    model = calibrate(ghdask.Job(cells=CELLS, **MODELS[name])).model
    simulation = Simulation(AggregateLaws(model), list(model.dependence), 1, net=bool(model.covers))
    plain = simulation(0, 2**19)[0]["net_total" if model.covers else "total"][0]
    total = ImportanceSampledTotal(simulation.laws, simulation.dependence[0], [0.9, 0.995], 1, simulation.net)
    total.learn(Pilots(2, 4096))
    tails = np.array([1.0, 0.5, 0.1, 0.01, 0.002])
    amounts = np.append(-1, np.quantile(plain, 1 - tails[1:]))
    samples = [total.sample(number, 8192) for number in range(16)]
    found = np.array([[np.mean(one.weights * (one.total > amount)) for amount in amounts] for one in samples])
    errors = np.hypot(stats.sem(found), np.sqrt(tails * (1 - tails) / plain.size))
    assert np.all(np.abs(found.mean(axis=0) - tails) < 4 * errors)
    # Far out, a quarter as many importance-sampled draws are the sharper.
    assert stats.sem(found)[-1] < np.sqrt(tails[-1] / plain.size)
