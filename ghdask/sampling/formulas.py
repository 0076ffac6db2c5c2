"""Formulas: plain functions of `Lanes`, each compiled to one pass over its arrays.

    @on_arrays
    def larger_share(x: Lanes, y: Lanes, power: Lanes) -> Lanes:
        return exp(power * log(where(x > y, x, y) / (x + y)))

    shares = larger_share(xs, ys, 1.5)

An argument is a flat array or a float. Nothing in between is stored, and a value depends on its own lane alone.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ghdask.numerics import Floats, kernel
from ghdask.sampling.lanes import FLOAT, WORD, Lanes, broadcast, where

# A formula is one long chain of steps. With several registers' worth of lanes, the processor has others to work on
# while a step waits for the last.
_WIDTH = 16
_VECTOR = ir.VectorType(FLOAT, _WIDTH)

Formula = Callable[..., Lanes | tuple[Lanes, ...]]


class ArrayFunction(Protocol):
    def __call__(self, *arguments: Floats | float, out: Floats | tuple[Floats, ...] | None = None) -> Floats:
        """`out` may be among the arguments. A formula of several results needs one for each, and returns the first."""


class _Column:
    """An array in the loop. Its last few values, which fill no whole vector, go through a spare one."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any) -> None:
        self._builder = builder
        self._data = context.make_array(array_type)(context, builder, array).data
        self._spare = cgutils.alloca_once(builder, FLOAT, _WIDTH)
        # This aligns the whole stack, where the formula keeps what does not fit in the registers.
        self._spare.align = 64

    def vector(self, start: Any, is_short: Any) -> Any:
        builder = self._builder
        place = builder.select(is_short, self._spare, builder.gep(self._data, [start]))
        return builder.bitcast(place, _VECTOR.as_pointer())

    def fill_spare(self, start: Any, count: Any) -> None:
        """The lanes beyond the end repeat the first value, so that they are as well behaved as it is."""
        builder = self._builder
        first = builder.gep(self._data, [start])
        spare = builder.bitcast(self._spare, _VECTOR.as_pointer())
        builder.store(broadcast(builder, builder.load(first), _WIDTH), spare, align=8)
        cgutils.raw_memcpy(builder, self._spare, first, count, 8)

    def empty_spare(self, start: Any, count: Any) -> None:
        cgutils.raw_memcpy(self._builder, self._builder.gep(self._data, [start]), self._spare, count, 8)


def _emit_loop(builder: Any, formula: Formula, size: Any, inputs: list[Lanes | _Column], outs: list[_Column]) -> None:
    with cgutils.for_range_slice(builder, WORD(0), size, WORD(_WIDTH)) as (start, _):
        left = builder.sub(size, start)
        is_short = builder.icmp_signed("<", left, WORD(_WIDTH))
        with builder.if_then(is_short, likely=False):
            for column in inputs:
                if isinstance(column, _Column):
                    column.fill_spare(start, left)

        def loaded(column: _Column) -> Lanes:
            return Lanes(builder, builder.load(column.vector(start, is_short), align=8))

        results = formula(*(loaded(one) if isinstance(one, _Column) else one for one in inputs))
        for column, result in zip(outs, results if isinstance(results, tuple) else [results], strict=True):
            builder.store(result.value, column.vector(start, is_short), align=8)
        with builder.if_then(is_short, likely=False):
            for column in outs:
                column.empty_spare(start, left)


def _loop_of(formula: Formula) -> Any:
    def typing(_context: Any, _size: Any, argument_types: Any, out_types: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            size, arguments, outs = values

            def unpacked(kinds: Any, packed: Any) -> list[Any]:
                return [
                    _Column(context, builder, kind, value)
                    if isinstance(kind, types.Array)
                    else Lanes(builder, broadcast(builder, value, _WIDTH))
                    for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed), strict=True)
                ]

            _emit_loop(builder, formula, size, unpacked(argument_types, arguments), unpacked(out_types, outs))
            return context.get_dummy_value()

        arrays = [kind for kind in (*argument_types, *out_types) if kind != types.float64]
        if all(kind.layout == "C" and kind.dtype == types.float64 for kind in arrays):
            return types.void(types.int64, argument_types, out_types), generate
        return None

    return intrinsic(typing)


def on_arrays(formula: Formula) -> ArrayFunction:
    loop = _loop_of(formula)

    def run(size: int, arguments: Any, outs: Any) -> None:
        loop(size, arguments, outs)

    # Compiled code is linked by its name.
    run.__module__, run.__qualname__ = formula.__module__, formula.__qualname__
    compiled = kernel(run, made_from=formula)

    @wraps(formula)
    def apply(*arguments: Floats | float, out: Floats | tuple[Floats, ...] | None = None) -> Floats:
        arrays = [one for one in arguments if isinstance(one, np.ndarray)]
        size = arrays[0].size
        outs = out if isinstance(out, tuple) else (np.empty(size) if out is None else out,)
        assert {one.size for one in (*arrays, *outs)} == {size}
        compiled(size, tuple([one if isinstance(one, np.ndarray) else float(one) for one in arguments]), outs)
        return outs[0]

    return apply


def iterated(step: Callable[..., tuple[Sequence[Lanes], Lanes]], start: Sequence[Lanes], most: int) -> list[Lanes]:
    """Repeat `state, goes_on = step(*state)` until no lane goes on, and at most so many times.

    A lane that has stopped keeps its state, so its neighbours change none of its bits.
    """
    builder = start[0].builder
    width = start[0].value.type.count
    slots = [cgutils.alloca_once_value(builder, lanes.value) for lanes in start]
    active_slot = cgutils.alloca_once_value(builder, ir.VectorType(ir.IntType(1), width)([1] * width))
    with cgutils.for_range(builder, WORD(most)) as loop:
        before = [Lanes(builder, builder.load(slot)) for slot in slots]
        after, goes_on = step(*before)
        active = Lanes(builder, builder.load(active_slot))
        for slot, old, new in zip(slots, before, after, strict=True):
            builder.store(where(active, new, old).value, slot)
        active &= goes_on
        builder.store(active.value, active_slot)
        as_number = builder.bitcast(active.value, ir.IntType(width))
        with builder.if_then(builder.icmp_unsigned("==", as_number, as_number.type(0))):
            loop.do_break()
    return [Lanes(builder, builder.load(slot)) for slot in slots]
