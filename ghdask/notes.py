"""What ghdask has to say about a figure. Programs decide on a note's code and severity, never on its words."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum


class Severity(StrEnum):
    # A fact about what was done.
    INFO = "info"
    # The figure may mislead.
    WARNING = "warning"
    # Do not use the figure.
    ALARM = "alarm"


@dataclass(frozen=True)
class Note:
    """A row of notes.csv. `dependence` and `cell` are empty where the note is about no particular one."""

    code: str
    severity: Severity
    dependence: str
    cell: str
    text: str
    # Roughly how far its cause may move capital, as a share of it. It serves only to put the notes in order.
    effect: float = field(default=0.0, compare=False)

    def __str__(self) -> str:
        if self.cell:
            return f"{self.cell}: {self.text}"
        if self.dependence:
            return f"dependence.{self.dependence}: {self.text}"
        return self.text

    def on(self, *, cell: str = "", dependence: str = "") -> "Note":
        """The same note, placed on a cell, a dependence model or both."""
        return replace(self, cell=cell or self.cell, dependence=dependence or self.dependence)

    def about(self, subject: str) -> "Note":
        """The same note, opening with a subject that is neither a cell nor a dependence model."""
        return replace(self, text=f"{subject}: {self.text}")


def info(code: str, text: str) -> Note:
    return Note(code, Severity.INFO, "", "", text)


# Where a warning's effect is not measured, that of its kind stands for it.
_USUAL_EFFECT = 0.1
_GRAVE = (
    "amount-like-identifier", "amount-not-money", "cumulative-rows", "latest-row-guessed",
    "currency-guessed", "currency-formats", "decimal-guessed", "scale-guessed", "possible-total",
    "declared-for-a-period", "earlier-tail-start", "empirical-tail", "infinite-mean", "steep-trend", "few-draws",
    "record-above-model", "model-above-record", "cell-tail-contradicted", "capital-far-above-record",
    "rests-on-one-cell", "posterior-collapsed", "scenario-disagrees", "backtest-rejected",
)  # fmt: skip
_HOUSEKEEPING = (
    "century-guessed", "encoding-guessed", "title-guessed", "columns-differ", "hidden-sheet", "workbook-unchecked",
    "similar-cells", "idle-key", "few-tests", "few-replications", "tied-periods", "no-losses", "draws-unchecked",
    "no-bounds", "precision-not-reached", "backtest-year-not-scored", "bootstrap-at-other-levels",
    "table-at-other-levels", "rows-alike",
)  # fmt: skip
_EFFECTS = dict.fromkeys(_GRAVE, 1.0) | dict.fromkeys(_HOUSEKEEPING, 0.0)


def warning(code: str, text: str, effect: float | None = None) -> Note:
    return Note(code, Severity.WARNING, "", "", text, _EFFECTS.get(code, _USUAL_EFFECT) if effect is None else effect)


def alarm(code: str, text: str) -> Note:
    return Note(code, Severity.ALARM, "", "", text, 1.0)


def amount_text(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= value < 1e15 else f"{value:.3g}"


def chance_text(p: float, digits: int = 1) -> str:
    """A p-value this small is lost in rounding, and may have come out as 0 or -0."""
    return "p < 1e-15" if p < 1e-15 else f"p = {p:.{digits}g}"


def texts(notes: Iterable[Note]) -> str:
    """For the `note` column of a table, whose row already names the cell."""
    return "; ".join(dict.fromkeys(note.text for note in notes))


def gravest_first(notes: Iterable[Note]) -> list[Note]:
    """Each note once: alarms, then warnings, then the rest. Among each, the largest effect on capital is first."""
    order = [Severity.ALARM, Severity.WARNING, Severity.INFO]
    return sorted(dict.fromkeys(notes), key=lambda note: (order.index(note.severity), -note.effect))


def merged(notes: Iterable[Note]) -> list[Note]:
    """For reading: a note that stands on several cells becomes one note that lists them."""
    groups: dict[tuple[str, Severity, str, str], list[Note]] = {}
    for note in gravest_first(notes):
        # A note on a cell reads the same under every dependence model.
        subject = "cells" if note.cell else f"dependence.{note.dependence}"
        groups.setdefault((note.code, note.severity, subject, note.text), []).append(note)
    return [group[0].on(cell=", ".join(dict.fromkeys(note.cell for note in group))) for group in groups.values()]
