import os

import dask.system
import pytest

from tests.support import DATA, ROOT

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# Blocks follow the pool, and some tests count them.
dask.system.CPU_COUNT = 2

# pytest's warning filters do not reach the commands and workers that tests start; this folder's sitecustomize does.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT / "tests" / "site")]))


@pytest.fixture(scope="session")
def data():
    """The folder of real loss data, which the repository may not carry."""
    if not DATA.is_dir():
        reason = f"the real loss data is not at {DATA}; set GHDASK_DATA"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return DATA
