"""The lattice at each tolerance, and what is remembered between models."""

import gc
import weakref

import numpy as np
import pytest
from distributed.core import error_message
from scipy import stats

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.compound import FINE, REFIT, REPLICATION, ROUGH, Compound, mean_of
from ghdask.aggregation.engines import Fourier
from ghdask.aggregation.small_fft import small_fourier
from ghdask.aggregation.totals import points_at, rough_survival, total_law
from ghdask.distributions import as_frequency, as_law
from ghdask.errors import InputError
from ghdask.model import Model
from ghdask.model.cell import Cell
from tests.aggregation.test_engines import COUNTS, GAMMA, gamma_sums, normal_sums, parts, series_truth
from tests.distributions.examples import EXAMPLES
from tests.support import COMPOUND_REFERENCES, RETAIL, gh, lognormal, poisson

LEVELS = [0.95, 0.99, 0.999, 0.9999]
SEVERITIES = [
    RETAIL,
    lognormal(),
    lognormal(0, 0.4),
    {"family": "gpd", "xi": 0.9, "beta": 2, "location": 1},
    {"family": "lomax", "alpha": 0.8, "theta": 3},
    {"family": "weibull", "shape": 0.3, "scale": 1},
    {"family": "gpd", "xi": -0.4, "beta": 1},
]


def var_and_es(total, levels, tolerance):
    points = points_at(total, levels, tolerance=tolerance)
    return [(p.amount, p.amount + p.stop_loss / (1 - level)) for p, level in zip(points, levels, strict=True)]


def laws(*severities, tolerance=FINE, mean=3):
    cells = {str(i): Cell(as_frequency(poisson(mean)), law) for i, law in enumerate(severities)}
    return AggregateLaws(Model(cells, {}), tolerance)


@pytest.mark.parametrize("tolerance, allowed", [(REFIT, 1e-4), (REPLICATION, 2e-3), (ROUGH, 0.012)])
@pytest.mark.parametrize("name", COMPOUND_REFERENCES)
def test_reference_totals(name, tolerance, allowed):
    frequency, severity, known = COMPOUND_REFERENCES[name]
    found = var_and_es(parts(frequency, severity), list(known), tolerance)
    np.testing.assert_allclose(found, list(known.values()), rtol=allowed)


@pytest.mark.parametrize("tolerance", [REFIT, REPLICATION, ROUGH])
@pytest.mark.parametrize("name", COUNTS)
def test_gamma_totals_are_within_the_tolerance(name, tolerance):
    frequency, twin = COUNTS[name]
    truth = [series_truth(twin, 1 - level, gamma_sums) for level in LEVELS]
    np.testing.assert_allclose(var_and_es(parts(frequency, GAMMA), LEVELS, tolerance), truth, rtol=tolerance)


@pytest.mark.parametrize("tolerance", [FINE, REFIT, REPLICATION, ROUGH])
def test_weighted_poisson_parts_add_up(tolerance):
    terms = [(poisson(30), 1), (poisson(2), 4), (poisson(0), 1)]
    total = [Compound(as_frequency(count), as_law(GAMMA | {"scale": 3 / w}), w) for count, w in terms]
    truth = series_truth(stats.poisson(32), 0.01, gamma_sums)
    np.testing.assert_allclose(var_and_es(total, [0.99], tolerance), [truth], rtol=tolerance)
    assert points_at(total, [0.99], tolerance=tolerance)[0].error == pytest.approx(tolerance, rel=0.76)


@pytest.mark.parametrize("mean", [0.3, 8, 700])
@pytest.mark.parametrize("severity", SEVERITIES)
def test_a_refits_law_is_right_to_a_few_parts_in_ten_thousand(severity, mean):
    total = [Compound(as_frequency({"family": "negbin", "mean": mean, "variance": 2 * mean}), as_law(severity), 0.5)]
    law = total_law(total, tolerance=REFIT)
    assert not law.is_refined
    found = np.transpose([law.ppf(LEVELS), law.expected_shortfall(LEVELS)])
    np.testing.assert_allclose(found, var_and_es(total, LEVELS, FINE), rtol=3e-4)
    body = [0.8, 0.9] if mean < 1 else [0.05, 0.5, 0.9]
    np.testing.assert_allclose(law.ppf(body), total_law(total).ppf(body), rtol=3e-3)


@pytest.mark.parametrize("severity", [lognormal(0, 5), {"family": "lomax", "alpha": 1.05, "theta": 1}])
def test_a_rough_stop_loss_counts_the_tail_beyond_the_outline(severity):
    total = parts(poisson(3), severity)
    assert total[0].within(ROUGH).excess(1e-9) == pytest.approx(mean_of(total), rel=ROUGH)


@pytest.mark.parametrize("severity", [gh(0, 1, 2, 0.2), gh(1e5, 1, 2, 0.25, threshold=0), lognormal() | {"cap": 50}])
def test_gains_clusters_and_atoms_get_refined_grids(severity):
    assert total_law(parts(poisson(5), severity), tolerance=REFIT).is_refined


@pytest.mark.parametrize("name, severity", [("huge", lognormal(0, 0.1)), ("few", gh(1, 2, 0, 0)), ("rare", GAMMA)])
def test_what_a_rough_grid_cannot_serve_goes_to_a_finer_one(name, severity):
    total = parts(COUNTS[name][0], severity)
    assert points_at(total, [0.9], tolerance=ROUGH) == points_at(total, [0.9], tolerance=REFIT)


@pytest.mark.parametrize("name", ["few", "many"])
@pytest.mark.parametrize("severity, sums", [(GAMMA, gamma_sums), (gh(1, 2, 0, 0), normal_sums(1, 2))])
def test_rough_survival_with_and_without_gains(name, severity, sums):
    frequency, twin = COUNTS[name]
    tails = [0.5, 0.1, 0.01]
    amounts = np.array([series_truth(twin, tail, sums)[0] for tail in tails])
    np.testing.assert_allclose(rough_survival(parts(frequency, severity), amounts), tails, rtol=0.1)


def test_a_marginal_distribution_does_not_depend_on_what_was_asked_before():
    fresh, asked = (laws(as_law(RETAIL), tolerance=REFIT) for _ in range(2))
    asked.points_at(asked.compounds["0"], [0.999])
    assert asked.marginal("0").law.ppf(0.5) == fresh.marginal("0").law.ppf(0.5)


def test_a_refits_quantiles_and_its_margin_come_from_one_law(monkeypatch):
    refit = AggregateLaws(laws(as_law(RETAIL)).model, REFIT, lowest_level=0.95)
    points = refit.points_at(refit.compounds["0"], LEVELS)
    monkeypatch.delattr("ghdask.aggregation.bands.Solver.band")
    assert refit.marginal("0").law.ppf(LEVELS).tolist() == [point.amount for point in points]


def test_models_that_share_a_severity_share_its_work():
    shared = as_law(RETAIL)
    one, other = laws(shared, as_law(GAMMA)), laws(shared, as_law(lognormal()))
    assert one.own_table("0", 1) is other.own_table("0", 1)
    assert one.marginal("0").law is other.marginal("0").law
    busier = laws(shared, mean=4)
    assert busier.compounds["0"][0].table is one.compounds["0"][0].table
    for different in (busier, laws(shared, tolerance=REFIT)):
        assert different.marginal("0").law.ppf(0.99) != one.marginal("0").law.ppf(0.99)


@pytest.mark.parametrize("name", [*sorted(set(EXAMPLES) - {"mixture", "gh-infinite-mean"}), "refused"])
def test_nothing_remembered_keeps_a_severity_alive(name):
    severity = as_law(EXAMPLES.get(name, lognormal()))
    one = laws(severity, tolerance=REFIT)
    if name == "refused":
        error_message(InputError())  # From now on, Dask has such errors copied with their tracebacks.
        with pytest.raises(InputError, match="serves levels up to"):
            one.points_at(one.compounds["0"], [1 - 1e-12])
    one.marginal("0")
    alive = weakref.ref(severity)
    del severity, one
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(("lump", "is_refined"), [(5.0, False), (3.001, True)])
def test_a_piecewise_pareto_law_needs_no_refinement_unless_it_has_a_lump(lump, is_refined):
    table = {"amounts": [1, 3, lump, 40], "probabilities": [1, 0.55, 0.35, 0.01], "alpha": 2.5}
    total = parts(poisson(5), {"family": "piecewise-pareto", **table})
    assert total_law(total, tolerance=REFIT).is_refined == is_refined
    quick, exact = (points_at(total, [0.9, 0.999], tolerance=tolerance) for tolerance in (REFIT, FINE))
    assert [point.amount for point in quick] == pytest.approx([point.amount for point in exact], rel=REFIT + FINE)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("points", [4, 512])
def test_the_small_transforms_agree_with_the_librarys(name, points):
    count = as_frequency(COUNTS[name][0])
    tails = 0.9 * (1 + np.arange(points)) ** -1.5 / max(count.mean / 100, 1)
    fourier, small = Fourier(0, points), small_fourier(points)
    expected = fourier.survival(fourier.log_pgf(count, -np.diff(tails, prepend=1, append=0)))[:-1]
    np.testing.assert_allclose(small.survival(small.log_pgf(count, tails)), expected, rtol=0, atol=1e-10)


def awkward_total(random):
    """Lumps of nearly one amount or a smooth law, and a count that may be far more dispersed than a Poisson."""
    lumps = np.cumprod(random.uniform(1.2, 4, 3))
    probabilities = np.append(1, np.sort(random.uniform(0.001, 1, 5) ** 2)[::-1])
    table = {"amounts": np.ravel([lumps, lumps * 1.0003], "F").tolist(), "probabilities": probabilities.tolist()}
    lumpy = {"family": "piecewise-pareto", **table, "alpha": random.choice([1.2, 4, 30])}
    mean = 10 ** random.uniform(-0.5, 3)
    count = {"family": "negbin", "mean": mean, "variance": mean + mean * mean * random.uniform(0.002, 1)}
    return parts(count, random.choice([lumpy, lognormal(0, random.uniform(0.4, 2.5))]))


def test_a_replications_lattice_is_within_half_a_percent_and_all_but_unbiased():
    random = np.random.default_rng(1)
    totals = [awkward_total(random) for _ in range(40)]
    errors = [np.divide(*(var_and_es(total, LEVELS, own) for own in (REPLICATION, FINE))) - 1 for total in totals]
    assert np.abs(errors).max() < 5e-3
    assert abs(np.mean(errors)) < 5e-4


@pytest.mark.parametrize("mean", [0.05, 8])
@pytest.mark.parametrize("severity", SEVERITIES)
def test_a_replications_table_follows_the_law_to_the_ends_of_the_streams(severity, mean):
    law = as_law(severity)
    tails = np.append(np.geomspace(1e-19, 0.02, 50), [-0.4, -0.1])
    rough, exact = (laws(law, tolerance=own, mean=mean).own_table("0", 1)(tails) for own in (REPLICATION, FINE))
    # Beyond its grid, each takes a total to be its largest loss and an ordinary rest. A light tail is not like that.
    is_followed = (np.abs(tails) > 1e-6) | (law.tail_index < 6)
    np.testing.assert_allclose(rough[is_followed], exact[is_followed], rtol=0.01)
