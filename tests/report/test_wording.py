"""The sentences: their numbers are the files', and their words are on the right side of those numbers."""

import math

import pandas as pd
import pytest

from ghdask.cli.shared import show
from ghdask.report import report_of
from ghdask.report.text import money, percent
from tests.report.reading import blocks_of, edited, read, top_total
from tests.report.test_shown_figures import refit, shares

CAPITAL_RUNS = ["fresh", "pooled", "insured", "checked", "after"]


def said(run):
    return " ".join(run.answer.split())


def texts(run, chapter):
    return " ".join(block.text for block in blocks_of(run, chapter))


def notes(alarms=0, warnings=0, facts=0):
    severities = ["info"] * facts + ["warning"] * warnings + ["alarm"] * alarms
    rows = [("code", severity, "", "", f"note {n}") for n, severity in enumerate(severities)]
    return pd.DataFrame(rows, columns=["code", "severity", "dependence", "cell", "text"])


@pytest.mark.parametrize("name", CAPITAL_RUNS)
def test_the_opening_has_the_files_figures(runs, name):
    run = runs(name)
    total, opening = top_total(run), report_of(run).opening()

    def amount(value):
        return money(value, run.manifest["job"].get("unit") or "")

    def allowed(measure):
        ends = refit(run, total, measure)
        return f" (the data allow {amount(ends.low)} to {amount(ends.high)})" if ends else ""

    headline = f"Capital at {percent(total.level)} is {amount(total['var'])}"
    if "net" in run.tables:
        net = read(run, "net", f"cell == 'total' and level == {total.level}")["var"].item()
        assert (
            opening.headline
            == f"{headline} gross{allowed('var')}, and {amount(net)} net of covers{allowed('net_var')}."
        )
    else:
        assert opening.headline == f"{headline}{allowed('var')}."

    error = 100 * (total.var_high - total.var_low) / 2 / total["var"]
    expected = [
        f"a chance of {100 * (1 - total.level):.1g}%".replace("1e+01", "10"),
        f"(ES) is {amount(total.es)}, and the mean of all is {amount(total['mean'])}.",
        f"own error is ±{error:#.2g}%.".replace(".%", "%"),
    ]
    if ends := refit(run, total, "var"):
        expected.append(f"spans a factor of {ends.high / ends.low:.1f}.")
    others = read(run, "risk", f"cell == 'total' and level == {total.level} and dependence != '{total.dependence}'")
    for other in others.itertuples():
        expected.append(f"under {total.dependence}, the highest of 2 dependence models; {other.dependence} gives")
        expected.append(f"{other.dependence} gives {amount(other.var)}.")
    heading, parts = shares(run)
    if len(parts) > 1:
        expected.append(f"by {heading}: {'; '.join(f'{cell} {share:.0%}' for cell, share in parts.items())}.")
    expected += [f"standardised approach gives {amount(row.capital)}." for row in read(run, "basel").itertuples()]
    for text in expected:
        assert text in said(run)
    # Runs of earlier releases do not have what capital rests on.
    assert len(opening.remarks) == 2 + ("grounds" in run.manifest) + len(others) + (len(parts) > 1) + (
        "basel" in run.tables
    )
    assert (opening.chart is not None) == ("bootstrap" in run.tables)


def test_the_scope_counts_cells_losses_and_periods(runs):
    assert "3 cells, with 403 losses recorded from 2018-03-01 to 2022-12-31. Amounts in the job's" in said(
        runs("pooled")
    )
    assert "A declared model of 2 cells, with no loss record." in said(runs("after"))
    assert "Amounts in EUR." in said(runs("fresh")) and "In millions of EUR." in texts(runs("fresh"), "Capital")
    horizons = [
        ("pooled", 12, "one year"),
        ("pooled", 1, "1 month"),
        ("after", 1, "one period"),
        ("after", 2, "2 periods"),
    ]
    for name, periods, horizon in horizons:
        run = edited(runs(name), {"model": runs(name).manifest["model"] | {"periods": periods}})
        assert f"the loss over {horizon} that" in said(run)
        assert ("The recorded years" in str(report_of(run).chapters)) == (horizon == "one year")


@pytest.mark.parametrize(
    ("name", "low", "high", "words"),
    [
        ("after", 0.9998, 1.0002, "so there is no estimation range. The calculation's own error is ±0.020%."),
        (
            "checked",
            0.99992,
            1.00008,
            "add a [bootstrap] table to the job. The calculation's own error is under 0.01%.",
        ),
        ("checked", 0.5, math.inf, "There are too few draws to bound the calculation's own error."),
    ],
)
def test_the_errors_are_worded_by_their_size(runs, name, low, high, words):
    risk = read(runs(name), "risk")
    assert words in said(edited(runs(name), risk=risk.assign(var_low=low * risk["var"], var_high=high * risk["var"])))


def test_the_highest_of_many_models_leads_and_one_without_a_total_does_not(runs):
    run = runs("after")
    own = read(run, "risk", "dependence == 't'")
    amounts = {"a": math.nan, "b": 3e6, "c": 6e6, "d": 1e6, "e": 5e6, "f": 2e6, "g": 4e6}
    risk = pd.concat([own.assign(dependence=name, var=var) for name, var in amounts.items()])
    assert (
        "It is under c, the highest of 6 dependence models; e gives 5.00 million, g gives 4.00 million, "
        "b gives 3.00 million, f gives 2.00 million, and the rest less."
    ) in said(edited(run, risk=risk))
    assert "gives no total" in said(edited(run, risk=own.assign(var=math.nan)))


@pytest.mark.parametrize(
    ("name", "counts", "grade", "words"),
    [
        ("pooled", (1, 2, 3), "alarm", "Do not use these figures: 1 alarm."),
        ("pooled", (0, 2, 3), "warning", "No alarm, and 2 warnings to read."),
        ("pooled", (0, 0, 3), "pass", "No alarm and no warning. All 29 checks of the model against its record pass."),
        ("checked", (0, 0, 0), "unchecked", "No alarm and no warning. All 14 checks"),
        ("after", (0, 0, 0), "unchecked", "No alarm and no warning. The model was not checked against a record."),
    ],
)
def test_the_verdict_follows_the_gravest_note(runs, name, counts, grade, words):
    opening = report_of(edited(runs(name), notes=notes(*counts))).opening()
    assert (opening.grade, len(opening.alarms)) == (grade, counts[0])
    assert opening.verdict.startswith(words)


@pytest.mark.parametrize(("counts", "told", "more"), [((1, 9, 2), 4, 8), ((6, 4, 2), 6, 6)])
def test_every_note_is_on_the_page_and_every_alarm_on_the_terminal(runs, counts, told, more, capsys):
    run = edited(runs("after"), notes=notes(*counts))
    gravest, rest, facts = blocks_of(run, "Warnings")
    severities = [item.partition(":")[0] for item in [*gravest.items, *rest.items]]
    assert severities == ["Alarm"] * counts[0] + ["Warning"] * counts[1]
    assert (rest.title, facts.items) == ("2 more", ["note 0", "note 1"])
    show(run)
    *lines, last = capsys.readouterr().err.splitlines()
    assert lines == [item.lower() for item in gravest.items[:told]] and last.startswith(f"{more} more notes")


def test_flagged_checks_are_counted(runs):
    checks = read(runs("pooled"), "validation")
    checks.loc[[0, 9], "verdict"] = "warning", "alarm"
    run = edited(runs("pooled"), validation=checks)
    assert "2 of 29 checks of the model against its record are flagged." in said(run)
    assert texts(run, "The model against its record").startswith("2 of 29 checks are flagged.")


def test_the_method_and_the_sources_are_the_manifests(runs):
    first, *others = runs("vine").manifest["checks"]
    run = edited(runs("vine"), {"checks": [first | {"verdict": "disagrees"}, *others]})
    assert texts(run, "Method").strip() == (
        "The model was simulated 4,096 times, each a draw of one year. The totals were then computed to ±5%, by FFT or "
        "importance sampling. 2 of 3 simulated cells agree with their computed laws."
    )
    assert texts(run, "Estimation error").startswith("The total at 99% in 4 refits.")
    settings, _, source, _ = blocks_of(run, "To reproduce this run")[0].items
    assert settings == "seed 13, draws 4096, method simulation, sampling events"
    assert (
        source == f"data: 435 rows, span 2018-03-01 to 2022-12-31, SHA-256 {run.manifest['inputs']['data']['sha256']}"
    )
    assert "and 5% of them lie in the band" in texts(runs("checked"), "Backtest")
    assert "predictive" in texts(runs("pooled"), "Capital") and "predictive" not in texts(run, "Capital")


def test_each_copula_is_described(runs):
    taus = read(runs("pooled"), "dependence").tau
    assert f"ranks, is from {taus.min():.2f} to {taus.max():.2f}." in texts(runs("pooled"), "Dependence")
    run = edited(runs("after"), dependence=read(runs("after"), "dependence").assign(tau=1 / 3))
    assert texts(run, "Dependence").startswith(
        "The cells are independent, but for any shocks. A t copula with correlation 0.500 and df 4.00. It joins the "
        "cells' totals of each period. Kendall's tau, a correlation of ranks, is 0.33."
    )


def test_a_sweep_names_its_lowest_and_highest_points(runs):
    rows = [
        {"x": x, "point": point, "dependence": dependence, "cell": cell, "level": level, "var": var * factor}
        for point, (x, under_a, under_b) in enumerate([(0.5, 3e6, 4e6), (1.00001, 1e6, 2e6), (2.5, 9e6, 0.5e6)])
        for dependence, var in (("a", under_a), ("b", under_b))
        for cell, level, factor in (("total", 0.9, 0.1), ("total", 0.99, 1), ("c", 0.99, 7))
    ]
    assert edited(runs("sweep"), sweep=rows).answer.splitlines() == [
        "How do the figures change with x?",
        "The total's VaR at 99% is lowest at x = 1.00001, under b: 2.00 million.",
        "The total's VaR at 99% is highest at x = 2.5, under a: 9.00 million.",
    ]
    assert edited(runs("sweep"), sweep=rows[:6]).answer == "How do the figures change with x?"
    assert "under" not in runs("sweep").answer and "highest at cells.a.frequency.mean = 6:" in runs("sweep").answer


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (5e6, "rose by 1.00 million (from 4.00 million to 5.00 million)."),
        (1e6, "fell by 3.00 million (from 4.00 million to 1.00 million)."),
        (4e6, "stayed at 4.00 million."),
    ],
)
def test_a_comparison_says_which_way_capital_moved_and_why(runs, new, words):
    ends = [
        ("low", 0.99, "var", 9e6, 7e6),
        ("high", 0.9, "var", 20e6, 30e6),
        ("high", 0.99, "var", 6e6, 8e6),
        ("high", 0.99, "es", 40e6, 50e6),
        ("high", 0.99, "net_var", 4e6, new),
    ]
    totals = pd.DataFrame(ends, columns=["dependence", "level", "measure", "old", "new"]).eval("change = new - old")
    effects = {"a": 2e3, "b": -7e3, "c": 0.0, "simulation noise": 9e3}
    changes = totals.merge(pd.DataFrame({"driver": list(effects), "effect": effects.values(), "se": 0.0}), "cross")
    assert said(edited(runs("changes"), total_changes=totals, changes=changes)) == (
        f"At 99% under high, VaR rose by 2.00 million (from 6.00 million to 8.00 million), and net VaR {words} "
        "The largest drivers of VaR: b takes off 7,000; a adds 2,000. "
        "The largest drivers of net VaR: b takes off 7,000; a adds 2,000."
    )
