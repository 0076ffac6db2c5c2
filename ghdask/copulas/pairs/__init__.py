"""Pair copulas: the registry of families, and their rotations."""

from dataclasses import dataclass
from typing import Any

from ghdask.copulas.pairs.clayton import BB1, CLAYTON
from ghdask.copulas.pairs.elliptical import GAUSSIAN, STUDENT
from ghdask.copulas.pairs.extreme_value import GUMBEL, TAWN
from ghdask.copulas.pairs.family import HFunction, PairFamily, Strength
from ghdask.copulas.pairs.frank import FRANK
from ghdask.copulas.pairs.joe import BB6, BB7, BB8, JOE
from ghdask.errors import InputError, unknown
from ghdask.numerics import Floats
from ghdask.sampling.normal import normal_scores, normal_tails
from ghdask.specs import number


def _unchanged(_given: Floats, target: Floats) -> Floats:
    return target


INDEPENDENT = PairFamily("independent", {}, lambda: (0.0, 0.0, 0.0), _unchanged, _unchanged, rotates=False)
PAIR_FAMILIES = {
    family.name: family
    for family in (INDEPENDENT, GAUSSIAN, STUDENT, CLAYTON, GUMBEL, FRANK, JOE, BB1, BB6, BB7, BB8, TAWN)
}
# pyvinecopulib's names, where they differ. Jobs may use either.
LIBRARY_NAMES = {"independent": "indep", "t": "student"}
_OUR_NAMES = {theirs: ours for ours, theirs in LIBRARY_NAMES.items()}


def pair_family(name: Any) -> str:
    ours = _OUR_NAMES.get(str(name), str(name))
    if ours not in PAIR_FAMILIES:
        raise unknown("pair family", name, PAIR_FAMILIES)
    return ours


class Uniforms:
    """Given as signed tails or as normal scores. The other form is made only if it is asked for.

    So a chain of Gaussian pairs stays in scores, where each pair is one linear step.
    """

    def __init__(self, values: Floats, as_scores: bool = False) -> None:
        self._forms = {as_scores: values}

    def values(self, as_scores: bool = False) -> Floats:
        if as_scores not in self._forms:
            convert = normal_scores if as_scores else normal_tails
            self._forms[as_scores] = convert(self._forms[not as_scores])
        return self._forms[as_scores]


@dataclass(frozen=True)
class Pair:
    """Rotations are counter-clockwise: at 90 degrees the density at (u, v) is the family's at (v, 1 - u)."""

    family: str = "independent"
    rotation: int = 0
    parameters: tuple[float, ...] = ()

    @classmethod
    def declared(cls, family: Any, rotation: Any, parameters: Any) -> "Pair":
        kind = PAIR_FAMILIES[pair_family(family)]
        if rotation not in ((0, 90, 180, 270) if kind.rotates else (0,)):
            allowed = "0, 90, 180 or 270" if kind.rotates else f"0, as {kind.name} needs none"
            raise InputError(f"rotation is {rotation!r}; it must be {allowed}")
        if not isinstance(parameters, list | tuple) or len(parameters) != len(kind.bounds):
            raise InputError(f"{kind.name} takes parameters = [{', '.join(kind.bounds)}]")
        checked = [
            number(name, value, least=low, most=high)
            for (name, (low, high)), value in zip(kind.bounds.items(), parameters, strict=True)
        ]
        return cls(kind.name, int(rotation), tuple(checked))

    def strength(self) -> Strength:
        tau, lower, upper = PAIR_FAMILIES[self.family].strength(*self.parameters)
        if self.rotation in (90, 270):
            return -tau, 0.0, 0.0
        return (tau, upper, lower) if self.rotation == 180 else (tau, lower, upper)

    def _apply(self, function: HFunction, given: Uniforms, value: Uniforms, given_first: bool) -> Uniforms:
        """Call the unrotated family's h-function or its inverse. To flip, which takes 1 - u for u, is to negate."""
        flip_first = self.rotation in (90, 180)
        flip_second = self.rotation in (180, 270)
        flip_given = flip_first if given_first else flip_second
        flip_value = flip_second if given_first else flip_first
        # The family conditions on its first argument, and a quarter turn exchanges the two.
        quarter_turn = self.rotation in (90, 270)
        family = PAIR_FAMILIES[self.family]
        parameters = family.exchanged(self.parameters) if given_first == quarter_turn else self.parameters
        first, second = given.values(family.takes_scores), value.values(family.takes_scores)
        result = function(-first if flip_given else first, -second if flip_value else second, *parameters)
        return Uniforms(-result if flip_value else result, family.takes_scores)

    def conditional(self, given: Uniforms, target: Uniforms, given_first: bool) -> Uniforms:
        """The h-function. `given_first` says whether `given` is the pair's first variable."""
        return self._apply(PAIR_FAMILIES[self.family].h, given, target, given_first)

    def inverted(self, given: Uniforms, conditional: Uniforms, given_first: bool) -> Uniforms:
        """The target at which the h-function equals `conditional`."""
        return self._apply(PAIR_FAMILIES[self.family].inverse, given, conditional, given_first)
