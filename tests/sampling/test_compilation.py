import os
import re
import shutil
import subprocess
import sys
from collections import Counter

import numba
import pytest

from ghdask import kernel_cache
from ghdask.job.toml import toml_value
from ghdask.numerics import kernel
from tests.processes import bits
from tests.support import ROOT, THREE_CELLS, command
from tests.workflows.test_dependence import EVERY_COPULA, OUTAGE


@pytest.mark.long
def test_a_generic_cpu_gives_the_same_bits_and_workers_compile_nothing_again(tmp_path):
    job = {
        "draws": 20_000,
        "chunk": 4096,
        "cells": THREE_CELLS,
        "dependence": EVERY_COPULA,
        "shocks": {"outage": OUTAGE},
    }
    (tmp_path / "job.toml").write_text("\n".join(f"{key} = {toml_value(value)}" for key, value in job.items()))
    assert command("run", tmp_path / "job.toml", "--out", tmp_path / "native").returncode == 0
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    env = os.environ | generic | {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    result = command("run", tmp_path / "job.toml", "--out", tmp_path / "generic", "--workers", 2, env=env)
    assert result.returncode == 0 and bits(tmp_path / "generic") == bits(tmp_path / "native")
    saved = Counter(re.findall(r"data saved to '([^']*)-\d+\.py", result.stdout))
    loaded = re.findall(r"data loaded from '([^']*)-\d+\.py", result.stdout)
    # Both workers load the kernels, so the driver is the one that compiled them.
    for ending in ("sum_losses", "series_sums", "_accumulate", "_frank"):
        assert [count for name, count in saved.items() if name.endswith(ending)] == [1]
        assert sum(name.endswith(ending) for name in loaded) >= 1


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def twice(x):
    return 2 * x


def twice_more(x):
    return 2 + x


def is_loaded(argument):
    """Whether a new dispatcher, as in a new process, finds the kernel in the cache."""
    compiled = kernel(twice)
    assert compiled(argument) == 2 * argument
    return bool(compiled.stats.cache_hits)


def files_in(cache):
    return {path for path in cache.rglob("*") if path.is_file()}


def test_processes_that_compile_at_once_keep_their_own_files(tmp_path):
    (tmp_path / "doubling.py").write_text("from ghdask.numerics import kernel\ntwice = kernel(lambda x: 2 * x)\n")

    def is_loaded_in(cache, argument, processor):
        script = f"from doubling import twice; assert twice({argument}) == 2 * {argument}; "
        script += "print(len(twice.stats.cache_hits))"
        env = os.environ | processor | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}
        return int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env))

    nodes = [(3, {}), (3, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}), (0.25, {})]
    # Each finds an empty cache, and then their files land in one folder.
    for number, node in enumerate(nodes):
        assert not is_loaded_in(tmp_path / str(number), *node)
        shutil.copytree(tmp_path / str(number), tmp_path / "shared", dirs_exist_ok=True)
    assert all(is_loaded_in(tmp_path / "shared", *node) for node in nodes)


@pytest.mark.parametrize(
    "damage",
    [lambda content: b"", lambda content: content[:-100], lambda content: content.replace(b"ELF", b"ELK")],
    ids=["empty", "cut short", "changed"],
)
def test_a_damaged_file_is_compiled_again(cache, damage):
    assert not is_loaded(2)
    (path,) = files_in(cache)
    path.write_bytes(damage(path.read_bytes()))
    assert not is_loaded(3)
    assert is_loaded(4)


def test_a_file_with_another_key_inside_is_not_loaded(cache):
    is_loaded(2)
    (for_integers,) = files_in(cache)
    is_loaded(0.25)
    (for_floats,) = files_in(cache) - {for_integers}
    shutil.copy(for_integers, for_floats)
    assert not is_loaded(0.25)


def test_another_numba_compiles_again(cache, monkeypatch):
    is_loaded(2)
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert not is_loaded(2)


def test_new_kernels_clear_away_the_old_files_of_the_same_function(cache, monkeypatch):
    kernel(twice_more)(2)
    (of_another_function,) = files_in(cache)
    is_loaded(2)
    of_another_function.with_name("test_compilation.twice-1.py311.nbi").touch()
    old = files_in(cache)
    monkeypatch.setattr(kernel_cache, "kernels_digest", lambda: "0123456789abcdef")
    assert not is_loaded(2)
    assert files_in(cache) & old == {of_another_function}
