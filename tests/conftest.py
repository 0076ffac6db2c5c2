import os

import pytest

from tests.support import DATA

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def data():
    """The folder of real loss data, which the repository may not carry."""
    if not DATA.is_dir():
        reason = f"the real loss data is not at {DATA}; set GHDASK_DATA"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return DATA
