"""The Basel standardised approach to operational-risk capital (OPE25), in euros."""

import math

# Each bucket's start and marginal rate.
_BUCKETS = ((0.0, 0.12), (1e9, 0.15), (30e9, 0.18))


def indicator_component(business_indicator: float) -> float:
    ends = [start for start, _ in _BUCKETS[1:]] + [math.inf]
    return sum(
        rate * max(min(business_indicator, end) - start, 0) for (start, rate), end in zip(_BUCKETS, ends, strict=True)
    )


def loss_multiplier(business_indicator: float, mean_annual_loss: float, years: float) -> float:
    if business_indicator <= _BUCKETS[1][0] or years < 5:
        return 1.0
    return math.log(math.e - 1 + (15 * mean_annual_loss / indicator_component(business_indicator)) ** 0.8)
