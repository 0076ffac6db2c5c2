"""A run of every kind. Most are the releases' stored ones, which cost nothing to make."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.results.csv_files import header_of
from ghdask.results.rows import ScalingRow
from tests.release.releases import FIRST, SECOND
from tests.report.reading import edited, read
from tests.support import run_job
from tests.synthetic import data_table, monthly_losses


def scrambled(run):
    """With a lower level before the run's own and another after, and no two figures alike.

    So a figure from the wrong row or column cannot pass for the right one.
    """
    random = np.random.default_rng(1)
    tables = {}
    for name in sorted(set(run.tables) - {"notes", "reconciliation", "study", "sweep"}):
        table = read(run, name)
        if "level" in table and name != "scenarios":
            own = table.dropna(subset="level")
            table = pd.concat([own.assign(level=0.8), table, own.assign(level=0.5)], ignore_index=True)
        for column in table.select_dtypes(float).columns.difference(["level"]):
            table[column] *= random.uniform(0.97, 1, len(table))
        tables[name] = table
    return edited(run, **tables)


def capital_run(folder):
    """As this code writes it, with its levels out of order."""
    return run_job(
        folder,
        data=data_table(monthly_losses()) | {"threshold": 40_000},
        fit={"severity": "lognormal", "tests": 3},
        cells={"damage": {"weight": 0.5}},
        dependence={"apart": {"family": "independent"}, "joined": {"family": "gaussian"}},
        bootstrap={"replications": 3, "draws": 1000},
        levels=[0.9, 0.995, 0.95],
        draws=8000,
        unit="EUR",
    )


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    """A function from a run's name to the run."""
    folder = tmp_path_factory.mktemp("runs")

    def of_tables(headline, **tables):
        study = named("study")
        return edited(study, {"headline": headline, "plots": [], "job_as_given": {}}, study=None, **tables)

    @cache
    def named(name):
        if name == "fresh":
            return capital_run(folder / name)
        if name in ("fit", "prediction"):
            recorded = {path.stem: pd.read_csv(path) for path in sorted(SECOND.tables(name).glob("*.csv"))}
            return scrambled(of_tables("comparison", **recorded))
        if name == "scaling":
            figures = np.random.default_rng(1).uniform(1, 9, (6, len(header_of(ScalingRow))))
            counts = {"mode": ["strong"] * 3 + ["weak"] * 3, "workers": [2, 4, 8] * 2, "draws": 4096, "tasks": 16}
            counts |= {"replications": 8, "limit": "workers"}
            return of_tables(name, scaling=pd.DataFrame(figures, columns=header_of(ScalingRow)).assign(**counts))
        release = FIRST if name in ("study", "sweep") else SECOND
        return scrambled(ghdask.open_run(release.unpack(name, folder)))

    return named
