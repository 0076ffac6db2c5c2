"""Linear shrinkage of a fitted correlation matrix towards equal correlations.

    R = (1 - s) R_fitted + s T,   where every correlation of T is the mean of the fitted ones.

That target keeps the overall dependence, which the identity would lower, and capital with it (Ledoit and Wolf, 2004,
"Honey, I shrunk the sample covariance matrix"). The intensity with the least mean squared error is about

    s = sum of Var(r_ij) / sum of (r_ij - mean r)^2

(Schäfer and Strimmer, 2005, "A shrinkage approach to large-scale covariance matrix estimation").
"""

import math

import numpy as np
from scipy.special import ndtri

from ghdask.errors import InputError
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats
from ghdask.specs import number


def _mean_correlation(matrix: Floats) -> float:
    return float(matrix[np.triu_indices(len(matrix), 1)].mean())


def shrunk(matrix: Floats, intensity: float) -> Floats:
    if not intensity:
        return matrix
    result = (1 - intensity) * matrix + intensity * _mean_correlation(matrix)
    np.fill_diagonal(result, 1.0)
    return result


def _best_intensity(u: Floats) -> float:
    """From the normal scores z. A period adds z_i z_j - r_ij (z_i^2 + z_j^2) / 2 to the error of r_ij."""
    z = ndtri(u)
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    periods = len(z)
    r = z.T @ z / periods
    squares = (z**2).T @ z**2 / periods
    cubes = (z**3).T @ z / periods
    fourths = np.diag(squares)
    influence = squares - r * (cubes + cubes.T) + r**2 * (fourths[:, None] + 2 * squares + fourths) / 4
    pairs = np.triu_indices(len(r), 1)
    noise = float(influence[pairs].sum()) / (periods - 1)
    scatter = float(np.sum((r[pairs] - _mean_correlation(r)) ** 2))
    return max(noise / scatter, 0.0) if noise < scatter else 1.0


def intensity_of(shrinkage: object, u: Floats) -> float:
    """For the job's key, and pseudo-observations u[period, cell]."""
    if shrinkage == "auto":
        return _best_intensity(u)
    if isinstance(shrinkage, str):
        raise InputError(f'shrinkage is {shrinkage!r}; give "auto", or a number from 0 to 1')
    return 0.0 if shrinkage is None else number("shrinkage", shrinkage, least=0, most=1)


def shrinkage_notes(shrinkage: object, intensity: float, matrix: Floats, periods: int) -> list[Note]:
    if intensity:
        text = f"its correlations are shrunk {intensity:.0%} of the way to their mean, {_mean_correlation(matrix):.2g}"
        return [info("shrinkage", text)]
    correlations = math.comb(len(matrix), 2)
    if shrinkage is not None or correlations <= periods:
        return []
    text = (
        f"{correlations:,} correlations are fitted to {periods} periods, so much of the matrix is noise; "
        'set shrinkage = "auto"'
    )
    return [warning("needs-shrinkage", text)]
