"""Poisson(100) lognormal(0, 2) totals by other packages. Each runs in an environment of its own."""

import logging
import warnings

import numpy as np

DRAWS, MEAN = 50_000, 100
# Each layer's deductible and limit. Each has two reinstatements at 100%.
TOWER = [(50, 100), (150, 350), (500, 2000)]


def lossmodels():
    from lossmodels import CollectiveRiskModel, Lognormal, Poisson

    model = CollectiveRiskModel(Poisson(MEAN), Lognormal(0, 2))
    return lambda: [model.sample(DRAWS, rng=np.random.default_rng(1))], DRAWS * MEAN


def riskpy():
    from riskpy.mc import Compound, LogNormal, Poisson

    model = Compound(Poisson(mean=MEAN), LogNormal(0, 2))
    return lambda: [model.sample(DRAWS, np.random.default_rng(1))], DRAWS * MEAN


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


def gemact_tower():
    from gemact import Frequency, Layer, LossModel, PolicyStructure, Severity

    logging.disable()
    layers = [Layer(cover=limit, deductible=deductible, n_reinst=2, reinst_percentage=1) for deductible, limit in TOWER]

    def mean_recovery():
        model = LossModel(
            frequency=Frequency(dist="poisson", par={"mu": MEAN}),
            severity=Severity(dist="lognormal", par={"shape": 2, "scale": 1}),
            policystructure=PolicyStructure(layers=layers),
            aggr_loss_dist_method="mc",
            n_sim=DRAWS,
            random_state=1,
        )
        return float(sum(model.mean(k) for k in range(len(TOWER))))

    return mean_recovery, DRAWS * MEAN


def pal_tower():
    from pal import distributions
    from pal.contracts import XoLTower
    from pal.frequency_severity import FrequencySeverityModel

    model = FrequencySeverityModel(distributions.Poisson(MEAN), distributions.LogNormal(0, 2))
    deductibles, limits = map(list, zip(*TOWER, strict=True))
    tower = XoLTower(
        limit=limits,
        excess=deductibles,
        premium=[1.0] * len(TOWER),
        reinstatement_cost=[[1.0, 1.0]] * len(TOWER),
        aggregate_limit=[3 * limit for limit in limits],
    )

    def mean_recovery():
        losses = model.generate(DRAWS)
        losses.aggregate()
        return float(tower.apply(losses).recoveries.aggregate().values.mean())

    return mean_recovery, DRAWS * MEAN


def aggregate():
    from aggregate import build

    warnings.simplefilter("ignore")
    # The smallest grid that gets this VaR to 1e-4.
    return lambda: build(f"agg A {MEAN} claims sev lognorm 2 poisson", log2=15, bs=0.25, normalize=False).q(0.999), 1
