"""What the columns that a job does not name show of its losses: events with several rows, and rows that are no loss."""

from collections import Counter
from typing import Any

import numpy as np

from ghdask.job.toml import toml_value
from ghdask.names import name_key, tidy
from ghdask.notes import Note, info, warning
from ghdask.numerics import Ints
from ghdask.records.columns import NO_ENTRY
from ghdask.records.events import NO_EVENT, numbered_labels
from ghdask.records.headings import Money, money_in, says_any, says_event, says_recovery, says_status
from ghdask.records.rows import Rows
from ghdask.records.valuations import are_costs_to_date

_NO_LOSS = "rejected cancelled canceled void voided deleted duplicate withdrawn reversed declined denied invalid near"
# A column whose entries have more rows than this on average holds categories, not events.
_MOST_ROWS_AN_EVENT = 50


def repeating_events(entries: list[Any], among: np.ndarray) -> Ints | None:
    """Each row's event, if some of these rows share one."""
    labels, codes = numbered_labels(entries)
    codes = np.where(np.array([label.casefold() in NO_ENTRY for label in labels])[codes], NO_EVENT, codes)
    named = codes[among & (codes != NO_EVENT)]
    return codes if named.size / _MOST_ROWS_AN_EVENT < np.unique(named).size < named.size else None


def _event_notes(rows: Rows, column: str, entries: list[Any]) -> list[Note]:
    labels = repeating_events(entries, rows.in_use)
    if labels is None:
        return []
    key = f"event = {toml_value(column)}"
    if are_costs_to_date(rows, labels):
        text = (
            f"the rows that share an entry of {column!r} look like one event's cost to date, yet each counts as a "
            f'loss; set {key} and event_rows = "latest"'
        )
        return [warning("cumulative-rows", text)]
    text = (
        f"entries of {column!r} repeat, and each row counts as a loss of its own, which thins the tail; if they are "
        f"one event's bookings, set {key}"
    )
    return [warning("events-not-joined", text)]


def _status_notes(rows: Rows, column: str, entries: list[Any]) -> list[Note]:
    counts = Counter(map(str, (entries[row] for row in np.flatnonzero(rows.in_use).tolist())))
    doubtful = {status: count for status, count in counts.items() if says_any(status, _NO_LOSS)}
    if not doubtful:
        return []
    statuses = toml_value(list({name_key(status): tidy(status) for status in doubtful}.values())[:5])
    text = (
        f"{sum(doubtful.values()):,} rows count as losses although {column!r} says otherwise; leave them out with "
        f"exclude = {{ {toml_value(column)} = {statuses} }}"
    )
    return [warning("status-unfiltered", text, effect=sum(doubtful.values()) / counts.total())]


def _recovery_notes(rows: Rows) -> list[Note]:
    used = {name_key(column) for column in rows.table.values}
    unused = [heading for heading in rows.table.headings if says_recovery(heading) and name_key(heading) not in used]
    unused = [heading for heading in unused if money_in(heading) != Money.NO]
    if not unused or rows.data.recoveries or rows.data.insurance:
        return []
    return [info("recoveries-unused", f"column {unused[0]!r} is not taken off the losses; see `recoveries`")]


def unused_column_notes(rows: Rows) -> list[Note]:
    notes = _recovery_notes(rows)
    for column, entries in rows.table.unused.items():
        if says_status(column):
            notes += _status_notes(rows, column, entries)
        elif says_event(column) and not rows.data.event:
            notes += _event_notes(rows, column, entries)
    return notes
