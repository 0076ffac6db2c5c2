"""The first screen, of the page and of the terminal."""

import math
import re

import pytest
from scipy import stats

import ghdask
from ghdask.report.text import money, unit_for
from tests.support import PARETO, command, compound, lognormal, poisson, row, run_job
from tests.synthetic import data_table, monthly_losses


@pytest.mark.parametrize(
    ("value", "label", "text"),
    [
        (412_345_678, "EUR", "EUR 412 million"),
        (999_600_000, "", "1.00 billion"),
        (12_345, "$", "$ 12,300"),
        (2_345_678, "USD million", "2,350,000 USD million"),
        (2_345_678, "kEUR", "2,350,000 kEUR"),
        (2_345_678, "MXN", "MXN 2.35 million"),
        (float("inf"), "EUR", "infinite"),
    ],
)
def test_an_amount_is_never_scaled_twice(value, label, text):
    assert money(value, label) == text
    assert (unit_for([value], label).size == 1) == (not re.search(r"\d [mb]illion$", text))


def test_many_cells_fit_one_screen_and_details_are_on_request(tmp_path):
    cells = "".join(f'cells.c{i}.loss = {{ family = "lognormal", mu = {10 + i / 9}, sigma = 1 }}\n' for i in range(56))
    (tmp_path / "job.toml").write_text(f'title = "A bank"\nunit = "CHF"\ndraws = 20_000\n{cells}')
    brief = command("run", tmp_path / "job.toml", "--out", tmp_path / "out")
    assert len((brief.stdout + brief.stderr).splitlines()) <= 24 and brief.stdout.startswith("A bank\n")
    assert "Capital at 99.9% is CHF" in brief.stdout and re.search(r"share of capital: c5\d", brief.stdout)
    whole = command("report", tmp_path / "out", "--details").stdout
    assert whole.endswith(brief.stdout) and "\nc17 " in whole


def test_gross_and_net_stand_in_one_sentence_and_nothing_reads_inf(tmp_path):
    cells = {"a": compound(poisson(3), PARETO)}
    run = run_job(tmp_path, cells=cells, covers={"half": {"share": 0.5}}, method="fft", levels=[0.99])
    gross, net = (money(run.table(name)["var"].iloc[-1]) for name in ("risk", "net"))
    assert f"is {gross} gross, and {net} net of covers." in run.answer and "(ES) is infinite" in " ".join(
        run.answer.split()
    )
    assert not re.search(r"[> ]-?inf[<., ]", (tmp_path / "report.html").read_text())


def test_the_calculations_own_error_is_that_of_a_sample_quantile(tmp_path):
    draws, level, law = 100_000, 0.99, stats.lognorm(1)
    run = run_job(tmp_path, cells={"a": {"loss": lognormal(0, 1)}}, draws=draws, levels=[level])
    printed = float(re.search(r"own error is ±([\d.]+)%", " ".join(run.answer.split()))[1]) / 100
    total = row(run, "total", level)
    assert printed == pytest.approx((total["var_high"] - total["var_low"]) / 2 / total["var"], rel=0.05)
    # A 95% interval reaches this many ranks to each side. Its width is a sum of twice as many exponential gaps.
    ranks = 1.96 * math.sqrt(draws * level * (1 - level))
    var = law.ppf(level)
    assert printed == pytest.approx(ranks / draws / law.pdf(var) / var, rel=4 / math.sqrt(2 * ranks))


def test_basels_figure_is_its_capital(tmp_path):
    # The component is 12% of 1bn, 15% of 29bn and 18% of 5bn, and the losses raise it.
    component = 5.37
    capital = component * math.log(math.e - 1 + (15 * 0.9 / component) ** 0.8)
    basel = {"business_indicator": 35e9, "mean_annual_loss": 0.9e9}
    run = run_job(tmp_path, cells={"a": {"loss": lognormal(0, 1)}}, basel=basel, method="fft")
    assert f"standardised approach gives {capital:.2f} billion." in " ".join(run.answer.split())


def test_an_alarm_is_on_the_first_screen(tmp_path):
    cells = {name: compound(poisson(1), lognormal(0, 1)) for name in ("fraud", "damage")}
    run_job(tmp_path / "declared", cells=cells, method="fft")
    losses = monthly_losses()
    losses.loc[losses.index[-1], "loss"] = 1e12
    run = run_job(tmp_path / "out", data=data_table(losses), fit={"severity": "lognormal", "tests": 0}, method="fft")
    alarm = run.table("notes").query("severity == 'alarm'").text.iloc[0]
    opening = (tmp_path / "out" / "report.html").read_text().partition("</header>")[0]
    assert "Do not use these figures" in run.answer and 'class="alarm"' in opening and alarm[:40] in opening
    assert "No alarm and no warning" in (tmp_path / "declared" / "report.html").read_text()


def test_a_wide_estimation_range_is_a_warning(tmp_path):
    data = data_table(monthly_losses(months=24).iloc[::16])
    run = run_job(
        tmp_path, data=data, fit={"severity": "auto", "tests": 0}, method="fft", bootstrap={"replications": 30}
    )
    (refits,) = run.table("bootstrap").query("cell == 'total' and measure == 'var' and level == 0.999").itertuples()
    (note,) = run.table("notes").query("code == 'wide-estimation-range'").text
    assert f"a factor of {refits.high / refits.low:.0f};" in note


def test_the_help_is_whole():
    text = command("--help").stdout + command("report", "--help").stdout + command("init", "--help").stdout
    assert not re.search(r"\[\[|\[\]|[{}]|[a-z]\.\.\.$", text, re.M)
    assert re.search(r"reinsurance_tower +An insurer", text)


def test_a_sweeps_findings_compare_points_and_not_dependence_models(tmp_path):
    cells = {name: compound(poisson(2), lognormal(0, 1)) for name in "ab"}
    dependence = {name: {"family": name} for name in ("independent", "comonotone")}
    sweep = {"cells.a.weight": [1.00001, 2]}
    answer = run_job(tmp_path, cells=cells, dependence=dependence, sweep=sweep, method="fft").answer
    assert "lowest at cells.a.weight = 1.00001, under comonotone" in answer


def test_a_comparison_keeps_the_unit_and_warns_of_two(tmp_path):
    def run_in(unit, mean):
        cells = {"a": compound(poisson(mean), lognormal(12, 1))}
        return run_job(tmp_path / str(mean), cells=cells, method="fft", levels=[0.99], unit=unit)

    old = run_in("USD million", 2)
    ghdask.compare(old, run_in("USD million", 3), tmp_path / "same")
    assert "Amounts are in USD million." in (tmp_path / "same" / "report.html").read_text()
    assert "units-differ" in set(ghdask.compare(old, run_in("EUR", 4), tmp_path / "other").table("notes").code)
