"""Whether a column of numbers holds money. Claim or policy numbers read as well, and would give a plausible figure."""

import numpy as np

from ghdask.notes import Note, warning
from ghdask.numerics import Floats
from ghdask.records.headings import Money, money_in, says_identifier

_NARROW, _SMALLEST_CODE = 1.2, 1000
_FEWEST = 20
_MOST_TRIED = 10_000


def looks_like_identifiers(heading: str, values: Floats) -> bool:
    """Whole numbers that are named so, or that lie in a narrow band or evenly over their range, as losses do not."""
    x = values[values > 0]
    x = x[:: 1 + x.size // _MOST_TRIED]
    if not x.size or np.any(x != np.floor(x)):
        return False
    if says_identifier(heading):
        return True
    # Rounded amounts end in 0, and counts are small.
    if x.size < _FEWEST or np.mean(x % 10 == 0) > 0.5:
        return False
    if np.unique(x).size < x.size / 4:
        return bool(_SMALLEST_CODE <= x.min() < x.max() < _NARROW * x.min())
    smallest, lower, median, upper, largest = np.quantile(x, [0, 0.25, 0.5, 0.75, 1])
    width = largest - smallest
    is_narrow = largest < _NARROW * smallest
    # In a uniform sample the quartiles span half of the range, and the median is in its middle.
    is_even = upper - lower > 0.38 * width and abs(median - smallest - width / 2) < 0.15 * width
    return bool(is_narrow or is_even)


def money_notes(heading: str, values: Floats) -> list[Note]:
    if looks_like_identifiers(heading, values):
        text = (
            f"column {heading!r} looks like identifiers, not losses: it has whole numbers from "
            f"{np.nanmin(values):.0f} to {np.nanmax(values):.0f}; check `amount`"
        )
        return [warning("amount-like-identifier", text)]
    if money_in(heading) == Money.NO:
        return [warning("amount-not-money", f"column {heading!r} is headed like a count or a measure; check `amount`")]
    return []
