"""Source models as plain values, for a model file."""

from typing import Any

from torch import nn

from torchgiva.errors import InputError
from torchgiva.models import NMF, Band, Gauss, Laplace, Neural

# name -> class, and the attributes that rebuild it
_MODELS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "laplace": (Laplace, ()),
    "gauss": (Gauss, ()),
    "band": (Band, ()),
    "nmf": (NMF, ("n_bases",)),
    "neural": (Neural, ("channels", "layers")),
}


def describe(model: Any) -> Any:
    if isinstance(model, str):
        return model
    if isinstance(model, nn.ModuleList):
        return [describe(entry) for entry in model]
    for name, (kind, arguments) in _MODELS.items():
        if type(model) is kind:
            return {"name": name, "arguments": {argument: getattr(model, argument) for argument in arguments}}
    raise InputError(f"{type(model).__name__} is not one of torchgiva's source models: save the state_dict() instead")


def rebuild(description: Any) -> Any:
    if isinstance(description, list):
        return [rebuild(entry) for entry in description]
    return description if isinstance(description, str) else _MODELS[description["name"]][0](**description["arguments"])
