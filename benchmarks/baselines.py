"""What a careful user would write with NumPy and SciPy. Nothing here imports ghdask."""

import numpy as np

# Losses at a time: the fastest power of two here, as the temporaries stay in cache.
LOSSES_A_BLOCK = 2**15


def gh_values(z, a, b, g, h):
    """In place, so that a block allocates one temporary."""
    weight = z * z
    weight *= h / 2
    np.exp(weight, out=weight)
    z *= g
    np.expm1(z, out=z)
    z *= weight
    z *= b / g
    z += a
    return z


def compound_totals(random, draws, mean, losses):
    """Poisson totals of losses(n), a block of draws at a time."""
    totals, step = np.zeros(draws), max(1, int(LOSSES_A_BLOCK / max(mean, 1)))
    for start in range(0, draws, step):
        counts = random.poisson(mean, min(step, draws - start))
        hit = np.flatnonzero(counts)
        if hit.size:
            ends = np.cumsum(counts[hit])
            totals[start + hit] = np.add.reduceat(losses(ends[-1]), ends - counts[hit])
    return totals


def gh_totals(random, draws, mean, parameters):
    return compound_totals(random, draws, mean, lambda n: gh_values(random.standard_normal(n), *parameters))
