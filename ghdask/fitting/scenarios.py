"""An expert's scenario, and where it goes in the model.

With n losses a year, an amount that is exceeded once in c years has S(amount) = 1 / (n c). A scenario
with a cell of its own gets its law by quantile matching: least squares of ln(amount) - ln S^-1(1 / (n c)). One that is
blended into a cell rescales that cell's law by Venter's method, in distributions/blended.py.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ghdask.copulas import COPULAS
from ghdask.copulas.correlation import has_matrix
from ghdask.distributions import Law, as_law
from ghdask.distributions.blended import Blended
from ghdask.distributions.frequency import Poisson
from ghdask.distributions.search import best_on_line
from ghdask.errors import InputError, about, unknown
from ghdask.model import Cell
from ghdask.model.cell import check_cell_name
from ghdask.names import cells_among, name_key
from ghdask.numerics import Floats
from ghdask.specs import Spec, as_list, call_with_each, number

# A blend needs some losses under its lowest amount: this many for each one above it.
_LEAST_BELOW = 0.01


class _Family(NamedTuple):
    """A family as a scale and one shape, which widens the tail as it rises from `least` to `most`."""

    parameters: Callable[[float, float], Spec]
    least: float
    most: float


_FAMILIES = {
    "lognormal": _Family(lambda scale, shape: {"mu": math.log(scale), "sigma": shape}, 1e-3, 10),
    "weibull": _Family(lambda scale, shape: {"shape": 1 / shape, "scale": scale}, 1e-3, 20),
    "gamma": _Family(lambda scale, shape: {"shape": 1 / shape, "scale": scale}, 1e-4, 100),
    "loglogistic": _Family(lambda scale, shape: {"shape": 1 / shape, "scale": scale}, 1e-3, 5),
    "pareto": _Family(lambda scale, shape: {"alpha": 1 / shape, "minimum": scale}, 1e-3, 5),
    "lomax": _Family(lambda scale, shape: {"alpha": 1 / shape, "theta": scale / shape}, 1e-4, 5),
    "gpd": _Family(lambda scale, shape: {"xi": math.log(shape), "beta": scale}, math.exp(-2), math.exp(5)),
}


def law_through(family: object, amounts: Floats, tails: Floats) -> Law:
    """Each amount is exceeded with its tail probability, as nearly as the family allows."""
    from scipy.optimize import least_squares

    if not isinstance(family, str) or family not in _FAMILIES:
        raise unknown("family", family, _FAMILIES)
    parameters, least, most = _FAMILIES[family]

    def law(scale: float, log_shape: float) -> Law:
        return as_law({"family": family, **parameters(scale, math.exp(log_shape))})

    def log_scales(log_shape: float) -> Floats:
        """The scale that each amount asks for. Their mean is the best."""
        return np.log(amounts / np.maximum(law(1.0, log_shape).isf(tails), 1e-200))

    def misses(log_shape: float) -> Floats:
        return log_scales(log_shape) - log_scales(log_shape).mean()

    ends = math.log(least), math.log(most)
    start, _ = best_on_line(lambda log_shape: -float(np.sum(misses(log_shape) ** 2)), *ends)
    polished = least_squares(lambda v: misses(v[0]), [start], bounds=ends, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    log_shape = float(polished.x[0])
    is_at_end = min(log_shape - ends[0], ends[1] - log_shape) < 1e-2
    if is_at_end and np.abs(misses(log_shape)).max() > 1e-6:
        too = "close together" if log_shape < np.mean(ends) else "far apart"
        raise InputError(
            f"the amounts are too {too} for any {family} law; check them and their years, or choose another family"
        )
    return law(math.exp(log_scales(log_shape).mean()), log_shape)


def _by_years(table: Mapping[Any, Any], before: str = "") -> dict[float, float]:
    """TOML reads the key 2.5 as a table 2 with the key 5."""
    amounts: dict[float, float] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and not before:
            amounts |= _by_years(value, f"{key}.")
            continue
        try:
            years = float(f"{before}{key}")
        except ValueError:
            raise InputError(f"the key {key!r} is not a number of years; write {{ 10 = 5e6, 100 = 4e7 }}") from None
        amounts[number("a number of years", years, above=0)] = number(f"the amount for {years:g} years", value, above=0)
    return amounts


def _checked_amounts(table: Any) -> dict[float, float]:
    if not isinstance(table, Mapping) or not table:
        raise InputError("give the amount that is exceeded once in so many years, as { 10 = 5e6, 100 = 4e7 }")
    amounts = dict(sorted(_by_years(table).items()))
    for (sooner, smaller), (later, larger) in itertools.pairwise(amounts.items()):
        if larger <= smaller:
            raise InputError(
                f"{larger:g} once in {later:g} years is no more than {smaller:g} once in {sooner:g}; "
                "a rarer loss must be larger"
            )
    return amounts


@dataclass(frozen=True)
class Scenario:
    # By years, rising.
    amounts: dict[float, float]
    # Of a cell of its own.
    frequency: float | None
    family: Any
    # The cell that it is blended into, if any.
    cell: str | None
    # All the amounts may be off by this one factor, either way, at 95%.
    uncertainty: float = 1.0

    @classmethod
    def declared(
        cls, amounts: Any, frequency: Any = None, family: Any = None, cell: Any = None, uncertainty: Any = 1
    ) -> "Scenario":
        with about("amounts"):
            by_years = _checked_amounts(amounts)
        if cell is None and frequency is None:
            raise InputError("give frequency, its mean number of losses a year, or the `cell` to blend it into")
        if cell is None and len(by_years) < 2:
            raise InputError("one amount does not fix a law; give two or more, or the `cell` to blend it into")
        rate = None if frequency is None else number("frequency", frequency, above=0)
        factor = number("uncertainty", uncertainty, least=1, most=1000)
        return cls(by_years, rate, family, None if cell is None else str(cell), factor)

    def drawn(self, random: np.random.Generator, support: tuple[float, float] = (0, math.inf)) -> "Scenario":
        """With all its amounts times one lognormal factor, as far as that leaves them inside a cell's `support`."""
        factor = self.uncertainty ** (random.standard_normal() / ndtri(0.975))
        least = min(1.01 * support[0] / min(self.amounts.values()), 1.0)
        most = max(0.99 * support[1] / max(self.amounts.values()), 1.0)
        factor = min(max(factor, least), most)
        return replace(self, amounts={years: factor * amount for years, amount in self.amounts.items()})

    def _tails(self, losses_a_year: float) -> Floats:
        soonest = min(self.amounts)
        if losses_a_year * soonest <= 1:
            raise InputError(
                f"with {losses_a_year:.4g} losses a year no amount is exceeded as often as once in {soonest:g} years; "
                "give amounts for more years, or a higher frequency"
            )
        return 1 / (losses_a_year * np.array(list(self.amounts)))

    def own_cell(self, periods_a_year: int) -> Cell:
        assert self.frequency is not None
        amounts = np.array(list(self.amounts.values()))
        law = law_through(self.family or "lognormal", amounts, self._tails(self.frequency))
        return Cell(Poisson(self.frequency / periods_a_year), law)

    def with_enough_losses(self, cell: Cell, periods_a_year: int) -> Cell:
        """A thin cell may have had fewer losses than the expert expects above the lowest amount. It gains those."""
        wanted = 1 / (min(self.amounts) * periods_a_year)
        if cell.frequency is None or cell.frequency.mean * periods_a_year * min(self.amounts) > 1:
            return cell
        return replace(cell, frequency=Poisson(wanted + max(cell.frequency.mean, _LEAST_BELOW * wanted)))

    def blended_into(self, cell: Cell, periods_a_year: int) -> Cell:
        if cell.frequency is None or cell.severity is None:
            raise InputError(f"cell {self.cell!r} has no single losses of its own to blend into; remove `cell`")
        tails = self._tails(cell.frequency.mean * periods_a_year)
        with about(f"cell {self.cell!r}"):
            return replace(cell, severity=Blended(cell.severity, list(self.amounts.values()), tails.tolist()))


def return_period(cell: Cell, periods_a_year: int, amount: float) -> float:
    """The mean number of years between the cell's own losses above an amount."""
    assert cell.frequency and cell.severity
    rate = cell.frequency.mean * periods_a_year * float(cell.severity.sf(amount))
    return 1 / rate if rate else math.inf


def declared_scenarios(specs: Mapping[str, Any]) -> dict[str, Scenario]:
    return call_with_each(Scenario.declared, "scenarios", specs)


def placed_scenarios(scenarios: Mapping[str, Scenario], cells: Sequence[str]) -> dict[str, Scenario]:
    """With each `cell` spelt as in the model."""
    placed: dict[str, Scenario] = {}
    for name, scenario in scenarios.items():
        with about(f"scenarios.{name}"):
            if scenario.cell is None:
                check_cell_name(name)
                if name_key(name) in map(name_key, cells):
                    raise InputError(f'a cell has this name; rename it, or blend it in with cell = "{name}"')
                placed[name] = scenario
                continue
            (cell,) = cells_among([scenario.cell], cells)
            for other, earlier in placed.items():
                if earlier.cell == cell:
                    raise InputError(f"scenarios.{other} is already blended into {cell!r}; merge their amounts")
            placed[name] = replace(scenario, cell=cell)
    return placed


def _has_room_for(spec: Mapping[str, Any], cell: str, cells: int) -> bool:
    """Whether a dependence table speaks of this cell, or of all cells alike."""
    kind = COPULAS.get(str(spec.get("family")))
    if kind is None or kind.needs_fit(spec):
        return False
    if "cells" in spec:
        return name_key(cell) in map(name_key, as_list(spec["cells"]))
    if has_matrix(spec):
        return len(spec["correlation"]) == cells - len(as_list(spec.get("apart")))
    if "edges" in spec:
        return any(cell in as_list(edge.get("pair")) for edge in as_list(spec["edges"]) if isinstance(edge, Mapping))
    return True


def with_scenarios_apart(spec: Mapping[str, Any], own_cells: Sequence[str], cells: int) -> Mapping[str, Any]:
    """A scenario has no record, so a fitted copula leaves it apart. So does one that lists only other cells."""
    already = as_list(spec.get("apart"))
    left_out = [name for name in own_cells if not _has_room_for(spec, name, cells)]
    left_out = [name for name in left_out if name_key(name) not in map(name_key, already)]
    if not left_out or not isinstance(spec.get("apart", []), list | tuple):
        return spec
    return {**spec, "apart": already + left_out}
