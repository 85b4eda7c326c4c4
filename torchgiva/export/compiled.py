"""The separator as one operator, `torchgiva::separate`, for `torch.compile` and for an export of any length.

Inductor generates no code for complex numbers, so tracing the iterations would cost minutes and gain nothing. The
operator runs them as the eager module does, kernels included. Its module is described by text, so that an exported
program can be loaded wherever torchgiva is imported.
"""

import json
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchgiva.errors import collected_warnings
from torchgiva.models.description import describe, own_classes, rebuild
from torchgiva.spatial.array import MicArray
from torchgiva.tensors.opaque import item_by_item, pull_back

Kind = TypeVar("Kind", bound=type[nn.Module])
CUES = ("doa", "lengths", "elevation", "doa_std", "steering", "activity", "n_mics", "n_talkers")
_SEPARATORS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
_lock = threading.RLock()


def state_of(separator: Any) -> dict[str, Tensor]:
    held = {} if separator.positions is None else {"positions": separator.positions}
    return held | dict(separator.named_parameters()) | dict(separator.named_buffers())


def description_of(separator: Any) -> str:
    """All but its tensors. A stage of the user's own cannot be put in words, so that module is looked up."""
    if separator._own_stages() or own_classes(model := describe(separator.source_model)):
        _SEPARATORS[id(separator)] = separator
        return json.dumps({"living": id(separator)})
    known = {"source_model": model, "settings": separator._stored_settings(), "sample_rate": separator.sample_rate}
    return json.dumps(known | {"points": separator._shape and separator._shape.points})


def _fake_separate(description: str, names: str, tensors: Sequence[Tensor], n_outputs: int) -> Tensor:
    waveform = tensors[0]
    dtype = torch.float64 if waveform.dtype == torch.float64 else torch.float32
    return waveform.new_empty((*waveform.shape[:-2], n_outputs, waveform.shape[-1]), dtype=dtype)


def _fake_backward(
    description: str, names: str, tensors: Sequence[Tensor], wanted: Sequence[bool], grad: Tensor
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor, wants in zip(tensors, wanted, strict=True) if wants]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.text, ctx.wanted = inputs[:2], [tensor.requires_grad for tensor in inputs[2]]
    ctx.save_for_backward(*inputs[2])


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    found = iter(torch.ops.torchgiva.separate_backward(*ctx.text, list(ctx.saved_tensors), ctx.wanted, grad))
    return None, None, [next(found) if wants else None for wants in ctx.wanted], None


def _mapped(info: Any, in_dims: Any, description: str, names: str, tensors: Any, n_outputs: int) -> tuple[Tensor, int]:
    def one(*own: Tensor) -> tuple[Tensor]:
        return (torch.ops.torchgiva.separate(description, names, list(own), n_outputs),)

    return item_by_item(one, info.batch_size, in_dims[2], *tensors)[0], 0


_LIBRARY = torch.library.Library("torchgiva", "FRAGMENT")
_LIBRARY.define("separate(str description, str names, Tensor[] tensors, SymInt n_outputs) -> Tensor")
_LIBRARY.define(
    "separate_backward(str description, str names, Tensor[] tensors, bool[] wanted, Tensor grad) -> Tensor[]"
)
torch.library.register_fake("torchgiva::separate", _fake_separate, lib=_LIBRARY)
torch.library.register_fake("torchgiva::separate_backward", _fake_backward, lib=_LIBRARY)
torch.library.register_autograd("torchgiva::separate", _backward, setup_context=_keep, lib=_LIBRARY)
torch.library.register_vmap("torchgiva::separate", _mapped, lib=_LIBRARY)


@contextmanager
def _as_in_eager_code() -> Iterator[None]:
    """Inside an operator, the dispatcher may have switched off autograd, and pending conjugations with it."""
    with ExitStack() as stack:
        for name in ("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality"):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, name), False))
        stack.enter_context(torch.no_grad())
        yield


def runs_as_operator(kind: Kind) -> Kind:
    """A decorator of the separator's class: the operator builds one from each description, and calls it."""

    @lru_cache(16)
    def built(description: str) -> nn.Module:
        known = json.loads(description)
        with torch.random.fork_rng([]), torch.inference_mode(False), collected_warnings():
            mics, model = known["points"] and MicArray(known["points"]), rebuild(known["source_model"])
            return kind(mics, known["sample_rate"], source_model=model, **known["settings"])

    def run(description: str, names: str, *tensors: Tensor) -> tuple[Tensor]:
        """`names` says, with spaces between, which argument or which tensor of the module each of `tensors` is."""
        known, given = json.loads(description), dict(zip(names.split(), tensors, strict=True))
        separator = _SEPARATORS[known["living"]] if "living" in known else built(description)
        keywords = {name: given.pop(name) for name in ("waveform", *CUES) if name in given}
        with _lock:  # the call puts its tensors into a module that others share
            return (torch.func.functional_call(separator, given, (), keywords),)

    @_as_in_eager_code()
    def forward(description: str, names: str, tensors: Sequence[Tensor], n_outputs: int) -> Tensor:
        return run(description, names, *tensors)[0].contiguous().clone()

    @_as_in_eager_code()
    def backward(
        description: str, names: str, tensors: Sequence[Tensor], wanted: Sequence[bool], grad: Tensor
    ) -> list[Tensor]:
        grads = pull_back(partial(run, description, names), wanted, *(tensor.detach() for tensor in tensors), grad)
        return [found.resolve_conj().contiguous() for found in grads]

    _LIBRARY.impl("separate", forward, "CompositeExplicitAutograd")
    _LIBRARY.impl("separate_backward", backward, "CompositeExplicitAutograd")
    return kind


def _as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, (list, tuple)) and values and isinstance(values[0], Tensor):
        return torch.stack(list(values))
    return (
        values
        if isinstance(values, Tensor)
        else torch.tensor(
            values, dtype=torch.int64 if name in ("lengths", "n_mics", "n_talkers") else torch.float64, device="cpu"
        )
    )


def separate_as_operator(separator: Any, waveform: Tensor, cues: dict[str, Any]) -> Tensor:
    """As `separator(waveform, **cues)`."""
    given = {name: _as_tensor(values, name) for name, values in cues.items() if values is not None}
    if "doa" in given:
        count = given["doa"].shape[-1] if given["doa"].ndim else 1
    elif "steering" in given:
        count = given["steering"].shape[-3]
    elif "activity" in given:
        count = given["activity"].shape[-3 if given["activity"].ndim == waveform.ndim + 1 else -2]
    else:
        count = waveform.shape[-2]
    tensors = {"waveform": waveform} | given | state_of(separator)
    n_outputs = separator.settings.n_sources or count
    return torch.ops.torchgiva.separate(separator._description, " ".join(tensors), list(tensors.values()), n_outputs)
