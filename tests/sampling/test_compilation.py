import os
import re
from collections import Counter

import numba
import pytest

from ghdask.job.toml import toml_value
from ghdask.numerics import kernel
from tests.processes import bits
from tests.support import THREE_CELLS, command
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
    for ending in ("sum_losses", "series_sums", "_accumulate", "_tawn"):
        assert [count for name, count in saved.items() if name.endswith(ending)] == [1]
        assert sum(name.endswith(ending) for name in loaded) >= 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_file_in_the_cache_is_compiled_again(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def twice(x):
        return 2 * x

    assert kernel(twice)(2) == 4
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(b"")
    assert kernel(twice)(3) == 6
    assert path.stat().st_size
