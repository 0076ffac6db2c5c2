"""Random jobs on awkward records give figures that hold together. GHDASK_AWKWARD_RECORDS=1000 tries more."""

import os
import re

import numpy as np
import pytest

import ghdask
from ghdask.results import notes_of
from tests.properties.awkward_records import awkward_case

SEEDS = range(int(os.environ.get("GHDASK_AWKWARD_RECORDS", "24")))
FAULTS = {
    "es-below-var", "falls-with-level", "interval-misses-estimate", "contributions-do-not-add", "figure-missing",
    "negative-figure", "simulation-disagrees", "replications-failed",
}  # fmt: skip
UNIT = 1000.0


def is_real_cause(line, case):
    """Whether one line of a refusal is true of the record, and is no thin or closed cell's doing."""
    keys = case.keys
    if found := re.search(
        r"(\d+) whole periods are too few to fit the dependence of \d+ cells, which needs (\d+)", line
    ):
        periods = case.years * {"month": 12, "quarter": 4, "year": 1}[keys["data"]["period"]]
        return int(found[1]) <= periods and int(found[1]) < int(found[2])
    if "there is one cell" in line:
        data = keys["data"]
        return case.frame.cell[case.frame.date.between(data["start"], data["end"])].nunique() == 1
    if re.search(r"negbin needs counts for at least 3 whole periods", line):
        return keys["data"]["period"] == "year" and case.years == 4
    if found := re.search(r"cell '(\w+)': (?:external losses: )?(\d+) losses are too few to fit", line):
        return 5 <= int(found[2]) <= np.sum(case.frame.cell == found[1]) and keys["fit"]["severity"] != "auto"
    if found := re.search(r"cell '(\w+)': (?:external losses: )?heavy ties", line):
        return case.frame.loss[case.frame.cell == found[1]].duplicated().any() and keys["fit"]["severity"] != "auto"
    if re.search(r"scenarios.blend: .* the law has no losses above", line):
        return keys["fit"]["severity"] != "auto"
    return False


def figures(run, end=""):
    tables = [run.risk, *([run.table("net")] if "net" in run.tables else [])]
    return np.concatenate([table[[f"var{end}", f"es{end}"]].to_numpy() for table in tables])


def laws(run):
    """Each cell's mean count, and two quantiles of its losses."""
    cells = run.manifest["model"]["cells"].values()
    return np.array([[cell["frequency"]["mean"], *ghdask.law(cell["severity"]).ppf([0.5, 0.999])] for cell in cells])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_job_on_an_awkward_record(tmp_path, seed):
    case = awkward_case(seed)
    job = case.job()
    try:
        run = ghdask.run(job, tmp_path / "run")
    except ghdask.InputError as refusal:
        assert all(is_real_cause(line, case) for line in str(refusal).splitlines()), refusal
        pytest.skip(str(refusal))
    assert [str(note) for note in notes_of(run) if note.code in FAULTS and "tests of fit" not in note.text] == []

    risk, allocation = run.risk, run.table("allocation")
    for measure in ("var", "es"):
        assert (risk[f"{measure}_low"] <= risk[measure]).all() and (risk[measure] <= risk[f"{measure}_high"]).all()
        totals = risk[risk.cell == "total"].set_index("level")[measure]
        sums = allocation.groupby("level")[f"{measure}_contribution"].sum()
        assert sums.tolist() == pytest.approx(totals.tolist(), rel=1e-9)

    settings = {key: job[key] for key in ("seed", "draws", "levels", "precision") if key in job}
    declared = ghdask.run(ghdask.Job.from_toml(tmp_path / "run" / "model.toml", **settings), tmp_path / "declared")
    np.testing.assert_allclose(figures(declared), figures(run), rtol=1e-9)

    # On heavy ties a g-and-h likelihood has no maximum, and the run has said not to use its figures.
    notes = notes_of(run)
    if any(note.code == "heavy-ties" for note in notes) and any(note.severity == "alarm" for note in notes):
        return
    scaled = ghdask.run(case.job(UNIT) | {"bootstrap": None}, tmp_path / "scaled")
    np.testing.assert_allclose(laws(scaled), laws(run) * [1, UNIT, UNIT], rtol=0.005)
    # Fits that differ in their fifth digit can draw other losses, so the figures agree within their own error.
    found = figures(scaled) / UNIT
    assert np.all((found >= 0.995 * figures(run, "_low")) & (found <= 1.005 * figures(run, "_high")))
