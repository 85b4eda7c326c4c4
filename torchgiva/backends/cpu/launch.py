"""Running the CPU's kernels, for the operators that have checked their arguments."""

from types import SimpleNamespace

from torch import Tensor

from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.threads import run_on_threads


def launch(
    name: str,
    sizes: SimpleNamespace,
    variant: tuple[int, ...],
    n_tiles: int,
    *arguments: Tensor | int | None,
    n_threads: int = 0,
) -> None:
    """`variant` is the sizes that the kernel is compiled for. `arguments` start with bins, frames and tiles."""
    run_on_threads(compile_kernel(name, *variant, 8 * sizes.precision.itemsize), n_tiles, list(arguments), n_threads)
