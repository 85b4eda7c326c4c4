"""The choice of back end. Kernels are imported on first use, so that importing the package stays quick."""

import importlib
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, disagreement_db, is_trusted, small_input
from torchgiva.backends.wpe import LIMITS as WPE_LIMITS
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError, require_choice, warn
from torchgiva.matrices.algebra import PLAIN
from torchgiva.signal.stft import Stft
from torchgiva.signal.wpe import Prediction, plain_wpe
from torchgiva.tensors.precision import needs_grad, own_graph
from torchgiva.tensors.shapes import has_data

# name -> module, class, device type
KERNELS = {
    "numba": ("torchgiva.backends.cpu.mixture", "NumbaMixture", "cpu"),
    "triton": ("torchgiva.backends.cuda.mixture", "TritonMixture", "cuda"),
}
BACKENDS = ("auto", "torch", *KERNELS)
LARGEST_KERNEL_ARRAY = 8

Wpe = Callable[[Tensor, Tensor, Prediction], Tensor]


@cache
def _is_installed(name: str) -> bool:
    try:
        importlib.import_module(name)
    except (ImportError, OSError) as error:
        package = "triton-windows" if (name, sys.platform) == ("triton", "win32") else name
        warn(
            "backend",
            f"{name} cannot be loaded ({error}), so plain PyTorch does the work, which is only slower: "
            f"`pip install {package}`, or set backend='torch'",
        )
        return False
    return True


def device_kernels(device: torch.device) -> str | None:
    """The back end of this device, if it has one that is installed."""
    return next((name for name, (_, _, kind) in KERNELS.items() if kind == device.type and _is_installed(name)), None)


def load_kernel(name: str) -> type[Mixture]:
    module, class_name, _ = KERNELS[name]
    return getattr(importlib.import_module(module), class_name)


def choose_backend(backend: str, spec: Tensor) -> type[Mixture]:
    require_choice("backend", backend, BACKENDS)
    n_mics = spec.shape[-3]
    if backend == "torch" or n_mics > LARGEST_KERNEL_ARRAY or not has_data(spec):
        return Mixture
    if backend == "auto":
        name = device_kernels(spec.device)
        label, device = f"the {name} back end on {spec.device}", spec.device
        if name is None or not is_trusted(
            (label, n_mics), label, lambda: disagreement_db(load_kernel(name), device, n_mics)
        ):
            return Mixture
        return load_kernel(name)
    try:
        return load_kernel(backend)
    except ImportError as error:
        raise InputError(f"backend={backend!r} cannot be loaded ({error}): install it, or use 'auto'") from error


def kernel_module(name: str, job: str) -> Any:
    """Each back end has a `dereverb` beside its mixture, and the CPU's has an `stft`."""
    return importlib.import_module(f"{KERNELS[name][0].rpartition('.')[0]}.{job}")


def kernel_name(backend: str, like: Tensor) -> str | None:
    """Of the back end whose kernels take this tensor, if they are wanted."""
    require_choice("backend", backend, BACKENDS)
    name = device_kernels(like.device) if backend != "torch" and has_data(like) and like.numel() else None
    return name if backend in ("auto", name) else None


def has_sound_kernel(
    job: str, like: Tensor, gradient: bool, measure_db: Callable[[bool], float], size: int = 0
) -> bool:
    labels = {
        is_gradient: f"{'the gradient of ' * is_gradient}{job} kernel on {like.device}"
        for is_gradient in (False, gradient)
    }
    return all(
        is_trusted((label, size), label, partial(measure_db, is_gradient)) for is_gradient, label in labels.items()
    )


def stft_disagreement_db(name: str, device: torch.device, stft: Stft) -> float:
    """The power of the difference from the reference's output, relative to that."""
    stft = replace(stft, hop=min(stft.hop, stft.n_fft // 2))  # frames that do not overlap have no inverse
    signals, filters = (small_input(device, *shape) for shape in ((2, 2, stft.n_fft + 1), (2, 1, 2, stft.n_bins)))

    def run(own: Stft) -> Tensor:
        return own.synthesize_filtered(filters, own.analyze(signals.real), own.n_fft, PLAIN)

    return difference_db(run(kernel_module(name, "stft").fused(stft)), run(stft))


def choose_stft(backend: str, stft: Stft, like: Tensor) -> Stft:
    """The same transform, by the CPU's kernels if they take its size."""
    name = kernel_name(backend, like)
    if name == "numba" and has_sound_kernel(
        "the STFT's", like, False, lambda _: stft_disagreement_db(name, like.device, stft), stft.n_fft
    ):
        return kernel_module(name, "stft").fused(stft)
    return stft


def wpe_disagreement_db(name: str, device: torch.device, taps: int, gradient: bool = False) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""
    counts = torch.tensor([20 * taps, 15 * taps], device=device)

    def run(kernel: Wpe) -> Tensor:
        spec = small_input(device, 2, 2, 19, 20 * taps).requires_grad_(gradient)
        found = kernel(spec, counts, Prediction(taps, power_floor=0.1 if gradient else 1e-4))
        return torch.autograd.grad(found[:, 0].abs().square().sum(), spec)[0] if gradient else found

    with torch.inference_mode(False), own_graph(gradient):
        return difference_db(run(kernel_module(name, "dereverb").fused_wpe), run(plain_wpe))


def choose_wpe(backend: str, spec: Tensor, how: Prediction) -> Wpe:
    name = kernel_name(backend, spec)
    if name is None or not how.n_iter or how.taps > WPE_LIMITS["taps"]:
        return plain_wpe
    check = partial(wpe_disagreement_db, name, spec.device, how.taps)
    is_sound = has_sound_kernel("the WPE", spec, needs_grad(spec), check, how.taps)
    return kernel_module(name, "dereverb").fused_wpe if is_sound else plain_wpe
