"""The wanted columns of a table, and the place that each row came from."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from ghdask.errors import InputError, Problem, Problems, unknown
from ghdask.names import name_key, tidy
from ghdask.notes import Note
from ghdask.numerics import Ints
from ghdask.records.headings import CODE_OF_NAME, CURRENCY, says_currency, says_event, says_status, says_valuation

# How far down a header may be.
HEADER_SEARCH = 100
# The day that a spreadsheet's dates count from, unless it says otherwise.
DAY_ZERO_1900 = datetime.date(1899, 12, 30)
# Ways to write that there is nothing to write.
NO_ENTRY = {"", "-", "?", "na", "n/a", "n.a.", "nan", "null", "none", "tbd", "tbc", "unknown", "pending"}
# Stands for a workbook's formula that was never calculated.
NO_STORED_VALUE = "a formula with no stored value"
# #REF!, #DIV/0!, #NAME? and their translations; #N/A and its own; LibreOffice's Err:502; a column too narrow to show.
_ERROR_VALUE = re.compile(rf"#[^\W\d][\w/ ]*[!?]|#N/?[ADV]|#GETTING_DATA|Err:\d{{3}}|#{{3,}}|{NO_STORED_VALUE}")


@dataclass
class Columns:
    values: dict[str, list[Any]] = field(default_factory=dict)
    # Each row's number as its user sees it, and its first entry, which is where a totals row says so.
    numbers: list[int] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    # Each row's number of entries, in all of the table's columns.
    filled: list[int] = field(default_factory=list)
    # A hash of each row's entries in the columns that are not wanted. Empty where there are no such columns.
    digests: list[int] = field(default_factory=list)
    headings: list[str] = field(default_factory=list)
    # The columns, wanted or not, that may give each row's currency.
    currencies: dict[str, list[Any]] = field(default_factory=dict)
    # The columns that are not wanted, but may give each row's event, status or valuation.
    unused: dict[str, list[Any]] = field(default_factory=dict)
    # None where a workbook does not tell.
    day_zero: datetime.date | None = DAY_ZERO_1900
    # What the user calls a row: "line" in a text file.
    unit: str = "row"
    delimiter: str = ""
    notes: list[Note] = field(default_factory=list)
    # A column with a problem is still read as well as it can be, so that the later checks can go on.
    problems: Problems = field(default_factory=Problems)
    # In a table of several files: the row at which each starts, with its name and its word for a row.
    files: list[tuple[int, str, str]] = field(default_factory=list)

    def place(self, row: int) -> str:
        for start, name, unit in reversed(self.files):
            if row >= start:
                return f"{unit} {self.numbers[row]} of {name}"
        return f"{self.unit} {self.numbers[row]}"


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def is_error_value(text: str) -> bool:
    return _ERROR_VALUE.fullmatch(text) is not None


def says_no_amount(entry: object) -> bool:
    """A blank, or words such as "TBD". An entry with digits, or an error value, is an amount gone wrong."""
    if is_blank(entry):
        return True
    return isinstance(entry, str) and not any(map(str.isdigit, entry)) and not is_error_value(entry.strip())


def has_columns(row: Sequence[Any], wanted: Sequence[str]) -> bool:
    return {name_key(name) for name in wanted} <= {name_key(value) for value in row}


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and any(map(str.isalpha, value))


def likely_header(rows: Sequence[Sequence[Any]]) -> int:
    """The first of the fullest rows that hold only words. A title has fewer entries than a header."""

    def words(row: Sequence[Any]) -> int:
        filled = [value for value in row if not is_blank(value)]
        return len(filled) if all(map(_is_word, filled)) else 0

    return max(range(len(rows)), key=lambda i: words(rows[i]), default=0)


def _positions(header: Sequence[Any], wanted: Sequence[str]) -> dict[str, int]:
    keys = [name_key(name) for name in header]
    names = [tidy(name) for name in header if tidy(name)]
    positions = {}
    problems = Problems()
    for name in wanted or names:
        if name_key(name) not in keys:
            problems.append(Problem(str(unknown("column", name, names))))
        elif wanted and keys.count(name_key(name)) > 1:
            problems.append(Problem(f"two columns are called {name!r}; rename one"))
        else:
            positions[name] = keys.index(name_key(name))
    problems.refuse()
    return positions


def _currency_positions(header: Sequence[Any], first_rows: list[Sequence[Any]]) -> dict[str, int]:
    """The columns that are headed as currencies, or that start with nothing else."""
    positions = {}
    for position, name in enumerate(header):
        entries = [row[position] for row in first_rows if position < len(row) and not is_blank(row[position])]
        texts = [entry.replace(" ", "").lower() for entry in entries if isinstance(entry, str)]
        are_currencies = [text in CODE_OF_NAME or bool(CURRENCY.fullmatch(text)) for text in texts]
        if says_currency(tidy(name)) or sum(are_currencies) > 0.8 * len(entries):
            positions[tidy(name) or f"number {position + 1}"] = position
    return positions


def _digest(entries: Sequence[Any]) -> int:
    try:
        text = "\x1f".join(entries)
    except TypeError:  # A workbook's row holds numbers and dates too.
        text = "\x1f".join(map(str, entries))
    return hash(text.replace(" ", "").casefold())


def collect(
    header: Sequence[Any],
    rows: Iterable[tuple[int, Sequence[Any]]],
    wanted: Sequence[str],
    unit: str,
    filled: list[int] | None = None,
) -> Columns:
    """With nothing `wanted`, every named column is taken. Wholly empty rows are not rows.

    `filled` is each row's number of entries, where the caller has counted them.
    """
    positions = _positions(header, wanted)
    rows = iter(rows)
    first_rows = list(islice(rows, HEADER_SEARCH))
    currency_positions = _currency_positions(header, [row for _, row in first_rows])
    table = Columns({name: [] for name in positions}, filled=filled or [], unit=unit)
    table.headings = [tidy(name) for name in header]
    table.currencies = {name: [] for name in currency_positions}
    # The loop below runs for every row, so each column's `append` is looked up once.
    targets = [(table.values[name].append, position) for name, position in positions.items()]
    targets += [(table.currencies[name].append, position) for name, position in currency_positions.items()]
    # By heading, so that files with their columns in another order agree.
    unwanted = sorted(set(range(len(header))) - set(positions.values()), key=lambda i: name_key(header[i]))
    for position in unwanted:
        heading = table.headings[position]
        if heading not in table.unused and (says_event(heading) or says_status(heading) or says_valuation(heading)):
            targets.append((table.unused.setdefault(heading, []).append, position))
    for number, row in chain(first_rows, rows):
        for label in row:
            if not is_blank(label):
                break
        else:
            continue  # The row is empty.
        table.numbers.append(number)
        table.labels.append(label)
        width = len(row)
        if filled is None:
            table.filled.append(width - row.count(""))
        for append, position in targets:
            append(row[position] if position < width else None)
        if unwanted:
            table.digests.append(_digest([row[position] if position < width else "" for position in unwanted]))
    if not table.numbers:
        raise InputError("there are no rows below the header; check the file")
    return table


def _most_usual(counts: Counter[str]) -> str:
    """A tie goes by the alphabet, so that the order of the rows does not matter."""
    return max(sorted(counts), key=lambda spelling: counts[spelling])


@dataclass(frozen=True)
class Categories:
    """Each row's code, and each code's most usual spelling."""

    codes: Ints
    names: list[str]

    @classmethod
    def of(cls, values: Sequence[object]) -> "Categories":
        texts = [value if type(value) is str else tidy(value) for value in values]
        counts = Counter(texts)
        spellings: dict[str, Counter[str]] = {}
        for text, count in counts.items():
            spellings.setdefault(name_key(text), Counter())[tidy(text)] += count
        code_of_key = {key: code for code, key in enumerate(sorted(spellings))}
        code_of_text = {text: code_of_key[name_key(text)] for text in counts}
        codes = np.array([code_of_text[text] for text in texts])
        return cls(codes, [_most_usual(spellings[key]) for key in code_of_key])
