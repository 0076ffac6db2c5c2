"""Numbers and users' text, made fit to read."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ghdask.interval import Interval


@dataclass(frozen=True)
class Number:
    """A number in a table, and how to show it. A bare float shows four significant digits."""

    value: float
    # Significant ones for "significant", "chance" (a percentage) and "short" (no trailing zeros); else after the point.
    digits: int = 4
    # A "level" is a percentage with all of its digits.
    style: Literal["significant", "chance", "short", "decimals", "percent", "level"] = "significant"
    # It is shown in multiples of this.
    scale: float = 1.0

    def __str__(self) -> str:
        value = self.value / self.scale
        if self.style == "significant" or not math.isfinite(value):
            return figure(value, self.digits)
        if self.style == "chance":
            return f"{figure(100 * value, self.digits)}%"
        if self.style == "level":
            return percent(value)
        return format(value, {"short": ".{}g", "decimals": ",.{}f", "percent": ".{}%"}[self.style].format(self.digits))


@dataclass(frozen=True)
class Range:
    """An interval in a table, shown in multiples of `scale`."""

    low: float
    high: float
    scale: float = 1.0

    def __str__(self) -> str:
        if math.isnan(self.low) or self.low == math.inf:
            return ""
        if self.high == math.inf:
            return f"{figure(self.low / self.scale)} or more"
        return f"{figure(self.low / self.scale)} to {figure(self.high / self.scale)}"


class Unit(NamedTuple):
    """What amounts are divided by, and its name."""

    size: float = 1.0
    name: str = ""

    @property
    def caption(self) -> str:
        return f"In {self.name or 'the units of the losses'}."

    def amount(self, value: float) -> Number:
        return Number(value, scale=self.size)

    def range(self, figures: Interval) -> Range:
        return Range(figures.low, figures.high, self.size)


# Each unit, after the smallest typical figure that is shown in it.
_UNITS = ((1e10, Unit(1e9, "billions")), (1e6, Unit(1e6, "millions")), (1e5, Unit(1e3, "thousands")))
# A label such as "USD million" says that the amounts are scaled already.
_SCALED = re.compile(r"thousand|illion|lakh|crore|000|(?<![a-z])(k|m|mn|mio|bn)(?![a-z])|^(?-i:[kKmMT][A-Z]{3})$", re.I)


def _is_control(char: str) -> bool:
    return char != "\n" and unicodedata.category(char) in ("Cc", "Cf", "Cs")


def harmless(text: object) -> str:
    """Spell out control characters, so that a name cannot drive a terminal or reorder a line."""
    text = str(text)
    if text.replace("\n", "").isprintable():
        return text
    return "".join(repr(char)[1:-1] if _is_control(char) else char for char in text)


def figure(value: Any, digits: int = 4) -> str:
    """At least `digits` significant digits, with thousands separated."""
    if isinstance(value, str | Number | Range):
        return harmless(value)
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    if isinstance(value, int):
        return f"{value:,}"
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:,.{decimals}f}"


def percent(level: float) -> str:
    return "" if math.isnan(level) else f"{100 * level:.10g}%"


def as_level(level: float) -> Number:
    return Number(level, style="level")


def unit_for(values: list[float], label: str = "") -> Unit:
    """The unit in which the typical figure has from one to three digits before the point. `label` is the job's."""
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value)
    typical = sizes[len(sizes) // 2] if sizes else 0.0
    for smallest, unit in _UNITS:
        if typical >= smallest and not _SCALED.search(label):
            return Unit(unit.size, f"{unit.name} of {label}" if label else unit.name)
    return Unit(name=label)


def money(value: float, label: str = "") -> str:
    """For a sentence, to three digits: EUR 412 million, or 1,250 USD million."""
    if not math.isfinite(value):
        return figure(value) or "not known"
    rounded = float(f"{value:.3g}")
    if _SCALED.search(label):
        return f"{figure(rounded, 3)} {label}"
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= abs(rounded) < 1e15:
            return f"{label} {figure(rounded / size, 3)} {word}".strip()
    return f"{label} {figure(rounded, 3)}".strip()


def counted(number: int, noun: str) -> str:
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def compact(value: float, digits: int = 4) -> str:
    """As 25k, 1.5m or 40bn."""
    if math.isinf(value):
        return figure(value)
    rounded = float(f"{value:.{digits}g}")
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if size <= abs(rounded) < 1e15:
            return f"{rounded / size:.{max(digits, 3)}g}{suffix}"
    return f"{rounded:.{max(digits, 3)}g}".replace("e+", "e").replace("e-0", "e-")
