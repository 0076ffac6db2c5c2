"""The fate of each row of a loss table: used, left out for a reason, or bad.

Every step that removes a row or changes an amount is recorded, to reconcile the file with the losses that are fitted.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from ghdask.errors import InputError, Problem, Problems, about, unknown
from ghdask.job.schema import Data, LossFile
from ghdask.names import name_key, tidy
from ghdask.notes import Note, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.amounts import parse_amounts, rough_size
from ghdask.records.columns import NO_STORED_VALUE, Categories, Columns, is_blank, is_error_value, says_no_amount
from ghdask.records.dates import Dates, parse_dates
from ghdask.records.sources import Files
from ghdask.records.totals import find_totals

IN_THE_FILE, FITTED = "in the file", "fitted"


@dataclass(frozen=True)
class Movement:
    """What one step did to one cell in one year. Rows that left are negative, as is their money."""

    step: str
    cell: str
    year: str
    rows: int
    amount: float


@dataclass(frozen=True)
class _Change:
    step: str
    column: str
    places: Ints
    # What the step adds to the count of rows, for each of them: 1, 0 or -1.
    count: int
    before: Floats
    after: Floats


@dataclass
class Reconciliation:
    _changes: list[_Change] = field(default_factory=list)

    def add(self, step: str, column: str, rows: np.ndarray, before: Floats, after: Floats, count: int = 0) -> None:
        """`before` and `after` hold every row's amount; an unreadable one counts as no money."""
        places = np.flatnonzero(rows)
        if places.size:
            amounts = (np.nan_to_num(before[places]), np.nan_to_num(after[places]))
            self._changes.append(_Change(step, column, places, count, *amounts))

    def _decimals(self) -> int:
        """Money is counted in whole units so small that the largest sum has 14 digits, so that sums are exact."""
        by_step: dict[str, float] = {}
        for change in self._changes:
            by_step[change.step] = by_step.get(change.step, 0.0) + float(np.abs(change.after).sum())
        if not all(map(math.isfinite, by_step.values())):
            raise InputError("the amounts are too large to add up; check the file, or give them in larger units")
        return min(13 - math.floor(math.log10(max(*by_step.values(), 1e-6))), 20)

    def movements(
        self, cell_of_row: dict[str, Ints], cells: Sequence[str], year_of_row: Ints, years: Sequence[str]
    ) -> list[Movement]:
        """`cell_of_row` is by amount column. For each cell and year, the other steps add up to FITTED."""
        scale = 10.0 ** self._decimals()
        size = len(cells) * len(years)
        sums: dict[str, Floats] = {}
        for change in self._changes:
            group = cell_of_row[change.column][change.places] * len(years) + year_of_row[change.places]
            units = np.rint(change.after * scale) - np.rint(change.before * scale)
            rows, money = sums.setdefault(change.step, np.zeros((2, size)))
            rows += change.count * np.bincount(group, minlength=size)
            money += np.bincount(group, units, size)
        movements = []
        for step, (rows, money) in sums.items():
            for place in np.flatnonzero((rows != 0) | (money != 0)).tolist():
                cell, year = divmod(place, len(years))
                movements.append(
                    Movement(step, cells[cell], years[year], int(rows[place]), float(money[place] / scale))
                )
        return movements


_MOST_SUGGESTED = 30
_MOST_COMPARED = 1000


def _wanted(values: Any) -> list[str]:
    values = values if isinstance(values, list | tuple) else [values]
    if not values or any(isinstance(value, Mapping | list) for value in values):
        raise InputError('give a value or a list of values, such as ["closed", "open"]')
    return [tidy(value) for value in values]


def _near_misses(present: list[str], wanted: list[str]) -> list[str]:
    """Such as "closed." or "clsoed" beside "closed"."""
    keys = [name_key(value) for value in wanted]
    others = [name for name in present[:_MOST_COMPARED] if name_key(name) not in keys]
    return [name for name in others if get_close_matches(name_key(normalize("NFKC", name)), keys, cutoff=0.82)][:5]


def _matching(key: str, table: Columns, column: str, values: Any, notes: list[Note]) -> np.ndarray:
    """A slip in a value would keep or drop the wrong rows, so each value should meet some row."""
    categories = Categories.of(table.values[column])
    present = [name_key(name) for name in categories.names]
    with about(f"{key}.{column}"):
        wanted = _wanted(values)
        absent = [value for value in wanted if name_key(value) not in present]
        if len(absent) == len(wanted):
            with about("no row matches"):
                raise unknown("value", absent[0], categories.names[:_MOST_SUGGESTED])
    if absent:
        text = f"{key}.{column}: no row has {' or '.join(map(repr, absent))}; check the spelling"
        notes.append(warning("filter-unmatched", text))
    if near := _near_misses(categories.names, wanted):
        text = f"{key}.{column}: {', '.join(map(repr, near))} did not match, though near a listed value; list any slips"
        notes.append(warning("filter-unmatched", text))
    return np.isin(present, [name_key(value) for value in wanted])[categories.codes]


def _unwanted_rows(source: LossFile, table: Columns, notes: list[Note], problems: Problems) -> dict[str, np.ndarray]:
    """By reason. A row must meet every column of `where`, and no column of `exclude`."""
    unwanted = {}
    for column, values in (source.where or {}).items():
        with problems.gathering():
            unwanted[f"not chosen by where.{column}"] = ~_matching("where", table, column, values, notes)
    for column, values in (source.exclude or {}).items():
        with problems.gathering():
            unwanted[f"excluded by exclude.{column}"] = _matching("exclude", table, column, values, notes)
    return unwanted


CELL_JOIN = " / "
NO_AMOUNT = "a blank or unreadable amount"
_BAD_ROWS_SHOWN = 5
_MOST_CELLS = 10_000


@dataclass(frozen=True)
class Cells:
    # The first `count` are the record's cells. A cell whose losses were all left out is still one.
    names: list[str]
    count: int
    # By amount column and row, the place of its cell among the names.
    codes: dict[str, Ints]


def listed(names: str | list[str] | None) -> list[str]:
    if names is None:
        return []
    return [names] if isinstance(names, str) else names


class _Fault(NamedTuple):
    reason: str
    # With its row's place.
    text: str


class Rows:
    """A table's parsed columns, and the fate of each amount.

    An amount is kept until it is dropped for a reason, which is counted. A row that should not be in the
    file as it stands is also bad, and stops the run unless the job sets skip_bad_rows.
    """

    def __init__(self, data: Data, files: Files, amount_columns: list[str]) -> None:
        self.data = data
        self.files = files
        self.table = files.joined()
        self.size = len(self.table.numbers)
        self._signs: dict[str, dict[str, str]] = {column: {} for column in amount_columns}
        self.amounts = {
            column: np.concatenate(files.each(partial(self.parse, column=column))) for column in amount_columns
        }
        self.dates = self._read_dates()
        self.cell_columns = [Categories.of(self.table.values[column]) for column in listed(data.cell)]

        self.kept = {column: np.ones(self.size, bool) for column in amount_columns}
        # Events that count in the frequency, though their amounts are not known.
        self.unknown = {column: np.zeros(self.size, bool) for column in amount_columns}
        # Rows that were added to another row of their event.
        self.merged = np.zeros(self.size, bool)
        self.left_out: Counter[str] = Counter()
        # How many amounts were left out although the job did not ask for that, and although they may be losses.
        self.lost_amounts = 0
        # What is wrong with each bad row.
        self.bad: dict[int, _Fault] = {}
        # Those that skip_bad_rows cannot pass.
        self.problems = Problems()
        self.notes: list[Note] = []
        self.reconciliation = Reconciliation()
        self.count_kept(IN_THE_FILE)

        for reason, unwanted in _unwanted_rows(data, self.table, self.notes, self.problems).items():
            self.drop(reason, unwanted)
        self.is_filtered = ~self.in_use
        if self.is_filtered.all():
            self.problems.append(Problem("no row meets all of `where` and `exclude` together; check them"))
        if self.problems:  # Without the filters, it is not known which rows matter.
            self.refuse()
        self.is_total = np.zeros(self.size, bool)
        self._reject_totals()
        if self.dates:
            self.reject("a blank or unreadable date", np.isnat(self.dates.days), data.date)
        for column, categories in zip(listed(data.cell), self.cell_columns, strict=True):
            is_unnamed = np.array([not name or is_error_value(name) for name in categories.names])
            self.reject("a blank cell name", is_unnamed[categories.codes], column)
        # Rows that are events, whatever their amounts.
        self.events = self.kept[amount_columns[0]].copy()

    def parse(self, table: Columns, column: str) -> Floats:
        """Any other column of money must be in the currency of the amounts."""
        signs = self._signs.get(column, next(iter(self._signs.values())))
        return parse_amounts(table, column, self.data.decimal, signs, has_rates=self.data.rates is not None)

    def _read_dates(self) -> Dates | None:
        if not self.data.date:
            return None
        by_file = self.files.each(partial(parse_dates, column=self.data.date, date_format=self.data.date_format))
        # A file that gives only the year leaves the whole record without months.
        only_years = any(dates.format == "year" for dates in by_file)
        return Dates(np.concatenate([dates.days for dates in by_file]), "year" if only_years else by_file[0].format)

    def _reject_totals(self) -> None:
        lacks_date = np.isnat(self.dates.days) if self.dates else np.zeros(self.size, bool)
        in_use = self.in_use
        evidence: dict[int, str] = {}
        start = 0
        for table in self.files.tables:
            own = slice(start, start + len(table.numbers))
            codes = [categories.codes[own] for categories in self.cell_columns]
            cells = dict(zip(listed(self.data.cell), codes, strict=True))
            amounts = [x[own] for x in self.amounts.values()]
            totals = find_totals(table, amounts, cells, lacks_date[own], in_use[own], listed(self.data.event))
            table.notes += totals.notes
            evidence |= {start + row: text for row, text in totals.evidence.items()}
            start = own.stop
        self.is_total[list(evidence)] = True
        for row in np.flatnonzero(self.drop("a totals row", self.is_total)).tolist():
            self.lost_amounts += 1
            self.bad[row] = _Fault("a totals row", f"{self.table.place(row)} has a totals row: {evidence[row]}")

    @property
    def in_use(self) -> np.ndarray:
        """The rows with an amount that is still kept."""
        return np.any(list(self.kept.values()), axis=0)

    def count_kept(self, step: str) -> None:
        for column, x in self.amounts.items():
            self.reconciliation.add(step, column, self.kept[column], np.zeros(self.size), x, count=1)

    def restate(self, step: str, column: str, amounts: Floats) -> None:
        """Give the kept rows of a column new amounts."""
        old = self.amounts[column]
        changed = self.kept[column] & (np.nan_to_num(old) != np.nan_to_num(amounts))
        self.reconciliation.add(step, column, changed, old, amounts)
        self.amounts[column] = np.where(self.kept[column], amounts, old)

    def remove(self, step: str, column: str, rows: np.ndarray) -> np.ndarray:
        """Stop keeping the marked rows of a column. Returns those that were still kept."""
        removed = self.kept[column] & rows
        self.reconciliation.add(step, column, removed, self.amounts[column], np.zeros(self.size), count=-1)
        self.kept[column] &= ~removed
        return removed

    def drop(self, reason: str, rows: np.ndarray, only: str | None = None) -> np.ndarray:
        """Leave the marked rows out of one amount column, or of all. Returns those that were still kept."""
        dropped = np.zeros(self.size, bool)
        for column in self.kept if only is None else [only]:
            newly_dropped = self.remove(reason, column, rows)
            if newly_dropped.any():
                heading = f"{reason} ({column})" if len(self.kept) > 1 else reason
                self.left_out[heading] += int(newly_dropped.sum())
                dropped |= newly_dropped
        return dropped

    def drop_events(self, reason: str, rows: np.ndarray) -> None:
        """Leave out rows that another row stands for, so that they set neither the span nor a cell."""
        self.events &= ~self.drop(reason, rows)

    def reject(self, reason: str, rows: np.ndarray, column: str | None = None) -> None:
        """Drop bad rows. A fault in an amount column spoils that amount alone; any other spoils the row."""
        dropped = self.drop(reason, rows, only=column if column in self.kept else None)
        self.lost_amounts += int(dropped.sum())
        for row in np.flatnonzero(dropped).tolist():
            fault = f"{self.table.place(row)} has {reason}"
            if column:
                fault += f" in {column!r}"
                entry = self.table.values[column][row]
                if not is_blank(entry):
                    fault += f": {tidy(entry)[:40]!r}"
            self.bad.setdefault(row, _Fault(reason, fault))

    def with_an_amount(self) -> np.ndarray:
        """The rows that may set the span: one that is about to be skipped may not."""
        readable = self.events & np.any([~np.isnan(x) for x in self.amounts.values()], axis=0)
        return readable if readable.any() and not self.data.unknown_amounts else self.events

    def event_amounts(self) -> Floats:
        """Each row's kept amounts together."""
        return np.sum([np.where(self.kept[column], x, 0) for column, x in self.amounts.items()], axis=0)

    def size_of_skipped(self) -> str:
        """What can be known of the money in the bad rows, or "" if they are only totals."""
        rows = [row for row in sorted(self.bad) if not self.is_total[row]]
        read = []
        rough = []
        unknown = 0
        for column, x in self.amounts.items():
            for row in rows:
                if x[row] > 0 and not self.kept[column][row] and (len(self.amounts) == 1 or not self.events[row]):
                    read.append(x[row])
                elif np.isnan(x[row]):
                    size = rough_size(self.table.values[column][row])
                    if size >= 0:
                        rough.append(size)
                    else:
                        unknown += 1
        parts = []
        if read:
            parts.append(f"{len(read):,} add up to {sum(read):,.10g}")
        if rough:
            parts.append(f"{len(rough):,} unreadable ones seem to add up to {sum(rough):,.10g}")
        if unknown:
            parts.append(f"{unknown:,} are of unknown size")
        if not parts:
            return ""
        return (
            f"Of the skipped amounts, {', and '.join(parts)}; those used add up to {self.event_amounts().sum():,.10g}"
        )

    def _unreadable_column(self) -> str:
        """The remedy where a whole column is at fault, so that skipping rows would be none."""
        if any(NO_STORED_VALUE in fault.text for fault in self.bad.values()):
            return "Open the workbook in a spreadsheet program and save it, so that its formulas are calculated"
        if self.dates and self.data.date:
            entries = self.table.values[self.data.date]
            undated = np.flatnonzero(np.isnat(self.dates.days)).tolist()
            if sum(not is_blank(entries[row]) for row in undated) > self.size / 2:
                return 'Set date_format to say how the dates are written, such as "%b-%y", "year" or "days since 1970"'
        if all(np.isnan(x).all() for x in self.amounts.values()):
            return "No amount can be read; check `amount` and `decimal`"
        return ""

    def _bad_rows_text(self) -> str:
        """The first few, and the first of each other kind."""
        in_order = sorted(self.bad)
        first_of_kind = {self.bad[row].reason: row for row in reversed(in_order)}
        shown = [self.bad[row].text for row in sorted({*in_order[:_BAD_ROWS_SHOWN], *first_of_kind.values()})]
        if len(self.bad) > len(shown):
            shown.append(f"and {len(self.bad) - len(shown):,} more")
        return "; ".join(shown)

    def _bad_rows_problem(self) -> Problem:
        if remedy := self._unreadable_column():
            return Problem(f"{self._bad_rows_text()}. {remedy}")
        text = f"{self._bad_rows_text()}. Correct them, or set skip_bad_rows = true to count them and go on"
        if not self.data.unknown_amounts and any(fault.reason == NO_AMOUNT for fault in self.bad.values()):
            text += '; unknown_amounts = "count" keeps an event with no amount in the frequency'
            lacking = [row for row, fault in self.bad.items() if fault.reason == NO_AMOUNT]
            # With several amount columns, a blank more likely says that the event missed that cell.
            (column, *others) = self.amounts
            if not others and any(says_no_amount(self.table.values[column][row]) for row in lacking):
                return Problem(text, {"unknown_amounts": "count"})
        return Problem(text, {"skip_bad_rows": True})

    def refuse(self) -> None:
        """If anything is wrong so far, with all of it."""
        problems = Problems([*self.files.problems(), *self.problems])
        if self.bad and not (self.data.skip_bad_rows and self.events.any()):
            problems.append(self._bad_rows_problem())
        problems.refuse()

    def count_shared(self) -> int:
        """The rows with a loss in more than one amount column."""
        losses_in_row = np.sum(list(self.kept.values()), axis=0)
        return int(np.sum(losses_in_row > 1))

    def _cell_name(self, row: int, amount_column: str) -> str:
        words = [categories.names[categories.codes[row]] for categories in self.cell_columns]
        if not isinstance(self.data.amount, str):
            # With a list of amount columns, each is a cell of its own.
            words.append(tidy(amount_column))
        return CELL_JOIN.join(words) or "all"

    def cell_of_row(self, renamed: Callable[[list[str]], list[str]]) -> Cells:
        """`renamed` gives the final names of the events' cells, which merged cells share."""
        # One number for each combination of the cell columns' categories.
        group_of_row = np.zeros(self.size, np.int64)
        for categories in self.cell_columns:
            group_of_row = group_of_row * len(categories.names) + categories.codes
        groups, first_rows, group_of_row = np.unique(group_of_row, return_index=True, return_inverse=True)
        has_events = np.bincount(group_of_row, self.events) > 0
        if has_events.sum() > _MOST_CELLS:
            raise InputError(f"`cell` has {has_events.sum():,} different values; name a column of categories")
        pairs = [(group, column) for group in range(groups.size) for column in self.kept]
        own_names = {pair: self._cell_name(first_rows[pair[0]], pair[1]) for pair in pairs}
        used = [pair for pair in pairs if has_events[pair[0]]]
        for name, count in Counter(own_names[pair] for pair in used).items():
            if count > 1:
                raise InputError(f"two different cells would both be called {name!r}; rename one")
        final = dict(zip(used, renamed([own_names[pair] for pair in used]), strict=True))
        # Rows that are no events keep their own names, for the reconciliation.
        numbers = {name: number for number, name in enumerate(dict.fromkeys([*final.values(), *own_names.values()]))}
        final_names = own_names | final
        codes = {}
        for column in self.kept:
            code_of_group = np.array([numbers[final_names[group, column]] for group in range(groups.size)])
            codes[column] = code_of_group[group_of_row]
        return Cells(list(numbers), len(set(final.values())), codes)
