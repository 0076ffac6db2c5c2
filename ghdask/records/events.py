"""The rows of each event, and their sums."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ghdask.errors import Problem
from ghdask.names import tidy
from ghdask.notes import warning
from ghdask.numerics import Floats, Ints
from ghdask.records.columns import NO_ENTRY, is_error_value
from ghdask.records.rows import Cells, Rows, listed

NO_EVENT = -1
_SPREADSHEET_DIGITS = 15
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d\d")


def without_residue(x: Floats, size: Floats) -> Floats:
    """Rounded to 13 digits of `size`, so that 0.1 + 0.2 - 0.3 is zero, and a sum that meets the threshold is kept."""
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = np.nan_to_num(12 - np.floor(np.log10(np.abs(size))), posinf=0, neginf=0)
    scale = 10.0 ** np.clip(digits, 0, 22)
    return np.rint(x * scale) / scale


def numbered_labels(entries: list[object]) -> tuple[list[str], Ints]:
    """The different identifiers, and each row's place among them."""
    numbers: dict[str, int] = {}
    # Most labels need no tidying, and a million calls are slow.
    labels = (entry if type(entry) is str and entry.isalnum() else tidy(entry) for entry in entries)
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    return list(numbers), codes


def _check_digits(rows: Rows, column: str, labels: list[str], codes: Ints) -> None:
    """A float holds about 16 digits and a spreadsheet keeps 15. Identifiers that were rounded so join unlike events."""
    long = [label for label in labels if len(label) > _SPREADSHEET_DIGITS and label.isdecimal()]
    are_floats = bool(long) and any(type(entry) is float and abs(entry) >= 2**53 for entry in rows.table.values[column])
    end_in_zeros = len(long) > 2 and not any(label[_SPREADSHEET_DIGITS:].strip("0") for label in long)
    scientific = [label for label in labels if "+" in label and _SCIENTIFIC.fullmatch(label)]
    doubtful = {*scientific, *(long if are_floats or end_in_zeros else ())}
    if not doubtful:
        return
    repeats = np.bincount(codes[rows.in_use], minlength=len(labels)) > 1
    suspects = (repeats & [label in doubtful for label in labels])[codes] & rows.in_use
    if not suspects.any():
        return
    row = int(suspects.argmax())
    example = f"as has {labels[codes[row]]} on {rows.table.place(row)}"
    remedy = "so that different events are joined; export that column again as text"
    if are_floats or scientific:
        rows.problems.append(Problem(f"the identifiers in {column!r} have lost digits as numbers, {example}, {remedy}"))
    else:
        text = f"the identifiers in {column!r} end in zeros, {example}. A spreadsheet may have rounded them, {remedy}"
        rows.notes.append(warning("identifiers-rounded", text))


def event_labels(rows: Rows) -> Ints:
    """A number for each row's identifier. It is NO_EVENT where one of its columns is blank, or says "n/a"."""
    event = np.zeros(rows.size, np.int64)
    alone = np.zeros(rows.size, bool)
    for column in listed(rows.data.event):
        labels, codes = numbered_labels(rows.table.values[column])
        _check_digits(rows, column, labels, codes)
        is_error = np.array([not label.isalnum() and is_error_value(label) for label in labels])
        rows.reject("an error value", is_error[codes], column)
        alone |= (is_error | [label.casefold() in NO_ENTRY for label in labels])[codes]
        _, event = np.unique(event * len(labels) + codes, return_inverse=True)
    return np.where(alone, NO_EVENT, event)


def event_numbers(labels: Ints) -> Ints:
    """A row without an identifier is an event of its own."""
    return np.where(labels == NO_EVENT, labels.size + np.arange(labels.size), labels)


def take_first_dates(rows: Rows, event_of_row: Ints) -> None:
    """Every row takes its event's first date, so that an event lies wholly inside the span or outside it."""
    if rows.dates is None:
        return
    days = rows.dates.days.astype(np.int64)
    first_days = np.full(event_of_row.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_days, event_of_row[rows.events], days[rows.events])
    days = np.where(rows.events, first_days[event_of_row], days)
    rows.dates = replace(rows.dates, days=days.astype("datetime64[D]"))


@dataclass(frozen=True)
class EventRows:
    # Each row's event, numbered from 0.
    of_row: Ints
    # The same under other numbers, in which a row that was left out still belongs to its event.
    as_written: Ints

    @classmethod
    def of(cls, rows: Rows, cells: Cells, as_written: Ints) -> "EventRows":
        numbers = np.where(rows.events, as_written, -1 - np.arange(rows.size))
        _, first_rows, of_row = np.unique(numbers, return_index=True, return_inverse=True)
        for codes in cells.codes.values():
            strays = np.flatnonzero(codes != codes[first_rows[of_row]])
            if strays.size:
                stray = strays[0]
                first = first_rows[of_row[stray]]
                names = [cells.names[codes[first]], cells.names[codes[stray]]]
                rows.problems.append(_spans_cells(rows, first, stray, names))
        take_first_dates(rows, of_row)
        return cls(of_row, as_written)

    def reject_incomplete(self, rows: Rows) -> None:
        """An event without one of its rows would pass for a whole one, with the wrong amount."""
        skipped = np.zeros(rows.size, bool)
        skipped[list(rows.bad)] = True
        skipped &= ~rows.in_use & ~rows.is_total
        rows.reject("another bad row in its event", np.isin(self.as_written, self.as_written[skipped]))

    def leaders(self, kept: np.ndarray) -> np.ndarray:
        """Marks the one kept row that stands for each event."""
        places = np.flatnonzero(kept)
        _, first = np.unique(self.of_row[places], return_index=True)
        marks = np.zeros(kept.size, bool)
        marks[places[first]] = True
        return marks

    def sums(self, x: Floats, kept: np.ndarray) -> Floats:
        """By row, its event's sum; NaN where no kept row has an amount."""
        places = np.flatnonzero(kept & ~np.isnan(x))
        places = places[np.argsort(x[places], kind="stable")]  # So that the order of the rows changes no bit.
        event = self.of_row[places]
        counts = np.bincount(event, minlength=x.size)
        sums = np.bincount(event, x[places], x.size).astype(float)
        sizes = np.bincount(event, np.abs(x[places]), x.size).astype(float)
        sums = np.where(counts > 1, without_residue(sums, sizes), sums)
        return np.where(counts > 0, sums, np.nan)[self.of_row]

    def highest(self, x: Floats, kept: np.ndarray) -> Floats:
        """By row, the highest entry of its event; NaN where there is none."""
        highest = np.full(x.size, np.nan)
        np.fmax.at(highest, self.of_row[kept], x[kept])
        return highest[self.of_row]


def _spans_cells(rows: Rows, first: int, other: int, names: list[str]) -> Problem:
    columns = listed(rows.data.event)
    label = " / ".join(tidy(rows.table.values[column][first]) for column in columns)
    apart = ", ".join(f'"{column}"' for column in columns + listed(rows.data.cell))
    return Problem(
        f"event {label!r} is in two cells: {names[0]!r} on {rows.table.place(first)} and {names[1]!r} on "
        f"{rows.table.place(other)}. Give it one cell, pool the two, or make each cell's part a loss of its own with "
        f"event = [{apart}]"
    )
