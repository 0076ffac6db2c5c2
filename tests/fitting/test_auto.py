"""severity = "auto", against SciPy, quadrature and banks whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ghdask
from ghdask.distributions.truncated import Truncated
from ghdask.fitting.auto import priors
from ghdask.fitting.auto.bands import Grouped, edges_between_losses, edges_of_equal_width
from ghdask.fitting.auto.families import FAMILIES, HIGHER_STARTS, LOWEST_START, Laws, Paretos, ShiftedLognormals
from ghdask.fitting.auto.fit import fit_together
from ghdask.fitting.auto.importance_sampling import posterior_alone
from ghdask.fitting.auto.sample import Sample, Tail
from ghdask.fitting.calibration import calibrate
from tests.support import ROOT, gh, lognormal, run_job

T = 1e4


def evenly(spec, count):
    """A sample without noise."""
    return ghdask.law(spec | {"threshold": T}).ppf((np.arange(count) + 0.5) / count)


def lomax(alpha, theta=4e4):
    return {"family": "lomax", "alpha": alpha, "theta": theta}


def fitted(samples):
    posteriors = fit_together([Sample(x, T, rate=x.size / 10) for x in samples])
    return posteriors, [Truncated(posterior.law, T) for posterior in posteriors]


def model_of(cells, fit=None, **data):
    frame = pd.DataFrame([(name, loss) for name, x in cells.items() for loss in x], columns=["cell", "loss"])
    data = {"file": frame, "amount": "loss", "cell": "cell", "years": 10, "threshold": T} | data
    return calibrate(ghdask.Job(data=data, fit={"severity": "auto"} | (fit or {})))


def starting_point(kind):
    return np.array([np.log(3e4), *(start.centre for start in kind.starts()[1:])])


def test_no_family_is_half_declared_unregistered_or_undocumented():
    with pytest.raises(TypeError, match="must declare outlier_weight, heaviness_start, shapes"):
        type("Half", (Laws,), {"family": "half", "prior_weight": 0.1})
    assert {kind for kind in Laws.__subclasses__() if kind.__module__.startswith("ghdask")} == {
        *FAMILIES,
        *HIGHER_STARTS.families,
    }
    manual = (ROOT / "docs" / "auto.md").read_text()
    for kind in FAMILIES:
        weights = [LOWEST_START.sets[kind,], HIGHER_STARTS.sets.get((kind,), 0), kind.prior_weight, kind.outlier_weight]
        assert f"| `{kind.family}` | {' | '.join(map(str, weights))} |" in manual


def test_every_family_has_its_column_in_the_table_and_the_report(tmp_path):
    data = {"file": pd.DataFrame({"x": evenly(lomax(2), 100)}), "amount": "x", "years": 10, "threshold": T}
    run = run_job(tmp_path, data=data, fit={"severity": "auto", "tests": 0}, method="fft", levels=[0.99])
    weights = run.table("pooling").loc[0, "infinite_mean":].iloc[1:]
    assert list(weights.index[:5]) == ["lognormal", "weibull", "gpd", "burr", "gh"]
    assert list(weights.index) == [kind.family for kind in FAMILIES] and weights.sum() == pytest.approx(1)
    page = (tmp_path / "report.html").read_text()
    assert all(f">{family}</th>" in page and f">{weight:.0%}<" in page for family, weight in weights.items())


@pytest.mark.parametrize("threshold", [0.0, 300.0, T])
@pytest.mark.parametrize("kind", [*FAMILIES, ShiftedLognormals], ids=lambda kind: kind.__name__)
def test_a_point_is_the_ordinary_law_that_it_declares(kind, threshold):
    point = starting_point(kind)
    with np.errstate(divide="ignore"):
        laws = kind(point, threshold)
    law, excess = Truncated(laws.law(), threshold), np.geomspace(10, 1e8, 9)
    assert laws.allowed().item() and law.ppf(0.5) - threshold == pytest.approx(3e4, rel=1e-6)
    np.testing.assert_allclose(np.exp(-laws.hazard(excess)), law.sf(threshold + excess), rtol=1e-8)
    np.testing.assert_allclose(laws.excess(laws.hazard(excess)), excess, rtol=1e-6)
    assert laws.inverse_tail_index().item() == pytest.approx(1 / law.tail_index)


def test_the_particles_give_the_posterior_that_quadrature_gives():
    excess = np.sort(stats.genpareto(0.6, scale=2).rvs(150, random_state=3))
    cell = Grouped.of([Tail(1.0, 1 + excess)], edges_between_losses)
    size, xi = np.meshgrid(np.linspace(-0.5, 1.5, 201), np.linspace(0.01, 1.8, 300), indexing="ij")
    law = stats.genpareto(xi[..., None], scale=(np.exp(size) * xi / (2**xi - 1))[..., None])
    loglik = cell.log_likelihood(-law.logsf(cell.upper_edges[0]).reshape(1, -1, 20)).reshape(xi.shape)
    ratio = np.log((1e5**xi - 1) / (2**xi - 1))
    prior = stats.norm(np.log(np.median(excess)), priors.LEAST_SIZE_SPREAD).pdf(size)
    prior *= stats.norm(priors.LOG_QUANTILE_RATIO.centre, priors.LOG_QUANTILE_RATIO.spread).pdf(ratio) * np.gradient(
        ratio, xi[0], axis=1
    )
    density = np.exp(loglik) * prior * np.where(xi >= 1, priors.INFINITE_MEAN_ODDS, 1)
    evidence = integrate.trapezoid(integrate.trapezoid(density, xi[0]), size[:, 0])
    particles = posterior_alone(Paretos, cell)
    weights = np.exp(particles.log_weights[0])
    assert weights.mean() == pytest.approx(evidence, rel=0.05)
    assert np.average(particles.points[0, :, 1], weights=weights) == pytest.approx(
        np.average(xi, weights=density), abs=0.01
    )


@pytest.mark.parametrize("edges_of", [edges_of_equal_width, edges_between_losses])
def test_the_grouped_likelihood_is_the_multinomial_one(edges_of):
    excess = np.sort(stats.lognorm(1.5).rvs(40, random_state=1))
    cell = Grouped.of([Tail(0.0, excess)], edges_of)
    edges = np.append(0, cell.upper_edges[0])
    counts, laws = np.histogram(excess, edges)[0], [stats.lognorm(1.5), stats.lomax(2)]
    expected = [counts[counts > 0] @ np.log(np.diff(law.cdf(edges))[counts > 0]) for law in laws]
    found = cell.log_likelihood(-np.array([[law.logsf(edges[1:]) for law in laws]]))[0]
    assert counts.sum() == 40 and found == pytest.approx(expected, rel=0.01)


# Any other family is tried on the law at its starting point.
EXAMPLES = {
    "gpd": lomax(1.5),
    "lognormal": lognormal(10, 2),
    "weibull": {"family": "weibull", "shape": 0.4, "scale": 2e4},
    "burr": {"family": "burr", "alpha": 0.8, "gamma": 2.2, "theta": 4e4},
    "gh": gh(4e4, 2e4, 0.8, 0.3),
}


@pytest.mark.parametrize("kind", FAMILIES, ids=lambda kind: kind.family)
def test_a_large_bank_shows_its_family_and_its_far_tail(kind):
    spec = EXAMPLES.get(kind.family) or kind(starting_point(kind), T).law().spec()
    posteriors, laws = fitted([evenly(spec, 2000)] * 6)
    assert max(posteriors[0].family_weights, key=posteriors[0].family_weights.get) == kind.family
    assert laws[0].isf(1e-5) == pytest.approx(ghdask.law(spec | {"threshold": T}).isf(1e-5), rel=0.3)


def test_a_thin_cell_borrows_its_tail_and_a_cell_that_differs_keeps_its_own():
    wild = np.array([1.2e4, 2e4, 3e4, 9e4, 4e6])
    samples = [evenly(lognormal(10, 1.2), 600)] * 8 + [wild, evenly(lomax(1.15), 2000)]
    posteriors, laws = fitted(samples)
    assert laws[8].isf(1e-5) < posteriors[8].far_loss_alone / 2
    assert laws[9].isf(1e-5) == pytest.approx(ghdask.law(lomax(1.15) | {"threshold": T}).isf(1e-5), rel=0.5)
    assert laws[0].isf(1e-5) == pytest.approx(posteriors[0].far_loss_alone, rel=0.4)


def test_the_mean_is_infinite_only_when_the_losses_insist():
    (_,), (doubtful,) = fitted([evenly(lomax(0.95), 150)])
    (posterior,), (insistent,) = fitted([evenly(lomax(0.6), 5000)])
    assert np.isfinite(doubtful.mean()) and insistent.mean() == np.inf and posterior.chance_of_infinite_mean > 0.75


@pytest.mark.parametrize(
    "alpha, count, expected", [(3, 500, []), (0.8, 1500, ["mean-may-be-infinite"]), (0.6, 5000, ["infinite-mean"])]
)
def test_the_notes_say_whether_the_mean_is_infinite(alpha, count, expected):
    fit = ghdask.fit(evenly(lomax(alpha), count), "auto", threshold=T)
    assert [note.code for note in fit.coded_notes] == expected


def test_no_fit_is_degenerate_whatever_the_losses():
    random = np.random.default_rng(4)
    cells = {
        "none": [5.0],
        "one": [2e4],
        "at the threshold": [T] * 3,
        "equal": [5e4] * 30,
        "narrow": random.normal(1e6, 1e3, 200),
        "uniform": random.uniform(T, 3 * T, 300),
        "pareto": T * random.random(400) ** -0.9,
        "round": T * np.ceil(random.lognormal(1, 1.5, 300)),
        "huge": random.lognormal(25, 3, 50),
    }
    for name, cell in model_of(cells).fitted.items():
        law, losses = cell.fit.distribution, cell.fit.losses
        assert cell.fit.below_threshold <= 0.95 and cell.fit.params.get("g", 1) > 0, name
        assert law.support()[0] >= T and T < law.ppf(0.5) < law.isf(1e-6) < np.inf, name
        if losses.size >= 200:
            assert law.ppf(0.5) == pytest.approx(np.median(losses), rel=0.15), name


def test_row_order_and_units_change_nothing_and_an_unknown_threshold_is_no_threshold():
    random = np.random.default_rng(1)
    cells = {name: T + random.lognormal(10, 1.8, size) for name, size in (("a", 300), ("b", 12))}
    model = model_of(cells).model
    assert model_of({name: cells[name][::-1] for name in "ba"}).model == model
    small = model_of({name: x / 1e6 for name, x in cells.items()}, threshold=T / 1e6).model.cells["a"].severity
    assert 1e6 * small.isf(1e-5) == pytest.approx(model.cells["a"].severity.isf(1e-5), rel=1e-3)
    assert model_of(cells, threshold="unknown").model == model_of(cells, threshold=None).model


def test_external_losses_are_fitted_above_their_own_threshold_and_mixed_in():
    outside = ghdask.law(lomax(1.6) | {"threshold": 1e6}).ppf((np.arange(200) + 0.5) / 200)
    external = {
        "file": pd.DataFrame({"cell": "a", "loss": outside}),
        "amount": "loss",
        "cell": "cell",
        "threshold": 1e6,
    }
    cells = dict.fromkeys("ab", evenly(lomax(1.6), 800))
    severity = model_of(cells, {"external_weight": 0.1}, external=external).model.cells["a"].severity
    assert severity.weights == [0.9, 0.1] and severity.components[1].ppf(0.5) == pytest.approx(
        np.median(outside), rel=0.1
    )


@pytest.mark.parametrize("severity", ["auto", "gpd"])
def test_a_cap_limits_each_loss_and_may_not_lie_below_a_recorded_one(severity):
    cells = {"a": evenly(lomax(0.7), 400)}
    calibration = model_of(cells, {"severity": severity, "cap": 5e9})
    law = calibration.model.cells["a"].severity
    assert law.support()[1] == 5e9 and np.isfinite(law.mean())
    assert "infinite-mean" not in [note.code for note in calibration.fitted["a"].notes()]
    with pytest.raises(ghdask.InputError, match="raise the cap"):
        model_of(cells, {"severity": severity, "cap": 1e6})


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"estimator": "pot"}, "takes no `estimator`"),
        ({"gross_up": True}, "gross_up"),
        ({"severity": "atuo"}, "'auto'?"),
    ],
)
def test_keys_that_auto_cannot_serve_are_refused(keys, message):
    with pytest.raises(ghdask.InputError, match=message):
        model_of({"a": evenly(lomax(2), 50)}, keys)


@pytest.mark.parametrize(("count", "code"), [(2000, "mean-may-be-infinite"), (5000, "infinite-mean")])
def test_from_the_threshold_the_law_is_of_one_family_and_its_mean_infinite_only_if_that_is_nearly_sure(count, code):
    fit = ghdask.fit(evenly(lomax(0.6), count), "auto", threshold=T, tail_start="threshold")
    assert fit.family in ("gpd", "gh") and [note.code for note in fit.coded_notes] == [code]
