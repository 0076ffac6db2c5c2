"""The rows of risk.csv, by simulation or by a computed method, and the check of one against the other."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from ghdask.engine.pool import Pool
from ghdask.engine.store import Store
from ghdask.errors import InputError
from ghdask.model import TOTAL
from ghdask.model.exact import Exact
from ghdask.numerics import Floats
from ghdask.risk.agreement import agrees
from ghdask.risk.measures import Figures, Margin, Portfolio
from ghdask.risk.quantiles import thin_tail_note, var_rank
from ghdask.workflows.simulation import reduce_draws
from ghdask.workflows.tables import Row

RISK_COLUMNS = (
    "dependence", "cell", "level", "method", "mean", "var", "var_low", "var_high",
    "es", "es_low", "es_high", "es_sample", "car", "note",
)  # fmt: skip
_INFINITE_MEAN = "the mean is infinite, so ES is infinite and capital at risk is undefined"
_COARSE = 1e-3


@dataclass
class RiskTable:
    exact: Exact
    levels: Sequence[float]
    cell_notes: dict[str, list[str]]
    rows: list[Row] = field(default_factory=list)
    checks: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def _add(
        self,
        dependence: str,
        cell: str,
        method: str,
        figures: Sequence[Figures],
        extra: Sequence[str] = (),
        draws: int = 0,
    ) -> None:
        known = self.cell_notes.get(cell, [])
        for level, one in zip(self.levels, figures, strict=True):
            own = list(extra)
            if one.mean == math.inf and not any("mean is infinite" in note for note in known):
                own.append(_INFINITE_MEAN)
            if not draws and one.var[2] - one.var[0] > _COARSE * abs(one.var[0]) > 0:
                own.append(
                    f"the finest grid leaves more than {_COARSE:.1%} of error at level {level}; see the interval"
                )
            thin = [note for note in [thin_tail_note(draws, level) if draws else ""] if note]
            self.notes += [f"{cell}: {note}" for note in own] + thin
            car = one.var[0] - one.mean if math.isfinite(one.mean) else math.nan
            values = (dependence, cell, level, method, one.mean, *one.var, *one.es, one.es_sample, car)
            self.rows.append(dict(zip(RISK_COLUMNS, (*values, "; ".join(known + own + thin)), strict=True)))

    def compute(self, method: str, mean_correction: bool) -> None:
        exact, model = self.exact, self.exact.model
        for dependence in model.dependence:
            if reason := exact.needs_simulation(dependence):
                raise InputError(
                    f'dependence.{dependence}: {method} cannot add cells joined by {reason}; use method = "simulation"'
                )
        cells = {name: exact.cell_figures(name, self.levels, method, mean_correction) for name in model.cells}
        first_order = ["a first-order approximation, with no error estimate"] * (method == "sla")
        for dependence in model.dependence:
            for name, figures in cells.items():
                self._add(dependence, name, method, figures, first_order)
            total = exact.total_figures(dependence, self.levels, method, cells)
            missing = math.isnan(total[0].var[0])
            self._add(
                dependence,
                TOTAL,
                method,
                total,
                ["sla gives no total of several cells; use fft"] if missing else first_order,
            )

    def _check(self, dependence: str, cell: str, margin: Margin, var: Floats, draws: int) -> list[str]:
        """Record whether a cell's simulated VaRs agree with its computed law; return the notes for its rows."""
        place = {"dependence": dependence, "cell": cell, "draws": draws}
        if margin.law is None:
            self.checks.append(place | {"verdict": "not checked"})
            return ["the FFT cannot resolve this cell, so its draws are unchecked and its ES rests on the exact mean"]
        wrong = [level for level, v in zip(self.levels, var, strict=True) if not agrees(margin.law, v, draws, level)]
        computed = margin.law.ppf(self.levels).tolist()
        self.checks.append(
            place | {"verdict": "disagrees" if wrong else "agrees", "simulated": var.tolist(), "computed": computed}
        )
        return [
            f"SIMULATION AND FFT DISAGREE beyond their error at level {level}; do not use these figures"
            for level in wrong
        ]

    def reduce(
        self, store: Store, pool: Pool, margins: Sequence[Margin], sample: Floats | None
    ) -> dict[str, tuple[Portfolio, Floats]]:
        """`sample` is loss[dependence, cell, draw] for a few draws, to check cells that were not stored."""
        model, count = self.exact.model, range(len(self.levels))
        reduced = reduce_draws(store, model, margins, self.levels, pool)
        computed: dict[str, list[Figures]] = defaultdict(list)
        for name in model.cells if "loss" not in store.layout.arrays else ():
            with suppress(InputError):  # Such a cell is noted as unchecked below.
                computed[name] = self.exact.cell_figures(name, self.levels, "fft")
        for d, (dependence, (portfolio, sums)) in enumerate(reduced.items()):
            alarms = []
            for j, (name, margin) in enumerate(zip(model.cells, margins, strict=True)):
                notes = []
                if portfolio.has_cells:
                    notes = self._check(dependence, name, margin, portfolio.var[1 + j, :, 1], portfolio.draws)
                    self._add(
                        dependence,
                        name,
                        "simulation",
                        [portfolio.cell(j, i, sums) for i in count],
                        notes,
                        portfolio.draws,
                    )
                elif sample is not None:
                    ranks = [var_rank(sample.shape[2], level) - 1 for level in self.levels]
                    notes = self._check(
                        dependence, name, margin, sample[d, j][sample[d, j].argsort()[ranks]], sample.shape[2]
                    )
                    self.notes += [f"{name}: {note}" for note in notes]
                if computed[name]:
                    self._add(dependence, name, "fft", computed[name], notes)
                alarms += [f"{name}: {note}" for note in notes if "DISAGREE" in note]
            self._add(
                dependence, TOTAL, "simulation", [portfolio.total(i, sums) for i in count], alarms, portfolio.draws
            )
        return reduced
