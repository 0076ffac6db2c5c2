"""Rows that repeat earlier rows, and files that overlap. The method is our own.

A row repeats another if they agree in every column. Extracts of one ledger may differ in their formats and in columns
that the job does not use, so between files that overlap it is enough to agree in date, cell, event and amount.

Honest rows agree too, where amounts are round. Call the rows that agree in all but their amounts a group. If a share f
of the rows outside a group have some amount, then n rows inside it include that amount with chance 1 - (1 - f)^n.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, pdtrc

from ghdask.errors import Problem
from ghdask.names import tidy
from ghdask.notes import Note, amount_text, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.columns import Categories
from ghdask.records.headings import says_event
from ghdask.records.rows import Rows, listed

# Files overlap if chance gives so many shared rows this seldom, even when taken at this multiple of itself.
_BEYOND_COINCIDENCE, _MARGIN = 1e-4, 2
# A row that would be in the other file by chance more often than this tells nothing of an overlap.
_MOST_CHANCE = 0.3
# So many equal rows in one file are no longer put down to chance.
_UNLIKELY = 0.01
# A file with so many amounts, all whole, was rounded.
_FEWEST_WHOLE = 10
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def _hashed(columns: Sequence[np.ndarray], size: int) -> np.ndarray:
    """64 bits for each row of columns of 64-bit entries. That is far quicker than sorting by each column."""
    hashes = np.zeros(size, np.uint64)
    for column in columns:
        hashes = (hashes ^ column.view(np.uint64)) * _ODD_MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
        hashes *= _ODD_MULTIPLIER
    return hashes


def _numbered(hashes: np.ndarray) -> Ints:
    return np.unique(hashes, return_inverse=True)[1]


def _earliest_like(hashes: np.ndarray) -> Ints:
    """For each place, the first that has its hash."""
    _, first, number = np.unique(hashes, return_index=True, return_inverse=True)
    return first[number]


def _occurrences(hashes: np.ndarray) -> Ints:
    """For each place, how many before it have its hash."""
    order = np.argsort(hashes, kind="stable")
    occurrences = np.empty(hashes.size, np.int64)
    occurrences[order] = np.arange(hashes.size) - np.searchsorted(hashes[order], hashes[order])
    return occurrences


def _pairs(hashes: np.ndarray) -> float:
    sizes = np.unique(hashes, return_counts=True)[1].astype(float)
    return float(np.sum(sizes * (sizes - 1) / 2))


def _coarsest(x: Floats, file: Ints) -> Floats:
    """As exact as the least exact extract may be: in single precision, or in whole units if one file has no others."""
    x = np.nan_to_num(x, nan=np.inf)
    has_no_cents = np.bincount(file, x != np.floor(x)) == 0
    if np.any(has_no_cents & (np.bincount(file) >= _FEWEST_WHOLE)):
        x = np.floor(x + 0.5)
    with np.errstate(over="ignore"):
        return x.astype(np.float32).astype(float)


def _identifier_of_each_row(rows: Rows, places: Ints) -> str | None:
    """A column that the job does not use, in which no two of these rows agree."""
    for column, entries in rows.table.unused.items():
        if says_event(column) and len({tidy(entries[row]) for row in places.tolist()}) == places.size:
            return column
    return None


def _overlaps(group: Ints, amount: Ints, key: Ints, is_later: np.ndarray) -> bool:
    """Whether more of the later rows stand among the earlier ones than chance explains. A key is group and amount."""

    def count(numbers: Ints, among: np.ndarray | slice = slice(None)) -> Ints:
        """For each row, how many of these rows have its number."""
        return np.bincount(numbers[among], minlength=numbers.max() + 1)[numbers]

    share_outside = (count(amount) - count(key)) / np.maximum(key.size - count(group), 1)
    earlier_in_group = count(group, ~is_later)
    chances = 1 - (1 - share_outside) ** earlier_in_group
    is_telling = chances < _MOST_CHANCE
    tried = is_later & is_telling & (earlier_in_group > 0)
    shared = int(np.sum(count(key, ~is_later)[tried] > 0))
    if not shared:
        return False
    # One storm may leave several equal rows on one day. How often it does shows within each file.
    has_twin = np.where(is_later, count(key, is_later), count(key, ~is_later)) > 1
    within_files = (np.sum(has_twin & is_telling) + 1) / (np.sum(is_telling) + 1)
    chance = _MARGIN * max(float(chances[tried].mean()), within_files)
    return bool(chance < 1 and bdtrc(shared - 1, tried.sum(), chance) < _BEYOND_COINCIDENCE)


@dataclass(frozen=True)
class _Keys:
    """Hashes of the rows that are compared."""

    places: Ints
    amounts: np.ndarray
    # Of date, cell and event, as they were read.
    terms: np.ndarray
    # Of those and the columns that the job does not use.
    others: np.ndarray

    @classmethod
    def of(cls, rows: Rows, events: Ints | None, compared: np.ndarray) -> "_Keys":
        places = np.flatnonzero(compared)
        amounts = [np.nan_to_num(x[places], nan=np.inf) for x in rows.amounts.values()]
        terms = [categories.codes[places] for categories in rows.cell_columns]
        if rows.dates:
            terms.append(rows.dates.days[places])
        if events is not None:
            terms.append(events[places])
        digests = [np.array(rows.table.digests, np.int64)[places]] if rows.table.digests else []
        return cls(places, *(_hashed(columns, places.size) for columns in (amounts, terms, terms + digests)))


class Repeats:
    """Making one drops the repeats, or refuses files that overlap, as the key `duplicates` asks."""

    def __init__(self, rows: Rows, events: Ints | None) -> None:
        self._rows = rows
        # For each row, the earlier one that it repeats, or itself.
        self._original = np.arange(rows.size)
        self._amounts = list(rows.amounts.values())
        self._keys = _Keys.of(rows, events, rows.in_use & (rows.data.duplicates != "keep"))
        self._find_equal_rows()
        self._is_by_chance = self._chance_explains_them()
        self._find_overlaps()
        if rows.data.duplicates == "drop":
            rows.drop_events("a repeat of an earlier row", self._is_repeat)

    @property
    def _is_repeat(self) -> np.ndarray:
        return self._original != np.arange(self._rows.size)

    def _find_equal_rows(self) -> None:
        rows, keys = self._rows, self._keys
        hashes = _hashed([keys.amounts, keys.others], keys.places.size)
        number = _numbered(hashes)
        has_twin = np.bincount(number)[number] > 1
        twins = keys.places[has_twin]
        # They must agree as written too, as in the time of day, and in any recovery or limit.
        written = []
        for column, entries in rows.table.values.items():
            if column not in rows.amounts and column not in listed(rows.data.event):
                written.append(Categories.of([entries[row] for row in twins.tolist()]).codes.astype(np.int64))
        self._original[twins] = twins[_earliest_like(_hashed([hashes[has_twin], *written], twins.size))]

    def _chance_explains_them(self) -> bool | None:
        """None where the rows have nothing to tell them apart but their amounts."""
        keys = self._keys
        if not self._is_repeat.any():
            return False
        size = keys.places.size
        in_groups = _pairs(keys.others)
        across_groups = size * (size - 1) / 2 - in_groups
        if not across_groups:
            return None if self._rows.dates is None else False
        equal = _pairs(self._original[keys.places])
        tie_chance = (_pairs(keys.amounts) - _pairs(_hashed([keys.amounts, keys.others], size))) / across_groups
        # Rows that agree in all else, and never differ in their amounts, have an identifier among their columns.
        return equal < in_groups and bool(pdtrc(equal - 1, _MARGIN * tie_chance * in_groups) > _UNLIKELY)

    def _find_overlaps(self) -> None:
        rows, keys = self._rows, self._keys
        if len(rows.files.names) == 1 or not keys.places.size:
            return
        file = np.searchsorted([start for start, _, _ in rows.table.files], keys.places, side="right") - 1
        amounts = _hashed([_coarsest(x[keys.places], file) for x in self._amounts], file.size)
        hashes = _hashed([amounts, keys.terms], file.size)
        # Each row of an earlier file accounts for one later row only.
        earliest = _earliest_like(_hashed([hashes, _occurrences(_hashed([hashes, file], file.size))], file.size))
        is_shared = file[earliest] < file
        numbers = [_numbered(one) for one in (keys.terms, amounts, hashes)]
        for later in np.unique(file[is_shared]).tolist():
            so_far = file <= later
            group, amount, key = (one[so_far] for one in numbers)
            if not _overlaps(group, amount, key, file[so_far] == later):
                continue
            shared = is_shared & (file == later)
            if column := _identifier_of_each_row(rows, keys.places[so_far]):
                text = (
                    f"{shared.sum():,} rows of {rows.files.names[later]} have the date, cell and amount of one in an "
                    f"earlier file. They count, as {column!r} tells them apart; check that they were not renumbered"
                )
                rows.notes.append(warning("files-alike", text))
                continue
            self._is_by_chance = False
            repeats, originals = keys.places[shared], keys.places[earliest[shared]]
            self._original[repeats] = originals
            if rows.data.duplicates is None:
                rows.problems.append(self._overlap_problem(rows.files.names[later], repeats))

    def _example(self, row: int) -> str:
        return f"{self._rows.table.place(row)} repeats {self._rows.table.place(self._original[row])}"

    def _overlap_problem(self, name: str, repeats: Ints) -> Problem:
        return Problem(
            f"the files overlap: {repeats.size:,} rows of {name} are in an earlier file too, as "
            f'{self._example(repeats[0])}, so their losses would count twice. Set duplicates = "drop" to count them '
            'once, or "keep" if they are separate losses'
        )

    def notes(self) -> list[Note]:
        """Once the rows that count are known."""
        rows = self._rows
        if rows.data.duplicates == "drop":
            if self._is_by_chance is False:
                return []
            text = (
                f"the {self._is_repeat.sum():,} repeated rows that were dropped may be separate losses of one round "
                "amount, which lowers capital; remove `duplicates`, or add a column that identifies each row"
            )
            return [warning("repeats-dropped-in-doubt", text)]
        counted = rows.in_use | rows.merged
        repeats = np.flatnonzero(self._is_repeat & counted)
        if not repeats.size or self._is_by_chance is None:
            return []
        fact = f"{repeats.size:,} of the rows equal an earlier one in every column, as {self._example(repeats[0])}"
        if self._is_by_chance:
            text = f'{fact}. Chance explains that among such round amounts; duplicates = "keep" says that they stand'
            return [warning("rows-alike", text)]
        sizes = np.nansum(np.abs(self._amounts), axis=0)
        money = float(sizes[repeats].sum())
        text = f'{fact}, so {amount_text(money)} may count twice; set duplicates = "drop", or "keep" if all are losses'
        return [warning("repeated-rows", text, effect=money / max(float(sizes[counted].sum()) - money, money, 1e-300))]
