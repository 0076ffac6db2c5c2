"""A rerun is a transaction, and a folder survives damage to any one file."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ghdask
from ghdask.engine.clusters.resources import Resources
from ghdask.engine.folders import open_folder
from ghdask.engine.folders.folder import LocalFolder
from ghdask.engine.pool import ThreadPool
from ghdask.engine.run_state import status
from ghdask.engine.store import Store
from ghdask.workflows.report_again import report_again
from ghdask.workflows.runner import execute, prepare
from ghdask.workflows.sweep import Sweep
from ghdask.workflows.verify import verify
from tests.processes import bits
from tests.support import ROOT, command, lognormal

JOB = {"cells": {"a": {"loss": lognormal(0, 1)}}, "draws": 6000, "chunk": 4096, "levels": [0.9]}
SWEEP = JOB | {"sweep": {"cells.a.loss.sigma": [0.5, 1.0]}}


def page(run):
    return {"report.html": repr(run.manifest["job"]).encode()}


def run(out, job, replace=False):
    return execute(lambda: prepare(ghdask.Job(**job)), out, Resources(), page, replace=replace)


def verified(out, sample=0):
    return verify(open_folder(out), sample, ThreadPool())


def tally(finished, store="results"):
    counts = finished.manifest["timings"][store]
    return counts["blocks_kept"], counts["blocks_done"]


def listing(out):
    """Every file but the receipts, of which an extended run keeps a stale one."""
    return {path.relative_to(out) for path in out.rglob("*") if "receipts" not in path.parts}


def fitted_job(folder):
    pd.DataFrame({"x": np.random.default_rng(0).lognormal(size=80)}).to_csv(folder / "synthetic.csv")
    return {
        "data": {"file": folder / "synthetic.csv", "amount": "x", "years": 4},
        "fit": {"severity": "lognormal", "tests": 0},
        "method": "sla",
        "levels": [0.99],
        "bootstrap": {"replications": 10},
    }


def states_during(action, out, monkeypatch):
    """Copies of the folder as kill -9 would leave it before each change to a file. No clean-up has run in them."""
    states = []
    one_at_a_time = threading.RLock()
    remove = LocalFolder.remove

    def copying_first(change):
        def changed(folder, *arguments, **options):
            with one_at_a_time:
                states.append(shutil.copytree(out, out.with_name(f"killed-{len(states)}")))
                change(folder, *arguments, **options)

        return changed

    def remove_file_by_file(folder, key):
        for file in folder.files(key):
            copying_first(remove)(folder, file)
        if (folder.path / key).exists():
            copying_first(remove)(folder, key)

    with monkeypatch.context() as patch:
        patch.setattr(LocalFolder, "write", copying_first(LocalFolder.write))
        patch.setattr(LocalFolder, "move", copying_first(LocalFolder.move))
        patch.setattr(LocalFolder, "remove", remove_file_by_file)
        action()
    return states


def seen(out):
    opened = ghdask.open_run(out)
    tables = {name: opened.table(name).to_csv() for name in opened.tables}
    return tables, opened.dataset.total.values.tobytes()


def stop_after(blocks, out, job, monkeypatch, replace=False):
    write = Store.write
    turn = threading.Lock()
    written = []

    def failing(store, task, *arguments):
        with turn:
            if len(written) == blocks:
                raise ghdask.RunError("stopped")
            written.append(task)
            write(store, task, *arguments)

    with monkeypatch.context() as patch, pytest.raises(ghdask.RunError, match="stopped"):
        patch.setattr(Store, "write", failing)
        run(out, job, replace)


@pytest.mark.parametrize("change", ["more draws", "other levels", "another job"])
@pytest.mark.long
def test_a_kill_at_any_step_leaves_whole_results_and_resumes_to_the_same_bits(tmp_path, monkeypatch, change):
    fitted = fitted_job(tmp_path)
    old_job, new_job = {
        "more draws": (JOB, JOB | {"draws": 9000}),
        "other levels": (fitted, fitted | {"levels": [0.995]}),
        "another job": (JOB, JOB | {"seed": 2, "store": "total", "draws": 4000}),
    }[change]
    replace = change == "another job"
    out, fresh = tmp_path / "out", tmp_path / "fresh"
    run(out, old_job)
    run(fresh, new_job)
    old, new = seen(out), seen(fresh)
    assert old != new
    for folder in (out, fresh):
        (folder / "mine.csv").write_text("a user's file")
        (folder / "results.zarr" / "mine.txt").write_text("another")
    states = states_during(lambda: run(out, new_job, replace), out, monkeypatch)
    is_new = []
    for state in [*states, out]:
        found = seen(state)
        assert found in (old, new), state
        is_new.append(found == new)
        assert verified(state).problems == [], state
        run(state, new_job, replace)
        assert bits(state) == bits(fresh) and listing(state) == listing(fresh), state
    assert is_new == sorted(is_new) and 10 < sum(is_new) < len(is_new) - 10


def test_a_kill_at_any_step_of_report_leaves_whole_results(tmp_path, monkeypatch):
    out = tmp_path / "out"
    run(out, JOB)
    old = seen(out)
    states = states_during(lambda: report_again(open_folder(out), [0.5], ThreadPool(), page), out, monkeypatch)
    new = seen(out)
    for state in states:
        assert seen(state) in (old, new) and verified(state).problems == []
        report_again(open_folder(state), [0.5], ThreadPool(), page)
        assert seen(state) == new != old and listing(state) == listing(out)


def test_a_table_that_cannot_be_replaced_leaves_the_old_results_even_under_a_kill(tmp_path, monkeypatch):
    out = tmp_path / "out"
    run(out, JOB)
    before, old = bits(out), seen(out)
    longer = JOB | {"draws": 9000}
    rename = Path.replace

    def refusing(path, target):
        if target == out / "risk.csv":
            raise PermissionError(13, "Permission denied")
        return rename(path, target)

    def rerun():
        with pytest.raises(ghdask.RunError, match=r"has risk\.csv open, close it"):
            run(out, longer)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refusing)
        states = states_during(rerun, out, monkeypatch)
    assert bits(out) == before and seen(out) == old and verified(out, 2).problems == []
    assert tally(run(out, longer)) == (3, 0)
    for state in states[-8:]:
        assert seen(state) in (old, seen(out)) and verified(state).problems == []


def test_a_stopped_rerun_is_shown_kept_and_resumed(tmp_path, monkeypatch):
    run(tmp_path, JOB)
    old = seen(tmp_path)
    longer = JOB | {"draws": 10 * 4096}
    stop_after(4, tmp_path, longer, monkeypatch)
    found = status(open_folder(tmp_path))
    assert (found["state"], found["published"], found["batches"][0]["blocks_done"]) == ("stopped", True, 5)
    with pytest.raises(ghdask.InputError, match=r"stopped rerun .* already holds .* --replace"):
        run(tmp_path, JOB | {"draws": 7000})
    report_again(open_folder(tmp_path), None, ThreadPool(), page)
    assert tally(run(tmp_path, JOB)) == (2, 0) and seen(tmp_path) == old
    found = status(open_folder(tmp_path))
    assert (found["state"], found["set_aside"][0]["blocks_done"]) == ("finished", 5)
    assert tally(run(tmp_path, longer)) == (5, 5) and verified(tmp_path, 10).problems == []


def test_a_sweep_goes_back_is_replaced_and_verifies_only_its_own_points(tmp_path, monkeypatch):
    out = tmp_path / "out"
    monkeypatch.setattr(Sweep, "follow", lambda *_: None)  # One point at a time, so that the stop falls between two.
    first = run(out, SWEEP).table("sweep")
    with pytest.raises(ghdask.InputError, match="--replace"):
        run(out, SWEEP | {"seed": 2})
    stop_after(3, out, SWEEP | {"seed": 2}, monkeypatch, replace=True)
    assert ghdask.open_run(out).table("sweep").equals(first)
    assert verified(out).problems == [] and len(verified(out).unchecked) == 1
    assert run(out, SWEEP).table("sweep").equals(first) and verified(out).unchecked == []

    stop_after(1, out, JOB | {"sweep": {"cells.a.loss.sigma": [0.7]}}, monkeypatch)
    assert verified(out).problems == []
    run(out, SWEEP)
    assert status(open_folder(out))["state"] == "finished"
    point = first.point[0]
    (out / point / "run.json").unlink()
    assert point in verified(out).problems[0]


def test_replace_clears_a_sweeps_points_but_no_file_of_a_user(tmp_path):
    out = tmp_path / "out"
    point = run(out, SWEEP).table("sweep").point[0]
    (out / point / "mine.txt").write_text("mine")
    run(out, JOB, replace=True)
    run(tmp_path / "fresh", JOB)
    assert listing(out) - listing(tmp_path / "fresh") == {Path("points"), Path(point), Path(point, "mine.txt")}
    with pytest.raises(ghdask.InputError, match="something other than a ghdask run"):
        run(out / point, JOB, replace=True)


def test_the_command_and_the_function_take_replace(tmp_path):
    out = tmp_path / "out"
    run(out, JOB)
    assert ghdask.run(ghdask.Job(**JOB, seed=2), out, replace=True).manifest["job"]["seed"] == 2
    (tmp_path / "job.toml").write_text('draws = 5000\n[cells.b]\nloss = { family = "lognormal", mu = 0, sigma = 1 }')
    result = command("run", tmp_path / "job.toml", "--out", out, "--replace")
    assert result.returncode == 0, result.stderr
    assert ghdask.open_run(out).dataset.cell.values.tolist() == ["b"]


def test_verify_names_any_published_file_that_is_edited_emptied_or_deleted(tmp_path):
    out = tmp_path / "out"
    job = fitted_job(tmp_path) | {"bootstrap": None}
    ghdask.run(ghdask.Job(**job), out)
    files = [path for path in out.iterdir() if path.is_file() and path.name not in (".lock", "run.json")]
    assert {"report.html", "diagnostics.json", "manifest.json"} <= {path.name for path in files}
    for path in files:
        content = path.read_bytes()
        for damaged in (content + b" ", b"", None):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            (problem,) = verified(out).problems
            assert path.name in problem
        path.write_bytes(content)
    assert verified(out).problems == verified(out).unchecked == []


def test_a_released_folder_says_what_is_unchecked_and_its_seed_is_checked(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "release" / "runs" / "fitted", tmp_path / "old")
    assert verified(out).problems == [] and "report.html" in verified(out).unchecked[0]
    manifest = json.loads((out / "manifest.json").read_text())
    manifest["job"]["seed"] += 1
    (out / "manifest.json").write_text(json.dumps(manifest))
    (out / "dependence.toml").unlink()
    deleted, edited = verified(out).problems
    assert "dependence.toml" in deleted and "manifest.json and run.json differ in the seed" in edited


@pytest.mark.parametrize("name", ["run.json", "manifest.json", "risk.csv"])
@pytest.mark.parametrize("content", [b"", b"\0" * 50, b'{"format_version": 1}'])
def test_a_damaged_file_gives_a_message_and_the_job_mends_it_with_every_block_kept(tmp_path, name, content):
    run(tmp_path, JOB)
    expected = bits(tmp_path)
    (tmp_path / name).write_bytes(content)
    errors = (ghdask.InputError, ghdask.RunError)
    with pytest.raises(errors, match=f"{name}.*run the job again"):
        _ = ghdask.open_run(tmp_path).risk
    with pytest.raises(errors, match=f"{name}.*run the job again"):
        report_again(open_folder(tmp_path), None, ThreadPool(), page)
    with pytest.raises(ghdask.InputError, match="--replace"):
        run(tmp_path, JOB | {"seed": 2})
    assert tally(run(tmp_path, JOB | {"chunk": 8192})) == (2, 0)
    assert bits(tmp_path) == expected and verified(tmp_path).problems == []


def test_an_unfinished_run_and_a_stage_survive_an_empty_run_json(tmp_path, monkeypatch):
    stop_after(1, tmp_path, JOB, monkeypatch)
    (tmp_path / "run.json").write_bytes(b"")
    assert tally(run(tmp_path, JOB)) == (1, 1)
    longer = JOB | {"draws": 5 * 4096}
    stop_after(2, tmp_path, longer, monkeypatch)
    (tmp_path / ".stage" / "run.json").write_bytes(b"")
    assert tally(run(tmp_path, longer)) == (3, 2)


def test_a_changed_chunk_is_used_when_no_block_is_stored(tmp_path, monkeypatch):
    stop_after(0, tmp_path, JOB | {"chunk": 65_536}, monkeypatch)
    assert run(tmp_path, JOB).dataset.total.encoding["chunks"] == (1, 4096)


def test_a_small_store_takes_little_disk_and_is_laid_out_again_when_it_grows(tmp_path):
    job = JOB | {"chunk": None, "draws": 4000}
    first = run(tmp_path, job).dataset.total.values
    assert (tmp_path / "results.zarr/total/c/0/0").stat().st_size == 8 * 4096 + 4
    extended = run(tmp_path, job | {"draws": 400_000})
    assert tally(extended) == (0, 1) and np.array_equal(extended.dataset.total.values[:, :4000], first)


def test_the_disk_check_adds_up_a_sweep_and_counts_only_missing_blocks(tmp_path, monkeypatch):
    out = tmp_path / "out"
    needed = 2 * 2 * 2 * 4096 * 8  # Points, arrays, blocks, draws, bytes.
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: needed - 1)
    with pytest.raises(ghdask.RunError, match="the run needs"):
        run(out, SWEEP)
    assert not out.exists()
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: needed)
    run(out, SWEEP)
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: 0)
    run(out, SWEEP)
