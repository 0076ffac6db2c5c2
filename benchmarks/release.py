"""The demo and the overnight job, against the last release, which is taken from Git's history."""

import csv
import os
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import ghdask
from benchmarks.harness import GHDASK, ROOT, compare, in_turns, measure, median_of, verdict

RELEASE = "8ff12a4"
DEMO = ROOT / "jobs" / "bank.toml"
# That release fitted every tail from the threshold. This key gives its model, and so its answer.
AS_RELEASED = "fit.tail_start=threshold"


@contextmanager
def unpacked():
    """A folder that holds the release's package."""
    # An installed package has its bytecode.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "ghdask"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def replications(*settings):
    """A side for `in_turns`: the first four of the job in BENCHMARK_JOB. Its answer is their cells' summed VaRs.

    Their totals would not serve, as the release refitted a large t copula off centre.
    """
    from ghdask.job.job_file import load_job
    from ghdask.workflows.runner import prepare

    workflow = prepare(load_job(os.environ["BENCHMARK_JOB"], [AS_RELEASED] if settings else []))
    (work,) = [batch.work for batch in workflow.batches if batch.layout.name == "bootstrap"]
    is_cells_var = [False, *(name.startswith("var|") and "|total|" not in name for name in work.quantities)]
    return lambda: work(0, 4)[0]["value"][is_cells_var].sum(), 4


def _run(job, home, *options):
    """Its answer is the last total's VaR."""
    with tempfile.TemporaryDirectory() as scratch:
        run = measure([*GHDASK, "run", job, "--out", f"{scratch}/out", *options], home)
        with Path(scratch, "out", "risk.csv").open() as file:
            run.answer = float([row for row in csv.DictReader(file) if row["cell"] == "total"][-1]["var"])
    return run


def _against_release(name, job, target, repeats):
    """Today's job is timed as it stands. Its answer is checked with the release's tail start."""
    os.environ["BENCHMARK_JOB"] = str(job)
    with unpacked() as old:
        sides = (
            "release.replications",
            "release.replications.as_released",
            ("release.replications", sys.executable, old),
        )
        ours, as_released, theirs = in_turns(*sides, rounds=7)
        ours.answer = as_released.answer
        yield compare(f"A replication of {name}, against {RELEASE}", ours, theirs, 4, 0.002)

        # These two also compile whatever the replications did not.
        few = "--set", "bootstrap.replications=2"
        answer = _run(job, ROOT, *few, "--set", AS_RELEASED).answer
        _run(job, old, *few)
        turns = [[_run(job, home) for home in (ROOT, old)] for _ in range(repeats)]
    ours, theirs = (median_of(runs) for runs in zip(*turns, strict=True))
    ours.answer = answer
    yield compare(f"The whole of {name}, against {RELEASE}", ours, theirs, target, 0.01)
    yield verdict("Its memory", f"{ours.peak / 1e6:,.0f} MB (limit 1,500)", ours.peak < 1.5e9)


def demo():
    yield from _against_release("the demo", DEMO, target=2, repeats=3)


def write_overnight_job(folder):
    """Ten synthetic years of the 56-cell bank, whose cells share each month's luck, as a ledger of split events."""
    random = np.random.default_rng(1)
    months = np.arange("2015-01", "2025-01", dtype="datetime64[M]")
    luck = random.gamma(25, 1 / 25, months.size)
    frames = []
    for name, cell in tomllib.loads((ROOT / "jobs" / "bank_56_cells.toml").read_text())["cells"].items():
        days = np.repeat(months, random.poisson(cell["frequency"]["mean"] / 12 * luck)).astype("datetime64[D]")
        amounts = ghdask.law(cell["severity"]).rvs(days.size, random)
        frames.append(pd.DataFrame({"Date": days + random.integers(28, size=days.size), "Cell": name, "Loss": amounts}))
    events = pd.concat(frames, ignore_index=True).rename_axis("Event").reset_index()
    events.loc[::4, "Loss"] /= 2
    pd.concat([events, events[::4]]).to_csv(Path(folder, "ledger.csv"), index=False, float_format="%.2f")
    Path(folder, "job.toml").write_text(
        """precision = 0.005
data = { file = "ledger.csv", amount = "Loss", date = "Date", cell = "Cell", event = "Event", threshold = 10_000 }
fit = { severity = "auto", frequency = "negbin" }
dependence.t = { family = "t" }
bootstrap = { replications = 500 }
"""
    )
    return Path(folder, "job.toml"), len(events)


def overnight():
    with tempfile.TemporaryDirectory() as folder:
        job, _ = write_overnight_job(folder)
        yield from _against_release("the overnight job", job, target=3, repeats=1)
