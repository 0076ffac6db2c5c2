"""The output tables as CSV: numbers that round-trip, and text that a spreadsheet will not run."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def _field(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    if isinstance(value, int | np.integer):
        return str(int(value))
    return "" if value is None or math.isnan(value) else repr(float(value))


def to_csv(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> bytes:
    names = list(columns) or list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([_field(name) for name in names])
    writer.writerows([_field(row.get(name)) for name in names] for row in rows)
    return text.getvalue().encode()


_TEXT_COLUMNS = {"dependence", "cell", "other", "note", "given", "first", "second"}


def from_csv(content: bytes) -> list[Row]:
    """Rows with numbers as numbers. A name such as "NA" or "007" stays a name."""
    header, *records = csv.reader(io.StringIO(content.decode(), newline=""))
    columns = []
    for name, values in zip(header, zip(*records, strict=True), strict=False):
        columns.append([value.removeprefix("'") for value in values] if name in _TEXT_COLUMNS else _typed(values))
    names = [name.removeprefix("'") for name in header]
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


def _typed(values: Sequence[str]) -> list[Any]:
    for convert in (int, lambda value: float(value or "nan")):
        try:
            return [convert(value) for value in values]
        except ValueError:
            pass
    return [value.removeprefix("'") for value in values]


def to_frame(content: bytes) -> "pd.DataFrame":
    import pandas as pd

    rows = from_csv(content)
    return pd.DataFrame(rows) if rows else pd.read_csv(io.BytesIO(content))


def at_top_level(rows: Sequence[Row]) -> list[Row]:
    top = max((row["level"] for row in rows), default=None)
    return [row for row in rows if row["level"] == top]
