"""Tables for standard output. They are plain text that is never cut to the terminal's width."""

from collections.abc import Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from ghdask.report.text import figure, harmless, interval, percent, unit_for
from ghdask.workflows.results import Run, rows_of

_LEFT = {"cell", "family", "note", "dependence", "parameter", "parameters", "measure", "estimator", "test"}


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


def risk_tables(run: Run) -> list[str]:
    risk = rows_of(run, "risk")
    unit, unit_name = unit_for([row["var"] for row in risk])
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


def summary(run: Run) -> str:
    return "\n\n".join(risk_tables(run))
