"""A copula maps independent uniforms to dependent ones. Both travel as signed tails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ghdask.numerics import Floats
from ghdask.specs import Spec


class Copula(ABC):
    family: ClassVar[str]
    # Uniforms needed for each draw beyond one for each cell.
    extra_inputs: ClassVar[int] = 0
    # The time of one cell's uniform, in single losses.
    cost: ClassVar[float] = 3
    # What is joined in a compound cell: its "totals" or its "counts".
    join = "totals"

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)

    @abstractmethod
    def transform(self, tails: Floats) -> Floats:
        """tails[input, draw] to tails[cell, draw]. It may overwrite its argument."""

    def spec(self) -> Spec:
        return {"family": self.family}


class Independent(Copula):
    family = "independent"

    def transform(self, tails: Floats) -> Floats:
        return tails
