"""A total to a stated precision: stored importance samples are added until its VaR is sharp enough.

The samples are independent, so their scatter gives the errors. VaR's interval is that of the tail probability, read
back through the survival function (Woodruff 1952, "Confidence intervals for medians and other position measures").
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import stdtrit

from ghdask.aggregation.atoms import snapped
from ghdask.engine.batch import Batch, Trial
from ghdask.engine.portability import digest_of
from ghdask.engine.run_state import fingerprint
from ghdask.engine.store import Layout, Store
from ghdask.interval import Interval, StopLoss, tail_share
from ghdask.numerics import Floats, tables_of
from ghdask.risk.accuracy import Accuracy
from ghdask.risk.distribution import IMPORTANCE_SAMPLING, CellMeans, LossDistribution, Tail
from ghdask.risk.importance import (
    CELL_SUMS,
    MIDDLE,
    POINT_SUMS,
    POINTS,
    TAIL_SUMS,
    ImportanceSampledTotal,
    is_near_var,
    repeated_points,
)
from ghdask.risk.measures import estimates, expected_shortfall, value_at_risk
from ghdask.sampling import SAMPLER_VERSION
from ghdask.simulation.importance import LARGEST_PIECE

FEWEST_SAMPLES = 32
SAMPLES_A_TASK = 4
# Aiming a little past the precision makes a further round rare, and with it any bias from stopping on a lucky one.
_OVERSHOOT, _MOST_GROWTH = 1.15, 30


def _margin(values: Floats) -> Floats:
    """Half the 95% interval of the mean along the last axis."""
    count = values.shape[-1]
    with np.errstate(invalid="ignore", over="ignore"):
        margin = stdtrit(count - 1, 0.975) * values.std(axis=-1, ddof=1) / math.sqrt(count)
    return np.where(np.isnan(margin), np.inf, margin)


@dataclass(frozen=True)
class LevelSums:
    """What the samples stored for one level. Each array has the samples along its last axis."""

    tail_probability: float
    # The points about VaR, and at each the chance of a total above it, and of one that is at least as large.
    amounts: Floats
    above: Floats
    at_least: Floats
    # The mean excess over the middle point, and what the controls leave of it.
    excess: Floats
    remainder: Floats
    control: StopLoss
    table_error: float
    # By cell: its sum near VaR; what its control leaves of its sum in the tail; and that control's mean.
    cells_near: Floats
    cells_remainder: Floats
    cells_control: Floats

    @classmethod
    def of(cls, tail_probability: float, points: Floats, tail: Floats, cells: Floats) -> "LevelSums":
        """From one level's part of the three stored arrays."""
        of_points = dict(zip(POINT_SUMS, points.swapaxes(0, 1), strict=True))
        of_tail = dict(zip(TAIL_SUMS, tail, strict=True))
        of_cells = dict(zip(CELL_SUMS, cells.swapaxes(0, 1), strict=True))
        return cls(
            tail_probability,
            amounts=of_points["amount"][:, 0],
            above=of_points["above"],
            at_least=of_points["at least"],
            excess=of_tail["excess"],
            remainder=of_tail["remainder"],
            control=StopLoss(float(of_tail["control mean"][0]), float(of_tail["control margin"][0])),
            table_error=float(of_tail["table error"][0]),
            cells_near=of_cells["near"],
            cells_remainder=of_cells["remainder"],
            cells_control=of_cells["control mean"][:, 0],
        )

    @property
    def samples(self) -> int:
        return self.excess.size

    @property
    def _curve(self) -> tuple[Floats, Floats]:
        """Amounts, and survival[amount, sample]. Each distinct amount stands twice, for the two sides of an atom."""
        amounts, firsts = np.unique(self.amounts, return_index=True)
        sides = np.stack([self.at_least[firsts], self.above[firsts]], axis=1)
        return np.repeat(amounts, 2), sides.reshape(-1, self.samples)

    def _quantile(self, tail: float) -> float:
        """Infinite outside the points."""
        amounts, survival = self._curve
        return float(np.interp(-tail, -survival.mean(axis=-1), amounts, left=-np.inf, right=np.inf))

    def sampled_var(self) -> Interval:
        """With the error of sampling alone."""
        _, survival = self._curve
        after = int(np.searchsorted(-survival.mean(axis=-1), -self.tail_probability).clip(1, len(survival) - 1))
        margin = float(_margin(survival[after - 1 : after + 1]).mean())
        return Interval(*(self._quantile(self.tail_probability + shift) for shift in (0.0, margin, -margin)))

    def var(self) -> Interval:
        var, low, high = self.sampled_var()
        error = self.table_error * abs(var)
        return Interval(var, var - math.hypot(var - low, error), var + math.hypot(high - var, error))

    def _area_to(self, var: float) -> float:
        """Under the survival function, from the middle point, at which the excesses were taken."""
        amounts, survival = self._curve
        mean = survival.mean(axis=-1)
        areas = np.append(0.0, np.cumsum(np.diff(amounts) * (mean[1:] + mean[:-1]) / 2))
        before = max(int(np.searchsorted(amounts, var, side="right")) - 1, 0)
        at_var = areas[before] + (var - amounts[before]) * (mean[before] + self.tail_probability) / 2
        return float(at_var - areas[np.searchsorted(amounts, self.amounts[MIDDLE])])

    def stop_loss(self) -> Interval:
        """At VaR. An error in VaR has no first-order effect on the mean beyond it."""
        if self.control.value == math.inf:
            return Interval.around(math.inf, 0.0)
        at_middle = float(self.remainder.mean() + self.control.value)
        margin = math.hypot(float(_margin(self.remainder)), self.control.margin)
        if at_middle < 0 or not self.excess.any():  # The total ends at its VaR, and the controls add only noise.
            unseen = at_middle if at_middle > margin else 0.0
            at_middle = float(self.excess.mean())
            margin = max(float(_margin(self.excess)), unseen)
        var, tail = self.var(), self.tail_probability
        stop_loss = max(at_middle - self._area_to(var.estimate), 0.0)
        margin = max(margin, self.table_error * abs(tail * var.estimate + stop_loss))
        # The mean beyond VaR can be as high as VaR can.
        return Interval(stop_loss, stop_loss - margin, max(stop_loss + margin, tail * (var.high - var.estimate)))

    def cell_means(self, var: Interval) -> CellMeans:
        """The cells share this VaR, which may come from the FFT, as they share the draws near it."""
        near, tail = self.cells_near, self.tail_probability
        whole = near.sum(axis=0)
        if not whole.mean():  # VaR is zero, and so is each cell at it.
            shares, share_errors = np.zeros(len(near)), np.zeros(near.shape)
        else:
            shares = near.mean(axis=-1) / whole.mean()
            share_errors = (near - shares[:, None] * whole) / whole.mean()
        at_var = shares * var.estimate
        var_margins = np.hypot(abs(var.estimate) * _margin(share_errors), shares * var.width / 2)
        has_mass = np.any(self.at_least > self.above, axis=-1)
        atoms = np.intersect1d(repeated_points(self.amounts), self.amounts[has_mass])
        if atoms.size and not is_near_var(snapped(np.array([var.estimate]), atoms), self.amounts, atoms)[0]:
            # The pilot put VaR on the other side of an atom's edge, where quite other cells may make it.
            var_margins = np.maximum(np.abs(at_var), np.abs(var.estimate - at_var))

        # The draws above the middle point are a little more or less than the tail; the difference lies at VaR.
        missing = tail - self.above[MIDDLE]
        by_sample = (self.cells_remainder + at_var[:, None] * missing) / tail
        in_tail = by_sample.mean(axis=-1) + self.cells_control / tail
        margins = np.hypot(_margin(by_sample), var_margins * abs(missing.mean()) / tail)
        if np.isfinite(in_tail).all():
            margins = np.hypot(margins, self.table_error * in_tail)
        at_quantile = list(map(Interval.around, at_var.tolist(), var_margins.tolist()))
        return CellMeans(at_quantile, list(map(Interval.around, in_tail.tolist(), margins.tolist())), add_up=False)


def relative_margin(var: Interval) -> float:
    if var.width == 0:
        return 0.0
    return var.width / 2 / abs(var.estimate) if var.estimate and math.isfinite(var.width) else math.inf


@dataclass(frozen=True)
class StoppingRule:
    precision: float
    most_draws: int

    @property
    def sample_size(self) -> int:
        return min(LARGEST_PIECE, max(self.most_draws // FEWEST_SAMPLES, 1))

    @property
    def most_samples(self) -> int:
        return max(self.most_draws // self.sample_size // SAMPLES_A_TASK * SAMPLES_A_TASK, FEWEST_SAMPLES)

    def _growth(self, level: LevelSums) -> float:
        """The factor by which the samples fall short."""
        if relative_margin(level.var()) <= self.precision:
            return 1.0
        # The tables' own error does not shrink, and sampling far below it would gain nothing.
        allowed = math.sqrt(max(self.precision**2 - level.table_error**2, (level.table_error / 4) ** 2))
        sampled = level.sampled_var()
        if not math.isfinite(sampled.estimate):  # The pilot put its points beside VaR, and no more samples help.
            return 1.0
        ratio = min(relative_margin(sampled) / allowed, _MOST_GROWTH)
        return min(_OVERSHOOT * ratio**2, _MOST_GROWTH) if ratio > 1 else 1.0

    def next_count(self, levels: Sequence[LevelSums], count: int) -> int:
        """The same count if the samples so far will do."""
        wanted = count * max(map(self._growth, levels))
        return min(math.ceil(wanted / SAMPLES_A_TASK) * SAMPLES_A_TASK, self.most_samples)


def level_sums(store: Store, count: int) -> list[LevelSums]:
    tails = [float(tail_share(float(level))) for level in store.layout.labels["level"]]
    arrays = [store.head(name, (), count) for name in ("points", "tail", "cells")]
    return [LevelSums.of(*own) for own in zip(tails, *arrays, strict=True)]


class PreciseTotal(LossDistribution):
    """By FFT where that is sharp enough, and else from stored samples. At any other level the plain draws stand in."""

    # Of its samples. Whoever has run its batch sets this.
    store: Store

    def __init__(
        self, name: str, sampler: ImportanceSampledTotal | None, computed: LossDistribution | None,
        plain: Callable[[], LossDistribution], accuracy: Accuracy,
    ) -> None:  # fmt: skip
        """`name` is that of its store. It has a `sampler` or is `computed`, or both if the samples only allocate it."""
        assert accuracy.precision is not None
        self.name = name
        self.sampler = sampler
        self._computed = computed
        self._plain = plain
        self._levels = sorted(accuracy.levels)
        self._rule = StoppingRule(accuracy.precision, accuracy.draws)

    def batch(self, cells: list[str], identity: object) -> Batch:
        work = self.sampler
        assert work is not None
        known_var = estimates(self._computed.quantiles(self._levels)) if self._computed else [None] * len(self._levels)
        work.plan(self._rule.sample_size, known_var)
        labels = {
            "level": list(map(repr, self._levels)),
            "point": list(map(str, range(POINTS))),
            "point_sum": POINT_SUMS,
            "tail_sum": TAIL_SUMS,
            "cell": cells,
            "cell_sum": CELL_SUMS,
        }
        arrays = {
            "points": ["level", "point", "point_sum"],
            "tail": ["level", "tail_sum"],
            "cells": ["level", "cell", "cell_sum"],
        }
        # Earlier releases summed the cells across an atom, so their samples of such a total must be made again.
        at_atoms = ["atoms"] if work.meets_atoms else []
        source = fingerprint(identity, self.name, self._levels, work.size, SAMPLER_VERSION, *at_atoms)
        mark = fingerprint(source, digest_of(tables_of(work)))
        layout = Layout(
            self.name, "sample", FEWEST_SAMPLES, SAMPLES_A_TASK, arrays, labels, False, mark, open_ended=True
        )
        return Batch(layout, work, [Trial(partial(work, 0, 1), FEWEST_SAMPLES)], work, source, grain=1)

    def samples_needed(self, store: Store) -> int:
        """More than the store has if the rule cannot tell yet.

        The count follows from the samples alone. So it is the same on any workers, after any stop, and whatever else
        an earlier run with another precision has left in the store.
        """
        count = FEWEST_SAMPLES
        while count <= store.layout.size and not self._computed:
            further = self._rule.next_count(level_sums(store, count), count)
            if further == count:
                break
            count = further
        return count

    @cached_property
    def _sums(self) -> dict[float, LevelSums]:
        if self.sampler is None:
            return {}
        return dict(zip(self._levels, level_sums(self.store, self.samples_needed(self.store)), strict=True))

    @cached_property
    def _sharp(self) -> dict[float, Tail]:
        """It lacks a level at which the pilot missed VaR."""
        if self._computed:
            return dict(zip(self._levels, self._computed.tails(self._levels), strict=True))
        return {
            level: Tail(sums.var(), sums.stop_loss(), IMPORTANCE_SAMPLING, sums.samples * self._rule.sample_size)
            for level, sums in self._sums.items()
            if math.isfinite(sums.var().estimate)
        }

    def mean(self) -> float:
        return self._plain().mean()

    def tails(self, levels: Sequence[float]) -> list[Tail]:
        return [self._sharp.get(level) or self._plain().tails(levels)[i] for i, level in enumerate(levels)]

    def empirical_tails(self, levels: Sequence[float]) -> list[Tail]:
        return self._plain().empirical_tails(levels)

    def cell_means(self, levels: Sequence[float]) -> list[CellMeans | None]:
        found = []
        for i, level in enumerate(levels):
            if level not in self._sharp:
                found.append(self._plain().cell_means(levels)[i])
            elif self._sums:
                found.append(self._sums[level].cell_means(self._sharp[level].quantile))
            else:  # A lone cell is the whole total.
                found.append(CellMeans(value_at_risk(self, [level]), expected_shortfall(self, [level])))
        return found

    def why_not_sharper(self, level: float, reached: float) -> str:
        """With the remedy."""
        if level not in self._levels:
            return "the job did not run with that level; run it with that level"
        if level not in self._sharp:
            return "the importance samples missed it and the plain draws stand in; try another seed"
        if self._computed or self._sums[level].table_error >= 0.97 * self._rule.precision:
            return "the computed laws behind it are no sharper"
        draws = self._sharp[level].draws
        wanted = draws * min(reached / self._rule.precision, 1e6) ** 2
        return f"`draws` ran out at {draws:,}; raise it to about {wanted:.1e}, and the run goes on from there"
