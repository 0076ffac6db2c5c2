"""The rows of risk.csv."""

import math
from collections.abc import Mapping, Sequence

from ghdask.model import TOTAL, Model
from ghdask.numerics import Floats
from ghdask.risk.measures import Figures, Portfolio
from ghdask.risk.quantiles import thin_tail_note
from ghdask.workflows.tables import Row

INFINITE_MEAN = "the mean is infinite, so ES is infinite and capital at risk is undefined"


def risk_row(dependence: str, cell: str, level: float, method: str, figures: Figures, notes: Sequence[str]) -> Row:
    finite = math.isfinite(figures.mean)
    said = any("mean is infinite" in note for note in notes)
    return {
        "dependence": dependence, "cell": cell, "level": level, "method": method, "mean": figures.mean,
        **dict(zip(("var", "var_low", "var_high"), figures.var, strict=True)),
        **dict(zip(("es", "es_low", "es_high"), figures.es, strict=True)),
        "es_sample": figures.es_sample,
        "car": figures.var[0] - figures.mean if finite else math.nan,
        "note": "; ".join(note for note in [*notes, "" if finite or said else INFINITE_MEAN] if note),
    }  # fmt: skip


def simulated_rows(
    model: Model,
    levels: Sequence[float],
    reduced: Mapping[str, tuple[Portfolio, Floats]],
    cell_notes: Mapping[str, Sequence[str]],
) -> list[Row]:
    rows = []
    for name, (portfolio, sums) in reduced.items():
        for j, cell in enumerate([*model.cells, TOTAL]):
            if cell != TOTAL and not portfolio.has_cells:
                continue
            for i, level in enumerate(levels):
                figures = portfolio.total(i, sums) if cell == TOTAL else portfolio.cell(j, i, sums)
                notes = [*cell_notes.get(cell, ()), thin_tail_note(portfolio.draws, level)]
                rows.append(risk_row(name, cell, level, "simulation", figures, notes))
    return rows
