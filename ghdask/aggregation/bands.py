"""Choose grids, and refine each until halving its step no longer moves the answer.

One grid cannot resolve a heavy tail and the body at once, so the range is covered by bands, each an
eighth as high as the last.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ghdask.aggregation.fourier import by_fft
from ghdask.aggregation.lattice import Engine, Lattice
from ghdask.aggregation.part import Part
from ghdask.errors import InputError
from ghdask.numerics import Floats

RATIO = 8
FARTHEST_TAIL = 1e-9
_MOST_BANDS = 60
_SCOUT = Engine("fft", by_fft, math.inf, 2**11, 2**11)


@dataclass(frozen=True)
class Band:
    x: Floats
    survival: Floats
    stop_loss: Floats
    low: float
    error: float = math.inf

    def quantile(self, tails: Floats | float) -> Floats:
        return np.interp(np.negative(tails), -self.survival, self.x)

    def shortfall(self, tails: Floats) -> Floats:
        var = self.quantile(tails)
        return var + np.interp(var, self.x, self.stop_loss) / tails


class Solver:
    def __init__(self, parts: Sequence[Part], engine: Engine) -> None:
        self.parts, self.engine = parts, engine
        self.bottom = sum(part.lowest_total for part in parts)
        self.empty = math.prod(part.empty for part in parts)
        self.typical = max(part.typical for part in parts)

    def band(self, engine: Engine, low: float, top: float, points: int) -> Band:
        """The total up to `top`; accurate, and perhaps only given, from `low` on."""
        step = (top - self.bottom) / points
        first = math.floor(self.bottom / step)
        window = first if low <= self.bottom else max(first, math.floor(low / 2 / step))
        severities, mean = [], 0.0
        for part in self.parts:
            lowest = math.floor(part.lowest_loss / step)
            masses = np.concatenate([np.zeros(lowest - first), part.masses(step, lowest, points)])
            severities.append((part.frequency, masses))
            # One loss beyond the lattice puts the total beyond it, so its excess simply adds on.
            mean += part.frequency.mean * step * np.sum(masses * np.arange(first, points + 1)) + part.excess(
                points * step
            )
        solution = engine.solve(Lattice(first, first + points, window, severities))
        # A mean-preserving lattice holds at k the average survival over (k, k + 1): its value at the middle.
        x = step * (np.arange(solution.start, first + points) + 0.5)
        survival = solution.survival[:-1]
        stop_loss = mean - step * (first + solution.area[:-1] + survival / 2)
        if solution.start <= 0 < first + points:
            zero = -solution.start
            above = (survival[zero - 1] + survival[zero] - self.empty) / 2 if zero else 1 - self.empty
            at_zero = stop_loss[zero] + step * survival[zero] / 2
            # Two points at zero, one on each side of the atom.
            pairs = ((x, [0, 0]), (survival, [above + self.empty, above]), (stop_loss, [at_zero, at_zero]))
            x, survival, stop_loss = (np.concatenate([values[:zero], pair, values[zero:]]) for values, pair in pairs)
        if not np.isfinite(survival).all():
            raise InputError(f"{engine.name} overflowed on this total; use simulation")
        return Band(x, np.minimum.accumulate(survival.clip(0, 1)), np.maximum(stop_loss, 0), low)

    def top_for(self, tail: float) -> float:
        """A little more than the quantile at this tail probability, from coarse grids."""
        if self.bottom == 0 and tail >= 1 - self.empty:
            return self.typical
        top = sum(p.frequency.mean * p.typical + abs(float(p.single_loss(tail / 2))) for p in self.parts) or 1.0
        for _ in range(200):
            if not top < 1e280:
                break
            band = self.band(_SCOUT, -math.inf, top, _SCOUT.most_points)
            wanted = 1.05 * max(float(band.quantile(tail)), 0.0) + 4 * (top - self.bottom) / _SCOUT.most_points
            if band.survival[-1] >= tail * 0.99:
                top = 2 * top - self.bottom / 8
            elif wanted - self.bottom < (top - self.bottom) / 4:
                top = 1.5 * wanted
            else:
                return wanted
        raise InputError(f"no grid holds this total at tail probability {tail:g}; use simulation")

    def _unresolved(self, step: float) -> float:
        """How far a quantile may be off because the lattice blurs the total's steps."""
        blur = step * math.sqrt(sum(part.frequency.mean for part in self.parts) / 6)
        return min(2.5 * blur, max(part.lump for part in self.parts) / 2)

    def _probes(self, band: Band) -> Floats:
        """Tail probabilities across a band, short of the lowest hundredth of the law."""
        highest = min(float(np.interp(band.low, band.x, band.survival)), 0.99)
        lowest = max(band.survival[-1], FARTHEST_TAIL)
        return expit(np.linspace(logit(lowest), logit(highest), 66)[1:-1]) if highest > lowest * 1.0001 else np.empty(0)

    def refined(self, low: float, top: float, tails: Floats | None, coarse: Band | None = None) -> Band:
        engine, points = self.engine, self.engine.fewest_points
        coarse = coarse or self.band(engine, low, top, points)
        while True:
            points *= 2
            fine = self.band(engine, low, top, points)
            probes = self._probes(fine) if tails is None else tails
            var = fine.quantile(probes)
            # Near zero a relative error means nothing, so there it is taken against an ordinary loss.
            size = np.maximum(np.abs(var), self.typical if self.bottom < 0 else top / RATIO)
            blurred = self._unresolved((top - self.bottom) / points) * (var != 0)
            errors = np.maximum(np.abs(var - coarse.quantile(probes)), blurred) / size
            if np.isfinite(fine.stop_loss[0]):
                es = fine.shortfall(probes)
                errors = np.maximum(errors, np.abs(es - coarse.shortfall(probes)) / np.maximum(np.abs(es), size))
            error = float(errors.max(initial=0.0))
            if error <= engine.tolerance or points >= engine.most_points:
                # A grid that happens to agree with the last is not thereby exact.
                return replace(fine, error=max(error, engine.tolerance / 4))
            coarse = fine

    def whole_range(self) -> list[Band]:
        """Bands from the far tail down to the atom at zero, or to where no probability is left."""
        bands: list[Band] = []
        top = self.top_for(FARTHEST_TAIL * min(1.0, 100 * (1 - self.empty)))
        while True:
            coarse = self.band(self.engine, -math.inf, top, self.engine.fewest_points)
            above_zero = coarse.survival[np.searchsorted(coarse.x, 0, side="right") - 1]
            beneath = above_zero - np.interp(top / RATIO, coarse.x, coarse.survival)
            if beneath < 1e-5 * (1 - self.empty) or top / RATIO <= -self.bottom or len(bands) == _MOST_BANDS:
                return [*bands, self.refined(-math.inf, top, None, coarse)]
            bands.append(self.refined(top / RATIO, top, None, coarse))
            top /= RATIO

    def at_tails(self, tails: Sequence[float]) -> list[Band]:
        """For each tail probability, a band refined for it. Those of one order of size share a band."""
        bands: dict[float, Band] = {}
        while left := sorted(set(tails) - set(bands)):
            top = self.top_for(left[0])
            var = self.band(_SCOUT, -math.inf, top, _SCOUT.most_points).quantile(np.array(left))
            shared = [tail for tail, x in zip(left, var, strict=True) if x > top / RATIO or tail == left[0]]
            low = top / RATIO if var[0] > top / RATIO > -self.bottom else -math.inf
            band = self.refined(low, top, np.array(shared))
            if band.survival[-1] >= left[0]:
                band = self.refined(low, 1.5 * top, np.array(shared))
            if not band.survival[-1] < left[0] <= shared[-1] <= band.survival[0]:
                raise InputError(f"no grid holds this total at tail probability {left[0]:g}; use simulation")
            bands |= dict.fromkeys(shared, band)
        return [bands[tail] for tail in tails]
