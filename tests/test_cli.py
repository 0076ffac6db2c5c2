import os
import subprocess
import sys

import pytest

from ghdask.engine.clusters.supply import local_cluster
from tests.support import ROOT, command

JOB = """
draws = 20_000
[cells.retail]
frequency = { family = "poisson", mean = 3 }
severity = { family = "gh", a = 1, b = 1, g = 2, h = 0.2 }
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_every_way_to_get_workers_gives_the_same_table(job, tmp_path):
    with local_cluster(1) as cluster:
        ways = [[], ["--workers", 2], ["--scheduler", cluster.scheduler_address]]
        results = [command("run", job, "--out", tmp_path / str(i), *way) for i, way in enumerate(ways)]
    for i, result in enumerate(results):
        assert result.returncode == 0, result.stderr
        assert "99.9%" in result.stdout and "20,000 of 20,000 draws" in result.stderr and "\x1b" not in result.stderr
        assert "negative with probability" in result.stderr
        assert (tmp_path / str(i) / "risk.csv").read_bytes() == (tmp_path / "0" / "risk.csv").read_bytes()


@pytest.mark.parametrize(
    "setting, message",
    [
        ("cells.retail.severity.b=0", "cells.retail: severity: b is 0; it must be greater than 0"),
        ("cells.retail.severity.h=-0.1", "h is -0.1; it must be at least 0"),
        ("levels=[1]", "levels: 1 is not a level"),
        ("drawz=5", "did you mean 'draws'"),
        ('data={file="nowhere.csv", amount="x", years=1}', "nowhere.csv"),
        (f'data={{file="{ROOT}/jobs/synthetic_losses.csv", amount="Synthetic los", years=1}}', "'Synthetic loss'?"),
    ],
)
def test_bad_input_exits_2_before_any_work(job, tmp_path, setting, message):
    result = command("run", job, "--out", tmp_path / "out", "--set", setting)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr and "Traceback" not in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_folder_that_holds_something_else_is_left_alone(job, tmp_path):
    result = command("run", job, "--out", tmp_path)
    assert result.returncode == 2 and "left alone" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_check_estimates_time_and_disk(job):
    result = command("check", job, "--set", "draws=1e9")
    assert result.returncode == 0 and "Time:" in result.stdout and "Disk: 16" in result.stdout


FAULTY = """
import ghdask.cli, ghdask.workflows.workflow

def fault(outputs):
    raise {kind}("on purpose")

ghdask.workflows.workflow.check_tables = fault
ghdask.cli.main()
"""


@pytest.mark.parametrize("kind", ["ZeroDivisionError", "EOFError"])
def test_an_unexpected_fault_is_told_briefly_and_leaves_the_last_results(job, tmp_path, kind):
    out = tmp_path / "out"
    assert command("run", job, "--out", out).returncode == 0
    before = (out / "risk.csv").read_bytes()
    arguments = [sys.executable, "-c", FAULTY.format(kind=kind), "run", job, "--out", out, "--set", "draws=30000"]
    result = subprocess.run(arguments, capture_output=True, text=True, env=os.environ | {"TMPDIR": str(tmp_path)})
    (log,) = tmp_path.glob("ghdask-*.log")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert f"{kind}: on purpose" in result.stderr and str(log) in result.stderr
    assert "in fault" in log.read_text()
    assert (out / "risk.csv").read_bytes() == before
    assert command("verify", out).returncode == 0
