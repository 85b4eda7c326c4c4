"""Vectors of 16 bins as Python objects. Using them emits LLVM code, so a Python loop over them is unrolled.

Writing the vectors out, instead of hoping for auto-vectorisation, keeps the accumulators in registers for every size.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils

from torchgiva.models.base import BAND_BINS

LANES = BAND_BINS
INT32, INT64 = ir.IntType(32), ir.IntType(64)
_FUSE = ("contract",)  # allows fused multiply-adds and nothing else

Summand = TypeVar("Summand", "Real", "Complex")


def total(values: Iterable[Summand]) -> Summand:
    return reduce(add, values)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(vector_type: Any) -> str:
    return f"v{vector_type.count}{vector_type.element.intrinsic_name}"


def _shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    indices = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(indices))(indices))


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, INT32(0))
    return _shuffle(builder, single, single, [0] * count)


@dataclass(frozen=True)
class Index:
    """An integer that is known only at run time."""

    builder: Any
    value: Any

    def _with(self, operation: Any, other: "Index | int") -> "Index":
        return Index(self.builder, operation(self.value, _integer(other)))

    def __add__(self, other: "Index | int") -> "Index":
        return self._with(self.builder.add, other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._with(self.builder.sub, other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._with(self.builder.mul, other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._with(self.builder.sdiv, other)

    __radd__, __rmul__ = __add__, __mul__

    def below(self, other: "Index | int") -> Any:
        return self.builder.icmp_signed("<", self.value, _integer(other))

    def at_most(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.select(self.below(other), self.value, _integer(other)))

    def integer_at(self, index: "Index") -> "Index":
        """From the int64 tensor at this address."""
        pointer = self.builder.gep(self.builder.inttoptr(self.value, INT64.as_pointer()), [index.value])
        return Index(self.builder, self.builder.load(pointer))

    def to_real(self, program: "Program") -> "Real":
        return Real(self.builder, _splat(self.builder, self.builder.sitofp(self.value, program.element), LANES))

    def mask(self, repeat: int = 1) -> Any:
        """True for the first `self` lanes, each `repeat` times."""
        lane = ir.VectorType(INT32, LANES * repeat)([index // repeat for index in range(LANES * repeat)])
        count = self.builder.trunc(self.at_most(LANES).value, INT32)
        return self.builder.icmp_signed("<", lane, _splat(self.builder, count, LANES * repeat))

    @contextmanager
    def if_nonzero(self) -> Iterator[None]:
        with self.builder.if_then(self.builder.icmp_signed("!=", self.value, INT64(0))):
            yield


def _integer(value: Index | int) -> Any:
    return value.value if isinstance(value, Index) else INT64(value)


@dataclass(frozen=True)
class Real:
    builder: Any
    value: Any

    def constant(self, number: float) -> "Real":
        return Real(self.builder, self.value.type([float(number)] * self.value.type.count))

    def _with(self, operation: Any, other: "Real | float") -> "Real":
        operand = other if isinstance(other, Real) else self.constant(other)
        return Real(self.builder, operation(self.value, operand.value, flags=_FUSE))

    def __add__(self, other: "Real | float") -> "Real":
        return self._with(self.builder.fadd, other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._with(self.builder.fsub, other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._with(self.builder.fmul, other)

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value))

    def _function(self, name: str) -> "Real":
        kind = self.value.type
        return Real(self.builder, _call(self.builder, f"llvm.{name}.{_suffix(kind)}", kind, self.value))

    def __abs__(self) -> "Real":
        return self._function("fabs")

    def sqrt(self) -> "Real":
        return self._function("sqrt")

    def log(self) -> "Real":
        return self._function("log")

    def clamp(self, low: float, high: float) -> "Real":
        return -(-self.at_least(self.constant(low))).at_least(self.constant(-high))

    def reciprocal(self) -> "Real":
        return self.constant(1)._with(self.builder.fdiv, self)

    def first(self, count: Index) -> "Real":
        """Zero beyond the first `count` lanes."""
        return Real(self.builder, self.builder.select(count.mask(), self.value, self.constant(0).value))

    def at_least(self, other: "Real") -> "Real":
        """`other` also where this is NaN."""
        is_larger = self.builder.fcmp_ordered(">", self.value, other.value)
        return Real(self.builder, self.builder.select(is_larger, self.value, other.value))

    def cast(self, program: "Program") -> "Real":
        """To the program's precision."""
        convert = self.builder.fpext if program.double else self.builder.fptrunc
        return Real(self.builder, convert(self.value, ir.VectorType(program.element, self.value.type.count)))


def lane_sums(vectors: list[Real]) -> Real:
    """Lane i is the sum of all lanes of vectors[i]. The tree's first levels move whole registers, which is free."""
    builder = vectors[0].builder
    while half := len(vectors) // 2:
        lower = [lane + (LANES - half) * bool(lane & half) for lane in range(LANES)]
        vectors = [
            total(Real(builder, _shuffle(builder, a.value, b.value, (i + by for i in lower))) for by in (0, half))
            for a, b in zip(vectors[:half], vectors[half:], strict=True)
        ]
    return vectors[0]


@dataclass(frozen=True)
class Complex:
    real: Real
    imag: Real

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex | Real | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def plus(self, left: "Complex", right: "Complex") -> "Complex":
        """self + left · right, in four fused multiply-adds."""
        real = self.real + left.real * right.real - left.imag * right.imag
        return Complex(real, self.imag + left.real * right.imag + left.imag * right.real)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def cast(self, program: "Program") -> "Complex":
        return Complex(self.real.cast(program), self.imag.cast(program))

    def abs2(self) -> Real:
        return self.real * self.real + self.imag * self.imag


def dot(left: list[Complex], right: list[Complex]) -> Complex:
    """Σ left·right over the shorter list, without conjugation."""
    result = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=False):
        result = result.plus(a, b)
    return result


@dataclass(frozen=True)
class Memory:
    """Real numbers at an address. Indexing counts in vectors, and `shifted` in numbers."""

    builder: Any
    pointer: Any
    element: Any
    n_lanes: int = LANES  # of each vector, that indexing reaches
    first_lane: Index | int = 0

    def shifted(self, numbers: Index | int) -> "Memory":
        return replace(self, pointer=self.builder.gep(self.pointer, [_integer(numbers)]))

    def _as_vector(self, count: int) -> tuple[Any, Any]:
        kind = ir.VectorType(self.element, count)
        return self.builder.bitcast(self.pointer, kind.as_pointer()), kind

    def _lanes_of(self, index: Index | int) -> Any:
        return self.shifted(self.first_lane).shifted(index * LANES)._as_vector(self.n_lanes)[0]

    def __getitem__(self, index: Index | int) -> Real:
        return Real(self.builder, self.builder.load(self._lanes_of(index), align=4))

    def __setitem__(self, index: Index | int, vector: Real) -> None:
        self.builder.store(vector.value, self._lanes_of(index), align=4)

    def broadcast(self, number: Index | int) -> Real:
        return Real(self.builder, _splat(self.builder, self.builder.load(self.shifted(number).pointer), self.n_lanes))

    def prefetch(self, index: Index | int) -> None:
        """Start loading a vector into the second-level cache. Any address is allowed."""
        address = self.builder.bitcast(self.shifted(index * LANES).pointer, cgutils.voidptr_t)
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    def row(self, index: Index | int, size: int) -> list[Complex]:
        """Row `index` of a matrix whose rows are `size` pairs of a real and an imaginary vector."""
        start = self.shifted(index * (2 * size * LANES))
        return [Complex(start[2 * column], start[2 * column + 1]) for column in range(size)]

    def entry(self, index: Index | int) -> Complex:
        return self.row(index, 1)[0]

    def set_entry(self, index: Index | int, value: Complex) -> None:
        self.set_row(index, [value])

    def set_row(self, index: Index | int, values: list[Complex]) -> None:
        start = self.shifted(index * (2 * len(values) * LANES))
        for column, value in enumerate(values):
            start[2 * column], start[2 * column + 1] = value.real, value.imag

    def _masked_load(self, count: Index, repeat: int) -> Any:
        pointer, kind = self._as_vector(LANES * repeat)
        name = f"llvm.masked.load.{_suffix(kind)}.p0"
        return _call(self.builder, name, kind, pointer, INT32(4), count.mask(repeat), kind(None))

    def _masked_store(self, value: Any, count: Index, repeat: int) -> None:
        """AMD's processors store through a mask very slowly, and only a row's last vector needs one."""
        pointer, kind = self._as_vector(LANES * repeat)
        name = f"llvm.masked.store.{_suffix(kind)}.p0"
        with self.builder.if_else(count.below(LANES), likely=False) as (is_partial, is_whole):
            with is_partial:
                _call(self.builder, name, ir.VoidType(), value, pointer, INT32(4), count.mask(repeat))
            with is_whole:
                self.builder.store(value, pointer, align=4)

    def load_real(self, number: Index, count: Index) -> Real:
        """Up to `count` numbers of a real tensor, from element `number`. The other lanes are zero."""
        return Real(self.builder, self.shifted(number)._masked_load(count, 1))

    def store_real(self, number: Index, count: Index, vector: Real) -> None:
        self.shifted(number)._masked_store(vector.value, count, 1)

    def _prefetch_next_bins(self, number: Index) -> None:
        """A tile reads too many rows of a tensor for the processor to guess where the next tile will."""
        for start in range(2 * LANES, 4 * LANES, LANES // 2 if self.element == ir.DoubleType() else LANES):
            self.shifted(number * 2 + (start + 7)).prefetch(0)

    def load_complex(self, number: Index, count: Index) -> Complex:
        """The same for a complex tensor, whose real and imaginary parts alternate."""
        self._prefetch_next_bins(number)
        both = self.shifted(number * 2)._masked_load(count, 2)
        parts = (_shuffle(self.builder, both, both, range(odd, 2 * LANES, 2)) for odd in (0, 1))
        return Complex(*(Real(self.builder, part) for part in parts))

    def store_complex(self, number: Index, count: Index, vector: Complex) -> None:
        self._prefetch_next_bins(number)
        order = (lane + part for lane in range(LANES) for part in (0, LANES))
        both = _shuffle(self.builder, vector.real.value, vector.imag.value, order)
        self.shifted(number * 2)._masked_store(both, count, 2)


@dataclass(frozen=True)
class Registers:
    count: int
    bits: int


@dataclass(frozen=True)
class Program:
    """The function being emitted, in single or double precision."""

    builder: Any
    double: bool
    registers: Registers
    n_lanes: int = LANES
    first_lane: Index | int = 0

    @property
    def n_accumulators(self) -> int:
        """How many vectors fit the registers, with room left for a loop's operands."""
        free = min(24, self.registers.count - 6)
        return free * self.registers.bits // (self.n_lanes * self._bits)

    @property
    def _bits(self) -> int:
        return 64 if self.double else 32

    @contextmanager
    def slices(self) -> Iterator["Program"]:
        """A loop over the lanes, one register's worth at a time, so that more accumulators fit narrow registers."""
        count = min(LANES, self.registers.bits // self._bits)
        with self.loop(0, LANES, count) as first:
            yield replace(self, n_lanes=count, first_lane=first)

    def view(self, memory: Memory) -> Memory:
        """This slice's lanes of every vector."""
        return replace(memory, n_lanes=self.n_lanes, first_lane=self.first_lane)

    @property
    def element(self) -> Any:
        return ir.DoubleType() if self.double else ir.FloatType()

    def constant(self, number: float) -> Real:
        return Real(self.builder, ir.VectorType(self.element, self.n_lanes)([float(number)] * self.n_lanes))

    def index(self, number: int) -> Index:
        return Index(self.builder, INT64(number))

    def memory(self, address: Index) -> Memory:
        return Memory(self.builder, self.builder.inttoptr(address.value, self.element.as_pointer()), self.element)

    def scratch(self, n_vectors: int) -> Memory:
        """On the stack. LLVM keeps it in registers if every index into it is a Python integer."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.ArrayType(ir.VectorType(self.element, LANES), n_vectors))
            slot.align = 64
            return Memory(
                self.builder, self.builder.bitcast(slot, self.element.as_pointer()), self.element, self.n_lanes
            )

    def zeros(self, n_vectors: int) -> Memory:
        scratch = self.scratch(n_vectors)
        for index in range(n_vectors):
            scratch[index] = self.constant(0)
        return scratch

    @contextmanager
    def loop(self, start: Index | int, stop: Index | int, step: int = 1) -> Iterator[Index]:
        with cgutils.for_range_slice(self.builder, _integer(start), _integer(stop), INT64(step)) as (index, _):
            yield Index(self.builder, index)
