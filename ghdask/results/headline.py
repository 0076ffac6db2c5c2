"""Which total is a run's capital, and each cell's share of it."""

import math
from collections.abc import Mapping, Sequence

from ghdask.names import TOTAL
from ghdask.results.rows import AllocationRow, RiskRow


def headline_of(risk: Sequence[RiskRow]) -> RiskRow:
    """The total at the highest level, under the dependence model that gives the most capital."""
    level = max(row.level for row in risk)
    totals = [row for row in risk if row.cell == TOTAL and row.level == level]
    return max(totals, key=lambda row: (not math.isnan(row.var.estimate), row.var.estimate))


def contributions_to(total: RiskRow, allocation: Sequence[AllocationRow]) -> dict[str, float]:
    """By cell. Empty where the method gives none."""
    place = total.dependence, total.level
    own = {row.cell: row.var_contribution for row in allocation if (row.dependence, row.level) == place}
    return own if all(map(math.isfinite, own.values())) else {}


def shares_of(
    total: RiskRow, risk: Sequence[RiskRow], allocation: Sequence[AllocationRow], weights: Mapping[str, float]
) -> dict[str, float]:
    """Largest first. Without contributions, they are shares of the cells' own weighted VaRs added up."""
    parts = contributions_to(total, allocation) or {
        row.cell: row.var.estimate * weights[row.cell]
        for row in risk
        if (row.dependence, row.level) == (total.dependence, total.level) and row.cell != TOTAL
    }
    whole = sum(parts.values())
    shares = {cell: part / whole if whole > 0 else math.nan for cell, part in parts.items()}
    return dict(sorted(shares.items(), key=lambda entry: -entry[1]))
