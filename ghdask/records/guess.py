"""Which of a loss file's columns hold the money, the dates and the classes of risk, by their headings and entries."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ghdask.errors import InputError
from ghdask.names import name_key
from ghdask.numerics import Floats
from ghdask.records.amount_checks import looks_like_identifiers
from ghdask.records.amounts import currency_signs, parse_amounts
from ghdask.records.columns import NO_ENTRY, Columns, is_blank, is_error_value
from ghdask.records.currencies import is_converted
from ghdask.records.dates import parse_dates
from ghdask.records.headings import (
    Money,
    RiskClass,
    money_in,
    risk_class_in,
    says_any,
    says_date_of_loss,
    says_other_date,
    says_year,
)
from ghdask.records.sources import read_columns

_DATE = re.compile(r"dat[eau]|year|month|time|when|fecha", re.IGNORECASE)
_ROWS_TRIED = 500
_ROWS_SUMMED = 10_000
_MOSTLY = 0.9
# What a column's entries add to the worth of its heading, which is a `Money`.
_FOR_A_LONG_TAIL, _FOR_SIGNS, _AGAINST_CODES = 2, 3, -6
_MOST_CELLS, _FEW_ROWS = 100, 20
_PERILS = (
    "fraud theft fire flood flooding storm hail wind earthquake drought water weather liability collision cyber "
    "damage failure failures error errors outage corrosion execution"
)
_ANSWERS_AND_STATUSES = "yes no y n true false open closed pending approved rejected original amended final"
_ADDRESS = re.compile(r"://|^www\.|\S@\S|\.(?:png|jpe?g|gif|svg|pdf|html?)$")


@dataclass(frozen=True)
class Guess:
    """Candidates for each role, the likeliest first."""

    table: Columns
    amounts: list[str]
    dates: list[str]
    # Columns that look like classes of risk, and other columns of categories.
    cells: list[str]
    categories: list[str]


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
    readings = [parse_amounts(table, name, mark, has_rates=True) for mark in (".", ",")]
    return min(readings, key=lambda x: np.isnan(x).sum())


def _holds_dates(table: Columns, name: str) -> bool:
    # Any small number reads as a two-digit year.
    formats = [None, "year"] if says_year(name) else [None]
    return any(np.mean(~np.isnat(parse_dates(table, name, one).days)) > _MOSTLY for one in formats)


def _role(table: Columns, name: str) -> str:
    share_of_numbers = np.mean(~np.isnan(_numbers(table, name)))
    numeric = share_of_numbers > (0.5 if money_in(name) >= Money.MAYBE else _MOSTLY)
    # A number could be a year or a spreadsheet's day, so there the column's name must say so too.
    may_be_date = not numeric or _DATE.search(name) or says_year(name)
    if may_be_date and _holds_dates(table, name):
        return "date"
    return "amount" if numeric else "text"


def _has_a_long_tail(x: Floats) -> bool:
    """Losses do. Codes, postcodes and years end near their median."""
    positive = x[x > 0]
    return bool(positive.size and np.quantile(positive, 0.99) > 4 * np.median(positive))


def _are_codes(name: str, entries: list[object], x: Floats) -> bool:
    known = x[~np.isnan(x)]
    are_grades = known.size > 5 * np.unique(known).size and np.all(known % 1 == 0) and np.all(known <= 100)
    has_leading_zeros = any(isinstance(entry, str) and re.fullmatch(r"0\d{3,}", entry) for entry in entries)
    if money_in(name) >= Money.SOME:
        has_leading_zeros = False  # A mainframe pads its amounts too.
    return looks_like_identifiers(name, x) or bool(are_grades) or has_leading_zeros


@dataclass(frozen=True)
class _AmountColumn:
    name: str
    points: int
    has_cents: bool
    is_sparse: bool
    total: float

    @classmethod
    def of(cls, table: Columns, name: str) -> "_AmountColumn":
        x, entries = _numbers(table, name), table.values[name][:_ROWS_TRIED]
        signs = currency_signs(entries)
        points = money_in(name) + _FOR_A_LONG_TAIL * _has_a_long_tail(x) + _AGAINST_CODES * _are_codes(name, entries, x)
        if money_in(name) in (Money.SILENT, Money.MAYBE) and signs is not None and np.any(signs != ""):
            points += _FOR_SIGNS
        # Among columns that are named as money, cents do not tell the whole from a part.
        has_cents = money_in(name) == Money.SILENT and bool(np.any(x % 1 > 0))
        return cls(name, points, has_cents, bool(np.isnan(x).mean() >= 1 - _MOSTLY), float(np.nansum(x)))


def _amount_candidates(table: Columns, names: list[str]) -> list[str]:
    first_rows = Columns({name: table.values[name][:_ROWS_SUMMED] for name in names}, table.numbers)

    def rank(column: _AmountColumn) -> tuple[float, ...]:
        # Beside a column of currencies, only converted amounts are sure to be in one.
        is_safe = bool(table.currencies) and is_converted(column.name)
        return column.points + is_safe, is_safe, column.has_cents, not column.is_sparse, column.total

    columns = sorted((_AmountColumn.of(first_rows, name) for name in names), key=rank, reverse=True)
    # A sparse column is no rival to a full one.
    return [column.name for column in columns if columns[0].is_sparse or not column.is_sparse]


def _date_candidates(table: Columns, sample: Columns, names: list[str]) -> list[str]:
    def rank(name: str) -> tuple[bool, ...]:
        is_sparse = np.mean([is_blank(value) for value in table.values[name][:_ROWS_TRIED]]) >= 1 - _MOSTLY
        has_only_years = parse_dates(sample, name, None).format == "year"
        return bool(is_sparse), says_other_date(name), has_only_years, not says_date_of_loss(name)

    return sorted(names, key=rank)


def _risk_class(name: str, groups: Counter[str]) -> RiskClass:
    """By the heading, unless the entries say otherwise."""

    def share(vocabulary: str) -> float:
        return sum(says_any(entry, vocabulary) for entry in groups) / len(groups)

    if any(_ADDRESS.search(entry) for entry in groups) or share(_ANSWERS_AND_STATUSES) > 0.5:
        return RiskClass.BOOKKEEPING
    if risk_class_in(name) in (RiskClass.SILENT, RiskClass.SOME_TYPE) and share(_PERILS) >= 0.5:
        return RiskClass.CLASS
    return risk_class_in(name)


def _category_candidates(table: Columns, names: list[str]) -> tuple[list[str], list[str]]:
    """The classes of risk, and the other columns of categories that could serve as cells."""
    ranks = {}
    for name in names:
        groups: Counter[str] = Counter()
        for entry, count in Counter(map(str, table.values[name])).items():
            groups[name_key(entry)] += count
        has_blanks = any(map(is_blank, table.values[name]))
        if 2 <= len(groups) <= min(_MOST_CELLS, groups.total() / 2) and not has_blanks:
            ranks[name] = _risk_class(name, groups), min(groups.values()) >= _FEW_ROWS
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    return (
        [name for name in ranked if ranks[name][0] > RiskClass.SILENT],
        [name for name in ranked if ranks[name][0] == RiskClass.SILENT],
    )


def guess_columns(file: Path, sheet: str | None = None, encoding: str | None = None) -> Guess:
    table, _ = read_columns(file, (), sheet, encoding)
    sample = _sample(table)
    by_role: dict[str, list[str]] = {"amount": [], "date": [], "text": []}
    for name in sample.values:
        by_role[_role(sample, name)].append(name)
    if not by_role["amount"]:
        raise InputError(f"no column of {file} holds amounts; its columns are {', '.join(table.values)}")
    amounts = _amount_candidates(table, by_role["amount"])
    # Basel's event types are often given by their numbers.
    numbered = [name for name in by_role["amount"] if name != amounts[0] and risk_class_in(name) == RiskClass.RISK]
    numbered = [name for name in numbered if money_in(name) != Money.NO or says_any(name, "code")]
    texts = [name for name in by_role["text"] if name not in table.currencies]
    return Guess(
        table, amounts, _date_candidates(table, sample, by_role["date"]), *_category_candidates(table, texts + numbered)
    )
