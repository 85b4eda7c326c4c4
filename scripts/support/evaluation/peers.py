"""Other libraries' separation, for comparison."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor

TUNED_ITERATIONS = 60


def tuned_peer(
    mixture: Tensor,
    n_sources: int,
    method: str = "auxiva",
    n_fft: int = 4096,
    n_iter: int = TUNED_ITERATIONS,
    watch: Callable[[Callable[[], Tensor]], None] | None = None,
) -> Tensor:
    """Blind pyroomacoustics: AuxIVA with the Gauss model, or ILRMA. (mics, samples) -> (sources, samples).

    Before every tenth iteration, `watch` gets a function that gives the outputs so far.
    """
    # Not our framing: its nearly empty first and last frames would make the peer's matrices singular.
    window = torch.hann_window(n_fft, dtype=torch.float64)
    spec = torch.stft(mixture.double(), n_fft, window=window, return_complex=True).numpy().T.copy()

    def waveforms(outputs: np.ndarray) -> Tensor:
        return torch.istft(torch.from_numpy(outputs.T.copy()), n_fft, window=window, length=mixture.shape[-1])

    def report(outputs: np.ndarray) -> None:
        assert watch is not None
        watch(partial(waveforms, outputs))

    how = {"n_iter": n_iter, "callback": report if watch else None}
    if method == "ilrma":
        np.random.seed(0)  # its start is random
        return waveforms(pyroomacoustics.bss.ilrma(spec, **how))
    return waveforms(pyroomacoustics.bss.auxiva(spec, n_src=n_sources, model="gauss", **how))


def tuned_peer_progress(mixture: Tensor, n_sources: int, **how: Any) -> list[tuple[float, Tensor]]:
    """Its seconds and outputs after 10, 20, ... 100 iterations, or none if it fails. The watching is not timed."""
    steps, start = [], time.perf_counter()

    def watch(outputs: Callable[[], Tensor]) -> None:
        nonlocal start
        now = time.perf_counter()
        steps.append((now - start, outputs()))
        start += time.perf_counter() - now

    try:
        with np.errstate(all="ignore"):
            tuned_peer(mixture, n_sources, n_iter=101, watch=watch, **how)
    except np.linalg.LinAlgError:
        return []
    return steps[1:] if all(outputs.isfinite().all() for _, outputs in steps[1:]) else []


def laplace_peers(spec: Tensor, n_iter: int) -> dict[str, tuple[Callable[[], object], int]]:
    """Blind AuxIVA on spec (batch, mics, freq, time): each peer's call, and the clips that it separates."""
    import torchiva
    from ssspy.bss.iva import AuxLaplaceIVA

    first, n_mics = spec[0].numpy(), spec.shape[1]
    calls: dict[str, tuple[Callable[[], object], int]] = {
        "pyroomacoustics": (lambda: pyroomacoustics.bss.auxiva(first.T.copy(), n_iter=n_iter), 1),
        "ssspy": (lambda: AuxLaplaceIVA(spatial_algorithm="IP", record_loss=False)(first.copy(), n_iter=n_iter), 1),
    }
    for rule, kind in (("IP", torchiva.AuxIVA_IP), ("ISS", torchiva.T_ISS)):
        for count in (1, min(4, len(spec))):
            calls[f"torchiva {rule}, batch {count}"] = (
                partial(kind(n_iter, n_src=n_mics), spec[:count].contiguous()),
                count,
            )
    return calls
