"""The lattice driver: it chooses the grids on which a total meets a tolerance. The rules are our own.

One grid cannot resolve a heavy tail and the body at once, so the range is covered by bands, from the top down. A band's
step is halved until its figures settle, which serves any severity. outlined.py has a quicker way for most refits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ghdask.aggregation.atoms import Atoms, atoms_of, smeared_cdf
from ghdask.aggregation.compound import Compound
from ghdask.aggregation.engines import Engine, Fourier, Lattice
from ghdask.distributions.frequency import Poisson
from ghdask.errors import InputError
from ghdask.numerics import Floats

RATIO = 8
FARTHEST_TAIL = 1e-9
_MOST_BANDS = 60
# A quick, coarse grid, which only finds out how far a band must go.
_SCOUT = Engine("fft", Fourier.solve, math.inf, 2**11, 2**11)
# An atom is put back as a jump if it is this share of the probability beyond it, and stands out of the rounding.
_VISIBLE_ATOM, _NOISE = 1e-6, 1e-11


@dataclass(frozen=True)
class Band:
    """P(total > x) and E[(total - x)+] on one grid. From `low` up they are right to a relative `error`."""

    x: Floats
    survival: Floats
    stop_loss: Floats
    low: float
    error: float = math.inf

    def quantile(self, tails: Floats | float) -> Floats:
        return np.interp(np.negative(tails), -self.survival, self.x)

    def shortfall(self, tails: Floats) -> Floats:
        """ES = VaR + E[(total - VaR)+] / tail probability."""
        var = self.quantile(tails)
        return var + np.interp(var, self.x, self.stop_loss) / tails


def ends_at(tails: Floats | float, edge: float) -> Any:
    """Whether tail probabilities equal that at an atom's edge, but for the rounding of a level near 1."""
    return np.abs(tails - edge) <= 4e-16 + 1e-13 * edge


def _inserted(values: Floats, place: int, new: list[float]) -> Floats:
    """As np.insert, whose overhead would be a tenth of a small band."""
    return np.concatenate([values[:place], new, values[place:]])


class Solver:
    """Computes bands of the sum of independent compound distributions."""

    def __init__(self, compounds: Sequence[Compound], engine: Engine) -> None:
        self.compounds = compounds
        self.engine = engine
        self.bottom = sum(compound.lowest_total for compound in compounds)
        self.zero_probability = math.prod(compound.zero_probability for compound in compounds)
        self.typical = max(compound.typical for compound in compounds)
        self.expected_count = sum(compound.frequency.mean for compound in compounds)

    def band(self, engine: Engine, low: float, top: float, points: int) -> Band:
        """The total up to `top`; accurate, and perhaps only given, from `low` on."""
        step = (top - self.bottom) / points
        first = math.floor(self.bottom / step)
        window = first if low <= self.bottom else max(first, math.floor(low / 2 / step))
        severities = []
        mean = 0.0
        # Poisson sums add up to one, which saves their transforms. It has the expected counts as its masses.
        merged = []
        for compound in self.compounds:
            if compound.outline and not first and isinstance(compound.frequency, Poisson):
                merged.append(compound.frequency.mean * compound.masses(step, 0, points))
                mean += compound.frequency.mean * compound.weight * compound.outline.mean
                continue
            lowest = math.floor(compound.lowest_loss / step)
            masses = np.concatenate([np.zeros(lowest - first), compound.masses(step, lowest, points)])
            severities.append((compound.frequency, masses))
            on_lattice = compound.frequency.mean * step * np.sum(masses * np.arange(first, points + 1))
            # One loss beyond the lattice puts the total beyond it, so its excess simply adds on.
            mean += on_lattice + compound.excess(points * step)
        if merged:
            severities.append((Poisson(1), reduce(np.add, merged)))
        solution = engine.solve(Lattice(first, first + points, window, severities))
        # A mean-preserving lattice holds at k the average survival over (k, k + 1): its value at the middle.
        x = step * (np.arange(solution.start, first + points) + 0.5)
        survival = solution.survival[:-1]
        # E[(total - x)+] = E[total] - E[min(total, x)], and the latter is the area under the survival.
        stop_loss = mean - step * (first + solution.area[:-1] + survival / 2)
        if solution.start <= 0 < first + points:
            zero = -solution.start
            if zero > 0:
                positive = (survival[zero - 1] + survival[zero] - self.zero_probability) / 2
            else:
                positive = 1 - self.zero_probability
            stop_loss_at_zero = stop_loss[zero] + step * survival[zero] / 2
            # Two points at zero, one on each side of the atom.
            x = _inserted(x, zero, [0, 0])
            survival = _inserted(survival, zero, [positive + self.zero_probability, positive])
            stop_loss = _inserted(stop_loss, zero, [stop_loss_at_zero, stop_loss_at_zero])
        if not np.isfinite(survival).all():
            raise InputError(f"{engine.name} overflowed on this total; use simulation")
        return Band(x, np.minimum.accumulate(survival.clip(0, 1)), np.maximum(stop_loss, 0), low)

    def inside_atom(self, tail: float) -> float:
        """The tail probability to solve for. A 1-in-N event at level 1 - 1/N is moved just inside the atom at zero.

        VaR is zero there. On the very edge, rounding would choose between zero and the smallest loss.
        """
        nonzero = 1 - self.zero_probability
        if self.zero_probability > 0 and ends_at(tail, nonzero):
            return nonzero + 1e-6 * min(nonzero, self.zero_probability)
        return tail

    def _top_for(self, tail: float) -> float:
        """A little more than the quantile at this tail probability, from coarse grids."""
        if self.bottom == 0 and tail >= 1 - self.zero_probability:
            return self.typical
        # The first guess is a period's ordinary losses and one large one.
        top = sum(p.frequency.mean * p.typical + abs(float(p.single_loss(tail / 2))) for p in self.compounds) or 1.0
        for _ in range(200):
            if not top < 1e280:
                break
            band = self.band(_SCOUT, -math.inf, top, _SCOUT.most_points)
            step = (top - self.bottom) / _SCOUT.most_points
            wanted = 1.05 * max(float(band.quantile(tail)), 0.0) + 4 * step
            if band.survival[-1] >= tail * 0.99:  # The grid ends short of the quantile.
                top = 2 * top - self.bottom / 8
            elif wanted - self.bottom < (top - self.bottom) / 4:  # It is too coarse to place it.
                top = 1.5 * wanted
            else:
                return wanted
        raise InputError(f"no grid holds this total at tail probability {tail:g}; use simulation")

    def _unresolved(self, step: float) -> float:
        """How far a quantile may be off because the lattice blurs the total's steps."""
        # Spreading a loss between two points adds, on average, a variance of step^2 / 6.
        blur = step * math.sqrt(self.expected_count / 6)
        return min(2.5 * blur, max(compound.cluster_spacing for compound in self.compounds) / 2)

    def _probes(self, band: Band) -> Floats:
        """Tail probabilities across a band, short of the lowest hundredth of the law."""
        highest = min(float(np.interp(band.low, band.x, band.survival)), 0.99)
        lowest = max(band.survival[-1], FARTHEST_TAIL)
        if not highest > lowest * 1.0001:
            return np.empty(0)
        return expit(np.linspace(logit(lowest), logit(highest), 66)[1:-1])

    def _error(self, coarse: Band, fine: Band, tails: Floats, top: float, points: int) -> float:
        """The largest relative change in VaR or ES from one grid to the next, which has `points`."""
        var = fine.quantile(tails)
        # Near zero a relative error means nothing, so there it is taken against an ordinary loss.
        size = np.maximum(np.abs(var), self.typical if self.bottom < 0 else top / RATIO)
        # A quantile inside the atom at zero is exact on any grid.
        blurred = np.where(var != 0, self._unresolved((top - self.bottom) / points), 0.0)
        errors = np.maximum(np.abs(var - coarse.quantile(tails)), blurred) / size
        if np.isfinite(fine.stop_loss[0]):
            es = fine.shortfall(tails)
            es_errors = np.abs(es - coarse.shortfall(tails)) / np.maximum(np.abs(es), size)
            errors = np.maximum(errors, es_errors)
        return float(errors.max(initial=0.0))

    def _error_at_atoms(self, band: Band, tails: Floats, step: float) -> float:
        """The lattice smears an atom, such as a cap's, over about two steps, even where two grids agree."""
        if not any(compound.has_atoms for compound in self.compounds):
            return 0.0
        var = band.quantile(tails)

        def probability_within(steps: int) -> Floats:
            before, after = np.interp([var - steps * step, var + steps * step], band.x, band.survival)
            return before - after

        at_atom = (var != 0) & (probability_within(2) > probability_within(16) / 2)
        size = np.maximum(np.abs(var[at_atom]), self.typical if self.bottom < 0 else 0.0)
        return float(np.max(2 * step / size, initial=0.0))

    @cached_property
    def _atoms(self) -> Atoms | None:
        return atoms_of(self.compounds)

    def _with_jumps(self, band: Band, step: float) -> Band:
        """Take out the atoms that the lattice has smeared, and put the exact ones back, with two points each."""
        atoms = self._atoms
        is_positive = band.x > 0
        if atoms is None or not is_positive.any():
            return band
        x = band.x[is_positive]
        k = np.rint(x / step - 0.5).astype(np.int64)
        smeared = smeared_cdf(self.compounds, step, int(k[-1]) + 1)
        smeared_integral = step * (np.cumsum(smeared) - smeared / 2)
        # Both as they would be if no outcome at an atom ever lowered the survival function.
        continuous = band.survival[is_positive] + smeared[k]
        continuous_stop_loss = band.stop_loss[is_positive] - smeared_integral[k]

        def exact(amounts: Floats) -> Floats:
            return np.interp(amounts, x, continuous) - atoms.cdf(amounts)

        def exact_stop_loss(amounts: Floats) -> Floats:
            return np.maximum(np.interp(amounts, x, continuous_stop_loss) + atoms.integrated_cdf(amounts), 0)

        survival, stop_loss = band.survival.copy(), band.stop_loss.copy()
        is_smeared = np.abs(smeared[k] - atoms.cdf(x)) > _VISIBLE_ATOM * survival[is_positive] + _NOISE
        mended = np.flatnonzero(is_positive)[is_smeared]
        survival[mended] = exact(x[is_smeared])
        stop_loss[mended] = exact_stop_loss(x[is_smeared])

        after = exact(atoms.values)
        is_inside = (atoms.values > x[0]) & (atoms.values < x[-1])
        is_jump = is_inside & (atoms.probabilities > _VISIBLE_ATOM * after + _NOISE)
        values = np.repeat(atoms.values[is_jump], 2)
        sides = np.column_stack([after + atoms.probabilities, after])[is_jump].ravel()
        places = np.searchsorted(band.x, values)
        return replace(
            band,
            x=np.insert(band.x, places, values),
            survival=np.minimum.accumulate(np.insert(survival, places, sides).clip(0, 1)),
            stop_loss=np.insert(stop_loss, places, exact_stop_loss(values)),
        )

    def _refined(
        self, low: float, top: float, tails: Floats | None, coarse: Band | None = None, once: bool = False
    ) -> Band:
        """Double the points until the figures settle at these tail probabilities (None: all over)."""
        engine = self.engine
        points = engine.fewest_points
        if coarse is None:
            coarse = self.band(engine, low, top, points)
        while True:
            points *= 2
            fine = self.band(engine, low, top, points)
            probes = self._probes(fine) if tails is None else tails
            error = self._error(coarse, fine, probes, top, points)
            if tails is not None:
                error = max(error, self._error_at_atoms(fine, tails, (top - self.bottom) / points))
            if error <= engine.tolerance or points >= engine.most_points or once:
                # A grid that happens to agree with the last is not thereby exact.
                fine = self._with_jumps(fine, (top - self.bottom) / points)
                return replace(fine, error=max(error, engine.tolerance / 4))
            coarse = fine

    def refined_range(self, rough_beyond: float = 0.0) -> list[Band]:
        """Bands from the far tail down to the atom at zero, or to where no probability is left.

        A band that lies wholly beyond the tail probability `rough_beyond` is not refined.
        """
        bands: list[Band] = []
        top = self._top_for(FARTHEST_TAIL * min(1.0, 100 * (1 - self.zero_probability)))
        while True:
            coarse = self.band(self.engine, -math.inf, top, self.engine.fewest_points)
            above_zero = coarse.survival[np.searchsorted(coarse.x, 0, side="right") - 1]
            beneath = above_zero - np.interp(top / RATIO, coarse.x, coarse.survival)
            little_beneath = beneath < 1e-5 * (1 - self.zero_probability)
            # A lower band must still span the negative totals, so its step would be little finer.
            no_finer = top / RATIO <= -self.bottom
            if little_beneath or no_finer or len(bands) == _MOST_BANDS:
                return [*bands, self._refined(-math.inf, top, None, coarse)]
            bands.append(self._refined(top / RATIO, top, None, coarse, once=above_zero - beneath < rough_beyond))
            top /= RATIO

    def _require_resolvable(self, tail: float) -> None:
        """Refuse at once where gains stretch the grid until its finest step is larger than the quantile."""
        size = 0.0
        for compound in self.compounds:
            large_loss = abs(float(compound.single_loss(tail / 2)))
            large_gain = abs(float(compound.single_loss((1 - tail) / 2, upper=False)))
            size += compound.frequency.mean * compound.typical + large_loss + large_gain
        if -self.bottom / self.engine.most_points > 10 * size and self.zero_probability < 1 - tail:
            raise InputError(
                "the losses' negative tail is too heavy for any grid; simulate it loss by loss, or add threshold = 0"
            )

    def refined_at(self, tails: Sequence[float]) -> list[Band]:
        """For each tail probability, a band refined for it. Those of one order of size share a band."""
        for tail in tails:
            self._require_resolvable(tail)
        bands: dict[float, Band] = {}
        while pending := sorted(set(tails) - set(bands)):
            farthest = pending[0]
            top = self._top_for(farthest)
            rough_var = self.band(_SCOUT, -math.inf, top, _SCOUT.most_points).quantile(np.array(pending))
            shared = [tail for tail, x in zip(pending, rough_var, strict=True) if x > top / RATIO or tail == farthest]
            low = top / RATIO if rough_var[0] > top / RATIO > -self.bottom else -math.inf
            band = self._refined(low, top, np.array(shared))
            if band.survival[-1] >= farthest:  # The rough grid put the quantile too low.
                band = self._refined(low, 1.5 * top, np.array(shared))
            if not band.survival[-1] < farthest <= shared[-1] <= band.survival[0]:
                raise InputError(f"no grid holds this total at tail probability {farthest:g}; use simulation")
            bands |= dict.fromkeys(shared, band)
        return [bands[tail] for tail in tails]
