"""The choice of back end. Kernels are imported on first use, so that importing the package stays quick."""

import importlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgiva.backends.agreement import difference_db, disagreement_db, is_trusted, small_input
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError, require_choice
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


def _wpe_kernel(name: str) -> Wpe:
    return importlib.import_module(f"{KERNELS[name][0].rpartition('.')[0]}.dereverb").fused_wpe


def wpe_disagreement_db(name: str, device: torch.device, taps: int, gradient: bool = False) -> float:
    """The power of the difference from the reference's output or gradient, relative to that."""
    counts = torch.tensor([20 * taps, 15 * taps], device=device)

    def run(kernel: Wpe) -> Tensor:
        spec = small_input(device, 2, 2, 19, 20 * taps).requires_grad_(gradient)
        found = kernel(spec, counts, Prediction(taps, power_floor=0.1 if gradient else 1e-4))
        return torch.autograd.grad(found[:, 0].abs().square().sum(), spec)[0] if gradient else found

    with torch.inference_mode(False), own_graph(gradient):
        return difference_db(run(_wpe_kernel(name)), run(plain_wpe))


def choose_wpe(backend: str, spec: Tensor, how: Prediction) -> Wpe:
    require_choice("backend", backend, BACKENDS)
    name = next((name for name, (_, _, kind) in KERNELS.items() if kind == spec.device.type), None)
    if name is None or backend not in ("auto", name) or not (has_data(spec) and spec.numel()):
        return plain_wpe
    if not (how.n_iter and how.taps <= _MOST_KERNEL_TAPS):
        return plain_wpe
    for gradient in {False, needs_grad(spec)}:
        label = f"{'the gradient of ' * gradient}the WPE kernel on {spec.device}"
        if not is_trusted((label, how.taps), label, partial(wpe_disagreement_db, name, spec.device, how.taps, gradient)):
            return plain_wpe
    return _wpe_kernel(name)
