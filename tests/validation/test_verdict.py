"""Alarms, the order of warnings and their remedies, and what the first screen says that capital rests on."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ghdask
from ghdask.report import report_of
from ghdask.report.text import money
from tests.support import command, compound, lognormal, poisson, row, run_job

MONTHS = 144
LAW = stats.lognorm(1.0, scale=1e4)


def record(law=LAW, counts=(10,) * MONTHS, extra=(), cell="a"):
    """Synthetic losses without noise in their law. `extra` has more, as (month, amount)."""
    amounts = np.random.default_rng(1).permutation(law.ppf((np.arange(sum(counts)) + 0.5) / sum(counts)))
    months = [*np.repeat(np.arange(len(counts)), counts), *(month for month, _ in extra)]
    dates = (np.datetime64("2010-01") + np.array(months)).astype("datetime64[s]")
    return pd.DataFrame({"date": dates, "loss": [*amounts, *(amount for _, amount in extra)], "cell": cell})


def run_of(out, frame, data=None, **keys):
    data = {"file": frame, "amount": "loss", "date": "date", "cell": "cell", "threshold": 0} | (data or {})
    fit = {"severity": "lognormal", "tests": 0} | keys.pop("fit", {})
    return run_job(out, **{"data": data, "fit": fit, "method": "fft", "levels": [0.999]} | keys)


def notes(run, severity=None):
    table = run.table("notes")
    return table[table.severity == severity] if severity else table


def said(run):
    return " ".join(run.answer.split())


def burst(first, last):
    """So many ordinary losses in two months that they add up to twice the capital."""
    return [(month, 4e4) for month in (first, last) for _ in range(60)]


@pytest.mark.parametrize(
    ("months", "extra", "start"),
    [(MONTHS, burst(129, 134), "2020-"), (MONTHS + 3, burst(145, 146), "2021-04")],
    ids=["across a new year", "in a last part-year"],
)
def test_any_recent_twelve_months_above_capital_are_an_alarm(tmp_path, months, extra, start):
    frame = record(counts=[10] * months, extra=extra)
    run = run_of(tmp_path, frame)
    worst = frame.groupby("date").loss.sum().rolling(12).sum().max()
    (text,) = notes(run, "alarm").query("code == 'capital-exceeded'").text
    assert f"lost {worst:,.0f} in a year from {start}" in text
    assert (
        report_of(run)
        .opening()
        .remarks[0]
        .startswith(f"Capital is below the worst year on record, which lost {money(worst, '')}")
    )


def test_an_old_year_above_capital_is_an_alarm_unless_the_model_says_that_times_have_changed(tmp_path):
    frame = record(extra=burst(2, 3))
    assert "capital-exceeded" in set(notes(run_of(tmp_path / "level", frame)).code)
    falling = run_of(tmp_path / "trend", frame, fit={"trend": True})
    assert notes(falling, "warning").code.iloc[0] == "capital-once-exceeded"
    assert "capital-exceeded" not in set(notes(falling).code)
    exposure = {"2010": 4, "next": 1} | {str(year): 1 for year in range(2011, 2022)}
    assert not notes(run_of(tmp_path / "shrunk", frame, {"exposure": exposure})).code.str.contains("exceeded").any()


def test_a_report_at_other_levels_judges_the_record_anew(tmp_path):
    run_of(tmp_path, record(extra=burst(140, 141)))
    for level, expected in (("0.9", 0), ("0.999", 1)):
        assert command("report", tmp_path, "--levels", level).returncode == 0
        assert list(notes(ghdask.open_run(tmp_path)).code).count("capital-exceeded") == expected


def test_the_first_screen_sets_capital_beside_the_worst_year_and_the_largest_loss(tmp_path):
    frame = record()
    run = run_of(tmp_path, frame, cells={"a": compound(poisson(10), lognormal(np.log(1e4), 1.0))})
    worst = frame.groupby("date").loss.sum().rolling(12).sum().max()
    assert f"Capital is {row(run, 'total', 0.999)['var'] / worst:.1f} times the worst year on record" in said(run)
    single = LAW.isf(-np.log(0.999) / 120)
    assert f"the capital is {money(single, '')}; the largest on record is {money(frame.loss.max(), '')}." in said(run)
    assert "100% of it comes from experts' scenarios or declared cells." in said(run)
    assert notes(run, "alarm").empty


@pytest.mark.parametrize(
    ("law", "severity", "word"),
    [(stats.lomax(1.5, scale=1e4), "gamma", "light"), (stats.weibull_min(1.2, scale=1e4), "loglogistic", "heavy")],
)
def test_a_tail_that_the_record_contradicts_is_an_alarm_either_way(tmp_path, law, severity, word):
    frame = record(law)
    run = run_of(tmp_path, frame, fit={"severity": severity})
    (text,) = notes(run, "alarm").query("code == 'tail-contradicted'").text
    assert f"its tail is too {word}" in text and 'severity = "auto"' in text
    fitted = ghdask.law(run.manifest["model"]["cells"]["a"]["severity"])
    checks = run.table("tail_checks").set_index("rank")
    assert checks.amount[15] == np.sort(frame.loss)[-15]
    np.testing.assert_allclose(checks.expected, len(frame) * fitted.sf(checks.amount))
    assert notes(run_of(tmp_path / "auto", frame, fit={"severity": "auto"}), "alarm").empty


def test_a_contradicted_cell_with_little_of_the_capital_is_only_a_warning(tmp_path):
    frame = pd.concat([record(), record(stats.weibull_min(1.2, scale=10), cell="b")])
    run = run_of(tmp_path, frame, fit={"cells": {"b": {"severity": "loglogistic"}}})
    assert notes(run, "alarm").empty and notes(run).query("code == 'cell-tail-contradicted'").cell.tolist() == ["b"]


def test_amounts_rounded_to_a_power_of_ten_contradict_no_sound_tail(tmp_path):
    frame = record(stats.lognorm(2.0, scale=1e4))
    frame["loss"] = 10 ** np.round(np.log10(frame.loss))
    run = run_of(tmp_path, frame, cells={"a": compound(poisson(10), lognormal(np.log(1e4), 2.0))})
    assert set(run.table("tail_checks").verdict) == {"pass"}


@pytest.mark.parametrize("severity", ["auto", "gpd"])
def test_an_infinite_mean_behind_the_capital_is_an_alarm_until_a_cap_bounds_it(tmp_path, severity):
    frame = record(stats.lomax(0.6, scale=1e4))
    (text,) = notes(run_of(tmp_path / "free", frame, fit={"severity": severity}), "alarm").text
    assert "probably infinite makes 100% of the capital" in text and "as `cap`" in text
    assert ('severity = "auto"' in text) == (severity != "auto")
    capped = run_of(tmp_path / "capped", frame, fit={"severity": severity, "cap": 100 * frame.loss.max()})
    assert notes(capped, "alarm").empty


def test_a_finite_mean_far_above_the_record_is_an_alarm(tmp_path):
    run = run_of(tmp_path, record(stats.lomax(1.02, scale=1e4)), fit={"severity": "gpd"})
    mean = run.table("validation").query("cell == 'total' and check == 'mean'").iloc[0]
    (text,) = notes(run, "alarm").query("code == 'mean-far-above-record'").text
    assert f"to {mean.model / mean.observed:.3g} times the record's" in text


def growing(**keys):
    counts = [100, 170, 230, 280, 325, 360, 385, 380, 400]
    frame = record(counts=counts)
    frame["date"] = pd.to_datetime([f"{year}-07-01" for year in np.repeat(np.arange(2010, 2019), counts)])
    return frame.assign(**keys)


def test_growth_that_a_negative_binomial_absorbs_is_a_trend_and_no_incomplete_year(tmp_path):
    run = run_of(tmp_path, growing(), {"period": "year"}, fit={"frequency": "negbin"})
    assert notes(run, "warning").code.tolist() == ["count-trend"]


def test_what_moves_capital_comes_first_and_a_filter_is_no_warning(tmp_path):
    frame = growing(kind="real")
    frame.loc[:9, "kind"] = "test"
    frame["date"] = frame.date.dt.strftime("%d %b %y")
    run = run_of(
        tmp_path / "filter", frame, {"period": "year", "exclude": {"kind": "test"}}, fit={"frequency": "negbin"}
    )
    warnings = notes(run, "warning").code.tolist()
    assert warnings[0] == "count-trend" and warnings[-1] == "century-guessed"
    assert "rows-left-out" in set(notes(run, "info").code)
    frame.loc[20, "loss"] = -5
    assert "rows-left-out" in set(notes(run_of(tmp_path / "negative", frame, {"period": "year"}), "warning").code)


def test_a_small_cells_doubt_comes_after_a_large_cells(tmp_path):
    counts = [2, 30] * 72
    frame = pd.concat([record(stats.lognorm(1.0), counts, cell="a small one"), record(counts=counts, cell="large")])
    assert notes(run_of(tmp_path, frame)).query("code == 'overdispersed'").cell.tolist() == ["large", "a small one"]


def test_no_remedy_is_a_setting_in_use(tmp_path):
    counts = [8] * 60 + [60] * 24 + [8] * 60
    frame = record(counts=counts).assign(loss=lambda frame: frame.loss * 1.01 ** np.repeat(np.arange(144), counts))
    settings = ['frequency = "negbin"', "give data.inflation", "trend = true", 'severity = "auto"']
    plain = " ".join(notes(run_of(tmp_path / "plain", frame)).text)
    assert settings[0] in plain and settings[1] in plain
    fit = {"severity": "auto", "frequency": "negbin", "trend": True}
    in_use = notes(run_of(tmp_path / "in use", frame, {"inflation": 0.01}, fit=fit))
    assert {"clustering", "amount-trend"} <= set(in_use.code)
    assert [setting for setting in settings if setting in " ".join(in_use.text)] == []


SCENARIO = {"frequency": 0.5, "amounts": {10: 2e7, 100: 2e8}}


def range_of(run):
    (ends,) = run.table("bootstrap").query("cell == 'total' and measure == 'var'").itertuples()
    return ends.high / ends.low


def test_a_range_says_that_it_leaves_the_expert_out_until_the_scenario_has_an_uncertainty(tmp_path):
    keys = {"frame": record(), "data": {"period": "year"}, "bootstrap": {"replications": 120}}
    certain = run_of(tmp_path / "certain", scenarios={"s": SCENARIO}, **keys)
    assert range_of(certain) < 1.01 and "The range takes them as certain, and leaves that doubt out" in said(certain)
    assert notes(certain, "warning").code.iloc[0] == "range-omits-assumptions"
    doubted = run_of(tmp_path / "doubted", scenarios={"s": SCENARIO | {"uncertainty": 3}}, **keys)
    assert doubted.risk.equals(certain.risk) and "the range includes their `uncertainty`" in said(doubted)
    # Each end of a normal's 95% interval from 120 draws has a standard error of 0.25 deviations.
    assert np.log(range_of(doubted)) == pytest.approx(np.log(9), abs=3 * 0.25 * np.sqrt(2) * np.log(3) / 1.96)
    assert "range-omits-assumptions" not in set(notes(doubted).code)


def test_an_uncertain_blend_stays_under_the_cap_and_widens_the_range(tmp_path):
    blend = {"cell": "a", "amounts": {20: 2e6, 200: 8e6}}
    keys = {"frame": record(), "fit": {"cap": 1e7}, "bootstrap": {"replications": 30, "max_failures": 0}}
    certain = run_of(tmp_path / "certain", scenarios={"s": blend}, **keys)
    doubted = run_of(tmp_path / "doubted", scenarios={"s": blend | {"uncertainty": 4}}, **keys)
    (added,) = certain.table("scenarios").query("years == 20").itertuples()
    assert f"{1 - added.var_without / added.var_with:.0%} of it comes from experts'" in said(certain)
    assert range_of(doubted) > 1.5 * range_of(certain)


def test_uncertain_scenarios_have_a_range_without_any_losses(tmp_path):
    keys = {"scenarios": {"s": SCENARIO | {"uncertainty": 2}}, "method": "fft", "levels": [0.999]}
    assert 2 < range_of(run_job(tmp_path / "range", bootstrap={"replications": 40}, **keys)) < 8
    assert notes(run_job(tmp_path / "idle", **keys)).code.tolist() == ["idle-key"]
    with pytest.raises(ghdask.InputError, match=r"uncertainty is 0\.3; it must be at least 1"):
        run_job(tmp_path / "bad", scenarios={"s": SCENARIO | {"uncertainty": 0.3}})


def test_the_page_explains_each_move_of_more_than_twofold(tmp_path):
    frame = record(stats.lomax(1.6, scale=1e4), counts=[1] * 60, extra=[(30, 3e7)])
    run = run_of(tmp_path, frame, fit={"severity": "gpd"}, sensitivity=True)
    ratios = run.table("sensitivity").query("cell == 'total'").set_index("change").ratio
    large = ratios[(ratios > 2) | (ratios < 0.5)]
    (block,) = [one for part in report_of(run).chapters for one in part.blocks if "twofold" in one.title]
    assert {item.split()[0] for item in block.items} == set(large.index) >= {"without-largest-1", "family-lognormal"}
    assert any(f"without-largest-1 divides VaR by {1 / ratios['without-largest-1']:.2g}" in one for one in block.items)
