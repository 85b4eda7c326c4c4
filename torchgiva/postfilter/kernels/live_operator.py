"""The CPU's kernel of a stream's post-filter as an operator, and the network's weights as it reads them."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgiva.backends.cpu.compiler import add_kernels
from torchgiva.backends.cpu.launch import launch
from torchgiva.backends.operators import Operator
from torchgiva.postfilter.causal_network import N_FEATURES, network_outputs
from torchgiva.postfilter.kernels import live
from torchgiva.postfilter.kernels.band_sums_operator import LIMITS, SPECTRA, TALKERS, part_sizes, spectra_fields
from torchgiva.postfilter.kernels.live import MOST_TALKERS, plane_size


def as_planes(values: Tensor) -> Tensor:
    """(..., bands) as the kernel lays them out."""
    return pad(values, (0, plane_size(values.shape[-1]) - values.shape[-1])).contiguous()


class PackedWeights:
    """Goes through the network with numbers of channels for values, and lists the weights that it meets.

    `weight(name, shape)` gives one, where -1 stands for a layer's outputs.
    """

    def __init__(self, weight: Callable[[str, tuple[int, ...]], Tensor], n_bands: int) -> None:
        self._weight, self._n_bands, self._parts = weight, n_bands, list[Tensor]()
        self.widths, self.n_states = list[int](), 0
        network_outputs(self, N_FEATURES)
        self.flat = torch.cat([part.flatten() for part in self._parts])

    def linear(self, name: str, source: int) -> int:
        bias = self._weight(f"{name}_bias", (-1,))
        self._parts += [bias, self._weight(name, (len(bias), source))]
        self.widths.append(len(bias))
        return len(bias)

    def across(self, name: str, source: int) -> int:
        cells = self._n_bands, source
        bias, weight = self._weight(f"{name}_bias", cells).T, self._weight(name, cells * 2).permute(1, 3, 2, 0)
        self._parts += [as_planes(bias), as_planes(weight)]
        return source

    def placed(self, name: str, source: int) -> int:
        self._parts.append(as_planes(self._weight(name, (self._n_bands, source)).T))
        return source

    def recurrent(self, source: int) -> int:
        self.n_states = self.linear("input", source) // 3
        return self.linear("state", self.n_states) // 3

    def with_neighbours(self, source: int) -> int:
        return 3 * source

    def mean(self, source: int) -> int:
        return source

    def joined(self, *sources: int) -> int:
        return sum(sources)

    def rectified(self, *terms: int) -> int:
        return terms[0]


def _sizes(n: SimpleNamespace) -> dict[str, Any]:
    """A dry run tells how many numbers the kernel will read."""
    widths = iter(n.widths)
    dry = PackedWeights(lambda _, shape: torch.empty(next(widths) if -1 in shape else shape, device="cpu"), n.all_bands)
    known = {"beams": n.talkers, "numbers": len(dry.flat), "state": dry.n_states, "plane": plane_size(n.all_bands)}
    return part_sizes(n) | known


def _run(n: SimpleNamespace, mics: Tensor, rows: Tensor, reference: Tensor, beams: Tensor, *rest: Any) -> None:
    given = *spectra_fields(n, mics, rows, reference, beams), *rest[:5], rest[-1]
    launch("live_filter", n, (1, 0, n.all_bands, n.state, *n.widths), n.batch, 1, n.frames, None, *given)


live_filter = Operator(  # it keeps a stream's memory up to date in place, and a stream has no gradient
    "cpu_live_filter",
    "cpu",
    SPECTRA
    | {
        "steering": "complex batch talkers mics measured",
        "diffuse": "real batch talkers 1 plane",
        "usual": "real! batch plane",
        "steps": "real frames",
        "weights": "real numbers",
        "states": "real! batch talkers state plane",
        "widths": "ints",
        "top_bin": "int",
        "single_bands": "int",
        "all_bands": "int",
    },
    {"spectra": TALKERS},
    _run,
    limits=LIMITS | {"talkers": MOST_TALKERS},
    more_sizes=_sizes,
)
add_kernels(live)
