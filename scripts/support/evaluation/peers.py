"""Other libraries' separation, for comparison."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyroomacoustics
import torch
from torch import Tensor

TUNED_ITERATIONS = 60


def tuned_peer(mixture: Tensor, n_sources: int, method: str = "auxiva", n_fft: int = 4096) -> Tensor:
    """Blind pyroomacoustics: AuxIVA with the Gauss model, or ILRMA. (mics, samples) -> (sources, samples)."""
    # Not our framing: its nearly empty first and last frames would make the peer's matrices singular.
    window = torch.hann_window(n_fft, dtype=torch.float64)
    spec = torch.stft(mixture.double(), n_fft, window=window, return_complex=True).numpy().T.copy()
    if method == "ilrma":
        np.random.seed(0)  # its start is random
        outputs = pyroomacoustics.bss.ilrma(spec, n_iter=TUNED_ITERATIONS)
    else:
        outputs = pyroomacoustics.bss.auxiva(spec, n_src=n_sources, n_iter=TUNED_ITERATIONS, model="gauss")
    return torch.istft(torch.from_numpy(outputs.T.copy()), n_fft, window=window, length=mixture.shape[-1])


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
