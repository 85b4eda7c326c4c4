"""The choice of back end. Kernels are imported on first use, so that importing the package stays quick."""

import importlib
from collections.abc import Callable

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, disagreement_db, is_trusted, small_input
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError, require_choice
from torchgiva.signal.wpe import Prediction, plain_wpe
from torchgiva.tensors.precision import needs_grad
from torchgiva.tensors.shapes import has_data

# name -> module, class, device type
KERNELS = {
    "numba": ("torchgiva.backends.cpu.mixture", "NumbaMixture", "cpu"),
    "triton": ("torchgiva.backends.cuda.mixture", "TritonMixture", "cuda"),
}
BACKENDS = ("auto", "torch", *KERNELS)
LARGEST_KERNEL_ARRAY = 8
_MOST_KERNEL_TAPS = 32  # the code grows with their square

Wpe = Callable[[Tensor, Tensor, Prediction], Tensor]


def load_kernel(name: str) -> type[Mixture]:
    module, class_name, _ = KERNELS[name]
    return getattr(importlib.import_module(module), class_name)


def choose_backend(backend: str, spec: Tensor) -> type[Mixture]:
    require_choice("backend", backend, BACKENDS)
    n_mics = spec.shape[-3]
    if backend == "torch" or n_mics > LARGEST_KERNEL_ARRAY or not has_data(spec):
        return Mixture
    if backend == "auto":
        name = next((name for name, (_, _, kind) in KERNELS.items() if kind == spec.device.type), None)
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


def _wpe_kernel() -> Wpe:
    return importlib.import_module("torchgiva.backends.cpu.dereverb").fused_wpe


def wpe_disagreement_db(taps: int) -> float:
    spec, counts = small_input(torch.device("cpu"), 2, 2, 19, 20 * taps), torch.tensor([20 * taps, 15 * taps])
    return difference_db(*(run(spec, counts, Prediction(taps)) for run in (_wpe_kernel(), plain_wpe)))


def choose_wpe(backend: str, spec: Tensor, how: Prediction) -> Wpe:
    require_choice("backend", backend, BACKENDS)
    suits = spec.device.type == "cpu" and has_data(spec) and not needs_grad(spec) and spec.numel()
    if backend in ("auto", "numba") and suits and how.n_iter and how.taps <= _MOST_KERNEL_TAPS:
        label = "the WPE kernel"
        if is_trusted((label, how.taps), label, lambda: wpe_disagreement_db(how.taps)):
            return _wpe_kernel()
    return plain_wpe
