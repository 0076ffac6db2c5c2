"""Regular vines: declared by their edges or selected by pyvinecopulib, and sampled here.

The density is a product over the edges (a, b | D) of the pair copulas' densities at F(u_a | u_D) and F(u_b | u_D)
(Aas, Czado, Frigessi and Bakken, 2009). A fit takes the trees in turn. Each is the maximum spanning tree of the
absolute Kendall's tau, and each edge's family is chosen by AIC or BIC (Dissmann, Brechmann, Czado and Kurowicka, 2013,
Computational Statistics & Data Analysis 59).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ghdask.copulas.copula import Copula, Forced, Link
from ghdask.copulas.pairs import LIBRARY_NAMES, PAIR_FAMILIES, Pair, Uniforms, pair_family
from ghdask.copulas.vine_structure import Cells, Edge, regular_vine, sampling_order
from ghdask.errors import InputError, RunError, about, unknown
from ghdask.numerics import Floats
from ghdask.specs import Spec, call_with, number, whole

MOST_VINE_CELLS = 100


def _edge(names: list[str], pair: Any, family: Any, given: Any = (), rotation: Any = 0, parameters: Any = ()) -> Edge:
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not isinstance(given, list | tuple):
        raise InputError("pair must list two cells, and given any others")
    for name in (*pair, *given):
        if name not in names:
            raise unknown("cell", name, names)
    if len({*pair, *given}) < 2 + len(given):
        raise InputError("a cell appears twice in pair and given")
    first, second, *others = (names.index(name) for name in (*pair, *given))
    return Edge(first, second, frozenset(others), Pair.declared(family, rotation, parameters))


def _check_size(names: Sequence[str]) -> None:
    if not 2 <= len(names) <= MOST_VINE_CELLS:
        raise InputError(f"a vine joins from 2 to {MOST_VINE_CELLS} cells, not {len(names)}; use another copula")


class Vine(Copula):
    family = "vine"
    keys = ("edges",)
    cost = 200
    # A fitted vine in pyvinecopulib's own form, from which the test of fit refits it.
    library_json = ""

    def __init__(self, names: Sequence[str], edges: Any) -> None:
        super().__init__(names)
        _check_size(names)
        if not isinstance(edges, list | tuple) or not all(isinstance(edge, Mapping) for edge in edges):
            raise InputError("edges must be a list of tables, each with pair, given, family and parameters")
        self._declared = []
        for position, keys in enumerate(edges, start=1):
            with about(f"edge {position}"):
                self._declared.append(call_with(_edge, keys, self.names))
        self.trees = regular_vine(self._declared, names)
        self._by_cells = {edge.cells: edge for tree in self.trees for edge in tree}
        self._order = sampling_order(self._by_cells, len(names))

    @property
    def edges(self) -> list[Spec]:
        return [
            {
                "pair": [self.names[edge.first], self.names[edge.second]],
                "given": [self.names[cell] for cell in sorted(edge.given)],
                "family": edge.pair.family,
                "rotation": edge.pair.rotation,
                "parameters": list(edge.pair.parameters),
            }
            for edge in self._declared
        ]

    @classmethod
    def from_library(cls, names: Sequence[str], vine: Any) -> "Vine":
        edges = [
            {
                "pair": [names[cell - 1] for cell in edge["conditioned"]],
                "given": [names[cell - 1] for cell in edge["conditioning"]],
                "family": edge["pair_copula"].family.name,
                "rotation": edge["pair_copula"].rotation,
                "parameters": edge["pair_copula"].parameters.ravel().tolist(),
            }
            for tree in vine.get_trees()
            for edge in tree
        ]
        copula = cls(names, edges)
        copula.library_json = vine.to_json()
        return copula

    @classmethod
    def fitted(
        cls,
        names: Sequence[str],
        u: Floats,
        families: Sequence[str] = tuple(PAIR_FAMILIES),
        criterion: str = "aic",
        independence_test: float | bool = 0.05,
        truncation: int | None = None,
    ) -> "Vine":
        """The vine that pyvinecopulib selects for u[period, cell]."""
        _check_size(names)
        n, size = u.shape
        if criterion not in ("aic", "bic"):
            raise unknown("criterion", criterion, ["aic", "bic"])
        if not isinstance(families, list | tuple) or not families:
            raise InputError('families must be a list such as ["gaussian", "t"]')
        if isinstance(independence_test, bool):
            level = 0.05 if independence_test else 0.0
        else:
            level = number("independence_test", independence_test, least=0, most=1)
        # Under independence Kendall's tau is nearly normal, with this standard deviation.
        tau_spread = math.sqrt(2 * (2 * n + 5) / (9 * n * (n - 1)))
        controls = library().FitControlsVinecop(
            family_set=[_library_family(pair_family(name)) for name in families],
            selection_criterion=criterion,
            # The library has no test, but an edge whose |tau| is under this threshold is left independent.
            threshold=-ndtri(level / 2) * tau_spread if level else 0.0,
            trunc_lvl=size if truncation is None else whole("truncation", truncation, least=1),
        )
        return cls.from_library(names, library().Vinecop.from_data(np.asfortranarray(u), controls=controls))

    def transform(self, tails: Floats) -> Floats:
        return self._in_order(self._order, tails)

    def transform_given(self, tails: Floats, forced: Forced, weights: Floats) -> Floats:
        """A forced cell is drawn first."""
        forced.put(tails)
        is_free = np.full(tails.shape[1], True)
        is_free[forced.draws] = False
        if is_free.any():
            tails[:, is_free] = self.transform(np.ascontiguousarray(tails[:, is_free]))
        for cell, own in enumerate(forced.slices):
            if own.stop > own.start:
                order = sampling_order(self._by_cells, len(self.names), cell)
                tails[:, own] = self._in_order(order, np.ascontiguousarray(tails[:, own]))
        return forced.put(tails)

    def _in_order(self, order: Sequence[tuple[int, list[Edge]]], tails: Floats) -> Floats:
        """The inverse Rosenblatt transform: each cell's uniform is its cdf given the cells before it."""
        # F(cell | given) for each draw, as far as it has been needed.
        known: dict[tuple[int, Cells], Uniforms] = {}

        def conditional(cell: int, given: Cells) -> Uniforms:
            if (cell, given) not in known:
                edge = self._by_cells[given | {cell}]
                value = conditional(cell, edge.given)
                if edge.pair.parameters:
                    other = edge.partner(cell)
                    value = edge.pair.conditional(conditional(other, edge.given), value, other == edge.first)
                known[cell, given] = value
            return known[cell, given]

        for cell, chain in order:
            value = Uniforms(tails[cell].copy())
            # Each inverse h-function takes one cell out of the condition.
            for edge in chain:
                other = edge.partner(cell)
                known[cell, edge.given | {other}] = value
                if edge.pair.parameters:
                    value = edge.pair.inverted(conditional(other, edge.given), value, other == edge.first)
            known[cell, frozenset()] = value
            tails[cell] = value.values()
        known.clear()  # The recursive closure would otherwise hold these until a garbage collection.
        if np.isnan(tails).any():
            raise RunError("the vine gave a value that is not a number; move its parameters away from their limits")
        return tails

    def links(self) -> list[Link]:
        links = []
        for edge, keys in zip(self._declared, self.edges, strict=True):
            pair = edge.pair
            figures = pair.strength()
            first, second = keys["pair"]
            links.append(
                Link(first, second, tuple(keys["given"]), pair.family, pair.rotation, pair.parameters, *figures)
            )
        return links


def library() -> Any:
    """pyvinecopulib, which is slow to import."""
    try:
        import pyvinecopulib
    except ImportError:
        raise InputError(
            "fitting a vine needs pyvinecopulib, which has no wheel for Linux on ARM; with a C++ compiler run "
            "`pip install pyvinecopulib`, or fit elsewhere and paste that run's dependence.toml into the job"
        ) from None
    return pyvinecopulib


def _library_family(name: str) -> Any:
    return getattr(library().BicopFamily, LIBRARY_NAMES.get(name, name))


def library_pair(pair: Pair) -> Any:
    parameters = np.array(pair.parameters).reshape(-1, 1) if pair.parameters else np.empty((0, 0))
    return library().Bicop(family=_library_family(pair.family), rotation=pair.rotation, parameters=parameters)
