"""From a resolved model to its risk tables. A run uses this, and so does a later report on its store."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ghdask.engine.batch import Work
from ghdask.engine.pool import Pool, ThreadPool
from ghdask.engine.store import Store
from ghdask.model import Model
from ghdask.model.exact import Exact
from ghdask.model.simulator import Simulator
from ghdask.sampling.streams import BLOCK
from ghdask.workflows.dependence_tables import allocation_rows, diversification_rows
from ghdask.workflows.outputs import Outputs
from ghdask.workflows.risk_table import RISK_COLUMNS, RiskTable
from ghdask.workflows.simulation import Draws, no_draws
from ghdask.workflows.tables import Row

_CHECKED_DRAWS = 4 * BLOCK


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    with ThreadPoolExecutor(min(ThreadPool().threads, 8)) as executor:
        return list(executor.map(function, items))


class Appraisal:
    def __init__(self, model: Model, seed: int, method: str, mean_correction: bool) -> None:
        self.exact, self.method, self.mean_correction = Exact(model), method, mean_correction
        self.simulator = Simulator(self.exact, seed, each=_in_threads) if method == "simulation" else None
        self.work: Work = Draws(self.simulator) if self.simulator else no_draws

    def digest(self) -> str:
        return self.simulator.digest() if self.simulator else ""

    def rehearse(self, levels: Sequence[float]) -> None:
        """Refuse, before any work, a job that a computed method cannot serve. Its figures are kept."""
        if not self.simulator:
            RiskTable(self.exact, levels, {}).compute(self.method, self.mean_correction)

    def appraise(
        self, store: Store, levels: Sequence[float], cell_notes: dict[str, list[str]], pool: Pool, outputs: Outputs
    ) -> list[Row]:
        table = RiskTable(self.exact, levels, cell_notes)
        if self.simulator:
            with outputs.timed("computing the cells' laws"):
                margins = _in_threads(self.exact.margin, self.exact.model.cells)
            unstored = "loss" not in store.layout.arrays
            sample = self.simulator.draw(0, min(store.layout.size, _CHECKED_DRAWS))[0] if unstored else None
            with outputs.timed("reducing"):
                reduced = table.reduce(store, pool, margins, sample)
            outputs.add_table("allocation", allocation_rows(self.exact.model, levels, reduced))
        else:
            table.compute(self.method, self.mean_correction)
        outputs.add_table("risk", table.rows, RISK_COLUMNS)
        outputs.add_table("diversification", diversification_rows(self.exact.model, table.rows))
        outputs.manifest |= {"checks": table.checks, "cell_notes": cell_notes, "level_notes": table.notes}
        notes = [f"{cell}: {note}" for cell, notes in cell_notes.items() for note in notes] + table.notes
        outputs.notes += sorted(notes, key=lambda note: "DISAGREE" not in note)
        return table.rows
