"""The choice of back end. Kernels are imported on first use, so that importing the package stays quick."""

import importlib

import torch
from torch import Tensor

from torchgiva.backends.agreement import AGREEMENT_DB, disagreement_db
from torchgiva.core.mixture import Mixture
from torchgiva.errors import InputError, require_choice, warn
from torchgiva.tensors.precision import needs_grad
from torchgiva.tensors.shapes import has_data

# name -> module, class, device type
KERNELS = {
    "numba": ("torchgiva.backends.cpu.mixture", "NumbaMixture", "cpu"),
    "triton": ("torchgiva.backends.cuda.mixture", "TritonMixture", "cuda"),
}
BACKENDS = ("auto", "torch", *KERNELS)
LARGEST_KERNEL_ARRAY = 8

_checked: dict[tuple[str, torch.device, int], type[Mixture]] = {}


def load_kernel(name: str) -> type[Mixture]:
    module, class_name, _ = KERNELS[name]
    return getattr(importlib.import_module(module), class_name)


def checked_kernel(name: str, device: torch.device, n_mics: int) -> type[Mixture]:
    """The kernel, once it has matched the reference on a small input on this device. Otherwise the reference."""
    key = (name, device, n_mics)
    if key not in _checked:
        try:
            kernel = load_kernel(name)
            error_db = disagreement_db(kernel, device, n_mics)
            problem = None if error_db < AGREEMENT_DB else f"differs from the reference by {error_db:.0f} dB"
        except Exception as error:  # compilers and drivers raise all kinds
            problem = f"failed ({type(error).__name__}: {error})"
        if problem:
            warn(f"the {name} back end {problem} on {device}, so backend='torch' is used instead")
        _checked[key] = Mixture if problem else kernel
    return _checked[key]


def choose_backend(backend: str, spec: Tensor) -> type[Mixture]:
    require_choice("backend", backend, BACKENDS)
    n_mics = spec.shape[-3]
    if backend == "torch" or n_mics > LARGEST_KERNEL_ARRAY or needs_grad(spec) or not has_data(spec):
        return Mixture
    if backend == "auto":
        name = next((name for name, (_, _, kind) in KERNELS.items() if kind == spec.device.type), None)
        return Mixture if name is None else checked_kernel(name, spec.device, n_mics)
    try:
        return load_kernel(backend)
    except ImportError as error:
        raise InputError(f"backend={backend!r} cannot be loaded ({error}): install it, or use 'auto'") from error
