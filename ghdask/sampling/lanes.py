"""Eight-wide integer and float arithmetic for kernels, written as LLVM vectors.

LLVM will not vectorise a table look-up by itself. These vectors are portable: it splits them to fit
any CPU, and the results are the same bits.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
_WORD, _FLOAT = ir.IntType(64), ir.DoubleType()


def _order(lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)


def _operator(on_words: str, on_floats: str = "") -> Callable[["Lanes", "Lanes | float"], "Lanes"]:
    def apply(self: "Lanes", other: "Lanes | float") -> "Lanes":
        operand = other.value if isinstance(other, Lanes) else ir.Constant(self.value.type, [other] * WIDTH)
        name = on_floats if self.value.type.element == _FLOAT else on_words
        return Lanes(self.builder, getattr(self.builder, name)(self.value, operand))

    return apply


class Lanes:
    """A vector while its kernel is being compiled: each operator emits one instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__ = _operator("add", "fadd")
    __sub__ = _operator("sub", "fsub")
    __mul__ = _operator("mul", "fmul")
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")

    def rotated(self, by: int) -> "Lanes":
        return (self << by) | (self >> (64 - by))

    def clipped(self, low: int, high: int) -> "Lanes":
        """Words kept within bounds. Positive floats order as their bits do."""
        value = self.value
        for beyond, bound in (("<", low), (">", high)):
            limit = ir.Constant(value.type, [bound] * WIDTH)
            value = self.builder.select(self.builder.icmp_signed(beyond, value, limit), limit, value)
        return Lanes(self.builder, value)

    def reinterpreted(self) -> "Lanes":
        """The same bits, as floats if they were words and as words if they were floats."""
        element = _WORD if self.value.type.element == _FLOAT else _FLOAT
        return Lanes(self.builder, self.builder.bitcast(self.value, ir.VectorType(element, WIDTH)))


class Memory:
    """A position in a contiguous array, passed to an operation as the two arguments (array, index)."""

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder, self.pointer, self.element = builder, pointer, element

    def _vector(self, offset: Any, width: int) -> Any:
        kind = ir.VectorType(self.element, width)
        return self.builder.bitcast(self.builder.gep(self.pointer, [offset]), kind.as_pointer())

    def at(self, offset: Any) -> Any:
        return self.builder.load(self._vector(offset, WIDTH), align=8)

    def __getitem__(self, offset: int) -> Lanes:
        return Lanes(self.builder, self.at(_WORD(offset)))

    def __setitem__(self, offset: int, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._vector(_WORD(offset), WIDTH), align=8)

    def columns(self, offsets: "Memory") -> list[Lanes]:
        """Load four adjacent numbers at each of eight offsets, and transpose: faster than a gather."""
        build = self.builder

        def pick(first: Any, second: Any, order: list[int]) -> Any:
            return build.shuffle_vector(first, second, _order(order))

        starts = [build.load(build.gep(offsets.pointer, [_WORD(lane)])) for lane in range(WIDTH)]
        rows = [build.load(self._vector(start, 4), align=8) for start in starts]
        pairs = [pick(rows[i], rows[i + 1], list(range(8))) for i in range(0, WIDTH, 2)]
        result = []
        for c in (0, 2):
            order = [c, c + 4, c + 8, c + 12, c + 1, c + 5, c + 9, c + 13]
            low, high = pick(pairs[0], pairs[1], order), pick(pairs[2], pairs[3], order)
            result += [pick(low, high, [h, h + 1, h + 2, h + 3, h + 8, h + 9, h + 10, h + 11]) for h in (0, 4)]
        return [Lanes(build, column) for column in result]


def lanewise(operation: Callable[..., None]) -> Callable[..., None]:
    """Make `operation(*memories)` callable in a kernel as f((array, index), ...). Bounds are unchecked."""

    def typing(_context: Any, places: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            memories = []
            for i, (array_type, index_type) in enumerate(places):
                array, index = (builder.extract_value(arguments[0], [i, field]) for field in (0, 1))
                data = context.make_array(array_type)(context, builder, array).data
                pointer = builder.gep(data, [context.cast(builder, index, index_type, types.int64)])
                memories.append(Memory(builder, pointer, context.get_data_type(array_type.dtype)))
            operation(*memories)
            return context.get_dummy_value()

        contiguous = all(array_type.layout == "C" for array_type, _ in places)
        return (types.void(places), generate) if contiguous else None

    return intrinsic(typing)


def _stretch_sum(_context: Any, values: Any, _start: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, start, count = arguments
        memory = Memory(builder, builder.gep(context.make_array(values)(context, builder, array).data, [start]), _FLOAT)
        zeros, whole = ir.Constant(ir.VectorType(_FLOAT, WIDTH), [0.0] * WIDTH), builder.and_(count, _WORD(-WIDTH))
        # The last few values come first, masked, so that a short stretch takes no branch.
        left = builder.insert_element(
            ir.Constant(ir.VectorType(_WORD, WIDTH), None), builder.sub(count, whole), _WORD(0)
        )
        left = builder.shuffle_vector(left, left, _order([0] * WIDTH))
        wanted = builder.icmp_signed("<", ir.Constant(left.type, list(range(WIDTH))), left)
        sums = cgutils.alloca_once_value(builder, builder.select(wanted, memory.at(whole), zeros))
        with cgutils.for_range_slice(builder, _WORD(0), whole, _WORD(WIDTH)) as (offset, _):
            builder.store(builder.fadd(builder.load(sums), memory.at(offset)), sums)
        total = builder.load(sums)
        for half in (4, 2, 1):
            low, high = (builder.shuffle_vector(total, total, _order(range(i, i + half))) for i in (0, half))
            total = builder.fadd(low, high)
        return builder.extract_element(total, _WORD(0))

    return types.float64(values, types.int64, types.int64), generate


# stretch_sum(values, start, count), in a fixed order. It reads up to WIDTH values past the stretch.
stretch_sum: Callable[[Any, int, int], float] = intrinsic(_stretch_sum)
