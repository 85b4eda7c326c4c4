"""Comparing a kernel with the reference on a small input, before it is trusted on a device."""

from collections.abc import Callable, Hashable
from threading import RLock

import torch
from torch import Tensor

from torchgiva.core.iteration import initial_state, step
from torchgiva.core.mixture import Mixture
from torchgiva.core.scale import outputs
from torchgiva.core.whitening import Floors
from torchgiva.errors import is_out_of_memory, warn
from torchgiva.priors import null_others
from torchgiva.tensors.precision import own_graph

AGREEMENT_DB = -60.0

_verdicts: dict[Hashable, bool] = {}
_lock = RLock()


def small_input(device: torch.device, *shape: int) -> Tensor:
    """Complex noise, which leaves the caller's random stream alone."""
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, dtype=torch.complex64, generator=generator, device="cpu").to(device)


def difference_db(found: Tensor, expected: Tensor) -> float:
    return float(20 * torch.log10(torch.linalg.vector_norm((found - expected).abs()) / expected.abs().norm()))


def disagreement_db(backend: type[Mixture], device: torch.device, n_mics: int, gradient: bool = False) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""

    def run(kind: type[Mixture]) -> Tensor:
        spec = (small_input(device, 2, n_mics, 37, 45) * small_input(device, 2, n_mics, 1, 45)).requires_grad_(gradient)
        prior = null_others(small_input(device, 2, n_mics, 37), scale="adaptive")
        # With so few frames, low floors would leave a gradient that is mostly decided by rounding.
        mixture = kind(spec, torch.tensor([45, 34]), prior, Floors(1e-2, 1e-2) if gradient else Floors(1e-5, 1e-4))
        state = initial_state(mixture, 2)
        for model, strength in (("laplace", 1.0), ("gauss", 1.0), ("band", 0.0)):
            state = step(mixture, state, model, strength=strength)
        sources = outputs(mixture, state)
        return torch.autograd.grad(sources[:, 0].abs().square().sum(), spec)[0] if gradient else sources

    with torch.inference_mode(False), own_graph(gradient):
        return difference_db(run(backend), run(Mixture))


def is_trusted(key: Hashable, name: str, measure_db: Callable[[], float]) -> bool:
    """Whether a kernel agrees with the reference. It is measured once, and a failure gives one warning."""
    with _lock:
        if key not in _verdicts:
            _verdicts[key] = True  # while it is being measured
            try:
                error_db = measure_db()
                problem = None if error_db < AGREEMENT_DB else f"differs from the reference by {error_db:.0f} dB"
            except Exception as error:  # compilers and drivers raise all kinds
                if is_out_of_memory(error):  # which may pass, so the next call asks again
                    del _verdicts[key]
                    return False
                problem = f"failed ({type(error).__name__}: {error})"
            except BaseException:
                del _verdicts[key]
                raise
            _verdicts[key] = not problem
            if problem:
                warn("backend", f"{name} {problem}, so backend='torch' is used instead")
        return _verdicts[key]


def has_sound_gradient(kernel: type[Mixture], device: torch.device, n_mics: int) -> bool:
    name = f"the gradient of {kernel.__name__} on {device}"
    return is_trusted((name, n_mics), name, lambda: disagreement_db(kernel, device, n_mics, gradient=True))
