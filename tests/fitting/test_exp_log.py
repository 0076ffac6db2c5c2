import numpy as np
import pytest

from ghdask.fitting.gh import exp_log

SIZES = np.concatenate([np.geomspace(1e-300, 1e-3, 500), np.linspace(1e-3, 3, 3000), np.linspace(3, 700, 500)])
POSITIVE = np.concatenate([SIZES, np.geomspace(1, 1e300, 500), [0, -1, np.inf, np.nan]])
BOTH_SIGNS = np.concatenate([SIZES, -SIZES, [0, -800, 800, -np.inf, np.inf, np.nan]])


@pytest.mark.parametrize("name, x", [("exp", BOTH_SIGNS), ("log", POSITIVE)])
def test_agrees_with_numpy(name, x):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose([getattr(exp_log, name)(value) for value in x], expected, rtol=5e-16)
