"""What a GPU would be asked to do, counted on meta tensors."""

import weakref
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgiva as tg
from torchgiva.cli.timing import PATHS, RATE


class Counts(NamedTuple):
    operations: int
    in_double: int
    in_double_over_frames: int
    launches: int
    peak_mb: int


class _Counter(TorchDispatchMode):
    def __init__(self, n_cells: int) -> None:
        super().__init__()
        self.n_cells, self.total, self.wide, self.wide_passes, self.peak = n_cells, 0, 0, 0, 0
        self.launches = 0
        self.storages: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, Tensor)]
        self.storages.update(tensor.untyped_storage() for tensor in tensors)
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self.storages))
        if operation.namespace == "torchgiva":
            self.launches += 1
        elif not (operation.is_view or "empty" in operation.__name__ or "_unsafe_view" in operation.__name__):
            sizes = [tensor.numel() for tensor in tensors if tensor.dtype in (torch.float64, torch.complex128)]
            self.total, self.wide = self.total + 1, self.wide + bool(sizes)
            self.wide_passes += max(sizes, default=0) >= self.n_cells
        return result


def as_on_cuda() -> Any:
    """Inside it, meta tensors take the way of CUDA's."""
    own = {"has_data": lambda _: True, "device_kernels": lambda _: "triton", "is_trusted": lambda *_: True}
    return mock.patch.multiple("torchgiva.backends", **own)  # type: ignore[call-overload]


def count_on_meta(path: str, n_mics: int, seconds: int) -> Counts:
    """For a second call with two talkers. The first also makes some constants."""
    separator = tg.GuidedIVA(tg.MicArray.circular(n_mics, 0.1), backend="triton", **PATHS[path]).to("meta")
    waveform, doa = torch.empty(1, n_mics, seconds * RATE, device="meta"), torch.empty(2, device="meta")
    with as_on_cuda():
        separator(waveform, doa)
        with _Counter(separator.stft.n_bins * separator.stft.n_frames(waveform.shape[-1])) as counted:
            separator(waveform, doa)
    return Counts(counted.total, counted.wide, counted.wide_passes, counted.launches, round(counted.peak / 1e6))
