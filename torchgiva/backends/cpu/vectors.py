"""Vectors of 16 bins as Python objects. Using them emits LLVM code, so a Python loop over them is unrolled.

Writing the vectors out, instead of hoping for auto-vectorisation, keeps the accumulators in registers for every size.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Protocol, TypeVar

from llvmlite import ir
from numba.core import cgutils

from torchgiva.models.base import BAND_BINS

LANES = BAND_BINS
INT32, INT64 = ir.IntType(32), ir.IntType(64)
_FLOAT_BITS = 23, 0x3F3504F3  # the length of the fraction, and the bits of √½
_FUSE = ("contract",)  # allows fused multiply-adds and nothing else

Summand = TypeVar("Summand", "Real", "Complex")


class Precision(Protocol):
    """What a value needs to know of the program that it is in."""

    @property
    def double(self) -> bool: ...

    @property
    def element(self) -> Any: ...


def total(values: Iterable[Summand]) -> Summand:
    return reduce(add, values)


def call_intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def type_suffix(vector_type: Any) -> str:
    return f"v{vector_type.count}{vector_type.element.intrinsic_name}"


def shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    indices = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(indices))(indices))


def splat(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * count)


@dataclass(frozen=True)
class Index:
    """An integer that is known only at run time."""

    builder: Any
    value: Any

    def _with(self, operation: Any, other: "Index | int") -> "Index":
        return Index(self.builder, operation(self.value, as_integer(other)))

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
        return self.builder.icmp_signed("<", self.value, as_integer(other))

    def at_most(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.select(self.below(other), self.value, as_integer(other)))

    def at_least(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.select(self.below(other), as_integer(other), self.value))

    def integer_at(self, index: "Index") -> "Index":
        """From the int64 tensor at this address."""
        pointer = self.builder.gep(self.builder.inttoptr(self.value, INT64.as_pointer()), [index.value])
        return Index(self.builder, self.builder.load(pointer))

    def to_real(self, program: Precision) -> "Real":
        return Real(self.builder, splat(self.builder, self.builder.sitofp(self.value, program.element), LANES))

    def mask(self, repeat: int = 1) -> Any:
        """True for the first `self` lanes, each `repeat` times."""
        lane = ir.VectorType(INT32, LANES * repeat)([index // repeat for index in range(LANES * repeat)])
        count = self.builder.trunc(self.at_most(LANES).value, INT32)
        return self.builder.icmp_signed("<", lane, splat(self.builder, count, LANES * repeat))

    @contextmanager
    def if_nonzero(self) -> Iterator[None]:
        with self.builder.if_then(self.builder.icmp_signed("!=", self.value, INT64(0))):
            yield


def as_integer(value: Index | int) -> Any:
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

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._with(self.builder.fdiv, other)

    def __neg__(self) -> "Real":
        return Real(self.builder, self.builder.fneg(self.value))

    def _function(self, name: str) -> "Real":
        kind = self.value.type
        return Real(self.builder, call_intrinsic(self.builder, f"llvm.{name}.{type_suffix(kind)}", kind, self.value))

    def __abs__(self) -> "Real":
        return self._function("fabs")

    def sqrt(self) -> "Real":
        return self._function("sqrt")

    def log(self) -> "Real":
        """Of positive numbers. In single precision it is a series, because LLVM would call the C library per lane."""
        builder, kind = self.builder, self.value.type
        if kind.element == ir.DoubleType():
            return self._function("log")
        words = ir.VectorType(INT32, kind.count)
        bits, digits, root_of_half = builder.bitcast(self.value, words), *(words([n] * kind.count) for n in _FLOAT_BITS)
        exponent = builder.ashr(builder.sub(bits, root_of_half), digits)
        near_one = Real(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, digits)), kind))
        ratio, series = (near_one - 1) / (near_one + 1), self.constant(2 / 9)
        for order in (7, 5, 3, 1):
            series = series * (ratio * ratio) + 2 / order
        return series * ratio + Real(builder, builder.sitofp(exponent, kind)) * math.log(2)

    def minimum(self, other: "Real") -> "Real":
        return -(-self).at_least(-other)

    def clamp(self, low: float, high: float) -> "Real":
        return self.at_least(self.constant(low)).minimum(self.constant(high))

    def reciprocal(self) -> "Real":
        return self.constant(1) / self

    def reversed(self) -> "Real":
        return Real(self.builder, shuffle(self.builder, self.value, self.value, reversed(range(LANES))))

    def first(self, count: Index) -> "Real":
        """Zero beyond the first `count` lanes."""
        return Real(self.builder, self.builder.select(count.mask(), self.value, self.constant(0).value))

    def at_least(self, other: "Real") -> "Real":
        """`other` also where this is NaN."""
        is_larger = self.builder.fcmp_ordered(">", self.value, other.value)
        return Real(self.builder, self.builder.select(is_larger, self.value, other.value))

    def sigmoid(self) -> "Real":
        """With exp(x) = exp(x / 64)⁶⁴ from a series, because LLVM would call the C library once per lane."""
        small, power = self.clamp(-20, 20) * (-1 / 64), self.constant(1 / math.factorial(6))
        for order in reversed(range(6)):
            power = power * small + 1 / math.factorial(order)
        for _ in range(6):
            power = power * power
        return (power + 1).reciprocal()

    def cast(self, program: Precision) -> "Real":
        """To the program's precision."""
        convert = self.builder.fpext if program.double else self.builder.fptrunc
        return Real(self.builder, convert(self.value, ir.VectorType(program.element, self.value.type.count)))


def _exchanged(a: Real, b: Real, half: int) -> tuple[Real, Real]:
    """The second of each two groups of `half` lanes in `a` changes places with the first in `b`."""
    lower = [lane + (LANES - half) * bool(lane & half) for lane in range(LANES)]
    first, second = (Real(a.builder, shuffle(a.builder, a.value, b.value, (i + by for i in lower))) for by in (0, half))
    return first, second


def lane_sums(vectors: list[Real]) -> Real:
    """Lane i is the sum of all lanes of vectors[i]. The tree's first levels move whole registers, which is free."""
    while half := len(vectors) // 2:
        vectors = [total(_exchanged(a, b, half)) for a, b in zip(vectors[:half], vectors[half:], strict=True)]
    return vectors[0]


def transposed(vectors: list[Real]) -> list[Real]:
    if not (half := len(vectors) // 2):
        return vectors
    pairs = [_exchanged(a, b, half) for a, b in zip(vectors[:half], vectors[half:], strict=True)]
    return [vector for side in zip(*pairs, strict=True) for vector in transposed(list(side))]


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

    def cast(self, program: Precision) -> "Complex":
        return Complex(self.real.cast(program), self.imag.cast(program))

    def abs2(self) -> Real:
        return self.real * self.real + self.imag * self.imag


def separated(first: Real, second: Real) -> Complex:
    """The even and the odd ones of 32 numbers."""
    parts = (shuffle(first.builder, first.value, second.value, range(odd, 2 * LANES, 2)) for odd in (0, 1))
    return Complex(*(Real(first.builder, part) for part in parts))


def interleaved(vector: Complex) -> list[Real]:
    """What `separated` was made from."""
    builder, order = vector.real.builder, [lane + part for lane in range(LANES) for part in (0, LANES)]
    halves = order[:LANES], order[LANES:]
    return [Real(builder, shuffle(builder, vector.real.value, vector.imag.value, half)) for half in halves]


def dot(left: list[Complex], right: list[Complex]) -> Complex:
    """Σ left·right over the shorter list, without conjugation."""
    result = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=False):
        result = result.plus(a, b)
    return result
