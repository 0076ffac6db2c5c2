"""`evaluate`: the one way from a model to its loss distributions.

There are three sources: a lattice, importance samples and plain draws. The accuracy says which may serve, and
`Evaluation.loss` chooses among them. Nothing is computed until it is asked for.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from ghdask.aggregation.aggregate_laws import AggregateLaws
from ghdask.aggregation.compound import REPLICATION, ROUGH
from ghdask.aggregation.prices import Price, Prices, computed_prices
from ghdask.engine.batch import Batch
from ghdask.engine.store import Store
from ghdask.errors import InputError
from ghdask.interval import UNKNOWN
from ghdask.model import Model
from ghdask.names import TOTAL
from ghdask.notes import Note, warning
from ghdask.numerics import Exchange
from ghdask.risk.accuracy import QUICKEST, Accuracy
from ghdask.risk.computed import Computed, obstacle_to_adding
from ghdask.risk.distribution import SIMULATION, LossDistribution, UnderInsuranceCap, Unknown
from ghdask.risk.draws import Draws, FreshDraws
from ghdask.risk.importance import ImportanceSampledTotal, WeightedSample
from ghdask.risk.measures import estimates, value_at_risk
from ghdask.risk.precision import PreciseTotal, relative_margin
from ghdask.risk.sample import PlainSample, Simulation

# A dependence model, a cell or the total, and whether it is net of the covers.
_Place = tuple[str, str, bool]


class Evaluation:
    """A run stores `simulation` and `sample_batches`, and then calls `read`. Otherwise draws are made and not kept."""

    def __init__(self, model: Model, accuracy: Accuracy, name: str) -> None:
        self.model = model
        self.accuracy = accuracy
        self._name = name
        self.needs_draws = accuracy.method == SIMULATION
        # The controls of covers and of importance samples reach beyond the plain draws.
        is_plain = self.needs_draws and not (model.covers or accuracy.precision or accuracy.whole_laws)
        draws = accuracy.draws if is_plain else math.inf
        self.laws = AggregateLaws(model, accuracy.tolerance, draws, min(accuracy.levels, default=0.0))
        engine = "fft" if accuracy.method in (SIMULATION, QUICKEST) else accuracy.method
        self._computed = Computed(self.laws, accuracy, engine)
        self._stored_draws: Draws | None = None
        self._losses: dict[_Place, LossDistribution] = {}
        self._lattices: dict[_Place, LossDistribution | None] = {}
        self._samples_without_lattice: dict[bool, PlainSample] = {}

    def loss(self, dependence: str, cell: str = TOTAL, net: bool = False) -> LossDistribution:
        """It raises InputError for a gross distribution that the method cannot give."""
        model = self.model
        is_covered = bool(model.covers) if cell == TOTAL else cell in model.covered_cells()
        place = (dependence, cell, net and is_covered)
        if place not in self._losses:
            sources = {SIMULATION: self._simulated, QUICKEST: self._quickest}
            loss = sources.get(self.accuracy.method, self._without_draws)(*place)
            if net and is_covered and cell == TOTAL and model.insurance_cap not in (None, 1):
                loss = UnderInsuranceCap(loss, self.loss(dependence), model.insurance_cap)
            self._losses[place] = loss
        return self._losses[place]

    def _without_draws(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        method = self.accuracy.method
        try:
            return self._computed.loss(dependence, cell, net)
        except InputError as refusal:
            if not net:
                raise
            text = f'{method} gives no net figures, as {refusal}; use method = "simulation"'
            return Unknown(method, [warning("net-needs-simulation", text)])

    def _simulated(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        if self.accuracy.precision and cell == TOTAL:
            return self.precise_totals[dependence, net]
        if cell != TOTAL and not net:
            if self.accuracy.precision:
                # Its law is at hand, and is far sharper than the plain draws.
                with suppress(InputError):
                    return self._computed.whole_cell(cell)
            if not self.accuracy.keep_cells:
                return self._computed.cell(cell)
        return self._plain(dependence, cell, net)

    def _quickest(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        if lattice := self._lattice(dependence, cell, net):
            return lattice
        if cell == TOTAL and self.accuracy.one_weighted_sample:
            return WeightedSample(self.laws, dependence, net, self.accuracy)
        if net not in self._samples_without_lattice:
            left = [name for name in self.model.dependence if not self._lattice(name, TOTAL, net)]
            simulation = Simulation(self.laws, left, self.accuracy.seed, net)
            self._samples_without_lattice[net] = PlainSample(simulation, self._fresh_draws(simulation), self.accuracy)
        return self._samples_without_lattice[net].loss(dependence, cell, net)

    @cached_property
    def _has_lattice_of_every_cell(self) -> bool:
        with suppress(InputError):
            self._computed.prepare_cells(self.model.cells)
            return True
        return False

    def _lattice(self, dependence: str, cell: str, net: bool) -> LossDistribution | None:
        # If one cell must be simulated, that simulation gives the other cells and the totals too.
        if self.accuracy.cells and not net and not self._has_lattice_of_every_cell:
            return None
        place = (dependence, cell, net)
        if place not in self._lattices:
            self._lattices[place] = None
            with suppress(InputError):
                self._lattices[place] = self._computed.loss(*place)
        return self._lattices[place]

    def require_served(self) -> None:
        """Refuse, before anything is stored, a model that a method without draws cannot give whole."""
        if self.needs_draws:
            return
        for dependence in self.model.dependence:
            self._computed.require_addable(dependence)
        self._computed.prepare_cells(self.model.cells)
        for dependence in self.model.dependence:
            self.loss(dependence)

    def prices(self) -> tuple[Prices, list[Note]]:
        """Of the covers."""
        if self.needs_draws and self.sample.net:
            return self.sample.net.prices
        prices, notes = {}, []
        for (dependence, name), price in computed_prices(self.model, list(self.model.dependence)).items():
            if isinstance(price, InputError):
                text = f'covers.{name}: the FFT cannot price it, as {price}; use method = "simulation"'
                notes.append(warning("net-needs-simulation", text).on(dependence=dependence))
                price = Price(UNKNOWN, math.nan, math.nan, math.nan)
            prices[dependence, name] = price
        return prices, notes

    # The plain draws of method = "simulation".

    @cached_property
    def simulation(self) -> Simulation:
        model, accuracy = self.model, self.accuracy
        return Simulation(self.laws, list(model.dependence), accuracy.seed, bool(model.covers))

    def exchange_tables(self, exchange: Exchange) -> None:
        if self.needs_draws:
            self.simulation.exchange_tables(exchange)

    def _fresh_draws(self, simulation: Simulation) -> Draws:
        return FreshDraws(simulation.series(self.accuracy.keep_cells), simulation, self.accuracy.plain_draws)

    @cached_property
    def sample(self) -> PlainSample:
        return PlainSample(self.simulation, self._stored_draws or self._fresh_draws(self.simulation), self.accuracy)

    def _plain(self, dependence: str, cell: str, net: bool) -> LossDistribution:
        return self.sample.loss(dependence, cell, net)

    # The importance samples of a stated precision.

    def _precise_total(self, dependence: str, net: bool, accuracy: Accuracy, lattices: Computed) -> PreciseTotal:
        assert accuracy.precision is not None
        levels = sorted(accuracy.levels)
        computed = None
        with suppress(InputError):
            lattice = lattices.loss(dependence, TOTAL, net)
            if max(map(relative_margin, lattice.quantiles(levels))) <= max(accuracy.precision, 1e-4):
                computed = lattice
        # A gross total that the FFT gives still needs some samples for its allocation.
        allocates = accuracy.cells and len(self.model.cells) > 1 and not net
        sampler = None
        if computed is None or allocates:
            covers = self.simulation.net if net else None
            sampler = ImportanceSampledTotal(self.laws, dependence, levels, accuracy.seed, covers)
        number = list(self.model.dependence).index(dependence)
        name = f"{self._name}_net_{number}" if net else f"{self._name}_{number}"
        return PreciseTotal(name, sampler, computed, partial(self._plain, dependence, TOTAL, net), accuracy)

    @cached_property
    def precise_totals(self) -> dict[tuple[str, bool], PreciseTotal]:
        """By dependence model, and by whether it is net. Empty unless a precision is stated."""
        if not self.accuracy.precision:
            return {}
        accuracy = replace(self.accuracy, levels=sorted(self.accuracy.sampled_levels or self.accuracy.levels))
        lattices = Computed(self.laws, accuracy, "fft")
        places = itertools.product(self.model.dependence, [False, True] if self.model.covers else [False])
        return {place: self._precise_total(*place, accuracy, lattices) for place in places}

    @property
    def _sampled_totals(self) -> list[PreciseTotal]:
        return [total for total in self.precise_totals.values() if total.sampler]

    def sample_batches(self, identity: object) -> list[Batch]:
        return [total.batch(list(self.model.cells), identity) for total in self._sampled_totals]

    def further_sizes(self, stores: Mapping[str, Store]) -> dict[str, int]:
        """Of the stores of samples that are still too short."""
        sizes = {total.name: total.samples_needed(stores[total.name]) for total in self._sampled_totals}
        return {name: size for name, size in sizes.items() if size > stores[name].layout.size}

    def read(self, stores: Mapping[str, Store], draws: Draws | None = None) -> None:
        """Take the samples, and any plain draws, from a run that has made them."""
        self._stored_draws = draws
        for total in self._sampled_totals:
            total.store = stores[total.name]


def evaluate(model: Model, accuracy: Accuracy, name: str = "tilted") -> Evaluation:
    """`name` starts the names of any stores of samples."""
    return Evaluation(model, accuracy, name)


def rough_var(evaluation: Evaluation, levels: Sequence[float]) -> dict[str, list[float]]:
    """Each total's VaR at further levels, where an error of 1% does not matter.

    Independent cells get a coarse lattice of their own. Any other total has its cells' laws or its draws at hand.
    """
    model = evaluation.model
    # A replication's bands serve all the levels at once, which is quicker than a rough band for each.
    tolerance = REPLICATION if evaluation.accuracy.tolerance == REPLICATION else ROUGH
    coarse = evaluate(model, replace(evaluation.accuracy, levels=levels, tolerance=tolerance, cells=False))
    var = {}
    for name, copula in model.dependence.items():
        is_independent = copula.family == "independent" and not obstacle_to_adding(model, name)
        var[name] = estimates(value_at_risk((coarse if is_independent else evaluation).loss(name), levels))
    return var
