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


# Each of these gives a function that draws one block of a copula's normal scores, as [cell, draw].
# The Archimedean ones use Marshall and Olkin's frailty.


def gaussian_scores(random, shape, correlation):
    factor = np.linalg.cholesky(correlation)
    return lambda: factor @ random.standard_normal(shape)


def t_scores(random, shape, correlation, df):
    from scipy.special import ndtri, stdtr

    normals = gaussian_scores(random, shape, correlation)
    return lambda: ndtri(stdtr(df, normals() * np.sqrt(df / random.chisquare(df, shape[1]))))


def _frailty_scores(random, shape, frailty, generator_inverse):
    from scipy.special import ndtri

    return lambda: ndtri(generator_inverse(random.standard_exponential(shape) / frailty(shape[1])))


def clayton_scores(random, shape, theta):
    return _frailty_scores(random, shape, lambda n: random.gamma(1 / theta, size=n), lambda t: (1 + t) ** (-1 / theta))


def gumbel_scores(random, shape, theta):
    alpha = 1 / theta

    def stable(n):
        angle = random.uniform(0, np.pi, n)
        rest = np.sin((1 - alpha) * angle) / random.standard_exponential(n)
        return np.sin(alpha * angle) * rest ** (theta - 1) / np.sin(angle) ** theta

    return _frailty_scores(random, shape, stable, lambda t: np.exp(-(t**alpha)))


def frank_scores(random, shape, theta):
    p = -np.expm1(-theta)
    return _frailty_scores(
        random, shape, lambda n: random.logseries(p, n), lambda t: np.log1p(-p * np.exp(-t)) / -theta
    )
