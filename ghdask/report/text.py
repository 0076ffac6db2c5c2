"""Numbers and users' text, made fit to read."""

import math
import unicodedata
from typing import Any


def harmless(text: object) -> str:
    """Spell out control characters, so that a name cannot drive a terminal or reorder a line."""
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") and char != "\n" else char
        for char in str(text)
    )


def figure(value: Any, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands separated."""
    if isinstance(value, str):
        return harmless(value)
    if value is None or math.isnan(value):
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    if math.isinf(value) or value == 0 or not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def interval(low: float, high: float, unit: float = 1.0) -> str:
    return "" if math.isnan(low) or low == math.inf else f"{figure(low / unit)} to {figure(high / unit)}"


def unit_for(values: list[float]) -> tuple[float, str]:
    """The unit in which the typical figure has from one to three digits before the point."""
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value)
    typical = sizes[len(sizes) // 2] if sizes else 0.0
    units = ((1e10, 1e9, "billions"), (1e6, 1e6, "millions"), (1e5, 1e3, "thousands"))
    return next(((size, name) for start, size, name in units if typical >= start), (1.0, ""))
