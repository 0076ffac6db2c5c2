"""From a ledger's rows to net losses: one currency, one row an event, less recoveries."""

from dataclasses import replace
from functools import partial

import numpy as np

from ghdask.errors import InputError, Problem
from ghdask.job.schema import Data
from ghdask.names import name_key
from ghdask.notes import info, warning
from ghdask.numerics import Floats
from ghdask.records.columns import Categories, Columns, is_blank, says_no_amount
from ghdask.records.currencies import currency_code, sign_problems
from ghdask.records.events import EventRows, without_residue
from ghdask.records.rows import NO_AMOUNT, Rows, listed

# An amount this near its limit is at it, whatever rounding a conversion brought.
_AT_THE_LIMIT = 1e-7
_MANY_UNKNOWN = 0.25


def money_columns(data: Data) -> dict[str, str]:
    """By key, the columns that hold money beside the amount."""
    keys = {key: getattr(data, key) for key in ("recoveries", "insurance", "threshold_column", "limit")}
    return {key: column for key, column in keys.items() if isinstance(column, str)}


def check_keys(data: Data) -> None:
    if data.event_rows == "latest" and not data.event:
        raise InputError('event_rows = "latest" needs event, the column that identifies each row\'s event')
    if data.currency and data.rates is None:
        raise InputError("currency needs rates: a table such as { EUR = 1, USD = 0.92 }, or the name of a column")
    if isinstance(data.rates, dict) and not data.currency:
        raise InputError("a table of rates needs currency, the column that gives each row's currency")
    for key in ("recoveries", "insurance", "threshold_column", "limit"):
        if getattr(data, key) is not None and len(listed(data.amount)) > 1:
            raise InputError(f"{key} cannot be shared among several amount columns; give each loss a row of its own")
    if data.threshold_column and data.threshold == "unknown":
        raise InputError('threshold_column gives the thresholds, so remove threshold = "unknown"')


def _is_nil(entry: object) -> bool:
    """Accountants write a dash for nothing."""
    return is_blank(entry) or (isinstance(entry, str) and entry.strip() == "-")


def _numbers_in(table: Columns, column: str, rows: Rows) -> tuple[Floats, np.ndarray]:
    """The numbers, and which entries are blank. Such columns repeat themselves, so each entry is read once."""
    first_rows: dict[object, int] = {}
    first_of_row = np.array([first_rows.setdefault(entry, row) for row, entry in enumerate(table.values[column])])
    numbers = [table.numbers[row] for row in first_rows.values()]
    distinct = replace(table, values={column: list(first_rows)}, numbers=numbers)
    place = np.searchsorted(list(first_rows.values()), first_of_row)
    blank = np.array([_is_nil(entry) for entry in first_rows])
    return rows.parse(distinct, column)[place], blank[place]


class Ledger:
    """The steps change `rows` in place, which accounts for each."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.data = rows.data
        # By key and row; NaN where blank.
        self.money: dict[str, Floats] = {}
        self.censored = np.zeros(rows.size, bool)

    def _read(self, column: str) -> Floats:
        by_file = self.rows.files.each(partial(_numbers_in, column=column, rows=self.rows))
        numbers, blank = (np.concatenate(parts) for parts in zip(*by_file, strict=True))
        self.rows.reject("an unreadable number", np.isnan(numbers) & ~blank, column)
        return numbers

    def read_money(self) -> None:
        rows = self.rows
        self.money = {key: self._read(column) for key, column in money_columns(self.data).items()}
        for column in (*rows.amounts, *money_columns(self.data).values()):
            rows.problems += sign_problems(rows.table, column, rows.in_use, self.data.currency)
        # A row may book a recovery alone.
        books_a_recovery = np.zeros(rows.size, bool)
        for key in self.money.keys() & {"recoveries", "insurance"}:
            books_a_recovery |= ~np.isnan(self.money[key]) & bool(self.data.event)
        for column, x in rows.amounts.items():
            unreadable = np.isnan(x)
            excusable = books_a_recovery | bool(self.data.unknown_amounts)
            for row in np.flatnonzero(unreadable & excusable).tolist():
                entry = rows.table.values[column][row]
                unreadable[row] = not (says_no_amount(entry) if self.data.unknown_amounts else _is_nil(entry))
            rows.reject(NO_AMOUNT, unreadable, column)

    def _has_money(self) -> np.ndarray:
        return np.any([~np.isnan(x) for x in (*self.rows.amounts.values(), *self.money.values())], axis=0)

    def _rates_by_currency(self, column: str, table: dict[str, float]) -> Floats:
        rows = self.rows
        currencies = Categories.of(rows.table.values[column])
        known = {currency_code(name) or name_key(name): rate for name, rate in table.items()}
        rates = np.array([known.get(currency_code(name) or name_key(name), np.nan) for name in currencies.names])
        has_money = self._has_money()
        is_unnamed = np.array([not name for name in currencies.names])
        rows.reject("a blank currency", is_unnamed[currencies.codes] & has_money, column)
        lacks_rate = np.isnan(rates[currencies.codes]) & rows.in_use & has_money
        _, first_rows = np.unique(currencies.codes[lacks_rate], return_index=True)
        for row in np.sort(np.flatnonzero(lacks_rate)[first_rows]).tolist():
            text = f"{rows.table.place(row)} is in {currencies.names[currencies.codes[row]]!r}, which has no rate"
            rows.problems.append(Problem(f"{text}; add it to rates, which has {', '.join(table) or 'none'}"))
        return np.nan_to_num(rates, nan=1.0)[currencies.codes]

    def convert(self) -> None:
        rows, data = self.rows, self.data
        if data.rates is None:
            return
        if isinstance(data.rates, str):
            rates = self._read(data.rates)
            rows.reject("no positive rate", ~(rates > 0) & self._has_money(), data.rates)
        else:
            assert data.currency is not None
            rates = self._rates_by_currency(data.currency, data.rates)

        def converted(x: Floats) -> Floats:
            return np.where(rates == 1, x, without_residue(x * rates, x * rates))

        for column, x in rows.amounts.items():
            rows.restate("converted", column, converted(x))
        self.money = {key: converted(x) for key, x in self.money.items()}

    def merge(self, events: EventRows) -> None:
        rows = self.rows
        if self.data.skip_bad_rows:
            events.reject_incomplete(rows)
        in_use = rows.in_use
        for key, x in self.money.items():
            is_booking = key in ("recoveries", "insurance")
            self.money[key] = events.sums(x, in_use) if is_booking else events.highest(x, in_use)
        for column, x in rows.amounts.items():
            kept = rows.kept[column].copy()
            sums = events.sums(x, kept)
            self._warn_of_partly_known(column, kept & np.isnan(x) & ~np.isnan(sums))
            rows.merged |= rows.remove("merged into events", column, ~events.leaders(kept))
            rows.restate("merged into events", column, sums)
        rows.events &= rows.in_use | ~rows.merged

    def _warn_of_partly_known(self, column: str, without_amount: np.ndarray) -> None:
        table = self.rows.table
        pending = [row for row in np.flatnonzero(without_amount).tolist() if not _is_nil(table.values[column][row])]
        if pending:
            text = (
                f"{len(pending):,} rows have words for an amount in events whose other rows have one, the first on "
                f"{table.place(pending[0])}; those events were taken at their known part, which may be too low"
            )
            self.rows.notes.append(warning("partly-known", text))

    def set_aside_unknown(self) -> None:
        rows = self.rows
        for column, x in rows.amounts.items():
            if self.data.unknown_amounts:
                rows.unknown[column] = rows.remove("counted without an amount", column, np.isnan(x))
            else:
                rows.reject(NO_AMOUNT, np.isnan(x), column)
        if count := sum(int(marks.sum()) for marks in rows.unknown.values()):
            text = f"{count:,} events have no amount; they count in the frequency, as if they were like the others"
            share = count / (count + sum(int(kept.sum()) for kept in rows.kept.values()))
            if share < _MANY_UNKNOWN:
                rows.notes.append(info("unknown-amounts", text))
            else:
                doubt = f"They are {share:.0%} of all, so capital is too high if they were small; see skip_bad_rows"
                rows.notes.append(warning("unknown-amounts", f"{text}. {doubt}", effect=share))

    def _paid(self, key: str) -> Floats:
        return np.nan_to_num(self.money[key]) if key in self.money else np.zeros(self.rows.size)

    def find_censored(self) -> None:
        """Before recoveries. An amount above its limit is known in full, so it is not censored."""
        rows = self.rows
        if self.data.limit is None:
            return
        ((column, gross),) = rows.amounts.items()
        limits = self.money["limit"] if isinstance(self.data.limit, str) else np.full(rows.size, self.data.limit)
        if isinstance(self.data.limit, str):
            rows.reject("a limit that is not positive", limits <= 0, self.data.limit)
        self.censored = rows.kept[column] & (np.abs(gross - limits) <= _AT_THE_LIMIT * limits)
        above = rows.kept[column] & (gross > limits) & ~self.censored
        self.money["limit"] = np.where(above | np.isnan(limits), np.inf, limits) - self._paid("recoveries")
        if above.any():
            text = (
                f"{above.sum():,} losses exceed their limit, the first on {rows.table.place(int(above.argmax()))}; "
                "they were taken as known in full. Check that the amounts and limits are both from the ground up"
            )
            rows.notes.append(warning("above-limit", text))

    def recover(self) -> None:
        rows = self.rows
        if not self.data.recoveries and not self.data.insurance:
            return
        ((column, gross),) = rows.amounts.items()
        net = gross
        for key, name in (("recoveries", self.data.recoveries), ("insurance", self.data.insurance)):
            paid = self._paid(key)
            net = np.where(paid == 0, net, without_residue(net - paid, gross))
            # The row that stands for an event need not be the one that booked the recovery.
            scope, shown = (f" in {name!r}, over its event's rows", None) if self.data.event else ("", name)
            rows.reject(f"a negative recovery (give recoveries as positive amounts){scope}", paid < 0, shown)
            rows.reject(f"a recovery above its loss{scope}", (paid > 0) & (net < 0), shown)
            if key == "recoveries":
                rows.restate("recoveries", column, net)

    def drop_non_losses(self) -> None:
        for column, x in self.rows.amounts.items():
            self.rows.lost_amounts += int(self.rows.drop("negative", x < 0, column).sum())
            self.rows.drop("zero", x == 0, column)

    def net_of_insurance(self, events: EventRows | None) -> Floats:
        """Each event's kept amounts together, as Basel counts them, on one of its rows."""
        before = self.rows.event_amounts()
        if events and len(self.rows.amounts) > 1:
            in_use = self.rows.in_use
            before = np.where(events.leaders(in_use), events.sums(before, in_use), 0.0)
        paid = np.where(self.rows.in_use, self._paid("insurance"), 0.0)
        return np.where(paid == 0, before, without_residue(before - paid, before))

    def drop_below_threshold(self) -> None:
        rows, data = self.rows, self.data
        threshold: Floats | float = data.threshold if isinstance(data.threshold, float) else np.nan
        if data.threshold_column:
            threshold = np.fmax(self.money["threshold_column"], threshold)
            rows.reject("a blank or negative threshold", ~(threshold >= 0), data.threshold_column)
            self.money["threshold_column"] = threshold
        for column, x in rows.amounts.items():
            rows.drop("below the threshold", x < threshold, column)
