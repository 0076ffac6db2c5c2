"""`auto` on lumpy, rounded and two-population records, whose truth is known. All the losses here are synthetic."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ghdask
from ghdask.fitting.auto import over_starts, tail_starts
from ghdask.fitting.auto.bands import Grouped, edges_between_losses
from ghdask.fitting.auto.families import HIGHER_STARTS, LOWEST_START
from ghdask.fitting.auto.fit import fit_together
from ghdask.fitting.auto.importance_sampling import effective_size, normalised, posterior_alone, with_more_losses
from ghdask.fitting.auto.pooling import JointPosterior
from ghdask.fitting.auto.sample import Sample, Tail
from ghdask.fitting.calibration import calibrate
from ghdask.records.record import TruncationAndCensoring
from ghdask.report import report_of
from tests.support import row, run_job

LARGE = stats.lognorm(1.4, scale=3000)


def evenly(law, count):
    return law.ppf((np.arange(count) + 0.5) / count)


def to_one_figure(x):
    unit = 10 ** np.floor(np.log10(x))
    return np.round(x / unit) * unit


# In each, the largest losses are those of 3,000 from LARGE.
RECORDS = {
    "a tariff": np.append(evenly(LARGE, 3000), [2500.0] * 2500),
    "a lump at the smallest": np.append(40 + evenly(LARGE, 3000), [40.0] * 2000),
    "a narrow lump": np.append(evenly(LARGE, 3000), evenly(stats.lognorm(0.02, scale=900), 5000)),
    "two populations": np.append(evenly(LARGE, 3000), evenly(stats.lognorm(0.4, scale=200), 15_000)),
    "a tariff among rounded amounts": np.append(to_one_figure(evenly(LARGE, 3000)), [1234.0] * 4000),
}


def job_of(cells, fit=None, **keys):
    frame = pd.concat(pd.DataFrame({"cell": name, "loss": x}) for name, x in cells.items())
    data = {"file": frame, "amount": "loss", "cell": "cell", "years": 10, "period": "year"}
    data |= {"threshold": "unknown"} | keys
    return {"data": data, "fit": {"severity": "auto", "tests": 0} | (fit or {}), "method": "fft", "levels": [0.999]}


def capital(cells, **keys):
    model = calibrate(ghdask.Job(**job_of(cells, **keys))).model
    totals = [ghdask.compound(cell.frequency, cell.severity) for cell in model.cells.values()]
    return [float(total.ppf(0.999)) for total in totals]


@pytest.mark.parametrize("name", RECORDS)
def test_small_losses_do_not_set_the_tail_and_the_record_speaks_below_it(name):
    losses = RECORDS[name]
    law = ghdask.fit(losses, "auto", threshold="unknown").distribution
    # Thirty times beyond the record. The priors lean to power tails, so a lognormal one comes out somewhat high.
    assert 0.8 < law.isf(1 / (30 * losses.size)) / LARGE.isf(1 / (30 * 3000)) < 2
    assert law.mean() == pytest.approx(losses.mean(), rel=0.05)
    assert law.median() == pytest.approx(np.median(losses), rel=0.01)


def test_one_law_from_the_threshold_is_far_off_on_such_a_record():
    losses = RECORDS["a narrow lump"]
    law = ghdask.fit(losses, "auto", threshold="unknown", tail_start="threshold").distribution
    assert law.isf(1 / (30 * losses.size)) > 20 * LARGE.isf(1 / (30 * 3000))


def test_a_run_lists_and_draws_its_starts_and_its_law_runs_again(tmp_path):
    losses = RECORDS["a tariff"]
    run = run_job(tmp_path / "run", **job_of({"motor": losses}, {"tests": 19}), bootstrap={"replications": 40})
    starts, var = run.table("tail_starts"), row(run, "total", 0.999)["var"]
    assert list(starts.columns[:5]) == ["cell", "start", "losses", "weight", "var"]
    assert starts.weight[0] == 0 and starts.weight.sum() == pytest.approx(1) and starts["var"][0] > 10 * var
    assert starts.losses[1:].tolist() == [np.sum(losses > start) for start in starts.start[1:]]
    counted = starts.query("weight > 0")["var"]
    (ends,) = run.table("bootstrap").query("cell == 'total' and measure == 'var'").itertuples()
    assert ends.low < counted.min() <= var <= counted.max() < ends.high
    assert set(run.table("notes").code) == {"tail-start-chosen", "checks-missing"}
    blocks = {block.title: block for chapter in report_of(run).chapters for block in chapter.blocks}
    line = blocks["Where the tails start"].charts[0].marks[0]
    assert [list(line.x), list(line.y)] == [starts.start.tolist(), starts["var"].tolist()]
    assert [shown["losses"] for shown in blocks["Each start"].rows] == starts.losses.tolist()
    text = (tmp_path / "run" / "model.toml").read_text()
    again = run_job(tmp_path / "again", **tomllib.loads(text) | {"method": "fft", "levels": [0.999]})
    assert len(text) < 3000 and row(again, "total", 0.999)["var"] == var


def test_the_var_under_a_start_is_that_of_a_job_which_gives_it(tmp_path):
    cells = {"motor": RECORDS["two populations"]}
    highest = run_job(tmp_path / "all", **job_of(cells)).table("tail_starts").query("weight > 0.3").iloc[-1]
    given = run_job(tmp_path / "one", **job_of(cells, {"tail_start": highest.start}))
    assert given.table("tail_starts")[["start", "weight"]].to_numpy().tolist() == [[highest.start, 1]]
    # A given start is also tried with the lowest rung's families, which are somewhat heavier.
    assert row(given, "total", 0.999)["var"] == pytest.approx(highest["var"], rel=0.25)


def test_a_start_that_a_cell_hardly_reaches_is_not_used_and_the_run_says_so(tmp_path):
    cells = {"large": evenly(LARGE, 2000), "thin": evenly(LARGE, 30)}
    run = run_job(tmp_path, **job_of(cells, {"tail_start": 20_000}, threshold=10))
    assert run.table("tail_starts").start.tolist() == [20_000, 10]
    assert run.table("notes").query("code == 'tail-start-not-used'").cell.tolist() == ["thin"]


@pytest.mark.parametrize("value", ["median", 0, -5, True, [1]])
def test_a_bad_tail_start_is_refused_with_the_choices(value):
    with pytest.raises(ghdask.InputError, match=r'tail_start: is .*; give "auto", "threshold" or an amount above 0'):
        ghdask.Job(fit={"tail_start": value})


@pytest.mark.parametrize("seed", range(3))
def test_the_quantiles_never_fall_as_the_largest_loss_grows(seed):
    losses = np.sort(stats.lomax(1.6, scale=2e4).rvs(150 * (seed + 1), random_state=seed))
    far = []
    for factor in np.geomspace(1, 30, 12):
        grown = np.append(losses[:-1], factor * losses[-1])
        far.append(ghdask.fit(grown, "auto", threshold=0).distribution.isf([1e-4, 1e-5, 1e-6]))
    assert np.all(np.diff(far, axis=0) > 0)


def test_the_capital_of_several_cells_rises_with_the_largest_loss(tmp_path):
    cells = {
        name: np.sort(LARGE.rvs(size, random_state=size)) for name, size in zip("abc", (250, 120, 40), strict=True)
    }
    var = []
    for step, factor in enumerate((1, 1.1, 1.2, 1.5, 3)):
        grown = cells | {"a": np.append(cells["a"][:-1], factor * cells["a"][-1])}
        var.append(row(run_job(tmp_path / str(step), **job_of(grown)), "total", 0.999)["var"])
    assert np.all(np.diff(var) > 0)


def test_a_lumpy_cell_does_not_spoil_the_cells_that_learn_from_it(monkeypatch):
    smooth = {"b": evenly(LARGE, 60), "c": evenly(LARGE, 80)}
    cells = smooth | dict.fromkeys("wxyz", RECORDS["a narrow lump"])
    by_themselves = np.array(capital(smooth))
    assert np.all(capital(cells)[:2] < 1.2 * by_themselves)
    monkeypatch.setattr(over_starts, "JointPosterior", lambda own, prior, _: JointPosterior(own, prior, np.ones(6)))
    assert np.all(capital(cells)[:2] > 2 * by_themselves)


def test_the_body_is_the_product_limit_estimate():
    random = np.random.default_rng(2)
    limits = random.choice([8000, 30_000, np.inf], 400)
    losses = np.minimum(LARGE.rvs(400, random_state=random).round(-2) + 50, limits)
    scheme = TruncationAndCensoring(0.0, np.zeros(400), limits)
    amounts, hazards = Sample(losses, 0, 1, scheme=scheme).from_the_threshold().product_limit()
    by_scipy = stats.ecdf(stats.CensoredData.right_censored(losses, losses >= limits)).sf.evaluate(amounts)
    np.testing.assert_allclose(np.exp(-hazards[:-1]), by_scipy[:-1])


def test_thresholds_and_limits_by_row_leave_a_lumpy_record_its_law_and_its_rate():
    random = np.random.default_rng(3)
    losses = random.permutation(np.append(100 + evenly(LARGE, 12_000), [2500.0] * 8000))
    frame = pd.DataFrame({"loss": losses, "from": random.choice([100, 2000, 9000], losses.size)})
    frame["limit"] = random.choice([40_000, 1e12], losses.size)
    frame = frame[frame.loss >= frame["from"]].assign(loss=lambda kept: np.minimum(kept.loss, kept.limit))
    data = {"file": frame, "amount": "loss", "years": 10, "threshold_column": "from", "limit": "limit"}
    (cell,) = calibrate(ghdask.Job(data=data | {"period": "year"}, fit={"severity": "auto"})).model.cells.values()
    assert 10 * cell.frequency.mean == pytest.approx(losses.size, rel=0.05)
    assert cell.severity.median() == pytest.approx(2500, rel=0.01)
    assert 10 * cell.frequency.mean * cell.severity.sf(1e5) == pytest.approx(np.sum(losses > 1e5), rel=0.25)


def test_the_draws_take_each_start_by_its_weight():
    accepted = np.array([[1, 1, 1, 1, 1], [0, 1, 1, 1, 1], [0.5, 0.2, 0.9, 0, 1], [0, 0, 0, 0, 0]])
    weights = np.array([tail_starts.start_weights(own) for own in accepted])
    assert weights[0].tolist() == [0.6, 0.15, 0.25, 0, 0] and weights[3] == pytest.approx([0, 0, 0, 0, 1])
    assert weights[1] == pytest.approx([0, 0.15 + 0.6 / 2.3, 0.25 + 0.6 / 2.3, 0.18 / 2.3, 0])
    drawn = [np.bincount(rungs, minlength=5) / 40_000 for rungs in tail_starts.drawn_rungs(accepted, 40_000)]
    np.testing.assert_allclose(drawn, weights, atol=4 * 0.5 / 200)


def test_a_draw_of_the_body_varies_as_a_count_does():
    (posterior,) = fit_together([Sample(RECORDS["a tariff"], "unknown", 1)])
    shares = [posterior.drawn(draw).law.sf(5000) for draw in range(300)]
    share = np.mean(RECORDS["a tariff"] > 5000)
    assert np.std(shares) == pytest.approx(np.sqrt(share * (1 - share) / 5500), rel=0.2)


@pytest.mark.parametrize("prior", [LOWEST_START, HIGHER_STARTS])
def test_a_cells_marginal_posterior_is_that_of_the_joint_draws(prior):
    tails = [Tail(100.0, 100 + evenly(law, size)) for law, size in ((LARGE, 25), (stats.lomax(1.3, scale=900), 90))]
    grouped = Grouped.of(tails, edges_between_losses)
    particles = [posterior_alone(kind, grouped) for kind in prior.families]
    joint = JointPosterior(particles, prior, np.ones(2))
    families, chosen = next(joint.draws(8000, [np.arange(8000)])).made()
    ratios = [own.log_quantile_ratios[0] for own in particles]
    drawn = [ratios[family][particle] for family, particle in zip(families, chosen, strict=True)]
    weights = joint.marginal(0)
    np.testing.assert_allclose([own.sum() for own in weights], np.bincount(families) / 8000, atol=0.02)
    assert np.concatenate(weights) @ np.concatenate(ratios) == pytest.approx(np.mean(drawn), abs=4 * stats.sem(drawn))


def test_points_that_a_giant_loss_leaves_without_weight_are_drawn_afresh():
    whole = Grouped.of([Tail(0.0, np.append(evenly(stats.expon(), 60), 1e7))], edges_between_losses)
    censored, largest = whole.split_at_the_largest()
    kind = HIGHER_STARTS.families[2]
    guide = posterior_alone(kind, censored)
    assert effective_size(normalised(guide.log_weights + largest.log_likelihood(guide.hazards))) < 10
    assert effective_size(normalised(with_more_losses(guide, largest, whole).log_weights)) > 100


def test_a_posterior_of_few_effective_points_gets_a_warning():
    fit = ghdask.fit(np.append(evenly(LARGE, 5000), [2500.0] * 50_000), "auto", threshold=0, tail_start=2499)
    assert "posterior-collapsed" in [note.code for note in fit.coded_notes]


def test_pooling_is_told_as_the_total_with_and_without_it(tmp_path):
    cells = {"thin": np.array([900, 2000, 3000, 9000, 4e6]), "a": evenly(LARGE, 900), "b": evenly(LARGE, 700)}
    run = run_job(tmp_path, **job_of(cells))
    effect = run.manifest["pooling_effect"]
    assert effect["together"] == pytest.approx(row(run, "total", 0.999)["var"], rel=0.01)
    assert effect["alone"] > effect["together"]
    assert f"or {effect['together'] / effect['alone']:.2g}" in (tmp_path / "report.html").read_text()
