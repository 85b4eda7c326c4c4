"""The CPU's kernels of the STFT, declared as operators."""

import math
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.cpu.fft import HOPS_PER_TASK, LARGEST_SIZE, SIZE_STEP, radices, row_order
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.cpu.vectors import LANES
from torchgiva.backends.operators import Operator
from torchgiva.matrices.algebra import Algebra
from torchgiva.signal.stft import Stft, plain_spectra, plain_sum
from torchgiva.tensors.constants import constant
from torchgiva.tensors.precision import needs_grad


def fits(n_fft: int, hop: int) -> bool:
    return 0 < hop <= n_fft <= LARGEST_SIZE and n_fft % SIZE_STEP == 0 and math.prod(radices(n_fft)) == n_fft


@constant
def _twiddles(like: Tensor, n_fft: int) -> tuple[Tensor, ...]:
    """The fields of the kernels' `Twiddles`."""
    n_rows = n_fft // (2 * LANES)
    rows, lanes = (torch.arange(count, dtype=torch.float64, device=like.device) for count in (n_rows + 1, LANES))

    def roots(turns: Tensor) -> Tensor:
        return (-2j * math.pi * turns).exp()

    across, halves = (
        roots(rows[:, None] * lanes * 2 / n_fft),
        0.5 - 0.5j * roots((rows[:, None] * LANES + lanes) / n_fft),
    )
    tables = (torch.stack([table.real, table.imag], 1).to(like) for table in (roots(rows / n_rows), across, halves))
    return torch.tensor(row_order(n_rows), device=like.device), *tables


def _launch(name: str, n: SimpleNamespace, n_tasks: int, window: Tensor, *arguments: Any) -> None:
    if not fits(n.n_fft, n.hop) or n.bins > n.n_fft // 2 + 1:
        raise ValueError(f"torchgiva::cpu_{name}: n_fft {n.n_fft}, hop {n.hop} and bins {n.bins} do not fit the kernel")
    launch(
        name, n, (1, n.n_fft), n_tasks, n.bins, n.frames, None, window, n.hop, *_twiddles(window, n.n_fft), *arguments
    )


def _analyze(n: SimpleNamespace, signals: Tensor, window: Tensor, *rest: Any) -> None:
    _launch("analyze", n, n.batch * n.frames, window, signals, signals.stride(0), n.samples, rest[-1])


def _synthesize(
    n: SimpleNamespace, spec: Tensor, filters: Tensor | None, window: Tensor, _: int, summed: Tensor
) -> None:
    n_tasks, sizes = n.batch * n.rows * -(-n.hops // HOPS_PER_TASK), (1, 1) if filters is None else (n.mics, n.rows)
    _launch("synthesize", n, n_tasks, window, spec, filters, *sizes, n.hops, summed)


_FRAMING = {"window": "real n_fft", "hop": "int"}
analyze = Operator(
    "cpu_analyze",
    "cpu",
    {"signals": "real~ batch samples"} | _FRAMING | {"frames": "size", "bins": "size"},
    {"spec": "complex batch frames bins"},
    _analyze,
    plain_spectra,
)
synthesize = Operator(
    "cpu_synthesize",
    "cpu",
    {"spec": "complex batch mics frames bins", "filters": "complex? batch rows mics bins"} | _FRAMING,
    {"summed": "real batch rows hops hop"},
    _synthesize,
    plain_sum,
    more_sizes=lambda n: {"rows": getattr(n, "rows", n.mics), "hops": n.frames + (n.n_fft - 1) // max(n.hop, 1)},
)


class FusedStft(Stft):
    spectra, summed = staticmethod(analyze), staticmethod(synthesize)

    def synthesize_filtered(self, filters: Tensor, spec: Tensor, samples: int, algebra: Algebra) -> Tensor:
        if needs_grad(filters, spec):
            return super().synthesize_filtered(filters, spec, samples, algebra)
        return self._evened(self._add_up(spec, samples, filters), spec.shape[-1])


def fused(stft: Stft) -> Stft:
    return FusedStft(stft.n_fft, stft.hop, stft.window) if fits(stft.n_fft, stft.hop) else stft
