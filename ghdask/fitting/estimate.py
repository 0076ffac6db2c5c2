"""What all estimators share: the checks on their sample, the estimate that they return, and its likelihood.

Losses are recorded only from a threshold t, so the likelihood is the left-truncated one, the product of f(x) / S(t)
(Yu and Brazauskas, 2017, Risks 5(3), 49).
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ghdask.distributions import Law
from ghdask.errors import InputError
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats, Ints

LOSSES_A_PARAMETER = 5


class TooFewLosses(InputError):
    pass


@dataclass(frozen=True)
class Estimate:
    law: Law
    # The parameters that ran to a bound of the search.
    at_bound: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # Where the reported parameters are not simply the law's own.
    params: dict[str, float] | None = None
    # Set by an estimator whose law already is that of the recorded losses.
    loglik: float | None = None
    # How many of a family's fixed parameters came from the losses after all, and so count in AIC.
    fixed_from_losses: int = 0


def estimated_parameters(kind: type[Law]) -> list[str]:
    return [name for name in kind.parameters if name not in kind.fixed_parameters]


def count_fixed_from_losses(law: Law, threshold: float) -> int:
    """Without a threshold to fix it, a law starts at zero, or else at a point read off the losses."""
    return sum(getattr(law, name) not in (threshold, 0) for name in law.fixed_parameters)


def log_likelihood(law: Law, x: Floats, threshold: float = -math.inf) -> float:
    """The sum of ln f(x), less n ln S(threshold)."""
    recorded_share = float(law.sf(threshold)) if threshold > -math.inf else 1.0
    if not recorded_share > 0:
        return -math.inf
    return float(np.sum(law.logpdf(x))) - x.size * math.log(recorded_share)


def values_of(law: Law) -> dict[str, float]:
    return {name: getattr(law, name) for name in law.parameters}


def sorted_sample(x: ArrayLike) -> Floats:
    try:
        sample = np.asarray(x, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"the losses must be numbers ({error})") from None
    if sample.ndim != 1:
        raise InputError(f"the losses have the shape {sample.shape}; give one flat list")
    for kind, bad in (("NaN", np.isnan(sample)), ("infinite", np.isinf(sample))):
        if bad.any():
            raise InputError(
                f"{bad.sum()} of the losses are {kind}, the first at position {bad.argmax()}; correct or remove them"
            )
    return np.sort(sample)


def from_threshold_up(x: Floats, threshold: float | None) -> tuple[Floats, list[Note]]:
    """The sorted losses that reach the threshold, and a note if any do not."""
    below = 0 if threshold is None else int(np.searchsorted(x, threshold))
    if not below:
        return x, []
    text = f"{below} losses below the threshold of {threshold:g} were left out"
    return x[below:], [info("rows-left-out", text)]


def _ties(values: Floats, counts: Ints) -> str:
    return f"{counts.max()} of the {counts.sum()} losses equal {values[counts.argmax()]:g}"


def tie_notes(x: Floats) -> list[Note]:
    values, counts = np.unique(x, return_counts=True)
    if counts.max(initial=0) <= max(x.size / 10, 4):
        return []
    return [
        warning("heavy-ties", f"heavy ties: {_ties(values, counts)}, which no continuous law fits; are they estimates?")
    ]


def check_variety(x: Floats, family: str, free: int, resampled: bool = False) -> list[Note]:
    """Refuse a sample that cannot carry `free` parameters. A resample is held to what can be computed."""
    per_parameter = 2 if resampled else LOSSES_A_PARAMETER
    needed = max(per_parameter * free, 1)
    if x.size < needed:
        raise TooFewLosses(f"{x.size} losses are too few to fit {family}, which needs at least {needed}")
    if free == 0:
        return []
    values, counts = np.unique(x, return_counts=True)
    if values.size == 1:
        raise InputError(f"all {x.size} losses equal {x[0]:g}, so no law can be fitted; use the empirical approach")
    most_tied = counts.max()
    too_few_values = values.size <= (free if resampled else 2 * free)
    mostly_one_value = not resampled and most_tied > x.size / 2
    if too_few_values or mostly_one_value:
        raise InputError(
            f"heavy ties: {_ties(values, counts)}, and there are {values.size} distinct values, which no "
            f"continuous {family} law describes; use the empirical approach, or raise the threshold above the ties"
        )
    return tie_notes(x)
