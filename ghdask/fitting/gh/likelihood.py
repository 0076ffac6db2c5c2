"""The g-and-h likelihood with its exact gradient and Hessian, and a bounded Newton search.

The parameters are (z1, z2, g, h), where z1 and z2 are the normal scores of the smallest and largest
loss. Every loss is then inside the support whatever the parameters, and units drop out: a loss at the
fraction w of the range has the score z with k(z) = (1 - w) k(z1) + w k(z2).

Notation. A suffix names a partial derivative, as in `skew_g` and `m_zg`.

    skew  = (exp(gz) - 1) / g
    q     = z^2 / 2
    k(z)  = skew exp(hq)
    slope = exp(gz) + h z skew,  so that k'(z) = slope exp(hq)
    span  = k(z2) - k(z1),       so that b = range / span

The density of a loss is phi(z) / (b k'(z)). Up to a constant, minus the log-likelihood of n losses is

    cost = sum of m(z_i, g, h) - n ln(span) + n ln Phi(-z_t),   m = (1 + h) q + ln(slope),

where z_t is the score of the threshold. That last term is treated as one more point, of weight n.

Each score moves with the parameters. Write K = (1 - w) k(z1) + w k(z2), and a, b for any two
parameters. Differentiating k(z, g, h) = K once and twice gives

    z_a  = (K_a - k_a) / k'
    z_ab = (K_ab - k_ab - k_za z_b - k_zb z_a - k_zz z_a z_b) / k'

and the chain rule then gives each point's share of the gradient and the Hessian:

    m_z z_a + m_a
    bend z_a z_b + cross_a z_b + cross_b z_a + (m_ab - m_z k_ab / k') + m_z K_ab / k'

with bend = m_zz - m_z k_zz / k' and cross_a = m_za - m_z k_za / k'.
"""

import math

import numpy as np

from ghdask.distributions.gh_transform import invert, skew_factor
from ghdask.fitting.gh.exp_log import exp, log
from ghdask.numerics import Floats, inlined, kernel
from ghdask.sampling.lanes import WIDTH, add_strided, stretch_sum

# The places of the parameters in theta, and of the limits in `bounds`.
Z1, Z2, G, H = range(4)
LOWER, UPPER = range(2)
# At the lower end and then the upper, k's derivatives in that end's own score, in g and in h.
_Ends = tuple[float, float, float, float, float, float]
_Terms = tuple[float, ...]
_TERMS, _TILE = 17, 64


@inlined
def _skew_terms(z: float, g: float) -> tuple[float, float, float, float]:
    """exp(gz), skew, and the first two derivatives of skew in g. It has no branch, so loops over it vectorise."""
    v = g * z
    e = exp(v)
    per_g = 1 / g
    skew = (e - 1) * per_g
    skew_g = (z * e - skew) * per_g
    skew_gg = (z * z * e - 2 * skew_g) * per_g
    # The closed forms cancel near gz = 0, so these are their Taylor series.
    series = z * (1 + v * (1 / 2 + v * (1 / 6 + v * (1 / 24 + v * (1 / 120 + v * (1 / 720))))))
    series_g = z * z * (1 / 2 + v * (1 / 3 + v * (1 / 8 + v * (1 / 30))))
    series_gg = z * z * z * (1 / 3 + v / 4)
    is_small = abs(v) < 1e-2
    return e, series if is_small else skew, series_g if is_small else skew_g, series_gg if is_small else skew_gg


@kernel
def _k_at_end(z: float, g: float, h: float, end: int, first: Floats, second: Floats) -> float:
    """k at the end Z1 or Z2; fills its first and second (upper triangle) derivatives in theta."""
    e, skew, skew_g, skew_gg = _skew_terms(z, g)
    q = z * z / 2
    stretch = math.exp(h * q)
    slope = e + h * z * skew
    first[end] = stretch * slope
    first[G] = stretch * skew_g
    first[H] = stretch * skew * q
    second[end, end] = stretch * (h * z * slope + g * e + h * skew + h * z * e)
    second[end, G] = stretch * (z * e + h * z * skew_g)
    second[end, H] = stretch * (q * slope + z * skew)
    second[G, G] = stretch * skew_gg
    second[G, H] = stretch * skew_g * q
    second[H, H] = stretch * skew * q * q
    return stretch * skew


@inlined
def _halley(z: float, y: float, g: float, h: float) -> float:
    """One step towards k(z) = y; NaN from a z that is too far off, or is NaN."""
    e, skew, _, _ = _skew_terms(z, g)
    per_slope = 1 / (e + h * z * skew)
    step = (skew - y * exp(-h * z * z / 2)) * per_slope  # (k - y) / k'
    curvature = h * z + (g * e + h * skew + h * z * e) * per_slope  # k'' / k'
    return z - step / (1 - step * curvature / 2) if (abs(step * curvature) < 1) & (abs(step) < 1) else math.nan


@kernel
def _update_scores(theta: Floats, shares: Floats, k1: float, span: float, scores: Floats) -> None:
    """By Halley's method from the last step's scores, which are nearly always close; else by the full search."""
    g, h = theta[G], theta[H]
    moves = np.empty(shares.size)
    for _ in range(4):
        unsettled = 0
        for i in range(shares.size):
            z = _halley(scores[i], k1 + shares[i] * span, g, h)
            moves[i] = abs(z - scores[i])
            scores[i] = z
            unsettled += moves[i] >= 2e-5
        if not unsettled:
            break
    for i in range(shares.size):
        if shares[i] == 0 or shares[i] == 1:
            scores[i] = theta[Z1] if shares[i] == 0 else theta[Z2]
        elif not moves[i] < 2e-5:
            scores[i] = invert(k1 + shares[i] * span, g, h)


@inlined
def _point_terms(z: float, share: float, g: float, h: float, ends: _Ends, at_threshold: bool) -> _Terms:
    """One point's cost, its two weights, and its shares of the gradient and of the Hessian's upper triangle."""
    e, skew, skew_g, skew_gg = _skew_terms(z, g)
    q = z * z / 2
    slope = e + h * z * skew
    per_slope = 1 / slope

    # The derivatives of l = ln(slope).
    l_z = (g * e + h * skew + h * z * e) * per_slope
    l_g = (z * e + h * z * skew_g) * per_slope
    l_h = z * skew * per_slope

    # This point's cost, and its derivatives with z, g and h taken as independent.
    if at_threshold:
        above = math.erfc(z / math.sqrt(2)) / 2
        m = math.log(above)
        m_z = -math.exp(-q) / math.sqrt(2 * math.pi) / above
        m_zz = -m_z * (z + m_z)
        m_g = m_h = m_zg = m_zh = m_gg = m_gh = m_hh = 0.0
    else:
        m = (1 + h) * q + log(slope)
        m_z = (1 + h) * z + l_z
        m_g = l_g
        m_h = q + l_h
        # Each holds l_ab = slope_ab / slope - l_a l_b.
        m_zz = 1 + h + (g * g + 2 * h + h * z * g) * e * per_slope - l_z * l_z
        m_zg = (e * (1 + g * z + h * z * z) + h * skew_g) * per_slope - l_z * l_g
        m_zh = z + (skew + z * e) * per_slope - l_z * l_h
        m_gg = (z * z * e + h * z * skew_gg) * per_slope - l_g * l_g
        m_gh = z * skew_g * per_slope - l_g * l_h
        m_hh = -l_h * l_h

    # z_a = (K_a - k_a) / k'.
    per_k_prime = per_slope * exp(-h * q)
    low, high = (1 - share) * per_k_prime, share * per_k_prime
    low_z, low_g, low_h, high_z, high_g, high_h = ends
    z_1, z_2 = low * low_z, high * high_z
    z_g = low * low_g + high * high_g - skew_g * per_slope
    z_h = low * low_h + high * high_h - skew * q * per_slope

    # ln k' = hq + l, whose derivatives are the ratios k_zg / k', k_zh / k' and k_zz / k'.
    cross_g = m_zg - m_z * l_g
    cross_h = m_zh - m_z * (q + l_h)
    bend = m_zz - m_z * (h * z + l_z)
    along_g, along_h = bend * z_g + cross_g, bend * z_h + cross_h
    return (
        m, m_z * low, m_z * high,
        m_z * z_1, m_z * z_2, m_z * z_g + m_g, m_z * z_h + m_h,
        bend * z_1 * z_1, bend * z_1 * z_2, along_g * z_1, along_h * z_1,
        bend * z_2 * z_2, along_g * z_2, along_h * z_2,
        (along_g + cross_g) * z_g + m_gg - m_z * skew_gg * per_slope,
        along_g * z_h + cross_h * z_g + m_gh - m_z * skew_g * q * per_slope,
        (along_h + cross_h) * z_h + m_hh - m_z * skew * q * q * per_slope,
    )  # fmt: skip


@kernel
def _summed_terms(scores: Floats, shares: Floats, counts: Floats, g: float, h: float, ends: _Ends) -> Floats:
    """The losses' terms. Each place of a tile has running sums of its own, as one sum could not be vectorised."""
    tile = np.zeros(_TERMS * _TILE + WIDTH)
    for start in range(0, counts.size, _TILE):
        own_scores, own_shares, own_counts = scores[start:], shares[start:], counts[start:]
        for i in range(min(_TILE, counts.size - start)):
            terms = _point_terms(own_scores[i], own_shares[i], g, h, ends, False)
            add_strided(tile, i, _TILE, own_counts[i], terms)
    sums = np.empty(_TERMS)
    for k in range(_TERMS):
        sums[k] = stretch_sum(tile, k * _TILE, _TILE)
    return sums


@kernel
def cost(theta: Floats, w: Floats, counts: Floats, cut: float, scores: Floats, grad: Floats, hess: Floats) -> float:
    """Minus the log-likelihood, up to a constant; fills grad and the upper triangle of hess.

    `w` holds the losses and `cut` the threshold (or -inf), as fractions of the range. `counts` holds
    how many losses each stands for. `scores` carries their z from call to call.
    """
    g, h = theta[G], theta[H]
    end_grad = np.zeros((2, 4))
    end_hess = np.zeros((2, 4, 4))
    k1 = _k_at_end(theta[Z1], g, h, Z1, end_grad[Z1], end_hess[Z1])
    k2 = _k_at_end(theta[Z2], g, h, Z2, end_grad[Z2], end_hess[Z2])
    span = k2 - k1
    if not span > 1e-8 * max(abs(k1), 1.0):
        return math.inf
    ends = (end_grad[Z1, Z1], end_grad[Z1, G], end_grad[Z1, H], end_grad[Z2, Z2], end_grad[Z2, G], end_grad[Z2, H])
    _update_scores(theta, w, k1, span, scores)
    sums = _summed_terms(scores, w, counts, g, h, ends)
    n = 0.0
    for count in counts:
        n += count
    if cut > -math.inf:
        z = theta[Z1] if cut == 0 else invert(k1 + cut * span, g, h)
        if z >= -9:  # Below that, Phi(-z) is 1 to rounding.
            add_strided(sums, 0, 1, n, _point_terms(z, cut, g, h, ends, True))
    # K_ab mixes the two ends' Hessians, so only their weights are summed over the points.
    total, weight_low, weight_high = sums[0], sums[1], sums[2]
    place = 7
    for a in range(4):
        grad[a] = sums[3 + a]
        for b in range(a, 4):
            hess[a, b] = sums[place]
            place += 1

    # What is left: the K_ab terms, and -n ln(span).
    log_span_grad = np.empty(4)
    for a in range(4):
        log_span_grad[a] = (end_grad[Z2, a] - end_grad[Z1, a]) / span
    weight_low += n / span
    weight_high -= n / span
    for a in range(4):
        grad[a] -= n * log_span_grad[a]
        for b in range(a, 4):
            hess[a, b] += weight_low * end_hess[Z1, a, b] + weight_high * end_hess[Z2, a, b]
            hess[a, b] += n * log_span_grad[a] * log_span_grad[b]
    return total - n * math.log(span)


@kernel
def _newton_step(grad: Floats, hess: Floats, held: Floats, damping: float, step: Floats) -> bool:
    """Solve (hess + damping diag|hess|) step = -grad for the parameters not held, as Marquardt does.

    Returns False if that matrix is not positive definite.
    """
    system = np.zeros((4, 5))
    for a in range(4):
        for b in range(4):
            system[a, b] = 0.0 if held[a] or held[b] else hess[min(a, b), max(a, b)]
        system[a, a] += 1.0 if held[a] else damping * (abs(hess[a, a]) + 1e-3)
        system[a, 4] = 0.0 if held[a] else -grad[a]
    # Gauss-Jordan elimination. The pivots are all positive just when the matrix is positive definite.
    for a in range(4):
        if not system[a, a] > 0:
            return False
        for b in range(4):
            factor = system[b, a] / system[a, a] if b != a else 0.0
            for c in range(5):
                system[b, c] -= factor * system[a, c]
    for a in range(4):
        step[a] = system[a, 4] / system[a, a]
    return True


@kernel
def descend(theta: Floats, w: Floats, counts: Floats, cut: float, bounds: Floats, tolerance: float) -> float:
    """Move theta to the nearest minimum of `cost` within the bounds, and return the cost there."""
    scores = np.full(w.size, math.nan)
    held = np.zeros(4)  # 1 for a parameter that stays on its bound in this step.
    step, trial = np.zeros(4), np.zeros(4)
    grad, new_grad = np.zeros(4), np.zeros(4)
    hess, new_hess = np.zeros((4, 4)), np.zeros((4, 4))
    value = cost(theta, w, counts, cut, scores, grad, hess)
    damping = 1e-5
    for _ in range(600):
        if not math.isfinite(value) or damping > 1e9:
            break
        # Hold a parameter that the gradient pushes out of its bounds, and then any that the step does.
        for a in range(4):
            pushed_below = theta[a] <= bounds[LOWER, a] and grad[a] > 0
            pushed_above = theta[a] >= bounds[UPPER, a] and grad[a] < 0
            held[a] = pushed_below or pushed_above
        solved = _newton_step(grad, hess, held, damping, step)
        for a in range(4):
            ahead = LOWER if step[a] < 0 else UPPER
            if solved and theta[a] == bounds[ahead, a] and not held[a]:
                held[a] = 1.0
                solved = _newton_step(grad, hess, held, damping, step)
        if not solved:
            damping *= 4
            continue
        # Shorten the step to end on the first bound in its way, and to move no parameter by over 1.
        gain = 0.0
        length = 1.0
        for a in range(4):
            gain -= grad[a] * step[a]
            if step[a] != 0:
                ahead = LOWER if step[a] < 0 else UPPER
                room = (bounds[ahead, a] - theta[a]) / step[a]
                length = min(length, room * (1 + 1e-9), 1 / abs(step[a]))
        # Heavy damping makes the expected gain small too, so it then has to be far smaller.
        if gain < tolerance and (damping < 1e-4 or gain < 1e-3 * tolerance):
            break
        for a in range(4):
            trial[a] = min(max(theta[a] + length * step[a], bounds[LOWER, a]), bounds[UPPER, a])
        new_value = cost(trial, w, counts, cut, scores, new_grad, new_hess)
        if new_value < value:
            for a in range(4):
                theta[a] = trial[a]
            grad, new_grad = new_grad, grad
            hess, new_hess = new_hess, hess
            value = new_value
            damping = max(damping / 6, 1e-12)
        else:
            damping = max(damping * 8, 1e-7)
    return value


@kernel
def skew_matching(z1: float, z_middle: float, z2: float, h: float, share: float, limit: float) -> float:
    """The g that puts the loss at `share` of the range on the score z_middle, by bisection."""
    low, high = -limit, limit
    for _ in range(12):
        g = (low + high) / 2
        k1 = skew_factor(z1, g) * math.exp(h * z1 * z1 / 2)
        middle = skew_factor(z_middle, g) * math.exp(h * z_middle * z_middle / 2)
        k2 = skew_factor(z2, g) * math.exp(h * z2 * z2 / 2)
        if middle - k1 > share * (k2 - k1):
            low = g
        else:
            high = g
    return (low + high) / 2
