"""From a [data] table to a loss record: the steps in their order, and an account of every row."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ghdask.errors import InputError, about, unknown
from ghdask.job.schema import Data, LossFile
from ghdask.names import name_key, tidy
from ghdask.notes import Note, info, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.amount_checks import money_notes
from ghdask.records.currencies import check_currencies
from ghdask.records.events import EventRows, event_labels, event_numbers
from ghdask.records.ledger import Ledger, check_keys, money_columns
from ghdask.records.record import PERIODS_A_YEAR, Record, TruncationAndCensoring
from ghdask.records.repeats import Repeats
from ghdask.records.rows import FITTED, Movement, Rows, listed
from ghdask.records.sources import Files
from ghdask.records.span import Span, conditions_of, years_of
from ghdask.records.unused_columns import unused_column_notes
from ghdask.records.valuations import added_row_notes, keep_latest_rows
from ghdask.results.manifest import InputSummary


def _merged_cells(cells: list[str], data: Data, spellings: Iterable[str]) -> list[str]:
    """Each cell's name after the merges that the `pool` key asks for, spelt as the job does."""
    new_names = {name_key(name): name for name in spellings}
    present = {name_key(name) for name in cells}
    times_listed = Counter(name_key(member) for members in data.pool.values() for member in members)
    for merged, members in data.pool.items():
        for member in members:
            with about(f"pool.{merged}"):
                if name_key(member) not in present:
                    raise unknown("cell", member, cells)
                if times_listed[name_key(member)] > 1:
                    raise InputError(f"{member!r} is pooled twice; list it once")
            # A cell that already has the merged cell's name joins it.
            new_names.setdefault(name_key(merged), merged)
            if name_key(member) != name_key(merged):
                new_names[name_key(member)] = merged
    return [new_names.get(name_key(name), name) for name in cells]


def _read_rows(data: Data, need_span: bool) -> Rows:
    """The rows, of which some can be used."""
    amount_columns = listed(data.amount)
    if not amount_columns or len(set(map(name_key, amount_columns))) < len(amount_columns):
        raise InputError("amount must name one or more columns, each once")
    check_keys(data)
    wanted = amount_columns + listed(data.date) + listed(data.cell) + listed(data.event) + listed(data.currency)
    wanted += [*listed(data.booking_date), *(data.where or ()), *(data.exclude or ()), *money_columns(data).values()]
    if isinstance(data.rates, str):
        wanted.append(data.rates)
    files = Files.read(data, wanted)
    needs_dates = data.start or data.end or (need_span and data.years is None)
    if needs_dates and data.date is None:
        raise InputError("give date, the column of dates; or only years, the length of an undated record")
    rows = Rows(data, files, amount_columns)
    if not rows.events.any():
        rows.refuse()
    return rows


def _outside(span: Span, days: np.ndarray, data: Data) -> np.ndarray:
    """Only a span that was asked for excuses a row; an unreadable amount beyond the rest is still unreadable."""
    outside = np.zeros(days.size, bool)
    if data.start:
        outside |= days < span.start
    if data.end:
        outside |= days >= span.stop
    return outside


class Preparation:
    """`spellings` are the job's own names for cells, which the file may write in another case."""

    def __init__(self, data: Data, need_span: bool, spellings: Iterable[str]) -> None:
        self.data = data
        self.rows = rows = _read_rows(data, need_span)
        with rows.problems.gathering():
            self._take_the_steps(need_span, spellings)
        rows.refuse()

    def _take_the_steps(self, need_span: bool, spellings: Iterable[str]) -> None:
        """A step adds its problem to the rows' and goes on, or else raises it."""
        data, rows = self.data, self.rows
        labels = event_labels(rows) if data.event else None
        if labels is not None and data.event_rows == "latest":
            rows.notes += keep_latest_rows(rows, labels)
        repeats = Repeats(rows, labels)
        self.cells = rows.cell_of_row(partial(_merged_cells, data=data, spellings=spellings))
        events = None if labels is None else EventRows.of(rows, self.cells, event_numbers(labels))
        self.span = self._find_span()
        self.conditions = conditions_of(data, self.span, rows.problems)

        rows.notes += unused_column_notes(rows)
        if labels is not None:
            rows.notes += added_row_notes(rows, labels)

        self.ledger = ledger = Ledger(rows)
        ledger.read_money()
        ledger.convert()
        if events:
            ledger.merge(events)
        ledger.set_aside_unknown()
        ledger.find_censored()
        ledger.recover()
        ledger.drop_non_losses()
        self.notes = self._span_notes() + self._amount_column_notes(cells_are_added=need_span)
        self.basel_amounts = ledger.net_of_insurance(events)
        ledger.drop_below_threshold()
        self.notes += repeats.notes()

        # As they were recorded, which is what a threshold applied to.
        self.nominal_amounts = dict(rows.amounts)
        if data.inflation:
            for column, x in rows.amounts.items():
                rows.restate("inflation", column, x * self.prices)
        rows.count_kept(FITTED)

    def _find_span(self) -> Span | None:
        rows = self.rows
        if not rows.dates:
            return None
        span = Span.of(self.data, rows.dates, rows.with_an_amount(), rows.problems)
        rows.drop("outside the span", _outside(span, rows.dates.days, self.data))
        rows.drop("in a year with an exposure of 0", np.isin(years_of(rows.dates.days), span.missing_years))
        return span

    def _span_notes(self) -> list[Note]:
        span, rows = self.span, self.rows
        if not (span and rows.dates):
            return []
        inside = rows.events & span.holds(rows.dates.days)
        is_skipped = ~rows.in_use & ~np.any(list(rows.unknown.values()), axis=0)
        days = rows.dates.days[inside]
        return span.notes(days) + span.skipped_notes(days, is_skipped[inside])

    def _amount_column_notes(self, cells_are_added: bool) -> list[Note]:
        """Whether each amount column holds money, and in one currency."""
        rows = self.rows
        apart = [] if cells_are_added else listed(self.data.cell)
        notes = []
        for column, x in rows.amounts.items():
            if self.data.rates is None:
                # A row that was added to another may have been in another currency.
                used = rows.kept[column] | rows.merged
                with rows.problems.gathering():
                    notes += check_currencies(rows.table, column, used, apart)
            notes += money_notes(column, x)
        return notes

    @property
    def period(self) -> str:
        return self.span.period if self.span else self.data.period or "month"

    @property
    def coverage(self) -> Floats:
        """An undated record is one stretch of time, with every loss in it."""
        if self.span:
            return self.span.coverage
        return np.array([(self.data.years or 1) * PERIODS_A_YEAR[self.period]])

    @property
    def period_of_row(self) -> Ints:
        if self.span and self.rows.dates:
            return self.span.index(self.rows.dates.days)
        return np.zeros(self.rows.size, np.int64)

    @property
    def prices(self) -> Floats:
        """By row, the factor to the prices at the record's end."""
        if self.conditions is None:
            return np.ones(self.rows.size)
        return self.conditions.prices.take(self.period_of_row, mode="clip")

    def by_cell(self, marks: dict[str, np.ndarray]) -> Iterator[tuple[str, Ints, Ints]]:
        """Each cell, with the amount column and the row of each of its marked entries."""
        columns, places = np.nonzero(list(marks.values()))
        cell = np.array(list(self.cells.codes.values()))[columns, places]
        order = np.argsort(cell, kind="stable")
        edges = np.searchsorted(cell[order], np.arange(self.cells.count + 1))
        for number, name in enumerate(self.cells.names[: self.cells.count]):
            own = order[edges[number] : edges[number + 1]]
            yield name, columns[own], places[own]

    def movements(self) -> list[Movement]:
        rows = self.rows
        days = rows.dates.days if rows.dates else np.full(rows.size, "NaT", "datetime64[D]")
        years, year_of_row = np.unique(days.astype("datetime64[Y]").astype(np.int64), return_inverse=True)
        names = [str(year).replace("NaT", "") for year in years.astype("datetime64[Y]")]
        return rows.reconciliation.movements(self.cells.codes, self.cells.names, year_of_row, names)


@dataclass(frozen=True)
class Loaded:
    """A loss record, and the account of the file that it came from."""

    record: Record
    summary: InputSummary
    notes: list[Note]
    # Rows with a loss in more than one amount column: events that hit several cells.
    shared_rows: int
    # Each event's loss net of all recoveries, and its period, before any threshold or inflation.
    event_amounts: Floats
    event_periods: Ints
    movements: list[Movement]


def _summary(prepared: Preparation, record: Record) -> InputSummary:
    rows = prepared.rows
    summary = InputSummary(
        sha256=rows.files.sha256,
        rows=rows.size,
        used=sum(x.size for x in record.amounts.values()),
        period=record.period,
        span=str(prepared.span) if prepared.span else None,
        left_out=dict(rows.left_out),
        skipped=[rows.table.numbers[row] for row in sorted(rows.bad)],
    )
    if len(rows.files.names) > 1:
        summary.files = dict(zip(rows.files.names, rows.files.digests, strict=True))
    return summary


def _left_out_notes(rows: Rows) -> list[Note]:
    if not rows.left_out:
        return []
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in rows.left_out.items())
    text = f"of {rows.size:,} rows, these were left out: {reasons}"
    if size := rows.size_of_skipped():
        text += f". {size}"
    if not rows.lost_amounts:
        return [info("rows-left-out", text)]
    return [warning("rows-left-out", text, effect=rows.lost_amounts / rows.size)]


def _similar_cell_notes(names: Iterable[str]) -> list[Note]:
    """A stray full stop, or full-width letters, would split a cell in two."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(name_key(unicodedata.normalize("NFKC", name)).strip(" .,;:"), []).append(name)
    groups = [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]
    if not groups:
        return []
    return [warning("similar-cells", f"{'; '.join(groups)} are separate cells; if they are one, join them with `pool`")]


def _unstated_threshold_notes(amounts: dict[str, Floats]) -> list[Note]:
    """A record that is cut off from below is at its densest at a smallest loss that is far from zero."""
    crowded = []
    for name, x in amounts.items():
        if x.size < 50:
            continue
        smallest, first_decile, fourth_decile, median = np.quantile(x, [0, 0.1, 0.4, 0.5])
        lowest_tenth = first_decile - smallest
        if lowest_tenth < smallest and lowest_tenth < median - fourth_decile:
            crowded.append(f"{smallest:g} in {name!r}")
    if not crowded:
        return []
    text = (
        f"losses crowd at the smallest ({', '.join(crowded)}), as if smaller ones went unrecorded; "
        'give the threshold, or "unknown"'
    )
    return [warning("unstated-threshold", text)]


def _floor(data: Data, nominal_amounts: Floats, own_thresholds: Floats | None) -> float:
    """The lowest threshold of a cell's losses, as they were recorded; -inf for none."""
    if own_thresholds is not None and own_thresholds.size:
        return float(own_thresholds.min())
    if data.threshold == "unknown":
        return float(nominal_amounts.min()) if nominal_amounts.size else 0.0
    return -math.inf if data.threshold is None else data.threshold


def _record(prepared: Preparation) -> Record:
    data, rows, money = prepared.data, prepared.rows, prepared.ledger.money
    restated = np.array(list(rows.amounts.values()))
    nominal = np.array(list(prepared.nominal_amounts.values()))
    period_of_row = prepared.period_of_row
    prices = prepared.prices
    has_terms = bool(data.threshold_column or data.limit or (data.inflation and data.threshold))
    lowest_price = min(float(prepared.conditions.prices.min()), 1.0) if prepared.conditions else 1.0
    amounts, periods, schemes = {}, {}, {}
    for name, columns, places in prepared.by_cell(rows.kept):
        x = restated[columns, places]
        when = period_of_row[places]
        keys = [x, when]
        if has_terms:
            own = money["threshold_column"][places] if data.threshold_column else None
            floor = _floor(data, nominal[columns, places], own)
            thresholds = (floor if own is None else own) * prices[places]
            limits = money["limit"][places] * prices[places] if data.limit else np.full(x.size, np.inf)
            limits = np.where(prepared.ledger.censored[places], x, limits)
            keys = [limits, thresholds, x, when]
        order = np.lexsort(keys)  # So that the order of the rows changes no bit.
        amounts[name] = x[order]
        periods[name] = when[order]
        if has_terms:
            schemes[name] = TruncationAndCensoring(floor * lowest_price, thresholds, limits).at(order)
    unknown = {name: np.sort(period_of_row[places]) for name, _, places in prepared.by_cell(rows.unknown)}
    span = prepared.span
    return Record(
        amounts,
        periods if span else None,
        prepared.coverage,
        data.threshold,
        prepared.period,
        first_month=str(span.edges[0].astype("datetime64[M]")) if span else None,
        schemes=schemes,
        unknown={name: when for name, when in unknown.items() if when.size},
        stated_conditions=prepared.conditions,
    )


def _notes(prepared: Preparation, record: Record) -> list[Note]:
    data, rows = prepared.data, prepared.rows
    notes = rows.files.notes() + _left_out_notes(rows) + prepared.notes + rows.notes
    if data.rates is not None:
        notes = [note for note in notes if note.code != "currency-formats"]
    notes += _similar_cell_notes(record.amounts)
    if data.booking_date and data.event_rows != "latest":
        notes.append(warning("idle-key", '`booking_date` has no effect without event_rows = "latest"'))
    if data.threshold is None and not data.threshold_column:
        notes += _unstated_threshold_notes(record.amounts)
    return notes


def load_losses(source: LossFile, *, need_span: bool = True, spellings: Iterable[str] = ()) -> Loaded:
    """`spellings` are the job's own names for cells, which the file may write in another case."""
    data = (
        source if isinstance(source, Data) else Data(**{key: getattr(source, key) for key in source.model_fields_set})
    )
    prepared = Preparation(data, need_span, spellings)
    rows = prepared.rows
    record = _record(prepared)
    is_loss = prepared.basel_amounts > 0
    return Loaded(
        record=record,
        summary=_summary(prepared, record),
        notes=_notes(prepared, record),
        shared_rows=rows.count_shared(),
        event_amounts=prepared.basel_amounts[is_loss],
        event_periods=prepared.period_of_row[is_loss],
        movements=prepared.movements(),
    )


@dataclass(frozen=True)
class PreparedLoss:
    """A row of `ghdask prepare`. An event that counts only in the frequency has no amount."""

    cell: str
    date: str
    amount: float
    threshold: float
    censored: str
    price_factor: float
    event: str
    source: str


def prepared_losses(data: Data) -> tuple[list[PreparedLoss], list[Note]]:
    """By cell and date, with the notes that a run would have of them."""
    prepared = Preparation(data, need_span=True, spellings=())
    rows = prepared.rows
    amounts = np.array(list(rows.amounts.values()))
    prices = prepared.prices
    dates = rows.dates.days.astype(str) if rows.dates else np.full(rows.size, "")
    stated = data.threshold if isinstance(data.threshold, float) else np.nan
    thresholds = prepared.ledger.money.get("threshold_column", stated) * prices
    losses = []
    counted = {column: kept | rows.unknown[column] for column, kept in rows.kept.items()}
    for cell, columns, places in prepared.by_cell(counted):
        order = np.argsort(dates[places], kind="stable")
        for column, row in zip(columns[order].tolist(), places[order].tolist(), strict=True):
            loss = PreparedLoss(
                cell=cell,
                date=str(dates[row]),
                amount=amounts[column, row],
                threshold=thresholds[row],
                censored="true" if prepared.ledger.censored[row] else "false",
                price_factor=prices[row],
                event=" / ".join(tidy(rows.table.values[name][row]) for name in listed(data.event)),
                source=rows.table.place(row),
            )
            losses.append(loss)
    return losses, _notes(prepared, _record(prepared))
