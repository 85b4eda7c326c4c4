"""Calls of a separator as CUDA graphs, so that a GPU does not wait for the host between hundreds of small kernels."""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgiva.errors import is_out_of_memory, warn
from torchgiva.separator import GuidedIVA
from torchgiva.stages.dereverb import taps_for

_GRAPHED_DEVICE = "cuda"
_BUCKETS_PER_OCTAVE = 4
_MOST_GRAPHS = 32
_CALLS_BEFORE_CAPTURE = 2  # a capture costs about as much as those, which also compile and check the kernels
_AGREEMENT = 1e-3  # of a replay with the eager call, relative to its size


def bucket(size: int) -> int:
    """The next of a few sizes per octave, so that few graphs serve all batches."""
    step = max(1, 2 ** int(math.log2(size)) // _BUCKETS_PER_OCTAVE)
    return -(-size // step) * step


class _Graph(NamedTuple):
    replay: Callable[[], None]
    inputs: dict[str, Tensor]
    output: Tensor


class Graphs:
    """For one device. Its graphs share their working memory, which is safe since each result is copied at once."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.has_failed, self._pool = device, False, None
        self._graphs: OrderedDict[Any, _Graph] = OrderedDict()
        self._seen: Counter[Any] = Counter()

    def suits(self, separator: GuidedIVA, lengths: list[int]) -> bool:
        """A graph cannot follow lengths that choose WPE's taps, nor a beam's `eigh`, which waits for the host."""
        settings, n_mics = separator.settings, len(separator.positions)
        sizes = (*lengths, bucket(max(lengths))) if settings.dereverb else ()
        is_fixed = len({taps_for(size, n_mics, separator.sample_rate, settings) for size in sizes}) <= 1
        return self.device.type == _GRAPHED_DEVICE and not self.has_failed and is_fixed and not settings.beam

    def _record(self, call: Callable[[], Tensor]) -> tuple[Callable[[], None], Tensor]:
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(self.device)
        with torch.cuda.device(self.device):
            self._pool = self._pool or torch.cuda.graph_pool_handle()  # type: ignore[assignment]
            # Other threads go on reading and writing files, and may drive other GPUs.
            with torch.cuda.graph(graph, self._pool, stream, capture_error_mode="thread_local"):
                output = call()
        return graph.replay, output

    def _capture(self, call: Callable[..., Tensor], inputs: dict[str, Tensor], expected: Tensor) -> _Graph:
        held = {name: tensor.clone() for name, tensor in inputs.items()}
        replay, output = self._record(lambda: call(**held))
        replay()
        if not (output - expected).norm() <= _AGREEMENT * expected.norm():
            raise RuntimeError("its result differs from the eager call's")
        return _Graph(replay, held, output)

    def __call__(self, separator: GuidedIVA, **inputs: Tensor) -> Tensor:
        """`separator(**inputs)`, for a separator that checks no values. The result lasts until the next call."""
        key = separator, *((name, own.shape, own.dtype) for name, own in inputs.items())
        if graph := self._graphs.get(key):
            self._graphs.move_to_end(key)
            for name, tensor in inputs.items():
                graph.inputs[name].copy_(tensor)
            graph.replay()
            return graph.output
        result = separator(**inputs)
        self._seen[key] += 1
        if self._seen[key] >= _CALLS_BEFORE_CAPTURE and not self.has_failed:
            try:
                self._graphs[key] = self._capture(separator, inputs, result)
            except Exception as error:  # drivers and libraries raise all kinds
                self.has_failed = True
                self._graphs.clear()
                cause = "out of memory" if is_out_of_memory(error) else " ".join(str(error).split())[:200]
                warn(f"a CUDA graph could not be captured ({cause}), so the batches run without, which is only slower")
            if len(self._graphs) > _MOST_GRAPHS:
                del self._seen[self._graphs.popitem(last=False)[0]]
        return result
