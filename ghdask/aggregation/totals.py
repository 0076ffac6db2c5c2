"""The sum of independent compound distributions, without simulation: its law, quantiles and survival function.

A caller states a tolerance. Where the cheap grids for that tolerance cannot serve a total, finer ones take over.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ghdask.aggregation.bands import FARTHEST_TAIL, Band, Solver
from ghdask.aggregation.compound import FINE, REFIT, REPLICATION, ROUGH, Compound, is_one_loss, mean_of, remembered_for
from ghdask.aggregation.compound_law import CompoundLaw
from ghdask.aggregation.discrete import discrete_total
from ghdask.aggregation.engines import ENGINES, Engine
from ghdask.aggregation.outlined import OutlinedSolver
from ghdask.distributions import Law, as_frequency, as_law
from ghdask.distributions.empirical import Empirical
from ghdask.errors import InputError, about, unknown
from ghdask.interval import tail_share
from ghdask.numerics import Floats

# A whole law is wanted within 1e-3; this leaves room for its table and for the estimate's own error.
WHOLE_LAW_TOLERANCE = 3e-4
_UNUSABLE = 1e-2
# The predictive VaR asks a replication's total for its quantiles down to this level.
_LOWEST_FURTHER_LEVEL = 0.7


def _active(compounds: Sequence[Compound], tolerance: float) -> list[Compound]:
    """Those that can add to the total, each read as closely as the tolerance needs."""
    compounds = [compound.within(tolerance) for compound in compounds if compound.weight and compound.frequency.mean]
    return [
        compound
        for compound in compounds
        if (compound.outline.mean if compound.outline else compound.severity.support() != (0, 0))
    ]


def _tolerance_of_bands(tolerance: float, method: str) -> float:
    """Only the FFT can use a tolerance above FINE. ROUGH has single bands of its own, and else takes REFIT's."""
    if method != "fft":
        return FINE
    return tolerance if tolerance == REPLICATION else min(tolerance, REFIT)


def _for_refining(compounds: Sequence[Compound], tolerance: float) -> list[Compound]:
    """Refined grids are as sharp as they can be, so they take no outline that is coarser than REFIT's."""
    return [compound.within(min(tolerance, REFIT)) for compound in compounds]


def _require_usable(error: float, engine: Engine) -> None:
    if not error <= _UNUSABLE:
        remedy = "simulate it loss by loss" if engine.name == "fft" else "use fft"
        raise InputError(f"{engine.name} is still {error:.1%} from converging on its finest grid; {remedy}")


def _outlined_solver(compounds: Sequence[Compound]) -> OutlinedSolver | None:
    return OutlinedSolver(compounds) if compounds and all(compound.outline for compound in compounds) else None


def _unrefined_law(compounds: Sequence[Compound], lowest_level: float, tolerance: float) -> Law | None:
    """It may be rough below the quantile at this level."""
    if tolerance == REPLICATION and len(compounds) > 1:
        lowest_level = min(lowest_level, _LOWEST_FURTHER_LEVEL)

    def compute() -> Law | None:
        solver = None if is_one_loss(compounds) else _outlined_solver(compounds)
        bands = solver.bands_down_to(1.5 * (1 - lowest_level), tolerance) if solver else []
        return CompoundLaw(compounds, bands, is_refined=False) if bands else None

    # A cell's quantiles and its control variate need the same law, as do a replication's total and its further levels.
    # Other totals are too many to keep.
    if not compounds[0].outline or (len(compounds) > 1 and tolerance != REPLICATION):
        return compute()
    return remembered_for(compounds, ("unrefined", lowest_level, tolerance), compute)


def total_law(
    compounds: Sequence[Compound], method: str = "fft", tolerance: float = FINE, rough_beyond: float = 0.0,
    lowest_level: float = 0.0,
) -> Law:  # fmt: skip
    """The law of the sum of independent compound distributions, from the atom at zero into the far tail.

    It may be rough beyond the tail probability `rough_beyond`, and below the quantile at `lowest_level`.
    """
    tolerance = _tolerance_of_bands(tolerance, method)
    compounds = _active(compounds, tolerance)
    if not compounds:
        return Empirical([0.0])
    if is_one_loss(compounds) and compounds[0].weight == 1:
        return compounds[0].severity
    if law := _unrefined_law(compounds, lowest_level, tolerance) or discrete_total(compounds):
        return law
    compounds = _for_refining(compounds, tolerance)
    engine = ENGINES[method]
    engine = replace(
        engine,
        tolerance=max(engine.tolerance, WHOLE_LAW_TOLERANCE),
        fewest_points=2**12,
        most_points=min(engine.most_points, 2**21),
    )
    bands = Solver(compounds, engine).refined_range(rough_beyond)
    refined = [band for band in bands if np.interp(band.low, band.x, band.survival) >= rough_beyond]
    _require_usable(float(np.max([band.error for band in refined or bands])), engine)
    return CompoundLaw(compounds, bands, is_refined=True)


def compound(frequency: object, severity: object, method: str = "fft") -> Law:
    """The law of the sum of a random number of losses, without simulation.

    Parameters
    ----------
    frequency : dict or discrete SciPy distribution
    severity : dict, SciPy distribution or Law
    method : {"fft", "frft", "panjer", "convolution"}

    Returns
    -------
    Law
        Its quantiles are within 1e-3 from the median to 1 - 1e-7.

    Examples
    --------
    >>> total = ghdask.compound(stats.poisson(100), {"family": "lognormal", "mu": 0, "sigma": 2})
    >>> round(float(total.ppf(0.999)), -1)
    5850.0
    """
    if method not in ENGINES:
        raise unknown("method", method, ENGINES)
    with about("frequency"):
        count = as_frequency(frequency)
    with about("severity"):
        law = as_law(severity)
    return total_law([Compound(count, law)], method)


class TailPoint(NamedTuple):
    """A total's quantile, and its stop-loss there."""

    amount: float
    stop_loss: float
    # The quantile and the ES beyond it are right to this share of themselves, or of `least_size` if that is more.
    error: float = 0.0
    least_size: float = 0.0


def _exact_point(law: Law, weight: float, level: float) -> TailPoint:
    quantile = float(law.ppf(level))
    # Rounding may have carried a level that is exactly on a jump past it.
    just_below = float(law.ppf(max(level - 4e-16, level / 2)))
    if just_below in law.atoms()[0]:
        quantile = just_below
    return TailPoint(weight * quantile, weight * law.stop_loss(quantile))


def law_points(law: Law | None, levels: Sequence[float]) -> list[TailPoint]:
    """From a computed law, with that law's own error. Empty where it has none that reaches every level."""
    if law is None:
        return []
    amounts = law.ppf(levels).tolist()
    points = list(map(TailPoint, amounts, law.stop_loss(amounts).tolist(), map(law.relative_error, amounts)))
    return points if all(point.error < 1 for point in points) else []


def _band_point(band: Band, tail: float, least_size: float = 0.0) -> TailPoint:
    amount = float(band.quantile(tail))
    stop_loss = float(np.interp(amount, band.x, band.stop_loss))
    return TailPoint(amount, stop_loss, band.error, least_size)


def points_at(
    compounds: Sequence[Compound], levels: Sequence[float], method: str = "fft", tolerance: float = FINE
) -> list[TailPoint]:
    """At each level, on grids that are chosen for those levels alone."""
    tails = [float(tail_share(level)) for level in levels]
    if method == "fft" and tolerance >= ROUGH and (outlined := _outlined_solver(_active(compounds, ROUGH))):
        points = [_band_point(band, tail) for tail in tails if (band := outlined.rough_at(tail))]
        if len(points) == len(tails):
            return points

    tolerance = _tolerance_of_bands(tolerance, method)
    compounds = _active(compounds, tolerance)
    if not compounds or is_one_loss(compounds):
        law, weight = (compounds[0].severity, compounds[0].weight) if compounds else (Empirical([0.0]), 1.0)
        return [_exact_point(law, weight, level) for level in levels]
    # Near the atom at zero an unrefined law is coarse, and a level can lie on the atom's very edge.
    unrefined = _unrefined_law(compounds, min(levels), tolerance)
    if unrefined and max(tails) < 0.9 * unrefined.sf(0.0) and (points := law_points(unrefined, levels)):
        return points

    if min(tails) < FARTHEST_TAIL:
        raise InputError(f"{method} serves levels up to 1 - {FARTHEST_TAIL:g}; beyond that use sla")
    if exact := discrete_total(compounds):
        return [_exact_point(exact, 1.0, level) for level in levels]
    solver = Solver(_for_refining(compounds, tolerance), ENGINES[method])
    tails = [solver.inside_atom(tail) for tail in tails]
    bands = solver.refined_at(tails)
    for band in bands:
        _require_usable(band.error, solver.engine)
    # Where totals can be near zero, the error is relative to an ordinary loss.
    least_size = solver.typical if solver.bottom < 0 else 0.0
    points = [_band_point(band, tail, least_size) for band, tail in zip(bands, tails, strict=True)]
    return points if mean_of(compounds) < math.inf else [point._replace(stop_loss=math.inf) for point in points]


def rough_survival(compounds: Sequence[Compound], amounts: Floats) -> Floats:
    """P(total > each amount), for amounts of about the total's own size. NaN where no grid holds them."""
    top = 1.01 * float(amounts.max())
    with suppress(InputError):
        if top > 0 and (solver := _outlined_solver(_active(compounds, ROUGH))):
            band = solver.rough_up_to(top)
            return np.interp(amounts, band.x, band.survival)
        if top > 0 and any(compound.weight and compound.frequency.mean for compound in compounds):
            return total_law(compounds).sf(amounts)
    return np.full(amounts.size, math.nan)
