"""A copula maps independent uniforms to dependent ones. Both travel as signed tails.

The signed tail of u is -u in the lower half and 1 - u in the upper, so both ends keep their precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ghdask.notes import Note
from ghdask.numerics import Exchange, Floats
from ghdask.sampling.streams import SMALLEST_TAIL
from ghdask.specs import Spec


def uniforms_of(tails: Floats) -> Floats:
    return np.where(tails > 0, 1 - tails, -tails)


@dataclass(frozen=True)
class Link:
    """One pair's copula, as a row of dependence.csv."""

    first: str
    second: str
    given: tuple[str, ...]
    family: str
    rotation: int
    parameters: tuple[float, ...]
    tau: float
    lower_tail: float
    upper_tail: float


class Forced(NamedTuple):
    """In the draws slices[j], cell j is to have the upper tail that `tails` holds for that draw."""

    slices: list[slice]
    tails: Floats

    @property
    def draws(self) -> slice:
        """The slices follow one another."""
        return slice(self.slices[0].start, self.slices[-1].stop)

    def put(self, joined: Floats) -> Floats:
        for row, own in zip(joined, self.slices, strict=True):
            row[own] = self.tails[own]
        return joined


class Copula(ABC):
    family: ClassVar[str]
    # The keys that declare it. A table without all of them asks for a fit.
    keys: ClassVar[tuple[str, ...]] = ()
    # Uniforms needed for each draw beyond one for each cell.
    extra_inputs: ClassVar[int] = 0
    # And those that `transform_given` needs beyond them.
    given_inputs: ClassVar[int] = 0
    # The time of one cell's uniform, in single losses.
    cost: ClassVar[float] = 3
    # What is joined in a compound cell: its "totals" or its "counts".
    join = "totals"
    # Whether it joins each "period" of a draw, or the whole draw: a "year".
    over = "period"
    # False for a family that treats whole draws alike whatever `over` says.
    joins_each_period: ClassVar[bool] = True
    # Whether `refit_options` draws a parameter, in place of fitting it to the resample.
    draws_in_refits = False

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        # The model's other cells, which are independent of these and of each other.
        self.apart: list[str] = []
        self.notes: list[Note] = []

    @classmethod
    def needs_fit(cls, keys: Mapping[str, Any]) -> bool:
        return any(key not in keys for key in cls.keys)

    @classmethod
    def fitted(cls, names: Sequence[str], u: Floats) -> "Copula":
        """From pseudo-observations u[period, cell]."""
        raise NotImplementedError

    def refit_options(self, random: np.random.Generator) -> Spec:
        """Options of `fitted` that centre a refit on this estimate, where the plain ones would not."""
        return {}

    def unshrunk(self) -> "Copula":
        """The copula to simulate records from, so that their refits centre on this estimate."""
        return self

    @property
    def rough(self) -> "Copula":
        """The same copula, with tables that are quicker to make. A tail probability is right to 0.2%."""
        return self

    @abstractmethod
    def transform(self, tails: Floats) -> Floats:
        """tails[input, draw] to tails[cell, draw]. It may overwrite its argument."""

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        """As `transform`, but where a cell is forced the others follow their law given it.

        A family that draws from another law than that multiplies `weights` by the ratio of the densities.
        This version serves those that treat all cells alike, and leave the first input as it is.
        """
        tails[0, forced.draws] = forced.tails[forced.draws]
        joined = self.transform(tails)
        for row, own in zip(joined[1:], forced.slices[1:], strict=True):
            joined[0, own] = row[own]
        return forced.put(joined)

    def exchange_given_tables(self, exchange: Exchange) -> None:  # noqa: B027
        """As `exchange_tables`, for what `transform_given` needs besides."""

    def exchange_tables(self, exchange: Exchange) -> None:  # noqa: B027
        """See `Compiled`."""

    def links(self) -> list[Link]:
        return []

    def parameters(self) -> dict[tuple[str, str], float]:
        """By (cells, name), those that keep their meaning when the copula is fitted again."""
        return {}

    def spec(self) -> Spec:
        spec = {"family": self.family} | {key: getattr(self, key) for key in self.keys}
        if self.join != "totals":
            spec["join"] = self.join
        if self.over != "period":
            spec["over"] = self.over
        if self.apart:
            spec["apart"] = self.apart
        return spec

    def sample(self, count: int, random: np.random.Generator) -> Floats:
        """u[draw, cell], for tests of fit and resampling."""
        tails = random.uniform(-0.5, 0.5, (len(self.names) + self.extra_inputs, count))
        tails = self.transform(np.where(tails == 0, SMALLEST_TAIL, tails))
        return uniforms_of(tails).T


class Independent(Copula):
    family = "independent"
    joins_each_period = False

    def transform(self, tails: Floats) -> Floats:
        return tails


class Comonotone(Copula):
    family = "comonotone"
    joins_each_period = False

    def transform(self, tails: Floats) -> Floats:
        tails[1:] = tails[0]
        return tails
