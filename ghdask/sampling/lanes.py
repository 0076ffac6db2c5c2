"""The vector layer: arithmetic on several numbers at once, for the kernels that draw losses and copulas.

Drawing a loss means a look-up in a quantile table, and LLVM will not vectorise a look-up by itself.
So those few steps are written as explicit LLVM vectors, through three things:

- `Lanes` stands for eight 64-bit words or eight floats. Its operators compute nothing: they run once,
  while Numba compiles a kernel, and each emits one vector instruction.
- `Memory` stands for a position in an array. `memory[i]` loads the eight numbers from i on, and
  assigning to it stores eight.
- `@lanewise` turns a Python function of `Memory` arguments into an operation that kernels can call.

For example, this doubles an array whose size is a multiple of WIDTH:

    @lanewise
    def double(values: Memory, out: Memory) -> None:
        out[0] = values[0] * 2.0

    @kernel
    def double_all(values, out):
        for i in range(0, values.size, WIDTH):
            double(((values, i), (out, i)))

A Python loop inside such a function is unrolled, and `where` takes the place of `if`. Nothing
checks bounds, so kernels work on buffers of whole vectors and copy any remainder through one.

Arithmetic that needs no look-up is simpler to write as a formula: see formulas.py, whose `Lanes` are wider.

The widths are the same on every CPU. LLVM splits a vector to fit, but neither reorders nor fuses the
arithmetic, so every CPU gives the same bits.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
WORD = ir.IntType(64)
FLOAT = ir.DoubleType()
_ZEROS = ir.Constant(ir.VectorType(FLOAT, WIDTH), [0.0] * WIDTH)


def _order(lanes: Iterable[int]) -> Any:
    """A shuffle's mask: which lanes to take from two vectors laid end to end."""
    chosen = list(lanes)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)


_Operator = Callable[["Lanes", "Lanes | float"], "Lanes"]


def _operator(on_words: str, on_floats: str = "", reflected: bool = False) -> _Operator:
    """An operator that emits the named LLVM instruction."""

    def apply(self: "Lanes", other: "Lanes | float") -> "Lanes":
        emit = getattr(self.builder, on_floats if self.holds_floats else on_words)
        operands = [self.value, self.filled(other).value]
        return Lanes(self.builder, emit(*(operands[::-1] if reflected else operands)))

    return apply


def _comparison(sign: str) -> _Operator:
    """It gives a condition for `where`. As in Python, nothing is above or below NaN."""

    def apply(self: "Lanes", other: "Lanes | float") -> "Lanes":
        emit = self.builder.fcmp_ordered if self.holds_floats else self.builder.icmp_signed
        return Lanes(self.builder, emit(sign, self.value, self.filled(other).value))

    return apply


class Lanes:
    """A vector while its kernel is being compiled: each operator emits one instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__ = _operator("sub", "fsub")
    __rsub__ = _operator("sub", "fsub", reflected=True)
    __truediv__ = _operator("", "fdiv")
    __rtruediv__ = _operator("", "fdiv", reflected=True)
    __and__ = _operator("and_")
    __or__ = _operator("or_")
    __xor__ = _operator("xor")
    __lshift__ = _operator("shl")
    __rshift__ = _operator("lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("a lane has no value until its kernel runs; choose with `where`")

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def __invert__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.not_(self.value))

    def __abs__(self) -> "Lanes":
        return self._called("fabs")

    def sqrt(self) -> "Lanes":
        return self._called("sqrt")

    def floor(self) -> "Lanes":
        return self._called("floor")

    def _called(self, name: str) -> "Lanes":
        """One of LLVM's own functions of floats."""
        kind = self.value.type
        signature = ir.FunctionType(kind, [kind])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}.v{kind.count}f64")
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    @property
    def holds_floats(self) -> bool:
        return bool(self.value.type.element == FLOAT)

    def filled(self, number: "Lanes | float") -> "Lanes":
        """Lanes like these, each with a plain number."""
        if isinstance(number, Lanes):
            return number
        kind = self.value.type
        number = float(number) if self.holds_floats else number
        return Lanes(self.builder, kind([number] * kind.count))

    def rotated(self, by: int) -> "Lanes":
        return (self << by) | (self >> (64 - by))

    def at_least(self, low: "Lanes | float") -> "Lanes":
        """NaN stays NaN."""
        return where(self < low, low, self)

    def at_most(self, high: "Lanes | float") -> "Lanes":
        return where(self > high, high, self)

    def reinterpreted(self) -> "Lanes":
        """The same bits, as floats if they were words and as words if they were floats."""
        kind = ir.VectorType(WORD if self.holds_floats else FLOAT, self.value.type.count)
        return Lanes(self.builder, self.builder.bitcast(self.value, kind))


def where(condition: Lanes, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """Both are computed, and each lane takes one. At least one of them must be Lanes."""
    like = chosen if isinstance(chosen, Lanes) else otherwise
    assert isinstance(like, Lanes)
    value = like.builder.select(condition.value, like.filled(chosen).value, like.filled(otherwise).value)
    return Lanes(like.builder, value)


class Memory:
    """A position in a contiguous array, which a kernel passes as the pair (array, index)."""

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder = builder
        self.pointer = pointer
        self.element = element

    def _vector(self, offset: Any, width: int) -> Any:
        kind = ir.VectorType(self.element, width)
        return self.builder.bitcast(self.builder.gep(self.pointer, [offset]), kind.as_pointer())

    def at(self, offset: Any) -> Any:
        """The raw vector at an offset that is known only when the kernel runs."""
        return self.builder.load(self._vector(offset, WIDTH), align=8)

    def __getitem__(self, offset: int) -> Lanes:
        return Lanes(self.builder, self.at(WORD(offset)))

    def __setitem__(self, offset: int, lanes: Lanes) -> None:
        self.builder.store(lanes.value, self._vector(WORD(offset), WIDTH), align=8)

    def __add__(self, offset: int) -> "Memory":
        return Memory(self.builder, self.builder.gep(self.pointer, [WORD(offset)]), self.element)

    def repeated(self, offset: int) -> Lanes:
        """One number, in all eight lanes."""
        number = self.builder.load((self + offset).pointer)
        return Lanes(self.builder, broadcast(self.builder, number))

    def columns(self, offsets: "Memory") -> list[Lanes]:
        """Load four adjacent numbers at each of eight offsets, and transpose: faster than a gather."""
        build = self.builder

        def pick(first: Any, second: Any, order: list[int]) -> Any:
            return build.shuffle_vector(first, second, _order(order))

        def joined(pairs: list[Any]) -> Any:
            halves = [pick(pairs[i], pairs[i + 1], list(range(4))) for i in (0, 2)]
            return pick(halves[0], halves[1], list(range(WIDTH)))

        starts = [build.load((offsets + lane).pointer) for lane in range(WIDTH)]
        result = []
        for column in (0, 2):
            # Two numbers at a time go straight to their place in a register, so that only neighbours need swapping.
            pairs = [build.load(self._vector(build.add(start, WORD(column)), 2), align=8) for start in starts]
            even_rows, odd_rows = joined(pairs[::2]), joined(pairs[1::2])
            result.append(pick(even_rows, odd_rows, [0, 8, 2, 10, 4, 12, 6, 14]))
            result.append(pick(even_rows, odd_rows, [1, 9, 3, 11, 5, 13, 7, 15]))
        return [Lanes(build, column) for column in result]


def lanewise(operation: Callable[..., None]) -> Callable[..., None]:
    """Make `operation(*memories)` callable in a kernel, with one tuple of (array, index) pairs."""

    def typing(_context: Any, places: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            memories = []
            for i, (array_type, index_type) in enumerate(places):
                array = builder.extract_value(arguments[0], [i, 0])
                index = builder.extract_value(arguments[0], [i, 1])
                data = context.make_array(array_type)(context, builder, array).data
                pointer = builder.gep(data, [context.cast(builder, index, index_type, types.int64)])
                memories.append(Memory(builder, pointer, context.get_data_type(array_type.dtype)))
            operation(*memories)
            return context.get_dummy_value()

        contiguous = all(array_type.layout == "C" for array_type, _ in places)
        return (types.void(places), generate) if contiguous else None

    return intrinsic(typing)


def broadcast(builder: Any, scalar: Any, width: int = WIDTH) -> Any:
    """A scalar that is known only when the kernel runs, in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, width), None)
    first = builder.insert_element(empty, scalar, WORD(0))
    return builder.shuffle_vector(first, first, _order([0] * width))


def _sum_of_stretch(context: Any, builder: Any, array_type: Any, arguments: Any, term: Callable[[Any], Any]) -> Any:
    """Emit the sum of term(values) over a stretch. The arguments start with the array, the start and the count."""
    array, start, count = arguments[:3]
    data = context.make_array(array_type)(context, builder, array).data
    memory = Memory(builder, builder.gep(data, [start]), FLOAT)
    whole = builder.and_(count, WORD(-WIDTH))  # The count, rounded down to whole vectors.

    # The last few values come first, masked, so that a short stretch takes no branch.
    left = broadcast(builder, builder.sub(count, whole))
    wanted = builder.icmp_signed("<", ir.Constant(left.type, list(range(WIDTH))), left)
    sums = cgutils.alloca_once_value(builder, builder.select(wanted, term(memory.at(whole)), _ZEROS))

    with cgutils.for_range_slice(builder, WORD(0), whole, WORD(WIDTH)) as (offset, _):
        builder.store(builder.fadd(builder.load(sums), term(memory.at(offset))), sums)

    # Fold the eight running sums in half until one is left.
    total = builder.load(sums)
    for half in (4, 2, 1):
        low = builder.shuffle_vector(total, total, _order(range(half)))
        high = builder.shuffle_vector(total, total, _order(range(half, 2 * half)))
        total = builder.fadd(low, high)
    return builder.extract_element(total, WORD(0))


def _stretch_sum(_context: Any, values: Any, _start: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _sum_of_stretch(context, builder, values, arguments, lambda losses: losses)

    return types.float64(values, types.int64, types.int64), generate


def _stretch_layer_sum(_context: Any, values: Any, _start: Any, _count: Any, _deductible: Any, _limit: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        deductible, limit = (broadcast(builder, amount) for amount in arguments[3:])

        def in_layer(losses: Any) -> Any:
            excess = builder.fsub(losses, deductible)
            excess = builder.select(builder.fcmp_ordered(">", excess, _ZEROS), excess, _ZEROS)
            return builder.select(builder.fcmp_ordered("<", excess, limit), excess, limit)

        return _sum_of_stretch(context, builder, values, arguments, in_layer)

    return types.float64(values, types.int64, types.int64, types.float64, types.float64), generate


# stretch_sum(values, start, count), in a fixed order. It reads up to WIDTH values past the stretch.
stretch_sum: Callable[[Any, int, int], float] = intrinsic(_stretch_sum)
# The same for min(max(value - deductible, 0), limit), with those two as further arguments.
stretch_layer_sum: Callable[[Any, int, int, float, float], float] = intrinsic(_stretch_layer_sum)


def _add_strided(_context: Any, out: Any, _start: Any, _stride: Any, _factor: Any, terms: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, start, stride, factor, values = arguments
        data = context.make_array(out)(context, builder, array).data
        for k, term in enumerate(cgutils.unpack_tuple(builder, values)):
            place = builder.gep(data, [builder.add(start, builder.mul(stride, WORD(k)))], inbounds=True)
            builder.store(builder.fadd(builder.load(place), builder.fmul(factor, term)), place)
        return context.get_dummy_value()

    return types.void(out, types.int64, types.int64, types.float64, terms), generate


# out[start + k * stride] += factor * terms[k] for a tuple of floats. A loop would keep its caller's from vectorising.
add_strided: Callable[[Any, int, int, float, tuple[float, ...]], None] = intrinsic(_add_strided)
