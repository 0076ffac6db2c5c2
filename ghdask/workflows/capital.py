"""A capital run: resolve the job, simulate its missing blocks, and reduce them to tables."""

import time
from typing import Any

from ghdask.engine.batch import complete
from ghdask.engine.ledger import fingerprint
from ghdask.engine.pool import Pool
from ghdask.engine.store import Store
from ghdask.job.job_file import plain
from ghdask.job.schema import Job
from ghdask.model.simulator import Simulator
from ghdask.risk.measures import Margin
from ghdask.sampling import SAMPLER_VERSION
from ghdask.sampling.streams import BLOCK
from ghdask.workflows.outputs import Outputs
from ghdask.workflows.resolve import resolve
from ghdask.workflows.risk_table import simulated_rows
from ghdask.workflows.simulation import Draws, draws_layout, reduce_draws
from ghdask.workflows.tables import FIT_COLUMNS, RISK_COLUMNS, to_csv


class Capital:
    """Making one checks the whole job, and writes nothing."""

    def __init__(self, job: Job) -> None:
        self.job, self.outputs = job, Outputs()
        with self.outputs.timed("preparing"):
            self.resolved = resolve(job)
            self.model = self.resolved.model
            self.simulator = Simulator(self.model, job.seed)
        self.identity: dict[str, Any] = {
            "seed": job.seed,
            "store": job.store,
            "inputs": {name: loaded.sha256 for name, loaded in self.resolved.inputs.items()},
            "model": self.model.spec(),
            "sampler version": SAMPLER_VERSION,
            "quantile tables": self.simulator.digest(),
        }
        self.attributes = {"seed": job.seed, "model": self.model.spec()}
        self.layouts = [
            draws_layout(self.model, job.draws, job.chunk, job.store == "cells", fingerprint(self.identity))
        ]

    def core_seconds(self) -> float:
        self.simulator.draw(0, 1)
        began = time.perf_counter()
        self.simulator.draw(0, BLOCK)
        return (time.perf_counter() - began) * self.job.draws / BLOCK

    def execute(self, stores: dict[str, Store], pool: Pool) -> Outputs:
        job, model, outputs, resolved = self.job, self.model, self.outputs, self.resolved
        with outputs.timed("simulating"):
            outputs.timings["draws"] = complete(stores["results"], Draws(self.simulator), pool)
        margins = [
            Margin(c.weight, model.mean(n), c.loss if model.periods == 1 else None) for n, c in model.cells.items()
        ]
        with outputs.timed("reducing"):
            reduced = reduce_draws(stores["results"], model, margins, job.levels, pool)
        outputs.files["risk.csv"] = to_csv(
            simulated_rows(model, job.levels, reduced, resolved.cell_notes), RISK_COLUMNS
        )
        rows = [
            {"cell": name, "part": part, "family": spec["family"], "parameter": key, "value": value}
            for name, cell in model.spec()["cells"].items()
            for part, spec in cell.items()
            if part != "weight"
            for key, value in spec.items()
            if isinstance(value, int | float)
        ]
        outputs.files["fit.csv"] = to_csv(rows, FIT_COLUMNS)
        outputs.notes += [f"{cell}: {note}" for cell, notes in resolved.cell_notes.items() for note in notes]
        inputs = {n: {"sha256": i.sha256, "rows": i.rows, "left_out": i.left_out} for n, i in resolved.inputs.items()}
        outputs.manifest |= {"job": plain(job), "model": model.spec(), "inputs": inputs}
        return outputs
