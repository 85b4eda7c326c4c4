"""The processor's limit. A matrix product would understate it, since BLAS leaves AVX-512 unused on some."""

from unittest import mock

import torch

from support.benchmarks.measuring import best_seconds
from torchgiva.backends.cpu import compiler
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.backends.cpu.tile import Tile
from torchgiva.backends.cpu.vectors import LANES, Index, total

_CHAINS, _STEPS = 12, 1_000_000


def _chains(tile: Tile, numbers: Index) -> None:
    """Independent multiply-adds, which never leave the registers."""
    with tile.program.slices() as part:
        given, held = part.view(tile.program.memory(numbers)), part.scratch(_CHAINS)
        for chain in range(_CHAINS):
            held[chain] = given[chain]
        factor, term = given[_CHAINS], given[_CHAINS + 1]
        with part.loop(0, tile.n_frames):
            for chain in range(_CHAINS):
                held[chain] = held[chain] * factor + term
        given[0] = total(held[chain] for chain in range(_CHAINS))


def multiply_add_rate() -> float:
    """Per second in single precision, on PyTorch's threads."""
    with mock.patch.dict(compiler._KERNELS, chains=_chains):
        kernel = compiler.compile_kernel("chains", 1, 1, 32, use_cache=False)
    numbers, n_threads = torch.full((_CHAINS + 2, LANES), 0.5), torch.get_num_threads()
    seconds = best_seconds(lambda: run_on_threads(kernel, n_threads, [1, _STEPS, None, numbers]))
    return n_threads * _CHAINS * _STEPS * LANES / seconds
