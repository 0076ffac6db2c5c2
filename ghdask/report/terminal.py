"""Tables for standard output. They are plain text that is never cut to the terminal's width."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from ghdask.report.text import figure, harmless, interval, percent, unit_for
from ghdask.workflows.results import Run, rows_of
from ghdask.workflows.tables import at_top_level

_MOST_ROWS = 40
_LEFT = {"cell", "family", "note", "dependence", "parameter", "parameters", "measure", "estimator", "test"}
# What amounts are divided by, and its name.
_Units = tuple[float, str]


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [[figure(row.get(name)).replace("\n", " ") for name in names] for row in rows]
    lines = [[harmless(name.strip()) for name in names], *cells]
    widths = [max(cell_len(line[i]) for line in lines) for i in range(len(names))]
    lines.insert(1, ["-" * width for width in widths])

    def padded(text: str, name: str, width: int) -> str:
        gap = " " * (width - cell_len(text))
        return text + gap if name in _LEFT else gap + text

    return "\n".join("  ".join(map(padded, line, names, widths)).rstrip() for line in lines)


def _risk_tables(risk: Sequence[Mapping[str, Any]], units: _Units) -> list[str]:
    unit, unit_name = units
    sections = []
    for dependence in dict.fromkeys(row["dependence"] for row in risk):
        own = [row for row in risk if row["dependence"] == dependence]
        rows = [
            {
                "cell": row["cell"] + " *" * bool(row["note"]),
                "level": percent(row["level"]),
                "mean": row["mean"] / unit,
                "VaR": row["var"] / unit,
                "VaR interval": interval(row["var_low"], row["var_high"], unit),
                "ES": row["es"] / unit,
                "ES interval": interval(row["es_low"], row["es_high"], unit),
            }
            for row in own
        ]
        method = own[-1]["method"]
        covers = "95% intervals for Monte Carlo error" if method == "simulation" else f"by {method}"
        title = f"Dependence: {harmless(dependence)} ({f'in {unit_name}; ' if unit_name else ''}{covers})"
        sections.append(f"{title}\n{table(rows)}" + "\n* has a note: see the warnings" * any(r["note"] for r in own))
    return sections


def _titled(title: str, rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return [f"{title}\n{table(rows)}"] if rows else []


def _with_percent(row: Mapping[str, Any], *names: str) -> dict[str, Any]:
    shown = {name: row[name] for name in names}
    return shown | ({"level": "" if math.isnan(row["level"]) else percent(row["level"])} if "level" in names else {})


def _in_units(units: _Units, title: str, rows: Sequence[Mapping[str, Any]], labels: str, money: str) -> list[str]:
    """A table whose `money` columns are in the unit of the risk tables."""
    unit, name = units
    shown = [_with_percent(row, *labels.split()) | {key: row[key] / unit for key in money.split()} for row in rows]
    return _titled(title + f", in {name}" * bool(name), shown)


def _estimation_error(run: Run, units: _Units) -> list[str]:
    rows = [row for row in rows_of(run, "bootstrap") if row["cell"] == "total" or "risk" not in run.tables]
    if not rows and {"risk", "goodness"} <= set(run.tables):
        return ["Estimation error, usually far the larger, was not measured: add a [bootstrap] table to the job."]
    labels = f"{'dependence' if 'risk' in run.tables else 'cell'} measure level"
    return _in_units(units, "Estimation error (bootstrap, 95% intervals)", rows, labels, "estimate se low high")


def _comparison(run: Run) -> list[str]:
    parameters: dict[tuple[str, str], list[str]] = {}
    for row in rows_of(run, "fit"):
        error = "" if math.isnan(row["se"]) else f" ({figure(row['se'], 2)})"
        parameters.setdefault((row["cell"], row["family"]), []).append(
            f"{row['parameter']} {figure(row['value'])}{error}"
        )
    rows = [
        {"cell": row["cell"], "family": row["family"], "losses": row["losses"]}
        | {name: figure(row[name.lower()], 7) for name in ("loglik", "AIC", "BIC")}
        | {"KS p": figure(row["ks_p"], 2), "AD p": figure(row["ad_p"], 2), "F(t)": f"{row['below_threshold']:.3f}"}
        | {f"VaR {percent(float(name[4:]))}": value for name, value in row.items() if name.startswith("var ")}
        | {"parameters": ", ".join(parameters.get((row["cell"], row["family"]), []))}
        for row in rows_of(run, "comparison")
    ]
    return _titled("Fits, lowest AIC first (VaR of one recorded loss; standard errors in brackets)", rows)


def _experiment(run: Run) -> list[str]:
    """A study's or a sweep's tables. Those that are too long for a screen show their start."""
    sections = []
    for name in run.tables if run.manifest.get("headline") in ("study", "sweep") else ():
        rows = [row for row in rows_of(run, name) if name != "sweep" or row.get("cell", "total") == "total"]
        hidden = (
            "point",
            "note",
            "method",
            "cell",
            "car",
            "es_sample",
            "sample_sd",
            "sample_skewness",
            "sample_kurtosis",
        ) * (name == "sweep")
        shown = [
            {k: f"{v:g}" if k == "level" and v == v else v for k, v in row.items() if k not in hidden} for row in rows
        ]
        sections += _titled(
            f"{name}.csv" + f" (the first {_MOST_ROWS} of {len(rows):,} rows)" * (len(rows) > _MOST_ROWS),
            shown[:_MOST_ROWS],
        )
    return sections


def summary(run: Run) -> str:
    risk, top = rows_of(run, "risk"), at_top_level(rows_of(run, "selection"))
    units = unit_for([row["var"] for row in risk])
    benefits = "Diversification: the cells' VaRs added up, less the total's"
    sections = [
        *_comparison(run),
        *_experiment(run),
        *_titled("Losses predicted in the range, over the whole record (95% intervals)", rows_of(run, "prediction")),
        *_in_units(units, "Candidate families, lowest AIC first, with their VaR", top, "cell family aic level", "var"),
        *_risk_tables(risk, units),
        *_in_units(units, benefits, rows_of(run, "diversification"), "dependence level", "sum_of_var var benefit"),
        *_titled("Tests of the copulas", rows_of(run, "copula_tests")),
        *_estimation_error(run, units),
    ]
    return "\n\n".join(sections)
