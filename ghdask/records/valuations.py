"""Rows that each give an event's cost to date: taking the latest, and noticing them where they are added up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from ghdask.errors import Problems
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.amounts import parse_amounts
from ghdask.records.columns import Columns
from ghdask.records.dates import parse_dates, time_of_day
from ghdask.records.events import NO_EVENT, event_numbers, take_first_dates
from ghdask.records.headings import says_valuation
from ghdask.records.rows import Rows

# A cost to date seldom falls by more than a fifth, and seldom moves by more than a factor of two.
_LEAST_RATIO, _CLOSE = 0.8, 2
# So many of the steps from one row to the next must be like that, and half of them would give that this seldom.
_NEARLY_ALL, _BY_CHANCE = 0.85, 0.01


def _order(table: Columns, column: str, date_format: str | None) -> Floats:
    """Times in days, or else plain numbers such as development months; NaN for none.

    The job's date_format is for its main dates, and serves here only where it must.
    """
    trial = replace(table, notes=[], problems=Problems())
    days = parse_dates(trial, column, None).days
    if date_format and (trial.problems or np.isnat(days).all()):
        trial = replace(table, notes=[], problems=Problems())
        days = parse_dates(trial, column, date_format).days
    numbers = parse_amounts(replace(table, notes=[], problems=Problems()), column, ".")
    if np.sum(~np.isnan(numbers)) > np.sum(~np.isnat(days)):
        return numbers
    table.problems += trial.problems
    times = [time_of_day(entry) for entry in table.values[column]]
    return np.where(np.isnat(days), np.nan, days.astype(np.int64) + times)


def _booking_order(rows: Rows) -> Floats | None:
    column = rows.data.booking_date
    if column is None:
        return None
    order = np.concatenate(rows.files.each(lambda table: _order(table, column, rows.data.date_format)))
    rows.reject("a blank or unreadable date", np.isnan(order), column)
    return order


def _unused_order(rows: Rows, places: Ints) -> tuple[str, Floats] | None:
    """A column that the job does not name, if its heading and its dates or numbers put these rows in order."""
    for column, entries in rows.table.unused.items():
        if not says_valuation(column):
            continue
        own = Columns({column: [entries[row] for row in places.tolist()]}, places.tolist())
        order = _order(own, column, rows.data.date_format)
        if not own.problems and not np.isnan(order).any() and order.min() < order.max():
            return column, order
    return None


@dataclass(frozen=True)
class Histories:
    """The rows of the events that have several, by event, and in each from the earliest to the latest."""

    places: Ints
    # For each of them: whether it is its event's last, and whether the file's order alone put the next one after it.
    is_last: np.ndarray
    is_tied: np.ndarray
    # The column that gave the order, beside the dates and the file's own order.
    column: str | None

    @classmethod
    def of(cls, rows: Rows, labels: Ints, among: np.ndarray, booked: Floats | None = None) -> "Histories":
        places = np.flatnonzero(among & (labels != NO_EVENT))
        places = places[np.bincount(labels[places])[labels[places]] > 1]
        times = [rows.dates.days[places].astype(np.int64).astype(float)] if rows.dates else []
        column = None
        if booked is not None:
            column = rows.data.booking_date
            times.append(booked[places])
        elif places.size and (found := _unused_order(rows, places)):
            column = found[0]
            times.append(found[1])
        order = np.lexsort([*times, labels[places]])
        is_last = np.diff(labels[places][order], append=NO_EVENT) != 0
        is_tied = ~is_last
        for time in times:
            is_tied &= np.diff(time[order], append=np.inf) == 0
        return cls(places[order], is_last, is_tied, column)

    def amounts(self, rows: Rows) -> Floats:
        return np.nansum([x[self.places] for x in rows.amounts.values()], axis=0)


def _nearly_all(steps: np.ndarray) -> bool:
    return bool(steps.mean() >= _NEARLY_ALL and bdtrc(steps.sum() - 1, steps.size, 0.5) < _BY_CHANCE)


def are_costs_to_date(rows: Rows, labels: Ints) -> bool:
    """Bookings rise and fall at random. Costs to date mostly rise, or at least stay near the one before."""
    histories = Histories.of(rows, labels, rows.in_use)
    amounts = histories.amounts(rows)
    before, after = amounts[:-1], amounts[1:]
    is_positive = (before > 0) & (after > 0)
    is_step = ~histories.is_last[:-1] & (before > 0)
    if not is_step.any():
        return False
    ratios = after / np.where(before > 0, before, 1)
    is_close = (ratios < _CLOSE) & (ratios > 1 / _CLOSE)
    # Where all losses are alike in size, so are an event's bookings.
    between_events = is_close[histories.is_last[:-1] & is_positive]
    events_differ = between_events.size == 0 or between_events.mean() < _NEARLY_ALL
    return _nearly_all(ratios[is_step] >= _LEAST_RATIO) or (events_differ and _nearly_all(is_close[is_step]))


def added_row_notes(rows: Rows, labels: Ints) -> list[Note]:
    if "event_rows" in rows.data.model_fields_set or not are_costs_to_date(rows, labels):
        return []
    text = (
        "an event's rows look like its cost to date, yet they are added up, which counts it several times; set "
        'event_rows = "latest", or "add" if they are separate bookings'
    )
    return [warning("cumulative-rows", text)]


def _order_notes(rows: Rows, histories: Histories) -> list[Note]:
    ways = [repr(column) for column in (histories.column, rows.data.date) if column]
    text = f"each event was taken at its latest row, by {', then '.join([*ways, 'the order of the rows'])}"
    changes = np.diff(histories.amounts(rows))[histories.is_tied[:-1]]
    # A file that runs from the newest row to the oldest, or in no order, falls in half of its steps or more.
    if np.sum(changes < 0) <= np.sum(changes != 0) / 3:
        return [info("latest-rows", text)]
    doubt = "The rows' order often has the cost fall, so it may not be that of time; order them by booking_date"
    return [warning("latest-row-guessed", f"{text}. {doubt}")]


def _filtered_notes(rows: Rows, labels: Ints, booked: Floats | None) -> list[Note]:
    """An event that was later rejected must not stay in by a row from when it was open."""
    if not rows.is_filtered.any():
        return []
    histories = Histories.of(rows, labels, rows.in_use | rows.is_filtered, booked)
    latest = histories.places[histories.is_last]
    filtered = latest[rows.is_filtered[latest] & np.isin(labels[latest], labels[rows.in_use])]
    if not filtered.size:
        return []
    text = (
        f"{filtered.size:,} events count at an earlier row, as the filters leave out their latest, such as "
        f"{rows.table.place(filtered[0])}; to leave out such an event, exclude its identifier"
    )
    return [warning("latest-row-filtered", text)]


def keep_latest_rows(rows: Rows, labels: Ints) -> list[Note]:
    """Each event keeps its first date, and takes all else from its latest row."""
    booked = _booking_order(rows)
    histories = Histories.of(rows, labels, rows.in_use, booked)
    notes = _order_notes(rows, histories) + _filtered_notes(rows, labels, booked)
    take_first_dates(rows, event_numbers(labels))
    is_earlier = np.zeros(rows.size, bool)
    is_earlier[histories.places[~histories.is_last]] = True
    rows.drop_events("followed by a later row of its event", is_earlier)
    return notes
