"""Compiling a kernel into a C function `void(int64 *arguments)` that any number of threads may run at once.

The arguments are a counter of claimed shares; the numbers of shares, tiles, bins and frames; the tiles' address;
and then the kernel's own, of which a dataclass takes one per field, and a list has an entry per row.
"""

import hashlib
import inspect
from dataclasses import fields
from functools import cache
from itertools import count, islice
from pathlib import Path
from types import ModuleType
from typing import Any, get_args, get_origin

import numba
from llvmlite import binding
from numba.extending import intrinsic

from torchgiva.backends.cpu import algebra, backward, fft, kernels, wpe, wpe_backward
from torchgiva.backends.cpu.program import Program, Registers
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import INT64, Index

_KERNELS: dict[str, Any] = {}
# Numba watches only this file, so the name of a cached kernel has to change with the other sources.
_WRITTEN_IN = (
    "backends/cpu/*.py",
    "postfilter/kernels/*.py",
    "postfilter/causal_network.py",
    "postfilter/gains.py",
    "signal/wpe.py",
)
_SOURCES = [source for pattern in _WRITTEN_IN for source in sorted(Path(__file__).parents[2].glob(pattern))]
_DIGEST = hashlib.sha256(b"".join(source.read_bytes() for source in _SOURCES)).hexdigest()[:8]


def add_kernels(*modules: ModuleType) -> None:
    """Let their functions be compiled by name."""
    _KERNELS.update({name: value for module in modules for name, value in vars(module).items()})


add_kernels(kernels, backward, wpe, wpe_backward, algebra, fft)


def _host_registers() -> Registers:
    features = binding.get_host_cpu_features()
    if features.get("avx512f"):
        return Registers(32, 512)
    return Registers(16, 256) if features.get("avx") else Registers(32, 128)  # the last as on ARM


def _emit_worker(builder: Any, pointer: Any, name: str, sizes: tuple[int, ...], double: bool) -> None:
    program, kernel = Program(builder, double, _host_registers()), _KERNELS[name]
    counter = builder.bitcast(pointer, INT64.as_pointer())
    values = (Index(builder, builder.load(builder.gep(counter, [INT64(place)]))) for place in count(1))
    n_shares, n_tiles, n_bins, n_frames, tiles = islice(values, 5)
    kinds = [parameter.annotation for parameter in inspect.signature(kernel).parameters.values()][1:]

    def take(kind: Any) -> Any:
        if get_origin(kind) is list:
            return [take(*get_args(kind)) for _ in range(sizes[1])]
        return next(values) if kind is Index else kind(*islice(values, len(fields(kind))))

    own = [take(kind) for kind in kinds]
    with program.loop(0, n_shares):
        share = Index(builder, builder.atomic_rmw("add", counter, INT64(1), "monotonic"))
        with program.loop(share * n_tiles // n_shares, ((share + 1) * n_tiles // n_shares).at_most(n_tiles)) as task:
            kernel(Tile(program, sizes[0], sizes[1], share, task, n_bins, n_frames, tiles, sizes[2:]), *own)


@intrinsic(prefer_literal=True)
def _worker(typing_context: Any, pointer: Any, variant: Any) -> Any:
    name, sizes, bits = variant.literal_value.rsplit("_", 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _emit_worker(builder, arguments[0], name, tuple(map(int, sizes.split("x"))), bits == "64")
        return context.get_dummy_value()

    return numba.void(pointer, variant), generate


@cache
def compile_kernel(name: str, *sizes: int, use_cache: bool = True) -> Any:
    """`sizes` are the microphones, the rows, any more that the kernel is written for, and the bits of a number."""
    variant = f"{name}_{'x'.join(map(str, sizes[:-1]))}_{sizes[-1]}"

    def entry(pointer: Any) -> None:
        _worker(pointer, variant)

    # Numba names cache files after the function. A name of its own keeps processes with other variants apart.
    entry.__name__ = entry.__qualname__ = f"{variant}_{_DIGEST}"
    try:
        return numba.cfunc("void(voidptr)", cache=use_cache)(entry)
    except (RuntimeError, OSError):  # no writable folder for the cache
        return numba.cfunc("void(voidptr)")(entry)
