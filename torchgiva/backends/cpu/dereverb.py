"""WPE on the CPU: tensors in, kernel run, tensors out."""

import torch
from torch import Tensor

from torchgiva.backends.cpu.compiler import compile_kernel
from torchgiva.backends.cpu.threads import run_on_threads
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.cpu.wpe import workspace_shape
from torchgiva.backends.passes import plain
from torchgiva.signal.wpe import Prediction


def fused_wpe(spec: Tensor, counts: Tensor, how: Prediction) -> Tensor:
    """As `plain_wpe`."""
    n_items, n_mics, n_bins, n_frames = spec.shape
    floors, n_threads = (
        torch.tensor([how.power_floor, how.loading], dtype=spec.dtype.to_real()),
        torch.get_num_threads(),
    )
    n_tiles = n_items * -(-n_bins // LANES)
    work = floors.new_empty(
        min(n_threads, n_tiles), workspace_shape(n_mics, n_frames, how.taps, how.delay)[1], 2, LANES
    )
    output = spec.new_zeros(n_items, n_mics, n_frames, n_bins)
    given = (plain(spec.mT), plain(counts), output, n_mics, how.delay, how.n_iter, floors)
    kernel = compile_kernel("wpe", 1, how.taps, 8 * floors.element_size())
    run_on_threads(kernel, n_tiles, [n_bins, n_frames, work, *given], n_threads)
    return output.mT
