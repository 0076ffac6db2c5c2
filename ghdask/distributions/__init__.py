"""Severity and frequency laws, and the registry that builds them from job-file tables."""

from collections.abc import Callable, Mapping
from typing import Any

from ghdask.distributions.blended import Blended
from ghdask.distributions.burr import Burr
from ghdask.distributions.capped import Capped
from ghdask.distributions.empirical import Empirical
from ghdask.distributions.exponential import Exponential
from ghdask.distributions.frequency import Frequency, as_frequency
from ghdask.distributions.gamma import Gamma
from ghdask.distributions.gh import GandH
from ghdask.distributions.gpd import GeneralisedPareto
from ghdask.distributions.law import Law
from ghdask.distributions.loggamma import LogGamma
from ghdask.distributions.loglogistic import LogLogistic
from ghdask.distributions.lognormal import Lognormal
from ghdask.distributions.lomax import Lomax
from ghdask.distributions.mapped import Shifted
from ghdask.distributions.mixture import MOST_NESTING, mixture, require_nesting
from ghdask.distributions.pareto import Pareto
from ghdask.distributions.piecewise_pareto import PiecewisePareto
from ghdask.distributions.scipy_law import ScipyLaw, as_frozen, is_from_scipy
from ghdask.distributions.spliced import Spliced
from ghdask.distributions.truncated import Truncated
from ghdask.distributions.weibull import Weibull
from ghdask.errors import InputError, about
from ghdask.specs import call_with, family_of, number

__all__ = ["PARAMETRIC", "Frequency", "GandH", "Law", "as_frequency", "as_law"]

# Families with plain numeric parameters. Each can be declared and fitted.
_PARAMETRIC_LAWS: tuple[type[Law], ...] = (
    GandH,
    Lognormal,
    GeneralisedPareto,
    Lomax,
    Exponential,
    Weibull,
    Gamma,
    Burr,
    LogLogistic,
    LogGamma,
    Pareto,
)
PARAMETRIC = {kind.family: kind for kind in _PARAMETRIC_LAWS}


def _part(name: str, spec: object) -> Law:
    with about(name):
        return as_law(spec)


def _mixture(weights: Any, components: Any) -> Law:
    if not isinstance(components, list | tuple):
        raise InputError("components must be a list of severity tables")
    laws = [_part(f"component {position}", spec) for position, spec in enumerate(components, start=1)]
    return mixture(weights, laws)


def _spliced(body: object, tail: object, at: float, tail_probability: float | None = None) -> Law:
    return Spliced(_part("body", body), _part("tail", tail), at, tail_probability)


def _blended(law: object, amounts: Any, probabilities: Any) -> Law:
    return Blended(_part("law", law), amounts, probabilities)


FAMILIES: dict[str, Callable[..., Law]] = {
    **PARAMETRIC,
    "mixture": _mixture,
    "spliced": _spliced,
    "blended": _blended,
    "piecewise-pareto": PiecewisePareto,
    "empirical": Empirical,
    "scipy": ScipyLaw.named,
}


def _nesting(spec: object, depth: int = 0) -> int:
    """How deep the tables of mixtures and splices go, counted to just past the limit."""
    if not isinstance(spec, Mapping) or spec.get("family") not in ("mixture", "spliced"):
        return depth
    if depth == MOST_NESTING:
        return depth + 1
    components = spec.get("components")
    parts = components if isinstance(components, list | tuple) else [spec.get("body"), spec.get("tail")]
    return max((_nesting(part, depth + 1) for part in parts), default=depth)


def as_law(spec: object) -> Law:
    """Make a law.

    Parameters
    ----------
    spec : dict, SciPy distribution or Law
        A table as in a job file, a frozen continuous distribution, or one of SciPy's newer classes.

    Returns
    -------
    Law

    Examples
    --------
    >>> ghdask.law({"family": "lognormal", "mu": 0, "sigma": 2}).median()
    1.0
    >>> ghdask.law(stats.Normal(mu=3, sigma=1)).median()
    3.0
    """
    if isinstance(spec, Law):
        return spec
    if is_from_scipy(spec):
        return ScipyLaw(as_frozen(spec))
    require_nesting(_nesting(spec))
    build, keys = family_of(spec, FAMILIES)
    threshold = keys.pop("threshold", None)
    shift = keys.pop("shift", None)
    cap = keys.pop("cap", None)
    law = call_with(build, keys, also="threshold shift cap")
    if shift is not None:
        law = Shifted(law, number("shift", shift))
    if threshold is not None:
        law = Truncated(law, number("threshold", threshold))
    if cap is not None:
        law = Capped(law, cap)
    return law
