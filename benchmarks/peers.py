"""Poisson(100) lognormal(0, 2) totals by other packages. Each runs in an environment of its own."""

import logging
import warnings

import numpy as np

DRAWS, MEAN = 50_000, 100


def lossmodels():
    from lossmodels import CollectiveRiskModel, Lognormal, Poisson

    model = CollectiveRiskModel(Poisson(MEAN), Lognormal(0, 2))
    return lambda: [model.sample(DRAWS, rng=np.random.default_rng(1))], DRAWS * MEAN


def gemact():
    from gemact import Frequency, LossModel, Severity

    logging.disable()
    laws = {
        "frequency": Frequency(dist="poisson", par={"mu": MEAN}),
        "severity": Severity(dist="lognormal", par={"shape": 2, "scale": 1}),
    }
    return lambda: LossModel(**laws, aggr_loss_dist_method="mc", n_sim=DRAWS, random_state=1).ppf(0.5), DRAWS * MEAN


def pal():
    from pal import distributions
    from pal.frequency_severity import FrequencySeverityModel

    model = FrequencySeverityModel(distributions.Poisson(MEAN), distributions.LogNormal(0, 2))
    return lambda: [model.generate(DRAWS).aggregate().values], DRAWS * MEAN


def aggregate():
    from aggregate import build

    warnings.simplefilter("ignore")
    # The smallest grid that gets this VaR to 1e-4.
    return lambda: build(f"agg A {MEAN} claims sev lognorm 2 poisson", log2=15, bs=0.25, normalize=False).q(0.999), 1
