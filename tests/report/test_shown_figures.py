"""Every table of the terminal and the page, read back and held against the CSV files.

`TABLES` says what each must show, by its title. A table that it does not know fails.
"""

import math
import re
from decimal import Decimal
from functools import partial

import pandas as pd
import pytest

from ghdask.cli.shared import show
from ghdask.interval import Interval
from ghdask.report import report_of
from ghdask.report.terminal import blocks_text
from ghdask.report.text import Number, Range, compact, figure, percent, unit_for
from ghdask.results.rows import RiskRow
from tests.report.reading import PageBlocks, edited, read, terminal_blocks, top_total
from tests.support import details

SIZES = {"thousands": 1e3, "millions": 1e6, "billions": 1e9}
NAMES = {"var": "VaR", "es": "ES", "net_var": "net VaR", "net_es": "net ES"}
TABLES = {}


def table(title):
    """The function takes the run, a function that scales amounts, and the groups of the title. It yields rows."""
    return lambda expected: TABLES.setdefault(title, expected)


def rows(run, name, query=None):
    return read(run, name, query).itertuples()


def at_the_top(run, name, query=None):
    return read(run, name, query).query("level == level.max()").itertuples()


def in_units(size, *amounts):
    """One amount, or the ends of an interval."""
    if math.isnan(amounts[0]):
        return ""
    return " to ".join(figure(amount / size) for amount in amounts)


def refit(run, row, measure):
    place = row.dependence, row.cell, row.level, measure
    return next((x for x in rows(run, "bootstrap") if (x.dependence, x.cell, x.level, x.measure) == place), None)


def risk_figures(run, amount, row):
    shown = {"level": percent(row.level), "mean": amount(row.mean)}
    for measure, low, high in (("var", row.var_low, row.var_high), ("es", row.es_low, row.es_high)):
        name = NAMES[measure]
        shown[name] = amount(getattr(row, measure))
        if "bootstrap" in run.tables:
            ends = refit(run, row, measure)
            shown[f"{name}: estimation error"] = amount(ends.low, ends.high) if ends else "not estimated"
        shown[f"{name}: calculation error"] = amount(low, high)
    if predictive := refit(run, row, "predictive_var"):
        shown["predictive VaR"] = amount(predictive.estimate)
    return shown


def refit_figures(amount, row):
    figures = {name: amount(getattr(row, name)) for name in ("estimate", "se", "low", "high")}
    return {"measure": row.measure, "level": percent(row.level), **figures}


@table("Capital")
def totals(run, amount):
    for row in rows(run, "risk", "cell == 'total'"):
        yield {"dependence": row.dependence} | risk_figures(run, amount, row)


@table("Capital: Basel standardised approach")
def basel(run, amount):
    (row,) = rows(run, "basel")
    totals = at_the_top(run, "risk", "cell == 'total'")
    yield {
        "business indicator": amount(row.business_indicator),
        "indicator component": amount(row.indicator_component),
        "mean annual loss": amount(row.mean_annual_loss),
        "years": row.years,
        "multiplier": row.multiplier,
        "capital": amount(row.capital),
        **{f"model VaR {percent(total.level)}: {total.dependence}": amount(total.var) for total in totals},
    }


@table("Covers and scenarios: Gross and net")
def gross_and_net(run, amount):
    for gross, net in zip(rows(run, "risk", "cell == 'total'"), rows(run, "net", "cell == 'total'"), strict=True):
        ends = refit(run, net, "net_var")
        yield {
            "dependence": net.dependence,
            "level": percent(net.level),
            "gross VaR": amount(gross.var),
            "net VaR": amount(net.var),
            "net VaR interval": amount(net.var_low, net.var_high),
            "gross ES": amount(gross.es),
            "net ES": amount(net.es),
            "net ES interval": amount(net.es_low, net.es_high),
            "net VaR: estimation error": amount(ends.low, ends.high),
        }


@table("Covers and scenarios: Covers")
def covers(run, amount):
    for row in rows(run, "covers"):
        yield {
            "cover": row.cover,
            "dependence": row.dependence,
            "mean recovery": amount(row.mean_recovery),
            "pure premium": amount(row.premium),
            "years it attaches": f"{figure(100 * row.attachment_probability, 3)}%",
            "years it is used up": f"{figure(100 * row.exhaustion_probability, 3)}%",
        }


@table("Covers and scenarios: Scenarios")
def scenarios(run, amount):
    for row in rows(run, "scenarios"):
        yield {
            "scenario": row.scenario,
            "amount": amount(row.amount),
            "expert's years": row.years,
            "model's years": row.model_years,
            "dependence": row.dependence,
            f"VaR {percent(row.level)} without": amount(row.var_without),
            "with": amount(row.var_with),
        }


def shares(run):
    """What they are shares of, and each cell's, largest first."""
    total = top_total(run)
    place = f"cell != 'total' and dependence == '{total.dependence}' and level == {total.level}"
    if "allocation" in run.tables:
        whole, parts = "capital", read(run, "allocation", place).set_index("cell").var_contribution
    else:
        weights = pd.Series({name: cell.get("weight", 1) for name, cell in run.manifest["model"]["cells"].items()})
        whole, parts = "the cells' VaRs", read(run, "risk", place).set_index("cell")["var"] * weights
    return f"share of {whole}", (parts / parts.sum()).sort_values(ascending=False)


@table("Cells: Each cell")
def cells(run, amount):
    heading, parts = shares(run)
    for cell, share in parts.items():
        (row,) = at_the_top(run, "risk", f"cell == '{cell}' and dependence == '{top_total(run).dependence}'")
        yield {"cell": cell, heading: f"{share:.1%}"} | risk_figures(run, amount, row)


@table("Cells: Every level and dependence model")
def every_level(run, amount):
    for row in rows(run, "risk"):
        cell = f"{row.cell} *" if row.note else row.cell
        yield {"dependence": row.dependence, "cell": cell, "method": row.method} | risk_figures(run, amount, row)


def added_up(steps, prefix=""):
    cents = sum(Decimal(repr(amount)) for amount in steps.amount)
    return {f"{prefix}rows": int(steps.rows.sum()), f"{prefix}amount": f"{cents:,.2f}"}


@table("The record: Own losses")
def record_steps(run, amount):
    for step, own in read(run, "reconciliation").groupby("step", sort=False):
        yield {"step": step} | added_up(own)


@table("The record: By (cell|year)")
def record_ends(run, amount, field):
    for name, own in read(run, "reconciliation").groupby(field):
        in_file, fitted = (own[own.step == step] for step in ("in the file", "fitted"))
        yield {field: name or "none"} | added_up(in_file, "file: ") | added_up(fitted, "fitted: ")


@table("(Fits: )?The cells together")
def pooling(run, amount, chapter):
    cells = read(run, "pooling").set_index("cell")
    for cell, row in (cells.loc[shares(run)[1].index] if chapter else cells).iterrows():
        weights = {family: f"{row[family]:.0%}" for family in ("lognormal", "weibull", "gpd", "burr", "gh")}
        yield {"cell": cell, "losses": row.losses, "family": row.family, **weights, "fitted / alone": f"{row.pull:.2f}"}


@table("Fits: (all|damage|errors|fraud|outages)")
def goodness(run, amount, cell):
    (row,) = rows(run, "goodness", f"cell == '{cell}'")
    shown = {
        "values": row.losses,
        "share below the threshold": f"{row.below_threshold:.3f}",
        "log-likelihood": figure(row.loglik, 6),
        "AIC": figure(row.aic, 6),
        "KS p": figure(row.ks_p, 2),
        "Anderson-Darling p": figure(row.ad_p, 2),
    }
    if any(rows(run, "fit", f"cell == '{cell}' and family == 'poisson'")):
        shown["dispersion p"] = figure(row.dispersion_p, 2)
    yield {name: text for name, text in shown.items() if text}


@table("Fits: Candidates: (.*)")
def candidates(run, amount, cell):
    for row in at_the_top(run, "selection", f"cell == '{cell}'"):
        yield {"family": row.family, "AIC": row.aic, "level": percent(row.level), "VaR": row.var}


@table("Dependence: Pairs: (.*)")
def pairs(run, amount, name):
    for row in sorted(rows(run, "dependence", f"dependence == '{name}'"), key=lambda row: abs(row.tau), reverse=True):
        yield {
            "first": row.first,
            "second": f"{row.second} (given {row.given})" if row.given else row.second,
            "family": f"{row.family} {row.rotation}°" if row.rotation else row.family,
            "parameters": ", ".join(figure(float(text), 3) for text in row.parameters.split()),
            "tau": f"{row.tau:.3f}",
            "upper tail": f"{row.upper_tail:.3f}",
        }


@table("Dependence: Diversification")
def diversification(run, amount):
    for row in rows(run, "diversification"):
        figures = {"sum of VaR": amount(row.sum_of_var), "VaR": amount(row.var), "benefit": amount(row.benefit)}
        yield {"dependence": row.dependence, "level": percent(row.level), **figures}


@table("Dependence: Bounds over all dependence")
def bounds(run, amount):
    for row in rows(run, "bounds"):
        yield {"level": percent(row.level)} | {x: amount(getattr(row, x)) for x in ("best", "comonotone", "worst")}


@table("The model against its record")
def checks(run, amount):
    meanings = {
        "mean": "mean year",
        "trend": "yearly factor on counts",
        "amount-trend": "yearly factor on amounts",
        "clustering": "correlation of neighbouring counts",
        "count-variance": "variance of yearly counts",
    }
    for row in rows(run, "validation", "cell == 'total' or verdict in ['warning', 'alarm']"):
        yield {
            "cell": f"{row.cell} ({row.dependence})" if row.dependence else row.cell,
            "test": meanings.get(row.check, row.check.replace("-", " ")),
            "observed": row.observed,
            "model": row.model,
            "p": figure(row.p, 2),
            "verdict": row.verdict,
        }


@table("The model against its record: The largest losses")
def tail_checks(run, amount):
    for row in rows(run, "tail_checks", "cell == 'total' or verdict != 'pass'"):
        counts = {"losses beyond it": row.observed, "expected": figure(row.expected, 3)}
        yield {"cell": row.cell, "amount": row.amount, **counts, "p": figure(row.p, 2), "verdict": row.verdict}


@table("Estimation error: The totals")
def refits(run, amount):
    for row in rows(run, "bootstrap", "cell == 'total'"):
        yield {"dependence": row.dependence} | refit_figures(amount, row)


@table("Estimation error: Differences between dependence models")
def differences(run, amount):
    for row in at_the_top(run, "differences"):
        yield {"first": row.first, "second": row.second} | refit_figures(amount, row)


@table("Sensitivity")
def sensitivity(run, amount):
    for row in at_the_top(run, "sensitivity", "cell == 'total'"):
        yield {"change": row.change, "level": percent(row.level), f"ratio: {row.dependence}": row.ratio}


def whole(name, run, amount):
    for row in read(run, name).to_dict("records"):
        yield row | {"level": f"{row['level']:g}".replace("nan", "")} if "level" in row else row


@table(r"(\w+)\.csv(?:: \d+ rows)?")
def any_file(run, amount, name):
    return whole(name, run, amount)


table("Dependence: Tests of fit")(partial(whole, "copula_tests"))
table("Backtest")(partial(whole, "backtest_tests"))
table("What differs")(partial(whole, "what_changed"))
table("Losses predicted in the range.*")(partial(whole, "prediction"))


def parameters_text(fitted):
    return ", ".join(
        f"{row.parameter} {figure(row.value)}" + (f" ± {figure(row.se, 2)}" if row.se > 0 else "") for row in fitted
    )


@table("Fits, lowest AIC first.*")
def compared_fits(run, amount):
    for _, row in read(run, "comparison").iterrows():
        yield {
            **row[["cell", "family", "losses"]],
            **{name: figure(row[name.lower()], 7) for name in ("loglik", "AIC", "BIC")},
            "KS p": figure(row.ks_p, 2),
            "AD p": figure(row.ad_p, 2),
            "F(t)": f"{row.below_threshold:.3f}",
            **{f"VaR {level:g}%": row[f"var {level / 100:g}"] for level in (95, 99, 99.9)},
            "parameters": parameters_text(rows(run, "fit", f"cell == '{row.cell}' and family == '{row.family}'")),
        }


@table(r"Estimation error \(bootstrap.*")
def refits_of_a_fit(run, amount):
    for row in rows(run, "bootstrap"):
        yield {"cell": row.cell} | refit_figures(amount, row)


def place_of(row):
    return {"dependence": row.dependence, "level": percent(row.level), "measure": NAMES[row.measure]}


def net_first(changes):
    changes = list(changes)
    return [row for row in changes if "net" in row.measure] + [row for row in changes if "net" not in row.measure]


@table("The totals")
def total_changes(run, amount):
    for row in net_first(rows(run, "total_changes")):
        yield place_of(row) | {"old": amount(row.old), "new": amount(row.new), "change": amount(row.change)}


@table("Why they moved: (.*) at 90% under (.*)")
def waterfall(run, amount, name, dependence):
    place = f"measure == '{name.lower().replace(' ', '_')}' and dependence == '{dependence}'"
    (total,) = at_the_top(run, "total_changes", place)
    *drivers, noise = at_the_top(run, "changes", place)
    yield {"driver": "old", "amount": amount(total.old), "se": ""}
    for row in [*sorted(drivers, key=lambda row: abs(row.effect), reverse=True), noise]:
        yield {"driver": row.driver, "amount": amount(row.effect), "se": amount(row.se)}
    yield {"driver": "new", "amount": amount(total.new), "se": ""}


@table("Why they moved: By parameter")
def parameter_changes(run, amount):
    for row in net_first(at_the_top(run, "parameter_changes")):
        named = {"driver": row.driver, "parameter": row.parameter}
        yield place_of(row) | named | {"effect": amount(row.effect), "se": amount(row.se)}


def assert_as_in_the_files(run, printed):
    """Amounts must be in the unit that is stated above them. A comparison states it once."""
    for block in printed:
        caption = printed[0].text if "changes" in run.tables else block.text
        size = next((size for name, size in SIZES.items() if re.search(f"[Ii]n {name}", caption)), 1)
        ((match, expected),) = [(m, rows) for title, rows in TABLES.items() if (m := re.fullmatch(title, block.title))]
        wanted = list(expected(run, partial(in_units, size), *match.groups()))
        columns = list(dict.fromkeys(name for row in wanted for name in row))
        assert list(block.rows[0]) == columns, block.title
        assert block.rows == [{name: figure(row.get(name)) for name in columns} for row in wanted], block.title


# With the number of tables in each, so that none goes missing.
COUNTS = {"fresh": 14, "pooled": 17, "insured": 13, "checked": 10, "vine": 13, "after": 6, "changes": 7}
COUNTS |= {"study": 1, "sweep": 1, "scaling": 1, "fit": 4}


@pytest.mark.parametrize("name", COUNTS)
def test_the_terminal_and_the_page_show_the_files_figures(runs, name, capsys):
    page = PageBlocks(show(runs(name), details=True)["report.html"].decode()).blocks
    printed = terminal_blocks(capsys.readouterr().out)
    assert_as_in_the_files(runs(name), printed)
    assert len(printed) == COUNTS[name]
    drawn = [(f"{block.section}: {block.title}".removesuffix(": "), block.text, block.rows) for block in page]
    # The page has charts for the waterfalls.
    tables = [(block.title, block.text, block.rows) for block in printed if " under " not in block.title]
    assert [(title, text, rows) for title, text, rows in drawn if rows] == tables


@pytest.mark.parametrize(("name", "count"), {"fit": 3, "prediction": 3, "changes": 7, "study": 1, "pooled": 0}.items())
def test_the_tables_that_are_printed_unasked(runs, name, count, capsys):
    show(runs(name))
    printed = terminal_blocks(capsys.readouterr().out)
    assert_as_in_the_files(runs(name), printed)
    assert len(printed) == count


def test_a_comparison_shows_its_net_changes_first(runs):
    def with_net(name):
        gross = read(runs("changes"), name)
        net = gross.assign(measure="net_" + gross.measure)
        net[net.columns.intersection(["old", "new", "change", "effect", "se"])] *= 0.7
        return pd.concat([gross, net])

    run = edited(
        runs("changes"), **{name: with_net(name) for name in ("changes", "total_changes", "parameter_changes")}
    )
    printed = terminal_blocks(details(run))
    assert_as_in_the_files(run, printed)
    assert ["net" in block.title for block in printed[1:-2]] == [True] * 4 + [False] * 4


def test_a_comparison_cuts_short_only_what_differs(runs):
    run = edited(runs("changes"), what_changed=pd.concat([read(runs("changes"), "what_changed")] * 11))
    *brief, differences = report_of(run).brief()
    assert [block.title for block in brief] == [block.title for block in report_of(run).tables()[:-1]]
    assert differences.text.startswith("The first 40 of 44 rows")


def test_a_sweep_prints_its_totals_main_columns_and_all_of_a_levels_digits(runs):
    run = edited(runs("sweep"), sweep=read(runs("sweep"), "sweep").assign(level=0.99995))
    (printed,) = terminal_blocks(blocks_text(report_of(run).brief()))
    main = ["cells.a.frequency.mean", "dependence", "level", "mean"]
    main += ["var", "var_low", "var_high", "es", "es_low", "es_high"]
    totals = read(run, "sweep", "cell == 'total'").assign(level="0.99995")[main]
    assert printed.rows == totals.map(figure).to_dict("records")


def test_flagged_cells_and_weighted_shares(runs):
    checks = read(runs("pooled"), "validation")
    checks.loc[[0, 9], "verdict"] = "warning", "alarm"
    model = runs("pooled").manifest["model"]
    cells = model["cells"] | {"fraud": model["cells"]["fraud"] | {"weight": 0.1}}
    run = edited(runs("pooled"), {"model": model | {"cells": cells}}, validation=checks)
    assert_as_in_the_files(run, terminal_blocks(details(run)))


@pytest.mark.parametrize("name", ["pooled", "checked"])
def test_each_fit_is_described_by_its_parameters(runs, name):
    run = runs(name)
    texts = {block.title: block.text for block in terminal_blocks(details(run))}
    for fit in rows(run, "goodness"):
        law, count = (list(rows(run, "fit", f"cell == '{fit.cell}' and part {x} 'frequency'")) for x in ("!=", "=="))
        assert texts[f"Fits: {fit.cell}"] == (
            f"{fit.family} by {fit.estimator}: {parameters_text(law)}. "
            f"Losses a month, {count[0].family}: {parameters_text(count)}."
        )


def test_a_new_risk_measure_is_shown_gross_and_net_with_no_more_code(runs, monkeypatch):
    def measures(row):
        return {"var": row.var, "es": row.es, "expectile": Interval(row.car, row.mean, row.es_sample)}

    monkeypatch.setattr(RiskRow, "measures", property(measures))
    run = runs("insured")
    printed = {block.title: block.rows[-1] for block in terminal_blocks(details(run))}
    gross, net = (read(run, name).iloc[-1] for name in ("risk", "net"))
    assert printed["Capital"]["expectile"] == in_units(1e6, gross.car)
    assert printed["Capital"]["expectile: calculation error"] == in_units(1e6, gross["mean"], gross.es_sample)
    assert printed["Covers and scenarios: Gross and net"]["net expectile"] == in_units(1e6, net.car)


def test_a_long_table_is_cut_short_and_says_so(runs):
    run = edited(runs("scaling"), scaling=[{"n": n} for n in range(1001)])
    (printed,) = terminal_blocks(blocks_text(report_of(run).brief()))
    (drawn,) = [block for block in PageBlocks(show(run)["report.html"].decode()).blocks if block.rows]
    for block, most in ((printed, 40), (drawn, 400)):
        assert block.text.startswith(f"The first {most} of 1,001 rows")
        assert block.rows == [{"n": str(n)} for n in range(most)]
    assert len(terminal_blocks(details(run))[0].rows) == 1001


@pytest.mark.parametrize(
    ("typical", "size", "name"),
    [
        (99_999, 1, ""),
        (1e5, 1e3, "thousands"),
        (1e6, 1e6, "millions"),
        (9.9e9, 1e6, "millions"),
        (1e10, 1e9, "billions"),
    ],
)
def test_a_unit_has_the_size_that_its_name_says(typical, size, name):
    assert unit_for([1e14, 0, 0, 1.0, -typical, math.inf]) == (size, name)


def test_the_totals_choose_the_unit(runs):
    risk = read(runs("after"), "risk")
    risk.loc[risk.cell == "total", "var"] = 2e10
    assert terminal_blocks(details(edited(runs("after"), risk=risk)))[0].text.startswith("In billions.")


def test_numbers_keep_four_digits_and_levels_keep_all_of_theirs():
    texts = {1234567.8: "1,234,568", 12.3456: "12.35", -0.00123456: "-0.001235", 1e-4: "0.0001000", 1234: "1,234"}
    texts |= {9.8766e-5: "9.877e-05", 1e15: "1e+15", math.inf: "infinite", -math.inf: "minus infinity", math.nan: ""}
    assert [figure(value) for value in texts] == list(texts.values())
    assert [percent(level) for level in (0.07, 0.999, 0.99995, math.nan)] == ["7%", "99.9%", "99.995%", ""]


def test_a_charts_numbers_are_short():
    texts = {999: "999", 1000: "1k", 25_432.1: "25.43k", 999_999: "1m", -1.5e9: "-1.5bn", 4e12: "4tn", 1e15: "1e15"}
    assert [compact(value) for value in texts] == list(texts.values())
    assert [compact(123_456, 2), compact(123.456, 2), compact(2e-7)] == ["120k", "120", "2e-7"]


def test_each_style_of_number():
    styles = {"significant": "0.012", "chance": "1.2%", "short": "0.012", "decimals": "0.01", "percent": "1.23%"}
    assert {style: str(Number(12.34, 2, style, scale=1000)) for style in styles} == styles
    assert {str(Number(math.nan, 2, style)) for style in [*styles, "level"]} == {""}
    assert [str(Range(2e3, high, 1e3)) for high in (3e3, math.inf)] == ["2.000 to 3.000", "2.000 or more"]
    assert str(Range(math.inf, math.inf)) == str(Range(math.nan, math.nan)) == ""
