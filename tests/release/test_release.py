"""The promises of each release in releases.py. What a release recorded is never regenerated."""

import json
import shutil
from functools import cache, reduce

import numpy as np
import pandas as pd
import pytest

import ghdask
from tests.release import public
from tests.release.public import command
from tests.release.releases import EXACT, FIRST, OTHER_SEARCH, OTHER_TABLES, RELEASES, SECOND

# The first release recorded a job's tables under the names of their classes.
TABLE_OF_CLASS = {
    "Job": "",
    "Basel": "basel",
    "Bootstrap": "bootstrap",
    "CellFit": "fit.cells.*",
    "Data": "data",
    "Fitting": "fit",
    "LossFile": "data.external",
}
# These can cancel to noise, so they are held to a share of their column's largest value.
DIFFERENCES = {"changes": ["effect", "se"], "parameter_changes": ["effect", "se"], "bootstrap": ["se"]}
BLOCK = 4096
# These few replications move by far less than they may.
MOVED_REPLICATION = 3e-3

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each_case(is_wanted=lambda release, name, case: True, long=()):
    chosen = [
        pytest.param(release, name, id=f"{release.name}-{name}", marks=[pytest.mark.long] * (case.long or name in long))
        for release in RELEASES
        for name, case in release.cases.items()
        if is_wanted(release, name, case)
    ]
    return pytest.mark.parametrize("release, name", chosen)


def can_grow(release, name, case):
    return case.stored and not case.compares and "sweep" not in release.job_keys(name)


each_stored_run = each_case(lambda release, name, case: case.stored)


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """Gives the folder of a case as the present code runs it. Each is run once."""

    @cache
    def folder(index, name):
        out = tmp_path_factory.mktemp(name)
        tail_start = "threshold" if RELEASES[index].cases[name].uses_auto else None
        return public.run_case(RELEASES[index], name, out, lambda other: folder(index, other), tail_start)

    return lambda release, name: folder(RELEASES.index(release), name)


def has_the_same_arithmetic(release):
    return release.surface.get("arithmetic") == public.arithmetic()


def tolerance_of(release, name):
    return EXACT if has_the_same_arithmetic(release) else release.cases[name].tolerance


def without_replicated_figures(old, new, table, largest_var):
    """Check the figures that replications give, which may move by 1%. Returns `new` with the old ones for them."""
    is_risk = old.measure.str.contains("var$|es$") & old.level.notna()
    for column in ["mean", "se", "low", "high", "estimate"]:
        moves = is_risk & (old.measure == "predictive_var") if column == "estimate" else is_risk
        # A spread or a difference moves by a share of the figures that it is taken from.
        scale = largest_var if table == "differences" else old.high if column == "se" else old[column]
        allowed = pd.Series(MOVED_REPLICATION * scale, old.index).abs().fillna(0)
        is_near = np.isclose(new[column], old[column], rtol=0, atol=allowed.replace(np.inf, 0), equal_nan=True)
        assert is_near[moves].all(), f"{table}: {column}"
        new = new.assign(**{column: new[column].mask(moves, old[column])})
    return new


def assert_same_tables(folder, release, name, tolerance, is_fresh=False):
    """Every released column comes first and holds the same figures. Only the wording of a note may change."""
    case, recorded = release.cases[name], release.tables(name)
    tables = sorted(recorded.glob("*.csv"))
    assert tables or case.unpinned
    for table in tables:
        old, new = pd.read_csv(table), pd.read_csv(folder / table.name)
        assert list(new.columns[: len(old.columns)]) == list(old.columns), table.name
        if table.stem == "notes":
            assert set(old.code) <= set(new.code)
            continue
        if query := case.rows.get(table.stem):
            old, new = (frame.query(query).reset_index(drop=True) for frame in (old, new))
        if is_fresh and table.stem in ("bootstrap", "differences") and not case.command:
            new = without_replicated_figures(old, new, table.stem, pd.read_csv(recorded / "risk.csv")["var"].max())
        for column in old.columns.difference(["note", *case.loose_columns.get(table.stem, [])]):
            slack = tolerance * old[column].abs().max() if column in DIFFERENCES.get(table.stem, []) else 0
            if table.stem == "differences":  # Between two totals.
                slack = tolerance * pd.read_csv(recorded / "risk.csv")["var"].max()
            where = f"{table.name}: {column}"
            pd.testing.assert_series_equal(
                new[column], old[column], check_exact=False, rtol=tolerance, atol=slack, obj=where
            )


def stored_work(folder):
    """Every chunk and receipt, with the time at which it was written. Labels, at c/0, are not work."""
    files = [*folder.glob("**/*.zarr/*/c/*/**/*"), *folder.glob("**/receipts/*/*.json")]
    assert files
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files if file.is_file()}


def lasting_stores(release, folder):
    """The stores that a later run must keep."""
    stores = public.stores(folder)
    if not has_the_same_arithmetic(release):
        # Its mark rests on the last bits of a new fit, not on the folder's model, so another machine does it again.
        stores.pop("without_scenarios", None)
    return stores


def manifest_of(folder):
    return json.loads((folder / "manifest.json").read_text())


def verify(release, name, folder):
    """Returns what it could not check."""
    case = release.cases[name]
    data = None if case.compares else release.job_keys(name).get("data")
    losses = ["--losses", release.jobs / data["file"]] if data else []
    # The first release's replications were computed in other ways, so only their digests are checked.
    sample = 0 if release is FIRST else 2
    lines = command("verify", folder, "--sample", sample, *losses).splitlines()
    assert any(line.startswith("ok:") for line in lines)
    return [line for line in lines if not line.startswith("ok:")]


@each_release
def test_released_names_and_arguments_remain(release):
    assert set(release.surface["names"]) <= set(ghdask.__all__)
    assert all(hasattr(ghdask, name) for name in release.surface["names"])
    assert issubclass(ghdask.InputError, ValueError) and issubclass(ghdask.RunError, Exception)
    for name, released in release.surface["calls"].items():
        present = public.arguments(reduce(getattr, name.split("."), ghdask))
        by_position = [argument for argument in released if argument[0] != "options" and argument[0][0] != "*"]
        assert present[: len(by_position)] == by_position, name
        assert all(argument in present for argument in released if argument[0][0] == "*"), name
        added = [argument for argument in present[len(by_position) :] if argument not in released]
        assert all(default or argument.startswith("**") for argument, default in added), name


@each_release
def test_released_methods_and_attributes_remain(release, tmp_path):
    for name, example in public.examples(tmp_path).items():
        assert isinstance(example, getattr(ghdask, name))
        promised = release.surface.get("members", {}).get(name, [])
        assert [member for member in promised if not hasattr(example, member)] == [], name


@each_release
def test_released_commands_and_flags_remain(release):
    flags = public.flags()
    for name, released in release.surface["flags"].items():
        # The first release also recorded the Python names of a command's arguments, which no user types.
        assert {flag for flag in released if flag.startswith("--")} <= set(flags[name]), name


@each_release
def test_released_job_keys_remain(release):
    keys, choices = public.job_keys(), public.job_choices()
    for table, released in release.surface["job keys"].items():
        present = keys[TABLE_OF_CLASS.get(table, table)]
        assert {key: present[key] for key in released} == released, table
    for key, words in release.surface.get("job choices", {}).items():
        assert set(words) <= set(choices[key]), key


@each_release
def test_the_released_manuals_python_runs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec((release.folder / "documented.txt").read_text(), names)
    assert all(isinstance(note, str) for note in names["run"].notes + names["fit"].notes)
    assert names["again"].risk.equals(names["run"].risk)


@each_case()
def test_a_released_job_keeps_its_columns_figures_and_draws(release, name, fresh):
    out, tolerance = fresh(release, name), tolerance_of(release, name)
    for place, columns in release.surface.get("columns", {}).items():
        case, table = place.split("/")
        if case == name:
            assert list(pd.read_csv(out / f"{table}.csv").columns[: len(columns)]) == columns, table
    assert_same_tables(out, release, name, tolerance, is_fresh=True)
    if name in release.surface["draws"]:
        np.testing.assert_allclose(public.some_draws(out), release.surface["draws"][name], rtol=tolerance)


@each_case(lambda release, name, case: name in release.surface.get("digests", {}) and case.keeps_bits)
def test_a_released_job_keeps_every_bit_of_its_draws(release, name, fresh):
    if not has_the_same_arithmetic(release):
        pytest.skip("this processor or these libraries fit and tabulate to other last bits than the recording ones")
    released, present = release.surface["digests"][name], public.draw_digests(fresh(release, name))
    assert {array: present[array] for array in released} == released


@each_stored_run
def test_a_released_run_opens_whole(release, name, tmp_path):
    out = release.unpack(name, tmp_path)
    run = ghdask.open_run(out)
    assert sorted(run.tables) == sorted(table.stem for table in out.glob("*.csv"))
    for table in run.tables:
        assert run.table(table).shape == pd.read_csv(out / f"{table}.csv").shape, table
    assert run.notes == manifest_of(out)["notes"]
    if "risk" in run.tables:
        assert run.answer
    if public.stores(out):
        assert all(array.notnull().any() for array in run.dataset.data_vars.values())
    if digests := release.surface.get("digests", {}).get(name):
        assert public.draw_digests(out) == digests
        assert public.some_draws(out) == release.surface["draws"][name]
    assert command("status", out).startswith("finished")


@each_stored_run
def test_a_released_run_verifies_and_reports_again(release, name, tmp_path):
    out = release.unpack(name, tmp_path)
    notes, work = manifest_of(out)["notes"], stored_work(out)
    unchecked = verify(release, name, out)
    # A comparison's folder holds no job to recompute its blocks from.
    if has_the_same_arithmetic(release) and not release.cases[name].compares:
        assert unchecked == []
    command("report", out)
    command("verify", out, "--sample", 0)
    # Nothing is fitted again, so only the last bits of a table or an FFT can differ.
    assert_same_tables(out, release, name, min(tolerance_of(release, name), 10 * OTHER_TABLES))
    assert len(ghdask.open_run(out).notes) >= len(notes)
    if release is FIRST:  # Its notes have no codes.
        assert set(notes) <= set(ghdask.open_run(out).notes)
    assert stored_work(out) == work


@each_stored_run
def test_a_released_run_resumes_with_every_block_kept(release, name, tmp_path):
    out = release.unpack(name, tmp_path)
    stores, work = lasting_stores(release, out), stored_work(out)
    redone = public.stores(out).keys() - stores.keys()
    public.run_case(release, name, out, lambda other: release.unpack(other, tmp_path))
    timings = manifest_of(out)["timings"]
    assert {store: timings[store]["blocks_done"] for store in stores} == dict.fromkeys(stores, 0)
    now = stored_work(out)
    changed = [file.relative_to(out) for file in work if now.get(file) != work[file]]
    assert [file for file in changed if not any(store in str(file) for store in redone)] == []
    assert_same_tables(out, release, name, tolerance_of(release, name))


def extended(keys):
    """The job with more of everything, and the sizes of the stores that this makes longer."""
    sizes = {}
    for store, table, key, more in [
        ("results", keys, "draws", BLOCK),
        ("bootstrap", keys.get("bootstrap", {}), "replications", 1),
        ("copula_tests", keys.get("fit", {}), "copula_tests", 1),
        ("study", keys.get("study", {}), "replications", 1),
    ]:
        if key in table:
            sizes[store] = table[key] = table[key] + more
    return keys, sizes


@each_case(can_grow, long=("sharded", "after"))
def test_a_released_run_extends_and_compares_with_its_extension(release, name, tmp_path):
    old = release.unpack(name, tmp_path)
    out = shutil.copytree(old, tmp_path / "extended")
    keys, sizes = extended(release.job_keys(name))
    timings = public.run_job(release, keys, out).manifest["timings"]
    longer = public.stores(out)
    for store, before in lasting_stores(release, old).items():
        if store.startswith("tilted"):  # So few draws make small samples, and more draws start those again.
            continue
        first = next(iter(before.data_vars.values()))
        axis, chunk = first.dims[-1], first.encoding["chunks"][-1]
        blocks = first.sizes[axis] // chunk
        assert timings[store]["blocks_kept"] >= blocks > 0, store
        kept = {axis: slice(blocks * chunk)}
        assert all(longer[store][key].isel(kept).equals(before[key].isel(kept)) for key in before.data_vars), store
        assert longer[store].sizes[axis] == sizes.get(store, sizes["results"] if axis == "draw" else first.sizes[axis])
    command("verify", out, "--sample", 0)
    if "results" in longer:
        comparison = ghdask.compare(old, out, tmp_path / "changes")
        totals = ghdask.open_run(old).risk.query("cell == 'total'")
        assert set(comparison.table("total_changes").query("measure == 'var'").old) == set(totals["var"])
        assert set(comparison.table("changes").driver) == {"simulation noise"}


@pytest.mark.long
@each_case(lambda release, name, case: case.compares)
def test_a_released_run_compares_with_a_present_one(release, name, tmp_path, fresh):
    old, new = release.cases[name].compares
    changes = ghdask.compare(release.unpack(old, tmp_path), fresh(release, new), tmp_path / name).table("changes")
    released = pd.read_csv(release.tables(name) / "changes.csv")
    assert changes.driver.tolist() == released.driver.tolist()
    slack = tolerance_of(release, name) * released.effect.abs().max()
    np.testing.assert_allclose(changes.effect, released.effect, rtol=0, atol=slack)


def test_a_released_run_of_auto_goes_on_from_the_threshold_until_it_is_replaced(tmp_path):
    out, keys = SECOND.unpack("pooled", tmp_path), SECOND.job_keys("pooled")
    released = ghdask.open_run(out).risk["var"]
    resumed = public.run_job(SECOND, keys, out)
    assert "earlier-tail-start" in set(resumed.table("notes").code)
    assert not [line for line in verify(SECOND, "pooled", out) if "plans other work" in line]

    kept = public.run_job(SECOND, keys | {"fit": keys["fit"] | {"tail_start": "threshold"}}, out)
    assert kept.manifest["timings"]["bootstrap"]["blocks_done"] == 0
    assert "earlier-tail-start" not in set(kept.table("notes").code)
    np.testing.assert_allclose(kept.risk["var"], released, rtol=OTHER_SEARCH)

    # To take the key out again is to ask for another model.
    with pytest.raises(ghdask.InputError, match="holds a different run"):
        public.run_job(SECOND, keys, out)
    out = SECOND.unpack("pooled", tmp_path / "again")
    command("run", SECOND.jobs / "pooled.toml", "--out", out, "--replace")
    assert len(ghdask.open_run(out).table("tail_starts")) > len(kept.table("tail_starts"))
