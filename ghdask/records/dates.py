"""A column of dates as people write them. One format is decided for the whole column."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghdask.errors import InputError, Problem, unknown
from ghdask.names import tidy
from ghdask.notes import Note, info, warning
from ghdask.records.columns import DAY_ZERO_1900, Columns
from ghdask.records.headings import says_year

_TIME = re.compile(
    r"[T ,]+\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)? ?(?:[AaPp]\.?[Mm]\.?)? ?(?:Z|UTC|GMT|[+-]\d{2}(?::?\d{2})?)?$"
)
_CLOCK = re.compile(r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)[.,\d]*)? ?(?:(?P<half>[AaPp])\.?[Mm])?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_MONTH_NAMES = "january february march april may june july august september october november december"
# "sep", "sept" and "september".
MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES.split(), start=1) for size in (3, 4, 9)}
_GAP = r"[-/., ]+"
_DAY = r"(?P<d>\d{1,2})"
_ORDINAL = r"(?:st|nd|rd|th)?"
_MONTH = r"(?P<m>\d{1,2})"
_NAME = r"(?P<m>[a-z]{3,9})"
_YEAR = r"(?P<y>\d{4}|\d{2})"
_FULL_YEAR = r"(?P<y>\d{4})"
# 72, '72 or FY72. A spreadsheet keeps 05 as 5.
_SHORT_YEAR = re.compile(r"(?:['\u2019]|fy ?)?(\d{1,2})", re.ASCII)
Parser = Callable[[str], datetime.date | None]


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    # Two-digit years follow POSIX: 69 is 1969, and 68 is 2068.
    return 1900 + year if year > 68 else 2000 + year


def _date_of(parts: dict[str, str]) -> datetime.date | None:
    """A missing month or day is the first."""
    year = _full_year(parts["y"])
    if not 1700 <= year < 2200:
        return None
    month = parts.get("m", "1")
    try:
        return datetime.date(year, int(month) if month.isdigit() else MONTHS[month], int(parts.get("d", 1)))
    except (ValueError, KeyError):
        return None


def _by_regex(patterns: list[str], text: str) -> datetime.date | None:
    for pattern in patterns:
        if match := re.fullmatch(pattern, text, re.ASCII):
            return _date_of(match.groupdict())
    return None


def _by_excel_serial(text: str) -> datetime.date | None:
    """Days since Excel's epoch, from 1927 to 2119. A fraction is the time of day."""
    match = re.fullmatch(r"([1-7]\d{4})(?:[.,]\d+)?", text, re.ASCII)
    return DAY_ZERO_1900 + datetime.timedelta(int(match[1])) if match else None


def _by_days_since(day_zero: datetime.date, text: str) -> datetime.date | None:
    match = re.fullmatch(r"(\d{1,5})(?:[.,]\d+)?", text, re.ASCII)
    return day_zero + datetime.timedelta(int(match[1])) if match else None


def _by_strptime(pattern: str, text: str) -> datetime.date | None:
    try:
        return datetime.datetime.strptime(text, pattern).date()
    except re.error:
        raise InputError(f"date_format {pattern!r} repeats a field; correct it") from None
    except ValueError:
        return None


_PATTERNS = {
    "ymd": [
        _YEAR + _GAP + _MONTH + _GAP + _DAY,
        _FULL_YEAR + r"(?P<m>\d{2})(?P<d>\d{2})",
        _FULL_YEAR + _GAP + _NAME + _GAP + _DAY,
    ],
    "dmy": [_DAY + _GAP + _MONTH + _GAP + _YEAR, r"(?P<d>\d{2})(?P<m>\d{2})" + _FULL_YEAR],
    "mdy": [_MONTH + _GAP + _DAY + _GAP + _YEAR, r"(?P<m>\d{2})(?P<d>\d{2})" + _FULL_YEAR],
    "names": [
        _DAY + _ORDINAL + r"[-/., ]*" + _NAME + r"[-/., ]*" + _YEAR,
        _NAME + _GAP + _DAY + _ORDINAL + _GAP + _YEAR,
    ],
    "month": [_FULL_YEAR + r"[-/]" + _MONTH, _MONTH + r"[-/.]" + _FULL_YEAR, _NAME + _GAP + _FULL_YEAR],
    "year": [_FULL_YEAR],
}
FORMATS: dict[str, Parser] = {name: partial(_by_regex, patterns) for name, patterns in _PATTERNS.items()}
FORMATS["excel"] = _by_excel_serial
_SUSPECT_SERIALS_END = np.datetime64("1980-01-01")
_by_iso = partial(_by_regex, [_FULL_YEAR + _GAP + _MONTH + _GAP + _DAY])
_MAY_OMIT_CENTURY = ("ymd", "dmy", "mdy", "names")


@dataclass(frozen=True)
class Dates:
    # NaT where an entry is blank or unreadable.
    days: np.ndarray
    format: str


def _parsers(date_format: str | None) -> dict[str, Parser]:
    """The formats to try."""
    if date_format is None:
        return FORMATS
    if date_format in FORMATS:
        return {date_format: FORMATS[date_format]}
    if since := re.fullmatch(r"days since (1[89]\d\d|20\d\d)", date_format):
        return {date_format: partial(_by_days_since, datetime.date(int(since[1]), 1, 1))}
    if "%" in date_format:
        return {date_format: partial(_by_strptime, date_format)}
    raise unknown("date_format", date_format, [*FORMATS, "days since 1970", "a pattern such as %d.%m.%Y"])


def _text(value: object, keep_time: bool) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, str) and not keep_time:
        return _TIME.sub("", value.strip())
    return tidy(value)


def _distinct_texts(values: list[object], as_written: bool) -> tuple[list[str], np.ndarray]:
    """The column's different texts, which are few and are parsed once each, and each row's place among them."""
    places: dict[str, int] = {}
    # Dates repeat, unless they carry a time, and so each usual one is looked at once.
    usual = {value: _text(value, as_written) for value in values[:: 1 + len(values) // 20_000] if type(value) is str}
    texts = ((type(value) is str and usual.get(value)) or _text(value, as_written) for value in values)
    text_of_row = np.array([places.setdefault(text, len(places)) for text in texts])
    if as_written:
        return list(places), text_of_row
    return [_WEEKDAY.sub("", tidy(text).lower()).removesuffix(".0") for text in places], text_of_row


def _rival_format(table: Columns, column: str, readings: dict[str, np.ndarray], best: str) -> Problem | None:
    """No other format may read a row that the best cannot, or read all the same rows as other days."""

    def example(rows: np.ndarray) -> str:
        row = int(rows.argmax())
        return f"{tidy(table.values[column][row])!r} on {table.place(row)}"

    days = readings[best]
    read = ~np.isnat(days)
    for rival, rival_days in readings.items():
        rival_read = ~np.isnat(rival_days)
        only_rival = rival_read & ~read
        if only_rival.any():
            return Problem(
                f"column {column!r} mixes date formats: {example(read & ~rival_read)} "
                f"is {best}, and {example(only_rival)} is {rival}; write them all one way"
            )
        if not np.array_equal(read, rival_read):
            continue
        differs = read & (rival_days != days)
        if differs.any():
            return Problem(
                f"column {column!r} is ambiguous: {example(differs)} is {days[differs][0]} or "
                f'{rival_days[differs][0]}. Set date_format = "{best}" or date_format = "{rival}"'
            )
    return None


def _short_years(texts: list[str], surely_years: bool) -> np.ndarray:
    """Bare years of two digits, in the centuries that keep them closest together and end from 1950 to 2049."""
    matches = [_SHORT_YEAR.fullmatch(text) for text in texts]
    years = sorted({int(match[1]) for match in matches if match})
    # Smaller numbers may be months, days or weeks.
    if not years or not (surely_years or years[-1] > 53):
        return np.array([None] * len(texts), "datetime64[D]")
    gaps_after = np.diff([*years, years[0] + 100])
    last = years[int(gaps_after.argmax())]
    last_year = 1900 + last if last >= 50 else 2000 + last
    days = [datetime.date(last_year - (last - int(match[1])) % 100, 1, 1) if match else None for match in matches]
    return np.array(days, "datetime64[D]")


def _from_own_day_zero(table: Columns, days: np.ndarray) -> np.ndarray:
    """Serial numbers were read as counting from 1900, and some workbooks count from 1904."""
    if table.day_zero is None:
        text = "dates are day numbers, and were counted from 1900, not 1904; save the file as .xlsx to be sure"
        table.notes.append(warning("workbook-unchecked", text))
        return days
    if table.day_zero != DAY_ZERO_1900:
        text = f"dates are day numbers, and were counted from {table.day_zero}, as the workbook says"
        table.notes.append(info("day-zero", text))
    return days + np.timedelta64((table.day_zero - DAY_ZERO_1900).days, "D")


def _day_number_notes(days: np.ndarray) -> list[Note]:
    """R and Unix count days from 1970, and SAS and Stata from 1960. As a spreadsheet's, theirs are long ago."""
    read = days[~np.isnat(days)]
    if read.max() >= _SUSPECT_SERIALS_END:
        return []
    text = (
        f"the dates are day numbers, and were read as a spreadsheet's, from {read.min()} to {read.max()}; if they "
        'count from 1970 or 1960, set date_format = "days since 1970" or "days since 1960", and otherwise "excel"'
    )
    return [warning("day-numbers-guessed", text)]


def _century_note(days: np.ndarray) -> Note:
    read = days[~np.isnat(days)]
    return warning("century-guessed", f"two-digit years were read as running from {read.min()} to {read.max()}")


def time_of_day(entry: object) -> float:
    """As a share of the day; 0 where the entry has none."""
    if isinstance(entry, datetime.datetime):
        return (entry.hour + entry.minute / 60 + entry.second / 3600) / 24
    found = _CLOCK.search(entry) if isinstance(entry, str) else None
    if not found:
        return 0.0
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    return (hour + int(found["minute"]) / 60 + int(found["second"] or 0) / 3600) / 24


def parse_dates(table: Columns, column: str, date_format: str | None) -> Dates:
    """Read the column in every format that is allowed, and take the one that reads the most rows."""
    parsers = _parsers(date_format)
    # The user's own pattern describes the whole entry, with any weekday and time.
    own_pattern = date_format is not None and "%" in date_format
    texts, text_of_row = _distinct_texts(table.values[column], as_written=own_pattern)
    readings = {}
    for name, parse in parsers.items():
        readings[name] = np.array([parse(text) for text in texts], "datetime64[D]")[text_of_row]
    # Another file, or another column, may have needed the job's order of day and month. 2020-12-31 has only one.
    if date_format in ("dmy", "mdy") and np.isnat(readings[date_format]).all():
        readings["ymd"] = np.array([_by_iso(text) for text in texts], "datetime64[D]")[text_of_row]
    best = max(readings, key=lambda name: np.sum(~np.isnat(readings[name])))
    days = readings[best]
    if problem := _rival_format(table, column, readings, best):
        table.problems.append(problem)
        for rival_days in readings.values():
            days = np.where(np.isnat(days), rival_days, days)
        return Dates(days, best)

    read = ~np.isnat(days)
    if not read.any() and date_format in (None, "year"):
        days = _short_years(texts, surely_years=date_format == "year" or says_year(column))[text_of_row]
        if not np.isnat(days).all():
            table.notes.append(_century_note(days))
        return Dates(days, "year")
    if best == "excel":
        days = _from_own_day_zero(table, days)
        if date_format is None:
            table.notes += _day_number_notes(days)
    if best in _MAY_OMIT_CENTURY and read.any():
        first_text = texts[text_of_row[read.argmax()]]
        if not re.search(r"\d{4}", first_text):
            table.notes.append(_century_note(days))
    return Dates(days, best)
