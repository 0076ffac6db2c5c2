"""A column of amounts as people write them. One decimal mark is decided for the whole column."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal

import numpy as np

from ghdask.errors import InputError
from ghdask.job.columns import Columns
from ghdask.numerics import Floats

_CODES = "USD EUR GBP CHF JPY CNY CAD AUD NZD DKK SEK NOK PLN CZK HUF INR BRL MXN ZAR SGD HKD KRW TRY"
_CURRENCY = re.compile(
    rf"(?:US|[ACRS]|NZ|HK)?[$¢-¥\u20a0-\u20c0]|{'|'.join(_CODES.split())}|kr\.?|zł|Fr\.", re.IGNORECASE
)
_SIGNED = re.compile(r"\((?P<bracketed>[^()+-]*(?:[eE][+-]\d+)?)\)|-(?P<leading>.*)|(?P<trailing>.*)-|\+?(?P<plain>.*)")
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?", re.ASCII)


def _grammar(point: str, group: str) -> re.Pattern[str]:
    # Groups of three, or of two before the last as in India, with one separator throughout.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{group} '])(?:(?:\d{{3}}(?P=gap))*|(?:\d{{2}}(?P=gap))+)\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _readings(text: str) -> tuple[float, float, str]:
    """The value if the decimal mark is a point, and if it is a comma (NaN where it cannot be); and the currency."""
    if _PLAIN.fullmatch(text) and text[-4:-3] != ".":
        return float(text), math.nan if "." in text else float(text), ""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'").replace("\u200b", "")
    currency = _CURRENCY.search(text)
    match = _SIGNED.fullmatch(_CURRENCY.sub("", text, count=1).strip())
    if not match or not match.lastgroup:
        return math.nan, math.nan, ""
    digits, sign, values = match[match.lastgroup].strip(), 1 if match.lastgroup == "plain" else -1, []
    for point, grammar in _GRAMMARS.items():
        found = grammar.fullmatch(digits)
        bare = digits.replace(found["gap"], "") if found and found["gap"] else digits
        values.append(sign * float(bare.replace(point, ".")) if found else math.nan)
    return values[0], values[1], currency[0].upper().rstrip(".") if currency else ""


def _number(value: object) -> tuple[float, float, str]:
    if isinstance(value, str):
        return _readings(value.strip())
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return float(value), float(value), ""
    return math.nan, math.nan, ""


def parse_amounts(table: Columns, column: str, decimal: str | None) -> Floats:
    """NaN where an entry is blank or unreadable."""
    values = table.values[column]
    points, commas, currencies = zip(*map(_number, values), strict=True)
    with_point, with_comma = np.array(points), np.array(commas)

    def example(rows: np.ndarray) -> str:
        return f"{str(values[rows.argmax()]).strip()!r} on {table.place(int(rows.argmax()))}"

    if len(signs := sorted(set(currencies) - {""})) > 1:
        first, second = (example(np.array(currencies) == sign) for sign in signs[:2])
        raise InputError(f"column {column!r} mixes currencies ({first}, {second}); convert it to one")
    only_point, only_comma = np.isnan(with_comma) & ~np.isnan(with_point), np.isnan(with_point) & ~np.isnan(with_comma)
    either = (with_point < with_comma) | (with_point > with_comma)
    if decimal is None and only_point.any() and only_comma.any():
        raise InputError(
            f"column {column!r} mixes decimal points ({example(only_point)}) and decimal commas "
            f"({example(only_comma)}); correct one of them"
        )
    # One typo must not turn a column of thousands into decimals, so that reading needs more than a stray entry.
    shrinks = (only_point.any() and np.any(with_point < with_comma)) or (
        only_comma.any() and np.any(with_comma < with_point)
    )
    deciding = int(np.sum(only_point | only_comma))
    if (
        decimal is None
        and either.any()
        and (not deciding or (shrinks and deciding < min(either.sum(), 3 + either.sum() / 50)))
    ):
        # Where 1.234 means a thousand, spreadsheets do not separate fields with commas.
        if table.delimiter != "," or not np.all((with_point < with_comma) | only_point):
            raise InputError(
                f"column {column!r} is ambiguous: {example(either)} is {with_point[either][0]:g} or "
                f'{with_comma[either][0]:g}. Set decimal = "." or decimal = ","'
            )
        table.notes.append(f"{example(either)} was read with a decimal point; see `decimal`")
    amounts = with_comma if decimal == "," or (decimal is None and only_comma.any()) else with_point
    return np.where(np.isfinite(amounts), amounts, np.nan)
