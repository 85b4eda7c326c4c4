"""A trained separator on disk: its settings and tensors, readable with `weights_only=True`."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchgiva.errors import InputError
from torchgiva.io.atomic import atomic_path
from torchgiva.io.text import require_file
from torchgiva.models import NMF, Band, Gauss, Laplace, Neural
from torchgiva.separator import GuidedIVA
from torchgiva.spatial.array import MicArray

MODEL_FORMAT = 1
# name -> class, and the attributes that rebuild it
_MODELS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "laplace": (Laplace, ()),
    "gauss": (Gauss, ()),
    "band": (Band, ()),
    "nmf": (NMF, ("n_bases",)),
    "neural": (Neural, ("channels", "layers")),
}


def _describe(model: Any) -> Any:
    if isinstance(model, str):
        return model
    if isinstance(model, nn.ModuleList):
        return [_describe(entry) for entry in model]
    for name, (kind, arguments) in _MODELS.items():
        if type(model) is kind:
            return {"name": name, "arguments": {argument: getattr(model, argument) for argument in arguments}}
    raise InputError(f"{type(model).__name__} is not one of torchgiva's source models: save the state_dict() instead")


def _rebuild(description: Any) -> Any:
    if isinstance(description, list):
        return [_rebuild(entry) for entry in description]
    return description if isinstance(description, str) else _MODELS[description["name"]][0](**description["arguments"])


def save_model(separator: GuidedIVA, path: str | os.PathLike[str]) -> None:
    content = {
        "format": MODEL_FORMAT,
        "settings": asdict(separator.settings) | {"sample_rate": separator.sample_rate},
        "source_model": _describe(separator.source_model),
        "state": {name: tensor.cpu() for name, tensor in separator.state_dict().items() if name != "positions"},
    }
    with atomic_path(Path(path)) as partial, partial.open("wb") as file:
        torch.save(content, file)


def load_model(
    kind: type[GuidedIVA], path: str | os.PathLike[str], mics: MicArray, overrides: dict[str, Any]
) -> GuidedIVA:
    require_file(Path(path))
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["format"]
    except Exception as error:  # the unpickler and the archive reader raise all kinds
        raise InputError(f"{path} is not a torchgiva model: give a file written by GuidedIVA.save") from error
    if version != MODEL_FORMAT:
        raise InputError(f"{path} has format {version}, and this release reads {MODEL_FORMAT}: upgrade torchgiva")
    state = content["state"]
    saved = {"source_model": _rebuild(content["source_model"]), "prior_strength": state["prior_strength"]}
    separator = kind(mics, **(content["settings"] | saved | overrides))
    try:
        separator.load_state_dict(
            state | {"positions": separator.positions, "prior_strength": separator.prior_strength}
        )
    except RuntimeError as error:
        raise InputError(
            f"what {path} has learnt does not fit these settings: keep its source model, and for a learnt prior "
            f"its n_iter and its rate of {content['settings']['sample_rate']} Hz"
        ) from error
    return separator
