"""Guess a loss file's columns, and draft a job from them."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ghdask.errors import InputError
from ghdask.job.toml import toml_value
from ghdask.names import name_key, tidy
from ghdask.numerics import Floats
from ghdask.records.amount_checks import looks_like_identifiers
from ghdask.records.amounts import parse_amounts
from ghdask.records.columns import NO_ENTRY, Columns, is_blank, is_error_value
from ghdask.records.currencies import is_converted
from ghdask.records.dates import FORMATS, parse_dates
from ghdask.records.headings import AMOUNT_HEADING, says_any, says_year
from ghdask.records.sources import read_columns

_STATUS = "status state approval"
_EVENT = "event incident claim case loss occurrence accident"
_NUMBER = "id no nr nbr num number ref reference key #"
_RECOVERY = "recovery recoveries recovered salvage subrogation"
_INSURANCE = "insurance insurer reinsurance"
_MOST_STATUSES = 12


def _values(table: Columns, column: str) -> list[str]:
    """The most usual first."""
    counts = Counter(map(str, filter(None, table.values[column])))
    return list(dict.fromkeys(tidy(value) for value, _ in counts.most_common() if tidy(value)))


def is_status(table: Columns, column: str) -> bool:
    # A "State" may be a place, and then has more values than a status.
    return says_any(column, _STATUS) and 2 <= len(_values(table, column)) <= _MOST_STATUSES


def is_recovery(column: str) -> bool:
    return says_any(column, f"{_RECOVERY} {_INSURANCE}") and not says_any(column, "net gross loss before after")


def _repeats_events(table: Columns, column: str) -> bool:
    if not (says_any(column, _EVENT) and says_any(column, _NUMBER)) and column.lower() not in ("id", "event"):
        return False
    entries = list(filter(None, table.values[column]))
    return len(entries) / 50 < len(set(entries)) < len(entries)


def ledger_hints(table: Columns, numeric_columns: list[str]) -> list[str]:
    hints = []
    for column in table.values:
        name = toml_value(column)
        if _repeats_events(table, column):
            hints.append(f"# event = {name}  # It repeats: add up the rows of each event.")
        elif column in numeric_columns and is_recovery(column):
            key = "insurance" if says_any(column, _INSURANCE) else "recoveries"
            hints.append(f"# {key} = {name}")
        elif column in table.currencies and len(currencies := _values(table, column)) > 1:
            rates = ", ".join(f"{toml_value(currency)} = ?" for currency in currencies[:20])
            hints += [f"# currency = {name}", f"# rates = {{ {rates} }}  # What one unit of each is worth."]
        elif is_status(table, column):
            values = toml_value(_values(table, column))
            hints.append(f"# where = {{ {name} = {values} }}  # Keep only the values that are losses.")
    return hints


_DATE = re.compile(r"date|datum|year|month|time|when", re.IGNORECASE)
_CELL = re.compile(r"cell|type|category|cause|line|class|event", re.IGNORECASE)
_ROWS_TRIED = 500
_ROWS_SUMMED = 10_000
_MOSTLY = 0.9


@dataclass(frozen=True)
class Guess:
    """Candidates for each role, the likeliest first."""

    amounts: list[str]
    dates: list[str]
    # Each with the number of rows in its smallest group.
    cells: dict[str, int]
    # Doubts about the likeliest column of amounts.
    remarks: list[str]
    # Keys that the file may need, as comments.
    hints: list[str]


def _sample(table: Columns) -> Columns:
    """Each column's first entries, without those that only say that there is none."""

    def is_entry(value: object) -> bool:
        if isinstance(value, str):
            return value.strip().casefold() not in NO_ENTRY and not is_error_value(value.strip())
        return value is not None

    values = {name: list(islice(filter(is_entry, column), _ROWS_TRIED)) for name, column in table.values.items()}
    return Columns({name: entries for name, entries in values.items() if entries}, table.numbers)


def _numbers(table: Columns, name: str) -> Floats:
    """With the decimal mark that reads more of them."""
    readings = [np.full(len(table.values[name]), np.nan)]
    for mark in (".", ","):
        with suppress(InputError):
            readings.append(parse_amounts(table, name, mark))
    return min(readings, key=lambda x: np.isnan(x).sum())


def _holds_dates(table: Columns, name: str) -> bool:
    # Any small number reads as a two-digit year.
    formats = [date_format for date_format in FORMATS if date_format != "year" or says_year(name)]
    for date_format in [None, *formats]:
        with suppress(InputError):
            if np.mean(~np.isnat(parse_dates(table, name, date_format).days)) > _MOSTLY:
                return True
    return False


def _role(table: Columns, name: str) -> str:
    share_of_numbers = np.mean(~np.isnan(_numbers(table, name)))
    numeric = share_of_numbers > (0.5 if AMOUNT_HEADING.search(name) else _MOSTLY)
    # A number could be a year or a spreadsheet's day, so there the column's name must say so too.
    may_be_date = not numeric or _DATE.search(name) or says_year(name)
    if may_be_date and _holds_dates(table, name):
        return "date"
    return "amount" if numeric else "text"


@dataclass(frozen=True)
class _AmountColumn:
    name: str
    is_identifier: bool
    # Rows without a readable amount, and whether they are many.
    gaps: int
    is_sparse: bool
    total: float

    @classmethod
    def of(cls, table: Columns, name: str) -> "_AmountColumn":
        x = _numbers(table, name)
        gaps = int(np.isnan(x).sum())
        is_sparse = gaps >= (1 - _MOSTLY) * x.size
        return cls(name, looks_like_identifiers(name, x), gaps, is_sparse, float(np.nansum(x)))

    @property
    def kind(self) -> tuple[bool, bool]:
        """Identifiers sort last, and columns that are named like amounts first."""
        return self.is_identifier, is_recovery(self.name) or not AMOUNT_HEADING.search(self.name)

    def remarks(self) -> list[str]:
        remarks = []
        if self.is_identifier:
            remarks.append("This column looks like identifiers, not losses.")
        if self.gaps:
            remarks.append("Some rows have no readable amount: correct them, or switch on skip_bad_rows below.")
        return remarks


def _amount_candidates(table: Columns, names: list[str]) -> list[_AmountColumn]:
    """By their kind, and then the fuller ones and those with the largest sums."""
    first_rows = Columns({name: table.values[name][:_ROWS_SUMMED] for name in names}, table.numbers)
    columns = [_AmountColumn.of(first_rows, name) for name in names]
    columns.sort(key=lambda column: (column.kind, column.is_sparse, -column.total))
    if table.currencies:
        # Beside a column of currencies, only converted amounts are sure to be in one.
        columns.sort(key=lambda column: (column.kind, not is_converted(column.name)))
    # A sparse column is no rival to a full one.
    return [column for column in columns if columns[0].is_sparse or not column.is_sparse]


def _cell_candidates(table: Columns, names: list[str]) -> dict[str, int]:
    """Columns of 2 to 100 categories and no blanks: first those named like cells, then those with no tiny group."""
    smallest_group = {}
    for name in names:
        groups = Counter(map(name_key, table.values[name]))
        if 2 <= len(groups) <= 100 and "" not in groups:
            smallest_group[name] = min(groups.values())
    ranked = sorted(
        smallest_group, key=lambda name: (is_status(table, name), not _CELL.search(name), smallest_group[name] < 20)
    )
    return {name: smallest_group[name] for name in ranked}


def guess_columns(file: Path, sheet: str | None = None, encoding: str | None = None) -> Guess:
    table, _ = read_columns(file, (), sheet, encoding)
    sample = _sample(table)
    by_role: dict[str, list[str]] = {"amount": [], "date": [], "text": []}
    for name in sample.values:
        by_role[_role(sample, name)].append(name)
    if not by_role["amount"]:
        raise InputError(f"no column of {file} holds amounts; its columns are {', '.join(table.values)}")
    amounts = _amount_candidates(table, by_role["amount"])

    def date_rank(name: str) -> tuple[bool, bool]:
        is_sparse = np.mean([is_blank(value) for value in table.values[name][:_ROWS_TRIED]]) >= 1 - _MOSTLY
        return bool(is_sparse), "date" not in name.lower()

    categories = [name for name in by_role["text"] if name not in table.currencies]
    return Guess(
        amounts=[column.name for column in amounts],
        remarks=amounts[0].remarks(),
        dates=sorted(by_role["date"], key=date_rank),
        cells=_cell_candidates(table, categories),
        hints=ledger_hints(table, by_role["amount"]),
    )


def _choice(key: str, names: list[str]) -> str:
    """A line that sets the key to the likeliest name, with the next few in a comment."""
    line = f"{key} = {toml_value(names[0])}"
    if len(names) > 1:
        line += f"  # or {', '.join(map(toml_value, names[1:6]))}"
    return line


def _column_lines(guess: Guess) -> list[str]:
    lines = [f"# {remark}" for remark in guess.remarks]
    lines.append(_choice("amount", guess.amounts))
    if guess.dates:
        lines.append(_choice("date", guess.dates))
    else:
        lines.append("# years = 1  # No dates were found: give the length of the record.")
    if guess.cells:
        lines.append(_choice("cell", list(guess.cells)))
    return lines + guess.hints


def draft_job(file: Path, sheet: str | None = None) -> str:
    source_lines = [f"file = {toml_value(file.as_posix())}"]
    if sheet:
        source_lines.append(f"sheet = {toml_value(sheet)}")
    guess = guess_columns(file, sheet)
    # Counts need dates, to show how much they vary.
    counts = ['frequency = "negbin"  # It becomes Poisson where that suffices.'] if guess.dates else []
    lines = [
        "# A draft: every column below is a guess, so check each before you rely on the figures.",
        f"title = {toml_value(f'Capital from {file.name}'[:200])}",
        '# unit = "EUR"  # A label for the amounts; "USD million" says that they are scaled.',
        "seed = 1",
        "precision = 0.005  # Go on until each total's VaR is this sharp.",
        "levels = [0.95, 0.99, 0.999]",
        "",
        "[data]",
        *source_lines,
        *_column_lines(guess),
        'threshold = "unknown"  # Each cell\'s smallest loss. Give the collection threshold if you know it.',
        "# skip_bad_rows = true",
        "",
        "[fit]",
        *counts,
        'severity = "auto"  # All cells at once, over several families.',
        "",
        "# [dependence.gaussian]  # Without such a table, cells are independent.",
        '# family = "gaussian"',
        "",
        "[bootstrap]  # The estimation range, which takes most of the time.",
        "replications = 200",
    ]
    return "\n".join(lines) + "\n"
