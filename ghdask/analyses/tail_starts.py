"""What `auto`'s two choices do to capital: each start of a cell's tail, and the pooling of the cells."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

from ghdask.aggregation.compound import ROUGH, Compound, mean_of
from ghdask.aggregation.totals import points_at
from ghdask.analyses.analysis import Analysis, FilledRun
from ghdask.errors import InputError
from ghdask.fitting.calibration import Calibration
from ghdask.fitting.cells import CellPosteriors, fit_cell
from ghdask.mapping import spread
from ghdask.model import Cell
from ghdask.results.manifest import PoolingEffect
from ghdask.results.rows import TailStartRow
from ghdask.risk.computed import OnLattice
from ghdask.risk.measures import value_at_risk


def _var(cells: Iterable[Cell], periods: int, level: float) -> float:
    """Of the independent cells' own losses, to within 1%."""
    compounds = [Compound(count.over(periods), law, cell.weight) for cell in cells for count, law in cell.compounds()]
    total = OnLattice(partial(points_at, compounds, tolerance=ROUGH), mean_of(compounds))
    return value_at_risk(total, [level])[0].estimate


def _cell_with(calibration: Calibration, name: str, posteriors: CellPosteriors) -> Cell:
    """With other laws, and the frequency, cap, external losses and blend that go with them."""
    assert calibration.record is not None
    specification = calibration.specification
    settings = specification.cell_specifications[name]
    fitted = fit_cell(name, calibration.record, calibration.external, settings, calibration.fitted[name], posteriors)
    return specification.cell(name, {name: fitted})


def _rows(calibration: Calibration, level: float, name: str) -> list[TailStartRow]:
    rows = []
    posteriors = calibration.posteriors[name]
    for source, posterior in posteriors._asdict().items():
        for one in posterior.starts if posterior else ():
            try:
                cell = _cell_with(calibration, name, posteriors._replace(**{source: replace(posterior, law=one.law)}))
                var = _var([replace(cell, weight=1.0)], calibration.model.periods, level)
            except InputError:  # A rejected start can be too wild for the FFT, and still keeps its row.
                var = math.nan
            rows.append(
                TailStartRow(name, one.start, one.losses, one.weight, var, level, source, one.misfit, one.effective)
            )
    return rows


def _alone(posteriors: CellPosteriors) -> CellPosteriors:
    return CellPosteriors(*(one and replace(one, law=one.law_alone or one.law) for one in posteriors))


def _pooling_effect(calibration: Calibration, level: float) -> PoolingEffect | None:
    posteriors: Mapping[str, CellPosteriors] = calibration.posteriors
    together = [one for own in posteriors.values() for one in own if one]
    if len(together) < 2 or together[0].is_of_one_family:
        return None
    model = calibration.model
    try:
        alone = {name: _cell_with(calibration, name, _alone(own)) for name, own in posteriors.items()}
        var_alone = _var({**model.cells, **alone}.values(), model.periods, level)
        return PoolingEffect(level=level, alone=var_alone, together=_var(model.cells.values(), model.periods, level))
    except InputError:  # The page then goes without it.
        return None


class TailStarts(Analysis):
    def add_tables(self, run: FilledRun) -> None:
        calibration, level = run.calibration, max(run.job.levels)
        if not calibration.posteriors:
            return
        names = list(calibration.posteriors)
        by_cell = spread("tail starts tabulated", partial(_rows, calibration, level), names)
        run.outputs.add([row for rows in by_cell for row in rows])
        run.outputs.manifest.pooling_effect = _pooling_effect(calibration, level)
