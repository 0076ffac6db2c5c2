"""The totals rows of a loss table, by their labels and by their amounts. The method is our own.

With S the running sum, row i totals rows j to i - 1 where S[i] - x[i] = S[j], so one search finds every such run.
An honest loss meets one of the sums before it with a chance of about (the amounts' step) / (a typical amount): rarely
with cents, and often with round thousands. True subtotals also follow each other, start at the top, and leave
columns empty. Each of these makes chance a worse explanation.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ghdask.names import name_key, tidy
from ghdask.notes import Note, warning
from ghdask.numerics import Floats, Ints
from ghdask.records.columns import Columns, is_blank
from ghdask.records.dates import MONTHS
from ghdask.records.headings import words

# A sum may be off by this share, as its terms were rounded for display.
TOLERANCE = 1e-4
# How many such findings an honest file may be expected to have, for a row to be a subtotal or a suspect.
_SURE = 1e-4
_SUSPECT = 3e-3
# A chain is picked for its least likely runs, so each further run counts for this much less.
_SELECTION = 10
# Rows, months, years and the whole.
_MOST_LEVELS = 4
# The oddness of a row as empty as only one in twenty.
_RARE_ROW = 0.005


@dataclass(frozen=True)
class Sums:
    sure: np.ndarray
    suspect: np.ndarray
    # Every row that equals such a sum, by chance or not.
    matching: np.ndarray


@dataclass(frozen=True)
class _Runs:
    """Rows `first` to `total` - 1 add up to row `total`, as they would by accident with this chance."""

    first: Ints
    total: Ints
    chance: Floats
    # Of row `total`; see _oddness.
    oddness: Floats


def _in_steps(x: Floats) -> Ints:
    """As whole millionths, so that sums are exact; in larger steps where they would overflow."""
    digits = min(6, np.floor(18 - np.log10(np.abs(x).max()) - np.log10(x.size)))
    return np.rint(x * 10.0**digits).astype(np.int64)


def _nearest(values: Ints, targets: Ints) -> Ints:
    order = np.argsort(values, kind="stable")
    ordered = values[order]
    above = np.searchsorted(ordered, targets).clip(1, values.size - 1)
    below_is_nearer = targets - ordered[above - 1] <= ordered[above] - targets
    return order[above - below_is_nearer]


def _hidden_step(term: int, amount: int, step: int) -> float:
    """Round amounts that were converted or inflated do not look round, but their ratios are simple fractions.

    Any ratio lies within 1 / q² of some fraction p / q, so only a far closer fit counts.
    """
    largest_denominator = max(1, int(0.3 * (abs(amount) / step) ** 0.5))
    ratio = Fraction(term, amount).limit_denominator(largest_denominator)
    if ratio and abs(term - ratio * amount) <= step:
        return abs(amount) / ratio.denominator
    return step


def _runs(x: Ints, ordered: Ints, oddness: Floats) -> _Runs:
    before = np.cumsum(x) - x
    first = _nearest(before, before - x)
    error = np.abs(before - before[first] - x)
    total = np.flatnonzero((error <= TOLERANCE * np.abs(x)) & (first < np.arange(x.size)))
    first = first[total]
    amount = x[total]

    step = np.gcd(np.gcd(x[first], x[total - 1]), amount)
    typical = np.abs(amount) / (total - first)
    is_precise = (step + 2 * error[total] < 1e-3 * typical) & (total - first > 1)
    for run in np.flatnonzero(is_precise).tolist():
        ends = x[[first[run], total[run] - 1]].tolist()
        step[run] = min(_hidden_step(term, int(amount[run]), int(step[run])) for term in ends)
    by_coincidence = (step + 2 * error[total]) / typical

    def repeats(values: Ints) -> Ints:
        return np.searchsorted(ordered, values, side="right") - np.searchsorted(ordered, values) - 1

    # Fixed fees recur, and one may well be the sum of two others.
    recurrence = np.maximum(repeats(amount), np.minimum(repeats(x[first]), repeats(x[total - 1]))) / x.size
    chance = np.maximum(by_coincidence, recurrence).clip(max=1)
    # A row that repeats the one above is commonplace, and is a subtotal only within a chain.
    is_repeat = total - first == 1
    return _Runs(first, total, np.where(is_repeat, 1, chance * oddness[total]), oddness[total])


def _expected_by_chance(runs: _Runs, size: int) -> Floats:
    """For each row, how many chains of runs as unlikely as its own an honest file would have."""
    expected = np.full(size, np.inf)
    # The run that starts, and that ends, at each row. Of several, the emptiest and then the least likely is
    # written last, and stays.
    order = np.lexsort((-runs.chance, -runs.oddness))
    starting = np.full(size + 1, -1)
    starting[runs.first[order]] = order
    ending = np.full(size + 1, -1)
    ending[runs.total + 1] = np.arange(runs.total.size)

    is_telling = runs.chance * _SELECTION < 1
    has_neighbour = (ending[runs.first] >= 0) | (starting[runs.total + 1] >= 0)
    # A chain could start at any row, unless it starts at the top.
    places = np.where(runs.first == 0, 1, size)
    alone = places * runs.chance
    # Amounts have patterns that no rule foresees, so a lone sum in an ordinary row is at most a suspect.
    is_ordinary = (runs.first > 0) & (runs.oddness > _RARE_ROW)
    least = np.where(runs.total - runs.first > 2, _SURE, _SUSPECT)
    expected[runs.total] = np.where(is_ordinary, np.maximum(alone, least), alone)

    seen = np.zeros(runs.total.size, bool)
    for run in np.flatnonzero(is_telling & has_neighbour).tolist():
        if seen[run]:
            continue
        chain = [run]
        while (earlier := ending[runs.first[chain[-1]]]) >= 0 and not seen[earlier]:
            chain.append(earlier)
        chain.reverse()
        while (later := starting[runs.total[chain[-1]] + 1]) >= 0 and not seen[later]:
            chain.append(later)
        seen[chain] = True
        together = np.prod(np.minimum(runs.chance[chain] * _SELECTION, 1)) / _SELECTION
        # In a file of doubled rows, repeats alone would lead from anywhere to the top.
        chain_places = places[chain[0]] if is_telling[chain[:3]].any() else size
        totals = runs.total[chain]
        expected[totals] = np.minimum(expected[totals], chain_places * together)
    return expected


def _oddness(filled: Ints) -> Floats:
    """The share of rows with as few entries as each row. It counts for ten times more where such rows are few."""
    share = np.cumsum(np.bincount(filled)) / filled.size
    return np.where(share <= 0.4, share / 10, share)[filled]


def _expected_either_way(amounts: Floats, oddness: Floats) -> Floats:
    """A subtotal may stand below its rows or above them."""
    x = _in_steps(amounts)
    rows = np.flatnonzero(x)
    expected = np.full(x.size, np.inf)
    if rows.size < 3:
        return expected
    ordered = np.sort(x)
    for in_order in (rows, rows[::-1]):
        runs = _runs(x[in_order], ordered, oddness[in_order])
        expected[in_order] = np.minimum(expected[in_order], _expected_by_chance(runs, rows.size))
    return expected


def find_sums(amounts: Floats, filled: Ints, known: np.ndarray) -> Sums:
    """`filled` is each row's number of entries, and `known` marks rows that are totals by their labels."""
    sums = Sums(known.copy(), np.zeros(amounts.size, bool), np.zeros(amounts.size, bool))
    oddness = _oddness(filled)
    for _ in range(_MOST_LEVELS):
        # With one level of totals taken out, the next is a plain sum of its rows.
        rows = np.flatnonzero((np.abs(amounts) > 0) & ~sums.sure)
        if rows.size < 3:
            break
        expected = _expected_either_way(amounts[rows], oddness[rows])
        sums.matching[rows] |= np.isfinite(expected)
        sums.suspect[rows] = (expected >= _SURE) & (expected < _SUSPECT)
        sums.sure[rows] = expected < _SURE
        if not sums.sure[rows].any():
            break
    return sums


_ONLY_TOTAL = re.compile(r"(?:(?:grand |sub ?-?)?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_HAS_TOTAL = re.compile(r"\b(?:(?:sub)?totals?|sum|summe|gesamt)\b", re.IGNORECASE)
# Words that say which rows were added up.
_SCOPE = "grand sub overall running page for of all the to date year annual yearly quarter month monthly q h fy ytd"
_SCOPE_WORDS = {*_SCOPE.split(), *MONTHS, "losses", "claims", "amount", "amounts", "costs"}


@dataclass(frozen=True)
class Totals:
    # Each totals row, with what shows it to be one.
    evidence: dict[int, str]
    notes: list[Note]


def _rows_that_say_total(labels: Sequence[object]) -> dict[int, str]:
    """A label that many rows share, such as "Total loss", is a category, unless it is the bare word."""
    counts = Counter(map(str, labels))
    # One search of all the labels spares most files a search of each.
    everything = "\n".join(counts).lower()
    if not any(word in everything for word in ("total", "sum", "gesamt")):
        return {}
    suspects = {
        text
        for text, count in counts.items()
        if _HAS_TOTAL.search(text) and (count <= 2 or _ONLY_TOTAL.fullmatch(tidy(text)))
    }
    return {row: tidy(label) for row, label in enumerate(labels) if str(label) in suspects}


def _names_a_group(label: str, groups: set[str]) -> bool:
    """As "Total 2019" and "Fraud Total" do, and a firm called "Total Care Ltd" does not."""

    def essence(text: str) -> list[str]:
        return [word for word in words(text) if word not in _SCOPE_WORDS]

    rest = _HAS_TOTAL.sub("", label)
    return not essence(rest) or name_key(rest).strip(" :-") in groups or " ".join(essence(rest)) in groups


def _is_large(row: int, amounts: list[Floats]) -> bool:
    """As large as the two rows above it together."""
    return row >= 2 and any(x[row] >= (1 - TOLERANCE) * (x[row - 1] + x[row - 2]) for x in amounts)


def _ends_with_its_sum(x: Floats) -> bool:
    """Among five rows or fewer, that could be chance."""
    last = x[-1]
    return bool(x.size > 5 and last > 0 and abs(np.nansum(x[:-1]) - last) <= TOLERANCE * last)


def _sums_of_their_cells(x: Floats, cell_of_row: Ints, is_total: np.ndarray) -> list[int]:
    """Rows that equal the ten or more others of their cell together, as in a summary below the table."""
    x = np.where(is_total | np.isnan(x), 0, x)
    others = np.bincount(cell_of_row, x)[cell_of_row] - x
    rows = np.flatnonzero((x > 0) & (np.abs(others - x) <= 1e-7 * x)).tolist()
    sizes = np.bincount(cell_of_row, x > 0)
    # Elsewhere in a cell, a large round loss could do so by chance.
    last_rows = np.zeros(sizes.size, np.int64)
    last_rows[cell_of_row] = np.arange(x.size)
    return [row for row in rows if sizes[cell_of_row[row]] > 10 and last_rows[cell_of_row[row]] == row]


def _suspect_notes(table: Columns, suspects: dict[int, str]) -> list[Note]:
    if not suspects:
        return []
    shown = "; ".join(f"{table.place(row)}: {suspects[row]}" for row in sorted(suspects)[:3])
    text = f"rows that may be totals were kept as losses ({len(suspects):,}; {shown}); delete any that is one"
    return [warning("possible-total", text)]


def find_totals(
    table: Columns,
    amounts: list[Floats],
    cells: dict[str, Ints],
    lacks_date: np.ndarray,
    in_use: np.ndarray,
    event_columns: Sequence[str],
) -> Totals:
    """`cells` has each row's category in each cell column. Only the rows `in_use` are worth a warning."""
    label_columns = [table.labels, *(table.values[column] for column in cells)]
    labelled: dict[int, str] = {}
    for labels in label_columns:
        labelled |= _rows_that_say_total(labels)
    groups: set[str] = set()
    if labelled:
        groups = {name_key(text) for labels in label_columns for text in set(map(str, labels))}

    filled = np.array(table.filled)
    usual_entries = np.median(filled)
    evidence = {}
    for row, label in labelled.items():
        stands_out = _is_large(row, amounts) and (_names_a_group(label, groups) or filled[row] < usual_entries)
        is_undated_group = _names_a_group(label, groups) and filled[row] < usual_entries
        if _ONLY_TOTAL.fullmatch(label) or lacks_date[row] or stands_out or is_undated_group:
            evidence[row] = repr(label)

    suspects = {}
    for x in amounts:
        is_total = np.zeros(x.size, bool)
        is_total[list(evidence)] = True
        sums = find_sums(x, filled, is_total)
        found = np.flatnonzero(sums.sure).tolist()
        found += [row for row, label in labelled.items() if sums.matching[row] and _names_a_group(label, groups)]
        if _ends_with_its_sum(x) or _ends_with_its_sum(np.where(sums.sure, 0, x)):
            found.append(x.size - 1)
        for cell_of_row in cells.values():
            found += _sums_of_their_cells(x, cell_of_row, sums.sure)
        for row in found:
            text = f"{x[row]:.15g} is the sum of other rows"
            names_its_event = any(not is_blank(table.values[column][row]) for column in event_columns)
            # An event's bookings often add up to one another, as two provisions do to the payment.
            if names_its_event and not lacks_date[row] and row not in labelled:
                suspects[row] = text
            else:
                evidence.setdefault(row, text)
        for row in np.flatnonzero(sums.suspect).tolist():
            suspects[row] = f"{x[row]:.15g} is the sum of the rows next to it"

    for row, label in labelled.items():
        ends = label.split()
        reads_as_total = _HAS_TOTAL.search(ends[0]) or _HAS_TOTAL.search(ends[-1])
        if row in evidence and evidence[row] != repr(label):
            evidence[row] = f"{label!r}, where {evidence[row]}"
        elif reads_as_total and (_is_large(row, amounts) or _names_a_group(label, groups)):
            suspects[row] = repr(label)
    kept = {row: text for row, text in suspects.items() if row not in evidence and in_use[row]}
    return Totals(evidence, _suspect_notes(table, kept))
