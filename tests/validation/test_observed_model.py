"""Checks, copulas and sensitivities see the model behind the capital, on the record's own footing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ghdask
from ghdask.analyses import earlier_marks
from ghdask.analyses.validation.outcomes import batch_of_cases
from ghdask.fitting.calibration import calibrate
from tests.support import compound, lognormal, poisson, run_job

TRUE = stats.lognorm(1, scale=np.exp(9))
FLOOR = 2000
KEYS = {"levels": [0.99], "fit": {"severity": "lognormal", "tests": 0}}
BLEND = {"expert": {"cell": "a", "amounts": {"1": 2e4, "10": 3e4}}}


def losses(rate=10, cells="a", seed=1):
    """Ten years of independent cells, from the ground up."""
    random = np.random.default_rng(seed)
    frames = []
    for cell in cells:
        months = pd.period_range("2010-01", periods=120, freq="M").repeat(random.poisson(rate, 120))
        columns = {"date": months.strftime("%Y-%m-15"), "cell": cell, "loss": TRUE.rvs(months.size, random)}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def data(frame, **keys):
    """A frame's column `u` holds each loss's threshold, and `l` its limit."""
    table = {"amount": "loss", "date": "date", "cell": "cell", "start": "2010-01-01", "end": "2019-12-31"}
    if "u" in frame:
        frame, table["threshold_column"] = frame.query("loss >= u"), "u"
    if "l" in frame:
        frame, table["limit"] = frame.assign(loss=np.minimum(frame.loss, frame.l)), "l"
    return table | {"file": frame, "threshold": FLOOR} | keys


def early(frame, before, after):
    return np.where(frame.date < "2015", before, after)


def totals_checks(run):
    return run.table("validation").query("cell == 'total'").set_index("check")


def test_a_blend_is_judged_as_the_same_law_is_when_declared(tmp_path):
    keys = KEYS | {"data": data(losses(), period="year"), "method": "fft"}
    blended = run_job(tmp_path / "blended", scenarios=BLEND, backtest=True, **keys)
    declared = run_job(tmp_path / "declared", cells=blended.manifest["model"]["cells"], **keys)
    pd.testing.assert_frame_equal(blended.table("validation"), declared.table("validation"))
    assert totals_checks(blended).verdict["mean"] == "alarm"
    assert "backtest-rejected" in set(blended.table("notes").code)


@pytest.mark.parametrize("unseen", ["scenario", "external", "limit"])
def test_a_copula_without_correlation_judges_the_worst_year_as_independence_does(tmp_path, unseen):
    frame, draws = losses(cells="ab"), 2**15
    outside = {"file": frame.assign(loss=10 * frame.loss), "amount": "loss", "cell": "cell", "threshold": FLOOR}
    keys = {
        "scenario": {"data": data(frame), "scenarios": {"cyber": {"frequency": 2, "amounts": {"2": 5e6, "20": 4e7}}}},
        "external": {"data": data(frame, external=outside)},
        "limit": {"data": data(frame.assign(l=2e4))},
    }[unseen]
    dependence = {"apart": {"family": "independent"}, "zero": {"family": "gaussian", "correlation": 0, "over": "year"}}
    worst = totals_checks(run_job(tmp_path, dependence=dependence, draws=draws, **KEYS | keys)).loc["worst-year"]
    # p / 2 is about ten times one year's chance, which is simulated.
    error = 20 * np.sqrt(worst.p.iloc[0] / 20 / draws)
    assert worst.p.iloc[0] > 0.02 and worst.p.iloc[1] == pytest.approx(worst.p.iloc[0], abs=4 * error)


def test_a_stray_draw_does_not_excuse_a_crisis(tmp_path):
    frame = losses(cells="ab")
    crisis = pd.concat([frame, losses(5.3, cells="ab", seed=2).query("date.str.startswith('2014')")])
    zeros = {f"zero-{over}": {"family": "gaussian", "correlation": 0, "over": over} for over in ("year", "period")}
    keys = KEYS | {"data": data(crisis), "dependence": {"apart": {"family": "independent"}} | zeros, "draws": 4096}
    for seed in range(4):
        worst = totals_checks(run_job(tmp_path / str(seed), seed=seed, **keys)).loc["worst-year"]
        assert 5e-4 < worst.p.iloc[0] < 2e-2 and worst.p.nunique() == 1


def test_a_method_without_draws_still_judges_comonotone_cells_as_such(tmp_path):
    frame = losses()
    keys = KEYS | {"data": data(pd.concat([frame, frame.assign(cell="b")])), "method": "fft", "draws": 2**16}
    table = run_job(tmp_path, dependence={"together": {"family": "comonotone"}}, **keys).table("validation")
    worst = table.query("check == 'worst-year'").set_index("cell").model
    assert worst["total"] == pytest.approx(2 * worst["a"], rel=0.005)


def test_a_worst_year_that_cannot_be_simulated_says_so(tmp_path, monkeypatch):
    def refuse(*_):
        raise ghdask.InputError("no table")

    monkeypatch.setattr("ghdask.analyses.validation.against_record.Simulator", refuse)
    keys = KEYS | {"data": data(losses(cells="ab")), "method": "fft"}
    notes = run_job(tmp_path, dependence={"together": {"family": "comonotone"}}, **keys).table("notes")
    assert "as if cells were independent" in notes.query("code == 'checks-missing'").text.item()


def test_each_year_is_judged_under_its_own_threshold(tmp_path):
    frame = losses(30)
    frame["u"] = early(frame, 3e4, FLOOR)
    declared = {"a": compound(poisson(30), lognormal(9, 1))}
    found = totals_checks(run_job(tmp_path, data=data(frame), cells=declared, method="fft", **KEYS))
    random = np.random.default_rng(2)
    # The early years hold half as much, and are never the worst.
    amounts = [TRUE.rvs(count, random) for count in random.poisson(360, 5000)]
    worst = np.reshape([x[x >= FLOOR].sum() for x in amounts], (-1, 5)).max(axis=1)
    assert found.model["worst-year"] == pytest.approx(np.median(worst), abs=4 * 1.25 * stats.sem(worst))
    assert set(found.verdict) == {"pass"}


def test_the_mean_year_allows_for_each_losss_own_deductible_and_limit(tmp_path):
    frame, random = losses(40), np.random.default_rng(2)
    frame["u"] = random.choice([FLOOR, 8000, 30_000], len(frame))
    frame["l"] = frame.u + random.choice([3000, 15_000, 80_000], len(frame))
    run = run_job(tmp_path, data=data(frame), method="fft", **KEYS)
    fit = run.table("fit").set_index("parameter").value
    law = stats.lognorm(fit["sigma"], scale=np.exp(fit["mu"]))
    counts = frame.query("loss >= u").groupby(["u", "l"]).size()
    total = sum(count * (u + integrate.quad(law.sf, u, limit)[0] / law.sf(u)) for (u, limit), count in counts.items())
    assert totals_checks(run).model["mean"] == pytest.approx(total / 10, rel=1e-6)
    assert set(totals_checks(run).verdict) == {"pass"}


def fitted_copula(table, join="totals"):
    job = ghdask.Job(data=table, dependence={"joined": {"family": "gaussian", "join": join}}, **KEYS)
    copula = calibrate(job).model.dependence["joined"]
    return np.min(copula.spec()["correlation"]), [note.code for note in copula.notes]


@pytest.mark.parametrize("change", ["threshold", "threshold and counts", "mix", "limit", "prices"])
def test_a_change_of_threshold_or_limit_makes_no_correlation(change):
    frame, keys = losses(100, cells="ab"), {}
    if change == "limit":
        frame["l"] = early(frame, 1e4, 1e7)
    elif change == "mix":
        frame["u"] = np.where(np.random.default_rng(2).random(len(frame)) < early(frame, 0.9, 0.1), 3e4, FLOOR)
    elif change == "prices":
        frame["loss"] *= 1.3 ** ((pd.to_datetime(frame.date) - pd.Timestamp("2020")).dt.days / 365.25)
        keys = {"inflation": 0.3}
    else:
        # Counts are divided by their recorded share, which fails only where that leaves most periods empty.
        frame["u"] = early(frame, 2e5 if "counts" in change else 3e4, FLOOR)
    correlation, notes = fitted_copula(data(frame, **keys), "counts" if "counts" in change else "totals")
    assert abs(correlation) < 3 / np.sqrt(120) and "common-threshold" in notes


def test_a_threshold_that_changes_between_the_only_two_years_is_noticed():
    frame = losses(100, cells="ab").query("'2014' < date < '2016'").copy()
    frame["u"] = early(frame, 3e4, FLOOR)
    _, notes = fitted_copula(data(frame, start="2014-01-01", end="2015-12-31"))
    assert "common-threshold" in notes


def test_a_steady_mix_of_deductibles_keeps_every_loss_in_the_copula():
    frame = losses(20, cells="ab")
    frame["u"] = np.random.default_rng(2).choice([FLOOR, 2e4], len(frame))
    assert fitted_copula(data(frame)) == fitted_copula(data(frame.query("loss >= u").drop(columns="u")))


def sensitivity(out, table):
    run = run_job(out, data=table, sensitivity=True, method="fft", **KEYS)
    return run.table("sensitivity").query("cell == 'total'").set_index("change").ratio


@pytest.fixture(scope="module")
def full_record(tmp_path_factory):
    frame = losses(50)
    return frame, sensitivity(tmp_path_factory.mktemp("full"), data(frame, threshold=4000))["threshold-x5"]


@pytest.mark.parametrize("missing", ["amounts", "under thresholds", "beyond limits"])
def test_the_small_losses_that_a_record_misses_are_added_back_too(tmp_path, full_record, missing):
    frame, expected = full_record
    frame, keys = frame.query("loss >= 4000").copy(), {"threshold": 4000}
    half = np.arange(len(frame)) % 2 == 0
    if missing == "amounts":
        frame.loc[half, "loss"], keys["unknown_amounts"] = np.nan, "count"
    elif missing == "under thresholds":
        frame["u"] = early(frame, 18_000, 4000)
    else:
        frame["l"] = np.where(half, 15_000, 1e9)
    # Half of 4,500 losses give a mean year to about 2%, and each fault takes over 15% off the ratio.
    assert sensitivity(tmp_path, data(frame, **keys))["threshold-x5"] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    ("case", "made_again"),
    [("plain", []), ("blend", ["backtest"]), ("unknown", ["sensitivity"]), ("limit", ["backtest", "sensitivity"])],
)
def test_stored_work_of_earlier_releases_is_made_again_where_it_was_wrong(tmp_path, monkeypatch, case, made_again):
    frame = losses(4)
    blanks = frame.assign(loss=frame.loss.where(frame.index % 5 > 0))
    tables = {"unknown": data(blanks, unknown_amounts="count"), "limit": data(frame.assign(l=5e4))}
    keys = KEYS | {"data": tables.get(case, data(frame)) | {"period": "year"}, "method": "fft"}
    keys["fit"] = keys["fit"] | {"tail_start": "threshold"}
    keys |= {"backtest": True, "sensitivity": True} | ({"scenarios": BLEND} if case == "blend" else {})

    def with_earlier_mark(basis, name, *arguments):
        batch = batch_of_cases(basis, name, *arguments)
        return replace(batch, layout=replace(batch.layout, fingerprint=batch.earlier_mark))

    with monkeypatch.context() as earlier:
        earlier.setattr(earlier_marks, "_was_wrong", lambda *_: False)
        for module in ("backtest", "sensitivity"):
            earlier.setattr(f"ghdask.analyses.validation.{module}.batch_of_cases", with_earlier_mark)
        run_job(tmp_path, **keys)
    timings = run_job(tmp_path, **keys).manifest["timings"]
    assert [store for store in ("backtest", "sensitivity") if timings[store]["blocks_done"]] == made_again
