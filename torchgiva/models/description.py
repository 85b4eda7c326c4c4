"""Source models as plain values, for a model file."""

from typing import Any

from torch import nn

from torchgiva.models import NMF, Band, Gauss, Laplace, Neural, Student

# name -> class, and the attributes that rebuild it
_MODELS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "laplace": (Laplace, ()),
    "gauss": (Gauss, ()),
    "band": (Band, ()),
    "nmf": (NMF, ("n_bases",)),
    "student": (Student, ("strength",)),
    "neural": (Neural, ("channels", "layers")),
}


def describe(model: Any) -> Any:
    """A class of the user's own is only named."""
    if isinstance(model, str):
        return model
    if isinstance(model, nn.ModuleList):
        return [describe(entry) for entry in model]
    for name, (kind, arguments) in _MODELS.items():
        if type(model) is kind:
            return {"name": name, "arguments": {argument: getattr(model, argument) for argument in arguments}}
    return {"own": type(model).__name__}


def own_classes(description: Any) -> list[str]:
    """The names of those that cannot be rebuilt."""
    if isinstance(description, list):
        return [name for entry in description for name in own_classes(entry)]
    return [description["own"]] if isinstance(description, dict) and "own" in description else []


def rebuild(description: Any) -> Any:
    if isinstance(description, list):
        return [rebuild(entry) for entry in description]
    return description if isinstance(description, str) else _MODELS[description["name"]][0](**description["arguments"])
