"""A column of amounts as people write them. One decimal mark is decided for the whole column."""

import math
import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ghdask.errors import Problem
from ghdask.notes import warning
from ghdask.numerics import Floats, Ints
from ghdask.records.columns import Columns, is_error_value
from ghdask.records.headings import CURRENCY, says_any

_SUFFIXES = {
    3: "k tsd thousand thousands",
    6: "m mm mn mln mio mill million millions",
    9: "b bn bln mrd billion billions",
}
_POWERS = {suffix: power for power, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SUFFIX = re.compile(rf"(?<=\d) *(?P<suffix>{'|'.join(_POWERS)})\b\.?", re.IGNORECASE | re.ASCII)
# The first number in an entry that cannot be read as a whole, such as "about 2.5m".
_NUMBER_WITHIN = re.compile(rf"\d(?:[\d.,']*\d)?(?:{_SUFFIX.pattern})?", re.IGNORECASE | re.ASCII)
# (12), -12 and 12- are negative. The name of the group that matches says which form it was.
_SIGNED = re.compile(
    r"\((?P<bracketed>[^()+-]*(?:[eE][+-]\d+)?)\)"
    r"|-(?P<leading>.*)"
    r"|(?P<trailing>.*)-"
    r"|\+?(?P<plain>.*)"
)
# An entry's shape has 1 for every digit but 0, which the grammar tells apart: "$4,250.75" is "$1,110.11".
_TO_SHAPE = bytes.maketrans(b"23456789", b"11111111")
# An exponent, a point in the currency ("kr.") or a full-width character makes a value more than its plain digits.
_MORE_THAN_DIGITS = re.compile(rb"[\d.,][eE][+-]?\d|[rR]\.|\xef\xbc")
# Hard and thin spaces, the curly apostrophe, the true minus sign, and the zero-width space.
_TYPOGRAPHY = {0xA0: " ", 0x2009: " ", 0x202F: " ", 0x2019: "'", 0x2212: "-", 0x200B: ""}
# East Asian keyboards type full-width digits and signs.
_TYPOGRAPHY |= {0xFEE0 + code: chr(code) for code in range(ord("!"), ord("9") + 1)}
# Joins a column into one string of bytes, which is translated in one step.
_SEPARATOR = "\x1e"


def _grammar(point: str, group: str) -> re.Pattern[str]:
    # Groups of three, or of two before the last as in India, with one separator throughout.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{group} '])(?:(?:\d{{3}}(?P=gap))*|(?:\d{{2}}(?P=gap))+)\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass(frozen=True)
class _Readings:
    """Each entry's value under either decimal mark (NaN where it cannot be read so), and its currency."""

    with_point: Floats
    with_comma: Floats
    currencies: np.ndarray
    has_suffix: np.ndarray


def _signed(text: str) -> re.Match[str] | None:
    without_currency = CURRENCY.sub("", text.translate(_TYPOGRAPHY), count=1)
    return _SIGNED.fullmatch(without_currency.strip())


def _currency(text: str) -> str:
    found = CURRENCY.search(text.translate(_TYPOGRAPHY))
    if not found or not _signed(text):
        return ""
    return found[0].upper().rstrip(".")


def _has_suffix(text: str) -> bool:
    signed = _signed(text)
    return bool(signed and _SUFFIX.search(signed[0]))


def _value(text: str, mark: str) -> float:
    """One entry's value with this decimal mark, or NaN."""
    signed = _signed(text)
    if not signed or not signed.lastgroup:
        return math.nan
    digits = signed[signed.lastgroup].strip()
    exponent = ""
    suffix = _SUFFIX.search(digits)
    if suffix and suffix.end() == len(digits) and "e" not in digits.lower():
        # An exponent keeps 1.1m exact, where a product would not.
        exponent = f"e{_POWERS[suffix['suffix'].lower()]}"
        digits = digits[: suffix.start()]
    number = _GRAMMARS[mark].fullmatch(digits)
    if not number:
        return math.nan
    if number["gap"]:
        digits = digits.replace(number["gap"], "")
    size = float(digits.replace(mark, ".") + exponent)
    return size if signed.lastgroup == "plain" else -size


def _bare_digits(joined: bytes, mark: str) -> list[bytes]:
    """Each entry's digits, with the decimal mark as a point."""
    kept = f"0123456789{mark}{_SEPARATOR}".encode()
    dropped = bytes(set(range(256)) - set(kept))
    return joined.translate(bytes.maketrans(b",", b"."), dropped).split(_SEPARATOR.encode())


def _joined(texts: list[str]) -> bytes:
    return _SEPARATOR.join(text.replace(_SEPARATOR, "?") for text in texts).encode(errors="replace")


def _shapes(joined: bytes) -> tuple[list[bytes], Ints]:
    """The different shapes, and each entry's place among them."""
    shapes: dict[bytes, int] = {}
    entry_shapes = joined.translate(_TO_SHAPE).split(_SEPARATOR.encode())
    shape_of = np.array([shapes.setdefault(shape, len(shapes)) for shape in entry_shapes])
    return list(shapes), shape_of


def _read_texts(texts: list[str]) -> _Readings:
    """A million entries have few shapes, so the slow grammar reads only those.

    An entry's shape says whether it can be read, and gives its sign and currency. Its digits give its size.
    """
    joined = _joined(texts)
    shapes, shape_of = _shapes(joined)
    only_digits = np.array([not _MORE_THAN_DIGITS.search(shape) for shape in shapes])[shape_of]
    has_suffix = np.array([_has_suffix(shape.decode()) for shape in shapes])[shape_of]
    only_digits &= ~has_suffix

    def read_with(mark: str) -> Floats:
        shape_values = np.array([_value(shape.decode(), mark) for shape in shapes])[shape_of]
        readable = ~np.isnan(shape_values)
        values = np.full(len(texts), np.nan)

        digits = _bare_digits(joined, mark)
        quick = np.flatnonzero(readable & only_digits)
        values[quick] = np.copysign([float(digits[row]) for row in quick.tolist()], shape_values[quick])

        slow = np.flatnonzero(readable & ~only_digits)
        values[slow] = [_value(texts[row], mark) for row in slow.tolist()]
        return values

    currencies = np.array([_currency(shape.decode()) for shape in shapes])[shape_of]
    return _Readings(read_with("."), read_with(","), currencies, has_suffix)


def _read_entries(entries: list[Any]) -> _Readings:
    """A workbook or a DataFrame may hold numbers as well as text."""
    readings = _read_texts([entry if isinstance(entry, str) else "" for entry in entries])
    for row, entry in enumerate(entries):
        if not isinstance(entry, str | bool) and isinstance(entry, float | numbers.Real | Decimal):
            readings.with_point[row] = readings.with_comma[row] = float(entry)
    return readings


def _example(table: Columns, column: str, rows: np.ndarray) -> str:
    """The first of the marked rows, for a message."""
    row = int(rows.argmax())
    return f"{str(table.values[column][row]).strip()!r} on {table.place(row)}"


def _check_one_currency(table: Columns, column: str, currencies: np.ndarray, seen: dict[str, str]) -> None:
    own = sorted(set(currencies.tolist()) - {""})
    for currency in own:
        seen.setdefault(currency, _example(table, column, currencies == currency))
    if own and len(seen) > 1:
        first, second, *_ = seen.values()
        text = f"column {column!r} mixes currencies ({first}, {second})"
        table.problems.append(Problem(f"{text}; convert it to one, or give `currency` and `rates`"))


def _decimal_mark(table: Columns, column: str, readings: _Readings) -> str | None:
    """The mark that the entries show, if they do: 1,5 needs a comma, 1.5 a point, and 1,500 could have either."""
    with_point, with_comma = readings.with_point, readings.with_comma
    needs_point = np.isnan(with_comma) & ~np.isnan(with_point)
    needs_comma = np.isnan(with_point) & ~np.isnan(with_comma)
    if needs_point.any() and needs_comma.any():
        text = (
            f"column {column!r} mixes decimal points ({_example(table, column, needs_point)}) and decimal commas "
            f"({_example(table, column, needs_comma)}); correct one of them"
        )
        table.problems.append(Problem(text))
        return None
    mark = "," if needs_comma.any() else "."
    smaller_with_point = with_point < with_comma
    smaller_with_comma = with_comma < with_point
    ambiguous = smaller_with_point | smaller_with_comma
    if not ambiguous.any():
        return mark

    # One typo must not turn a column of thousands into decimals, so that reading needs more than a stray entry.
    shrinks = smaller_with_comma.any() if mark == "," else smaller_with_point.any()
    evidence_needed = min(ambiguous.sum(), 3 + ambiguous.sum() / 50) if shrinks else 1
    if np.sum(needs_point | needs_comma) >= evidence_needed:
        return mark

    example = _example(table, column, ambiguous)
    # Where 1.234 means a thousand, spreadsheets do not separate fields with commas.
    if table.delimiter == "," and np.all(smaller_with_point | needs_point):
        table.notes.append(
            warning(
                "decimal-guessed", f"{example} was read with a decimal point; set `decimal` to confirm or change that"
            )
        )
        return "."
    text = (
        f"column {column!r} is ambiguous: {example} is {with_point[ambiguous][0]:g} or "
        f'{with_comma[ambiguous][0]:g}. Set decimal = "." or decimal = ","'
    )
    table.problems.append(Problem(text))
    return None


def _check_scales(table: Columns, column: str, amounts: Floats, has_suffix: np.ndarray) -> None:
    """Beside 1.2bn, a bare 350 is taken as 350. In a column of millions that would be wrong."""
    suffixed = has_suffix & (amounts > 0)
    bare = ~has_suffix & (amounts > 0)
    if not (suffixed.any() and bare.any()):
        return
    examples = f"{_example(table, column, suffixed)} beside {_example(table, column, bare)}"
    if says_any(column, " ".join(_POWERS).replace(" b ", " ")) or re.search(r"\b000s?\b", column):
        text = f"column {column!r} is headed with a scale, and has {examples}; write them all in one unit"
        table.problems.append(Problem(text))
    elif amounts[bare].max() < 1000 and amounts[suffixed].min() > 100 * amounts[bare].max():
        text = f"column {column!r} has {examples}; amounts without k, m or bn were read as they stand"
        table.notes.append(warning("scale-guessed", text))


def currency_signs(entries: list[Any]) -> np.ndarray | None:
    """Each entry's currency sign or code, or "". None if every entry is a plain number."""
    texts = entries if set(map(type, entries)) == {str} else [one if isinstance(one, str) else "" for one in entries]
    if not "".join(texts).encode(errors="replace").translate(None, b"0123456789.,-+() '"):
        return None
    shapes, shape_of = _shapes(_joined(texts))
    return np.array([_currency(shape.decode()) for shape in shapes])[shape_of]


def rough_size(entry: object) -> float:
    """The first number in an unreadable entry, or NaN. Where the decimal mark is in doubt, it is a point."""
    found = _NUMBER_WITHIN.search(entry) if isinstance(entry, str) and not is_error_value(entry) else None
    if not found:
        return math.nan
    size = _value(found[0], ".")
    return _value(found[0], ",") if math.isnan(size) else size


def parse_amounts(
    table: Columns, column: str, decimal: str | None, signs: dict[str, str] | None = None, has_rates: bool = False
) -> Floats:
    """NaN where an entry is blank or unreadable. What is wrong with the column as a whole joins `table.problems`.

    `signs` gathers an example of each currency sign, over all the columns and files that will be added together.
    """
    readings = _read_entries(table.values[column])
    if not has_rates:
        _check_one_currency(table, column, readings.currencies, {} if signs is None else signs)
    mark = decimal or _decimal_mark(table, column, readings)
    if mark is None:
        amounts = np.fmin(readings.with_point, readings.with_comma)
    else:
        amounts = readings.with_comma if mark == "," else readings.with_point
    _check_scales(table, column, amounts, readings.has_suffix)
    return np.where(np.isfinite(amounts), amounts, np.nan)
