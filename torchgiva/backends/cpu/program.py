"""The function that a kernel emits: its loops, and the memory that its vectors come from and go to."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from torchgiva.backends.cpu.vectors import (
    INT32,
    INT64,
    LANES,
    Complex,
    Index,
    Real,
    as_integer,
    call_intrinsic,
    shuffle,
    splat,
    type_suffix,
)


@dataclass(frozen=True)
class Memory:
    """Real numbers at an address. Indexing counts in vectors, and `shifted` in numbers."""

    builder: Any
    pointer: Any
    element: Any
    n_lanes: int = LANES  # of each vector, that indexing reaches
    first_lane: Index | int = 0

    def shifted(self, numbers: Index | int) -> "Memory":
        return replace(self, pointer=self.builder.gep(self.pointer, [as_integer(numbers)]))

    def unless(self, condition: Index, other: "Memory") -> "Memory":
        """`other` where the condition is not zero."""
        is_other = self.builder.icmp_signed("!=", condition.value, INT64(0))
        return replace(self, pointer=self.builder.select(is_other, other.pointer, self.pointer))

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
        return Real(self.builder, splat(self.builder, self.builder.load(self.shifted(number).pointer), self.n_lanes))

    def prefetch(self, index: Index | int) -> None:
        """Start loading a vector into the second-level cache. Any address is allowed."""
        address = self.builder.bitcast(self.shifted(index * LANES).pointer, cgutils.voidptr_t)
        call_intrinsic(self.builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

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

    def _masked_load(self, mask: Any) -> Any:
        pointer, kind = self._as_vector(mask.type.count)
        name = f"llvm.masked.load.{type_suffix(kind)}.p0"
        return call_intrinsic(self.builder, name, kind, pointer, INT32(4), mask, kind(None))

    def _masked_store(self, value: Any, count: Index, repeat: int) -> None:
        """AMD's processors store through a mask very slowly, and only a row's last vector needs one."""
        pointer, kind = self._as_vector(LANES * repeat)
        name = f"llvm.masked.store.{type_suffix(kind)}.p0"
        with self.builder.if_else(count.below(LANES), likely=False) as (is_partial, is_whole):
            with is_partial:
                call_intrinsic(self.builder, name, ir.VoidType(), value, pointer, INT32(4), count.mask(repeat))
            with is_whole:
                self.builder.store(value, pointer, align=4)

    def load_real(self, number: Index, count: Index, skipped: Index | None = None) -> Real:
        """Up to `count` numbers of a real tensor, from element `number`. The first `skipped` and the rest are zero."""
        mask = count.mask() if skipped is None else self.builder.and_(count.mask(), self.builder.not_(skipped.mask()))
        return Real(self.builder, self.shifted(number)._masked_load(mask))

    def store_real(self, number: Index, count: Index, vector: Real) -> None:
        self.shifted(number)._masked_store(vector.value, count, 1)

    def _prefetch_next_bins(self, number: Index) -> None:
        """A tile reads too many rows of a tensor for the processor to guess where the next tile will."""
        for start in range(2 * LANES, 4 * LANES, LANES // 2 if self.element == ir.DoubleType() else LANES):
            self.shifted(number * 2 + (start + 7)).prefetch(0)

    def load_complex(self, number: Index, count: Index) -> Complex:
        """The same for a complex tensor, whose real and imaginary parts alternate."""
        self._prefetch_next_bins(number)
        both = self.shifted(number * 2)._masked_load(count.mask(2))
        parts = (shuffle(self.builder, both, both, range(odd, 2 * LANES, 2)) for odd in (0, 1))
        return Complex(*(Real(self.builder, part) for part in parts))

    def store_complex(self, number: Index, count: Index, vector: Complex) -> None:
        self._prefetch_next_bins(number)
        order = (lane + part for lane in range(LANES) for part in (0, LANES))
        both = shuffle(self.builder, vector.real.value, vector.imag.value, order)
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

    @property
    def n_slices(self) -> int:
        return LANES // self.n_lanes

    @property
    def slice_number(self) -> Index | int:
        return self.first_lane // self.n_lanes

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
        with cgutils.for_range_slice(self.builder, as_integer(start), as_integer(stop), INT64(step)) as (index, _):
            yield Index(self.builder, index)
