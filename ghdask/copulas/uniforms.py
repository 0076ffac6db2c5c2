"""The forms that a uniform u takes in a formula. Each keeps its relative precision near both 0 and 1.

It arrives and leaves as a signed tail (see sampling/streams.py), whose negative stands for 1 - u. In between it is
either the pair (u, 1 - u), or the logarithm -ln u.
"""

from ghdask.sampling.elementary import LN2, exp, exp_parts, expm1, log, log1p
from ghdask.sampling.lanes import Lanes, where

# Of -ln u. So u stays within 2^-64 of either end, as it does in the random streams.
LEAST, MOST = 2.0**-64, 64 * LN2


def sides_of_tail(tail: Lanes) -> tuple[Lanes, Lanes]:
    """u and 1 - u."""
    is_upper = tail > 0
    return where(is_upper, 1 - tail, -tail), where(is_upper, tail, 1 + tail)


def sides_of_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """u and 1 - u, given -ln u."""
    scale, rest = exp_parts(-x)
    return scale * (1 + rest), (1 - scale) - scale * rest


def log_of_tail(tail: Lanes) -> Lanes:
    """-ln u."""
    u, _ = sides_of_tail(tail)
    # A lower tail is never near u = 1, which is the only place where the second argument counts.
    return -log(u, less_one=-tail)


def tail_of_log(x: Lanes) -> Lanes:
    """The signed tail of u, given -ln u."""
    u, rest = sides_of_log(x.at_least(LEAST).at_most(MOST))
    return where(x < LN2, rest, -u)


def flip(x: Lanes) -> Lanes:
    """-ln(1 - u), given -ln u."""
    u, rest = sides_of_log(x)
    return -log(rest, less_one=-u)


def softplus(v: Lanes) -> Lanes:
    """ln(1 + exp(v)), which beyond 37 is v to the last bit."""
    return where(v > 37, v, log1p(exp(v)))


def log_expm1(v: Lanes) -> Lanes:
    """ln(exp(v) - 1), the inverse of softplus."""
    return where(v > 37, v, log(expm1(v)))


def log1p_scaled_expm1(log_scale: Lanes, v: Lanes) -> Lanes:
    """ln(1 + exp(log_scale) (exp(v) - 1)), for a positive v."""
    # Before the product can overflow it dwarfs the 1, so part of its logarithm can be added afterwards.
    inside = (log_scale + v).at_most(500)
    return log1p(-exp(inside) * expm1(-v)) + (log_scale + v - inside)
