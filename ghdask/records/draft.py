"""Draft a job from a loss file.

The draft reads the file as a run would. It sets the keys that get past a refusal, and writes what only the user can
settle, and the run's own warnings, as comments.
"""

import textwrap
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ghdask.errors import InputError, Problem, problems_of
from ghdask.job.schema import Data
from ghdask.job.toml import toml_value
from ghdask.names import tidy
from ghdask.notes import Severity, gravest_first
from ghdask.records.columns import Columns
from ghdask.records.currencies import first_rows_of_currencies
from ghdask.records.guess import Guess, guess_columns
from ghdask.records.headings import Money, money_in, says_event, says_insurance, says_recovery, says_status
from ghdask.records.loss_file import Loaded, load_losses
from ghdask.records.unused_columns import repeating_events

_MOST_STATUSES, _MOST_CURRENCIES = 12, 20
_WIDTH = 116
# A negative binomial needs counts for so many whole periods.
_FEWEST_PERIODS = 3
_REASONS = {
    "start": "Earlier dates are strays.",
    "end": "Later dates are strays.",
    "unknown_amounts": "Events with no amount count in the frequency. If a blank means no loss, skip them instead.",
    "skip_bad_rows": "Bad rows are counted and left out.",
    "duplicates": "Some rows are equal, as round amounts would be by chance.",
}
# The keys that a warning leaves to the user.
_OFFERS = {
    "repeated-rows": 'duplicates = "drop"',
    "cumulative-rows": 'event_rows = "latest"',
    "day-numbers-guessed": 'date_format = "days since 1970"',
}


@dataclass
class _Trial:
    """What reading the file with the guessed columns has shown."""

    settings: dict[str, Any] = field(default_factory=dict)
    settled: list[Problem] = field(default_factory=list)
    unsettled: list[Problem] = field(default_factory=list)
    loaded: Loaded | None = None


def _tried(keys: dict[str, Any]) -> _Trial:
    """One setting can bring another problem to light, so the file is read until no more is found."""
    trial = _Trial()
    while trial.loaded is None:
        try:
            trial.loaded = load_losses(Data(**keys, **trial.settings))
            trial.unsettled = []
        except InputError as refusal:
            problems = problems_of(refusal)
            new = [problem for problem in problems if not problem.settings.keys() <= trial.settings.keys()]
            trial.settled += new
            trial.unsettled = [problem for problem in problems if problem not in new]
            if not new:
                break
            for problem in new:
                trial.settings |= problem.settings
    return trial


def _comment(text: str) -> list[str]:
    printable = "".join(char if char.isprintable() else " " for char in text)
    return [f"# {line}" for line in textwrap.wrap(printable, _WIDTH, subsequent_indent="  ")]


def _choice(key: str, names: list[str]) -> str:
    """A line that sets the key to the likeliest name, with the next few in a comment."""
    line = f"{key} = {toml_value(names[0])}"
    if len(names) > 1:
        line += f"  # or {', '.join(map(toml_value, names[1:6]))}"
    return line


def _column_lines(guess: Guess) -> list[str]:
    lines = [_choice("amount", guess.amounts)]
    if guess.dates:
        lines.append(_choice("date", guess.dates))
    else:
        lines.append("# years = 1  # No dates were found: give the length of the record.")
    if guess.cells:
        lines.append(_choice("cell", guess.cells + guess.categories))
    elif guess.categories:
        lines.append(f"# {_choice('cell', guess.categories)}")
    return lines


def _statuses(entries: list[Any]) -> list[str]:
    """The most usual first."""
    counts = Counter(map(str, filter(None, entries)))
    return list(dict.fromkeys(tidy(value) for value, _ in counts.most_common() if tidy(value)))


def _ledger_offers(table: Columns, column: str) -> list[str]:
    name, entries = toml_value(column), table.values[column]
    every_row = np.ones(len(entries), bool)
    if says_event(column) and repeating_events(entries, every_row) is not None:
        return [f"event = {name}  # It repeats: join the rows of each event."]
    if says_recovery(column) and money_in(column) != Money.NO and _has_digits(entries):
        return [f"{'insurance' if says_insurance(column) else 'recoveries'} = {name}"]
    if column in table.currencies and (first_rows := first_rows_of_currencies(column, entries, every_row)):
        currencies = [toml_value(tidy(entries[row])) for row in first_rows.values()][:_MOST_CURRENCIES]
        rates = ", ".join(f"{currency} = ?" for currency in currencies)
        return [f"currency = {name}", f"rates = {{ {rates} }}  # What one unit of each is worth."]
    # A "State" may be a place, and then has more values than a status.
    if says_status(column) and 2 <= len(statuses := _statuses(entries)) <= _MOST_STATUSES:
        return [f"where = {{ {name} = {toml_value(statuses)} }}  # Keep only the values that are losses."]
    return []


def _has_digits(entries: list[Any]) -> bool:
    return any(char.isdigit() for entry in entries if entry for char in str(entry))


def _trial_lines(trial: _Trial) -> list[str]:
    notes = gravest_first(trial.loaded.notes) if trial.loaded else []
    settings = dict(trial.settings)
    if any(note.code == "rows-alike" for note in notes):
        settings["duplicates"] = "keep"
    lines = [line for problem in trial.settled for line in _comment(f"Found: {problem.text}.")]
    lines += [f"{key} = {toml_value(value)}  # {_REASONS[key]}" for key, value in settings.items()]
    if "skip_bad_rows" not in settings:
        lines.append("# skip_bad_rows = true")
    for problem in trial.unsettled:
        lines += _comment(f"To do: {problem.text}.")
    for note in notes:
        if note.severity == Severity.WARNING and note.code != "rows-alike":
            lines += _comment(f"Check: {note.text}.")
        if note.code in _OFFERS:
            lines.append(f"# {_OFFERS[note.code]}")
    return lines


def draft_job(file: Path, sheet: str | None = None) -> str:
    guess = guess_columns(file, sheet)
    source = {"file": file.as_posix(), "sheet": sheet} if sheet else {"file": file.as_posix()}
    keys: dict[str, Any] = source | {"amount": guess.amounts[0], "threshold": "unknown"}
    keys |= {"date": guess.dates[0]} if guess.dates else {"years": 1}
    if guess.cells:
        keys["cell"] = guess.cells[0]
    trial = _tried(keys)
    has_counts = bool(guess.dates)
    if trial.loaded and has_counts:
        has_counts = len(trial.loaded.record.runs(1)) >= _FEWEST_PERIODS
    lines = [
        "# A draft: every column below is a guess, so check each before you rely on the figures.",
        f"title = {toml_value(f'Capital from {file.name}'[:200])}",
        '# unit = "EUR"  # A label for the amounts; "USD million" says that they are scaled.',
        "seed = 1",
        "precision = 0.005  # Go on until each total's VaR is this sharp.",
        "levels = [0.95, 0.99, 0.999]",
        "",
        "[data]",
        *(f"{key} = {toml_value(value)}" for key, value in source.items()),
        *_column_lines(guess),
        *(f"# {line}" for column in guess.table.values for line in _ledger_offers(guess.table, column)),
        'threshold = "unknown"  # Each cell\'s smallest loss. Give the collection threshold if you know it.',
        *_trial_lines(trial),
        "",
        "[fit]",
        *(['frequency = "negbin"  # It becomes Poisson where that suffices.'] if has_counts else []),
        'severity = "auto"  # All cells at once, over several families.',
        "",
        "# [dependence.t]  # Without such a table, cells are independent.",
        '# family = "t"',
        '# shrinkage = "auto"  # It steadies the correlations where the periods are few for the cells.',
        "",
        "[bootstrap]  # The estimation range, which takes most of the time.",
        "replications = 200",
    ]
    return "\n".join(lines) + "\n"
