"""Four-parameter maximum likelihood for g-and-h, left-truncated at a threshold t where there is one.

It maximises the sum of ln(phi(z) / (b k'(z))) - ln S(t), where a + b k(z) = x. The search is our own. The likelihood
can have several peaks, so they are sought from many starts on a sketch of the sample, and the promising ones are then
climbed on the whole of it. `likelihood.py` defines (z1, z2, g, h).
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ghdask.distributions import GandH
from ghdask.distributions.gh_transform import transform
from ghdask.distributions.search import named
from ghdask.errors import InputError
from ghdask.fitting.estimate import Estimate, log_likelihood
from ghdask.fitting.gh.likelihood import Z1, Z2, G, H, descend, skew_matching
from ghdask.notes import Note, warning
from ghdask.numerics import Floats, Ints

# At h = 0 the likelihood grows without limit along g, so g needs a bound.
G_LIMIT, H_LIMIT = 5.0, 3.0
SHAPE_BOUNDS = [(-G_LIMIT, G_LIMIT), (0.0, H_LIMIT)]
# The lower and the upper limits of (z1, z2, g, h).
_BOUNDS = np.array([[-8.0, -5.0, -G_LIMIT, 0.0], [6.0, 12.0, G_LIMIT, H_LIMIT]])
# Starting points, as (probability below the threshold, h).
_STARTS = [(0.0, 0.0), (0.0, 0.005), (0.0, 0.1), (0.0, 0.5)]
_TRUNCATED_STARTS = [(0.1, 0.3), (0.4, 0.0), (0.4, 0.3), (0.8, 0.1), (0.8, 0.6), (0.99, 0.3)]
_SKETCH = 48


@lru_cache(maxsize=256)
def _sketch_edges(n: int) -> Ints:
    half = np.geomspace(1, n / 2, _SKETCH // 2).astype(np.int64)
    return np.unique(np.concatenate([[0], half, n - half, [n], np.linspace(0, n, 12).astype(np.int64)]))


def _sketch(w: Floats) -> tuple[Floats, Floats]:
    """A few dozen weighted points that stand for the sample, single ones at either end."""
    if w.size <= 2 * _SKETCH:
        return w, np.ones(w.size)
    edges = _sketch_edges(w.size)
    first, last = edges[:-1], edges[1:] - 1
    return (w[(first + last) // 2] + w[(first + last + 1) // 2]) / 2, np.diff(edges).astype(float)


def _peaks(w: Floats, cut: float) -> list[Floats]:
    """The distinct peaks on the sketch that could be the highest on the whole sample."""
    points, counts = _sketch(w)
    starts = _STARTS + _TRUNCATED_STARTS if cut > -math.inf else _STARTS
    # Roughly where the smallest, the median and the largest of the recorded losses fall.
    edge = 0.6 / w.size
    positions = np.array([edge, 0.5, 1 - edge])
    found = []
    for below, h in starts:
        z1, z_median, z2 = ndtri(below + (1 - below) * positions)
        g = skew_matching(z1, z_median, z2, h, w[w.size // 2], 4.0)
        theta = np.array([z1, z2, g, h])
        cost = descend(theta, points, counts, cut, _BOUNDS, 1e-5)
        if math.isfinite(cost):
            found.append((cost, theta))
    found.sort(key=lambda pair: pair[0])
    peaks: list[Floats] = []
    for cost, theta in found:
        near_the_best = cost < found[0][0] + 4 + w.size / 200
        if near_the_best and all(_distinct(theta, peak) for peak in peaks):
            peaks.append(theta)
    return peaks


def _distinct(one: Floats, other: Floats) -> bool:
    """A peak at h = 0 differs from one beside it, since only there does the support have an end."""
    return bool(np.abs(one - other).max() > 0.05 or (one[H] == 0) != (other[H] == 0))


def estimate(x: Floats, threshold: float) -> Estimate:
    smallest = x[0]
    extent = x[-1] - smallest
    if not extent > 0:
        raise InputError(f"all {x.size} losses equal {smallest:g}, so no g-and-h law can be fitted")
    w = (x - smallest) / extent
    cut = (threshold - smallest) / extent
    points, counts = np.unique(w, return_counts=True)
    candidates = []
    for theta in _peaks(w, cut):
        cost = descend(theta, points, counts.astype(float), cut, _BOUNDS, 1e-10)
        k1, k2 = transform(theta[:2], theta[G], theta[H])
        b = extent / (k2 - k1)
        candidates.append((cost, theta, GandH(smallest - b * k1, b, theta[G], theta[H])))
    # Rounding can leave the smallest or the largest loss outside a support that all but touches it.
    candidates = [one for one in candidates if math.isfinite(one[0] + log_likelihood(one[2], x[[0, -1]], threshold))]
    if not candidates:
        raise InputError("no g-and-h law gives these losses a finite likelihood; choose another family")
    _, theta, law = min(candidates, key=lambda candidate: candidate[0])
    reached = (np.abs(theta - _BOUNDS) <= 1e-12).any(axis=0)
    # z1 and z2 stand in for a and b.
    at_bound = named(GandH.parameters, reached.tolist())
    return Estimate(law, at_bound, _support_notes(law, theta[Z1], theta[Z2], x.size))


def _support_notes(law: GandH, lowest: float, highest: float, n: int) -> list[Note]:
    """Warn when the likelihood leans on an end of the support that all but touches a loss."""
    score = -lowest if law.g > 0 else highest
    if law.h < 1e-3 and abs(law.g) > 2.5 and abs(law.g) * score > 7:
        end = "smallest" if law.g > 0 else "largest"
        text = (
            f"the fitted support ends almost at the {end} of the {n} losses, where the likelihood can grow "
            "without limit; compare with another family or estimator"
        )
        return [warning("support-touches-data", text)]
    return []
