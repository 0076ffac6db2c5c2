"""Cells and how they are joined: everything that the law of a draw depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ghdask.dependence import Copula, as_copula
from ghdask.distributions import Frequency, Law, as_frequency, as_law
from ghdask.distributions.frequency import Fixed
from ghdask.errors import InputError, about, unknown
from ghdask.model.shocks import Shock, declared_shocks
from ghdask.names import name_key
from ghdask.specs import Spec, call_with, number

TOTAL = "total"
MOST_CELLS = 2000


def check_cell_name(name: str) -> None:
    if name_key(name) == TOTAL:
        raise InputError(f"no cell may be called {name!r}, which is the whole portfolio's name; rename it")
    if not name.strip():
        raise InputError("a cell's name is blank; name it")


@dataclass(frozen=True)
class Cell:
    """One period's own losses: `frequency` losses of law `severity`, or one total of law `loss`."""

    frequency: Frequency | None = None
    severity: Law | None = None
    loss: Law | None = None
    weight: float = 1.0

    @classmethod
    def declared(cls, frequency: Any = None, severity: Any = None, loss: Any = None, weight: Any = 1.0) -> "Cell":
        if loss is not None and (frequency is not None or severity is not None):
            raise InputError("has loss as well as frequency or severity; give the total or its parts, not both")
        if (frequency is None) != (severity is None):
            raise InputError(f"{'frequency' if frequency is None else 'severity'} is missing; give both, or loss")
        with about("frequency"):
            frequency = None if frequency is None else as_frequency(frequency)
        with about("severity"):
            severity = None if severity is None else as_law(severity)
        with about("loss"):
            loss = None if loss is None else as_law(loss)
        return cls(frequency, severity, loss, number("weight", weight, least=0))

    def parts(self) -> list[tuple[Frequency, Law]]:
        if self.frequency and self.severity:
            return [(self.frequency, self.severity)]
        return [(Fixed(1), self.loss)] if self.loss else []

    def spec(self) -> Spec:
        laws = {"frequency": self.frequency, "severity": self.severity, "loss": self.loss}
        return {key: law.spec() for key, law in laws.items() if law} | {"weight": self.weight}


def declared_cells(specs: Mapping[str, Any]) -> dict[str, Cell]:
    cells = {}
    for name, spec in specs.items():
        with about(f"cells.{name}"):
            cells[name] = call_with(Cell.declared, spec)
    return cells


@dataclass(frozen=True)
class Model:
    cells: dict[str, Cell]
    dependence: dict[str, Copula]
    periods: int = 1
    sampling: str = "events"
    shocks: dict[str, Shock] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < len(self.cells) <= MOST_CELLS:
            raise InputError(f"the job has {len(self.cells):,} cells; it needs from 1 to {MOST_CELLS:,}")
        first = {name_key(name): name for name in reversed(self.cells)}
        for name in self.cells.keys() - first.values():
            raise InputError(f"cells {first[name_key(name)]!r} and {name!r} differ only in case or spaces; rename one")
        for name, shock in self.shocks.items():
            for cell in shock.severity.keys() - self.cells.keys():
                raise InputError(f"shocks.{name}: {unknown('cell', cell, self.cells)}; or add an empty [cells.{cell}]")
        for name in self.cells:
            with about(f"cells.{name}"):
                check_cell_name(name)
                if not self.parts(name):
                    raise InputError("has no losses; give it frequency and severity, or loss, or a shock")

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Model":
        cells = declared_cells(spec["cells"])
        dependence = {name: as_copula(keys, list(cells)) for name, keys in spec["dependence"].items()}
        return cls(cells, dependence, spec["periods"], spec["sampling"], declared_shocks(spec["shocks"]))

    def spec(self) -> Spec:
        return {
            "cells": {name: cell.spec() for name, cell in self.cells.items()},
            "shocks": {name: shock.spec() for name, shock in self.shocks.items()},
            "dependence": {name: copula.spec() for name, copula in self.dependence.items()},
            "periods": self.periods,
            "sampling": self.sampling,
        }

    def parts(self, name: str) -> list[tuple[Frequency, Law]]:
        """The independent compound sums that add up to a cell's total over a whole draw."""
        hits = [(shock.frequency, shock.severity[name]) for shock in self.shocks.values() if name in shock.severity]
        return [(frequency.over(self.periods), law) for frequency, law in self.cells[name].parts() + hits]

    def mean(self, name: str) -> float:
        return sum(frequency.mean * law.mean() for frequency, law in self.parts(name) if frequency.mean)

    def negative_loss_note(self, name: str) -> str:
        """Negative losses are simulated as they come, and never clipped; the user should know."""
        share = max(float(law.cdf(-1e-300)) for _, law in self.parts(name))
        if share <= 1e-6:
            return ""
        return f"a loss is negative with probability {share:.2g}; a threshold of 0 would exclude that"

    def moves_together(self, dependence: str) -> bool:
        """Whether the cells' own totals are comonotone. Comonotone counts still have independent losses."""
        kinds = {self.sampler_for(dependence, name)[0] for name in self.cells}
        return self.dependence[dependence].family == "comonotone" and kinds == {"totals"}

    def sampler_for(self, dependence: str, name: str) -> tuple[str, int]:
        """Whether a uniform gives a cell's "counts" or its "totals", and over how many periods at once."""
        copula, compound = self.dependence[dependence], self.cells[name].frequency is not None
        if copula.family == "independent":
            events = self.sampling == "events"
            return ("counts" if events and compound else "totals"), (self.periods if compound or not events else 1)
        # Comonotone means that whole draws move together, so that their VaRs add up.
        return (copula.join if compound else "totals"), (self.periods if copula.family == "comonotone" else 1)

    def work_a_draw(self) -> float:
        """Roughly, in single losses; it only sizes the tasks."""
        work = sum(
            s.frequency.mean * self.periods * len(s.severity) * sum(c.cost for c in s.copulas)
            for s in self.shocks.values()
        )
        for dependence, copula in self.dependence.items():
            for name, cell in self.cells.items():
                kind, periods = self.sampler_for(dependence, name)
                work += copula.cost * self.periods / periods
                work += cell.frequency.mean * self.periods if cell.frequency and kind == "counts" else 0
        return work
