"""What `auto` finds for one cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ghdask.distributions import Law
from ghdask.fitting.auto.families import FIRST_SHAPE, Laws
from ghdask.fitting.auto.pooling import CellChoice
from ghdask.numerics import Floats, Ints

DRAWS = 1000


@dataclass(frozen=True)
class CellDraws:
    """Draws of one cell's law above a start. A point is padded with NaN beyond its family's coordinates."""

    start: float
    kinds: Sequence[type[Laws]]
    # Places in `kinds`.
    families: Ints
    points: Floats

    @classmethod
    def of(cls, start: float, choice: CellChoice) -> "CellDraws":
        particles = choice.particles
        families, chosen = choice.made()
        points = np.full((families.size, max(own.points.shape[2] for own in particles)), np.nan)
        for family, own in enumerate(particles):
            points[families == family, : own.points.shape[2]] = own.points[0, chosen[families == family]]
        return cls(start, [own.kind for own in particles], families, points)

    def laws(self, family: int, draws: np.ndarray | int) -> Laws:
        kind = self.kinds[family]
        return kind(self.points[draws, : FIRST_SHAPE + len(kind.shapes)], self.start)

    def by_draw(self, figures: Callable[[Laws], Floats], width: int) -> Floats:
        result = np.empty((self.families.size, width))
        for family in np.unique(self.families):
            own = self.families == family
            with np.errstate(all="ignore"):  # A start of zero has no logarithm.
                result[own] = figures(self.laws(family, own))
        return result

    def law(self, draw: int) -> Law:
        with np.errstate(all="ignore"):
            return self.laws(self.families[draw], draw).law()


@dataclass(frozen=True)
class TriedStart:
    start: float
    # The number of losses that the tail was fitted to.
    losses: int
    weight: float
    # How far the fit is from the record's counts; see tail_starts.misfits.
    misfit: float
    # The effective sample size of the posterior's particles.
    effective: float
    # The cell's law if this were the only start.
    law: Law


@dataclass(frozen=True)
class Posterior:
    """One cell's severity, given the losses of all the cells."""

    threshold: float
    # The law that stands for the posterior.
    law: Law
    # The draws are joint, so every cell must take the same one.
    law_of_draw: Callable[[int], Law]
    family_weights: dict[str, float]
    chance_of_infinite_mean: float
    # The one loss in 100,000 as the cell's own losses would have it: the geometric mean of its posterior alone.
    far_loss_alone: float
    # From the lowest up.
    starts: Sequence[TriedStart]
    # The law from the cell's own losses alone. None where `law` is of one family, and goes on below the threshold.
    law_alone: Law | None = None

    @property
    def is_of_one_family(self) -> bool:
        return self.law_alone is None

    def drawn(self, draw: int) -> "Posterior":
        return replace(self, law=self.law_of_draw(draw))
