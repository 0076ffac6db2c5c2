"""Clayton, with the generator u^-theta - 1, and BB1, which raises that generator to the power delta."""

from ghdask.copulas.pairs.family import PairFamily, Strength, clayton_tail, gumbel_tail
from ghdask.copulas.pairs.roots import blend_root
from ghdask.copulas.uniforms import log1p_scaled_expm1, log_expm1, log_of_tail, softplus, tail_of_log
from ghdask.sampling.elementary import exp, expm1, log, log1p
from ghdask.sampling.formulas import on_arrays
from ghdask.sampling.lanes import Lanes

# BB1's formulas have a limit at theta = 0, but no value.
_NEARLY_ZERO = 1e-12


@on_arrays
def _clayton(given: Lanes, target: Lanes, theta: Lanes) -> Lanes:
    """h = (1 + u^theta (v^-theta - 1))^-(1 + 1 / theta)."""
    x, y = log_of_tail(given), log_of_tail(target)
    return tail_of_log((1 + 1 / theta) * log1p_scaled_expm1(-theta * x, theta * y))


@on_arrays
def _clayton_inverse(given: Lanes, conditional: Lanes, theta: Lanes) -> Lanes:
    """v^-theta = 1 + u^-theta (h^(-theta / (1 + theta)) - 1)."""
    x, w = log_of_tail(given), log_of_tail(conditional)
    return tail_of_log(log1p_scaled_expm1(theta * x, w * (theta / (1 + theta))) / theta)


@on_arrays
def _bb1(given: Lanes, target: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """With r = ln((a + b) / a) / delta, w = (delta - 1) r + (1 + 1 / theta) ln(1 + (1 - u^theta) (exp(r) - 1))."""
    theta = theta.at_least(_NEARLY_ZERO)
    x, y = log_of_tail(given), log_of_tail(target)
    r = softplus(delta * log(expm1(theta * y) / expm1(theta * x))) / delta
    return tail_of_log((delta - 1) * r + (1 + 1 / theta) * log1p(-expm1(-theta * x) * expm1(r)))


@on_arrays
def _bb1_inverse(given: Lanes, conditional: Lanes, theta: Lanes, delta: Lanes) -> Lanes:
    """v^-theta - 1 = (u^-theta - 1) (exp(delta r) - 1)^(1 / delta)."""
    theta = theta.at_least(_NEARLY_ZERO)
    x, w = log_of_tail(given), log_of_tail(conditional)
    r = blend_root(w, delta - 1, 1 + 1 / theta, -expm1(-theta * x))
    return tail_of_log(log1p(expm1(theta * x) * exp(log_expm1(delta * r) / delta)) / theta)


def _clayton_strength(theta: float) -> Strength:
    return theta / (theta + 2), clayton_tail(theta), 0.0


def _bb1_strength(theta: float, delta: float) -> Strength:
    return 1 - 2 / (delta * (theta + 2)), clayton_tail(theta * delta), gumbel_tail(delta)


CLAYTON = PairFamily("clayton", {"theta": (1e-10, 28)}, _clayton_strength, _clayton, _clayton_inverse)
BB1 = PairFamily("bb1", {"theta": (0, 7), "delta": (1, 7)}, _bb1_strength, _bb1, _bb1_inverse)
