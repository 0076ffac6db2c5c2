"""Each fitted copula against its periods, with p-values from a parametric bootstrap."""

from functools import partial

import numpy as np

from ghdask.analyses.analysis import Analysis, Basis, FilledRun
from ghdask.copulas.goodness import TESTS, CramerVonMises
from ghdask.copulas.observations import ranks
from ghdask.engine.batch import Batch
from ghdask.engine.replications import Replicated, Replications, label
from ghdask.errors import InputError
from ghdask.fitting.copulas import dependence_identity
from ghdask.job.job_file import plain
from ghdask.job.schema import MAX_FAILURES, Job
from ghdask.notes import warning
from ghdask.results.rows import CopulaTestRow
from ghdask.sampling.streams import generator

REJECTED_AT = 0.05
_REPLICATIONS_A_TASK = 10


def _null_statistics(tests: dict[str, CramerVonMises], seed: int, number: int) -> dict[str, float]:
    return {label(name): test.simulated(generator(seed, "copula test", name, number)) for name, test in tests.items()}


class CopulaTests(Analysis):
    @staticmethod
    def is_asked_for(job: Job) -> bool:
        return bool(job.fit and job.fit.copula_tests)

    def __init__(self, basis: Basis) -> None:
        calibration = basis.calibration
        all_names = calibration.specification.names
        self._seed = basis.job.seed
        self._tests = {}
        for name, copula in calibration.specification.copula_specifications.items():
            if test := TESTS.get(copula.kind.family):
                names = [cell for cell in all_names if cell not in copula.apart]
                u = ranks(copula.values(calibration.record, names, calibration.fitted))
                self._tests[name] = test(copula.kind, names, u, copula.options)
        # Thin cells can leave a copula that was to be fitted with nothing to join, and its note says so.
        was_asked_for = any(
            spec.get("family") in TESTS and calibration.model.dependence[name].family == "independent"
            for name, spec in basis.job.dependence.items()
        )
        if not self._tests and not was_asked_for:
            raise InputError("fit.copula_tests: no gaussian, t or vine copula is fitted; fit one, or remove the key")

    def batches(self, basis: Basis) -> list[Batch]:
        assert basis.job.fit is not None
        if not self._tests:
            return []
        work = Replications(list(map(label, self._tests)), partial(_null_statistics, self._tests, self._seed))
        mark = basis.mark(plain(dependence_identity(basis.job)))
        return [work.batch(work.layout("copula_tests", basis.job.fit.copula_tests, _REPLICATIONS_A_TASK, mark))]

    def add_tables(self, run: FilledRun) -> None:
        if not self._tests:
            return
        replicated = Replicated.read(run.stores["copula_tests"], MAX_FAILURES)
        run.outputs.notes += replicated.notes
        rows = []
        for name, test in self._tests.items():
            observed = test.observed(generator(self._seed, "copula test", name, -1))
            null = replicated.values[label(name)]
            p = (1 + np.sum(null >= observed)) / (1 + null.size)
            rows.append(CopulaTestRow(name, test.name, observed, p, null.size))
            if p <= REJECTED_AT:
                note = warning(
                    "copula-rejected",
                    f"the {test.name} test rejects it (p = {p:.2g}); set another family beside it",
                )
                run.outputs.notes.append(note.on(dependence=name))
        run.outputs.add(rows)
