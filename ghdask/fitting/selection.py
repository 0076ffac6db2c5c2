"""Every parametric family fitted to one sample, ranked by AIC."""

from collections.abc import Sequence
from dataclasses import replace

from ghdask.distributions import PARAMETRIC
from ghdask.errors import InputError
from ghdask.fitting.fit import Fit
from ghdask.fitting.recipe import Recipe
from ghdask.numerics import Floats


def ranked_fits(
    x: Floats, recipe: Recipe, families: Sequence[str] = tuple(PARAMETRIC), resampled: bool = False
) -> tuple[list[Fit], dict[str, str]]:
    """The fits, lowest AIC first, and why any family could not be fitted."""
    fits, refusals = [], {}
    for family in families:
        try:
            fits.append(Fit(x, replace(recipe, family=family), resampled))
        except InputError as error:
            refusals[family] = error
    if not fits:
        raise next(iter(refusals.values()))
    # A truncated Lomax and a GPD can be the same law; rounding must not decide between them.
    lowest = min(fit.aic for fit in fits)
    fits.sort(key=lambda fit: round(fit.aic - lowest, 4))
    return fits, {family: str(error) for family, error in refusals.items()}
