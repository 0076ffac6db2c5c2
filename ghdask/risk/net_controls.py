"""Means from net draws, with the control variates of simulation/controls.py: a net excess, and a cover's price."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.prices import Price, Prices
from ghdask.distributions.mapped import Curve
from ghdask.engine.store import Read
from ghdask.errors import InputError
from ghdask.interval import Interval, StopLoss
from ghdask.model.cover import Cover, Covers
from ghdask.notes import Note, alarm
from ghdask.numerics import Floats, Ints
from ghdask.risk.distribution import SIMULATION
from ghdask.risk.draws import Summarise
from ghdask.risk.quantiles import FALSE_ALARM
from ghdask.risk.stop_loss import averaged
from ghdask.sampling.streams import BLOCK
from ghdask.simulation.controls import mean_rise
from ghdask.simulation.net_simulator import NetSimulator


class Control(NamedTuple):
    """What the model knows of a control."""

    mean: StopLoss
    # The part of that mean which lies beyond the typical largest draw.
    unseen: float
    # About the most that one draw can add to what the control leaves.
    largest_remainder: float


class NetControls:
    """The exact means of a net simulator's controls."""

    def __init__(self, laws: AggregateLaws, simulator: NetSimulator) -> None:
        self._laws = laws
        self._simulator = simulator

    def _of_terms(self, terms: Sequence[tuple[str, float, Curve, float]], draws: int) -> Control:
        """Each term is a cell, its weight, a curve of its gross total, and the retention."""
        means = []
        unseen = remainder = 0.0
        for name, weight, curve, retention in terms:
            marginal = self._laws.marginal(name)
            mean = mean_rise(marginal, curve, retention)
            means.append(StopLoss(weight * mean.value, weight * mean.margin))
            largest = float(marginal.law.isf(1 / max(draws, 2))) if marginal.law else retention
            unseen += weight * mean_rise(marginal, curve, max(largest, retention)).value
            if retention < np.inf:
                remainder = max(remainder, weight * float(curve(np.array([retention]))[0]))
        return Control(StopLoss.added(means), unseen, remainder)

    def of_cell(self, name: str, draws: int) -> Control:
        control = self._simulator.controls[name]
        return self._of_terms([(name, 1.0, control.net, control.retention)], draws)

    def of_total(self, draws: int) -> Control:
        controls, cells = self._simulator.controls, self._laws.model.cells
        retentions = self._simulator.total_retentions.items()
        return self._of_terms([(name, cells[name].weight, controls[name].net, at) for name, at in retentions], draws)

    def of_recovery(self, cover: str, draws: int) -> Control:
        controls = [self._simulator.controls[name] for name in self._simulator.covers[cover].cells]
        return self._of_terms([(one.name, 1.0, one.recoveries[cover], one.retention) for one in controls], draws)


def block_sums(values: Floats) -> Floats:
    """[block]."""
    return np.add.reduceat(values, np.arange(0, values.size, BLOCK))


class ControlledSums(NamedTuple):
    """Over the draws: of some amount that is never negative, and of what its control leaves of it."""

    amount: float
    amount_squared: float
    remainder: float
    remainder_squared: float

    @staticmethod
    def by_block(amounts: Floats, controls: Floats, draws: Ints, size: int) -> Floats:
        """[block, field], for amounts and controls that are zero in all but these of `size` draws."""
        blocks = -(-size // BLOCK)
        remainders = amounts - controls
        with np.errstate(over="ignore"):
            terms = [amounts, amounts * amounts, remainders, remainders * remainders]
            return np.transpose([np.bincount(draws // BLOCK, one, blocks).astype(float) for one in terms])

    def mean(self, draws: int, control: Control) -> StopLoss:
        if control.mean.value == np.inf:
            return control.mean
        plain = averaged(self.amount, self.amount_squared, draws)
        remainder = averaged(self.remainder, self.remainder_squared, draws)
        # Few draws reach the top of the remainder, so their variance can miss what one more of them would add.
        one_more = control.largest_remainder / draws
        controlled = StopLoss.added([remainder, control.mean, StopLoss(0.0, one_more)])
        # On a light tail the draws miss nothing.
        if control.unseen <= plain.margin / 4 and plain.margin < controlled.margin:
            return plain
        if controlled.value < 0:  # Noise, with few draws in the tail.
            return StopLoss(plain.value, max(plain.margin, controlled.margin))
        return controlled


# After the four sums of `ControlledSums`.
_PAID, _REINSTATED, _ATTACHED, _EXHAUSTED = range(4, 8)
# Limits that are added up can miss an annual term by rounding.
_ROUNDING = 1e-9


def _cover_sums(cover: Cover, read: Read, index: tuple[int, int], is_priced: bool) -> Floats:
    """[block, quantity]. A cover that the FFT has priced needs only the count of the draws in which it paid."""
    recovery = read("recovery", index)
    sums = np.zeros((-(-recovery.size // BLOCK), _EXHAUSTED + 1))
    sums[:, _PAID] = np.bincount(np.flatnonzero(recovery > 0) // BLOCK, minlength=len(sums))
    if is_priced:
        return sums
    controls = read("recovery_control", index)
    sums[:, :_PAID] = ControlledSums.by_block(recovery, controls, np.arange(recovery.size), recovery.size)
    if any(cover.reinstatements) and cover.haircut < 1:
        sums[:, _REINSTATED] = block_sums(cover.reinstated(recovery / (1 - cover.haircut)))
    layer_loss = read("layer_loss", index)
    attached = layer_loss > (1 + _ROUNDING) * cover.annual_deductible
    exhausted = layer_loss >= (1 - _ROUNDING) * (cover.annual_deductible + cover.annual_limit)
    sums[:, _ATTACHED:] = np.transpose([block_sums(attached.astype(float)), block_sums(exhausted.astype(float))])
    return sums


def _recovery_sums(covers: Covers, is_priced: list[list[bool]], read: Read) -> Floats:
    """[block, dependence, cover, quantity]."""
    sums = [
        [_cover_sums(cover, read, (d, k), own[k]) for k, cover in enumerate(covers.values())]
        for d, own in enumerate(is_priced)
    ]
    return np.array(sums).transpose(2, 0, 1, 3)


def _simulated_price(name: str, cover: Cover, sums: Floats, draws: int, controls: NetControls) -> Price:
    mean = ControlledSums(*sums[:_PAID]).mean(draws, controls.of_recovery(name, draws))
    recovery = Interval.around(mean.value, mean.margin)
    reinstated, attachment, exhaustion = (sums[_REINSTATED:] / draws).tolist()
    return Price(recovery._replace(low=max(recovery.low, 0.0)), reinstated, attachment, exhaustion, SIMULATION)


def _agrees(count: float, draws: int, probability: float) -> bool:
    """With room for the FFT's own error."""
    too_few = bdtr(count, draws, max(0.999 * probability - 1e-9, 0.0)) < FALSE_ALARM
    too_many = count > 0 and bdtrc(count - 1, draws, min(1.001 * probability + 1e-9, 1.0)) < FALSE_ALARM
    return not (too_few or too_many)


def _disagreement(name: str, cover: Cover, price: Price, sums: Floats, draws: int) -> list[Note]:
    survives = (1 - cover.default_probability) if cover.share and cover.recognised else 0.0
    if _agrees(sums[_PAID], draws, survives * price.attachment_probability):
        return []
    text = f"covers.{name}: the draws and the FFT disagree on how often it pays; do not use the net figures"
    return [alarm("simulation-disagrees", text)]


def recovery_summation(
    covers: Covers, dependence: Sequence[str], computed: Mapping[tuple[str, str], Price | InputError]
) -> Summarise:
    is_priced = [[isinstance(computed[under, name], Price) for name in covers] for under in dependence]
    return partial(_recovery_sums, covers, is_priced)


def best_prices(
    covers: Covers, dependence: Sequence[str], computed: Mapping[tuple[str, str], Price | InputError], sums: Floats,
    draws: int, controls: NetControls,
) -> tuple[Prices, list[Note]]:  # fmt: skip
    """The FFT's price where it has one, checked against the draws, and otherwise theirs, from `recovery_summation`."""
    prices = {}
    notes = []
    for under, by_cover in zip(dependence, sums, strict=True):
        for (name, cover), own in zip(covers.items(), by_cover, strict=True):
            price = computed[under, name]
            if isinstance(price, Price):
                prices[under, name] = price
                notes += [note.on(dependence=under) for note in _disagreement(name, cover, price, own, draws)]
            else:
                prices[under, name] = _simulated_price(name, cover, own, draws, controls)
    return prices, notes
